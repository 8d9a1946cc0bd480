"""Random small worlds, built once for the product and once for the naive reference, must behave alike."""

import itertools
import random
from collections import Counter
from types import SimpleNamespace

import naive_model as naive
import pytest

from osrsandbox.adf.decision import Adf
from osrsandbox.adf.reach import reachable
from osrsandbox.errors import RefusedChange
from osrsandbox.model import transitions
from osrsandbox.model.capabilities import capabilities_in
from osrsandbox.model.levels import Levels
from osrsandbox.model.requests import Request, Target
from osrsandbox.model.rights import ALL_RIGHTS, TYPED_LISTS, format_rights, parse_rights, right_names, with_implied
from osrsandbox.model.roles import Role, RoleGraph
from osrsandbox.model.subjects import Executable, User

ROLES = ["general", "a", "b", "c", "d", "e"]
TYPES = ["default", "host", "security", "audit", "t", "u"]
CAPABILITIES = ["CAP_SETUID", "CAP_SYS_ADMIN", "CAP_SYS_MODULE", "CAP_SYS_BOOT"]
OBJECTS = [(target, frozenset({name})) for target in Target for name in TYPES]


def some(rng, items, chance):
    return frozenset(item for item in sorted(items) if rng.random() < chance)


def random_roles(rng, cycles=False):
    roles = {}
    for index, name in enumerate(ROLES):
        others = set(ROLES) - {name}
        rights = {
            (kind, type_name, right)
            for kind in TYPED_LISTS
            for type_name in sorted(some(rng, [*TYPES, "*"], 0.3))
            for right in some(rng, naive.CHECKED_ON.keys() - {"CLONE"}, 0.5)
        }
        pools = {"sysadm": CAPABILITIES, "secadm": naive.SECADM, "audadm": naive.AUDADM, "app": ["sign", "pay"]}
        rights |= {(kind, None, right) for kind, pool in pools.items() for right in some(rng, pool, 0.25)}
        parents = some(rng, ROLES, 0.1) if cycles else some(rng, ROLES[:index], 0.25)
        roles[name] = naive.Role(parents, some(rng, others, 0.04), some(rng, others, 0.08), rights)
    return roles


def product_role(name, role):
    def words(kind, type_name=None):
        return [right for of, on, right in role.rights if (of, on) == (kind, type_name)]

    typed = {kind: {on: parse_rights(kind, words(kind, on)) for on in [*TYPES, "*"]} for kind in TYPED_LISTS}
    privileges = {kind: parse_rights(kind, words(kind)) for kind in ("sysadm", "secadm", "audadm")}
    conflicts = {"static_conflicts": role.static, "dynamic_conflicts": role.dynamic}
    return Role(name, inherits=role.inherits, app=words("app"), **conflicts, **typed, **privileges)


def product_graph(model):
    return RoleGraph(product_role(name, role) for name, role in model.roles.items())


def product_user(user):
    return User(user.name, user.roles, user.active, user.process_type)


def product_program(program):
    return Executable(b"/bin/x", program.roles, program.process_type)


class World:
    def __init__(self, seed):
        self.rng = rng = random.Random(seed)
        while not (model := naive.Model(random_roles(rng))).consistent():
            pass
        self.model = model
        self.graph = product_graph(model)
        self.users = [self.random_user(name) for name in ("ann", "bob", "*")]
        self.programs = [naive.Program(), *(self.random_program() for _ in range(2))]
        for module in sorted(some(rng, ["mac", "iac"], 0.3)):
            model.levels[module] = tuple(
                {name: rng.randrange(3) for name in sorted(some(rng, names, 0.6))} for names in (["ann", "bob"], TYPES)
            )
        users = {user.name: product_user(user) for user in self.users}
        policy = SimpleNamespace(
            graph=self.graph,
            modules=frozenset(model.levels),
            levels={module: Levels(["low", "mid", "high"], *pair) for module, pair in model.levels.items()},
            steps=(),
            users=users,
            user=users.__getitem__,
            executables=[product_program(program) for program in self.programs],
        )
        self.adf = Adf(policy)

    def random_user(self, name):
        while True:
            roles = some(self.rng, ROLES, 0.4)
            active = some(self.rng, self.model.with_ancestors(roles), 0.5)
            user = naive.User(name, roles, active, self.rng.choice([None, None, "t"]))
            if outcome(self.model.start, user):
                return user

    def random_program(self):
        while True:
            roles = some(self.rng, ROLES, 0.25)
            if not self.model.conflict("static", roles) and not self.model.conflict("dynamic", roles):
                return naive.Program(roles, self.rng.choice([None, None, "u"]))

    def first(self):
        return self.model.start(self.users[0]), transitions.start(self.graph, product_user(self.users[0]))

    def moves(self):
        yield from (("execute", program) for program in self.programs)
        yield from (("change_user", user) for user in self.users)
        yield from itertools.product(["activate", "deactivate"], ROLES)

    def product_step(self, subject, move, argument):
        if move == "execute":
            user = self.adf.policy.user(subject.user)
            return outcome(transitions.after_exec, self.graph, subject, user, product_program(argument))
        if move == "change_user":
            return outcome(transitions.after_uid_change, self.graph, subject, product_user(argument))
        return outcome(getattr(transitions, move), self.graph, subject, [argument])

    def wander(self, steps):
        """Each move with what it makes of the reference's process and of the product's subject."""
        process, subject = self.first()
        for move, argument in self.rng.choices(list(self.moves()), k=steps):
            expected = outcome(getattr(self.model, move), process, argument)
            got = self.product_step(subject, move, argument)
            yield move, expected, got
            process, subject = expected or process, got or subject

    def states(self, steps):
        return [self.first(), *((process, subject) for _, process, subject in self.wander(steps) if process)]

    def explore(self, deactivation):
        """Every subject that can really be reached, by exhaustion."""
        seen, pending = set(), [self.first()[1]]
        while pending:
            subject = pending.pop()
            if subject is None or subject in seen:
                continue
            seen.add(subject)
            barred = set() if deactivation else {"deactivate"}
            if "CAP_SETUID" not in capabilities_in(self.adf.capabilities(subject)):
                barred.add("change_user")
            pending += [self.product_step(subject, *move) for move in self.moves() if move[0] not in barred]
        return seen

    def everything_granted(self, subject):
        return sum(self.adf.granted(subject, *asked) << 64 * index for index, asked in enumerate(OBJECTS))


def outcome(function, *arguments):
    try:
        return function(*arguments)
    except (naive.Refused, RefusedChange):
        return None


def test_a_set_of_roles_is_accepted_exactly_when_it_is_consistent():
    verdicts = Counter()
    for seed in range(300):
        model = naive.Model(random_roles(random.Random(seed), cycles=True))
        verdicts[model.consistent()] += 1
        assert (outcome(product_graph, model) is not None) == model.consistent(), seed
    assert min(verdicts[True], verdicts[False]) > 30


def test_hierarchy_and_conflicts_match_for_every_subset_of_roles():
    for seed in range(25):
        world = World(seed)
        for size in range(len(ROLES) + 1):
            for names in itertools.combinations(ROLES, size):
                assert world.graph.closure(names) == world.model.with_ancestors(names), seed
                assert world.graph.normalise(names) == world.model.strongest(names), seed
                assert bool(world.graph.static_conflict(names)) == world.model.conflict("static", names), seed
                assert bool(world.graph.dynamic_conflict(names)) == world.model.conflict("dynamic", names), seed


def test_transitions_match():
    seen = Counter()
    for seed in range(120):
        world = World(seed)
        for move, process, subject in world.wander(40):
            seen[move, process is None] += 1
            assert (process is None) == (subject is None), (seed, move)
            if process:
                assert (subject.user, subject.types) == (process.user.name, {process.type}), seed
                assert (subject.base_max, subject.base_active) == (process.maximum, process.active), seed
                assert subject.max_roles == world.model.strongest(process.maximum | process.from_file), seed
                assert subject.active_roles == world.model.strongest(process.active | process.from_file), seed
                assert subject.active_roles <= world.graph.closure(subject.max_roles), seed
    assert len(seen) == 8 and min(seen.values()) > 20, "every move must have been both allowed and refused"


def test_decisions_match_and_the_mask_agrees_with_them():
    verdicts = Counter()
    for seed in range(50):
        world = World(seed)
        for process, subject in world.states(8)[-2:]:
            for target, request in itertools.product(Target, Request):
                types = frozenset(world.rng.sample(TYPES, world.rng.choice([1, 1, 2])))
                decision = world.adf.decide(subject, request, target, types)
                where = (seed, request.name, target.name, types, decision)
                assert decision.allowed == world.model.allows(process, request.name, target.name, types), where
                assert decision.allowed == bool(world.adf.granted(subject, target, types) & request), where
                if decision.module == "osr":
                    assert (" hold" in decision.reason) == decision.allowed, where
                verdicts[decision.module, decision.allowed] += 1
    assert all(verdicts[module, False] > 10 for module in ("osr", "mac", "iac")) and verdicts["osr", True] > 1000


def test_capabilities_and_application_rights_match():
    for seed in range(60):
        world = World(seed)
        for process, subject in world.states(6):
            active = process.active | process.from_file
            held = {name for name in CAPABILITIES if world.model.holds(active, "sysadm", None, name)}
            assert set(capabilities_in(world.adf.capabilities(subject))) == held, seed
            for name in ("sign", "pay", "other"):
                decision = world.adf.decide(subject, Request.CHECK_APP_RIGHT, Target.NONE, frozenset(), name)
                assert decision.allowed == world.model.holds(active, "app", None, name), seed


def test_a_subject_that_covers_another_is_granted_all_that_the_other_is():
    distinct = 0
    for seed in range(60):
        world = World(seed)
        subjects = {subject for _, subject in world.states(20)}
        for a, b in itertools.product(subjects, repeat=2):
            assert world.adf.covers(a, a)
            if world.adf.covers(a, b):
                distinct += a.active_roles != b.active_roles
                assert not world.everything_granted(b) & ~world.everything_granted(a), seed
                assert not world.adf.capabilities(b) & ~world.adf.capabilities(a), seed
    assert distinct > 100


def test_reachable_bounds_what_exhaustion_finds():
    for seed in range(80):
        world = World(seed)
        members = reachable(world.adf, world.first()[1], may_change_uid=True)
        bounds = {(member.types, world.everything_granted(member)) for member in members}
        for subject in world.explore(deactivation=False):
            own = world.everything_granted(subject)
            assert any(types == subject.types and not low & ~own for types, low in bounds), (seed, subject)
        for subject in world.explore(deactivation=True):
            own = world.everything_granted(subject)
            assert any(types == subject.types and not own & ~high for types, high in bounds), (seed, subject)


def test_rebase_gives_a_valid_subject_whatever_changed():
    for seed in range(100):
        old, new = World(seed), World(seed + 1000)
        for process, subject in old.states(10):
            old_user, new_user = product_user(process.user), new.adf.policy.user(subject.user)
            assert transitions.rebase(old.graph, subject, old_user, old_user) == subject, seed
            after = transitions.rebase(new.graph, subject, old_user, new_user)
            assert not new.model.conflict("static", after.max_roles), seed
            assert not new.model.conflict("dynamic", after.active_roles), seed
            assert after.base_max <= new.model.with_ancestors(new_user.roles), seed
            assert after.base_active <= new.model.with_ancestors(after.base_max), seed
            assert after.exe_roles <= subject.exe_roles, seed


@pytest.mark.parametrize("kind", ALL_RIGHTS)
def test_formatted_rights_read_back_the_same(kind):
    rng = random.Random(kind)
    for chance in [0.1, 0.5, 0.9, 1] * 50:
        mask = parse_rights(kind, some(rng, right_names(kind, ALL_RIGHTS[kind]), chance))
        again = parse_rights(kind, format_rights(kind, mask))
        assert with_implied(again) == with_implied(mask) if kind in TYPED_LISTS else again == mask
