"""The jobs that are timed, and the files that they need."""

import subprocess
import sys
import tarfile
from pathlib import Path

OPENS = 20_000
CONNECTIONS = 2_000
C_FILES = 24
SMALL_FILES = 3_000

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
HEADERS = "stdio stdlib string unistd fcntl errno math signal time ctype pthread dirent sys/stat sys/socket".split()
MAKEFILE = """
program: $(patsubst %.c,%.o,$(wildcard *.c))
\t$(CC) -o $@ $^ -lm
CFLAGS = -O1
"""
IMPORTS = """argparse asyncio csv dataclasses decimal email.message http.server json logging multiprocessing pathlib
    pydoc sqlite3 ssl statistics subprocess tarfile tempfile tomllib unittest urllib.request xml.dom.minidom zipfile"""


def commands(port):
    return {
        "start-up": ["/bin/true"],
        "open loop": ["./open-loop"],
        "grep -r": ["sh", "-c", "grep -r no_such_identifier /usr/include; [ $? = 1 ]"],
        "C build": ["make", "-s", "-j2", "-B", "-C", "project"],
        "300 spawns": ["sh", "-c", "i=0; while [ $i -lt 300 ]; do /bin/true; i=$((i + 1)); done"],
        "untar": ["tar", "-x", "--no-same-owner", "-f", "small.tar", "-C", "unpacked"],
        "imports": [sys.executable, "-I", "-c", "import " + ", ".join(IMPORTS.split())],
        "loopback": ["./loopback", str(port)],
    }


def prepare(directory: Path):
    for name, source in (("open-loop", OPEN_LOOP), ("loopback", LOOPBACK)):
        subprocess.run(["cc", "-O1", "-xc", "-o", directory / name, "-"], input=source, text=True, check=True)

    project = directory / "project"
    project.mkdir()
    (project / "Makefile").write_text(MAKEFILE)
    includes = "".join(f"#include <{header}.h>\n" for header in HEADERS)
    for number in range(C_FILES):
        functions = "".join(
            f'double f{number}_{n}(char *s) {{ printf("%s", s); return sqrt(strlen(s) * {n}.0) + atoi(s); }}\n'
            for n in range(10)
        )
        (project / f"part{number}.c").write_text(includes + functions + ("" if number else "int main(void) {}\n"))

    with tarfile.open(directory / "small.tar", "w") as archive:
        for number in range(SMALL_FILES):
            archive.add(project / "Makefile", f"folder{number % 30}/file{number}")


def reset(directory: Path):
    """Before each run, and not timed."""
    subprocess.run(["rm", "-rf", directory / "unpacked"], check=True)
    (directory / "unpacked").mkdir()
