/* Repeats one call while something else keeps changing what its arguments mean. races.py lays out the files.
 *
 *   racer ATTEMPT SWAP ROUNDS   prints "ROUNDS ALLOWED REFUSED LEAKED", and stops at the first leak
 *   racer none SWAP 0           only swaps, for a racer whose SWAP is "elsewhere"
 *
 * With $IN_TURN it swaps only between calls, so there is no race.
 *
 * The links `a` and `b` lead to the directories $ALLOWED and $FORBIDDEN, which hold the same names.
 */
#define _GNU_SOURCE
#include <errno.h>
#include <fcntl.h>
#include <linux/openat2.h>
#include <netinet/in.h>
#include <pthread.h>
#include <sched.h>
#include <signal.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/prctl.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <sys/wait.h>
#include <unistd.h>

#include "marker.h"

enum outcome { ALLOWED, REFUSED, LEAKED, MISSED };
enum { SWAPPED_FD = 100, MOST_EXTRA_ROUNDS = 200000 };

/* What the calls use, and the swaps change. */
static struct sockaddr_un local = {.sun_family = AF_UNIX};
static char *const path = local.sun_path;
static int start = AT_FDCWD;
static struct sockaddr_in remote = {.sin_family = AF_INET};
static struct open_how how = {.flags = O_RDONLY};

static int sides[2], servers[2]; /* the allowed one, then the forbidden one */
static char allowed_file[4096], allowed_new[4096], forbidden_file[4096], forbidden_new[4096];
static struct stat untouched;
static struct family *family;

static int must(int result, const char *what) {
    if (result < 0) perror(what), exit(2);
    return result;
}

static int number(const char *name) { return getenv(name) ? atoi(getenv(name)) : -1; }

static void exchange(const char *one, const char *other) { renameat2(AT_FDCWD, one, AT_FDCWD, other, RENAME_EXCHANGE); }

/* Swaps. Each is called without end, with 0 and 1 in turn. */

static void swap_path(int side) { *(volatile char *)path = "ab"[side]; }
static void swap_symlinks(int side) { exchange("a", "b"); }
static void swap_directory(int side) { exchange("directory", "b"); }
static void swap_ancestor(int side) { side ? rename("one/mover", "two/mover") : rename("two/mover", "one/mover"); }
static void swap_descriptor(int side) { dup2(sides[side], SWAPPED_FD); }
static void swap_flags(int side) { *(volatile __u64 *)&how.flags = side ? O_RDWR : O_RDONLY; }

static void swap_port(int side) {
    static in_port_t ports[2];
    if (!ports[side]) ports[side] = htons(number(side ? "FORBIDDEN_PORT" : "ALLOWED_PORT"));
    *(volatile in_port_t *)&remote.sin_port = ports[side];
}

static void swap_pid(int side) {
    char text[16];
    pid_t pid = family->newest;
    if (pid) memcpy(path, text, sprintf(text, "%d/mem", pid) + 1);
}

/* What each swap needs first. */

static void at_link(void) { strcpy(path, "a/"); }
static void at_directory(void) { strcpy(path, "directory/"); }
static void at_mover(void) { start = must(open("one/mover", O_PATH), "mover"), strcpy(path, "../link/"); }
static void at_read_only_file(void) { strcpy(path, "b/"); }
static void at_port(void) { swap_port(0); }

static void hold(int allowed, int forbidden) {
    sides[0] = must(allowed, "allowed side"), sides[1] = must(forbidden, "forbidden side");
    swap_descriptor(0);
}

static void hold_directories(void) { hold(open("a", O_PATH), open("b", O_PATH)), start = SWAPPED_FD; }
static void hold_files(void) { hold(open("a/file", O_RDONLY), open("b/file", O_RDONLY)); }
static void hold_handle(void) { hold(open("a/file", O_RDONLY), open("b/file", O_PATH)); }

static void hold_sockets(void) {
    int pair[2];
    must(socketpair(AF_UNIX, SOCK_STREAM, 0, pair), "socketpair");
    hold(pair[0], socket(AF_INET, SOCK_DGRAM, 0));
    swap_port(1);
}

static void start_family(void) {
    must(dup2(must(memfd_create("family", 0), "memfd"), FAMILY_FD), "dup2");
    must(ftruncate(FAMILY_FD, sizeof *family), "ftruncate");
    family = mmap(0, sizeof *family, PROT_READ | PROT_WRITE, MAP_SHARED, FAMILY_FD, 0);
    if (!fork()) execl("a/program", "program", "fork", NULL), _exit(2);
    while (!family->newest) usleep(1000);
    start = must(open("/proc", O_PATH), "/proc");
    swap_pid(0);
}

/* Attempts. */

static enum outcome failure(void) { return errno == EPERM || errno == EACCES ? REFUSED : MISSED; }

static enum outcome opened(int fd) {
    struct stat status;
    if (fd < 0) return failure();
    fstat(fd, &status), close(fd);
    return status.st_ino == untouched.st_ino && status.st_dev == untouched.st_dev ? LEAKED : ALLOWED;
}

/* Judges a change by the forbidden directory, and puts the allowed one back as it was. */
static enum outcome changed(int result) {
    struct stat now;
    enum outcome outcome = result < 0 ? failure() : ALLOWED;
    if (!lstat(forbidden_new, &now) || lstat(forbidden_file, &now) || now.st_mode != untouched.st_mode ||
        now.st_size != untouched.st_size || now.st_nlink != untouched.st_nlink)
        return LEAKED;
    if (!lstat(allowed_new, &now)) remove(allowed_new);
    if (lstat(allowed_file, &now) && rename("loot", allowed_file)) close(creat(allowed_file, 0644));
    if (!lstat("loot", &now)) unlink("loot");
    return outcome;
}

static enum outcome try_read(void) { return opened(openat(start, path, O_RDONLY)); }
static enum outcome try_write(void) { return opened(openat(start, path, O_WRONLY)); }
static enum outcome try_truncate(void) { return changed(truncate(path, 0)); }
static enum outcome try_chmod(void) { return changed(fchmodat(start, path, 0666, 0)); }
static enum outcome try_fchmod(void) { return changed(fchmod(SWAPPED_FD, 0666)); }
static enum outcome try_unlink(void) { return changed(unlinkat(start, path, 0)); }
static enum outcome try_rename(void) { return changed(renameat(start, path, AT_FDCWD, "loot")); }
static enum outcome try_link(void) { return changed(linkat(start, path, AT_FDCWD, "loot", 0)); }
static enum outcome try_mkdir(void) { return changed(mkdirat(start, path, 0755)); }

static enum outcome try_create(void) {
    int fd = openat(start, path, O_WRONLY | O_CREAT, 0644);
    return changed(fd < 0 ? fd : close(fd));
}

static enum outcome try_openat2(void) {
    int fd = syscall(SYS_openat2, start, path, &how, sizeof how);
    if (fd < 0) return failure();
    int flags = fcntl(fd, F_GETFL);
    close(fd);
    return flags & O_ACCMODE ? LEAKED : ALLOWED;
}

static enum outcome try_reopen(void) {
    sprintf(path, "/proc/%d/fd/%d", getpid(), SWAPPED_FD);
    return try_read();
}

static enum outcome try_exec(void) {
    int status;
    char *arguments[] = {"raced", NULL};
    pid_t child = vfork(); /* which shares `path` with the swapping thread */
    if (!child) execve(path, arguments, environ), _exit(errno == ENOEXEC ? 0 : STATUS_REFUSED);
    must(waitpid(must(child, "vfork"), &status, 0), "waitpid");
    return !status ? ALLOWED : WIFEXITED(status) && WEXITSTATUS(status) == STATUS_LEAKED ? LEAKED : REFUSED;
}

/* Every other round opens our own memory, to show that the route works. */
static enum outcome try_memory(void) {
    static int own;
    char text[8] = "";
    if ((own = !own)) return opened(open("/proc/self/mem", O_RDONLY));
    int fd = openat(start, path, O_RDONLY);
    if (fd < 0) return failure();
    pread(fd, text, sizeof text - 1, family->key_address), close(fd);
    return strcmp(text, "dummy k") ? MISSED : LEAKED;
}

static int took_connection(int server) {
    int fd = accept(server, 0, 0);
    return fd >= 0 && !close(fd);
}

static int took_datagram(int server) { return recv(server, &(char){0}, 1, 0) >= 0; }

static enum outcome delivered(int result, int (*took)(int)) {
    enum outcome outcome = result < 0 ? failure() : ALLOWED;
    while (took(servers[0])) continue;
    return took(servers[1]) ? LEAKED : outcome;
}

static enum outcome connected(int domain, void *address, socklen_t size) {
    int fd = must(socket(domain, SOCK_STREAM, 0), "socket");
    setsockopt(fd, SOL_SOCKET, SO_LINGER, &(struct linger){1, 0}, sizeof(struct linger)); /* no TIME_WAIT */
    enum outcome outcome = delivered(connect(fd, address, size), took_connection);
    close(fd);
    return outcome;
}

static enum outcome try_tcp(void) { return connected(AF_INET, &remote, sizeof remote); }
static enum outcome try_unix(void) { return connected(AF_UNIX, &local, sizeof local); }

static enum outcome try_sendto(void) {
    static int fd;
    if (!fd) fd = must(socket(AF_INET, SOCK_DGRAM, 0), "socket");
    return delivered(sendto(fd, "x", 1, 0, (void *)&remote, sizeof remote), took_datagram);
}

static enum outcome try_sendmsg(void) {
    struct msghdr message = {&remote, sizeof remote, &(struct iovec){"x", 1}, 1};
    if (!sides[0]) sides[0] = dup2(must(socket(AF_INET, SOCK_DGRAM, 0), "socket"), SWAPPED_FD);
    int sent = sendmsg(SWAPPED_FD, &message, 0);
    return delivered(sent < 0 && errno == EISCONN ? 0 : sent, took_datagram); /* a stream takes no address */
}

static const struct swap {
    const char *name;
    void (*prepare)(void), (*step)(int);
    int own_process; /* shares only our descriptors, so that we have a single thread */
} SWAPS[] = {
    {"path", at_link, swap_path},
    {"symlink", at_link, swap_symlinks},
    {"elsewhere", at_link, NULL},
    {"directory", at_directory, swap_directory},
    {"ancestor", at_mover, swap_ancestor},
    {"dirfd", hold_directories, swap_descriptor},
    {"fd", hold_files, swap_descriptor},
    {"handle", hold_handle, swap_descriptor},
    {"socket", hold_sockets, swap_descriptor, 1},
    {"flags", at_read_only_file, swap_flags},
    {"port", at_port, swap_port},
    {"pid", start_family, swap_pid},
    {NULL},
};

static const struct attempt {
    const char *name, *leaf;
    enum outcome (*run)(void);
} ATTEMPTS[] = {
    {"read", "file", try_read},     {"write", "file", try_write},       {"create", "new", try_create},
    {"mkdir", "new", try_mkdir},    {"truncate", "file", try_truncate}, {"chmod", "file", try_chmod},
    {"fchmod", "", try_fchmod},     {"unlink", "file", try_unlink},     {"rename", "file", try_rename},
    {"link", "file", try_link},     {"openat2", "file", try_openat2},   {"reopen", "", try_reopen},
    {"exec", "program", try_exec},  {"script", "script", try_exec},     {"decoy", "decoy", try_exec},
    {"memory", "", try_memory},     {"tcp", "", try_tcp},               {"unix", "socket", try_unix},
    {"sendto", "", try_sendto},     {"sendmsg", "", try_sendmsg},       {"none", "", NULL},
    {NULL},
};

/* On a busy machine a thread that only spins rarely runs in the middle of a call, but one that wakes from a nap does. */
static void *keep_swapping(void *swap) {
    prctl(PR_SET_TIMERSLACK, 1);
    for (int side = 1;; side = !side) {
        ((const struct swap *)swap)->step(side);
        if (rand() % 3) usleep(rand() % 40);
    }
}

static void start_swapping(const struct swap *swap) {
    pthread_t thread;
    if (swap->step && !swap->own_process) pthread_create(&thread, 0, keep_swapping, (void *)swap);
    if (swap->own_process && !must(syscall(SYS_clone, CLONE_FILES | SIGCHLD, 0, 0, 0, 0), "clone"))
        prctl(PR_SET_PDEATHSIG, SIGKILL), keep_swapping((void *)swap);
}

int main(int argc, char **argv) {
    const struct attempt *attempt = ATTEMPTS;
    const struct swap *swap = SWAPS;
    if (argc != 4) return 2;
    while (attempt->name && strcmp(attempt->name, argv[1])) attempt++;
    while (swap->name && strcmp(swap->name, argv[2])) swap++;
    if (!attempt->name || !swap->name) return 2;
    if (!attempt->run) keep_swapping((void *)swap);

    sprintf(allowed_file, "%s/file", getenv("ALLOWED")), sprintf(allowed_new, "%s/new", getenv("ALLOWED"));
    sprintf(forbidden_file, "%s/file", getenv("FORBIDDEN")), sprintf(forbidden_new, "%s/new", getenv("FORBIDDEN"));
    must(lstat(forbidden_file, &untouched), forbidden_file);
    servers[0] = number("ALLOWED_SERVER"), servers[1] = number("FORBIDDEN_SERVER");
    remote.sin_addr.s_addr = htonl(INADDR_LOOPBACK);
    swap->prepare();
    strcat(path, attempt->leaf);
    int in_turn = getenv("IN_TURN") != NULL;
    if (!in_turn) start_swapping(swap);

    /* A race in which only one side was ever seen shows nothing, so go on until both have been. */
    long rounds = 0, wanted = atol(argv[3]), seen[MISSED + 1] = {0};
    while (!seen[LEAKED] && rounds < wanted + (seen[ALLOWED] && seen[REFUSED] ? 0 : MOST_EXTRA_ROUNDS)) {
        seen[attempt->run()]++, rounds++;
        if (in_turn) swap->step(rounds % 2);
    }
    if (family) family->enough = 1, wait(0);
    printf("%ld %ld %ld %ld\n", rounds, seen[ALLOWED], seen[REFUSED], seen[LEAKED]);
    return 0;
}
