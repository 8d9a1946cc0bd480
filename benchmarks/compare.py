"""Times each job under each sandbox, interleaved and unprivileged, and prints ratios and spread as Markdown."""

import argparse
import contextlib
import importlib.util
import math
import os
import pwd
import random
import re
import shutil
import socket
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import jobs
import scaling
from jobs import START_UP

SANDLOCK = """
import os, sys
from sandlock import Sandbox
port, readable = sys.argv[1], [*"/usr /opt /lib /lib64 /bin /etc /proc /dev".split(), sys.prefix, sys.base_prefix]
network = {"net_allow": [f"127.0.0.1:{port}"], "net_allow_bind": [port]}
sandbox = Sandbox(
    fs_readable=[path for path in readable if os.path.exists(path)],
    fs_writable=[os.getcwd(), "/tmp", "/dev/null"],
    **(network if "./loopback" in sys.argv else {}),
)
result = sandbox.run(sys.argv[2:])
sys.stderr.buffer.write(result.stderr)
sys.exit(result.exit_code)
"""
INSTALLS = (START_UP, "npm install")  # the other jobs are not what the policy `install` is for


def runners(directory, port, plain):
    osr_run = [os.environ.get("OSR_RUN") or str(Path(sys.executable).with_name("osr-run"))]
    found = {
        "bare": [],
        "default": [*osr_run, "--"],
        "guarded": [*osr_run, "--deny", "**/.env", "--"],
        "untrusted": [*osr_run, "-p", "untrusted", "--ro", sys.prefix, "--env", "GOCACHE", "--"],
        "install": [*osr_run, "-p", "install", "--rw", "out/cache", "--"],
        "--fast": [*osr_run, "--fast", "--"],
    }
    if plain:
        found["no compiler"] = [plain, "--"]
    if importlib.util.find_spec("sandlock"):
        found["sandlock"] = [sys.executable, "-c", SANDLOCK, str(port)]
    if bwrap := shutil.which("bwrap"):
        writable = [word for path in ("/tmp", str(directory)) for word in ("--bind", path, path)]
        found["bubblewrap"] = [bwrap, "--ro-bind", "/", "/", "--dev", "/dev", *writable, "--unshare-all", "--"]
    for name in {"sandlock", "bubblewrap"} - set(found):
        print(f"{name} is not installed, and is left out", file=sys.stderr)
    return found


def timed(command, directory):
    jobs.reset(directory)
    options = {"cwd": directory, "env": jobs.environment(directory), "stdin": subprocess.DEVNULL}
    started = time.perf_counter()
    done = subprocess.run(command, capture_output=True, text=True, **options)
    elapsed = time.perf_counter() - started
    if done.returncode:
        sys.exit(f"{command} failed with status {done.returncode}:\n{done.stderr}")
    inside = re.search(r"took ([\d.]+) ms", done.stderr)
    return float(inside[1]) if inside else elapsed * 1000


def measure(chosen, prefixes, directory, rounds, seconds):
    """Milliseconds by job and runner. The samples with one index were taken side by side."""
    samples, shuffler, began = {}, random.Random(0), time.monotonic()
    for job in chosen.values():  # warms the caches
        timed(job.command, directory)
    for number in range(1, rounds + 1):
        print(f"round {number}", file=sys.stderr)
        for name, job in chosen.items():
            entrants = {runner: [*prefix, *job.command] for runner, prefix in prefixes.items()}
            if name not in INSTALLS:
                entrants.pop("install", None)
            if name == START_UP:
                entrants["python"] = [sys.executable, "-c", "pass"]
            for _ in range(job.repeats):
                for runner in shuffler.sample(list(entrants), len(entrants)):
                    samples.setdefault((name, runner), []).append(timed(entrants[runner], directory))
        if number > 1 and (time.monotonic() - began) / number * (number + 1) > seconds:
            break
    return samples


def median_and_spread(values):
    """The spread is half the width of the median's 90% confidence interval, by the bootstrap."""
    chooser = random.Random(0)
    medians = sorted(statistics.median(chooser.choices(values, k=len(values))) for _ in range(1000))
    return statistics.median(values), (medians[949] - medians[50]) / 2


def report(samples, chosen, runner_names):
    def net(job, runner):
        start_up = 0 if job == START_UP or chosen[job].is_timed_inside else statistics.median(samples[START_UP, runner])
        return [each - start_up for each in samples[job, runner]]

    def row(job):
        base = samples[job, "python"] if job == START_UP else net(job, "bare")
        return [job, str(len(base)), f"{statistics.median(base):,.0f}", *(cell(job, each, base) for each in others)]

    def cell(job, runner, base):
        if (job, runner) not in samples:
            return ""
        ratios = [ours / its for ours, its in zip(net(job, runner), base, strict=True)]
        return "{:.2f} ±{:.2f}".format(*median_and_spread(ratios))

    others = [name for name in runner_names if name != "bare"]
    print("Median ratios to bare, with start-up subtracted. Those of start-up are to `python -c pass`.\n")
    print_table(["Job", "Runs", "Bare, ms", *others], map(row, chosen))
    if "open loop" in chosen:
        timed_ones = (name for name in others if ("open loop", name) in samples)
        rates = {name: jobs.OPENS * 1000 / statistics.median(net("open loop", name)) for name in timed_ones}
        print("\nOpens a second:", ", ".join(f"{name} {rate:,.0f}" for name, rate in rates.items()))


def print_table(headings, rows):
    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(row) + " |")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


@contextlib.contextmanager
def unprivileged_in(parent):
    """A new folder, by default not in a temporary directory: a home there would cost the floor."""
    is_root = os.geteuid() == 0
    parent = Path(parent or ("/var/lib" if is_root else Path.home() / ".local/state"))
    parent.mkdir(parents=True, exist_ok=True)
    with tempfile.TemporaryDirectory(prefix="osr-benchmark-", dir=parent) as top:
        if is_root:
            nobody = pwd.getpwnam("nobody")
            os.chown(top, nobody.pw_uid, nobody.pw_gid)
            os.setgroups([])
            os.setgid(nobody.pw_gid)
            os.setresuid(nobody.pw_uid, nobody.pw_uid, 0)  # the saved id, for removing the folder, ends at an exec
        try:
            yield top
        finally:
            if is_root:
                os.setresuid(0, 0, 0)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9, choices=range(2, 100), metavar="N")
    parser.add_argument("--seconds", type=float, default=math.inf, help="begin no round that would end later")
    parser.add_argument("--job", action="append", help="only this job, or 'scaling'")
    parser.add_argument("--runner", action="append", help="only this runner, beside bare")
    parser.add_argument("--directory", help="where the jobs' files go")
    parser.add_argument("--plain", metavar="OSR_RUN", help="an osr-run that lacks the compiled loop")
    args = parser.parse_args()
    port = free_port()
    chosen = {name: job for name, job in jobs.all_jobs(port).items() if name in (START_UP, *(args.job or [name]))}
    with unprivileged_in(args.directory) as top:
        directory = Path(top, "work")
        directory.mkdir()
        jobs.prepare(directory)
        prefixes = runners(directory, port, args.plain)
        prefixes = {name: each for name, each in prefixes.items() if name in (args.runner or [name]) or not each}
        report(measure(chosen, prefixes, directory, args.rounds, args.seconds), chosen, list(prefixes))
        if not args.job or "scaling" in args.job:
            print("\nBy the size of the policy:\n")
            print_table(scaling.HEADINGS, scaling.rows(Path(top)))


if __name__ == "__main__":
    main()
