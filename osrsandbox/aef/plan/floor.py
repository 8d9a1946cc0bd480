"""The tree's Landlock domain.

It always keeps the tree away from other processes, and from changing any name itself. Where it can, it also carries
the floor: access that the policy gives too, so that the kernel may perform an open that we have decided. A race can
then reach only what the policy allows anyway.
"""

from __future__ import annotations

import os
import stat
from collections.abc import Callable, Iterator
from itertools import accumulate

from osrsandbox.aci.matching.paths import PathRules, Place
from osrsandbox.aci.matching.rules import OWN_LAYER
from osrsandbox.adf.decision import Adf
from osrsandbox.adf.protected import ProtectedFiles
from osrsandbox.aef.plan.plan import Plan
from osrsandbox.aef.plan.special_files import KMSG, PTMX
from osrsandbox.aef.table.entry import Watch
from osrsandbox.linux import fs, landlock, procfs
from osrsandbox.linux.landlock import EXECUTE, MAKE_REG, READ_DIR, READ_FILE, TRUNCATE, WRITE_FILE
from osrsandbox.model.defaults import SECURITY
from osrsandbox.model.requests import Request, Target, Types, mask_of
from osrsandbox.model.subjects import Subject
from osrsandbox.text import printable

READS = READ_FILE | READ_DIR | EXECUTE
WRITES = WRITE_FILE | TRUNCATE | MAKE_REG
_WRITING = mask_of("WRITE_OPEN TRUNCATE")
_MOST_RULES = 4000
_MOST_WRITABLE_SIBLINGS = 200  # more would cost start-up time, and an open outside the floor is only slower
_MOST_HELD = 256
_DEVICE_SYSTEMS = (b"devtmpfs", b"devpts", b"mqueue")

Granted = Callable[[Subject, Target, Types], int]  # without what a guard must see


class _Unfit(Exception):
    """Landlock cannot express what the policy says about reading."""


class Floor:
    """`carries` is READS, WRITES, both or neither, and `obstacle` says why not both."""

    def __init__(self, ruleset: int = -1, carries: int = 0, obstacle: str = "") -> None:
        self.ruleset = ruleset
        self.carries = carries
        self.obstacle = obstacle
        self.rules: dict[bytes, tuple[int, int, int]] = {}  # access, device and inode
        self.held: list[int] = []  # descriptors that keep a rule's inode in use

    def gives(self, path: bytes, access: int) -> bool:
        if access & ~self.carries:
            return False
        while True:
            rule = self.rules.get(path)
            if rule and rule[0] & access:
                try:
                    status = os.lstat(path or b"/")
                except OSError:
                    return False
                if status.st_ino == rule[2] and status.st_dev == rule[1]:  # a rule stays with the inode, not the name
                    access &= ~rule[0]
                    if not access:
                        return True
            if not path:
                return False
            path = path.rpartition(b"/")[0]


def build_floor(adf: Adf, plan: Plan, protected: ProtectedFiles, granted: Granted) -> Floor:
    obstacle = _obstacle(adf, plan)
    if not plan.landlock:
        return Floor(obstacle=obstacle)
    # Landlock judges a file by the name that it is opened under, and one with two names can be moved anywhere.
    writes = 0 if protected.has_hard_links or adf.policy.linked_types else WRITES
    no_writes = "" if writes else "a protected file has two names"
    if writes and plan.settings.recording:  # even elsewhere: a rule moves with its directory, and a file has many names
        writes, no_writes = 0, "each change is recorded before it is made"
    attempts: tuple[int, ...] = () if obstacle else (READS | writes, writes)
    if attempts and plan.settings.ask:  # we can open a file for a program, but cannot exec one for it
        attempts, obstacle = (writes,), "--ask may yet grant what the domain would refuse"
    for wanted in attempts:
        floor = Floor(_ruleset(plan, wanted), wanted, obstacle or no_writes)
        try:
            carver = _Carver(adf, plan, protected, granted, floor)
            carver.visit(None, b"/", b"", _rules_to_follow(adf, plan).root, wanted)
            return floor
        except _Unfit as unfit:
            for fd in (floor.ruleset, *floor.held):
                os.close(fd)
            obstacle = str(unfit)
    return Floor(_ruleset(plan, 0), 0, obstacle)


def _rules_to_follow(adf: Adf, plan: Plan) -> PathRules:
    """A label store and a draft that do not exist must not cost a project its floor. No run with one makes them."""
    paths, store, [subject] = adf.policy.paths, adf.policy.label_store, plan.subjects
    above = map(paths.types_of, _way_to(os.path.dirname(store))) if store else ()
    if not any(_can_build_and_run(adf, subject, types) for types in above):
        return paths
    own = {rule for rule in paths.rules if rule.layer == OWN_LAYER and rule.type == SECURITY}
    return paths if any(os.path.lexists(rule.prefix) for rule in own) else paths.without(own)


def _way_to(path: bytes) -> Iterator[bytes]:
    return accumulate(path.split(b"/"), lambda head, name: head + b"/" + name)


def _can_build_and_run(adf: Adf, subject: Subject, types: Types) -> bool:
    may_run = adf.granted(subject, Target.FILE, types) & Request.EXECUTE
    return bool(may_run and adf.granted(subject, Target.DIR, types) & Request.CREATE)


def _ruleset(plan: Plan, wanted: int) -> int:
    wall = WRITE_FILE | landlock.NAME_CHANGES | (TRUNCATE if plan.landlock >= landlock.ABI_TRUNCATE else 0)
    return landlock.create_ruleset(wall | wanted, plan.scoped_signals)


def _obstacle(adf: Adf, plan: Plan) -> str:
    settings, subject = plan.settings, next(iter(plan.subjects))
    obstacles = (
        (not settings.enforcing, "a dry run enforces nothing"),
        (not settings.use_landlock, "--no-landlock was given"),
        (not settings.use_floor, "--no-floor was given"),
        (not plan.landlock, "this kernel has no Landlock"),
        (plan.landlock < landlock.ABI_TRUNCATE, "Landlock covers truncation only from Linux 6.2"),
        (settings.trap_all, "every call is trapped"),
        (plan.administered, "a reachable role can administer the sandbox while it runs"),
        (bool(plan.capabilities), "a reachable role has capabilities"),
        (plan.labelled or bool(subject.create_file_type), "files have chosen types, which Landlock cannot see"),
        (
            len(plan.subjects) > 1,
            "processes can come to hold different roles, and a race could reach a stronger one's entries under /proc",
        ),
        (
            not adf.granted(subject, Target.PROCESS, subject.types) & Request.TRACE,
            "processes may not trace each other, and a race could reach their entries under /proc",
        ),
    )
    return next((reason for applies, reason in obstacles if applies), "")


class _Carver:
    """A rule covers a whole tree, so a directory with anything weaker beneath it is split into its entries."""

    def __init__(self, adf: Adf, plan: Plan, protected: ProtectedFiles, granted: Granted, floor: Floor) -> None:
        self._adf, self._protected, self._floor = adf, protected, floor
        self._granted = granted
        [self._subject] = plan.subjects
        self._listings_decided = plan.settings.fast and bool(plan.needs & Watch.READ_DIRECTORY)
        self._known: dict[Types, tuple[int, int]] = {}
        self._visits = 0
        mounts = procfs.mounts()
        self._device_mounts = {
            mount.device for mount in mounts if mount.kind in _DEVICE_SYSTEMS or mount.path == b"/dev"
        }
        self._mount_points = {mount.path for mount in mounts if mount.device not in self._device_mounts}
        self._forgetful = {mount.device for mount in mounts if mount.kind == b"9p"}
        self._closed = {mount.device: READS | WRITES for mount in mounts if mount.kind == b"mqueue"}
        self._closed |= {mount.device: WRITES for mount in mounts if mount.kind == b"proc"}
        self._split: dict[bytes, int] = {path.rstrip(b"/"): WRITES for path in protected.ancestors}
        self._no_writes = adf.policy.repositories.no_floor if adf.policy.repositories else set()
        for path in self._no_writes:
            self._split |= dict.fromkeys(_way_to(path), WRITES)
        # One that does not exist yet must not cost the floor, as it would where programs can be built and run.
        self._unreadable = {path for path in protected.unreadable if os.path.lexists(path) or not self._is_open(path)}
        for path in (way for store in self._unreadable for way in _way_to(os.path.dirname(store))):
            self._split[path] = self._split.get(path, 0) | READS
        for mount in mounts:
            barred = READ_FILE | WRITES if mount.device in self._device_mounts else self._closed.get(mount.device, 0)
            path = mount.path
            while barred and path:
                path = path.rpartition(b"/")[0]
                self._split[path] = self._split.get(path, 0) | barred

    def _is_open(self, path: bytes) -> bool:
        above = map(self._adf.policy.paths.types_of, _way_to(os.path.dirname(path)))
        return any(_can_build_and_run(self._adf, self._subject, types) for types in above)

    def _access(self, types: Types) -> tuple[int, int]:
        """What the policy gives on files and directories of these types, and on devices."""
        if types not in self._known:
            file, directory, device = (
                self._granted(self._subject, target, types) for target in (Target.FILE, Target.DIR, Target.DEV)
            )
            access = READ_FILE if file & Request.READ_OPEN else 0
            access |= EXECUTE if file & Request.EXECUTE else 0
            access |= READ_DIR if directory & Request.READ_OPEN else 0
            access |= WRITE_FILE | TRUNCATE if file & _WRITING == _WRITING else 0
            access |= MAKE_REG if access & WRITE_FILE and directory & Request.CREATE else 0
            on_devices = READ_FILE if device & Request.READ_OPEN else 0
            on_devices |= WRITE_FILE if device & Request.WRITE_OPEN else 0
            self._known[types] = (access, on_devices)
        return self._known[types]

    def _searchable(self, types: Types) -> bool:
        return bool(self._adf.granted(self._subject, Target.DIR, types) & Request.SEARCH)

    def visit(self, parent: int | None, name: bytes, path: bytes, place: Place, wanted: int) -> None:
        if path in self._unreadable:
            return
        if self._protected.covers(path) or path in self._no_writes:
            wanted &= ~WRITES
        somewhere, everywhere = 0, wanted
        for types in place.types_beneath():
            access, on_devices = self._access(types)
            if wanted & access & (EXECUTE | READ_FILE) == EXECUTE and wanted & READ_FILE:
                raise _Unfit(f"files under {printable(path or b'/')} may be executed but not read")
            somewhere |= access | on_devices
            everywhere &= access if self._searchable(types) else 0
        wanted &= somewhere
        if not wanted:
            return
        self._visits += 1
        if self._visits > _MOST_RULES:
            if wanted & READS:
                raise _Unfit(f"it would take more than {_MOST_RULES} rules, the last at {printable(path)}")
            return
        try:
            fd, status = self._pin(parent, name, path)
        except OSError:
            self._check_new_programs(path, place, wanted, "does not exist yet")
            return
        try:
            self._carve(fd, status, path, place, wanted, everywhere)
        finally:
            os.close(fd)

    def _pin(self, parent: int | None, name: bytes, path: bytes) -> tuple[int, os.stat_result]:
        """A mount's server may be dead or stalled, and a run that never goes there must not wait for it."""
        fd = os.open(name, os.O_PATH | os.O_NOFOLLOW, dir_fd=parent)
        try:
            cached = fs.cached_status(fd) if path in self._mount_points else None
            return fd, cached if cached and stat.S_ISDIR(cached.st_mode) else os.fstat(fd)
        except OSError:
            os.close(fd)
            raise

    def _carve(self, fd: int, status: os.stat_result, path: bytes, place: Place, wanted: int, everywhere: int) -> None:
        wanted &= ~self._closed.get(status.st_dev, 0)
        access, on_devices = self._access(place.types)
        if stat.S_ISCHR(status.st_mode) or stat.S_ISBLK(status.st_mode):
            # We must see these opened: one makes a terminal, and the other is system control data.
            self._grant(fd, path, status, 0 if status.st_rdev in (PTMX, KMSG) else on_devices & wanted)
        elif stat.S_ISLNK(status.st_mode):
            return
        elif not stat.S_ISDIR(status.st_mode):
            self._grant(fd, path, status, access & wanted & landlock.ON_FILES)
        elif self._searchable(place.types):
            holds_devices = status.st_dev in self._device_mounts
            everywhere &= wanted & ~self._split.get(path, 0) & ~(READ_FILE | WRITES if holds_devices else 0)
            if not everywhere & READ_FILE and wanted & READ_FILE:
                everywhere &= ~EXECUTE  # the two go together
            if wanted & access & READ_DIR and self._may_open_directories(place):
                everywhere |= READ_DIR
            self._grant(fd, path, status, everywhere)
            rest = wanted & ~everywhere
            if not holds_devices and path not in self._split and place.uniform:
                return  # all that is left is for devices, and there are none here
            if rest:
                self._check_new_programs(path, place.other_child(), rest, "holds something that may not be read")
                self._visit_entries(fd, status, path, place, rest)

    def _may_open_directories(self, place: Place) -> bool:
        """--fast cannot tell a plain open of `/` from that of a file, and a rule on `/` covers hidden directories too.

        So those open, much as they do with O_PATH, and it is their listing that we refuse.
        """
        masks = (self._adf.granted(self._subject, Target.DIR, types) for types in place.types_beneath())
        return self._listings_decided and all(
            mask & Request.SEARCH and (mask & Request.READ_OPEN or not mask & Request.READ) for mask in masks
        )

    def _visit_entries(self, fd: int, status: os.stat_result, path: bytes, place: Place, wanted: int) -> None:
        holds_devices, other = status.st_dev in self._device_mounts, place.other_child()
        # Most entries, as in /etc, are alike and need one rule each: spare them the reasoning.
        alike = other.uniform and not holds_devices and self._searchable(other.types)
        access = self._access(other.types)[0] & wanted if alike else 0
        if access & (EXECUTE | READ_FILE) == EXECUTE:
            access = 0
        for name in self._entries(fd, path, place, wanted, holds_devices):
            child, beneath = place.child(name), path + b"/" + name
            ordinary = access and child is other and beneath not in self._split and beneath not in self._unreadable
            if not (ordinary and self._grant_ordinary(fd, status.st_dev, name, beneath, access)):
                self.visit(fd, name, beneath, child, wanted)

    def _grant_ordinary(self, parent: int, device: int, name: bytes, path: bytes, access: int) -> bool:
        """False unless it is a regular file or a directory, on its parent's file system and not protected."""
        if self._visits >= _MOST_RULES or (access & WRITES and self._protected.covers(path)):
            return False
        try:
            fd, status = self._pin(parent, name, path)
        except OSError:
            return False
        try:
            kind = stat.S_IFMT(status.st_mode)
            if status.st_dev != device or kind not in (stat.S_IFREG, stat.S_IFDIR):
                return False
            self._visits += 1
            self._grant(fd, path, status, access if kind == stat.S_IFDIR else access & landlock.ON_FILES)
            return True
        finally:
            os.close(fd)

    def _check_new_programs(self, path: bytes, place: Place, unruled: int, trouble: str) -> None:
        """We cannot exec for a program, so whatever it can build and run must lie beneath a rule."""
        if not unruled & EXECUTE:
            return
        if any(_can_build_and_run(self._adf, self._subject, types) for types in place.types_beneath()):
            raise _Unfit(f"programs can be built and run in {printable(path or b'/')}, which {trouble}")

    def _entries(self, fd: int, path: bytes, place: Place, wanted: int, holds_devices: bool) -> set[bytes]:
        names = set(place.named_children())
        others = 0
        for types in place.other_child().types_beneath():
            access, on_devices = self._access(types)
            others |= access | (on_devices if holds_devices else 0)
        if not (others & wanted or place.patterned):
            return names
        try:
            listing = os.open(b".", os.O_RDONLY | os.O_DIRECTORY, dir_fd=fd)
        except OSError:
            if wanted & others & EXECUTE and os.access(path or b"/", os.X_OK):
                raise _Unfit(f"{printable(path)} cannot be listed") from None
            return names
        try:
            with os.scandir(listing) as found:
                entries = [entry for entry in found if not entry.is_symlink()]
                if not wanted & READS and not holds_devices:
                    entries = [entry for entry in entries if entry.is_dir()][:_MOST_WRITABLE_SIBLINGS]
                return names | {os.fsencode(entry.name) for entry in entries}
        finally:
            os.close(listing)

    def _grant(self, fd: int, path: bytes, status: os.stat_result, access: int) -> None:
        if not access:
            return
        floor = self._floor
        relied_on = access
        if status.st_dev in self._forgetful:
            # 9p makes a new inode, which has no rule, at each lookup of a name that is not in use. It may do so even
            # for one that is, so the rule serves only the calls that we cannot perform.
            if not access & READS:
                return
            if len(floor.held) >= _MOST_HELD:
                raise _Unfit(f"it would take more than {_MOST_HELD} rules on 9p, the last at {printable(path)}")
            floor.held.append(os.dup(fd))
            relied_on &= EXECUTE
        floor.rules[path] = (relied_on, status.st_dev, status.st_ino)
        landlock.allow(floor.ruleset, fd, access)
