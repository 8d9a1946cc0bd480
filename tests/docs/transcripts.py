"""Follows a page of the manual as a reader would: in one shell, saving the files and typing the commands.

A ```console block has commands after "$ ", each with its output, where "..." stands for any text. Another block is a
file if the sentence before it ends "Save this as `PATH`:" or "Add this to `PATH`:". The lines of any other ```sh
block, and the commands in a table, are shown without output: they must succeed with no denial.
"""

import pwd
import re
import shlex
from typing import NamedTuple

_BLOCK = re.compile(r"(?:(Save this as|Add this to)\s+`([^`]+)`:\n\n)?^```(\w*)\n(.*?)^```$", re.M | re.S)
_COMMAND = re.compile(r"^\$ ((?:.*\\\n)*.*)\n((?:(?!\$ ).*\n)*)", re.M)
_MARK = "\x1e"


class Exchange(NamedTuple):
    command: str
    shown: str


def blocks(page, language):
    return [match[4] for match in _BLOCK.finditer(page) if match[3] == language and not match[1]]


def exchanges(page):
    found = []
    for verb, path, language, text in _BLOCK.findall(page):
        if verb:
            operator = ">" if verb.startswith("Save") else ">>"
            found.append(Exchange(f"printf %s {shlex.quote(text)} {operator} {path}", ""))
        elif language == "console":
            assert text.startswith("$ "), text
            found += [Exchange(*pair) for pair in _COMMAND.findall(text)]
    return found


def every_command(page):
    """The exchanges, and between them the commands of ```sh blocks and tables."""
    found = []
    for match in re.finditer(rf"{_BLOCK.pattern}|^\|[^\n]*", page, _BLOCK.flags):
        if match[0].startswith("|"):
            found += map(_succeeding, re.findall(r"`(osr(?:-run)? [^`]+)`", match[0]))
        elif match[3] == "sh" and not match[1]:
            found += map(_succeeding, match[4].splitlines())
        else:
            found += exchanges(match[0])
    return found


def _succeeding(command):
    output = '"$TMPDIR/output"'
    check = f"&& ! grep -q 'osr-run: denied' {output} || {{ echo failed; cat {output}; }}"
    return Exchange(f"{{ {command}\n}} >{output} 2>&1 {check}", "")


def follow(box, typed, timeout=150, **options):
    """The output of each command, as it would be for a user named "you"."""
    script = "exec 2>&1\n" + "".join(f"{each.command}\nset -- $?; printf '{_MARK}'; (exit $1)\n" for each in typed)
    output = box.bare("bash", box.write(box.tmp / "typed.sh", script.encode()), timeout=timeout, **options).stdout
    output = output.replace(str(box.home), "/home/you")
    output = re.sub(rf"(user:? |  \[){re.escape(pwd.getpwuid(box.uid).pw_name)}\b", r"\1you", output)
    return output.split(_MARK)[:-1]


def mismatches(typed, outputs):
    return [
        f"$ {each.command}\n--- the page shows:\n{each.shown}--- it printed:\n{output}"
        for each, output in zip(typed, outputs, strict=True)
        if not re.fullmatch(".*".join(map(re.escape, _steady(each.shown).split("..."))), _steady(output))
    ]


def _steady(text):
    """Without what differs from run to run, or with the width of the terminal or the locale."""
    text = re.sub(r"(?m)^ *\d+(?= \S+ +(allow|deny|fork|exec|exit) )|(?<=pid )\d+", "PID", text)
    text = re.sub(r"(?<=on )\d+(?= directories)", "N", text)
    text = re.sub(r"(shipped \S+:)\d+", r"\1N", text)
    return " ".join(re.sub("[‘’]", "'", text).split())
