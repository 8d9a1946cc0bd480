"""The page in a real browser. The `page` fixture also fails a test on any script error."""

import json
import tomllib

from selenium.webdriver import Keys
from ui_server import Server, decision, event, log_of

MARKUP = "<img src=x onerror=alert(1)><b>&amp;"


def save(page):
    page.click("Review and save")
    page.submit("Save")
    page.shows("Saved", "#pending")


def test_a_role_made_in_the_page_is_enforced_by_osr_run(box, page, server, policy):
    accounts = box.outside / "ledger/accounts"

    def read_as_bob():
        return box.run("cat", accounts, policy=policy, flags=["--user", "bob"])

    assert read_as_bob().denied("READ_OPEN", accounts)
    page.open(server)
    page.click("Add role")
    page.type("Name", "inspector")
    page.click("Inherits: workspace", "Static conflicts: clerk")
    page.submit("Add role")

    page.view("Rights")
    page.click("inspector on ledger", "r (read)")
    page.submit("Apply")

    page.view("Users")
    page.click("Add user")
    page.type("Name", "bob")
    page.click("Roles held: inspector", "Roles held: senior", "Add user")
    page.shows("Roles 'clerk' (inherited by 'senior') and 'inspector' conflict statically", "dialog [role=alert]")
    page.click("Roles held: senior")
    page.submit("Add user")

    page.click("Review and save")
    page.shows("+[roles.inspector]", ".diff .added")
    assert "inspector" not in policy.read_text()
    page.submit("Save")

    assert "# A comment that every edit must keep." in policy.read_text()
    assert read_as_bob().ok() == "42\n"
    writing = box.sh('echo 0 > "$1"', accounts, policy=policy, flags=["--user", "bob"])
    assert writing.returncode != 0 and writing.denied(object=accounts)
    assert accounts.read_text() == "42\n"


def test_the_page_is_refused_without_the_token_and_loads_only_from_its_server(page, server):
    page.driver.get(server.origin)
    page.shows("the token is missing")
    page.open(server)
    loaded = page.driver.execute_script("return performance.getEntriesByType('resource').map((each) => each.name)")
    assert loaded and all(address.startswith(server.address) for address in loaded)


def test_markup_and_controls_in_names_stay_text(box, page):
    name = json.dumps(MARKUP)
    policy = box.policy(f"""
        types.{name} = {{ paths = [{json.dumps("/" + MARKUP)}], description = "a\\u202eb" }}
        roles.{name} = {{ files = {{ {name} = "r" }}, description = {name} }}
        users.{name}.roles = [{name}]
        executables.{json.dumps("/" + MARKUP)}.roles = [{name}]
        roles.__proto__.inherits = [{name}]
    """)
    awkward = f"/{MARKUP}".encode() + b"\n\xff"
    log = box.write("run.jsonl", log_of([decision("deny", 1, awkward, awkward, roles=(MARKUP,), reason=MARKUP)]))
    page.open(Server(box, "-p", policy, "--log", log))

    def stays_text(selector):
        page.shows(MARKUP, selector)
        assert not page.all(":is(main, dialog) img, :is(main, dialog) b:not(.verdict > b)")

    for title in ("Roles", "Rights", "Users", "Executables", "Replay"):
        page.view(title)
        stays_text("main")
    page.shows("&amp;\\n\\xff", ".step")
    page.click("Explain")
    stays_text("dialog .verdict")
    page.submit("Close")
    page.view("Commands")
    page.type("Any other command", MARKUP + Keys.ENTER)
    stays_text("main h2")
    stays_text("main table")
    page.view("Types")
    page.shows("a\\u202eb")
    page.click(f"Edit {MARKUP}")
    stays_text("dialog h2")
    page.type("Add to Paths", MARKUP)
    page.click("Apply")
    stays_text("dialog [role=alert]")
    page.type("Add to Paths", f"/more{MARKUP}")
    page.submit("Apply")
    page.click("Review and save")
    stays_text(".diff .added")


def test_the_graph_marks_inheritance_and_both_kinds_of_conflict(page, server):
    page.open(server)
    lines = {kind: len(page.all(f".graph .line.{kind}")) for kind in ("inherits", "static", "dynamic")}
    assert lines == {"inherits": 6, "static": 3, "dynamic": 1}
    boxes = {node.text: node.rect for node in page.all(".node")}
    assert boxes["workspace"]["x"] < boxes["clerk"]["x"] < boxes["senior"]["x"]
    assert len({(box["x"], box["y"]) for box in boxes.values()}) == len(boxes) == 9
    page.click("clerk")
    page.shows("approver", ".details .tag.warn")  # though it is approver that declares the conflict


def test_types_executables_and_conflicts_can_be_changed_and_deleted(page, server, policy):
    page.open(server)
    page.click("clerk", "Edit", "Dynamic conflicts: approver")
    page.submit("Apply")
    page.click("Edit", "Delete role")
    page.shows("is in use", "dialog [role=alert]")
    page.submit("Cancel")
    page.click("senior", "Edit")
    page.submit("Delete role")

    page.view("Types")
    page.click("Add type")
    page.type("Name", "forge")
    page.type("Add to Paths", "/srv/a" + Keys.ENTER + "/srv/b" + Keys.ENTER)
    page.click("Remove /srv/a")
    page.type("Add to Addresses", "127.0.0.1:22")
    page.submit("Add type")

    page.view("Executables")
    page.click("Add executable")
    page.type("Path", "/usr/bin/cat")
    page.click("Roles gained at exec: clerk")
    page.submit("Add executable")

    page.view("Users")
    page.click("Edit alice", "All of them are active at the start")
    page.submit("Apply")
    save(page)

    saved = tomllib.loads(policy.read_text())
    assert not saved["roles"]["approver"].get("dynamic_conflicts") and "senior" not in saved["roles"]
    assert saved["types"]["forge"] == {"paths": ["/srv/b"], "net": ["127.0.0.1:22"]}
    assert saved["executables"] == {"/usr/bin/cat": {"roles": ["clerk"]}}
    assert saved["users"]["alice"] == {"roles": ["clerk", "approver"]}


def test_the_keys_of_a_type_are_shown_and_set(page, server, policy):
    page.open(server)
    page.view("Types")
    page.shows('holds = "credentials"')
    page.click("Add type")
    page.type("Name", "forge")
    page.control("Holds").send_keys("secrets")
    page.control("Runs later").send_keys("true")
    page.submit("Add type")
    page.shows("runs_later = true")
    save(page)
    assert tomllib.loads(policy.read_text())["types"]["forge"] == {"holds": "secrets", "runs_later": True}


def test_the_keyboard_alone_edits_asks_and_saves(box, page, server, policy):
    def go(title):
        page.tab_to(title)
        page.press(Keys.ENTER)
        page.shows(title, "main h2")

    def focus_comes_to(label):
        page.wait(lambda: page.focused().startswith(label), f"the focus on {label}")

    page.open(server)
    page.tab_to("workspace")
    page.press(Keys.RIGHT, Keys.DOWN, Keys.ENTER)
    page.shows("Edit role approver", "dialog")
    page.press(Keys.ESCAPE)
    page.dialog_closes()
    focus_comes_to("approver")

    go("Rights")
    page.tab_to("workspace on ledger")
    page.press(Keys.RIGHT, Keys.ENTER)
    focus_comes_to("r (read)")
    page.press(Keys.SPACE, Keys.TAB, Keys.TAB, Keys.SPACE, Keys.ENTER)
    page.dialog_closes()
    focus_comes_to("clerk on ledger: own: x")

    go("What if")
    page.tab_to("Object")
    page.press("file:ledger")
    page.tab_to("As another user")
    page.press(Keys.ENTER, Keys.TAB, "alice", Keys.ENTER)
    page.shows("clerk lacks READ_OPEN", ".answer")

    page.driver.switch_to.active_element.send_keys(Keys.CONTROL, "s")
    page.shows("Changes to", "dialog")
    page.tab_to("Save")
    page.press(Keys.ENTER)
    page.shows("Saved", "#pending")
    assert tomllib.loads(policy.read_text())["roles"]["clerk"]["files"] == {"ledger": "x"}


def test_a_change_on_disk_stops_the_save_until_the_edits_are_reapplied(box, page, server, policy):
    server.add_role("mine")
    page.open(server)
    page.click("Review and save")
    page.shows("+[roles.mine]", ".diff")
    box.osr("role", "add", "-p", policy, "theirs").ok()
    page.click("Save")
    page.shows("Nothing was saved", "dialog")
    assert "mine" not in policy.read_text()
    page.click("Reapply my changes")
    page.submit("Save")
    assert {"mine", "theirs"} <= tomllib.loads(policy.read_text())["roles"].keys()


def test_a_shipped_policy_can_be_read_but_offers_no_edit(box, page):
    page.open(Server(box, "-p", "git-ssh"))
    page.shows("osr init my.toml --extends git-ssh", "#notices")
    assert "Add role" not in page.text("main")
    page.view("Rights")
    page.click("ssh-client on ssh-keys")
    page.shows("READ_OPEN", "dialog")
    assert not page.all("dialog input:enabled, dialog [type=submit]")


def test_a_log_plays_forwards_and_backwards(box, page, server):
    log = [
        event("exec", 1, b"/bin/sh", argv=(b"sh",)),
        event("fork", 2, b"/bin/sh", parent=1),
        event("exec", 2, b"/bin/cat", roles=("clerk",), argv=(b"cat",)),
        decision("allow", 2, b"/bin/cat", b"/fine"),
        decision("deny", 2, b"/bin/cat", b"/key"),
        event("exit", 2, b"/bin/cat", status=1),
    ]
    page.open(server)
    page.view("Replay")
    page.all("#log-file")[0].send_keys(str(box.write("notes.txt", "hello\n")))
    page.shows("notes.txt is not a version 1 log")
    page.all("#log-file")[0].send_keys(str(box.write("run.jsonl", log_of(log))))
    page.shows("1 of 6")

    def tree():
        return [" ".join(row.text.split()) for row in page.all(".tree li:not([hidden])")]

    page.press(Keys.RIGHT, Keys.RIGHT)
    assert tree() == ["sh 1 workspace", "cat 2 clerk"]
    page.click("Back")
    assert tree() == ["sh 1 workspace", "sh 2 workspace"]
    page.click("Next denial", "Allowed requests")
    page.shows("4 of 5")
    page.click("Play")
    page.shows("5 of 5")
    assert tree()[1] == "cat 2 workspace 1 denial status 1"


def test_a_denial_in_a_real_log_leads_to_its_explanation(box, page, policy):
    log = box.outside / "run.jsonl"
    assert box.sh('cat "$1"; true', box.key, policy=policy, flags=["--log", log]).denied("READ_OPEN", box.key)
    page.open(Server(box, "-p", policy, "--log", log))
    page.view("Replay")
    page.click("Next denial")
    page.shows("1 denial", ".tree li[aria-level='2']")
    page.click("Explain")
    page.shows(f"READ_OPEN {box.key}", ".verdict.denied")
    page.shows("the rule ~/.ssh", ".answer")


def test_a_command_is_added_and_a_broken_expectation_is_shown(box, page):
    policy = box.policy("""
        types.forge.env = ["FORGE_*"]
        roles.forge.env = { forge = "r" }
        [[expect]]
        deny = "READ_OPEN env:FORGE_KEY"
        command = "make"
        [[expect]]
        deny = "READ_OPEN env:FORGE_URL"
        command = "make"
    """)
    page.open(Server(box, "-p", policy))
    page.view("Types")
    page.shows("FORGE_*")
    page.view("Commands")
    page.click("Add command")
    page.type("Name", "make")
    page.click("Roles held: forge")
    page.submit("Add command")
    page.shows("READ_OPEN env:FORGE_KEY (command make) must be refused", "#notices")
    page.shows("1 more", "#notices")
    page.view("What if")
    page.type("Object", "FORGE_KEY")
    page.type("Command", "make")
    page.click("Ask")
    page.shows("the command make", ".answer")
    page.click("Review and save")
    page.shows("Your changes break an expectation: READ_OPEN env:FORGE_URL", "dialog")
    page.submit("Save")
    page.shows("The saved policy breaks an expectation: READ_OPEN env:FORGE_KEY", "#notices")


def test_untrusted_opens_on_its_commands_and_its_matrix_fits_a_laptop(box, page):
    box.env["ANTHROPIC_API_KEY"] = "dummy-key-of-the-agent"
    page.open(Server(box, "-p", "untrusted"))
    page.click("claude")
    page.shows("The real value is added outside the sandbox", ".command")
    assert "~/.claude.json" in page.text(".command") and "dummy-key" not in page.driver.page_source
    page.view("Roles")
    assert "tool:claude" not in page.text(".graph")
    page.click("The tools' roles too", "tool:claude")
    page.shows("claude", ".details .links")
    page.view("Rights")
    assert page.driver.execute_script(
        "const m = document.querySelector('.scroll'); return m.scrollWidth <= m.clientWidth"
    )
    page.click("workspace on home")
    page.shows("CHDIR", "dialog .facts")


def test_a_log_that_is_named_opens_first_and_its_withheld_variables_are_not_denials(box, page):
    log = [
        event("exec", 1, b"/bin/cat", argv=(b"cat",)),
        decision("deny", 1, b"/bin/cat", b"env:A_TOKEN", target="ENV"),
        decision("deny", 1, b"/bin/cat", b"/key", roles=("pilot",)),
    ]
    page.open(Server(box, "--log", box.write("run.jsonl", log_of(log))))
    page.shows("1 denial, 1 variable withheld", ".caption")
    page.shows("stops before the end of 1 process", ".banner")
    page.shows("has no role pilot", ".banner")
    page.click("Next denial")
    page.shows("3 of 3")
