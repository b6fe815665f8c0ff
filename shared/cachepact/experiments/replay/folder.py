"""``replay``, on drawn or on logged requests, and the summary and folder of its command."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from numbers import Integral
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from cachepact.api import stored
from cachepact.api.arguments import AnyPath, ByLocation, Number, Progress, Time, list_of
from cachepact.api.log_options import LogOptions, Names, Pairs
from cachepact.bargaining.caches import NAMES, USUAL_REACTIVE
from cachepact.errors import InputError
from cachepact.experiments.replay import run
from cachepact.experiments.replay.estimates import CONFIDENCE, Comparison
from cachepact.experiments.replay.reactive import S3FIFO
from cachepact.experiments.replay.report import replay_page, replay_tables
from cachepact.experiments.rows import write_rows
from cachepact.formats.paths import path_of
from cachepact.limits import FEWEST_REPLAYED, MOST_REPLAYED, USUALLY_REPLAYED
from cachepact.outputs.files import atomic_folder, check_destination, write_summary
from cachepact.outputs.notices import keeping_notices, warn_user
from cachepact.outputs.page import write_report
from cachepact.outputs.words import percent

if TYPE_CHECKING:
    import pandas as pd

    from cachepact.experiments.replay.tradeoff import Tradeoff
    from cachepact.formats.logs import LogSource, LogSpec
    from cachepact.formats.tables import Source

_KINDS = *NAMES, S3FIFO


class Steering(NamedTuple):
    """The options of a replay of live steering, as they were given. ``replay`` describes each."""

    weights: Iterable[Number] | Number | None = None
    min_quality: Number | None = None
    slots: int | None = None
    follow: Number | None = None
    loss: Number | None = None
    capacity: ByLocation = None
    eviction_age: ByLocation = None
    shared: bool | None = None


@dataclass(frozen=True, eq=False)
class Replay:
    """The figures before and after a deal or plan. ``lead`` says in words what was replayed."""

    comparisons: Sequence[Comparison]
    caveats: Sequence[str]
    summary: dict[str, Any]
    lead: str

    def tables(self) -> list[tuple[list[str], list[list[str]]]]:
        return replay_tables(self.comparisons)

    def write(self, out: Path, *, force: bool) -> None:
        with atomic_folder(out, force=force, kind="replay") as staging:
            write_rows(staging / "replay.csv", self.summary["figures"])
            write_report(staging, replay_page(self.comparisons, self.lead, self.caveats))
            write_summary(staging, self.summary)


def replay(
    source: "run.ReplaySource | Source",
    results: AnyPath | None = None,
    *,
    requests: int = USUALLY_REPLAYED,
    caches: Iterable[str] | str = (),
    baseline: str | None = None,
    seed: int = 0,
    logs: "LogSource | Iterable[LogSource] | None" = None,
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
    weights: Iterable[Number] | Number | None = None,
    min_quality: Number | None = None,
    slots: int | None = None,
    follow: Number | None = None,
    loss: Number | None = None,
    capacity: ByLocation = None,
    eviction_age: ByLocation = None,
    shared: bool | None = None,
    out: AnyPath | None = None,
    force: bool = False,
) -> "pd.DataFrame":
    """Run drawn or logged requests through the caches, before and after a deal or a plan.

    With ``logs`` and no ``results``, it shows what steering by a live feed would trade instead.

    Args:
        source: A ``Bargain`` or a ``Plan``; or the input from which ``results`` were made. For live
            steering, a CP's folder, or a table of ``user``, ``item``, ``score`` and maybe ``time``.
        results: The folder that ``solve`` or ``negotiate`` wrote.
        requests: How many to draw and measure, after half as many to warm the caches.
        caches: The kinds to try beside the declared ones, of ``"lru"``, ``"fifo"`` and
            ``"s3fifo"``; by default the first and the last. With ``"static"``, only the declared.
        baseline: For a plan, the method to compare with.
        seed: That of the requests.
        logs: A CDN's requests, to steer in place of drawn ones.
        item, fields, request_size, location, start, end: As for ``import_cdn``.
        log_format, hosts, cache_statuses, assume, overlap: Likewise.
        weights, min_quality, slots: For live steering, those of ``rerank``. By default the weights
            run from 0.25 to 4.
        follow: The part of the log's views that lists bring.
        loss: The part of its views that a list loses for each part of its relevance. By default 1.
        capacity, eviction_age, shared: As for ``import_cdn``.
        out: A folder to write the figures and ``report.html`` to.
        force: Allow an ``out`` that is not empty.

    Returns:
        The rows of ``replay.csv``: each ``figure`` on each kind of ``caches``, with its
        ``before``, ``after`` and ``change``. Each of those also has a 95% interval as ``_low`` and
        ``_high``, and on the declared caches the model's value as ``_expected``. A plan's figures
        are for one request of every user.
        For live steering a row is a weight, with the share of the missed bytes that is ``saved``.

    Raises:
        InputError: If an argument is out of range, there is no deal or plan to replay, or the log
            cannot tell what steering would do.

    Examples:
        >>> import cachepact
        >>> bargain = cachepact.ccr(cachepact.deal_scenario(users=20, items=200))
        >>> rows = cachepact.replay(bargain, requests=10_000, caches="fifo")
        >>> rows["caches"].unique().tolist()
        ['static', 'fifo']
    """
    import pandas as pd  # Slow to import, and the command does without it.

    kinds = [caches] if isinstance(caches, str) else list(caches or ())
    if unknown := [kind for kind in kinds if kind not in _KINDS]:
        raise InputError(f"the kinds of cache are {', '.join(_KINDS)}, not {unknown[0]!r}")
    if not (isinstance(requests, Integral) and FEWEST_REPLAYED <= requests <= MOST_REPLAYED):
        raise InputError(
            f"requests must be a whole number from {FEWEST_REPLAYED:,} to {MOST_REPLAYED:,}"
        )
    if not (isinstance(seed, Integral) and seed >= 0):
        raise InputError(f"the seed must be a whole number from 0, not {seed!r}")
    folder = None if results is None else path_of(results, "results, unless left out,")
    reading = LogOptions.among(locals())
    spec = reading.spec() if logs is not None or reading.given() else None
    steering = Steering(weights, min_quality, slots, follow, loss, capacity, eviction_age, shared)
    if out is not None:
        check_destination(out := path_of(out, "out"), force=force)
    with keeping_notices():
        drawing = requests, kinds, baseline, seed
        found = run_replay(source, folder, *drawing, list_of(logs), spec, steering=steering)
        if out is not None:
            found.write(out, force=force)
    for caveat in found.caveats:
        warn_user(caveat)
    return pd.DataFrame(found.summary["figures"])


def run_replay(
    source: "run.ReplaySource | Source",
    results: Path | None,
    requests: int,
    kinds: list[str],
    baseline: str | None,
    seed: int,
    logs: "Sequence[LogSource]",
    spec: "LogSpec | None",
    progress: Progress | None = None,
    steering: Steering | None = None,
) -> "Replay | Tradeoff":
    """Replay the logs if a ``spec`` says how to read them, or else draw from the user model."""
    steering = steering or Steering()
    given = [name for name, value in steering._asdict().items() if value is not None]
    if given and (results is not None or not logs):
        flag = given[0].replace("weights", "weight").replace("_", "-")
        raise InputError(f"--{flag} is for live steering, which takes --log and no results")
    if spec is None:
        drawn = cast(run.ReplaySource, source)
        found, caveats, name = run.replay_drawn(drawn, results, requests, kinds, baseline, seed)
        facts = {"baseline": name, "requests": requests, "seed": seed}
        return _summarise(results, found, caveats, "the user model", facts)
    if not logs:
        raise InputError("the options that say how to read a log need --log")
    if baseline is not None or requests != USUALLY_REPLAYED:
        raise InputError("--baseline and --requests are for drawn requests, not for --log")
    if results is not None:
        return _replay_logs(path_of(source, "source"), results, logs, spec, kinds, seed, progress)
    if isinstance(source, run.IN_MEMORY):
        raise InputError("to replay a log, name the deal's folder and that of its results")
    if set(kinds) - {USUAL_REACTIVE}:
        raise InputError("live steering is replayed on LRU caches only; leave out --caches")
    from cachepact.experiments.replay.tradeoff import replay_steering  # Polars is slow to import.

    return replay_steering(cast("Source", source), logs, spec, steering, seed, progress)


def _replay_logs(
    folder: Path,
    results: Path,
    logs: "Sequence[LogSource]",
    spec: "LogSpec",
    kinds: list[str],
    seed: int,
    progress: Progress | None,
) -> Replay:
    """Replay a CDN's logged requests, as they were and as the deal's policy would steer them."""
    from cachepact.bargaining.central.market import Market
    from cachepact.experiments.replay.logged import Offered, replay_log
    from cachepact.experiments.replay.views import Lines
    from cachepact.formats.logs import read_logs  # Polars is slow to import.

    others = run.other_kinds(kinds or [USUAL_REACTIVE])
    summary = stored.read_summary(results)[1]
    is_cdn = summary.get("party", "cp") != "cp"
    if not (is_cdn or stored.is_deal_folder(folder)):
        raise InputError(f"--log is for deals, and {folder} is no deal folder")
    deal = run.deal_behind(folder, results, summary)
    if len(deal.terms.offers) > 1:
        raise InputError(
            "a log is one CDN's, and this deal has several; name the results of that CDN's agent, "
            "which negotiate puts in cdn/NAME"
        )
    agreed = stored.read_agreed_policy(deal, results)
    ((name, cdn),) = Market.of(deal, deal.terms, agreed.mode).cdns.items()
    with read_logs(logs, spec, progress) as log:
        lines = Lines.of(log)
    offered = Offered(agreed.discounts[0], agreed.policy, agreed.placements[name])
    found = replay_log(cdn, offered, lines, seed, None if is_cdn else deal.provider.revenue, others)
    run.warn_about_if_not_static(kinds, found.comparisons)
    source = f"the log, {percent(found.steered)} of them steered, on caches that start empty"
    facts = {
        "baseline": "today",
        "requests": found.requests,
        "steered": found.steered,
        "imposed": found.imposed,
        "seed": seed,
    }
    return _summarise(results, found.comparisons, found.caveats, source, facts)


def _summarise(
    results: Path | None,
    comparisons: Sequence[Comparison],
    caveats: Sequence[str],
    source: str,
    facts: dict[str, Any],
) -> Replay:
    summary = {
        "method": "replay",
        "status": "done",
        **facts,
        "confidence": CONFIDENCE,
        "figures": run.replay_rows(comparisons),
        "caveats": caveats,
    }
    before = "today's lists and caches" if facts["baseline"] == "today" else facts["baseline"]
    lead = f"{facts['requests']:,} requests from {source}, with {CONFIDENCE:.0%} intervals. "
    lead += f"Before is {before}."
    if results and (currency := stored.read_summary(results)[1].get("currency")):
        lead += f" Money is in {currency}."
    return Replay(comparisons, caveats, summary, lead)
