"""The options that say how to read logs, as commands, functions and a CDN's config take them."""

import dataclasses
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime
from typing import TYPE_CHECKING, Any, Literal, TypeAlias

from cachepact.api.arguments import Number, Time, list_of, number_of, text_of
from cachepact.errors import InputError
from cachepact.formats.text.times import read_window
from cachepact.formats.text.units import gigabytes
from cachepact.outputs.notices import warn_user

if TYPE_CHECKING:
    from cachepact.formats.logs import LogSpec

Names: TypeAlias = str | Sequence[str]
Pairs: TypeAlias = Mapping[str, object] | Names
"""A dict, or texts such as ``time=ts,bytes=sent``."""

_Tier: TypeAlias = Literal["edge", "shield", "origin"]
_TIERS: dict[str, _Tier] = {"hit": "edge", "shield": "shield", "miss": "origin"}
_AFTER_A_TIER = re.compile("(?i)(?:" + "|".join(f"(?<=={word})" for word in _TIERS) + r")\s*,")
"""A cache status may itself hold commas and equals signs, as ``fwd=stale`` does."""
_ASSUMABLE = {"method": "GET", "status": "200", "internal": "FALSE"}
_HOST = re.compile(r"[\w*.-]+(:\d+)?|\[[\da-f:.]+\](:\d+)?")
_FLAGS = {"fields": "field", "hosts": "host", "cache_statuses": "cache_status"}


@dataclass(frozen=True, kw_only=True)
class LogOptions:
    """The options as they were given. ``import_cdn`` describes each."""

    item: str | None = None
    fields: Pairs | None = None
    request_size: Number | None = None
    location: str | None = None
    start: Time | None = None
    end: Time | None = None
    log_format: str | None = None
    hosts: Names | None = None
    cache_statuses: Pairs | None = None
    assume: Pairs | None = None
    overlap: str | None = None

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> "LogOptions":
        """Take them from a function's arguments of the same names."""
        return cls(**{own.name: arguments.get(own.name) for own in dataclasses.fields(cls)})

    def given(self) -> dict[str, object]:
        """Return the options that are set, each by the name of its flag."""
        return {_FLAGS.get(name, name): value for name, value in vars(self).items() if value}

    def spec(self) -> "LogSpec":
        """Parse and check them, or raise an ``InputError`` that names the command's option."""
        from cachepact.formats.logs import LogSpec  # Polars is slow to import.

        pairs = _pairs(self.fields, "--field takes KEY=NAME, such as time=timestamp")
        start, end = (
            None if edge is None else datetime.fromtimestamp(edge, UTC)
            for edge in read_window(text_of(self.start), text_of(self.end))
        )
        return LogSpec(
            item=self.item,
            fields={"item" if key == "url" else key: name for key, name in pairs},
            request_bytes=_request_bytes(text_of(self.request_size)),
            location=self.location,
            start=start,
            end=end,
            log_format=_log_format(self.log_format),
            hosts=_hosts(self.hosts),
            statuses=_statuses(self.cache_statuses),
            assumed=_assumed(self.assume),
            overlap=_overlap(self.overlap),
        )


def sample_rate_given(given: Number | None) -> float | None:
    if (rate := number_of(given, "--sample-rate")) is not None and not 0 < rate <= 1:
        raise InputError(
            f"--sample-rate is the share of the requests that is logged, such as 0.01 or 1% for "
            f"one in a hundred, and not {given!r}"
        )
    return rate


def _pairs(given: Pairs | None, usage: str) -> Iterator[tuple[str, str]]:
    if isinstance(given, Mapping):
        yield from ((str(key), str(value)) for key, value in given.items())
        return
    for pair in (pair for text in list_of(given) for pair in str(text).split(",")):
        key, _, value = (part.strip() for part in pair.partition("="))
        if not value:
            raise InputError(f"{usage}, not {pair!r}")
        yield key, value


def _request_bytes(given: str | None) -> int | None:
    if given is None:
        return None
    size = round(1e9 * gigabytes(given, "--request-size"))
    if given.strip()[-1].isdigit():
        warn_user(f"--request-size {given} has no unit, and is read as GB.")
    return size


def _log_format(given: object) -> str | None:
    if given is None or (isinstance(given, str) and given.strip()):
        return given
    raise InputError(
        f"--log-format takes the server's format string or a list of fields, as one text, not "
        f"{given!r}. In a shell, put it in single quotes"
    )


def _hosts(given: Names | None) -> tuple[str, ...]:
    hosts = {host.strip().lower() for text in list_of(given) for host in str(text).split(",")}
    for host in sorted(hosts):
        if not _HOST.fullmatch(host):
            raise InputError(f"--host takes a name such as films.example.com, or '*', not {host!r}")
    return tuple(sorted(hosts))


def _statuses(given: Pairs | None) -> dict[str, _Tier]:
    if isinstance(given, Mapping):
        pairs = [f"{word}={meaning}" for word, meaning in given.items()]
    else:
        pairs = [pair for text in list_of(given) for pair in _AFTER_A_TIER.split(str(text))]
    statuses: dict[str, _Tier] = {}
    for pair in pairs:
        word, _, meaning = (part.strip() for part in pair.lower().rpartition("="))
        if not word or meaning not in _TIERS:
            raise InputError(
                f"--cache-status takes WORD=hit, WORD=shield or WORD=miss, not {pair!r}"
            )
        if statuses.setdefault(word, _TIERS[meaning]) != _TIERS[meaning]:
            raise InputError(f"--cache-status gives {word!r} two meanings")
    return statuses


def _assumed(given: Pairs | None) -> tuple[str, ...]:
    usage = "--assume takes method=GET, status=200 and internal=false"
    pairs = list(_pairs(given, usage))
    for key, value in pairs:
        if _ASSUMABLE.get(key.lower()) != value.upper():
            raise InputError(f"{usage}, not '{key}={value}'")
    return tuple(sorted({key.lower() for key, _ in pairs}))


def _overlap(given: str | None) -> Literal["drop", "keep"] | None:
    match given:
        case None | "drop" | "keep":
            return given
    raise InputError(f"--overlap takes drop or keep, not {given!r}")
