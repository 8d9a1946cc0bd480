"""Role-based access control for Linux programs. The names in `api/__init__.py` are the whole public interface."""

TYPE_CHECKING = False  # this file runs before cli/entry.py can take care of Ctrl-C, so it imports nothing
if TYPE_CHECKING:
    from osrsandbox.api import *  # noqa: F403


def _public() -> dict[str, object]:
    """Imported at first use, since every osr-run pays for whatever this file imports."""
    import importlib

    return {name: value for name, value in vars(importlib.import_module("osrsandbox.api")).items() if callable(value)}


def __getattr__(name: str) -> object:
    if name == "__all__":
        return sorted(_public())
    if name.startswith("_") or name not in _public():
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return _public()[name]


def __dir__() -> list[str]:
    return sorted({*globals(), *_public()})
