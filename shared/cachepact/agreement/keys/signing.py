"""Ed25519 signatures. A public key is one line of text, so that it can be read out and pinned."""

import re
from pathlib import Path

from cryptography.exceptions import InvalidSignature
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey, Ed25519PublicKey

from cachepact.errors import InputError

_PREFIX = "ed25519:"
PUBLIC_KEY = _PREFIX + "[0-9a-f]{64}"


def public_text(key: Ed25519PrivateKey) -> str:
    return _PREFIX + key.public_key().public_bytes_raw().hex()


def is_signed(public_key: str, signature: str, message: bytes) -> bool:
    try:
        key = Ed25519PublicKey.from_public_bytes(bytes.fromhex(public_key.removeprefix(_PREFIX)))
        key.verify(bytes.fromhex(signature), message)
    except (ValueError, InvalidSignature):
        return False
    return True


def read_public_key(value: str, base: Path = Path()) -> str:
    """Return the key that ``value`` spells out, or read it from that file under ``base``."""
    text = value.strip()
    if not text.startswith(_PREFIX):
        try:
            text = (base / value).read_text(encoding="utf-8-sig", errors="replace").strip()
        except OSError as error:
            raise InputError(
                f"cannot read the signing key {base / value}: {error.strerror}; "
                "run `cachepact pair accept`, or get signing.pub from that party"
            ) from None
    if not re.fullmatch(PUBLIC_KEY, text.lower()):
        raise InputError(f"{value} is not a public signing key, the one line of a signing.pub")
    return text.lower()
