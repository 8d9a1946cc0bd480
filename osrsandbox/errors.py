"""The exceptions that carry a message for the user."""


class OsrError(Exception):
    """Base of our errors: `str(error)` is the whole message."""


class PolicyError(OsrError):
    """A policy cannot be used. The message reads "FILE:LINE: cause"."""


class RefusedChange(OsrError):
    """The model forbids a change: a conflict, a cycle, a fixed role, a role that is not held."""


class AccessDenied(OsrError):
    """The active roles lack the privilege that a management call needs."""


class NotInSandbox(OsrError):
    """A management call has no supervisor to go to."""
