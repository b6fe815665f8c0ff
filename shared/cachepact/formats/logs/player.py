"""What a request tells of its player: the tag, the play, the byte range, and whether it is for a
manifest.

CMCD (CTA-5004) is a list such as ``cachepact-user="ann",sid="6e2f"``. It comes in headers, whose
quotes each server escapes in its own way, or percent-encoded in the query.
"""

import polars as pl

_MARKS = {"22": '"', "2C": ",", "3D": "="}
_QUOTE = r'(?:\\?"|\\x22)'
MANIFEST = r"(?i)(?:\.m3u8?|\.mpd|\.f4m|/manifest(?:\([^/]*\))?)$"


def cmcd(query: pl.Expr, headers: list[pl.Expr], percent: str) -> pl.Expr:
    """Join all of a request's CMCD as a header has it. The log writes a ``%`` as ``percent``."""
    escapes = {f"{percent}{code}": mark for code, mark in _MARKS.items()}
    in_query = query.str.extract(r"(?:^|[?&])CMCD=([^&#]+)")
    in_query = in_query.str.replace_many(
        escapes | {f"{percent}25": percent}, ascii_case_insensitive=True
    )
    return pl.concat_str(in_query, *headers, separator=",", ignore_nulls=True).replace("", None)


def tag(query: pl.Expr, data: pl.Expr) -> pl.Expr:
    """Give the user of ``cachepact=USER``, or else that of the CMCD ``data``, still escaped."""
    # Most queries are the tag alone, and finding a group takes thrice as long as matching.
    is_alone = query.str.contains(r"^cachepact=[^&#+]+$")
    among = pl.when(~is_alone).then(query).str.extract(r"(?:^|[?&])cachepact=([^&#]+)")
    plain = pl.when(is_alone).then(query.str.slice(len("cachepact=")))
    custom = _string(data, r"(?:[\w.-]+[.-])?cachepact-user")
    return pl.coalesce(plain.otherwise(among.str.replace_all("+", " ", literal=True)), custom)


def session(data: pl.Expr) -> pl.Expr:
    return _string(data, "sid")


def range_end(text: pl.Expr) -> pl.Expr:
    """Give the last byte that a Range or Content-Range header names, as text."""
    return text.str.extract(r"^(?:bytes[= ])?\d+-(\d+)(?:/.*)?$")


def _string(data: pl.Expr, key: str) -> pl.Expr:
    return data.str.extract(rf"(?:^|,) *{key}={_QUOTE}(.+?){_QUOTE} *(?:,|$)")
