"""A feed as one signed JSON document. docs/reference/stored-formats.md defines it."""

import json
import re
from collections.abc import Mapping
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, NamedTuple

import rfc8785
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachepact.agreement.keys.signing import is_signed, public_text
from cachepact.errors import CachepactError
from cachepact.outputs.files import write_durably
from cachepact.serving.feed.rule import SCALE, Costs

KIND, FORMAT = "cachepact feed", 1
MOST_BYTES = 1 << 30
_MOST_COST = 2**53 - 1
_ENDING = re.compile(rb',"signature":"([0-9a-f]{128})"}\s*\Z')
"""The signature is last in the order of RFC 8785, so what comes before it is the signed text."""


class Region(NamedTuple):
    """A region's costs, and when they expire, in seconds since 1970."""

    costs: Costs
    expires: float


class Document(NamedTuple):
    """A verified feed, with the public key that signed it."""

    key: str
    issued: float
    regions: dict[str, Region]


class BadFeed(CachepactError):
    """A feed cannot be used. ``cause`` is the outcome under which its lists are counted."""

    def __init__(self, cause: str, text: str) -> None:
        super().__init__(text)
        self.cause = cause


def write_document(
    path: Path, key: Ed25519PrivateKey, issued: float, regions: Mapping[str, tuple[Costs, float]]
) -> None:
    """Sign each region's costs and expiry, and replace the file in one step."""
    signed = _canonical(
        {
            "kind": KIND,
            "format": FORMAT,
            "key": public_text(key),
            "issued": time_text(issued),
            "expires": time_text(max(expires for _, expires in regions.values())),
            "regions": [_stored(name, *regions[name]) for name in sorted(regions)],
        }
    )
    write_durably(path, signed[:-1], f',"signature":"{key.sign(signed).hex()}"}}\n'.encode())


def _canonical(value: object) -> bytes:
    """Return RFC 8785's form many times faster, for ASCII keys and no numbers but whole ones."""
    return json.dumps(value, sort_keys=True, separators=(",", ":"), ensure_ascii=False).encode()


def time_text(seconds: float) -> str:
    return f"{datetime.fromtimestamp(seconds, UTC).isoformat(timespec='milliseconds')[:-6]}Z"


def _stored(name: str, costs: Costs, expires: float) -> dict[str, Any]:
    """Group the titles by cost. Sorting them leaves no trace of the order of their requests."""
    groups: dict[int, list[str]] = {}
    for title, cost in costs.by_title.items():
        groups.setdefault(round(cost * SCALE), []).append(title)
    return {
        "name": name,
        "expires": time_text(expires),
        "mean": round(costs.mean * SCALE),
        "unlisted": round(costs.unlisted * SCALE),
        "costs": [[cost, sorted(groups[cost])] for cost in sorted(groups)],
    }


def is_feed(path: Path) -> bool:
    """Tell from its first bytes whether a file is one that ``write_document`` wrote."""
    try:
        with path.open("rb") as file:
            return f'"kind":"{KIND}"'.encode() in file.read(500)
    except OSError:
        return False


def read_document(path: Path, key: str | None) -> Document:
    """Read a feed, and verify it with ``key`` or else with the key that it names.

    Raises:
        BadFeed: It is missing, damaged, forged or of an unsupported format.
    """
    try:
        if not path.is_file():
            raise BadFeed("missing", f"there is no file {path}")
        if path.stat().st_size > MOST_BYTES:
            raise BadFeed("damaged", f"{path} is over the limit of {MOST_BYTES >> 20} MB")
        content = path.read_bytes()
    except OSError as error:
        raise BadFeed("missing", f"cannot read {path}: {error.strerror or error}") from None
    try:
        stored = _verified(content, path, key)
        regions = {_text(own["name"]): _region(own) for own in stored["regions"]}
        if not 0 < len(regions) == len(stored["regions"]):
            raise ValueError
        return Document(stored["key"], _seconds(stored["issued"]), regions)
    except (ValueError, TypeError, LookupError, AttributeError, OverflowError, RecursionError):
        raise BadFeed("damaged", f"{path} is damaged, or is no feed of `cachepact feed`") from None


def _verified(content: bytes, path: Path, key: str | None) -> Any:
    """Return what is signed. A file that was reformatted on its way takes longer."""
    if ending := _ENDING.search(content, max(len(content) - 200, 0)):
        signed, signature = content[: ending.start()] + b"}", ending[1].decode()
        stored = json.loads(signed)
    else:
        stored = json.loads(content)
        signed, signature = b"", stored.pop("signature", "")
    if stored["kind"] != KIND:
        raise ValueError
    if (version := stored["format"]) != FORMAT:
        text = f"{path} has format {int(version)}, and this release reads {FORMAT}"
        raise BadFeed("unsupported", f"{text}; upgrade cachepact")
    if key not in (None, signer := _text(stored["key"])):
        raise BadFeed("forged", f"{path} is not signed with the key {key}")
    if not is_signed(signer, signature, signed) and not is_signed(
        signer, signature, rfc8785.dumps(stored)
    ):
        raise BadFeed("forged", f"{path} is not what was signed")
    return stored


def _region(stored: Any) -> Region:
    by_title: dict[str, float] = {}
    for cost, titles in stored["costs"]:
        if type(titles) is not list or {*map(type, titles)} - {str}:
            raise TypeError
        by_title |= dict.fromkeys(titles, _cost(cost))
    costs = Costs(by_title, _cost(stored["unlisted"]), _cost(stored["mean"]))
    return Region(costs, _seconds(stored["expires"]))


def _cost(stored: object) -> float:
    if type(stored) is not int or abs(stored) > _MOST_COST:
        raise ValueError
    return stored / SCALE


def _text(stored: object) -> str:
    if not isinstance(stored, str):
        raise TypeError
    return stored


def _seconds(stored: str) -> float:
    if not stored.endswith("Z"):
        raise ValueError
    return datetime.fromisoformat(stored).timestamp()
