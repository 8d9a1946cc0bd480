"""Which of a run's changes deserve a look first. Only that order rests on the lists here, which are a best effort."""

from __future__ import annotations

import functools
import json
import os
import re
import stat
from collections.abc import Iterator

from osrsandbox.aci.git.layout import resolved, within
from osrsandbox.changes import git
from osrsandbox.changes.record import DEPENDENCIES, Change, Record
from osrsandbox.recording.tree import Tree
from osrsandbox.text import printable

_NAMES = {
    "instructs agents": """CLAUDE.md CLAUDE.local.md AGENTS.md AGENTS.override.md GEMINI.md .cursorrules .windsurfrules
        .clinerules .github/copilot-instructions.md .github/instructions .claude .codex .gemini .cursor .windsurf
        .agents .opencode opencode.json* .mcp.json""",
    "runs in CI": """.github/workflows .github/actions .gitlab-ci.yml .circleci .travis.yml Jenkinsfile .buildkite
        azure-pipelines.yml bitbucket-pipelines.yml .woodpecker* .drone.yml .forgejo/workflows .gitea/workflows""",
    "runs later": """.envrc .husky .githooks .git/hooks .git/config .pre-commit-config.yaml lefthook.y*ml .vscode .idea
        .devcontainer* mise.toml .mise* .npmrc .yarnrc* .pnpmfile.*js .cargo setup.py build.rs binding.gyp""",
}
_MANIFESTS = (b"package.json", b"composer.json", b"deno.json")
_DOTENV = re.compile(rb"(?!.*(?:example|sample|template))(?:\.env[._-].*|.*\.env|\.dev\.vars.*)", re.DOTALL)
_REFERENCE = re.compile(rb"(.*/\.git)/(?:(?:worktrees/[^/]+/)?HEAD|refs/(?:heads|tags)/.+|packed-refs)", re.DOTALL)
_HASH = re.compile(rb"^(?:[0-9a-f]{64}|[0-9a-f]{40})\b", re.MULTILINE)
_LARGEST = 1 << 22
_MOST = 1000


def worth_a_look(record: Record, tree: Tree) -> list[tuple[bytes, str]]:
    """Paths, each with the reason, the gravest first."""
    found: list[tuple[int, bytes, str]] = []
    references: dict[bytes, list[Change]] = {}
    for change in record.changes(in_brief=True):
        if reference := _REFERENCE.fullmatch(change.path):
            references.setdefault(reference[1], []).append(change)
        if note := _note(record, tree, change):
            found.append((note[0], change.path, note[1]))
    named = {path for _, path, _ in found}
    for repository, changes in references.items():
        for path in _committed(record, tree, repository, changes):
            if (why := _role_of(b"/" + path)) and (whole := os.path.dirname(repository) + b"/" + path) not in named:
                found.append((3, whole, f"in a new commit, {why}"))
    return [(path, why) for _, path, why in sorted(found)[:_MOST]]


def _note(record: Record, tree: Tree, change: Change) -> tuple[int, str] | None:
    path, step = change.path, record.steps[change.step]
    inner = b"/" + record.relative(path)
    among_dependencies = DEPENDENCIES.search(inner)
    if step.package and not among_dependencies and not within(path, step.cwd):
        return 0, f"{change.kind} by a script of {printable(step.package)}"
    if change.after is None:
        return None
    if _DOTENV.fullmatch(os.path.basename(path)) and not (among_dependencies or change.after.is_directory):
        return -1, "a dotenv file, which sets variables for what runs later"
    if stat.S_ISLNK(change.after.mode) and not within(end := resolved(path), record.project):
        is_environment = path.rpartition(b"/")[0].endswith(b"/bin") and os.path.basename(end).startswith(b"python")
        if within(path, record.project) and not is_environment:
            return 1, f"a link out of the project, to {printable(end or change.after.target)}"
    if among_dependencies or change.after.is_directory or path.endswith(b".sample"):
        return None
    if os.path.basename(path) in _MANIFESTS:
        old = old_bytes(record, tree, change, _LARGEST)
        return (2, "its scripts changed") if _scripts(tree.read(path, _LARGEST)) - _scripts(old) else None
    if path.endswith(b"/.git/config") and change.before is None:
        return None
    why = _role_of(inner)
    return (2, why) if why else None


def _role_of(path: bytes) -> str | None:
    return next((why for why, pattern in _patterns().items() if pattern.search(path + b"/")), None)


@functools.cache
def _patterns() -> dict[str, re.Pattern[bytes]]:
    lists = {why: "|".join(map(re.escape, names.split())).replace(r"\*", "[^/]*") for why, names in _NAMES.items()}
    return {why: re.compile(f"/(?:{names})/".encode(), re.IGNORECASE) for why, names in lists.items()}


def _scripts(manifest: bytes | None) -> set[str]:
    try:
        data = json.loads((manifest or b"{}").decode("utf-8-sig", "replace"))
        return {repr(script) for key in ("scripts", "tasks") for script in data.get(key, {}).items()}
    except (ValueError, AttributeError, RecursionError):
        return {"unreadable"}


def old_bytes(record: Record, tree: Tree, change: Change, limit: int) -> bytes | None:
    """None unless it was a regular file of at most that size, and we have it."""
    if change.kept:
        return tree.read(os.path.realpath(record.kept_path(change.kept)), limit)
    return tree.read(change.place, limit) if change.place else None


def _committed(record: Record, tree: Tree, repository: bytes, changes: list[Change]) -> list[bytes]:
    if any(change.path == repository + b"/HEAD" and change.before is None for change in changes):
        return []  # all of a new repository's history is new, and its files are in the record
    changed = {change.path for change in changes}
    others = [path for path in _references(tree, repository) if path not in changed]
    old = {each for path in others for each in _HASH.findall(tree.read(path, _LARGEST) or b"")}
    old |= {each for change in changes for each in _HASH.findall(old_bytes(record, tree, change, _LARGEST) or b"")}
    new = {each for path in changed for each in _HASH.findall(tree.read(path, _LARGEST) or b"")} - old
    with tree.pinned(repository + b"/objects") as objects:
        if not (new and objects and objects.state.is_directory):
            return []
        return git.committed(objects.fd, new, old, record.folder)


def _references(tree: Tree, repository: bytes) -> Iterator[bytes]:
    yield from (repository + b"/HEAD", repository + b"/packed-refs")
    for kind in (b"/refs/heads", b"/refs/tags"):
        yield from (path for path, _ in tree.beneath(repository + kind))
