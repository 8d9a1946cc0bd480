"""Finds the credentials of one command's tools, each with where it may go, and puts placeholders in their place."""

from __future__ import annotations

import _blake2  # hashlib would load OpenSSL
import binascii
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import NamedTuple

from osrsandbox.aci.matching.patterns import as_bytes, as_text
from osrsandbox.aci.matching.variables import fits
from osrsandbox.aci.tools.bindings.places import URL, Place, percent_decoded, places_in
from osrsandbox.aci.tools.bindings.settings import FOUND, REFERENCE, File, Settings
from osrsandbox.aci.tools.credentials import has_secret_shape, holds_credential
from osrsandbox.model.credentials import HELD, Credential, Wish

# How a setting spells its credential, by the end of its key.
PLAIN, IN_URL, BASE64, LOGIN = "plain", "a URL's password", "base64", "USER:PASSWORD, perhaps in base64"
USERINFO = "USER:PASSWORD or a token, as in a URL"
_SPELLINGS = {"_password": BASE64, "_auth": LOGIN, "authident": LOGIN, "auth_ident": LOGIN}
# The keys that name their own place. A tool's `bindings` has the others.
_ON_HOST = r"(//.+):(?:_authToken|_auth|_password)|npmRegistries\.(.+)\.npmAuth(?:Token|Ident)"
_BUNDLER_HOST = r"BUNDLE_(?!(?:BUILD|GEM|LOCAL|MIRROR)__)((?:HTTPS?://)?\w+__[\w:/]+)"
_AS_SETTING = r"(?i)p?npm_config_(.+)"
_SECRET_KEY = r"(?i)auth(?!or)|token|passw|passphrase|secret|credential|key(?!s|word)|cookie|header|^account$"
_HARMLESS = (
    r"(?i).*=(?:true|false|null|web|legacy|auto|always|never|disabled|cargo:token|)|(?:.*:)?(?:username|login)=.*"
)
_OVERRIDING = ("cafile", "httpsCaFilePath", "caFilePath")  # would hide the broker's CA, beside which it trusts this one
_NO_PASSWORD = (b"", b"x-oauth-basic")  # then the user's name is the credential
_SHORTEST_COPY = 16  # a shorter value may turn up elsewhere by chance
_MOST_OF_PROJECT = 64


class Secret(NamedTuple):
    tool: str
    name: str  # a variable, or a file
    placeholder: bytes
    value: bytes
    places: Sequence[Place]
    as_user: bool = False
    file: File | None = None  # that holds it
    is_sent: bool = False  # by --send

    def __repr__(self) -> str:
        return f"Secret({self.name!r})"


class Rewritten(NamedTuple):
    file: File
    for_tool: bytes
    for_others: bytes  # without what may be a credential and has no placeholder


class Survey:
    """`is_given` says whether the user has decided about a variable, by a flag or in a policy. That one is left be."""

    def __init__(self, settings: Settings, is_given: Callable[[str], bool]) -> None:
        self.settings, self._tools, self._environment = settings, settings.tools, settings.environment
        self.is_given = is_given
        self.secrets: list[Secret] = []
        self.variables: dict[str, tuple[str, str]] = {}  # each with its tool, and what that sees in it
        self.withheld: dict[str, str] = {}  # with the tool
        self.held: list[Credential] = []
        self.in_urls: dict[str, str] = {}  # the variables that hold one in a URL, with the tool
        self.wishes: list[Wish] = []
        self.spellings: dict[str, str] = {}  # of the variables that the project's settings refer to
        self.files: list[Rewritten] = []
        self._stand_ins: dict[bytes, bytes] = {}  # by the text that each replaces

    def take(self) -> Survey:
        settings = self.settings
        texts = []
        for file in settings.files:
            if not file.format and not file.in_project:
                self.held.append(Credential(file.path.tool, file.name, HELD, why="its format is not known"))
            elif file.format and self._tools.is_installer(file.path.tool):
                texts.append((file, [*(self._netrc(file) if file.format.is_netrc else self._values(file))]))
        for tool in settings.names:
            self._take_variables(tool)
        for name in (*settings.host_variables(), *settings.proxy_variables):
            if not self.is_given(name):
                listing = [each for each in settings.names if name in self._tools.words(each, "hosts_from")]
                self._take_urls(next(iter(listing or settings.names), ""), name, name in settings.proxy_variables)
        for file, values in texts:
            self._finish(file, values)
        return self

    def bind_variable(
        self, tool: str, name: str, places: Sequence[Place], spelling: str = PLAIN, is_sent: bool = False
    ) -> None:
        value, count = self._environment[name], len(self.secrets)
        if self.is_given(name) and not is_sent:
            return
        if is_sent and any(login for _, login, _ in re.findall(URL, value)):
            shown: str | None = self._in_urls(tool, name, name, value, None)
        else:
            shown = self._secret(tool, name, name, value, places, spelling, None)
        if is_sent:
            is_raw = shown == _placeholder(name).decode()  # which a program may put anywhere in a login
            self.secrets[count:] = [
                each._replace(places=places, is_sent=True, as_user=each.as_user or (is_raw and not tool))
                for each in self.secrets[count:]
            ]
        if shown:
            self.variables.setdefault(name, (tool, shown))
            self.withheld.pop(name, None)
            self.held = [each for each in self.held if each.name != name]

    def owner_of(self, name: str) -> str:
        """The tool whose variable this is, by its entry or by its settings. Else empty."""
        if name in self.variables:
            return self.variables[name][0]
        held = (each.tool for each in self.held if each.name == name)
        return self.withheld.get(name) or next(held, self.settings.names[0] if name in self.spellings else "")

    def addresses(self, with_netrc: bool = True) -> Iterator[str]:
        """Of the hosts to which the user's own settings bind a credential."""
        for secret in self.secrets:
            file = secret.file
            if not file or not (file.in_project or (file.format and file.format.is_netrc and not with_netrc)):
                yield from (place.address for place in secret.places)

    def without_copies(self, text: bytes) -> bytes:
        for real, placeholder in self._stand_ins.items():
            text = text.replace(real, placeholder)
        return text

    # Variables.

    def _take_variables(self, tool: str) -> None:
        bindings, is_installer = self._tools.table(tool, "bindings"), self._tools.is_installer(tool)
        listed = [word.upper() for word in self._tools.words(tool, "env")]
        is_npm = "_authToken" in bindings
        for name in self._environment:
            setting = re.fullmatch(_AS_SETTING, name) if is_npm else None
            key = setting[1] if setting else name
            places = self.settings.providers_of(name) or self._places_for(tool, bindings, key)
            if places:
                is_spelt = setting or "IDENT" in name or name.startswith("BUNDLE_")
                self.bind_variable(tool, name, places, _spelling(name) if is_spelt else PLAIN)
            if name in self.variables or not (places is not None or any(fits(each, name.upper()) for each in listed)):
                continue
            if self.is_given(name):
                continue
            if is_installer or places is not None:
                self.withheld[name] = tool
            else:
                self.held.append(Credential(tool, name, HELD, why="its entry binds it to no host", is_variable=True))

    def _take_urls(self, tool: str, name: str, is_proxy: bool) -> None:
        value = self._environment[name]
        value = f"http://{value}" if is_proxy and "://" not in value else value
        rest = re.sub(URL, r"\1://\3", value)
        if is_proxy and "@" in rest:
            return  # no placeholder could stand for this login
        if not is_proxy and self._tools.is_installer(tool) and has_secret_shape(rest + "\n"):
            why = "its URL may hold one that the broker cannot put in a header"
            self.held.append(Credential(tool, name, HELD, why=why, is_variable=True))
            self.in_urls[name] = tool
        if "@" in value:
            self.variables[name] = (tool, self._in_urls(tool, name, name, value, None))
        if is_proxy:  # the broker logs in there for whoever uses it
            self.secrets = [each for each in self.secrets if each.name != name]

    def _places_for(
        self, tool: str, bindings: Mapping[str, Sequence[str]], key: str, *also: Place
    ) -> list[Place] | None:
        """None if this variable or setting holds no credential."""
        if found := re.fullmatch(_ON_HOST, key):
            places = self.settings.on_host(found[1] or found[2], also)
            return places if found[1] else [place.whole_host for place in places]
        if self._tools.is_command(tool, "bundle") and (found := re.fullmatch(_BUNDLER_HOST, key)):
            written = found[1].lower().replace("___", "-").replace("__", ".")
            places = self.settings.on_host(written if "://" in written else f"//{written}")
            return [place.whole_host for place in places]
        for pattern, words in bindings.items():
            if (star := star_in(pattern, key)) is not None:
                places = self.settings.places(tool, words, star)
                # A registry keeps its files beside its index. A gateway may have another's account beside this one.
                return [place.whole_host for place in places] if self._tools.is_installer(tool) else places
        return None

    # Files.

    def _values(self, file: File) -> Iterator[tuple[str, bool]]:
        """What stands for each piece, and whether that may still hold a credential."""
        tool, settings = file.path.tool, self.settings
        tables = {each: self._tools.table(each, "bindings") for each in settings.names}
        own = [place for piece in file.pieces for place in places_in(piece.value)] if file.in_project else []
        for number, (_, key, value, _, _) in enumerate(file.pieces):
            if not value:
                yield value, False
                continue
            label = f"{file.name} {number}"
            if file.in_project:  # only the host on its own line counts
                places = self._places_for(tool, {}, key, *own)
                if places is None and re.search(_SECRET_KEY, key):  # the tool's own all the same, should --send bind it
                    self.spellings |= {name: _spelling(key) for name, _ in re.findall(REFERENCE, value)}
            else:
                answers = (self._places_for(each, tables[each], settings.expanded(key)) for each in settings.names)
                places = next((each for each in answers if each is not None), None)
            if places is not None:
                yield self._in_file(file, label, value, places, _spelling(key)), False
                continue
            rest = re.sub(REFERENCE, r"\2", re.sub(URL, r"\1://\3", value))
            is_proxy, count = settings.is_proxy(key), len(self.secrets)
            if not (is_proxy and file.in_project):
                value = self._in_urls(tool, file.name, label, value, file)
            if is_proxy:
                del self.secrets[count:]
            yield value, _may_be_secret(key, rest) or (is_proxy and file.in_project and "@" in value)

    def _netrc(self, file: File) -> Iterator[tuple[str, bool]]:
        """A machine's login is for any port, so it is bound to those that the user's settings name, and to 443."""
        starts = [number for number, piece in enumerate(file.pieces) if piece.key in ("machine", "default")]
        known = self.settings.registries
        for start, end in zip([0, *starts], [*starts, len(file.pieces)], strict=True):
            record = {piece.key: piece.value for piece in file.pieces[start:end]}
            places = known if "default" in record else []
            if machine := record.get("machine", "").lower():
                places = [place for place in known if machine in (place.host, place.address)]
                places += [] if places and ":" in machine else self.settings.on_host(f"//{machine}")
            as_user = as_bytes(record.get("password", "")) in _NO_PASSWORD
            hidden = ("login", "user") if as_user else ("password",)
            for number, (_, key, value, _, _) in enumerate(file.pieces[start:end], start):
                if key in hidden and value:
                    label = f"{file.name} {number}"
                    value = self._record(file.path.tool, file.name, label, as_bytes(value), places, as_user, file)
                yield "unused" if key == "account" else value, False

    def _in_file(self, file: File, label: str, value: str, places: Sequence[Place], spelling: str) -> str:
        tool = file.path.tool
        if file.format and file.format.expands and (names := re.findall(REFERENCE, value)):
            if file.in_project:
                self.wishes += [Wish(name, file.name, place.url) for name, _ in names for place in places[:1]]
                self.spellings |= {name: spelling for name, _ in names}
                return value
            name, otherwise = names[0]
            if re.fullmatch(REFERENCE, value) and (name in self._environment or not otherwise):
                if name in self._environment and places:
                    self.bind_variable(tool, name, places, spelling)
                return f"${{{name}:-}}" if otherwise else value
            value = self.settings.expanded(value)
        if file.in_project and sum(each.file is file for each in self.secrets) >= _MOST_OF_PROJECT:
            return ""
        return self._secret(tool, file.name, label, value, places, spelling, file) or _placeholder(label).decode()

    def _in_urls(self, tool: str, name: str, label: str, text: str, file: File | None) -> str:
        def replaced(url: re.Match[str]) -> str:
            if not url[2]:
                return url[0]
            user, colon, password = url[2].partition(":")
            as_user = as_bytes(password) in _NO_PASSWORD
            rest = self.settings.expanded(url[3]) if file and not file.in_project else url[3]
            places = [place.whole_host for place in places_in(f"{url[1]}://{rest}")]
            real, mark, count = user if as_user else password, f"{label} {url.start()}", len(self.secrets)
            if file:
                shown = self._in_file(file, mark, real, places, IN_URL)
            else:
                shown = self._secret(tool, name, mark, real, places, IN_URL, None) or ""
            self.secrets[count:] = [each._replace(as_user=as_user) for each in self.secrets[count:]]
            return f"{url[1]}://{shown if as_user else user}{colon}{password if as_user else shown}@{url[3]}"

        return re.sub(URL, replaced, text) if "@" in text else text

    def _finish(self, file: File, values: Sequence[tuple[str, bool]]) -> None:
        for_tool, for_others, doubts = [], [], []
        for piece, (value, doubtful) in zip(file.pieces, values, strict=True):
            if (shown := as_text(self.without_copies(as_bytes(value)))) != value:
                doubtful = doubtful and _may_be_secret("", re.sub(r"osr-placeholder-\w+", "", shown))
            if self.secrets and piece.key in _OVERRIDING and not file.in_project:
                for_tool.append("")
                for_others.append("")
                continue
            for_tool.append(piece.text(shown))
            for_others.append(piece.text("") if doubtful else for_tool[-1])
            doubts += [piece.key.rpartition(":")[2] or "a line"] if doubtful else []
        if doubts and not file.in_project:
            why = f"{doubts[0][:60]} may hold one that the broker cannot put in a header"
            self.held.append(Credential(file.path.tool, file.name, HELD, why=why))
        is_changed = for_others != [piece.text(piece.value) for piece in file.pieces]
        if is_changed or (file.path.kind != FOUND and holds_credential(file.real)):
            self.files.append(
                Rewritten(file, *(as_bytes("".join(each).lstrip("\n") + "\n") for each in (for_tool, for_others)))
            )

    # Values.

    def _secret(
        self, tool: str, name: str, label: str, text: str, places: Sequence[Place], spelling: str, file: File | None
    ) -> str | None:
        """What a program sees in place of `text`. None if that is not spelt as it should be."""
        value = as_bytes(text)
        if spelling in (PLAIN, IN_URL):
            value = percent_decoded(value) if spelling is IN_URL else value.strip()
            shown = self._record(tool, name, label, value, places, False, file)
        else:
            is_encoded = spelling is BASE64 or (spelling is LOGIN and b":" not in value)
            try:
                value = binascii.a2b_base64(value + b"==") if is_encoded else value
            except binascii.Error:
                return None
            user, colon, password = (b"", b"", value) if spelling is BASE64 else value.partition(b":")
            as_user = spelling is not BASE64 and password in _NO_PASSWORD
            real = user if as_user else password
            real = percent_decoded(real) if spelling is USERINFO else real
            placeholder = self._record(tool, name, label, real, places, as_user, file).encode()
            login = placeholder + colon + password if as_user else user + colon + placeholder
            shown = as_text(binascii.b2a_base64(login, newline=False) if is_encoded else login)
        if len(text) >= _SHORTEST_COPY and not (file and file.in_project):
            self._stand_ins.setdefault(as_bytes(text), as_bytes(shown))
        return shown

    def _record(
        self, tool: str, name: str, label: str, value: bytes, places: Sequence[Place], as_user: bool, file: File | None
    ) -> str:
        placeholder = _placeholder(label)
        fits_header = value and not re.search(rb"[\x00-\x1f\x7f]", value)
        self.secrets.append(Secret(tool, name, placeholder, value, places if fits_header else (), as_user, file))
        if len(value) >= _SHORTEST_COPY and not (file and file.in_project):
            self._stand_ins.setdefault(value, placeholder)
        return placeholder.decode()


def star_in(pattern: str, key: str) -> str | None:
    """What the `*` of a name in `bindings` stands for in this variable or setting. None if the name does not fit."""
    found = re.fullmatch(re.escape(pattern).replace(r"\*", "(.+)"), key, re.IGNORECASE if pattern[:1] == "_" else 0)
    return (found[1] if "*" in pattern else "") if found else None


def _placeholder(label: str) -> bytes:
    """It tells nothing of the value, and is the same in each run: Claude Code remembers the key that it was given."""
    return b"osr-placeholder-" + _blake2.blake2b(as_bytes(label), digest_size=12).hexdigest().encode()


def _spelling(key: str) -> str:
    if re.fullmatch(_BUNDLER_HOST, key):
        return USERINFO
    return next((spelling for end, spelling in _SPELLINGS.items() if key.lower().endswith(end)), PLAIN)


def _may_be_secret(key: str, value: str) -> bool:
    if re.fullmatch(_HARMLESS, f"{key}={value}"):
        return False
    named = re.split(r"[.:]", key)[-1] if key else re.sub(r"\S*://\S*", "", value)
    return bool(re.search(_SECRET_KEY, named)) or has_secret_shape(value + "\n")
