"""The automaton against a matcher that tries every rule on every ancestor."""

import fnmatch
import itertools
import sys
from types import SimpleNamespace
from typing import NamedTuple

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import as_text, escape, parse
from osrsandbox.aci.matching.rules import PathRule, Rule

NAMES = ["a", "b", "ab", "ba", ".c"]
# File 2 extends files 0 and 1, of which neither extends the other.
FILES = [SimpleNamespace(layer=1, beats=0), SimpleNamespace(layer=2, beats=0), SimpleNamespace(layer=4, beats=3)]


class Written(NamedTuple):
    parts: list
    type: str
    file: int = 0
    additive: bool = False
    exact: bool = False


def build(written):
    rules = []
    for each in written:
        pattern = "/" + "/".join(each.parts)
        rule = Rule(pattern, each.type, FILES[each.file], "exact_paths" if each.exact else "paths")
        rules.append(PathRule(rule, parse(pattern, {})))
        rules[-1].additive = each.additive
    return PathRules(rules)


def naive_match(parts, names):
    if not parts or not names:
        return not parts and not names
    if parts[0] == "**":
        return naive_match(parts[1:], names) or naive_match(parts, names[1:])
    return fnmatch.fnmatchcase(names[0], parts[0]) and naive_match(parts[1:], names[1:])


def naive_types(written, names, itself=True):
    here = []
    for rule in written:
        parts = list(rule.parts)
        while parts[-1:] == ["**"]:
            parts.pop()
        if naive_match(parts, names) and (itself or not rule.exact):
            here.append(rule)
    if any(rule.file == 2 and not rule.additive for rule in here):
        here = [rule for rule in here if rule.file == 2]
    found = {rule.type for rule in here}
    if any(not rule.additive for rule in here):
        return found
    return found | (naive_types(written, names[:-1], itself=False) if names else {"default"})


def joined(names):
    return ("/" + "/".join(names)).encode()


def tails(depth):
    return [list(tail) for size in range(depth + 1) for tail in itertools.product([*NAMES, "other"], repeat=size)]


rarely = st.sampled_from([False, False, False, True])
parts = st.lists(st.sampled_from([*NAMES, "*", "**", "a*", "*a", "?", "[ab]", "[!a]*"]), max_size=3)
rule_sets = st.lists(st.builds(Written, parts, st.sampled_from("STU"), st.integers(0, 2), rarely, rarely), max_size=6)
paths = st.lists(st.sampled_from(NAMES), max_size=2)


@given(rule_sets)
@settings(max_examples=150)
def test_types_and_their_rules_agree_with_the_naive_matcher(written):
    rules = build(written)
    for names in tails(3):
        expected = naive_types(written, names)
        assert rules.types_of(joined(names)) == expected
        assert {rule.type for rule in rules.rules_for(joined(names))} == expected - {"default"}


@given(rule_sets, paths)
def test_a_place_knows_all_that_can_lie_beneath_it(written, names):
    place = build(written).place(joined(names))
    for tail in tails(3):
        found = frozenset(naive_types(written, names + tail))
        assert found in place.types_beneath()
        assert not place.uniform or found == place.types
    if not place.patterned:
        for name in {name.encode() for name in NAMES} - set(place.named_children()):
            assert place.child(name) is place.other_child()


@given(rule_sets, paths, paths)
def test_a_move_reports_every_list_that_it_changes(written, old, new):
    rules = build(written)
    changed = rules.changed_types(joined(old), joined(new), True)
    expected = set()
    for tail in tails(3):
        pair = {frozenset(naive_types(written, start + tail)) for start in (old, new)}
        expected |= pair if len(pair) == 2 else set()
        if not tail:
            assert rules.changed_types(joined(old), joined(new), False) == expected
    assert changed >= expected
    if all(rule.literal for rule in rules.rules):
        assert changed == expected


@given(
    st.lists(st.sampled_from(["a", "b", "é", "*", "?", "[ab]", "[!a]", "[a-c]", "[]]", "."]), min_size=1, max_size=6)
)
def test_a_component_matches_as_in_the_shell(pieces):
    pattern = "".join(pieces)
    if pattern.strip(".") and pattern != "**":
        rules = build([Written([pattern], "T")])
        for name in ("".join(word) for size in (1, 2, 3) for word in itertools.product("abé].", repeat=size)):
            assert (rules.types_of(joined([name])) == {"T"}) == fnmatch.fnmatchcase(name, pattern)


@given(st.lists(st.sampled_from([b"a", b"*", b"?", b"[", b"]", b"${", b"}", b"$", b"\xff", b"\n", b"!"]), min_size=1))
def test_an_escaped_name_is_a_literal(pieces):
    name = b"".join(pieces)
    assert parse(escape(b"/" + name), {}) == [name]


def test_a_variable_is_literal_text_even_beside_a_wildcard():
    [directory, wildcard] = parse("${CWD}-*", {"CWD": b"/a*/[b]"})
    assert directory == b"a*"
    assert wildcard.matches(b"[b]-1") and not wildcard.matches(b"b-1")


def test_a_question_mark_matches_a_byte_that_is_not_utf8():
    assert build([Written(["a?"], "T")]).types_of(b"/a\xff") == {"T"}
    assert as_text(b"a\xff") == "a\udcff"


@pytest.mark.timeout(20)
def test_many_stars_do_not_backtrack():
    assert build([Written(["*a" * 40 + "*b*"], "T")]).types_of(b"/" + b"a" * 255) == {"default"}


def test_moving_within_one_pattern_changes_nothing():
    rules = build([Written(["w", "**", "*.pem"], "T")])
    assert rules.changed_types(b"/w/a", b"/w/b/c", True) == set()
    assert rules.changed_types(b"/w/a", b"/x", True) == {frozenset("T"), frozenset({"default"})}


@pytest.mark.timeout(60)
def test_too_many_wildcards_give_a_coarse_but_safe_answer():
    rules = build([Written(["w", f"*{number}*"], f"T{number}") for number in range(40)])
    every_type = {frozenset({f"T{number}"}) for number in range(40)} | {frozenset({"default"})}
    assert rules.root.types_beneath() == every_type
    assert rules.changed_types(b"/w", b"/x", True) == every_type


def test_a_crowd_of_wildcards_at_any_depth_is_not_explored_and_no_type_is_missed():
    crowd = [Written(["w", "**", f"*.{number}"], f"T{number}") for number in range(30)]
    rules = build([*crowd, Written(["w", "a", "b"], "deep"), Written(["x"], "other")])
    in_project = {frozenset({name}) for name in ("default", "deep", *(each.type for each in crowd))}
    assert rules.place(b"/w").types_beneath() == in_project
    assert calls_made(rules.root.types_beneath) < 200
    assert rules.root.types_beneath() == in_project | {frozenset({"other"})}


def calls_made(work):
    count = itertools.count()
    sys.setprofile(lambda *_: next(count))
    try:
        work()
    finally:
        sys.setprofile(None)
    return next(count)


@pytest.mark.parametrize("pattern", ["/srv/p{:05}", "/srv/p{:05}*", "/srv/**/p{:05}"])
def test_work_is_flat_for_a_look_up_and_linear_for_loading(world, pattern):
    """Counted in function calls, which a busy machine does not change."""

    def costs(rules, roles):
        body = "".join(
            f"[types.t{role}]\npaths = {[pattern.format(number) for number in range(role, rules, roles)]}\n"
            f"[roles.r{role}]\nfiles.t{role} = 'r'\ninherits = {[f'r{role - 1}'] if role else []}\n"
            for role in range(roles)
        )
        loaded = []
        loading = calls_made(lambda: loaded.append(world.policy(body)))
        assert loaded[0].paths.types_of(b"/srv/p00003/a/b") == {"t3"}
        return loading, calls_made(lambda: loaded[0].paths.types_of(b"/srv/p00003/a/b"))

    small, middle, large = costs(10, 10), costs(1_000, 20), costs(10_000, 200)
    assert large[1] == small[1]
    assert large[0] < 11 * middle[0]
