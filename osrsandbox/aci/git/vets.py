"""What may be written to each kind of control file. All are allow-lists: what is not known here is refused."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Sequence
from typing import NamedTuple

from osrsandbox.aci.git import remotes
from osrsandbox.aci.git.config import Setting, parse
from osrsandbox.aci.git.index import paths_in
from osrsandbox.aci.git.layout import (
    CONFLICTS,
    LARGEST,
    entries,
    hash_size,
    is_index,
    own_settings,
    plain_path,
    resolved,
)
from osrsandbox.aci.git.repositories import Repositories
from osrsandbox.aci.git.tracked import LARGEST_INDEX
from osrsandbox.errors import OsrError
from osrsandbox.text import printable


class Change(NamedTuple):
    repositories: Repositories
    path: bytes
    old: bytes
    new: bytes
    arguments: Sequence[bytes]  # the writer's, which it can forge: they may only ever refuse more
    writable: Callable[[bytes], bool]  # whether a process of the run could make a file at this real path


class Vet(NamedTuple):
    """`check` raises OsrError. Without one, any content will do."""

    check: Callable[[Change], None] | None = None
    renamed: bool = False  # a file may be renamed to it
    created: bool = False  # it may be opened for writing, if this run makes it
    rewritten: bool = False  # or whoever made it
    initial: bytes | None = None  # what it holds while it is being written
    largest: int = LARGEST
    emptied: bool = False  # no content is safe, and git does well without


_KEYS = frozenset(
    b"""core.repositoryformatversion core.filemode core.bare core.logallrefupdates core.symlinks core.ignorecase
    core.precomposeunicode core.autocrlf core.eol core.safecrlf core.longpaths core.quotepath core.abbrev
    core.sparsecheckout core.sparsecheckoutcone core.untrackedcache core.commitgraph core.compression core.whitespace
    core.sharedrepository core.worktree core.preloadindex core.splitindex index.sparse index.version
    extensions.objectformat extensions.worktreeconfig extensions.partialclone extensions.relativeworktrees
    extensions.refstorage user.name user.email user.useconfigonly author.name
    author.email committer.name committer.email init.defaultbranch commit.gpgsign commit.verbose tag.gpgsign
    tag.sort pull.rebase pull.ff push.default push.autosetupremote push.followtags fetch.prune fetch.prunetags
    fetch.recursesubmodules merge.ff merge.conflictstyle rebase.autosquash rebase.autostash rebase.updaterefs
    rerere.enabled rerere.autoupdate diff.algorithm diff.renames status.showuntrackedfiles gc.auto gc.autodetach
    maintenance.auto receive.denynonfastforwards lfs.repositoryformatversion lfs.*.access lfs.*.locksverify
    remote.pushdefault remote.*.url remote.*.pushurl remote.*.fetch remote.*.push remote.*.mirror remote.*.tagopt
    remote.*.prune remote.*.promisor remote.*.partialclonefilter remote.*.skipdefaultupdate remote.*.gh-resolved
    remote.*.followremotehead branch.autosetupmerge branch.autosetuprebase branch.sort branch.*.remote
    branch.*.pushremote branch.*.merge branch.*.rebase branch.*.description branch.*.vscode-merge-base
    branch.*.gh-merge-base branch.*.github-pr-owner-number branch.*.github-pr-base-branch submodule.active
    submodule.recurse submodule.*.url submodule.*.active submodule.*.branch submodule.*.update submodule.*.ignore
    submodule.*.shallow submodule.*.fetchrecursesubmodules""".split()
)
_SECTIONS = (b"advice", b"color")
_CHOICES = {
    b"core.bare": (b"false",),  # with no work tree, a relative core.hooksPath starts wherever the user stands
    b"submodule.*.update": (b"checkout", b"rebase", b"merge", b"none"),
    b"extensions.refstorage": (b"files", b"reftable"),
}
_STRATEGIES = (b"ort", b"recursive", b"resolve", b"octopus", b"ours", b"subtree")
# Any other goes to `git read-tree` or `git apply`, each of which has one that writes a file of its choice.
_STRATEGY_OPTION = (
    rb"(?:ours|theirs|patience|histogram|ignore-[a-z-]+|(?:no-)?renormalize|no-renames|subtree|find-renames"
    rb"|diff-algorithm|rename-threshold)(?:=[^\s'\"\\*?[]*)?"
)
_APPLY_OPTION = (
    rb"'(?:-[Cp]\d+|--(?:no-)?(?:reject|ignore-whitespace|ignore-space-change|whitespace|directory|exclude|include)"
    rb"(?:=[^']*)?)'"
)
_STEPS = b"p pick r reword e edit s squash f fixup b break d drop l label t reset m merge u update-ref noop revert"
_ESCAPE = re.compile(rb"\A/|(\A|/)\.(\.|git)(/|\Z)", re.IGNORECASE)


def _refuse(what: bytes, why: str = "is not known to be harmless") -> OsrError:
    return OsrError(f"'{printable(what[:200])}' {why}")


def _is_listed(setting: Setting) -> bool:
    return setting.kind in _KEYS or setting.section in _SECTIONS


def _check_config(change: Change) -> None:
    old, new = parse(change.old), parse(change.new)
    before, after = set(old), set(new)
    for setting in new:
        if setting not in before and not (_is_listed(setting) and _has_harmless_value(change, setting, new)):
            raise _refuse(setting.key)
    _check_result(change, old, new)
    was, is_now = ([each for each in settings if each.kind == b"core.worktree"] for settings in (old, new))
    if was != is_now and not all(_is_own_work_tree(change, each.value) for each in (*was, *is_now)):
        raise _refuse(b"core.worktree", "must stay as it is")
    if change.repositories.anywhere and _object_format(old) != _object_format(new):
        directory = os.path.dirname(change.path)
        folders = (directory, *(each.path for each in entries(directory + b"/worktrees")))
        if any(is_index(each.path) for folder in folders for each in entries(folder)):  # which was vetted by it
            raise _refuse(b"extensions.objectformat", "must stay as it is")
    # Dropping a setting, or changing the order of two, can bring another into force.
    others = [each for each in old if each in after or each.section not in (b"remote", b"branch", b"submodule")]
    was, is_now = ([each for each in settings if not _is_listed(each)] for settings in (others, new))
    if was != is_now:
        raise _refuse(next((each for each in was if each not in after), (was or is_now)[0]).key, "must stay as it is")
    # Installers of hooks set this first, and give up quietly if they cannot. Past it they would fail on the hooks.
    if b"core.hookspath" in map(bytes.lower, change.arguments):
        raise _refuse(b"core.hookspath")


def _check_result(change: Change, old: list[Setting], new: list[Setting]) -> None:
    """A line that stays can come to mean something else, when another goes."""
    was, is_now = ({each.key: each for each in settings if each.kind in _CHOICES} for settings in (old, new))
    for key, setting in is_now.items():
        if setting != was.get(key) and setting.value not in _CHOICES[setting.kind]:
            raise _refuse(key)
    repositories, directory = change.repositories, os.path.dirname(change.path)
    for name in remotes.undefined(new) - remotes.undefined(old):
        # Git itself leaves such a name for a moment, when it renames or removes a remote.
        if remotes.is_plain(name) and repositories.anywhere:
            places = repositories.places_of_remotes(directory, [name])
            if all(resolved(place) == place and not os.path.isfile(place) for place in places):
                continue
        if not _is_harmless_url(change, name):
            raise _refuse(name, "would be left as a remote with no URL, which git takes for a path or a helper")


def _has_harmless_value(change: Change, setting: Setting, settings: list[Setting]) -> bool:
    kind, value = setting.kind, setting.value
    if kind in remotes.REFERENCES:
        return value in remotes.defined(settings) or value == b"." or _is_harmless_url(change, value)
    if kind in remotes.URLS:
        return _is_harmless_url(change, value)
    return kind not in _CHOICES or value in _CHOICES[kind]


def _is_own_work_tree(change: Change, value: bytes) -> bool:
    """A submodule's, by no link. A checkout writes where this says."""
    directory = os.path.dirname(change.path)
    tree = plain_path(directory, value)
    return tree is not None and b"/modules/" in directory and change.repositories.may_check_out(directory, tree)


def _is_harmless_url(change: Change, url: bytes) -> bool:
    """Any other scheme, and `NAME::`, starts a helper. A push to a local path runs the hooks there."""
    if re.match(rb"(https?|ssh|git|git\+ssh)://[^-]|[\w.@\[][^/:]*:(?!:|//)", url):
        return True
    path = url.removeprefix(b"file://")
    if path.startswith(b"-") or b":" in path.partition(b"/")[0]:
        return False
    if not change.repositories.anywhere:  # where a new repository may have hooks anyway
        return True
    if not path.startswith(b"/") or b"%" in path or resolved(path) != path.rstrip(b"/"):
        return False
    return not any(change.writable(path.rstrip(b"/") + end) for end in (b"/.git", b".git", b"/hooks/x"))


def _object_format(settings: list[Setting]) -> list[Setting]:
    named = [each for each in settings if each.kind == b"extensions.objectformat"]
    return named and [*(each for each in settings if each.kind == b"core.repositoryformatversion"), *named]


def _check_index(change: Change) -> None:
    common = re.sub(rb"(/worktrees/[^/]+)?/[^/]+\Z", b"", change.path)
    for path in paths_in(change.new, hash_size(own_settings(common + b"/config"))):
        if _ESCAPE.search(path):
            raise _refuse(path, "lies outside the work tree")


def _check_options(change: Change) -> None:
    for setting in parse(change.new):
        if setting.name == b"strategy" and setting.value not in _STRATEGIES:
            raise _refuse(setting.value)
        if setting.name == b"strategy-option" and not re.fullmatch(_STRATEGY_OPTION, setting.value):
            raise _refuse(setting.value)


def _only(word: bytes) -> Vet:
    """For a file of words that git puts on a command line. Each must be a known one, in the form that git writes."""

    def check(change: Change) -> None:
        if not re.fullmatch(rb"(?>(?: *(?:%s)(?=[ \n]|\Z))*)\n?" % word, change.new):
            raise _refuse(change.new.strip())

    return Vet(check, created=True, rewritten=True)


def _check_strategy(change: Change) -> None:
    if change.new.strip() not in _STRATEGIES:
        raise _refuse(change.new)


def _check_todo(change: Change) -> None:
    known, steps = set(change.old.split(b"\n")), _STEPS.split()
    for line in change.new.split(b"\n"):
        if line not in known and line.lstrip()[:1].isalpha() and line.split()[0] not in steps:
            raise _refuse(line.strip())


def _check_common(change: Change) -> None:
    if change.new != b"../..\n":
        raise _refuse(change.new)


def _check_pointer(change: Change) -> None:
    """It must lead, by no link, to a git directory whose control files are closed."""
    match = re.fullmatch(rb"gitdir: ([^\0\r\n]+)\n", change.new)
    target = plain_path(os.path.dirname(change.path), match[1]) if match else None
    names = (b"/config", b"/hooks/x", b"/commondir")
    if not target or not all(change.repositories.closes(target + name) for name in names):
        raise _refuse(change.new.strip(), "leads to a git directory that is not guarded")


_CONFIG = Vet(_check_config, renamed=True)
_TODO = Vet(_check_todo, renamed=True, created=True, rewritten=True)
_INDEX = Vet(_check_index, renamed=True, created=True, rewritten=True, largest=LARGEST_INDEX)
_VETS = (
    (rb"/hooks/[^/]+\.sample", Vet(created=True)),
    (rb"/config(\.worktree)?", _CONFIG),
    (rb"/\.git", Vet(_check_pointer, created=True)),
    (rb"/worktrees/[^/]+/commondir", Vet(_check_common, created=True, initial=b"../..\n")),
    (rb"/worktrees/[^/]+/gitdir", Vet(created=True)),
    (rb"/rebase-merge/git-rebase-todo|/sequencer/todo", _TODO),
    (rb"/rebase-merge/strategy", Vet(_check_strategy, created=True, rewritten=True)),
    (rb"/rebase-merge/strategy_opts", _only(rb'--%s|"(?:--)?%s"' % (_STRATEGY_OPTION, _STRATEGY_OPTION))),
    (rb"/rebase-apply/apply-opt", _only(_APPLY_OPTION)),
    (rb"/rebase-apply/gpg_sign_opt", _only(rb"-S[^\n]*")),
    (rb"/sequencer/opts", Vet(_check_options, renamed=True)),
)


def vet_for(repositories: Repositories, path: bytes) -> Vet | None:
    """None for a control file that is simply closed."""
    if repositories.is_index(path):
        return Vet(renamed=True, emptied=True) if os.path.basename(path) == CONFLICTS else _INDEX
    vet = next((vet for ending, vet in _VETS if re.search(rb"(?:%s)\Z" % ending, path)), None)
    directory = os.path.dirname(path)
    if path in repositories.named or repositories.lies_in_closed(directory if path.endswith(b".sample") else path):
        return None
    if vet is _CONFIG and directory + b"/commondir" in repositories.made:  # a new worktree gets a copy
        return vet._replace(created=True)
    return vet
