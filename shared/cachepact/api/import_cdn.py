"""``import_cdn``: a CDN's tables from its access logs, or from a few figures."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from cachepact.api.arguments import (
    AnyPath,
    ByLocation,
    Number,
    Progress,
    Time,
    check_whole,
    list_of,
    number_of,
    paths_among,
    positive_of,
    share_of,
    text_of,
    warn_ignored,
)
from cachepact.api.imported import Imported, frame_of
from cachepact.api.log_options import LogOptions, Names, Pairs, sample_rate_given
from cachepact.errors import InputError
from cachepact.formats.logs import LogSource, read_logs
from cachepact.formats.paths import path_of
from cachepact.formats.tables import Source
from cachepact.formats.text.times import read_period
from cachepact.formats.text.units import gigabytes
from cachepact.importers.cdn.caches import EVERY, CacheOverrides, model_caches
from cachepact.importers.cdn.demand import logged_demand
from cachepact.importers.cdn.folder import CdnFolder
from cachepact.importers.cdn.report import traffic_page
from cachepact.importers.cdn.sample import check_caches
from cachepact.importers.cdn.saving import Prices, estimate
from cachepact.importers.cdn.shield import model_shield
from cachepact.importers.cdn.typed import typed_demand
from cachepact.limits import MAX_CATALOGUE
from cachepact.outputs.files import check_destination
from cachepact.outputs.notices import keeping_notices, warn_user
from cachepact.outputs.words import percent

if TYPE_CHECKING:
    import pandas as pd

_STEERABLE = 0.3


@dataclass(frozen=True, eq=False, kw_only=True)
class ImportedCdn(Imported):
    """A CDN's tables, and the fitted model from which the command prints its own."""

    model: CdnFolder = field(repr=False)

    @cached_property
    def tables(self) -> "Mapping[str, pd.DataFrame]":
        if self.model.demand.sample_rate < 1:
            warn_user(
                "the tables do not say that they come from a sample, so a deal that make_deal "
                "builds from them takes their counts as sure. The written folder does say so."
            )
        return super().tables

    @property
    def sizes(self) -> "pd.DataFrame":
        """The GB that a play of each title delivers, for the ``sizes`` of ``import_cp``."""
        if not self.model.demand.has_sizes:
            raise InputError("the sizes take a log, in which any byte ranges have their places")
        return frame_of(self.model.sizes())


def import_cdn(
    logs: "LogSource | Iterable[LogSource] | None" = None,
    out: AnyPath | None = None,
    *,
    edge_cost: Number,
    origin_cost: Number,
    shield_cost: Number | None = None,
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
    period: str | None = None,
    capacity: ByLocation = None,
    eviction_age: ByLocation = None,
    shared: bool | None = None,
    price: Number | None = None,
    steerable: Number | None = None,
    titles: "Source | None" = None,
    traffic: Number | None = None,
    hit_rate: Number | None = None,
    catalogue: int | None = None,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> ImportedCdn:
    """Build a CDN's tables of a deal from its access logs. Each assumption is a warning.

    A size is a number of GB, or a text such as ``"2TB"``.

    Args:
        logs: One or several DataFrames of requests, log files, folders of them, or texts such as
            ``"s3://bucket/prefix"``.
        out: A folder to write the tables and ``report.html`` to.
        edge_cost, origin_cost: What a GB costs the CDN from the cache, and in all on a miss.
        shield_cost: What it costs in all if it misses the edge and a shield has it.
        item: A regular expression, whose first group on a URL's path is the item.
        fields: The log's names that are not recognised, as in ``{"time": "seen_at"}``.
        request_size: The size of every request, for a log that has no bytes.
        location: For logs with no location, a regular expression whose first group on a file's
            path is the location.
        start, end: Count only the requests from ``start`` until just before ``end``, in UTC.
        log_format: For lines whose fields have no names: the server's own nginx, Apache or
            varnishncsa format string, or a list of fields.
        hosts: Count only the requests for this host, or these. ``"*"`` counts every host's.
        cache_statuses: Whether each unknown cache status is a ``"hit"``, a ``"shield"`` or a
            ``"miss"``, as in ``{"WARM": "hit"}``.
        assume: What holds for every line of a log that lacks the field: any of
            ``{"method": "GET", "status": 200, "internal": "false"}``.
        overlap: Whether to ``"drop"`` or ``"keep"`` a line that another file has too, if it has
            no request id.
        sample_rate: The share of the requests that the log has, if its lines do not say.
        period: The length of time to scale the log to, such as ``"30d"``. By default a day.
        capacity: The size of every cache, or a dict by location.
        eviction_age: How long a cache keeps an idle title, such as ``"6h"``, or a dict of that.
        shared: Whether to estimate the other caches' eviction ages, or else their capacities.
        price, steerable: What the CP pays for a GB, and the share of the requests that lists
            bring. With these the summary says what a deal could save.
        titles: A table of titles with their size and, if there is no log, their traffic.
        traffic, hit_rate, catalogue: In place of a log: the size of a period's traffic, the byte
            hit rate and the number of titles.
        scheduler: The address of a Dask scheduler, whose workers then read the files.
        force: Allow an ``out`` that is not empty.
        progress: Is called with the bytes of the log files read so far, and with their total.

    Returns:
        An ``Imported`` with the tables ``caches``, ``links`` and ``popularity``. A log also gives
        ``demand``, one of segments ``pieces``, and a long one ``timing``. Its ``sizes`` are for
        the CP, as in ``import_cp(..., sizes=cdn.sizes)``.

    Raises:
        InputError: A log or an argument is not valid.

    Examples:
        >>> import cachepact
        >>> import pandas as pd
        >>> log = pd.DataFrame({"time": ["2026-03-01", "2026-03-02"], "item": "a", "bytes": 10**9})
        >>> cdn = cachepact.import_cdn(log, edge_cost=0.01, origin_cost=0.05, capacity="500GB")
        >>> cdn.summary["volume"], cdn.tables["caches"]["capacity"].tolist()
        (1.0, [500.0])
    """
    sources = list_of(logs)
    reading = LogOptions.among(locals())
    if out is not None:
        _check_out(out := path_of(out, "out"), paths_among([*sources, titles]), force=force)
    check_whole(catalogue, "--catalogue", 1, MAX_CATALOGUE)
    with keeping_notices():
        prices = Prices(*_costs(edge_cost, origin_cost), positive_of(price, "--price"))
        share = share_of(steerable, "--steerable")
        if share is None and price is not None:
            share = _STEERABLE
            warn_user(
                f"lists are taken to steer {percent(share)} of the requests; --steerable sets it."
            )
        overrides = cache_overrides(capacity, eviction_age, shared)
        seconds = read_period(text_of(period))
        if sources:
            warn_ignored("a log is given", traffic=traffic, hit_rate=hit_rate, catalogue=catalogue)
            spec, rate = reading.spec(), sample_rate_given(sample_rate)
            with read_logs(sources, spec, progress, scheduler=scheduler) as log:
                demand = logged_demand(log, spec, seconds, titles, rate)
        elif traffic is None:
            raise InputError(
                "name the access logs or, if there are none, give --traffic and --hit-rate"
            )
        else:
            warn_ignored(
                "there is no log", **reading.given(), sample_rate=sample_rate, scheduler=scheduler
            )
            figures = gigabytes(str(traffic), "--traffic"), share_of(hit_rate, "--hit-rate")
            demand = typed_demand(*figures, titles, catalogue, seconds)
        caches = model_caches(demand, overrides)
        if demand.sample_rate < 1:
            check_caches(caches, demand.scale, demand.sample_rate)
        if shield := model_shield(demand, caches):
            cost = _shield_cost(shield_cost, prices)
            prices = replace(prices, shield_cost=cost, shielded=shield.hit_rate)
        else:
            warn_ignored("no request was served by a shield", shield_cost=shield_cost)
        saving = None if share is None else estimate(caches, prices, share)
        model = CdnFolder(demand, caches, prices, saving, shield)
        imported = ImportedCdn(
            summary=model.summary(),
            sources=(demand.source,),
            model=model,
            _columns=model.tables,
            _write=lambda folder, force: model.write(folder, traffic_page(model), force=force),
        )
    if out is not None:
        imported.write(out, force=force)
    return imported


def _check_out(out: Path, inputs: list[Path], *, force: bool) -> None:
    check_destination(out, force=force)
    if any(out.resolve() == path.parent or out.resolve().is_relative_to(path) for path in inputs):
        raise InputError(f"{out} is among the files to import; name another --out")


def _costs(edge_cost: Number, origin_cost: Number) -> tuple[float, float]:
    edge, origin = number_of(edge_cost, "--edge-cost"), number_of(origin_cost, "--origin-cost")
    if edge is None or origin is None or not 0 <= edge <= origin <= 1e30:
        raise InputError(
            "--edge-cost must be from 0 to --origin-cost, which is the whole cost of a GB that "
            "misses, its delivery included"
        )
    if edge == origin:
        warn_user("a miss costs no more than a hit, so no deal can save anything.")
    return edge, origin


def _shield_cost(given: Number | None, prices: Prices) -> float:
    if (cost := number_of(given, "--shield-cost")) is None:
        warn_user(
            "a GB from the shield is taken to cost no more than one from the edge, which "
            "understates what a deal saves; --shield-cost sets it."
        )
        return prices.edge_cost
    if not prices.edge_cost <= cost <= prices.origin_cost:
        raise InputError(
            "--shield-cost must be from --edge-cost to --origin-cost; it is the whole cost of a "
            "GB from the shield, its delivery included"
        )
    return cost


def cache_overrides(capacity: ByLocation, age: ByLocation, shared: bool | None) -> CacheOverrides:
    """Read what the options state about the caches."""
    capacities = _by_location(capacity, gigabytes, "--capacity")
    return CacheOverrides(capacities, _by_location(age, read_period, "--eviction-age"), shared)


def _by_location(
    given: ByLocation, read: Callable[[str, str], float], option: str
) -> dict[str, float]:
    """Read a dict by location, or values that may each begin with ``LOCATION=``."""
    if isinstance(given, Mapping):
        given = [f"{name}={value}" for name, value in given.items()]
    values: dict[str, float] = {}
    for text in list_of(given):
        name, _, value = str(text).rpartition("=")
        if (name := name.strip() or EVERY) in values:
            raise InputError(f"{option} is given twice for {name}; write it as LOCATION=VALUE")
        values[name] = read(value, option)
    return values
