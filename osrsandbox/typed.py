"""The names from `typing` that a run needs. A type checker sees the real ones.

Importing `typing`, and its NamedTuple's compiling of each annotation, would be a tenth of osr-run's start-up.
"""

from collections import namedtuple

__all__ = ["TYPE_CHECKING", "Any", "NamedTuple", "NoReturn", "Protocol", "TypeVar"]
TYPE_CHECKING = False

if TYPE_CHECKING:
    from typing import Any, NamedTuple, NoReturn, Protocol, TypeVar
else:
    Any = NoReturn = Protocol = object

    def TypeVar(name, bound=object):
        return bound

    class _MakesTuples(type):
        def __new__(cls, name, bases, body):
            if not bases:
                return super().__new__(cls, name, bases, body)
            fields = body["__annotations__"]  # in the body only with `from __future__ import annotations`
            defaults = [body.pop(field) for field in fields if field in body]
            made = namedtuple(name, fields, defaults=defaults, module=body["__module__"])
            for key, value in body.items():
                setattr(made, key, value)
            return made

    class NamedTuple(metaclass=_MakesTuples):
        pass
