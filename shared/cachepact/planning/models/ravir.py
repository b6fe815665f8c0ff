"""RAViR: JCRP over (video, version) files, for users with their own screens and links.

Monção, Correa, Viana and Cardoso, *Combining Resource-Aware Recommendation and Caching in the Era
of MEC* (2022). The objective is (12): over the cached files of each user's window, the sum of
(1 − w) · preference, plus w / N for each one that is recommended.

Where the paper is silent or inconsistent:

- A list never holds one video twice, and only the recommended version gets the boost.
- (5) measures resolution in pixels, and working example 4 by rank on the ladder. The setting
  ``satisfaction = "rank"`` reproduces Table 5. Table 4 does not follow from Table 3.
- In the third case of (18), congestion raises the QoE. It is reported as published.
- With ``network_only``, a file above the link's rate gets the second case of (18), and counts as
  under the best resolution.
- The baselines are scored by (12) too, so their lists count only inside RAViR's windows.
- Sizes have no unit. The scenario uses GB, and the gains over the baselines depend on that.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal, NamedTuple

import numpy as np

from cachepact.arrays import Bools, Codes, Floats, Ints, Matrix, offsets_of, owners
from cachepact.compiled import kernel
from cachepact.errors import InputError
from cachepact.planning.core.model import Model, Routes, packed
from cachepact.planning.core.solver import Effort, solve
from cachepact.planning.models.jcrp import JcrpProblem, jcrp
from cachepact.planning.models.windows import Windows
from cachepact.planning.plan import BoundedDecision
from cachepact.planning.problem import Decision, Requests, VersionedProblem

# fmt: off
CQI_BITRATES = dict(enumerate((
    2.768, 2.768, 4.432, 7.548, 10.320, 13.936, 17.520, 22.896,
    30.528, 32.832, 42.768, 50.912, 56.672, 63.408, 63.408,
), start=1))
"""Table 7: the Mbps available at each CQI."""
# fmt: on
REPRESENTATIONS = {
    1: (360, 1.5),
    2: (480, 4.0),
    3: (720, 7.5),
    4: (1080, 12.0),
    5: (1440, 24.0),
    6: (2160, 53.0),
}
"""Table 6: each version's resolution in pixels and bitrate in Mbps."""


class Devices(NamedTuple):
    """The users' kinds of device. One kind has the same best resolution and bandwidth."""

    kind: Ints  # For each user.
    best: Floats  # Best(u) for each kind, or 0 if it can play nothing.
    fit: Floats  # Sat of (5), kinds x files.


@dataclass(frozen=True, eq=False, repr=False)
class RavirProblem(VersionedProblem):
    """The RAViR problem, (12) to (15), for one cache.

    Attributes:
        resolution: Res, for each file.
        bitrate: Btr, for each file.
        screen: ResUE, for each user.
        bandwidth: BtrAvl(CQI), for each user.
        tolerance: Tol, for each user.
        congestion: ICI, which only the QoE depends on.
        satisfaction: Whether (5) measures resolution in pixels, or by rank on the ladder.
        network_only: Section 5.6: every screen shows every resolution.
    """

    name = "ravir"

    resolution: Floats
    bitrate: Floats
    screen: Floats
    bandwidth: Floats
    tolerance: Floats
    congestion: float = 0.6
    satisfaction: Literal["pixels", "rank"] = "pixels"
    network_only: bool = False

    @cached_property
    def devices(self) -> Devices:
        """The devices of (4) and (5). A screen between two resolutions counts as the lower."""
        rungs, rung = np.unique(self.resolution, return_inverse=True)
        shown = np.searchsorted(rungs, self.screen, side="right")
        if self.network_only:
            shown[:] = len(rungs)
        kinds, kind = np.unique(shown + 1j * self.bandwidth, return_inverse=True)
        playable = (rung < kinds.real[:, None]) & (self.bitrate <= kinds.imag[:, None])
        level = playable * (self.resolution if self.satisfaction == "pixels" else rung + 1.0)
        fit = level / np.maximum(level.max(axis=1, keepdims=True), 1e-300)
        return Devices(kind, (playable * self.resolution).max(axis=1), fit)

    def over_pairs(self, table: Floats, weight: Floats) -> Floats:
        """Return Σ weight · table[kind, item] over each user's pairs."""
        return _over_pairs(
            packed(self.audience.offsets, np.int64),
            packed(self.audience.item, np.int32),
            packed(weight, np.float64),
            packed(self.devices.kind, np.int64),
            packed(table, np.float64),
        )

    def item_fit(self, counted: Bools | Literal[True] = True) -> Floats:
        """Return kinds x items: the sum of Sat over the item's files that are ``counted``."""
        return np.add.reduceat(self.devices.fit * counted, self.ladder.offsets[:-1], axis=1)

    def playable_items(self) -> Floats:
        """Count each user's items that have a version that they can play."""
        return self.over_pairs(np.sign(self.item_fit()), np.ones(len(self.audience.item)))

    @cached_property
    def scale(self) -> Floats:
        """For each user, what turns request · Sat into the preference (7)."""
        request = self.audience.request
        spread = self.over_pairs(self.item_fit(), request)
        return self.audience.total(request) / np.where(spread > 0, spread, np.inf)

    def unprompted(self, user: np.ndarray, pair: Ints, file: Ints) -> Floats:
        """Return (9), the chance of an unprompted request for each pair's file."""
        kind, _, fit = self.devices
        weight = (1 - self.audience.follow) * self.scale
        chance: Floats = weight[user] * self.audience.request[pair] * fit[kind[user], file]
        return chance

    @cached_property
    def windows(self) -> Windows:
        kind, _, fit = self.devices
        return Windows.of(self.audience, self.tolerance, self.ladder.offsets, fit, kind)

    def model(self) -> Model:
        """Return the core's model. A video draws the boost once if its window has a cached file."""
        audience, windows = self.audience, self.windows
        order = np.argsort(windows.pair, kind="stable")
        pair, file = windows.pair[order], windows.file[order]
        videos, versions = np.unique(pair, return_counts=True)
        offsets = np.searchsorted(videos, audience.offsets)
        for user in np.flatnonzero(np.diff(offsets) < audience.slots)[:1]:
            raise InputError(f"user {audience.users[user]!r} can play fewer videos than slots")
        option = (file - self.ladder.offsets[audience.item[pair]]).astype(np.int32)
        unprompted = self.unprompted(windows.user, windows.pair, windows.file)
        return Model(
            files=self.files,
            routes=Routes(offsets_of(versions), option, np.ones(len(pair))),
            slots=audience.slots,
            offsets=offsets,
            item=audience.item[videos],
            route=np.arange(len(videos), dtype=np.int32),
            base=np.zeros(len(videos)),
            prompted=np.repeat(audience.slot_chance, np.diff(offsets)),
            unprompted=np.zeros(len(videos)),
            bonus=np.bincount(windows.file, unprompted, len(self.bitrate)).astype(np.float64),
        )

    def best_lists(self, placed: Bools) -> Decision:
        windows = self.windows
        entries = windows.pick(self.audience.slots, placed[windows.file])
        return Decision(placed, windows.pair[entries], windows.file[entries])

    def evaluate(self, decision: Decision) -> tuple[float, dict[str, float]]:
        audience, windows, (kind, best, _) = self.audience, self.windows, self.devices
        placed, pairs, files = decision.placed, decision.pairs, decision.files
        assert files is not None
        user = audience.user_of(pairs)
        boost, cached = audience.slot_chance[user], placed[files]
        inside = np.isin(pairs * len(placed) + files, windows.pair * len(placed) + windows.file)
        unprompted = self.unprompted(windows.user, windows.pair, windows.file)
        objective = unprompted[placed[windows.file]].sum() + boost[cached & inside].sum()

        playable = self.devices.fit[kind[user], files] > 0
        exact = playable & (self.resolution[files] == best[kind[user]])
        # Without a limit from the screen, a file above the link's rate stalls but still plays.
        over = ~playable & (not self.network_only)
        index = self.bitrate[files] / self.bandwidth[user] * (1 + self.congestion * ~cached)  # (17)
        qoe = 5.082 / np.sqrt(np.where(playable & ~exact, 1 / index, index)) - 0.891  # (18)

        weight = (1 - audience.follow) * self.scale
        demand = audience.demand().sum() or 1.0

        def hit_ratio(counted: Bools, recommendations: Bools) -> float:  # (19)
            asked = self.over_pairs(self.item_fit(counted), audience.request)
            return float(((weight * asked).sum() + boost[recommendations].sum()) / demand)

        return float(objective), {
            "hit_rate": hit_ratio(placed & (self.resolution == best[:, None]), cached & exact),
            "recommendation_quality": audience.recommendation_quality(pairs),
            "lenient_hit_rate": hit_ratio(placed, cached & ~over),
            "qoe": float(np.where(over, 0.0, qoe).mean()),
            "edge_share": float((exact & cached).mean()),
            "cloud_share": float((exact & ~cached).mean()),
            "under_share": float((~exact & ~over).mean()),
            "over_share": float(over.mean()),
        }

    def requests(self, decision: Decision) -> Requests:
        """Return the chances (8) and (9), with the boost on the recommended version only."""
        audience, first = self.audience, self.ladder.offsets
        offsets = offsets_of(np.diff(first)[audience.item])
        pair = owners(offsets).astype(np.int64)
        shift = first[audience.item] - offsets[:-1]
        file = np.arange(len(pair)) + shift[pair]
        chance = self.unprompted(audience.user[pair], pair, file)
        assert decision.files is not None
        boost = audience.slot_chance[audience.user_of(decision.pairs)]
        chance[decision.files - shift[decision.pairs]] += boost
        return Requests(pair, file, chance, decision.placed[file])


def ravir(problem: RavirProblem, effort: Effort) -> BoundedDecision:
    solution = solve(problem.model(), effort)
    return BoundedDecision(problem.best_lists(solution.placed), solution.bound, 0.0)


def one_version(problem: RavirProblem, height: float, effort: Effort) -> Decision:
    """Run section 5.3's baseline: JCRP on one version of each video, ignoring the devices.

    Args:
        height: 0 for the lowest version, 1 for the highest, and 0.5 for the (lower) middle one.
    """
    audience, first = problem.audience, problem.ladder.offsets
    file = first[:-1] + (height * (np.diff(first) - 1)).astype(np.int64)
    blind = JcrpProblem(
        audience=audience,
        caches=problem.caches,
        capacity=problem.capacity,
        size=problem.ladder.size[file],
        cache=np.zeros(len(audience.users), np.int32),
        tolerance=problem.tolerance,
    )
    decision = jcrp(blind, effort).decision
    placed = np.zeros(len(problem.bitrate), np.bool_)
    placed[file] = decision.placed
    return Decision(placed, decision.pairs, file[audience.item[decision.pairs]])


@kernel
def _over_pairs(offsets: Ints, item: Codes, weight: Floats, kind: Ints, table: Matrix) -> Floats:
    sums = np.zeros(len(kind))
    for user in range(len(kind)):
        row, total = table[kind[user]], 0.0
        for pair in range(offsets[user], offsets[user + 1]):
            total += weight[pair] * row[item[pair]]
        sums[user] = total
    return sums
