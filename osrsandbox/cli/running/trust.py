"""The record of which `.osr.toml` the user has accepted, and adding a trusted one's flags to those that were typed."""

from __future__ import annotations

import _blake2  # hashlib would load OpenSSL
import os
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from osrsandbox.aci.context import PROJECT_FILE, TRUST_FOLDER, Context, state_folder
from osrsandbox.aci.git.layout import upwards
from osrsandbox.aci.labels import STORE_SUFFIX
from osrsandbox.aci.matching.patterns import literal_prefix, parse
from osrsandbox.aci.sources.source import Source, read_sources, shipped_names
from osrsandbox.errors import OsrError, PolicyError
from osrsandbox.text import printable

if TYPE_CHECKING:
    from osrsandbox.aci.policy import Policy
    from osrsandbox.cli.running.project_file import ProjectFile

FORMAT = 1


class Fingerprint(NamedTuple):
    """All that the user accepts. A shipped policy has no files here, so an upgrade asks nothing."""

    folder: str
    digest: str
    policies: dict[str, dict[str, str]]  # each that the file names: the digest of each of its files
    real_paths: dict[str, str]

    @classmethod
    def of(cls, file: ProjectFile, context: Context) -> Fingerprint:
        from osrsandbox.cli.running.project_file import names_a_path

        found = cls(os.fsdecode(file.folder), _digest(file.raw), {}, {})
        for command, settings in file.tables.items():
            for key, value in settings.items():
                try:
                    if key == "policy" and value not in shipped_names():
                        if os.path.exists(value) and not os.path.isfile(value):
                            raise PolicyError(f"{printable(value)}: not a regular file")
                        found.policies[value] = _digests(read_sources(value, file.folder))
                    for word in value if isinstance(value, list) else ():
                        if names_a_path(key, word):
                            start = literal_prefix(parse(word, {"~": context.home}) or ())
                            found.real_paths[word] = os.fsdecode(os.path.realpath(start))
                except OsrError as error:
                    raise file.error(error, *(("commands", command) if command else ()), key) from None
        return found

    def change_since(self, trusted: Fingerprint) -> str | None:
        if (self.folder, self.digest) != (trusted.folder, trusted.digest):
            return "it has changed"
        for name, files in self.policies.items():
            if files != trusted.policies.get(name):
                return f"its policy {printable(name)} has changed"
        for word, real in self.real_paths.items():
            if real != trusted.real_paths.get(word):
                return f"its entry {printable(word)} has come to lead to {printable(real)}"
        return None

    def check_loaded(self, policy: Policy) -> None:
        """A policy is read again to be loaded, and another run may have changed it in between.

        A link that is planted in between gains nothing: `distrust_planted_links` lets it open no more.
        """
        if policy.name in self.policies and _digests(policy.sources) != self.policies[policy.name]:
            raise _no_longer_trusted(os.fsencode(self.folder), f"its policy {printable(policy.name)} has changed")


def record_path(folder: bytes, context: Context) -> bytes:
    return os.path.join(state_folder(context, TRUST_FOLDER), _digest(folder).encode())


def read_record(folder: bytes, context: Context) -> Fingerprint:
    import json

    path = record_path(folder, context)
    try:
        with open(path, "rb") as file:
            fields = json.load(file)
        if (version := fields.pop("format")) != FORMAT:
            raise ValueError(f"it has format {version}, and this release reads format {FORMAT}")
        record = Fingerprint(**fields)
        if not (isinstance(record.policies, dict) and isinstance(record.real_paths, dict)):
            raise ValueError("it is damaged")
    except (OSError, ValueError, TypeError, KeyError, AttributeError) as error:
        cause = printable(str(error)) if type(error) is ValueError else getattr(error, "strerror", "it is damaged")
        raise OsrError(f"cannot read the record of trust {printable(path)}: {cause}. Run 'osr trust' again") from None
    return record


def trusted_file(context: Context, say: Callable[[str], None]) -> tuple[ProjectFile, Fingerprint] | None:
    """The nearest that was ever trusted: a run can make a nearer one, but that must not hide it. Raises OsrError."""
    for folder in upwards(os.path.realpath(context.cwd)):
        path = os.path.join(folder, PROJECT_FILE)
        if os.path.lexists(record_path(folder, context)):
            from osrsandbox.cli.running.project_file import ProjectFile

            trusted = read_record(folder, context)
            if not os.path.exists(path):
                raise gone(folder)
            file = ProjectFile(folder)
            if change := Fingerprint.of(file, context).change_since(trusted):
                raise _no_longer_trusted(folder, change)
            return file, trusted
        if os.path.lexists(path):
            say(f"{printable(path)} has no effect until you have run 'osr trust'")
    return None


def follow_project_file(args: Any, command: str, context: Context, say: Callable[[str], None]) -> Fingerprint | None:
    """Adds the trusted file's settings to `args`. What was typed beats a single value, and adds to a list."""
    if (found := trusted_file(context, say)) is None:
        return None
    file, trusted = found
    for key, value in file.settings_for(command).items():
        typed = getattr(args, key, None)
        if key == "send":  # not everyone in a team has every key
            value = [each for each in value if context.environment.get(os.fsencode(each.partition("=")[0]))]
        if key == "undo":
            if not (typed or getattr(args, "no_undo", False)):
                args.undo, args.no_undo = value, not value
        elif key != "ask" or not any(getattr(args, each, False) for each in ("dry_run", "learn", "fast")):
            setattr(args, key, [*value, *(typed or ())] if isinstance(value, list) else typed or value)
    args.project_files = [file.named, *(path for files in trusted.policies.values() for path in files)]
    return trusted


def gone(folder: bytes) -> OsrError:
    path = printable(os.path.join(folder, PROJECT_FILE))
    return OsrError(f"{path} was trusted, and is gone. Bring it back, or run 'osr trust --forget'")


def _no_longer_trusted(folder: bytes, change: str) -> OsrError:
    path = printable(os.path.join(folder, PROJECT_FILE))
    return OsrError(f"{path}: {change} since you trusted it. 'osr trust' shows it, and accepts it again")


def _digests(sources: Sequence[Source]) -> dict[str, str]:
    """Runs keep a label store up to date, so only its coming counts as a change."""
    own = (source for source in sources if not source.shipped)
    return {os.fsdecode(each.path): _digest(each.raw) + "+labels" * has_labels(each) for each in own}


def has_labels(source: Source) -> bool:
    return os.path.lexists(source.path + STORE_SUFFIX)


def _digest(data: bytes) -> str:
    return _blake2.blake2b(data, digest_size=32).hexdigest()
