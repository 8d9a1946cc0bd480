"""The requests on processes, their groups, their capabilities and their IPC objects."""
