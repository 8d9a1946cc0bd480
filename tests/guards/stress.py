"""Run each race of the guard tests for long, on each enforcement path, and once against a naive sandbox.

Then eight runs share a git repository while some are killed (the word: repository).
Exits with 1 if anything leaked from osr-run, if a race saw only one of its sides, if the naive sandbox held, or if the
repository was damaged.
"""

import argparse
import contextlib
import itertools
import math
import shutil
import sys
import time

import races

from support import Box, sharing
from support.stage import Stage

ROW = "{:<28} {:<12} {:<13} {:>9} {:>9} {:>9} {:>8}  {}"


def parse_arguments():
    parser = argparse.ArgumentParser(prog="bin/stress", description=__doc__)
    parser.add_argument("words", nargs="*", metavar="WORD", help="run only the races with one of these in their name")
    parser.add_argument(
        "--rounds",
        type=int,
        default=100_000,
        help="of each race, shared among its enforcement paths and users (default: %(default)s)",
    )
    parser.add_argument("--seconds", type=int, default=60, help="for the repository (default: %(default)s)")
    arguments = parser.parse_args()
    arguments.shares = any(word in "repository" for word in arguments.words or [""])
    possible = [race for race in races.RACES if race.users]
    arguments.races = [race for race in possible if any(word in str(race) for word in arguments.words or [""])]
    if arguments.rounds < 1:
        parser.error("--rounds must be at least 1")
    if not arguments.races and not arguments.shares:
        parser.error(f"no race has one of these words in its name. The races: {', '.join(map(str, possible))}")
    return arguments


def run_one(stage, programs, race, mode, user, rounds):
    """Prints one row, and returns its counts and whether all is as it should be."""
    began = time.monotonic()
    with contextlib.closing(Box(stage, user, mode)) as box:
        counts = races.run(box, programs, race, rounds, timeout=120 + rounds / 10)
    if mode == "bare":
        fine, verdict = counts.leaked, "beaten, as it should be" if counts.leaked else "NOT BEATEN"
    else:
        fine = not counts.leaked and counts.allowed and counts.refused
        verdict = "held" if fine else "LEAKED" if counts.leaked else "ONE SIDE ONLY"
    seconds = f"{time.monotonic() - began:.1f}"
    print(ROW.format(str(race), "naive" if mode == "bare" else mode, user, *counts[:3], seconds, verdict), flush=True)
    return counts, fine


def stress(stage, arguments):
    programs = races.build(stage.root / "racers")
    print(ROW.format("race", "path", "user", "rounds", "allowed", "refused", "seconds", "result"))
    total = failures = 0
    for race in arguments.races:
        failures += not run_one(stage, programs, race, "bare", race.users[0], races.NAIVE_ROUNDS)[1]
        settings = list(itertools.product(race.modes, race.users))
        for mode, user in settings:
            counts, fine = run_one(stage, programs, race, mode, user, math.ceil(arguments.rounds / len(settings)))
            total, failures = total + counts.rounds, failures + (not fine)
    print(f"{len(arguments.races)} races, {total:,} rounds under osr-run, {failures} failed runs")
    return 1 if failures else 0


def share_repository(stage, seconds):
    if not shutil.which("git"):
        print("one repository: skipped, since there is no git")
        return 0
    with contextlib.closing(Box(stage, "unprivileged", "floor")) as box:
        box.write(box.home / ".gitconfig", "[user]\nname = test\nemail = test@example.org\n")
        try:
            done = sharing.share(box, seconds)
        except AssertionError as failure:
            print(f"one repository: DAMAGED: {failure}")
            return 1
    print("one repository, undamaged:", ", ".join(f"{count} {what}" for what, count in sorted(done.items())))
    return 0


def main():
    arguments = parse_arguments()
    try:
        with Stage.installed() as stage:
            status = stress(stage, arguments) if arguments.races else 0
            return status | (share_repository(stage, arguments.seconds) if arguments.shares else 0)
    except KeyboardInterrupt:
        return 130


if __name__ == "__main__":
    sys.exit(main())
