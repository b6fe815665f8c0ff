"""Which discount to try next, knowing only the Nash products of those tried, up to a factor."""

from collections.abc import Mapping

import numpy as np

RESOLUTION = 4
"""Discounts are chosen to this many decimals."""
_GRID = 7
_ENOUGH = 0.01
_MOST = 24


def next_discount(
    products: Mapping[float, float], span: tuple[float, float], ends: tuple[float, float]
) -> float | None:
    """A grid first, then the interval that promises most, until none promises 1% more.

    The curve is the upper envelope of one parabola for each policy. It may have several peaks, so
    every interval stays a candidate. An interval's promise is where the lines through the
    neighbouring points cross, which bounds the curve wherever it is concave.

    Args:
        products: The Nash product at each discount tried; 0 where no deal was found.
        span: The discounts outside which some party cannot gain.
        ends: The range allowed. Where the span ends short of it, the product is known to be 0.
    """
    known = {end: 0.0 for end, limit in zip(span, ends, strict=True) if end != limit}
    known.update(products)
    points = min(_GRID, 2 + int((span[1] - span[0]) / 0.02))
    inner: list[float] = np.linspace(*span, points)[1:-1].round(RESOLUTION).tolist()
    for discount in (span[0], *inner, span[1]):
        if discount not in known:
            return discount
    if len(products) >= _MOST or len(known) < 2:
        return None

    x = np.array(sorted(known))
    y = np.array([known[discount] for discount in x])
    width = np.diff(x)
    middle = np.round(x[:-1] + width / 2, RESOLUTION)
    if not y.any():
        promise = width if len(products) < 2 * _GRID else np.zeros(len(width))
    else:
        slope = np.diff(y) / width
        steep = 4 * y.max() / (x[-1] - x[0]) + 2 * np.abs(slope).max()
        # A neighbouring interval that ends without a deal says nothing of the slope.
        left = np.append(steep, np.where((y[:-2] > 0) | (y[1:-1] == 0), slope[:-1], 2 * slope[:-1]))
        right = np.append(np.where((y[2:] > 0) | (y[1:-1] == 0), slope[1:], 2 * slope[1:]), -steep)
        along = np.linspace(0, 1, 21)[:, None] * width
        promise = np.minimum(y[:-1] + left * along, y[1:] - right * (width - along)).max(axis=0)
        promise = np.maximum(promise, np.maximum(y[:-1], y[1:]))
    promise = np.where((x[:-1] < middle) & (middle < x[1:]), promise, 0.0)
    best = int(promise.argmax())
    return float(middle[best]) if promise[best] > (1 + _ENOUGH) * y.max() else None
