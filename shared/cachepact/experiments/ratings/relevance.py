"""Relevances for a scenario: sample users and items, then predict the ratings that are missing.

Users are drawn from those with at least 20 ratings, and the items are those that they rated most.
Known ratings are mapped to [0, 1] and stand, and soft-impute predicts the others. The ratings are
not centred, so an item that few similar users rated is predicted low. That gives each user
favourites of their own, but it is no recommender to put in production.
"""

from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

from cachepact.arrays import Codes, Floats, Ints
from cachepact.errors import InputError
from cachepact.experiments.ratings.files import read_ratings
from cachepact.experiments.ratings.model import Completion, Ratings, Relevances
from cachepact.experiments.ratings.synthetic import synthetic_ratings
from cachepact.formats.tables import Source
from cachepact.limits import MAX_ITEMS, MAX_PAIRS, MAX_USERS

RatingsSource: TypeAlias = "Ratings | Source | None"
"""Ratings, a file or DataFrame of them, or None for synthetic ones."""

MAX_DENSE_PAIRS = 50_000_000
"""Beyond this, a scenario must ask for shortlists."""
LEAST_RELEVANCE = 0.01
"""The floor of a prediction: this for the most rated item, falling to half for the least rated."""
_ACTIVE = 20
"""Users with this many ratings are sampled first. It is MovieLens's own minimum."""
_SYNTHETIC_USERS, _SYNTHETIC_ITEMS, _SYNTHETIC_EACH = 600, 9_000, 150
_BLOCK_PAIRS = 1 << 21


def relevances(
    ratings: RatingsSource,
    *,
    users: int | None,
    items: int | None,
    candidates: int | None = None,
    rng: np.random.Generator,
    completion: Completion | None = None,
) -> Relevances:
    """Return each sampled user's relevance for every item, or for a shortlist.

    Args:
        users: How many users to sample; None, or more than there are, takes all.
        items: How many items to keep, the ones that those users rated most.
        candidates: Keep only each user's most relevant items, without ever holding the rest.
    """
    for name, count in (("users", users), ("items", items), ("candidates", candidates)):
        if count is not None and count < 1:
            raise InputError(f"{name} must be at least 1, not {count}")
    synthetic = ratings is None
    if ratings is None:
        users, items = users or _SYNTHETIC_USERS, items or _SYNTHETIC_ITEMS
        each = shortlist_length(users, items, candidates)
        if each < items:
            return _synthetic_shortlists(users, items, each, rng)
        ratings = synthetic_ratings(users, items, min(_SYNTHETIC_EACH, items // 3 + 1), rng)
        chosen_users, chosen_items = np.arange(users), np.arange(items)
    else:
        ratings = ratings if isinstance(ratings, Ratings) else read_ratings(ratings)
        chosen_users, chosen_items = sample(ratings, users, items, rng)
        each = shortlist_length(len(chosen_users), len(chosen_items), candidates)
    user_ids = tuple(ratings.user.labels[user] for user in chosen_users.tolist())
    item_ids = tuple(ratings.item.labels[item] for item in chosen_items.tolist())
    item, value = _predict(ratings, user_ids, item_ids, each, rng, completion or Completion())
    return Relevances(user_ids, item_ids, item, value, synthetic)


def shortlist_length(users: int, items: int, candidates: int | None) -> int:
    """Return how many items each user keeps. Raise InputError for a scenario beyond the limits."""
    each = min(candidates or items, items)
    if users > MAX_USERS or items > MAX_ITEMS:
        raise InputError(f"the limits are {MAX_USERS:,} users and {MAX_ITEMS:,} items")
    limit = MAX_PAIRS if candidates else MAX_DENSE_PAIRS
    if users * each > limit:
        raise InputError(
            f"{users:,} users with {each:,} items each are more than the limit of {limit:,} "
            "pairs; keep a short list for each user, as with --candidates 100"
        )
    return each


def _synthetic_shortlists(
    users: int, items: int, each: int, rng: np.random.Generator
) -> Relevances:
    """Make up users who rate exactly their shortlists, so that there is nothing to predict."""
    ratings = synthetic_ratings(users, items, each, rng)
    value = ratings.value
    for start in range(0, len(value), _BLOCK_PAIRS):
        part = slice(start, start + _BLOCK_PAIRS)
        value[part] = np.maximum(ratings.on_unit_scale(part, rng), LEAST_RELEVANCE)
    return Relevances(ratings.user.labels, ratings.item.labels, ratings.item.codes, value, True)


def sample(
    ratings: Ratings, users: int | None, items: int | None, rng: np.random.Generator
) -> tuple[Ints, Ints]:
    """Choose users at random among the active ones, then the items that they rated most.

    Ties go by id, so the order of a file's rows does not matter.
    """
    user, item = ratings.user, ratings.item
    by_id = np.argsort(user.positions(sorted(user.labels, key=lambda name: (len(name), name))))
    activity = np.minimum(np.bincount(user.codes), _ACTIVE)[by_id]
    chosen = by_id[np.sort(np.lexsort((rng.random(len(by_id)), -activity))[:users])]
    theirs = np.bincount(item.codes[np.isin(user.codes, chosen)], minlength=len(item.labels))
    everyones = np.bincount(item.codes, minlength=len(item.labels))
    return chosen, np.lexsort((item.positions(sorted(item.labels)), -everyones, -theirs))[:items]


def _predict(
    ratings: Ratings,
    users: Sequence[str],
    items: Sequence[str],
    each: int,
    rng: np.random.Generator,
    completion: Completion,
) -> tuple[Codes, Floats]:
    """Return the items and relevances of each user's ``each`` best. Known ratings are kept."""
    from scipy.sparse import csr_array

    from cachepact.experiments.ratings.completion import soft_impute

    row, column = ratings.user.lookup(users), ratings.item.lookup(items)
    inside = np.flatnonzero((row >= 0) & (column >= 0))
    inside = inside[np.lexsort((column[inside], row[inside]))]
    row, column, known = row[inside], column[inside], ratings.on_unit_scale(inside, rng)
    if completion.known < 1:  # By a generator of its own, so that all other draws stay the same.
        draw = rng.spawn(1)[0].random(len(known))
        is_used = draw <= max(completion.known, draw.min())
        row, column, known = row[is_used], column[is_used], known[is_used]
    offsets = np.searchsorted(row, np.arange(len(users) + 1))
    observed = csr_array((known, column, offsets), shape=(len(users), len(items)))
    left, right = soft_impute(observed, rng, shrinkage=completion.shrinkage)

    least = LEAST_RELEVANCE * np.linspace(1, 0.5, len(items))
    item, value = np.empty((len(users), each), dtype=np.int32), np.empty((len(users), each))
    block = max(1, _BLOCK_PAIRS // len(items))
    for start in range(0, len(users), block):
        stop = min(start + block, len(users))
        scores = left[start:stop] @ right.T
        rated = slice(offsets[start], offsets[stop])
        scores[row[rated] - start, column[rated]] = known[rated]
        np.clip(scores, least, 1, out=scores)
        best = np.sort(np.argpartition(scores, -each, axis=1)[:, -each:], axis=1)
        item[start:stop], value[start:stop] = best, np.take_along_axis(scores, best, axis=1)
    return item.ravel(), value.ravel()
