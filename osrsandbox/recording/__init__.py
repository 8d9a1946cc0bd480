"""Where and how the supervisor writes down a run's changes. `osrsandbox.changes` reads them."""
