/* Writes down a change before it is made, as recording/journal.py does. That has the format, and all the other cases.
 *
 * Each function is true if the change may go ahead, and does nothing where the place is not recorded.
 */
#include "loop.h"

#include <errno.h>
#include <fcntl.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/xattr.h>
#include <time.h>
#include <unistd.h>

enum { UNTOUCHED, LINKED, COPIED, SETTLED = 4 };
enum { WANTED = 0xFFF, HAS_BIRTH = 0x800, SLOTS = 1 << 18, LARGEST_COPY = 1 << 16 };

struct status { uint64_t words[32]; }; /* struct statx, whose header may be older than the kernel */
struct identity { uint64_t inode, birth[2], device; };

static struct {
    uint32_t checksum, path_size, details_size;
    uint16_t kind, content;
    uint64_t step;
    int64_t time, parent_changed[2];
    uint64_t status[18];
    char path[PATH_MAX];
} line;
static long written;                                  /* for the call at hand... */
static char linked[2 * sizeof(struct identity) + 1]; /* ...and the name under which it has kept a file */

static bool is_recorded(uint32_t place)
{
    return loop->places[place].is_recorded;
}

static bool read_status(int fd, struct status *status)
{
    return !syscall(SYS_statx, fd, "", AT_EMPTY_PATH, WANTED, status) && *(uint32_t *)status & HAS_BIRTH;
}

static struct identity identity_of(const struct status *status)
{
    return (struct identity){status->words[4], {status->words[10], status->words[11]}, status->words[17]};
}

static struct identity *slot_of(const struct status *status)
{
    return (struct identity *)loop->settled + status->words[4] % SLOTS;
}

/* Of `node`, or else of the name in `entry`. */
static bool append(int kind, int content, const struct node *node, const struct entry *entry, const struct status *status)
{
    struct timespec time, parent = entry ? entry->parent.status.st_mtim : (struct timespec){0};
    char *end = stpcpy(line.path, node ? node->path : entry->parent.path);
    if (!node)
        end = stpcpy(stpcpy(end, end[-1] == '/' ? "" : "/"), entry->name);
    clock_gettime(CLOCK_REALTIME, &time);
    line.path_size = end - line.path;
    line.kind = kind;
    line.content = content;
    line.step = caller->traits.step;
    line.time = time.tv_sec * 1000000000 + time.tv_nsec;
    line.parent_changed[0] = parent.tv_sec;
    line.parent_changed[1] = parent.tv_nsec;
    memcpy(line.status, status ? status : &(struct status){0}, sizeof line.status);
    uint64_t sum = 1, sums = 0; /* Adler-32 */
    for (const unsigned char *at = (void *)&line.path_size; at < (unsigned char *)end; at++)
        sums += sum += *at;
    line.checksum = sums % 65521 << 16 | sum % 65521;
    long size = end - (char *)&line, count = write(loop->journal, &line, size);
    written += count < 0 ? 0 : count;
    return count == size;
}

static bool has_attributes(const struct node *node)
{
    char path[32];
    strcpy(stpcpy(path, "/proc/self/fd/"), decimal(node->fd));
    long size = listxattr(path, NULL, 0);
    return size > 0 || (size < 0 && errno != ENOTSUP);
}

static bool link_away(int fd, const struct identity *identity)
{
    char name[sizeof linked] = "";
    for (unsigned i = 0; i < 2 * sizeof *identity; i++)
        name[i] = "0123456789abcdef"[((const unsigned char *)identity)[i / 2] >> (i % 2 ? 0 : 4) & 15];
    return !linkat(loop->descriptors, decimal(fd), loop->kept, name, AT_SYMLINK_FOLLOW) && strcpy(linked, name);
}

/* For a file that can still change under another name, as those in a package manager's store could. */
static bool copy_away(const struct node *node, const struct identity *identity)
{
    static char bytes[LARGEST_COPY];
    long size = node->status.st_size;
    if (size >= LARGEST_COPY)
        return false;
    int source = openat(loop->descriptors, decimal(node->fd), O_RDONLY | O_NONBLOCK | O_CLOEXEC);
    if (source < 0)
        return false;
    int copy = openat(loop->kept, ".", O_WRONLY | O_TMPFILE | O_CLOEXEC, 0600);
    bool is_kept = copy >= 0 && !fchmod(copy, 0600) && read(source, bytes, sizeof bytes) == size &&
                   write(copy, bytes, size) == size && link_away(copy, identity);
    close(source);
    if (copy >= 0)
        close(copy);
    return is_kept;
}

/* `entry` is for a removal. Whatever would take another copy, or has more to it than a status, is Python's. */
bool record_state(enum entry_kind kind, const struct node *node, const struct entry *entry)
{
    struct status status;
    bool is_file = S_ISREG(node->status.st_mode);
    if (!is_recorded(node->place))
        return true;
    if (!(is_file || S_ISDIR(node->status.st_mode)) || !read_status(node->fd, &status))
        return false;
    struct identity identity = identity_of(&status), *slot = slot_of(&status);
    if (is_file && !memcmp(slot, &identity, sizeof identity)) {
        if (kind == REMOVED)
            *slot = (struct identity){0};
        return append(kind, SETTLED, node, entry, &status);
    }
    if (kind == WRITTEN || has_attributes(node))
        return false;
    if (!is_file || kind != REMOVED)
        return append(kind, UNTOUCHED, node, entry, &status);
    if (node->status.st_nlink > 1)
        return copy_away(node, &identity) && append(kind, COPIED, node, entry, &status);
    return link_away(node->fd, &identity) && append(kind, LINKED, node, entry, &status);
}

bool record_made(const struct entry *entry)
{
    return !is_recorded(child_of(entry->parent.place, entry->name)) || append(MADE, UNTOUCHED, NULL, entry, NULL);
}

/* Both ends are recorded, or neither. */
bool record_move(const struct node *node, const struct entry *source, const struct entry *target)
{
    struct status status;
    return !is_recorded(node->place) || (read_status(node->fd, &status) &&
           append(MOVED_FROM, UNTOUCHED, node, source, &status) && append(MOVED_TO, UNTOUCHED, NULL, target, NULL));
}

/* The call has just made this file, which so has no old state. */
void record_as_own(int fd)
{
    struct status status;
    if (written && read_status(fd, &status))
        *slot_of(&status) = identity_of(&status);
}

/* After each call. One that has failed, or is left to Python, has changed nothing. */
void end_record(bool is_done)
{
    if (!is_done && written)
        (void)!ftruncate(loop->journal, lseek(loop->journal, 0, SEEK_END) - written);
    if (!is_done && linked[0])
        unlinkat(loop->kept, linked, 0);
    written = linked[0] = 0;
}
