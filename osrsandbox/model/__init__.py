"""The OSR model as plain values: requests, rights, roles, subjects and transitions. No I/O."""
