"""A switchback schedule: when steering is off, so that its saving can be measured.

Time is cut into blocks from ``start``, numbered from 0. Regions that share a cache form a group. A
group is off in a block if the first four bytes of the SHA-256 of the UTF-8 text
``SEED:BLOCK:GROUP``, as a big-endian number, are below ``off_share`` times 2³². Outside the test
steering is on. This imports no numerical library.
"""

import hashlib
import json
import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

from cachepact.errors import InputError
from cachepact.outputs.files import write_durably
from cachepact.outputs.notices import warn_user

FORMAT = 1
OTHERS = ""
"""The group of every region that a schedule does not list."""

_KIND = "cachepact switchback"
_STORED = ("seed", "start", "block_seconds", "blocks", "off_share", "washout_seconds", "groups")
_LAST_SECOND = 253_402_300_799
_MOST_REMEMBERED = 10_000


@dataclass(frozen=True, kw_only=True)
class Switchback:
    """When steering is on in each region. Any number of threads may share it.

    Attributes:
        seed: Decides which blocks are off.
        start: When the first block begins, in seconds since 1970.
        block_seconds: The length of a block.
        blocks: How many blocks the test has.
        off_share: The chance that a block is off.
        washout_seconds: How much of each block's beginning is left out of the measurement, as the
            caches then still hold what the last block put there.
        groups: The group of each region. All that are not listed switch together.

    Examples:
        >>> import cachepact
        >>> test = cachepact.Switchback(seed="demo", start=0, block_seconds=3600, blocks=48)
        >>> [test.is_on("FRA", hour * 3600) for hour in range(4)]
        [True, False, False, True]
    """

    seed: str
    start: int
    block_seconds: int
    blocks: int
    off_share: float = 0.5
    washout_seconds: int = 0
    groups: Mapping[str, str] = field(default_factory=dict)
    _latest: dict[str | None, tuple[float, float, bool]] = field(
        default_factory=dict, init=False, repr=False, compare=False
    )

    def __post_init__(self) -> None:
        if not isinstance(self.seed, str) or not self.seed or not self.seed.isprintable():
            raise InputError(f"seed must be a text, not {self.seed!r}")
        for name, least in (
            ("start", 0),
            ("block_seconds", 1),
            ("blocks", 1),
            ("washout_seconds", 0),
        ):
            if type(value := getattr(self, name)) is not int or value < least:
                raise InputError(f"{name} must be a whole number from {least} up, not {value!r}")
        if self.end > _LAST_SECOND:
            raise InputError("the test ends after the year 9999; its times are in seconds")
        if self.washout_seconds >= self.block_seconds:
            raise InputError("the wash-out must be shorter than a block")
        if not isinstance(self.off_share, float) or not 0 < self.off_share < 1:
            raise InputError(f"off_share must lie between 0 and 1, not {self.off_share!r}")
        if not isinstance(self.groups, Mapping) or not all(
            isinstance(name, str) and name.isprintable()
            for pair in self.groups.items()
            for name in pair
        ):
            raise InputError("groups must give each region's name the name of its group")
        object.__setattr__(self, "groups", dict(self.groups))

    @property
    def end(self) -> int:
        """The first second after the test."""
        return self.start + self.blocks * self.block_seconds

    def is_on(self, region: str | None, now: float | None = None) -> bool:
        """Say whether a region is steered at ``now``, in seconds since 1970, or at present.

        Raises:
            InputError: The region is None, and the schedule has groups that switch apart.
        """
        if now is None:
            now = time.time()
        latest = self._latest.get(region)
        if latest is None or not latest[0] <= now < latest[1]:
            latest = self._span(region, now)
        return latest[2]

    def is_on_in(self, group: str, block: int) -> bool:
        """Say whether a group is steered in the block with this number."""
        if not 0 <= block < self.blocks:
            return True
        digest = hashlib.sha256(f"{self.seed}:{block}:{group}".encode()).digest()
        return int.from_bytes(digest[:4], "big") >= self.off_share * 2**32

    def _span(self, region: str | None, now: float) -> tuple[float, float, bool]:
        """Return the beginning, end and state of the block at ``now``, and remember them."""
        has_room = len(self._latest) < _MOST_REMEMBERED
        if self.groups and region not in self.groups:
            if region is None:
                raise InputError("this switchback turns regions on and off apart; name the region")
            if has_room and region not in self._latest:
                warn_user(
                    f"the switchback does not list the region {region!r}. If that is another name "
                    "for a location that it lists, the test will measure too little."
                )
        block = math.floor((now - self.start) / self.block_seconds)
        begins = self.start + block * self.block_seconds
        group = OTHERS if region is None else self.groups.get(region, OTHERS)
        span = begins, begins + self.block_seconds, self.is_on_in(group, block)
        if has_room or region in self._latest:
            self._latest[region] = span
        return span

    def write(self, path: str | PathLike[str]) -> None:
        """Write the schedule as JSON, replacing the file in one step."""
        stored = {"kind": _KIND, "format": FORMAT, **{key: getattr(self, key) for key in _STORED}}
        write_durably(Path(path), json.dumps(stored, indent=2).encode(), b"\n")


def read_switchback(path: "str | PathLike[str] | Switchback") -> Switchback:
    """Read a schedule that ``plan_switchback`` wrote.

    Args:
        path: Its file. A schedule that has been read already is returned as it is.

    Returns:
        The schedule, whose ``is_on`` says whether to steer.

    Raises:
        InputError: The file is missing, damaged, or from a later release.

    Examples:
        >>> import cachepact
        >>> cachepact.Switchback(seed="demo", start=0, block_seconds=60, blocks=9).write("t.json")
        >>> cachepact.read_switchback("t.json").end
        540
    """
    if isinstance(path, Switchback):
        return path
    try:
        stored: Any = json.loads(Path(path).read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror or error}") from None
    except (ValueError, RecursionError):
        raise InputError(f"{path} is no switchback schedule: it is not valid JSON") from None
    if not isinstance(stored, dict) or stored.pop("kind", None) != _KIND:
        raise InputError(f"{path} is no switchback schedule; `cachepact switchback` writes one")
    if (version := stored.pop("format", None)) != FORMAT:
        raise InputError(
            f"{path} has format {version!r}, and this release reads {FORMAT}; upgrade cachepact"
        )
    if odd := sorted(stored.keys() ^ {*_STORED}):
        fault = "lacks" if odd[0] in _STORED else "has the unknown key"
        raise InputError(f"{path} is damaged: it {fault} {odd[0]!r}")
    try:
        return Switchback(**stored)
    except InputError as error:
        raise InputError(f"{path} is damaged: {error}") from None
