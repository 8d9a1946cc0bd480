"""A report as one HTML page that loads nothing else. Every name in it goes through `_text`."""

from __future__ import annotations

import base64
import hashlib
import html
from collections.abc import Iterable
from importlib import resources

from osrsandbox.audit.report import Denials, Report, time_span
from osrsandbox.audit.terminal import counted, program_name, shorten
from osrsandbox.audit.tree import Node
from osrsandbox.text import listed, printable


def render(report: Report, log_name: str) -> str:
    style, script = (resources.files(__package__).joinpath(name).read_text("utf-8") for name in ("page.css", "page.js"))
    # A second wall behind the escaping: the browser runs these two texts and nothing else.
    allowed = f"default-src 'none'; style-src '{_digest(style)}'; script-src '{_digest(script)}'; base-uri 'none'"
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{allowed}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{_text(log_name)} - osr report</title>
<style>{style}</style>
</head>
<body>
<header><p class="quiet">osr report</p><h1>{_text(log_name)}</h1><p class="quiet">{time_span(report)}</p></header>
<main>
{_totals(report)}
<section><h2>Denials</h2>{_denials(report)}</section>
<div class="columns">
<section><h2>Processes</h2>{_tree(report)}</section>
<section><h2>Requests</h2>{_requests(report)}</section>
</div>
</main>
<script>{script}</script>
</body>
</html>
"""


def _text(value: bytes | str) -> str:
    return html.escape(printable(value))


def _digest(text: str) -> str:
    return "sha256-" + base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def _totals(report: Report) -> str:
    figures = [
        (report.denied - report.not_enforced, "refused", "bad", True),
        (report.not_enforced, "denied in a dry run", "warn", False),
        (report.allowed, "allowed", "", False),
        (report.tree.processes, "process" if report.tree.processes == 1 else "processes", "", True),
        (report.events, "event" if report.events == 1 else "events", "", True),
        (report.skipped, "line skipped" if report.skipped == 1 else "lines skipped", "warn", False),
    ]
    cards = (
        f'<li><b class="{tone if number else ""}">{number:,}</b> {label}</li>'
        for number, label, tone, always in figures
        if number or always
    )
    return f'<ul class="totals">{"".join(cards)}</ul>'


def _denials(report: Report) -> str:
    groups = report.denials()
    if not groups:
        return '<p class="card empty">Nothing was denied.</p>'
    events = [group.sample for group in groups]
    rows = "\n".join(map(_denial_row, groups))
    rest = f'<p class="quiet">{counted(report.ungrouped, "more denial")} not listed.</p>' if report.ungrouped else ""
    return f"""
<div class="filters" role="search">
<input id="search" type="search" placeholder="Filter by path, role or reason" aria-label="Filter denials">
{_choice("program", (program_name(event.exe) for event in events))}
{_choice("request", (event.request for event in events))}
{_choice("type", (name for event in events for name in event.types))}
<button id="process" type="button" title="Show every process again" hidden></button>
<output id="shown" class="quiet"></output>
</div>
<div class="card scroll"><table id="denials">
<thead><tr><th class="number">Count</th><th>Program</th><th>Request</th><th>Object and reason</th><th>Type</th></tr>
</thead><tbody>
{rows}
</tbody></table><p id="none" class="empty" hidden>No denial matches.</p></div>{rest}"""


def _choice(name: str, values: Iterable[str]) -> str:
    options = "".join(f'<option value="{_text(value)}">{_text(value)}</option>' for value in sorted(set(values)))
    return f'<select id="{name}" aria-label="{name}"><option value="">Any {name}</option>{options}</select>'


def _denial_row(group: Denials) -> str:
    event = group.sample
    name = "<i>other objects</i>" if group.object is None else f"<code>{_text(group.object)}</code>"
    types = " ".join(f'<span class="tag type">{_text(each)}</span>' for each in event.types)
    dry = "" if event.enforced else ' <span class="tag warn">dry run</span>'
    return (
        f'<tr data-nodes="{" ".join(map(str, sorted(group.nodes)))}"><td class="number">{group.count:,}</td>'
        f'<td><b class="program" title="{_text(event.exe)}">{_text(program_name(event.exe))}</b>'
        f"<small>{_text(listed(event.roles, 'no roles'))}</small></td>"
        f'<td><code class="request">{_text(event.request)}</code><small>{_text(event.syscall)}{dry}</small></td>'
        f'<td class="object">{name}<small>{_text(event.reason)}</small></td><td>{types}</td></tr>'
    )


def _tree(report: Report) -> str:
    rows = "\n".join(_tree_row(branch, node) for branch, node in report.tree.walk())
    if not rows:
        return '<p class="card empty">The log names no process.</p>'
    cut = '<p class="quiet">Too large to draw whole: some processes are counted under an ancestor.</p>'
    return f'<div class="card scroll"><ul id="tree">\n{rows}\n</ul></div>{cut if report.tree.cut else ""}'


def _tree_row(branch: str, node: Node) -> str:
    label = _text(shorten(node.label, 56))
    parts = [
        f'<span class="branch" aria-hidden="true">{branch}</span><code title="{_text(node.exe)}">{label}</code>',
        f'<span class="tag">{_text(node.holder)}</span>',
        f'<span class="quiet">{node.processes}</span>',
    ]
    if node.ending:
        parts.append(f'<span class="warn">{node.ending}</span>')
    if node.denials:
        parts.append(
            f'<button type="button" class="tag bad" data-node="{node.number}" data-label="{label}"'
            f' title="Show only these">{counted(node.denials, "denial")}</button>'
        )
    return f"<li>{' '.join(parts)}</li>"


def _requests(report: Report) -> str:
    requests = report.requests()
    if not requests:
        return '<p class="card empty">The log holds no decision.</p>'
    columns = {"Allowed": 1, "Denied": 2} if report.allowed else {"Denied": 2}  # without --log-all, none is logged
    head = "".join(f'<th class="number">{title}</th>' for title in columns)
    rows = "".join(
        f"<tr><td><code>{_text(row[0])}</code></td>"
        + "".join(f'<td class="number">{f"{row[index]:,}" if row[index] else ""}</td>' for index in columns.values())
        + "</tr>"
        for row in requests
    )
    return f'<div class="card"><table><thead><tr><th>Request</th>{head}</tr></thead><tbody>{rows}</tbody></table></div>'
