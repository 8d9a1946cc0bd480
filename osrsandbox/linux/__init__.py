"""The kernel interface: the only place with ctypes, ioctl numbers and what differs by architecture."""
