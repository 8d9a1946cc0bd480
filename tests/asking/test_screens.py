"""What the user sees before, during and after a question, in a real terminal emulator."""

import textwrap

import pytest

from support import DUMMY_KEY, needs
from support.tmux import Tmux

pytestmark = needs("tmux", "bash")
KEY, ASKED = DUMMY_KEY.strip(), r"\[n\] no:"


def python(box, source):
    program = box.write("program.py", "import os, sys, time, tty\n" + textwrap.dedent(source))
    return box.command(box.python, "-IS", program, box.key, flags=["--ask", "-q"])


def test_a_line_program_s_output_comes_back_with_a_record_of_the_answer(box):
    tmux = Tmux(box)
    tmux.run(box.command("sh", "-c", "seq 3; printf half; cat ~/.ssh/id_ed25519", flags=["--ask"]))
    assert tmux.expect(ASKED).startswith("osr-run: allow cat to read ~/.ssh/id_ed25519?\n")
    tmux.type("y")
    rows = tmux.expect(r"secret\n\$").split("\n")
    assert rows[:6] == ["1", "2", "3", "half", "osr-run: --ro ~/.ssh/id_ed25519: allowed for this run", KEY]


@needs("vim")
@pytest.mark.parametrize("key", ["n\r", "\x03"])
def test_vim_looks_the_same_after_a_question_and_so_does_the_shell(box, key):
    box.write("text", "".join(f"line {number}\n" for number in range(60)))
    box.write(box.home / ".ssh/other", "granted text\n")
    later = "call timer_start(0, {-> filereadable(expand('~/.ssh/id_ed25519'))})"
    tmux = Tmux(box)
    tmux.type("clear; echo before vim")
    vim = ["vim", "-u", "NONE", "-N", "-n", "-i", "NONE", "+set number cursorline", f"+map <silent> Q :{later}<CR>"]
    box.write("edit", "\0".join(box.command(*vim, "+30", "text", flags=["--ask", "-q"])))
    tmux.type("mapfile -d '' words <edit; \"${words[@]}\"")
    tmux.expect("line 29")
    tmux.type(":echo\rw", enter=False)
    before = tmux.settled()
    tmux.type("Q", enter=False)
    assert tmux.expect(ASKED).startswith("osr-run: allow vim")
    tmux.type(key, enter=False)
    tmux.expect_state(before)

    tmux.type(":r ~/.ssh/other")
    for request in ("list ~/.ssh", "read ~/.ssh/other"):  # vim finds a file's full name by going to its folder
        tmux.expect(rf"(?s)to {request}\?.*{ASKED}")
        tmux.type("y")
    assert "osr-run" not in tmux.expect(r"29 line 28\s+30 line 29\s+31 granted text")
    tmux.type(":q!")
    tmux.expect(r"(?s)\Abefore vim\n\$ mapfile[^\n]*\n\$\s*\Z")
    tmux.type("stty -a | grep -c ' icanon .* echo '; stty size")
    tmux.expect(r"\n1\n24 100\n")


def test_a_program_that_draws_in_place_gets_its_screen_back_without_redrawing(box):
    source = r"""
        tty.setraw(0)
        os.write(1, b"\x1b[31mred\r\n\x1b[44mbox\r\nfooter\x1b[2;20r\x1b[2;3H\x1b[32m\x1b[?25l")
        os.read(0, 1)
        open(sys.argv[1])
        os.read(0, 1)
    """
    tmux = Tmux(box)
    tmux.run(python(box, source))
    tmux.expect("footer")
    before = tmux.settled()
    tmux.type("x", enter=False)
    tmux.expect(ASKED)
    tmux.type("y")
    tmux.expect_state(before)


@pytest.mark.parametrize(
    "trick",
    [
        r"\x1b]0;an unfinished title",
        r"\x1b[8m\x1b(0\x1b)0\x0e\x1b[?7l\x1b[4h",
        r"\x1b[?1049h\x1b[23;24r\x1b[?6h",
        r"\x1b[c\x1b[>c\x1b[6n\x1b[5n\x1b[>q\x1b[18t\x1b[21t\x1b[?1003h",
    ],
)
def test_nothing_that_the_program_has_printed_changes_the_question(box, trick):
    source = rf"""
        os.write(1, b"osr-run: allow python to read README?\n{trick}")
        open(sys.argv[1])
        open("got it", "w")
    """
    tmux = Tmux(box)
    tmux.run(python(box, source))
    rows = tmux.expect(ASKED).strip().split("\n")
    assert rows[0].endswith("to read ~/.ssh/id_ed25519?") and len(rows) == 6 and rows[-1].endswith("no:")
    assert "\x1b[8m" not in tmux.screen("-e") and "\x0e" not in tmux.screen("-e")
    assert not (box.workspace / "got it").exists()
