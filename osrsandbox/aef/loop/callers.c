/* The threads that we have met. Python may change anything about one, so nothing here outlasts a return to it. */
#include "loop.h"

#include <unistd.h>

struct caller *caller;
static struct caller callers[MOST_CALLERS];
static unsigned count;

struct caller *known_caller(int32_t tid)
{
    for (unsigned i = 0; i < count; i++)
        if (callers[i].tid == tid)
            return &callers[i];
    return NULL;
}

static struct caller *add(int32_t tid, uint32_t root, struct traits traits)
{
    if (!root || count == MOST_CALLERS)
        return NULL;
    callers[count] = (struct caller){.tid = tid, .root = root, .traits = traits, .handle = -1, .status = -1};
    return &callers[count++];
}

struct caller *find_caller(int32_t tid)
{
    struct caller *known = known_caller(tid);
    if (known)
        return known;
    loop->reply = 0;
    loop->meet(tid);
    return add(tid, loop->reply, loop->traits);
}

/* Whether we may follow this thread's forks, execs and exit. If so, it is now the caller. */
bool is_routine(int32_t tid)
{
    if ((caller = known_caller(tid)) && caller->is_routine)
        return true;
    loop->reply = 0;
    loop->is_routine(tid);
    return loop->reply && (caller = find_caller(tid)) && (caller->is_routine = true);
}

/* A process that the caller has forked, and that is like it. */
bool add_child(int32_t tid)
{
    struct caller *child = known_caller(tid) ? NULL : add(tid, caller->root, caller->traits);
    if (child) {
        child->traits.pid = tid;
        child->is_routine = child->is_newborn = true;
    }
    return child;
}

void forget_caller(void)
{
    if (caller->handle >= 0)
        close(caller->handle);
    if (caller->status >= 0)
        close(caller->status);
    *caller = callers[--count];
    caller = NULL;
}

void forget_callers(void)
{
    while (count) {
        caller = &callers[count - 1];
        forget_caller();
    }
}
