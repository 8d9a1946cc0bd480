/* The ordinary, allowed case of calls on sockets and processes. Each names its module in aef/syscalls/. */
#include "loop.h"

#include <errno.h>
#include <fcntl.h>
#include <stddef.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <unistd.h>

/* sockets.py, where registers decide. */
long make_socket(int family, int kind, int protocol)
{
    int32_t arguments[] = {family, kind, protocol};
    for (unsigned i = 0; i < caller->socket_count; i++)
        if (!memcmp(caller->sockets[i], arguments, sizeof arguments))
            return CONTINUE;
    loop->reply = 0;
    loop->may_make_socket(caller->tid, family, kind, protocol);
    if (loop->reply && caller->socket_count < MOST_SOCKET_KINDS)
        memcpy(caller->sockets[caller->socket_count++], arguments, sizeof arguments);
    return loop->reply ? CONTINUE : UNUSUAL;
}

/* connections.py */

static bool has_option(int socket, int name, int wanted)
{
    int value;
    socklen_t size = sizeof value;
    return !getsockopt(socket, SOL_SOCKET, name, &value, &size) && value == wanted;
}

long connect_to(int fd, uint64_t pointer, unsigned size)
{
    static struct node node;
    union { struct sockaddr_storage any; struct sockaddr_un local; } address = {0}; /* so a path ends in a zero */
    int socket = size <= sizeof address.local && read_memory(pointer, &address, size) ? copy_descriptor(fd) : -1;
    if (socket < 0 || address.any.ss_family != AF_UNIX || !has_option(socket, SO_DOMAIN, AF_UNIX))
        return UNUSUAL;
    /* Whatever looks up a user first tries nscd's socket, which is seldom there. */
    long failure = resolve(AT_FDCWD, (char *)&address + offsetof(struct sockaddr_un, sun_path), 0, &node);
    return failure ? failure : UNUSUAL;
}

/* signals.py. Go's threads do this to each other all the time. The kernel checks again that `tid` belongs to `pid`. */
long signal_thread(int pid, int tid)
{
    return caller->traits.may_signal && pid == caller->traits.pid && !syscall(SYS_tgkill, pid, tid, 0) ? CONTINUE : UNUSUAL;
}
