"""The command line of osr-run."""

from __future__ import annotations

from types import SimpleNamespace
from typing import TYPE_CHECKING, Any, NamedTuple

from osrsandbox.errors import OsrError
from osrsandbox.text import printable, unknown

if TYPE_CHECKING:
    import argparse


class Option(NamedTuple):
    flags: str
    value: str  # its name in the help; empty for a switch
    help: str  # empty hides it
    repeats: bool = False

    @property
    def key(self) -> str:
        return self.flags.split()[-1][2:].replace("-", "_")


GROUPS = {
    "policy": (
        Option("-p --policy", "NAME|FILE", "a shipped policy or a file (default: .osr.toml, $OSR_POLICY, workspace)"),
        Option("--ro", "PATH", "allow reading and executing PATH, but not writing", True),
        Option("--rw", "PATH", "allow reading, executing and writing PATH", True),
        Option("--deny", "PATH", "refuse everything on PATH", True),
        Option(
            "--net",
            "all|HOST:PORT|SOCKET",
            "allow connecting to HOST, HOST:PORT, *.DOMAIN, a URL, a socket, or 'all'",
            True,
        ),
        Option("--listen", "[ADDRESS:]PORT|all", "accept connections from other machines", True),
        Option("--env", "NAME", "let every program see this variable; NAME may hold *", True),
        Option("--deny-env", "NAME", "let no program see this variable", True),
        Option("--send", "NAME=HOST[:PORT]", "let this variable be used at that host, and show a placeholder", True),
        Option("--tool", "NAME", "let every program read from that installer's registries, as with --tool npm", True),
        Option("--dotenv", "NAME", "show this variable's line in a hidden .env file; NAME may hold *", True),
        Option("--user", "NAME", "take this policy user's roles; the uid does not change"),
        Option("--role", "ROLE", "hold only this of the user's roles", True),
    ),
    "watching": (
        Option("--dry-run", "", "decide and report, but refuse nothing: the command really runs"),
        Option("--learn", "FILE", "a dry run that writes a policy under which the same run passes"),
        Option("--trace", "", "show every request and role change on standard error"),
        Option("--trace-request", "REQUEST", "trace only this request", True),
        Option("--trace-verdict", "allow|deny", "trace only this verdict"),
        Option("--trace-path", "PATH", "trace only objects at or beneath PATH, which may be a pattern", True),
        Option("--log", "FILE", "append denials to FILE as JSON Lines"),
        Option("--log-all", "", "log every decision"),
        Option("-q --quiet", "", "print no summary"),
        Option("--denials-fd", "N", ""),
        Option("--record-fd", "N", ""),
    ),
    "running": (
        Option("--ask", "", "ask you before refusing, and go on if you allow it; see 'osr grants'"),
        Option("--undo", "", "keep what the run changes, for 'osr changes' and 'osr undo'; untrusted does"),
        Option("--no-undo", "", "keep nothing, whatever the policy says"),
        Option("--timeout", "SECONDS", "end the run after this long, as in 90 or 10m"),
        Option("--max-processes", "N", "end the run if it has more processes at once; 0 lifts a policy's limit"),
        Option("--max-memory", "SIZE", "end the run if its processes together use more, as in 500M or 4G"),
        Option("--no-project-file", "", "ignore this project's .osr.toml; see 'osr trust'"),
        Option("--default-policy", "NAME|FILE", ""),
        Option("--wait", "", "wait for leftover processes instead of killing them"),
        Option("--fast", "", "leave read-only opens to Landlock: their denials are EACCES, and unreported"),
        Option("--trap-all", "", "trap every mediated call, so that any role can be deactivated"),
        Option("--no-floor", "", "perform every open in the supervisor"),
        Option("--no-landlock", "", "run as on a kernel without Landlock"),
        Option("--version", "", "print the version"),
        Option("-h --help", "", "print this help"),
    ),
}
_BY_FLAG = {flag: option for options in GROUPS.values() for option in options for flag in option.flags.split()}

_EXAMPLES = """\
examples:
  osr-run -- make                          write only here and in /tmp
  osr-run --net example.org -- make        reach one host as well
  osr-run --deny .env -- ./agent           hide a file
  osr-run -p untrusted -- npm install      give npm its token, and scripts none
  osr-run --ask -- ./agent                 be asked, and allow things as it goes
  osr-run --learn job.toml -- ./job        write the policy that a job needs
  osr-run -p job.toml -- ./job             and enforce it

Exit status: the command's; 128+N for signal N; 124 past a limit; 125 for a
failure of osr-run; 126 if COMMAND may not or cannot be executed; 127 if it is
not found."""


def parse(words: list[str]) -> Any:
    """Not argparse, whose import and set-up take a tenth of our start-up. Options end at the first other word."""
    values: dict[str, Any] = {
        option.key: [] if option.repeats else None if option.value else False for option in _BY_FLAG.values()
    }
    rest = words[::-1]
    while rest and rest[-1].startswith("-") and (word := rest.pop()) != "--":
        flag, has_value, value = word.partition("=") if word[1:2] == "-" else (word[:2], word[2:], word[2:])
        option = _BY_FLAG.get(flag)
        if option is None:
            raise OsrError(unknown("option", flag, _BY_FLAG) + "; 'osr-run --help' lists them")
        if has_value and not option.value:
            if word[1] == "-":
                raise OsrError(f"{flag} takes no value, but got '{printable(value)}'")
            rest.append(f"-{value}")
        elif option.value and not has_value:
            if not rest or rest[-1] == "--":
                raise OsrError(f"{flag} needs a value: {flag} {option.value}")
            value = rest.pop()
        if option.value and not value:
            raise OsrError(f"{flag} got an empty value")
        values[option.key] = [*values[option.key], value] if option.repeats else value if option.value else True
    return SimpleNamespace(command=rest[::-1], project_files=[], **values)


def build_parser() -> argparse.ArgumentParser:
    """The same options, for the help and for shell completion."""
    import argparse

    parser = argparse.ArgumentParser(
        prog="osr-run",
        usage="osr-run [OPTIONS] [--] COMMAND [ARG...]",
        description="Run a command under a role-based policy. A refused call fails with EPERM.\n"
        "The options of the first group can be repeated, apart from -p and --user.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        add_help=False,
    )
    for title, options in GROUPS.items():
        group = parser.add_argument_group(title)
        for option in options:
            details: dict[str, Any] = {"metavar": option.value} if option.value else {}
            action = "append" if option.repeats else "store" if option.value else "store_true"
            group.add_argument(*option.flags.split(), action=action, help=option.help or argparse.SUPPRESS, **details)
    parser.add_argument("command", nargs=argparse.REMAINDER, metavar="COMMAND", help=argparse.SUPPRESS)
    return parser
