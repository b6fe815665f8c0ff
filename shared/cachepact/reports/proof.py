"""How near the fairest deal a result is proven to be. It comes last, and always in percent."""

import math

from cachepact.outputs import words
from cachepact.outputs.chart import Axis, Chart, Series
from cachepact.outputs.page import Block, Section
from cachepact.protocol.cache_labels import label_in, relabel
from cachepact.protocol.modes import refills_caches
from cachepact.protocol.terms import power_text
from cachepact.protocol.verdicts import FAIR, LOCALLY_FAIR, STALLED_ON_LRU, WIDE_GAP, WIDE_TARGET
from cachepact.reports.opening import Summary

_NOT_CUT_SHORT = {verdict.reason for verdict in (FAIR, LOCALLY_FAIR, STALLED_ON_LRU, WIDE_TARGET)}
_OBJECTIVES = {
    "kalai-smorodinsky": "the highest least part of an ideal gain (Kalai–Smorodinsky)",
    "egalitarian": "the highest least gain (egalitarian)",
}


def fairness_caveat(summary: Summary) -> str | None:
    """Say how far from fair a deal may be, and why, if it was cut short or has a wide gap."""
    if summary["status"] != "agreed" or "rounds" not in summary:
        return None
    gap, why = summary["gap"], summary["reason"]
    if relabel(why) in _NOT_CUT_SHORT:
        if gap is None or gap < WIDE_GAP:
            return None
        why = _why_wide(summary)
    if gap is None:
        return f"Not proven fair: {why}. Nothing bounds how far it is from the fairest deal."
    only = "The mediator puts it only" if summary.get("sealed") else "It is only proven"
    return f"Not proven fair: {why}. {only} {_within(summary)}."


def _why_wide(summary: Summary) -> str:
    """Return the cause of a wide gap in a negotiation that ran to its end."""
    reason: str = summary["reason"]
    if summary.get("sealed"):
        return "every party gains, but the few bids that a CDN gives did not narrow the gap"
    if relabel(reason) in (STALLED_ON_LRU.reason, WIDE_TARGET.reason):
        return reason
    reported = [gap for gap in summary.get("history", []) if gap is not None]
    if reported and reported[-1] < WIDE_GAP:
        return (
            "every party gains, but the parties' own regrets give a wider gap than the "
            f"{words.gap(reported[-1])} that the mediator reported last"
        )
    # An older mediator names no cause. With static caches there is only one.
    if relabel(reason) == LOCALLY_FAIR.reason:
        return f"{WIDE_TARGET.reason}, or the rounds on {label_in(summary)} caches did not reach it"
    return WIDE_TARGET.reason


def proof_sentences(summary: Summary) -> list[str]:
    """State the gap of a deal, and what it rests on."""
    if summary["status"] != "agreed":
        return []
    caveat = fairness_caveat(summary)
    if summary["gap"] is None:
        return [caveat] if caveat else []
    claim = "The mediator puts it" if summary.get("sealed") else "Proven"
    sentences = [caveat or f"{claim} {_within(summary)}."]
    if summary.get("sealed"):
        sentences.append(
            "That gap is the mediator's signed word, until an arbiter checks it from every "
            "party's bid with cachepact verify --bids."
        )
    if summary.get("gap_signed") is False:
        sentences.append("That gap is unsigned: it is only the mediator's claim.")
    if summary.get("gap_covers"):
        sentences.append(
            "That rules out small changes only: a quite different policy may be fairer."
        )
    return sentences


def _within(summary: Summary) -> str:
    covers = summary.get("gap_covers")
    is_exact = summary["method"] == "ccr" and not covers and "solution" not in summary
    best = _OBJECTIVES.get(summary.get("solution", ""), "the fairest deal")
    best += " for these caches" if refills_caches(summary["method"]) else ""
    best += " at this discount" if summary.get("curve") and not is_exact else ""
    best += f", on {covers}" if covers else ""
    return f"within {words.gap(summary['gap'])} of {best}"


def proof_section(summary: Summary, *more: str) -> list[Section]:
    """Return the section on the gap, if any. ``more`` are sentences on a further bound."""
    blocks: list[Block] = []
    if sentences := [*proof_sentences(summary), *more]:
        blocks.append(" ".join(sentences))
    chart = _gap_by_round(summary)
    if (blocks or chart) and "solution" not in summary:
        text = (
            "The fairest deal is the Nash bargaining solution: the one with the highest product of "
            "all parties' gains. The gap is the most by which a deal's product can fall short."
        )
        if power := summary.get("power"):
            text += (
                f" The parties bargain with unequal power ({power_text(power)}), so each gain is "
                "raised to its party's power as a multiple of the CP's."
            )
        blocks.append(text)
    if summary.get("sealed"):
        return [Section("The proof", blocks)] if blocks else []
    if summary.get("gap_signed"):
        blocks.append("The gap follows from the regrets that the parties have signed.")
    if rounds := summary.get("rounds"):
        sent = f", and {summary['bytes'] / 1e6:,.2f} MB on the wire" if "bytes" in summary else ""
        blocks.append(f"The negotiation took {words.count(rounds, 'round')}{sent}.")
    return [Section("The proof", [*blocks, *chart])] if blocks else []


def _gap_by_round(summary: Summary) -> list[Block]:
    history = summary.get("history", [])
    if summary.get("sealed") or all(gap is None for gap in history):
        return []
    gaps = [gap if gap is None else -math.expm1(-max(gap, 1e-12)) for gap in history]
    series = [Series("gap", range(1, len(gaps) + 1), gaps)]
    text = (
        "Each round bounds the gap of its proposal. A round has no point if some party would lose "
        "by its proposal, or if it served another purpose."
    )
    if summary.get("curve") or refills_caches(summary["method"]) or summary.get("gap_covers"):
        text += " The gap starts afresh whenever other terms or caches are tried."
    axes = Axis("round", whole=True), Axis("gap", log=True, percent=True)
    return [text, Chart("Proven gap by round", *axes, series)]
