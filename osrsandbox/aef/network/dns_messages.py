"""The little that we read and write of DNS messages (RFC 1035, RFC 6891). It is imported at the first query.

Names are the library's work. Its whole messages are not used: they load a module for each record type as it comes.
"""

from __future__ import annotations

import os
import struct
from collections.abc import Iterator
from typing import NamedTuple

import dns.exception
import dns.name

from osrsandbox.aci.matching.addresses import is_host_name
from osrsandbox.linux.sockets import unmapped

A, AAAA = 1, 28
FORMAT_ERROR, SERVER_FAILURE, NO_SUCH_NAME = 1, 2, 3
_OPT, _INTERNET = 41, 1
_IS_REPLY, _OPCODE, _AUTHORITATIVE, _RECURSE, _CAN_RECURSE, _AUTHENTIC = 0x8000, 0x7800, 0x400, 0x100, 0x80, 0x20
UNREACHABLE = SERVER_FAILURE | _AUTHORITATIVE  # our mark for a name server that refused the packet
_DNSSEC_OK = 0x8000
_CUT = 0x200
LONGEST_QUERY = 1232
_ROOMS = (512, 1232, 4096)  # for the answer. Any other number could carry a sender's data
_HEADER = struct.Struct(">2s5H")  # id, flags, and the number of questions and of three kinds of record
_QUESTION, _RECORD = struct.Struct(">HH"), struct.Struct(">HHIH")  # after the name: type, class, lifetime, size
_FIRST_NAME = b"\xc0\x0c"
_MALFORMED = (dns.exception.DNSException, struct.error)


class Query(NamedTuple):
    head: bytes  # the header and the question, as they were sent
    name: str  # empty unless it is a host name
    kind: int
    forwarded: bytes  # the same question, with nothing else that the sender could hide data in
    room: int  # the longest datagram that the sender takes


def parse_query(wire: bytes) -> Query | None:
    """None unless it is one plain question."""
    try:
        _, flags, questions, *_ = _HEADER.unpack_from(wire)
        if len(wire) > LONGEST_QUERY or flags & (_IS_REPLY | _OPCODE) or questions != 1:
            return None
        name, size = dns.name.from_wire(wire, _HEADER.size)
        kind, realm = _QUESTION.unpack_from(wire, _HEADER.size + size)
        end, plain = _HEADER.size + size + _QUESTION.size, name.to_digestable()
        if realm != _INTERNET or plain != wire[_HEADER.size : _HEADER.size + size].lower():  # it was compressed
            return None
        records = _records(wire, end, sum(_HEADER.unpack_from(wire)[3:]))
        offers = [(room, bits) for each, room, bits, _ in records if each == _OPT][:1]
    except _MALFORMED:
        return None
    room = max([_ROOMS[0], *(room for room, _ in offers)])
    enough = next((each for each in _ROOMS if each >= room), _ROOMS[-1])
    options = [b"\0" + _RECORD.pack(_OPT, enough, bits & _DNSSEC_OK, 0) for _, bits in offers]
    return Query(wire[:end], _text(name), kind, _query(plain, kind, flags & _AUTHENTIC, options), room)


def query_for(name: str, kind: int) -> bytes:
    return _query(dns.name.from_text(name).to_digestable(), kind, 0, [])


def _query(name: bytes, kind: int, flags: int, options: list[bytes]) -> bytes:
    header = _HEADER.pack(os.urandom(2), _RECURSE | flags, 1, 0, 0, len(options))
    return b"".join([header, name, _QUESTION.pack(kind, _INTERNET), *options])


def code_of(reply: bytes) -> int:
    return int.from_bytes(reply[3:4]) & 0xF


def reply_to(head: bytes, code: int = 0, ip: bytes = b"") -> bytes:
    """`head` is a query's, or at most two bytes of what was no query. An address has no lifetime: nobody keeps it."""
    question = head[_HEADER.size :]
    header = _HEADER.pack(head[:2], _IS_REPLY | _RECURSE | _CAN_RECURSE | code, bool(question), bool(ip), 0, 0)
    record = _FIRST_NAME + _RECORD.pack(A if len(ip) == 4 else AAAA, _INTERNET, 0, len(ip)) + ip
    return header + question + (record if ip else b"")


def readdressed(reply: bytes, query: Query) -> bytes:
    """The reply to `query.forwarded`, with the id and the letter case that the sender expects back."""
    question = slice(_HEADER.size, len(query.head))
    if reply[question].lower() != query.head[question].lower():
        return reply_to(query.head, code_of(reply) or SERVER_FAILURE)
    return query.head[:2] + reply[2 : _HEADER.size] + query.head[question] + reply[question.stop :]


def fitted(reply: bytes, query: Query) -> bytes:
    """A reply that is too long for the sender becomes one that sends it to TCP."""
    return reply if len(reply) <= query.room else reply_to(query.head, _CUT | code_of(reply))


def addresses_in(reply: bytes) -> tuple[str, list[bytes]]:
    """The name that was asked, and the addresses at the end of its aliases. A cut reply gives those that are whole."""
    text, found = "", []
    try:
        name, size = dns.name.from_wire(reply, _HEADER.size)
        text, answers = _text(name), _HEADER.unpack_from(reply)[3]
        for kind, _, _, data in _records(reply, _HEADER.size + size + _QUESTION.size, answers):
            if (kind, len(data)) in ((A, 4), (AAAA, 16)):
                found.append(unmapped(data))
    except _MALFORMED:
        pass
    return text, found


def is_answer(reply: bytes, wire: bytes) -> bool:
    """Whether the addresses in a reply are the server's own. Some servers send back whatever they cannot handle."""
    query = parse_query(wire)
    return query is not None and not _HEADER.unpack_from(wire)[3] and addresses_in(reply)[0] == query.name


def _records(wire: bytes, at: int, count: int) -> Iterator[tuple[int, int, int, bytes]]:
    for _ in range(count):
        at += dns.name.from_wire(wire, at)[1]
        kind, realm, lifetime, size = _RECORD.unpack_from(wire, at)
        at += _RECORD.size + size
        yield kind, realm, lifetime, struct.unpack_from(f"{size}s", wire, at - size)[0]


def _text(name: dns.name.Name) -> str:
    text = name.to_text(omit_final_dot=True).lower()  # a dot inside a label, like any odd byte, gets a backslash
    return text if is_host_name(text) else ""
