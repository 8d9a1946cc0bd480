/* One open after another in the same directory, as from grep or tar, where the floor gives each.
 *
 * Letting an open through gains its caller no more than a race would, so we may go by the last verdict and pin nothing.
 * If a process outside has moved the directory that very moment, the open gets Landlock's EACCES at worst.
 */
#include "loop.h"

#include <fcntl.h>
#include <string.h>
#include <sys/syscall.h>
#include <unistd.h>

static const double TRUST = 0.001; /* seconds */
enum { WITH_INODE = 0x100, WITH_MOUNT = 0x1000 };

struct identity { uint64_t inode, device, mount; };

static struct {
    double until;
    int32_t tid, flags;
    uint32_t parent, place;
    dev_t device;
    struct identity start;
    size_t length;
    char directory[PATH_MAX]; /* as the caller spells it */
} streak;

static size_t directory_length(const char *path)
{
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 - path : 0;
}

/* Of where a path starts. With its mount, since a bind mount gives one directory a second path. */
static bool identify(int start, struct identity *identity)
{
    uint64_t status[32] = {0}; /* struct statx, whose header may be older than the kernel */
    bool failed = start != AT_FDCWD && syscall(SYS_statx, start, "", AT_EMPTY_PATH, WITH_INODE | WITH_MOUNT, status);
    *identity = (struct identity){status[4], status[17], status[18]};
    return !failed;
}

void end_streak(void)
{
    streak.until = 0;
}

/* The floor gives this open. `node` is the regular file that it reads, or the directory of one that it must make. */
void begin_streak(const char *path, int flags, const struct node *node)
{
    end_streak();
    if (node->has_links || node->status.st_blksize == PROC_BLOCK_SIZE || !identify(node->start, &streak.start))
        return;
    streak.length = directory_length(path);
    memcpy(streak.directory, path, streak.length);
    streak.parent = flags & O_CREAT ? node->place : node->parent;
    streak.place = flags & O_CREAT ? child_of(node->place, path + streak.length) : node->place;
    streak.tid = caller->tid;
    streak.flags = flags;
    streak.device = node->status.st_dev;
    streak.until = now() + TRUST;
}

bool continues_streak(int dirfd, const char *path, int flags)
{
    struct stat status;
    struct identity identity;
    int start;
    if (caller->tid != streak.tid || flags != streak.flags || directory_length(path) != streak.length ||
        memcmp(path, streak.directory, streak.length) || now() >= streak.until ||
        child_of(streak.parent, path + streak.length) != streak.place || !pin_start(dirfd, path, &start) ||
        !identify(start, &identity) || memcmp(&identity, &streak.start, sizeof identity))
        return false;
    return flags & O_CREAT || (!fstatat(start, path, &status, AT_SYMLINK_NOFOLLOW) && S_ISREG(status.st_mode) &&
                               status.st_dev == streak.device);
}
