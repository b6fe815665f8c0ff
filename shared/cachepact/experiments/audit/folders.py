"""Finding a party's transcript and data, and auditing the one against the other."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from cachepact.agreement.bid_file import read_bid
from cachepact.bargaining.bidder import Bidder
from cachepact.bargaining.cdn import CdnParty
from cachepact.bargaining.cp import CpParty, open_cp
from cachepact.bargaining.deal import Deal, Network, Provider
from cachepact.bargaining.in_memory import InMemorySealed
from cachepact.errors import InputError
from cachepact.experiments.audit.party import Audit, audit_party
from cachepact.experiments.audit.sealed import Evidence, SealedAudit, audit_sealed, rehearse
from cachepact.formats.workbooks.paths import require_folder
from cachepact.outputs.manifest import BID, TRANSCRIPT
from cachepact.outputs.results import party_folders
from cachepact.protocol.engine import Options
from cachepact.protocol.messages import Bid, Setting, final_tender
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import CP
from cachepact.runtime.transcript_header import TranscriptHeader, read_header
from cachepact.runtime.wire.exchanges import read_exchanges


def audit_folders(data: Path, results: Path) -> list[Audit] | list[SealedAudit]:
    """Audit an agent's output folder or, given that of ``negotiate``, each party in it.

    Args:
        data: The party's own tables, or a deal folder that holds them.
    """
    require_folder(data)
    places = [
        results,
        *(place for place in party_folders(results) if place != results / "mediator"),
    ]
    found = [place / TRANSCRIPT for place in places if (place / TRANSCRIPT).is_file()]
    if not found:
        raise InputError(f"{results} holds no {TRANSCRIPT}; name the folder that an agent wrote")
    opened = [_Opened.of(data, path) for path in found]
    if not opened[0].header.is_sealed:
        return [own.audit_rounds() for own in opened]
    evidence = _rehearsed({own.party.name: own for own in opened})
    return [own.audit_bid(evidence.get(own.party.name)) for own in opened]


class _Opened(NamedTuple):
    """A party as it negotiated, from its ``tables`` and its transcript."""

    transcript: Path
    header: TranscriptHeader
    tables: Provider | Network
    party: CpParty | CdnParty

    @classmethod
    def of(cls, data: Path, transcript: Path) -> Self:
        header = read_header(transcript)
        if header.disclosure is not None:
            provider = header.read_cp(data)
            opened = cls(transcript, header, provider, open_cp(provider, header.terms))
        else:
            agenda, network = header.read_cdn(data)
            cdn = CdnParty(network, agenda, header.terms.offers[0], header.mode)
            opened = cls(transcript, header, network, cdn)
        if header.holds_out:
            opened.party.hold_out()
        return opened

    def audit_rounds(self) -> Audit:
        transcript, header, _, party = self
        final, order = header.final_setting(party.agenda), header.secret_order(party.agenda)
        exchanges = ((each.request, each.reply) for each in read_exchanges(transcript))
        return audit_party(party, header.terms.offers, exchanges, final, order)

    def audit_bid(self, evidence: list[Evidence] | None) -> SealedAudit:
        transcript, header, _, party = self
        final, offers = header.final_setting(party.agenda), header.terms.offers
        bid, deal = Bidder(party, offers, b"").answer(final_tender(final or Setting(()))), None
        assert isinstance(bid, Bid)
        if final is not None and (order := header.secret_order(party.agenda)):
            kept = read_bid(transcript.with_name(BID))
            _check_bid(order.move(Sparse(np.arange(party.agenda.pairs), bid.coefficient)), kept.bid)
            deal = final, order.inverse.move(kept.deal.policy)
        return audit_sealed(party, offers, bid, deal, evidence)


def _check_bid(again: Sparse, kept: Bid) -> None:
    """Raise InputError unless the two are the same but for the secret scale."""
    own, true = (v / (np.abs(v).max() or 1.0) for v in (again.value, kept.coefficient))
    if own.shape != true.shape or np.abs(own - true).max() > 1e-9:
        raise InputError(
            "this data does not give the bid in the results; name the folder as it was during the "
            "negotiation. A party with a `utility` of its own cannot be audited"
        )


def _rehearsed(opened: Mapping[str, _Opened]) -> dict[str, list[Evidence]]:
    """Return each party's evidence, or nothing unless all the parties are here."""
    if CP not in opened or not isinstance(provider := opened[CP].tables, Provider):
        return {}
    terms = opened[CP].header.terms
    networks = {name: own.tables for name, own in opened.items() if isinstance(own.tables, Network)}
    if any(offer.name not in networks for offer in terms.bargaining):
        return {}
    mode = opened[terms.bargaining[0].name].header.mode
    negotiation = InMemorySealed(Deal(terms, provider, networks), Options(mode))
    for name, party in negotiation.parties.items():
        if opened[name].header.holds_out:
            party.hold_out()
    return rehearse(negotiation)
