"""``measure``: what steering saved, from a log and the schedule that it was served by."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from cachepact.api.arguments import AnyPath, Number, Progress, Time, list_of, number_of
from cachepact.api.log_options import LogOptions, Names, Pairs, sample_rate_given
from cachepact.api.matrices import data_frame
from cachepact.errors import InputError
from cachepact.experiments.measure.checks import check_timing, measurable_blocks
from cachepact.experiments.measure.regression import CONFIDENCE, Fit, Interval
from cachepact.experiments.measure.report import measure_charts, measure_page
from cachepact.experiments.measure.saving import (
    Prices,
    change_in_requests,
    change_in_size,
    saving_of,
)
from cachepact.experiments.measure.traffic import Blocks, design_summary, seconds_of, survey
from cachepact.formats.logs import LogSource, read_logs
from cachepact.formats.paths import path_of
from cachepact.formats.text.times import moment
from cachepact.outputs.files import atomic_folder, check_destination, write_csv, write_summary
from cachepact.outputs.notices import keeping_notices, warn_user, warnings_so_far
from cachepact.outputs.page import write_report
from cachepact.outputs.words import percent
from cachepact.serving.switchback import Switchback, read_switchback

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


@dataclass(frozen=True, eq=False)
class Measurement:
    """What a switchback has measured.

    Attributes:
        summary: The figures of ``summary.json``. ``saving`` is the share of the missed bytes that
            steering all the time saves, ``daily`` that in ``gb`` and ``money`` a day, and
            ``during_test`` what the test itself saved. Each has an ``estimate``, and a 95% interval
            from ``low`` to ``high``.
    """

    summary: Mapping[str, Any]
    _blocks: Blocks = field(repr=False)
    _fit: Fit = field(repr=False)
    _notices: tuple[str, ...] = field(default_factory=warnings_so_far, repr=False)

    @property
    def blocks(self) -> "pd.DataFrame":
        """Each group's traffic in each block, after its wash-out and during it."""
        return data_frame(_columns(self._blocks))

    def plot(self) -> "Figure":
        """Draw the blocks, and the saving as the test went on."""
        from cachepact.outputs.figures import open_figure  # Matplotlib is slow to import.

        return open_figure(measure_charts(self._blocks, self._fit))

    def write(self, folder: AnyPath, *, force: bool = False) -> None:
        """Write the results as the command does. ``force`` allows a folder that is not empty."""
        from cachepact.outputs.figures import write_figure

        charts, out = measure_charts(self._blocks, self._fit), path_of(folder, "folder")
        with keeping_notices(self._notices), atomic_folder(out, force=force, kind="measure") as new:
            write_csv(new / "blocks.csv", _columns(self._blocks))
            write_figure(new / "saving.png", charts)
            write_report(new, measure_page(self.summary, charts))
            write_summary(new, self.summary)


def measure(
    logs: "LogSource | Iterable[LogSource]",
    switchback: AnyPath | Switchback,
    out: AnyPath | None = None,
    *,
    edge_cost: Number | None = None,
    origin_cost: Number | None = None,
    shield_cost: Number | None = None,
    eviction_age: str | None = None,
    item: str | None = None,
    fields: Pairs | None = None,
    request_size: Number | None = None,
    location: str | None = None,
    start: Time | None = None,
    end: Time | None = None,
    log_format: str | None = None,
    hosts: Names | None = None,
    cache_statuses: Pairs | None = None,
    assume: Pairs | None = None,
    overlap: str | None = None,
    sample_rate: Number | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> Measurement:
    """Measure the bytes and money that steering saves, from the log of a switchback.

    Args:
        logs: The log of the test, with a cache status.
        switchback: The schedule by which the lists were served, or its file.
        out: A folder to write the summary, the blocks, a plot and ``report.html`` to.
        edge_cost, origin_cost: What a GB costs from the cache, and in all on a miss. Without them
            no money is reported.
        shield_cost: What it costs in all from a shield. By default as much as from the edge.
        eviction_age: How long the caches keep what is idle, such as ``"6h"``, in place of what
            the log shows.
        item, fields, request_size, location, start, end: As for ``import_cdn``.
        log_format, hosts, cache_statuses, assume, overlap: As for ``import_cdn``.
        sample_rate, scheduler, progress: As for ``import_cdn``.
        force: Allow an ``out`` that is not empty.

    Returns:
        The measurement, whose ``summary`` has the saving and its interval.

    Raises:
        InputError: The log or an argument is not valid, the log and the schedule do not match, or
            the blocks are too few or too short for a figure to mean anything.

    Examples:
        >>> import cachepact
        >>> import pandas as pd
        >>> test = cachepact.Switchback(seed="a", start=1800000000, block_seconds=600, blocks=48)
        >>> times = range(test.start, test.end, 6)
        >>> misses = [at // 6 % 10 < (4 if test.is_on(None, at) else 5) for at in times]
        >>> log = pd.DataFrame({"time": times, "item": "a", "bytes": 10**9})
        >>> log["cache_status"] = ["MISS" if is_miss else "HIT" for is_miss in misses]
        >>> found = cachepact.measure(log, test, eviction_age="1min")
        >>> round(found.summary["saving"]["estimate"], 3)
        0.2
    """
    reading = LogOptions.among(locals())
    if not isinstance(switchback, Switchback):
        switchback = read_switchback(path_of(switchback, "switchback"))
    if out is not None:
        check_destination(path_of(out, "out"), force=force)
    with keeping_notices():
        prices = _prices(edge_cost, origin_cost, shield_cost)
        age, rate = seconds_of(eviction_age, "--eviction-age"), sample_rate_given(sample_rate)
        with read_logs(list_of(logs), spec := reading.spec(), progress, scheduler) as log:
            traffic = survey(log, spec, age, rate)
            blocks = measurable_blocks(traffic, switchback)
        if prices and shield_cost is None and traffic.shielded:
            warn_user(
                "a GB from the shield is taken to cost as much as one from the edge; --shield-cost "
                "sets it."
            )
        gb, money = saving_of(blocks), saving_of(blocks, prices) if prices else None
        check_timing(blocks, gb.fit)
        requests, size = change_in_requests(blocks), change_in_size(blocks)
        _warn_about_viewing(requests, size)
        share = gb.share
        summary = {
            "method": "measure",
            "status": "done",
            "verdict": "saves" if share.low > 0 else "costs" if share.high < 0 else "unclear",
            "confidence": CONFIDENCE,
            "saving": share._asdict(),
            "daily": {"gb": gb.daily._asdict(), "money": money and money.daily._asdict()},
            "during_test": {
                "gb": gb.during_test._asdict(),
                "money": money and money.during_test._asdict(),
            },
            "change_in_requests": requests._asdict(),
            "change_in_size": size._asdict(),
            "on": _totals(blocks, is_on=True),
            "off": _totals(blocks, is_on=False),
            "start": moment(blocks.start),
            "end": moment(blocks.end),
            "blocks": blocks.count,
            "groups": len(blocks.groups),
            **design_summary(blocks.schedule, traffic),
            "seed": switchback.seed,
            "degrees_of_freedom": gb.fit.effective_freedom,
        }
        measurement = Measurement(summary, blocks, gb.fit)
    if out is not None:
        measurement.write(out, force=force)
    return measurement


def _prices(edge: Number | None, origin: Number | None, shield: Number | None) -> Prices | None:
    if edge is None and origin is None and shield is None:
        return None
    low, high = number_of(edge, "--edge-cost"), number_of(origin, "--origin-cost")
    if low is None or high is None:
        raise InputError("money takes both --edge-cost and --origin-cost")
    middle = number_of(shield, "--shield-cost")
    middle = low if middle is None else middle
    if not 0 <= low <= middle <= high <= 1e30:
        raise InputError(
            "the costs must rise from 0 to --edge-cost, any --shield-cost and --origin-cost; each "
            "is the whole cost of a GB, its delivery included"
        )
    return Prices(high - low, middle - low)


def _warn_about_viewing(requests: Interval, size: Interval) -> None:
    if requests.high < 0:
        warn_user(
            f"steering lost {percent(-requests.estimate)} of the requests. That is not counted as "
            "a saving, and neither is its cost taken off."
        )
    if size.high < -1e-6:
        warn_user(
            f"steered requests are {percent(-size.estimate)} smaller, which is a part of the "
            "saving. If smaller titles mean less viewing, take that off."
        )


def _totals(blocks: Blocks, *, is_on: bool) -> dict[str, float]:
    whole = blocks.whole
    chosen = (blocks.is_on == is_on) & (whole.requests > 0)
    requests, sent, missed, _ = (float(own[chosen].sum()) for own in whole)
    return {
        "blocks": int(chosen.sum()),
        "requests": requests,
        "gb": sent,
        "missed_gb": missed,
        "miss_ratio": missed / (sent or 1),
    }


def _columns(blocks: Blocks) -> dict[str, Any]:
    starts = map(moment, range(blocks.start, blocks.end, blocks.schedule.block_seconds))
    columns: dict[str, Any] = {
        "group": [group for group in blocks.groups for _ in range(blocks.count)],
        "block": np.tile(blocks.first + np.arange(blocks.count), len(blocks.groups)),
        "start": [*starts] * len(blocks.groups),
        "is_on": blocks.is_on.ravel().astype(int),
    }
    for prefix, sums in ("", blocks.body), ("washout_", blocks.head):
        for name, own in zip(("requests", "gb", "missed_gb", "shield_gb"), sums, strict=True):
            columns[prefix + name] = own.ravel()
    return columns
