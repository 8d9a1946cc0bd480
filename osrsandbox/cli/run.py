"""`osr-run`: loads the policy, supervises the command, and reports."""

from __future__ import annotations

import gc
import os
import sys
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NoReturn

from osrsandbox.aef.start.first_process import FirstProcess
from osrsandbox.aef.start.requirements import check_machine
from osrsandbox.cli.running.options import build_parser, parse
from osrsandbox.errors import OsrError
from osrsandbox.text import listed, printable

if TYPE_CHECKING:
    from osrsandbox.aef.state.monitor import Monitor
    from osrsandbox.aef.supervisor import Ending

_FAILED = 125
_NOT_FOR_A_VARIABLE = (126, 127, 130)  # a program could not be started, or the user interrupted it
_NAMES_SHOWN = 3


def main(argv: Sequence[str] | None = None) -> int:
    """Takes over the process's signals, children and descriptors: other programs use osrsandbox.run."""
    gc.disable()  # start-up makes no garbage worth the search
    args = None
    try:
        args = parse(list(sys.argv[1:] if argv is None else argv))
        if args.help or args.version:
            return _describe(args.help)
        _check(args)
        _leave(_run(args))
    except OsrError as error:
        return _fail(args, error, str(error))
    except OSError as error:
        where = f"{printable(error.filename)}: " if isinstance(error.filename, str | bytes) else ""
        return _fail(args, error, f"{where}{error.strerror or error}")
    except KeyboardInterrupt:
        return 130
    except Exception as error:  # any other status would be taken for the command's
        return _fail(args, error, f"the supervisor failed, which is a bug: {printable(repr(error))}")


def _leave(status: int) -> NoReturn:
    """Without Python's shutdown, which takes milliseconds and would pull the signal handlers from under our threads."""
    try:
        if sys.stderr:
            sys.stderr.flush()
    finally:
        os._exit(status)


def _describe(help_wanted: bool) -> int:
    from osrsandbox.cli.version import version

    print(build_parser().format_help().rstrip() if help_wanted else f"osr-run {version()}")
    return 0


def _descriptor(flag: str, text: str | None) -> int | None:
    if text is None:
        return None
    if not (text.isascii() and text.isdigit() and len(text) < 10):
        raise OsrError(f"{flag} needs a descriptor's number, not '{printable(text)}'")
    os.set_inheritable(int(text), False)
    return int(text)


def _check(args: Any) -> None:
    args.denials_fd = _descriptor("--denials-fd", args.denials_fd)
    args.record_fd = _descriptor("--record-fd", args.record_fd)
    if args.undo and args.no_undo:
        raise OsrError("--undo and --no-undo contradict each other: drop one")
    if not args.command:
        raise OsrError("no command given. Usage: osr-run [OPTIONS] [--] COMMAND [ARG...]")
    if args.log_all and not args.log:
        raise OsrError("--log-all needs --log FILE")
    args.trace |= bool(args.trace_request or args.trace_verdict or args.trace_path)
    if args.ask and args.fast:
        raise OsrError("--fast leaves reading to Landlock, which no answer to --ask could widen: use one or the other")
    if args.ask and (args.dry_run or args.learn):
        raise OsrError(f"--{'learn' if args.learn else 'dry-run'} refuses nothing, so --ask would never ask: drop one")
    if args.fast:
        for flag in ("dry_run", "learn", "trace", "log_all", "trap_all"):
            if getattr(args, flag):
                raise OsrError(f"--fast hides read-only opens from --{flag.replace('_', '-')}: use one or the other")


def _run(args: Any) -> int:
    check_machine()  # before the rest, which needs libseccomp to load
    _fill_standard_descriptors()
    command = [os.fsencode(word) for word in args.command]
    _leave_out_shims()
    first = FirstProcess(command)

    # Imported only now, while the child loads libseccomp on another core.
    from osrsandbox.adf.protected import import_path
    from osrsandbox.cli.running.setup import monitor_for
    from osrsandbox.cli.running.sinks import attach_sinks, close_sinks

    sys.path[:] = import_path()  # the sandbox may be able to write the rest
    monitor = monitor_for(args, _say)
    attach_sinks(monitor, args, [monitor.variables.redacted(word) for word in command])
    if monitor.plan.settings.recording:
        from osrsandbox.cli.running import recording

        recording.begin(monitor, command, args.record_fd)
    for notice in (*monitor.adf.policy.notices, *monitor.executables.notices):
        _say(notice)
    if not monitor.enforcing:
        _say("dry run: nothing is refused, and the command really runs")
    if args.ask:
        from osrsandbox.cli.running.asking import asking

        with asking(monitor, _say):
            ending = _supervise(monitor, first)
    else:
        ending = _supervise(monitor, first)
    explained = close_sinks(monitor, ending.status) or ending.status in _NOT_FOR_A_VARIABLE
    withheld = [name for name in monitor.variables.withheld if name in os.environb]  # and not set by the policy
    unbound = {os.fsencode(each.name) for each in monitor.adf.policy.credentials.found}  # for which --send is advised
    withheld = [name for name in withheld if name not in unbound]
    if ending.status > 0 and not explained and monitor.enforcing and not args.quiet and withheld:
        names_withheld = listed(map(os.fsdecode, withheld))
        _say(f"variables that were withheld: {names_withheld}; --env NAME shows one to every program, if it is needed")
    for notice in monitor.notices:
        _say(notice)
    if ending.killed:
        names = sorted({printable(name) for name in ending.killed})
        shown = ", ".join(names[:_NAMES_SHOWN]) + (", ..." if len(names) > _NAMES_SHOWN else "")
        count = len(ending.killed)
        _say(f"killed {count} leftover process{'' if count == 1 else 'es'} ({shown}); --wait waits for them")
    for line in recording.finish(monitor, args.quiet, args.record_fd) if monitor.plan.settings.recording else ():
        _say(line)
    return ending.status if ending.status >= 0 else 128 - ending.status


def _supervise(monitor: Monitor, first: FirstProcess) -> Ending:
    from osrsandbox.aef.start.launch import Launch

    launch = Launch(monitor, first)
    from osrsandbox.aef.supervisor import supervise  # while the child builds its filter

    return supervise(monitor, launch)


def _leave_out_shims() -> None:
    """They would only step aside, but the command would then be a shim, and get no role."""
    if b"/osrsandbox-shims" in (path := os.environb.get(b"PATH", b"")):
        folders = (each for each in path.split(b":") if not each.rstrip(b"/").endswith(b"/osrsandbox-shims"))
        os.environb[b"PATH"] = b":".join(folders) or os.fsencode(os.defpath)


def _fill_standard_descriptors() -> None:
    """If one is closed, a file of ours would get its number, and our messages. The command finds it closed still."""
    while (fd := os.open(os.devnull, os.O_RDWR)) <= 2:
        pass
    os.close(fd)


def _say(text: str) -> None:
    try:
        os.write(2, f"osr-run: {text}\n".encode(errors="backslashreplace"))
    except OSError:
        pass  # nobody is listening


def _fail(args: Any, error: Exception, text: str) -> int:
    if args is not None and isinstance(args.denials_fd, int):
        import json

        try:
            os.write(args.denials_fd, json.dumps({"error": text, "kind": type(error).__name__}).encode() + b"\n")
        except OSError:
            pass
        else:
            if args.quiet:
                return _FAILED  # osrsandbox.run raises it
    _say(text)
    return _FAILED
