"""Forecast and outcome on simulated video services

Each service is simulated request by request, and shares no code with the model. One month's log
leads to a deal. The truth comes from playing the next month with and without it. A pair of figures
is the forecast and then the truth. The GB saved are negative where viewers move to titles that they
play longer.
The total error sums the services' absolute errors, as a share of their true values.
"""

import tempfile
from pathlib import Path

import numpy as np

from benchmarks.harness import table
from benchmarks.video import SERVICES, renewals, trial
from cachepact import InputError

RENEWED = ("even", "even-shared", "releases")


def describe(spec):
    traits = [spec.packaging, spec.cache]
    optional = {"shield": spec.shield, "places": spec.place_decay, "releases": spec.churn}
    traits += [word for word, amount in optional.items() if amount]
    return f"{spec.name} ({', '.join(traits)})"


def is_covered(deal):
    return deal.forecast["gain_low"] <= deal.truth["gain_cdn"] <= deal.forecast["gain_high"]


def services_table(trials):
    def row(deal):
        def pair(key, form):
            return f"{deal.forecast[key]:{form}}, {deal.truth[key]:{form}}"

        before = f"{deal.logged['byte_hit_rate']:.1%}"
        if deal.status != "agreed":
            return describe(deal.spec), f"no: {deal.status.replace('_', ' ')}", before, *[""] * 6
        return (
            *(describe(deal.spec), "yes", before, pair("byte_hit_rate_after", ".1%")),
            *(pair("saved", ".0f"), pair("gain_cp", "+.2f"), pair("gain_cdn", "+.2f")),
            "{gain_low:+.2f} to {gain_high:+.2f}".format(**deal.forecast),
            "yes" if is_covered(deal) else "no",
        )

    header = (
        *("Service", "Signed", "Hit rate in the log", "Hit rate after", "GB saved"),
        *("CP's gain", "CDN's gain", "Its interval", "Truth within"),
    )
    return table(header, map(row, trials))


def totals_table(trials):

    def row(name, group):
        signed = [deal for deal in group if deal.status == "agreed"]
        if not signed:
            return name, f"0 of {len(group)}", *[""] * 5

        def errors(key):
            return np.abs([deal.forecast[key] - deal.truth[key] for deal in signed])

        points = 100 * errors("byte_hit_rate_after")
        return (
            *(name, f"{len(signed)} of {len(group)}", f"{points.mean():.1f}"),
            f"{points.max():.1f}",
            f"{errors('saved').sum() / sum(abs(deal.truth['saved']) for deal in signed):.0%}",
            sum(min(deal.truth["gain_cp"], deal.truth["gain_cdn"]) < 0 for deal in signed),
            f"{sum(map(is_covered, signed))} of {len(signed)}",
        )

    header = (
        *("Services", "Signed", "Error of the hit rate after, points: mean", "Worst"),
        *("Total error of the GB saved", "Deals that lost", "CDN's gain within its interval"),
    )
    rows = [
        row("All", trials),
        row("With place weights", [deal for deal in trials if deal.spec.place_decay]),
        ("Target", "", "2", "5", "15%", 0, ""),
    ]
    return table(header, rows)


def renewed(folder):
    rows = []
    for name in RENEWED:
        cells = []
        try:
            for bargain, invoice in renewals(SERVICES[name], folder / name):
                status = bargain.status.replace("_", " ")
                cells.append(f"{invoice.rebate:.2f}" if invoice else status)
        except InputError:
            cells.append("refused")
        rows.append(cells)
    first, last = (", ".join(cells[month] for cells in rows) for month in (0, -1))
    return (
        f"Three services renew their deal with `--follows`. Their rebates go from {first} in the "
        f"first month to {last} in the third."
    )


def run():
    trials = []
    for spec in SERVICES.values():
        with tempfile.TemporaryDirectory() as scratch:
            trials.append(trial(spec, scratch, processes=True))
    with tempfile.TemporaryDirectory() as scratch:
        renewing = renewed(Path(scratch))
    return "\n\n".join((totals_table(trials), services_table(trials), renewing))
