"""Finding a party's transcript and data, and auditing the one against the other."""

from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from cachepact.agreement.digests import agenda_digest
from cachepact.arrays import Floats
from cachepact.audit.party import Audit, audit_party
from cachepact.bargaining.parties import CdnParty, CpParty, open_cdn, open_cp
from cachepact.errors import InputError
from cachepact.folders.deal import read_network
from cachepact.folders.deal_provider import ProviderReader
from cachepact.protocol.terms import Mode, Terms
from cachepact.tables import Columns, Ids, Problems, Tables
from cachepact.wire.exchanges import read_exchanges
from cachepact.wire.opening import decode_agenda, decode_disclosure, decode_offers
from cachepact.wire.rounds import REQUESTS, decode_setting
from cachepact.wire.stream import parse
from cachepact.wire.transcript import TRANSCRIPT, read_entries
from cachepact.wire.v1 import negotiation_pb2 as pb


@dataclass
class _Frame:
    """What a transcript holds beside the rounds."""

    opening: pb.Open | None = None
    disclosure: pb.Disclosure | None = None
    final: pb.Setting | None = None
    mode: Mode = "dcr"


def audit_folders(data: Path, results: Path) -> list[Audit]:
    """Audit an agent's output folder or, given that of ``negotiate``, each party in it.

    Args:
        data: The party's own tables, or a deal folder that holds them.
    """
    if not data.is_dir():
        raise InputError(f"{data}: there is no such folder")
    places = [results, results / "cp", results / "cdn", *sorted(results.glob("cdn/*/"))]
    found = [place / TRANSCRIPT for place in places if (place / TRANSCRIPT).is_file()]
    if not found:
        raise InputError(f"{results} holds no {TRANSCRIPT}; name the folder that an agent wrote")
    return [_audit(data, path) for path in found]


def _audit(data: Path, transcript: Path) -> Audit:
    frame = _read_frame(transcript)
    if frame.opening is None:
        raise InputError(f"{transcript} ends before the first round, so nothing was proposed")
    terms = Terms(decode_offers(frame.opening.offers))
    party: CpParty | CdnParty
    if frame.disclosure is not None:
        party = _open_cp(_within(data, "cp"), terms, frame.disclosure)
    else:
        message, (offer,) = frame.opening.agenda, terms.offers
        agenda, folder = decode_agenda(message), _within(_within(data, "cdn"), offer.name)
        network = read_network(folder, agenda, frame.mode, others_ok=message.is_slice)
        party = open_cdn(network, agenda, offer, frame.mode)
    final = None if frame.final is None else decode_setting(frame.final, party.agenda)
    exchanges = ((each.request, each.reply) for each in read_exchanges(transcript))
    return audit_party(party, terms.offers, exchanges, final)


def _read_frame(transcript: Path) -> _Frame:
    frame, is_disclosing = _Frame(), False
    for entry in read_entries(transcript):
        if entry.message is None:
            raise InputError(
                f"{transcript} is the mediator's, which stores no messages; audit an agent's folder"
            )
        if entry.sent:
            if is_disclosing:
                frame.disclosure = parse(pb.AgentMessage, entry.message).disclosure
            continue
        message = parse(pb.MediatorMessage, entry.message)
        kind = message.WhichOneof("body")
        is_disclosing = kind == "disclose"
        if kind == "open":
            frame.opening = message.open
        elif kind == "ratify":
            frame.final = message.ratify.setting
        elif kind in REQUESTS and getattr(message, kind).setting.HasField("basis"):
            frame.mode = "ccrcache"
    return frame


def _open_cp(folder: Path, terms: Terms, disclosure: pb.Disclosure) -> CpParty:
    agenda, shares = decode_disclosure(disclosure, terms.names)
    table = _shares_table(agenda.users, terms.names, shares) if len(shares) > 1 else None
    problems = Problems()
    provider = ProviderReader(Tables(folder), problems).read(terms, table)
    if provider is None:
        raise problems.error()
    if agenda_digest(provider.agenda) != agenda_digest(agenda):
        raise InputError(f"{folder} does not give the agenda that the transcript disclosed")
    return open_cp(replace(provider, shares=shares), terms)


def _shares_table(users: tuple[str, ...], cdns: tuple[str, ...], shares: Floats) -> Columns:
    cdn, user = np.array(np.nonzero(shares), np.int32)
    return {"user": Ids(user, users), "cdn": Ids(cdn, cdns), "share": shares[cdn, user]}


def _within(folder: Path, name: str) -> Path:
    return folder / name if (folder / name).is_dir() else folder
