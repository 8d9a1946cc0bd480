import pytest
from aci_world import World


@pytest.fixture
def world(tmp_path, monkeypatch):
    made = World(tmp_path)
    monkeypatch.chdir(made.cwd)
    monkeypatch.setenv("HOME", str(made.home))
    monkeypatch.delenv("OSR_POLICY", raising=False)
    return made
