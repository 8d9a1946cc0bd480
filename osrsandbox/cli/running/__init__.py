"""The parts of `osr-run`."""
