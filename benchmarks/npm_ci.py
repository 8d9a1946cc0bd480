"""Times `npm ci` of an ordinary web project, bare and under `install`, interleaved and unprivileged.

It uses the registry that npm is set up for. The caches are warm, so no download hides the sandbox's cost.
"""

import argparse
import json
import os
import resource
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

from compare import median_and_spread, print_table, unprivileged_in
from jobs import SYSTEM_PATH

sys.path.append(str(Path(__file__).resolve().parents[1] / "tests"))
from support.stage import Stage  # a copy of this checkout that any user can run, with its loop compiled

DEPENDENCIES = {
    "@babel/core": "7.27.4",
    "@babel/preset-env": "7.27.2",
    "core-js": "3.42.0",
    "esbuild": "0.25.5",
    "eslint": "9.28.0",
    "express": "5.1.0",
    "jest": "29.7.0",
    "react": "19.1.0",
    "react-dom": "19.1.0",
    "typescript": "5.8.3",
    "webpack": "5.99.9",
}
FEWEST_PACKAGES = 500
PASSED_ON = ("SSL_CERT_FILE", "NODE_EXTRA_CA_CERTS", "HTTPS_PROXY", "https_proxy")
NPM_CI = ["npm", "ci", "--prefer-offline"]


def run(command, project):
    """Seconds of wall time, and of CPU time in every process."""
    environment = {name: os.environ[name] for name in PASSED_ON if name in os.environ}
    environment |= {"PATH": SYSTEM_PATH, "HOME": str(project.parent / "home"), "LANG": "C.UTF-8"}
    used, started = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]), time.perf_counter()
    done = subprocess.run(command, cwd=project, env=environment, input="", capture_output=True, text=True)
    if done.returncode:
        sys.exit(f"{command} failed with status {done.returncode}:\n{done.stderr}")
    return time.perf_counter() - started, sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - used


def prepare(top, registry, own_project):
    """Returns the project, and how many packages its lock file has."""
    project, home = top / "project", top / "home"
    project.mkdir()
    home.mkdir()
    (home / ".npmrc").write_text(f"registry={registry}\nfund=false\naudit=false\nupdate-notifier=false\n")
    (project / ".gitignore").write_text("node_modules\n")
    run(["git", "init", "--quiet"], project)
    for name, text in (own_project or {"package.json": json.dumps({"dependencies": DEPENDENCIES})}).items():
        (project / name).write_text(text)
    if not own_project:
        run(["npm", "install", "--package-lock-only"], project)
    return project, len(json.loads((project / "package-lock.json").read_text())["packages"]) - 1


def measure(prefixes, project, rounds):
    samples = {name: [] for name in prefixes}
    for number in range(rounds + 1):  # the first fills the caches
        print(f"round {number}", file=sys.stderr)
        for name in [*prefixes][:: 1 if number % 2 else -1]:
            shutil.rmtree(project / "node_modules", ignore_errors=True)
            samples[name] += [run([*prefixes[name], *NPM_CI], project)][: bool(number)]
    return samples


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5, choices=range(1, 100), metavar="N")
    parser.add_argument("--project", type=Path, help="take package.json and package-lock.json from this folder")
    args = parser.parse_args()
    names = ("package.json", "package-lock.json") if args.project else ()
    own_project = {name: (args.project / name).read_text() for name in names}
    registry = subprocess.run(["npm", "config", "get", "registry"], capture_output=True, text=True, check=True).stdout
    with Stage.installed() as stage, unprivileged_in(None) as top:
        osr_run = stage.bin / "osr-run"
        project, count = prepare(Path(top), registry.strip(), own_project)
        if count <= FEWEST_PACKAGES and not own_project:
            sys.exit(f"the lock file has only {count} packages")
        samples = measure({"bare": [], "install": [osr_run, "-p", "install", "--"]}, project, args.rounds)
    print(f"`npm ci` of {count} packages, with start-up. Medians of {args.rounds} rounds.\n")
    rows = []
    for index, what in enumerate(("Wall time", "CPU time")):
        bare, ours = ([each[index] for each in samples[name]] for name in ("bare", "install"))
        ratio = median_and_spread([one / other for one, other in zip(ours, bare, strict=True)])
        seconds = (f"{statistics.median(each):.2f}" for each in (bare, ours))
        rows.append([what, *seconds, "{:.2f} ±{:.2f}".format(*ratio)])
    print_table(["", "Bare, s", "`install`, s", "Ratio"], rows)


if __name__ == "__main__":
    main()
