"""Where records are kept: a folder for each run, named after its project and itself.

A run holds a lock on its folder and appends to the JOURNAL there. At its end that is sealed into CHANGES and SUMMARY.
"""

from __future__ import annotations

import fcntl
import os

from osrsandbox.aci.context import Context
from osrsandbox.aci.undo import changes_folder
from osrsandbox.errors import OsrError
from osrsandbox.text import printable

FORMAT = 1
JOURNAL, KEPT, CHANGES, SUMMARY = b"journal", b"kept", b"changes", b"summary"
_FORMAT_FILE = b"format"


class Damaged(OsrError):
    def __init__(self, folder: bytes, cause: str) -> None:
        super().__init__(f"the record of run {run_id(folder)} is damaged: {cause}. It lies in {printable(folder)}")


def run_id(folder: bytes) -> str:
    return printable(folder.rpartition(b"-")[2])


def project_key(project: bytes) -> bytes:
    import _blake2  # hashlib would load OpenSSL

    return _blake2.blake2b(project, digest_size=8).hexdigest().encode()


class Store:
    def __init__(self, folder: bytes) -> None:
        self.folder = folder

    @classmethod
    def of(cls, context: Context) -> Store:
        return cls(changes_folder(context))

    def records(self, project: bytes | None = None) -> list[bytes]:
        """The folders of one project's runs, or of all."""
        try:
            names = os.listdir(self.folder)
        except (FileNotFoundError, NotADirectoryError):
            return []
        self._check_owner()
        self._check_format()
        start = b"" if project is None else project_key(project)
        return [self.folder + b"/" + name for name in names if name.startswith(start) and b"-" in name]

    def add(self, project: bytes) -> tuple[bytes, int]:
        """A new record's folder, and a descriptor that holds its lock. Raises OSError or OsrError."""
        os.makedirs(os.path.dirname(self.folder), 0o700, exist_ok=True)
        os.makedirs(self.folder, 0o700, exist_ok=True)
        self._check_owner()
        if os.stat(self.folder).st_mode & 0o077:
            os.chmod(self.folder, 0o700)
        if not self._check_format():
            save(self.folder + b"/" + _FORMAT_FILE, b"%d\n" % FORMAT)
        folder = b"%s/%s-%s" % (self.folder, project_key(project), os.urandom(4).hex().encode())
        os.mkdir(folder, 0o700)
        held = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        fcntl.flock(held, fcntl.LOCK_EX)
        return folder, held

    def _check_owner(self) -> None:
        """A record says what an undo is to write. Behind a link it would lie in a folder that runs can change."""
        if os.path.islink(self.folder) or os.lstat(self.folder).st_uid != os.geteuid():
            raise OsrError(f"{printable(self.folder)} is not a directory of yours")

    def _check_format(self) -> bool:
        """False if the store has none yet."""
        try:
            with open(self.folder + b"/" + _FORMAT_FILE, "rb") as file:
                found = file.read(20).strip()
        except FileNotFoundError:
            return False
        if found != b"%d" % FORMAT:
            where = printable(self.folder)
            raise OsrError(f"{where} has format '{printable(found)}', and this release reads format {FORMAT}")
        return True


def lock(folder: bytes) -> int | None:
    """A descriptor that holds the record's lock, or None while its run is going."""
    held = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
    try:
        fcntl.flock(held, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except BlockingIOError:
        os.close(held)
        return None
    return held


def save(path: bytes, content: bytes) -> None:
    """Whole or not at all."""
    draft = b"%s.%d" % (path, os.getpid())
    with open(os.open(draft, os.O_WRONLY | os.O_CREAT | os.O_TRUNC, 0o600), "wb") as file:
        file.write(content)
    os.rename(draft, path)
