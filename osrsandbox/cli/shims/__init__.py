"""Wrappers that put a plain `npm install` or `claude` in a sandbox. They run before osr-run, as the user."""
