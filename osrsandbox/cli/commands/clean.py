"""`osr clean`: remove the caches and temporary files that runs have left."""

from __future__ import annotations

import argparse
import os
import sys

from osrsandbox.aci.context import Context
from osrsandbox.aci.project import own_places, top_of
from osrsandbox.aef.start.requirements import inside_sandbox
from osrsandbox.changes.history import remove
from osrsandbox.cli.output import counted, tilde
from osrsandbox.cli.running.scratch import PREFIX, is_held, own_directories, remove_tree
from osrsandbox.errors import OsrError
from osrsandbox.recording.store import Store
from osrsandbox.text import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--all", action="store_true", help="every project's, and not only this one's")
    parser.add_argument("--runs", action="store_true", help="the kept runs too, which then cannot be undone")
    parser.add_argument("--dry-run", action="store_true", help="show what would be removed")
    parser.epilog = """\
What a run is using now stays. The project's own files are never touched, but a
virtual environment that Poetry keeps in its cache must be installed again.

Examples:
  osr clean --dry-run
  osr clean --all --runs

Exit status: 1 if something had to stay."""


def run(args: argparse.Namespace) -> int:
    if inside_sandbox():
        raise OsrError("osr clean works outside a sandbox")
    context = Context.current()
    places = own_places(context)
    (caches, cache), (temporaries, temporary) = (os.path.split(places[f"PROJECT_{each}"]) for each in ("CACHE", "TMP"))
    folders = own_directories(caches, b"" if args.all else cache)
    folders += own_directories(temporaries, PREFIX if args.all else temporary)
    verb = "Would remove" if args.dry_run else "Removed"
    stayed = [folder for folder in folders if not _clean(folder, verb, args.dry_run)]
    records = Store.of(context).records(None if args.all else top_of(context))
    if args.runs and records:
        remove([] if args.dry_run else records)
        going = [] if args.dry_run else [*filter(os.path.exists, records)]
        print(f"{verb} {counted(len(records) - len(going), 'kept run')}")
        stayed += going
    elif not folders:
        print("Nothing to remove" + ("." if args.all else " for this project. --all cleans every project."))
    if records and not args.runs:
        print(f"Still kept for 'osr undo': {counted(len(records), 'run')}. --runs removes those too.")
    return 1 if stayed else 0


def _clean(folder: bytes, verb: str, dry_run: bool) -> bool:
    shown = tilde(printable(folder))
    try:
        if os.access(folder, os.R_OK) and is_held(folder):
            print(f"osr: {shown} stays: a run is using it", file=sys.stderr)
            return False
        size = _size(folder)
        if not dry_run:
            remove_tree(folder)
    except OSError as error:
        print(f"osr: cannot remove all of {shown}: {error.strerror}", file=sys.stderr)
        return False
    print(f"{verb} {shown} ({size / 1e6:,.1f} MB)")
    return True


def _size(top: bytes) -> int:
    total, pending = 0, [top]
    while pending:
        try:
            with os.scandir(pending.pop()) as entries:
                for entry in entries:
                    total += entry.stat(follow_symlinks=False).st_blocks * 512
                    pending += [entry.path] * entry.is_dir(follow_symlinks=False)
        except OSError:
            continue  # closed, or too deep: the figure is only a guide
    return total
