"""`osrsandbox.load_policy`: a policy as an object to question, for example in a test."""

from __future__ import annotations

import os
from collections.abc import Iterable
from dataclasses import dataclass

from osrsandbox.aci.context import Flags
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.reading.loader import load
from osrsandbox.adf.walk import walk
from osrsandbox.analysis.explain import explain
from osrsandbox.analysis.question import with_home
from osrsandbox.api.running import Word, Words, ports_of, words_of
from osrsandbox.model.roles import TRUSTED_ADMIN


@dataclass(frozen=True, slots=True, kw_only=True)
class Verdict:
    """True if allowed. A denial describes the first refused request, which may be a `SEARCH` on the way."""

    allowed: bool
    request: str
    target: str
    object: str | None
    types: tuple[str, ...]
    user: str
    roles: tuple[str, ...]  # the active ones
    reason: str

    def __bool__(self) -> bool:
        return self.allowed


class LoadedPolicy:
    """A policy as `load_policy` read it. Questions look at the file system as it is when they are asked."""

    __slots__ = ("_policy",)

    def __init__(self, _policy: Policy) -> None:
        self._policy = _policy

    def __repr__(self) -> str:
        return f"<LoadedPolicy {self._policy.name!r}>"

    @property
    def roles(self) -> tuple[str, ...]:
        """Every role that can be given, the built-in ones included."""
        return tuple(sorted(self._policy.graph.roles.keys() - {TRUSTED_ADMIN}))

    @property
    def types(self) -> tuple[str, ...]:
        return tuple(sorted(self._policy.type_names))

    def types_of(self, path: Word) -> tuple[str, ...]:
        """The types of a file or directory, by its real path. It need not exist."""
        return tuple(sorted(walk(self._policy, with_home(self._policy, self._name(path))).end.types))

    def decide(
        self,
        request: str,
        object: Word | None = None,
        *,
        user: str | None = None,
        roles: str | Iterable[str] = (),
        exe: Word | None = None,
        command: str | None = None,
        step: str | None = None,
    ) -> Verdict:
        """What `osr explain` answers for these words. A path object is always a file. Raises `OsrError`."""
        found = explain(
            self._policy,
            request,
            None if object is None else self._name(object),
            user=user,
            roles=[roles] if isinstance(roles, str) else list(roles),
            exe=None if exe is None else self._name(exe),
            command=command,
            step=step,
        )
        check, decision = found.decisive[:2]
        return Verdict(
            allowed=decision.allowed,
            request=check.request.name,
            target=check.target.name,
            object=os.fsdecode(check.object) or None,
            types=tuple(sorted(check.types)),
            user=found.subject.user,
            roles=tuple(sorted(found.subject.active_roles)),
            reason=decision.reason,
        )

    def _name(self, word: Word) -> bytes:
        name = os.fsencode(word)
        return os.path.join(self._policy.context.cwd, name) if isinstance(word, os.PathLike) else name


def load_policy(
    policy: Word | None = None,
    *,
    ro: Words = (),
    rw: Words = (),
    deny: Words = (),
    net: Words = (),
    listen: int | Words | Iterable[int] = (),
    allow_env: Words = (),
    deny_env: Words = (),
) -> LoadedPolicy:
    """Read a shipped policy or a file, as `osr-run` would here with these flags. Raises `PolicyError`."""
    flags = Flags(
        words_of(ro),
        words_of(rw),
        words_of(deny),
        words_of(net),
        listen=ports_of(listen),
        env=words_of(allow_env),
        deny_env=words_of(deny_env),
    )
    name = None if policy is None else os.fsdecode(policy)
    if name is not None and isinstance(policy, os.PathLike):  # never the name of a shipped policy
        name = os.path.join(os.getcwd(), name)
    return LoadedPolicy(load(name, flags))
