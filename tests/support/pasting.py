"""Does what a denial summary says, as a user would: in a shell."""

import re
import textwrap


def flags_in(summary):
    return re.findall(r"^    allow: (-.*)$", summary, re.MULTILINE)


def pasted(box, summary, command, flags="", **options):
    """Do all that the summary says, and run the command again. Its lines for .osr.toml only repeat the flags."""
    flags += " " + " ".join(flags_in(summary))
    if block := re.search(r"^  (?!For every run)([A-Z].*):\n((?:    .*\n)+)", summary, re.MULTILINE):
        heading, lines = block[1], block[2]
        if heading.startswith("Save as a file"):
            flags += f" -p {box.write(box.root / 'policies/pasted.toml', lines)}"
        elif heading.startswith("Add to the end of "):
            with open(heading.removeprefix("Add to the end of "), "a") as file:
                file.write(lines)
        else:
            box.bare("bash", "-ec", textwrap.dedent(lines)).ok()
    return box.bare("bash", "-c", f'osr-run {flags} -- "$@"', "bash", *command, **options)
