"""The sentences that open a deal's report and its terminal summary."""

from collections.abc import Mapping
from datetime import datetime, time, timedelta
from typing import Any

from cachepact.protocol.cache_labels import relabel
from cachepact.protocol.modes import refills_caches
from cachepact.protocol.result import DECLINED
from cachepact.protocol.terms import CP
from cachepact.protocol.verdicts import (
    NOT_FOUND_IN_RANGE,
    NOT_FOUND_ON_LRU,
    NOT_FOUND_WITH_CACHES,
    ROUND_LIMIT,
)
from cachepact.reports.labels import discount_text, the_party

Summary = Mapping[str, Any]

_PAIRS = "newly recommended pairs (a title in a user's list that is not there today)"
_NOT_FOUND = (NOT_FOUND_IN_RANGE.reason, NOT_FOUND_ON_LRU.reason, NOT_FOUND_WITH_CACHES.reason)
_WITH_CACHES = {"ccr": "cachepact solve ccrcache", "dcr": "Negotiating in the mode ccrcache"}


def deal_sentence(summary: Summary) -> str:
    """State the outcome in one sentence, which says what is discounted."""
    discount = summary.get("discount")
    off = f"{discount_text(discount)} off" if discount else "a discount on"
    if summary["status"] == "agreed":
        cdns, party = summary.get("cdns", ()), summary.get("party", CP)
        names = [the_party(name) for name in (cdns if party == CP else [party])]
        who = "each CDN in the deal" if len(names) > 1 else names[0] if names else "the CDN"
        refills = " may refill its caches and" if refills_caches(summary["method"]) else ""
        return f"The CP changes its lists, and {who}{refills} gives {off} the delivery of {_PAIRS}."
    if summary["status"] == "no_deal":
        found = "No change of the lists lets every party gain from"
    elif relabel(summary["reason"]).startswith(_NOT_FOUND):
        found = "No change of the lists was found that lets every party gain from"
    else:
        found = "The bargaining ended without agreeing to"
    return f"{found} {off} the delivery of {_PAIRS}, so lists, prices and caches stay as they are."


def reason_sentence(summary: Summary) -> str:
    reason: str = summary["reason"]
    clauses = reason.split("; ") if DECLINED in reason else [reason]
    sentence = " ".join(f"{clause[:1].upper()}{clause[1:]}." for clause in clauses)
    if summary.get("sealed") and summary["status"] == "no_deal":
        return f"{sentence} That is the mediator's word, which no party or arbiter can check."
    return sentence


def next_steps(summary: Summary) -> str:
    """Say what to try when there is no deal, or none was found."""
    if summary["status"] == "undecided" and not relabel(summary["reason"]).startswith(_NOT_FOUND):
        steps = ["This does not show that there is no deal."]
        if summary["reason"].startswith(ROUND_LIMIT):
            steps.append("Raise max_rounds (--max-rounds), and start again.")
        return " ".join(steps)
    steps = []
    if summary.get("discount") is not None:
        steps.append(
            "Another discount may suit all: set it to auto (--discount auto) to search for one."
        )
    steps.append("More candidates or a lower min_quality give the CP's lists more room.")
    if summary["status"] == "no_deal" and (command := _WITH_CACHES.get(summary["method"])):
        steps.append(f"{command} also lets the caches change.")
    if blockers := summary.get("blockers"):
        steps.append(
            f"In the way: {', '.join(blockers)}. To leave a CDN out, put left_out = true in its "
            "terms, or give --without to cachepact solve or negotiate."
        )
    return " ".join(steps)


def basis(summary: Summary, *, has_money: bool) -> str:
    """State the period and the currency, as far as the terms give them."""
    sentences = []
    if period := _period(summary.get("start"), summary.get("end")):
        sentences.append(f"The deal runs {period}.")
    if has_money:
        currency = summary.get("currency") or "the currency of the price"
        sentences.append(
            f"Money is in {currency}, and figures are forecasts for one period of the traffic "
            "that the CP declared."
        )
    return " ".join(sentences)


def _period(start: str | None, end: str | None) -> str:
    """Put a period in words. Whole days are named by the first and the last."""
    parts = []
    if start:
        first = datetime.fromisoformat(start)
        parts.append(f"from {first.date() if first.time() == time() else start}")
    if end and (after := datetime.fromisoformat(end)).time() == time() and after.toordinal() > 1:
        parts.append(f"through {after.date() - timedelta(days=1)}")
    elif end:
        parts.append(f"until {end}")
    return " ".join([*parts, "(UTC)"]) if parts else ""
