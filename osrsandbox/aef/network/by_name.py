"""The decisions in which a host name has a part: who answers a look-up, and which name a verdict carries."""

from __future__ import annotations

from collections.abc import Callable

from osrsandbox.aef.calls.call import NO_TYPES, Call
from osrsandbox.aef.network.host_names import local_names, ruled_types
from osrsandbox.aef.network.waits import Waits
from osrsandbox.aef.plan.plan import HOST_TYPES
from osrsandbox.linux.resolver_files import read_resolver
from osrsandbox.linux.sockets import Endpoint, Socket
from osrsandbox.model.requests import Request, Target, Types

_REACH = Request.READ_WRITE_OPEN


def shown(endpoint: Endpoint) -> bytes:
    host = endpoint.host if len(endpoint.ip) == 4 else f"[{endpoint.host}]"
    return f"net:{host}:{endpoint.port}".encode()


def require_by_name(call: Call, endpoint: Endpoint, types: Types) -> Waits[None]:
    monitor, allowed = call.monitor, call.may(_REACH, Target.IPC, types)
    if not allowed:
        monitor.identity.as_supervisor(monitor.lookups.read_overheard)
        if monitor.name_book.overflow:
            monitor.notice(monitor.name_book.overflow)
    names = monitor.name_book.meant_by(endpoint.ip)
    if not names and (not allowed or monitor.everything) and endpoint != endpoint.on_loopback():
        names = local_names(endpoint.ip)[:1]
    if names and not monitor.enforcing:  # under enforcement, each would have needed its own look-up
        rules = monitor.adf.policy.addresses
        for name in names:
            own = types if _may_look_up(call, name, endpoint.ip) else rules.types_of_name(name, endpoint.port)
            call.require(_REACH, Target.IPC, own, shown(endpoint), host=name)
        return
    call.require(_REACH, Target.IPC, types, shown(endpoint), host=names[0] if names else "")
    if names and not allowed:  # the user has just allowed the name, which need not stand for this address
        call.require(_REACH, Target.IPC, (yield from ruled_types(call, endpoint, _REACH)), shown(endpoint))


def _may_look_up(call: Call, name: str, ip: bytes) -> bool:
    rules, may_reach = call.monitor.adf.policy.addresses, _reach_of(call)
    resolver = read_resolver()
    stems = [stem for domain in resolver.search if rules.writes_out(stem := name.removesuffix(f".{domain}"))]
    return (
        any(rules.allows_name(each, may_reach) for each in (name, *stems))
        or any(rules.allows_every_name(server, may_reach) for server in resolver.servers)
        or name in local_names(ip)
    )


def name_server_for(call: Call, socket: Socket, real: Endpoint, scope: int) -> Waits[Endpoint]:
    """We stand in for it, unless a rule closes it or we have no need to see the answers."""
    rules, lookups, may_reach = call.monitor.adf.policy.addresses, call.monitor.lookups, _reach_of(call)
    types = yield from ruled_types(call, real, _REACH, is_resolver=True)
    lookups.watch(socket)
    needs_answers = rules.has_wildcards or bool(call.monitor.broker)  # a bound host's addresses may differ each time
    if may_reach(types):
        stands_in = needs_answers and rules.allows_every_name(real.ip, may_reach)
    else:
        has_names = needs_answers or any(may_reach(frozenset({name})) for name in rules.name_types)
        stands_in = types == HOST_TYPES and (has_names or not rules.opening_every_name(may_reach))
    if stands_in:
        try:
            place = lookups.stand_in(call, socket, real, scope)
        except OSError:
            pass
        else:
            if call.monitor.everything:
                call.conclude(True, _REACH.name, Target.IPC, NO_TYPES, shown(real), "the supervisor answers look-ups")
            return place
    call.require(_REACH, Target.IPC, resolver_types(call, types), shown(real))
    return real


def resolver_types(call: Call, types: Types) -> Types:
    """Whoever may look up any name may ask a resolver, unless a rule gives it a type of its own."""
    if types == HOST_TYPES and (rules := call.monitor.adf.policy.addresses.opening_every_name(_reach_of(call))):
        return frozenset({min(rule.type for rule in rules)})
    return types


def _reach_of(call: Call) -> Callable[[Types], bool]:
    return lambda types: call.may(_REACH, Target.IPC, types)
