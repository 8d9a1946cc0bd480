"""What the user's own files and variables say about one command's tools: registries, proxies and CAs."""

from __future__ import annotations

import os
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

from osrsandbox.aci.context import Context, Flags
from osrsandbox.aci.git.layout import entries, read, resolved, upwards, within
from osrsandbox.aci.matching.links import LinkFollower
from osrsandbox.aci.matching.patterns import as_bytes, as_text, names_of
from osrsandbox.aci.project import top_of
from osrsandbox.aci.tools.bindings.defaults import ask
from osrsandbox.aci.tools.bindings.places import URL, Place, percent_decoded, place_of, places_in
from osrsandbox.aci.tools.bindings.syntax import JSON, Format, Piece, format_of
from osrsandbox.aci.tools.credentials import holds_credential
from osrsandbox.aci.tools.entries import ToolPath, Tools
from osrsandbox.model.bindings import Proxy

REFERENCE = r"\$\{([A-Za-z_]\w*+)(?:\?|:?-([^}]*+))?\}"
_PROXY_VARIABLES = r"(?i)(?:|p?npm_config_|yarn_|pip_|cargo_)(?:https?_|all_)?proxy"
_LARGEST = 1 << 20
# What a tool reads in each folder up to the project's top. A token there is bound to the host on its line.
_IN_PROJECT = {"npm": ".npmrc", "yarn": ".yarnrc.yml", "uv": "uv.toml"}
FOUND = "found"  # the kind of their paths, which no entry lists
# What a setting means, by the end of its key. These tables are a best effort.
_PROXY = r"(?i)(?:^|\.)(?:https?[-_]?)?proxy$"
_REGISTRY = r"(?i)registr|index|goproxy|find.links|mirror|publish"
_AUTHORITY = r"(?i)(?:^|[.:])(?:cafile|cert|cainfo|(?:https)?CaFilePath)$"
_OWN_TLS = r"(?i)(?:^|[.:])(?:key|keyfile|client.cert|httpsKeyFilePath|ca|ca\[\])$"
_OWN_TLS_VARIABLES = ("SSL_CLIENT_CERT", "PIP_CLIENT_CERT", "CLAUDE_CODE_CLIENT_CERT")


class File(NamedTuple):
    path: ToolPath
    real: bytes
    name: str  # for messages
    format: Format | None  # None if it cannot be read
    pieces: Sequence[Piece]
    in_project: bool


class Settings:
    def __init__(self, tools: Tools, names: Sequence[str], context: Context, flags: Flags) -> None:
        self.tools, self.names, self._context, self._flags = tools, names, context, flags
        self.environment = {as_text(name): as_text(value) for name, value in context.environment.items() if value}
        files = (file for find in (self._project_files, self._files) for tool in names for file in find(tool))
        self.files = [*{file.real: file for file in files}.values()]
        own = [file for file in self.files if file.format and not file.in_project]
        self._pairs = [
            (each.key, self._meaning(file, each.value)) for file in own for each in file.pieces if each.value
        ]
        self.obstacle = ""  # why the broker cannot stand between these tools and their hosts
        self.proxy_variables = [name for name in self.environment if re.fullmatch(_PROXY_VARIABLES, name)]
        self.proxies = tuple(dict.fromkeys(self._proxies()))
        self.registries = [*dict.fromkeys(self._registries())]
        # The CAs in the user's .npmrc take the place of Node's own, and of those in the machine's npmrc.
        npmrc = (file for file in own if file.path.written.endswith("/.npmrc"))
        self.has_cafile = any(map(os.path.isfile, self._authorities(npmrc, "^cafile$")))  # not one for a single host
        in_force = (file for file in own if not (self.has_cafile and file.path.written.endswith("/npmrc")))
        self.authorities = tuple(self._authorities(in_force))
        named = [key for key, value in self._pairs if re.search(_OWN_TLS, key) and value != "null"]
        named += [name for name in _OWN_TLS_VARIABLES if names and name in self.environment]
        self.has_own_certificate = any(not re.search(r"ca(\[\])?$", key) for key in named)
        if named:
            self.obstacle = f"'{named[0].rpartition(':')[2]}' gives the tool a certificate that the broker cannot use"

    def expanded(self, text: str) -> str:
        return re.sub(REFERENCE, lambda found: self.environment.get(found[1]) or found[2] or "", text)

    def is_proxy(self, key: str) -> bool:
        return bool(re.search(_PROXY, key))

    def places(self, tool: str, words: Sequence[str], star: str = "") -> list[Place]:
        """Of each `$VARIABLE` and setting that the user has. If there is none, of each URL and name in `defaults`."""
        questions = self.tools.table(tool, "defaults")
        values: list[str] = []
        fallbacks = [word for word in words if "://" in word or word in questions]
        for word in words:
            if word.startswith("$"):
                values.append(self.environment.get(word[1:].replace("*", _plain(star).upper()), ""))
            elif word not in fallbacks:
                values += settings_named(self._named(), word, star)
        found = [place for value in values for place in places_in(value)]
        if not any(values):  # a host that cannot be read here is still not the default
            answers = (
                place_of(word) or ask(questions.get(word, ()), self._context, self._flags.rw) for word in fallbacks
            )
            found = [place for place in answers if place]
        return [*dict.fromkeys(found)]

    def providers_of(self, variable: str) -> list[Place]:
        """Of the tables that name this variable as their `env_key`, as Codex's model providers do."""
        tables = [key[:-7] for key, value in self._pairs if key.endswith(".env_key") and value == variable]
        urls = (value for key, value in self._pairs if any(key == table + "base_url" for table in tables))
        return [place for url in urls for place in places_in(url)]

    def on_host(self, written: str, also: Sequence[Place] = ()) -> list[Place]:
        """For `//HOST/PATH`, which has no scheme: HTTPS, and HTTP if a registry there is written so."""
        if not written.startswith("//"):
            return places_in(written)
        plain = place_of("http:" + written)
        if plain and any(place[:3] == plain[:3] for place in (*self.registries, *also)):
            return [plain, *([] if re.match(r"//[^/]*:\d", written) else places_in("https:" + written))]
        return places_in("https:" + written)

    def _named(self) -> Iterator[tuple[str, str]]:
        """The settings, and the indexes that a variable lists as NAME=URL."""
        yield from self._pairs
        for name in self.host_variables():
            for label, url in re.findall(r"(?<!\S)([\w.-]++)=(http\S++)", self.environment[name]):
                yield f"index.{label}.url", url

    def host_variables(self) -> list[str]:
        words = (word for tool in self.names for word in self.tools.words(tool, "hosts_from"))
        return [word for word in dict.fromkeys(words) if word in self.environment]

    def _meaning(self, file: File, value: str) -> str:
        return self.expanded(value) if file.format and file.format.expands else value

    def _files(self, tool: str) -> Iterator[File]:
        """An installer's, to be given placeholders. Of any other tool's, only those that name its hosts."""
        context, is_installer = self._context, self.tools.is_installer(tool)
        home, top, follower = os.path.realpath(context.home), b"", LinkFollower()
        for kind in ("hosts_from", "reads", "settings", "credentials") if is_installer else ("hosts_from",):
            paths = (path for path in self.tools.paths(kind, tool) if self.tools.asks(path.source, tool))
            for path, named in ((each, name) for each in paths for name in follower.existing(each.components)):
                real, top = resolved(named), top or top_of(context)
                by_name = path.written.startswith("${CWD}")
                in_project = within(real, top) and not within(home, top)
                # A project's link must not make the user's file, or any other, its own.
                if real == b"/dev/null" or (by_name and not in_project):
                    continue
                name, word = _shown(real, home), path.written
                found = JSON if word.endswith((".json", ".jsonc")) and not is_installer else format_of(word)
                if (pieces := pieces_of(real, found)) is not None:
                    yield File(path, real, name, found, pieces, in_project)
                elif kind in ("settings", "credentials") and _holds_any(real):
                    yield File(path, real, name, None, (), in_project)

    def _project_files(self, tool: str) -> Iterator[File]:
        if tool not in _IN_PROJECT or not self.tools.is_installer(tool):
            return
        home, top, word = os.path.realpath(self._context.home), top_of(self._context), _IN_PROJECT[tool]
        source = next(source for source, name, entry in self.tools.entries if name == tool and "broker" in entry)
        for folder in upwards(os.path.realpath(self._context.cwd)):
            real = resolved(os.path.join(folder, as_bytes(word)))
            is_own = within(folder, top) and within(real, top) and not within(home, top)
            if is_own and os.path.basename(real) == as_bytes(word) and (pieces := pieces_of(real, format_of(word))):
                path = ToolPath(source, tool, FOUND, word, [*names_of(real)], "")
                yield File(path, real, _shown(real, home), format_of(word), pieces, True)

    def _proxies(self) -> Iterator[Proxy]:
        names = self.proxy_variables
        if any(name.upper() == "HTTPS_PROXY" for name in names):  # which tools prefer
            names = [name for name in names if name.upper() != "ALL_PROXY" or self.environment[name][:5] == "http:"]
        values = [self.environment[name] for name in names if name.upper() != "PROXY"]
        values += [value for key, value in self._pairs if self.is_proxy(key)]
        for value in values:
            if value in ("false", "null"):
                continue
            url = re.match(URL, value if "://" in value else f"http://{value}")
            if url and url[1] == "http" and (place := place_of(f"http://{url[3]}")):
                yield Proxy(place.host, place.port, percent_decoded(as_bytes(url[2] or "")))
            else:
                self.obstacle = "the broker can go only through a proxy whose URL begins with http://"

    def _registries(self) -> Iterator[Place]:
        for key, value in self._pairs:
            if re.search(_REGISTRY, key):
                yield from (place.whole_host for place in places_in(value))
        for name in self.host_variables():
            yield from (place.whole_host for place in places_in(self.environment[name]))

    def _authorities(self, files: Iterable[File], key: str = _AUTHORITY) -> Iterator[bytes]:
        for file in files:
            for value in (self._meaning(file, each.value) for each in file.pieces if re.search(key, each.key)):
                if value.startswith(("/", "~/")):
                    yield self._context.home + as_bytes(value[1:]) if value[0] == "~" else as_bytes(value)


def settings_named(pairs: Iterable[tuple[str, str]], word: str, star: str) -> list[str]:
    """The values of the settings that a word of `bindings` names, with `star` for its `*`."""
    shape = ".*".join(re.escape(_plain(part)) for part in (word.replace("*", star or "*")).split("*"))
    return [value for key, value in pairs if re.fullmatch(shape, _plain(key))]


def _shown(real: bytes, home: bytes) -> str:
    return as_text(b"~" + real.removeprefix(home) if within(real, home) and home != b"/" else real)


def _plain(name: str) -> str:
    """Tools make a variable's name from a setting's in this way."""
    return re.sub(r"[^a-z0-9*]", "_", name.lower())


def pieces_of(real: bytes, found: Format | None) -> list[Piece] | None:
    if not found or not os.path.isfile(real) or len(raw := read(real)) > _LARGEST or b"\0" in raw:
        return None
    try:
        return [*found.read(as_text(raw.removeprefix(b"\xef\xbb\xbf")))]
    except (ValueError, RecursionError):
        return None


def _holds_any(real: bytes) -> bool:
    return any(map(holds_credential, [entry.path for entry in entries(real)] if os.path.isdir(real) else [real]))
