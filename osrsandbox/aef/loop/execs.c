/* The exec of a plain binary that changes nothing about its process but the program. */
#include "loop.h"

#include <elf.h>
#include <fcntl.h>
#include <stdio.h>
#include <string.h>
#include <unistd.h>

#ifdef __x86_64__
#define MACHINE EM_X86_64
#else
#define MACHINE EM_AARCH64
#endif

/* syscalls/execs.py */

static bool may_run(struct node *node)
{
    return S_ISREG(node->status.st_mode) && node->status.st_mode & 0111 && allows(node, EXECUTE) &&
           strlen(node->path) < NOTED_PATH && (!loop->floor_carries_reads || floor_gives(node, FLOOR_EXECUTE));
}

/* As linux/elf.py, for a native program that says it all in its first page. "" if it has no loader, else NULL. */
static const char *loader_of(const struct node *program)
{
    static union { Elf64_Ehdr header; char bytes[4096]; } start;
    const Elf64_Ehdr *header = &start.header;
    int fd = keep(openat(loop->descriptors, decimal(program->fd), O_RDONLY | O_NONBLOCK | O_CLOEXEC));
    long count = fd < 0 ? -1 : pread(fd, &start, sizeof start, 0);
    if (count < (long)sizeof *header || memcmp(header->e_ident, ELFMAG, SELFMAG) || header->e_machine != MACHINE ||
        header->e_phentsize != sizeof(Elf64_Phdr))
        return NULL;
    size_t size = count;
    if (header->e_phoff > size || header->e_phnum * sizeof(Elf64_Phdr) > size - header->e_phoff)
        return NULL;
    for (unsigned i = 0; i < header->e_phnum; i++) {
        Elf64_Phdr segment;
        memcpy(&segment, start.bytes + header->e_phoff + i * sizeof segment, sizeof segment);
        if (segment.p_type != PT_INTERP)
            continue;
        if (segment.p_offset >= size || segment.p_filesz > size - segment.p_offset)
            return NULL;
        const char *name = start.bytes + segment.p_offset;
        return name[0] == '/' && memchr(name, 0, segment.p_filesz) ? name : NULL;
    }
    return "";
}

static bool has_entry(const struct node *program)
{
    if (!loop->has_executables)
        return false;
    loop->reply = 0;
    loop->lacks_entry(program->path, program->fd);
    return !loop->reply;
}

long execute(uint64_t address)
{
    static char path[PATH_MAX];
    static struct node program, loader;
    long failure = read_path(address, path) ? resolve(AT_FDCWD, path, 0, &program) : UNUSUAL;
    if (failure) /* as for most folders on PATH */
        return failure;
    const char *name = is_routine(caller->tid) && is_alone() && may_run(&program) ? loader_of(&program) : NULL;
    if (!name || has_entry(&program) || (*name && (resolve(AT_FDCWD, name, 0, &loader) || !may_run(&loader))))
        return UNUSUAL;
    struct note *note = add_note(ALLOWED_EXEC, caller->tid, 0);
    const struct node *last = *name ? &loader : &program;
    note->device = program.status.st_dev;
    note->inode = program.status.st_ino;
    note->loader_inode = last->status.st_ino;
    strcpy(note->path, program.path);
    strcpy(note->loader, last->path);
    caller->exec = note;
    return CONTINUE;
}

/* processes/exec_event.py */

static bool maps_nothing_else(const struct note *exec)
{
    char maps[4096];
    if (!read_whole(open_own("maps", O_RDONLY), maps, sizeof maps))
        return false;
    for (char *line = maps, *end; (end = strchr(line, '\n')); line = end + 1) {
        unsigned long long inode;
        *end = 0;
        if (sscanf(line, "%*s %*s %*s %*s %llu", &inode) != 1 ||
            (inode && inode != exec->inode && inode != exec->loader_inode))
            return false;
    }
    return true;
}

/* rights/host_modules.py has something to say of any other. */
static bool has_our_label(void)
{
    static char ours[256];
    static bool known, exists;
    char its[sizeof ours];
    if (!known)
        exists = read_whole(open("/proc/self/attr/current", O_RDONLY | O_CLOEXEC), ours, sizeof ours);
    known = true;
    return !exists || (read_whole(open_own("attr/current", O_RDONLY), its, sizeof its) && !strcmp(ours, its));
}

/* At the exec event. If not, Python verifies it again, and kills the process. */
bool has_loaded(const struct note *exec)
{
    struct stat status;
    return !stat(own_path("exe"), &status) && status.st_dev == exec->device && status.st_ino == exec->inode &&
           (loop->floor_carries_reads || maps_nothing_else(exec)) && has_our_label();
}
