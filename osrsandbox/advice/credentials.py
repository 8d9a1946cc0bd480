"""What to do when a command has failed for want of a credential: one that was withheld, or only a placeholder."""

from __future__ import annotations

import os
import re
from collections.abc import Iterator

from osrsandbox.aci.git.layout import upwards, within
from osrsandbox.aci.matching.patterns import as_bytes, as_text
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.project import top_of
from osrsandbox.aci.tools.bindings.places import Place, place_of, places_in
from osrsandbox.aci.tools.bindings.settings import REFERENCE, pieces_of, settings_named
from osrsandbox.aci.tools.bindings.survey import star_in
from osrsandbox.aci.tools.bindings.syntax import format_of
from osrsandbox.aci.tools.entries import Tools
from osrsandbox.audit.quoting import shell_word
from osrsandbox.audit.terminal import Terminal
from osrsandbox.model.credentials import BROKERED, HELD, WITHHELD, Credential, Wish
from osrsandbox.text import listed, printable

# Where a project names its registries, by the tool that reads them. For advice only: none of this binds anything.
_PROJECT_FILES = {"uv": ("uv.toml", "pyproject.toml"), "cargo": (".cargo/config.toml",), "yarn": (".yarnrc.yml",)}
_MOST_WISHES = 3


def tell_after_failure(policy: Policy, passed_broker_by: bool, was_kept_from_host: bool, is_explained: bool) -> bool:
    """Returns whether it named a likely cause. Of a placeholder that failed at its own host, the broker tells."""
    causes = [*_wished(policy)] or [*(_placeholders(policy) if passed_broker_by else ())]
    lines = [*causes, *(_confined(policy) if was_kept_from_host else ())]
    lines += [] if causes or is_explained else _withheld(policy)
    Terminal().write(*(line if line.startswith(" ") else f"osr-run: {line}" for line in lines))
    return bool(causes)


def _wished(policy: Policy) -> Iterator[str]:
    for variable, file, url in _unmet(policy)[:_MOST_WISHES]:
        place = place_of(url)
        assert place
        shown = printable(place.url)
        yield f"{printable(file)} wants {printable(variable)} at {shown}, where none of your settings sends it"
        yield f"  allow: --send {shell_word(as_bytes(f'{variable}={_as_flag(place)}'))}"
        yield f"  note:  the project named that host, not you. Allow it only if the credential belongs to {place.host}"


def _placeholders(policy: Policy) -> Iterator[str]:
    if brokered := [each for each in policy.credentials.found if each.state == BROKERED]:
        hosts = {place.host for each in brokered for url in each.urls if (place := place_of(url))}
        names = listed({each.name for each in brokered})
        yield f"a program went to a host that gets only a placeholder for {names}: the value goes to {listed(hosts)}"
        for variable in dict.fromkeys(each.name for each in brokered if each.is_variable and each.name.isidentifier()):
            yield f"  allow: --send {printable(variable)}=HOST, if that host is meant to have it"
        yield f"  note:  {' '.join(dict.fromkeys(map(_flag, brokered)))} would show the value to every program"


def _confined(policy: Policy) -> Iterator[str]:
    for each in policy.credentials.found:
        if each.state == HELD and each.tool in policy.credentials.confined:
            why = f"{printable(each.name)}: {printable(each.why)}"
            yield f"{printable(each.tool)} reached only the hosts in your settings, since it holds a login ({why})"


def _withheld(policy: Policy) -> Iterator[str]:
    for each in (each for each in policy.credentials.found if each.state == WITHHELD):
        if each.is_variable:
            cure = f"if {printable(each.tool)} needs it, add --send {printable(each.name)}=HOST"
        else:
            cure = f"name its registry in your own settings, or give the real file with {_flag(each)}"
        yield f"{_subject(each)} was withheld: {printable(each.why)}; {cure}"


def _subject(credential: Credential) -> str:
    return printable(credential.name) if credential.is_variable else f"a token in {printable(credential.name)}"


def _flag(credential: Credential) -> str:
    if credential.is_variable:
        return "--env " + shell_word(as_bytes(re.sub(r"[\s?\[\]{}/,$]", "*", credential.name)))
    name = as_bytes(credential.name)
    return "--ro " + ("~/" + shell_word(name[2:]) if name.startswith(b"~/") else shell_word(name))


def _as_flag(place: Place) -> str:
    if place.scheme == "http":
        return place.whole_host.url.rstrip("/")
    return place.address.removesuffix(":443")


def _unmet(policy: Policy) -> list[Wish]:
    environment, flags = policy.context.environment, policy.flags
    bound = {(each.name, each.scheme, each.host, each.port) for each in policy.brokering.bindings}
    unmet = {}
    for wish in (*policy.credentials.wishes, *_in_project(policy)):
        place = place_of(wish.url)
        if place and environment.get(as_bytes(wish.variable)) and wish.variable not in (*flags.env, *flags.deny_env):
            if (wish.variable, *place[:3]) not in bound:
                unmet[wish.variable, place[:3]] = wish
    return [*unmet.values()]


def _in_project(policy: Policy) -> Iterator[Wish]:
    context = policy.context
    tools, top = Tools(policy.sources, context), top_of(context)
    folders = [folder for folder in upwards(os.path.realpath(context.cwd)) if within(folder, top)]
    for tool, names in _PROJECT_FILES.items():
        if not (tools.is_command(tool) or any(tools.is_command(tool, word) for word in policy.flags.tool)):
            continue
        for name, path in ((name, folder + b"/" + as_bytes(name)) for name in names for folder in folders):
            pieces = pieces_of(path, format_of(name)) if within(os.path.realpath(path), top) else None
            pairs = [(each.key.removeprefix("tool.uv."), each.value) for each in pieces or () if each.value]
            holders = [(as_text(variable), as_text(variable)) for variable in context.environment]
            holders += [(key, found[1]) for key, value in pairs if (found := re.fullmatch(REFERENCE, value))]
            for key, variable in holders if pairs else ():
                urls = re.findall(r"^npmRegistries\.(?:https?:)?(//.+)\.npmAuth", key)
                values = [f"https:{url}" for url in urls]
                for pattern, words in tools.table(tool, "bindings").items():
                    if (star := star_in(pattern, key)) is not None:
                        values += [value for word in words for value in settings_named(pairs, word, star)]
                yield from (Wish(variable, name, place.url) for value in values for place in places_in(value))
