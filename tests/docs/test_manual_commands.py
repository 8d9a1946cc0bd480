"""The commands of the tutorial and the README, run as an unprivileged user with a dummy home."""

from transcripts import Exchange, exchanges, follow, mismatches

from support import CHECKOUT, as_unprivileged


@as_unprivileged
def test_the_tutorial_prints_what_it_shows(box):
    before = sorted(box.home.rglob("*"))
    typed = exchanges((CHECKOUT / "docs/tutorial.md").read_text())
    assert sum(each.command.startswith("osr") for each in typed) >= 10
    wrong = mismatches(typed, follow(box, typed))
    assert not wrong, "\n".join(wrong)
    assert sorted(box.home.rglob("*")) == before


def test_output_that_differs_from_the_page_is_noticed(box):
    typed = [Exchange("echo a b c", shown) for shown in ("a b c\n", "a ... c\n", "a b\n", "", "... d\n")]
    assert len(mismatches(typed, follow(box, typed))) == 3
