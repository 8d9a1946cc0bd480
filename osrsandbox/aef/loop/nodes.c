/* From a caller's path to a pinned object, and from its real path to its place. After aef/files/. */
#include "loop.h"

#include <errno.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <sys/syscall.h>
#include <sys/sysmacros.h>
#include <sys/vfs.h>
#include <unistd.h>

enum { OPENAT2 = 437, NO_MAGIC_LINKS = 2, NO_SYMLINKS = 4, PROC_MAGIC = 0x9FA0 };
enum { MOST_LINKS = 8, MOST_DEPTH = 128, STEPS = 4096 };
static const char DELETED[] = " (deleted)";

/* Places. Number 0 is for whatever Python did not answer, and allows nothing. */

static struct step { uint32_t from, to; char name[56]; } steps[STEPS]; /* a collision only costs asking again */
static char explored[PATH_MAX]; /* the last directory that was found so, which it stays */

void forget_places(void)
{
    for (unsigned i = 0; i < STEPS; i++)
        if (steps[i].from)
            steps[i].from = 0;
    explored[0] = 0;
}

/* In either case, as the guard compares one name. A needless match only costs a question. */
static bool is_alike(const unsigned char *text, const char *name, unsigned length)
{
    while (length && !((*text++ ^ (unsigned char)*name++) & ~('a' - 'A')))
        length--;
    return !length;
}

static bool may_be_mentioned(const struct place *place, const char *name, size_t length)
{
    const unsigned char *at = place->ends;
    for (uint32_t left = place->ends_size; left;) {
        unsigned head = at[0], tail = at[1];
        if (head <= length && tail <= length && is_alike(at + 2, name, head) &&
            is_alike(at + 2 + head, name + length - tail, tail))
            return true;
        at += 2 + head + tail;
        left -= 2 + head + tail;
    }
    return false;
}

static uint32_t ask(uint32_t place, const char *name)
{
    loop->reply = 0;
    loop->step(place, name);
    return loop->reply;
}

uint32_t child_of(uint32_t from, const char *name)
{
    struct place *place = &loop->places[from];
    size_t length = strlen(name);
    if (!from)
        return 0;
    if (!may_be_mentioned(place, name, length))
        return place->other ? place->other : (place->other = ask(from, name));
    if (length >= sizeof steps->name)
        return ask(from, name);
    uint32_t hash = from;
    for (size_t i = 0; i < length; i++)
        hash = (hash ^ (unsigned char)name[i]) * 16777619;
    struct step *step = &steps[(hash ^ hash >> 16) % STEPS];
    if (step->from != from || strcmp(step->name, name)) {
        *step = (struct step){from, ask(from, name), ""};
        memcpy(step->name, name, length);
    }
    return step->to;
}

static bool is_searchable(uint32_t place)
{
    return !loop->checks_search || loop->places[place].on_directory & SEARCH;
}

/* Copies the next name of `*path`, and moves on to the slash or the end that follows it. False if there is none. */
static bool next_name(const char **path, char name[PATH_MAX])
{
    *path += strspn(*path, "/");
    size_t length = strcspn(*path, "/");
    memcpy(name, *path, length);
    name[length] = 0;
    *path += length;
    return length;
}

/* Nodes */

static bool is_special_system(const struct node *node)
{
    struct statfs system;
    for (unsigned i = 0; i < MOST_QUEUE_DEVICES; i++)
        if (node->status.st_dev == loop->queue_devices[i])
            return true;
    if (node->status.st_blksize != PROC_BLOCK_SIZE)
        return false;
    if (!strcmp(node->path, "/proc/filesystems")) /* no process's own, and libselinux has most programs read it */
        return false;
    return fstatfs(node->fd, &system) || system.f_type == PROC_MAGIC;
}

static bool read_real_path(int fd, char path[PATH_MAX])
{
    long length = readlinkat(loop->descriptors, decimal(fd), path, PATH_MAX), mark = strlen(DELETED);
    if (length <= 0 || length == PATH_MAX || path[0] != '/')
        return false;
    path[length] = 0;
    return length < mark || strcmp(path + length - mark, DELETED);
}

long examine(int fd, struct node *node)
{
    char name[PATH_MAX];
    node->fd = fd;
    if (fd < 0 || syscall(SYS_fstat, fd, &node->status) || !node->status.st_nlink || !read_real_path(fd, node->path) ||
        is_special_system(node))
        return UNUSUAL;
    node->place = caller->root;
    node->rule_count = 0;
    for (const char *rest = node->path;;) {
        if (loop->places[node->place].floor_access && node->rule_count < MOST_FLOOR_RULES) {
            node->rules[node->rule_count].place = node->place;
            node->rules[node->rule_count++].length = rest == node->path ? 1 : rest - node->path;
        }
        if (!next_name(&rest, name))
            return 0;
        if (!is_searchable(node->place))
            return UNUSUAL;
        node->place = child_of(node->place, name);
    }
}

/* The directories that lead to where a walk has got, with "/" first. */
struct trail { unsigned depth; uint32_t places[MOST_DEPTH]; };

static bool go_to(struct trail *trail, const char *name)
{
    uint32_t here = trail->places[trail->depth];
    if (!is_searchable(here) || trail->depth + 1 == MOST_DEPTH)
        return false;
    if (!strcmp(name, ".."))
        trail->depth -= trail->depth > 0;
    else if (strcmp(name, "."))
        trail->places[++trail->depth] = loop->checks_search ? child_of(here, name) : 0;
    return true;
}

/* Goes again over a path that the kernel has resolved for us. False if the caller may not search a directory on the
 * way, or if the way has a link of /proc, which would lead the caller elsewhere than us.
 *
 * Only a process outside this run can change a link meanwhile, and then it learns no more than whether a name exists:
 * `examine` checks the directories above whatever was found.
 */
static bool retrace(int start, const char *path, bool follow, bool has_links)
{
    char pending[PATH_MAX], way[PATH_MAX], name[PATH_MAX]; /* `way` has no link, and leads from `start` to here */
    struct trail trail = {0, {caller->root}};
    if (loop->checks_search && path[0] != '/') {
        if (!read_real_path(start, way))
            return false;
        for (const char *rest = way; next_name(&rest, name);)
            if (!go_to(&trail, name))
                return false;
    }
    size_t length = path[0] != '/', links = 0;
    way[0] = '.';
    while (next_name(&path, name)) {
        struct stat status;
        if (!go_to(&trail, name))
            return false;
        if (!has_links || !(follow || *path))
            continue;
        size_t before = length;
        length += snprintf(way + length, PATH_MAX - length, "/%s", name);
        if (length >= PATH_MAX)
            return false;
        if (fstatat(start, way, &status, AT_SYMLINK_NOFOLLOW))
            return errno == ENOENT || errno == ENOTDIR;
        if (!S_ISLNK(status.st_mode))
            continue;
        long count = readlinkat(start, way, name, PATH_MAX);
        if (status.st_blksize == PROC_BLOCK_SIZE || ++links > MOST_LINKS || count <= 0 || count + strlen(path) >= PATH_MAX)
            return false;
        memmove(pending + count, path, strlen(path) + 1);
        path = memcpy(pending, name, count);
        length = path[0] == '/' ? 0 : before;
        trail.depth = path[0] == '/' ? 0 : trail.depth - 1;
    }
    return true;
}

static int pin(int start, const char *path, int flags, int restrictions)
{
    uint64_t how[] = {flags | O_PATH | O_CLOEXEC, 0, restrictions};
    int fd = keep(syscall(OPENAT2, start, path, how, sizeof how));
    return fd < 0 ? -errno : fd;
}

/* 0, or an error that the caller would have got too. `flags` are O_NOFOLLOW and O_DIRECTORY. */
long resolve(int dirfd, const char *path, int flags, struct node *node)
{
    int start;
    if (!path[0] || (loop->checks_mounts && path[0] != '/') || !pin_start(dirfd, path, &start))
        return UNUSUAL;
    int fd = pin(start, path, flags, NO_SYMLINKS);
    bool has_links = fd == -ELOOP;
    if (has_links && !caller->traits.is_tool)
        fd = pin(start, path, flags, NO_MAGIC_LINKS);
    if (fd < 0 && fd != -ENOENT && fd != -ENOTDIR)
        return UNUSUAL;
    if ((loop->checks_search || (has_links && fd < 0)) && !retrace(start, path, !(flags & O_NOFOLLOW), has_links))
        return UNUSUAL;
    return fd < 0 ? fd : examine(fd, node);
}

/* Like `resolve`, for the directory that holds the last name. found->fd, if wanted, is -1 if nothing has that name. */
long resolve_entry(int dirfd, char *path, struct entry *entry, struct node *found)
{
    char directory[PATH_MAX];
    const char *slash = strrchr(path, '/'), *name = entry->name = slash ? slash + 1 : path;
    if (!*name || !strcmp(name, ".") || !strcmp(name, ".."))
        return UNUSUAL;
    memcpy(directory, path, name - path);
    strcpy(directory + (name - path), "."); /* which has the kernel check that it is a directory and may be searched */
    long failure = resolve(dirfd, directory, 0, &entry->parent);
    if (failure)
        return failure;
    if (strlen(entry->parent.path) + 1 + strlen(name) >= PATH_MAX)
        return UNUSUAL;
    if (!found)
        return 0;
    found->fd = keep(openat(entry->parent.fd, name, O_PATH | O_NOFOLLOW | O_CLOEXEC));
    return found->fd < 0 && errno == ENOENT ? 0 : examine(found->fd, found);
}

/* Verdicts */

/* For any request but an open, a device is a file. A terminal may have the types of /dev/ptmx, which we cannot tell. */
bool allows(const struct node *node, uint32_t requests)
{
    const struct place *place = &loop->places[node->place];
    uint32_t granted = S_ISDIR(node->status.st_mode) ? place->on_directory : place->on_file;
    return (granted & requests) == requests && major(node->status.st_rdev) <= 1;
}

/* Whether Python has looked for git repositories on the way to the first `length` bytes of a path. */
static bool is_explored(const char *path, size_t length)
{
    char directory[PATH_MAX];
    if (!loop->has_unexplored || (length && !strncmp(explored, path, length) && !explored[length]))
        return true;
    *(char *)mempcpy(directory, path, length) = 0;
    loop->reply = 0;
    loop->is_explored(directory);
    if (loop->reply)
        strcpy(explored, directory);
    return loop->reply;
}

/* A file with a second name may be one of those that the sandbox is made of, which losing this name leaves as it is. */
bool allows_change(const struct node *node, uint32_t requests)
{
    bool directory = S_ISDIR(node->status.st_mode);
    size_t length = directory ? strlen(node->path) : (size_t)(strrchr(node->path, '/') - node->path);
    bool is_plain = directory || node->status.st_nlink == 1 || requests == DELETE;
    return allows(node, requests) && is_plain && is_explored(node->path, length);
}

/* Whether the name may be made, and a file there opened with `requests`. */
bool allows_new(const struct entry *entry, uint32_t requests)
{
    const struct node *parent = &entry->parent;
    const struct place *place = &loop->places[child_of(parent->place, entry->name)];
    return loop->places[parent->place].may_hold_new && place->may_be_made && (place->on_file & requests) == requests &&
           is_explored(parent->path, strlen(parent->path));
}

bool keeps_types(const struct node *node, const struct entry *entry)
{
    return loop->places[node->place].types == loop->places[child_of(entry->parent.place, entry->name)].types;
}

/* A rule stays with its inode, not its name. */
bool floor_gives(struct node *node, uint32_t access)
{
    for (unsigned i = node->rule_count; access && i--;) {
        const struct place *rule = &loop->places[node->rules[i].place];
        char *end = node->path + node->rules[i].length, cut = *end;
        struct stat status = node->status;
        if (!(rule->floor_access & access))
            continue;
        *end = 0;
        int failed = cut && lstat(node->path, &status);
        *end = cut;
        if (failed)
            return false;
        if (status.st_ino == rule->floor_inode && status.st_dev == rule->floor_device)
            access &= ~rule->floor_access;
    }
    return !access;
}
