"""The flags that a summary advises, as lines for the project's .osr.toml."""

from __future__ import annotations

import os
import shlex
from collections.abc import Iterable

from osrsandbox.aci.matching.patterns import escape
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.project import top_of
from osrsandbox.audit.quoting import toml_string


def project_lines(policy: Policy, advised: Iterable[str]) -> list[str]:
    """`advised` are flags as they would be typed. A name that is not plain text has no line."""
    in_use = policy.flags.project_files
    top = escape(os.path.dirname(in_use[0]) if in_use else top_of(policy.context)) + "/"
    home = escape(policy.context.home).rstrip("/")
    values: dict[str, dict[str, None]] = {}
    for flags in advised:
        words = [] if "$'" in flags else shlex.split(flags)
        for flag, value in zip(words[::2], words[1::2], strict=False):
            full = home + value[1:] if value.startswith("~/") else value
            if full.startswith(top) and not (home + "/").startswith(top):  # so that it suits every checkout
                value = "./" * (flag == "--net" or full[len(top) :].startswith("~")) + full[len(top) :]
            values.setdefault("policy" if flag == "-p" else flag[2:], {})[value] = None
    words_of = {key: [*map(toml_string, found)] for key, found in values.items()}
    return [f"{key} = " + (each[0] if key == "policy" else f"[{', '.join(each)}]") for key, each in words_of.items()]
