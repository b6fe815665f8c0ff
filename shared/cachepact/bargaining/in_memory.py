"""The private negotiation with every party in one process, for tests and experiments."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

from cachepact.bargaining.bidder import Bidder
from cachepact.bargaining.cdn import CdnParty
from cachepact.bargaining.cp import open_cp
from cachepact.bargaining.deal import Deal, reactive_label
from cachepact.bargaining.party import Party
from cachepact.bargaining.party_outcome import PartyOutcome
from cachepact.bargaining.utility.view import UtilityFunction
from cachepact.errors import InputError
from cachepact.protocol.agenda import Slice
from cachepact.protocol.cache_labels import relabelled
from cachepact.protocol.engine import Engine, Options
from cachepact.protocol.exchange import play
from cachepact.protocol.messages import Bid, Reply, Request
from cachepact.protocol.modes import Mode
from cachepact.protocol.sealed.engine import SealedEngine
from cachepact.protocol.state import Outcome, State
from cachepact.protocol.terms import CP, DiscountSpec, Terms


class _InMemory:
    """The real parties of a deal, in the order of their own tables."""

    def __init__(self, deal: Deal, terms: Terms, slices: Mapping[str, Slice], mode: Mode) -> None:
        self._terms, self._slices = terms, slices
        self.cp = open_cp(deal.provider, terms)
        self.parties: dict[str, Party] = {CP: self.cp}
        self._label = reactive_label(*(deal.networks[offer.name] for offer in terms.bargaining))
        self._declined: list[str] = []
        for offer in terms.bargaining:
            cdn = CdnParty(deal.networks[offer.name], slices[offer.name].agenda, offer, mode)
            self.parties[offer.name], cdn.on_decline = cdn, self._declined.append

    def adopt(self, utilities: Mapping[str, UtilityFunction]) -> None:
        """Give the named parties utilities of their own."""
        if not isinstance(utilities, Mapping):
            raise InputError(f"utilities must map parties to functions, as in {{{CP!r}: function}}")
        self._terms.require_bargaining(utilities, "a utility")
        for name, function in utilities.items():
            self.parties[name].adopt(function)

    def party_outcomes(self, outcome: Outcome) -> dict[str, PartyOutcome]:
        """Let each party check an agreed policy, and return each one's figures."""
        assert outcome.policy is not None
        pieces = {name: part.restrict(outcome.policy) for name, part in self._slices.items()}
        return {
            name: party.accept(outcome.settings[name], pieces.get(name, outcome.policy))
            for name, party in self.parties.items()
        }

    def _explained(self, outcome: Outcome) -> Outcome:
        """Name the caches' kinds in the reason, and add the figures of any CDN that declined."""
        outcome = replace(outcome, **relabelled(vars(outcome), self._label))
        return replace(outcome, reason="; ".join([outcome.reason, *self._declined]))


class InMemoryNegotiation(_InMemory):
    """The real engine and the real parties, without the wire between them."""

    def __init__(
        self, deal: Deal, options: Options | None = None, discount: DiscountSpec | None = None
    ) -> None:
        terms, provider = deal.terms.with_discount(discount), deal.provider
        self.engine = Engine(provider.agenda, provider.shares, terms, options or Options())
        super().__init__(deal, terms, self.engine.slices, self.engine.options.mode)

    def answer(self, party: str, request: Request) -> Reply:
        return self.parties[party].answer(request)

    def states(self, state: State | None = None) -> Iterator[State]:
        """Yield the state after each round, until the negotiation is over."""
        state = state or self.engine.start()
        while not self.engine.is_over(state):
            state = play(self.engine.round(state), self.answer)
            yield state

    def run(self, state: State | None = None) -> Outcome:
        last = state or self.engine.start()
        for later in self.states(last):
            last = later
        return self.conclude(last)

    def conclude(self, state: State) -> Outcome:
        """Give the outcome, with the figures of any CDN that declines it in the reason."""
        self._declined.clear()
        return self._explained(play(self.engine.confirmed(state), self.answer))

    def attested(self, state: State) -> Outcome:
        """Return the outcome, with the gap that the parties would sign."""
        outcome = self.conclude(state)
        if outcome.policy is None:
            return outcome
        return replace(outcome, gap=play(self.engine.gap_to_sign(state), self.answer))


class InMemorySealed(_InMemory):
    """A negotiation by sealed bids, without the wire and in the parties' own order.

    Attributes:
        sent: By party, the requests of the last run.
        bids: By party, its last bid.
    """

    def __init__(
        self, deal: Deal, options: Options | None = None, discount: DiscountSpec | None = None
    ) -> None:
        terms, provider = deal.terms.with_discount(discount), deal.provider
        self.engine = SealedEngine(provider.agenda, provider.shares, terms, options or Options())
        super().__init__(deal, terms, self.engine.slices, self.engine.options.mode)
        self.sent: dict[str, list[Request]] = {}
        self.bids: dict[str, Bid] = {}
        self.bidders: dict[str, Bidder] = {}

    def bidder(self, party: str, seed: bytes = b"") -> Bidder:
        offers = [offer for offer in self._terms.offers if party in (CP, offer.name)]
        return Bidder(self.parties[party], offers, seed + party.encode())

    def run(self, seed: bytes = b"") -> Outcome:
        self.bidders = bidders = {party: self.bidder(party, seed) for party in self.parties}
        self.sent = {party: [] for party in bidders}
        self._declined.clear()

        def answer(party: str, request: Request) -> Reply:
            self.sent[party].append(request)
            if isinstance(reply := bidders[party].answer(request), Bid):
                self.bids[party] = reply
            return reply

        return self._explained(play(self.engine.run(), answer))
