"""The keys of a type in a user's own policy: what they do, how they are shown, and what a mistake gets."""

import copy
import json
import os

import pytest
from copies import NAMES

from osrsandbox.aci import traits
from osrsandbox.aci.context import Context, Grant
from osrsandbox.aci.reading.grants import with_grants
from osrsandbox.aci.reading.loader import load
from osrsandbox.aci.sources.schema import CHOICES
from osrsandbox.analysis.explain import explain
from osrsandbox.analysis.type_keys import keys_in_words
from osrsandbox.analysis.who_can import who_can
from osrsandbox.errors import PolicyError
from osrsandbox.ui.outline import outline


@pytest.fixture
def policy_of(tmp_path):
    def loaded(body, extends=("workspace",)):
        path = tmp_path / "policy.toml"
        path.write_text(f"version = 1\nextends = {json.dumps(extends)}\n{body}")
        return load(str(path), context=Context(b"/nonexistent/home", b"/nonexistent/project"))

    return loaded


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ('hold = "secrets"', "unknown key 'hold'.*'holds'"),
        ('holds = "secret"', "unknown value 'secret'.*'secrets'"),
        ('holds = ["secrets"]', "'holds' must be a string"),
        ('create = "allone"', "unknown value 'allone'.*'alone'"),
        ('runs_later = "yes"', "'runs_later' must be true or false"),
        ('holds = "credentials"', "only one type can have holds = \"credentials\", and 'secret' has it"),
    ],
)
def test_a_mistake_is_named_with_its_file_and_line(policy_of, line, message):
    with pytest.raises(PolicyError, match=f"policy.toml:4: {message}"):
        policy_of(f"[types.mine]\n{line}")


def test_the_shipped_policies_write_out_what_the_released_names_get():
    written = {name: keys for each in NAMES for name, keys in load(each).traits.by_type.items()}
    for name, keys in traits._released().items():
        assert name.endswith("*") or keys.items() <= written[name].items()


def test_the_nearest_file_sets_a_key_and_an_addition_keeps_it(policy_of):
    assert policy_of('[types.secret]\npaths = "/x"').traits.credentials == {"secret"}
    assert not policy_of('[types.secret]\nholds = "anything"').traits.secret
    assert policy_of("[types.learned-secret-2]", ()).traits.secret == {"learned-secret-2"}
    assert not policy_of('[types.home]\nholds = "anything"', ()).traits.private


@pytest.mark.parametrize(
    ("line", "note"),
    [
        ("", ""),
        ('holds = "secrets"', "opens a secret"),
        ('holds = "trusted"', "runs later"),
        ("runs_later = true", "runs later"),
    ],
)
def test_advice_warns_by_the_key(policy_of, line, note):
    remedy = explain(policy_of(f'[types.mine]\npaths = "/srv/x"\n{line}'), "WRITE_OPEN", "/srv/x").remedies[0]
    assert note in remedy.note and bool(note) == bool(remedy.note)


def test_only_a_right_on_the_credentials_reaches_those_of_tools(policy_of):
    body = """
        [types.mine]
        holds = "{}"
        [roles.general]
        files = {{ mine = "r" }}
        [tools.acme]
        commands = "acme"
        credentials = "/etc/passwd"
        """
    for value, allowed in (("secrets", False), ("credentials", True)):
        assert explain(policy_of(body.format(value), ()), "READ_OPEN", "/etc/passwd").allowed == allowed


def test_every_value_can_be_put_in_words(policy_of):
    for key in CHOICES.keys() & traits.USUAL.keys():  # the others are keys of tools
        for value in CHOICES[key]:
            words = keys_in_words(policy_of(f'[types.mine]\n{key} = "{value}"', ()), "mine")
            assert [line.partition(":")[0] for line in words] == [f'{key} = "{value}"'] * (value != traits.USUAL[key])


def test_the_commands_and_the_page_show_keys(box):
    body = '[types.mine]\npaths = "/srv/x"\n'
    old, new = box.policy(body, "old.toml"), box.policy(body, "new.toml")
    assert box.osr("attr", "get", "-p", new, "type", "mine", "holds").ok() == "anything\n"
    box.osr("attr", "set", "-p", new, "type", "mine", "holds", "secrets").ok()
    box.osr("attr", "set", "-p", new, "type", "mine", "runs_later", "true").ok()
    assert "'secrets'" in box.osr("attr", "set", "-p", new, "type", "mine", "holds", "secret").stderr
    assert box.osr("attr", "get", "-p", new, "type", "mine", "holds").ok() == "secrets\n"
    changed = box.osr("diff", old, new)
    assert changed.returncode == 1
    assert "holds: none -> secrets" in changed.stdout and "runs_later: none -> true" in changed.stdout
    for command in ("explain", "who-can"):
        asked = (command, "-p", new, "READ_OPEN", "/srv/x")
        assert 'mine has holds = "secrets"' in box.osr(*asked).stdout
        keys = json.loads(box.osr(*asked, "--json").stdout)["type_keys"]
        assert keys == {"mine": {"holds": "secrets", "runs_later": True}}
    policy = load(str(new))
    listed = outline(policy)["types"][0]
    assert listed["own"]["runs_later"] is True and listed["keys"] == keys_in_words(policy, "mine") != []


def test_using_a_policy_leaves_its_sources_and_rules_as_they_were(tmp_path):
    policy = load("untrusted", context=Context(os.fsencode(tmp_path / "home"), os.fsencode(tmp_path / "project")))
    rules = [*policy.paths.rules]

    def state():
        of_rules = [
            [getattr(rule, name) for name in (*type(rule).__slots__, "type", "layer", "beats")] for rule in rules
        ]
        return copy.deepcopy([(source.data, source.variables[1]) for source in policy.sources]), of_rules

    before = state()
    explain(policy, "WRITE_OPEN", str(tmp_path / "home/.npm/x"), command="npm")
    granted = with_grants(policy, [Grant("--rw", os.fsencode(tmp_path / "home"))])
    who_can(granted, "READ_OPEN", str(tmp_path / "home/.npmrc"))
    outline(policy)
    assert state() == before and [*policy.paths.rules] == rules
