"""The guide to writing a policy, followed as an unprivileged user with a dummy home."""

from transcripts import blocks, exchanges, follow, mismatches

from support import CHECKOUT, as_unprivileged

GUIDE = (CHECKOUT / "docs/guides/policies.md").read_text()


@as_unprivileged
def test_the_guide_prints_what_it_shows(box):
    before = sorted(box.home.rglob("*"))
    typed = exchanges(GUIDE)
    assert sum(each.command.startswith("osr") for each in typed) >= 10
    wrong = mismatches(typed, follow(box, typed))
    assert not wrong, "\n".join(wrong)
    assert sorted(box.home.rglob("*")) == before


def test_the_opening_policy_lets_only_its_program_read(box):
    policy = box.write(box.outside / "policy.toml", blocks(GUIDE, "toml")[0])
    token = box.write(box.home / "vault/token", "dummy\n")
    stamp = box.write(box.home / "bin/stamp", f'#!/bin/sh\nread -r token <{token} && echo "$token"\n', mode=0o755)
    assert box.run(stamp, policy=policy).ok() == "dummy\n"
    assert "Operation not permitted" in box.run("cat", token, policy=policy).stderr
