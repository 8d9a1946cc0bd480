"""Tools: their entries in a policy, the roles and rules that follow, launch chains and runtimes."""
