"""The old place of `aci.project.top_of`."""

from osrsandbox.aci.project import top_of

__all__ = ["top_of"]
