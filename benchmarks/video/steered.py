"""A month of a service that is steered live, through log files and a signed feed."""

import threading
from datetime import UTC, datetime
from pathlib import Path

import numpy as np
import polars as pl

import cachepact
from benchmarks.video.exports import EPOCH, write_exports, write_log
from benchmarks.video.guide import log_options
from benchmarks.video.service import EDGE
from benchmarks.video.specs import DAY, DAYS

FLOOR = 0.8


def daily(days):
    """Sum up each day: its ``plays``, their ``bytes``, those ``missed``, and the lists' quality."""
    rows = []
    for day in days:
        requests, plays = day.requests, day.plays.filter("played")
        missed = requests.filter(pl.col("source") != EDGE)["bytes"].sum()
        is_today = pl.col("time") // DAY == requests["time"][0] // DAY
        quality = day.plays.filter(is_today).drop_nulls("position")["relevance"].mean()
        rows.append((len(plays), requests["bytes"].sum(), missed, quality))
    return pl.DataFrame(rows, ["plays", "bytes", "missed", "quality"], orient="row")


def steered_days(service, month, folder, weight=1.0):
    """Steer the month after ``month``. ``write_feed`` follows the log, which grows by the day."""
    spec, folder, played, stop = service.spec, Path(folder), [], threading.Event()
    feed = cachepact.read_feed(folder / "feed.json")
    days = service.days(month, lambda *own: feed.rerank(*own, spec.slots, weight, FLOOR))

    # A feed ignores the future, so the log is dated to end yesterday.
    back = DAY * ((EPOCH - datetime.now(UTC)).days + (month.number + 2) * DAYS + 2)

    def log(part):
        requests = part.requests.with_columns(pl.col("time") - back)
        write_log(service, part, requests, folder / "log" / f"{len(played):02}")

    def next_day(_):
        feed.refresh()
        if feed.status != "fresh":
            raise ValueError(feed.problem)
        if (day := next(days, None)) is None:
            stop.set()
        else:
            played.append(day)
            log(day)

    log(month)
    cachepact.write_feed(
        folder / "log",
        folder / "feed.json",
        valid_for="60d",
        follow=True,
        every="1s",
        stop=stop,
        written=next_day,
        **log_options(spec),
    )
    return played


def forecast(service, month, folder, weight=1.0):
    """Return ``replay``'s row for a month without steering, from its log and the CP's folder."""
    spec, folder = service.spec, Path(folder)
    write_exports(service, month, folder)
    cp = folder / "cp"
    cachepact.import_cp(
        folder / "scores.csv", cp, views=folder / "views.csv", slots=spec.slots, revenue=1, size=1
    )
    options = {"weights": weight, "min_quality": FLOOR, **log_options(spec)}
    return cachepact.replay(cp, logs=folder / "log", **options).iloc[-1]


def saving(before, after):
    """Return the share of the missed bytes for each play that is saved, and its 95% margin.

    The margin is from how ten parts of the month differ.
    """
    old, new = (
        own.select("missed", "plays").to_numpy().reshape(10, -1, 2) for own in (before, after)
    )
    parts = [own.sum(axis=1)[:, 0] / own.sum(axis=1)[:, 1] for own in (old, new)]
    whole = [own[..., 0].sum() / own[..., 1].sum() for own in (old, new)]
    return 1 - whole[1] / whole[0], 2.26 * np.std(parts[1] / parts[0], ddof=1) / np.sqrt(10)
