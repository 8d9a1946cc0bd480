"""The files that no sandboxed program may change, whatever its roles: the sandbox itself is made of them."""

from __future__ import annotations

import os
import stat
import sys
from typing import NamedTuple

from osrsandbox.aci.context import GRANTS_FOLDER, SHIMS_FOLDER, TRUST_FOLDER, state_folder
from osrsandbox.aci.labels import SIDE_SUFFIXES, STORE_SUFFIX
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.sources.source import AUDIT_SUFFIX, DRAFT_SUFFIX
from osrsandbox.aci.undo import CHANGES_FOLDER, changes_folder
from osrsandbox.model.requests import mask_of

CHANGES = mask_of(
    "APPEND_OPEN CHANGE_GROUP CHANGE_OWNER CREATE DELETE LINK_HARD MODIFY_ACCESS_DATA MODIFY_PERMISSIONS_DATA MOUNT"
    " READ_WRITE_OPEN RENAME TRUNCATE UMOUNT WRITE WRITE_OPEN"
)
MOVES = mask_of("DELETE MOUNT RENAME UMOUNT")  # what may not be done to a directory above one either
_DELETE = mask_of("DELETE")
_CODE = "the supervisor's own code"
# Many a project has a folder "dns" or "cryptography".
_LIBRARIES = ("pyseccomp.py", "ptrace", "rich", "tomlkit", "h11", "dns/rdataclass.py", "cryptography/fernet.py")
_LINKABLE = (*_LIBRARIES, "cryptography", "dns", "idna")  # dnspython imports idna if it is there
_MAX_SYMLINKS = 40


class ClosedFolder(NamedTuple):
    what: str
    refused: int = CHANGES


# Every folder of such a name, wherever it lies: another run may have another $XDG_STATE_HOME.
CLOSED_FOLDERS = {
    GRANTS_FOLDER: ClosedFolder("the store of grants for --ask"),
    TRUST_FOLDER: ClosedFolder("the record of what 'osr trust' accepted"),
    SHIMS_FOLDER: ClosedFolder("the folder of shims"),
    CHANGES_FOLDER: ClosedFolder("the store of what runs changed", CHANGES | mask_of("CHDIR EXECUTE READ READ_OPEN")),
}
_IN_CLOSED = tuple((b"/%s/" % name, folder) for name, folder in CLOSED_FOLDERS.items())
_EVER_REFUSED = CLOSED_FOLDERS[CHANGES_FOLDER].refused


def _closed_folders(path: bytes) -> list[ClosedFolder]:
    path = path.lower() + b"/"
    return [folder for name, folder in _IN_CLOSED if name in path] if b"/osrsandbox-" in path else []


def protected_paths(policy: Policy) -> dict[bytes, str]:
    """Real paths, each with what it is. They need not exist."""
    found = {os.fsencode(os.path.dirname(os.path.dirname(__file__))): _CODE}
    found |= dict.fromkeys((*policy.files, *policy.flags.project_files), "a policy file in use")
    stores = (policy.label_store, *(path + STORE_SUFFIX for path in policy.flags.project_files[1:]))
    found |= {store + suffix: "the label store" for store in stores if store for suffix in (b"", *SIDE_SUFFIXES)}
    if policy.label_store:
        found[policy.path + DRAFT_SUFFIX] = "the draft of a policy file in use"
        found[policy.path + AUDIT_SUFFIX] = "the file of saved audit settings"
    if policy.flags.log:
        found[os.path.join(policy.context.cwd, policy.flags.log)] = "the log"
    return {os.path.realpath(path): what for path, what in found.items()}


def import_path() -> list[str]:
    """sys.path without the folders that are only on it by accident, such as $PYTHONPATH."""
    prefixes = tuple({prefix.rstrip("/") + "/lib" for prefix in (sys.prefix, sys.base_prefix, sys.base_exec_prefix)})
    return [
        entry
        for entry in sys.path
        if os.path.isabs(entry)
        and (entry.startswith(prefixes) or any(os.path.lexists(f"{entry}/{name}") for name in _LIBRARIES))
    ]


def _own_code() -> list[str]:
    """What this supervisor may still import, and what the next one will start from."""
    package = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
    found = [package, *import_path(), sys.executable]
    if sys.pycache_prefix:
        found.append(os.path.abspath(sys.pycache_prefix))
    for python in {sys.executable, os.path.realpath(sys.executable)}:  # what it looks for to find its library
        folder = os.path.dirname(python)
        found += [f"{python}._pth", *(f"{folder}/{name}" for name in ("pyvenv.cfg", "../pyvenv.cfg", "pybuilddir.txt"))]
    if sys.base_prefix not in ("/usr", "/usr/local"):
        found.append(f"{sys.base_prefix}/lib")  # a private Python brings its own shared libraries
    site = sys.modules.get("site")
    if site and site.ENABLE_USER_SITE and site.USER_SITE:
        found.append(site.USER_SITE)
    if not os.path.isdir(f"{package}/policies"):  # a checkout
        found += [f"{os.path.dirname(package)}/{name}" for name in ("policies", "bin/osr", "bin/osr-run")]
    if os.path.basename(sys.argv[0]) in ("osr", "osr-run"):
        found += [os.path.join(os.path.dirname(os.path.abspath(sys.argv[0])), name) for name in ("osr", "osr-run")]
        if not sys.flags.safe_path:  # Python looks for modules beside a script first
            found.append(os.path.dirname(os.path.realpath(sys.argv[0])))
    return found


class ProtectedFiles:
    def __init__(self, policy: Policy) -> None:
        self.paths: dict[bytes, str] = {}  # each with everything beneath it
        self.ancestors: dict[bytes, str] = {}
        self._inodes: dict[tuple[int, int], str] = {}  # of files that have further names
        self.has_hard_links = False  # a protected file has a name that its path does not tell
        for path in _own_code():
            self.add(os.fsencode(path), _CODE)
        self._add_linked_libraries()
        self.add_policy(policy)
        # Every folder of such a name is closed. These cannot be moved out of the way either.
        for name, closed in CLOSED_FOLDERS.items():
            if os.path.exists(folder := state_folder(policy.context, name)):
                self.add(folder, closed.what)
        usual = policy.context._replace(environment={})
        self.unreadable = {os.path.realpath(changes_folder(each)) for each in (policy.context, usual)}  # for the floor

    def _add_linked_libraries(self) -> None:
        """Some installers, uv for one, hard-link every file to a cache that a sandbox may be able to write."""
        package = os.path.dirname(os.path.dirname(os.path.abspath(__file__)))
        for top in (package, *(f"{entry}/{name}" for entry in import_path() for name in _LINKABLE)):
            first = top if top.endswith(".py") else f"{top}/__init__.py"
            if os.path.exists(first) and os.stat(first).st_nlink > 1:
                self.has_hard_links = True
                for path in (first, *(f"{folder}/{name}" for folder, _, names in os.walk(top) for name in names)):
                    status = os.lstat(path)
                    self._inodes[status.st_dev, status.st_ino] = _CODE

    def add_policy(self, policy: Policy) -> None:
        for path, what in protected_paths(policy).items():
            self.add(path, what)
        for path in (*(source.named for source in policy.sources), *policy.flags.project_files):
            self.add(os.path.join(policy.context.cwd, path), "a policy file in use")
        if policy.flags.log:
            self.add(os.path.join(policy.context.cwd, policy.flags.log), "the log")

    def add(self, path: bytes, what: str) -> None:
        """Protect a file or tree, and every name on the way to it, since replacing one leads elsewhere."""
        here, pending, links = b"", path.split(b"/")[::-1], 0
        while pending and links <= _MAX_SYMLINKS:
            name = pending.pop()
            if name in (b"", b".", b".."):
                here = here.rpartition(b"/")[0] if name == b".." else here
                continue
            self.ancestors.setdefault(here or b"/", what)
            step = here + b"/" + name
            if step.startswith(b"/proc/"):
                return  # a log such as /dev/stderr is a descriptor that the command has too
            if not os.path.islink(step):
                here = step
                continue
            self.ancestors.setdefault(step, what)
            target = os.readlink(step)
            links += 1
            pending += target.split(b"/")[::-1]
            here = b"" if target.startswith(b"/") else here
        self._add_end(here, what)

    def _add_end(self, path: bytes, what: str) -> None:
        try:
            status = os.lstat(path)
            if stat.S_ISCHR(status.st_mode):
                return  # --log /dev/null
            if stat.S_ISREG(status.st_mode) and status.st_nlink > 1:
                self._inodes[status.st_dev, status.st_ino] = what
                self.has_hard_links |= what != _CODE  # Python's own second name lies beside the first
        except OSError:
            pass
        self.paths.setdefault(path, what)
        self._trees = tuple(each + b"/" for each in self.paths)

    def covers(self, path: bytes) -> bool:
        return (path + b"/").startswith(self._trees) or bool(_closed_folders(path))

    def objection(self, request: int, path: bytes, status: os.stat_result | None) -> str | None:
        """Why this request is always refused, else None."""
        for folder in _closed_folders(path) if request & _EVER_REFUSED else ():
            if request & folder.refused:
                verb = "change" if request & CHANGES else "read"
                return f"it is {folder.what}, which no sandboxed program may {verb}"
        if not request & CHANGES:
            return None
        # Removing a further name leaves the file as it is.
        what = self._inodes.get((status.st_dev, status.st_ino)) if status and request != _DELETE else None
        if (path + b"/").startswith(self._trees):
            what = next(what for each, what in self.paths.items() if (path + b"/").startswith(each + b"/"))
        if what:
            return f"it is {what}, which no sandboxed program may change"
        # Without a status, the request is to make this name, and a symlink there would lead elsewhere.
        if (request & MOVES or status is None) and path in self.ancestors:
            return f"it leads to {self.ancestors[path]}, which no sandboxed program may move or remove"
        return None
