"""A registry on loopback that speaks to npm, pip, Bundler, cargo, Go, Maven and conda, and can demand a token."""

import base64
import bz2
import gzip
import hashlib
import http.server
import io
import json
import tarfile
import urllib.parse
import zipfile
from pathlib import Path

from support.web_server import WebServer

VERSION = "1.0.0"
_GEM = """\
--- !ruby/object:Gem::Specification
name: {name}
version: !ruby/object:Gem::Version
  version: 1.0.0
platform: ruby
authors: [nobody]
summary: A test
date: 2020-01-01 00:00:00.000000000 Z
dependencies: []
files: {files}
extensions: {extensions}
require_paths: [lib]
specification_version: 4
"""


class Registry(WebServer):
    """Use it in a `with`. A `token` is taken as a bearer's, or as any user's password. `served` lists what was sent."""

    def __init__(self, token=None):
        super().__init__(_Handler)
        self.token = token
        self.flags = ["--net", self.address]
        self.files, self.folders, self.served = {}, {}, []

    def add_npm(self, name, files, **manifest):
        """At /npm/. `manifest` adds to package.json, as scripts={"postinstall": ...} does."""
        manifest = {"name": name, "version": VERSION, **manifest}
        archive = _tar("package", {"package.json": json.dumps(manifest), **files})
        path = f"/npm/{name}/-/{name}-{VERSION}.tgz"
        integrity = "sha512-" + base64.b64encode(hashlib.sha512(archive).digest()).decode()
        dist = {"tarball": self.url + path, "shasum": hashlib.sha1(archive).hexdigest(), "integrity": integrity}
        versions, time = {VERSION: {**manifest, "dist": dist}}, {VERSION: "2020-01-01T00:00:00.000Z"}
        index = {"name": name, "dist-tags": {"latest": VERSION}, "versions": versions, "time": time}
        self.files |= {path: archive, f"/npm/{name}": json.dumps(index).encode()}

    def add_wheel(self, name, files):
        """At /simple/."""
        info = f"{name}-{VERSION}.dist-info"
        files = {
            **files,
            f"{info}/METADATA": f"Metadata-Version: 2.1\nName: {name}\nVersion: {VERSION}\n",
            f"{info}/WHEEL": "Wheel-Version: 1.0\nRoot-Is-Purelib: true\nTag: py3-none-any\n",
        }
        files[f"{info}/RECORD"] = "".join(f"{path},,\n" for path in [*files, f"{info}/RECORD"])
        self.add_python_file(name, f"{name}-{VERSION}-py3-none-any.whl", _zip(files))

    def add_sdist(self, name, files):
        """At /simple/. `files` has the setup.py or pyproject.toml."""
        self.add_python_file(name, f"{name}-{VERSION}.tar.gz", _tar(f"{name}-{VERSION}", files))

    def add_python_file(self, name, filename, content):
        link = f'<a href="/files/{filename}#sha256={hashlib.sha256(content).hexdigest()}">{filename}</a>'
        self.files |= {f"/files/{filename}": content, f"/simple/{name}/": f"<!DOCTYPE html>{link}".encode()}

    def add_gem(self, name, files):
        """At /gems/, in the compact index. Each extconf.rb among `files` is an extension."""
        extensions = [path for path in files if path.endswith("extconf.rb")]
        about = _GEM.format(name=name, files=json.dumps([*files]), extensions=json.dumps(extensions))
        gem = gzip.decompress(_tar("", {"metadata.gz": gzip.compress(about.encode()), "data.tar.gz": _tar("", files)}))
        info = f"---\n{VERSION} |checksum:{hashlib.sha256(gem).hexdigest()}\n".encode()
        self.files |= {
            "/gems/versions": f"---\n{name} {VERSION} {hashlib.md5(info).hexdigest()}\n".encode(),
            f"/gems/info/{name}": info,
            f"/gems/gems/{name}-{VERSION}.gem": gem,
        }

    def add_crate(self, name, files):
        """At /cargo/, as a sparse index. The name has four letters or more."""
        manifest = f'[package]\nname = "{name}"\nversion = "{VERSION}"\n'
        crate = _tar(f"{name}-{VERSION}", {"Cargo.toml": manifest, **files})
        entry = {"name": name, "vers": VERSION, "deps": [], "features": {}, "cksum": hashlib.sha256(crate).hexdigest()}
        self.files |= {
            "/cargo/config.json": json.dumps({"dl": f"{self.url}/crates", "auth-required": bool(self.token)}).encode(),
            f"/cargo/{name[:2]}/{name[2:4]}/{name}": json.dumps(entry).encode(),
            f"/crates/{name}/{VERSION}/download": crate,
        }

    def add_go_module(self, name, files):
        """At /go/."""
        manifest, at = f"module {name}\n", f"/go/{name}/@v"
        files = {f"{name}@v{VERSION}/{path}": text for path, text in {"go.mod": manifest, **files}.items()}
        self.files |= {
            f"{at}/list": f"v{VERSION}\n".encode(),
            f"{at}/v{VERSION}.info": json.dumps({"Version": f"v{VERSION}"}).encode(),
            f"{at}/v{VERSION}.mod": manifest.encode(),
            f"{at}/v{VERSION}.zip": _zip(files),
        }

    def add_jar(self, group, name, files):
        """At /maven/."""
        stem = f"/maven/{group.replace('.', '/')}/{name}/{VERSION}/{name}-{VERSION}"
        names = f"<groupId>{group}</groupId><artifactId>{name}</artifactId><version>{VERSION}</version>"
        pom = f"<project><modelVersion>4.0.0</modelVersion>{names}</project>"
        self.files |= {f"{stem}.pom": pom.encode(), f"{stem}.jar": _zip(files)}

    def add_conda(self, name, files):
        """At /conda/."""
        record = {"name": name, "version": VERSION, "build": "0", "build_number": 0, "depends": [], "subdir": "noarch"}
        archive = _tar(".", {"info/index.json": json.dumps(record), "info/files": "\n".join(files), **files})
        archive = bz2.compress(gzip.decompress(archive))
        record |= {"size": len(archive), "sha256": hashlib.sha256(archive).hexdigest()}
        filename = f"{name}-{VERSION}-0.tar.bz2"
        index = {"packages": {filename: record}}
        self.files |= {f"/conda/noarch/{filename}": archive, "/conda/noarch/repodata.json": json.dumps(index).encode()}

    def content(self, path):
        if path.endswith(".sha1") and (summed := self.content(path.removesuffix(".sha1"))) is not None:
            return hashlib.sha1(summed).hexdigest().encode()
        for prefix, folder in self.folders.items():
            file = Path(folder, path.removeprefix(prefix))
            if path.startswith(prefix) and ".." not in file.parts and file.is_relative_to(folder) and file.is_file():
                return file.read_bytes()
        return self.files.get(path)

    def admits(self, authorization):
        scheme, _, given = authorization.rpartition(" ")
        return self.token in (None, base64.b64decode(given).decode().partition(":")[2] if scheme == "Basic" else given)


class _Handler(http.server.BaseHTTPRequestHandler):
    def do_HEAD(self):
        path = urllib.parse.unquote(self.path.partition("?")[0])
        admitted = self.server.admits(self.headers.get("Authorization", ""))
        body = self.server.content(path) if admitted else None
        self.send_response(401 if not admitted else 404 if body is None else 200)
        if not admitted:
            self.send_header("WWW-Authenticate", 'Basic realm="registry"')
        self.send_header("Content-Type", "text/html" if path.endswith("/") else "application/octet-stream")
        self.send_header("Content-Length", str(len(body or b"")))
        if path.startswith("/gems/") and body:
            self.send_header("ETag", f'"{hashlib.md5(body).hexdigest()}"')  # which Bundler checks
        self.end_headers()
        if body is not None and self.command == "GET":
            self.server.served.append(path)
            self.wfile.write(body)

    do_GET = do_HEAD

    def log_message(self, *_):
        pass


def _bytes(content):
    return content if isinstance(content, bytes) else content.encode()


def _tar(top, files):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode="w:gz") as archive:
        for name, content in files.items():
            member = tarfile.TarInfo(f"{top}/{name}" if top else name)
            member.size, member.mtime = len(_bytes(content)), 1_600_000_000
            archive.addfile(member, io.BytesIO(_bytes(content)))
    return buffer.getvalue()


def _zip(files):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        for name, content in files.items():
            archive.writestr(name, content)
    return buffer.getvalue()
