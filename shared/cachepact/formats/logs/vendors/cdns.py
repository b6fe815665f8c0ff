"""The logs of the CDNs. docs/reference/logs.md says how each is exported."""

from dataclasses import replace

import polars as pl

from cachepact.formats.logs.vendors.cells import flag, is_false, is_true, optional
from cachepact.formats.logs.vendors.vendor import Vendor


def _spelt(forms: str, **fields: str) -> dict[str, str]:
    """Give each name of each field in all the ``forms``, in which ``{}`` stands for the name."""
    return {
        key: " ".join(form.format(name) for name in names.split() for form in forms.split())
        for key, names in fields.items()
    }


def _shield_if(condition: pl.Expr, hit: str) -> pl.Expr:
    """Give the cache status, in which the word ``hit`` is a shield's where the condition holds."""
    status = pl.col("cache_status")
    return pl.when(condition & (status == hit)).then(pl.lit("shield_hit")).otherwise(status)


CLOUDFRONT = Vendor(
    name="CloudFront",
    signature="x.edge.",
    headless=r"\d{4}-\d\d-\d\d\t\d\d:\d\d:\d\d\t[A-Z]{3}\d",
    fields={
        "time": "time",
        "date": "date",
        "item": "cs-uri-stem",
        "query": "cs-uri-query",
        "bytes": "sc-bytes",
        "location": "x-edge-location",
        "cache_status": "x-edge-result-type",
        "first_cache_status": "x-edge-response-result-type",
        "method": "cs-method",
        "status": "sc-status",
        "request_id": "x-edge-request-id",
        "range_end": "sc-range-end",
        "session": "cmcd-session-id",
        "host": "x-host-header cs(Host)",
    },
    hits="hit refreshhit",
    shield_hits="originshieldhit",
    # Not Error, which also replaces a Hit when the viewer hangs up.
    misses="miss redirect (limit|capacity)exceeded (lambda|function)generatedresponse",
    universal=True,
    is_cdn=True,
    unique_ids=True,
    query_apart=True,
    escapes_twice=True,
    bare_tabs=True,
)
CLOUDFRONT_REAL_TIME = replace(
    CLOUDFRONT,
    signature=r"^(?!.*\bdate\b).*x.edge.",
    headless=None,
    universal=False,
    query_apart=False,
)
"""Real-time logs have no ``date``, and their ``cs-uri-stem`` includes the query."""

CLOUDFLARE = Vendor(
    name="Cloudflare",
    signature="Edge[A-Z]|(?i:RayID|CacheCacheStatus|EdgeStartTimestamp)",
    fields={
        "time": "EdgeStartTimestamp EdgeEndTimestamp",
        "item": "ClientRequestURI ClientRequestPath",
        "bytes": "EdgeResponseBytes EdgeResponseBodyBytes",
        "location": "EdgeColoCode EdgeColoID",
        "cache_status": "CacheCacheStatus",
        "method": "ClientRequestMethod",
        "status": "EdgeResponseStatus",
        "request_id": "RayID",
        "host": "ClientRequestHost",
        "parent_id": "ParentRayID",
        "requester": "ClientRequestSource",
        "subrequest": "WorkerSubrequest",
        "tiered": "CacheTieredFill",
        "sample_interval": "sampleInterval",
    },
    derived={
        "internal": flag(
            ~optional("requester").is_in(["eyeball", "1", "unknown", "0", ""])
            | is_true(optional("subrequest"))
            | ~optional("parent_id").is_in(["00", "0", "", "-"])
        ),
        "cache_status": _shield_if(is_true(pl.col("tiered")), "hit"),
        "sample_rate": 1 / pl.col("sample_interval").cast(pl.Float64, strict=False),
    },
    internal_marks="requester subrequest parent_id",
    unmarked_doubt="the log has no ClientRequestSource, so any subrequests of Workers count "
    "as viewers'.",
    hits="hit stale updating revalidated stream_hit",
    # Not unknown or none: a Worker answered, and only its subrequest says from where.
    misses="miss expired bypass dynamic ignored deferred",
    universal=True,
    is_cdn=True,
)

FASTLY = Vendor(
    name="Fastly",
    signature=r"(?i)fastly.?(server|is.?edge|info|datacenter|state|cache)|response.?state\b"
    "|server.?datacenter",
    # The names of its default templates. Those for Splunk, Honeycomb and Datadog nest them.
    fields=_spelt(
        "{} event.{} data.{} http.{} network.{}",
        time="timestamp time time_start start_time",
        item="url req_uri req_url",
        bytes="response_body_size resp_body_size resp_body_bytes client_resp_body_size_write "
        "bytes_written",
        location="server_datacenter fastly_datacenter datacenter",
        cache_status="response_state fastly_info_state fastly_info fastly_cache_state "
        "fastly_state cache_status",
        status="response_status resp_status status_code status",
        host="host req_h_host",
        server="fastly_server",
        is_edge="fastly_is_edge is_edge",
    )
    | {"method": "request_method req_method http.method event.request data.request"},
    derived={
        "internal": flag(is_false(pl.col("is_edge"))),
        "location": pl.coalesce(optional("location"), pl.col("server").str.extract("-([A-Z]+)$")),
    },
    internal_marks="is_edge",
    unmarked_doubt="the log has no fastly_is_edge, so any lines of a shield count as viewers'.",
    is_cdn=True,
)
"""Its statuses are Varnish's."""

_PATH = pl.col("rootless_path")
AKAMAI = Vendor(
    name="Akamai",
    signature="(?i)reqTimeSec",
    # The structured form, in the default order. A stream may drop or move fields, so the shape of
    # those in between must show that the query and the cache status are where they are expected.
    line=r"""(?x:
        \d \s (?:(?P<midgress>[012]) \s)? (?:\d+ \s)? \d+ \s (?P<request_id>[0-9a-f.]+) \s
        (?P<time>\d{10}(?:\.\d+)?) \s (?P<bytes>\d+|-) \s \S+ \s (?P<status>\d{1,3}) \s \S+ \s
        (?P<host>\S+) \s (?P<method>[A-Z_-]+) \s (?P<rootless_path>\S+) \s
        (?:[\d-]+ \s){2} (?:\S+ \s){2} [\d-]+ \s \S+ \s (?:[\d-]+ \s){4} (?P<query>\S+)
        (?:
            (?:\s (?://BC/\S*|-))? (?:\s \S+){2} \s (?P<range>\S+) (?:\s \S+){2}
            (?:\s [\d-]+){2} \s \S+ (?:\s [\d-]+){3} \s [01-] (?:\s [\da-f.:-]+)?
            \s (?:[A-Z]{2}|-) (?:\s \S+){2} (?:\s (?P<location>[A-Z]{2}|-) \s [\d-]+)?
            \s (?P<cache_status>[01])
        )? (?:\s .*)?
    )""",
    fields={
        "time": "reqTimeSec",
        "rootless_path": "reqPath",
        "query": "queryStr",
        "bytes": "bytes totalBytes",
        "location": "serverCountry",
        "cache_status": "cacheStatus",
        "method": "reqMethod",
        "status": "statusCode",
        "request_id": "reqId",
        "host": "reqHost",
        "midgress": "isMidgress",
    },
    derived={
        "item": pl.coalesce(optional("item"), "/" + _PATH.replace("-", "").str.strip_prefix("/")),
        "internal": flag(pl.col("midgress").is_in(["1", "2"])),
        "cmcd": pl.col("cmcd").str.replace("^//[^/]*/", "").str.replace_all("%22", '"'),
    },
    hits="1",
    misses="0",
    is_cdn=True,
)

_AT_SHIELD = pl.coalesce(is_false(optional("from_client")), is_true(optional("to_shield")))
AZURE = Vendor(
    name="Azure Front Door",
    signature="(?i)trackingReference|isReceivedFromClient",
    # A storage account nests the fields, and Log Analytics adds their type to their names.
    fields={"time": "time TimeGenerated", "category": "category"}
    | _spelt(
        "properties.{} {} {}_s {}_d {}_b",
        item="requestUri",
        bytes="responseBytes",
        location="pop",
        cache_status="cacheStatus",
        method="httpMethod",
        status="httpStatusCode",
        request_id="trackingReference",
        from_client="isReceivedFromClient",
        to_shield="sentToOriginShield",
    ),
    derived={
        "internal": flag(_AT_SHIELD | optional("category").str.contains("Firewall|HealthProbe")),
        "parent_id": pl.when(is_false(pl.col("from_client"))).then("request_id"),
        "cache_status": _shield_if(_AT_SHIELD, "HIT"),
    },
    hits="hit",
    shield_hits="remote_hit",
    # Not PARTIAL_HIT, which does not say how much came from the origin.
    misses="miss config_nocache cache_noconfig private_nostore",
    is_cdn=True,
    unique_ids=True,
)

_DETAILS, _CITY = optional("details"), pl.col("cache_id").str.extract(r"(\w+)-\w+$")
GOOGLE = Vendor(
    name="Google Cloud CDN",
    signature="(?i)http_?Request.request_?Url",
    # BigQuery renames the payload after its type.
    fields={"time": "timestamp", "request_id": "insertId"}
    | _spelt(
        "httpRequest.{}",
        item="requestUrl",
        bytes="responseSize",
        method="requestMethod",
        status="status",
        cache_hit="cacheHit",
    )
    | _spelt(
        "jsonPayload.{} jsonpayload_type_loadbalancerlogentry.{}",
        cache_status="cacheStatus",
        details="statusDetails",
        cache_id="cacheId",
        prompted_by="parentInsertId",
        fill_latency="backendLatency",
    ),
    # Whatever is false or zero is left out of a line, and so perhaps out of a whole file.
    derived={
        "bytes": pl.col("bytes").fill_null("0"),
        "status": pl.col("status").fill_null("0"),
        "location": pl.coalesce(optional("location"), _CITY),
        "internal": flag((optional("prompted_by") != "") | (optional("fill_latency") != "")),
        "cache_status": pl.coalesce(
            optional("cache_status"),
            pl.when(is_true(optional("cache_hit"))).then(pl.lit("hit")),
            pl.when(_DETAILS.str.contains("^response_from_cache|^byte_range")).then(_DETAILS),
            pl.lit("miss"),
        ),
    },
    hits="hit response_from_cache(_validated)?",
    # Media CDN lists its tiers, and a stale one asks the next.
    misses="miss fetch uncacheable stale",
    is_cdn=True,
)

BUNNY = Vendor(
    name="Bunny",
    signature="(?i)pull.?zone.?id",
    # The extended form adds the body's bytes, and the Range and Authorization headers.
    line=r"""(?x:
        (?P<cache_status>[A-Z_-]*) \| (?P<status>\d{1,3}) \| (?P<time>\d{10,13}) \|
        (?P<bytes>\d+) \| \d+ \| [^|]* \| [^|]* \| (?P<item>[^|]+) \| (?P<location>[^|]*) \|
        [^|]* \| (?P<request_id>[^|]*) \| [^|]{0,2} (?:\| [\d-]* \| (?P<range>[^|]*) (?:\| .*)?)?
    )""",
    fields={
        "item": "PathAndQuery url",
        "bytes": "BytesSent",
        "location": "EdgeLocation ServerZone",
        "cache_status": "CacheStatus Cached",
        "range": "RangeHeader ContentRange",
    },
    is_cdn=True,
    unique_ids=True,
)
"""Its statuses are nginx's. Its lines name no method."""
