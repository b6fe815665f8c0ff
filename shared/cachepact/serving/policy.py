"""Serving a policy's lists, one request at a time. A small one needs no numerical library."""

import json
import math
import operator
import random
import time
from collections.abc import Callable, Hashable, Iterable, Mapping
from contextlib import suppress
from datetime import datetime
from os import PathLike
from pathlib import Path
from typing import Any, Generic, NamedTuple, Protocol, TypeVar, cast

from cachepact.agreement import tables
from cachepact.agreement.document import Agreement
from cachepact.agreement.renewal import handovers, read_renewal
from cachepact.agreement.verification import signed_copy, signed_rows
from cachepact.errors import CachepactError, InputError
from cachepact.outputs.manifest import AGREEMENT, RENEWAL, SUMMARY
from cachepact.outputs.notices import warn_user
from cachepact.outputs.results import find_results, party_folder
from cachepact.protocol.places import PLACES_FORMAT, viewer_of
from cachepact.protocol.terms import CP, moment_text
from cachepact.serving.index import Index, index_rows
from cachepact.serving.orders import Orders, orders_of
from cachepact.serving.switchback import Switchback, read_switchback

POLICY = tables.POLICY.file
REASONS = {
    "not_started": "The agreed period has not begun, by this machine's clock.",
    "ended": "The agreed period is over, or a renewal has taken its place.",
    "off": "The switchback is in an off block.",
    "unknown_user": "The user is not in the policy.",
}
"""Why a list is not the deal's. The first that applies is given."""
KEPT_BYTES = 16 << 20
"""From this size of table on, its index is kept for the next start."""

_Item = TypeVar("_Item", bound=Hashable)
_ROUNDING = 1e-10
_MOST_REMEMBERED = 20_000


class Drawn(NamedTuple, Generic[_Item]):
    """One list.

    Attributes:
        tag: The id that the plays from it must carry, or None if they must carry none.
        reason: Why it is the recommender's own list, or None if it is the deal's.
    """

    items: list[_Item]
    tag: str | None
    reason: str | None


class _Uniform(Protocol):
    def random(self) -> float: ...


class Policy:
    """A deal's lists, ready to serve. It never changes, so any number of threads may share it.

    Attributes:
        agreement: The digest of the agreement that was verified, or None for unsigned results.
        start: When the agreed period begins, if it has a beginning.
        end: The first moment after the period, if it has an end.

    Examples:
        >>> import cachepact
        >>> cachepact.write_template("deal.xlsx")
        >>> _ = cachepact.negotiate("deal.xlsx", "results")
        >>> cachepact.read_policy("results").recommend("a new user", ["x"])
        ['x']
    """

    def __init__(
        self,
        rows: "Iterable[tuple[str, str, float]] | Index",
        agreement: str | None = None,
        start: datetime | None = None,
        end: datetime | None = None,
        *,
        switchback: Switchback | None = None,
        _catalogue: frozenset[str] | None = None,
    ) -> None:
        """Index the policy's rows by user.

        :meta private:
        """
        self.agreement, self.start, self.end = agreement, start, end
        self._from = -math.inf if start is None else start.timestamp()
        self._until = math.inf if end is None else end.timestamp()
        self._index = rows if isinstance(rows, Index) else index_rows(rows, allows_places=True)
        self._switchback, self._catalogue = switchback, _catalogue
        self._viewers: dict[str, Orders] = {}

    @property
    def has_catalogue(self) -> bool:
        """Whether the signed catalogue was loaded, which ``new_titles`` needs."""
        return self._catalogue is not None

    def recommend(
        self,
        user: Hashable,
        ranked: Iterable[_Item],
        rng: "_Uniform | int | str | None" = None,
        new_titles: int = 0,
        *,
        region: str | None = None,
    ) -> list[_Item]:
        """Draw one list with the policy's probabilities, in the order of ``ranked``.

        In a deal with place weights the order is drawn too, and must be shown as it is.

        Args:
            user: One who is not in the policy gets the top of ``ranked``. So does anyone outside
                the agreed period, or in a switchback's off block.
            ranked: The recommender's candidates, best first. A drawn item that is not among them
                counts as withdrawn, and the best of the others takes its place.
            rng: A ``random.Random``, a NumPy generator, or a seed such as a session's id.
            new_titles: How many titles from outside the agreed catalogue may enter the list, if
                ``ranked`` has them within its length. They earn no discount.
            region: The CDN's name for the location that serves the viewer, for a switchback.

        Raises:
            InputError: ``new_titles`` is given and the results have no signed catalogue, or the
                switchback needs a ``region``.
        """
        return self.draw(user, ranked, rng, new_titles, region=region).items

    def draw(
        self,
        user: Hashable,
        ranked: Iterable[_Item],
        rng: "_Uniform | int | str | None" = None,
        new_titles: int = 0,
        *,
        region: str | None = None,
    ) -> Drawn[_Item]:
        """Do as ``recommend``, and also say how to tag the list's plays.

        Returns:
            The ``items``, the ``tag`` and the ``reason``. A list of the deal has the user's id as
            its tag. Any other has None, and the reason ``"not_started"``, ``"ended"``, ``"off"``
            or ``"unknown_user"``.
        """
        if type(ranked) is not list:
            if isinstance(ranked, str | bytes | set | frozenset):
                raise TypeError(f"ranked takes item ids in order, not a {type(ranked).__name__}")
            ranked = ranked.tolist() if hasattr(ranked, "tolist") else list(ranked)
        if new_titles:
            self._check_new_titles(new_titles)
        name, index, now = user if type(user) is str else str(user), self._index, time.time()
        orders = span = None
        if user is not None and not (index.has_places and viewer_of(name) != name):
            span = index.span(name)
            orders = self._orders(name) if span is None and index.has_places else None
        is_on = self._switchback is None or self._switchback.is_on(
            None if region is None else str(region), now
        )
        if not self._from <= now < self._until:
            reason = "not_started" if now < self._from else "ended"
        elif not is_on:
            reason = "off"
        elif orders or span:
            source = _source(rng) if new_titles or orders else rng
            if orders:
                shown = _by_place(orders, ranked, _source(source).random)
            elif span:
                shown = _in_order(*self._sample(*span, source), ranked)
            if new_titles:
                shown = self._with_new_titles(shown, ranked, _source(source), new_titles)
                if not orders:
                    shown = [*filter({*shown}.__contains__, dict.fromkeys(ranked))]
            return Drawn(shown, name, None)
        else:
            reason = "unknown_user"
        slots = len(orders.tiers) if orders else index.longest
        if span:
            slots = round(sum(index.chances[span[0] : span[1]]))
        return Drawn([*dict.fromkeys(ranked)][:slots], None, reason)

    def _sample(self, start: int, end: int, rng: Any) -> tuple[set[Any], int]:
        """Return the items that are drawn from these rows, and how many slots they are for.

        This is systematic sampling: the probabilities lie end to end, under points 1 apart.
        """
        index = self._index
        codes, chances, items = index.codes[start:end], index.chances[start:end], index.items
        slots = round(total := sum(chances))
        if slots == end - start:
            return {items[code] for code in codes}, slots
        # Where the sum is not quite whole, the points keep as far from the ends as it is off.
        excess, uniform = total - slots, random.random() if rng is None else _source(rng).random()
        ahead = _ROUNDING + float(uniform) * (1 - abs(excess) - 2 * _ROUNDING)
        ahead, drawn = ahead + excess if excess > 0 else ahead, set()
        for row, chance in enumerate(chances):
            ahead -= chance
            if ahead < 0.0 and chance:
                drawn.add(items[codes[row]])
                ahead += 1.0
        return drawn, slots

    def _orders(self, viewer: str) -> Orders | None:
        """Prepare the draws of a viewer with place weights, when they are first asked for."""
        if (orders := self._viewers.get(viewer)) is None and (tops := self._index.tops(viewer)):
            orders = orders_of(tops, {top.id: self._index.pairs(top.id) for top in tops})
            if len(self._viewers) < _MOST_REMEMBERED:
                self._viewers[viewer] = orders
        return orders

    def _check_new_titles(self, most: int) -> None:
        if operator.index(most) < 0:
            raise InputError(f"new_titles takes a count, not {most}")
        if self._catalogue is None:
            raise InputError(
                f"new_titles needs the signed {tables.CATALOGUE.file} beside the policy. The "
                "results of solve and agreements of format 1 have none"
            )

    def _with_new_titles(
        self, shown: list[_Item], ranked: list[_Item], rng: _Uniform, most: int
    ) -> list[_Item]:
        """Give new titles places that are picked evenly, so that all others lose in proportion."""
        known, order = self._catalogue or (), [*dict.fromkeys(ranked)]
        places = [at for at, item in enumerate(shown) if str(item) in known]
        new = [item for item in order[: len(shown)] if str(item) not in known and item not in shown]
        for item in new[: max(most - len(shown) + len(places), 0)][: len(places)]:
            shown[places.pop(int(rng.random() * len(places)))] = item
        return shown


def _in_order(drawn: set[Any], slots: int, ranked: list[_Item]) -> list[_Item]:
    """Put drawn items in the recommender's order. Its best others replace those withdrawn."""
    if ranked and not isinstance(ranked[0], str):
        drawn = {item for item in ranked if str(item) in drawn}
    shown = [*filter(drawn.__contains__, ranked)]
    if len(shown) == slots == len({*shown}):
        return shown
    drawn = {*shown}
    for item in ranked:
        if len(drawn) == slots:
            break
        drawn.add(item)
    return [*dict.fromkeys(filter(drawn.__contains__, ranked))]


def _source(rng: Any) -> _Uniform:
    if rng is None:
        return random
    if hasattr(rng, "random"):
        return cast(_Uniform, rng)
    return random.Random(rng if isinstance(rng, str) else operator.index(rng))


def _by_place(orders: Orders, ranked: list[_Item], uniform: Callable[[], float]) -> list[_Item]:
    """Draw an ordered list. The best title that was not drawn takes a withdrawn one's place."""
    rank = {str(item): at for at, item in reversed([*enumerate(ranked)])}
    drawn = [rank.get(item) for item in orders.draw(uniform)]
    if None in drawn:
        spare = iter(sorted({*rank.values()}.difference(drawn)))
        drawn = [next(spare, None) if at is None else at for at in drawn]
    placed = [(tier, at) for tier, at in zip(orders.tiers, drawn, strict=True) if at is not None]
    return [ranked[at] for _, at in sorted(placed)]


def read_policy(
    results: str | PathLike[str],
    keys: Mapping[str, str] | None = None,
    *,
    switchback: Switchback | str | PathLike[str] | None = None,
) -> Policy:
    """Verify a deal's results, and load its policy for serving.

    Args:
        results: The CP's results, or the whole output of ``negotiate``. The results of ``solve``
            are unsigned: they load with a warning, unless there are ``keys``.
        keys: By party, the public key expected, or the path of its ``signing.pub``.
        switchback: A schedule, or its file. In its off blocks the deal is not served.

    Returns:
        The policy, whose ``recommend`` draws a user's list.

    Raises:
        InputError: The folder holds no deal, or the schedule is damaged.
        CachepactError: The agreement or its policy has been changed, or a key is not as expected.

    Examples:
        >>> import cachepact
        >>> cachepact.write_template("deal.xlsx")
        >>> _ = cachepact.negotiate("deal.xlsx", "results")
        >>> cachepact.read_policy("results").agreement == cachepact.verify("results").agreement
        True
    """
    folder = Path(results)
    schedule = None if switchback is None else read_switchback(switchback)
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; name the one that holds {POLICY}")
    folder = find_results(folder, CP, AGREEMENT)
    if not (folder / AGREEMENT).exists():
        return Policy(_unsigned(folder, must_be_signed=bool(keys)), switchback=schedule)
    copy = signed_copy(folder, keys)
    if copy.holder != CP:
        raise InputError(f"{folder} has only the users of {copy.holder!r}; name the CP's results")
    start = min(handovers(copy).values(), default=copy.conditions.start)
    end, renewal = copy.conditions.end, read_renewal(folder, copy)
    renewed = min(handovers(renewal).values(), default=None) if renewal else None
    if renewed and (end is None or renewed < end):
        end = renewed
        warn_user(f"{folder / RENEWAL} ends this agreement at {moment_text(end)}; serve that one.")
    index, catalogue = _signed_index(folder, copy), _signed_catalogue(folder, copy)
    return Policy(index, copy.digest, start, end, switchback=schedule, _catalogue=catalogue)


def _signed_index(folder: Path, copy: Agreement) -> Index:
    signed, path = copy.parts[CP].policy, folder / POLICY
    if path.is_file() and path.stat().st_size >= KEPT_BYTES:
        from cachepact.serving.large import signed_index

        return signed_index(folder, signed, copy.format)
    rows = signed_rows(folder, tables.POLICY, signed, copy.format)
    return _indexed(rows, allows_places=copy.format >= PLACES_FORMAT)


def _indexed(rows: tables.Rows, *, allows_places: bool) -> Index:
    if isinstance(rows, list):
        return index_rows(rows, allows_places)
    from cachepact.serving.large import index_coded

    return index_coded(rows, allows_places)


def _signed_catalogue(folder: Path, copy: Agreement) -> frozenset[str] | None:
    """Return the agreed titles, or None if they are not signed or their table was left behind."""
    table, signed = tables.CATALOGUE, copy.parts[CP].tables
    if not signed or not (folder / table.file).is_file():
        return None
    return frozenset(row[0] for row in signed_rows(folder, table, signed[table.name], copy.format))


def _unsigned(folder: Path, *, must_be_signed: bool) -> Index:
    """Load a central solver's policy. A negotiated one never loads without its agreement."""
    if not (folder / POLICY).exists():
        if (path := party_folder(folder, CP) / POLICY).exists():
            raise CachepactError(f"{path} is not signed: {AGREEMENT} is missing")
        raise InputError(f"{folder}: there is no {POLICY}; only a deal that was agreed has one")
    is_central = False
    with suppress(OSError, ValueError, TypeError, RecursionError):
        is_central = "nash_product" in json.loads((folder / SUMMARY).read_bytes())
    if must_be_signed or not is_central:
        raise CachepactError(f"{folder / POLICY} is not signed: no {AGREEMENT} is beside it")
    index = _indexed(tables.POLICY.read(folder / POLICY, signed=False), allows_places=True)
    warn_user(
        f"{folder} holds the results of solve, which nobody signed: the policy is served "
        "unverified, and binds no CDN to a discount."
    )
    return index
