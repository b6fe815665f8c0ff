"""What the CP discloses: the pairs open to negotiation, and who serves each user."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from cachepact.arrays import Codes, Floats, Ids, Ints, offsets_of
from cachepact.errors import Refusal
from cachepact.protocol.blocks import RowLayout
from cachepact.protocol.sparse import Sparse

LARGEST = 1e60
"""No target, price or penalty may be larger, so that no product of them overflows."""
SLOT_TOLERANCE = 1e-9
"""How far a user's probabilities may sum from their slots, for each slot."""


@dataclass(frozen=True, eq=False)
class Agenda(RowLayout):
    """The (user, item) pairs open to negotiation. Every policy is a flat vector over them.

    Attributes:
        users: User ids.
        items: The catalogue's ids.
        size: σ, for each item.
        follow: α, the chance that a user's request follows a recommendation.
        slots: N, the length of each user's list.
        weight: Each user's requests in the period.
        offsets: User ``u`` owns the pairs from ``offsets[u]`` up to ``offsets[u + 1]``.
        item: Each pair's item.
        baseline: The pairs recommended today, increasing, ``slots`` of them for each user.
        region: Each user's region, which may be blank; or empty if the CP states none.
        size_unit: The unit of ``size``, once a CP's agent has disclosed it.
    """

    users: tuple[str, ...]
    items: tuple[str, ...]
    size: Floats
    follow: Floats
    slots: Ints
    weight: Floats
    offsets: Ints
    item: Codes
    baseline: Ints
    region: tuple[str, ...] = ()
    size_unit: str = ""

    @property
    def pairs(self) -> int:
        return len(self.item)

    @cached_property
    def slot_weight(self) -> Floats:
        """w = weight · α / N, the requests that one slot of a user's list draws."""
        return self.weight * self.follow / self.slots

    @cached_property
    def baseline_policy(self) -> Sparse:
        return Sparse(self.baseline, np.ones(len(self.baseline)))

    def check_vector(self, vector: Sparse, name: str) -> None:
        """Refuse anything but a finite vector over this agenda."""
        for part in vector.parts():
            self._check_entries(part.index, part.value, name)

    def _check_entries(self, index: Ints, value: Floats, name: str) -> None:
        if index.shape != value.shape or index.ndim != 1:
            raise Refusal(f"{name} has unequal numbers of indices and values")
        if len(index) and (index[0] < 0 or index[-1] >= self.pairs):
            raise Refusal(f"{name} has an index outside the agenda")
        if np.any(index[1:] <= index[:-1]):
            raise Refusal(f"{name} has indices that do not increase")
        if not np.isfinite(extreme := np.maximum(value.max(initial=0), -value.min(initial=0))):
            raise Refusal(f"{name} has a value that is not finite")
        if extreme > LARGEST:
            raise Refusal(f"{name} has a value that is out of range")

    def check_probabilities(self, vector: Sparse, name: str) -> None:
        for part in vector.parts():
            self._check_entries(part.index, part.value, name)
            if part.value.min(initial=0) < 0 or part.value.max(initial=0) > 1:
                raise Refusal(f"{name} is infeasible: a probability is outside [0, 1]")

    def check_policy(self, policy: Sparse, name: str = "the policy") -> None:
        """Refuse anything but probabilities that fill each user's slots, (3.10) and (3.11)."""
        self.check_probabilities(policy, name)
        excess = self.by_blocks(RowLayout.row_sums, policy) - self.slots
        if np.any(np.abs(excess) > SLOT_TOLERANCE * self.slots):
            raise Refusal(f"{name} is infeasible: a user's probabilities do not sum to the slots")

    def policy_table(self, policy: Sparse) -> dict[str, Ids | Floats]:
        """Return the columns of ``policy.csv``."""
        policy = policy.nonzero()
        return {
            "user": Ids(self.user_of(policy.index).astype(np.int32), self.users),
            "item": Ids(self.item[policy.index], self.items),
            "probability": policy.value,
        }

    def policy_columns(self, policy: Sparse) -> dict[str, list[str] | list[float]]:
        """Return the columns of ``policy.csv`` as lists."""
        return {name: column.tolist() for name, column in self.policy_table(policy).items()}


@dataclass(frozen=True, eq=False)
class Slice:
    """The part of an agenda that one CDN serves, which is all that it learns.

    Attributes:
        whole: The CP's agenda.
        share: The part of each of the CP's users' requests that this CDN serves.
    """

    whole: Agenda
    share: Floats

    @cached_property
    def users(self) -> Ints:
        """The served users, as positions in the whole agenda."""
        return np.flatnonzero(self.share > 0)

    @property
    def is_whole(self) -> bool:
        return len(self.users) == len(self.whole.users)

    @cached_property
    def _offsets(self) -> Ints:
        return offsets_of(np.diff(self.whole.offsets)[self.users])

    @cached_property
    def agenda(self) -> Agenda:
        """The served users' agenda, with each weight multiplied by the share."""
        whole, users = self.whole, self.users
        if (self.share == 1).all():
            return whole
        served = slice(None) if self.is_whole else np.repeat(self.share > 0, np.diff(whole.offsets))
        return Agenda(
            users=tuple(whole.users[user] for user in users.tolist()),
            items=whole.items,
            size=whole.size,
            follow=whole.follow[users],
            slots=whole.slots[users],
            weight=(whole.weight * self.share)[users],
            offsets=self._offsets,
            item=whole.item[served],
            baseline=self.restrict(whole.baseline_policy).index,
            region=whole.region and tuple(whole.region[user] for user in users.tolist()),
            size_unit=whole.size_unit,
        )

    def restrict(self, vector: Sparse) -> Sparse:
        """Cut a vector over the whole agenda down to this slice."""
        if self.is_whole:
            return vector
        vector = vector.whole()
        user = self.whole.user_of(vector.index)
        shift = np.zeros(len(self.whole.users), dtype=np.int64)
        shift[self.users] = self._offsets[:-1] - self.whole.offsets[self.users]
        keep = self.share[user] > 0
        return Sparse((vector.index + shift[user])[keep], vector.value[keep])

    def extend(self, vector: Sparse) -> Sparse:
        """Place a vector over this slice within the whole agenda."""
        if self.is_whole:
            return vector
        vector = vector.whole()
        shift = self.whole.offsets[self.users] - self._offsets[:-1]
        return Sparse(vector.index + shift[self.agenda.user_of(vector.index)], vector.value)
