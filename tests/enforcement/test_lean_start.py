"""What keeps start-up short, held by what is imported and not by a clock."""

import re

HEAVY = set("argparse dataclasses json logging pathlib ptrace rich socket sqlite3 tomlkit".split())


def test_a_quiet_run_imports_nothing_heavy(box):
    result = box.bare(box.python, "-I", "-X", "importtime", box.stage.bin / "osr-run", "--", "true")
    imported = re.findall(r"(?m)\| +(\S+)$", result.stderr)
    assert "osrsandbox.aef.processes.lifecycle" in imported and not HEAVY & set(imported)


def test_our_own_modules_of_a_run_go_without_typing(box):
    """Only libraries import it: pyseccomp in the first process, and tomllib for a policy that is not yet parsed."""
    modules = "cli.run cli.run_setup cli.run_sinks aef.start.launch aef.supervisor aef.syscalls.execs"
    source = "import sys; [__import__('osrsandbox.' + name) for name in sys.argv[1:]]; print('typing' in sys.modules)"
    assert box.bare(box.python, "-I", "-c", source, *modules.split()).ok() == "False\n"
