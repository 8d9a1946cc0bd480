"""`osr completion`: a script for bash, zsh or fish, made from the commands' own parsers.

Each script in shells/ walks the command line and looks its place up in a table, which is the part made here. A place
is a command and then: an option that takes a value, a positional's number, "rest", "-" (the options) or "--".
"""

from __future__ import annotations

import argparse
import shlex
from collections.abc import Iterable, Iterator, Mapping
from importlib import resources
from typing import NamedTuple

from osrsandbox.aci.sources.schema import SECTIONS
from osrsandbox.aci.sources.source import shipped_names
from osrsandbox.cli.main import COMMANDS, command_parser
from osrsandbox.cli.running.options import build_parser
from osrsandbox.demos.lesson import lessons
from osrsandbox.model.requests import Request

SHELLS = ("bash", "zsh", "fish")
_POLICIES = {"NAME|FILE", "POLICY", "OLD", "NEW"}
_FILES = {"FILE", "PATH", "DIR", "LOG", "SOCKET", "OBJECT"}


class Offer(NamedTuple):
    kind: str  # words; files (the words and file names); subcommand; command (another program's line starts here)
    words: Mapping[str, str]  # each with its description


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("shell", choices=SHELLS, help="the shell to print it for")
    parser.epilog = """\
One script completes both osr and osr-run. Make it again after an upgrade.

Examples:
  source <(osr completion bash)    in ~/.bashrc
  source <(osr completion zsh)     in ~/.zshrc, after compinit
  osr completion fish > ~/.config/fish/conf.d/osr.fish"""


def run(args: argparse.Namespace) -> int:
    frame = resources.files(__package__).joinpath("shells", f"osr.{args.shell}").read_text("utf-8")
    write = {"bash": _bash_case, "zsh": _zsh_case, "fish": _fish_case}[args.shell]
    print(frame.replace("#TABLE", "\n".join(write(place, offer) for place, offer in places())), end="")
    return 0


def places() -> Iterator[tuple[str, Offer]]:
    commands = {name: summary for name, (_, summary) in COMMANDS.items()}
    yield "osr -", Offer("words", {"--help": "list the commands", "--version": "print the version"})
    yield "osr 0", Offer("subcommand", commands | {"help": "Describe a command"})
    yield "osr help 0", Offer("words", commands)
    for name in commands:
        yield from _places_of(f"osr {name}", command_parser(name))
    yield from _places_of("osr-run", build_parser())


def _places_of(command: str, parser: argparse.ArgumentParser) -> Iterator[tuple[str, Offer]]:
    # argparse has no public way to list what a parser takes.
    options = [action for action in parser._actions if action.option_strings]
    shown = {flag: _help(each) for each in options if each.help != argparse.SUPPRESS for flag in each.option_strings}
    yield f"{command} -", Offer("words", shown)
    for action in options:
        if action.nargs != 0:
            yield from ((f"{command} {flag}", _offer(command, action)) for flag in action.option_strings)

    positionals = [action for action in parser._actions if not action.option_strings]
    if any(action.metavar == "COMMAND" for action in positionals) or "-- COMMAND" in (parser.usage or ""):
        yield f"{command} --", Offer("command", {})
    for number, action in enumerate(positionals):
        if isinstance(action, argparse._SubParsersAction):
            summaries = {choice.dest: _help(choice) for choice in action._choices_actions}
            yield f"{command} {number}", Offer("subcommand", _plain(action.choices) | summaries)
            for name, subparser in action.choices.items():
                yield from _places_of(f"{command} {name}", subparser)
        elif action.nargs in ("*", "+", argparse.REMAINDER):
            yield f"{command} rest", _offer(command, action)
            break
        else:
            yield f"{command} {number}", _offer(command, action)


def _offer(command: str, action: argparse.Action) -> Offer:
    """What a value can be, going by its choices, or else by its name in the help."""
    name = str(action.metavar or action.dest.upper())
    if action.choices:
        return Offer("words", _plain(map(str, action.choices)))
    if name == "COMMAND":
        return Offer("command", {})
    if name == "REQUEST":
        return Offer("words", _plain(sorted(Request.__members__)))
    if name in _POLICIES or (command, name) == ("osr policies", "NAME"):
        return Offer("files" if name in _POLICIES else "words", dict.fromkeys(shipped_names(), "shipped policy"))
    if (command, name) == ("osr demo", "NAME"):
        return Offer("words", {lesson.name: lesson.title for lesson in lessons()})
    if name == "ATTRIBUTE" and command.startswith("osr role "):
        return Offer("words", _plain([*SECTIONS["roles"], "child_roles"]))
    parts = name.split("|")  # as in all|HOST:PORT|SOCKET, where lower case is literal
    return Offer("files" if _FILES.intersection(parts) else "words", _plain(filter(str.islower, parts)))


def _plain(words: Iterable[str]) -> dict[str, str]:
    return dict.fromkeys(words, "")


def _help(action: argparse.Action) -> str:
    return " ".join(((action.help or "") % vars(action)).split())


def _bash_case(place: str, offer: Offer) -> str:
    return f"    {shlex.quote(place)}) kind={offer.kind} choices=({shlex.join(offer.words)}) ;;"


def _zsh_case(place: str, offer: Offer) -> str:
    described = (word.replace(":", r"\:") + (text and f":{text}") for word, text in offer.words.items())
    return _bash_case(place, Offer(offer.kind, _plain(described)))


def _fish_case(place: str, offer: Offer) -> str:
    def quoted(text: str) -> str:
        return "'" + text.replace("\\", "\\\\").replace("'", "\\'") + "'"

    described = (quoted(word) + (text and rf"\t{quoted(text)}") for word, text in offer.words.items())
    return f"        case {quoted(place)}\n            printf '%s\\n' {' '.join([offer.kind, *described])}"
