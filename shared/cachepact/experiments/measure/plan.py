"""``plan_switchback``: a test's schedule, from a past log."""

import math
import secrets
import time
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cachepact.api.arguments import AnyPath, Number, Progress, Time, list_of, share_of
from cachepact.api.log_options import LogOptions, Names, Pairs, sample_rate_given
from cachepact.errors import InputError
from cachepact.experiments.measure.design import POWER, Wishes, design
from cachepact.experiments.measure.traffic import design_summary, seconds_of, survey
from cachepact.formats.logs import LogSource, read_logs
from cachepact.formats.paths import path_of
from cachepact.formats.text.times import in_utc, moment, parse_time
from cachepact.outputs.notices import keeping_notices, warn_user
from cachepact.outputs.words import percent
from cachepact.serving.switchback import Switchback

_USUAL_SAVING = 0.05


@dataclass(frozen=True, eq=False)
class SwitchbackPlan:
    """A planned test.

    Attributes:
        schedule: What ``read_feed``, ``read_policy`` and ``measure`` take as their ``switchback``.
        summary: What ``--json`` prints. ``power`` is the chance of seeing the saving, and
            ``margin`` half the width of the interval to expect. Both are None if the log was too
            short to tell.
    """

    schedule: Switchback
    summary: Mapping[str, Any]


def plan_switchback(
    logs: "LogSource | Iterable[LogSource]",
    out: AnyPath | None = None,
    *,
    saving: Number | None = None,
    begin: Time | None = None,
    length: str | None = None,
    block: str | None = None,
    washout: str | None = None,
    off_share: Number = 0.5,
    groups: Mapping[str, str] | None = None,
    together: bool = False,
    seed: str | int | None = None,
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
) -> SwitchbackPlan:
    """Plan a test of what steering saves, and say how long it must run.

    A length of time is a text such as ``"90min"`` or ``"14d"``.

    Args:
        logs: A past log of the same caches, with a cache status.
        out: A file to write the schedule to.
        saving: The share of the missed bytes that the test is to see with a chance of 80%.
        begin: When the test begins, in UTC. By default at the next full hour.
        length, block, washout: Fix these lengths, which are otherwise chosen from the log.
        off_share: The share of the blocks in which steering is off. A half is the quickest.
        groups: For locations that share a cache, a name of that cache, by location.
        together: Switch all locations at once.
        seed: Decides which blocks are off. By default it is random.
        eviction_age: How long the caches keep what is idle, in place of what the log shows.
        item, fields, request_size, location, start, end: As for ``import_cdn``.
        log_format, hosts, cache_statuses, assume, overlap: As for ``import_cdn``.
        sample_rate, scheduler, progress: As for ``import_cdn``.
        force: Allow an ``out`` that exists.

    Returns:
        The ``schedule``, and a ``summary`` of what to expect of it.

    Raises:
        InputError: The log or an argument is not valid, or no such test could be measured.

    Examples:
        >>> import cachepact
        >>> import pandas as pd
        >>> times = pd.date_range("2026-03-01", periods=5000, freq="min")
        >>> log = pd.DataFrame({"time": times, "item": "a", "bytes": 10**9})
        >>> log["cache_status"] = ["HIT" if at**2 % 101 < 60 else "MISS" for at in range(5000)]
        >>> plan = cachepact.plan_switchback(log, saving="10%", eviction_age="10min")
        >>> plan.schedule.block_seconds, plan.summary["power"] >= 0.8
        (3600, True)
    """
    reading = LogOptions.among(locals())
    if out is not None:
        _check_out(path_of(out, "out"), force=force)
    if together and groups:
        raise InputError("give --together or --group, and not both")
    with keeping_notices():
        if saving is None:
            warn_user(f"the test is to see a saving of {percent(_USUAL_SAVING)}; --saving sets it.")
        wishes = Wishes(
            seed=secrets.token_hex(8) if seed is None else str(seed),
            begin=_begin(begin),
            off_share=_inner_share(off_share, "--off-share"),
            saving=_inner_share(_USUAL_SAVING if saving is None else saving, "--saving"),
            length=seconds_of(length, "--length"),
            block=_whole_seconds(block, "--block"),
            washout=_whole_seconds(washout, "--washout"),
            groups={str(name): str(group) for name, group in (groups or {}).items()},
            together=together,
        )
        age, rate = seconds_of(eviction_age, "--eviction-age"), sample_rate_given(sample_rate)
        with read_logs(list_of(logs), spec := reading.spec(), progress, scheduler) as log:
            traffic = survey(log, spec, age, rate)
            schedule, noise = design(traffic, wishes)
        power = noise.power(schedule, wishes.saving) if noise else None
        if noise and power is not None and power < POWER:
            warn_user(
                f"so short a test can be counted on to see only a saving of "
                f"{percent(noise.least_saving(schedule))}; without --length it is made long enough."
            )
    summary = {
        "method": "switchback",
        "status": "done",
        "start": moment(schedule.start),
        "end": moment(schedule.end),
        "length_seconds": schedule.end - schedule.start,
        "blocks": schedule.blocks,
        "groups": len({*schedule.groups.values()}) or 1,
        **design_summary(schedule, traffic),
        "saving": wishes.saving,
        "power": power,
        "margin": math.prod(noise.error_and_threshold(schedule)) if noise else None,
    }
    if out is not None:
        schedule.write(out)
    return SwitchbackPlan(schedule, summary)


def _check_out(out: Path, *, force: bool) -> None:
    if out.exists() and not force:
        raise InputError(
            f"{out} exists, and a test cannot be measured without its schedule; name another file, "
            "or pass --force"
        )
    if not out.resolve().parent.is_dir():
        raise InputError(f"cannot write {out}: there is no folder {out.parent}")


def _begin(given: Time | None) -> int:
    if given is None:
        begin = 3600 * math.ceil(time.time() / 3600)
        warn_user(f"the test begins at {moment(begin)}; --begin sets another time.")
        return begin
    try:
        begin = math.ceil(in_utc(parse_time(str(given))).timestamp())
    except ValueError:
        raise InputError(f"--begin takes a time such as 2026-03-01T18:00, not {given!r}") from None
    if begin < time.time() - 60:
        warn_user(f"{moment(begin)} has passed. Measure only the blocks that were served by it.")
    return begin


def _inner_share(given: Number, option: str) -> float:
    if not (share := share_of(given, option)) or share == 1:
        raise InputError(f"{option} must lie between 0 and 1, not {given!r}")
    return float(share)


def _whole_seconds(given: str | None, option: str) -> int | None:
    return None if (seconds := seconds_of(given, option)) is None else math.ceil(seconds)
