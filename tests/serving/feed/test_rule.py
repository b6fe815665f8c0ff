"""The rule, against its definition and in exact arithmetic."""

import math
import random
from fractions import Fraction

import numpy as np
import pandas as pd
import pytest

from cachepact import InputError
from cachepact.serving.feed.reader import Feed
from cachepact.serving.feed.rule import Costs

NAN, INF = math.nan, math.inf


def feed_of(costs, unlisted=1.0, mean=0.5):
    feed = Feed()
    feed.update({"*": Costs(costs, unlisted, mean)})
    return feed


def cases(count, tied):
    rng = random.Random(0)
    for _ in range(count):
        titles, slots = [f"t{n}" for n in range(rng.choice([3, 8, 20, 100]))], rng.randint(1, 10)
        low = rng.choice([0.01, 0.5, 0.9])
        scores = {t: rng.randint(1, 4) / 4 if tied else rng.uniform(low, 1) for t in titles}
        costs = {t: rng.choice([0, 0.5, 3]) if tied else rng.uniform(-0.2, 2) for t in titles[1:]}
        yield scores, costs, slots, rng.choice([0.3, 1, 4, 1e6]), rng.choice([0, 0.8, 0.95, 1])


def defined(scores, costs, slots, weight):
    value = {t: s * (1 + weight * (0.5 - costs.get(t, 1.0))) for t, s in scores.items()}
    return sorted(scores, key=value.get, reverse=True)[:slots], value


def quality(scores, shown):
    best = sorted(scores.values(), reverse=True)[: len(shown)]
    return sum(Fraction(scores[title]) for title in shown) / sum(map(Fraction, best))


@pytest.mark.parametrize("tied", [False, True])
def test_the_floor_holds_and_no_title_is_passed_over_for_a_worse_and_dearer_one(tied):
    for scores, costs, slots, weight, floor in cases(500, tied):
        shown = feed_of(costs).rerank("FRA", scores, slots, weight, floor)
        assert len({*shown}) == len(shown) == min(slots, len(scores))
        assert quality(scores, shown) >= floor - 1e-15
        for out in scores.keys() - {*shown}:
            assert not any(
                scores[out] > scores[t] and costs.get(out, 1) <= costs.get(t, 1) for t in shown
            )


def test_above_the_floor_the_list_is_that_of_the_formula():
    checked = 0
    for scores, costs, slots, weight, floor in cases(500, tied=False):
        top, value = defined(scores, costs, slots, weight)
        if slots < len(scores) and value[top[-1]] > 0 and quality(scores, top) >= floor:
            assert feed_of(costs).rerank("FRA", scores, slots, weight, floor) == top
            checked += 1
    assert checked > 100


def test_a_binding_floor_leaves_more_of_the_saving_than_halving_the_weight_does():
    ours = halving = 0
    for scores, costs, slots, *_ in cases(300, tied=False):
        weight = 1.0
        while quality(scores, top := defined(scores, costs, slots, weight)[0]) < 0.97:
            weight /= 2
        if weight < 1:
            best = sum(costs.get(t, 1) for t in defined(scores, costs, slots, 0)[0])
            shown = feed_of(costs).rerank("FRA", scores, slots, 1, 0.97)
            ours += best - sum(costs.get(t, 1) for t in shown)
            halving += best - sum(costs.get(t, 1) for t in top)
    assert ours > halving > 0


@pytest.mark.parametrize(
    ("scores", "slots", "shown", "outcome"),
    [
        ({}, 3, [], "no_choice"),
        ({"x": 1.0, "a": 0.99}, 0, [], "no_choice"),
        ({"a": 0.99, "x": 1.0}, 5, ["x", "a"], "no_choice"),
        ({"x": 0.0, "a": 0.0}, 1, ["x"], "no_choice"),
        ({"a": -1.01, "x": -1.0}, 1, ["x"], "no_choice"),
        ({"n": NAN, "a": 0.99, "z": -5.0, "x": 1.0}, 1, ["a"], "steered"),
        ({"n": NAN, "z": -INF, "a": 0.0, "x": 1.0}, 4, ["x", "a", "z", "n"], "no_choice"),
        ({"x": INF, "y": 1.0, "a": 0.99}, 2, ["x", "y"], "no_choice"),
        ({"x": 1e308, "y": 1e308, "a": 1e308}, 2, ["x", "y"], "no_choice"),
        ({"y": 1.0, "x": 1.0, "z": 1.0}, 2, ["y", "x"], "unknown_titles"),
        ({"x": 1.0, "a": 0.95}, 1, ["a"], "steered"),
        ({"x": 1.0, "a": 0.9499}, 1, ["x"], "unchanged"),
        ({"x": 100, 7: 99}, 1, [7], "steered"),
        ({np.int64(8): np.float32(1), np.int64(7): np.float32(0.99)}, 1, [7], "steered"),
        (pd.Series({8: 1.0, 7: 0.99}), 1, [7], "steered"),
    ],
)
def test_odd_candidates(scores, slots, shown, outcome):
    assert feed_of({"a": 0.0, "7": 0.0}).choose("FRA", scores, slots) == (shown, outcome)


def test_a_floor_of_1_still_prefers_the_cheaper_of_equals():
    assert feed_of({"a": 0.0}).rerank("FRA", {"x": 2, "y": 1, "a": 1}, 2, 0.2, 1) == ["x", "a"]


def test_a_weight_of_0_gives_the_best_list():
    assert feed_of({"a": 0.0}).rerank("FRA", {"y": 1, "x": 1, "a": 1}, 2, 0) == ["y", "x"]


def test_a_new_title_keeps_its_place_and_an_unpopular_one_does_not():
    feed = feed_of({"a": 0.0, "b": 0.0, "c": 0.0})
    scores = {"old": 1.0, "new": 0.99, "a": 0.98, "b": 0.97, "c": 0.96, "newer": 0.95}
    assert feed.rerank("FRA", scores, 3) == ["a", "b", "c"]
    assert feed.rerank("FRA", scores, 3, new={"new", "newer"}) == ["a", "new", "b"]


@pytest.mark.parametrize(("title", "new"), [(500, "500"), ("500", 500), ("500", np.int64(500))])
def test_a_new_title_is_known_as_a_number_or_as_text(title, new):
    assert feed_of({"a": 0.0}).rerank("FRA", {title: 1.0, "a": 0.99}, 1, new={new}) == [title]
    assert feed_of({"a": 0.0}).rerank("FRA", {"0500": 1.0, "a": 0.99}, 1, new={new}) == ["a"]


def test_new_titles_count_towards_the_floor():
    for scores, costs, slots, weight, floor in cases(200, tied=False):
        new, best = {*list(scores)[::3]}, defined(scores, costs, slots, 0)[0]
        shown = feed_of(costs).rerank("FRA", scores, slots, weight, floor, new=new)
        assert len({*shown}) == len(best)
        assert quality(scores, shown) >= floor - 1e-15
        assert all(own == other for own, other in zip(best, shown, strict=True) if own in new)


@pytest.mark.parametrize(
    "bad", [{"slots": -1}, {"weight": -1}, {"weight": NAN}, {"weight": INF}, {"min_quality": 95}]
)
def test_bad_arguments_are_refused_even_without_a_feed(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        Feed().rerank("FRA", {"a": 1.0}, **{"slots": 1} | bad)


@pytest.mark.parametrize("titles", [1, 2, 1023, 1024])
def test_every_listed_title_is_found_and_no_other(titles):
    listed = {f"t{n}" if n else "": 0.0 for n in range(titles)}
    feed = feed_of(listed)
    for title in ["", *(f"t{n}" for n in range(2 * titles + 5))]:
        shown = feed.rerank("FRA", {"x": 1.0, title: 0.99}, 1)
        assert shown == [title if title in listed else "x"]
