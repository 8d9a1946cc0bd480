"""What may be done to git's control files with no right on their type, since it cannot make git run anything."""

from __future__ import annotations

import os
import stat

from osrsandbox.aci.facts import File
from osrsandbox.aci.git.layout import plain_path, upwards, within
from osrsandbox.aci.git.repositories import Repositories
from osrsandbox.aci.git.tracked import may_be_link
from osrsandbox.aci.git.vets import vet_for
from osrsandbox.adf.verdict import GIT, Exemption
from osrsandbox.model.requests import Request

_ON_DIRECTORIES = Request.CREATE | Request.WRITE | Request.DELETE | Request.MODIFY_ACCESS_DATA
_NEW_DIRECTORIES = (b".git", b"hooks")
_CHECKED = "it is one of git's control files, so what is written must pass a check"


def _exemption(repositories: Repositories, reason: str, guard: str = "") -> Exemption:
    return Exemption(frozenset({repositories.type}), reason, guard)


def harmless(repositories: Repositories, request: Request, file: File) -> Exemption | None:
    path, directory = file.path, bool(file.status and stat.S_ISDIR(file.status.st_mode))
    if directory and request & _ON_DIRECTORIES:
        return _exemption(repositories, "each name in a directory of git's has its own types")
    if request in (Request.DELETE, Request.MODIFY_ACCESS_DATA) and repositories.is_index(path):
        return _exemption(repositories, "git makes a new index when it needs one")
    if request is Request.MODIFY_PERMISSIONS_DATA and path in repositories.made:
        return _exemption(repositories, "this run has made it, and could have given it any mode then")
    if request is Request.DELETE and (repositories.is_dispensable(path) or path in repositories.made):
        return _exemption(repositories, "git can do without it, and what comes in its place is a control file again")
    return None


def new_directory(repositories: Repositories, name: File) -> Exemption | None:
    if os.path.basename(name.path) in _NEW_DIRECTORIES and not repositories.lies_in_closed(name.path):
        return _exemption(repositories, "git runs nothing from an empty directory", GIT)
    return None


def opened(repositories: Repositories, file: File) -> Exemption | None:
    """For a file that git writes in place."""
    vet = vet_for(repositories, file.path)
    if not vet or not vet.created:
        return None
    if file.status and not (stat.S_ISREG(file.status.st_mode) and (vet.rewritten or file.path in repositories.made)):
        return None
    return _exemption(repositories, _CHECKED, GIT)


def renamed_to(repositories: Repositories, name: File) -> Exemption | None:
    vet = vet_for(repositories, name.path)
    return _exemption(repositories, _CHECKED, GIT) if vet and vet.renamed else None


def objection_to_way(repositories: Repositories, path: bytes) -> str:
    """For a link or a directory that takes or leaves this name. Types do not tell: it may lead anywhere."""
    return "it leads to one of git's control files" if repositories.is_way(path) else ""


def objection_to_arrival(repositories: Repositories, name: File, origin: File | None, text: bytes = b"") -> str:
    """For a link or a directory that takes this name. `origin` is None for a new link, which leads to `text`."""
    return objection_to_way(repositories, name.path) or _objection_to_place(repositories, name, origin, text)


def moves_worktree(repositories: Repositories, file: File, name: File) -> bool:
    """Whether this is `git worktree move`. Its control files are then closed at both places."""
    if not (file.status and stat.S_ISDIR(file.status.st_mode) and repositories.is_way(file.path)):
        return False
    return not _objection_to_place(repositories, name, file) and repositories.follow_worktree(file.path, name.path)


def _objection_to_place(repositories: Repositories, name: File, origin: File | None, text: bytes = b"") -> str:
    directory = origin.path if origin and origin.status and stat.S_ISDIR(origin.status.st_mode) else None
    if repositories.lies_in_git_directory(name.path):
        moves_within = directory and repositories.lies_in_git_directory(directory)
        return "" if moves_within else "git would write through a link in its directory"
    for top in () if repositories.is_opened(name.path) else upwards(os.path.dirname(name.path)):
        if (tracked := repositories.tracked.get(top)) and (beneath := tracked.beneath(name.path)):
            target = directory or _target_under_same_rules(repositories, name.path, origin, text)
            if not target or not within(target, directory or top) or any(may_be_link(target + end) for end in beneath):
                return (
                    "git tracks a directory there, and a link would take you to where the project's rules do not hold"
                )
            if not directory:
                tracked.hold(target, beneath)
    return ""


def _target_under_same_rules(repositories: Repositories, link: bytes, origin: File | None, text: bytes) -> bytes | None:
    try:
        target = plain_path(os.path.dirname(link), os.readlink(origin.path) if origin else text)
    except OSError:
        return None
    place = repositories.paths.place
    return target if target and place(target) is place(link) and not any(map(may_be_link, upwards(target))) else None


def is_probe(repositories: Repositories, path: bytes, text: bytes) -> bool:
    """git tries the file system with a link to a sibling. Under the very same rules, that hides nothing."""
    place = repositories.paths.place
    return text == b"testing" and place(os.path.dirname(path) + b"/" + text) is place(path)
