"""What a shim does: becomes osr-run, or the tool itself."""

from __future__ import annotations

import os
import subprocess
import sys
from collections.abc import Sequence

from osrsandbox.aci.context import Context
from osrsandbox.aci.sources.source import read_sources
from osrsandbox.aef.start.requirements import inside_sandbox
from osrsandbox.cli.running.trust import trusted_file
from osrsandbox.cli.shims.folder import own_command, path_without_shims, real_tool
from osrsandbox.cli.shims.routes import Part, parts_of
from osrsandbox.cli.then_run import become

MOST_PROCESSES = 4096
_PASSED = "OSR_SHIM_PASSED"


def run_shim(name: str, arguments: Sequence[str]) -> int:
    """Returns only if the tool cannot be started, or the install that it needs has failed."""
    # A version manager's own shim may look along PATH again, and find ours. `bundle exec bundle install`
    # comes back in the same process too, but with other arguments.
    mark = f"{os.getpid()} {name} {arguments!a:.1000}"
    if inside_sandbox() or os.environ.get(_PASSED) == mark:
        os.environ["PATH"] = path_without_shims()
        return become([name, *arguments], variables={"PATH": os.environ["PATH"]})
    if (tool := real_tool(name)) is None:
        print(f"osr: {name} is gone from PATH, and only its shim is left: 'osr shims remove {name}'", file=sys.stderr)
        return 127
    *first, last = parts_of(name, arguments)
    for part in first:
        if status := subprocess.call(_wrapped(name, part), stdin=subprocess.DEVNULL, stdout=sys.stderr):
            return status if status > 0 else 128 - status
    if last.policy is None:
        added = {key: text.replace(f"${{{key}}}", os.environ.get(key, "")) for key, text in last.variables.items()}
        return become([tool, *last.arguments], variables={**added, _PASSED: mark})
    return become(_wrapped(name, last))


def _wrapped(name: str, part: Part) -> list[str]:
    """The project's file may choose another policy for this command, or one for all that extends the shim's."""
    assert part.policy
    policy, context, limit = part.policy, Context.current(), [f"--max-processes={MOST_PROCESSES}"]
    if found := trusted_file(context, lambda _: None):  # osr-run gives the notices
        settings = found[0].settings_for(name)
        chosen = settings.get("policy", policy)
        bases = {os.path.basename(each.path) for each in read_sources(chosen, context.cwd) if each.shipped}
        if "policy" in found[0].tables.get(name, {}) or os.fsencode(f"{policy}.toml") in bases:
            policy = chosen
        limit = [] if "max_processes" in settings else limit
    return [own_command("osr-run"), f"--policy={policy}", *limit, "--", name, *part.arguments]
