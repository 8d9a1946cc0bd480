"""Calls on sockets, System V IPC objects and POSIX message queues."""

from osrsandbox.aef.syscalls.table.entry import harmless, refused

GROUPS = (
    refused(
        "socket bind connect listen msgget msgsnd msgrcv msgctl shmget shmat shmctl semget semop semtimedop semctl"
        " mq_open mq_unlink sendmmsg",
        "It could reach outside the sandbox.",
    ),
    harmless(
        "socketpair accept accept4 recvfrom recvmsg recvmmsg getsockname getpeername getsockopt setsockopt shutdown"
        " sendto sendmsg shmdt mq_timedsend mq_timedreceive mq_notify mq_getsetattr",
        "They use what the process already holds.",
    ),
)
