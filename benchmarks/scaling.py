"""How the cost of a decision and of loading depends on the number of path rules and roles.

Run by itself, it times `osr check` and `osr diff` on the largest policy. With `--growth OSR-RUN`, it times jobs under
`untrusted` at one and ten times their size.
"""

import argparse
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

from osrsandbox.aci.reading.loader import load
from osrsandbox.adf.decision import Adf
from osrsandbox.model.requests import Target
from osrsandbox.model.transitions import start

HEADINGS = ["Path rules", "Roles", "Decision, µs", "Against the first", "Loading, ms", "Loading per rule, µs"]
SIZES = [(10, 10), (2_500, 50), (5_000, 100), (10_000, 200)]
DECISIONS = 20_000


def policy_text(rules, roles):
    text = f'version = 1\n[users."*"]\nroles = {json.dumps([f"role{n}" for n in range(roles)])}\n'
    for n in range(roles):
        paths = [f"/srv/team{n}/project{rule}" for rule in range(n, rules, roles)]
        text += f'[types.type{n}]\npaths = {json.dumps(paths)}\n[roles.role{n}]\nfiles = {{ type{n} = "r" }}\n'
    return text


def seconds(action):
    started = time.perf_counter()
    action()
    return time.perf_counter() - started


def decider(policy, rules, roles):
    """From a real path to the mask of what is granted, as the supervisor does it, on paths all over the policy."""
    adf, subject = Adf(policy), start(policy.graph, policy.user("someone"))
    chosen = [n * 7919 % rules for n in range(DECISIONS)]
    paths = [b"/srv/team%d/project%d/src/file.c" % (rule % roles, rule) for rule in chosen]
    return lambda: [adf.granted(subject, Target.FILE, policy.paths.types_of(path)) for path in paths]


def rows(directory):
    loaders, deciders = [], []
    for rules, roles in SIZES:
        path = directory / f"scale{rules}.toml"
        path.write_text(policy_text(rules, roles))
        loaders.append(lambda path=path: load(str(path)))
        deciders.append(decider(loaders[-1](), rules, roles))
    # Interleaved, and the best of each, since noise only ever adds.
    loading = [min(times) for times in zip(*([seconds(each) for each in loaders] for _ in range(5)), strict=True)]
    deciding = [min(times) for times in zip(*([seconds(each) for each in deciders] for _ in range(15)), strict=True)]
    return [
        [
            f"{rules:,}",
            str(roles),
            f"{decided / DECISIONS * 1e6:.2f}",
            f"{decided / deciding[0]:.2f}x",
            f"{loaded * 1e3:.0f}",
            f"{loaded / rules * 1e6:.0f}",
        ]
        for (rules, roles), decided, loaded in zip(SIZES, deciding, loading, strict=True)
    ]


def processor_seconds(*words):
    before = os.times()
    command = [sys.executable, "-c", "from osrsandbox.cli.main import main; exit(main())", *words]
    assert subprocess.run(command, stdout=subprocess.DEVNULL).returncode in (0, 1)
    return sum(os.times()[2:4]) - sum(before[2:4])


def time_questions(directory):
    text = policy_text(*SIZES[-1])
    old, edited, moved = (directory / f"{name}.toml" for name in ("old", "edited", "moved"))
    old.write_text(text)
    edited.write_text(text.replace('type7 = "r"', 'type7 = "rw"'))
    moved.write_text(text.replace("/srv/", "/opt/"))
    for what, words in {
        "osr check, a warning for each rule": ("check", old),
        "osr diff, one right changed": ("diff", old, edited),
        "osr diff, every rule changed": ("diff", old, moved),
    }.items():
        print(f"{what}: {min(processor_seconds(*words) for _ in range(5)):.2f} s of processor time")


def deep_tree(project, size, name="d"):
    here = os.open(project, os.O_RDONLY)
    for _ in range(size):
        os.mkdir(name, dir_fd=here)
        here, above = os.open(name, os.O_RDONLY, dir_fd=here), here
        os.close(above)
    os.close(here)
    return ["rm", "-rf", name], {}


def tokens(project, size):
    return ["true"], {f"N{n}_TOKEN": f"dummy-{n:024}" for n in range(size)}


def packages(project, size, names="one"):
    """Each file has `names`: one, a second outside the project, or many in its folder, which is quicker to make."""
    for n in range(size):
        folder = project / f"node_modules/p{n // 100}"
        if not n % 100:
            folder.mkdir(parents=True)
        if n % 100 and names == "many":
            os.link(folder / "0.js", folder / f"{n % 100}.js")
        else:
            (folder / f"{n % 100}.js").touch()
        if names == "two":
            os.link(folder / f"{n % 100}.js", project.parent / f"stored{n}")
    return ["rm", "-rf", "node_modules"], {}


def large_folder(project, size):
    packages(project, size, "many")
    source = "import os\ntry: os.rename('node_modules', 'old')\nexcept OSError as failure: os._exit(failure.errno - 18)"
    return ["/usr/bin/python3", "-IS", "-c", source], {}


def repositories(project, size):
    """The command writes in each, so all of them are found and guarded."""
    for n in range(size):
        git = project / f"vendor/r{n}/.git"
        for name in ("objects", "refs", "hooks"):
            (git / name).mkdir(parents=True)
        (git / "HEAD").write_text("ref: refs/heads/main\n")
        (git / "config").write_text("[core]\n\trepositoryformatversion = 0\n")
    return ["sh", "-ec", "for each in vendor/*; do echo >$each/file; done"], {}


# Each prepares a project of some size, and returns a command and its variables.
GROWTH = {
    "`rm -rf` of a tree, by levels": (300, deep_tree),
    "The same with names of 12 bytes": (300, lambda project, size: deep_tree(project, size, "d" * 12)),
    "Start-up, by secret variables": (500, tokens),
    "Writing in nested repositories, by repositories": (200, repositories),
    "`rm -rf`, by files": (3_000, packages),
    "The same with hard links": (3_000, lambda project, size: packages(project, size, "two")),
    "Renaming `node_modules` (or `EXDEV`), by entries": (25_000, large_folder),
}


def cost(prefix, prepare, size):
    """Seconds of processor time, and the megabytes of the largest process. None if the job failed."""
    top = Path(tempfile.mkdtemp())
    try:
        for name in ("home", "project", "tmp"):
            (top / name).mkdir()
        subprocess.run(["git", "init", "-q", top / "project"], check=True)
        command, variables = prepare(top / "project", size)
        variables |= {"PATH": "/usr/bin:/bin", "HOME": f"{top}/home", "TMPDIR": f"{top}/tmp"}
        job = subprocess.Popen([*prefix, *command], cwd=top / "project", env=variables, stderr=subprocess.DEVNULL)
        _, job.returncode, usage = os.wait4(job.pid, 0)
        return None if job.returncode else (usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
    finally:
        subprocess.run(["rm", "-rf", top], check=True)


def time_growth(osr_run, word):
    print("| Job | Size | Bare, s | `untrusted`, s | MB |\n| --- | --- | --- | --- | --- |")
    for job, (smallest, prepare) in GROWTH.items():
        for size in (smallest, 10 * smallest) if word in job else ():
            bare, inside = (cost(prefix, prepare, size) for prefix in ([], [osr_run, "-p", "untrusted", "--"]))
            shown = f"{inside[0]:.2f} | {inside[1]:.0f}" if inside else "fails |"
            print(f"| {job} | {size:,} | {bare[0]:.2f} | {shown} |", flush=True)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--growth", metavar="OSR-RUN", type=os.path.abspath)
    parser.add_argument("--job", default="", help="only the jobs with this in their name")
    args = parser.parse_args()
    if args.growth:
        time_growth(args.growth, args.job)
    else:
        with tempfile.TemporaryDirectory() as scratch:
            time_questions(Path(scratch))
