/* What ptrace reports as a shell or a build runs one program after another. After processes/lifecycle.py.
 *
 * We only peek at a report, so one that we leave is still there for Python. What we deal with, it learns from our notes.
 */
#include "loop.h"

#include <elf.h>
#include <errno.h>
#include <signal.h>
#include <sys/ptrace.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/user.h>
#include <sys/wait.h>
#include <unistd.h>

#define EVENT(name) (PTRACE_EVENT_##name << 8 | SIGTRAP)

/* There is room: the loop returns once there is none. */
struct note *add_note(enum note_kind kind, int32_t tid, int32_t value)
{
    struct note *note = &loop->notes[loop->note_count++];
    note->kind = kind;
    note->tid = tid;
    note->value = value;
    return note;
}

/* Of one thread, or of any for 0. False if it is not ours, and si_pid is 0 if it has no report. */
static bool peek(int32_t tid, siginfo_t *report)
{
    report->si_pid = 0;
    return !waitid(tid ? P_PID : P_ALL, tid, report, WEXITED | WNOHANG | WNOWAIT | __WALL);
}

/* Fails if a sibling's exec has taken the id, since Linux then has the tracer wait for that event, and we never do. */
static bool resume(int32_t tid, long number)
{
    return !ptrace(PTRACE_CONT, tid, 0, number);
}

static bool follow_fork(int32_t tid)
{
    unsigned long child;
    siginfo_t report;
    if (!is_routine(tid) || ptrace(PTRACE_GETEVENTMSG, tid, 0, &child) || !peek(child, &report))
        return false;
    bool is_process = syscall(SYS_tgkill, caller->traits.pid, child, 0) && errno == ESRCH;
    if (!is_process || !add_child(child))
        return false;
    add_note(FORKED, tid, child);
    return resume(tid, 0);
}

/* Whether the thread comes from a call that no signal has cut short, so that tracee/interruptions.py has nothing to mend. */
static bool has_finished_call(int32_t tid)
{
    struct user_regs_struct registers;
    struct iovec all = {&registers, sizeof registers};
    if (ptrace(PTRACE_GETREGSET, tid, NT_PRSTATUS, &all) || all.iov_len != sizeof registers)
        return false;
#ifdef __x86_64__
    long number = registers.orig_rax, result = registers.rax;
#else
    const uint32_t SVC = 0xD4000001; /* the kernel winds back to it a call that it may restart */
    uint32_t next;
    long number = registers.regs[8], result = registers.regs[0];
    if (!read_memory(registers.pc, &next, sizeof next) || next == SVC)
        return false;
#endif
    return !result || (number == SYS_wait4 && result > 0);
}

static bool follow_exit(int32_t tid)
{
    int status;
    if (tid == loop->command || !is_routine(tid) || waitpid(tid, &status, WNOHANG | __WALL) != tid)
        return false;
    add_note(EXITED, tid, status);
    forget_waiter(tid);
    forget_caller();
    return true;
}

static bool follow(const siginfo_t *report)
{
    int32_t tid = report->si_pid;
    if (loop->note_count == MOST_NOTES)
        return false;
    if (report->si_code != CLD_TRAPPED)
        return follow_exit(tid);
    caller = known_caller(tid);
    switch (report->si_status) {
    case EVENT(FORK):
    case EVENT(VFORK):
        return follow_fork(tid);
    case EVENT(STOP):
        if (!caller || !caller->is_newborn)
            return false;
        caller->is_newborn = false;
        return resume(tid, 0);
    case EVENT(EXEC):
        if (!caller || !caller->exec || !has_loaded(caller->exec))
            return false;
        if (loop->settled && !caller->traits.step) {
            loop->reply = 0;
            loop->find_step(tid);
            caller->traits.step = loop->reply;
        }
        if (!resume(tid, 0))
            return false;
        caller->exec = NULL;
        add_note(ENTERED_PROGRAM, tid, 0);
        return true;
    case SIGCHLD:
        return is_routine(tid) && has_finished_call(tid) && resume(tid, SIGCHLD);
    default:
        return false;
    }
}

/* Takes our own SIGCHLD. False if some other signal woke us, or if a report is left. */
bool follow_reports(void)
{
    const uint64_t only_children = 1 << (SIGCHLD - 1);
    const struct timespec at_once = {0};
    siginfo_t signal, report;
    if (syscall(SYS_rt_sigtimedwait, &only_children, &signal, &at_once, sizeof only_children) < 0 || signal.si_code <= 0)
        return false; /* tracee/alarms.py's timer sends it too */
    /* Its sender first, since a search would come upon a new child before the parent that tells whose it is. */
    if (peek(signal.si_pid, &report) && report.si_pid && !follow(&report))
        return false;
    while (peek(0, &report)) {
        if (!report.si_pid)
            return true;
        if (!follow(&report))
            return false;
    }
    return false;
}
