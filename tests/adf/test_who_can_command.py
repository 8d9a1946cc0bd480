"""`osr who-can`: each way to a right, and none that the model forbids."""


def ways(desk, policy, *question):
    answer = desk.json("who-can", "-p", policy, *question)
    return [{key: value for key, value in way.items() if value and key != "roles"} for way in answer["users"]]


def test_nobody(desk):
    result = desk.osr("who-can", "-p", desk.base, "READ_OPEN", desk.key)
    assert result.status == 1
    assert result.out.startswith("No user can:")
    assert desk.osr("who-can", "-p", desk.base, "READ_OPEN", desk.base).status == 0


def test_roles_count_what_they_inherit(desk):
    policy = desk.policy('roles.reader.files.secret = "r"\nroles.senior.inherits = ["reader"]')
    assert desk.json("who-can", "-p", policy, "READ_OPEN", "file:secret")["roles"] == ["reader", "senior"]
    assert desk.json("who-can", "-p", policy, "AUDIT_STOP")["roles"] == ["auditor"]


def test_from_the_start_by_activation_and_by_exec(desk):
    tool = desk.write(desk.outside / "tool")
    policy = desk.policy(f"""
        roles.reader.files.secret = "r"
        roles.clerk.dynamic_conflicts = ["reader"]
        roles.barred.static_conflicts = ["reader"]
        executables."{tool}".roles = ["reader"]
        users.ann.roles = ["dev", "reader"]
        users.bob = {{ roles = ["dev", "clerk", "reader"], active = ["dev", "clerk"] }}
        users.cat.roles = ["dev", "barred"]
        users.dan.roles = []
    """)
    assert ways(desk, policy, "READ_OPEN", desk.key) == [
        {"user": "*", "exec": str(tool)},
        {"user": "ann"},
        {"user": "bob", "deactivate": ["clerk"], "activate": ["reader"]},
        {"user": "bob", "deactivate": ["clerk"], "exec": str(tool)},
    ]
    out = desk.osr("who-can", "-p", policy, "READ_OPEN", desk.key).out
    assert "bob: by deactivating clerk, then activating reader" in out
    assert f"{tool}, with reader" in out


def test_putting_a_role_down_to_run_a_program(desk):
    tool = desk.write(desk.outside / "tool")
    policy = desk.policy(f"""
        roles.signer = {{ app = ["sign"], dynamic_conflicts = ["clerk"] }}
        roles.clerk = {{}}
        roles.runner.files.default = "x"
        roles.helper.files."*" = "SEARCH"
        roles.helper.files.extra = "x"
        types.extra.paths = ["{tool}"]
        executables."{tool}".roles = ["signer"]
        users.ann.roles = ["runner", "helper", "clerk"]
    """)
    assert {"user": "ann", "deactivate": ["clerk"], "exec": str(tool)} in ways(desk, policy, "APPLICATION", "app:sign")


def test_a_right_that_takes_two_roles(desk):
    policy = desk.policy("""
        roles.in.files.secret = "READ_OPEN"
        roles.out.files.secret = "WRITE_OPEN"
        users.ann = { roles = ["in", "out"], active = [] }
    """)
    assert ways(desk, policy, "READ_WRITE_OPEN", "file:secret") == [{"user": "ann", "activate": ["in", "out"]}]


def test_a_change_of_uid_unless_the_roles_conflict(desk):
    policy = desk.policy("""
        roles.payer.app = ["pay"]
        users.sys.roles = ["sysadmin"]
        users.ann.roles = ["payer"]
        users.aud.roles = ["auditor"]
    """)
    assert {"user": "sys", "become": "ann"} in ways(desk, policy, "CHECK_APP_RIGHT", "app:pay")
    assert ways(desk, policy, "AUDIT_STOP") == [{"user": "aud"}]


def test_levels_tell_users_apart(desk):
    policy = desk.policy("""
        roles.dev.files.secret = "r"
        modules.mac = { levels = ["low", "high"], users = { ann = "high" }, types = { secret = "high" } }
    """)
    assert ways(desk, policy, "READ_OPEN", desk.key) == [{"user": "ann"}]
    assert desk.json("who-can", "-p", policy, "READ_OPEN", desk.key)["roles"] == ["dev"]
