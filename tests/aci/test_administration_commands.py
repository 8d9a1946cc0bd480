"""osr init, policies, role and attr, on a policy file."""

import json
import os
import re
import shlex

import pytest
from aci_world import types

from osrsandbox.aci.editing import management
from osrsandbox.aci.labelled import identity_of
from osrsandbox.aci.labels import Label, LabelStore
from osrsandbox.aci.reading.loader import load
from osrsandbox.cli.main import main
from osrsandbox.errors import OsrError
from support import CHECKOUT, as_unprivileged


class Osr:
    def __init__(self, capsys):
        self._capsys = capsys

    def __call__(self, line, status=0):
        words = shlex.split(line)
        policy = ["-p", "p.toml"] if words[0] in ("role", "attr") and "-p" not in words else []
        got = main([*words[:2], *policy, *words[2:]])
        self.out, self.err = self._capsys.readouterr()
        assert got == status, self.err
        return self.out

    def json(self, line):
        return json.loads(self(f"{line} --json"))


@pytest.fixture
def osr(world, capsys):
    command = Osr(capsys)
    command("init p.toml")
    return command


def test_the_starter_and_its_examples_are_valid(osr, world):
    assert load("p.toml").graph.roles.keys() == load("workspace").graph.roles.keys()
    osr("init paper.toml --extends paper")
    for name in ("p.toml", "paper.toml"):
        (world.cwd / name).write_text(re.sub("(?m)^# ", "", (world.cwd / name).read_text()))
        assert load(name).user("alice").roles > {"pusher"}


def test_every_list_of_a_type_can_be_read_back(osr):
    for key, value in (("env", "LEDGER_KEY"), ("env_values", "dummy-*"), ("names", ".ledger")):
        osr(f"attr set type ledger {key} {value}")
        assert osr(f"attr get type ledger {key}").split() == [value]


def test_init_overwrites_nothing_and_finds_its_base(osr, world):
    (world.cwd / "notes").write_text("mine")
    osr("init notes", 2)
    assert "exists already" in osr.err and (world.cwd / "notes").read_text() == "mine"
    osr("init ../other.toml --extends p.toml")
    assert os.fsencode(world.cwd / "p.toml") in load("../other.toml").files
    osr("init x.toml --extends biuld", 2)
    assert "did you mean 'build'" in osr.err and not (world.cwd / "x.toml").exists()


def test_policies(osr):
    shipped = sorted(path.stem for path in (CHECKOUT / "policies").glob("*.toml"))
    assert [each["name"] for each in osr.json("policies")] == shipped
    assert "git-ssh " in osr("policies") and "[types.secret]" in osr("policies readonly")


def test_the_review_questions(osr):
    osr("role add clerk")
    osr("role add senior --inherits clerk")
    osr("role set clerk files secret=r")
    osr("role set senior files.secret x")
    osr("attr set user ann roles senior")
    osr("attr set user bo roles clerk workspace")
    osr("attr set user bo active clerk")
    clerk = osr.json("role show clerk")
    assert (clerk["assigned_users"], clerk["authorised_users"]) == (["bo"], ["ann", "bo"])
    assert clerk["child_roles"] == ["senior"]
    assert osr("attr get user ann authorized_roles") == "clerk\nsenior\n"
    assert osr.json("role get senior effective_rights")["files"] == {"secret": ["rx"], "not-secret": ["rx"]}
    assert osr.json("attr get user bo effective_rights")["files"] == {"secret": ["r"], "not-secret": ["r"]}
    assert osr.json("attr get user bo authorised_rights")["files"]["tmp"] == ["rwx"]
    assert osr.json("attr get user nobody-we-know")["entry"] == "*"
    assert re.search(r"senior +clerk +ann", osr("role list"))


def test_rights_change_only_on_the_types_named(osr):
    osr("role add dev")
    osr("role set dev files secret=rw tmp=r,DELETE default=r")
    osr("role set dev files default=")
    osr("role set dev files --remove secret=w")
    osr("role set dev files --add tmp=x")
    assert osr.json("role get dev files") == {"secret": ["r"], "tmp": ["rx", "DELETE"]}
    osr("role set dev files --remove secret=r")
    assert osr.json("role get dev files.secret") == []
    osr("role set dev files secret=r not-secret=r")
    assert osr.json("role get dev files").keys() == {"secret", "not-secret", "tmp"}


def test_deleting_a_role_that_is_held(osr):
    osr("role add dev")
    osr("attr set user ann roles --add dev")
    osr("role del dev", 2)
    osr("role del dev --force")
    assert osr.json("attr get user ann roles") == ["workspace"]


def test_a_dry_run_prints_a_diff(osr, world):
    before = (world.cwd / "p.toml").read_text()
    assert "\n+[roles.dev]\n" in osr("role add dev --dry-run")
    assert (world.cwd / "p.toml").read_text() == before


def test_a_file_is_named_literally(osr, world):
    osr("attr set file 'a*' types secret")
    assert (types(load("p.toml"), world.cwd / "a*"), types(load("p.toml"), world.cwd / "ab")) == (
        {"secret"},
        {"workspace"},
    )
    assert osr.json("attr get file 'a*/x'")["rules"][0]["origin"].startswith("p.toml:")
    osr("attr set file 'a*' types")
    assert osr("attr get file 'a*' types") == "workspace\n"


def test_setting_types_replaces_a_chosen_one(osr, world):
    (world.cwd / "f").touch()
    with open("f") as file:
        label = Label(identity_of(file.fileno()), frozenset({"tmp"}), b"f")
        LabelStore(load("p.toml").label_store).change(added=[label])
    assert osr("attr get file f types") == "tmp\n"
    osr("attr set file f types secret")
    assert osr("attr get file f types") == "secret\n"


@pytest.mark.parametrize(
    ("subject", "values"),
    [
        ("file /srv/tool roles", "workspace"),
        ("file /srv/tool process_type", "tmp"),
        ("device /dev/kvm types", "harmless-device"),
        ("ipc example.org:22 types", "tmp"),
        ("ipc [::1]:22 types", "tmp"),
        ("ipc @bus types", "tmp"),
        ("ipc /srv/x.sock types", "tmp"),
        ("user ann create_file_type", "secret"),
        ("type new paths", "/a/*.pem ~/b"),
    ],
)
def test_what_is_set_is_got(osr, subject, values):
    osr(f"attr set {subject} {values}")
    assert osr(f"attr get {subject}").split() == values.split() and not osr.err


def test_levels_are_set_after_the_module_has_some(osr):
    osr("attr set user ann mac_level high", 2)
    assert "no levels yet" in osr.err
    osr("attr set module mac levels low high")
    osr("attr set user ann mac_level high")
    osr("attr set type secret mac_level high")
    osr("attr set module mac enabled false")
    assert [osr(f"attr get {what} mac_level") for what in ("user ann", "user bo", "type tmp")] == [
        "high\n",
        "low\n",
        "",
    ]
    assert osr.json("attr get module mac")["types"] == {"secret": "high"} and not load("p.toml").modules


def test_an_account_keeps_its_one_entry(osr):
    osr("attr set user 0 roles auditor")
    osr("attr set user root process_type tmp")
    assert load("p.toml").user("root", 0).roles == {"auditor"} and "root" not in load("p.toml").users


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("role show worksapce", "did you mean 'workspace'"),
        ("role get workspace inherit", "did you mean 'inherits'"),
        ("role set workspace assigned_users ann", "is computed"),
        ("role set workspace files rw", "TYPE=RIGHTS"),
        ("role set workspace files tmp=read", "use 'r'"),
        ("role set workspace app x --add y", "either alone"),
        ("role add -p workspace dev", "never edited"),
        ("attr get fiel x", "did you mean 'file'"),
        ("attr get process 1 roles", "inside its sandbox"),
        ("attr get ipc shm:1 types", "System V"),
        ("attr set file x types secrets", "did you mean 'secret'"),
        ("attr set file \udcff types secret", "not UTF-8"),
        ("attr set user ann process_type tmp secret", "one value"),
    ],
)
def test_a_refusal_changes_nothing(osr, world, line, cause):
    before = (world.cwd / "p.toml").read_text()
    osr(line, 2)
    assert cause in osr.err and (world.cwd / "p.toml").read_text() == before


def test_names_stay_text(osr):
    osr("role add '\x1b[2J[bold]' --description 'a\nb\x9b'")
    for line in ("role list", "role show '\x1b[2J[bold]'", "role del '\x1b[2J[bold]' --dry-run"):
        assert "[2J[bold]" in osr(line) and osr.out.replace("\n", "").isprintable()


@pytest.mark.parametrize(
    "call",
    [
        [],
        {"call": "get_rol"},
        {"call": "add_role"},
        {"call": "add_role", "role": "a", "inherits": [1]},
        {"call": "del_role", "role": "a", "force": "yes"},
        {"call": "get_role", "colour": "red"},
        {"call": "get_attr", "kind": "file", "object": "relative"},
        {"call": "get_attr", "kind": "file", "object": "/\0"},
        {"call": "get_attr", "kind": "user", "object": "\ud800"},
        {"call": "set_role", "role": "a", "attribute": "app", "values": [], "mode": "swap"},
    ],
)
def test_a_malformed_call_is_refused(call):
    with pytest.raises(OsrError):
        management.check(call)


@as_unprivileged
def test_linux_permissions_decide_who_edits(box):
    policy = box.policy()
    box.osr("role", "add", "-p", policy, "one").ok()
    policy.chmod(0o444)
    result = box.osr("role", "add", "-p", policy, "two")
    assert result.returncode == 2 and "Permission denied" in result.stderr
    assert "two" not in policy.read_text()


def test_the_manuals_examples_work(osr, world):
    manual = (CHECKOUT / "docs/reference/policy.md").read_text()
    examples = re.findall(r"```toml\n(.*?)```", manual, re.DOTALL)
    for example in examples:
        head = "" if example.startswith("version") else 'version = 1\nextends = ["workspace"]\n'
        (world.cwd / "example.toml").write_text(head + example)
        load("example.toml")
    commands = re.findall(r"(?m)^osr (.*?) *(?:#.*)?$", manual)
    for command in commands:
        osr(command)
    assert examples and commands
