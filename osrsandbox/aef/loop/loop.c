/* Waiting for calls, and answering them as linux/seccomp.py and linux/steady_listener.py do. */
#include "loop.h"

#include <errno.h>
#include <fcntl.h>
#include <poll.h>
#include <sched.h>
#include <string.h>
#include <sys/ioctl.h>
#include <time.h>
#include <unistd.h>

/* linux/seccomp.h, which may be older than the kernel */
#define RECV 0xC0502100
#define SEND 0xC0182101
#define ADDFD 0x40182103
#define SET_FLAGS 0x40082104
enum { SYNC_WAKE_UP = 1, RESPONSE_CONTINUE = 1, ADDFD_SETFD = 1 };
struct response { uint64_t id; int64_t value; int32_t error; uint32_t flags; };
struct new_descriptor { uint64_t id; uint32_t flags, ours, theirs, their_flags; };

enum { LEFT_A_CALL = 1, SIGNALS = 2, WAKE_UP = 4, HUNG_UP = 8 }; /* why osr_serve returns */
enum { MOST_KEPT = 8 };
static const double CROWD_MEMORY = 0.1, STAY = 0.001; /* seconds */

struct loop *loop;
static int kept[MOST_KEPT], kept_count;
static struct new_descriptor to_install;
static struct { double until; cpu_set_t cores; } stay; /* for a lone caller's next opens we remain held to one core */

/* Has a descriptor closed before the call is answered. Passes a failure on. */
int keep(int fd)
{
    if (fd >= 0 && kept_count == MOST_KEPT) {
        close(fd);
        errno = EMFILE;
        return -1;
    }
    return fd < 0 ? fd : (kept[kept_count++] = fd);
}

void close_last_kept(void)
{
    close(kept[--kept_count]);
}

static void close_kept(void)
{
    while (kept_count)
        close_last_kept();
}

long install(int fd, int flags)
{
    to_install = (struct new_descriptor){.id = loop->call.id, .ours = fd, .their_flags = flags & O_CLOEXEC};
    return INSTALL;
}

double now(void)
{
    struct timespec time;
    clock_gettime(CLOCK_MONOTONIC, &time);
    return time.tv_sec + time.tv_nsec / 1e9;
}

static void stop_staying(void)
{
    if (stay.until)
        sched_setaffinity(0, sizeof stay.cores, &stay.cores);
    stay.until = 0;
}

static long add_descriptor(void)
{
    long number = ioctl(loop->listener, ADDFD, &to_install);
    return number < 0 ? -errno : number;
}

/* For a lone caller. Both sides are held to this core meanwhile, since waking an idle one costs more than all the rest. */
static long install_nearby(void)
{
    cpu_set_t here, theirs;
    int core = sched_getcpu();
    CPU_ZERO(&here);
    if (core >= 0 && core < CPU_SETSIZE)
        CPU_SET(core, &here);
    bool held = !sched_getaffinity(caller->tid, sizeof theirs, &theirs) &&
                !sched_setaffinity(caller->tid, sizeof here, &here);
    if (held && !stay.until && !sched_getaffinity(0, sizeof stay.cores, &stay.cores) &&
        !sched_setaffinity(0, sizeof here, &here))
        stay.until = now() + STAY;
    long number = add_descriptor();
    if (held)
        sched_setaffinity(caller->tid, sizeof theirs, &theirs);
    return number;
}

static void answer(long outcome)
{
    double time = now();
    bool spread = loop->crowded_until > time;
    if (spread)
        stop_staying();
    if (outcome == INSTALL) {
        outcome = spread ? add_descriptor() : install_nearby();
    } else if ((outcome >= 0 || outcome == -EINPROGRESS) && loop->worthless >= 0) {
        struct new_descriptor offer = {loop->call.id, ADDFD_SETFD, loop->worthless, INT_MAX, 0};
        ioctl(loop->listener, ADDFD, &offer);
    }
    close_kept(); /* first: the caller may close its own next, and expect a lock to be free */

    struct response response = {.id = loop->call.id};
    if (outcome == CONTINUE || outcome == CONTINUE_AND_WAIT)
        response.flags = RESPONSE_CONTINUE;
    else if (outcome < 0)
        response.error = outcome;
    else
        response.value = outcome;
    if (time > stay.until)
        stop_staying();
    if (spread)
        ioctl(loop->listener, SET_FLAGS, 0);
    ioctl(loop->listener, SEND, &response); /* fails only if the caller has gone */
    if (spread)
        ioctl(loop->listener, SET_FLAGS, SYNC_WAKE_UP);
    loop->answered++;
}

/* Callers that take turns run side by side, and waking each on our core would pile them up there. */
static void note_crowd(uint32_t tid)
{
    static uint32_t last, before;
    if (tid == last)
        return;
    if (tid == before && loop->synchronous)
        loop->crowded_until = now() + CROWD_MEMORY;
    before = last;
    last = tid;
}

void forget_waiter(uint32_t tid)
{
    for (unsigned i = 0; i < loop->waiter_count; i++)
        if (loop->waiters[i].tid == tid)
            loop->waiters[i] = loop->waiters[--loop->waiter_count];
}

/* False if it has left loop->call to Python. */
static bool serve_one(void)
{
    memset(&loop->call, 0, sizeof loop->call);
    if (ioctl(loop->listener, RECV, &loop->call))
        return true; /* withdrawn */
    note_crowd(loop->call.tid);
    forget_waiter(loop->call.tid);
    caller = find_caller(loop->call.tid);
    if (caller)
        caller->exec = NULL;
    long outcome = caller ? serve_call() : UNUSUAL;
    end_record(outcome >= 0 || outcome == INSTALL);
    if (outcome == UNUSUAL) {
        close_kept();
        return false;
    }
    if (outcome == CONTINUE_AND_WAIT)
        loop->waiters[loop->waiter_count++] = loop->call; /* one a caller, so there is room */
    answer(outcome);
    return true;
}

/* Serves calls until Python is needed, or until `due` on the monotonic clock if that is not 0. */
__attribute__((visibility("default"))) int osr_serve(struct loop *shared, double due)
{
    static uint32_t generation;
    loop = shared;
    if (generation != loop->generation)
        forget_places();
    generation = loop->generation;
    loop->waiter_count = loop->note_count = 0;

    struct pollfd polled[] = {{loop->listener, POLLIN, 0}, {loop->signals, POLLIN, 0}, {loop->wake_up, POLLIN, 0}};
    int reasons = 0;
    for (bool late = false; !reasons && !late && loop->note_count < MOST_NOTES;) {
        double left = due ? due - now() : 0;
        late = due && left <= 0;
        if (poll(polled, 3, !due ? -1 : late ? 0 : left > 60 ? 60000 : (int)(left * 1000) + 1) < 0)
            break;
        reasons = polled[2].revents ? WAKE_UP : 0;
        if (polled[0].revents & POLLIN)
            reasons |= serve_one() ? 0 : LEFT_A_CALL;
        else if (polled[0].revents & POLLHUP)
            reasons |= HUNG_UP;
        if (polled[1].revents && (reasons || !follow_reports())) /* the thread of a call that is left must not be reaped */
            reasons |= SIGNALS;
    }
    stop_staying(); /* or Python's threads would inherit it */
    forget_callers();
    return reasons;
}

__attribute__((visibility("default"))) const uint64_t osr_loop_size = sizeof(struct loop);
