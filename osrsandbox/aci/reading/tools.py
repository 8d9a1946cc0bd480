"""The last name of a type that code knows. `Traits.runs_later` replaces it."""

RUNS_LATER = "runs-later"
