/* What racer.c and the programs that it starts agree on. */
#include <sys/types.h>

enum { STATUS_REFUSED = 3, STATUS_LEAKED = 42, FAMILY_FD = 101 };

/* Shared memory, where a program that holds the key tells of its children. */
struct family {
    volatile pid_t newest;
    volatile int enough;
    off_t key_address;
};
