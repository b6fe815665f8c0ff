"""What all who sum a log's requests must mean alike, and the faults that they all refuse."""

import polars as pl

from cachepact.errors import InputError
from cachepact.limits import MAX_CACHES

IS_RATED = pl.col("hit").is_not_null() | pl.col("fetched").is_not_null()
"""Whether the log tells where a request's bytes came from."""
NO_BYTES = "every request has 0 bytes; name the right field with --field bytes=NAME"


def named(column: str) -> pl.Expr:
    """Give a column's ids as a table would have them, without the blanks around them."""
    return pl.col(column).cast(pl.String).str.strip_chars()


def check_locations(number: int) -> None:
    """Raise ``InputError`` if a log has more locations than a CDN may have caches."""
    if number > MAX_CACHES:
        raise InputError(
            f"{number:,} locations are more than the limit of {MAX_CACHES:,}; name the right field "
            "with --field location=NAME"
        )
