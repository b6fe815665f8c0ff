"""The mediator's side of a negotiation by sealed bids, with no network, file or clock.

The rules:

- The negotiation is one deterministic exchange, and a bid is a function of the tender. So it has
  no state: after a crash it is played again, and shows each party what it showed before.
- The CP bids once. A CDN whose caches can change bids again at a few policies.
- The last tender to each party is the one that the gap rests on.
- The outcome says nothing that the optimum does not. Its gap is rounded up to a power of ten, it
  counts one round, and the reason for no deal names nobody.
- No deal needs a proof: prices that separate the parties, whatever their caches come to hold.
"""

import math
from dataclasses import replace

from cachepact.arrays import Floats
from cachepact.errors import Refusal
from cachepact.protocol import verdicts
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.engine import Options
from cachepact.protocol.exchange import Exchange, ask
from cachepact.protocol.messages import Ability, Bid, Confirm, Setting, Tender
from cachepact.protocol.modes import refills_caches
from cachepact.protocol.result import LINEARISATION
from cachepact.protocol.sealed.book import Book, slices_of
from cachepact.protocol.sealed.search import Award, Search, Watcher
from cachepact.protocol.state import Outcome
from cachepact.protocol.terms import CP, Terms, reported_discount
from cachepact.protocol.verdicts import Verdict

_LEAST_GAP_EXPONENT = -6


class SealedEngine:
    """Sealed bids of one CP and its CDNs. ``shares`` has a row for each CDN of the terms.

    Attributes:
        watch: Is told of each solution that is shown. Only the audit's rehearsal sets it.
    """

    def __init__(self, agenda: Agenda, shares: Floats, terms: Terms, options: Options) -> None:
        self.agenda, self.terms, self.options = agenda, terms, options
        self.slices = slices_of(agenda, shares, terms)
        self.watch: Watcher = lambda *_: None

    def run(self) -> Exchange[Outcome]:
        """Ask for the bids and solve. Raises ``Refusal`` if a bid is malformed."""
        try:
            found = yield from self._search()
        except ArithmeticError:
            raise Refusal("the bids cannot be solved: their numbers are too far apart") from None
        if isinstance(found, Verdict):
            return self._outcome(found)
        settings = self._settings(found)
        asked = {
            name: Confirm(settings[name], at)
            for name in self.slices
            if (at := settings[name].linearised_at) is not None
        }
        if asked:
            replies = yield from ask(dict(asked), Ability)
            if declining := [name for name, reply in replies.items() if not reply.can_gain]:
                return self._outcome(verdicts.declined(declining, len(self.slices)))
        gap = 10.0 ** max(math.ceil(math.log10(max(found.gap, 1e-99))), _LEAST_GAP_EXPONENT)
        return replace(
            self._outcome(verdicts.LOCALLY_FAIR if asked else verdicts.FAIR),
            gap=gap,
            gap_covers=LINEARISATION if asked else None,
            discount=reported_discount(self.terms, settings[CP].discounts),
            history=(gap,),
            settings=settings,
            policy=found.policy,
        )

    def _search(self) -> Exchange[Award | Verdict]:
        tenders = dict.fromkeys((CP, *self.slices), Tender(Setting(())))
        book = Book(self.agenda, self.slices, self.terms, {})
        book = book.entered((yield from ask(dict(tenders), Bid)))
        refills = refills_caches(self.options.mode)
        if refills or any(bid.is_tangent for bid in book.bids.values()):
            return (yield from Search(book, self.watch, refills=refills).run())
        solution = book.solve()
        if solution.point.gap is not None:
            award = Award.exact(solution)
            self.watch(solution.problem, solution.point.gradient, award.policy)
            return award
        is_proven = solution.log_bound == -math.inf
        return verdicts.NO_POLICY if is_proven else verdicts.NOT_FOUND_IN_RANGE

    def _settings(self, award: Award) -> dict[str, Setting]:
        discounts = self.terms.discounts(award.common)
        settings = {CP: Setting(discounts)}
        for name, part in self.slices.items():
            settings[name] = Setting(
                (discounts[self.terms.names.index(name)],),
                award.basis and part.restrict(award.basis),
                part.restrict(award.policy) if name in award.tangents else None,
            )
        return settings

    def _outcome(self, verdict: Verdict) -> Outcome:
        terms = self.terms
        return Outcome(
            **vars(verdict),
            method=self.options.mode,
            discount=None if terms.is_open else reported_discount(terms, terms.discounts()),
            power=terms.power,
            rounds=1,
            history=(None,),
            settings={},
            policy=None,
        )
