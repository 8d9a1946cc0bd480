"""Knows credentials by their look. It is a best effort, for where a name leaves doubt."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping

from osrsandbox.aci.context import ENV_TYPE
from osrsandbox.aci.matching.patterns import as_text
from osrsandbox.aci.matching.rules import Rule
from osrsandbox.aci.matching.variables import VariableRules
from osrsandbox.aci.sources.encoding import decode
from osrsandbox.errors import PolicyError
from osrsandbox.model.defaults import DEFAULT

# These are compiled at their first use, which most runs never reach.
_TOKEN = (
    r"PRIVATE KEY(?: BLOCK)?-----|PuTTY-User-Key|AGE-SECRET-KEY-"
    r"|(?<![\w/+-])(?:gh[opsur]_|github_pat_|glpat-|gldt-|npm_|pypi-|hf_|dckr_pat_|dop_v1_|hvs\.|shpat_|sbp_|whsec_"
    r"|[rs]k_(?:live|test)_|sk-|xox[abpr]-|xapp-|SG\.|AIza|ya29\.|A[KS]IA)(?=[\w.-]{0,80}?[0-9A-Z])[\w.-]{16}"
    r"|(?<![\w-])eyJ[\w-]{8,}+\.eyJ[\w-]{8,}+\."  # a JSON web token
    r"|(?i:https?://(?!\$)[^/\s@\"']++@|://[^/\s:@\"']*+:(?!\$)[^/\s@\"']++@|\b(?:bearer|basic) (?!\$)[\w.~+/=-]{8}"
    r"|[?&;][\w-]{0,40}?(?:token|secret|password|api[_-]?key|access[_-]?key|signature|\bsig|\bkey)=(?!\$)[^&\s\"'])"
)
_NAME = r"(?:token|secret|passw(?:or)?d|passphrase|[_-]pass|_pwd?|[_-]pat|(?<![a-z])auth|authident|authorization"
_NAME += r"|(?:api|access|private|secret|license|[_-])key)"
# A name that says so, with a value that is written out: no variable, template, switch, path or nested table.
_SETTING = (
    rf"""(?i){_NAME}["']?+(?:[ \t]*+[=:][ \t]*+["']?+|(?<=["'])[ \t]++["']|(?<=token"),\s*+"|(?<=key"),\s*+")"""
    r"""(?!(?:true|false|null|none|oauth|bearer \$\S*+)(?:[\s"',]|$)|\.{0,2}/|~/)[^\s"'$<{\[%=]"""
)
_CERTIFICATE = r"-----BEGIN CERTIFICATE-----[\w\s/+=]*+"
_SHORTEST_COPY = 8
_NEEDED = (b"PATH", b"HOME", b"PWD", b"OLDPWD", b"TMPDIR", b"SHELL", b"USER", b"LOGNAME", b"_")


def holds_token(text: str) -> bool:
    return bool(re.search(_TOKEN, text))


def holds_credential(raw: bytes) -> bool:
    """Of a whole file, in any format."""
    try:
        text = decode(raw, "")[0]
    except PolicyError:
        text = raw.replace(b"\0", b"").decode("latin-1")
    text = re.sub(_CERTIFICATE, "", text)
    return holds_token(text) or bool(re.search(_SETTING, text))


def name_revealing(rules: VariableRules, rule: Rule, environment: Mapping[bytes, bytes]) -> None:
    """Gives `rule`'s type to each variable that would give a credential away, unless some rule speaks of it."""
    found = {name: rules.rules_for(name, value) for name, value in environment.items()}
    shown = {DEFAULT, ENV_TYPE}
    withheld = [environment[name] for name, ruling in found.items() if any(each.type not in shown for each in ruling)]
    # Git's own are named only so that `*KEY*` passes them over.
    unnamed = (name for name, ruling in found.items() if not ruling or name.startswith(b"GIT_CONFIG_KEY_"))
    for name in _revealing({name: environment[name] for name in unnamed}, withheld):
        if all(each.source for each in found[name]):
            rules.add(as_text(name), rule)


def _revealing(open_variables: Mapping[bytes, bytes], withheld: list[bytes]) -> Iterator[bytes]:
    """The names of those whose value has the form of a credential, or holds one of the `withheld` values."""
    rest = {name: value for name, value in open_variables.items() if name not in _NEEDED}
    formed = {name for name, value in rest.items() if _may_be_token(value) and holds_token(value.decode("latin-1"))}
    secrets = [value for value in (*withheld, *(rest[name] for name in formed)) if _is_telling(value)]
    return (name for name, value in rest.items() if name in formed or any(secret in value for secret in secrets))


def _may_be_token(value: bytes) -> bool:
    """Spares most runs the compiling."""
    if b"://" in value:
        return b"@" in value or b"=" in value
    return len(value) >= 20 and not value.startswith((b"/", b"rs=0:", b"unix:"))


def _is_telling(value: bytes) -> bool:
    """A word such as `postgres`, a number or a path turns up in other values by chance."""
    is_plain = value.isalpha() or value.isdigit()
    return len(value) >= _SHORTEST_COPY * (2 if is_plain else 1) and not value.startswith(b"/")
