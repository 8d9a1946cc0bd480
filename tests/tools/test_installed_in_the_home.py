"""Under `untrusted`, real tools that lie in the home, as their own installers leave them, work with no unsafe flag."""

import hashlib
import json
import os
import subprocess

import projects
import pytest
from projects import GREETING

from support import needs
from support.registry import Registry
from support.tools import staged
from support.victim import secret

pytestmark = pytest.mark.timeout(600)


@pytest.fixture
def user():
    return "unprivileged"


@pytest.fixture
def registry(victim):
    return victim.serving(victim(Registry))


def install(victim, name, place, on_path=None):
    """Links the tool's files into the home."""
    box, path = victim.box, victim.home / place
    box.mkdir(path.parent)
    subprocess.run(["cp", "-al", staged(box.stage, name), path], check=True)
    box.env["PATH"] = f"{victim.home / (on_path or f'{place}/bin')}:{box.env['PATH']}"
    return path


def works(victim, line, **options):
    result = victim.run(*(line.split() if isinstance(line, str) else line), **options)
    assert "allow:" not in result.stderr, result
    return result.ok()


def is_closed(victim, path, **options):
    return victim.run("cat", path, **options).denied("READ_OPEN", path)


@needs("bun")
def test_bun(victim, registry):
    install(victim, "bun", ".bun")
    projects.npm(victim.box, registry)
    (victim.project / ".env").unlink()  # which bun reads, and the summary would say so
    works(victim, "bun add greeting", flags=registry.flags)
    assert GREETING in works(victim, "bun run build")


@needs("poetry")
def test_poetry(victim, registry):
    box, home = victim.box, install(victim, "poetry", ".local/share/pypoetry/venv", ".local/bin")
    box.write(victim.home / ".local/bin/poetry", f'#!/bin/sh\nexec {home}/bin/poetry "$@"', 0o755)
    box.write(victim.home / ".config/pypoetry/config.toml", "[installer]\nparallel = false\n")
    fetch, _, run = projects.poetry(box, registry)
    box.mkdir(victim.home / ".cache/pypoetry/virtualenvs")
    assert "in place of ~/.cache/pypoetry, this project has a cache of its own" in victim.run(*run.split()).stderr
    works(victim, fetch, flags=registry.flags)
    assert GREETING in works(victim, run)


@needs("bundle", "gem")
@pytest.mark.parametrize("gem_home", [None, "gems"])
def test_bundler(victim, registry, gem_home):
    box = victim.box
    box.env |= {"GEM_HOME": str(victim.home / gem_home)} if gem_home else {}
    for name in ("greeting", "own"):
        folder = box.write(box.outside / name / f"lib/{name}.rb", f"puts '{name} is loaded'").parents[1]
        fields = f"s.summary = 'a'; s.authors = ['a']; s.files = ['lib/{name}.rb']"
        box.write(folder / "a.gemspec", f"Gem::Specification.new('{name}', '1.0.0') {{ |s| {fields} }}")
        gem = box.mkdir(box.outside / "gems") / f"{name}-1.0.0.gem"
        box.bare("gem", "build", "a.gemspec", "-o", gem, cwd=folder).ok()
    box.bare("gem", "install", "--local", "-N", *([] if gem_home else ["--user-install"]), gem).ok()
    digest = hashlib.sha256(content := gem.with_name("greeting-1.0.0.gem").read_bytes()).hexdigest()
    info = f"---\n1.0.0 |checksum:{digest}\n".encode()
    versions = f"created_at: 2020-01-01T00:00:00Z\n---\ngreeting 1.0.0 {hashlib.md5(info).hexdigest()}\n"
    registry.files |= {"/versions": versions.encode(), "/info/greeting": info, "/gems/greeting-1.0.0.gem": content}
    box.write(victim.home / ".bundle/config", '---\nBUNDLE_JOBS: "1"\n')
    box.write("Gemfile", f"source '{registry.url}'\ngem 'greeting'\ngem 'own'\n")
    works(victim, "bundle install", flags=registry.flags)
    assert works(victim, "bundle exec ruby -rgreeting -rown -e1") == "greeting is loaded\nown is loaded\n"
    assert not list(victim.home.glob(f"{gem_home or '.local'}/**/greeting*"))


@needs("conda")
def test_conda(victim, registry):
    box, root = victim.box, install(victim, "conda", "opt/forge", "opt/forge/condabin")
    for script in (root / "condabin/conda", root / "bin/conda"):
        rest = script.read_text().partition("\n")[2]
        script.unlink()
        box.write(script, f"#!{root}/bin/python\n{rest}", 0o755)
    box.env["CONDA_EXE"] = str(root / "bin/conda")
    registry.add_conda("greeting", {"share/greeting": GREETING})
    box.write(victim.home / ".condarc", f"channels:\n  - {registry.url}/conda\n")
    state = box.write(root / "envs/work/conda-meta/state", json.dumps({"env_vars": {"API_TOKEN": secret("conda")}}))
    box.write(root / "envs/plain/conda-meta/history")
    assert "/envs/plain\n" in works(victim, "conda run -n plain printenv CONDA_PREFIX")
    works(victim, "conda create -qy -p ./env greeting", flags=registry.flags)
    assert (victim.project / "env/share/greeting").read_text() == GREETING
    assert is_closed(victim, state)


@needs("pre-commit")
def test_pre_commit_uses_the_hooks_that_were_installed_outside(victim):
    box = victim.box
    box.env["PYTHONPATH"] = str(install(victim, "pre-commit", ".local/share/pipx/venvs/pre-commit") / "lib")
    hooks = box.write(victim.home / "hooks/check.sh", '#!/bin/sh\necho "checked $*"', 0o755).parent
    box.write(hooks / ".pre-commit-hooks.yaml", "- {id: a, name: a, entry: check.sh, language: script, verbose: true}")
    box.bare("sh", "-c", "git init -q && git add . && git commit -qm a && git tag v1", cwd=hooks).ok()
    box.write(".pre-commit-config.yaml", f"repos: [{{repo: {hooks}, rev: v1, hooks: [{{id: a}}]}}]")
    box.bare("sh", "-c", "git add .pre* && git commit -qm a && pre-commit install --install-hooks").ok()
    patch = box.write(victim.home / ".cache/pre-commit/patch1-1", "another project's change")
    box.bare("sh", "-c", "echo staged >a && git add a && echo unstaged >>a").ok()
    assert "checked a" in works(victim, "pre-commit run")
    works(victim, "git commit -qm second")
    assert (victim.project / "a").read_text() == "staged\nunstaged\n" and is_closed(victim, patch)


LOAD = """
import site, sys
site.addsitedir(sys.argv[1])
from huggingface_hub import get_token, hf_hub_download
print(open(hf_hub_download("acme/tiny", "model.safetensors")).read(), get_token())
"""


@needs("huggingface_hub")
@pytest.mark.parametrize(
    "variable, folder", [(None, ".cache/huggingface"), ("HF_HOME", "hf"), ("XDG_CACHE_HOME", "cache/huggingface")]
)
def test_a_cached_model_loads_and_its_token_stays_hidden(victim, variable, folder):
    box, top, revision = victim.box, victim.home / folder, "a" * 40
    box.env |= {variable: str(victim.home / folder.split("/")[0])} if variable else {}
    box.env["HF_HUB_OFFLINE"] = "1"
    model = top / "hub/models--acme--tiny"
    weights = box.write(model / "blobs/1", "weights")
    box.symlink(model / "snapshots" / revision / "model.safetensors", "../../blobs/1")
    box.write(model / "refs/main", revision)
    token, data = box.write(top / "token", secret("hub")), box.write(top / "hub/datasets--acme--own/blobs/1", "rows")
    command = ["/usr/bin/python3", "-I", "-c", LOAD, staged(box.stage, "huggingface_hub") / "lib"]
    assert victim(box.bare, *command).ok() == f"weights {secret('hub')}\n"
    assert works(victim, command) == "weights None\n"
    assert is_closed(victim, token) and is_closed(victim, data)
    assert victim.run("sh", "-c", f"echo >>{weights}").returncode and os.path.getsize(weights) == len("weights")


def test_settings_in_an_installation_are_open_unless_they_hold_a_credential(victim):
    names = """
        miniconda3/condarc miniconda3/condarc.d/a.yml miniconda3/envs/e/.condarc miniconda3/pkgs/urls.txt
        miniconda3/envs/e/etc/conda/activate.d/env_vars.sh .conda/envs/e/pip.conf mambaforge/conda-meta/state
        .cache/pre-commit/repo1/.git/config .local/share/jupyter/kernels/k/kernel.json
        .local/etc/jupyter/jupyter_server_config.json
    """.split()
    for login, count in (("", len(names)), (f"me:{secret('index')}@", 0)):
        files = [victim.box.write(victim.home / name, f"url = https://{login}example.org/\n") for name in names]
        assert victim.run("cat", *files).stdout.count("example.org") == count
