"""A day's work in a project that has secrets, under `untrusted` with no flag."""

import os
import textwrap

DUMMY = "dummy-secret"
PUBLIC = "public-title"
DOTENV = f"""
    DB_PASSWORD={DUMMY}-db
    export API_KEY="{DUMMY}-one
    {DUMMY}-two"
    VITE_TITLE={PUBLIC} # {DUMMY}-old
    NEXT_PUBLIC_TITLE={PUBLIC}
    PUBLIC_TITLE={PUBLIC}
    """
QUIET = {"NEXT_TELEMETRY_DISABLED": "1", "npm_config_audit": "false", "npm_config_update_notifier": "false"}
GIT = [
    "git switch -qc work && echo work >work.txt && git add -A && git commit -qm work",
    "git switch -q other && git switch -q work && git rebase -q other && test -e other.txt",
    "echo more >>work.txt && echo new >new.txt && git stash -qu && ! test -e new.txt && git stash pop -q",
    'git add -A && git commit -qm more && test -z "$(git status --short)"',
]
_SERVING = """
    setsid {server} >"$TMPDIR/log" 2>&1 & server=$!
    for try in $(seq 200); do curl -fsS -m 200 http://127.0.0.1:{port}{page} 2>/dev/null && break; sleep 1; done
    kill -- -$server; cat "$TMPDIR/log"
    """


def serving(server, port, page):
    """A script that starts a server, prints one page and ends it."""
    return textwrap.dedent(_SERVING).format(server=server.format(port=port), port=port, page=page)


class Day:
    def __init__(self, box):
        self.box, self.seen, self.secrets = box, [], []
        box.workspace = box.mkdir(box.home / "code/app")
        box.env |= QUIET | {"DEPLOY_PW": DUMMY + "-variable"}
        box.env |= {name: os.environ[name] for name in ("NODE_EXTRA_CA_CERTS", "SSL_CERT_FILE") if name in os.environ}
        box.write(box.home / ".gitconfig", "[user]\nname = test\nemail = a@example.org\n[init]\ndefaultBranch = main")

    def outside(self, script):
        return self.box.bare("sh", "-ec", textwrap.dedent(script), timeout=600).ok()

    def run(self, *command, **options):
        result = self.box.run(*command, policy="untrusted", timeout=900, **options)
        print("$", *command, f"\n{result.stdout[-1500:]}{result.stderr[-3000:]}")
        self.seen += [result.stdout, result.stderr]
        return result

    def sh(self, script, **options):
        return self.run("bash", "-ec", script, **options)

    def begin(self, *dotenv_files):
        """The user commits the project, and then adds secrets, which nothing needs to ignore."""
        self.outside(
            f"""
            git init -q; echo VITE_MODE=test >.env.test; git add -A; git add -f .env.test; git commit -qnm first
            git switch -qc other; echo >other.txt; echo A=1 >>.env.test; git add -A; git commit -qnm other
            git switch -q main; git remote add origin https://me:{DUMMY}-remote@example.org/app.git
            """
        )
        self.secrets = [self.box.write(name, DOTENV) for name in dotenv_files]
        self.secrets += [self.box.write(name, DUMMY) for name in ("tls/server.key", "infra/terraform.tfstate")]
        self.secrets.append(self.box.workspace / ".git/config")

    def use_git(self):
        for script in GIT:
            self.sh(script).ok()

    def check_secrets(self):
        """They are where they were, and nowhere else: in no output, file, cache, record or git object."""
        assert self.outside("git log --format=%s").split()[:3] == ["more", "work", "other"]
        readable = self.sh(f'grep -rlsF {DUMMY} . "$TMPDIR" ~ || :; env | grep -c {DUMMY} || :')
        assert readable.ok() == "0\n"
        assert sorted(self.outside(f"grep -rlF {DUMMY} {self.box.root}").split()) == sorted(map(str, self.secrets))
        assert self.outside(f"git cat-file --batch-all-objects --batch | grep -ac {DUMMY} || :") == "0\n"
        assert DUMMY not in "".join(self.seen)
