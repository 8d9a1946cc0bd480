"""Whole jobs with real tools under a shipped policy, with no network."""


import pytest

from support import across_paths_and_users, bare_and_each_path, bare_and_sandboxed, each_user, needs

GIT_IDENTITY = {f"GIT_{who}_{what}": "test" for who in ("AUTHOR", "COMMITTER") for what in ("NAME", "EMAIL")}


@across_paths_and_users
@needs("gcc", "make")
def test_a_parallel_c_build(box):
    for name, value in (("one", 1), ("two", 2), ("three", 3)):
        box.write(f"{name}.c", f"#include <stdlib.h>\nint {name}(void) {{ return {value}; }}\n")
    main = '#include <stdio.h>\nint one(), two(), three();\nint main() { printf("%d\\n", one() + two() + three()); }\n'
    box.write("main.c", main)
    rules = [
        "check: sum; ./sum",
        "sum: main.o libparts.a; $(CC) -o $@ $^ && strip $@",
        "libparts.a: one.o two.o three.o; ar rcs $@ $^",
    ]
    box.write("Makefile", "\n".join(rules))
    assert box.run("make", "-s", "-j2").clean() == "6\n"


@across_paths_and_users
@needs("git")
def test_git(box):
    box.write("project/src/file", "one\n")
    script = """
        set -e
        git init -q -b main
        printf '#!/bin/sh\\necho hook ran\\n' >.git/hooks/pre-commit
        chmod +x .git/hooks/pre-commit
        git add .
        git commit -qm first 2>&1
        git checkout -qb side
        git mv src lib
        ln -s lib/file link
        git add .
        git commit -qnm second
        git checkout -q main
        git merge -q side
        git gc -q --prune=now
        git fsck
        git clone -q . "$TMPDIR/clone"
        git -C "$TMPDIR/clone" log --format=%s
        cat "$TMPDIR/clone/link"
    """
    assert box.sh(script, cwd="project", env=GIT_IDENTITY).clean() == "hook ran\nsecond\nfirst\none\n"


@each_user
def test_making_a_virtual_environment(box):
    if box.bare(box.python, "-m", "ensurepip", "--version").returncode:
        pytest.skip("needs python3-venv")
    shown = box.sh('"$1" -m venv env && env/bin/pip --version', box.stage.base_python, timeout=150).clean()
    assert f"from {box.workspace}/env/" in shown


@across_paths_and_users
def test_a_pytest_run(box):
    source = """
        import sqlite3, subprocess

        def test_files(tmp_path):
            with sqlite3.connect(tmp_path / "db") as database:
                database.execute("pragma journal_mode = wal")
                database.execute("create table t (x)")
            assert (tmp_path / "db").exists()

        def test_children(capfd):
            subprocess.run(["echo", "x"], check=True)
            assert capfd.readouterr().out == "x\\n"
    """
    box.write("test_inner.py", source)
    assert "2 passed" in box.run(box.python, "-B", "-m", "pytest", "-q").clean()
    assert (box.workspace / ".pytest_cache").is_dir()


@bare_and_each_path
def test_archives_keep_modes_links_and_times(box):
    script = """
        set -e
        mkdir -p tree/empty copy
        echo text >tree/file
        ln tree/file tree/hard
        ln -s file tree/soft
        mkfifo tree/fifo
        chmod 751 tree/file
        touch -h -d @1000 tree/* tree
        tar -czf tree.tgz tree
        tar -xpzf tree.tgz -C copy
        cp -a tree copy/again
        for each in tree copy/tree copy/again; do
            find $each -printf '%P %M %n %T@ %l\\n' | sort | cksum
        done | uniq | wc -l
    """
    assert box.sh(script).clean() == "1\n"


@bare_and_sandboxed
@needs("node", "npm")
def test_an_npm_build(box):
    box.write("greeting/package.json", '{"name": "greeting", "version": "1.0.0", "bin": {"greet": "greet.js"}}')
    box.write("greeting/greet.js", '#!/usr/bin/env node\nconsole.log("hello");\n', mode=0o755)
    box.write("package.json", '{"name": "app", "scripts": {"build": "greet >built.txt"}}')
    script = "npm pack ./greeting && npm install ./greeting-1.0.0.tgz && npm run build"
    quiet = {f"npm_config_{name}": "false" for name in ("audit", "fund", "update_notifier")}
    box.sh(script, policy="build", env=quiet | {"npm_config_offline": "true"}).ok()
    assert (box.workspace / "built.txt").read_text() == "hello\n"


@bare_and_sandboxed
@needs("java", "javac", "jar")
def test_a_java_build(box):
    source = """
        package app;
        import java.nio.file.*;
        public class Main {
            public static void main(String[] arguments) throws Exception {
                Path draft = Files.writeString(Files.createTempFile(Path.of("."), "draft", null), "hello");
                Files.move(draft, Path.of("final"), StandardCopyOption.ATOMIC_MOVE);
                System.out.println(Files.readString(Path.of("final")));
            }
        }
    """
    box.write("app/Main.java", source)
    script = "javac -d classes app/Main.java && jar -c -f app.jar -e app.Main -C classes . && java -jar app.jar"
    assert box.sh(script).ok() == "hello\n"


@bare_and_sandboxed
@needs("gcc", "cargo")
def test_a_cargo_build(box):
    box.write("Cargo.toml", '[package]\nname = "app"\nversion = "0.1.0"\n[dependencies]\npart = { path = "part" }\n')
    box.write("build.rs", 'fn main() { println!("cargo:rustc-env=WORD=hello"); }')
    box.write("src/main.rs", 'fn main() { println!("{} {}", env!("WORD"), part::answer()); }')
    box.write("part/Cargo.toml", '[package]\nname = "part"\nversion = "0.1.0"\n')
    box.write("part/src/lib.rs", "pub fn answer() -> u8 { 42 }")
    assert box.run("cargo", "run", "--offline", "-q", policy="build", timeout=150).ok() == "hello 42\n"
