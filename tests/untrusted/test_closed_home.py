"""What a closed home must not cost: login shells, `ps`, private certificates, settings, and a word on moved caches."""

import pytest

CERTIFICATE = "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----\n"
KEY = "-----BEGIN PRIVATE KEY-----\nAAAA\n-----END PRIVATE KEY-----\n"


@pytest.fixture
def user():
    return "unprivileged"


def readable(victim, *names, **options):
    found = victim.run("grep", "-ls", "", *(victim.home / name for name in names), **options).stdout
    return found.replace(f"{victim.home}/", "").split()


def test_a_login_shell_that_lists_processes_prints_nothing_else(victim):
    victim.box.symlink(victim.home / ".profile", victim.box.write(victim.home / "dotfiles/profile", "echo $0-was-read"))
    result = victim.run("bash", "-lc", "ps ax && ps aux && pgrep -a bash")
    assert "ps ax" in result.ok() and "bash-was-read\n" not in result.stdout and result.stderr == ""
    assert "bash-was-read\n" in victim.run("bash", "-lc", "true", flags=["--ro", "~/.profile"]).ok()


def test_a_start_up_file_is_still_refused_to_others_and_named_after_a_failure(victim):
    assert victim.run("cat", victim.home / ".bashrc").returncode == 1
    result = victim.run("bash", "-c", ". ~/.bashrc && own_function")
    assert result.returncode == 127 and "--ro ~/.bashrc" in result.stderr
    assert "osr-run: denied" in victim.run("cat", "/proc/1/environ").stderr


def test_certificates_that_variables_and_settings_name_are_readable(victim):
    box, home = victim.box, victim.home
    named = ["a.pem", "ca/node.crt", "ca/git.crt", "ca/npm.crt", "ca/pip.crt", "ca/conda.crt", "folder/1.0"]
    closed = {"ca/unnamed.crt": CERTIFICATE, "both.pem": CERTIFICATE + KEY, "folder/key": KEY, "notes": "text"}
    closed |= {".ssh/ca.crt": CERTIFICATE, "planted.crt": CERTIFICATE}
    for name, text in (dict.fromkeys(named, CERTIFICATE) | closed).items():
        box.write(home / name, text)
    box.write(home / ".gitconfig", "[http]\n\tsslCAInfo = ~/ca/git.crt\n")
    box.write(home / ".npmrc", f"cafile={home}/ca/npm.crt\n")
    box.write(home / ".config/pip/pip.conf", f"[global]\ncert = {home}/ca/pip.crt\n")
    box.write(home / ".condarc", f"ssl_verify: {home}/ca/conda.crt  # ours\n")
    box.write(".npmrc", f"cafile={home}/ca/unnamed.crt\n")
    env = {"SSL_CERT_FILE": "a.pem", "NODE_EXTRA_CA_CERTS": "ca/node.crt", "SSL_CERT_DIR": "folder"}
    env |= {"PIP_CLIENT_CERT": "both.pem", "CURL_CA_BUNDLE": "notes", "AWS_CA_BUNDLE": ".ssh/ca.crt"}
    env |= {"DENO_CERT": box.symlink("ca.crt", home / "planted.crt")}
    assert readable(victim, *named, *closed, env={name: home / path for name, path in env.items()}) == named


def test_settings_and_installations_are_readable_and_credentials_beside_them_are_not(victim):
    opened = """
        .config/mise/config.toml .config/mise/conf.d/a.toml .local/state/mise/trusted-configs/a .dotnet/sdk/a.dll
        .nuget/NuGet/NuGet.Config .local/share/jupyter/kernels/a/kernel.json .jupyter/jupyter_lab_config.py
        miniconda3/envs/a/bin/python .gem/ruby/3.1.0/gems/a.rb .bun/install/global/node_modules/a/a.js .curlrc
        """.split()
    closed = """
        .config/mise/conf.d/b.toml .config/mise/age.txt .dotnet/corefx/cryptography/x509stores/my/a.pfx .gem/credentials
        .jupyter/jupyter_server_config.json .local/share/jupyter/runtime/kernel-1.json miniconda3/.condarc .wgetrc
        """.split()
    for name in (*opened, *closed):
        victim.box.write(victim.home / name, "node = '22'\n" if name in opened else "token = 'dummy'\n")
    assert readable(victim, *opened, *closed) == opened
    assert victim.run("touch", victim.home / "miniconda3/envs/a/bin/new").returncode


@pytest.mark.parametrize("value", ["", "/.local", "/.ssh"])
def test_a_variable_that_leads_to_more_than_an_installation_opens_nothing(victim, value):
    victim.box.write(victim.home / ".local/notes", "text")
    env = dict.fromkeys(("DOTNET_ROOT", "GEM_HOME"), f"{victim.home}{value}")
    assert readable(victim, ".bashrc", ".local/notes", ".ssh/id_rsa", env=env) == []


def test_a_failed_run_names_the_cache_that_it_missed_and_the_advice_works(victim):
    for name in ("acme/model", "unused/model"):
        victim.box.write(victim.home / ".cache" / name, "weights")
    load = ["sh", "-c", 'mkdir -p "$XDG_CACHE_HOME/acme"; cat "$XDG_CACHE_HOME/acme/model"']
    told = victim.run(*load).stderr
    assert f"--ro ~/.cache/acme -- env XDG_CACHE_HOME={victim.home}/.cache COMMAND\n" in told and "unused" not in told
    moved = ["env", f"XDG_CACHE_HOME={victim.home}/.cache"]
    assert victim.run(*moved, *load, flags=["--ro", "~/.cache/acme"]).ok() == "weights"
    assert "cache" not in victim.run("false").stderr


def test_a_package_manager_is_told_of_its_cache_only_if_it_could_not_fill_it(victim):
    victim.box.write(victim.home / ".cargo/registry/index/a")
    cargo = victim.box.write(victim.box.outside / "cargo", "#!/bin/sh\nexit 101", 0o755)
    assert "in place of ~/.cargo/registry" in victim.run(cargo, "build", "--offline").stderr
    assert "in place of" not in victim.run(cargo, "build").stderr
