"""Guards: they check content, and keep what must follow a change. Each has the interface of `guard.Guard`."""
