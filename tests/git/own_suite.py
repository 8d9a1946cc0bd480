"""Run git's own test scripts bare and under `untrusted`, and print where the outcomes differ.

Each runs twice in the sandbox. With its repositories in $TMPDIR, which is not guarded, no outcome may differ. With them
in the project, one may only at or after a refusal that docs/reference/tools.md states: a script's tests build
on each other. Exits with 1 otherwise. Root runs the tests as nobody. They come from Debian's source package, which
needs make, gcc and zlib1g-dev.
"""

import argparse
import contextlib
import json
import re
import subprocess
import sys
import tempfile
from collections import Counter
from pathlib import Path

from support import CHECKOUT, Box
from support.stage import Stage

SCRIPTS = """
    t1301 t1303 t1305 t1307 t1308 t2400 t2401 t2402 t2403 t2404 t2405 t2406 t2407 t3400 t3402 t3403 t3407 t3418 t3510
    t3903 t3905 t4151 t7401 t7402 t7403 t7407 t7409 t7030 t7510 t7528
""".split()
LEAN = "CFLAGS=-O0 NO_CURL=1 NO_EXPAT=1 NO_GETTEXT=1 NO_OPENSSL=1 NO_PERL=1 NO_TCLTK=1".split()
# The rows of the table in docs/reference/tools.md, each with what the object and the reason of its denials match.
REFUSALS = {
    "A setting that is not on the allow-list": r"/config(\.worktree)? .*(not known to be harmless|must stay|no URL)",
    "A step or an option that is not": r"/(rebase-\w+|sequencer)/\S+ .*not known to be harmless",
    "A hook": r"/hooks\b",
    "A bare repository": r"(?<!/\.git)/HEAD ",
    "A `.git` that leads elsewhere": r"/\.git ",
    "Another way of writing a control file": r"/\.git/(.*/)?(config|config\.worktree|gitdir|commondir|index) ",
    "Borrowed objects": r"/alternates ",
    "A link in a git directory, or moving a repository": r"through a link|leads to one of git's control files",
    "A name that runs later, or is a secret's": r"\[.*(runs-later|project-secret)",
}


class Stop(Exception):
    """The comparison cannot be made. The text is for the user."""


def parse_arguments():
    parser = argparse.ArgumentParser(prog="bin/git-tests", description=__doc__)
    parser.add_argument("scripts", nargs="*", default=SCRIPTS, metavar="NUMBER", help=f"default: {' '.join(SCRIPTS)}")
    parser.add_argument("--source", type=Path, help="a tree of git's source, in place of Debian's. It is built there")
    parser.add_argument("-v", "--verbose", action="store_true", help="show each refusal and each test that differs")
    return parser.parse_args()


def must(*command, cwd):
    done = subprocess.run(command, cwd=cwd, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True)
    if done.returncode:
        raise Stop(f"{command[0]} failed:\n{done.stdout[-2000:]}")


def fetch(folder):
    """From the machine's own mirror, with lists of our own, so that its apt stays as it is."""
    for name in ("parts", "lists/partial", "cache"):
        (folder / name).mkdir(parents=True)
    for file in (*Path("/etc/apt").glob("sources.list"), *Path("/etc/apt/sources.list.d").glob("debian.*")):
        text = re.sub(r"(?m)^(Types: )?deb\b(?!-)", r"\1deb-src", file.read_text())
        (folder / "parts" / file.name).write_text(text)
    places = {"Etc::SourceList": "none", "Etc::SourceParts": "parts", "State::Lists": "lists", "Cache": "cache"}
    options = [f"-oDir::{key}={folder / name}" for key, name in places.items()]
    must("apt-get", *options, "update", cwd=folder)
    must("apt-get", *options, "source", "--download-only", "git", cwd=folder)
    must("tar", "xf", next(folder.glob("git_*.orig.tar.*z")), cwd=folder)
    return next(folder.glob("git-*/"))


def outcomes(stage, script, where):
    """For each test: its line of output, and the refusals since the one before."""
    with contextlib.closing(Box(stage, "unprivileged", "bare")) as box:
        # Sockets of gpg-agent lie beneath, and their paths must be short.
        box.env["TMPDIR"], box.workspace = "/tmp", box.mkdir(box.root / "w")
        root, tidy = ("$PWD", "") if where == "project" else ("$(mktemp -d)", 'rm -rf "$root"')
        command = f'root={root}; cd "$1"; TEST_OUTPUT_DIRECTORY=$root sh "$2" --root="$root"; {tidy}'
        sandbox = [stage.bin / "osr-run", "-p", "untrusted", "--quiet", "--denials-fd", 3, "--"] * (where != "bare")
        words = [*sandbox, "sh", "-c", command, "sh", script.parent, script.name]
        output = box.bare("sh", "-c", 'exec "$@" 3>&1', "sh", *words, timeout=1800).stdout
    found, refusals = [], []
    for line in output.splitlines():
        if line.startswith('{"'):
            record = json.loads(line)
            refusals.append(f"{record.get('object')} {record.get('reason')} {record.get('types')}")
        elif re.match(r"(not )?ok \d+ ", line):
            found.append((line, refusals))
            refusals = []
    return found


def verdict(line):
    return "failed" if line.startswith("not") else "skipped" if "# skip" in line.lower() else "passed"


def kind_of(refusal):
    return next((kind for kind, pattern in REFUSALS.items() if re.search(pattern, refusal)), None)


def compare(stage, script, totals, verbose):
    bare = [verdict(line) for line, _ in outcomes(stage, script, "bare")]
    totals.update({"tests": len(bare), "pass bare": bare.count("passed")})
    print(f"{script.name}: {len(bare)} tests, {bare.count('passed')} pass bare", flush=True)
    for where in ("$TMPDIR", "project"):
        inside, was_refused = outcomes(stage, script, where), False
        inside += [("not ok: it was not reached", [])] * (len(bare) - len(inside))
        for before, (line, refusals) in zip(bare, inside, strict=False):
            kinds = set(filter(None, map(kind_of, refusals))) if where == "project" else set()
            was_refused |= bool(kinds)
            if verdict(line) == before:
                totals[f"are the same in {where}"] += 1
                continue
            cause = min(kinds) if kinds else "after a refusal" if was_refused else "UNEXPLAINED"
            totals[f"differ in {where}: {cause}"] += 1
            if verbose or cause == "UNEXPLAINED":
                print(f"  {where}: {line} ({cause})", *(f"      {each}" for each in dict.fromkeys(refusals)), sep="\n")


def run(arguments, scratch, stage):
    if missing := [kind for kind in REFUSALS if kind not in (CHECKOUT / "docs/reference/tools.md").read_text()]:
        raise Stop(f"docs/reference/tools.md does not state: {'; '.join(missing)}")
    source = arguments.source or fetch(scratch)
    must("make", "-j2", *LEAN, cwd=source)
    # The wrappers that it has built name the tree, which the tester may be unable to read.
    must("cp", "-a", source.resolve(), copy := stage.root / "git", cwd=scratch)
    for wrapper in (*copy.glob("bin-wrappers/*"), copy / "GIT-BUILD-OPTIONS"):
        wrapper.write_text(wrapper.read_text().replace(str(source.resolve()), str(copy)))
    must("chmod", "-R", "a+rX", copy, cwd=scratch)
    totals = Counter()
    for number in arguments.scripts:
        if not (script := next(copy.glob(f"t/{number}-*.sh"), None)):
            raise Stop(f"git has no script {number}")
        compare(stage, script, totals, arguments.verbose)
    for what, count in sorted(totals.items()):
        print(f"{count:6} {what}")
    return int(any("UNEXPLAINED" in what for what in totals))


def main():
    arguments = parse_arguments()
    try:
        with tempfile.TemporaryDirectory() as scratch, Stage.installed() as stage:
            return run(arguments, Path(scratch), stage)
    except (Stop, OSError) as error:
        print(f"git-tests: {error}", file=sys.stderr)
        return 2
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
