"""A newcomer can read a summary. The log keeps the model's words."""

import re

import pytest

from support import as_unprivileged

pytestmark = as_unprivileged

EVERYTHING = "cat ~/notes ~/.claude/.credentials.json; echo >.envrc; mv file ~; kill -CONT $1; echo >$2/new"


def reasons(result):
    return re.findall(r"^    why:   (.*)", result.stderr, re.MULTILINE)


@pytest.mark.parametrize("policy", ["readonly", "untrusted", "install"])
def test_no_shipped_policy_speaks_of_roles_or_requests(box, policy):
    for path in (box.home / "notes", box.home / ".claude/.credentials.json", "file"):
        box.write(path)
    result = box.sh(EVERYTHING, box.start_bare("sleep", "60").pid, box.outside, policy=policy)
    summary = result.stderr.partition("osr-run: denied")[2]
    assert len(reasons(result)) >= 4 and all(each.startswith(f"policy {policy} ") for each in reasons(result)), summary
    assert not re.search(r"lacks|_OPEN|CREATE|RENAME|SEND_SIGNAL", summary.partition("Save as a file")[0]), summary
    assert "tried to signal pid:" in summary
    assert " lacks READ_OPEN on type" in result.denied("READ_OPEN", box.home / ".claude/.credentials.json")[0]["reason"]


def test_a_type_s_description_is_the_reason_and_stays_text(box):
    body = f'[types.ledger]\ndescription = "The books\\u001b[2J."\npaths = ["{box.outside}"]\n'
    policy = box.policy(body)
    result = box.run("cat", box.write(box.outside / "a"), policy=policy)
    assert reasons(result) == [f"policy {policy} closes this: The books\\x1b[2J (type ledger, role workspace)"]


def test_a_brokered_file_is_said_to_hold_a_credential(box):
    settings = box.write(box.home / ".npmrc", "//registry.test/:_authToken=dummy-token-of-some-length\n")
    npm = box.write(box.outside / "bin/npm", f"#!{box.python} -I\nimport os\nos.system('cat ~/.npmrc')", 0o755)
    result = box.run(npm, policy="untrusted")
    assert result.denied("READ_OPEN", settings) and "holds a credential" in reasons(result)[0], result.stderr


def test_a_flag_is_named_as_the_reason(box):
    result = box.run("touch", box.write("a"), flags=["--ro", "a"])
    assert reasons(result) == ["the flag --ro that covers it makes it read-only"]


def test_variables_are_named_only_when_nothing_else_explains_a_failure(box):
    box.env["FORGE_TOKEN"] = "dummy-token"
    assert "FORGE_TOKEN" in box.run("printenv", "FORGE_TOKEN", policy="untrusted").stderr
    for script in ("cat ~/.ssh/id_ed25519", "no-such-program", "kill $$"):
        result = box.sh(script, policy="untrusted")
        assert result.returncode and "FORGE_TOKEN" not in result.stderr


def test_inline_code_is_not_taken_for_a_program_s_name(box):
    box.mkdir(box.outside / "__pycache__")
    result = box.run("bash", "--norc", "-c", "echo >$1/__pycache__/a; true", "bash", box.outside)
    assert result.stderr.endswith("1 harmless probe by bash\n")


def test_a_flag_with_a_note_is_not_offered_for_a_new_project_file(box):
    summary = box.sh("mkdir -p ~/.cache/acme; touch ~/plain").stderr
    assert "--rw ~/.cache/acme" in summary and 'rw = ["~/plain"]' in summary
