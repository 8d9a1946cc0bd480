"""A project's secrets: which files are hidden just now, and what programs read in their place."""
