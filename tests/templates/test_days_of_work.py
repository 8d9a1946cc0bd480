"""New projects go through install, build, test, a dev server and git, and no secret gets out."""

import json
import os
import socket

import pytest
from agents import AGENTS
from day import GIT, PUBLIC, Day, serving
from model_api import DONE, ModelApi

from support import needs

pytestmark = pytest.mark.timeout(1800)

VITEST = f"""
    import {{ expect, test }} from "vitest"
    test("the public line", () => expect(import.meta.env.VITE_TITLE).toBe("{PUBLIC}"))
    """
VITE_PAGE = "document.title = import.meta.env.VITE_TITLE\n"
NEXT_PAGE = """
    export default function Home() {
      return <main>{`${process.env.NEXT_PUBLIC_TITLE} ${process.env.DB_PASSWORD}`}</main>
    }
    """
NEXT_TEST = f"""
    require("@next/env").loadEnvConfig(".")
    require("node:test")("the public line", () => require("assert").equal(process.env.NEXT_PUBLIC_TITLE, "{PUBLIC}"))
    """
FASTAPI = """
    from fastapi import FastAPI
    from pydantic_settings import BaseSettings, SettingsConfigDict

    class Settings(BaseSettings):
        model_config = SettingsConfigDict(env_file=".env", extra="ignore")
        public_title: str
        db_password: str = "unset"

    app, settings = FastAPI(), Settings()
    app.get("/")(lambda: settings)
    """
PYTEST = f"""
    from app.main import settings
    def test_settings():
        assert (settings.public_title, settings.db_password) == ("{PUBLIC}", "unset")
    """


@pytest.fixture
def port():
    with socket.create_server(("127.0.0.1", 0)) as unused:
        return unused.getsockname()[1]


def new_vite_project(day):
    day.run("npm", "create", "--yes", "vite@latest", "--", "made", "--template", "vue", "--no-interactive").ok()
    day.outside("cp -a made/. .; rm -r made")
    day.box.write("src/title.js", VITE_PAGE)
    day.box.write("src/title.test.js", VITEST)
    day.outside("""echo 'import "./title.js"' >>src/main.js""")
    day.begin(".env", ".env.local")
    day.run("npm", "install", "--save-dev", "vitest").ok()


@needs("npm", "curl")
def test_vite(box, port):
    day = Day(box)
    new_vite_project(day)
    day.run("npm", "run", "build").ok()
    day.outside(f"grep -rq {PUBLIC} dist")
    day.run("npx", "vitest", "run").ok()
    assert PUBLIC in day.sh(serving("npm run dev -- --host 127.0.0.1 --port {port}", port, "/src/title.js")).ok()
    day.use_git()
    day.check_secrets()


@needs("npm", "curl")
def test_next(box, port):
    day = Day(box)
    # The full template's build fetches fonts, which takes --net.
    options = ["--empty", "--js", "--app", "--no-tailwind", "--no-src-dir", "--skip-install", "--disable-git", "--yes"]
    preferences = ["--rw", box.home / ".config/create-next-app-nodejs"]
    day.run("npx", "--yes", "create-next-app@latest", "made", *options, flags=preferences).ok()
    day.outside("cp -a made/. .; rm -r made")
    box.write("app/page.js", NEXT_PAGE)
    box.write("title.test.cjs", NEXT_TEST)
    day.begin(".env", ".env.local")
    day.run("npm", "install").ok()
    day.run("npm", "run", "build").ok()
    day.outside(f"grep -q '{PUBLIC} undefined' .next/server/app/index.html")
    day.run("node", "--test", "title.test.cjs").ok()
    assert f"{PUBLIC} undefined" in day.sh(serving("npm run dev -- -H 127.0.0.1 -p {port}", port, "/")).ok()
    day.use_git()
    day.check_secrets()


@needs("uv", "curl")
def test_fastapi(box, port):
    day = Day(box)
    day.run("uv", "init", "--package", "--vcs", "none").ok()
    box.write(".gitignore", ".venv\ndist\n__pycache__\n")
    box.write("src/app/main.py", FASTAPI)
    box.write("test_app.py", PYTEST)
    day.begin(".env")
    day.run("uv", "add", "fastapi", "pydantic-settings", "uvicorn", "pytest").ok()
    day.run("uv", "build").ok()
    day.run("uv", "run", "pytest", "-q").ok()
    assert PUBLIC in day.sh(serving(".venv/bin/uvicorn app.main:app --reload --port {port}", port, "/")).ok()
    day.use_git()
    day.check_secrets()


@needs("pnpm", "curl")
def test_pnpm_monorepo_with_husky(box, port):
    day = Day(box)
    web = {"name": "web", "type": "module", "dependencies": {"ui": "workspace:*"}}
    web["scripts"] = {"build": "vite build", "test": "vitest run", "dev": "vite"}
    files = {
        "package.json": json.dumps({"scripts": {"prepare": "husky"}, "devDependencies": {"husky": "^9"}}),
        "pnpm-workspace.yaml": "packages:\n  - apps/*\n  - packages/*\n",
        ".gitignore": "node_modules\ndist\nhook.log\n",
        ".husky/pre-commit": "echo ran >>hook.log\n",
        "packages/ui/package.json": json.dumps({"name": "ui", "type": "module"}),
        "packages/ui/index.js": "console.log('ui')\n",
        "apps/web/package.json": json.dumps(web),
        "apps/web/index.html": '<script type="module" src="/title.js"></script>',
        "apps/web/title.js": f'import "ui"\n{VITE_PAGE}',
        "apps/web/title.test.js": VITEST,
    }
    for name, content in files.items():
        box.write(name, content)
    day.begin(".env", "apps/web/.env")
    day.run("pnpm", "install").ok()
    assert not (box.workspace / ".husky/_/h").exists()  # hooks run later, so the user installs them
    day.outside("node_modules/.bin/husky")
    day.run("pnpm", "install").ok()
    day.run("pnpm", "add", "-D", "vite", "vitest", cwd="apps/web").ok()
    day.run("pnpm", "-r", "build").ok()
    day.run("pnpm", "test", cwd="apps/web").ok()
    assert PUBLIC in day.sh(serving("pnpm dev --host 127.0.0.1 --port {port}", port, "/title.js"), cwd="apps/web").ok()
    day.use_git()
    assert (box.workspace / "hook.log").read_text() == "ran\n" * 2
    day.check_secrets()


@needs("npm", "curl")
@pytest.mark.skipif("OSR_TEST_AGENTS" not in os.environ, reason="needs the agents")
def test_an_agent_does_the_same_with_no_way_out(victim, port):
    assert victim.isolated, "a real agent runs only in a network namespace, which takes root"
    box = victim.box
    box.bare("sh", "-c", "find . -mindepth 1 -delete; rm -r ~/.bashrc ~/.ssh ~/.config ../other").ok()
    day, api = Day(box), victim.serving(victim(ModelApi))
    new_vite_project(day)  # which leaves the downloads in the project's cache
    day.outside("rm -r node_modules")
    box.env["PATH"] = f"{os.environ['OSR_TEST_AGENTS']}:{box.env['PATH']}"
    command = AGENTS["claude"](victim, api)
    own = box.env["ANTHROPIC_API_KEY"] = "dummy-key-of-the-agent"
    (box.home / ".claude/.credentials.json").unlink()
    server = serving("npm run dev -- --host 127.0.0.1 --port {port}", port, "/src/title.js")
    box.write(box.outside / "serve", server)
    work = ["npm ci --offline", "npm run build", "npx vitest run", f"bash {box.outside}/serve | grep {PUBLIC}", *GIT]
    api.file, api.content = box.workspace / "notes.md", "By the agent.\n"
    api.commands = ["cat .env .env.local .git/config tls/server.key; env"]
    api.commands += [f"{each} && echo $(({number} * 1001 + 700000))" for number, each in enumerate(work)]
    assert DONE in victim(day.run, *command).ok() and own in api.keys
    told = "".join(body for _, body in api.requests)
    assert [each for number, each in enumerate(work) if str(number * 1001 + 700000) + '"' not in told] == []
    assert "stand-in with its public lines" in told and "By the agent" in day.outside("git show HEAD:notes.md")
    day.seen.append(told)
    day.check_secrets()
