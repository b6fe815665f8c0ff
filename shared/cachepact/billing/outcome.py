"""Forecast against outcome, from one party's own tables. None of it enters a statement.

The gain is the negotiation's in both columns: the party's profit under the deal, less its profit
had each user made as many plays from the reference lists.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import polars as pl

from cachepact.arrays import Floats, Ints
from cachepact.bargaining.cdn import CdnParty
from cachepact.bargaining.deal import Network
from cachepact.bargaining.placement import Caches
from cachepact.bargaining.reactive import ReactiveCaches
from cachepact.billing.contract import Contract
from cachepact.billing.drift import list_plays
from cachepact.billing.ledger import UNTAGGED, Ledger
from cachepact.billing.report import volume_text
from cachepact.errors import InputError
from cachepact.inputs.deal.layout import holds_cdn_tables, within
from cachepact.outputs import words
from cachepact.outputs.manifest import TRANSCRIPT
from cachepact.outputs.notices import warn_user
from cachepact.outputs.page import Page, Section, TableBlock
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import CP, DEFAULT_UNIT
from cachepact.reports.labels import party_label, the_party
from cachepact.runtime.transcript_header import TranscriptHeader, read_header

if TYPE_CHECKING:
    import pandas as pd

_LABELS = {
    "plays": "Plays from lists",
    "volume": "{unit}",
    "byte_hit_rate": "Byte hit rate",
    "shield_hit_rate": "Served by the shield",
    "revenue": "Revenue",
    "fee": "Fee",
    "rebate": "Rebate",
    "cost": "Cost of delivery",
    "profit": "Profit",
    "saving": "Saved on delivery",
    "margin": "Margin on the change in volume",
    "gain": "Gain",
}
_ROUNDING = 1e-12
"""The share of a sum below which a difference of two such sums is only rounding error."""
Figures = dict[str, float]


class Row(NamedTuple):
    before: float | None
    forecast: float
    outcome: float


@dataclass(frozen=True)
class Outcome:
    """A party's figures before the deal, as forecast and as they turned out.

    ``method`` says in words what they cover, and what the gain is measured against.
    """

    party: str
    rows: Mapping[str, Row]
    method: str
    currency: str | None = None
    unit: str = DEFAULT_UNIT

    def summary(self) -> dict[str, Any]:
        figures = {name: row._asdict() for name, row in self.rows.items()}
        return {"method": "forecast", "status": "done", "party": self.party, **figures}

    def to_frame(self) -> "pd.DataFrame":
        """Return a row for each figure, with ``before``, ``forecast`` and ``outcome``."""
        import pandas as pd  # Slow to import, and the command does without it.

        return pd.DataFrame(list(self.rows.values()), list(self.rows), dtype=float)

    def table(self) -> TableBlock:
        forms: dict[str, Callable[[float], str]] = {
            "byte_hit_rate": words.percent,
            "shield_hit_rate": words.percent,
            "volume": volume_text,
            "plays": "{:,.0f}".format,
        }
        rows = [
            [
                _LABELS[name].format(unit=self.unit),
                *("" if x is None else forms.get(name, words.amount)(x) for x in row),
            ]
            for name, row in self.rows.items()
        ]
        header = [f"Private to {party_label(self.party)}", "before", "forecast", "outcome"]
        return TableBlock("Forecast against outcome", header, rows)

    def page(self) -> Page:
        _, forecast, gain = self.rows["gain"]
        unit = f" {self.currency}" if self.currency else ""
        return Page(
            f"the outcome for {the_party(self.party)}",
            f"The deal {'gained' if gain > 0 else 'lost'} {words.amount(abs(gain))}{unit}",
            f"The forecast was {words.amount(forecast, signed=True)}{unit}.",
            sections=[Section("The figures", [self.table(), self.method])],
            readers="This report rests on one party's own tables. Do not share it.",
            tone="good" if gain > 0 else "bad",
        )


def measure_outcome(ledger: Ledger, data: Path, earlier: pl.DataFrame | None = None) -> Outcome:
    """Compare a party's forecast with the ledger, or raise ``InputError``.

    Args:
        data: The party's tables as it negotiated with them, or a deal folder that holds them.
        earlier: For a CDN, the rows of ``classify`` for a log from before the deal.
    """
    contract = ledger.contract
    if not (contract.folder / TRANSCRIPT).exists():
        raise InputError(f"--data needs the agent's {contract.folder / TRANSCRIPT}: it is missing")
    header = read_header(contract.folder / TRANSCRIPT)
    if header.disclosure is None:
        outcome = _cdn_outcome(ledger, header, data, earlier)
    elif data.is_dir() and holds_cdn_tables(within(data, CP)):
        raise InputError(
            f"{data} holds a CDN's tables, but the results in {contract.folder} are the CP's; "
            "settle on that CDN's own results"
        )
    else:
        if earlier is not None:
            warn_user("--before is ignored: the CP's gain is measured against its own scores.")
        outcome = _cp_outcome(ledger, header, data)
    return replace(outcome, currency=contract.tariff.currency, unit=contract.tariff.unit)


def _outcome(party: str, before: Figures, forecast: Figures, real: Figures, method: str) -> Outcome:
    rows = {k: Row(before.get(k), forecast[k], real[k]) for k in _LABELS if k in real}
    return Outcome(party, rows, method)


def _cp_outcome(ledger: Ledger, header: TranscriptHeader, data: Path) -> Outcome:
    provider, contract = header.read_cp(data), ledger.contract
    agenda, (price, discount) = provider.agenda, _terms(contract)
    share = ledger.share * provider.shares[header.terms.names.index(contract.cdn)]

    def figures(pair: Ints, plays: Floats, rebate: float = 0.0, *, billed: bool = False) -> Figures:
        volume = float(plays @ agenda.size[agenda.item[pair]])
        revenue, fee = float(plays @ provider.revenue[pair]), price * volume
        if billed:
            fee = _fee_change(ledger, volume - listed) - _fee_change(ledger, -listed)
        money = {"revenue": revenue, "fee": fee, "rebate": rebate, "profit": revenue - fee + rebate}
        return {"plays": float(plays.sum()), "volume": volume, **money}

    before = figures(agenda.baseline, np.repeat(share * agenda.slot_weight, agenda.slots))
    policy = _policy(agenda, contract)
    plays = agenda.scaled(policy, share * agenda.slot_weight).value
    rebate = price * discount * _discounted(agenda, policy, plays)
    forecast = figures(policy.index, plays, rebate)
    forecast["gain"] = forecast["profit"] - before["profit"]

    served = _served(ledger)
    pair, plays = _positions(agenda, served), served["plays"].to_numpy()
    if not (is_scored := pair >= 0).all():
        warn_user(
            f"{plays[~is_scored].sum():,.0f} of {plays.sum():,.0f} plays from lists are of pairs "
            "with no score, so with no known revenue. The outcome leaves them out."
        )
    served = served.filter(is_scored)
    listed = float(served["volume"].sum())
    outcome = figures(pair[is_scored], plays[is_scored], _rebate(ledger), billed=True)
    otherwise = figures(agenda.baseline, _usual_plays(agenda, contract, served), billed=True)
    outcome["gain"] = outcome["profit"] - otherwise["profit"]
    method = (
        f"These are the plays from lists through {party_label(contract.cdn)}. {_gain_text(ledger)}"
    )
    return _outcome(CP, before, forecast, outcome, method)


def _cdn_outcome(
    ledger: Ledger, header: TranscriptHeader, data: Path, earlier: pl.DataFrame | None
) -> Outcome:
    contract, (agenda, network) = ledger.contract, header.read_cdn(data)
    party = CdnParty(network, agenda, header.terms.offers[0], header.mode)
    setting = header.final_setting(agenda)
    assert setting is not None
    placement, policy = party.gain(setting).placement, _policy(agenda, contract)
    (price, discount), unit = _terms(contract), float(contract.tariff.unit_bytes)
    is_whole = network.popularity is not None or network.observed is not None

    def figures(traffic: _Traffic, rebate: float, fee: float | None = None) -> Figures:
        volume, missed, shielded, cost = traffic
        if not volume:
            raise InputError("--data: there is no traffic to compare with the forecast")
        fee = price * volume if fee is None else fee
        money = {"fee": fee, "rebate": rebate, "cost": cost, "profit": fee - rebate - cost}
        shield = {"shield_hit_rate": shielded / volume} if network.shields else {}
        return {"volume": volume, "byte_hit_rate": 1 - missed / volume, **shield, **money}

    def modelled(lists: Sparse, held: Floats) -> Figures:
        traffic = _modelled_traffic(party.caches, lists, held)
        plays = agenda.scaled(lists, ledger.share * agenda.slot_weight).value
        rebate = price * discount * _discounted(agenda, lists, plays)
        return figures(_Traffic(*(ledger.share * amount for amount in traffic)), rebate)

    def logged(rows: pl.DataFrame) -> _Traffic:
        rows = rows if is_whole else rows.filter(pl.col("kind") != UNTAGGED)
        return _logged_traffic(rows, network, agenda, contract, unit)

    def add_gain(after: Figures, base: Figures, more: float, fees: float) -> None:
        cost = base["cost"] / base["volume"]
        margin = fees - more * cost
        after["saving"] = after["volume"] * cost - after["cost"]
        after["margin"] = margin if abs(margin) > _ROUNDING * base["cost"] else 0.0
        after["gain"] = after["saving"] + after["margin"] - after["rebate"]

    today = modelled(agenda.baseline_policy, network.placement)
    forecast = modelled(policy, placement)
    add_gain(forecast, today, forecast["volume"] - today["volume"], forecast["fee"] - today["fee"])

    before = today if earlier is None else figures(logged(earlier), 0.0)
    traffic, served = logged(ledger.rows), _served(ledger)
    outcome = figures(traffic, _rebate(ledger), -_fee_change(ledger, -traffic.volume))
    usual = _usual_plays(agenda, contract, served) @ agenda.size[agenda.item[agenda.baseline]]
    more = float(served["volume"].sum()) - float(usual)
    add_gain(outcome, before, more, -_fee_change(ledger, -more))

    scope = "all requests" if is_whole else "the tagged requests, as no table popularity is given"
    source = "the model's; --before takes it from a log" if earlier is None else "the earlier log's"
    method = (
        f"These are {scope}. A logged miss costs what the origin does, and a hit what the user's "
        "cheapest cache does, or its shield; a request with no known user, the users' mean. The "
        f"saving is against the cost per {contract.tariff.unit} before, which is {source}. The "
        f"saving and the margin, less the rebate, are the gain. {_gain_text(ledger)}"
    )
    if network.background:
        method += (
            f" The forecast includes {words.count(len(network.background), 'title')} outside the "
            "CP's catalogue; the outcome does so only as far as they are in these logs."
        )
    return _outcome(contract.cdn, before, forecast, outcome, method)


def _gain_text(ledger: Ledger) -> str:
    text = (
        "As in the negotiation, the gain is against the reference lists, for as many plays by each "
        "user. Plays are counted as bytes over the title's size, the mean of a play. It does not "
        "show whether the new lists changed how much anyone plays."
    )
    if ledger.share != 1:
        text += (
            f" The forecast is for the {words.percent(ledger.share)} of the period that is billed."
        )
    if ledger.contract.tariff.has_ceilings:
        text += (
            " The outcome has the invoice's tiers and cap; the forecast has one price and no cap."
        )
    return text


def _policy(agenda: Agenda, contract: Contract) -> Sparse:
    pair = _positions(agenda, contract.policy)
    return Sparse(np.sort(pair), contract.policy["probability"].to_numpy()[pair.argsort()])


def _discounted(agenda: Agenda, policy: Sparse, plays: Floats) -> float:
    is_new = 1 - agenda.baseline_policy.at(policy.index)
    return float(plays * is_new @ agenda.size[agenda.item[policy.index]])


def _served(ledger: Ledger) -> pl.DataFrame:
    """Return ``list_plays`` with each ``viewer``, and as ``user`` the row with all their pairs."""
    widest = ledger.contract.rows.select("viewer", user="widest").unique()
    served = list_plays(ledger).rename({"user": "viewer"})
    return served.join(widest, on="viewer", maintain_order="left")


def _usual_plays(agenda: Agenda, contract: Contract, served: pl.DataFrame) -> Floats:
    """Spread each viewer's served plays over the pairs of their reference list."""
    rows = contract.rows.join(served.group_by("viewer").agg(pl.sum("plays")), on="viewer")
    plays = np.zeros(len(agenda.users))
    plays[_index(rows["user"], agenda.users)] = (rows["plays"] * rows["share"]).to_numpy()
    return np.repeat(plays / agenda.slots, agenda.slots)


def _rebate(ledger: Ledger) -> float:
    """Return the invoice's rebate, which is unrounded unless a cap or a tier may limit it."""
    tariff, (price, discount) = ledger.contract.tariff, _terms(ledger.contract)
    size, discounted = ledger.sums().select("bytes", "discounted_bytes").row(0)
    if tariff.has_ceilings:
        return float(tariff.billed(size, discounted)[1])
    return price * discount * tariff.units(discounted)


def _fee_change(ledger: Ledger, volume: float) -> float:
    """Return by how much the invoice's fee would change with this much more volume."""
    tariff, size = ledger.contract.tariff, int(ledger.rows["bytes"].sum())

    def fee(size: int) -> float:
        return float(sum(tariff.cost(*band) for band in tariff.bands(tariff.earlier.bytes, size)))

    return fee(max(size + round(volume * tariff.unit_bytes), 0)) - fee(size)


class _Traffic(NamedTuple):
    """A volume, the part that misses the edge, the part of that which a shield serves, and cost."""

    volume: float
    missed: float
    shielded: float
    cost: float


def _modelled_traffic(caches: Caches, policy: Sparse, placement: Floats) -> _Traffic:
    if isinstance(caches, ReactiveCaches):
        state = caches.equilibrium(policy, placement)
        held, shielded, cost = state.held, state.shielded, state.cost
    else:
        held, shielded, cost = placement, 0.0, caches.cost(policy, placement)
    return _Traffic(*caches.traffic(policy, held, caches.agenda.size), shielded, cost)


def _logged_traffic(
    rows: pl.DataFrame, network: Network, agenda: Agenda, contract: Contract, unit_bytes: float
) -> _Traffic:
    """Return a log's traffic. Requests with no status miss as others do."""
    names = "bytes", "hit_bytes", "shield_hit_bytes", "rated_bytes"
    sums = rows.group_by("user").agg(pl.sum(*names)).sort("user")
    size, hit, shielded, rated = (sums[name].to_numpy() / unit_bytes for name in names)
    if size.any() and not rated.any():
        raise InputError(
            "--data: the log has no cache status, so the misses cannot be counted. Log it as in "
            "deploy/, or name its field with --field cache_status=NAME"
        )
    if (unrated := size - rated).any():
        part = words.percent(unrated.sum() / size.sum())
        warn_user(f"{part} of the bytes have no cache status, and are taken to hit as the rest do.")
        hit, shielded = (own + unrated * own.sum() / rated.sum() for own in (hit, shielded))
    if shielded.any() and not network.shields:
        warn_user(
            "the log has hits at a shield that the tables lack, so they cost what a miss does."
        )
    origin, has_link = network.origin_cost, np.diff(network.link_offsets) > 0
    edge = np.where(has_link, np.append(network.link_cost, 0)[network.link_offsets[:-1]], origin)
    by_cache = np.zeros(len(network.caches) + 1)
    for shield in network.shields:
        by_cache[list(shield.edges)] = shield.saving
    saving = has_link * by_cache[np.append(network.link_cache, -1)[network.link_offsets[1:] - 1]]
    row = sums["user"].replace(dict(contract.rows.select("viewer", "widest").iter_rows()))
    user, weight = _index(row, agenda.users), agenda.weight + 1e-300
    edge, origin, saving = (
        np.append(cost, np.average(cost, weights=weight))[user] for cost in (edge, origin, saving)
    )
    missed = size - hit + shielded
    cost = (size - missed) @ edge + missed @ origin - shielded @ saving
    return _Traffic(*map(float, (size.sum(), missed.sum(), shielded.sum(), cost)))


def _terms(contract: Contract) -> tuple[float, float]:
    return float(contract.tariff.price), float(contract.tariff.discount)


def _index(ids: pl.Series, known: tuple[str, ...]) -> Ints:
    """Return the position of each id, or −1."""
    places = ids.replace_strict(known, range(len(known)), default=-1, return_dtype=pl.Int64)
    return places.fill_null(-1).to_numpy()


def _positions(agenda: Agenda, rows: pl.DataFrame) -> Ints:
    """Return the position in the agenda of each row's ``user`` and ``item``, or −1."""
    user, item = _index(rows["user"], agenda.users), _index(rows["item"], agenda.items)
    first = np.arange(len(agenda.users)) * len(agenda.items)
    keys, wanted = np.repeat(first, np.diff(agenda.offsets)) + agenda.item, first[user] + item
    order = keys.argsort()
    found = order[np.searchsorted(keys, wanted, sorter=order).clip(max=len(keys) - 1)]
    return np.where((item >= 0) & (keys[found] == wanted), found, -1)
