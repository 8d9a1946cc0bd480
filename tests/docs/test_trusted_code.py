"""The manual and the import contract name the same code as what a verdict depends on."""

import re
import tomllib

from support import CHECKOUT

CONTRACTS = tomllib.loads((CHECKOUT / "pyproject.toml").read_text())["tool"]["importlinter"]["contracts"]
[CONTRACT] = [each for each in CONTRACTS if each["name"].startswith("A verdict depends")]


def test_the_manual_lists_what_the_contract_does():
    page = (CHECKOUT / "docs/internals/architecture.md").read_text()
    section = page.split("## What a verdict depends on")[1].split("\n## ")[0]
    cells = " ".join(re.findall(r"(?m)^\| (`.*?) \|", section))
    assert {f"osrsandbox.{name}" for name in re.findall(r"`(.*?)`", cells)} == {*CONTRACT["source_modules"]}


def test_every_module_is_on_one_side():
    sides = [f"{name}." for name in (*CONTRACT["source_modules"], *CONTRACT["forbidden_modules"])]
    files = (path for path in (CHECKOUT / "osrsandbox").rglob("*.py") if path.name != "__init__.py")
    modules = [".".join(path.relative_to(CHECKOUT).with_suffix("").parts) for path in files]
    assert [name for name in modules if sum(f"{name}.".startswith(side) for side in sides) != 1] == []
