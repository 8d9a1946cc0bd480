"""The commands `osr-run` and `osr`."""
