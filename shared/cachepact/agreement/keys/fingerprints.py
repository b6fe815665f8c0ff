"""Fingerprints that two people can compare on the phone: 30 digits of a SHA-256 digest.

Each party has its own, which depends on its key alone. To pass off another key as that party's,
an attacker must hit that one number, which takes some 10^30 or 2^99 tries. One shared number for
both keys would need twice the digits: a mediator chooses the false key on both sides, so any
collision would do, and the birthday bound finds one in the square root of the tries. Signal's
safety numbers have 30 digits for each party too.
"""

import hashlib
import re
import textwrap

from cryptography import x509
from cryptography.hazmat.primitives.serialization import Encoding

from cachepact.errors import InputError

_DIGITS, _GROUP = 30, 5


def key_fingerprint(public_key: str) -> str:
    """Return the fingerprint of a public signing key, given as the line of a ``signing.pub``."""
    return _fingerprint(public_key.encode())


def authority_fingerprint(certificate: x509.Certificate) -> str:
    return _fingerprint(certificate.public_bytes(Encoding.DER))


def read_fingerprint(typed: str) -> str:
    """Return a fingerprint in its usual form, whatever spaces or dashes it was typed with."""
    digits = re.sub(r"[\W_]", "", typed)
    if not re.fullmatch(f"[0-9]{{{_DIGITS}}}", digits):
        raise InputError(f"{typed[:60]!r} is not a fingerprint, which has {_DIGITS} digits")
    return _grouped(digits)


def _fingerprint(data: bytes) -> str:
    number = int.from_bytes(hashlib.sha256(data).digest()) % 10**_DIGITS
    return _grouped(str(number).zfill(_DIGITS))


def _grouped(digits: str) -> str:
    return "-".join(textwrap.wrap(digits, _GROUP))
