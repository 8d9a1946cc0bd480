"""A tool that is also a runtime has its role only while it installs."""

import pytest

from support import needs


@pytest.mark.parametrize("policy", ["untrusted", "install"])
@needs("bun")
def test_the_code_that_bun_runs_has_no_role(box, registry, policy):
    registry.add_npm("greeting", {"index.js": ""})
    box.write(box.home / ".npmrc", f"registry={registry.url}/npm/\n")
    box.write("package.json", "{}")
    script = box.write("node_modules/fetch.js", f"await fetch('{registry.url}/npm/greeting')")
    result = box.run("bun", "run", script, policy=policy, cwd="node_modules")
    assert result.returncode and not registry.served
    box.run("bun", "add", "greeting", policy=policy).ok()
    assert registry.served


@needs("bundle")
def test_the_code_that_bundler_runs_has_no_role(box, registry):
    registry.add_gem("greeting", {"lib/greeting.rb": ""})
    box.env |= {"BUNDLE_PATH": "vendor/bundle"}
    box.write("Gemfile", f'source "{registry.url}/gems"\ngem "greeting"\n')
    for words, has_role in ((["install"], True), (["exec", "true"], False)):
        log = box.outside / f"{words[0]}.log"
        box.run("bundle", *words, policy="untrusted", flags=["--log", log, *registry.flags])
        assert ("tool:ruby" in log.read_text()) == has_role
        assert "workspace" in log.read_text()
