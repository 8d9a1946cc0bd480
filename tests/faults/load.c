/* load STEPS REQUESTS PROCESSES FORBIDDEN: in each step, makes that many trapped calls and short processes, prints a
 * line and waits for one. Names and ports never repeat, so that whatever the supervisor keeps of them shows.
 */
#define _GNU_SOURCE
#include <fcntl.h>
#include <netinet/in.h>
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/socket.h>
#include <sys/stat.h>
#include <sys/wait.h>
#include <unistd.h>

static long calls;

static int trapped(int result, const char *what) {
    if (result < 0) perror(what), exit(1);
    return calls++, result;
}
#define CALL(call) trapped(call, #call)

static void use_files(long round, const char *forbidden) {
    char name[32], other[32], refused[4096];
    sprintf(name, "file-%ld", round), sprintf(other, "other-%ld", round), sprintf(refused, "%s/%ld", forbidden, round);
    close(CALL(creat(name, 0644)));
    close(CALL(open(name, O_RDWR)));
    close(CALL(open("/proc/self/comm", O_RDWR)));
    CALL(chmod(name, 0600)), CALL(truncate(name, 0)), CALL(rename(name, other)), CALL(unlink(other));
    CALL(mkdir(name, 0755)), CALL(rmdir(name));
    CALL(creat(refused, 0644) < 0 ? 0 : -1);
}

static void use_sockets(void) {
    struct sockaddr_in address = {.sin_family = AF_INET, .sin_addr.s_addr = htonl(INADDR_LOOPBACK)};
    int server = CALL(socket(AF_INET, SOCK_STREAM, 0)), client = CALL(socket(AF_INET, SOCK_STREAM, 0));
    CALL(bind(server, (void *)&address, sizeof address)), CALL(listen(server, 1));
    getsockname(server, (void *)&address, &(socklen_t){sizeof address});
    CALL(connect(client, (void *)&address, sizeof address));
    close(server), close(client);
}

static void *nothing(void *unused) { return unused; }

/* One in three only exits, one runs a program, and one has a thread. */
static void run_process(long round, char *self) {
    int status;
    pthread_t thread;
    pid_t child = fork();
    if (!child && round % 3 == 1) execl(self, self, NULL), _exit(1);
    if (!child) _exit(round % 3 && pthread_create(&thread, 0, nothing, 0));
    if (waitpid(child, &status, 0) < 0 || status) fputs("a child failed\n", stderr), exit(1);
}

int main(int argc, char **argv) {
    long round = 0, processes = 0;
    for (long step = 1; argc == 5 && step <= atol(argv[1]); step++) {
        while (calls < step * atol(argv[2])) {
            use_files(round, argv[4]);
            if (++round % 10 == 0) use_sockets();
        }
        while (processes < step * atol(argv[3])) run_process(processes++, argv[0]);
        dprintf(1, "%ld %ld\n", calls, processes), getchar();
    }
}
