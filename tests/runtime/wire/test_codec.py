"""The decoders give back what was encoded, and meet anything else with a Refusal."""

import tracemalloc
from contextlib import suppress
from dataclasses import fields, replace

import numpy as np
import pytest
import zstandard
from hypothesis import given, settings
from hypothesis import strategies as st

from cachepact.agreement.transcript import Transcript, read_entries
from cachepact.errors import CachepactError, Refusal
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.messages import (
    Ability,
    Assess,
    Compare,
    Probe,
    Proposal,
    Review,
    ScalarReply,
    Separate,
    Setting,
    Step,
)
from cachepact.protocol.sparse import Sparse
from cachepact.runtime.wire import arrays, opening, rounds
from cachepact.runtime.wire.stream import Disconnected, Stream, parse, reply_limit
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb

AGENDA = Agenda(
    users=("007", "7", "Zoë\n"),
    items=("NA", "b", "c", "映画"),
    size=np.array([1, 2, 0.5, 1]),
    follow=np.array([0.5, 1, 0.7]),
    slots=np.array([1, 2, 1]),
    weight=np.array([1, 3.5, 2]),
    offsets=np.array([0, 2, 6, 9]),
    item=np.array([0, 3, 3, 2, 1, 0, 1, 2, 3], dtype=np.int32),
    baseline=np.array([1, 2, 4, 8]),
)

numbers = st.floats(allow_nan=False, allow_infinity=False)
vectors = st.dictionaries(st.integers(0, AGENDA.pairs - 1), numbers).map(
    lambda d: Sparse(np.array(sorted(d), dtype=np.int64), np.array([d[k] for k in sorted(d)]))
)
discounts = st.lists(st.floats(0, 0.99), min_size=1, max_size=8).map(tuple)
in_setting = st.builds(Setting, discounts, st.none() | vectors)
penalties = st.tuples(numbers, numbers, numbers).map(np.array)
reviews = st.none() | st.builds(Review, st.none() | vectors, st.none() | vectors)
figures = st.builds(ScalarReply, st.none() | numbers)
requests = st.one_of(
    st.builds(Probe, in_setting, st.booleans()),
    st.builds(Step, in_setting, vectors, penalties, review=reviews, direction=st.none() | vectors),
    st.builds(Assess, in_setting, vectors, vectors),
    st.builds(Separate, in_setting, vectors),
    st.builds(Compare, in_setting, vectors, in_setting, vectors),
)
replies = st.one_of(
    st.builds(Ability, st.booleans()),
    st.builds(Proposal, vectors, st.none() | figures, st.none() | figures),
    figures,
)
edits = st.lists(st.tuples(st.floats(0, 0.999), st.integers(0, 255)), min_size=1, max_size=3)


def plain(value):
    if hasattr(value, "__dataclass_fields__"):
        return type(value), [plain(getattr(value, field.name)) for field in fields(value)]
    return value.tolist() if isinstance(value, np.ndarray) else value


def edited(message, changes):
    data = bytearray(message.SerializeToString())
    for place, byte in changes:
        data[int(place * len(data))] = byte
    return parse(type(message), bytes(data))


def check_vectors(value):
    if isinstance(value, Sparse):
        assert np.isfinite(value.value).all()
        AGENDA.check_vector(value * 0, "a decoded vector")  # The parties check the magnitudes.
    elif hasattr(value, "__dataclass_fields__"):
        for field in fields(value):
            check_vectors(getattr(value, field.name))


@given(requests, replies, st.booleans())
def test_requests_and_replies_survive_the_wire(request, reply, by_plane):
    message = rounds.encode_request(request, by_plane=by_plane)
    sent = parse(pb.MediatorMessage, message.SerializeToString())
    assert plain(rounds.decode_request(sent, AGENDA)) == plain(request)
    sent = parse(pb.AgentMessage, rounds.encode_reply(reply).SerializeToString())
    assert plain(rounds.decode_reply(sent, AGENDA)) == plain(reply)


@settings(max_examples=200)
@given(requests, replies, st.booleans(), edits)
def test_a_damaged_message_is_refused_or_still_valid(request, reply, by_plane, changes):
    decoded, message = [], rounds.encode_request(request, by_plane=by_plane)
    with suppress(Refusal):
        decoded += [rounds.decode_request(edited(message, changes), AGENDA)]
    with suppress(Refusal):
        decoded += [rounds.decode_reply(edited(rounds.encode_reply(reply), changes), AGENDA)]
    for message in decoded:
        check_vectors(message)


@settings(max_examples=300)
@given(edits)
def test_a_damaged_disclosure_is_refused_or_still_valid(changes):
    message = opening.encode_disclosure(AGENDA, np.array([[1, 0.5, 0], [0, 0.5, 1]]), "ab")
    try:
        agenda, shares = opening.decode_disclosure(edited(message, changes), "ab")
    except Refusal:
        return
    assert np.allclose(shares.sum(axis=0), 1, rtol=0, atol=opening._SHARE_TOLERANCE)
    assert np.array_equal(np.diff(np.searchsorted(agenda.baseline, agenda.offsets)), agenda.slots)
    assert set(agenda.item) <= set(range(len(agenda.items)))


@pytest.mark.parametrize("step", [255, 256, 65_535, 65_536, 400_000_000])
def test_indices_survive_in_every_width(step):
    index = np.array([0, 1, 1 + step])
    assert arrays.unpack_index(arrays.pack_index(index), "it", step + 2).tolist() == index.tolist()


def test_an_agenda_survives_the_wire():
    assert plain(opening.decode_agenda(opening.encode_agenda(AGENDA))) == plain(AGENDA)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"users": ("a", "b", "a")}, "an id twice"),
        ({"users": ("a", "b", "c" * 2000)}, "over 1,024 bytes"),
        ({"size": np.array([1, 0, 1, 1])}, "not positive"),
        ({"size": np.ones(3)}, "3 entries where 4 are due"),
        ({"follow": np.array([0.5, 1.1, 1])}, "follow outside"),
        ({"weight": np.array([1, np.inf, 1])}, "not finite"),
        ({"weight": np.array([1, -1, 1])}, "negative weight"),
        ({"slots": np.array([1, 0, 1])}, "slots outside"),
        ({"offsets": np.array([0, 2, 6, 10])}, "do not add up"),
        ({"item": np.array([0, 3, 3, 2, 1, 0, 1, 2, 4])}, "unknown item"),
        ({"item": np.array([0, 3, 3, 2, 1, 3, 1, 2, 3])}, "a pair twice"),
        ({"baseline": np.array([0, 1, 4, 8])}, "baseline is infeasible"),
        ({"baseline": np.array([1, 2, 2, 8])}, "do not increase"),
        ({"baseline": np.array([1, 2, 4, 9])}, "outside the agenda"),
    ],
)
def test_an_agenda_that_breaks_a_rule_is_refused_by_name(change, cause):
    with pytest.raises(Refusal, match=cause):
        opening.decode_agenda(opening.encode_agenda(replace(AGENDA, **change)))


def test_a_compression_bomb_is_refused_before_it_is_unpacked():
    bomb = zstandard.compress(bytes(1 << 26))
    tracemalloc.start()
    try:
        with pytest.raises(Refusal, match="oversized"):
            arrays.unpack(pb.Array(count=1 << 23, data=bomb), "<f8", "it", most=1000)
        with pytest.raises(Refusal, match="size that it declares"):
            arrays.unpack(pb.Array(count=1000, data=bomb), "<f8", "it", most=1000)
        assert tracemalloc.get_traced_memory()[1] < 1 << 20
    finally:
        tracemalloc.stop()


def test_the_limit_on_a_reply_admits_one_that_does_not_compress():
    pairs, rng = 300_000, np.random.default_rng(0)
    noise = np.frombuffer(rng.bytes(8 * pairs), np.float64)
    reply = rounds.encode_reply(Proposal(Sparse(np.arange(pairs), noise)))
    assert 8 * pairs < reply.ByteSize() <= reply_limit(pairs)


def pipe(frames):
    async def read():
        return frames.pop(0) if frames else None

    async def write(frame):
        frames.append(frame)

    return Stream(read, write)


async def test_a_long_message_travels_in_chunks_and_is_refused_at_the_first():
    frames, message = [], np.random.default_rng(0).bytes(5_000_001)
    await pipe(frames).send(message)
    assert len(frames) == 5
    assert await pipe(frames).receive(len(message)) == message
    await pipe(frames).send(message)
    with pytest.raises(Refusal, match="oversized"):
        await pipe(frames).receive(len(message) - 1)
    assert len(frames) == 4
    with pytest.raises(Disconnected):
        await pipe(frames).receive(len(message))


@pytest.mark.parametrize("chunks", [[(2, b"abc")], [(4, b"ab"), (9, b"cd")], [(4, b"a"), (4, b"")]])
async def test_chunks_must_add_up(chunks):
    frames = [pb.Chunk(size=size, data=data).SerializeToString() for size, data in chunks]
    with pytest.raises(Refusal, match="size that it declares"):
        await pipe(frames).receive(100)


def test_a_transcript_continues_after_a_cut_anywhere_and_shows_any_change(tmp_path):
    path, messages = tmp_path / "transcript.bin", [b"first", b"second"]
    transcript = Transcript(path, stores_messages=True)
    for message in messages:
        transcript.append("peer", message, sent=True)
    whole, (first, _) = path.read_bytes(), read_entries(path)
    for length in range(first.end, len(whole)):
        path.write_bytes(whole[:length])
        Transcript(path, stores_messages=True).append("peer", b"second", sent=True)
        assert path.read_bytes() == whole
    for place in range(len(whole)):
        path.write_bytes(whole[:place] + bytes([whole[place] ^ 1]) + whole[place + 1 :])
        heads = []
        with suppress(CachepactError):
            heads = [entry.head for entry in read_entries(path)]
        assert transcript.head not in heads
