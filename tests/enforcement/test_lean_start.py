"""What keeps start-up short, held by what is imported and not by a clock."""

import re

HEAVY = set("argparse dataclasses json logging pathlib ptrace rich socket sqlite3 tomlkit".split())


def test_a_quiet_run_imports_nothing_heavy(box):
    result = box.bare(box.python, "-I", "-X", "importtime", box.stage.bin / "osr-run", "--", "true")
    imported = re.findall(r"(?m)\| +(\S+)$", result.stderr)
    assert "osrsandbox.aef.processes.lifecycle" in imported and not HEAVY & set(imported)
