"""X.509 certificates whose subject gives a party's role (OU) and name (CN).

The keys are P-256, because gRPC's TLS library accepts no Ed25519 certificate. Only a mediator's
certificate may serve, and only an agent's may dial, so that neither can pose as the other.
"""

import ipaddress
import re
import socket
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta

from cryptography import x509
from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec
from cryptography.x509.oid import ExtendedKeyUsageOID, NameOID

from cachepact.errors import InputError

ROLES = ("mediator", "cp", "cdn")

_CLOCK_SKEW = timedelta(hours=1)
_NOTICE = timedelta(days=30)
_MAX_NAME_BYTES = 64  # X.509's limit for a common name.


@dataclass(frozen=True)
class Identity:
    """A role and a name. The CP and the mediator are named after their roles."""

    role: str
    name: str

    def __post_init__(self) -> None:
        if self.role not in ROLES:
            raise InputError(f"the role {self.role!r} is not one of {', '.join(ROLES)}")
        if self.role != "cdn" and self.name != self.role:
            raise InputError(f"only a CDN has a name of its own; the {self.role} takes none")
        if not 0 < len(self.name.encode()) <= _MAX_NAME_BYTES:
            raise InputError(f"the name {self.name!r} must have 1 to {_MAX_NAME_BYTES} bytes")

    def __str__(self) -> str:
        return f"the CDN {self.name!r}" if self.role == "cdn" else f"the {self.role}"

    @classmethod
    def of(cls, subject: x509.Name) -> "Identity":
        roles = subject.get_attributes_for_oid(NameOID.ORGANIZATIONAL_UNIT_NAME)
        names = subject.get_attributes_for_oid(NameOID.COMMON_NAME)
        if len(roles) != 1 or len(names) != 1:
            raise InputError("the certificate does not name one role (OU) and one party (CN)")
        return cls(str(roles[0].value), str(names[0].value))

    @property
    def subject(self) -> x509.Name:
        return x509.Name(
            [
                x509.NameAttribute(NameOID.ORGANIZATIONAL_UNIT_NAME, self.role),
                x509.NameAttribute(NameOID.COMMON_NAME, self.name),
            ]
        )


@dataclass(frozen=True)
class Authority:
    """The certificate authority that all parties to a negotiation trust."""

    key: ec.EllipticCurvePrivateKey
    certificate: x509.Certificate

    @classmethod
    def create(cls, days: float, key: ec.EllipticCurvePrivateKey | None = None) -> "Authority":
        key = key or new_key()
        identifier = x509.SubjectKeyIdentifier.from_public_key(key.public_key())
        title = f"cachepact authority {identifier.digest[:4].hex()}"
        name = x509.Name([x509.NameAttribute(NameOID.COMMON_NAME, title)])
        builder = _builder(name, name, key.public_key(), days, is_authority=True)
        return cls(key, builder.sign(key, hashes.SHA256()))

    def certify(
        self, request: x509.CertificateSigningRequest, hosts: Sequence[str], days: float
    ) -> x509.Certificate:
        """Issue a certificate for the request's key and identity, and copy nothing else from it."""
        identity, key = Identity.of(request.subject), request.public_key()
        if not request.is_signature_valid:
            raise InputError("the request is not signed by its own key")
        if not isinstance(key, ec.EllipticCurvePublicKey) or key.curve.name != "secp256r1":
            raise InputError("the request's key is not P-256; make one with `cachepact keys new`")
        serves = identity.role == "mediator"
        if serves and not hosts:
            raise InputError("give --host for each name or IP address that the agents will dial")
        if hosts and not serves:
            raise InputError("only the mediator is dialled, so only its certificate takes --host")
        usage = ExtendedKeyUsageOID.SERVER_AUTH if serves else ExtendedKeyUsageOID.CLIENT_AUTH
        issuer = x509.AuthorityKeyIdentifier.from_issuer_public_key(self.key.public_key())
        builder = (
            _builder(identity.subject, self.certificate.subject, key, days, is_authority=False)
            .add_extension(x509.ExtendedKeyUsage([usage]), critical=False)
            .add_extension(issuer, critical=False)
        )
        if hosts:
            names = x509.SubjectAlternativeName([_general_name(host) for host in hosts])
            builder = builder.add_extension(names, critical=False)
        return builder.sign(self.key, hashes.SHA256())


def new_key() -> ec.EllipticCurvePrivateKey:
    return ec.generate_private_key(ec.SECP256R1())


def signing_request(
    identity: Identity, key: ec.EllipticCurvePrivateKey
) -> x509.CertificateSigningRequest:
    builder = x509.CertificateSigningRequestBuilder().subject_name(identity.subject)
    return builder.sign(key, hashes.SHA256())


def hosts_of(certificate: x509.Certificate) -> list[str]:
    """Return the host names and IP addresses for which the certificate is valid."""
    try:
        names = certificate.extensions.get_extension_for_class(x509.SubjectAlternativeName)
    except x509.ExtensionNotFound:
        return []
    return [str(name.value) for name in names.value]


def canonical_host(host: str) -> str:
    """Spell a name or an address as TLS libraries match it against a certificate."""
    with suppress(OSError, ValueError):
        address = host.strip("[]").partition("%")[0]  # A zone means something only on this host.
        return socket.inet_ntop(socket.AF_INET6, socket.inet_pton(socket.AF_INET6, address))
    with suppress(UnicodeError):
        host = host.encode("idna").decode()
    return host.strip("[]").lower().removesuffix(".")


def covers(certificate: x509.Certificate, host: str) -> bool:
    return canonical_host(str(_general_name(host).value)) in map(
        canonical_host, hosts_of(certificate)
    )


def is_issued_by(certificate: x509.Certificate, authority: x509.Certificate) -> bool:
    try:
        certificate.verify_directly_issued_by(authority)
    except (ValueError, TypeError, InvalidSignature):
        return False
    return True


def validity_problem(certificate: x509.Certificate) -> str | None:
    """Say why the certificate is not valid now, or return None if it is."""
    now = datetime.now(UTC)
    if now > certificate.not_valid_after_utc:
        return f"expired on {certificate.not_valid_after_utc:%Y-%m-%d %H:%M} UTC"
    if now < certificate.not_valid_before_utc:
        start = f"{certificate.not_valid_before_utc:%Y-%m-%d %H:%M} UTC"
        return f"is not valid before {start} (is this host's clock right?)"
    return None


def expiry_notice(certificate: x509.Certificate) -> str | None:
    """Say when the certificate expires, if within 30 days and the last third of its life."""
    start, end = certificate.not_valid_before_utc, certificate.not_valid_after_utc
    if end - datetime.now(UTC) < min(_NOTICE, (end - start) / 3):
        return f"expires on {end:%Y-%m-%d %H:%M} UTC"
    return None


def _general_name(host: str) -> x509.GeneralName:
    name = canonical_host(host)
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        if not re.fullmatch(r"[a-z0-9_][a-z0-9_.-]*", name):
            raise InputError(
                f"{host!r} is not a host name or an IP address; give it without a port"
            ) from None
        return x509.DNSName(name)


def _builder(
    subject: x509.Name,
    issuer: x509.Name,
    key: ec.EllipticCurvePublicKey,
    days: float,
    *,
    is_authority: bool,
) -> x509.CertificateBuilder:
    now = datetime.now(UTC)
    end = now + timedelta(days=days)
    usage = x509.KeyUsage(
        digital_signature=not is_authority,
        key_cert_sign=is_authority,
        crl_sign=is_authority,
        content_commitment=False,
        key_encipherment=False,
        data_encipherment=False,
        key_agreement=False,
        encipher_only=False,
        decipher_only=False,
    )
    constraints = x509.BasicConstraints(ca=is_authority, path_length=0 if is_authority else None)
    return (
        x509.CertificateBuilder()
        .subject_name(subject)
        .issuer_name(issuer)
        .public_key(key)
        .serial_number(x509.random_serial_number())
        .not_valid_before(min(now, end) - _CLOCK_SKEW)
        .not_valid_after(end)
        .add_extension(constraints, critical=True)
        .add_extension(usage, critical=True)
        .add_extension(x509.SubjectKeyIdentifier.from_public_key(key), critical=False)
    )
