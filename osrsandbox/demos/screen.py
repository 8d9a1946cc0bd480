"""Draws a lesson, and waits for Enter where there is someone to press it."""

from __future__ import annotations

import re
import sys
import textwrap
from collections.abc import Sequence

from rich.text import Text

from osrsandbox.cli.output import console
from osrsandbox.demos.lesson import Lesson
from osrsandbox.demos.trimming import Line
from osrsandbox.text import printable

_PAGE = 80
_NARROWEST = 40
_MARKUP = re.compile(r"(`[^`]+`|\*[^*]+\*)")  # `code`, and a *term* where it is first explained
_FILE_STYLES = ((r"^\[.*\]", "bold cyan"), (r'(?<=[ \[])"[^"]*"', "green"), (r"(^|(?<= ))#.*", "not bold dim default"))


class Quit(Exception):
    """The reader has had enough."""


class Screen:
    def __init__(self, lesson_count: int) -> None:
        self._lesson_count = lesson_count
        self._out = console()
        self._width = max(self._out.width, _NARROWEST) if self._out.is_terminal else _PAGE
        self._page = min(self._width, _PAGE)
        self._bar, self._rule = "|-" if self._out.options.ascii_only else "│─"
        self._steps = sys.stdin is not None and sys.stdin.isatty() and sys.stdout.isatty()
        self._after_heading = False

    def title(self, lesson: Lesson) -> None:
        place = f"lesson {lesson.number} of {self._lesson_count}"
        gap = " " * max(self._page - len(lesson.title) - len(place), 2)
        self._print(Text())
        self._print(Text.assemble((lesson.title, "bold"), (gap + place, "dim")))
        self._print(Text(self._rule * self._page, "dim"))
        self._after_heading = True

    def prose(self, words: str) -> None:
        for paragraph in filter(None, words.strip().split("\n\n")):
            self._gap()
            self._wrap(Text(), Line(self._marked(paragraph), 0), self._page)

    def file(self, name: str, content: str) -> None:
        self._gap()
        self._print(Text(f"  {name}", "dim"))
        for line in content.splitlines():
            text = Text(printable(line.expandtabs()))
            for pattern, style in _FILE_STYLES:
                text.highlight_regex(pattern, style)
            self._wrap(Text("    "), Line(text, 4), self._width)

    def command(self, command: str) -> None:
        self._gap()
        continued = False
        for line in command.strip().splitlines():
            self._print(Text.assemble(("    " if continued else "  $ ", "bold green"), (line, "bold")))
            continued = line.endswith("\\")

    def output(self, line: Line) -> None:
        self._wrap(Text(f"  {self._bar} ", "dim"), line, self._width)

    def heading(self, words: str, colour: str = "green") -> None:
        self._gap()
        self._wrap(Text(), Line(Text.assemble((words, f"bold {colour}")), 0), self._page)
        self._after_heading = True

    def failure(self, lesson: Lesson, surprises: Sequence[str]) -> None:
        self.heading(f"Lesson {lesson.name} failed: this is not the outcome that it teaches.", "red")
        self._gap()
        for surprise in surprises:
            self._wrap(Text("  "), Line(Text(f"- {surprise}"), 2), self._page)

    def hints(self, *hints: tuple[str, str]) -> None:
        self._gap()
        for label, command in hints:
            self._print(Text.assemble((f"{label:<12}", "dim"), (command, "cyan")))

    def pause(self, action: str) -> None:
        if not self._steps:
            return
        self._out.print(Text(f"  Enter to {action}, q to quit ", "dim italic"), end="", soft_wrap=True)
        answer = sys.stdin.buffer.readline()
        if not answer.endswith(b"\n"):
            self._print(Text())
        if not self._out.is_dumb_terminal:
            self._out.file.write("\x1b[A\x1b[2K")  # the prompt is no part of the story
        if not answer or answer.strip().lower().startswith(b"q"):
            raise Quit

    def _gap(self) -> None:
        if not self._after_heading:
            self._print(Text())
        self._after_heading = False

    def _marked(self, paragraph: str) -> Text:
        coloured = self._out.color_system is not None and not self._out.no_color
        text = Text()
        for piece in _MARKUP.split(" ".join(paragraph.split())):
            if piece.startswith("*"):
                text.append(piece[1:-1], "bold")
            elif piece.startswith("`") and coloured:
                text.append(piece[1:-1], "cyan")
            else:
                text.append(piece)
        return text

    def _wrap(self, margin: Text, line: Line, width: int) -> None:
        """Breaks only between words, so that a path or a flag can be pasted."""
        room, plain, end = width - len(margin), line.text.plain, 0
        hang = " " * min(line.hang, room // 2)
        pieces = textwrap.wrap(plain, room, subsequent_indent=hang, break_long_words=False, break_on_hyphens=False)
        for number, piece in enumerate(pieces or [""]):
            words = piece.lstrip() if number else piece
            begin = plain.index(words, end)
            end = begin + len(words)
            self._print(Text.assemble(margin, hang if number else "", line.text[begin:end]))

    def _print(self, text: Text) -> None:
        text.rstrip()
        self._out.print(text, soft_wrap=True)
