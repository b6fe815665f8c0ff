"""What steering saved, from the blocks of a switchback.

The outcome is the GB missed for each request. So a view that is lost, or a play that ends sooner,
is no saving: its requests go with its misses. Nor is a larger share of hits among more bytes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from cachepact.arrays import Floats
from cachepact.experiments.measure.regression import Fit, Interval, regress
from cachepact.experiments.measure.traffic import Blocks, Sums
from cachepact.formats.text.times import DAY


class Prices(NamedTuple):
    """What a GB from the origin, and one from a shield, costs beyond one from the edge."""

    missed: float
    shielded: float

    def of(self, sums: Sums) -> Floats:
        return self.missed * sums.missed + self.shielded * sums.shielded


_GB_MISSED = Prices(1.0, 0.0)


@dataclass(frozen=True, eq=False)
class Saving:
    """A saving of missed GB, or of what they cost.

    Attributes:
        fit: The regression of the blocks after their wash-outs on "on".
        share: The part that steering all the time saves, against never steering.
        daily: That as an amount, for a day of the test's traffic.
        during_test: The amount that the test itself saved, wash-outs included.
    """

    fit: Fit
    share: Interval
    daily: Interval
    during_test: Interval


def saving_of(blocks: Blocks, prices: Prices = _GB_MISSED) -> Saving:
    body = blocks.body
    fit, share = _relative(blocks, body.per_request(prices.of(body)), body.requests)
    requests_a_day = blocks.whole.requests.sum() * DAY / (blocks.end - blocks.start)
    return Saving(
        fit,
        share.times(-1),
        fit.interval().times(-float(requests_a_day)),
        _during_test(blocks, prices, fit).times(-1),
    )


def change_in_requests(blocks: Blocks) -> Interval:
    """Return the share by which steering changes the number of requests."""
    requests = blocks.body.requests
    usual = requests.mean(axis=1, keepdims=True) * (requests > 0)
    relative = np.divide(requests, usual, np.zeros(usual.shape), where=usual > 0)
    return _relative(blocks, relative, usual)[1]


def change_in_size(blocks: Blocks) -> Interval:
    """Return the share by which steering changes the bytes that a request delivers."""
    return _relative(blocks, blocks.body.per_request(blocks.body.sent), blocks.body.requests)[1]


def _relative(blocks: Blocks, y: Floats, weight: Floats) -> tuple[Fit, Interval]:
    """Regress y on "on", and give the change as a share of what y would be if never on."""
    fit = regress(y, weight, blocks.is_on[None], blocks.schedule.block_seconds)
    mean, on = (float(np.average(each, weights=weight)) for each in (y, blocks.is_on))
    # Neither mean can be below 0, which bounds the change at −100% and keeps the share finite.
    changes = np.clip(fit.interval(), -mean / (1 - on), (1 - 1e-3) * mean / on)
    return fit, Interval(*(changes / (mean - on * changes) if mean else changes).tolist())


def _during_test(blocks: Blocks, prices: Prices, steady: Fit) -> Interval:
    """Add up the change in all blocks. The wash-outs after a switch get a regression of their own.

    Their regressors hold the last block's coin too, so neighbours' errors may be correlated.
    """
    head, slope = blocks.head, float(steady.slope[0])
    stays = blocks.is_on * blocks.was_on
    switches = np.array([blocks.is_on - stays, blocks.was_on - stays])
    y = head.per_request(prices.of(head)) - slope * stays
    fit = regress(y, head.requests, switches, blocks.schedule.block_seconds)
    switched = (switches * head.requests).sum(axis=(1, 2))
    steered = float((blocks.is_on * blocks.body.requests + stays * head.requests).sum())
    pull = np.tensordot(switched, fit.pull, 1)
    terms = (steered - (pull * stays).sum()) * steady.pull[0] * steady.left_out
    terms += pull * fit.left_out
    variance = (terms**2).sum() + 2 * max((terms[:, 1:] * terms[:, :-1]).sum(), 0)
    change = slope * steered + float(switched @ fit.slope)
    return Interval.around(change, float(variance**0.5), steady.effective_freedom)
