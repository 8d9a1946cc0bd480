"""The subcommands of `osr`, a file each."""
