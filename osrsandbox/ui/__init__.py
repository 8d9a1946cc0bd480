"""`osr ui`: the graphical role manager, a page served on loopback. Only `server` and `guard` need Flask."""
