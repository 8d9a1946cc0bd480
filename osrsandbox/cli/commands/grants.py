"""`osr grants`: list or forget what --ask remembers."""

from __future__ import annotations

import argparse
import os
import sys

from osrsandbox.aci.context import Context, Grant
from osrsandbox.aci.editing.remembered import Remembered, Store, project_key
from osrsandbox.aci.matching.patterns import as_bytes, as_text, escape
from osrsandbox.audit.quoting import shell_word
from osrsandbox.cli.output import add_json_option, counted, print_json
from osrsandbox.errors import OsrError, PolicyError
from osrsandbox.text import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--all", action="store_true", help="every project, and not only the current directory")
    parser.add_argument(
        "--forget",
        nargs="*",
        metavar="NUMBER|PATH|ADDRESS",
        help="forget these grants; with no value, all that would be listed",
    )
    add_json_option(parser)
    parser.epilog = """\
A run that has started keeps the grants that it has.

Examples:
  osr grants
  osr grants --forget 2 example.org:443
  osr grants --all --forget"""


def run(args: argparse.Namespace) -> int:
    context = Context.current()
    store, start = Store(context), b"" if args.all else project_key(os.path.realpath(context.cwd))
    entries: list[Remembered] = []
    damaged: dict[bytes, PolicyError] = {}
    for key in store.keys():
        try:
            entries += filter(None, [store.read(key)] if key.startswith(start) else [])
        except PolicyError as error:
            damaged[key] = error
    entries.sort()
    if args.forget is not None:
        entries = _chosen(entries, args.forget, context) if args.forget else entries
        for entry in entries:
            _forget(store, entry)
    if args.json:
        print_json([_record(store, entry, grant) for entry in entries for grant in entry.grants])
    elif args.forget is not None:
        print(f"Forgot {counted(sum(len(entry.grants) for entry in entries), 'grant')}.")
    elif entries or not damaged:
        _print(store, entries, args.all)
    for key, cause in damaged.items():
        if args.forget == []:
            store.forget(key)
            print(f"osr: removed the damaged {printable(store.path_of(key))}", file=sys.stderr)
        else:
            print(f"osr: {cause}. Mend it, or remove it with --forget", file=sys.stderr)
    return 2 if damaged and args.forget != [] else 0


def _forget(store: Store, entry: Remembered) -> None:
    store.change(entry, lambda stored: [grant for grant in stored if grant not in entry.grants])


def _chosen(entries: list[Remembered], words: list[str], context: Context) -> list[Remembered]:
    """Only the grants that `words` name. Nothing is forgotten unless each word names one."""
    listed = [(entry.key, grant) for entry in entries for grant in entry.grants]
    chosen = set()
    for word in words:
        path = os.path.join(context.cwd, os.path.expanduser(os.fsencode(word)))
        values = {os.fsencode(word), *(as_bytes(escape(form(path))) for form in (os.path.normpath, os.path.realpath))}
        numbered = [each for number, each in enumerate(listed, 1) if word == str(number)]
        if not (found := numbered or [each for each in listed if each[1].value in values or word == "all"]):
            raise OsrError(f"no grant is '{printable(word)}': give its number or its value, as 'osr grants' lists them")
        chosen.update(found)
    kept = (each._replace(grants=tuple(g for g in each.grants if (each.key, g) in chosen)) for each in entries)
    return [entry for entry in kept if entry.grants]


def _record(store: Store, entry: Remembered, grant: Grant) -> dict[str, object]:
    return {
        "project": as_text(entry.project),
        "policy": entry.policy,
        "flag": grant.flag,
        "value": as_text(grant.value),
        "exact": grant.exact,
        "file": as_text(store.path_of(entry.key)),
    }


def _print(store: Store, entries: list[Remembered], everywhere: bool) -> None:
    if not entries:
        print("No grants are remembered" + ("." if everywhere else " for this project. --all lists every project's."))
    number = 0
    for entry in entries:
        print("\n" * bool(number) + f"{printable(entry.project)}, under policy {printable(entry.policy)}")
        for grant in entry.grants:
            number += 1
            print(f"{number:>4}  {grant.flag} {shell_word(grant.value)}" + " (without what is in it)" * grant.exact)
        print(f"      in {printable(store.path_of(entry.key))}")
