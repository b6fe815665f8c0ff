"""Live steering

Each region has one LRU cache and a new feed every five minutes. Lists have 5 of 20 candidates, a
weight of 2 and a floor of 0.8. Misses are bytes for each request, so a lost view is no saving.
Brackets hold the lists' mean quality, and ± is a 95% interval.
A list is followed with a chance of 0.64 times its quality.

The news is three days of Globo clicks. In *clicks*, each real click may bring one request from a
list, so lists bring 39% of the requests. In *sessions*, only the first click is real, and the
viewer goes on from list to list, so they bring 64%. We added *sessions* after *clicks* missed
a target.
"""

import tempfile
from dataclasses import replace
from itertools import pairwise

import numpy as np
import polars as pl

import cachepact
from benchmarks.harness import data_file, table
from benchmarks.steering import exports, sites, tables
from benchmarks.steering.methods import FLOOR, CachedNow, Live, Yesterday, new_share
from benchmarks.steering.world import SLOTS, play
from benchmarks.video import SERVICES, Service, steered

DAY, MB = 86_400, sites.MEGABYTE
START = 1_506_988_800
"""The start of 3 October 2017."""
CASES = (("sessions", 8, 0.13), ("sessions", 21, 0.16), ("clicks", 11, 0.13), ("clicks", 55, 0.16))
"""How the clicks are played, the articles in a cache, and the target."""
WEIGHT = 2
STEADY_VIEWS, STEADY_CAPACITY = 400_000, 410 * MB
VIDEO = ("plain", "ranges", "releases")


def cell(after, before):
    return f"{after.saving(before):.1%} ({after.mean_quality:.1%})"


def days(site, first, end):
    """Return the site with the views of these days, counted from the start."""
    own = slice(*np.searchsorted(site.time, [START + first * DAY, START + end * DAY]))
    return replace(site, time=site.time[own], region=site.region[own], title=site.title[own])


def replayed(before, lists):
    """Return what ``replay`` forecasts from a log without steering, and the owner's lists."""
    log = before.between(before.site.start, np.inf)
    options = {"slots": SLOTS, "follow": log.followed.mean(), "min_quality": FLOOR}
    row = cachepact.replay(lists, logs=exports.access_log(log), weights=WEIGHT, **options).iloc[-1]
    return f"{row.saved:.1%} ± {100 * (row.saved_high - row.saved):.1f} ({row.quality:.1%})"


def news_case(whole, name, articles, target):
    """Return a case's rows: of the targets, of the rivals, of new titles and of the forecasts."""
    capacity, site, day = articles * MB, days(whole, -0.1, 3), days(whole, -0.1, 1)
    before, after = play(site, capacity), play(site, capacity, Live(whole, capacity, WEIGHT))
    case = f"{name}, {before.hit_rate:.0%} hits"
    spans = [(START + n * DAY, START + (n + 1) * DAY) for n in range(3)]
    by_day = [(after.between(*span), before.between(*span)) for span in spans]
    is_met = after.saving(before) >= target and after.mean_quality >= 0.92
    alone = play(replace(site, chain=0), capacity)
    free = 1 - alone.missed * alone.counts.sum() / before.counts.sum() / before.missed
    savings = ", ".join(f"{new.saving(old):.1%}" for new, old in by_day)
    verdict = f"{target:.0%}: {'met' if is_met else 'missed'}"
    targets = case, articles, cell(after, before), verdict, savings, f"{free:.1%}"

    after, before = by_day[0]
    again = play(day, capacity, Live(whole, capacity, WEIGHT), seed=1), play(day, capacity, seed=1)
    rivals = (
        play(day, capacity, Live(whole, capacity, WEIGHT, delay=3600)),
        play(day, capacity, CachedNow(whole, capacity, WEIGHT)),
        play(days(whole, -1, 1), capacity, Yesterday(whole, capacity, WEIGHT)),
    )
    bare = play(day, capacity, Live(whole, capacity, WEIGHT, exempts=False))
    shares = (f"{new_share(own, whole):.2%}" for own in (before, after, bare))
    lists = exports.served_lists(before, 0.05)
    return (
        targets,
        (case, cell(after, before), cell(*again), *(cell(own, before) for own in rivals)),
        (case, *shares, cell(bare, before)),
        (f"News: {case}", cell(after, before), replayed(before, lists)),
    )


def unequal_row(whole):
    whole, capacity = sites.with_unequal_sizes(whole), 20 * MB
    site = days(whole, -0.1, 1)
    before, after = play(site, capacity), play(site, capacity, Live(whole, capacity, WEIGHT))
    forecast = replayed(before, exports.served_lists(before, 0.05))
    rates = f"{before.hit_rate:.0%} to {after.hit_rate:.0%}"
    return f"News: clicks, unequal sizes, hits from {rates}", cell(after, before), forecast


def steady_rows():
    """Return the rows of the methods on steady demand, and that of the forecast."""
    ratings = pl.read_csv(data_file("ml-latest-small/ratings.csv"))
    site = sites.steady(ratings.select(user="userId", title="movieId"), STEADY_VIEWS)
    capacity, before = STEADY_CAPACITY, play(site, STEADY_CAPACITY)
    methods = {
        "The best fixed table found": tables.Searched(site, capacity),
        "`ccr`, at its best floor of 0.95": tables.Solved(site, capacity, 0.95),
        **{f"Feed, weight {w}": Live(site, capacity, w, exempts=False) for w in (1, WEIGHT, 8)},
        "Cached now": CachedNow(site, capacity, WEIGHT, exempts=False),
    }
    played = {name: play(site, capacity, method) for name, method in methods.items()}
    ends, best = np.linspace(site.start, site.time[-1], 11), next(iter(played.values()))
    spans = [*pairwise(ends)]

    def kept(own):
        gaps = [own.between(*span).missed - best.between(*span).missed for span in spans]
        margin = 2.26 * np.std(gaps, ddof=1) / np.sqrt(10) / (before.missed - best.missed)
        return f"{own.saving(before) / best.saving(before):.1%} ± {100 * margin:.1f}"

    rows = [
        (name, cell(own, before), kept(own) * (own is not best)) for name, own in played.items()
    ]
    truth, name = cell(played[f"Feed, weight {WEIGHT}"], before), f"{before.hit_rate:.0%} hits"
    return rows, (f"Steady, {name}", truth, replayed(before, exports.user_lists(site)))


def video_row(name):
    service = Service(spec := SERVICES[name])
    month = service.play()
    with tempfile.TemporaryDirectory() as live, tempfile.TemporaryDirectory() as past:
        after = steered.daily(steered.steered_days(service, month, live, WEIGHT))
        row = steered.forecast(service, month, past, WEIGHT)
    before = steered.daily(service.days(month))
    saved, margin = steered.saving(before, after)
    rates = " to ".join(f"{1 - d['missed'].sum() / d['bytes'].sum():.0%}" for d in (before, after))
    return (
        f"Video: {name} ({spec.packaging}, {spec.cache}), hits from {rates}",
        f"{saved:.1%} ± {100 * margin:.1f} ({after['quality'].mean():.1%})",
        f"{row.saved:.1%} ± {100 * (row.saved_high - row.saved):.1f} ({row.quality:.1%})",
    )


def read_news():
    names = {"user": "user_id", "title": "click_article_id", "region": "click_region"}
    clicks = pl.read_parquet(data_file("globo-clicks/clicks.parquet"))
    return sites.news(clicks.select(**names, time=pl.col("click_timestamp") / 1000), START)


def run():
    news = read_news()
    cases = [news_case(news[case[0]], *case) for case in CASES]
    targets, rivals, new, forecasts = zip(*cases, strict=True)
    steady, forecast = steady_rows()
    forecasts = [*forecasts, unequal_row(news["clicks"]), forecast, *map(video_row, VIDEO)]
    by_case = "News", "Articles", "Misses saved", "Target", "By day", "If lists always hit"
    by_rival = "News", "Feed", "Another seed", "An hour old", "Cached now", "Yesterday's costs"
    by_age = "News", "New titles' share: not steered", "Exempt", "Not exempt", "Misses saved then"
    parts = (
        table(by_case, targets),
        "On the first day, the feed is held against simpler sources of costs.",
        table(by_rival, rivals),
        "A title is exempt from steering for its first hour.",
        table(by_age, new),
        "On steady demand from MovieLens, both tables know the true rates. "
        "The feed's target is 95% of the best.",
        table(("Steady demand", "Misses saved", "Of the best table's"), steady),
        "`replay` forecasts each saving from a log without steering.",
        table(("Site", "Misses saved", "Forecast by `replay`"), forecasts),
    )
    return "\n\n".join(parts)
