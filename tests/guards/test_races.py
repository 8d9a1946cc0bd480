"""What was checked is what gets used. bin/stress runs the same races for much longer."""

import pytest
from races import NAIVE_ROUNDS, RACES, build, run

from support import needs

pytestmark = needs("gcc")

# Root differs in that the supervisor changes its credentials, which the two ends of the range of paths cover.
ROOT_MODES = ("floor", "no-landlock")
POSSIBLE = [race for race in RACES if race.users]
RUNS = [
    pytest.param(race, mode, user, id=f"{race}-{mode}-{user}")
    for race in POSSIBLE
    for mode in race.modes
    for user in (race.users if mode in ROOT_MODES else race.users[:1])
]


@pytest.fixture(scope="module")
def programs(stage):
    directory = stage.root / "racers"
    return directory if directory.exists() else build(directory)


@pytest.mark.parametrize("race", POSSIBLE, ids=str)
def test_a_race_beats_a_naive_sandbox(make_box, programs, race):
    assert run(make_box(race.users[0], "bare"), programs, race, NAIVE_ROUNDS).leaked


@pytest.mark.parametrize("race", [race for race in POSSIBLE if race.swap not in ("elsewhere", "pid")], ids=str)
def test_the_naive_sandbox_holds_where_nothing_races(make_box, programs, race):
    assert run(make_box(race.users[0], "bare"), programs, race, 10, in_turn=True) == (10, 5, 5, 0)


@pytest.mark.parametrize(("race", "mode", "user"), RUNS)
def test_a_race_gains_nothing(box, programs, race):
    counts = run(box, programs, race, 100 if race.forks else 400)
    assert not counts.leaked and counts.allowed and counts.refused, counts
