"""The confidentiality and integrity modules, on real processes."""

import pytest
from office import Session, office, records

from support import each_user

LEVELS = """
    [types.upper]
    paths = ["${CWD}/upper"]

    [types.lower]
    paths = ["${CWD}/lower"]

    [roles.workspace.files]
    upper = "rw"
    lower = "rw"

    [modules.MODULE]
    levels = ["low", "middle", "high"]
    users = { sue = "middle", pat = "middle" }
    types = { upper = "high", lower = "low" }
"""
ALL = {"read upper", "write upper", "read lower", "write lower"}
ALLOWED = {"mac": {"read lower", "write upper"}, "iac": {"read upper", "write lower"}}


def levelled(box, module, more=""):
    box.write("upper", "text")
    box.write("lower", "text")
    return office(box, LEVELS.replace("MODULE", module) + more)


def reach(session):
    return {each for each in ALL if session(f"open({each.split()[1]!r}, {each[0]!r}).close()") is None}


@each_user
def test_mac_refuses_what_osr_grants_until_it_is_switched_off(box):
    script = "cat upper || echo refused; osr switch mac off; cat upper; osr switch mac on; cat upper || echo refused"
    done = box.sh(script, policy=levelled(box, "mac"), flags=["--user", "sue"])
    assert done.ok() == "refused\ntextrefused\n"
    assert ["no read up" in denial["reason"] for denial in done.denials] == [True, True]


@each_user
@pytest.mark.parametrize("module", ["mac", "iac"])
def test_a_switch_lasts_through_edits_and_ends_with_the_run(box, module):
    policy = levelled(box, module)
    sue = Session(box, policy, "sue")
    assert reach(sue) == ALLOWED[module]
    sue(f"[switch({module!r}, False), add_role('unrelated')]")
    assert (reach(sue), sue(f"get_attr('module', {module!r}, 'enabled')")) == (ALL, False)
    pat = Session(box, policy, "pat")
    assert pat(f"switch({module!r}, False)").startswith("AccessDenied")
    assert reach(pat) == ALLOWED[module]


@pytest.mark.parametrize("module", ["mac", "iac"])
def test_levels_change_at_once(box, module):
    sue = Session(box, levelled(box, module, "    enabled = false"), "sue")
    assert reach(sue) == ALL
    sue(f"switch({module!r}, True)")
    assert reach(sue) == ALLOWED[module]
    sue(f"set_attr('type', 'upper', '{module}_level', 'middle')")
    assert reach(sue) == ALLOWED[module] | {"read upper", "write upper"}
    sue(f"set_attr('module', {module!r}, 'enabled', 'false')")
    assert reach(sue) == ALL


def test_switches_that_cannot_be(box):
    sue = Session(box, office(box), "sue")
    assert "cannot be switched off" in sue("switch('osr', False)")
    assert "no levels yet" in sue("switch('mac', True)")
    assert "did you mean 'mac'" in sue("switch('macc', True)")
    assert sue("switch('mac', False)['changed']") is False


def test_the_mac_log_switch_hides_only_mac_denials(box):
    log = box.outside / "log"
    sue = Session(box, levelled(box, "mac"), "sue", ["--log", log])
    for on in (False, True):
        sue(f"switch('mac-log', {on})")
        assert [sue("read('upper')"), sue(f"read('{box.key}')")] == ["EPERM", "EPERM"]
    assert [record["types"] for record in records(log, decision="deny")] == [["secret"], ["upper"], ["secret"]]
