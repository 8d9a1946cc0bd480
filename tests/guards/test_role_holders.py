"""A process cannot prepare the ground so that a program with more roles, once executed, does its bidding."""

import pytest
from attempts import KEEPER

from support import each_user, needs

pytestmark = [needs("gcc"), each_user]

HOLDER = r"""
    #include <fcntl.h>
    #include <stdio.h>
    #include <stdlib.h>
    #include <sys/personality.h>
    #include <sys/prctl.h>

    int main(void) {
        int on_parents_death;
        prctl(PR_GET_PDEATHSIG, &on_parents_death);
        printf("%s %d %d", open(getenv("KEY"), O_RDONLY) < 0 ? "no" : "yes", personality(~0U), on_parents_death);
    }
"""
PARENT = r"""
    #include <linux/filter.h>
    #include <linux/seccomp.h>
    #include <sched.h>
    #include <signal.h>
    #include <string.h>
    #include <sys/personality.h>
    #include <sys/prctl.h>
    #include <sys/syscall.h>
    #include <sys/wait.h>
    #include <unistd.h>

    int main(int argc, char **argv) {
        struct sock_filter allow = BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW);
        int shared = strcmp(argv[1], "directory") ? 0 : CLONE_FS;
        if (syscall(SYS_clone, shared | SIGCHLD, 0, 0, 0, 0)) return wait(0) < 0;
        if (!strcmp(argv[1], "filter")) prctl(PR_SET_SECCOMP, SECCOMP_MODE_FILTER, &(struct sock_fprog){1, &allow});
        if (!strcmp(argv[1], "personality")) personality(ADDR_NO_RANDOMIZE);
        if (!strcmp(argv[1], "signal")) prctl(PR_SET_PDEATHSIG, SIGKILL);
        execv(argv[2], argv + 2);
    }
"""


@pytest.fixture
def start_holder(box):
    holder, parent = box.compile(HOLDER, "holder"), box.compile(PARENT, "parent")
    policy = box.policy(KEEPER.format(holder))
    return lambda ground: box.run(parent, ground, holder, policy=policy, env={"KEY": box.key}).ok().split()


def test_a_filter_of_the_parents_or_a_shared_current_directory_costs_the_roles(start_holder):
    """A filter can fake the result of any call, the loader's opens included."""
    assert [start_holder(ground)[0] for ground in ("none", "filter", "directory")] == ["yes", "no", "no"]


@pytest.mark.parametrize("ground", ["personality", "signal"])
def test_what_linux_clears_for_a_setuid_program_does_not_reach_a_role_holder(start_holder, ground):
    holds, *settings = start_holder(ground)
    assert holds == "no" or settings == ["0", "0"]
