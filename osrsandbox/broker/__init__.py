"""The credential broker: a process of its own that puts real values in place of placeholders."""
