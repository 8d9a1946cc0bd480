"""The run's own CA, and the user's CAs, by which the broker checks a real host."""

from __future__ import annotations

import datetime
import ipaddress
import os
import re
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.hazmat.primitives.serialization import Encoding, NoEncryption, PrivateFormat
from cryptography.x509.oid import ExtendedKeyUsageOID

from osrsandbox.broker import messages

_SYSTEM_BUNDLES = (
    b"/etc/ssl/certs/ca-certificates.crt", b"/etc/pki/tls/certs/ca-bundle.crt", b"/etc/ssl/ca-bundle.pem",
    b"/etc/ssl/cert.pem",
)  # fmt: skip
_CERTIFICATE = re.compile(rb"-----BEGIN CERTIFICATE-----[A-Za-z0-9+/=\s]+-----END CERTIFICATE-----")
_LARGEST_BUNDLE = 16 << 20
_DAYS = 365
_USES = (
    "digital_signature content_commitment key_encipherment data_encipherment key_agreement key_cert_sign crl_sign"
    " encipher_only decipher_only"
)


class Issued(NamedTuple):
    authority: bytes  # the CA's certificate
    server: bytes  # one certificate for every bound host, with its key


class Trusted(NamedTuple):
    system: list[bytes]
    added: list[bytes]


def issue(hosts: Collection[str]) -> Issued:
    """The CA signs once and its key is dropped. It could vouch for no other name anyway."""
    addresses = [ipaddress.ip_address(host) for host in hosts if _is_address(host)]
    names = [x509.DNSName(host) for host in hosts if not _is_address(host)]
    # A kind of name that no constraint mentions is unconstrained. BoringSSL refuses an address that one does mention.
    every_address = [x509.IPAddress(ipaddress.ip_network(each)) for each in ("0.0.0.0/0", "::/0")]
    constraints = x509.NameConstraints(names or [x509.DNSName("invalid")], None if addresses else every_address)
    signer, key = ec.generate_private_key(ec.SECP256R1()), ec.generate_private_key(ec.SECP256R1())
    issuer = _name(f"osr-run CA {os.urandom(6).hex()}")  # a run's bundle may come to hold another's
    authority = (
        _draft(issuer, issuer, signer, "key_cert_sign")
        .add_extension(x509.BasicConstraints(True, 0), critical=True)
        .add_extension(constraints, critical=True)
    )
    server = (
        _draft(_name("osr-run broker"), issuer, key, "digital_signature")
        .add_extension(x509.BasicConstraints(False, None), critical=True)
        .add_extension(x509.ExtendedKeyUsage([ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .add_extension(x509.AuthorityKeyIdentifier.from_issuer_public_key(signer.public_key()), critical=False)
        .add_extension(x509.SubjectAlternativeName([*names, *map(x509.IPAddress, addresses)]), critical=False)
    )
    signed = [each.sign(signer, hashes.SHA256()).public_bytes(Encoding.PEM) for each in (authority, server)]
    return Issued(signed[0], signed[1] + key.private_bytes(Encoding.PEM, PrivateFormat.PKCS8, NoEncryption()))


def _is_address(host: str) -> bool:
    return ":" in host or host.replace(".", "").isdigit()


def _name(text: str) -> x509.Name:
    return x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, text)])


def _draft(subject: x509.Name, issuer: x509.Name, key: ec.EllipticCurvePrivateKey, use: str) -> x509.CertificateBuilder:
    now, day = datetime.datetime.now(datetime.UTC), datetime.timedelta(days=1)
    public = key.public_key()
    return (
        x509.CertificateBuilder(issuer, subject, public, x509.random_serial_number(), now - day, now + _DAYS * day)
        .add_extension(x509.KeyUsage(**{each: each == use for each in _USES.split()}), critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(public), critical=False)
    )


def users_authorities(variables: Mapping[bytes, bytes], files: Iterable[bytes]) -> Trusted:
    """As in OpenSSL, SSL_CERT_FILE takes the place of the system's bundle."""
    named = dict(variables)
    own = named.pop(b"SSL_CERT_FILE", None)
    system = next(filter(None, map(_certificates_in, [own] if own else _SYSTEM_BUNDLES)), [])
    paths = [path for folder in named.pop(messages.FOLDERS, b"").split(b":") for path in _files_in(folder)]
    added = [each for path in (*paths, *named.values(), *files) for each in _certificates_in(path)]
    return Trusted(system, list(dict.fromkeys(added)))


def _files_in(folder: bytes) -> list[bytes]:
    try:
        return [os.path.join(folder, name) for name in sorted(os.listdir(folder))]
    except OSError:
        return []


def _certificates_in(path: bytes) -> list[bytes]:
    """Nothing else is taken: such a file may hold a key too, and the sandbox reads what we write."""
    try:
        with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as file:
            return [each + b"\n" for each in _CERTIFICATE.findall(file.read(_LARGEST_BUNDLE) or b"")]
    except OSError:
        return []
