"""`osr exercise`: list, lay out or check the exercises."""

from __future__ import annotations

import argparse
import os

from osrsandbox.audit.quoting import shell_word
from osrsandbox.cli.output import Sheet, add_json_option, print_json, print_table, table
from osrsandbox.console import console
from osrsandbox.demos.exercise import POLICY, Exercise, find_exercise, shipped_exercises
from osrsandbox.demos.marking import Marks, exercise_in, hand_out, mark
from osrsandbox.demos.player import prepare_to_play
from osrsandbox.errors import OsrError
from osrsandbox.text import printable


def configure(parser: argparse.ArgumentParser) -> None:
    parser.usage = "osr exercise NAME FOLDER\n       osr exercise [NAME] --check FOLDER\n       osr exercise [--list]"
    parser.add_argument("name", metavar="NAME", nargs="?", help="an exercise's name or number, or a teacher's file")
    parser.add_argument("folder", metavar="FOLDER", nargs="?", help="a new or empty folder to lay it out in")
    which = parser.add_mutually_exclusive_group()
    which.add_argument("--list", action="store_true", help="list the exercises (the default)")
    which.add_argument("--check", metavar="FOLDER", help="run the goals against the policy in FOLDER")
    add_json_option(parser)
    parser.epilog = """\
Each is a story, a dummy home and a policy to mend. It needs no privilege.

Examples:
  osr exercise backup work                 then edit work/policy.toml, and
  osr exercise --check work                see which goals are met
  osr exercise backup --check work --json  mark it, whatever the folder claims

Exit status: 0 fine or solved, 1 not solved, 2 bad usage."""


def run(args: argparse.Namespace) -> int:
    if "" in (args.folder, args.check):
        raise OsrError("the folder's name is empty")
    if args.check is not None and args.folder is None:
        exercise = exercise_in(args.check, args.name)
        prepare_to_play()
        marks = mark(exercise, args.check)
        (_print_marks if args.json else _show_marks)(exercise, marks)
        return 0 if marks.solved else 1
    if args.name is None:
        _list(args.json)
    elif args.folder is None or args.list or args.check or args.json:
        raise OsrError("give NAME and FOLDER alone to lay an exercise out, as in 'osr exercise backup work'")
    else:
        _lay_out(args.name, args.folder)
    return 0


def _list(as_json: bool) -> None:
    numbered = list(enumerate(shipped_exercises(), 1))
    if as_json:
        print_json([{"number": number, "name": each.name, "title": each.title} for number, each in numbered])
        return
    drawn, out = table("", "Exercise", "Topic"), console()
    drawn.columns[0].style, drawn.columns[1].style = "dim", "cyan"
    for number, each in numbered:
        drawn.add_row(str(number), each.name, each.title)
    print_table(out, drawn)
    out.print("\n'osr exercise NAME FOLDER' lays one out.")


def _lay_out(name: str, folder: str) -> None:
    exercise = find_exercise(name)
    check = "osr exercise" + ("" if exercise.shipped else f" {shell_word(os.fsencode(os.path.abspath(name)))}")
    hand_out(exercise, folder, f"{check} --check .")
    word = shell_word(os.fsencode(f"./{folder}" if folder.startswith("-") else folder)).rstrip("/")
    sheet = Sheet()
    sheet.title(f"{printable(exercise.name)}:", "cyan", printable(exercise.title))
    sheet.row("Story", printable(" ".join(exercise.story.split())))
    for number, goal in enumerate(exercise.goals, 1):
        sheet.row("Goals", f"{number}. {printable(goal.words)}")
    sheet.gap()
    sheet.row("Edit", f"{word}/{POLICY}")
    sheet.row("Try", f"sh {word}/enter, with the commands in {word}/README.txt")
    sheet.row("Check", f"{check} --check {word}")


def _print_marks(exercise: Exercise, marks: Marks) -> None:
    goals = [
        {"goal": goal.words, "met": not faults, "hint": goal.hint if faults else None, "faults": faults}
        for goal, faults in marks.goals
    ]
    about = {"name": exercise.name, "sha256": exercise.sha256}
    print_json({**about, "solved": marks.solved, "error": marks.error, "goals": goals})


def _show_marks(exercise: Exercise, marks: Marks) -> None:
    sheet, unmet = Sheet(margin=11), [goal for goal, faults in marks.goals if faults]
    verdict = ("Solved:", "green") if marks.solved else ("Not solved:", "red")
    sheet.title(*verdict, printable(exercise.title))
    if marks.error:
        sheet.row("Error", marks.error)
        return
    for number, (goal, faults) in enumerate(marks.goals, 1):
        sheet.row("Not met" if faults else "Met", f"{number}. {printable(goal.words)}", style="red" if faults else "")
    if unmet and unmet[0].hint:
        sheet.gap()
        sheet.row("Hint", printable(unmet[0].hint))
