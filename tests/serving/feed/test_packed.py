"""The table of a large feed gives what its dict does."""

import random

import pytest

from cachepact.serving.feed import reader
from cachepact.serving.feed.rule import Costs, Lookup
from tests.serving.feed.helpers import SCORES, write


@pytest.mark.parametrize("titles", [0, 1, 2, 1023, 1024, 20_000])
def test_it_has_every_listed_title_and_no_other(titles):
    rng = random.Random(titles)
    costs = {f"t{n}" if n else "": rng.randint(-100, 3000) / 1000 for n in range(titles)}
    found = Lookup.of(Costs(costs, 9.0, 0.5), is_large=True)
    asked = ["", *(f"t{n}" for n in range(2 * titles + 5))]
    assert [found.cost_of(title, 9.0) for title in asked] == [costs.get(t, 9.0) for t in asked]
    assert found.least == min([9.0, *costs.values()])


def test_a_reader_steers_by_it(tmp_path, monkeypatch):
    monkeypatch.setattr(reader, "_LARGE", 0)
    assert reader.read_feed(write(tmp_path / "feed.json", "b")).rerank("FRA", SCORES, 1) == ["b"]
