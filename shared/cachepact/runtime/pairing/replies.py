"""What an agent checks before it trusts a reply. The rules:

- The reply answers the request that the agent would make now, and certifies the agent's own key.
- A counterparty's key is trusted only if it is pinned already, or has the fingerprint that the
  operator heard from that counterparty. The fingerprint of a key in the reply is never shown, so
  it cannot be confirmed by a glance or by copying it from the screen.
- The first authority is taken on trust unless the mediator's fingerprint is given. A change of
  authority needs that fingerprint.
- Nothing is written until everything has passed.
"""

from collections.abc import Callable, Mapping
from pathlib import Path

from cachepact.agreement.keys.certificates import Identity, is_issued_by, validity_problem
from cachepact.agreement.keys.fingerprints import (
    authority_fingerprint,
    key_fingerprint,
    read_fingerprint,
)
from cachepact.agreement.keys.folder import AUTHORITY, CERTIFICATE, read_certificate
from cachepact.agreement.keys.signing import read_public_key
from cachepact.errors import InputError
from cachepact.outputs.notices import warn_user
from cachepact.protocol.terms import CP
from cachepact.runtime.pairing.documents import Reply, Request
from cachepact.runtime.pairing.requests import MEDIATOR, public_terms

Ask = Callable[[str], str]
"""Is given a question for the operator, and returns the answer."""

_AGAIN = "have the mediator run `cachepact pair mediate` again"


def check_reply(reply: Reply, path: Path, request: Request, keys: Path) -> None:
    """Raise ``InputError`` unless the reply at ``path`` is a current answer to ``request``."""
    own, certificate = request.identity, reply.certificate
    if (party := Identity.of(certificate.subject)) != own:
        raise InputError(f"{path} is for {party}, but {keys} holds the keys of {own}")
    if certificate.public_key() != request.certificate_request.public_key():
        raise InputError(
            f"{path} answers a request with other keys than those in {keys}; send this folder's "
            f"request, and {_AGAIN}"
        )
    if reply.answers != request.checksum:
        raise InputError(
            f"{path} answers a request with other terms or another address than the config now "
            f"has; send the latest request, and {_AGAIN}"
        )
    if not is_issued_by(certificate, reply.authority):
        raise InputError(f"the certificate in {path} is not from the authority in it; {_AGAIN}")
    if problem := validity_problem(certificate) or validity_problem(reply.authority):
        raise InputError(f"a certificate in {path} {problem}; {_AGAIN}")
    if (keys / CERTIFICATE).exists():
        held = read_certificate(keys / CERTIFICATE)
        is_older = certificate.not_valid_before_utc < held.not_valid_before_utc
        if is_older and is_issued_by(held, reply.authority):
            raise InputError(f"{path} is older than the reply that was accepted last")
    cdns = [offer.name for offer in public_terms(request.terms, "the config").bargaining]
    wanted = cdns if own.name == CP else [CP]
    if sorted(reply.signing_keys) != sorted(wanted):
        raise InputError(f"{path} must have the keys of exactly {', '.join(wanted)}; {_AGAIN}")
    if request.signing_key in reply.signing_keys.values():
        raise InputError(
            f"{path} gives this party's own key as a counterparty's; do not use that mediator"
        )


def confirm(
    reply: Reply, request: Request, keys: Path, heard: Mapping[str, str], ask: Ask | None
) -> None:
    """Raise ``InputError`` unless each key in the reply is pinned or has the fingerprint heard."""
    true = {name: key_fingerprint(key) for name, key in reply.signing_keys.items()}
    held = {
        name: key_fingerprint(read_public_key(str(pin)))
        for name in true
        if (pin := pin_path(keys, name)).exists()
    }
    true[MEDIATOR] = authority_fingerprint(reply.authority)
    is_first = not (keys / AUTHORITY).exists()
    held[MEDIATOR] = (
        true[MEDIATOR] if is_first else authority_fingerprint(read_certificate(keys / AUTHORITY))
    )
    if unknown := sorted(set(heard) - set(true)):
        raise InputError(f"--fingerprint names {unknown[0]!r}, which is none of {', '.join(true)}")
    own, problems = key_fingerprint(request.signing_key), []
    for name, expected in true.items():
        fault = None
        if name in heard:
            fault = _mismatch(name, heard[name], expected, own)
        elif held.get(name) != expected:
            state = "has changed" if name in held else "is not confirmed yet"
            need = f"of {name} {state}; ask {name} directly for its fingerprint"
            if ask is None:
                fault = f"the key {need}, and give it as --fingerprint {name}=DIGITS"
            elif fault := _mismatch(name, ask(f"The key {need}, and type it"), expected, own):
                typed = ask(f"Not accepted: {fault}.\nType it again")
                fault = _mismatch(name, typed, expected, own)
        if fault:
            problems.append(fault)
    if problems:
        raise InputError([*problems, "Nothing was written."])
    if is_first and request.sealed and MEDIATOR not in heard:
        warn_user(
            "sealed bids trust the mediator, and nothing has shown that this reply is from it. Ask "
            f"for its fingerprint, and accept again with --fingerprint {MEDIATOR}=DIGITS."
        )


def pin_path(keys: Path, party: str) -> Path:
    """Return the file in which a config expects a counterparty's public key."""
    return keys / f"{party}.pub"


def _mismatch(party: str, typed: str, expected: str, own: str) -> str | None:
    """Say why what was typed does not confirm the key, or return None if it does."""
    try:
        given = read_fingerprint(typed)
    except InputError as error:
        return str(error)
    if given == expected:
        return None
    if given == own:
        return f"that is this party's own fingerprint; give the one that {party} reads out"
    return (
        f"the key of {party} in the reply does not have that fingerprint. Check the digits with "
        f"{party}. If they are right, the key was swapped on the way, so do not use this reply"
    )
