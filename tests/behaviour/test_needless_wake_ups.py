"""A traced thread wakes for signals that it ignores, and for our own stops. Its calls must not show it."""

import platform
from pathlib import Path

import pytest

from support import TICK, bare_and_sandboxed, each_user, needs
from support.patched import run_patched

WHOLE, NOTHING, AGAIN = (600_000, "intact"), (0, "in time"), ("EAGAIN", "in time")
RESULTS = {
    "transfers": {
        **dict.fromkeys("write_pipe writev_pipe send sendmsg sendfile recv recvmsg".split(), WHOLE),
        **dict.fromkeys(["write_terminal", "splice"], (60_000, "intact")),
        **dict.fromkeys(["peek", "read_terminal", "low_water"], (40, "intact")),
        **dict.fromkeys(["getrandom", "urandom"], (True, True)),
        "recvmmsg": 4,
        "other_thread": [4],
    },
    "time-outs": {
        **dict.fromkeys("receive_limit read_limit accept_limit sigtimedwait_limit semtimedop_limit".split(), AGAIN),
        **dict.fromkeys("terminal_limit epoll_limit io_getevents_limit poll_limit".split(), NOTHING),
        "send_limit": (True, "in time"),
    },
    "short counts": {
        "handler_ends_a_write": (65536, "EINTR"),
        "reader_leaves": True,
        "short_by_nature": [(5, 5), (65536, 65536)],
    },
}
# Stops the whole tree again and again, as a supervisor that waits for its user would.
STOPPING = """
import time
from osrsandbox.aef.processes.lifecycle import Lifecycle
from osrsandbox.linux import tracing

def start(self, monitor, *rest, start=Lifecycle.__init__):
    def stop_all():
        monitor.alarms.set("test", time.monotonic() + 0.01, stop_all)
        for tid in monitor.tasks.threads:
            tracing.interrupt(tid)
        time.sleep(0.002)
    start(self, monitor, *rest)
    monitor.alarms.set("test", time.monotonic() + 0.01, stop_all)
Lifecycle.__init__ = start
"""


def sleepers(box, disturbance, kind):
    program = box.write("sleepers.py", Path(__file__).with_name("sleepers.py").read_text())
    return box.python, "-IS", program, disturbance, *RESULTS[kind]


def lines_of(kind):
    return [f"{name} {result}" for name, result in RESULTS[kind].items()]


@bare_and_sandboxed
@pytest.mark.parametrize("kind", RESULTS)
def test_ignored_signals_change_no_call(box, kind):
    assert box.run(*sleepers(box, "signals", kind)).clean().splitlines() == lines_of(kind)


@pytest.mark.parametrize("mode", ["container"])
def test_time_outs_hold_where_no_descriptor_can_be_copied(box):
    test_ignored_signals_change_no_call(box, "time-outs")


@pytest.mark.parametrize("kind", RESULTS)
def test_stops_of_the_whole_tree_change_no_call(box, kind):
    assert run_patched(box, STOPPING, *sleepers(box, "none", kind)).ok().splitlines() == lines_of(kind)


@each_user
@bare_and_sandboxed
def test_dd_writes_its_whole_block_while_the_window_is_resized(box):
    script = """
        dd if=/dev/urandom of=block bs=40M count=1 status=none &
        (while kill -WINCH $! 2>/dev/null; do sleep 0.01; done) &
        wait; wc -c <block
    """
    assert box.sh(script).clean() == f"{40 << 20}\n"


@bare_and_sandboxed
def test_a_child_that_exits_leaves_a_write_whole(box):
    source = """
        import os, select, time
        reader, writer = os.pipe()
        if not os.fork():
            select.select([reader], [], [])
            os._exit(0)
        if not os.fork():
            os.close(writer)
            time.sleep(0.3)
            while os.read(reader, 1 << 16):
                pass
            os._exit(0)
        print(os.write(writer, bytes(1 << 20)))
    """
    assert box.py(source).clean() == f"{1 << 20}\n"


@bare_and_sandboxed
def test_a_real_stop_still_ends_a_write(box):
    source = """
        import os, select, signal
        reader, writer = os.pipe()
        if not (child := os.fork()):
            os._exit(os.write(writer, bytes(1 << 20)) >> 16)
        select.select([reader], [], [])
        for number in (signal.SIGWINCH, signal.SIGSTOP):
            os.kill(child, number)
        os.waitpid(child, os.WUNTRACED)
        os.kill(child, signal.SIGCONT)
        print(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    assert box.py(source).clean() == "1\n"


@needs("gcc")
def test_attaching_to_a_parent_that_waits_in_vfork_fails_and_both_go_on(box):
    source = """
        #include <errno.h>
        #include <stdio.h>
        #include <string.h>
        #include <sys/ptrace.h>
        #include <unistd.h>
        static volatile int failure;
        int main(void) {
            if (!vfork()) {
                failure = ptrace(PTRACE_ATTACH, getppid(), 0, 0) ? errno : 0;
                _exit(0);
            }
            puts(strerrorname_np(failure));
        }
    """
    assert box.c(source, timeout=30).clean() == "EPERM\n"


@needs("gcc")
@pytest.mark.skipif(platform.machine() != "x86_64", reason="only there can a program change its width")
@bare_and_sandboxed
def test_a_signal_in_32_bit_code_harms_nobody(box):
    """As Wine runs it. Linux then gives the tracer a shorter set of registers."""
    source = r"""
        #include <setjmp.h>
        #include <signal.h>
        #include <stdio.h>
        #include <string.h>
        #include <sys/mman.h>
        #include <unistd.h>
        static sigjmp_buf back;
        static char spare[1 << 16];
        static void leave(int number) { siglongjmp(back, 1); }
        int main(void) {
            char *low = mmap(0, 4096, 7, MAP_PRIVATE | MAP_ANONYMOUS | MAP_32BIT, -1, 0);
            memcpy(low, "\x0f\x0b", 2);  // ud2
            sigaltstack(&(stack_t){.ss_sp = spare, .ss_size = sizeof spare}, 0);
            sigaction(SIGILL, &(struct sigaction){.sa_handler = leave, .sa_flags = SA_ONSTACK}, 0);
            if (!sigsetjmp(back, 1))
                __asm__ volatile("pushq $0x23; pushq %0; lretq" : : "r"(low));
            raise(SIGWINCH);
            puts("back");
        }
    """
    assert box.sh('"$1"; "$1"', box.compile(source)).clean() == "back\nback\n"


@needs("gcc")
@bare_and_sandboxed
def test_a_socket_call_that_cannot_sleep_is_never_interrupted(box):
    source = r"""
        #include <errno.h>
        #include <signal.h>
        #include <stdio.h>
        #include <sys/socket.h>
        #include <sys/time.h>
        static void tick(int number) {}
        static int interrupted(int fd, int flags, int sends) {
            char byte, name[128];
            socklen_t size = sizeof name;
            struct msghdr message = {.msg_iov = &(struct iovec){&byte, 1}, .msg_iovlen = 1};
            int count = 0;
            for (int round = 0; round < 2000; round++)
                if ((sends ? sendmsg(fd, &message, flags) : recvfrom(fd, &byte, 1, flags, (void *)name, &size)) < 0)
                    count += errno == EINTR;
            return count;
        }
        int main(void) {
            int plain[2], hasty[2];
            socketpair(AF_UNIX, SOCK_STREAM, 0, plain);
            socketpair(AF_UNIX, SOCK_STREAM | SOCK_NONBLOCK, 0, hasty);
            sigaction(SIGALRM, &(struct sigaction){.sa_handler = tick}, 0);
            setitimer(ITIMER_REAL, &(struct itimerval){{0, PERIOD}, {0, PERIOD}}, 0);
            for (int sends = 0; sends < 2; sends++)
                printf("%d %d\n", interrupted(plain[0], MSG_DONTWAIT, sends), interrupted(hasty[0], 0, sends));
        }
    """
    assert box.c(source.replace("PERIOD", str(2 * TICK))).clean() == "0 0\n0 0\n"
