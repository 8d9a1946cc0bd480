"""What is particular to one interpreter, loader or tool, as tables. Each is a best effort."""

from __future__ import annotations

import os
import signal
from collections.abc import Mapping

NATIVE, SCRIPT, SHELL, ENV, JAVA, INLINE = "native", "script", "shell", "env", "java", "inline"
LIBRARIES = (b"/lib", b"/libexec", b"/node_modules", b"/dist")  # where a program keeps more code, beneath its tree
# An interpreter is whatever it is told to run. Each is here with the options that load no code and take no value.
INTERPRETERS = (
    (r"(ba|da|a|z|m?k)?sh|busybox", SHELL, r"-[eux]+"),
    (r"(python|pypy)[\d.]*t?", SCRIPT, r"-[BEIOPSbqsu]+"),
    (r"node(js)?[\d.-]*", SCRIPT, r"--(no-|max-|use-|dns-|disable-|stack-size=|enable-source-maps|expose-gc)[\w=-]*"),
    (r"(bun|deno|ruby|perl|php|lua|luajit|tclsh|[gm]?awk|fish|Rscript)[\d.]*", SCRIPT, r"-w"),
    (r"java", JAVA, ""),
    (r"env", ENV, ""),
)

# Variables that make a loader, a common library or an interpreter run code, or write a file, of the caller's choice.
UNSAFE_PREFIXES = tuple(
    b"""LD_ MALLOC_ GLIBC_TUNABLES= GCONV_PATH= LOCPATH= NLSPATH= HOSTALIASES= OPENSSL_ KRB5 GSS_MECH_CONFIG= SASL_PATH=
    GIO_ GTK_ GDK_PIXBUF_ QT_PLUGIN_PATH= QT_QPA_ BASH_ ENV= BASHOPTS= SHELLOPTS= PS4= IFS= CDPATH= GLOBIGNORE= ZDOTDIR=
    FPATH= PYTHON __PYVENV_LAUNCHER__= PERL RUBY GEM_ BUNDLE_ NODE_ LUA_ TCLLIBPATH= TCL_LIBRARY= PHPRC= PHP_INI_
    JAVA_TOOL_OPTIONS= _JAVA_OPTIONS= JDK_JAVA_OPTIONS= CLASSPATH= DOTNET_ AWKPATH= AWKLIBPATH= R_PROFILE R_LIBS
    """.split()
)
SAFE_VARIABLES = (b"PYTHONNOUSERSITE=1",)  # for a program that gains rights. Else $HOME chooses code for Python
DEBUGGER_SIGNALS = (signal.SIGUSR1, signal.SIGQUIT)  # on these, Node and Java open a socket that takes code
# Settings that steer a tool wherever it starts. npm starts itself again in a git dependency's clone, and one of these
# could name a proxy.
LOCAL_SETTINGS = (b".npmrc",)
# Folders of the home that tools make only if access() calls the home writable, as pip does.
ASKED_BEFORE_MADE = (b".cache",)

# The tables below go by the start of a program's file name.
ByName = Mapping[bytes, tuple[bytes, ...]]

# For a program with a command's roles. Node keeps compiled code in the temporary directory, where a weaker process
# could plant its own.
HOLDERS_VARIABLES: ByName = {b"node": (b"NODE_DISABLE_COMPILE_CACHE=1", b"DISABLE_V8_COMPILE_CACHE=1")}

# `pip --python` starts the Python of an environment that the sandbox can write, which would run its .pth files and
# import from its site-packages. This tells the real one of that environment as a place to list and install in only.
_IN_FOREIGN_VENV = b"""\
import importlib.machinery, os, runpy, sys
sys.executable = sys.argv[1]
del sys.argv[:2]
sys.prefix = sys.exec_prefix = os.path.dirname(os.path.dirname(sys.executable))
import site, sysconfig
site.PREFIXES, packages = [sys.prefix], sysconfig.get_path("purelib")
class Nothing(importlib.machinery.FileFinder):
    def find_spec(self, *_):  # not even a directory, whose modules another finder would load
        return None
def list_only(path):
    if path != packages:
        raise ImportError
    return Nothing(path)
sys.path_hooks.insert(0, list_only)
sys.path.append(packages)
runpy.run_path(sys.argv[0], run_name="__main__")
"""
# Options with which an interpreter loads nothing by the name that it was started under. That name, the script and the
# script's arguments follow them.
ISOLATING_OPTIONS: ByName = {b"python": (b"-ISc", _IN_FOREIGN_VENV)}

# From version 2 on, Yarn interprets a script in its own process, with its role. This plug-in hands each to a shell.
_YARN_SHELL = b"""\
const { spawn } = require("child_process"), path = require("path");
const inShell = (_builtIn, _project, _package, _name, { script, args, cwd, env, stdin, stdout, stderr }) => () =>
  new Promise((resolve, reject) => {
    const words = ["-c", args.length ? `${script} "$@"` : script, "sh", ...args];
    const stdio = [stdin === process.stdin ? 0 : "ignore", "pipe", "pipe"];
    const child = spawn("/bin/sh", words, { cwd, env, stdio });
    child.stdout.pipe(stdout, { end: false });
    child.stderr.pipe(stderr, { end: false });
    child.on("error", reject).on("close", status => resolve(status ?? 1));
  });
const withHeaders = async (_project, env) => {
  env.npm_config_nodedir = env.npm_config_nodedir || path.resolve(process.execPath, "../..");
};
const hooks = { wrapScriptExecution: async (...about) => inShell(...about), setupScriptEnvironment: withHeaders };
module.exports = { name: "osrsandbox-shell", factory: () => ({ hooks }) };
"""
# What we write at the top of the project's cache, for a policy whose `set_env` names it.
SUPPLIED_FILES = {b"yarn-shell.cjs": _YARN_SHELL}

# What else to do when a command cannot have its roles because the sandbox could change its program.
OTHER_WAYS: ByName = dict.fromkeys(
    (b"pip", b"uv"),
    (b"for a venv in the project, run 'uv pip install' or 'pip --python .venv install' from outside the venv",),
)


def entry_for(table: ByName, program: bytes) -> tuple[bytes, ...]:
    name = os.path.basename(program)
    return next((entry for start, entry in table.items() if name.startswith(start)), ())
