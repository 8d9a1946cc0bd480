"""Real programs, each with a resolver of its own kind, under rules by name."""

import os
import subprocess

import pytest
from world import RESOLVER, RESOLVER_6

from support import each_user, needs

NAMES = ["both.test", "a.example.org", "other.test"]
PYTHON = """
import sys, urllib.request
for name in sys.argv[1:]:
    try:
        print(urllib.request.urlopen(f"http://{name}/").status)
    except OSError as failure:
        print(failure)
"""
NODE = """
const dns = require("dns"), http = require("http");
const [, how, ...names] = process.argv;
(async () => {
  for (const name of names) {
    const host = how === "c-ares" ? (await dns.promises.resolve4(name))[0] : name;
    console.log(await new Promise(done => {
      http.get({ host }, reply => done(reply.resume().statusCode)).on("error", failure => done(failure.code));
    }));
  }
})();
"""
GO = """
package main

import ("fmt"; "net"; "os")

func main() {
    for _, name := range os.Args[1:] {
        if _, failure := net.Dial("tcp", name+":80"); failure != nil {
            fmt.Println(failure)
        } else {
            fmt.Println(200)
        }
    }
}
"""
JAVA = """
public class Get {
    public static void main(String[] names) {
        for (String name : names) {
            try (java.net.Socket link = new java.net.Socket(name, 80)) {
                System.out.println(200);
            } catch (java.io.IOException failure) {
                System.out.println(failure);
            }
        }
    }
}
"""
C = """
#include <netdb.h>
#include <stdio.h>
int main(int count, char **names) {
    for (int at = 1; at < count; at++) {
        struct addrinfo hints = {.ai_socktype = SOCK_STREAM}, *found;
        if (getaddrinfo(names[at], "80", &hints, &found)) return 1;
        int link = socket(found->ai_family, SOCK_STREAM, 0);
        printf(connect(link, found->ai_addr, found->ai_addrlen) ? "%m\\n" : "200\\n");
    }
}
"""


def curl(box):
    return ["sh", "-c", 'for name; do curl -sS -o /dev/null -w "%{http_code}\\n" $name || echo EPERM; done', "sh"]


def go(box):
    """Built with the tester's own cache, since a new one means compiling Go's library first."""
    environment = os.environ | {"PATH": box.env["PATH"], "GOPROXY": "off", "GOTOOLCHAIN": "local"}
    command = ["go", "build", "-tags=netgo", "-o", "get", box.write("get.go", GO)]
    subprocess.run(command, cwd=box.workspace, env=environment, check=True, timeout=170, umask=0o022)
    assert b"libc.so.6" not in (box.workspace / "get").read_bytes()
    return ["./get"]


def java(box):
    return ["java", "-XX:-UsePerfData", box.write("Get.java", JAVA)]


def musl(box):
    box.bare("musl-gcc", "-static", "-o", "get", box.write("get.c", C)).ok()
    return ["./get"]


CLIENTS = [
    pytest.param(curl, id="curl", marks=needs("curl")),
    pytest.param(lambda box: [box.python, "-I", "-c", PYTHON], id="python"),
    pytest.param(lambda box: ["node", "-e", NODE, "getaddrinfo"], id="node", marks=needs("node")),
    pytest.param(lambda box: ["node", "-e", NODE, "c-ares"], id="c-ares", marks=needs("node")),
    pytest.param(go, id="go", marks=needs("go")),
    pytest.param(java, id="java", marks=needs("java", "javac")),
    pytest.param(musl, id="musl", marks=needs("musl-gcc")),
]


@each_user
@pytest.mark.parametrize("client", CLIENTS)
def test_a_name_and_a_wildcard_are_reached_and_another_is_reported(box, world, user, client):
    world.configure("resolv.conf", f"nameserver {RESOLVER if user == 'root' else RESOLVER_6}\n")
    result = world.near(box.run, *client(box), *NAMES, flags=["--net", "both.test", "--net", "*.example.org:80"])
    first, second, *_, third = result.ok().splitlines()
    assert (first, second) == ("200", "200") and ("EPERM" in third or "not permitted" in third)
    assert {denial.get("host") for denial in result.denials if denial["target"] == "IPC"} == {"other.test"}
    assert world.asked() == {"both.test", "a.example.org"}
    assert "--net other.test:80" in result.stderr
