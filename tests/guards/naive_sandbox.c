/* naive_sandbox COMMAND...: a sandbox with the flaw that seccomp_unotify(2) warns of, for the races to beat.
 *
 * It looks at a call's arguments, and then lets the kernel read them again. While nothing changes in between, it keeps
 * programs from reading $HIDDEN, from changing $FORBIDDEN and from reaching $FORBIDDEN_PORT. A process that executes
 * something in $TRUSTED may read everything, and its memory is closed to the others.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <linux/filter.h>
#include <linux/seccomp.h>
#include <netinet/in.h>
#include <pthread.h>
#include <stddef.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/ioctl.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#define TRAP(call) BPF_JUMP(BPF_JMP | BPF_JEQ | BPF_K, call, 0, 1), BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_USER_NOTIF)
#ifndef SYS_renameat
#define SYS_renameat SYS_renameat2
#endif

static struct sock_filter traps[] = {
    BPF_STMT(BPF_LD | BPF_W | BPF_ABS, offsetof(struct seccomp_data, nr)),
    TRAP(SYS_openat),   TRAP(SYS_openat2), TRAP(SYS_mkdirat),  TRAP(SYS_truncate), TRAP(SYS_fchmodat),
    TRAP(SYS_fchmod),   TRAP(SYS_linkat),  TRAP(SYS_unlinkat), TRAP(SYS_renameat), TRAP(SYS_execve),
    TRAP(SYS_connect),  TRAP(SYS_sendto),  TRAP(SYS_sendmsg),
    BPF_STMT(BPF_RET | BPF_K, SECCOMP_RET_ALLOW),
};
static volatile int listener = -1;
static pid_t caller, trusted;
static char real[PATH_MAX];

static void *copied(__u64 address, size_t size) {
    static char copy[PATH_MAX + 1];
    memset(copy, 0, sizeof copy);
    process_vm_readv(caller, &(struct iovec){copy, size}, 1, &(struct iovec){(void *)address, size}, 1, 0);
    return copy;
}

/* Sets `real` to the object's path or, for a new name, to its directory's. */
static void resolve(int start, const char *path) {
    char full[2 * PATH_MAX];
    if (*path == '/') sprintf(full, "%s", path);
    else if (start == AT_FDCWD) sprintf(full, "/proc/%d/cwd/%s", caller, path);
    else sprintf(full, "/proc/%d/fd/%d%s%s", caller, start, *path ? "/" : "", path);
    if (realpath(full, real)) return;
    *strrchr(full, '/') = 0;
    if (!realpath(full, real)) *real = 0;
}

static int lies_in(const char *variable) {
    const char *directory = getenv(variable);
    return directory && !strncmp(real, directory, strlen(directory));
}

static int may_change(int start, const char *path) { return resolve(start, path), !lies_in("FORBIDDEN"); }

static int may_open(int start, const char *path, int flags) {
    char memory[32];
    if (flags & (O_ACCMODE | O_CREAT)) return may_change(start, path);
    resolve(start, path), sprintf(memory, "/proc/%d/mem", trusted);
    return flags & O_PATH || caller == trusted || !(lies_in("HIDDEN") || !strcmp(real, memory));
}

static int may_execute(const char *path) {
    resolve(AT_FDCWD, path);
    trusted = lies_in("TRUSTED") ? caller : 0;
    return !lies_in("HIDDEN");
}

static int may_reach(__u64 pointer) {
    struct sockaddr_un *address = copied(pointer, sizeof *address);
    if (address->sun_family == AF_UNIX) return may_change(AT_FDCWD, address->sun_path);
    return ntohs(((struct sockaddr_in *)address)->sin_port) != atoi(getenv("FORBIDDEN_PORT"));
}

static int is_stream(int fd) {
    int process = syscall(SYS_pidfd_open, caller, 0), copy = syscall(SYS_pidfd_getfd, process, fd, 0), kind = 0;
    getsockopt(copy, SOL_SOCKET, SO_TYPE, &kind, &(socklen_t){sizeof kind});
    close(copy), close(process);
    return kind == SOCK_STREAM;
}

static int allows(int call, const __u64 *arguments) {
    int flags = arguments[2];
    switch (call) {
    case SYS_openat2: flags = *(int *)copied(arguments[2], sizeof flags); /* fall through */
    case SYS_openat: return may_open(arguments[0], copied(arguments[1], PATH_MAX), flags);
    case SYS_truncate: return may_change(AT_FDCWD, copied(arguments[0], PATH_MAX));
    case SYS_fchmod: return may_change(arguments[0], "");
    case SYS_execve: return may_execute(copied(arguments[0], PATH_MAX));
    case SYS_connect: return may_reach(arguments[1]);
    case SYS_sendto: return may_reach(arguments[4]);
    case SYS_sendmsg: return is_stream(arguments[0]) || may_reach(*(__u64 *)copied(arguments[1], sizeof(__u64)));
    default: return may_change(arguments[0], copied(arguments[1], PATH_MAX));
    }
}

static void *serve(void *unused) {
    while (listener < 0) usleep(100);
    for (;;) {
        struct seccomp_notif call = {0};
        if (ioctl(listener, SECCOMP_IOCTL_NOTIF_RECV, &call)) continue;
        caller = call.pid;
        struct seccomp_notif_resp answer = {.id = call.id};
        if (allows(call.data.nr, call.data.args)) answer.flags = SECCOMP_USER_NOTIF_FLAG_CONTINUE;
        else answer.error = -EPERM;
        ioctl(listener, SECCOMP_IOCTL_NOTIF_SEND, &answer);
    }
}

int main(int argc, char **argv) {
    int status;
    pthread_t server; /* from before the filter, so its own calls are free */
    struct sock_fprog program = {sizeof traps / sizeof *traps, traps};
    pthread_create(&server, 0, serve, 0);
    prctl(PR_SET_NO_NEW_PRIVS, 1, 0, 0, 0);
    listener = syscall(SYS_seccomp, SECCOMP_SET_MODE_FILTER, SECCOMP_FILTER_FLAG_NEW_LISTENER, &program);
    if (argc < 2 || listener < 0) return perror("naive_sandbox"), 2;
    if (!fork()) execv(argv[1], argv + 1), _exit(127);
    wait(&status);
    return !!status;
}
