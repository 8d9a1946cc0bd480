"""Gives each socket address its types: IP addresses and host names, abstract names and socket paths."""

from __future__ import annotations

import _socket  # `socket` itself is slow to import
import re
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence

from osrsandbox.aci.context import LISTEN_TYPE, NET_TYPE
from osrsandbox.aci.matching.paths import PathRules
from osrsandbox.aci.matching.patterns import as_bytes
from osrsandbox.aci.matching.rules import Rule, winners
from osrsandbox.errors import OsrError
from osrsandbox.model.defaults import DEFAULT, HOST
from osrsandbox.model.requests import Types
from osrsandbox.text import printable

ALL = "all"
_HOST_TYPES = frozenset({HOST})
_MAPPED = bytes(10) + b"\xff\xff"
_LOOPBACK = {bytes(4): b"\x7f\0\0\x01", bytes(16): bytes(15) + b"\x01"}  # what connecting to "any" reaches
_DNS_PORT, _LAST_PORT = 53, 65535
_WEB_PORTS = range(80, 444, 363)  # 80 and 443
_URL_PORTS = {"http": 80, "https": 443, "ws": 80, "wss": 443, "ssh": 22, "git": 9418, "socks5": 1080, "socks5h": 1080}
_HOST_NAME = r"(?:[a-z0-9_][a-z0-9_-]{0,62}\.)*[a-z0-9_][a-z0-9_-]{0,62}"
# Whoever controls one name beneath a wildcard chooses its addresses. These are the machine's or its cloud's own.
_INWARD = (
    "0.0.0.0/8 127.0.0.0/8 169.254.0.0/16 224.0.0.0/4 255.255.255.255 100.100.100.200 168.63.129.16 192.0.0.192"
    " [::/96] [fe80::/10] [ff00::/8] [fd00:ec2::/32] [fd20:ce::254] [64:ff9b::a9fe:0/112]"
)


class AddressRule(Rule):
    """An `abstract` name, a host `name`, a `network` of `bits` leading bits or, with none of them, any host.

    A `name` that begins with `*.` is a wildcard.
    """

    __slots__ = ("abstract", "bits", "name", "network", "ports")

    def __init__(self, rule: Rule) -> None:
        """Raises OsrError for a pattern that is no address."""
        super().__init__(rule.pattern, rule.type, rule.source, "net", rule.key)
        self.abstract: bytes | None = None
        self.name: str | None = None
        self.network: bytes | None = None
        self.bits = 0
        self.ports = range(_LAST_PORT + 1)
        if self.pattern.startswith("@"):
            self.abstract = as_bytes(self.pattern[1:])
        elif not self.everything:
            host, self.ports = _split(self.pattern)
            if host.startswith("[") or re.fullmatch(r"[\d.]+(/.*)?", host):
                self.network, self.bits = _network(host)
            elif host != "*":
                self.name = _host_name(host)

    @property
    def everything(self) -> bool:
        """`--net all`, which beats even the rules that are more specific."""
        return self.pattern == ALL and self.type == NET_TYPE


class AddressRules:
    """`sockets` has the `net` rules that are paths, and `paths` the types of files."""

    def __init__(self, rules: Iterable[AddressRule], sockets: PathRules, paths: PathRules) -> None:
        self.rules = tuple(rules)
        self.sockets = sockets
        self._paths = paths
        self._everything = [rule for rule in self.rules if rule.everything]
        self._abstract: dict[bytes, list[AddressRule]] = {}
        self._named: dict[str, list[AddressRule]] = {}
        self._any_host: list[AddressRule] = []
        self._listening: list[AddressRule] = []
        self._networks: dict[tuple[int, int, int], list[AddressRule]] = {}  # by address size, bits and those bits
        for rule in self.rules:
            if rule.type == LISTEN_TYPE:
                self._listening.append(rule)
            elif rule.abstract is not None:
                self._abstract.setdefault(rule.abstract, []).append(rule)
            elif rule.name is not None:
                self._named.setdefault(rule.name, []).append(rule)
            elif rule.network is None:
                self._any_host.append(rule)
            else:
                for network in {rule.network, _LOOPBACK.get(rule.network, rule.network)}:
                    self._networks.setdefault(_network_key(network, rule.bits), []).append(rule)
        self._lengths = sorted({bits for _, bits, _ in self._networks} | {32, 128}, reverse=True)
        self.has_wildcards = not self._everything and any(name.startswith("*") for name in self._named)
        self.name_types = frozenset(rule.type for rules in self._named.values() for rule in rules)
        # A rule for any host is of no use without names either.
        self.named_types = self.name_types | {rule.type for rule in self._any_host}

    def types_of_ip(
        self, ip: bytes, port: int, resolved: Mapping[str, Collection[bytes]], binding: bool = False
    ) -> Types:
        """`resolved` has the packed addresses of host names. Only for binding is 0.0.0.0 not the loopback address."""
        return _types(self.rules_for_ip(ip, port, resolved, binding))

    def rules_for_ip(
        self, ip: bytes, port: int, resolved: Mapping[str, Collection[bytes]], binding: bool = False
    ) -> list[AddressRule]:
        """The most specific rules: by the longest prefix, a name counting as a whole address, then by fewest ports.

        Wildcards come after every network, and before the rules for any host.
        """
        if self._everything:
            return self._everything
        ip = _unmapped(ip)
        if not binding:
            ip = _LOOPBACK.get(ip, ip)
        elif found := [rule for rule in self.listening_on(port) if _holds(rule.network, rule.bits, ip)]:
            return found
        names = [name for name, ips in resolved.items() if ip in ips or _MAPPED + ip in ips]
        size = len(ip) * 8
        for bits in self._lengths:
            if bits > size:
                continue
            rules = self._networks.get(_network_key(ip, bits), [])
            if bits == size:
                rules = rules + [rule for name in names for rule in self._named.get(name, ())]
            if found := _narrowest(rules, port):
                return found
        found = [rule for name in names for rule in self.rules_for_name(name, port)]
        return winners(found) if found and not _is_inward(ip) else _narrowest(self._any_host, port)

    def listening_on(self, port: int) -> list[AddressRule]:
        return [rule for rule in self._listening if port in rule.ports]

    def rules_for_name(self, name: str, port: int) -> list[AddressRule]:
        """Those that write the name out, else those of the longest wildcard. Rules for any host do not count."""
        return next(filter(None, (_narrowest(rules, port) for rules in self._covering(name))), [])

    def types_of_name(self, name: str, port: int) -> Types:
        """For a name whose addresses are not known."""
        return _types(self._everything or self.rules_for_name(name, port) or _narrowest(self._any_host, port))

    def _covering(self, name: str) -> list[list[AddressRule]]:
        keys = [name, *(f"*{name[at:]}" for at, char in enumerate(name) if char == ".")]
        return [self._named[key] for key in keys if key in self._named]

    def writes_out(self, name: str) -> bool:
        return name in self._named

    def allows_name(self, name: str, may_reach: Callable[[Types], bool]) -> bool:
        """Whether the rules for this name, or for a wildcard above it, open some port."""
        spans = [rule.ports for rules in self._covering(name) for rule in rules]
        edges = {port for span in spans for port in (span[0] - 1, span[0], span[-1], span[-1] + 1)}
        return any(may_reach(_types(rules)) for port in edges if (rules := self.rules_for_name(name, port)))

    def opening_every_name(self, may_reach: Callable[[Types], bool]) -> list[AddressRule]:
        """The rules for whose sake any name may be looked up: any name could lead to an address that they allow."""
        held = [rule for rule in self.rules if rule.type != LISTEN_TYPE and may_reach(frozenset({rule.type}))]
        found = [rule for rule in held if rule in self._any_host]
        if not found and any(rule.name for rule in held):
            return [rule for rule in held if rule.network is not None and not _is_loopback(rule.network, rule.bits)]
        return found

    def allows_every_name(self, resolver: bytes, may_reach: Callable[[Types], bool]) -> bool:
        """Whether the name server at this address may be asked anything."""
        types = self.types_of_ip(resolver, _DNS_PORT, {})
        return may_reach(types) or (types == _HOST_TYPES and bool(self.opening_every_name(may_reach)))

    def rules_like(self, address: AddressRule) -> list[AddressRule]:
        """The rules for an address as it is written, at its first port. A host name is not looked up."""
        if address.abstract is not None:
            return self.rules_for_abstract(address.abstract)
        port = address.ports[0]
        if address.network is not None:
            return self.rules_for_ip(address.network, port, {})
        return self._everything or self.rules_for_name(address.name or "", port) or _narrowest(self._any_host, port)

    def host_names(self, port: int) -> tuple[str, ...]:
        """Those that are written out."""
        named = self._named.items()
        return tuple(name for name, rules in named if name[0] != "*" and any(port in rule.ports for rule in rules))

    def types_of_abstract(self, name: bytes) -> Types:
        """`name` is without the leading zero byte."""
        return _types(self.rules_for_abstract(name))

    def rules_for_abstract(self, name: bytes) -> list[AddressRule]:
        return winners(self._abstract.get(name, []))

    def types_of_socket(self, real_path: bytes) -> Types:
        """For a pathname socket that was not bound in this sandbox."""
        types = self.sockets.types_of(real_path)
        if DEFAULT in types:
            types = types - {DEFAULT} | self._paths.types_of(real_path)
        return types - {DEFAULT} | _HOST_TYPES if DEFAULT in types else types

    def rules_for_socket(self, real_path: bytes) -> list[Rule]:
        rules: list[Rule] = [*self.sockets.rules_for(real_path)]
        if DEFAULT in self.sockets.types_of(real_path):
            rules += self._paths.rules_for(real_path)
        return rules


def is_socket_path(pattern: str) -> bool:
    return pattern.startswith(("/", "~", "$", "./", "../"))


def _types(rules: Sequence[Rule]) -> Types:
    return frozenset(rule.type for rule in rules) or _HOST_TYPES


def _narrowest(rules: Sequence[AddressRule], port: int) -> list[AddressRule]:
    fitting = [rule for rule in rules if port in rule.ports]
    fewest = min((len(rule.ports) for rule in fitting), default=0)
    return winners([rule for rule in fitting if len(rule.ports) == fewest])


def _network_key(ip: bytes, bits: int) -> tuple[int, int, int]:
    return len(ip), bits, int.from_bytes(ip) >> (len(ip) * 8 - bits)


def _unmapped(ip: bytes) -> bytes:
    return ip[12:] if ip.startswith(_MAPPED) else ip


def _holds(network: bytes | None, bits: int, ip: bytes) -> bool:
    return network is None or (len(ip) == len(network) and _network_key(ip, bits) == _network_key(network, bits))


def _is_inward(ip: bytes) -> bool:
    return any(_holds(*_network(network), ip) for network in _INWARD.split())


def _is_loopback(network: bytes, bits: int) -> bool:
    ip = _LOOPBACK.get(network, network) if bits == len(network) * 8 else network
    return ip[0] == 127 if len(ip) == 4 else ip == _LOOPBACK[bytes(16)]


def listen_pattern(value: str) -> str:
    """The rule for a value of --listen. Programs differ in which spelling of "every address" they bind."""
    host, colon, ports = ("*" if value == ALL else value).rpartition(":")
    pattern = f"{'*' if not colon or host in ('0.0.0.0', '[::]') else host}:{ports}"
    try:
        rule = AddressRule(Rule(pattern, LISTEN_TYPE))
    except OsrError:
        rule = None
    if rule is None or rule.name or rule.abstract is not None:
        raise OsrError(f"--listen: '{printable(value[:300])}' is not PORT, IP-ADDRESS:PORT or 'all'")
    return pattern


def split_url(url: str) -> tuple[str, str]:
    """Its host, in brackets if it is IPv6, and its port. Errors leave the URL out, since it may hold a password."""
    parts = re.match(r"([a-z][a-z0-9+.-]*)://(?:[^/?#\\]*@)?(\[[^\]]*\]|[^/?#:@]+)(?::(\w+))?(?:[/?#]|\Z)", url.lower())
    if parts is None:
        raise OsrError("a URL must begin like https://example.org or https://example.org:8443")
    port = parts[3] or _URL_PORTS.get(parts[1].rpartition("+")[2])
    if port is None:
        raise OsrError(f"a {parts[1]}:// URL needs its port, as in {parts[1]}://example.org:1234")
    return parts[2], str(port)


def _split(pattern: str) -> tuple[str, range]:
    if pattern == ALL:
        raise OsrError("'all' works only with --net: in a policy, write '*:*'")
    if "://" in pattern:
        pattern = ":".join(split_url(pattern))
    shown = printable(pattern[:300])
    host, colon, ports = pattern.rpartition(":")
    if pattern and not pattern.isdigit() and (not colon or (pattern.startswith("[") and "]" in ports)):
        return pattern, _WEB_PORTS
    if ":" in host and not host.startswith("["):
        raise OsrError(f"'{shown}': an IPv6 address needs brackets, as in [::1]:443")
    if not host or "]" in ports:
        raise OsrError(f"'{shown}' is not HOST, HOST:PORT (the port may be '*'), an @abstract name or a socket's /path")
    if ports == "*":
        return host, range(_LAST_PORT + 1)
    span = re.fullmatch(r"([0-9]{1,5})(?:-([0-9]{1,5}))?", ports)
    if span is None or not int(span[1]) <= int(span[2] or span[1]) <= _LAST_PORT:
        raise OsrError(f"'{shown}': the port must be a number up to {_LAST_PORT}, a range such as 8000-8100, or '*'")
    return host, range(int(span[1]), int(span[2] or span[1]) + 1)


def _network(host: str) -> tuple[bytes, int]:
    parts = re.fullmatch(r"\[([^\]/]*)(?:/(\w*)\]|\](?:/(\w*))?)|([\d.]+)(?:/(\w*))?", host)
    try:
        if parts is None:
            raise ValueError(host)
        ip = _socket.inet_pton(_socket.AF_INET if parts[4] else _socket.AF_INET6, parts[4] or parts[1])
        bits = int(next((part for part in parts.group(2, 3, 5) if part is not None), len(ip) * 8))
    except (OSError, ValueError):
        raise OsrError(f"'{printable(host[:300])}' is not an IP address or network") from None
    if bits > len(ip) * 8:
        raise OsrError(f"'{printable(host)}': the prefix can be at most /{len(ip) * 8}")
    if int.from_bytes(ip) & ((1 << len(ip) * 8 - bits) - 1):
        raise OsrError(f"'{printable(host)}' has bits set beyond its prefix: give the network's first address")
    return (ip[12:], bits - 96) if ip.startswith(_MAPPED) else (ip, bits)


def _host_name(host: str) -> str:
    domain = host.removeprefix("*.")
    if "*" in domain:
        raise OsrError(f"'{printable(host[:300])}': a wildcard must be the whole first label, as in *.example.org")
    try:
        name = (domain if domain.isascii() else domain.encode("idna").decode()).lower().removesuffix(".")
    except UnicodeError:
        name = ""
    if not is_host_name(name):
        raise OsrError(f"'{printable(host[:300])}' is not a host name")
    return name if domain == host else f"*.{name}"


def is_host_name(name: str) -> bool:
    """In lower case and with no final dot. A rule with this text means this name, and no address or wildcard."""
    return len(name) <= 253 and bool(re.fullmatch(_HOST_NAME, name)) and not name.replace(".", "").isdigit()
