"""docs/reference/commands.md and every --help, held against the parsers; and the manual's links."""

import argparse
import re
import shlex

import pytest

from osrsandbox.cli.main import COMMANDS, command_parser, main
from osrsandbox.cli.running import options as run_options
from osrsandbox.demos.lesson import lessons
from support import CHECKOUT


def rows_of(page):
    lines = [line for line in page.splitlines() if line[:1] == "|"]
    return [[cell.strip() for cell in re.split(r"(?<!\\)\|", line)[1:-1]] for line in lines]


REFERENCE = (CHECKOUT / "docs/reference/commands.md").read_text()
ROWS = rows_of(REFERENCE)
POLICY_OPTIONS = re.search(r"\*Policy options\* are (.*?), as for", REFERENCE, re.DOTALL)[1]


def with_actions(parser):
    yield parser
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            yield from action.choices.values()


PARSERS = {parser.prog: parser for name in COMMANDS for parser in with_actions(command_parser(name))}
LEAVES = {prog: parser for prog, parser in PARSERS.items() if len(list(with_actions(parser))) == 1}


def options_of(parser):
    """The spellings of each option that the reference must name."""
    shown = [action.option_strings for action in parser._actions if action.help != argparse.SUPPRESS]
    return [flags for flags in shown if flags and not {"--help", "--json"} & set(flags)]


def flags_in(text):
    return set(re.findall(r"`(--?[a-z][a-z-]*)", text.replace("Policy options", POLICY_OPTIONS)))


def test_the_reference_has_exactly_the_options_of_osr_run():
    documented = flags_in(" ".join(row[0] for row in ROWS))
    assert documented == {flag for flags in options_of(run_options.build_parser()) for flag in flags}


def test_the_reference_has_exactly_the_commands_of_osr_and_their_options():
    rows = {re.match(r"`(osr(?: [a-z-]+(?=[ `]))+)", row[0])[1]: row for row in ROWS if row[0].startswith("`osr ")}
    assert rows.keys() == LEAVES.keys()
    for prog, parser in LEAVES.items():
        assert flags_in(rows[prog][2]) == {flags[0] for flags in options_of(parser)}, prog


def test_the_manual_lists_the_lessons():
    section = (CHECKOUT / "docs/internals/model.md").read_text().partition("## Lessons")[2].partition("\n## ")[0]
    listed = [row for row in rows_of(section) if row[0].isdigit()]
    assert listed == [[str(lesson.number), f"`{lesson.name}`", lesson.title] for lesson in lessons()]


@pytest.fixture
def helps(monkeypatch, capsys):
    monkeypatch.setenv("COLUMNS", "80")
    texts = {"osr-run": run_options.build_parser().format_help()}
    for prog in ("osr", *PARSERS):
        assert main([*prog.split()[1:], "--help"]) == 0
        texts[prog] = capsys.readouterr().out
    return texts


def test_every_help_has_an_example_of_its_command_and_fits_80_columns(helps):
    for prog, text in helps.items():
        assert prog in "".join(re.split(r"(?im)^examples?:$", text)[1:]), prog
        assert max(map(len, text.splitlines())) <= 80, prog


def test_every_example_in_the_help_is_accepted_by_its_parser(helps):
    examples = set()
    for text in helps.values():
        for line in re.findall(r"(?m)^  \S.*", re.split(r"(?im)^examples?:$", text)[1]):
            typed = re.sub(r"<\(.*?\)", "FILE", line.strip().split("  ")[0])
            examples.update(re.findall(r"\bosr(?:-run)? [^&|>]+", typed))
    assert len(examples) > len(helps)
    for example in examples:
        program, *words = shlex.split(example)
        if program == "osr-run":
            assert run_options.parse(words).command, example
        else:
            command_parser(words[0]).parse_args(words[1:])  # exits if it is not


PAGES = sorted([*CHECKOUT.glob("*.md"), *CHECKOUT.glob("docs/**/*.md")])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_within_the_manual_lead_somewhere(page):
    broken = []
    prose = re.sub(r"(?s)```.*?```|`[^`\n]*`", "", page.read_text())
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", prose):
        name, _, anchor = link.partition("#")
        target = page.parent / name if name else page
        headings = re.findall(r"(?m)^#+ (.*)", target.read_text()) if anchor and target.is_file() else []
        anchors = {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}
        if not target.exists() or (anchor and anchor not in anchors):
            broken.append(link)
    assert not broken
