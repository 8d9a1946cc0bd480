"""`typing`'s names for the modules that every run imports.

Type checkers get the real ones. At run time they are stand-ins, since importing `typing` and having it check each
NamedTuple's annotations takes an eighth of osr-run's start-up.
"""

__all__ = ["TYPE_CHECKING", "Any", "NamedTuple", "NoReturn", "Protocol", "TypeVar"]

TYPE_CHECKING = False
if TYPE_CHECKING:
    from typing import Any, NamedTuple, NoReturn, Protocol, TypeVar
else:
    from collections import namedtuple

    Any = NoReturn = Protocol = object

    def TypeVar(name, bound=None):
        return object

    class _Record(type):
        def __new__(cls, name, bases, body):
            if not bases:
                return super().__new__(cls, name, bases, body)
            fields = body["__annotations__"]  # each user has `from __future__ import annotations`, which keeps this
            record = namedtuple(name, fields, defaults=[body[field] for field in fields if field in body])
            for key in body.keys() - fields.keys():
                setattr(record, key, body[key])
            return record

    class NamedTuple(metaclass=_Record):
        pass
