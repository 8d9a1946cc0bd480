"""A person at a real pseudo-terminal: /dev/tty, job control, Ctrl-C, resizing and hanging up."""

import os
import signal

import pytest

from support import across_paths_and_users, bare_and_each_path, bare_and_sandboxed
from support.terminal import Terminal
from support.waiting import is_running, wait_until

CTRL_C, CTRL_Z = "\x03", "\x1a"
PROMPT = "prompt> "
BASH = ("bash", "--norc", "--noprofile", "-i")
ECHOER = 'echo "pid $$."; while read line; do echo "got $line."; done'


def open_shell(box, command=BASH):
    terminal = Terminal(box, command, env={"PS1": PROMPT, "HISTFILE": ""})
    terminal.expect(PROMPT)
    return terminal


def state(pid):
    with open(f"/proc/{pid}/stat") as stat:
        return stat.read().rpartition(") ")[2][0]


@across_paths_and_users
def test_dev_tty_is_the_callers_terminal(box):
    script = 'exec </dev/null >/dev/null; echo ask >/dev/tty; read answer </dev/tty; echo "heard $answer." >/dev/tty'
    with Terminal(box, box.command("sh", "-c", script)) as terminal:
        terminal.expect("ask")
        terminal.send("yes\n")
        terminal.expect(r"heard yes\.")
        assert terminal.wait() == 0


@bare_and_each_path
def test_the_terminal_can_be_opened_by_its_name(box):
    with Terminal(box, box.command("sh", "-c", 'echo "by name" >"$(tty)"')) as terminal:
        terminal.expect("by name")
        assert terminal.wait() == 0


@bare_and_each_path
def test_dev_tty_fails_for_a_process_that_left_the_terminal(box):
    with Terminal(box, box.command("setsid", "--wait", "sh", "-c", "echo x >/dev/tty")) as terminal:
        terminal.expect("No such device or address")
        assert terminal.wait() != 0


@across_paths_and_users
@pytest.mark.parametrize("take", ["os.login_tty(slave)", "os.setsid(); os.open(os.ttyname(slave), os.O_RDWR)"])
def test_dev_tty_is_a_pty_that_the_program_made(box, take):
    source = f"""
        import os
        master, slave = os.openpty()
        if not os.fork():
            try:
                {take}
                os.write(os.open("/dev/tty", os.O_WRONLY), b"inner")
            finally:
                os.write(slave, b".")
                os._exit(0)
        heard = b""
        while not heard.endswith(b"."):
            heard += os.read(master, 99)
        print(heard, os.wait()[1])
    """
    assert box.py(source).clean() == "b'inner.' 0\n"


@bare_and_each_path
def test_ctrl_z_bg_fg_and_ctrl_c_from_an_outer_shell(box):
    command = " ".join(box.command("sh", box.write("echoer", ECHOER)))
    with open_shell(box) as terminal:
        terminal.send(f"{command}\n")
        pid = int(terminal.expect(r"pid (\d+)\.")[1])
        for word in ("one", "two"):
            terminal.send(CTRL_Z)
            terminal.expect(f"(?s)Stopped.*{PROMPT}")
            wait_until(lambda: state(pid) in "Tt", "the command has stopped")
            terminal.send("fg\n")
            terminal.expect("echoer")
            wait_until(lambda: state(pid) not in "Tt", "the command runs again")
            terminal.send(f"{word}\n")
            terminal.expect(rf"got {word}\.")
        terminal.send(CTRL_Z)
        terminal.expect(f"(?s)Stopped.*{PROMPT}")
        terminal.send("set -b; bg\n")
        terminal.expect("Stopped")  # it reads the terminal from the background
        terminal.send("fg\n")
        wait_until(lambda: state(pid) not in "Tt", "the command runs again")
        terminal.send("three\n")
        terminal.expect(r"got three\.")
        terminal.send(CTRL_C)
        terminal.expect(PROMPT)
        terminal.send('echo "status $?."\n')
        assert terminal.expect(r"status (\d+)\.")[1] == "130"
        assert not is_running(pid)


@bare_and_sandboxed
def test_ctrl_z_stops_nothing_when_the_command_ignores_it(box):
    command = " ".join(box.command("sh", box.write("echoer", f"trap '' TSTP; {ECHOER}")))
    with open_shell(box) as terminal:
        terminal.send(f"{command}\n")
        terminal.expect(r"pid \d+\.")
        terminal.send(CTRL_Z)
        terminal.expect(r"\^Z")
        terminal.send("still\n")
        terminal.expect(r"got still\.")
        assert "Stopped" not in terminal.transcript


@across_paths_and_users
def test_an_interactive_bash_controls_its_own_jobs(box):
    box.write("echoer", ECHOER)
    with open_shell(box, box.command(*BASH)) as terminal:
        terminal.send("sh echoer\n")
        pid = int(terminal.expect(r"pid (\d+)\.")[1])
        terminal.send(CTRL_Z)
        terminal.expect(f"(?s)Stopped.*{PROMPT}")
        terminal.send("echo $((6 * 7)) >answer; cat answer\n")
        terminal.expect(f"(?s)42.*{PROMPT}")
        terminal.send("fg\n")
        wait_until(lambda: state(pid) not in "Tt", "the job runs again")
        terminal.send("back\n")
        terminal.expect(r"got back\.")
        terminal.send(CTRL_C)
        terminal.expect(PROMPT)
        terminal.send('echo "status $?."; exit 7\n')
        assert terminal.expect(r"status (\d+)\.")[1] == "130"
        assert terminal.wait() == 7
        assert "job control" not in terminal.transcript
        assert "not permitted" not in terminal.transcript


@bare_and_sandboxed
def test_the_outer_shell_gets_its_terminal_back_from_an_inner_one(box):
    with open_shell(box) as terminal:
        terminal.send(f"PS1='inner''> ' {' '.join(box.command(*BASH))}\n")
        terminal.expect("inner> ")
        terminal.send("exit 3\n")
        terminal.expect(PROMPT)
        terminal.send('echo "status $?."\n')
        assert terminal.expect(r"status (\d+)\.")[1] == "3"


@bare_and_each_path
def test_ctrl_c_gives_130_and_leaves_no_survivor(box):
    script = """sh -c 'echo "pid $$."; exec sleep 100' | cat"""
    with Terminal(box, box.command("sh", "-c", script)) as terminal:
        pid = int(terminal.expect(r"pid (\d+)\.")[1])
        terminal.send(CTRL_C)
        assert terminal.wait() == (130 if box.sandboxed else -signal.SIGINT)
        assert "Traceback" not in terminal.transcript
    wait_until(lambda: not is_running(pid), "the child has gone")


@bare_and_sandboxed
def test_a_handled_ctrl_c_arrives_once_and_the_run_goes_on(box):
    source = """if True:
        import signal
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
        print("ready", flush=True)
        signal.sigwait([signal.SIGINT])
        print("caught", flush=True)
        open("note", "w").write(input())
        print("pending", len(signal.sigpending()))
    """
    with Terminal(box, box.command(box.python, "-c", source)) as terminal:
        terminal.expect("ready")
        terminal.send(CTRL_C)
        terminal.expect("caught")
        terminal.send("afterwards\n")
        assert terminal.expect(r"pending (\d)")[1] == "0"
        assert terminal.wait() == 0
    assert (box.workspace / "note").read_text() == "afterwards"


@bare_and_each_path
def test_a_resize_reaches_the_command(box):
    source = """if True:
        import os, signal
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGWINCH])
        print("size", *os.get_terminal_size(), flush=True)
        signal.sigwait([signal.SIGWINCH])
        print("size", *os.get_terminal_size())
    """
    with Terminal(box, box.command(box.python, "-c", source)) as terminal:
        terminal.expect("size 80 24")
        terminal.resize(50, 132)
        terminal.expect("size 132 50")
        assert terminal.wait() == 0


@bare_and_sandboxed
def test_closing_the_terminal_ends_the_command(box):
    with Terminal(box, box.command("sh", "-c", 'echo "pid $$."; exec sleep 100')) as terminal:
        pid = int(terminal.expect(r"pid (\d+)\.")[1])
    assert terminal.process.wait(timeout=20) == (128 + signal.SIGHUP if box.sandboxed else -signal.SIGHUP)
    assert not is_running(pid)


@bare_and_sandboxed
@pytest.mark.parametrize("name", ["TERM", "INT", "HUP", "QUIT", "USR1", "USR2"])
def test_a_signal_sent_to_the_run_reaches_the_command(box, name):
    process = box.start("sh", "-c", f"trap 'exit 9' {name}; echo ready; while :; do sleep 0.05; done")
    assert process.stdout.readline() == "ready\n"
    os.kill(process.pid, signal.Signals[f"SIG{name}"])
    assert process.wait(timeout=20) == 9
