"""The steps of the guide for two companies on a simulated service, beside what then happens."""

from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np

import cachepact
from benchmarks.video.exports import EPOCH, logged_since, scores, write_exports
from benchmarks.video.service import EDGE, ORIGIN, SHIELD, Service
from benchmarks.video.specs import DAYS, Spec

ITEM = "^/vod/([^/]+)/"


@dataclass(frozen=True)
class Trial:
    """A deal's forecast and its truth, under the same keys. Both are empty without a deal.

    The keys are ``gain_cp``, ``gain_cdn``, ``rebate`` and ``saved`` (GB from the origin), and
    ``origin``, ``byte_hit_rate`` and ``shield_hit_rate`` with ``_before`` and ``_after``. The true
    "before" is the next month without the deal. The forecast also has the CDN's ``gain_low`` and
    ``gain_high``, and NaN for what the CDN does not state.

    Attributes:
        status, reason: The bargain's, or ``refused`` and why, if the two imports are not accepted.
        logged: The ``origin``, ``byte_hit_rate`` and ``shield_hit_rate`` of the log, for a month.
        summary: The summary of the bargain.
    """

    spec: Spec
    status: str
    reason: str
    logged: dict
    forecast: dict
    truth: dict
    summary: dict


def first_month(spec, folder):
    """Write the log and the CP's exports of month 0 into ``folder``, for ``trial`` to reuse."""
    service = Service(spec)
    write_exports(service, service.play(), Path(folder))


def trial(spec, folder, processes=False, exports=None, draws=1):
    """Import month 0, bargain, and play month 1 with and without the deal.

    Args:
        processes: Whether to negotiate between real processes, or to solve centrally.
        exports: A folder that ``first_month`` wrote.
        draws: The truth is the mean of this many different months 1.
    """
    folder, service = Path(folder), Service(spec)
    month = service.play()
    if exports is None:
        write_exports(service, month, exports := folder / "exports")
    deal = import_deal(spec, Path(exports), folder / "deal")
    logged = _delivery(month.gb(logged_since(spec, month)) * DAYS / spec.log_days)
    try:
        if processes:
            bargain = cachepact.negotiate(deal, folder / "results", force=True)
        else:
            bargain = cachepact.ccr(deal)
    except cachepact.InputError as error:
        return Trial(spec, "refused", str(error), logged, {}, {}, {})
    summary, forecast, truth = bargain.summary(), {}, {}
    if bargain.status == "agreed":
        rows = list(bargain.policy[["user", "item", "probability"]].itertuples(index=False))
        policy = cachepact.read_policy(folder / "results") if processes else cachepact.Policy(rows)
        today = scores(service, 1).group_by("user").head(spec.slots).select("user", "item")
        listed = {(user.partition(" (top ")[0], item) for user, item, _ in rows}
        new = listed - set(today.iter_rows())
        truths = [_truth(service, month, policy.recommend, new, draw) for draw in range(draws)]
        truth = {key: float(np.mean([each[key] for each in truths])) for key in truths[0]}
        forecast = _forecast(summary["parties"])
    return Trial(spec, bargain.status, bargain.reason, logged, forecast, truth, summary)


def renewals(spec, folder, months=3):
    """Negotiate, serve and settle month after month, each deal from the month before.

    Yields each month's bargain and invoice. It ends with a bargain that is not agreed, if there
    is one, whose invoice is None. A month whose imports are refused raises ``InputError``.
    """
    folder, service, last = Path(folder), Service(spec), None
    month = service.play()
    write_exports(service, month, exports := folder / "exports-0")
    for number in range(1, months + 1):
        deal, results = folder / f"deal-{number}", folder / f"results-{number}"
        bargain = cachepact.negotiate(import_deal(spec, exports, deal), results, follows=last)
        if bargain.status != "agreed":
            yield bargain, None
            return
        month, last = service.play(cachepact.read_policy(results).recommend, month), results
        write_exports(service, month, exports := folder / f"exports-{number}")
        start, end = (EPOCH + timedelta(DAYS * n) for n in (number, number + 1))
        log, invoice = exports / "log", folder / f"invoice-{number}"
        yield bargain, cachepact.settle(results, log, invoice, item=ITEM, start=start, end=end)


def log_options(spec):
    """What the CDN knows of its log and its caches."""
    location = r"(\w+)/access\.log" if spec.log == "nginx" else None
    return {"item": ITEM, "location": location, "shared": spec.cache != "dedicated"}


def import_deal(spec, exports, deal):
    """Make the folder ``deal``, with no figure but those that each company knows of itself."""
    cdn_options, cp_options = log_options(spec), {}
    if spec.shield:
        cdn_options["shield_cost"] = spec.shield_cost
    if spec.place_decay and not spec.positions:
        cp_options["place_weights"] = (spec.place_weights / spec.place_weights[0]).tolist()
    cachepact.import_cdn(
        exports / "log",
        deal / "cdn",
        period=f"{DAYS}d",
        edge_cost=spec.edge_cost,
        origin_cost=spec.origin_cost,
        force=True,
        **cdn_options,
    )
    cachepact.import_cp(
        exports / "scores.csv",
        deal / "cp",
        titles=exports / "titles.csv",
        views=exports / "views.csv",
        sizes=deal / "cdn" / "sizes.csv",
        slots=spec.slots,
        period=f"{DAYS}d",
        force=True,
        **cp_options,
    )
    (deal / "terms.toml").write_text(f"price = {spec.price}\ndiscount = {spec.discount}\n")
    return deal


def _delivery(gb):
    return {
        "origin": float(gb[ORIGIN]),
        "byte_hit_rate": float(gb[EDGE] / gb.sum()),
        "shield_hit_rate": float(gb[SHIELD] / gb.sum()),
    }


def _forecast(parties):
    cdn = parties["cdn"]
    figures = ("origin", "byte_hit_rate", "shield_hit_rate")
    keys = [f"{figure}_{when}" for figure in figures for when in ("before", "after")]
    return {
        "gain_cp": parties["cp"]["gain"],
        "gain_cdn": cdn["gain"],
        "rebate": cdn["discount_amount"],
        "saved": cdn["origin_before"] - cdn["origin_after"],
    } | {key: cdn.get(key, np.nan) for key in (*keys, "gain_low", "gain_high")}


def _truth(service, month, recommend, discounted, draw):
    before, after = service.play(None, month, draw), service.play(recommend, month, draw)
    gains = np.subtract(service.profits(after, discounted), service.profits(before))
    truth = dict(zip(("gain_cp", "gain_cdn", "rebate"), gains, strict=True))
    for when, played in ("before", before), ("after", after):
        truth |= {f"{figure}_{when}": value for figure, value in _delivery(played.gb()).items()}
    return truth | {"saved": truth["origin_before"] - truth["origin_after"]}
