"""Either side can die at any moment."""

import os
import subprocess

import pytest
from gauges import descriptor_count

from support import each_path, each_user, needs
from support.waiting import is_running, wait_until

TREE = """if True:
    import os, signal, sys

    def child(then, detached=False):
        if not os.fork():
            if detached and (os.setsid() or os.fork()):
                os._exit(0)
            os.write(1, b"%d\\n" % os.getpid())
            then()

    def keep_opening():
        while True:
            open("/dev/null").close()

    for number in (signal.SIGHUP, signal.SIGTERM, signal.SIGPIPE):
        signal.signal(number, signal.SIG_IGN)
    os.mkfifo("fifo")
    child(signal.pause)
    child(signal.pause, detached=True)
    child(keep_opening)
    child(lambda: open("fifo"))
    child(lambda: os.kill(os.getpid(), signal.SIGSTOP))
    os.write(1, b"%d\\n" % os.getpid())
    signal.pause()
"""


@each_user
@each_path
def test_the_tree_dies_with_the_supervisor(box):
    supervisor = box.start(box.python, "-IS", "-c", TREE)
    pids = [int(supervisor.stdout.readline()) for _ in range(6)]
    assert all(map(is_running, pids))
    supervisor.kill()
    wait_until(lambda: not any(map(is_running, pids)), "every process has died")


@needs("gcc")
@pytest.mark.parametrize("mode", ["floor", "no-floor", "fast"])
def test_an_untraced_process_that_outlives_the_supervisor_can_do_nothing_that_needs_it(box):
    source = r"""
        #include <fcntl.h>
        #include <sched.h>
        #include <signal.h>
        #include <stdio.h>
        #include <sys/syscall.h>
        #include <unistd.h>

        int main(int argc, char **argv) {
            if (syscall(SYS_clone, CLONE_UNTRACED | SIGCHLD, 0, 0, 0, 0)) pause();
            do dprintf(1, "%d %d\n", creat("file", 0644) >= 0, open(argv[1], O_RDONLY) >= 0);
            while (getchar() != EOF);
        }
    """
    supervisor = box.start(box.compile(source), box.key, stdin=subprocess.PIPE)
    assert supervisor.stdout.readline() == "1 0\n"
    supervisor.kill()
    supervisor.wait()
    assert supervisor.communicate("\n", timeout=60)[0] == "0 0\n"


VICTIMS = r"""
    #include <fcntl.h>
    #include <pthread.h>
    #include <signal.h>
    #include <stdio.h>
    #include <stdlib.h>
    #include <sys/socket.h>
    #include <sys/stat.h>
    #include <sys/un.h>
    #include <sys/wait.h>
    #include <unistd.h>

    static struct sockaddr_un address = {AF_UNIX, "socket"};

    static void *keep_calling(void *kind) {
        for (;;) switch ((long)kind) {
            case 0: close(open("file", O_RDWR | O_CREAT, 0644)); break;
            case 1: mkdir("directory", 0755), rmdir("directory"); break;
            case 2: open("fifo", O_RDONLY); break;
            case 3: connect(socket(AF_UNIX, SOCK_STREAM, 0), (void *)&address, sizeof address); break;
            case 4: if (!fork()) _exit(0); wait(0); break;
            case 5: execl("/proc/self/exe", "victim", "again", NULL); break;
        }
    }

    static void kill_victims(int count) {
        for (long round = 0; round < count; round++) {
            pthread_t thread;
            pid_t victim = fork();
            if (!victim) pthread_create(&thread, 0, keep_calling, (void *)(round / 6 % 6));
            if (!victim) keep_calling((void *)(round % 6));
            usleep(rand() % 3000), kill(victim, SIGKILL), waitpid(victim, 0, 0);
        }
        dprintf(1, "%d\n", open("/dev/null", O_WRONLY) >= 0), getchar();
    }

    int main(int argc, char **argv) {
        if (argc > 1) keep_calling((void *)5);
        int server = socket(AF_UNIX, SOCK_STREAM, 0); /* it never accepts, so connects come to block */
        bind(server, (void *)&address, sizeof address), listen(server, 0), mkfifo("fifo", 0644);
        kill_victims(0), kill_victims(360);
    }
"""


@needs("gcc")
@each_user
@each_path
def test_targets_that_die_in_mid_call_leave_nothing_behind(box):
    if box.mode == "no-landlock" and os.geteuid():
        pytest.skip("only root can count the descriptors of that supervisor")
    supervisor = box.start(box.compile(VICTIMS), stdin=subprocess.PIPE)
    assert supervisor.stdout.readline() == "1\n"
    before = descriptor_count(supervisor.pid)
    print(file=supervisor.stdin, flush=True)
    assert supervisor.stdout.readline() == "1\n"
    wait_until(lambda: descriptor_count(supervisor.pid) <= before, "the supervisor has closed what it opened")
    wait_until(lambda: len(os.listdir(f"/proc/{supervisor.pid}/task")) == 1, "its waiting threads have ended")
    errors = supervisor.communicate("\n", timeout=60)[1]
    assert supervisor.returncode == 0 and "denied" not in errors, errors


@each_path
def test_the_status_is_the_commands_although_its_threads_were_waiting_in_calls(box):
    source = """
        import os, threading
        os.mkfifo("fifo")
        for _ in range(20):
            threading.Thread(target=os.open, args=("fifo", os.O_RDONLY)).start()
        open("/dev/null").close()
        os.unlink("fifo"), os._exit(7)
    """
    assert [box.py(source).returncode for _ in range(5)] == [7] * 5
