"""What undoing must know of git. The repository is a hostile run's work, so git never reads its settings."""

from __future__ import annotations

import contextlib
import os
import re
import zlib
from collections.abc import Collection, Iterator

from osrsandbox.recording.tree import SAMPLE, Tree

_OBJECT = re.compile(
    rb"(.*/objects)/(?:([0-9a-f]{2})/([0-9a-f]{38}|[0-9a-f]{62})|pack/pack-([0-9a-f]+)\.(?:pack|idx))", re.S
)
_LARGEST_INDEX = 1 << 28
_CACHES = (b"UNTR", b"FSMN", b"EOIE", b"IEOT")  # the index's extensions that a refresh rewrites
# Never from PATH, which may lead to a folder that the run could write.
_PROGRAMS = ("/usr/bin/git", "/usr/local/bin/git", "/run/current-system/sw/bin/git")
_VERIFYING, _LISTING = 1800, 5  # seconds


def is_index(path: bytes) -> bool:
    return path.endswith(b"/index") and b".git/" in path


def staged_in(index: int) -> str:
    """A digest of an index without what it caches of each file's status. Empty if it is no index."""
    import hashlib

    size = os.fstat(index).st_size if index >= 0 else 0
    content = os.pread(index, size, 0) if 0 < size <= _LARGEST_INDEX else b""
    for hash_size in (20, 32) if content.startswith(b"DIRC") else ():
        with contextlib.suppress(ValueError, IndexError):
            return hashlib.sha256(b"".join(_staged_parts(content, hash_size))).hexdigest()
    return ""


def _staged_parts(content: bytes, hash_size: int) -> Iterator[bytes]:
    """As gitformat-index(5) lays it out."""
    version, at = int.from_bytes(content[4:8]), 12
    yield content[:at]
    for _ in range(int.from_bytes(content[8:12])):
        name = at + 42 + hash_size + (2 if content[at + 40 + hash_size] & 0x40 else 0)
        while version == 4 and content[name] & 0x80:
            name += 1
        end = content.index(b"\0", name + (version == 4))
        yield content[at + 24 : at + 28] + content[at + 40 : end + 1]
        at = end + 1 if version == 4 else at + ((end - at + 8) & ~7)
    while at < len(content) - hash_size:
        end = at + 8 + int.from_bytes(content[at + 4 : at + 8])
        if content[at : at + 4] not in _CACHES:
            yield content[at:end]
        at = end
    if at != len(content) - hash_size:
        raise ValueError


def objects_folder(path: bytes) -> bytes | None:
    """If the path is that of a loose object or a pack."""
    found = _OBJECT.fullmatch(path)
    return found[1] if found else None


class Verifier:
    """Tells whether an object's file holds what its name says."""

    def __init__(self, tree: Tree, scratch: bytes) -> None:
        self._tree, self._scratch = tree, scratch
        self._packs: dict[bytes, bool] = {}

    def verifies(self, path: bytes) -> bool:
        found = _OBJECT.fullmatch(path)
        if found is None:
            return False
        if found[2]:
            with self._tree.pinned(path) as loose:
                return bool(loose and loose.reader >= 0 and _has_hash(loose.reader, (found[2] + found[3]).decode()))
        stem = path.rpartition(b".")[0]
        if stem not in self._packs:
            self._packs[stem] = self._verifies_pack(stem, len(found[4]))
        return self._packs[stem]

    def _verifies_pack(self, stem: bytes, digits: int) -> bool:
        with self._tree.pinned(stem + b".pack") as pack, self._tree.pinned(stem + b".idx") as index:
            if not (pack and index and min(pack.reader, index.reader) >= 0):
                return False
            with _repository(self._scratch, digits) as repository:
                for suffix, fd in ((b"pack", pack.reader), (b"idx", index.reader)):
                    os.symlink(b"/proc/self/fd/%d" % fd, repository + b"/p." + suffix)
                command = [b"index-pack", b"--verify", b"p.pack"]
                return _git(repository, command, b"", _VERIFYING, (pack.reader, index.reader)) is not None


def _has_hash(fd: int, name: str) -> bool:
    import hashlib

    digest, inflater, at = hashlib.new("sha1" if len(name) == 40 else "sha256"), zlib.decompressobj(), 0
    try:
        while not inflater.eof:
            chunk = inflater.unconsumed_tail
            if not chunk:
                chunk = os.pread(fd, SAMPLE, at)
                at += len(chunk)
            plain = inflater.decompress(chunk, SAMPLE)
            if not (chunk or plain):
                return False
            digest.update(plain)
    except zlib.error:
        return False
    return not inflater.unused_data and at == os.fstat(fd).st_size and digest.hexdigest() == name


def committed(objects: int, new: Collection[bytes], old: Collection[bytes], scratch: bytes) -> list[bytes]:
    """The paths that are touched by the commits which lead to `new` and not to `old`, as far as git can tell."""
    with _repository(scratch, len(next(iter(new)))) as repository:
        os.rmdir(repository + b"/objects")
        os.symlink(b"/proc/self/fd/%d" % objects, repository + b"/objects")
        command = b"log --ignore-missing --stdin -z --format= --name-only --no-renames -c --root -n 1000".split()
        revisions = b"".join(line + b"\n" for line in (*new, *(b"^" + each for each in old)))
        listing = _git(repository, command, revisions, _LISTING, (objects,)) or b""
    return list(dict.fromkeys(filter(None, listing.split(b"\0"))))


@contextlib.contextmanager
def _repository(scratch: bytes, digits: int) -> Iterator[bytes]:
    """An empty one of our own, for hashes of that length."""
    import tempfile

    with tempfile.TemporaryDirectory(dir=scratch) as folder:
        settings = b"[core]\nrepositoryformatversion = 1\nbare = true\ncommitGraph = false\nmultiPackIndex = false\n"
        settings += b"[extensions]\nobjectformat = sha256\n" if digits == 64 else b""
        for name, content in ((b"HEAD", b"ref: refs/heads/none\n"), (b"config", settings)):
            with open(folder + b"/" + name, "wb") as file:
                file.write(content)
        for name in (b"objects", b"refs"):
            os.mkdir(folder + b"/" + name)
        yield folder


def _git(repository: bytes, command: list[bytes], text: bytes, patience: int, fds: tuple[int, ...]) -> bytes | None:
    """None if it fails, or if there is no git."""
    import subprocess

    program = next((each for each in _PROGRAMS if os.access(each, os.X_OK)), None)
    environment = {b"GIT_DIR": repository, b"HOME": repository, b"GIT_CONFIG_NOSYSTEM": b"1"}
    if program is None:
        return None
    try:
        return subprocess.check_output(
            [program, *command],
            input=text,
            stderr=subprocess.DEVNULL,
            cwd=repository,
            env=environment,
            timeout=patience,
            pass_fds=fds,
        )
    except (subprocess.SubprocessError, OSError):
        return None
