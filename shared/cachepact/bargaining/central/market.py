"""All the parties in one owner's hands: their gains side by side, and the Nash point of those."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np

from cachepact.arrays import Floats, offsets_of
from cachepact.bargaining.cdn import CdnParty
from cachepact.bargaining.cp import CpParty, open_cp
from cachepact.bargaining.deal import Deal, Network, reactive_label
from cachepact.bargaining.gain import Gain
from cachepact.bargaining.party import Party
from cachepact.bargaining.party_outcome import PartyOutcome
from cachepact.bargaining.responses import ShardGain
from cachepact.bargaining.shards import LocalShards, Shards
from cachepact.protocol.agenda import Slice
from cachepact.protocol.central import stacks
from cachepact.protocol.central.frontier import NashPoint, Objective, nash_point
from cachepact.protocol.messages import Setting
from cachepact.protocol.modes import Mode, refills_caches
from cachepact.protocol.sparse import Sparse
from cachepact.protocol.terms import CP, Terms


class Market:
    """The CP and the CDNs, all over the CP's whole agenda and split into the same shards."""

    def __init__(
        self,
        terms: Terms,
        cp: CpParty,
        networks: Mapping[str, Network],
        mode: Mode = "dcr",
        keep: Callable[[Iterable[Any]], Shards[Any]] = LocalShards,
    ) -> None:
        self.terms, self.cp, self.agenda, self.mode = terms, cp, cp.agenda, mode
        self.cdns = {
            offer.name: CdnParty(
                _widen(networks[offer.name], Slice(cp.agenda, share)),
                replace(cp.agenda, weight=cp.agenda.weight * share),
                offer,
                mode,
                cp.bounds,
                keep,
            )
            for offer, share in zip(terms.offers, cp.shares, strict=True)
            if offer.bargains
        }
        self.parties: dict[str, Party] = {CP: cp, **self.cdns}

    @classmethod
    def of(cls, deal: Deal, terms: Terms, mode: Mode = "dcr") -> "Market":
        return cls(terms, open_cp(deal.provider, terms), deal.networks, mode)

    def holding_out(self, wanted: bool = True) -> "Market":
        """If ``wanted``, make every party bargain from its outside option."""
        for party in self.parties.values() if wanted else ():
            party.hold_out()
        return self

    @property
    def is_nonlinear(self) -> bool:
        return any(cdn.is_nonlinear for cdn in self.cdns.values())

    @property
    def reactive_label(self) -> str:
        """The kinds of all the caches that fill themselves, in words."""
        return reactive_label(*(cdn.network for cdn in self.cdns.values()))

    @property
    def refills(self) -> bool:
        """Whether the content of any static cache is bargained over."""
        is_static = (not cdn.network.fills_itself.all() for cdn in self.cdns.values())
        return refills_caches(self.mode) and any(is_static)

    def at(
        self,
        discounts: Sequence[float],
        placements: Mapping[str, Floats] | None = None,
        linearised_at: Sparse | None = None,
        guess: float = 0.0,
    ) -> "LinearGains":
        """Return the gains at these discounts and placements, without CDNs that give no discount.

        The last two arguments concern reactive caches, and are those of ``Setting``.
        """
        gains: dict[str, Gain] = {CP: self.cp.gain(Setting(tuple(discounts)))}
        placed = {}
        for name, discount in zip(self.terms.names, discounts, strict=True):
            if discount:
                cdn = self.cdns[name]
                placed[name] = placements[name] if placements else cdn.network.placement
                gains[name] = cdn.linearised(discount, placed[name], linearised_at, guess)
        gains = {name: self.parties[name].at_stake(gain) for name, gain in gains.items()}
        return LinearGains(self, tuple(discounts), placed, gains)


@dataclass(eq=False, repr=False)
class LinearGains:
    """Every party's gain as a linear function of the policy, the CP's first."""

    market: Market
    discounts: tuple[float, ...]
    placements: Mapping[str, Floats]
    gains: Mapping[str, Gain]

    def __post_init__(self) -> None:
        gains = list(self.gains.values())
        parties = [self.market.parties[name] for name in self.gains]
        self.objective = Objective(
            power=np.array([party.power for party in parties]),
            negligible=np.array([gain.negligible for gain in gains]),
            acceptable=np.array([party.acceptable for party in parties]),
        )
        self.offset = np.array([gain.bonus - gain.before for gain in gains])
        self._stacks = gains[0].shards.derive(_stack, *(gain.shards for gain in gains[1:]))

    def vertex(self, prices: Floats) -> Floats:
        """Return the gains of the policy that maximises prices·gains: each user's top N."""
        totals = self._stacks.collect(partial(stacks.totals, prices=prices))
        gains: Floats = np.sum(totals, axis=0) + self.offset
        return gains

    def solve(self) -> NashPoint:
        return nash_point(self.vertex, self.objective)

    def policy(self, prices: Floats, weights: Floats) -> Sparse:
        """Return the mixture, by ``weights``, of the vertices at several rows of prices."""
        pieces = self._stacks.collect(partial(stacks.mixture, prices=prices, weights=weights))
        return self.market.cp.bounds.join(pieces)

    def nash_policy(self) -> Sparse:
        """Return the Nash point's policy or, without a deal, the one that comes closest."""
        point = self.solve()
        return self.policy(point.prices, point.weights)

    def discount_of(self, name: str) -> float:
        return self.discounts[self.market.terms.names.index(name)]

    def improved(self, policy: Sparse) -> dict[str, Floats]:
        """Return placements that serve a policy at no more cost than the present ones."""
        cdns = self.market.cdns
        return {n: cdns[n].caches.improve(policy, start) for n, start in self.placements.items()}

    def ideal(self, party: int) -> Sparse:
        """Return the policy that one party would choose alone, within the CP's floors."""
        return self.policy(np.eye(len(self.offset))[[party]], np.ones(1))

    def frontier(self, gradient: Floats, points: int) -> list[tuple[float, float]]:
        """Return vertices of the Pareto frontier: the CP's gain, rising, and the CDNs' together.

        The CDNs keep their relative weights in ``gradient``.
        """
        found = set()
        for angle in np.linspace(1e-9, np.pi / 2 - 1e-9, points):
            tilt = np.where(np.arange(len(gradient)) == 0, np.sin(angle), np.cos(angle))
            gains = self.vertex(gradient * tilt)
            found.add((float(gains[0]), float(gains[1:].sum())))
        return sorted(found)

    def hopeless(self) -> list[str]:
        """Return the parties that cannot gain even if they choose the policy alone."""
        return [name for name, gain in self.gains.items() if gain.best < gain.negligible]

    def exact(self, policy: Sparse) -> Floats:
        """Return the true gains from a policy, even where these are linearisations."""
        parties = self.market.parties
        return np.array([parties[name].surplus(gain, policy) for name, gain in self.gains.items()])

    def party_outcomes(self, policy: Sparse) -> dict[str, PartyOutcome]:
        parties = self.market.parties
        return {name: parties[name].outcome(gain, policy) for name, gain in self.gains.items()}


def _widen(network: Network, part: Slice) -> Network:
    """Extend a CDN's network to all the CP's users. Those that it does not serve get no links."""
    if part.is_whole:
        return network
    degree, origin = np.zeros(len(part.share), np.int64), np.zeros(len(part.share))
    degree[part.users], origin[part.users] = np.diff(network.link_offsets), network.origin_cost
    return replace(network, link_offsets=offsets_of(degree), origin_cost=origin)


def _stack(*shards: ShardGain) -> stacks.Stack:
    return shards[0].rows, tuple(shard.coefficient for shard in shards)
