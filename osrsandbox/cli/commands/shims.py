"""`osr shims`: manage the wrappers that put package managers and agents in a sandbox."""

from __future__ import annotations

import argparse
import os
import sys

from osrsandbox.cli.shims import folder
from osrsandbox.cli.shims.routes import known_tools
from osrsandbox.errors import OsrError
from osrsandbox.text import listed, printable, unknown


def configure(parser: argparse.ArgumentParser) -> None:
    actions = ("add", "remove", "list", "path", "run")  # a shim calls the last
    parser.add_argument("action", choices=actions, metavar="ACTION", help="add, remove, list or path")
    parser.add_argument("names", metavar="NAME", nargs="*", help="default: each known tool that you have; each shim")
    parser.epilog = f"""\
With the shims first on PATH, `npm install` runs under the policy install, and
npx and the agents under untrusted. `npm run` and its kin pass straight through.
{folder.OFF}=1 before a command runs it with no sandbox.

Examples:
  osr shims add          for npm, uv, claude and the others that you have
  osr shims add aider    any other command runs under untrusted
  osr shims list         is each in effect?
  osr shims path         the folder to put first on PATH"""


def run(args: argparse.Namespace) -> int:
    if args.action == "run":
        from osrsandbox.cli.shims.running import run_shim

        name, *arguments = sys.argv[4:] or [""]  # after "shims run --"; argparse may drop a later "--"
        folder.check_name(name)
        return run_shim(name, arguments)
    if args.action == "path":
        print(folder.shims_folder())
    elif args.action == "list":
        _list()
    elif args.action == "add":
        _add(args.names)
    else:
        _remove(args.names)
    return 0


def _add(names: list[str]) -> None:
    for name in names:
        folder.check_name(name)
    names = names or [name for name in known_tools() if folder.real_tool(name)]
    if not names:
        raise OsrError(f"none of the known tools is on PATH: {listed(known_tools())}. Name one to add it anyway")
    for name in names:
        folder.add(name)
    print(f"Added shims for {listed(names)}.")
    if others := set(names) - known_tools().keys():
        print(f"There is no list of subcommands for {listed(others)}, so every use runs under untrusted.")
    if not any(map(folder.is_shims_folder, os.get_exec_path())):
        print(f"Put this line at the end of your shell's profile, and open a new shell:\n\n  {folder.profile_line()}")
        return
    for shim in folder.installed():
        if shim.problem and shim.name in names:
            print(f"{shim.name}: {shim.problem}")


def _remove(names: list[str]) -> None:
    present = [shim.name for shim in folder.installed()]
    for name in names:
        if name not in present:
            raise OsrError(unknown("shim", name, present) + "; 'osr shims list' lists them")
    for name in {*names} or present:
        os.unlink(os.path.join(folder.shims_folder(), name))
    print(f"Removed shims: {listed({*names} or present)}. In a shell that has used one, run 'hash -r'.")


def _list() -> None:
    shims = folder.installed()
    for shim in shims:
        state = f"not in effect: {shim.problem}" if shim.problem else printable(shim.tool or "")
        print(f"{printable(shim.name):<10} {state}")
    if not shims:
        print("There are no shims. 'osr shims add' adds them.")
