"""What recording costs: on everyday jobs, at start-up, and on `npm ci` over a node_modules that is there already."""

import argparse
import io
import json
import os
import random
import shutil
import statistics
import subprocess
import sys
import tarfile
import time
from pathlib import Path

import compare
import jobs
from compare import median_and_spread, print_table, unprivileged_in

FILES_PER_PACKAGE, FILES_PER_FOLDER = 500, 10
NPM = "--offline --no-update-notifier --no-audit --no-fund --silent".split()
OSR_RUN = [os.environ.get("OSR_RUN") or str(Path(__file__).resolve().parents[1] / "bin/osr-run"), "-p", "untrusted"]
EVERYDAY = (jobs.START_UP, "make -j2", "go build", "npm install", "venv")
# The flag, and whether the old files differ from the new.
CASES = {"--no-undo": ("--no-undo", False), "The same files": ("--undo", False), "Every file differs": ("--undo", True)}


def prepare(project, files):
    """Packages of files from a few hundred bytes to some tens of thousands, as in a real tree."""
    chance, names = random.Random(0), [f"package-{number}" for number in range(files // FILES_PER_PACKAGE)]
    for name in names:
        contents = {"package.json": json.dumps({"name": name, "version": "1.0.0"})}
        for number in range(FILES_PER_PACKAGE - 1):
            line = f"exports.value{number} = {chance.random()};\n"
            contents[f"lib/{number // FILES_PER_FOLDER}/{number}.js"] = line * int(chance.lognormvariate(4, 1.2) + 1)
        with tarfile.open(project / f"{name}.tgz", "w:gz", compresslevel=1) as archive:
            for path, text in contents.items():
                member = tarfile.TarInfo(f"package/{path}")
                member.size = len(text)
                archive.addfile(member, io.BytesIO(text.encode()))
    dependencies = {name: f"file:{name}.tgz" for name in names}
    (project / "package.json").write_text(json.dumps({"name": "app", "dependencies": dependencies}))


def spoil(project):
    """So that no file ends as it began, and the record must keep them all."""
    for folder, _, names in os.walk(project / "node_modules"):
        for name in names:
            with open(f"{folder}/{name}", "ab") as file:
                file.write(b"\n")


def measure(command, project):
    """Seconds; and the supervisor's own CPU seconds and most memory, in MB."""
    started, cpu, peak = time.perf_counter(), 0, 0
    with subprocess.Popen(command, cwd=project, env=jobs.environment(project), stderr=subprocess.DEVNULL) as run:
        while run.poll() is None:
            fields = dict(line.split(":", 1) for line in Path(f"/proc/{run.pid}/status").read_text().splitlines())
            peak = max(peak, int(fields.get("VmHWM", "0").split()[0]))
            cpu = sum(map(int, Path(f"/proc/{run.pid}/stat").read_text().rpartition(")")[2].split()[11:13]))
            time.sleep(0.02)
    if run.returncode:
        sys.exit(f"{command} failed with status {run.returncode}")
    return time.perf_counter() - started, cpu / os.sysconf("SC_CLK_TCK"), peak / 1024


def ratio(ours, theirs):
    return "{:.2f} ±{:.2f}".format(*median_and_spread([one / other for one, other in zip(ours, theirs, strict=True)]))


def rows_of_jobs(chosen, project, seconds):
    opened = ["--ro", sys.prefix, "--env", "GOCACHE"]
    prefixes = {flag: [*OSR_RUN, *opened, flag, "--"] for flag in ("--no-undo", "--undo")}
    samples = compare.measure(chosen, prefixes, project, 9, seconds)
    for name in chosen:
        without, recorded = (samples[name, flag] for flag in prefixes)
        added = statistics.median(recorded) - statistics.median(without)
        yield [name, f"{statistics.median(without):,.0f}", f"{added:+,.0f}", ratio(recorded, without)]


def rows_of_npm_ci(project, rounds):
    samples = {name: [] for name in CASES}
    for number in range(rounds):
        for name in random.Random(number).sample(list(CASES), len(CASES)):
            flag, differs = CASES[name]
            if differs:
                spoil(project)
            shutil.rmtree(project.with_name("home") / ".local", ignore_errors=True)
            samples[name].append(measure([*OSR_RUN, flag, "--", "npm", "ci", *NPM], project))
            print(name, "{:.1f} s, {:.1f} s of CPU, {:.0f} MB".format(*samples[name][-1]), file=sys.stderr)
    for name in CASES:
        seconds, cpu, memory = zip(*samples[name], strict=True)
        against = ratio(seconds, [each[0] for each in samples["--no-undo"]])
        yield [
            name,
            f"{statistics.median(seconds):.1f}",
            against,
            f"{statistics.median(cpu):.1f}",
            f"{max(memory):.0f}",
        ]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--files", type=int, default=50_000)
    parser.add_argument("--rounds", type=int, default=2, help="of npm ci")
    parser.add_argument("--seconds", type=float, default=45, help="for the everyday jobs; 0 leaves them out")
    parser.add_argument("--directory", help="where the projects go")
    args = parser.parse_args()
    subprocess.run([OSR_RUN[0], "--version"], check=True)  # a checkout builds its loop now, while it may
    everyday = {name: job for name, job in jobs.all_jobs(0).items() if name in EVERYDAY}
    with unprivileged_in(args.directory) as top:
        small, large = Path(top, "small"), Path(top, "large")
        small.mkdir(), large.mkdir()
        jobs.prepare(small)
        rows = [*rows_of_jobs(everyday, small, args.seconds)] if args.seconds else []
        prepare(large, args.files)
        measure([*OSR_RUN, "--no-undo", "--", "npm", "install", *NPM], large)
        rows += rows_of_jobs({f"start-up, {args.files:,} files": everyday[jobs.START_UP]}, large, 0)
        print_table(["Job", "--no-undo, ms", "Added by --undo, ms", "Ratio"], rows)
        print()
        headings = ["npm ci", "Seconds", "Against --no-undo", "Supervisor, CPU seconds", "Supervisor, MB"]
        print_table(headings, [*rows_of_npm_ci(large, args.rounds)])


if __name__ == "__main__":
    main()
