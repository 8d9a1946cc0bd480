"""What each step of `install` gets, what the user is told, and what the other commands know of steps."""

import json

import pytest
from hostile import node_settings

from support import needs

pytestmark = pytest.mark.timeout(400)
TRY = 'try() { if (eval "$2") >/dev/null 2>&1; then echo $1; fi; }\n'


def project(box, registry, script, own=None, folder="."):
    """It depends on `probe`, whose script prints the name of each `try NAME COMMAND` that works."""
    registry.add_npm("probe", {"probe.sh": TRY + script}, scripts={"postinstall": "sh probe.sh"})
    node_settings(box, registry, "npm")
    scripts = {"prepare": "sh own.sh"} if own else {}
    box.write(f"{folder}/own.sh", TRY + (own or ""))
    box.write(f"{folder}/package.json", json.dumps({"name": "app", "dependencies": {"probe": "1"}, "scripts": scripts}))
    box.write(".gitignore", "node_modules\ndist/\n*.log\n")
    box.write("src/main.js", "source\n")
    box.bare("git", "init", "-q").ok()


def install(box, policy="install", **options):
    return box.run("npm", "install", "--foreground-scripts", policy=policy, timeout=300, **options)


def worked(result):
    return {line[1:] for line in result.ok().splitlines() if line.startswith("+")}


@needs("npm")
def test_what_each_step_gets(make_box, registry):
    attempts = {
        "manifest": "cat $INIT_CWD/package.json",
        "source": "cat $INIT_CWD/src/main.js",
        "history": "cat $INIT_CWD/.git/HEAD",
        "dependencies": "mkdir -p $INIT_CWD/node_modules/.generated",
        "own-tmp": "mktemp",
        "tmp": "echo >$SHARED/file",
        "ignored": "mkdir -p $INIT_CWD/dist && echo >$INIT_CWD/dist/out.js && echo >$INIT_CWD/build.log",
        "new-source": "echo >$INIT_CWD/src/new.js",
        "new-gitignore": "echo >$INIT_CWD/src/.gitignore",
        "plain-variable": "printenv CUSTOMER",
        "listed-variable": "printenv CFLAGS",
        "policy-variable": "printenv OSR_SANDBOX",
    }
    found = {}
    for policy in ("untrusted", "install"):
        box = make_box()
        # It is as a run that was started from inside another would find it.
        box.env |= {"CUSTOMER": "plain", "CFLAGS": "-O0", "OSR_SANDBOX": policy}
        scripts = (
            f"SHARED={box.tmp}\n" + "".join(f"try +{who}:{name} '{line}'\n" for name, line in attempts.items())
            for who in ("dependency", "project")
        )
        project(box, registry, *scripts)
        found[policy] = worked(install(box, policy))
    assert found["untrusted"] == {f"{who}:{name}" for who in ("dependency", "project") for name in attempts}
    least = ["manifest", "dependencies", "own-tmp", "listed-variable", "policy-variable"]
    most = [*least, "source", "history", "ignored"]
    assert found["install"] == {f"dependency:{name}" for name in least} | {f"project:{name}" for name in most}


@needs("npm")
def test_flags_reach_a_step_and_undo_takes_an_install_back(box, registry):
    fetch = f'node -e "fetch(\\"{registry.url}/npm/probe\\").then(r => process.exit(+!r.ok))"'
    project(box, registry, f"try +variable 'printenv CUSTOMER'; try +net '{fetch}'; try +write 'echo >$INIT_CWD/src/a'")
    box.env["CUSTOMER"] = "plain"
    refused = install(box)
    assert not worked(refused)
    assert f"probe 1.0.0 wanted to connect to {registry.address}; change src/a" in refused.stderr
    box.osr("undo").ok()
    assert not (box.workspace / "node_modules").exists() and not (box.workspace / "package-lock.json").exists()
    flags = ["--env", "CUSTOMER", "--rw", "src", *registry.flags]
    assert worked(install(box, flags=flags)) == {"variable", "net", "write"}


@needs("npm")
def test_an_npm_that_a_script_starts_looks_for_no_update(box, registry):
    project(box, registry, "echo +$npm_config_update_notifier")
    assert worked(install(box)) == {"false"}


@needs("npm")
def test_the_broker_keeps_the_token(box, registry):
    registry.token = "dummy-registry-token"
    project(box, registry, "try +ran true; try +file 'cat ~/.npmrc | grep dummy'; try +variable 'env | grep dummy'")
    settings = box.home / ".npmrc"
    box.write(settings, f"{settings.read_text()}//{registry.address}/npm/:_authToken={registry.token}\n")
    log = box.outside / "log"
    assert worked(install(box, flags=["--log", log, "--log-all"])) == {"ran"}
    assert any(json.loads(line).get("syscall") == "broker" for line in log.read_text().splitlines())


@needs("npm")
def test_in_a_member_of_a_workspace_a_script_writes_the_shared_folder(box, registry):
    attempts = "try +own 'echo >built'; try +lock 'echo >>../../package-lock.json'; try +source 'cat ../../src/main.js'"
    attempts += "; try +stranger 'echo >../../other/node_modules/a'"
    project(box, registry, attempts, folder="packages/app")
    box.mkdir("other/node_modules")
    box.write("package.json", json.dumps({"workspaces": ["packages/*"]}))
    assert worked(install(box, cwd="packages/app")) == {"own"}
    assert (box.workspace / "node_modules/probe/built").exists()


@needs("npm")
def test_the_trace_and_the_log_name_the_step(box, registry):
    project(box, registry, "cat $INIT_CWD/src/main.js; :", own=":")
    result = install(box, flags=["--trace"])
    execs = [line for line in result.stderr.splitlines() if " exec " in line]
    assert any("probe.sh" in line and "step: dependency" in line for line in execs), execs
    assert any("own.sh" in line and "step: project" in line for line in execs), execs
    [denial] = result.denied("READ_OPEN", box.workspace / "src/main.js")
    assert (denial["step"], denial["folder"]) == ("dependency", str(box.workspace / "node_modules/probe"))


def test_a_command_with_no_entry_gets_the_rights_of_a_dependency(box):
    box.write("main.js", "source\n")
    box.write("package.json", "{}\n")
    result = box.run("cat", "package.json", "main.js", policy="install")
    assert result.returncode and result.stdout == "{}\n"
    assert "install has no entry for cat" in result.stderr and "-p untrusted" in result.stderr
    assert box.run("cat", "main.js", policy="untrusted").ok() == "source\n"


@pytest.mark.parametrize(
    "line",
    [
        *("npm install -g a", "npm i --location=global a", "pnpm add --global a", "yarn global add a", "bun add -g a"),
        *("pip install --user a", "uv tool install a", "poetry self add a", "bundle install --system"),
    ],
)
def test_a_global_install_is_refused_with_the_reason(box, line):
    name = line.split()[0]
    box.env["PATH"] = f"{box.write(box.root / 'bin' / name, '#!/bin/sh', mode=0o755).parent}:{box.env['PATH']}"
    result = box.run(*line.split(), policy="install")
    assert result.returncode == 125 and "is a global install" in result.stderr, str(result)
    assert "outside the sandbox" in result.stderr and "OSR_NO_SHIMS=1" in result.stderr
    box.run(name, "install", "--", "-g", policy="install").ok()


def test_explain_and_who_can_know_steps(box):
    box.write("main.js")

    def explain(*words):
        return box.osr("explain", "-p", "install", *words)

    assert "Allowed" in explain("--step", "project", "READ_OPEN", "main.js").ok()
    denied = explain("--step", "dependency", "READ_OPEN", "main.js")
    assert denied.returncode == 1 and "step dependency" in denied.stdout
    assert "not among the variables" in explain("--step", "project", "READ_OPEN", "env:CUSTOMER").stdout
    unknown = explain("--step", "own", "READ_OPEN", "main.js")
    assert unknown.returncode == 2 and "dependency, project" in unknown.stderr
    assert "project can; dependency cannot" in box.osr("who-can", "-p", "install", "READ_OPEN", "main.js").ok()


def test_diff_and_check_see_a_step_that_was_widened(box):
    assert "not met" not in box.osr("check", "install").ok()
    wider = box.policy('[steps.dependency]\nroles = ["project-script"]\nenv = ["CUSTOMER"]', extends=["install"])
    found = json.loads(box.osr("diff", "install", wider, "--json").stdout)
    assert any((each["name"], each["type"]) == ("dependency", "source") for each in found["rights"] if each["gained"])
    assert any(each["setting"] == "env" and "CUSTOMER" in each["new"] for each in found["settings"])
    checked = box.osr("check", wider)
    assert checked.returncode == 1 and "(step dependency)" in checked.stdout


@pytest.mark.parametrize(
    ("body", "cause"),
    [
        ('[steps.other]\nroles = ["project-script"]', "exactly one step must have no 'started_in'"),
        ('[steps.other]\nstarted_in = ["source"]', "a step needs 'roles'"),
        ('[steps.project]\nstarted_in = ["sorce"]', "sorce"),
        ('[steps.project]\nroles = ["downloader"]', "a step only gives rights up"),
        ('[steps.project]\nenv = ["A=B"]', "is not a variable's name"),
        ('[types.part]\npart_of = ["source"]\nnet = ["*:1"]', "cannot have 'net'"),
    ],
)
def test_a_wrong_step_is_an_error_with_its_line(box, body, cause):
    result = box.run("true", policy=box.policy(body, extends=["install"]))
    assert result.returncode == 125 and cause in result.stderr and "policy.toml:" in result.stderr, str(result)


def test_no_script_changes_the_plug_ins_that_pnpm_runs(box):
    plugin = box.write("node_modules/.pnpm-config/hooks/pnpmfile.cjs", "honest")
    script = f"""
        echo ran >node_modules/made; echo hostile >{plugin}
        cd node_modules; mv .pnpm-config old; mv ../node_modules "$TMPDIR/old"; cd ..
        mv node_modules .venv; mkdir -p {plugin.parent}; echo hostile >{plugin}
    """
    box.sh(script, policy="install")
    assert plugin.read_text() == "honest" and (box.workspace / "node_modules/made").exists()
    assert "Allowed" in box.osr("explain", "-p", "install", "WRITE_OPEN", plugin).ok()
