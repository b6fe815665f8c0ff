"""What had to be guessed in reading a log. No invoice is signed until an option settles each."""

from collections import Counter
from collections.abc import Iterator, Sequence

from cachepact.formats.logs.repeats import Repeats
from cachepact.formats.logs.requests import NO_HOST, Findings
from cachepact.formats.logs.spec import LogSpec
from cachepact.formats.logs.tally import listed
from cachepact.outputs.words import count

_TWO_WORDS = " Where a line has two, as in HIT_or_MISS, give --log-format to say which counts."
_ASSUMED = {"method": ("GET", "a HEAD or a POST"), "status": ("200", "an error or a redirect")}


def doubts(
    found: Findings, unknown: Counter[str], repeats: Repeats, names: Sequence[str], spec: LogSpec
) -> Iterator[str]:
    """Yield a sentence for each guess, with its option. ``names`` are those of the files."""
    for key, (value, other) in _ASSUMED.items():
        if found.marks[key] and key not in spec.assumed:
            yield (
                f"no {key} is found for {count(found.marks[key], 'request')}, so {other} would "
                f"count too. Name its field with --field {key}=NAME, or confirm with --assume "
                f"{key}={value}."
            )
    if "internal" not in spec.assumed:
        for doubt in sorted(found.unmarked):
            yield f"{doubt} Log that field, or rule them out with --assume internal=false."
    if unknown:
        yield (
            f"these words are no known cache status, and count as none: {listed(unknown)}. "
            "Say what each means with --cache-status WORD=hit, WORD=shield or WORD=miss."
            + (_TWO_WORDS if any("_or_" in word for word in unknown) else "")
        )
    hosts = Counter({host: n for host, n in found.hosts.items() if host != NO_HOST})
    if len(hosts) > 1 and not spec.hosts:
        yield (
            f"the log has requests for {len(hosts):,} hosts, and all are counted: {listed(hosts)}. "
            "Name the CP's with --host NAME, or take all with --host '*'."
        )
    if repeats.shared and spec.overlap is None:
        first, second = (names[number] for number in repeats.files)
        yield (
            f"files overlap in {count(repeats.shared, 'line')} with no request id, as {first} and "
            f"{second} do, and each copy is counted. Count such a line once with --overlap drop, "
            "or confirm with --overlap keep."
        )
