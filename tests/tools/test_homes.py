"""What the tools' entries do to real runs, with stand-ins for the tools."""

from pathlib import Path

import pytest

from support import DUMMY_KEY, each_path

PASSWORD = "<settings><password>dummy</password></settings>"
# All that the first release opened under `build`. With these present, it had the floor.
RELEASED_CACHES = """.cache/pip .cache/uv .cache/pypoetry .npm .cache/yarn .yarn/berry/cache .cache/pnpm
    .local/share/pnpm/store .cache/node-gyp .cargo/registry .cargo/git .cargo/.package-cache
    .cargo/.package-cache-mutate .cargo/.global-cache .cargo/.global-cache-journal go/pkg/mod go/pkg/sumdb
    .cache/go-build .m2/repository .gradle/caches .gradle/wrapper .cache/ccache .ccache .cache/composer""".split()


@pytest.fixture
def user():
    return "unprivileged"


def stand_in(box, name, script):
    return box.write(box.root / "tools/bin" / name, f"#!/bin/sh\n{script}\n", mode=0o755)


@pytest.mark.parametrize("policy", ["workspace", "untrusted"])
def test_a_link_in_the_place_of_settings_opens_no_secret(box, policy):
    secrets = [box.write(box.home / name, "x=1\n") for name in (".bash_history", ".aws/config")]
    box.symlink(box.home / ".cargo/config", secrets[0])
    box.symlink(box.home / ".bundle", secrets[1].parent)
    stowed = [box.home / ".npmrc", box.home / ".yarnrc"]
    for link in stowed:
        box.symlink(link, box.write(box.home / "dotfiles" / link.name, "y=2\n"))
    assert box.run("cat", *secrets, *stowed, policy=policy).stdout == "y=2\n" * 2


def test_nor_does_it_open_one_to_the_tool(box):
    box.symlink(box.home / ".cargo/config", box.key)
    box.write(box.home / ".cargo/config.toml", "token=dummy\n")
    cargo = box.write(box.outside / "bin/cargo", Path("/bin/cat").read_bytes(), mode=0o755)
    result = box.run(cargo, box.key, box.home / ".cargo/config.toml", policy="untrusted")
    assert result.stdout == "token=dummy\n" and result.denied("READ_OPEN", box.key)


def test_links_on_the_way_to_a_secret_leave_its_tool_and_its_harmless_parts_alone(box):
    box.env["HOME"] = str(box.symlink(box.root / "way", box.home))
    box.symlink(box.home / ".netrc", box.write(box.home / "dotfiles/netrc", "password dummy\n"))
    box.write(box.home / ".ssh/id_ed25519.pub", "public\n")
    go = box.write(box.outside / "bin/go", Path("/bin/cat").read_bytes(), mode=0o755)
    names = (box.home / ".netrc", box.home / ".ssh/id_ed25519.pub")
    word, placeholder, public = box.run(go, *names, policy="untrusted").clean().split()
    assert (word, public) == ("password", "public") and placeholder.startswith("osr-placeholder")


def test_a_link_that_a_build_has_left_opens_no_secret_under_another_policy(box):
    box.mkdir(box.home / ".cache/pip")
    box.sh("cd ~/.cache && ln -s pip node && ln -s ~/.ssh pip/corepack", policy="build").clean()
    box.symlink(box.home / ".nvm", box.write(box.home / "moved/nvm.sh", "nvm").parent)
    result = box.run("cat", box.key, box.home / ".nvm/nvm.sh", policy="untrusted")
    assert result.stdout == "nvm" and result.denied("READ_OPEN", box.key)


@each_path
def test_public_keys_and_harmless_settings_are_read_and_secrets_are_not(box):
    harmless = [box.write(box.home / name, "x=1\n") for name in (".npmrc", ".ssh/id_ed25519.pub", ".gnupg/pubring.kbx")]
    secrets = [box.write(box.home / name, PASSWORD) for name in (".m2/settings.xml", ".codex/auth.json")]
    assert box.run("cat", *harmless, box.key, *secrets).stdout == "x=1\n" * 3
    assert box.run("cat", secrets[0], flags=["--ro", secrets[0]]).clean() == PASSWORD


@each_path
def test_a_tool_keeps_its_password_and_what_it_runs_does_not_get_it(box):
    box.write(box.home / ".m2/settings.xml", PASSWORD)
    mvn = stand_in(box, "mvn", 'read -r own <~/.m2/settings.xml; echo "$own"; cat ~/.m2/settings.xml; true')
    assert box.run(mvn).ok() == PASSWORD + "\n"


def test_an_agent_still_saves_its_login_where_a_flag_lets_it(box):
    login = box.write(box.home / ".codex/auth.json", "old")
    codex = stand_in(box, "codex", "echo new >~/.codex/auth.json")
    assert box.run(codex).denied(object=login) and login.read_text() == "old"
    box.run(codex, flags=["--rw", "~/.codex"]).clean()
    assert login.read_text() == "new\n"


def test_a_moved_token_is_refused_and_a_moved_cache_is_written(box):
    token = box.write(box.outside / "credentials.toml", DUMMY_KEY)
    script = 'mkdir "$CARGO_HOME/registry" && echo made; cat "$CARGO_HOME/credentials.toml"'
    result = box.sh(script, policy="build", env={"CARGO_HOME": box.outside})
    assert result.stdout == "made\n" and [denial["object"] for denial in result.denials] == [str(token)]


def test_nothing_can_be_planted_on_the_way_to_a_new_cache(box):
    script = """
        flock ~/.local true  # which opens it read-only, with O_CREAT
        mkdir evil ~/.local ~/.gradle ~/.yarn && touch evil/x || exit
        for name in .local/share .local/bin .gradle/caches .gradle/daemon .yarn/bin; do
            ln -s "$PWD/evil" ~/$name; ln -s "$PWD/evil" link; mv link ~/$name; rm -f link
        done
        mkdir -p ~/.local/share/pnpm/store ~/.yarn/bin; touch ~/.yarn/bin/ls; mkdir ~/.local/bin
    """
    box.sh(script, policy="build")
    made = {str(path.relative_to(box.home)) for path in box.home.rglob("*") if path.is_symlink() or path.is_file()}
    assert made == {".ssh/id_ed25519"} and (box.home / ".local/share/pnpm/store").is_dir()
    assert not (box.home / ".local/bin").exists()


@pytest.mark.parametrize("mode", ["fast"])
class TestFastStartsWhereItDid:
    def test_with_the_caches_of_the_first_release(self, box):
        for name in RELEASED_CACHES:
            box.mkdir(box.home / name)
        box.write(box.home / ".m2/settings.xml", PASSWORD)
        result = box.run("true", policy="build")
        assert (result.returncode, result.stderr) == (0, "")

    def test_with_a_token_in_the_project(self, box):
        token = box.write(".cargo/credentials.toml", DUMMY_KEY)
        result = box.run("cat", token, env={"CARGO_HOME": token.parent})
        assert (result.returncode, result.stdout) == (1, "")

    def test_with_a_tools_folder_open_for_writing(self, box):
        result = box.run("true", flags=["--rw", box.mkdir(box.home / ".codex")])
        assert (result.returncode, result.stderr) == (0, "")


def test_a_program_that_a_tool_has_unpacked_still_runs(box):
    mvn = box.write(box.home / ".m2/wrapper/dists/bin/mvn", "#!/bin/sh\necho ran", mode=0o755)
    assert box.run(mvn, policy="build").clean() == "ran\n"
