"""Advice on a write in a git directory: its data as a whole, and a control file only if that is what was refused."""

from __future__ import annotations

from osrsandbox.aci.context import RO_TYPE, RW_TYPE
from osrsandbox.aci.git.layout import control_paths, data_directory, git_directory_of, is_git_directory, within
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.project import outer_top
from osrsandbox.advice.remedies.advice import Denied, Remedy
from osrsandbox.advice.remedies.flags import granting, is_shipped, path_flag
from osrsandbox.advice.remedies.risks import RUNS_LATER_NOTE
from osrsandbox.model.requests import Request, Types


def control_types(policy: Policy) -> Types:
    """The type of git's control files, if they have one."""
    return frozenset([policy.repositories.type] if policy.repositories else ())


def place_in_repository(policy: Policy, path: bytes) -> bytes | None:
    """What a flag should name for a write here, if `path` lies in a git directory."""
    directory = git_directory_of(path)
    if directory is None:
        return None
    is_control = any(within(path, each) for each in control_paths(directory))
    return directory if not is_control and policy.paths.rules_for(directory) == policy.paths.rules_for(path) else path


def guarded_write(policy: Policy, denied: Denied, path: bytes) -> Remedy | None:
    """For --rw on `path`, where that would reach a control file."""
    flag = path_flag(RW_TYPE, path)
    was_control = not control_types(policy).isdisjoint(denied.types)
    directory = git_directory_of(path) or path + b"/.git"
    if not is_git_directory(directory):
        return granting(policy, [flag], RUNS_LATER_NOTE, path) if was_control else None
    controls = control_paths(directory)
    if not within(directory, path):
        is_control = was_control or any(within(path, each) for each in controls)
        return granting(policy, [flag], RUNS_LATER_NOTE, path) if is_control else None
    if policy.repositories and policy.repositories.anywhere and not within(path, outer_top(policy.context)):
        return None  # they stay closed beneath any flag
    closed = [path_flag(RO_TYPE, each) for each in controls if not _has_own_rule(policy, each)]
    remedy = granting(policy, [flag, *closed], "git's hooks and configuration stay closed", path)
    if is_shipped(policy, "workspace") and path == data_directory(policy.context.cwd, policy.context.home):
        return remedy._replace(flags="-p git", note="this opens the repository's data, and not its hooks or settings")
    return remedy


def nested_repositories(policy: Policy, denied: Denied) -> Remedy | None:
    """A repository in the project can be moved only once its guard is lifted."""
    if not policy.repositories or policy.repositories.type not in denied.types or denied.request is not Request.RENAME:
        return None
    tops = [top for top in sorted(policy.repositories.nested) if within(top, denied.object)]
    note = "this opens that repository's hooks and settings too, which run outside the sandbox"
    return granting(policy, [path_flag(RW_TYPE, top) for top in tops], note) if tops else None


def _has_own_rule(policy: Policy, path: bytes) -> bool:
    """That is nearer than the flag, and so keeps the last word."""
    return policy.paths.rules_for(path) != policy.paths.rules_for(path.rpartition(b"/")[0])
