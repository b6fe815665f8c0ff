"""What an agent's transcript holds beside the rounds: enough to set its party up again."""

import json
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from cachepact.agreement.digests import agenda_digest
from cachepact.agreement.document import Agreement
from cachepact.arrays import Floats
from cachepact.bargaining.deal import Network, Provider
from cachepact.bargaining.order import Order
from cachepact.bargaining.renewal import as_disclosed
from cachepact.errors import InputError, Refusal
from cachepact.formats.tables import Columns, Ids, Problems
from cachepact.inputs.deal.cdn import read_network
from cachepact.inputs.deal.cp import ProviderReader
from cachepact.inputs.deal.layout import within
from cachepact.inputs.tables import Tables
from cachepact.outputs.manifest import AGREEMENT, SUMMARY
from cachepact.protocol.agenda import Agenda, Slice
from cachepact.protocol.messages import Setting
from cachepact.protocol.modes import Mode
from cachepact.protocol.terms import Terms
from cachepact.runtime.wire.exchanges import read_round_trips
from cachepact.runtime.wire.opening import decode_agenda, decode_disclosure, decode_offers
from cachepact.runtime.wire.order import decode_order
from cachepact.runtime.wire.rounds import REQUESTS, decode_setting
from cachepact.runtime.wire.tenders import SEALED_REQUESTS
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb


@dataclass(frozen=True, eq=False)
class TranscriptHeader:
    """The opening and the final setting of a negotiation, from an agent's transcript.

    Attributes:
        disclosure: The agenda and the shares that the CP disclosed. None for a CDN.
        final: The setting in which the party signed, as it was sent.
        mode: ``ccrcache`` if a CDN was asked to re-place its caches.
        order: In blind mode, the secret order in which the mediator saw the party's agenda.
        holds_out: Whether the party bargained from its outside option. No message says so, and
            it is read from the summary beside the transcript.
        renews: Whether the negotiation followed another, which changes how tables are read.
        is_sealed: Whether the party gave a sealed bid.
    """

    opening: pb.Open
    disclosure: pb.Disclosure | None
    final: pb.Setting | None
    mode: Mode
    order: pb.Order | None
    holds_out: bool = False
    renews: bool = False
    is_sealed: bool = False

    @property
    def terms(self) -> Terms:
        return Terms(decode_offers(self.opening.offers))

    @property
    def agenda(self) -> Agenda:
        """The party's own agenda."""
        if self.disclosure is None:
            return decode_agenda(self.opening.agenda)
        return decode_disclosure(self.disclosure, self.terms.names)[0]

    def final_setting(self, agenda: Agenda) -> Setting | None:
        """Return the setting in which the party signed, over its own ``agenda``."""
        setting = self.final and decode_setting(self.final, agenda)
        order = self.secret_order(agenda)
        return order.inverse.move(setting) if order else setting

    def secret_order(self, agenda: Agenda) -> Order | None:
        return None if self.order is None else decode_order(self.order, agenda)

    def slice_of(self, cdn: str) -> Agenda:
        if self.disclosure is None:
            return decode_agenda(self.opening.agenda)
        agenda, shares = decode_disclosure(self.disclosure, self.terms.names)
        return Slice(agenda, shares[self.terms.names.index(cdn)]).agenda

    def read_cp(self, data: Path) -> Provider:
        """Read the CP's data from its own tables, or from a deal folder that holds them."""
        assert self.disclosure is not None
        folder, terms, problems = within(data, "cp"), self.terms, Problems()
        agenda, shares = decode_disclosure(self.disclosure, terms.names)
        table = _shares_table(agenda.users, terms.names, shares) if len(shares) > 1 else None
        provider = ProviderReader(Tables(folder), problems).read(terms, table)
        if provider is None:
            raise problems.error()
        if self.renews:
            provider = as_disclosed(provider, agenda)
        if agenda_digest(provider.agenda) != agenda_digest(agenda):
            raise InputError(f"{folder} does not give the agenda that the transcript disclosed")
        return replace(provider, shares=shares)

    def read_cdn(self, data: Path) -> tuple[Agenda, Network]:
        """Read a CDN's slice and network from its own tables, or a deal folder that holds them."""
        message, (name,) = self.opening.agenda, self.terms.names
        agenda, folder = decode_agenda(message), within(within(data, "cdn"), name)
        try:
            network = read_network(folder, agenda, self.mode, message.is_slice, renews=self.renews)
        except InputError as error:
            hint = f"{folder} must hold the tables as they were during that negotiation."
            raise InputError([*error.problems, hint]) from None
        return agenda, network


def read_header(transcript: Path) -> TranscriptHeader:
    opening, disclosure, final, order = None, None, None, None
    mode: Mode = "dcr"
    is_sealed = False
    for trip in read_round_trips(transcript):
        message, kind, order = trip.asked, trip.asked.WhichOneof("body"), trip.order
        is_sealed |= kind == "tender"
        if trip.answer.HasField("disclosure"):
            disclosure = trip.answer.disclosure
        elif trip.answer.HasField("ready"):
            opening = message.open
        elif trip.answer.HasField("signature"):
            final = message.ratify.setting
        elif kind in REQUESTS | SEALED_REQUESTS and getattr(message, kind).setting.HasField(
            "basis"
        ):
            mode = "ccrcache"
    if opening is None:
        raise InputError(f"{transcript} ends before the first round, so nothing was proposed")
    folder = transcript.parent
    holds_out = bool(_own_summary(folder).get("outside_option"))
    return TranscriptHeader(
        opening, disclosure, final, mode, order, holds_out, renews(folder), is_sealed
    )


def renews(results: Path) -> bool:
    """Tell whether a party's results are a renewal's. Without a deal, only the summary says so."""
    try:
        return Agreement.parse((results / AGREEMENT).read_bytes()).follows is not None
    except (OSError, Refusal):
        return bool(_own_summary(results).get("renews"))


def _own_summary(folder: Path) -> dict[str, Any]:
    try:
        return dict(json.loads((folder / SUMMARY).read_bytes()))
    except (OSError, TypeError, ValueError, RecursionError):
        return {}


def _shares_table(users: tuple[str, ...], cdns: tuple[str, ...], shares: Floats) -> Columns:
    cdn, user = np.array(np.nonzero(shares), np.int32)
    return {"user": Ids(user, users), "cdn": Ids(cdn, cdns), "share": shares[cdn, user]}
