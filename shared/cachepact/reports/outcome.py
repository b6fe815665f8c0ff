"""How a bargain ended, from the keys of its summary. The mediator's report needs nothing else."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, Literal

from cachepact.outputs import words
from cachepact.outputs.chart import Axis, Chart, Series
from cachepact.outputs.page import Block, Page, Section, Tile
from cachepact.protocol.terms import CP, power_text
from cachepact.protocol.verdicts import FAIR, LOCALLY_FAIR
from cachepact.reports.labels import discount_text, party_label

Summary = Mapping[str, Any]

_TONES: dict[str, Literal["good", "bad", "open"]] = {
    "agreed": "good",
    "no_deal": "bad",
    "undecided": "open",
}
_WIDE_GAP = 0.01
"""From this gap on, a deal gets a caveat even if the negotiation met its target."""
_OBJECTIVES = {
    "kalai-smorodinsky": "the highest least part of an ideal gain (Kalai–Smorodinsky)",
    "egalitarian": "the highest least gain (egalitarian)",
}
_WITH_CACHES = {"ccr": "cachepact solve ccrcache", "dcr": "Negotiating in the mode ccrcache"}


def negotiation_page(summary: Summary, details: Sequence[Section] = ()) -> Page:
    """The report of an agent or, if the summary names no party, of the mediator."""
    party = summary.get("party")
    if party is None:
        subject = "the mediator's report"
        readers = "This report holds none of the parties' private figures."
    else:
        label = f"the {party_label(party)}"
        subject = f"the report of {label}"
        readers = f"Private to {label}: it holds this party's own figures, and nobody else's."
        if party != CP:
            readers += (
                " It covers only the users that this CDN serves. cachepact replay simulates the "
                "deal on its caches, and on LRU and S3-FIFO ones."
            )
    if summary.get("blind"):
        readers += " The mediator was blind: it was given no id, size or price."
    if summary.get("gap_signed"):
        readers += " The gap is the sum of the regrets that the parties have signed."
    elif summary["gap"] is not None:
        readers += " The gap is the mediator's sum of the parties' bounds, and is not signed."
    tiles = figure_tiles(party, summary) if party and "gain" in summary else []
    rounds = Tile("Rounds", f"{summary['rounds']:,}", f"{summary.get('bytes', 0) / 1e6:,.2f} MB")
    sections = [*details, *curve_sections(summary), *_proof_sections(summary)]
    return outcome_page(summary, subject, readers, [*tiles, *gap_tiles(summary), rounds], sections)


def outcome_page(
    summary: Summary, subject: str, readers: str, tiles: list[Tile], sections: list[Section]
) -> Page:
    status, reason = summary["status"], summary["reason"]
    verdict = {"agreed": "Deal", "no_deal": "No deal", "undecided": "Undecided"}[status]
    if summary.get("discount"):
        verdict += f" at a discount of {discount_text(summary['discount'])}"
    if status != "agreed":
        blocks: list[Block] = [_advice(summary)]
        if blockers := summary.get("blockers"):
            blocks.append(
                f"In the way: {', '.join(blockers)}. To leave a CDN out, put left_out = true in "
                "its terms, or give --without to cachepact solve or negotiate."
            )
        sections = [Section("What this means", blocks), *sections]
    parties = summary.get("parties") or {summary.get("party", ""): summary}
    if forecasts := [text for own in parties.items() if (text := lru_forecast(*own))]:
        sections = [Section("On LRU caches", list(forecasts)), *sections]
    if power := summary.get("power"):
        text = (
            f"The parties bargain with unequal power: {power_text(power)}. In the Nash product "
            "each gain is raised to its party's power as a multiple of the CP's."
        )
        sections = [Section("Bargaining power", [text]), *sections]
    lead = f"{reason[:1].upper()}{reason[1:]}."
    subject = f"{summary['method']} · {subject}"
    tone = _TONES[status]
    if caveat := fairness_caveat(summary):
        verdict, lead, tone = f"{verdict}, not proven fair", caveat, "open"
    return Page(subject, verdict, lead, tiles, sections, readers, tone)


def fairness_caveat(summary: Summary) -> str | None:
    """How far from fair a signed deal may be, if it ended at the round limit or with a wide gap."""
    if summary["status"] != "agreed" or "rounds" not in summary:
        return None
    gap, is_cut_short = summary["gap"], summary["reason"] not in (FAIR.reason, LOCALLY_FAIR.reason)
    if not is_cut_short and (gap is None or gap < _WIDE_GAP):
        return None
    why = summary["reason"] if is_cut_short else "every party gains, but the gap allowed was wide"
    if gap is None:
        return f"Not proven fair: {why}. Nothing bounds how far it is from the best Nash product."
    # Rounded down, so that it stays true. Four decimals only where one would show no shortfall.
    decimals = 1 if gap > 1e-3 else 4
    least = math.floor(10 ** (decimals + 2) * math.exp(-max(gap, 0.0))) / 10**decimals
    source = "The parties have signed" if summary.get("gap_signed") else "The mediator reports"
    return (
        f"Not proven fair: {why}. {source} a gap of {gap:.2g}, so the Nash product "
        f"(the product of all gains) may be as low as {least:g}% of the best{gap_scope(summary)}."
    )


def gap_subject(summary: Summary) -> str:
    """What the gap is the distance from."""
    return _OBJECTIVES.get(summary.get("solution", ""), "the best Nash product") + gap_scope(
        summary
    )


def gap_scope(summary: Summary) -> str:
    """What the gap holds fixed."""
    covers = summary.get("gap_covers")
    is_exact = summary["method"] == "ccr" and not covers and "solution" not in summary
    scope = " for these caches" if summary["method"] == "ccrcache" else ""
    scope += " at this discount" if summary.get("curve") and not is_exact else ""
    return f"{scope}, on {covers}" if covers else scope


def lru_forecast(party: str, figures: Summary) -> str | None:
    """For a CDN with static caches, what the same deal would bring if they were LRU."""
    if "lru_gain" not in figures:
        return None
    before, gain, label = figures["lru_profit_before"], figures["lru_gain"], party_label(party)
    change = words.amount(abs(gain))
    if before > 0:
        change += f" ({words.percent(abs(gain) / before)})"
    return (
        f"The deal assumes that the static caches of the {label} keep their content. On LRU "
        f"caches of the same size it would {'gain' if gain > 0 else 'LOSE'} {change} on all its "
        "requests. If they evict by themselves, give them the policy lru and bargain again."
    )


def _advice(summary: Summary) -> str:
    if summary["status"] == "undecided":
        return (
            "No deal was concluded, so today's lists, prices and caches stay as they are. "
            "This does not show that there is no deal."
        )
    advice = "Today's lists, prices and caches stay as they are."
    if summary.get("discount") is not None:
        advice += " Another discount may suit all: the discount auto searches for one."
    if command := _WITH_CACHES.get(summary["method"]):
        advice += f" {command} also lets the caches change."
    return advice


def figure_tiles(party: str, figures: Summary) -> list[Tile]:
    """One party's headlines, from ``Settlement.figures``."""
    label, before, gain = party_label(party), figures["profit_before"], figures["gain"]
    change = words.amount(gain, signed=True)
    note = f"{words.amount(before)} → {words.amount(figures['profit_after'])}"
    if before > 0:
        change, note = words.percent(gain / before, signed=True), f"{note} ({change})"
    tiles = [Tile(f"{label} profit", change, note)]
    if "utility_gain" in figures:
        change = words.amount(figures["utility_gain"], signed=True)
        tiles.append(Tile(f"{label} utility", change, "its own, for which it bargained"))
    for key, title in (("quality", "Recommendation quality"), ("hit_rate", f"{label} hit rate")):
        if f"{key}_before" in figures:
            old, new = figures[f"{key}_before"], figures[f"{key}_after"]
            tiles.append(Tile(title, words.percent(new), f"was {words.percent(old)}"))
    return tiles


def gap_tiles(summary: Summary) -> list[Tile]:
    if summary["gap"] is None:
        return []
    shortfall = words.at_most(-math.expm1(-max(summary["gap"], 0.0)))
    return [Tile("Proven within", shortfall, f"of {gap_subject(summary)}")]


def curve_sections(summary: Summary) -> list[Section]:
    """The discounts that ``auto`` tried."""
    if not (curve := summary.get("curve")):
        return []
    series = [
        Series("tried", [p["discount"] for p in curve], [p["relative_product"] for p in curve])
    ]
    if isinstance(chosen := summary.get("discount"), float):
        series.append(Series("chosen", [chosen], [1.0], "mark"))
    chart = Chart(
        "Nash product by discount",
        Axis("discount", percent=True),
        Axis("share of the best found", percent=True, from_zero=True),
        series,
    )
    text = "The Nash product is the product of all gains, and 0 where no deal was found."
    if summary["method"] != "ccr" or summary.get("gap_covers"):
        text += " The best of the discounts tried is chosen; nothing is proven about those between."
    return [Section("The choice of discount", [text, chart])]


def _proof_sections(summary: Summary) -> list[Section]:
    history = summary.get("history", [])
    if all(gap is None for gap in history):
        return []
    gaps = [gap if gap is None else max(gap, 1e-12) for gap in history]
    series = [Series("gap", range(1, len(gaps) + 1), gaps)]
    text = (
        "Each round bounds how far its proposal is from the best log Nash product. A round has no "
        "point if some party would lose by its proposal, or if it served another purpose."
    )
    if summary.get("curve") or summary["method"] == "ccrcache" or summary.get("gap_covers"):
        text += " The gap starts afresh whenever other terms or caches are tried."
    chart = Chart("Proven gap by round", Axis("round", whole=True), Axis("gap", log=True), series)
    return [Section("The proof", [text, chart])]
