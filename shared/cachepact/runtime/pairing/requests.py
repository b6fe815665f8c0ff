"""An agent's request, and what the requests of all agents allow together."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from cachepact.agreement.keys.folder import REQUEST, SIGNING_PUBLIC, read_request, read_signing_key
from cachepact.agreement.keys.signing import public_text
from cachepact.errors import InputError
from cachepact.formats.text.toml import read_toml
from cachepact.inputs.terms import TERM_KEYS, terms_from, terms_mapping
from cachepact.protocol.terms import CP, Offer, Terms, power_text
from cachepact.runtime.config import without_sealed_terms
from cachepact.runtime.pairing.documents import Request

MEDIATOR = "mediator"
_TAKEN = (CP, MEDIATOR, Path(SIGNING_PUBLIC).stem)
"""A CDN with such a name would share a file or a fingerprint's label with another party."""


def check_names(terms: Terms) -> None:
    if taken := [name for name in terms.names if name.casefold() in _TAKEN]:
        raise InputError(f"a CDN cannot be named {taken[0]!r}; give it another name in the terms")


def request_of(config: Path, keys: Path) -> Request:
    """Return the request that goes with an agent's config and keys. It is the same each time."""
    content = read_toml(config)
    terms = terms_from({key: content[key] for key in TERM_KEYS if key in content}, str(config))
    return Request.model_construct(
        mediator=content.get("mediator"),
        mode=content.get("mode", "dcr"),
        sealed=content.get("sealed", False),
        signing_key=public_text(read_signing_key(keys)),
        certificate_request=read_request(keys / REQUEST),
        terms=without_sealed_terms(terms_mapping(terms)),
    )


def public_terms(stated: Mapping[str, Any], where: str) -> Terms:
    """Read a request's terms. Their price only stands in for the one that is not told."""
    terms = terms_from(without_sealed_terms(stated) | {"price": 1}, where)
    check_names(terms)
    return terms


def read_requests(paths: Sequence[Path]) -> tuple[dict[str, Request], Terms]:
    """Return the requests by party, and the terms that all of them allow.

    Raises:
        InputError: A request is missing, repeated or not wanted, or differs from the CP's.
    """
    requests: dict[str, Request] = {}
    files: dict[str, Path] = {}
    for path in paths:
        request = Request.read(path)
        party = request.identity
        if party.role == MEDIATOR or (party.role == "cdn" and party.name == CP):
            raise InputError(f"{path} asks to be {party}, which is no agent's name")
        if party.name in files:
            raise InputError(f"{files[party.name]} and {path} are both from {party}; give one")
        requests[party.name], files[party.name] = request, path
    if CP not in requests:
        raise InputError("the CP's request is missing; give all the requests at once")
    stated = {name: public_terms(own.terms, str(files[name])) for name, own in requests.items()}
    terms = stated.pop(CP)
    wanted = {offer.name: offer for offer in terms.bargaining}
    problems = [
        f"the request of the CDN {name!r} is missing, though the CP's terms name it"
        for name in wanted
        if name not in requests
    ]
    for name, own in stated.items():
        if name not in wanted:
            problems.append(
                f"{files[name]} is from the CDN {name!r}, but the CP bargains only with "
                f"{', '.join(wanted)}; both must have the same [cdn.NAME] in their terms"
            )
        elif own.names != (name,):
            problems.append(f"{files[name]} has the terms of another CDN than {name!r}")
        else:
            problems += (
                f"different terms: {subject} {at_cp} at the CP and {at_cdn} at {name}; have one of "
                "them make a new request"
                for subject, at_cp, at_cdn in _differences(
                    (requests[CP], requests[name]), wanted[name], own.offers[0]
                )
            )
    if problems:
        raise InputError(problems)
    offers = (_overlap(o, stated[o.name].offers[0]) if o.bargains else o for o in terms.offers)
    return requests, Terms(tuple(offers))


def _differences(
    requests: tuple[Request, Request], cp: Offer, cdn: Offer
) -> Iterator[tuple[str, ...]]:
    """Yield the subject of each difference between the CP and a CDN, and their two values."""
    for key in ("mode", "sealed"):
        values = [str(getattr(request, key)).lower() for request in requests]
        if values[0] != values[1]:
            yield f"`{key}` is", *values
    if cp.power != cdn.power:
        yield "`power` is", *(power_text({CP: 1.0, cp.name: side.power}) for side in (cp, cdn))
    if max(cp.low, cdn.low) > min(cp.high, cdn.high):
        ends = (dict.fromkeys((side.low, side.high)) for side in (cp, cdn))
        yield "the discounts do not overlap, being", *(" to ".join(map(str, own)) for own in ends)


def _overlap(one: Offer, other: Offer) -> Offer:
    return replace(one, low=max(one.low, other.low), high=min(one.high, other.high))
