"""osr-run with a part of it replaced, from outside: the product has no hooks for tests."""

import runpy
import shutil
import textwrap

from support.box import PATH_FLAGS

WITHOUT_LOOP = "from osrsandbox.aef.loop import binding\nbinding.find_library = lambda: None\n"
_MAIN = "\nimport sys\nfrom osrsandbox.cli.run import main\nsys.exit(main(sys.argv[1:]))\n"


def patched_command(box, patch, *command, flags=()):
    """`patch` is Python source that runs in the supervisor before it starts."""
    source = textwrap.dedent(patch) + _MAIN
    return [box.python, "-I", "-c", source, *PATH_FLAGS[box.mode], *flags, "--", *command]


def run_patched(box, patch, *command, flags=()):
    return box.bare(*patched_command(box, patch, *command, flags=flags))


def other_loop(stage, name, options=""):
    """A patch that loads another build of the compiled loop."""
    folder = shutil.copytree(stage.package / "aef/loop", stage.root / name)
    build = runpy.run_path(str(folder / "build.py"))["build"]
    library = build(str(folder), tuple(f"-Wall -Wextra -Werror {options}".split()))
    return f"from osrsandbox.aef.loop import binding\nbinding.find_library = lambda: {library!r}\n"
