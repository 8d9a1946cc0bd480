"""A trapped call is interrupted exactly when the bare call would be, and one that blocks holds up nobody else."""

import os

import pytest

from support import TICK, bare_and_each_path, bare_and_sandboxed, needs

TIMER = """
    #include <errno.h>
    #include <fcntl.h>
    #include <signal.h>
    #include <stdio.h>
    #include <sys/stat.h>
    #include <sys/time.h>
    #include <unistd.h>

    static volatile sig_atomic_t ticks;
    static int interrupted, failed;
    static void tick(int number) { ticks++; }

    static void start_timer(void) {
        struct sigaction action = {.sa_handler = tick};  /* no SA_RESTART */
        struct itimerval period = {{0, TICK}, {0, TICK}};
        sigaction(SIGALRM, &action, NULL);
        setitimer(ITIMER_REAL, &period, NULL);
    }

    static int counted(int result) {
        if (result < 0) errno == EINTR ? interrupted++ : failed++;
        return result;
    }

    static int report(void) {
        printf("%d interrupted, %d failed, timer %s\\n", interrupted, failed, ticks ? "ran" : "idle");
        return 0;
    }
""".replace("TICK", str(TICK))
UNDISTURBED = "0 interrupted, 0 failed, timer ran\n"


@bare_and_each_path
@needs("gcc")
def test_20000_opens_under_a_fast_timer_never_see_eintr(box):
    box.write("file")
    source = """
    int main(void) {
        start_timer();
        for (int i = 0; i < OPENS; i++) close(counted(open("file", i % 2 ? O_RDONLY : O_RDWR)));
        return report();
    }
    """.replace("OPENS", "2000" if "OSR_GUEST" in os.environ else "20000")  # there, each can take 20 ms
    assert box.c(TIMER + source).clean() == UNDISTURBED


@bare_and_each_path
@needs("gcc")
def test_a_change_under_a_fast_timer_happens_exactly_once(box):
    # A call that was performed and then restarted would fail with EEXIST or ENOENT.
    source = """
    int main(void) {
        start_timer();
        for (int i = 0; i < 300; i++) {
            counted(mkdir("d", 0700));
            close(counted(open("d/a", O_CREAT | O_EXCL | O_WRONLY, 0600)));
            counted(rename("d/a", "d/b"));
            counted(link("d/b", "d/c"));
            counted(unlink("d/b"));
            counted(unlink("d/c"));
            counted(rmdir("d"));
        }
        return report();
    }
    """
    assert box.c(TIMER + source).clean() == UNDISTURBED


@bare_and_each_path
@needs("gcc")
def test_opens_under_a_fast_timer_leak_no_descriptor(box):
    box.write("file")
    source = """
    int main(void) {
        int lowest = dup(0);
        close(lowest);
        start_timer();
        for (int i = 0; i < 3000; i++) {
            int fd = counted(open("file", O_RDWR));
            failed += fd != lowest;
            close(fd);
        }
        return report();
    }
    """
    assert box.c(TIMER + source).clean() == UNDISTURBED


@bare_and_sandboxed
@needs("dash")
def test_500_pipelines_in_dash(box):
    script = "i=0; while [ $i -lt 500 ]; do echo $i | cat | cat >>out || exit; i=$((i + 1)); done"
    result = box.run("dash", "-c", script, timeout=150)
    assert (result.clean(), result.stderr) == ("", "")
    assert (box.workspace / "out").read_text().split() == [str(i) for i in range(500)]


@bare_and_each_path
@needs("gcc")
@pytest.mark.parametrize("ignoring", ["signal(SIGUSR1, SIG_IGN), number = SIGUSR1", "number = SIGWINCH"])
def test_an_ignored_signal_does_not_wake_epoll_wait(box, ignoring):
    source = """
        #include <signal.h>
        #include <stdio.h>
        #include <sys/epoll.h>
        #include <unistd.h>
        int main(void) {
            int ends[2], number, poller = epoll_create1(0);
            struct epoll_event event = {.events = EPOLLIN};
            IGNORING;
            pipe(ends);
            epoll_ctl(poller, EPOLL_CTL_ADD, ends[0], &event);
            if (!fork()) {
                for (int i = 0; i < 20; i++) usleep(5000), kill(getppid(), number);
                write(ends[1], "x", 1);
                _exit(0);
            }
            printf("%d\\n", epoll_wait(poller, &event, 1, -1));
        }
    """
    assert box.c(source.replace("IGNORING", ignoring), flags=["--wait"]).clean() == "1\n"


@bare_and_sandboxed
@needs("gcc")
def test_a_stream_of_ignored_signals_does_not_keep_a_timeout_from_ending(box):
    source = """
        #include <signal.h>
        #include <stdio.h>
        #include <sys/epoll.h>
        #include <sys/wait.h>
        #include <unistd.h>
        int main(void) {
            struct epoll_event event;
            pid_t child = fork();
            while (!child) usleep(1000), kill(getppid(), SIGWINCH);
            printf("%d\\n", epoll_wait(epoll_create1(0), &event, 1, 500));
            kill(child, SIGKILL);
            wait(NULL);
        }
    """
    assert box.c(source, timeout=20).clean() == "0\n"


@bare_and_sandboxed
@needs("gcc")
def test_a_handled_signal_still_interrupts_calls_that_wait(box):
    source = """
    #include <string.h>
    #include <sys/epoll.h>
    #include <sys/file.h>
    int main(void) {
        struct epoll_event event;
        int ends[2], holder = open("lock", O_CREAT | O_RDWR, 0600), waiter = open("lock", O_RDWR);
        pipe(ends);
        flock(holder, LOCK_EX);
        start_timer();
        counted(epoll_wait(epoll_create1(0), &event, 1, -1));
        counted(read(ends[0], &event, 1));
        counted(flock(waiter, LOCK_EX));
        counted(pause());
        return report();
    }
    """
    assert box.c(TIMER + source).clean() == "4 interrupted, 0 failed, timer ran\n"


@bare_and_each_path
def test_a_fifo_open_waits_for_its_peer_while_others_go_on(box):
    script = """
        mkfifo first second
        (sleep 0.2; echo meanwhile >note; cat note; echo x >first; cat second) &
        cat first >got
        echo y >second
        wait
        cat got
    """
    assert box.sh(script).clean() == "meanwhile\ny\nx\n"


@bare_and_each_path
def test_many_fifo_opens_can_wait_at_once(box):
    source = """
        import os, threading
        got = []
        def receive(name):
            with open(name) as fifo:
                got.append(fifo.read())
        names = [f"fifo{number}" for number in range(100)]
        for name in names:
            os.mkfifo(name)
        threads = [threading.Thread(target=receive, args=[name]) for name in names]
        for thread in threads:
            thread.start()
        for name in reversed(names):
            with open(name, "w") as fifo:
                fifo.write(name)
        for thread in threads:
            thread.join()
        print(sorted(got) == sorted(names))
    """
    assert box.py(source).clean() == "True\n"


PEERS = """
    import errno, os, signal, time
    os.mkfifo("fifo")

    def has_reader():
        try:
            os.close(os.open("fifo", os.O_WRONLY | os.O_NONBLOCK))
        except OSError as error:
            assert error.errno == errno.ENXIO
            return False
        return True

    def has_writer():
        reader = os.open("fifo", os.O_RDONLY | os.O_NONBLOCK)
        try:
            return os.read(reader, 1) != b""
        except BlockingIOError:
            return True
        finally:
            os.close(reader)
"""


@bare_and_each_path
@pytest.mark.parametrize("access", ["O_RDONLY", "O_WRONLY"])
def test_a_blocked_fifo_open_can_be_interrupted_and_leaves_nothing_behind(box, access):
    source = f"""
    def give_up(*_):
        raise TimeoutError
    before = os.listdir("/proc/self/fd")
    signal.signal(signal.SIGALRM, give_up)
    try:
        signal.setitimer(signal.ITIMER_REAL, 0.3)
        os.open("fifo", os.{access})
    except TimeoutError:
        print(has_{"reader" if access == "O_RDONLY" else "writer"}(), os.listdir("/proc/self/fd") == before)
    """
    assert box.py(PEERS + source).clean() == "False True\n"


@bare_and_each_path
@pytest.mark.parametrize("fatal", ["SIGKILL", "SIGTERM"])
def test_a_process_killed_in_a_fifo_open_leaves_no_reader(box, fatal):
    source = f"""
    child = os.fork()
    if not child:
        os.open("fifo", os.O_RDONLY)
    time.sleep(0.3)
    os.kill(child, signal.{fatal})
    print(os.waitstatus_to_exitcode(os.wait()[1]) == -signal.{fatal}, has_reader())
    """
    assert box.py(PEERS + source).clean() == "True False\n"


@bare_and_each_path
@needs("gcc")
def test_a_fifo_open_fails_with_eintr_or_restarts_as_the_handler_asks(box):
    source = """
        #include <errno.h>
        #include <fcntl.h>
        #include <signal.h>
        #include <stdio.h>
        #include <string.h>
        #include <sys/stat.h>
        #include <sys/time.h>
        #include <sys/wait.h>
        #include <unistd.h>
        static int ends[2];
        static void tick(int number) { write(ends[1], "x", 1); }
        int main(void) {
            struct sigaction action = {.sa_handler = tick};
            struct itimerval often = {{0, 50000}, {0, 50000}};
            char text[4] = "";
            mkfifo("fifo", 0600);
            ends[1] = -1;
            sigaction(SIGALRM, &action, NULL);
            setitimer(ITIMER_REAL, &often, NULL);
            puts(open("fifo", O_RDONLY) < 0 ? strerrorname_np(errno) : "opened");
            fflush(stdout);

            action.sa_flags = SA_RESTART;
            sigaction(SIGALRM, &action, NULL);
            pipe(ends);
            if (!fork()) {
                for (int i = 0; i < 3; i++) read(ends[0], text, 1);  /* the handler runs while the open waits */
                write(open("fifo", O_WRONLY), "hi", 2);
                _exit(0);
            }
            read(open("fifo", O_RDONLY), text, 2);
            wait(NULL);
            puts(text);
        }
    """
    assert box.c(source).clean() == "EINTR\nhi\n"


@bare_and_each_path
def test_a_process_stopped_in_a_fifo_open_goes_on_when_continued(box):
    source = """
    child = os.fork()
    if not child:
        os._exit(len(os.read(os.open("fifo", os.O_RDONLY), 9)))
    time.sleep(0.2)
    os.kill(child, signal.SIGSTOP)
    print(os.WIFSTOPPED(os.waitpid(child, os.WUNTRACED)[1]))
    os.kill(child, signal.SIGCONT)
    os.write(os.open("fifo", os.O_WRONLY), b"abc")
    print(os.waitstatus_to_exitcode(os.wait()[1]))
    """
    assert box.py(PEERS + source).clean() == "True\n3\n"


@bare_and_each_path
def test_fifo_opens_that_do_not_wait(box):
    source = """
    print(has_reader())
    both = os.open("fifo", os.O_RDWR)
    print(has_reader(), has_writer(), os.get_blocking(both), os.get_blocking(os.open("fifo", os.O_RDONLY)))
    """
    assert box.py(PEERS + source).clean() == "False\nTrue True True True\n"


@bare_and_each_path
def test_an_open_that_waits_for_a_lease_holds_up_nobody(box):
    box.write("leased", "text")
    source = """
        import fcntl, os, signal
        signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGIO])
        held = os.open("leased", os.O_RDONLY)
        fcntl.fcntl(held, fcntl.F_SETLEASE, fcntl.F_RDLCK)
        if not os.fork():
            os._exit(0 if os.get_blocking(os.open("leased", os.O_WRONLY)) else 1)
        signal.sigwait([signal.SIGIO])
        open("meanwhile", "w").close()
        fcntl.fcntl(held, fcntl.F_SETLEASE, fcntl.F_UNLCK)
        print(os.wait()[1])
    """
    assert box.py(source, timeout=30).clean() == "0\n"  # the kernel would break the lease after 45 s
