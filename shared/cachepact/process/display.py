"""The end of a negotiation, for a reader who cares about the money."""

from collections.abc import Mapping, Sequence
from typing import Any

from cachepact.protocol.reasons import FAIR
from cachepact.terminal import say, show_table


def show_result(public: Mapping[str, Any], parties: Sequence[Mapping[str, Any]]) -> None:
    """Print the outcome in ``public``, and the figures of whichever summaries hold any."""
    rounds = f"{public['rounds']:,} round{'' if public['rounds'] == 1 else 's'}"
    if public["status"] != "agreed":
        verdict = "No deal" if public["status"] == "no_deal" else "Undecided"
        say(f"{verdict} after {rounds}: {public['reason']}")
        return
    say(f"Deal signed after {rounds}, at a discount of {discount_text(public['discount'])}.")
    if public["gap"] is not None:
        scope = " for the caches as placed" if public["method"] == "ccrcache" else ""
        say(f"Proven gap to the best Nash product{scope}: {public['gap']:.1e}.")
    if public["reason"] != FAIR:
        say(f"Note: {public['reason']}")
    show_figures(parties)


def show_figures(parties: Sequence[Mapping[str, Any]]) -> None:
    if rows := [row for party in parties if "gain" in party for row in _rows(party)]:
        say("")
        show_table(["", "Before", "After", "Change"], rows)


def discount_text(discount: float | Mapping[str, float]) -> str:
    if isinstance(discount, Mapping):
        return ", ".join(f"{discount_text(value)} ({name})" for name, value in discount.items())
    return f"{100 * discount:.4g}%"


def _rows(summary: Mapping[str, Any]) -> list[list[str]]:
    party = summary["party"]
    name = party.upper() if party in ("cp", "cdn") else f"CDN {party}"
    before, after, gain = (summary[key] for key in ("profit_before", "profit_after", "gain"))
    style = ",.2f" if abs(gain) >= 0.01 else ".4g"
    change = f"{gain:+{style}}" + (f" ({gain / before:+.1%})" if before > 0 else "")
    rows = [[f"{name} profit", f"{before:{style}}", f"{after:{style}}", change]]
    for key, title in (("quality", "Recommendation quality"), ("hit_rate", f"{name} hit rate")):
        if f"{key}_before" in summary:
            old, new = summary[f"{key}_before"], summary[f"{key}_after"]
            rows.append([title, f"{old:.1%}", f"{new:.1%}", f"{100 * (new - old):+.1f} points"])
    return rows
