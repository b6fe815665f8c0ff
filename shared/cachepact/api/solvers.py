"""The solvers of a deal, for an owner who holds every party's data."""

from collections.abc import Callable, Iterable, Mapping

from cachepact.api.bargain import Bargain
from cachepact.api.rounds import Round, WatchedNegotiation, history_frame
from cachepact.bargaining.central.market import Market
from cachepact.bargaining.central.solvers import solve
from cachepact.bargaining.utility.view import UtilityFunction
from cachepact.errors import InputError
from cachepact.inputs.deal.source import DealSource, open_deal
from cachepact.protocol.engine import Options
from cachepact.protocol.modes import Mode
from cachepact.protocol.terms import DiscountSpec


def ccr(
    deal: DealSource,
    *,
    discount: DiscountSpec | None = None,
    without: Iterable[str] = (),
    power: Mapping[str, float] | None = None,
    solution: str = "nash",
    outside_option: bool = False,
) -> Bargain:
    """Find the recommendations that maximise the product of all parties' gains.

    The answer is exact if all caches are static. Otherwise ``bound`` says how good it is.

    Args:
        deal: A ``Deal``, a scenario, or a deal's folder or workbook.
        discount: Replaces the terms' discount: a number, a range ``(low, high)`` or ``"auto"``.
        without: CDNs to leave out. They keep their traffic, at the full price.
        power: Replaces the terms' bargaining powers, as in ``{"cp": 3, "cdn": 1}``.
        solution: ``"kalai-smorodinsky"`` gives every party the same part of the most that it could
            gain, and ``"egalitarian"`` the same gain; each in proportion to its power.
        outside_option: Bargain for the gains above what each party could have without a deal: the
            CP by its best lists at the full price, and in ``ccrcache`` mode a CDN by a refill.

    Returns:
        The solution. If no policy lets every party gain, its ``status`` is ``"no_deal"``.

    Raises:
        InputError: The deal or an argument is not valid.

    Examples:
        >>> import cachepact
        >>> bargain = cachepact.ccr(cachepact.deal_scenario(users=20, items=200), discount=0.2)
        >>> bargain.status, min(bargain.gains.values()) > 0
        ('agreed', True)
    """
    deal = open_deal(deal, "dcr", discount, without, power)
    market = Market.of(deal, deal.terms).holding_out(outside_option)
    return Bargain.solved(deal, solve(market, solution))


def ccrcache(
    deal: DealSource,
    *,
    discount: DiscountSpec | None = None,
    without: Iterable[str] = (),
    power: Mapping[str, float] | None = None,
    reference: bool = False,
    outside_option: bool = False,
) -> Bargain:
    """Bargain over the recommendations and the caches' content together.

    Args:
        deal, discount, without, power, outside_option: As for ``ccr``.
        reference: Use the thesis's own, much slower method. It takes one cache.

    Returns:
        A good solution with its ``placement``. ``bound`` says how far the best can be.

    Raises:
        InputError: The deal or an argument is not valid, or a CDN has no table of popularity.

    Examples:
        >>> import cachepact
        >>> bargain = cachepact.ccrcache(cachepact.deal_scenario(users=20, items=200, caches=2))
        >>> list(bargain.placement.columns)
        ['cache', 'item', 'share']
    """
    deal = open_deal(deal, "ccrcache", discount, without, power)
    market = Market.of(deal, deal.terms, "ccrcache").holding_out(outside_option)
    if not reference:
        return Bargain.solved(deal, solve(market))
    from cachepact.bargaining.central.reference import solve_reference  # cvxpy is slow to import.

    return Bargain.solved(deal, solve_reference(market))


def dcr(
    deal: DealSource,
    *,
    mode: Mode = "dcr",
    discount: DiscountSpec | None = None,
    without: Iterable[str] = (),
    power: Mapping[str, float] | None = None,
    gap: float = Options.gap,
    max_rounds: int = Options.max_rounds,
    penalty: float | None = None,
    on_round: Callable[[Round], object] | None = None,
    utilities: Mapping[str, UtilityFunction] | None = None,
    outside_option: bool = False,
    survey: bool = True,
) -> Bargain:
    """Bargain by ADMM in this process, with the same mediator and parties as ``negotiate``.

    Args:
        deal, discount, without, power, outside_option: As for ``ccr``.
        mode: ``"ccrcache"`` bargains over the caches' content too.
        gap: Stop once the log Nash product is proven this near the best.
        max_rounds: Stop after so many, with the best policy that all accept so far.
        penalty: A fixed q selects the thesis's plain iteration. By default q adapts.
        on_round: Called with each ``Round``.
        utilities: By party, a function of the policy and a ``UtilityView`` that returns the party's
            own utility, a concave cvxpy expression, or that and a list of convex constraints.
        survey: Whether the CP offers a survey, as the key ``survey`` of its config says. On caches
            that can change, a survey usually finds a better deal, but shows more of its margins.

    Returns:
        The solution, with a row of ``history`` for each round.

    Raises:
        InputError: The deal, a utility or an argument is not valid.

    Examples:
        >>> import cachepact
        >>> bargain = cachepact.dcr(cachepact.deal_scenario(users=20, items=200), gap=0.001)
        >>> bargain.status, bargain.gap <= 0.001
        ('agreed', True)
    """
    if on_round is not None and not callable(on_round):
        raise InputError(f"on_round must be a function of a round, not {type(on_round).__name__}")
    options = Options(mode, gap, max_rounds, penalty)
    deal = open_deal(deal, mode, discount, without, power)
    negotiation, rows = WatchedNegotiation(deal, options), []
    if utilities is not None:
        negotiation.adopt(utilities)
    negotiation.cp.allows_survey = survey
    for party in negotiation.parties.values() if outside_option else ():
        party.hold_out()
    for latest in negotiation.rounds():
        rows.append(latest.row())
        if on_round is not None:
            on_round(latest)
    outcome = negotiation.attested(negotiation.state)
    settlements = negotiation.party_outcomes(outcome) if outcome.policy is not None else {}
    return Bargain.negotiated(
        deal,
        mode,
        outcome,
        outcome.policy,
        {name: own.placement for name, own in settlements.items() if own.placement is not None},
        {name: own.figures() for name, own in settlements.items()},
        history_frame(rows),
        has_own_utilities=bool(utilities),
        outside_option=outside_option,
    )
