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

static struct {
    double until;
    int32_t tid, flags;
    uint32_t parent, place;
    dev_t device;
    struct stat start;
    size_t length;
    char directory[PATH_MAX]; /* as the caller spells it */
} streak;

static size_t directory_length(const char *path)
{
    const char *slash = strrchr(path, '/');
    return slash ? slash + 1 - path : 0;
}

void end_streak(void)
{
    streak.until = 0;
}

/* The floor gives this open. `node` is the regular file that it reads, or the directory of one that it must make. */
void begin_streak(const char *path, int flags, const struct node *node)
{
    end_streak();
    if (node->has_links || node->status.st_blksize == PROC_BLOCK_SIZE ||
        (path[0] != '/' && syscall(SYS_fstat, node->start, &streak.start)))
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
    int start;
    if (caller->tid != streak.tid || flags != streak.flags || directory_length(path) != streak.length ||
        memcmp(path, streak.directory, streak.length) || now() >= streak.until ||
        child_of(streak.parent, path + streak.length) != streak.place || !pin_start(dirfd, path, &start))
        return false;
    if (path[0] != '/' && (syscall(SYS_fstat, start, &status) || status.st_ino != streak.start.st_ino ||
                           status.st_dev != streak.start.st_dev))
        return false;
    return flags & O_CREAT || (!fstatat(start, path, &status, AT_SYMLINK_NOFOLLOW) && S_ISREG(status.st_mode) &&
                               status.st_dev == streak.device);
}
