"""Decisions from the real ADF without a supervisor, for tests of what the sinks make of many or odd requests."""

import os

from osrsandbox.aci.context import Context, Flags
from osrsandbox.aci.reading.loader import load
from osrsandbox.aci.users import own_name
from osrsandbox.adf.decision import Adf
from osrsandbox.analysis.programs import entry_for
from osrsandbox.audit.events import Event
from osrsandbox.learn.needs import types_by_name
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.transitions import after_exec, start

CAT = os.path.realpath(b"/bin/cat")


class Rehearsal:
    """Each action is a list of events. The files are real, since learning looks at their neighbours."""

    def __init__(self, box, policy="workspace", roles=(), **flags):
        context = Context(bytes(box.home), bytes(box.workspace), bytes(box.tmp))
        self.policy = load(str(policy), Flags(**flags), context)
        self.adf = Adf(self.policy)
        self.user = self.policy.user(own_name())
        self.subject = start(self.policy.graph, self.user, roles)

    def ask(self, request, name, target="FILE", exe=CAT, types=None, **fields):
        name = os.fsencode(name)
        subject = after_exec(self.policy.graph, self.subject, self.user, entry_for(self.policy, exe))
        types = frozenset(types or types_by_name(self.policy, name, Target[target], request == "CREATE"))
        decision = self.adf.decide(subject, Request[request], Target[target], types, os.fsdecode(name[4:]))
        fields = {"syscall": "openat", "enforced": False, "pid": 7} | fields
        event = Event(request=request, target=target, object=name, exe=exe, user=subject.user, **fields)
        event.roles, event.types = tuple(sorted(subject.active_roles)), tuple(sorted(types))
        event.decision, event.reason = "allow" if decision else "deny", decision.reason
        return [event]

    def create(self, path, **fields):
        directory = os.path.dirname(path)
        return self.ask("CREATE", path, "DIR", creates=True, **fields) + self.ask("CREATE", directory, "DIR", **fields)

    def may(self, request, name, target="FILE", **fields):
        return not self.ask(request, name, target, **fields)[0].denied

    def may_create(self, path):
        return not any(event.denied for event in self.create(path))


def feed(sink, actions):
    for action in actions:
        for event in action:
            if event.denied or sink.everything:
                sink.emit(event)
    sink.close()
