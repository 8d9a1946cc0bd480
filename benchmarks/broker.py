"""What the credential broker costs: an install of 500 packages, a download of 1 GB, and start-up. Prints Markdown.

It runs the checkout, unprivileged, against servers of its own on loopback. It needs npm, curl, the tests' libraries
and the checkout's history.
"""

import argparse
import json
import random
import shutil
import statistics
import subprocess
import sys
import time
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "tests"))

from support import Box
from support.registry import VERSION, Registry
from support.release import BEFORE_THE_BROKER, staged
from support.stage import Stage
from support.tls import Authority, Recorder

TOKEN = "dummy-token-for-the-benchmark"
WAYS = {"real": ["--env", "NPM_TOKEN"], "brokered": []}


def fill(registry, count):
    """Ten files of 4 kB each, about what a small real package has."""
    chance = random.Random(0)
    for number in range(count):
        files = {f"lib/part{part}.js": f"// {chance.randbytes(2000).hex()}\n" for part in range(10)}
        registry.add_npm(f"package{number}", files)
    return {"dependencies": {f"package{number}": VERSION for number in range(count)}}


def side_by_side(rounds, run, ways=WAYS):
    """Seconds for each way, and the median ratio of the runs that were made one after the other."""
    times = {way: [] for way in ways}
    for number in range(rounds + 1):
        for way in sorted(ways, reverse=bool(number % 2)):
            times[way].append(run(ways[way]))
    real, brokered = (each[1:] for each in times.values())  # the first round only warms up
    ratios = sorted(one / other for one, other in zip(brokered, real, strict=True))
    medians = f"{statistics.median(real):.3f} s | {statistics.median(brokered):.3f} s"
    return f"{medians} | {statistics.median(ratios):.2f} ({ratios[0]:.2f} to {ratios[-1]:.2f})"


def timed(box, *command, flags=(), policy="untrusted"):
    started = time.perf_counter()
    box.run(*command, policy=policy, flags=flags, timeout=600).ok()
    return time.perf_counter() - started


def install(box, authority, rounds, count):
    registry = authority.secure(Registry(TOKEN))
    registry.RequestHandlerClass.protocol_version = "HTTP/1.1"  # keeps connections, as real ones do
    registry.RequestHandlerClass.disable_nagle_algorithm = True
    box.write("package.json", json.dumps(fill(registry, count)))
    settings = [f"registry={registry.url}/npm/", f"//{registry.address}/:_authToken=${{NPM_TOKEN}}"]
    box.write(box.home / ".npmrc", "\n".join([*settings, f"cafile={box.env['NODE_EXTRA_CA_CERTS']}\n"]))

    def run(flags):
        for old in (box.workspace / "node_modules", box.home / ".cache"):
            shutil.rmtree(old, ignore_errors=True)
        registry.served.clear()
        seconds = timed(box, *"npm install --no-audit --no-fund --no-package-lock".split(), flags=flags)
        assert len(set(registry.served)) == 2 * count
        return seconds

    with registry:
        print(f"| `npm install`, {count} packages | {side_by_side(rounds, run)} |")
        print(f"| `npm --version` | {side_by_side(2 * rounds, lambda flags: timed(box, 'npm', '-v', flags=flags))} |")


def download(box, authority, megabytes):
    def endless(handler):
        handler.wfile.write(b"HTTP/1.1 200 OK\r\nContent-Length: %d\r\n\r\n" % (megabytes << 20))
        for _ in range(megabytes):
            handler.wfile.write(bytes(1 << 20))

    with authority.secure(Recorder()) as server:
        server.routes["/"] = endless
        fetch = f'curl -sS -o /dev/null -w "%{{size_download}} %{{time_total}}\\n" {server.url}'
        script = f'{fetch} -H "Authorization: Bearer $NPM_TOKEN"; read line'
        run = box.start("sh", "-c", script, flags=["--send", f"NPM_TOKEN={server.address}"], stdin=subprocess.PIPE)
        size, seconds = run.stdout.readline().split()
        pid = subprocess.check_output(["pgrep", "-P", str(run.pid), "-f", "osrsandbox[.]broker"], text=True).strip()
        peak = Path(f"/proc/{pid}/status").read_text().partition("VmHWM:")[2].split()[0]
        run.communicate("\n")
    assert int(size) == megabytes << 20 and server.header("authorization") == [f"Bearer {TOKEN}"]
    print(f"\n{megabytes} MB took {float(seconds):.1f} s, and the broker's memory peaked at {int(peak) / 1024:.0f} MB.")


def start_up(stage, rounds):
    """The `npm` here is `true`, so that only the sandbox's own start is timed. It includes every change since."""
    print(f"\n| Start-up with no credential | {BEFORE_THE_BROKER} | Now | Ratio, with its range |\n|{' --- |' * 4}")
    with staged(BEFORE_THE_BROKER) as old:
        boxes = {name: Box(each, "unprivileged", "floor") for name, each in (("old", old), ("new", stage))}
        for box in boxes.values():
            npm = box.write(box.root / "bin/npm", Path(shutil.which("true")).read_bytes(), 0o755)
            box.env["PATH"] = f"{npm.parent}:{box.env['PATH']}"
        for policy, command in (("workspace", "true"), ("untrusted", "true"), ("untrusted", "npm")):
            row = side_by_side(rounds, lambda box, word=command, name=policy: timed(box, word, policy=name), boxes)
            print(f"| `-p {policy} -- {command}` | {row} |")
        for box in boxes.values():
            box.close()


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--packages", type=int, default=500)
    parser.add_argument("--megabytes", type=int, default=1024)
    arguments = parser.parse_args()
    with Stage.installed() as stage:
        box, authority = Box(stage, "unprivileged", "floor"), Authority()
        try:
            box.env |= {"NPM_TOKEN": TOKEN, "npm_config_update_notifier": "false"}
            box.env["NODE_EXTRA_CA_CERTS"] = box.write(box.outside / "ca.pem", authority.pem)
            print("| Job | With `--env` | Brokered | Ratio, with its range |\n| --- | --- | --- | --- |")
            if arguments.rounds:
                install(box, authority, arguments.rounds, arguments.packages)
            download(box, authority, arguments.megabytes)
            if arguments.rounds:
                start_up(stage, 4 * arguments.rounds)
        finally:
            box.close()


if __name__ == "__main__":
    main()
