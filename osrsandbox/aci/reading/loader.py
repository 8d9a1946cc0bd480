"""Loads a policy: its files, the flags that add to it, and the objects that the supervisor keeps."""

from __future__ import annotations

import os
from collections.abc import Iterable, Iterator, Mapping

from osrsandbox.aci.context import SEND_TYPE, TOOL_TYPE, Context, Flags
from osrsandbox.aci.labels import SIDE_SUFFIXES, STORE_SUFFIX
from osrsandbox.aci.limits import limits_of
from osrsandbox.aci.matching.hiding import hidden_types
from osrsandbox.aci.matching.patterns import escape
from osrsandbox.aci.matching.rules import Rule
from osrsandbox.aci.matching.variables import VariableRules
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.project import name_rules, top_of, variables_of
from osrsandbox.aci.reading.entries import Entries
from osrsandbox.aci.reading.flags import flag_rules, with_flag_rights
from osrsandbox.aci.reading.matchers import Matchers
from osrsandbox.aci.sources.schema import FOUND_BY_TOOLS, HARD_LINKS, HOOKS, NAME_LISTS, RULE_LISTS, VARIABLE_LISTS
from osrsandbox.aci.sources.source import DRAFT_SUFFIX, read_sources
from osrsandbox.aci.tools.rules import ToolRules
from osrsandbox.aci.tools.state import ToolState
from osrsandbox.aci.traits import traits_of
from osrsandbox.aci.undo import undo_settings
from osrsandbox.aci.views import View
from osrsandbox.errors import PolicyError
from osrsandbox.model.defaults import AUDIT, GENERAL, SECURITY
from osrsandbox.model.requests import Request
from osrsandbox.model.roles import RoleGraph
from osrsandbox.model.steps import StepEntry
from osrsandbox.model.subjects import Command, Executable, User

__all__ = ["DEFAULT_POLICY", "Context", "Flags", "load"]

DEFAULT_POLICY = "workspace"


def load(
    policy: str | None = None, flags: Flags | None = None, context: Context | None = None, *, raw: bytes | None = None
) -> Policy:
    """A shipped policy or a file; by default $OSR_POLICY, else workspace. Raises PolicyError.

    `raw` is read in place of the file's own content, which is how an edit is checked before it is saved.
    """
    flags = flags or Flags()
    context = context or Context.current()
    name = os.environ.get("OSR_POLICY") or DEFAULT_POLICY if policy is None else policy
    try:
        sources = read_sources(name, context.cwd, raw)
    except PolicyError as error:
        if policy is None and name != DEFAULT_POLICY:
            raise PolicyError(f"{error} (the policy comes from $OSR_POLICY)") from None
        raise
    own = sources[-1]
    for source in sources:
        source.variables = (context, dict(variables_of(context, source)))
    state = ToolState(sources, context)
    tools = ToolRules(sources, context, traits_of(sources), flags)
    traits = traits_of(sources)  # now with the tools' own types
    entries = Entries(sources)
    graph = tools.share_rights(entries.graph())
    users = entries.users(graph)
    executables = entries.executables(graph, context)
    commands = entries.commands(graph)
    modules, levels = entries.modules()

    from_flags = list(flag_rules(flags))
    flag_types = frozenset(rule.type for rule in (*from_flags, *tools.roles.rules) if not rule.source)
    flag_types |= {name for name, given in ((SEND_TYPE, flags.send), (TOOL_TYPE, flags.tool)) if given}
    if flag_types:
        graph = with_flag_rights(graph, flags, flag_types, entries.type_names)
    type_names = entries.type_names | flag_types
    has_store = not own.shipped and (raw is not None or os.path.isfile(own.path))
    label_store = own.path + STORE_SUFFIX if has_store else None
    parts = {name for _, name, entry in entries.section("types") if entry.get("part_of")}
    rules = [
        *_file_rules(entries, parts),
        *tools.roles.rules,
        *from_flags,
        *_own_rules(label_store, flags.log, context),
    ]
    if any(not entry.keys().isdisjoint((*NAME_LISTS, "except")) for _, _, entry in entries.section("types")):
        rules += name_rules(sources, context, bool(flags.rw))
    variables = VariableRules(rule for rule in rules if rule.attribute in VARIABLE_LISTS)
    if forms := _switched_on(entries, "env_forms"):
        from osrsandbox.aci.secrets.forms import name_revealing

        name_revealing(variables, forms, context.environment)
    by_tools = [rule for rule in rules if rule.attribute == "found" and rule.pattern in FOUND_BY_TOOLS]
    rules = [rule for rule in rules if rule.attribute not in VARIABLE_LISTS and rule not in by_tools]
    writable = _writable_types(graph, type_names, users, [*executables, *commands])
    hidden = hidden_types(graph, type_names, users)
    matchers = Matchers(rules, context, tools, traits, writable, hidden, flags.project_files)
    hooks = [rule for rule in by_tools if rule.pattern == HOOKS]
    state.add_rules(matchers.paths, tools, hooks, writable, traits.private)
    views: tuple[View, ...] = ()
    if traits.private:
        from osrsandbox.aci.tools.installed import add_rules
        from osrsandbox.aci.tools.stand_ins import Skipped

        add_rules(by_tools, matchers.paths, tools, context, writable, traits.private)
        views = (Skipped(tools.tools, traits.private),)
    graph = tools.roles.yielding_hosts(graph, matchers.addresses)
    steps: tuple[StepEntry, ...] = ()
    if parts or any("steps" in each.data for each in sources):
        from osrsandbox.aci.reading.steps import add_parts, steps_of

        add_parts(entries, context, matchers.paths)
        steps = steps_of(entries, graph, users)
    if (monorepo := _switched_on(entries, "monorepo")) and top_of(context) != os.path.realpath(context.cwd):
        from osrsandbox.aci.reading.monorepo import add_monorepo_rules

        add_monorepo_rules(monorepo, matchers.paths, context, traits)
    setup = None
    if any("set_env" in each.data for each in sources) or any("set_env" in row[2] for row in tools.tools.entries):
        from osrsandbox.aci.reading.set_env import setup_of

        setup = setup_of(sources, context, tools.tools)
    repositories = None
    types = entries.section("types")
    if git := [Rule(word, name, source, "git") for source, name, entry in types for word in entry.get("git", ())]:
        from osrsandbox.aci.git.repositories import add_git_rules

        repositories = add_git_rules(git, matchers.paths, context, traits.secret)
    loaded = Policy(
        name=name,
        path=own.path,
        shipped=own.shipped,
        sources=tuple(sources),
        context=context,
        flags=flags,
        notices=tuple(matchers.notices),
        graph=graph,
        type_names=type_names,
        traits=traits,
        undo=undo_settings(sources),
        limits=limits_of(sources),
        users=users,
        executables=tuple(executables),
        executable_keys={executable.path: keys for executable, keys in executables.items()},
        commands=commands,
        variables=variables,
        paths=matchers.paths,
        repositories=repositories,
        addresses=matchers.addresses,
        label_store=label_store,
        modules=modules,
        levels=levels,
        setup=state.prepared(setup),
        checks=state.checks,
        views=views,
        steps=steps,
        linked_types=frozenset(rule.type for rule in rules if (rule.attribute, rule.pattern) == ("found", HARD_LINKS)),
    )
    if flags.ro or flags.rw:
        from osrsandbox.aci.reading.opened import with_names_in

        loaded = with_names_in(loaded, loaded.paths.rules)
    return tools.bindings.added_to(loaded) if tools.bindings else loaded


def _file_rules(entries: Entries, parts: set[str]) -> Iterator[Rule]:
    for source, name, entry in entries.section("types"):
        for attribute in () if name in parts else (*RULE_LISTS, *VARIABLE_LISTS, "found"):
            for pattern in entry.get(attribute, ()):
                yield Rule(pattern, name, source, attribute)


def _switched_on(entries: Entries, key: str) -> Rule | None:
    """For the type that the nearest file gives this key."""
    found = {name: (source, entry[key]) for source, name, entry in entries.section("types") if key in entry}
    rules = [Rule(key, name, source, "env", ("types", name, key)) for name, (source, on) in found.items() if on]
    return rules[-1] if rules else None


def _own_rules(label_store: bytes | None, log: bytes | None, context: Context) -> Iterator[Rule]:
    if label_store:
        for suffix in (b"", *SIDE_SUFFIXES):
            yield Rule(escape(label_store + suffix), SECURITY)
        yield Rule(escape(label_store.removesuffix(STORE_SUFFIX) + DRAFT_SUFFIX), SECURITY)
    if log:
        path = os.path.realpath(os.path.join(context.cwd, log))
        # `--log /dev/null` or a terminal must not take that device from the program.
        if os.path.isfile(path) or not (os.path.exists(path) or path.startswith(b"/proc/")):
            yield Rule(escape(path), AUDIT)


def _writable_types(
    graph: RoleGraph, type_names: Iterable[str], users: Mapping[str, User], programs: Iterable[Executable | Command]
) -> set[str]:
    roles = set() if "*" in users else {GENERAL}
    roles.update(*(user.roles for user in users.values()), *(program.roles for program in programs))
    rights = graph.rights(roles)
    return {name for name in type_names if rights.on("files", name) & (Request.CREATE | Request.WRITE)}
