"""Times each job under each sandbox, interleaved, and prints medians, spread and ratios as Markdown."""

import argparse
import importlib.util
import os
import random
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

START_UP = "start-up"
SANDLOCK = """
import os, sys
from sandlock import Sandbox
port, readable = sys.argv[1], ["/usr", "/lib", "/lib64", "/bin", "/etc", "/proc", "/dev", sys.prefix, sys.base_prefix]
network = {"net_allow": [f"127.0.0.1:{port}"], "net_allow_bind": [port]}
sandbox = Sandbox(
    fs_readable=[path for path in readable if os.path.exists(path)],
    fs_writable=[os.getcwd(), "/tmp", "/dev/null"],
    **(network if sys.argv[2] == "./loopback" else {}),
)
result = sandbox.run(sys.argv[2:])
sys.stderr.buffer.write(result.stderr)
sys.exit(result.exit_code)
"""


def runners(directory, port):
    osr_run = [os.environ.get("OSR_RUN") or str(Path(sys.executable).with_name("osr-run"))]
    # A role on any program at all takes a run off the fast path.
    gaining = directory.parent / "gaining.toml"
    gaining.write_text(
        'version = 1\nextends = ["workspace"]\n[roles.keeper]\nfiles = { secret = "r" }\n'
        '[executables."/usr/bin/head"]\nroles = ["keeper"]\n'
    )
    found = {
        "bare": [],
        "osr-run": [*osr_run, "--"],
        "--fast": [*osr_run, "--fast", "--"],
        "gaining role": [*osr_run, "-p", str(gaining), "--"],
        "`**` rule": [*osr_run, "--deny", "**/.envrc", "--"],
    }
    if importlib.util.find_spec("sandlock"):
        found["sandlock"] = [sys.executable, "-c", SANDLOCK, str(port)]
    if shutil.which("bwrap"):
        writable = [word for path in ("/tmp", str(directory)) for word in ("--bind", path, path)]
        found["bubblewrap"] = ["bwrap", "--ro-bind", "/", "/", "--dev", "/dev", *writable, "--unshare-all", "--"]
    for name in {"sandlock", "bubblewrap"} - set(found):
        print(f"{name} is not installed, and is left out", file=sys.stderr)
    return found


def timed(command, directory):
    jobs.reset(directory)
    started = time.perf_counter()
    done = subprocess.run(command, cwd=directory, stdin=subprocess.DEVNULL, capture_output=True, text=True)
    elapsed = time.perf_counter() - started
    if done.returncode:
        sys.exit(f"{command} failed with status {done.returncode}:\n{done.stderr}")
    return elapsed * 1000


def measure(commands, prefixes, directory, rounds):
    """Milliseconds by job and runner. The first round only warms the caches."""
    samples, shuffler = {}, random.Random(0)
    for round_number in range(rounds + 1):
        print(f"round {round_number} of {rounds}", file=sys.stderr)
        for job, command in commands.items():
            entrants = {name: [*prefix, *command] for name, prefix in prefixes.items()}
            if job == START_UP:
                entrants["python"] = [sys.executable, "-c", "pass"]
            # Start-up is cheap to time, and every other row depends on it.
            order = list(entrants) * (4 if job == START_UP else 1)
            for name in shuffler.sample(order, len(order)):
                elapsed = timed(entrants[name], directory)
                if round_number:
                    samples.setdefault((job, name), []).append(elapsed)
    return samples


def report(samples, job_names, runner_names):
    median = {key: statistics.median(values) for key, values in samples.items()}

    def net(job, runner):
        return median[job, runner] - (0 if job == START_UP else median[START_UP, runner])

    def cell(job, runner):
        low, _, high = statistics.quantiles(samples[job, runner], n=4)
        base = median[START_UP, "python"] if job == START_UP else net(job, "bare")
        ratio = "" if runner == "bare" else f" ({net(job, runner) / base:.2f}x)"
        return f"{net(job, runner):,.0f} ±{(high - low) / 2:.0f}{ratio}"

    print("Median ms, with half the interquartile range. Start-up is subtracted except in its own row, whose ratios")
    print(f"are to `python -c pass` ({median[START_UP, 'python']:.1f} ms); the other ratios are to bare.\n")
    print_table(["Job", *runner_names], [[job, *(cell(job, name) for name in runner_names)] for job in job_names])
    ours = [name for name in runner_names if name not in ("bare", "sandlock", "bubblewrap")]
    if "sandlock" in runner_names:
        print("\nAs a share of sandlock's time:\n")
        rows = [[job, *(f"{net(job, name) / net(job, 'sandlock'):.2f}" for name in ours)] for job in job_names]
        print_table(["Job", *ours], rows)


def print_table(headings, rows):
    for row in (headings, ["---"] * len(headings), *rows):
        print("| " + " | ".join(row) + " |")


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=9, choices=range(2, 100), metavar="N")
    parser.add_argument("--job", action="append", help="only this job, or 'scaling'")
    parser.add_argument("--runner", action="append", help="only this runner, beside bare")
    parser.add_argument("--directory", default="/var/tmp", help="where the jobs' files go")
    args = parser.parse_args()
    port = free_port()
    commands = {job: each for job, each in jobs.commands(port).items() if job in (args.job or [job]) or job == START_UP}
    with tempfile.TemporaryDirectory(prefix="osr-benchmark-", dir=args.directory) as top:
        directory = Path(top, "work")
        directory.mkdir()
        jobs.prepare(directory)
        prefixes = runners(directory, port)
        prefixes = {name: each for name, each in prefixes.items() if name in (args.runner or [name]) or not each}
        report(measure(commands, prefixes, directory, args.rounds), list(commands), list(prefixes))
        if not args.job or "scaling" in args.job:
            print("\nBy the size of the policy:\n")
            print_table(scaling.HEADINGS, scaling.rows(Path(top)))


if __name__ == "__main__":
    main()
