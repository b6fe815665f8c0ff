"""The files that a month leaves with the CDN and with the CP."""

from datetime import UTC, datetime

import polars as pl

from benchmarks.video.audience import LOCATIONS
from benchmarks.video.specs import DAY, DAYS, MONTH

EPOCH = datetime(2046, 1, 1, tzinfo=UTC)
"""Month 0 starts in the future, since a renewal covers only requests after it was signed."""
AGENTS = (
    "Mozilla/5.0 (SMART-TV; Tizen 7.0)",
    "Mozilla/5.0 (Windows NT 10.0)",
    "ExoPlayerLib/2.19.1",
)


def logged_since(spec, month):
    return (month.number + 1) * MONTH - spec.log_days * DAY


def write_exports(service, month, folder):
    """Write the CDN's ``log/``, and the CP's ``scores.csv``, ``titles.csv`` and ``views.csv``."""
    logged = month.requests.filter(pl.col("time") >= logged_since(service.spec, month))
    write_log(service, month, logged, folder / "log")
    scores(service, month.number + 1).write_csv(folder / "scores.csv")
    _titles(service.catalogue, month).write_csv(folder / "titles.csv")
    _views(service, month).write_csv(folder / "views.csv")


def write_log(service, month, requests, folder):
    """Write some of a month's requests in the service's format."""
    folder.mkdir(parents=True, exist_ok=True)
    writer = {"cloudfront": _cloudfront, "nginx": _nginx, "json": _json}[service.spec.log]
    writer(_lines(service, month, requests), folder)


def scores(service, number):
    """What the recommender gives as month ``number`` starts: each user's candidates, best first."""
    audience, catalogue = service.audience, service.catalogue
    available = catalogue.available(number * DAYS)
    rows = [
        (audience.ids[user], catalogue.ids[title], audience.scores[user, title])
        for user, titles in enumerate(audience.candidates(number))
        for title in titles[available[titles]]
    ]
    return pl.DataFrame(rows, ["user", "item", "score"], orient="row")


def _titles(catalogue, month):
    start = month.number * DAYS
    columns = {"item": catalogue.ids, "minutes": catalogue.minutes, "revenue": catalogue.revenue}
    offered = (catalogue.released <= start + DAYS) & (catalogue.withdrawn > start)
    return pl.DataFrame(columns).filter(offered)


def _views(service, month):
    plays = month.plays.filter(pl.col("time") >= logged_since(service.spec, month))
    return plays.select(
        _clock().dt.strftime("%Y-%m-%dT%H:%M:%SZ"),
        user=_named("user", service.audience.ids),
        item=_named("title", service.catalogue.ids),
        region=_named("location", LOCATIONS),
        recommended=pl.col("position").is_not_null(),
        **({"position": "position"} if service.spec.positions else {}),
    )


def _clock():
    milliseconds = (1000 * (pl.col("time") + EPOCH.timestamp())).cast(pl.Int64)
    return milliseconds.cast(pl.Datetime("ms")).alias("time")


def _named(column, names):
    return pl.lit(pl.Series(names)).gather(pl.col(column))


def _lines(service, month, requests):
    """The logged requests, with all that any format says of them."""
    user, parameters = pl.col("user"), [pl.lit(None, pl.String)]
    if service.spec.cmcd:
        sessions = pl.Series([f"{session:016x}" for session in month.plays["session"]])
        parameters.append(pl.format("CMCD=sid%3D%22{}%22%2Cst%3Dv", pl.lit(sessions)))
    if month.steered:
        tag = "cachepact=" + _named("user", service.audience.ids)
        parameters.append(pl.when(pl.col("position").is_not_null()).then(tag))
    plays = month.plays.select(
        address=pl.format("10.{}.{}.{}", "location", user // 250, user % 250 + 1),
        agent=_named("device", AGENTS),
        query=pl.concat_str(parameters, separator="&", ignore_nulls=True).replace("", None),
    )
    objects = service.catalogue.objects.drop("bytes")
    return (
        requests.hstack(plays[requests["play"]])
        .hstack(objects[requests["object"]])
        .with_columns(
            _clock(),
            location=_named("location", LOCATIONS),
            status=pl.when(pl.col("range_end").is_null()).then(200).otherwise(206),
            url=pl.concat_str("path", "query", separator="?", ignore_nulls=True),
            cache_status=_named("source", ["HIT", "MISS", "MISS"]),
        )
    )


def _cloudfront(lines, folder):
    fields = {
        "date": pl.col("time").dt.strftime("%Y-%m-%d"),
        "time": pl.col("time").dt.strftime("%H:%M:%S"),
        "x-edge-location": "location",
        "sc-bytes": "bytes",
        "c-ip": "address",
        "cs-method": pl.lit("GET"),
        "cs-uri-stem": "path",
        "sc-status": "status",
        "cs(User-Agent)": pl.col("agent").str.replace_all(" ", "%20"),
        "cs-uri-query": pl.col("query").str.replace_all("%", "%25"),  # It escapes a second time.
        "x-edge-result-type": _named("source", ["Hit", "OriginShieldHit", "Miss"]),
        "sc-range-start": "range_start",
        "sc-range-end": "range_end",
    }
    with (folder / "cloudfront.log").open("wb") as file:
        file.write(f"#Version: 1.0\n#Fields: {' '.join(fields)}\n".encode())
        file.flush()
        lines.select(**fields).write_csv(
            file, include_header=False, separator="\t", null_value="-", quote_style="never"
        )


def _nginx(lines, folder):
    line = pl.format(
        '{} - - [{} +0000] "GET {} HTTP/1.1" {} {} "-" "{}" {}',
        "address",
        pl.col("time").dt.strftime("%d/%b/%Y:%H:%M:%S"),
        *("url", "status", "bytes", "agent", "cache_status"),
    )
    for (location,), own in lines.group_by("location"):
        (folder / location).mkdir(exist_ok=True)
        own.select(line).write_csv(
            folder / location / "access.log", include_header=False, quote_style="never"
        )


def _json(lines, folder):
    lines.select(
        pl.col("time").dt.strftime("%Y-%m-%dT%H:%M:%S%.3fZ"),
        *("location", "url", "status", "bytes", "cache_status", "range_start", "range_end"),
        client_ip="address",
        user_agent="agent",
    ).write_ndjson(folder / "edge.jsonl")
