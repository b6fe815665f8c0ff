"""Counting a log's lines, and checking that enough of them could be read."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass, field

from cachepact.errors import InputError
from cachepact.formats.logs.faults import SAMPLES
from cachepact.formats.logs.formats import Piece
from cachepact.formats.logs.masking import masked
from cachepact.formats.logs.requests import NO_HOST, Findings, Parsed
from cachepact.formats.logs.spec import LogSpec
from cachepact.formats.text.times import moment
from cachepact.outputs.notices import warn_user
from cachepact.outputs.words import count, percent

_UNREADABLE = 0.01
_MOST_WORDS, _SHOWN_WORDS = 10_000, 5
LEFT_OUT_CAUSES = {
    "skipped": "unreadable",
    "duplicates": "that repeat another",
    "internal": "of a worker or a shield",
    "other_hosts": "of other hosts",
    "other_methods": "of other methods than GET",
    "errors": "with an error",
    "redirects": "with a redirect or 304",
    "outside": "outside the time window",
    "unmatched": "with no item",
}


class NoRequests(InputError):
    """A log's lines could be read, but none of them counts."""


@dataclass(frozen=True)
class Counts:
    """How many lines are requests, and how many are left out for each reason.

    Blank lines and comments are not counted.
    """

    requests: int = 0
    skipped: int = 0
    duplicates: int = 0
    other_methods: int = 0
    errors: int = 0
    redirects: int = 0
    outside: int = 0
    unmatched: int = 0
    internal: int = 0
    other_hosts: int = 0

    @property
    def lines(self) -> int:
        return sum(asdict(self).values())

    def describe(self) -> str:
        left = [f"{n:,} {why}" for key, why in LEFT_OUT_CAUSES.items() if (n := getattr(self, key))]
        start = f"{count(self.requests, 'request')} in {count(self.lines, 'line')}"
        return f"{start}; left out: {', '.join(left)}" if left else start


@dataclass
class Tally:
    """What the pieces that have been parsed so far show.

    Attributes:
        formats: The files' formats, in words.
        vendors: The CDNs that wrote them, where the fields tell.
        samples: The first lines that could not be read.
    """

    found: Findings = field(default_factory=Findings)
    formats: set[str] = field(default_factory=set)
    vendors: set[str] = field(default_factory=set)
    samples: list[str] = field(default_factory=list)
    _place: tuple[str, int] = ("", 0)

    def add(self, pieces: Sequence[tuple[str, Piece, int]], parsed: Parsed) -> None:
        """Count some pieces that were parsed as one, each with its file and number of lines."""
        before, samples = 0, []
        for name, piece, lines in pieces:
            above = (self._place[1] if self._place[0] == name else 0) + piece.above
            samples += [
                f"{name}, line {above + row - before + 1}, {cause}: {text}"
                for row, cause, text in parsed.samples
                if before <= row < before + lines
            ]
            self._place, before = (name, above + lines), before + lines
        vendor = piece.layout.vendor
        vendors = {vendor.name} if vendor.is_cdn else set()
        self.merge(Tally(parsed.findings, {piece.layout.name} - {""}, vendors, samples))

    def merge(self, later: "Tally") -> None:
        ours, theirs = self.found, later.found
        for name in ("counts", "faults", "marks"):
            getattr(ours, name).update(getattr(theirs, name))
        add_words(ours.hosts, theirs.hosts)
        ours.sample_rates |= theirs.sample_rates
        ours.notices |= theirs.notices
        ours.unmarked |= theirs.unmarked
        ours.unmatched = ours.unmatched or theirs.unmatched
        self.formats |= later.formats
        self.vendors |= later.vendors
        self.samples = [*self.samples, *later.samples][:SAMPLES]

    def check(self, where: str, spec: LogSpec) -> Counts:
        """Return the counts, with warnings. Raise ``InputError`` if too little was read."""
        found = self.found
        counts = Counts(**found.counts)
        if (
            counts.skipped > max(1, _UNREADABLE * counts.lines)
            or 0 < counts.skipped == counts.lines
        ):
            cause = found.faults.most_common(1)[0][0]
            raise InputError(
                [
                    f"{where}: {counts.skipped:,} of {count(counts.lines, 'line')} "
                    f"({percent(counts.skipped / counts.lines)}) cannot be read, most of them "
                    f"{cause}. Likely the log's format changes partway, or is a custom one "
                    "that --log-format must give, or --field names the wrong field. For example:",
                    *self.samples,
                ]
            )
        if not (counts.requests or counts.other_hosts) and counts.unmatched and spec.item:
            raise NoRequests(
                f"--item {spec.item} matches none of {count(counts.unmatched, 'path')}, such "
                f"as {found.unmatched}. It sees the path alone, with no host and no query"
            )
        if counts.outside and counts.outside + counts.skipped == counts.lines:
            bounds = {"from": spec.start, "until": spec.end}
            period = " ".join(f"{word} {moment(t.timestamp())}" for word, t in bounds.items() if t)
            raise NoRequests(
                f"{where}: the log lies wholly outside the period {period}: {counts.describe()}"
            )
        if not counts.requests and counts.other_hosts:
            raise NoRequests(
                f"{where}: --host matches none of the log's hosts, {listed(found.hosts)}. A line "
                f"that names no host has the host {NO_HOST}"
            )
        if not counts.requests:
            raise NoRequests(f"{where}: there is no successful GET request: {counts.describe()}")
        if counts.skipped:
            warn_user(
                f"{count(counts.skipped, 'line')} could not be read, such as {self.samples[0]}"
            )
        if counts.unmatched > counts.requests:
            warn_user(f"--item matches under half of the requests; it misses {found.unmatched}")
        if found.marks["unzoned"]:
            warn_user("the log's times name no time zone, and are taken as UTC.")
        if found.marks["sized"] and spec.request_bytes is not None:
            warn_user("--request-size is not used where a log has the bytes sent.")
        for notice in sorted(found.notices):
            warn_user(notice)
        return counts


def add_words(words: Counter[str], more: Mapping[str, int]) -> None:
    """Add counts, and keep only so many words that a wrong field cannot fill the memory."""
    words.update(more)
    if len(words) > _MOST_WORDS:
        for word in sorted(words)[_MOST_WORDS:]:
            del words[word]


def listed(words: Counter[str]) -> str:
    """Name the most frequent of some words from a log, each with its count."""
    first = sorted(words, key=lambda word: (-words[word], word))[:_SHOWN_WORDS]
    more = f" and {len(words) - len(first):,} more" if len(words) > len(first) else ""
    return ", ".join(f"{masked(word)[:60]!r} ({words[word]:,})" for word in first) + more
