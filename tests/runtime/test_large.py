"""What a large deal does to save memory, forced on small ones: no result may differ by a bit."""

import tracemalloc

import numpy as np
import pytest

from cachepact.agreement.proof import vector_digest
from cachepact.bargaining import responses, shards
from cachepact.errors import Refusal
from cachepact.protocol import blocks, packed
from cachepact.protocol.sparse import Sparse
from cachepact.runtime.wire import arrays
from tests.runtime.helpers import read_json

PAIRS = 300_000


def dense_vector(is_rounded):
    """A third of the pairs, but none in a stretch longer than a piece."""
    rng = np.random.default_rng(0)
    dense = rng.normal(size=PAIRS) * (rng.random(PAIRS) < 0.5)
    dense[100_000:200_000] = 0
    return np.rint(64 * dense) / 64 if is_rounded else dense


@pytest.mark.parametrize("is_rounded", [False, True])
def test_any_range_of_a_packed_vector_is_that_of_the_dense_one(is_rounded):
    dense = dense_vector(is_rounded)
    dense[[0, 65_535, 65_536]] = 1e300, 1e-300, 1
    vector, ends = packed.packed(Sparse.of(dense)), [0, 1, 65_535, 65_536, 150_000, 250_000, PAIRS]
    for start in ends:
        for stop in ends[ends.index(start) :]:
            part = vector.within(start, stop).shifted(-start) * -2
            assert part.same_as(Sparse.of(-2 * dense[start:stop]))
    assert vector_digest("it", vector) == vector_digest("it", Sparse(np.arange(PAIRS), dense))


@pytest.mark.parametrize(("is_rounded", "size"), [(False, 10), (True, 6)])
@pytest.mark.parametrize("by_plane", [False, True])
def test_a_long_vector_comes_off_the_wire_small_and_exact(monkeypatch, is_rounded, size, by_plane):
    vector = Sparse.of(dense_vector(is_rounded))
    monkeypatch.setattr(arrays, "_BLOCK", 30_000)
    message = arrays.pack_vector(packed.packed(vector), by_plane=by_plane)
    assert arrays.unpack_vector(message, "it", PAIRS).same_as(vector)
    monkeypatch.setattr(packed, "LARGE_PAIRS", 0)
    tracemalloc.start()
    received = arrays.unpack_vector(message, "it", PAIRS)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert received.same_as(vector)
    assert held < (size + 1) * vector.entries


@pytest.mark.parametrize(
    ("index", "value", "cause"),
    [
        ([0, 1, 1], [1, 1, 1], "do not increase"),
        ([0, 1, 3], [1, 1, 1], "outside the agenda"),
        ([0, 1, 2], [1, 1, np.nan], "not finite"),
        ([0, 1, 2], [1, 1], "2 entries where 3 are due"),
        ([0, 1], [1, 1, 1], "oversized"),
    ],
)
def test_a_fault_in_a_later_block_is_refused(monkeypatch, index, value, cause):
    monkeypatch.setattr(packed, "LARGE_PAIRS", 0)
    monkeypatch.setattr(arrays, "_BLOCK", 2)
    with pytest.raises(Refusal, match=cause):
        arrays.unpack_vector(arrays.pack_vector(Sparse(np.array(index), np.array(value))), "it", 3)


@pytest.mark.parametrize(
    ("which", "options"),
    [
        ("deal", {}),
        ("deal", {"blind": True}),
        ("deal", {"mode": "ccrcache"}),
        ("shared_deal", {}),
        ("lru_deal", {}),
    ],
)
async def test_a_negotiation_is_the_same_when_it_saves_memory(
    make_site, monkeypatch, request, which, options
):
    monkeypatch.setattr(blocks, "BLOCK_PAIRS", 1500)
    monkeypatch.setattr(shards, "SHARD_PAIRS", 1700)
    monkeypatch.setattr(packed, "_SPAN", 700)

    async def results():
        site = make_site(request.getfixturevalue(which), **options)
        if options.get("blind"):
            site.fix_order()
        summaries = await site.run()
        assert summaries["mediator"]["status"] == "agreed"
        gap = read_json(site.out / "cp/agreement.json")["gap"]
        return summaries["mediator"]["history"], gap, (site.out / "cp/policy.csv").read_bytes()

    plain = await results()
    monkeypatch.setattr(packed, "LARGE_PAIRS", 0)
    monkeypatch.setattr(responses, "_STRETCH", 17)
    monkeypatch.setattr(packed, "_SHORT", 1000)
    assert await results() == plain
