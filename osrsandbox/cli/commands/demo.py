"""`osr demo`: list, play or copy out the lessons."""

from __future__ import annotations

import argparse
import os
from collections.abc import Sequence

from osrsandbox.audit.quoting import shell_word
from osrsandbox.cli.output import add_json_option, print_json, print_table, table
from osrsandbox.console import console
from osrsandbox.demos import keyboard
from osrsandbox.demos.home import copy_out
from osrsandbox.demos.lesson import Lesson, find, lessons
from osrsandbox.demos.notes import notes
from osrsandbox.demos.player import play, prepare_to_play
from osrsandbox.demos.screen import Quit, Screen
from osrsandbox.errors import OsrError


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "osr demo NAME [--copy DIR | --from DIR]\n       osr demo --all\n       osr demo [--list] [--json]"
    which = parser.add_mutually_exclusive_group()
    which.add_argument("name", metavar="NAME", nargs="?", help="a lesson's name or number")
    which.add_argument("--all", action="store_true", help="play every lesson, in order")
    which.add_argument("--list", action="store_true", help="list the lessons (the default)")
    files = parser.add_mutually_exclusive_group()
    files.add_argument("--copy", metavar="DIR", help="copy the lesson to a new folder, to experiment with")
    files.add_argument("--from", metavar="DIR", dest="edited", help="play it with the files of such a copy")
    add_json_option(parser)
    parser.epilog = """\
A lesson needs no privilege. It runs in a temporary home with dummy secrets,
steps on Enter in a terminal, and runs straight through in a pipe.
Exit status 1 means that an outcome was not the one that the lesson teaches.

Examples:
  osr demo --all                    the whole course, in about 15 minutes
  osr demo thief                    one lesson
  osr demo hierarchy --copy play    then edit play/policy.toml, and
  osr demo hierarchy --from play    see what changes"""


def run(args: argparse.Namespace) -> int:
    if args.name is None and (args.copy, args.edited) != (None, None):
        raise OsrError("--copy and --from are for one lesson, as in 'osr demo hierarchy --copy DIR'")
    if "" in (args.copy, args.edited):
        raise OsrError("the folder's name is empty")
    course = lessons()
    if args.name is None and not args.all:
        _list(course, args.json)
        return 0
    if args.json:
        raise OsrError("--json is for --list: a lesson prints no data")
    if args.copy is not None:
        _copy(find(args.name), args.copy, Screen(len(course)))
        return 0

    prepare_to_play()
    screen = Screen(len(course), steps=keyboard.is_attended())
    try:
        with keyboard.listening():
            return _play_all(course, screen) if args.all else _play_one(course, find(args.name), screen, args.edited)
    except Quit:
        return 0


def _list(course: Sequence[Lesson], as_json: bool) -> None:
    if as_json:
        print_json([{"number": lesson.number, "name": lesson.name, "title": lesson.title} for lesson in course])
        return
    drawn = table("", "Lesson", "Topic")
    drawn.columns[0].justify, drawn.columns[0].style, drawn.columns[1].style = "right", "dim", "cyan"
    for lesson in course:
        drawn.add_row(str(lesson.number), lesson.name, lesson.title)
    out = console()
    print_table(out, drawn)
    out.print("\n'osr demo NAME' plays one, and 'osr demo --all' the whole course.")


def _copy(lesson: Lesson, folder: str, screen: Screen) -> None:
    copy_out(lesson, folder, notes(lesson))
    word = shell_word(os.fsencode(f"./{folder}" if folder.startswith("-") else folder)).rstrip("/")
    screen.heading(f"Copied lesson {lesson.name}. Try this:")
    screen.prose(lesson.experiment)
    screen.hints(
        ("Commands", f"{word}/README.txt"),
        ("Policy", f"{word}/policy.toml"),
        ("A shell", f"sh {word}/enter"),
        ("Replay", f"osr demo {lesson.name} --from {word}"),
    )


def _play_one(course: Sequence[Lesson], lesson: Lesson, screen: Screen, edited: str | None) -> int:
    if not play(lesson, screen, edited):
        return 1
    following = [("Next", f"osr demo {each.name}") for each in course if each.number == lesson.number + 1]
    screen.hints(("Experiment", f"osr demo {lesson.name} --copy DIR"), *following)
    return 0


def _play_all(course: Sequence[Lesson], screen: Screen) -> int:
    failed = []
    try:
        for lesson in course:
            if not play(lesson, screen):
                failed.append(lesson.name)
            if lesson is not course[-1]:
                screen.pause("start the next lesson")
    except Quit:
        return 1 if failed else 0
    if failed:
        screen.heading(f"{len(failed)} of {len(course)} lessons failed: {', '.join(failed)}", "red")
        screen.hints(("Check", "osr doctor"))
        return 1
    screen.heading(f"All {len(course)} lessons went as they teach.")
    screen.hints(("Experiment", "osr demo NAME --copy DIR"), ("Your turn", "osr exercise --list"))
    return 0
