"""The end of a negotiation, for a reader who cares about the money."""

import sys
from collections.abc import Mapping, Sequence
from typing import Any

from cachepact.outputs.files import summary_text
from cachepact.outputs.notices import announce
from cachepact.outputs.terminal import say, show_table
from cachepact.outputs.words import amount, count, percent, points
from cachepact.reports.labels import discount_text, party_label
from cachepact.reports.outcome import fairness_caveat, gap_scope, lru_forecast


def show_result(public: Mapping[str, Any], parties: Sequence[Mapping[str, Any]]) -> None:
    """Print the outcome in ``public``, and the figures of whichever summaries hold any."""
    rounds = count(public["rounds"], "round")
    if public["status"] != "agreed":
        verdict = "No deal" if public["status"] == "no_deal" else "Undecided"
        say(f"{verdict} after {rounds}: {public['reason']}")
        return
    say(f"Deal signed after {rounds}, at a discount of {discount_text(public['discount'])}.")
    if caveat := fairness_caveat(public):
        say(caveat)
    elif public["gap"] is not None:
        say(f"Proven gap to the best Nash product{gap_scope(public)}: {public['gap']:.1e}.")
        if public.get("gap_signed") is False:
            say("That gap is unsigned: it is only the mediator's claim.")
        if public.get("gap_covers"):
            say("That rules out small changes only: a quite different policy may be fairer.")
    show_figures(parties)


def print_summary(summary: Mapping[str, Any]) -> None:
    """For ``--json``. A deal that is not proven fair also gets a warning on stderr."""
    if caveat := fairness_caveat(summary):
        announce(caveat)
    sys.stdout.write(summary_text(summary))


def show_figures(parties: Sequence[Mapping[str, Any]]) -> None:
    if rows := [row for party in parties if "gain" in party for row in figure_rows(party)]:
        say("")
        show_table(["", "Before", "After", "Change"], rows)
    for party in parties:
        if forecast := lru_forecast(party.get("party", ""), party):
            say(f"\n{forecast}")


def figure_rows(summary: Mapping[str, Any]) -> list[list[str]]:
    name = party_label(summary["party"])
    before, after, gain = (summary[key] for key in ("profit_before", "profit_after", "gain"))
    change = amount(gain, signed=True)
    if before > 0:
        change += f" ({percent(gain / before, signed=True)})"
    rows = [[f"{name} profit", amount(before), amount(after), change]]
    if "utility_gain" in summary:
        rows.append([f"{name} utility", "", "", amount(summary["utility_gain"], signed=True)])
    for key, title in (("quality", "Recommendation quality"), ("hit_rate", f"{name} hit rate")):
        if f"{key}_before" in summary:
            old, new = summary[f"{key}_before"], summary[f"{key}_after"]
            rows.append([title, percent(old), percent(new), points(new - old)])
    return rows
