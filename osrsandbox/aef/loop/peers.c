/* The ordinary, allowed case of calls on sockets and processes. Each names its module in aef/syscalls/. */
#include "loop.h"

#include <errno.h>
#include <fcntl.h>
#include <netinet/in.h>
#include <stddef.h>
#include <string.h>
#include <sys/socket.h>
#include <sys/syscall.h>
#include <sys/un.h>
#include <time.h>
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

/* As `Listeners.first_for` in linux/socket_tables.py. */
static bool has_same_listener(const struct burst *burst)
{
    enum { KIND_AT = 4, SOCK_DIAG_BY_FAMILY = 20, INODE_AT = 84 };
    uint32_t answer[1024];
    return send(burst->link, burst->query, burst->query_size, 0) == burst->query_size &&
           recv(burst->link, answer, sizeof answer, MSG_DONTWAIT) >= INODE_AT + 4 &&
           (uint16_t)answer[KIND_AT / 4] == SOCK_DIAG_BY_FAMILY && answer[INODE_AT / 4] == burst->listener;
}

/* As in linux/fuse.py. */
static void set_fuse(long nanoseconds)
{
    struct itimerspec times = {{0, nanoseconds}, {0, nanoseconds}};
    syscall(SYS_timer_settime, loop->burst.fuse, 0, &times, NULL);
}

static long connect_again(int socket, const struct sockaddr_storage *address, unsigned size)
{
    enum { PATIENCE = 1000000 };
    const struct burst *burst = &loop->burst;
    if (caller->traits.is_tool || caller->root != burst->root || size != burst->address_size || now() >= burst->until ||
        memcmp(address, burst->address, size) || !has_option(socket, SO_TYPE, SOCK_STREAM) ||
        !has_option(socket, SO_PROTOCOL, IPPROTO_TCP) || !has_same_listener(burst))
        return UNUSUAL;
    set_fuse(PATIENCE);
    long outcome = connect(socket, (const struct sockaddr *)address, size) ? -errno : 0;
    set_fuse(0);
    return outcome == -EINTR ? UNUSUAL : outcome; /* the handshake goes on, and the handler's connect waits for it */
}

long connect_to(int fd, uint64_t pointer, unsigned size)
{
    static struct node node;
    union { struct sockaddr_storage any; struct sockaddr_un local; } address = {0}; /* so a path ends in a zero */
    int socket = size <= sizeof address.local && read_memory(pointer, &address, size) ? copy_descriptor(fd) : -1;
    if (socket < 0 || !has_option(socket, SO_DOMAIN, address.any.ss_family))
        return UNUSUAL;
    if (address.any.ss_family != AF_UNIX)
        return connect_again(socket, &address.any, size);
    /* Whatever looks up a user first tries nscd's socket, which is seldom there. */
    long failure = resolve(AT_FDCWD, (char *)&address + offsetof(struct sockaddr_un, sun_path), 0, &node);
    return failure ? failure : UNUSUAL;
}

/* signals.py. Go's threads do this to each other all the time. The kernel checks again that `tid` belongs to `pid`. */
long signal_thread(int pid, int tid)
{
    return caller->traits.may_signal && pid == caller->traits.pid && !syscall(SYS_tgkill, pid, tid, 0) ? CONTINUE : UNUSUAL;
}
