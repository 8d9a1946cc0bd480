"""What may be done to git's control files with no right on their type, since it cannot make git run anything."""

from __future__ import annotations

import os
import stat

from osrsandbox.aci.facts import File
from osrsandbox.aci.git.repositories import Repositories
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
        if os.path.basename(path) == (b".git" if directory else b"config"):
            return _exemption(repositories, "git tries whether a repository that this run has made keeps modes")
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


def objection_to_arrival(repositories: Repositories, path: bytes, origin: File | None) -> str:
    """For a link or a directory that takes this name. `origin` is None for a new link."""
    is_directory = origin and origin.status and stat.S_ISDIR(origin.status.st_mode)
    moves_within = origin and is_directory and repositories.lies_in_git_directory(origin.path)
    if not (objection := objection_to_way(repositories, path)) and not moves_within:
        return "git would write through a link in its directory" * repositories.lies_in_git_directory(path)
    return objection


def is_probe(repositories: Repositories, path: bytes, text: bytes) -> bool:
    """git tries the file system with a link to a sibling. Under the very same rules, that hides nothing."""
    place = repositories.paths.place
    return text == b"testing" and place(os.path.dirname(path) + b"/" + text) is place(path)
