/* The compiled loop answers calls that are allowed and ordinary, and never refuses one.
 *
 * It knows no policy. verdicts.py gives it the ADF's answers as places, and whatever those do not plainly allow goes
 * to the call's Python handler, which starts afresh. It runs on the supervisor's own thread, so during a call no name
 * changes and no thread is reaped.
 */
#define _GNU_SOURCE
#include <limits.h>
#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>
#include <sys/stat.h>

/* model/requests.py */
enum request {
    APPEND_OPEN = 1 << 2,
    CHANGE_GROUP = 1 << 3,
    CHANGE_OWNER = 1 << 4,
    CHDIR = 1 << 5,
    CREATE = 1 << 7,
    DELETE = 1 << 8,
    EXECUTE = 1 << 9,
    GET_PERMISSIONS_DATA = 1 << 10,
    GET_STATUS_DATA = 1 << 11,
    MODIFY_ACCESS_DATA = 1 << 13,
    MODIFY_PERMISSIONS_DATA = 1 << 14,
    READ = 1 << 18,
    READ_OPEN = 1 << 19,
    READ_WRITE_OPEN = 1 << 20,
    RENAME = 1 << 22,
    SEARCH = 1 << 23,
    TRUNCATE = 1 << 28,
    WRITE = 1 << 29,
    WRITE_OPEN = 1 << 30,
};

/* linux/landlock.py */
enum floor_access {
    FLOOR_EXECUTE = 1 << 0,
    FLOOR_WRITE_FILE = 1 << 1,
    FLOOR_READ_FILE = 1 << 2,
    FLOOR_READ_DIR = 1 << 3,
    FLOOR_MAKE_REG = 1 << 8,
    FLOOR_TRUNCATE = 1 << 14,
};

/* Shared with Python: binding.py has the same structures, and says what each field means. */

struct place {
    uint32_t on_file, on_directory, on_device;
    uint32_t may_be_made, may_hold_new, types, is_recorded;
    uint32_t floor_access;
    uint64_t floor_device, floor_inode;
    const unsigned char *ends;
    uint32_t ends_size;
    uint32_t other;
};

struct notification { /* struct seccomp_notif */
    uint64_t id;
    uint32_t tid, flags;
    int32_t number;
    uint32_t architecture;
    uint64_t instruction, arguments[6];
};

struct traits {
    int32_t pid;
    uint32_t is_tool, may_signal, step;
};

enum { MOST_PLACES = 8192, MOST_CALLERS = 64, MOST_QUEUE_DEVICES = 8, MOST_SOCKET_KINDS = 32 };
enum { MOST_NOTES = 256, NOTED_PATH = 256 };
enum note_kind { FORKED, ALLOWED_EXEC, ENTERED_PROGRAM, EXITED };

struct note {
    uint32_t kind;
    int32_t tid, value;
    uint64_t device, inode, loader_inode;
    char path[NOTED_PATH], loader[NOTED_PATH];
};

struct loop {
    int32_t listener, signals, wake_up, descriptors, worthless, command;
    uint32_t synchronous, checks_search, checks_mounts, decides_listings, has_unexplored, has_askers;
    uint32_t has_executables, floor_carries_reads;
    uint32_t generation;
    int32_t journal, kept;
    void *settled;
    uint64_t queue_devices[MOST_QUEUE_DEVICES];
    void (*meet)(int32_t tid);
    void (*step)(uint32_t place, const char *name);
    void (*is_explored)(const char *directory);
    void (*may_make_socket)(int32_t tid, int32_t family, int32_t kind, int32_t protocol);
    void (*is_routine)(int32_t tid);
    void (*find_step)(int32_t tid);
    void (*lacks_entry)(const char *path, int32_t fd);
    uint32_t reply;
    struct traits traits;
    uint32_t waiter_count, note_count;
    uint64_t answered;
    double crowded_until;
    struct notification call;
    struct notification waiters[MOST_CALLERS];
    struct note notes[MOST_NOTES];
    struct place places[MOST_PLACES];
};

/* The loop's own. */

struct caller {
    int32_t tid;
    uint32_t root;      /* the place of "/" for its subject */
    struct traits traits;
    bool is_routine;    /* known to be */
    bool is_newborn;    /* its first stop is still to come */
    const struct note *exec; /* that we have allowed, until its event or the next call */
    int handle, status; /* its pidfd and its /proc/TID/status, or -1 until needed */
    uint32_t socket_count;
    int32_t sockets[MOST_SOCKET_KINDS][3]; /* the arguments that it may give to socket() */
};

enum { MOST_FLOOR_RULES = 8, PROC_BLOCK_SIZE = 1024 };

struct node { /* a pinned object */
    int fd;
    struct stat status;
    uint32_t place;
    unsigned rule_count;
    struct { uint32_t place, length; } rules[MOST_FLOOR_RULES]; /* the floor's, on the first `length` bytes of `path` */
    char path[PATH_MAX];
};

struct entry { /* a name in a pinned directory */
    struct node parent;
    const char *name;
};

/* What a call comes to: a result, minus an errno, or one of these. */
enum { UNUSUAL = -5000, CONTINUE, CONTINUE_AND_WAIT, INSTALL };

extern struct loop *loop;
extern struct caller *caller;

/* loop.c */
int keep(int fd);
void close_last_kept(void);
long install(int fd, int flags);
double now(void);
void forget_waiter(uint32_t tid);

/* callers.c */
struct caller *known_caller(int32_t tid);
struct caller *find_caller(int32_t tid);
bool is_routine(int32_t tid);
bool add_child(int32_t tid);
void forget_caller(void);
void forget_callers(void);

/* caller.c */
bool read_memory(uint64_t address, void *into, unsigned size);
bool write_memory(uint64_t address, void *from, unsigned size);
bool read_path(uint64_t address, char path[PATH_MAX]);
const char *decimal(unsigned number);
const char *own_path(const char *name);
int open_own(const char *name, int flags);
bool read_whole(int fd, char *text, size_t size);
bool is_alone(void);
bool pin_start(int dirfd, const char *path, int *start);
int copy_descriptor(int fd);
bool adopt_umask(void);
bool has_free_descriptor(void);

/* nodes.c */
void forget_places(void);
uint32_t child_of(uint32_t place, const char *name);
long examine(int fd, struct node *node);
long resolve(int dirfd, const char *path, int flags, struct node *node);
long resolve_entry(int dirfd, char *path, struct entry *entry, struct node *found);
bool allows(const struct node *node, uint32_t requests);
bool allows_change(const struct node *node, uint32_t requests);
bool allows_new(const struct entry *entry, uint32_t requests);
bool keeps_types(const struct node *node, const struct entry *entry);
bool floor_gives(struct node *node, uint32_t access);

/* journal.c */
enum entry_kind { MADE = 3, WRITTEN, RETOUCHED, REMOVED, MOVED_FROM, MOVED_TO };
bool record_state(enum entry_kind kind, const struct node *node, const struct entry *entry);
bool record_made(const struct entry *entry);
bool record_move(const struct node *node, const struct entry *source, const struct entry *target);
void record_as_own(int fd);
void end_record(bool is_done);

/* peers.c */
long make_socket(int family, int kind, int protocol);
long connect_to(int fd, uint64_t pointer, unsigned size);
long signal_thread(int pid, int tid);

/* execs.c */
long execute(uint64_t address);
bool has_loaded(const struct note *exec);

/* reports.c */
struct note *add_note(enum note_kind kind, int32_t tid, int32_t value);
bool follow_reports(void);

/* calls.c */
long serve_call(void);
