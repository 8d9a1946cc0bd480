"""What the tests of undo share: a tree as a value, and the commands."""

import json
import os
import re
import stat


def snapshot(*tops, times=True, skip=None):
    """All that a record covers, by path. A file with several names has the first of them."""
    found, first_names = {}, {}

    def visit(path):
        status = os.lstat(path)
        mode, is_link = status.st_mode, stat.S_ISLNK(status.st_mode)
        if not is_link and os.geteuid():
            os.chmod(path, mode | 0o500)
        try:
            content = os.readlink(path) if is_link else None
            if stat.S_ISREG(mode):
                with open(path, "rb") as file:
                    content = file.read(), first_names.setdefault(status.st_ino, path)
            names = sorted(os.listxattr(path, follow_symlinks=False))
            attributes = [(name, os.getxattr(path, name, follow_symlinks=False)) for name in names]
            found[path] = (oct(mode), status.st_uid, status.st_gid, times and status.st_mtime_ns, attributes, content)
            for name in sorted(os.listdir(path)) if stat.S_ISDIR(mode) else ():
                if not (skip and re.search(skip, f"{path}/{name}")):
                    visit(f"{path}/{name}")
        finally:
            if not is_link and os.geteuid():
                os.chmod(path, mode)

    for top in tops:
        visit(str(top))
    return found


def differences(one, other):
    paths = (path for path in sorted({*one, *other}) if one.get(path) != other.get(path))
    return "\n".join(f"{path!r}:\n  {_brief(one.get(path))}\n  {_brief(other.get(path))}" for path in paths)


def _brief(state):
    return re.sub(r"(?<=.{200}).+(?=.{120})", "...", str(state))


def record(box, script, *flags, **options):
    """Runs a shell script that is recorded."""
    return box.sh(script, flags=["--undo", *flags], **options)


def listed(box, *arguments, **options):
    return json.loads(box.osr("changes", "--json", *arguments, **options).ok())


def kinds(box, *arguments, **options):
    return {change["path"]: change["kind"] for change in listed(box, *arguments, **options)["changes"]}


def redo_command(output):
    return re.search(r"osr (undo --run \w+)", output)[1].split()


def store_of(box):
    return box.home / ".local/state/osrsandbox-changes"


def records_of(box):
    return sorted(store_of(box).glob("*-*"), key=lambda folder: folder.stat().st_mtime_ns)
