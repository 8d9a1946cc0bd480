"""From osr-run's options to a monitor that is ready to supervise."""

from __future__ import annotations

import os
from collections.abc import Callable, Sequence
from typing import Any

from osrsandbox.aci.context import Context, Flags
from osrsandbox.aci.policy import Policy
from osrsandbox.aci.reading.loader import load
from osrsandbox.adf.decision import Adf
from osrsandbox.aef.guards.copies import CopyGuard
from osrsandbox.aef.guards.guard import Guard
from osrsandbox.aef.guards.labels import LabelGuard
from osrsandbox.aef.guards.secrets import FilteredGitGuard, SecretGuard
from osrsandbox.aef.guards.tool_state import StateGuard
from osrsandbox.aef.plan.plan import Settings
from osrsandbox.aef.state.monitor import Monitor
from osrsandbox.aef.tracee.identity import account_name
from osrsandbox.cli.running.trust import follow_project_file
from osrsandbox.model.transitions import start


def monitor_for(args: Any, say: Callable[[str], None]) -> Monitor:
    context = Context.current()._replace(command=os.path.basename(args.command[0]), arguments=(*args.command[1:],))
    trusted = None if args.no_project_file else follow_project_file(args, args.command[0], context, say)
    flags = Flags(**{name: getattr(args, name) for name in Flags.__slots__})
    settings = Settings(
        enforcing=not (args.dry_run or args.learn),
        trap_all=args.trap_all or args.trace or args.log_all,
        fast=args.fast,
        use_floor=not args.no_floor,
        use_landlock=not args.no_landlock,
        wait=args.wait,
        ask=args.ask,
    )
    policy = load(args.policy or args.default_policy, flags, context)
    if trusted:
        trusted.check_loaded(policy)
    if args.learn:
        from osrsandbox.learn.sink import policy_to_run_under

        policy = policy_to_run_under(args.learn, policy, args.command[0])
    if args.ask:
        from osrsandbox.cli.running.asking import with_remembered

        policy = with_remembered(policy)
    policy = policy._replace(limits=policy.limits.with_flags(vars(args)))
    command = args.command[0]
    if policy.steps:
        from osrsandbox.cli.running.steps import command_for_steps

        policy, command = command_for_steps(policy, args.command)
    broker = None
    if policy.brokering.bindings:
        from osrsandbox.aef.start.broker import start_broker

        policy, broker = start_broker(policy)
    if policy.setup:
        from osrsandbox.cli.running.scratch import prepare_places

        policy = policy._replace(notices=(*policy.notices, *prepare_places(policy.setup, context)))
    recorder = None
    if args.undo or (policy.undo.record and not args.no_undo):
        from osrsandbox.cli.running.recording import recorder_for

        policy, recorder = recorder_for(policy, is_required=args.undo)
    monitor = monitor_of(policy, args.user, args.role, settings, command, recorder)
    monitor.broker = broker
    monitor.facts.secrets.begin(args.dotenv)
    if monitor.facts.secrets.types and monitor.enforcing:
        from osrsandbox.cli.running.excludes import provide_excludes

        provide_excludes(monitor)
    return monitor


def monitor_of(
    policy: Policy,
    user_name: str | None,
    roles: Sequence[str],
    settings: Settings,
    command: str = "",
    recorder: Guard | None = None,
) -> Monitor:
    uid = None if user_name else os.getuid()
    user = policy.user(user_name or account_name(os.getuid()), uid)
    settings = settings._replace(recording=recorder is not None)
    others = (FilteredGitGuard(), CopyGuard(), StateGuard(), LabelGuard(), SecretGuard())
    guards = filter(None, (recorder, *others))  # first, so that it misses no hook
    monitor = Monitor(Adf(policy), start(policy.graph, user, roles), settings, guards, os.path.basename(command))
    if uid is not None:
        monitor.uids[user.name] = uid
    return monitor
