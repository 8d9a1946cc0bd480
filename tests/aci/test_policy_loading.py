import os

import pytest
from aci_world import holds, types

from osrsandbox.aci.context import FLAG_TYPES
from osrsandbox.aci.sources.source import shipped_names
from osrsandbox.model.rights import TYPED_LISTS

WRITER = """
    [types.mine]
    paths = ["${CWD}"]
    [types.key]
    paths = ["~/.ssh"]
    [roles.dev]
    files = { default = "rx", mine = "rwx" }
    [users."*"]
    roles = ["dev"]
"""


def test_the_default_is_osr_policy_and_then_workspace(world, monkeypatch):
    (world.cwd / "workspace").write_text("a cloned repository's own idea")
    assert world.load(None).shipped and world.load(None).name == "workspace"
    monkeypatch.setenv("OSR_POLICY", "paper")
    assert world.load(None).name == "paper"
    assert world.load("build").name == "build"


def test_a_policy_beats_what_it_extends_and_flags_beat_both(world):
    world.write("[types.a]\npaths = ['/x', '/y', '/z']", "a.toml")
    world.write("[types.b]\npaths = ['/x', '/y', '/z']", "b.toml")
    policy = world.policy("types.c.paths = ['/y', '/z']\ntypes.d.paths = '/y'", ["a.toml", "./b.toml"], ro=["/z"])
    assert [types(policy, path) for path in ("/x", "/y/deep", "/z")] == [{"a", "b"}, {"c", "d"}, {"--ro"}]
    assert [rule.origin for rule in policy.paths.rules_for(b"/x/y")] == [f"{world.root}/{n}.toml:4" for n in "ab"]
    assert len(policy.files) == 3


def test_extends_unites_lists_and_rights(world):
    world.write("[roles.a]\nfiles.default = 'r'\napp = 'one'\n[users.u]\nroles = 'a'", "base.toml")
    policy = world.policy(
        "[roles.a]\nfiles.default = 'x'\napp = 'two'\n[roles.b]\n[users.u]\nroles = 'b'", ["base.toml"]
    )
    assert holds(policy, "a", "READ_OPEN", ["default"]) and holds(policy, "a", "EXECUTE", ["default"])
    assert policy.graph.roles["a"].app == {"one", "two"}
    assert policy.user("u").roles == policy.user("u").active == {"a", "b"}


def test_a_user_is_found_by_name_then_uid_then_star(world):
    body = "[roles.a]\n[roles.b]\n[users.ann]\nroles = 'a'\n[users.7]\nroles = 'b'\n[users.cy]\nprocess_type = 'tmp'"
    policy = world.policy(body, ["workspace"])
    found = [policy.user(*who) for who in (("ann", 7), ("bo", 7), ("bo", 8), ("cy", 9))]
    assert [(user.name, *user.roles) for user in found] == [
        ("ann", "a"),
        ("bo", "b"),
        ("bo", "workspace"),
        ("cy", "workspace"),
    ]
    assert world.load("paper").user("anyone").roles == {"general"}


def test_executables_are_united_by_their_expanded_path(world):
    world.write("[roles.a]\n[executables.'~/tool']\nroles = 'a'", "base.toml")
    policy = world.policy(f"[executables.'{world.home}//tool']\nsha256 = '{'AB' * 32}'", ["base.toml"])
    [tool] = policy.executables
    assert (tool.path, tool.roles, tool.sha256) == (os.fsencode(world.home / "tool"), {"a"}, "ab" * 32)
    assert policy.origin("executables", tool.path, "roles") == f"{world.root}/base.toml:5"


def test_levels(world):
    body = "[modules.mac]\nlevels = ['lo', 'hi']\nusers.ann = 'hi'\ntypes.audit = 'hi'\n"
    policy = world.policy(body + "[modules.iac]\nlevels = 'one'\nenabled = false")
    mac = policy.levels["mac"]
    assert (policy.modules, set(policy.levels)) == ({"mac"}, {"mac", "iac"})
    assert (mac.of_user("ann"), mac.of_user("bo"), mac.of_type("audit"), mac.of_type("default")) == (1, 0, 1, None)


def test_variables(world):
    body = "[types.t]\npaths = ['${POLICY_DIR}/project/../data', '${TTY}', '${TMPDIR}/x', '${CWD}/*.pem']"
    context = world.context(cwd=world.root / "a*", tty=None)
    policy = world.load(world.write(body), context)
    assert all(types(policy, path) == {"t"} for path in (world.root / "data", world.tmp / "x", world.root / "a*/.pem"))
    assert types(policy, world.root / "ab/k.pem") == types(policy, "/") == {"default"}


def test_an_exact_rule_leaves_what_is_beneath(world):
    policy = world.policy("[types.t]\nexact_paths = ['/srv']")
    assert (types(policy, "/srv"), types(policy, "/srv/x")) == ({"t"}, {"default"})


def test_the_log_and_the_label_store_have_their_types(world):
    policy = world.policy("", log="run.log", rw=[world.root, "run.log"])
    assert types(policy, world.cwd / "run.log") == {"audit"}
    assert types(policy, policy.label_store) == types(policy, policy.label_store + b"-journal") == {"security"}
    assert types(world.load("paper", log="/dev/null"), "/dev/null") == {"default"}
    assert world.load("paper").label_store is None


class TestFlags:
    def test_every_role_holds_the_same_on_them(self, world):
        body = "[types.t]\n[roles.none]\n[roles.wide]\n" + "".join(f"{kind}.'*' = 'all'\n" for kind in TYPED_LISTS[:2])
        policy = world.policy(body + "ipc.'*' = 'all'", ro=["/a"], rw=["/b"], deny=["/c"], net=["x.org:1"])
        for kind in ("files", "devices", "ipc"):
            for name in FLAG_TYPES & policy.type_names:
                assert len({policy.graph.rights([role]).on(kind, name) for role in policy.graph.roles}) == 1
        assert holds(policy, "wide", "DELETE", ["t", "default"]) and not holds(policy, "wide", "DELETE", ["security"])
        assert holds(policy, "none", "EXECUTE", ["--ro"]) and not holds(policy, "wide", "WRITE_OPEN", ["--ro"])
        assert holds(policy, "none", "SEARCH", ["--deny"]) and not holds(policy, "wide", "READ_OPEN", ["--deny"])
        assert holds(policy, "none", "READ_WRITE_OPEN", ["--rw"], "devices")

    def test_the_nearest_rule_wins(self, world):
        policy = world.load("workspace", rw=["~", "~/**"], ro=["docs"], deny=["**/.envrc"])
        assert types(policy, world.home / "notes") == {"--rw"}
        assert types(policy, world.home / ".ssh/id") == {"secret"}
        assert types(policy, world.cwd / "docs/a") == {"--ro"}
        assert types(policy, world.cwd / "a/b/.envrc") == {"--deny"}
        assert types(policy, world.cwd / "a/b/other") == {"workspace"}

    def test_only_rw_can_be_created_without_its_directory(self, world):
        policy = world.load("workspace", rw=["~/out"])
        assert policy.paths.types_of(os.fsencode(world.home / "out")) <= policy.traits.made_alone
        assert not policy.paths.types_of(os.fsencode(world.cwd)) <= policy.traits.made_alone


class TestBrackets:
    @pytest.mark.parametrize("name", ["[id]", "[x]", "[user-id]", "[...slug]", "[[...slug]]", "a[1]b"])
    @pytest.mark.parametrize("flag", ["deny", "ro"])
    def test_a_flag_that_narrows_covers_the_file_of_that_very_name(self, world, flag, name):
        (world.cwd / "app" / name).mkdir(parents=True)
        (world.cwd / "app" / name / "a.key").touch()
        for last in ("a.key", "*.key"):
            policy = world.load("workspace", **{flag: [f"app/{name}/{last}"]})
            assert types(policy, world.cwd / "app" / name / "a.key") == {"workspace", f"--{flag}"}
            assert types(policy, world.cwd / "app" / name / "page.js") == {"workspace"} and not policy.notices

    def test_so_does_a_policy_and_it_is_still_a_pattern(self, world):
        policy = world.policy("types.secret.paths = '${CWD}/[id]/key'", extends=["workspace"])
        assert all("secret" in types(policy, world.cwd / name / "key") for name in ("[id]", "i", "d"))

    def test_a_rule_that_widens_gets_a_notice(self, world):
        (world.home / ".ssh/[id]").mkdir(parents=True)
        body = "types.tmp.paths = '~/.ssh/[id]'"
        loaded = [world.load("workspace", **{flag: ["~/.ssh/[id]"]}) for flag in ("rw", "ro")]
        for policy in (*loaded, world.policy(body, extends=["workspace"])):
            assert "secret" in types(policy, world.home / ".ssh/[id]")
            assert [notice.rpartition(", write ")[2] for notice in policy.notices] == ["~/.ssh/[[]id]"]
        policy = world.load("workspace", rw=["~/.ssh/[[]id]"])
        assert not policy.notices and types(policy, world.home / ".ssh/[id]") == {"--rw"}


class TestLinks:
    def test_a_rule_covers_the_link_and_its_target(self, world):
        (world.home / ".ssh").symlink_to("dotfiles/ssh")
        policy = world.policy(WRITER)
        assert types(policy, world.home / ".ssh") == types(policy, world.home / "dotfiles/ssh/id") == {"key"}

    def test_behind_a_wildcard_too(self, world):
        (world.home / ".aws").symlink_to(world.root / "elsewhere")
        assert types(world.policy(WRITER, deny=[f"{world.root}/h*/.aws"]), world.root / "elsewhere") == {"--deny"}

    @pytest.mark.parametrize("flags", [{}, {"ro": ["."]}, {"ro": ["sub"]}])
    def test_a_planted_link_widens_nothing(self, world, flags):
        (world.cwd / "sub").mkdir()
        (world.cwd / "sub/key").symlink_to(world.home / ".ssh")
        (world.cwd / "sub/home").symlink_to("../../home")
        policy = world.policy(WRITER, rw=["sub/key", "sub/home"], **flags)
        assert types(policy, world.home / ".ssh/id") == {"key", "--rw"}
        assert types(policy, world.home / ".profile") == {"default", "--rw"}

    def test_a_link_that_the_sandbox_cannot_write_is_trusted(self, world):
        (world.home / "out").symlink_to(world.root / "disk")
        assert types(world.policy(WRITER, rw=["~/out"]), world.root / "disk/x") == {"--rw"}

    def test_a_planted_link_opens_no_socket(self, world):
        (world.cwd / "app.sock").symlink_to("/srv/other.sock")
        assert world.policy(WRITER, net=["app.sock"]).addresses.types_of_socket(b"/srv/other.sock") == {"--net", "host"}

    def test_dot_dot_after_a_link_is_the_targets_parent(self, world):
        (world.root / "disk/deep").mkdir(parents=True)
        (world.home / "link").symlink_to(world.root / "disk/deep")
        policy = world.policy(WRITER, rw=["~/link/../x"])
        assert (types(policy, world.root / "disk/x"), types(policy, world.home / "x")) == ({"--rw"}, {"default"})

    def test_a_loop_ends(self, world):
        (world.home / ".ssh").symlink_to(".ssh")
        assert types(world.policy(WRITER), world.home / ".ssh") == {"key"}

    def test_history_linked_to_dev_null_leaves_the_device_alone(self, world):
        (world.home / ".bash_history").symlink_to("/dev/null")
        assert types(world.load("workspace"), "/dev/null") == {"harmless-device"}


class TestShipped:
    @pytest.mark.parametrize("name", ["workspace", "readonly", "build", "git-ssh"])
    def test_the_fast_path_stays_open(self, world, name):
        policy = world.load(name)
        assert all(rule.literal or holds(policy, "workspace", "READ_OPEN", [rule.type]) for rule in policy.paths.rules)
        assert holds(policy, "workspace", "SEARCH", policy.type_names)
        for secret in (world.home / ".ssh/id_ed25519", world.home / ".aws/credentials", "/etc/shadow"):
            assert not holds(policy, "workspace", "READ_OPEN", types(policy, secret))

    def test_they_are_listed(self):
        assert shipped_names() == ["build", "git", "git-ssh", "install", "paper", "readonly", "untrusted", "workspace"]

    @pytest.mark.parametrize(
        ("name", "cwd", "path", "writable", "notice"),
        [
            ("workspace", "/home/u/src", "/home/u/src/a", True, None),
            ("workspace", "/home/u", "/home/u/a", False, "is your home"),
            ("workspace", "/home", "/home/u/a", False, "holds your home"),
            ("workspace", "/", "/a", False, "is the root"),
            ("workspace", "/home/u/.gnupg/keys", "/home/u/.gnupg/keys/a", False, "holds secrets"),
            ("readonly", "/home/u", "/home/u/a", False, None),
            ("readonly", "/tmp/src", "/tmp/src/a", False, None),
            ("readonly", "/tmp", "/tmp/a", True, None),
            ("build", "/home/u/src", "/home/u/src/.git/hooks/pre-commit", False, None),
            ("build", "/home/u/src", "/home/u/src/.git/index", True, None),
            ("build", "/home/u/src", "/home/u/.cache/pip/x", True, None),
            ("build", "/home/u/src", "/home/u/.cache/other", False, None),
        ],
    )
    def test_what_is_writable(self, world, name, cwd, path, writable, notice):
        policy = world.load(name, world.context(home="/home/u", cwd=cwd))
        assert holds(policy, "workspace", "WRITE_OPEN", types(policy, path)) == writable
        assert [notice in text for text in policy.notices] == ([True] if notice else [])

    def test_tmpdir_does_not_open_up_the_home(self, world):
        policy = world.load("readonly", world.context(home="/home/u", tmpdir="/home/u/"))
        assert types(policy, "/home/u/a") == {"default"} and "$TMPDIR" in policy.notices[0]

    def test_ssh_alone_reads_the_keys(self, world):
        policy = world.load("git-ssh")
        key, known = types(policy, world.home / ".ssh/id"), types(policy, world.home / ".ssh/known_hosts")
        assert [(each.path, each.roles) for each in policy.executables] == [(b"/usr/bin/ssh", {"ssh-client"})]
        assert holds(policy, "ssh-client", "READ_OPEN", key) and holds(policy, "ssh-client", "APPEND_OPEN", known)
        assert not holds(policy, "ssh-client", "APPEND_OPEN", key)
        assert not holds(policy, "ssh-client", "READ_OPEN", types(policy, world.home / ".aws"))
