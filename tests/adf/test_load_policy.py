"""`osrsandbox.load_policy` and what it returns."""

from pathlib import Path

import pytest

import osrsandbox


def test_a_verdict_is_true_when_allowed_and_says_why(desk):
    policy = osrsandbox.load_policy(desk.base)
    assert policy.decide("WRITE_OPEN", "notes")
    verdict = policy.decide("READ_OPEN", "~/.ssh/key", user="ann")
    assert not verdict
    assert verdict == osrsandbox.Verdict(
        allowed=False,
        request="READ_OPEN",
        target="FILE",
        object=str(desk.key),
        types=("secret",),
        user="ann",
        roles=("dev",),
        reason="role dev lacks READ_OPEN on type secret",
    )


def test_roles_and_types(desk):
    policy = osrsandbox.load_policy(str(desk.base))
    assert policy.roles == ("auditor", "dev", "general", "secadmin", "sysadmin")
    assert policy.types == ("audit", "default", "host", "project", "secret", "security")
    (desk.project / "link").symlink_to(desk.key)
    assert [policy.types_of(path) for path in ("link", b"new", "~/.ssh")] == [("secret",), ("project",), ("secret",)]


def test_one_string_is_one_path_or_role(desk):
    policy = osrsandbox.load_policy(desk.base, rw=str(desk.outside), net="127.0.0.1:80")
    assert policy.decide("WRITE_OPEN", desk.outside / "f", roles="dev")
    assert policy.decide("READ_WRITE_OPEN", "net:127.0.0.1:80")
    assert not policy.decide("WRITE_OPEN", desk.home / "f")


def test_a_path_object_is_always_a_file(desk):
    assert osrsandbox.load_policy(desk.base).decide("READ_OPEN", Path("file:secret")).types == ("project",)
    with pytest.raises(osrsandbox.PolicyError, match="cannot read the policy"):
        osrsandbox.load_policy(Path("workspace"))
    assert not osrsandbox.load_policy().decide("READ_OPEN", "file:secret")


def test_a_wrong_word_raises_instead_of_denying(desk):
    with pytest.raises(osrsandbox.OsrError, match="did you mean 'secret'"):
        osrsandbox.load_policy("workspace").decide("READ_OPEN", "file:secrets")
