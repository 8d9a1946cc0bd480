"""The jobs that are timed, and the files that they need."""

import itertools
import shutil
import subprocess
import sys
import tarfile
from pathlib import Path
from typing import NamedTuple

OPENS = 20_000
CONNECTIONS = 2_000
C_FILES = 10
PACKED_HEADERS = 800
SYSTEM_PATH = "/usr/local/bin:/usr/bin:/bin"

OPEN_LOOP = f"""
#include <fcntl.h>
#include <unistd.h>
int main(void) {{
    for (int i = 0; i < {OPENS}; i++)
        if (close(open("/usr/include/stdio.h", O_RDONLY))) return 1;
}}
"""
LOOPBACK = f"""
#include <netinet/in.h>
#include <stdlib.h>
#include <unistd.h>
int main(int argc, char **argv) {{
    struct sockaddr_in address = {{AF_INET, htons(atoi(argv[1])), {{htonl(INADDR_LOOPBACK)}}}};
    struct linger reset = {{1, 0}}; /* leaves no TIME_WAIT behind to slow the next run */
    int server = socket(AF_INET, SOCK_STREAM, 0), on = 1;
    setsockopt(server, SOL_SOCKET, SO_REUSEADDR, &on, sizeof on);
    if (bind(server, (void *) &address, sizeof address) || listen(server, 8)) return 1;
    for (int i = 0; i < {CONNECTIONS}; i++) {{
        int client = socket(AF_INET, SOCK_STREAM, 0);
        setsockopt(client, SOL_SOCKET, SO_LINGER, &reset, sizeof reset);
        if (connect(client, (void *) &address, sizeof address)) return 2;
        int accepted = accept(server, 0, 0);
        close(client), close(accepted);
    }}
}}
"""
STOPWATCH = """
#include <stdio.h>
#include <sys/wait.h>
#include <time.h>
#include <unistd.h>
int main(int argc, char **argv) {
    struct timespec from, to;
    int status = 1;
    clock_gettime(CLOCK_MONOTONIC, &from);
    if (!vfork()) execvp(argv[1], argv + 1), _exit(127);
    wait(&status);
    clock_gettime(CLOCK_MONOTONIC, &to);
    fprintf(stderr, "took %f ms\\n", (to.tv_sec - from.tv_sec) * 1e3 + (to.tv_nsec - from.tv_nsec) / 1e6);
    return status != 0;
}
"""
HEADERS = "stdio stdlib string unistd fcntl errno math signal time ctype pthread dirent sys/stat sys/socket".split()
MAKEFILE = """
program: $(patsubst %.c,%.o,$(wildcard *.c))
\t$(CC) -o $@ $^ -lm
CFLAGS = -O1
"""
IMPORTS = """argparse asyncio csv dataclasses decimal email.message http.server json logging multiprocessing pathlib
    pydoc sqlite3 ssl statistics subprocess tarfile tempfile tomllib unittest urllib.request xml.dom.minidom zipfile"""


PACKAGE = '{"name": "headers", "version": "1.0.0"}'
START_UP = "start-up"


class Job(NamedTuple):
    command: list[str]
    repeats: int = 1  # in each round, since a short job is noisier and costs little
    is_timed_inside: bool = False


def short(command, repeats):
    """Timed inside the sandbox, since start-up varies by as much as such a job takes."""
    return Job(["./stopwatch", *command], repeats, is_timed_inside=True)


def all_jobs(port):
    offline = "--offline --no-update-notifier --no-audit --no-fund"
    npm = f"npm install {offline} --silent --cache out/cache --prefix out ./headers.tgz"
    found = {
        START_UP: Job(["/bin/true"], 6),
        "make -j2": short(["make", "-s", "-j2", "-B", "-C", "project"], 3),
        "go build": Job(["go", "build", "-a", "strconv"]),
        "grep -r": short(["sh", "-c", "grep -r no_such_identifier /usr/include; [ $? = 1 ]"], 2),
        "untar": short(["tar", "-x", "-f", "headers.tar", "-C", "out"], 6),
        "npm install": Job(npm.split()),
        "venv": Job([sys.executable, "-m", "venv", "out/env"]),
        "imports": short([sys.executable, "-I", "-c", "import " + ", ".join(IMPORTS.split())], 2),
        "300 spawns": short(["sh", "-c", "i=0; while [ $i -lt 300 ]; do /bin/true; i=$((i + 1)); done"], 2),
        "open loop": short(["./open-loop"], 2),
        "loopback": short(["./loopback", str(port)], 3),
    }
    for name, program in (("go build", "go"), ("npm install", "npm")):
        if not shutil.which(program, path=SYSTEM_PATH):
            print(f"{program} is not installed, so its job is left out", file=sys.stderr)
            del found[name]
    return found


def environment(directory: Path):
    home = directory.parent / "home"
    return {"PATH": SYSTEM_PATH, "HOME": str(home), "LANG": "C.UTF-8", "GOCACHE": str(directory / "out/cache")}


def prepare(directory: Path):
    """A git repository, as most projects are, beside an empty home."""
    (directory.parent / "home").mkdir()
    options = {"cwd": directory, "env": environment(directory), "check": True}
    subprocess.run(["git", "init", "--quiet"], **options)
    for name, source in (("open-loop", OPEN_LOOP), ("loopback", LOOPBACK), ("stopwatch", STOPWATCH)):
        subprocess.run(["cc", "-O1", "-xc", "-o", name, "-"], input=source, text=True, **options)

    project = directory / "project"
    project.mkdir()
    (project / "Makefile").write_text(MAKEFILE)
    includes = "".join(f"#include <{header}.h>\n" for header in HEADERS)
    for number in range(C_FILES):
        function = f'double f{number}(char *s) {{ printf("%s", s); return sqrt(strlen(s)) + atoi(s); }}\n'
        (project / f"part{number}.c").write_text(includes + function + ("" if number else "int main(void) {}\n"))

    (project / "package.json").write_text(PACKAGE)
    headers = [path for path in sorted(Path("/usr/include/linux").rglob("*.h")) if not path.is_symlink()]
    for name, mode in (("headers.tar", "w"), ("headers.tgz", "w:gz")):
        with tarfile.open(directory / name, mode) as archive:
            archive.add(project / "package.json", "package/package.json")
            for number, path in zip(range(PACKED_HEADERS), itertools.cycle(headers)):
                archive.add(path, f"package/part{number // 100}/{number}-{path.name}")


def reset(directory: Path):
    """Before each run, and not timed."""
    shutil.rmtree(directory / "out", ignore_errors=True)
    (directory / "out").mkdir()
