/* The ordinary, allowed case of the commonest file calls. Each names the module in aef/syscalls/ that has all the others.
 *
 * A call that we perform and that fails has changed nothing, so its handler can make it again and find the errno.
 */
#include "loop.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <unistd.h>

enum { FACCESSAT2 = 439, LARGEST_LISTING = 1 << 16 };
enum { TMPFILE_BIT = O_TMPFILE & ~O_DIRECTORY, STATX_SYNC_TYPE = 0x6000 };

static char path[PATH_MAX];
static struct node node;
static struct entry entry;

/* The name of `node` in loop->descriptors. */
static const char *number(void)
{
    return decimal(node.fd);
}

static long performed(long result)
{
    return result < 0 ? UNUSUAL : result;
}

static long at_path(int dirfd, uint64_t address, int flags)
{
    if (!read_path(address, path))
        return UNUSUAL;
    return resolve(dirfd, path, flags & AT_SYMLINK_NOFOLLOW ? O_NOFOLLOW : 0, &node);
}

static long at_descriptor(int fd)
{
    int copy = copy_descriptor(fd);
    return copy < 0 || fcntl(copy, F_GETFL) & O_PATH ? UNUSUAL : examine(copy, &node);
}

/* opens.py */

static uint32_t request_for(int flags)
{
    if ((flags & O_ACCMODE) == O_WRONLY)
        return flags & O_APPEND ? APPEND_OPEN : WRITE_OPEN;
    return flags & O_ACCMODE ? READ_WRITE_OPEN : READ_OPEN;
}

static uint32_t floor_access_for(int flags)
{
    return ((flags & O_ACCMODE) == O_WRONLY ? 0 : FLOOR_READ_FILE) | (flags & O_ACCMODE ? FLOOR_WRITE_FILE : 0);
}

/* null, zero, full, random and urandom, which open at once. */
static bool is_plain_device(const struct stat *status)
{
    unsigned which = minor(status->st_rdev);
    return S_ISCHR(status->st_mode) && major(status->st_rdev) == 1 && (which == 3 || which == 5 || (which >= 7 && which <= 9));
}

static long open_existing(int flags)
{
    uint32_t requests = request_for(flags), access = floor_access_for(flags);
    bool changes = flags & (O_ACCMODE | O_TRUNC), allowed = false;
    if (S_ISDIR(node.status.st_mode)) {
        bool may_be_automount = !node.status.st_size && !(flags & O_DIRECTORY);
        allowed = !changes && !(flags & O_CREAT) && !may_be_automount && allows(&node, requests);
        access = FLOOR_READ_DIR;
    } else if (S_ISREG(node.status.st_mode)) {
        requests |= flags & O_TRUNC ? TRUNCATE : 0;
        access |= changes ? FLOOR_TRUNCATE : 0; /* Landlock settles at the open whether it may ever truncate */
        allowed = changes ? allows_change(&node, requests) : allows(&node, requests);
        if (flags & O_CREAT && node.status.st_uid != (uid_t)syscall(SYS_setfsuid, -1))
            return UNUSUAL; /* fs.protected_regular */
    } else if (is_plain_device(&node.status)) {
        allowed = loop->places[node.place].on_device & requests && (!changes || allows_change(&node, 0));
    }
    if (!allowed)
        return UNUSUAL;
    if (floor_gives(&node, access))
        return CONTINUE;
    if (flags & O_TRUNC && S_ISREG(node.status.st_mode) && !has_free_descriptor())
        return UNUSUAL;
    if (changes && S_ISREG(node.status.st_mode) && !record_state(WRITTEN, &node, NULL))
        return UNUSUAL;
    /* O_NONBLOCK, since the open of a regular file waits for whoever has a lease on it. */
    int wanted = (flags & ~(O_CREAT | O_NOFOLLOW)) | O_NOCTTY | O_NONBLOCK | O_CLOEXEC;
    int fd = keep(openat(loop->descriptors, number(), wanted));
    return fd < 0 || (!(flags & O_NONBLOCK) && fcntl(fd, F_SETFL, flags)) ? UNUSUAL : install(fd, flags);
}

static long open_new(int flags, mode_t mode)
{
    if (flags & O_DIRECT) /* where that fails, the file has been made all the same */
        return UNUSUAL;
    if (!allows_new(&entry, request_for(flags)))
        return UNUSUAL;
    if (floor_gives(&entry.parent, floor_access_for(flags) | FLOOR_MAKE_REG | FLOOR_TRUNCATE))
        return CONTINUE;
    if (!adopt_umask() || !has_free_descriptor() || !record_made(&entry))
        return UNUSUAL;
    int fd = keep(openat(entry.parent.fd, entry.name, flags | O_EXCL | O_CLOEXEC, mode & 07777));
    record_as_own(fd);
    return fd < 0 ? (flags & O_EXCL && errno == EEXIST ? -EEXIST : UNUSUAL) : install(fd, flags);
}

static long open_at(int dirfd, uint64_t address, int flags, mode_t mode)
{
    flags &= INT_MAX;
    if (flags & (O_PATH | TMPFILE_BIT | O_ASYNC) || (flags & O_ACCMODE) == O_ACCMODE || !read_path(address, path))
        return UNUSUAL;
    if (!(flags & O_CREAT)) {
        long failure = resolve(dirfd, path, flags & (O_NOFOLLOW | O_DIRECTORY), &node);
        return failure ? failure : S_ISLNK(node.status.st_mode) ? -ELOOP : open_existing(flags);
    }
    bool looks = !(flags & O_EXCL) || loop->settled; /* a journal must never call a name new that is taken */
    long failure = flags & O_DIRECTORY ? UNUSUAL : resolve_entry(dirfd, path, &entry, looks ? &node : NULL);
    if (failure)
        return failure;
    return !looks || node.fd < 0 ? open_new(flags, mode) : flags & O_EXCL ? -EEXIST : open_existing(flags);
}

/* names.py */

static long make_directory(int dirfd, uint64_t address, mode_t mode)
{
    if (!read_path(address, path))
        return UNUSUAL;
    for (size_t length = strlen(path); length && path[length - 1] == '/';)
        path[--length] = 0;
    long failure = resolve_entry(dirfd, path, &entry, &node);
    if (failure || node.fd >= 0)
        return failure ? failure : -EEXIST;
    if (!allows_new(&entry, 0) || !adopt_umask() || !record_made(&entry))
        return UNUSUAL;
    return performed(mkdirat(entry.parent.fd, entry.name, mode & 07777));
}

static long remove_name(int dirfd, uint64_t address, int flags)
{
    if (flags & ~AT_REMOVEDIR || !read_path(address, path))
        return UNUSUAL;
    long failure = resolve_entry(dirfd, path, &entry, &node);
    if (failure || node.fd < 0)
        return failure ? failure : -ENOENT;
    if (!allows_change(&node, DELETE) || !record_state(REMOVED, &node, &entry))
        return UNUSUAL;
    close_last_kept(); /* NFS would only rename a file that we hold */
    return performed(unlinkat(entry.parent.fd, entry.name, flags));
}

/* A regular file that keeps its types. */
static long move_name(int old_dirfd, uint64_t old_address, int dirfd, uint64_t address, unsigned flags)
{
    static char old_path[PATH_MAX];
    static struct node moved;
    static struct entry source;
    if (flags & ~RENAME_NOREPLACE || !read_path(old_address, old_path) || !read_path(address, path) ||
        resolve_entry(old_dirfd, old_path, &source, &moved) || resolve_entry(dirfd, path, &entry, &node))
        return UNUSUAL;
    if (moved.fd < 0 || !S_ISREG(moved.status.st_mode) || !allows_change(&moved, RENAME) ||
        !allows(&source.parent, WRITE) || !allows_new(&entry, 0) || !keeps_types(&moved, &entry))
        return UNUSUAL;
    if (node.fd >= 0) {
        if (!S_ISREG(node.status.st_mode) || !allows_change(&node, DELETE) || !strcmp(node.path, moved.path) ||
            !record_state(REMOVED, &node, &entry))
            return UNUSUAL;
        close_last_kept();
    }
    if (!record_move(&moved, &source, &entry))
        return UNUSUAL;
    return performed(syscall(SYS_renameat2, source.parent.fd, source.name, entry.parent.fd, entry.name, flags));
}

/* attributes.py. `failure` is from finding `node`. */

static bool may_retouch(uint32_t requests)
{
    return allows_change(&node, requests) && record_state(RETOUCHED, &node, NULL);
}

static long change_mode(long failure, mode_t mode)
{
    if (failure || !may_retouch(MODIFY_PERMISSIONS_DATA))
        return failure ? failure : UNUSUAL;
    return performed(syscall(SYS_fchmodat, loop->descriptors, number(), mode));
}

static long change_owner(long failure, uid_t uid, gid_t gid)
{
    if (failure || !may_retouch(CHANGE_OWNER | CHANGE_GROUP))
        return failure ? failure : UNUSUAL;
    return performed(fchownat(node.fd, "", uid, gid, AT_EMPTY_PATH));
}

static long change_times(int dirfd, uint64_t address, uint64_t times_address, int flags)
{
    struct timespec times[2] = {{0, UTIME_NOW}, {0, UTIME_NOW}};
    if (flags & ~(address ? AT_SYMLINK_NOFOLLOW : 0) || (times_address && !read_memory(times_address, times, sizeof times)))
        return UNUSUAL;
    if (times[0].tv_nsec == UTIME_OMIT && times[1].tv_nsec == UTIME_OMIT)
        return UNUSUAL;
    long failure = address ? at_path(dirfd, address, flags) : at_descriptor(dirfd);
    if (failure || !may_retouch(MODIFY_ACCESS_DATA))
        return failure ? failure : UNUSUAL;
    return performed(address ? utimensat(loop->descriptors, number(), times, 0) : futimens(node.fd, times));
}

/* lookups.py. The kernel runs these once they have been decided: a race can leak metadata, no more. */

static long look(int dirfd, uint64_t address, int flags, uint32_t request)
{
    if (address && !read_path(address, path))
        return UNUSUAL;
    if (!address || !path[0]) /* it names a descriptor, or nothing */
        return CONTINUE;
    long failure = resolve(dirfd, path, flags & AT_SYMLINK_NOFOLLOW ? O_NOFOLLOW : 0, &node);
    if (failure)
        return failure;
    if (request == READ && !S_ISLNK(node.status.st_mode))
        return -EINVAL;
    return allows(&node, request) ? CONTINUE : UNUSUAL;
}

static long look_at_status(int dirfd, uint64_t address, int flags)
{
    bool valid = !(flags & ~(AT_SYMLINK_NOFOLLOW | AT_EMPTY_PATH | AT_NO_AUTOMOUNT | STATX_SYNC_TYPE));
    return valid ? look(dirfd, address, flags, GET_STATUS_DATA) : UNUSUAL;
}

static long check_access(int dirfd, uint64_t address, int mode, int flags)
{
    if (mode & ~7 || flags & ~(AT_SYMLINK_NOFOLLOW | AT_EACCESS))
        return UNUSUAL;
    if (!(mode & W_OK))
        return look(dirfd, address, flags, GET_PERMISSIONS_DATA);
    long failure = at_path(dirfd, address, flags);
    if (failure || !(S_ISDIR(node.status.st_mode) || S_ISREG(node.status.st_mode)))
        return failure ? failure : UNUSUAL;
    uint32_t writing = S_ISDIR(node.status.st_mode) ? CREATE : WRITE_OPEN;
    return allows_change(&node, GET_PERMISSIONS_DATA | writing) ? CONTINUE : UNUSUAL;
}

static long enter(uint64_t address)
{
    long failure = at_path(AT_FDCWD, address, 0);
    return failure ? failure : S_ISDIR(node.status.st_mode) && allows(&node, CHDIR) ? CONTINUE : UNUSUAL;
}

/* contents.py */

static long list_directory(int fd, uint64_t address, unsigned size)
{
    static char listing[LARGEST_LISTING];
    if (at_descriptor(fd) || !S_ISDIR(node.status.st_mode) || !allows(&node, READ))
        return UNUSUAL;
    if (!loop->decides_listings)
        return CONTINUE;
    if (size > sizeof listing)
        return UNUSUAL;
    long count = syscall(SYS_getdents64, node.fd, listing, size);
    return count <= 0 ? performed(count) : write_memory(address, listing, count) ? count : -EFAULT;
}

/* controls.py */

static long control(int fd, int command, int flags)
{
    int copy = command != F_SETFL || flags & O_ASYNC ? -1 : copy_descriptor(fd);
    return copy < 0 || fcntl(copy, F_GETFL) & (O_PATH | O_APPEND) ? UNUSUAL : performed(fcntl(copy, F_SETFL, flags));
}

/* A register is cut to the width of the parameter that takes it, as it is by the kernel. */
long serve_call(void)
{
    const uint64_t *a = loop->call.arguments;
    switch (loop->call.number) {
    case SYS_openat: return open_at(a[0], a[1], a[2], a[3]);
    case SYS_mkdirat: return make_directory(a[0], a[1], a[2]);
    case SYS_unlinkat: return remove_name(a[0], a[1], a[2]);
    case SYS_renameat: return move_name(a[0], a[1], a[2], a[3], 0);
    case SYS_renameat2: return move_name(a[0], a[1], a[2], a[3], a[4]);
    case SYS_fchmod: return change_mode(at_descriptor(a[0]), a[1]);
    case SYS_fchmodat: return change_mode(at_path(a[0], a[1], 0), a[2]);
    case SYS_fchown: return change_owner(at_descriptor(a[0]), a[1], a[2]);
    case SYS_utimensat: return change_times(a[0], a[1], a[2], a[3]);
    case SYS_newfstatat: return look_at_status(a[0], a[1], a[3]);
    case SYS_statx: return look_at_status(a[0], a[1], a[2]);
    case SYS_faccessat: return check_access(a[0], a[1], a[2], 0);
    case FACCESSAT2: return check_access(a[0], a[1], a[2], a[3]);
    case SYS_readlinkat: return (int)a[3] > 0 ? look(a[0], a[1], AT_SYMLINK_NOFOLLOW, READ) : UNUSUAL;
    case SYS_chdir: return enter(a[0]);
    case SYS_getdents64: return list_directory(a[0], a[1], a[2]);
    case SYS_fcntl: return control(a[0], a[1], a[2]);
    case SYS_execve: return execute(a[0]);
    case SYS_tgkill: return signal_thread(a[0], a[1]);
    case SYS_socket: return make_socket(a[0], a[1], a[2]);
    case SYS_connect: return connect_to(a[0], a[1], a[2]);
    case SYS_recvfrom: /* receives.py, which has nothing to do until a socket has asked a name server */
    case SYS_recvmsg: return loop->has_askers ? UNUSUAL : CONTINUE_AND_WAIT;
#ifdef SYS_open
    case SYS_open: return open_at(AT_FDCWD, a[0], a[1], a[2]);
    case SYS_mkdir: return make_directory(AT_FDCWD, a[0], a[1]);
    case SYS_unlink: return remove_name(AT_FDCWD, a[0], 0);
    case SYS_rmdir: return remove_name(AT_FDCWD, a[0], AT_REMOVEDIR);
    case SYS_rename: return move_name(AT_FDCWD, a[0], AT_FDCWD, a[1], 0);
    case SYS_chmod: return change_mode(at_path(AT_FDCWD, a[0], 0), a[1]);
    case SYS_stat: return look_at_status(AT_FDCWD, a[0], 0);
    case SYS_lstat: return look_at_status(AT_FDCWD, a[0], AT_SYMLINK_NOFOLLOW);
    case SYS_access: return check_access(AT_FDCWD, a[0], a[1], 0);
    case SYS_readlink: return (int)a[2] > 0 ? look(AT_FDCWD, a[0], AT_SYMLINK_NOFOLLOW, READ) : UNUSUAL;
#endif
    default: return UNUSUAL;
    }
}
