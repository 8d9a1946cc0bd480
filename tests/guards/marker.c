/* A program whose exit status tells what ran: STATUS, unless it is built with NEEDS_KEY and cannot read $KEY.
 *
 * The argument "leaked" gives STATUS_LEAKED. So does that line in a script, which a NEEDS_KEY build opens by name as a
 * shell would. With "fork" it makes children until it is told to stop.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <sched.h>
#include <signal.h>
#include <stdlib.h>
#include <string.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/wait.h>
#include <unistd.h>

#include "marker.h"

static char key[64];

static void make_children(void) {
    struct family *family = mmap(0, sizeof *family, PROT_READ | PROT_WRITE, MAP_SHARED, FAMILY_FD, 0);
    family->key_address = (off_t)key;
    while (!family->enough) {
        /* The kernel publishes the pid before anyone has heard of the fork, so the racer need not guess. */
        if (!syscall(SYS_clone, CLONE_PARENT_SETTID | SIGCHLD, 0, &family->newest, 0, 0)) usleep(200), _exit(0);
        wait(0);
    }
}

static int says_leaked(const char *word) {
    char text[4096] = "";
    if (!strcmp(word, "leaked")) return 1;
#ifdef NEEDS_KEY
    read(open(word, O_RDONLY), text, sizeof text - 1);
#endif
    return strstr(text, "\nleaked") != NULL;
}

int main(int argc, char **argv) {
#ifdef NEEDS_KEY
    if (read(open(getenv("KEY"), O_RDONLY), key, sizeof key) <= 0) return STATUS_REFUSED;
#endif
    if (argc > 1 && !strcmp(argv[1], "fork")) make_children();
    else if (argc > 1 && says_leaked(argv[1])) return STATUS_LEAKED;
    return STATUS;
}
