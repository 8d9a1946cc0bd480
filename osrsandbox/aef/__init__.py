"""Enforcement: the supervisor, which turns system calls into requests and carries out the verdicts."""
