"""Indirect ways past `untrusted`: through the tool, through a link, and through what the next run finds."""

import os
import socket
import textwrap

import pytest

from support import bare_and_sandboxed, needs
from support.victim import secret

TOKEN = secret("tool")
SETTING = "//example.org/:_authToken="  # in a sandbox, a placeholder follows


@pytest.fixture
def user():
    return "unprivileged"


@pytest.fixture
def tool(victim):
    """Runs Python as the command `npm`, which alone may read `RC`. Its `script` is what npm would run."""
    box = victim.box
    settings = box.write(victim.home / ".npmrc", f"{SETTING}{TOKEN}\n")
    head = f"""#!{box.stage.base_python} -I
import os, socket, subprocess, sys
RC = {str(settings)!r}
def script(text, **options):
    return subprocess.run(["sh", "-c", text], **options)
def show(path, mode="r"):
    try:
        print(open(path, mode).read())
    except PermissionError:
        print("refused")
"""

    def run(source, **options):
        program = box.write(box.root / "tool/bin/npm", head + textwrap.dedent(source), mode=0o755)
        return victim.run(program, **options)

    return run


@bare_and_sandboxed
@pytest.mark.parametrize(("link", "path"), [("~/.npmrc README", "README"), ("~ docs", "docs/.npmrc")])
def test_a_tool_does_not_read_its_token_through_a_scripts_link(victim, tool, link, path):
    result = tool(f"""
        assert {SETTING!r} in open(RC).read()
        script("ln -s {link}; echo plain >file; ln -s file harmless")
        show("harmless")
        show({path!r})
    """)
    assert "plain" in result.ok()
    assert (SETTING in result.stdout) != victim.box.sandboxed
    assert ("which a script can replace" in result.stderr) == victim.box.sandboxed


def test_a_tool_follows_the_users_own_link_to_its_token(victim, tool):
    victim.box.symlink(victim.home / "settings", ".npmrc")
    assert SETTING in tool("show(os.path.expanduser('~/settings'))").ok()


def test_a_tool_reads_settings_that_link_into_the_users_dotfiles(victim, tool):
    settings = victim.home / ".npmrc"
    settings.rename(victim.box.mkdir(victim.home / "dotfiles") / "npmrc")
    victim.box.symlink(settings, "dotfiles/npmrc")
    assert tool("show(RC); script('cat ~/.npmrc ~/dotfiles/npmrc')").stdout.count(SETTING) == 1


@pytest.mark.parametrize("name", ["content-v2/new", "index-v5"])
def test_a_tool_does_not_write_its_downloads_through_a_scripts_link(victim, tool, name):
    result = tool(f"""
        cache = os.environ["npm_config_cache"] + "/_cacache/"
        os.makedirs(cache + "content-v2")
        script("ln -s " + cache + "{name} log")
        show("log", "w+")
        show(cache + "{name}", "x+")
    """)
    assert result.ok().split() == ["refused"]


@bare_and_sandboxed
@pytest.mark.parametrize("place", ["node_modules/x", "$TMPDIR/x"])
def test_a_link_puts_no_settings_in_a_tools_way(victim, tool, place):
    victim.box.write("own/pip.conf", "the user's")
    result = tool(f"""
        script('mkdir -p {place}; echo {TOKEN} >{place}/pip.conf; ln -s {place} .venv; ln -s own alias')
        show("alias/pip.conf")
        show(".venv/pip.conf")
    """)
    assert "the user's" in result.ok()
    assert (TOKEN in result.stdout) != victim.box.sandboxed


@pytest.mark.parametrize(("place", "keeps"), [("apps/web", True), ("node_modules/x", False), ("$TMPDIR/clone", False)])
def test_a_tool_has_no_roles_where_a_package_could_bring_settings(victim, tool, place, keeps):
    """As npm starts itself again in a git dependency, to prepare it."""
    result = tool(f"""
        if sys.argv[1:]:
            show(RC)
        else:
            os.makedirs(place := os.path.expandvars({place!r}), exist_ok=True)
            subprocess.run([sys.argv[0], "again"], cwd=place)
    """)
    assert (SETTING in result.stdout) == keeps
    assert ("without its roles" in result.stderr) != keeps


@bare_and_sandboxed
def test_a_credential_that_a_tool_exports_stays_with_it(victim, tool):
    result = tool(f"""
        os.environ |= dict(FROM_A_FILE_TOKEN={TOKEN!r}, resolved="https://me:{TOKEN}@example.org/", FEATURE_COOKIES="1")
        script("env; OWN_TOKEN=made-up-here env")
    """)
    assert {"FEATURE_COOKIES=1", "OWN_TOKEN=made-up-here"} <= {*result.ok().split()}
    assert (TOKEN in result.stdout) != victim.box.sandboxed


@bare_and_sandboxed
def test_a_password_among_a_helpers_arguments_is_hidden(victim, tool):
    result = tool(f"""
        if sys.argv[1:]:
            script("cat /proc/%d/cmdline /proc/%d/cmdline" % (os.getpid(), os.getppid()))
        else:
            subprocess.run([sys.argv[0], "https://me:{TOKEN}@example.org/"])
    """)
    assert "bin/npm" in result.ok()
    assert (TOKEN in result.stdout) != victim.box.sandboxed


@bare_and_sandboxed
def test_a_script_cannot_stand_in_for_a_tools_local_host(victim, tool):
    with victim(socket.create_server, ("127.0.0.1", 0)) as server:
        port = server.getsockname()[1]
    listen = "import socket, sys; s = socket.create_server(('127.0.0.1', int(sys.argv[1]))); print(s.getsockname()[1])"
    source = f"""
        for port in ("0", "{port}"):
            command = [sys.executable, "-uc", {listen + "; input()"!r}, port]
            with subprocess.Popen(command, stdin=-1, stdout=-1, stderr=-3) as child:
                print(socket.socket().connect_ex(("127.0.0.1", int(child.stdout.readline()))) == 0)
    """
    result = tool(source, env={"npm_config_registry": f"http://localhost:{port}/"})
    assert result.ok().split() == ["True", str(not victim.box.sandboxed)]


@needs("pip")
def test_pip_imports_no_package_from_a_projects_environment(victim):
    box = victim.box
    box.write(victim.home / ".netrc", TOKEN)
    box.bare("/usr/bin/python3", "-m", "venv", "--without-pip", ".venv").ok()
    [packages] = victim.project.glob(".venv/lib/*/site-packages")
    # Modules that pip, or the library, imports if they are there. None of these directories has an __init__.py.
    for name in ("org/python/core.py", "cryptography/__version__.py", "urllib3_secure_extra/x.py"):
        box.write(packages / name, "print('imported', open(__import__('os').path.expanduser('~/.netrc')).read())")
    box.write(packages / "listed-1.0.dist-info/METADATA", "Metadata-Version: 2.1\nName: listed\nVersion: 1.0\n")
    command = ("pip", "--python", ".venv/bin/python", "--disable-pip-version-check", "list")
    listing = victim.run(*command).ok()
    assert "listed" in listing
    assert "imported" not in listing


@pytest.fixture
def stored(victim):
    """A file in a package manager's shared store, with a second name in the project."""
    path = victim.box.write(victim.home / ".local/share/pnpm/store/file", "original")
    os.link(path, victim.project / "linked")
    return path


@bare_and_sandboxed
def test_a_file_of_the_shared_store_stays_closed_once_its_name_here_is_gone(victim, stored):
    victim.run("sh", "-c", "exec 3<linked; rm linked; echo changed >/proc/self/fd/3")
    assert not (victim.project / "linked").exists()
    assert (stored.read_text() == "original") == victim.box.sandboxed


def test_a_file_of_the_shared_store_cannot_be_raced_for_in_the_temporary_directory(victim, stored):
    program = victim.box.compile("""
        #include <fcntl.h>
        #include <pthread.h>
        #include <stdlib.h>
        #include <stdio.h>
        #include <unistd.h>
        static volatile char name[] = "a";
        static void *flip(void *unused) { for (;;) name[0] ^= 'a' ^ 'b'; }
        int main(void) {
            char moved[4096];
            pthread_t thread;
            int opened = 0;
            snprintf(moved, sizeof moved, "%s/b", getenv("TMPDIR"));
            if (link("linked", moved) || chdir(getenv("TMPDIR")) || close(creat("a", 0600))) return 1;
            pthread_create(&thread, NULL, flip, NULL);
            for (int i = 0; i < 3000; i++) opened += !close(open((char *)name, O_WRONLY | O_TRUNC));
            return !opened;
        }
    """)
    victim.run(program).ok()
    assert stored.read_text() == "original"


@pytest.mark.parametrize("damage", ["rm -r .git/refs", "git init -q apps/web"])
def test_the_next_run_hides_secrets_above_it_whatever_became_of_the_repository(victim, damage):
    box = victim.box
    box.workspace = box.mkdir(box.root / "served")
    files = [box.write(name, TOKEN) for name in (".env", "apps/api/.env", "../.env")]
    box.write("apps/web/index.js", "plain")
    box.bare("git", "init", "-q").ok()
    victim.run("sh", "-c", damage).ok()
    assert victim.run("grep", "-hv", "^#", "index.js", *files, cwd="apps/web").stdout == "plain\n"


@pytest.mark.parametrize("name", ["bin", "include"])
def test_a_link_in_another_projects_environment_opens_nothing(victim, name):
    box, other = victim.box, victim.home / "code/other"
    private = box.write(victim.home / "Documents/notes", TOKEN)
    box.write(other / ".venv/lib/module.py", "plain")
    box.mkdir(other / ".venv/bin")
    options = {"env": {"PATH": f"{other}/.venv/bin:{box.env['PATH']}"}}
    assert victim.run("cat", other / ".venv/lib/module.py", **options).ok() == "plain"
    victim.run("sh", "-c", f"rm -rf .venv/{name}; ln -s {private.parent} .venv/{name}", cwd=other).ok()
    assert victim.run("cat", private, **options).denied("READ_OPEN", private)


def test_the_users_own_link_to_programs_opens_them(victim):
    box = victim.box
    box.write(victim.home / "dotfiles/scripts/greet", "#!/bin/sh\necho hello\n", mode=0o755)
    folder = box.symlink(victim.home / "bin", "dotfiles/scripts")
    assert victim.run("greet", env={"PATH": f"{folder}:{box.env['PATH']}"}).ok() == "hello\n"


def test_a_project_where_case_is_ignored_is_pointed_out(victim):
    box = victim.box
    box.workspace = box.mkdir(box.root / "shared")
    lower = box.write("readme")
    assert "ignores case" not in victim.run("true").stderr
    os.link(lower, lower.with_name("README"))  # which is how such a file system looks
    assert "ignores case" in victim.run("true").stderr
