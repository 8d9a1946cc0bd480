"""Completion in real shells: a line is typed at a prompt, Tab is pressed, and the line is read back."""

import os
import re
import shutil

import pytest

from osrsandbox.cli.commands.completion import places
from osrsandbox.cli.main import command_parser
from osrsandbox.cli.running.options import build_parser
from support import needs
from support.terminal import Terminal

BASH_COMPLETION = "/usr/share/bash-completion/bash_completion"

# Before Tab, and after it.
LINES = [
    ("osr expl", "osr explain"),
    ("osr help who-", "osr help who-can"),
    ("osr completion z", "osr completion zsh"),
    ("osr role sh", "osr role show"),
    ("osr role set -p x.toml dev inh", "osr role set -p x.toml dev inherits"),
    ("osr role del --for", "osr role del --force"),
    ("osr attr get dev", "osr attr get device"),
    ("osr explain --net a:1 --json --user=bob READ_W", "osr explain --net a:1 --json --user=bob READ_WRITE_OPEN"),
    ("osr explain READ_OPEN ~/.ssh/id", "osr explain READ_OPEN ~/.ssh/id_ed25519"),
    ("osr check mi", "osr check mine.toml"),
    ("osr report two", "osr report two\\ words"),
    ("osr demo hier", "osr demo hierarchy"),
    ("osr demo race --copy fol", "osr demo race --copy folder/"),
    ("osr role activate clerk --inst", "osr role activate clerk --instead-of"),
    ("osr role activate clerk sha256su", "osr role activate clerk sha256su"),  # another role, not yet the command
    ("osr role activate a b --instead-of c -- sha256su", "osr role activate a b --instead-of c -- sha256sum"),
    ("osr role deactivate a -- cat mi", "osr role deactivate a -- cat mine.toml"),
    ("osr create-as draft -- sha256su", "osr create-as draft -- sha256sum"),
    ("osr create-as draft -- true --he", "osr create-as draft -- true --he"),
    ("osr-run --dry", "osr-run --dry-run"),
    ("osr-run --deni", "osr-run --deni"),  # a hidden option
    ("osr-run -p git-", "osr-run -p git-ssh"),
    ("osr-run --policy=reado", "osr-run --policy=readonly"),
    ("osr-run --ro=mi", "osr-run --ro=mine.toml"),
    ("osr-run --rw fol", "osr-run --rw folder/"),
    ("osr-run --net al", "osr-run --net all"),
    ("osr-run --trace-verdict de", "osr-run --trace-verdict deny"),
    ("osr-run --user mi", "osr-run --user mi"),  # not a file
    ("osr-run -q -p build sha256su", "osr-run -q -p build sha256sum"),
    ("osr-run --net a:1 -- sha256su", "osr-run --net a:1 -- sha256sum"),
    ("osr-run -- true --dry", "osr-run -- true --dry"),  # the command's option, not ours
    ("osr-run -- cat mi", "osr-run -- cat mine.toml"),
]

# Ctrl-T writes the line to the file `lines`, and clears it.
SHELLS = {
    "bash": (
        ["bash", "--norc", "-i"],
        """source <(osr completion bash); bind -x '"\\C-t": echo "$READLINE_LINE" >> ~/lines; READLINE_LINE='""",
    ),
    "zsh": (
        ["zsh", "-f", "-i"],
        "autoload compinit; compinit -uD; source <(osr completion zsh); bindkey -e; "
        "keep() { print -r -- $BUFFER >> ~/lines; BUFFER= }; zle -N keep; bindkey '^T' keep",
    ),
}


@pytest.fixture
def files(box):
    for name in ("mine.toml", "two words", "folder/inside"):
        box.write(name)


@pytest.mark.parametrize("shell", [pytest.param(name, marks=needs(name)) for name in SHELLS])
def test_tab_completes_at_a_real_prompt(box, files, shell):
    assert_completes(box, *SHELLS[shell], LINES)


@pytest.mark.skipif(not os.path.exists(BASH_COMPLETION), reason="needs bash-completion")
def test_with_bash_completion_the_command_gets_its_own_completion(box, files):
    command, setup = SHELLS["bash"]
    setup = f"source {BASH_COMPLETION}; complete -W only-mine tool; {setup}"
    lines = [*LINES, ("osr-run --net=a:1 -- tool on", "osr-run --net=a:1 -- tool only-mine")]
    assert_completes(box, command, setup, lines)


def assert_completes(box, command, setup, lines):
    with Terminal(
        box, command, columns=400, env={"TERM": "xterm", "INPUTRC": "/dev/null", "PS1": "prompt> "}
    ) as terminal:
        terminal.send(f"{setup}; echo loaded$((1 + 1))\n")
        terminal.expect(r"(?s)loaded2.*prompt> ", timeout=90)
        terminal.send("".join(f"{typed}\t\x14" for typed, _ in lines) + "exit\n")
        terminal.wait(timeout=90)
    assert [line.strip() for line in (box.home / "lines").read_text().splitlines()] == [line for _, line in lines]


@needs("fish")
def test_fish_offers_the_same(box, files):
    script = "osr completion fish | source; for line in $argv; complete --do-complete $line; echo END; end"
    result = box.bare(shutil.which("fish"), "--no-config", "-c", script, *(typed for typed, _ in LINES))
    assert not result.stderr
    for (typed, completed), offered in zip(LINES, result.ok().split("END\n")[:-1], strict=True):
        # fish also offers loose matches.
        start, whole = (re.split(r"(?<!\\) ", line)[-1].replace("\\", "") for line in (typed, completed))
        words = [word for line in offered.splitlines() if (word := line.split("\t")[0]).startswith(start)]
        assert words == ([] if typed == completed else [whole]), typed


def test_every_option_in_the_help_is_offered():
    table = dict(places())
    parsers = {f"osr {name}": command_parser(name) for name in table["osr help 0"].words} | {"osr-run": build_parser()}
    assert {"osr explain", "osr ui", "osr role"} <= parsers.keys()
    for command, parser in parsers.items():
        parser.epilog = parser.description = None
        in_help = set(re.findall(r"(?m)(?:^  |^  -\w(?: \S+)?, )(--[\w-]+)", parser.format_help()))
        assert in_help == {word for word in table[f"{command} -"].words if word.startswith("--")}, command


def test_an_unknown_shell_is_refused(box):
    result = box.osr("completion", "csh")
    assert (result.returncode, result.stdout) == (2, "")
    assert "bash" in result.stderr
