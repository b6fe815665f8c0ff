"""Printing a bargain's outcome at the terminal, with the money first."""

import sys
from collections.abc import Sequence

from cachepact.outputs.files import summary_text
from cachepact.outputs.notices import warn_user
from cachepact.outputs.terminal import say, show_table
from cachepact.outputs.words import amount, count, percent, points
from cachepact.protocol.terms import power_text
from cachepact.reports import money, reliance
from cachepact.reports.labels import party_label
from cachepact.reports.money import Bridge, Figures
from cachepact.reports.opening import Summary, basis, deal_sentence, next_steps, reason_sentence
from cachepact.reports.outcome import VERDICTS, figures_by_party
from cachepact.reports.proof import fairness_caveat, proof_sentences


def show_result(public: Summary, owners: Sequence[Summary], *more_proof: str) -> None:
    """Print the outcome in ``public``, the figures that ``owners`` hold, and last the proof."""
    verdict = VERDICTS[public["status"]]
    after = f" after {count(public['rounds'], 'round')}" if "rounds" in public else ""
    after = " in a sealed negotiation" if public.get("sealed") else after
    if public["status"] != "agreed":
        say(f"{verdict}{after}. {deal_sentence(public)}\n{reason_sentence(public)}")
        if any(own.get("outside_option") for own in owners):
            say(reliance.OUTSIDE_OPTION)
        say(next_steps(public))
        return
    verdict += " signed" if after else " found"
    verdict += ", but not proven fair" if fairness_caveat(public) else ""
    say(f"{verdict}. {deal_sentence(public)}")
    parties = [(own, *party) for own in owners for party in figures_by_party(own).items()]
    # A blind mediator has neither the period nor the currency.
    if text := basis(parties[0][0] if parties else public, has_money=bool(parties)):
        say(text)
    if power := public.get("power"):
        say(f"Bargaining power: {power_text(power)}.")
    for party in parties:
        _show_party(*party)
    took = (
        [f"It took {count(public['rounds'], 'round')}."]
        if after and not public.get("sealed")
        else []
    )
    say("\n" + " ".join([*proof_sentences(public), *more_proof, *took]))
    _warn_if_better_alone(owners)


def print_summary(summary: Summary, owners: Sequence[Summary] = ()) -> None:
    """Print the summary as JSON. Warn if the deal is not proven fair, or a party is better off."""
    _warn_if_better_alone(owners or [summary])
    if caveat := fairness_caveat(summary):
        warn_user(caveat)
    sys.stdout.write(summary_text(summary))


def _warn_if_better_alone(owners: Sequence[Summary]) -> None:
    for own in owners:
        for text in reliance.alone_warnings(figures_by_party(own)):
            warn_user(text)


def _show_party(summary: Summary, party: str, figures: Figures) -> None:
    currency, unit = summary.get("currency"), summary.get("size_unit")
    rows = [*Bridge.of(party, figures).rows(), ("Change", money.change_text(party, figures))]
    say("")
    show_table([money.bridge_title(party, figures), currency or ""], rows)
    lines = [money.interval_text(figures), money.moved_text(party, figures, unit)]
    for title, before, after, change in _other_rows(party, figures, unit):
        lines.append(
            f"{title}: {before} → {after} ({change})." if before else f"{title}: {change}."
        )
    lines += [reliance.split_text(party, figures), reliance.titles_text(figures)]
    lines.append(money.lru_forecast(party, figures, currency))
    say("\n" + "\n".join(filter(None, lines)))


def figure_rows(party: str, figures: Figures) -> list[list[str]]:
    """Return a party's figures as rows of a name, before, after and the change."""
    bridge = Bridge.of(party, figures)
    ends = bridge.text(bridge.before), bridge.text(bridge.after)
    profit = [money.bridge_title(party, figures), *ends, money.change_text(party, figures)]
    steps = [[name, "", "", bridge.text(step, signed=True)] for name, step in bridge.steps]
    if figures.get("gain_alone"):
        steps += [[name, "", "", part] for name, part in reliance.split_rows(party, figures)]
    return [profit, *steps, *_other_rows(party, figures, None)]


def _other_rows(party: str, figures: Figures, unit: str | None) -> list[list[str]]:
    name, rows = party_label(party), []
    if "utility_gain" in figures:
        rows.append([f"{name} utility", "", "", amount(figures["utility_gain"], signed=True)])
    for key, title in (
        ("quality", "Recommendation quality"),
        ("hit_rate", f"{name} hit rate on recommended requests"),
        ("byte_hit_rate", f"{name} byte hit rate at the edge, on all requests"),
        ("shield_hit_rate", f"{name} bytes served by the shield"),
    ):
        if f"{key}_before" in figures:
            old, new = figures[f"{key}_before"], figures[f"{key}_after"]
            rows.append([title, percent(old), percent(new), points(new - old)])
    if "origin_before" in figures:
        title = f"{name} origin traffic {money.coverage(figures)}"
        rows.append([f"{title}, in {unit}" if unit else title, *money.origin_texts(figures)])
    return rows
