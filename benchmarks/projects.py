"""What hiding a project's secrets costs under `untrusted`: at start-up, for each open, and for git.

    benchmarks/projects.py OSR-RUN [OTHER-OSR-RUN ...]
"""

import argparse
import os
import subprocess
import tempfile
import time
from pathlib import Path

ENDINGS = ("js", "py", "json", "md", "toml")
READER = "import os\nfor name in open('.git/names').read().split(): os.close(os.open(name, os.O_RDONLY))"


def make_project(top, files):
    """All its files are tracked, and it has a secret of each kind."""
    names = [f"src/p{n // 2500}/m{n // 50}/file{n}.{ENDINGS[n % len(ENDINGS)]}" for n in range(files)]
    subprocess.run(["git", "init", "-q", top], check=True)
    for name in names:
        (top / name).parent.mkdir(parents=True, exist_ok=True)
        (top / name).touch()
    (top / ".git/names").write_text("\n".join(names))
    subprocess.run("git add -A && git remote add a https://a:dummy@example.org/", shell=True, cwd=top, check=True)
    for name in (".env", "server.key"):
        (top / name).write_text("A=dummy\n")
    return top


def best(runs, rounds, environment):
    """For each (command, directory), its least wall and processor seconds. Interleaved, since noise only adds."""

    def once(command, directory):
        started = time.perf_counter()
        job = subprocess.Popen(command, cwd=directory, env=environment, stdout=subprocess.DEVNULL)
        _, job.returncode, usage = os.wait4(job.pid, 0)
        assert job.returncode == 0, command
        return time.perf_counter() - started, usage.ru_utime + usage.ru_stime

    taken = zip(*([once(*each) for each in runs] for _ in range(rounds)), strict=True)
    return [tuple(map(min, zip(*each, strict=True))) for each in taken]


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("programs", metavar="OSR-RUN", nargs="+", type=os.path.abspath)
    parser.add_argument("--files", type=int, default=100_000)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        home = Path(scratch, "home")
        empty, large = make_project(home / "empty", 0), make_project(home / "large", args.files)
        environment = {"PATH": "/usr/bin:/bin", "HOME": str(home)}
        prefixes = {"bare": [], **{each: [each, "-q", "-p", "untrusted", "--"] for each in args.programs}}
        jobs = {
            "Start-up, empty": (["true"], empty, 15),
            f"Start-up, {args.files:,} files": (["true"], large, 15),
            "Opening each once": (["python3", "-ISc", READER], large, 3),
            "`git status`": (["git", "status", "--short"], large, 3),
        }
        print(f"| Wall / processor, ms | {' | '.join(prefixes)} |\n|{' --- |' * (len(prefixes) + 1)}")
        for name, (command, directory, rounds) in jobs.items():
            times = best([([*prefix, *command], directory) for prefix in prefixes.values()], rounds, environment)
            print(f"| {name} | {' | '.join(f'{a * 1e3:,.0f} / {b * 1e3:,.0f}' for a, b in times)} |", flush=True)


if __name__ == "__main__":
    main()
