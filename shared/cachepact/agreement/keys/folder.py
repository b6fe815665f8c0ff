"""A party's folder of keys, and an authority's. Private keys never leave their folder.

Private keys are written first, and what is made from them afterwards. So a set that a kill has cut
short is completed by running the command again, and no key is ever replaced.
"""

import stat
import sys
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from datetime import datetime
from pathlib import Path
from typing import TypeVar

from cryptography import x509
from cryptography.exceptions import UnsupportedAlgorithm
from cryptography.hazmat.primitives import serialization
from cryptography.hazmat.primitives.asymmetric.ec import EllipticCurvePrivateKey
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachepact.agreement.keys.certificates import (
    Authority,
    Identity,
    covers,
    expiry_notice,
    hosts_of,
    is_issued_by,
    new_key,
    signing_request,
    validity_problem,
)
from cachepact.agreement.keys.signing import public_text
from cachepact.errors import InputError
from cachepact.outputs.files import write_durably
from cachepact.outputs.notices import warn_user

AUTHORITY_KEY, AUTHORITY = "authority.key", "authority.crt"
TLS_KEY, REQUEST, CERTIFICATE = "tls.key", "tls.csr", "tls.crt"
SIGNING_KEY, SIGNING_PUBLIC = "signing.key", "signing.pub"

_PEM = serialization.Encoding.PEM
_T = TypeVar("_T")


@dataclass(frozen=True, repr=False)
class Credentials:
    """What a process presents and trusts in a TLS handshake."""

    identity: Identity
    key_pem: bytes
    certificate_pem: bytes
    authority_pem: bytes
    folder: Path

    @property
    def expiry(self) -> datetime:
        pems = self.certificate_pem, self.authority_pem
        return min(x509.load_pem_x509_certificate(pem).not_valid_after_utc for pem in pems)

    def invalid(self) -> list[str]:
        """Return the cause and the remedy for each certificate that is not valid now."""
        return self._findings(validity_problem)

    def expiring(self) -> list[str]:
        """Return a warning for each of the two certificates that will expire soon."""
        return self._findings(expiry_notice)

    def _findings(self, test: Callable[[x509.Certificate], str | None]) -> list[str]:
        return [
            f"{self.folder / name} {finding}; {remedy}"
            for name, pem, remedy in (
                (CERTIFICATE, self.certificate_pem, _sign_again(self.folder)),
                (AUTHORITY, self.authority_pem, "the parties need a new authority"),
            )
            if (finding := test(x509.load_pem_x509_certificate(pem)))
        ]


def create_authority(folder: Path, days: float) -> None:
    _refuse_whole(folder, (AUTHORITY_KEY, AUTHORITY))
    complete_authority(folder, days)


def complete_authority(folder: Path, days: float) -> Authority:
    """Return the authority in the folder, and first make whatever it lacks."""
    _ensure_key(folder / AUTHORITY_KEY, new_key, folder / AUTHORITY)
    if not (folder / AUTHORITY).exists():
        certificate = Authority.create(days, _read_tls_key(folder / AUTHORITY_KEY)).certificate
        write_durably(folder / AUTHORITY, certificate.public_bytes(_PEM), mode=0o644)
    return read_authority(folder)


def read_authority(folder: Path) -> Authority:
    key = _read_tls_key(folder / AUTHORITY_KEY)
    certificate = read_certificate(folder / AUTHORITY)
    if key.public_key() != certificate.public_key():
        raise InputError(f"{folder / AUTHORITY_KEY} is not the key of {folder / AUTHORITY}")
    if problem := validity_problem(certificate):
        raise InputError(f"{folder / AUTHORITY} {problem}; create a new authority")
    return Authority(key, certificate)


def create_keys(folder: Path, identity: Identity) -> x509.CertificateSigningRequest:
    """Write a party's private keys, and the request that the authority is to sign."""
    signing = () if identity.role == "mediator" else (SIGNING_KEY, SIGNING_PUBLIC)
    _refuse_whole(folder, (TLS_KEY, REQUEST, *signing))
    return complete_keys(folder, identity)


def complete_keys(folder: Path, identity: Identity) -> x509.CertificateSigningRequest:
    """Return the party's request for a certificate, and first make whatever its folder lacks."""
    path = folder / REQUEST
    if path.exists() and (owner := Identity.of(read_request(path).subject)) != identity:
        raise InputError(
            f"{folder} holds the keys of {owner}, and keys are never overwritten; name another "
            f"folder for {identity}"
        )
    _ensure_key(folder / TLS_KEY, new_key, path)
    if identity.role != "mediator":
        _ensure_key(folder / SIGNING_KEY, Ed25519PrivateKey.generate, folder / SIGNING_PUBLIC)
        if not (folder / SIGNING_PUBLIC).exists():
            line = f"{public_text(read_signing_key(folder))}\n"
            write_durably(folder / SIGNING_PUBLIC, line.encode(), mode=0o644)
    key = _read_tls_key(folder / TLS_KEY)
    if not path.exists():
        write_durably(path, signing_request(identity, key).public_bytes(_PEM), mode=0o644)
    if (request := read_request(path)).public_key() != key.public_key():
        raise InputError(f"{path} is not for {folder / TLS_KEY}; remove it to have it made again")
    return request


def write_certificate(path: Path, certificate: x509.Certificate) -> None:
    write_durably(path, certificate.public_bytes(_PEM))


def read_certificate(path: Path) -> x509.Certificate:
    return _read(path, x509.load_pem_x509_certificate, "a certificate")


def read_request(path: Path) -> x509.CertificateSigningRequest:
    return _read(path, x509.load_pem_x509_csr, "a signing request")


def read_signing_key(folder: Path) -> Ed25519PrivateKey:
    if not isinstance(key := _read_private(folder / SIGNING_KEY), Ed25519PrivateKey):
        raise InputError(f"{folder / SIGNING_KEY} is not an Ed25519 key")
    return key


def read_credentials(folder: Path, role: str | None = None, host: str | None = None) -> Credentials:
    """Read a party's folder, and name all that would make a handshake fail.

    Args:
        role: The role that the certificate must have.
        host: A name or an address that it must cover.
    """
    key = _read_tls_key(folder / TLS_KEY)
    path = folder / CERTIFICATE
    certificate, authority = read_certificate(path), read_certificate(folder / AUTHORITY)
    try:
        identity = Identity.of(certificate.subject)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    pems = _private_pem(key), certificate.public_bytes(_PEM), authority.public_bytes(_PEM)
    credentials, again, problems = Credentials(identity, *pems, folder), _sign_again(folder), []
    if role and identity.role != role:
        problems.append(f"{path} certifies {identity}, not the role {role}; use that role's keys")
    if key.public_key() != certificate.public_key():
        problems.append(f"{path} was issued for another key than {TLS_KEY}; {again}")
    if not is_issued_by(certificate, authority):
        problems.append(
            f"{path} is from another authority than {folder / AUTHORITY}; "
            "get both files from the one authority that all parties use"
        )
    problems += credentials.invalid()
    if host and not covers(certificate, host):
        named = ", ".join(hosts_of(certificate)) or "no host"
        problems.append(
            f"the name {host} is not in {path}, which has {named}; {again} with --host {host}"
        )
    if problems:
        raise InputError(problems)
    return credentials


def exposed_keys(folder: Path) -> list[str]:
    """Return a warning for each private key that other users of this host can read."""
    if sys.platform == "win32":  # Access lists decide there, and every file has the mode 0o666.
        return []
    return [
        f"other users can read {path}; run chmod 600 on it"
        for path in sorted(folder.glob("*.key"))
        if path.stat().st_mode & stat.S_IROTH
    ]


def _sign_again(folder: Path) -> str:
    return f"have the authority sign {folder / REQUEST} again"


def _private_pem(key: EllipticCurvePrivateKey | Ed25519PrivateKey) -> bytes:
    return key.private_bytes(_PEM, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())


def _refuse_whole(folder: Path, names: Iterable[str]) -> None:
    """Refuse a folder that has all of these files, and announce that any others are completed."""
    found = {name: (folder / name).exists() for name in names}
    if all(found.values()):
        raise InputError(f"{folder / next(iter(found))} exists, and keys are never overwritten")
    if kept := [name for name in found if found[name]]:
        warn_user(f"{folder} holds only a part of a set of keys. It keeps {', '.join(kept)}.")


def _ensure_key(
    path: Path, generate: Callable[[], EllipticCurvePrivateKey | Ed25519PrivateKey], public: Path
) -> None:
    """Make a private key, unless it exists or its ``public`` file shows that it has been lost."""
    if path.exists():
        return
    if public.exists():
        raise InputError(
            f"{public} exists without {path.name}; restore that key, or name another folder"
        )
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise InputError(f"cannot create {path.parent}: {error.strerror}") from None
    write_durably(path, _private_pem(generate()), mode=0o600)


def _read(path: Path, load: Callable[[bytes], _T], what: str) -> _T:
    try:
        return load(path.read_bytes())
    except OSError as error:
        source = "the authority" if path.suffix == ".crt" else "`cachepact keys`"
        raise InputError(f"cannot read {path}: {error.strerror}; it comes from {source}") from None
    except (ValueError, TypeError, UnsupportedAlgorithm):
        raise InputError(f"{path} is not {what} in PEM form") from None


def _read_private(path: Path) -> object:
    return _read(path, lambda data: serialization.load_pem_private_key(data, None), "a plain key")


def _read_tls_key(path: Path) -> EllipticCurvePrivateKey:
    if not isinstance(key := _read_private(path), EllipticCurvePrivateKey):
        raise InputError(f"{path} is not the P-256 key that `cachepact keys` makes")
    return key
