"""An audit's results as the rows of a table."""

from cachepact.bargaining.bidder import BLUR
from cachepact.experiments.audit.party import Audit, ObserverLeak
from cachepact.experiments.audit.placement import PlacementLeak
from cachepact.experiments.audit.sealed import SealedAudit
from cachepact.outputs.words import percent
from cachepact.protocol.terms import CP

Finding = tuple[str, str, str]
"""What could be worked out, for how many of how many, and that as a share."""


def by_observer(audit: Audit | SealedAudit) -> dict[str, list[Finding]]:
    """Return the rows for the counterparty, and then those for the mediator."""
    if isinstance(audit, SealedAudit):
        return {"its counterparty": _of_policies(audit), "the blind mediator": _of_bid(audit)}
    mediator = "the blind mediator" if audit.by_position else "the mediator"
    views = {"its counterparty": audit.counterparty, mediator: audit.mediator}
    return {observer: findings(audit, view) for observer, view in views.items()}


def _of_policies(audit: SealedAudit) -> list[Finding]:
    leak, what = audit.margins, "margin" if audit.party == CP else "cost"
    rows = [
        ("policies seen", str(leak.policies), ""),
        _row(
            f"today's recommendations whose relative {what} is recoverable",
            leak.baseline,
            leak.sampled,
        ),
        _row("those bracketed from both sides", leak.bracketed, leak.sampled),
    ]
    if not leak.is_exact:
        rows[1:] = [(name, f"at most {figure}", share) for name, figure, share in rows[1:]]
    if leak.median_width is not None and (leak.is_exact or leak.median_width):
        width = f"{'' if leak.is_exact else 'at least '}{percent(leak.median_width)}"
        rows.append(("median width of a bracket, as a part of the fee", width, ""))
    if leak.at_floor:
        rows.append(
            _row("users whose floor shows a ratio of relevances", leak.at_floor, leak.users)
        )
    low, high = leak.gain_range
    span = f"{low:.4g} to {high:.4g}" if high else f"at least {low:.4g}" if low else "any"
    rows.append(("range of the gain, as a multiple of the true one", span, ""))
    rows.append(("the gain in money is given away", "yes" if leak.gain_hits else "no", ""))
    return rows + (_placement("as agreed", audit.placement) if audit.placement else [])


def _of_bid(audit: SealedAudit) -> list[Finding]:
    leak, what = audit.by_position, "margin" if audit.party == CP else "cost"
    rows = [_row(f"positions whose relative {what} it has", leak.recovered, audit.pairs)]
    if leak.floors:
        rows.append(_row("positions whose relative relevance it has", leak.floors, audit.pairs))
    if cached := leak.cached:
        rows.append(_row("positions found to be cached", cached.right, cached.true))
    share = "exactly" if leak.gain_share_hits else f"within a factor of {BLUR:g}"
    return [
        *rows,
        _row("titles that it could name if it knew their sizes", leak.nameable, leak.titles),
        ("it has the gain as a share of the fees or the turnover", share, ""),
    ]


def findings(audit: Audit, view: ObserverLeak) -> list[Finding]:
    leak, what = view.margins, "margin" if audit.party == CP else "cost"
    rows = [
        _row("pairs ever proposed", leak.proposed, audit.pairs),
        _row(f"pairs whose relative {what} is recoverable", leak.recovered, audit.pairs),
        _row("of today's recommendations", leak.baseline, audit.baseline),
        _row("users with such a pair", leak.users, audit.users),
    ]
    if blended := leak.exposed - leak.recovered:
        rows.append(_row("further pairs, blended with relevance by a floor", blended, audit.pairs))
    rows.append(_row("proposals that give away the gain in money", leak.gain_hits, leak.steps))
    if wrong := leak.gain_guesses - leak.gain_hits:
        rows.append(_row("proposals that suggest a wrong gain", wrong, leak.steps))
    for name, placement in (("today", view.placement), ("as agreed", view.new_placement)):
        rows += _placement(name, placement) if placement else []
    if (by_position := audit.by_position) and view is audit.mediator:
        title = f"positions whose relative {what} is recoverable"
        rows.append(_row(title, by_position.recovered, audit.pairs))
        title = "proposals that give away the gain as a share of the fees"
        rows.append(_row(title, by_position.gain_share_hits, leak.steps))
        if cached := by_position.cached:
            rows.append(_row("positions found to be cached", cached.right, cached.true))
    return rows


def _placement(when: str, leak: PlacementLeak) -> list[Finding]:
    items, pairs = leak.items, leak.pairs
    return [
        _row(f"cached items found ({when})", items.right, items.true),
        _row(f"cached (user, item) pairs found ({when})", pairs.right, pairs.true),
        _row(f"guessed pairs that are right ({when})", pairs.right, pairs.guessed),
        _row(f"right by chance alone ({when})", pairs.true, pairs.total),
        _row(f"caches listed almost whole ({when})", leak.caches_listed, leak.caches),
    ]


def _row(name: str, part: int, whole: int) -> Finding:
    return name, f"{part:,} of {whole:,}", percent(part / whole) if whole else ""
