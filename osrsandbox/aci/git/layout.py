"""Where a repository keeps things. A sandboxed program may have written any file that is read here."""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterable, Iterator, Mapping
from functools import cache

from osrsandbox.aci.git.config import Setting, parse
from osrsandbox.errors import OsrError

LARGEST = 4 << 20  # of a control file
# What, in a git directory, names a command or another place for git to trust.
CONTROL = (
    *(b"hooks", b"config", b"config.worktree", b"commondir", b"gitdir", b"remotes/*", b"branches/*"),
    *(b"objects/info/alternates", b"objects/info/http-alternates", b"gitweb/*"),
    *(b"rebase-merge/git-rebase-todo", b"sequencer/todo", b"sequencer/opts"),
    # What `--continue` puts on a command line. Other state is read as hashes, names of refs, paths after `--`, or text.
    # `autostash` and BISECT_START go to `git stash` and `git checkout`, where no option runs or writes anything else.
    *(b"rebase-merge/strategy", b"rebase-merge/strategy_opts", b"rebase-apply/apply-opt", b"rebase-apply/gpg_sign_opt"),
)
CONFLICTS = b"MERGE_RR"  # the next commit copies each file that it names into the repository, following links
INDEXES = (b"index", b"sharedindex.*", CONFLICTS)  # they name files for git to write or read
# The git directories within one. A submodule's name can hold slashes, and it can have submodules and worktrees.
INNER = (b"worktrees/*", b"modules/*/**", b"worktrees/*/modules/*/**")
SIGNS = frozenset({b"HEAD", b"objects", b"refs"})  # by these git knows a git directory
INCLUDES = (b"include.path", b"includeif.*.path")
_MOST_INCLUDES = 100


def read(path: bytes, most: int = LARGEST) -> bytes:
    """Empty unless it is a regular file that we can read."""
    try:
        if not stat.S_ISREG((status := os.stat(path)).st_mode):
            return b""
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK | os.O_NOCTTY), "rb") as file:
            return file.read(min(most, max(status.st_size, LARGEST))) or b""
    except (OSError, ValueError):
        return b""


def resolved(path: bytes) -> bytes:
    """Empty behind a chain of links that is too long for Python, and so for Linux."""
    try:
        return os.path.realpath(path)
    except RecursionError:
        return b""


def upwards(path: bytes) -> Iterator[bytes]:
    """The path and each directory above it, without the root."""
    while path.strip(b"/"):
        yield path
        path = path.rpartition(b"/")[0]


def within(path: bytes, directory: bytes) -> bool:
    return (path + b"/").startswith(directory.rstrip(b"/") + b"/")


def is_git_directory(path: bytes) -> bool:
    return all(os.path.lexists(path + b"/" + name) for name in SIGNS)


def is_index(path: bytes) -> bool:
    name = os.path.basename(path)
    return name in INDEXES or name.startswith(b"sharedindex.")


def named_by(file: bytes, prefix: bytes = b"") -> bytes | None:
    """The path that a file such as `.git` or `commondir` holds, made absolute but not resolved."""
    text = read(file).partition(b"\0")[0].rstrip(b"\r\n")
    if not text.startswith(prefix) or text == prefix:
        return None
    return os.path.join(os.path.dirname(file), text.removeprefix(prefix))


def is_config(file: bytes) -> bool:
    """Whether git is sure to read it as we do."""
    try:
        parse(read(file))
    except OsrError:
        return False
    return True


def own_settings(file: bytes) -> list[Setting]:
    try:
        return parse(text, lenient=True) if (text := read(file)) else []
    except OsrError:
        return []  # git stops at such a file, so it runs nothing


def settings_of(file: bytes, home: bytes) -> tuple[list[Setting], list[bytes]]:
    """What a file and all that it may include say, whatever the conditions, and the paths of the included."""
    settings: list[Setting] = []
    files = [file]
    for each in files:
        settings += (found := own_settings(each))
        for setting in found:
            if setting.kind in INCLUDES and len(files) < _MOST_INCLUDES:
                files += [path for path in meanings(setting.value, os.path.dirname(each), home) if path not in files]
    return settings, files[1:]


def hash_size(settings: Iterable[Setting]) -> int:
    formats = [each.value for each in settings if each.kind == b"extensions.objectformat"]
    return 32 if formats[-1:] == [b"sha256"] else 20


def plain_path(start: bytes, text: bytes) -> bytes | None:
    """None if it passes a link, or a place where it does not end, which could become one."""
    path = os.path.normpath(os.path.join(start, text))
    climbs_back = b".." in re.sub(rb"\A(\.\./)*", b"", text).split(b"/")
    return None if climbs_back or resolved(path) != path else path


def meanings(value: bytes, start: bytes, home: bytes) -> list[bytes]:
    """Each path that some version of git may take a setting's value for, the likeliest first.

    A marker that is not known here is both kept and dropped, as an older git and a newer one would.
    """
    plain = re.sub(rb"\A(:\([^)]*\))+", b"", value)
    first, slash, rest = plain.partition(b"/")
    found = [plain]
    if first.startswith(b"~") and b"\0" not in first:
        found = [(home if first == b"~" else os.path.expanduser(first)) + slash + rest]
    elif first.startswith(b"%("):
        found = [*(os.path.join(prefix, rest) for prefix in _prefixes()), plain, rest]
    return [os.path.join(start, each) for each in dict.fromkeys(found if plain == value else [*found, value])]


@cache
def _prefixes() -> list[bytes]:
    """Of the gits that are installed."""
    programs = (folder + b"/git" for folder in map(os.fsencode, os.get_exec_path()) if folder.startswith(b"/"))
    found = (resolved(program).rsplit(b"/", 2)[0] for program in programs if os.path.isfile(program))
    return [*dict.fromkeys([*filter(None, found), b"/usr"])]


def system_files(environment: Mapping[bytes, bytes]) -> list[bytes]:
    chosen = environment.get(b"GIT_CONFIG_SYSTEM", b"")
    usual = (prefix + b"/etc/gitconfig" for prefix in (b"", *_prefixes()))
    return [*usual, *([os.path.abspath(chosen)] if chosen else ())]


def config_files(top: bytes, home: bytes) -> list[bytes]:
    """Of the checkout there."""
    common = data_directory(top, home)
    own = named_by(top + b"/.git", b"gitdir: ") or top + b"/.git"
    return [common + b"/config", own + b"/config.worktree"] if common else []


def data_directory(cwd: bytes, home: bytes) -> bytes | None:
    """The git directory in which a commit from `cwd` writes, if it is safe to open it up."""
    home = os.path.realpath(home)
    for top in upwards(os.path.realpath(cwd)):
        if _is_personal(top, home):
            return None
        try:
            status = os.lstat(top + b"/.git")
        except OSError:
            continue
        found = top + b"/.git" if stat.S_ISDIR(status.st_mode) else _confirmed(top, home)
        if not found or not is_git_directory(found) or os.stat(found).st_uid != status.st_uid:
            return None
        if within(home, found) or (found.endswith(b"/.git") and _is_personal(os.path.dirname(found), home)):
            return None
        return found if os.geteuid() in (0, status.st_uid) else None
    return None


def _is_personal(top: bytes, home: bytes) -> bool:
    """Whether a repository there is one of dotfiles: what is committed to it ends up in the user's settings."""
    return within(home, top) or top in (home + b"/.config", home + b"/.local")


def _confirmed(top: bytes, home: bytes) -> bytes | None:
    """A `.git` file counts only if what it names points back at it, which takes the right to write there."""
    named = named_by(top + b"/.git", b"gitdir: ")
    if named is None or os.path.islink(top + b"/.git"):
        return None
    directory = resolved(named)
    if back := named_by(directory + b"/gitdir"):
        common, found, name = directory.rpartition(b"/worktrees/")
        leads_back = resolved(os.path.dirname(back)) == top
        return common if found and b"/" not in name and leads_back and not _tracks(common, home, home) else None
    return directory if _tracks(directory, top, home) else None


def _tracks(directory: bytes, top: bytes, home: bytes) -> bool:
    settings = [each for name in (b"/config", b"/config.worktree") for each in settings_of(directory + name, home)[0]]
    trees = (os.path.join(directory, each.value) for each in settings if each.kind == b"core.worktree")
    return top in map(resolved, trees)


def git_directory_of(path: bytes) -> bytes | None:
    """The outermost git directory that holds this path."""
    return next((each for each in [*upwards(path)][::-1] if each.endswith(b"/.git") or is_git_directory(each)), None)


def control_paths(directory: bytes) -> list[bytes]:
    """The control files of a git directory and of those now within it, for flags. They need not exist."""
    found = [directory + b"/" + name.removesuffix(b"/*") for name in CONTROL]
    pending = [directory + b"/worktrees", directory + b"/modules"]
    while pending:
        for path in _subdirectories(pending.pop()):
            if os.path.lexists(path + b"/HEAD"):
                found += control_paths(path)
            else:
                pending.append(path)
    return found


def _subdirectories(directory: bytes) -> list[bytes]:
    return sorted(entry.path for entry in entries(directory) if entry.is_dir(follow_symlinks=False))


def entries(directory: bytes) -> list[os.DirEntry[bytes]]:
    try:
        with os.scandir(directory) as found:
            return list(found)
    except (OSError, ValueError):
        return []
