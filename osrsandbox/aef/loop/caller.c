/* The waiting thread's memory, descriptors and settings. It is traced, so its id stays its own until it is reaped. */
#include "loop.h"

#include <errno.h>
#include <fcntl.h>
#include <stdlib.h>
#include <string.h>
#include <sys/resource.h>
#include <sys/uio.h>
#include <unistd.h>

enum { PIDFD_OPEN = 434, PIDFD_GETFD = 438, OF_A_THREAD = O_EXCL }; /* the same on every architecture */
enum { FIRST_TRY = 256 };                                           /* most paths are shorter */

static long read_some(uint64_t address, void *into, unsigned size)
{
    struct iovec ours = {into, size}, theirs = {(void *)address, size};
    return process_vm_readv(caller->tid, &ours, 1, &theirs, 1, 0);
}

bool read_memory(uint64_t address, void *into, unsigned size)
{
    return read_some(address, into, size) == size;
}

/* No exec can put a stronger program under the id meanwhile: `meet` has seen to that. */
bool write_memory(uint64_t address, void *from, unsigned size)
{
    struct iovec ours = {from, size}, theirs = {(void *)address, size};
    return process_vm_writev(caller->tid, &ours, 1, &theirs, 1, 0) == size;
}

bool read_path(uint64_t address, char path[PATH_MAX])
{
    long count = read_some(address, path, FIRST_TRY);
    if (count == FIRST_TRY && !memchr(path, 0, count))
        count = read_some(address, path, PATH_MAX);
    return count > 0 && memchr(path, 0, count);
}

/* Good until the next call. snprintf would cost as much as a system call. */
const char *decimal(unsigned number)
{
    static char text[16];
    char *at = text + sizeof text - 1;
    do
        *--at = '0' + number % 10;
    while (number /= 10);
    return at;
}

/* An entry of its directory in /proc. Good until the next call. */
const char *own_path(const char *name)
{
    static char path[64];
    strcpy(stpcpy(stpcpy(stpcpy(path, "/proc/"), decimal(caller->tid)), "/"), name);
    return path;
}

int open_own(const char *name, int flags)
{
    return open(own_path(name), flags | O_CLOEXEC);
}

/* Closes `fd`. False unless all of the file fits, with a zero after it. */
bool read_whole(int fd, char *text, size_t size)
{
    size_t length = 0;
    long count = -1;
    while (fd >= 0 && length < size && (count = read(fd, text + length, size - length)) > 0)
        length += count;
    if (fd >= 0)
        close(fd);
    if (!count)
        text[length] = 0;
    return !count;
}

/* Whether its process has no other thread. It gets none unless Python lets it. */
bool is_alone(void)
{
    struct stat threads;
    return !stat(own_path("task"), &threads) && threads.st_nlink == 3;
}

/* Our own descriptor for one of the caller's open files, which none of its threads can swap. */
int copy_descriptor(int fd)
{
    if (caller->handle < 0)
        caller->handle = syscall(PIDFD_OPEN, caller->tid, OF_A_THREAD);
    if (caller->handle < 0 && errno == EINVAL) /* before Linux 6.9, only a leader has a handle */
        caller->handle = syscall(PIDFD_OPEN, caller->tid, 0);
    return caller->handle < 0 ? -1 : keep(syscall(PIDFD_GETFD, caller->handle, fd, 0));
}

/* Where `path` starts. A copy is quicker than /proc, but a container may forbid it. */
bool pin_start(int dirfd, const char *path, int *start)
{
    char name[24] = "cwd";
    *start = AT_FDCWD;
    if (path[0] == '/')
        return true;
    if (dirfd != AT_FDCWD && (*start = copy_descriptor(dirfd)) >= 0)
        return true;
    if (dirfd != AT_FDCWD)
        strcpy(stpcpy(name, "fd/"), decimal(dirfd));
    *start = keep(open_own(name, O_PATH));
    return *start >= 0;
}

/* Read anew each time. Trapping `umask` would be quicker, but under a debugger that call could then fail, unchecked. */
bool adopt_umask(void)
{
    char status[256]; /* the kernel escapes newlines in the name, which comes first */
    if (caller->status < 0)
        caller->status = open_own("status", O_RDONLY);
    long count = caller->status < 0 ? -1 : pread(caller->status, status, sizeof status - 1, 0);
    status[count < 0 ? 0 : count] = 0;
    const char *line = strstr(status, "\nUmask:");
    if (!line || !strchr(line + 1, '\n'))
        return false;
    umask(strtoul(line + strlen("\nUmask:"), NULL, 8));
    return true;
}

/* An open that would end in EMFILE must not make or empty a file on the way. The last number is the last to be taken. */
bool has_free_descriptor(void)
{
    char name[24];
    struct rlimit limit;
    struct stat status;
    if (prlimit(caller->tid, RLIMIT_NOFILE, NULL, &limit) || !limit.rlim_cur || limit.rlim_cur > INT_MAX ||
        copy_descriptor(limit.rlim_cur - 1) >= 0)
        return false;
    if (errno == EBADF)
        return true;
    strcpy(stpcpy(name, "fd/"), decimal(limit.rlim_cur - 1));
    return lstat(own_path(name), &status) && errno == ENOENT;
}
