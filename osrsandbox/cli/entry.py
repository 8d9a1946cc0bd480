"""Where `osr` and `osr-run` begin. From its import on, Ctrl-C ends the process with status 130 and no traceback.

It comes before everything else, so it imports only what is built into Python.
"""

import _signal  # type: ignore[import-not-found]
import posix
import sys


def osr() -> int:
    from osrsandbox.cli.main import main

    return main()


def osr_run() -> int:
    from osrsandbox.cli.run import main

    return main()


def _leave(*_: object) -> None:
    posix._exit(128 + _signal.SIGINT)


def _interrupt(*_: object) -> None:
    """Raises as usual, so that a command can tidy up. An import could swallow that, or turn it into another error."""
    sys.excepthook = sys.unraisablehook = _leave
    frame = sys._getframe()
    while frame.f_back:
        frame = frame.f_back
        if frame.f_code.co_filename.startswith("<frozen importlib"):
            _leave()
    raise KeyboardInterrupt


if _signal.getsignal(_signal.SIGINT) is _signal.default_int_handler:  # not if it is ignored, as in a background job
    _signal.signal(_signal.SIGINT, _interrupt)
