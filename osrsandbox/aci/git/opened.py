"""Closes git's control files in the folders that --rw opens, as `control-anywhere` does in the project."""

from __future__ import annotations

import os
from collections.abc import Iterable
from itertools import islice

from osrsandbox.aci.git import layout
from osrsandbox.aci.git.closing import SPARE, _control_patterns
from osrsandbox.aci.git.repositories import Repositories
from osrsandbox.aci.matching.links import LinkFollower
from osrsandbox.aci.matching.rules import PathRule
from osrsandbox.model.requests import Types

_MOST_CHECKOUTS = 200  # just beneath one folder, whose settings are read for the hooks that they name


def guard_opened(repositories: Repositories, folders: Iterable[PathRule], void_on: Types) -> None:
    for folder in folders:
        path = folder.prefix
        if folder.literal and (path.endswith(b"/.git") or layout.is_git_directory(path)):
            repositories._add_directory(path, path.removesuffix(b"/.git"))
        elif not layout.git_directory_of(path):  # or the flag names a part of one
            _close_anywhere(repositories, folder, void_on)
            named = [*islice(LinkFollower().existing(folder.components), _MOST_CHECKOUTS)]
            inner = [each.path for top in named for each in layout.entries(top) if each.is_dir(follow_symlinks=False)]
            tops = [top for top in (*named, *inner) if os.path.lexists(top + b"/.git")]
            for top in tops[:_MOST_CHECKOUTS]:
                if not layout.within(repositories.cwd, top):
                    repositories._add_checkout(top)
    repositories._publish()


def _close_anywhere(repositories: Repositories, folder: PathRule, void_on: Types) -> None:
    rules = [repositories._rule(b"", b"**/.git/" + pattern) for pattern in _control_patterns(anywhere=True)]
    rules += [repositories._rule(b"", b"**/" + name, exact=True) for name in (b".git", SPARE + b"*", b"HEAD")]
    rules.append(inner_head := repositories._rule(b"", b"**/.git/**/HEAD", exact=True))
    inner_head.lifts = True
    for rule in rules:
        rule.components, rule.void_on = (*folder.components, *rule.components), void_on
    repositories._rules += rules
    repositories.no_floor.add(folder.prefix)
