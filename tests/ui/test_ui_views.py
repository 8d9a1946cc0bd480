"""What the views say of the large shipped policies: types, lines, a command's page, and everyday questions."""

import json
import re

import pytest
from ui_server import loaded

from osrsandbox.errors import OsrError
from osrsandbox.ui.command_page import command_page
from osrsandbox.ui.covers import rules_by_type
from osrsandbox.ui.everyday import what_if, worded
from osrsandbox.ui.outline import outline

DUMMIES = {"ANTHROPIC_API_KEY": "dummy-agent-key", "GITHUB_TOKEN": "/dummy-forge-token"}


@pytest.fixture
def box(box):
    box.env |= DUMMIES
    box.write(box.home / ".npmrc", "//localhost:1/:_authToken=dummy-registry-token\n")
    box.write(".env", "SECRET=dummy-value\n")
    return box


def may(page, word):
    """What each column may do with the row that covers this word."""
    rows = (row for rows in page["rows"].values() for row in rows)
    return next(row["may"] for row in rows if any(word in cover["words"] for cover in row["covers"]))


def ask(policy, action, thing, command="", step=""):
    return what_if(policy, action, thing, user="", roles=[], exe="", command=command, step=step)


@pytest.mark.parametrize("name", ["untrusted", "install"])
def test_every_type_shows_what_it_covers(box, name):
    policy = loaded(box, name)
    shown = outline(policy)
    for each in shown["types"]:
        is_unused_by_tool = each["name"].startswith("tool:") and each["name"] not in rules_by_type(policy)
        assert each["covers"] or is_unused_by_tool, each["name"]
        assert all(cover["is_prose"] for cover in each["covers"] if cover["label"] == "Found at launch"), each
        assert not any("_" in cover["label"] for cover in each["covers"]), "a key has no words in covers.py"
    assert "dummy-" not in json.dumps(shown)


def test_each_line_that_is_named_holds_the_entry(box):
    policy = loaded(box, box.policy('[tools.mine]\ncommands = ["mine"]\n\nnet = ["localhost:81"]', extends=["install"]))
    lines = {source.shown.rpartition("/")[2]: source.text.split("\n") for source in policy.sources}
    shown = outline(policy)
    for entry in (each for section in ("roles", "types", "commands", "users", "steps") for each in shown[section]):
        assert entry["origins"], entry["name"]
        for file, _, number in (place.partition(":") for place in entry["origins"] if place != "built in"):
            line, name = lines[file][int(number) - 1], entry["name"].removeprefix("tool:")
            name = name.rpartition(":checked:")[2]
            words = [word.split("/")[-1] for cover in entry.get("covers", ()) for word in cover["words"]]
            tools = (f"[tools.{tool}" for tool in re.split("[+:]", name))
            is_of_tool = name != entry["name"] and any(word in line for word in (*words, *tools, "broker = "))
            assert name in line or is_of_tool, (entry["name"], file, number, line)
    [mine] = (each for each in shown["commands"] if each["name"] == "mine")
    assert (mine["origins"], mine["own"], mine["removable"]) == (["policy.toml:4"], {}, False)


def test_the_page_of_an_agent(box):
    page = command_page(loaded(box, "untrusted"), "claude")
    assert [column["title"] for column in page["columns"]] == ["claude", "What it runs"]
    assert may(page, "api.anthropic.com:443") == ["connect", ""]
    assert may(page, "ANTHROPIC_API_KEY") == ["see", ""]
    assert may(page, "~/.claude/settings.json") == ["read, run", ""]
    assert may(page, "~/.claude.json") == ["read, change in part", ""]
    assert may(page, "${CWD}") == ["read, write, run"] * 2
    assert may(page, "~/.ssh") == may(page, "*:443") == ["", ""]
    [key] = page["credentials"]
    assert (key["name"], key["state"], key["urls"]) == ("ANTHROPIC_API_KEY", "brokered", ["https://api.anthropic.com/"])
    assert {view["kind"] for view in page["views"]} == {"stand-in", "filter"} and all(v["of"] for v in page["views"])
    assert "dummy-" not in json.dumps(page) and "openai" not in json.dumps(page)


def test_the_page_of_an_installer_has_its_steps_and_follows_its_arguments(box):
    policy, binding = loaded(box, "install"), "~/.npmrc to https://localhost:1/"
    page = command_page(policy, "npm install")
    assert [column["title"] for column in page["columns"]] == ["npm", "Step project", "Step dependency"]
    assert may(page, "${CWD}") == ["read, add files, run", "read, run", ""]
    assert may(page, "every other variable") == ["see", *["see those of its list"] * 2]
    unused = {each["name"]: each["unused"] for each in outline(policy)["commands"]}
    assert unused["claude"] and not unused["npm"] and not unused["pip3.*"]
    assert may(page, binding) == ["fetch", "", ""]
    assert may(command_page(policy, "npm publish"), binding)[0] == "fetch, publish"
    assert [column["roles"] for column in command_page(policy, "make")["columns"]] == [["dependency-script"]]
    assert "dummy-" not in json.dumps(page)


def test_objects_are_understood_as_people_type_them(box):
    box.write("READ_ME")
    policy = loaded(box, "untrusted")
    for action, text, request, thing in [
        ("read", "GITHUB_TOKEN", "READ_OPEN", "env:GITHUB_TOKEN"),
        ("READ_OPEN", "$GITHUB_TOKEN", "READ_OPEN", "env:GITHUB_TOKEN"),
        ("see", "${HOME}", "READ_OPEN", "env:HOME"),
        ("read", "READ_ME", "READ_OPEN", "./READ_ME"),
        ("read", "package.json", "READ_OPEN", "./package.json"),
        ("read", '"$HOME/x"', "READ_OPEN", f"{box.home}/x"),
        ("read", "$HOME", "READ", str(box.home)),
        ("write", "${PWD}/.env", "WRITE_OPEN", f"{box.workspace}/.env"),
        ("write", "~", "CREATE", "~/new-file"),
        ("run", "env", "EXECUTE", "/usr/bin/env"),
        ("read", "example.org", "READ_WRITE_OPEN", "net:example.org:443"),
        ("connect", "http://Example.org/a?b=$c", "READ_WRITE_OPEN", "net:example.org:80"),
        ("connect", "db.internal:5432", "READ_WRITE_OPEN", "net:db.internal:5432"),
        ("connect", "git@example.org:me/app.git", "READ_WRITE_OPEN", "net:example.org:22"),
        ("connect", "::1", "READ_WRITE_OPEN", "net:[::1]:443"),
        ("connect", "3000", "READ_WRITE_OPEN", "net:localhost:3000"),
        ("connect", "/run/a.sock", "READ_WRITE_OPEN", "/run/a.sock"),
        ("write", "https://localhost:1/a", "APPEND_OPEN", "https://localhost:1/a"),
    ]:
        assert worded(policy, action, text)[:2] == (request, thing), text
    for action, text in [
        ("read", "$GITHUB_TOKEN/x"),
        ("write", "A_B"),
        ("run", "no-such"),
        ("see", "a/b"),
        ("read", ""),
    ]:
        with pytest.raises(OsrError) as refusal:
            worded(policy, action, text)
        assert "dummy" not in str(refusal.value)


def test_what_if_knows_the_command_its_children_and_its_steps(box):
    untrusted, install = loaded(box, "untrusted"), loaded(box, "install")
    assert ask(untrusted, "see", "ANTHROPIC_API_KEY", "claude")["decision"] == "allow"
    assert ask(untrusted, "see", "ANTHROPIC_API_KEY", "claude", "*")["decision"] == "deny"
    assert "stand-in" in ask(untrusted, "read", ".env")["reason"]
    assert "filter" in ask(untrusted, "read", "~/.npmrc", "npm")["reason"]
    assert ask(untrusted, "write", "new")["decision"] == "allow"
    for action, thing, verdicts in [
        ("read", "a.js", ["allow", "allow", "deny"]),
        ("see", "EDITOR", ["allow", "deny", "deny"]),
    ]:
        assert [
            ask(install, action, thing, "npm", step)["decision"] for step in ("", "project", "dependency")
        ] == verdicts
    other = ask(install, "read", "a.js", "make")
    assert other["decision"] == "deny" and "runs as step dependency" in other["notes"][0]
    assert ask(install, "see", "EDITOR", "npm", "dependency")["remedies"][0]["flags"] == "--env EDITOR"
