"""Looking up the costs of a large feed in a table of numbers."""

import sys
from array import array
from collections.abc import Callable


def packed(by_title: dict[str, float]) -> Callable[[str, float], float]:
    """Return ``by_title.get`` as a table that takes one read from memory where a dict takes three.

    It has open addressing, and each cell is a title's hash XOR the number of its cost. So only
    that hash turns the cell back into a small number, but for a chance of about one in 10¹⁵.
    """
    if sys.hash_info.width < 64:
        return by_title.get
    values = [0.0, *{*by_title.values()}]
    numbers, end = {value: number for number, value in enumerate(values) if number}, len(values)
    mask = (1 << (2 * len(by_title)).bit_length()) - 1
    cells = array("q", [0]) * (mask + 1)
    for title, cost in by_title.items():
        at = (hashed := hash(title)) >> 32 & mask
        while cells[at]:
            at = (at + 1) & mask
        cells[at] = hashed ^ numbers[cost]

    def cost_of(title: str, default: float) -> float:
        at = (hashed := hash(title)) >> 32 & mask
        while cell := cells[at]:
            if 0 < (number := cell ^ hashed) < end:
                return values[number]
            at = (at + 1) & mask
        return default

    return cost_of
