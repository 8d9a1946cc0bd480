"""The table of system calls, and a module of handlers for each family. A handler is `sys_NAME(call, *registers)`."""
