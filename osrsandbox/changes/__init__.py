"""What a run changed, and taking it back. None of this runs before the last sandboxed process has gone."""
