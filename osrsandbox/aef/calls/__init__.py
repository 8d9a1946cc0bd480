"""One trapped call: its arguments, its verdicts and its answer."""
