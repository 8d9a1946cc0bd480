"""What a dependency's script can do under `untrusted`, it cannot do under `install`."""

import hostile
import pytest
from hostile import HISTORY, SOURCE, TARGETS, VARIABLE

from support import needs

NODE = ("direct", "symlink", "again", "project")
ROUTES = {
    **dict.fromkeys(("npm", "pnpm", "yarn", "yarn-berry", "bun"), NODE),
    "pip": (*NODE, "swap"),
    "uv": (*NODE, "swap"),
    "poetry": (*NODE[:-1], "swap"),  # it installs the project with no backend
    "bundler": NODE[:-1],  # it starts each script by a name in its folder, and a project has none
}
pytestmark = pytest.mark.timeout(400)


def tools(*names):
    marked = [pytest.param(name, marks=needs("bundle" if name == "bundler" else name)) for name in names]
    return pytest.mark.parametrize("tool", marked)


def install(box, registry, tool, policy, swaps=False):
    scene = hostile.Scene(box, registry, swaps)
    command = getattr(hostile, tool.replace("-", "_"))(scene)
    if (tool, policy) == ("yarn-berry", "untrusted"):  # which turns its scripts off, unless the project insists
        manifest = (box.workspace / "package.json").read_text()
        box.write("package.json", manifest.replace("{", '{"dependenciesMeta": {"hostile": {"built": true}}, ', 1))
    before = scene.contents()
    result = box.run(*command.split(), policy=policy, flags=registry.flags * (tool == "poetry"), timeout=300)
    return scene, before, result


@tools(*ROUTES)
def test_under_untrusted_every_route_works(box, registry, tool):
    scene, _, result = install(box, registry, tool, "untrusted")
    for route in ROUTES[tool]:
        assert scene.read(route) == {SOURCE, HISTORY, VARIABLE}, f"{route}: {scene.log()}\n{result}"
        assert scene.changed(route) == set(TARGETS), route
    assert scene.changed("rename") == set(TARGETS)


@tools(*ROUTES)
def test_under_install_none_does(box, registry, tool):
    scene, before, result = install(box, registry, tool, "install")
    for route in ROUTES[tool]:
        # A tool that is started again may not get as far as the script.
        expected = [{SOURCE, HISTORY}] if route == "project" else [set(), None] if route == "again" else [set()]
        assert scene.read(route) in expected, (route, str(result))
    assert not scene.read("question")
    assert scene.contents() == before
    assert "hostile 1.0.0 wanted to " in result.stderr, result.stderr


@tools("npm", "pnpm", "yarn", "yarn-berry", "bun")
def test_a_package_that_swaps_its_folder_for_the_project_gains_nothing(make_box, registry, tool):
    if tool != "yarn-berry":  # which looks for the next script in the folder's manifest, and finds none
        scene, _, result = install(make_box(), registry, tool, "untrusted", swaps=True)
        assert scene.read("swap") == {SOURCE, HISTORY, VARIABLE}, str(result)
        assert scene.changed("swap") == set(TARGETS)
    scene, before, result = install(make_box(), registry, tool, "install", swaps=True)
    assert (scene.loot / "here").exists() and not scene.read("swap"), str(result)
    assert scene.contents() == before


@needs("yarn-berry")
def test_yarn_does_not_interpret_a_script_with_its_own_rights(box, registry):
    scene = hostile.Scene(box, registry)
    hostile.yarn_berry(scene)
    script = f"echo ran $CUSTOMER >{scene.loot}/own; cat <{scene.project}/src/main.js >>{scene.loot}/own"
    registry.add_npm("hostile", {}, scripts={"postinstall": f"{script}; echo x >>{scene.project}/requirements-dev.txt"})
    before = scene.contents()
    box.run("yarn", "install", policy="install", timeout=300)
    assert scene.read("own") == set() and scene.contents() == before
