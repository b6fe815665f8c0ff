"""Setting up between companies, as the commands under ``cachepact pair`` do.

Each function can be run again, also after a kill: it keeps the keys that it finds, makes those that
are missing, and writes every file in one step.
"""

import ipaddress
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from cryptography.hazmat.primitives.serialization import Encoding

from cachepact.agreement.keys import folder as files
from cachepact.agreement.keys.certificates import Identity, canonical_host
from cachepact.agreement.keys.fingerprints import authority_fingerprint, key_fingerprint
from cachepact.api.arguments import AnyPath, check_whole, list_of
from cachepact.api.keys import check_keys
from cachepact.api.setup import config_terms
from cachepact.errors import InputError
from cachepact.formats.paths import path_of
from cachepact.limits import MAX_VALID_DAYS
from cachepact.outputs.files import write_durably
from cachepact.outputs.notices import warn_user
from cachepact.protocol.modes import Mode, check_mode
from cachepact.protocol.terms import CP
from cachepact.runtime.config import refuse_round_limits
from cachepact.runtime.pairing.configs import checked_settings, must_write, replace_file, seen_from
from cachepact.runtime.pairing.documents import Reply
from cachepact.runtime.pairing.replies import check_reply, confirm, pin_path
from cachepact.runtime.pairing.requests import MEDIATOR, check_names, read_requests, request_of
from cachepact.runtime.settings import split_address
from cachepact.runtime.templates import config_text, own_offer

FINGERPRINT = "fingerprint.txt"
"""The file in which each party finds the fingerprint that it reads out."""

_KEYS, _AUTHORITY = "keys", "authority"
_AUTHORITY_DAYS = 3650


def pair_request(
    role: str,
    folder: AnyPath = ".",
    *,
    terms: AnyPath,
    mediator: str,
    name: str | None = None,
    data: AnyPath | None = None,
    shares: AnyPath | None = None,
    mode: Mode = "dcr",
    sealed: bool = False,
    settings: Mapping[str, Any] | None = None,
    force: bool = False,
) -> Path:
    """Make an agent's keys and config, and the request that it sends to the mediator.

    The request has the public keys, the address, the mode, the CDNs' names, the discounts and the
    power. It has no price, period, currency or data. Keys that are in the folder already are kept.

    Args:
        role: ``"cp"`` or ``"cdn"``.
        folder: Where to write ``keys/``, ``ROLE.toml``, the request and ``fingerprint.txt``.
        terms: A ``terms.toml`` or a workbook.
        mediator: The ``HOST:PORT`` that this agent dials.
        name: Which CDN of the terms this is, if they have several.
        data: The party's tables, by default ``data`` in the folder.
        shares: With several CDNs, the CP's table of shares, by default ``shares.csv`` there.
        mode: What the parties bargain over.
        sealed: Negotiate by sealed bids, as all agents then must.
        settings: Other keys of the config. Paths in them are relative to the folder.
        force: Replace a config that says something else. A copy of it is kept.

    Returns:
        The request's path.

    Raises:
        InputError: An argument is not valid, or the folder has another party's keys or config.

    Examples:
        >>> import cachepact
        >>> cachepact.deal_scenario(users=5, items=50).write("deal")
        >>> given = {"terms": "deal/terms.toml", "mediator": "127.0.0.1:7443"}
        >>> cachepact.pair_request("cp", "cp", data="deal/cp", **given).name
        'cp.request'
    """
    if role not in ("cp", "cdn"):
        raise InputError(f"only the cp and a cdn make a request, not {role!r}")
    folder = path_of(folder, "folder")
    tables = folder / "data" if data is None else path_of(data, "data")
    stated = config_terms(role, path_of(terms, "terms"), tables)
    check_names(stated)
    identity = Identity(role, (name or CP) if role == "cp" else own_offer(stated, name).name)
    places = {"data": tables}
    if role == "cp" and len(stated.offers) > 1:
        places["shares"] = folder / "shares.csv" if shares is None else path_of(shares, "shares")
    elif shares is not None:
        raise InputError("only a CP with several CDNs takes --shares")
    chosen = {key: seen_from(folder, place) for key, place in places.items()}
    chosen |= checked_settings(settings) | {"mode": check_mode(mode)}
    text = config_text(role, stated, mediator, None, name, sealed=sealed, settings=chosen)
    config, keys = folder / f"{role}.toml", folder / _KEYS
    is_new = must_write(config, text, force=force)
    files.complete_keys(keys, identity)
    if is_new:
        replace_file(config, text.encode(), mode=0o600)
    request, path = request_of(config, keys), folder / f"{identity.name}.request"
    write_durably(folder / FINGERPRINT, f"{key_fingerprint(request.signing_key)}\n".encode())
    write_durably(path, request.signed(files.read_signing_key(keys)))
    for key, place in places.items():
        if not place.exists():
            warn_user(f"{place} is not there yet. The agent needs it, unless you give --{key}.")
    return path


def pair_mediate(
    requests: Iterable[AnyPath],
    folder: AnyPath = ".",
    *,
    bind: str | None = None,
    hosts: Iterable[str] | str = (),
    days: int = 365,
    settings: Mapping[str, Any] | None = None,
    force: bool = False,
) -> dict[str, Path]:
    """Make the mediator's authority, keys and config, and a reply to each agent's request.

    An authority and keys that are in the folder already are kept, and all certificates are renewed.

    Args:
        requests: The files from the CP and from every CDN that bargains.
        folder: Where to write ``authority/``, ``keys/``, ``mediator.toml``, the replies and
            ``fingerprint.txt``.
        bind: Where the mediator listens. It is needed unless all agents dial one loopback address.
        hosts: Names or IP addresses for its certificate, besides those that the agents dial.
        days: How long the certificates are valid.
        settings: Other keys of the config. Paths in them are relative to the folder.
        force: Replace a config that says something else. A copy of it is kept.

    Returns:
        By party, the path of its reply.

    Raises:
        InputError: A request is damaged or missing, or the requests do not agree.

    Examples:
        >>> import cachepact
        >>> cachepact.deal_scenario(users=5, items=50).write("deal")
        >>> given = {"terms": "deal/terms.toml", "mediator": "127.0.0.1:7443"}
        >>> sent = [cachepact.pair_request(r, r, data=f"deal/{r}", **given) for r in ("cp", "cdn")]
        >>> list(cachepact.pair_mediate(sent, "mediator"))
        ['cp', 'cdn']
    """
    check_whole(days, "--days", 1, MAX_VALID_DAYS)
    folder = path_of(folder, "folder")
    asked, terms = read_requests([path_of(path, "requests") for path in list_of(requests)])
    cp, dialled = asked[CP], sorted({request.mediator for request in asked.values()})
    if bind is None and (len(dialled) > 1 or not _is_loopback(cp.mediator)):
        raise InputError(
            f"the agents dial {' and '.join(dialled)}; give --bind with the address to listen on, "
            f"such as 0.0.0.0:{split_address(cp.mediator)[1]} for every interface"
        )
    chosen = checked_settings(settings) | {"mode": check_mode(cp.mode)}
    if cp.sealed:
        refuse_round_limits(chosen)
    text = config_text(
        MEDIATOR, terms, cp.mediator, bind or cp.mediator, None, sealed=cp.sealed, settings=chosen
    )
    config, keys = folder / f"{MEDIATOR}.toml", folder / _KEYS
    is_new = must_write(config, text, force=force)
    own = files.complete_keys(keys, Identity(MEDIATOR, MEDIATOR))
    authority = files.complete_authority(folder / _AUTHORITY, _AUTHORITY_DAYS)
    named = {canonical_host(split_address(address)[0]) for address in dialled}
    certificate = authority.certify(own, sorted(named | set(list_of(hosts))), days)
    if len(named) > 1 and len(terms.offers) > 1:
        warn_user(
            f"every CDN will see {', '.join(sorted(named))} in the mediator's certificate. If that "
            "tells one of its rivals, have all agents dial one name."
        )
    replies = {
        party: Reply.model_construct(
            answers=request.checksum,
            certificate=authority.certify(request.certificate_request, (), days),
            authority=authority.certificate,
            signing_keys={n: o.signing_key for n, o in asked.items() if (n == CP) != (party == CP)},
        )
        for party, request in asked.items()
    }
    replace_file(keys / files.AUTHORITY, authority.certificate.public_bytes(Encoding.PEM))
    files.write_certificate(keys / files.CERTIFICATE, certificate)
    if is_new:
        replace_file(config, text.encode(), mode=0o600)
    fingerprint = authority_fingerprint(authority.certificate)
    write_durably(folder / FINGERPRINT, f"{fingerprint}\n".encode())
    paths = {party: folder / f"{party}.reply" for party in replies}
    for party, reply in replies.items():
        write_durably(paths[party], reply.text())
    return paths


def pair_accept(
    reply: AnyPath,
    folder: AnyPath = ".",
    *,
    fingerprints: Mapping[str, str] | None = None,
    ask: Callable[[str], str] | None = None,
) -> Path:
    """Confirm the keys in the mediator's reply, and only then store them and the certificate.

    Args:
        reply: The file from the mediator.
        folder: The one that was given to ``pair_request``.
        fingerprints: By name, the fingerprint that each counterparty has told you directly. A key
            that was confirmed before needs none. That of ``"mediator"`` confirms its authority,
            and is needed only if the authority has changed.
        ask: Is given a question for each fingerprint that is missing, and returns the answer.

    Returns:
        The path of the config, which is now ready to start.

    Raises:
        InputError: The reply is damaged, stale or another party's, or a key is not confirmed.

    Examples:
        >>> import cachepact, pathlib
        >>> cachepact.deal_scenario(users=5, items=50).write("deal")
        >>> given = {"terms": "deal/terms.toml", "mediator": "127.0.0.1:7443"}
        >>> sent = [cachepact.pair_request(r, r, data=f"deal/{r}", **given) for r in ("cp", "cdn")]
        >>> replies = cachepact.pair_mediate(sent, "mediator")
        >>> heard = pathlib.Path("cdn/fingerprint.txt").read_text()  # In real life, by phone.
        >>> cachepact.pair_accept(replies["cp"], "cp", fingerprints={"cdn": heard}).name
        'cp.toml'
    """
    path, folder = path_of(reply, "reply"), path_of(folder, "folder")
    answer, keys = Reply.read(path), folder / _KEYS
    if not (keys / files.REQUEST).exists():
        raise InputError(f"{folder} has no keys; give the --folder in which the request was made")
    role = Identity.of(files.read_request(keys / files.REQUEST).subject).role
    if role == MEDIATOR:
        raise InputError(f"{folder} is the mediator's folder; only an agent accepts a reply")
    config = folder / f"{role}.toml"
    request = request_of(config, keys)
    check_reply(answer, path, request, keys)
    confirm(answer, request, keys, fingerprints or {}, ask)
    replace_file(keys / files.AUTHORITY, answer.authority.public_bytes(Encoding.PEM))
    for party, key in answer.signing_keys.items():
        replace_file(pin_path(keys, party), f"{key}\n".encode())
    files.write_certificate(keys / files.CERTIFICATE, answer.certificate)
    check_keys(keys)
    return config


def _is_loopback(address: str) -> bool:
    host = split_address(address)[0]
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
