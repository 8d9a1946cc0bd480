"""Role-based access control for Linux programs. The names in `__all__` are the whole public Python interface."""

TYPE_CHECKING = False  # not typing's: every osr-run pays for whatever this file imports
if TYPE_CHECKING:
    from osrsandbox.api import CompletedRun, Denial, run
    from osrsandbox.api_policy import LoadedPolicy, Verdict, load_policy
    from osrsandbox.errors import OsrError, PolicyError, RefusedChange

__all__ = [
    "CompletedRun",
    "Denial",
    "LoadedPolicy",
    "OsrError",
    "PolicyError",
    "RefusedChange",
    "Verdict",
    "load_policy",
    "run",
]

_MODULES = {
    "api": ("CompletedRun", "Denial", "run"),
    "api_policy": ("LoadedPolicy", "Verdict", "load_policy"),
    "errors": ("OsrError", "PolicyError", "RefusedChange"),
}


def __getattr__(name: str) -> object:
    for module, names in _MODULES.items():
        if name in names:
            return getattr(__import__(f"{__name__}.{module}", fromlist=[name]), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
