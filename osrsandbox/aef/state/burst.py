"""A connection that has been allowed, and what the compiled loop needs to make more of the same for a moment."""

from __future__ import annotations

from osrsandbox.adf.decision import Adf
from osrsandbox.model.subjects import Subject
from osrsandbox.typed import NamedTuple


class Burst(NamedTuple):
    adf: Adf
    subject: Subject
    address: bytes
    listener: int  # the inode that must still be the first choice there: see `OwnSockets.receivers`
    until: float
    link: int  # a netlink socket, and what to ask there for that inode
    query: bytes
    fuse: int  # its timer
