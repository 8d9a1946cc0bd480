"""`osr trust`: show what a project's .osr.toml opens, and accept it as it stands."""

from __future__ import annotations

import argparse
import json
import os
import sys

from osrsandbox.aci.context import PROJECT_FILE, Context
from osrsandbox.aci.git.layout import upwards
from osrsandbox.aef.start.requirements import inside_sandbox
from osrsandbox.aef.start.setup import make_private
from osrsandbox.cli.output import tilde
from osrsandbox.cli.project_review import review
from osrsandbox.cli.running.project_file import ProjectFile
from osrsandbox.cli.running.trust import FORMAT, Fingerprint, gone, read_record, record_path
from osrsandbox.errors import OsrError
from osrsandbox.recording.store import save
from osrsandbox.text import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--forget", action="store_true", help="withdraw the trust, so that the file has no effect")
    parser.epilog = """\
The file is the nearest .osr.toml, here or above. In a terminal you are asked
first. When the file changes, runs stop until you have trusted it again.

Examples:
  osr trust
  osr trust --forget

Exit status: 0 trusted or forgotten, 1 you said no, 2 a wrong file."""


def run(args: argparse.Namespace) -> int:
    context = Context.current()
    if inside_sandbox():
        raise OsrError("trust is given outside a sandbox: ask the user to run 'osr trust'")
    folders = [*upwards(os.path.realpath(context.cwd))]
    recorded = [each for each in folders if os.path.lexists(record_path(each, context))]
    if args.forget:
        for folder in recorded[:1]:
            os.unlink(record_path(folder, context))
        print(f"{_shown(recorded[0])} has no effect now." if recorded else "Nothing is trusted here.")
        return 0
    for folder in folders:
        if os.path.lexists(os.path.join(folder, PROJECT_FILE)):
            return _trust(ProjectFile(folder), context, folder in recorded)
        if folder in recorded:
            raise gone(folder)
    raise OsrError(f"there is no {os.fsdecode(PROJECT_FILE)} here or above")


def _trust(file: ProjectFile, context: Context, is_recorded: bool) -> int:
    fingerprint = Fingerprint.of(file, context)  # first: what changes while the user reads is then not accepted
    lines = [*review(file, fingerprint, context)]
    print(f"{_shown(file.folder)} gives each run in this project:\n", *lines, "", sep="\n")
    if is_recorded:
        try:
            change = fingerprint.change_since(read_record(file.folder, context))
        except OsrError:
            change = "the record has been damaged"
        if change is None:
            print("You have already trusted it.")
            return 0
        print(f"Since you last trusted it, {change}.")
    if sys.stdin and sys.stdin.isatty() and not _agrees():
        print("Not trusted.")
        return 1
    path = record_path(file.folder, context)
    make_private(os.path.dirname(path))
    save(path, json.dumps({"format": FORMAT, **fingerprint._asdict()}, indent=1).encode())
    print("Trusted. 'osr trust --forget' takes that back.")
    return 0


def _agrees() -> bool:
    print("Trust it? [y/N] ", end="", file=sys.stderr, flush=True)
    return sys.stdin.buffer.readline().strip().lower() in (b"y", b"yes")


def _shown(folder: bytes) -> str:
    return tilde(printable(os.path.join(folder, PROJECT_FILE)))
