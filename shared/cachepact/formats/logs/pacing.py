"""Taking values from an iterator in amounts that bound the memory."""

from collections import deque
from collections.abc import Callable, Collection, Iterable, Iterator
from typing import TypeVar

T = TypeVar("T")


def ahead(values: Iterable[T], is_full: Callable[[Collection[T]], bool]) -> Iterator[T]:
    """Yield the values in order, but each only once those that wait are too many.

    So if making a value starts some work, that much work is always under way.
    """
    waiting: deque[T] = deque()
    for value in values:
        waiting.append(value)
        while is_full(waiting):
            yield waiting.popleft()
    while waiting:
        yield waiting.popleft()


def runs(values: Iterable[T], weight: Callable[[T], int], least: int) -> Iterator[list[T]]:
    """Yield runs of consecutive values that each weigh at least ``least``, but for the last."""
    held, total = list[T](), 0
    for value in values:
        held.append(value)
        if (total := total + weight(value)) >= least:
            yield held
            held, total = [], 0
    if held:
        yield held
