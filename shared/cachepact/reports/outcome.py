"""The page that says how a bargain ended. It is built from the summary alone."""

from collections.abc import Mapping, Sequence

from cachepact.outputs import words
from cachepact.outputs.chart import Axis, Chart, Series
from cachepact.outputs.page import Block, Page, Section, TableBlock, Tile, Tone
from cachepact.protocol.terms import CP, power_text
from cachepact.reports import money, reliance
from cachepact.reports.labels import discount_text, party_label, the_party
from cachepact.reports.money import Bridge, Figures
from cachepact.reports.opening import Summary, basis, deal_sentence, next_steps, reason_sentence
from cachepact.reports.proof import fairness_caveat, proof_section

VERDICTS = {"agreed": "Deal", "no_deal": "No deal", "undecided": "Undecided"}
_TONES: dict[str, Tone] = {"agreed": "good", "no_deal": "bad", "undecided": "open"}


def negotiation_page(summary: Summary, details: Sequence[Section] = ()) -> Page:
    """Return the report of an agent or, if the summary names no party, of the mediator."""
    party = summary.get("party")
    if party is None:
        subject = "the mediator's report"
        readers = "This report holds none of the parties' private figures."
    else:
        label = the_party(party)
        subject = f"the report of {label}"
        readers = f"Private to {label}: it holds this party's own figures, and nobody else's."
        if party != CP:
            readers += (
                " It covers only the users that this CDN serves. cachepact replay simulates the "
                "deal on its caches, and on LRU and S3-FIFO ones."
            )
    if summary.get("blind"):
        readers += " The mediator was blind: it was given no id, size or price."
    if summary.get("sealed"):
        readers += " The parties gave it masked bids, which they did not show each other."
    sections = [*details, *curve_sections(summary), *proof_section(summary)]
    return outcome_page(summary, subject, readers, sections)


def figures_by_party(summary: Summary) -> Mapping[str, Figures]:
    """Return the parties' figures that a summary holds. A mediator's holds none."""
    return summary.get("parties") or ({summary["party"]: summary} if "gain" in summary else {})


def outcome_page(summary: Summary, subject: str, readers: str, sections: Sequence[Section]) -> Page:
    """Return a page with the deal and the money first, and then ``sections``."""
    status, parties = summary["status"], figures_by_party(summary)
    verdict, tone = VERDICTS[status], _TONES[status]
    if summary.get("discount"):
        verdict += f" at a discount of {discount_text(summary['discount'])}"
    if fairness_caveat(summary):
        verdict, tone = f"{verdict}, not proven fair", "open"
    lead = deal_sentence(summary)
    if status == "agreed":
        lead = f"{lead} {basis(summary, has_money=bool(parties))}".strip()
        opening = _money_sections(summary, parties)
        for text in reliance.alone_warnings(parties):
            lead, tone = f"{lead} Warning: {text}", "open"
    else:
        opening = [Section("Why", [reason_sentence(summary), next_steps(summary)])]
    if summary.get("outside_option"):
        lead += f" {reliance.OUTSIDE_OPTION}"
    if power := summary.get("power"):
        lead += f" Bargaining power: {power_text(power)}."
    tiles = [tile for own in parties.items() for tile in _tiles(summary, *own)]
    subject = f"{summary['method']} · {subject}"
    return Page(subject, verdict, lead, tiles, [*opening, *sections], readers, tone)


def _money_sections(summary: Summary, parties: Mapping[str, Figures]) -> list[Section]:
    currency, sections = summary.get("currency"), []
    for party, figures in parties.items():
        bridge = TableBlock(
            money.bridge_title(party, figures),
            ("", currency or "amount"),
            Bridge.of(party, figures).rows(),
            sums=True,
        )
        blocks: list[Block | None] = [
            bridge,
            money.interval_text(figures),
            reliance.split_text(party, figures),
            money.moved_text(party, figures, summary.get("size_unit")),
            money.bridge_note(party, figures),
        ]
        title = f"From profit before to profit after: {party_label(party)}"
        sections.append(Section(title, [block for block in blocks if block]))
    forecasts = (money.lru_forecast(*own, currency) for own in parties.items())
    if texts := [text for text in forecasts if text]:
        sections.append(Section("On LRU caches", texts))
    return sections


def _tiles(summary: Summary, party: str, figures: Figures) -> list[Tile]:
    label, bridge = party_label(party), Bridge.of(party, figures)
    gain = f"{bridge.gain} {summary.get('currency', '')}".strip()
    note = f"{money.growth(figures) or ''} {money.coverage(figures)}".strip()
    tiles = [Tile(f"{label} profit", gain, note)]
    if "utility_gain" in figures:
        change = words.amount(figures["utility_gain"], signed=True)
        tiles.append(Tile(f"{label} utility", change, "its own, for which it bargained"))
    if "quality_before" in figures:
        old, new = (words.percent(figures[f"quality_{when}"]) for when in ("before", "after"))
        tiles.append(Tile("Recommendation quality", new, f"was {old}"))
    for key, title, scope in (
        ("hit_rate", "hit rate", "on recommended requests"),
        ("byte_hit_rate", "byte hit rate", "at the edge, on all requests"),
        ("shield_hit_rate", "shield", "of all bytes"),
    ):
        if f"{key}_before" in figures:
            old, new = (words.percent(figures[f"{key}_{when}"]) for when in ("before", "after"))
            tiles.append(Tile(f"{label} {title}", new, f"was {old}, {scope}"))
    if "origin_before" in figures:
        (old, _, change), unit = money.origin_texts(figures), summary.get("size_unit")
        was = f"was {old} {unit or 'units of size'}, {money.coverage(figures)}"
        tiles.append(Tile(f"{label} origin traffic", f"{change} {unit or ''}".strip(), was))
    return tiles


def curve_sections(summary: Summary) -> list[Section]:
    """Return the section on the discounts that ``auto`` tried, if it tried any."""
    if not (curve := summary.get("curve")):
        return []
    series = [
        Series("tried", [p["discount"] for p in curve], [p["relative_product"] for p in curve])
    ]
    if isinstance(chosen := summary.get("discount"), float):
        series.append(Series("chosen", [chosen], [1.0], "mark"))
    chart = Chart(
        "Product of the gains by discount",
        Axis("discount", percent=True),
        Axis("share of the best found", percent=True, from_zero=True),
        series,
    )
    text = "The fairest discount has the highest product of all gains, which is 0 without a deal."
    if summary["method"] != "ccr" or summary.get("gap_covers"):
        text += " The best of the discounts tried is chosen; nothing is proven about those between."
    return [Section("The choice of discount", [text, chart])]
