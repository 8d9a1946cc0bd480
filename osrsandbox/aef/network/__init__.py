"""What the socket handlers share: destinations, the sandbox's own sockets, and host names."""
