"""Arrays, vectors and lists of ids as compressed buffers.

Every decoder takes the most entries that it will accept, and checks it before it allocates.
"""

from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import zstandard
from numpy.typing import NDArray

from cachepact.arrays import Floats, Ints
from cachepact.errors import Refusal
from cachepact.limits import MAX_ARRAY_BYTES, MAX_ID_BYTES
from cachepact.protocol.packed import Packed, is_large, joined
from cachepact.protocol.sparse import Sparse
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb

_LEVEL = 1
"""Iterates repeat a few values many times, which the fastest level already finds."""
_BLOCK = 1 << 17
"""So many values are moved at a time, which fit the processor's cache."""


def pack(values: NDArray[Any], dtype: str, *, by_plane: bool = False) -> pb.Array:
    """Compress an array. ``by_plane`` suits rounded numbers, most of whose bytes are alike."""
    if by_plane and len(values):
        return _pack_planes([values], len(values), dtype)
    buffer, compressor = np.ascontiguousarray(values, dtype=dtype), zstandard.ZstdCompressor(_LEVEL)
    return pb.Array(count=len(values), data=compressor.compress(buffer.view(np.uint8).data))


def _pack_parts(parts: Iterable[NDArray[Any]], count: int, dtype: str) -> pb.Array:
    frame = zstandard.ZstdCompressor(_LEVEL).compressobj(count * np.dtype(dtype).itemsize)
    buffers = (np.ascontiguousarray(part, dtype=dtype).view(np.uint8).data for part in parts)
    data = b"".join([*map(frame.compress, buffers), frame.flush()])
    return pb.Array(count=count, data=data)


def _pack_planes(parts: Iterable[NDArray[Any]], count: int, dtype: str) -> pb.Array:
    """Compress the first byte of every value, then the second, and so on."""
    width, at = np.dtype(dtype).itemsize, 0
    planes = [np.zeros(count, np.uint8) for _ in range(width)]  # An unused one takes no memory.
    for part in parts:
        for start in range(0, len(part), _BLOCK):
            block = np.ascontiguousarray(part[start : start + _BLOCK], dtype=dtype)
            used = np.bitwise_or.reduce(block.view(f"<u{width}"), keepdims=True).view(np.uint8)
            for byte in np.flatnonzero(used):
                planes[byte][at : at + len(block)] = block.view(np.uint8)[byte::width]
            at += len(block)
    frame, chunks = zstandard.ZstdCompressor(_LEVEL).compressobj(count * width), []
    while planes:
        chunks.append(frame.compress(planes.pop(0).data))
        chunks.append(frame.flush(zstandard.COMPRESSOBJ_FLUSH_BLOCK))
    return pb.Array(count=count, data=b"".join((*chunks, frame.flush())), by_plane=True)


def unpack(array: pb.Array, dtype: str, name: str, most: int) -> NDArray[Any]:
    blocks = _blocks(array, dtype, name, most)
    # Pages of a new array cost nothing until real data fills them. It is also writable,
    # which spares the kernels a second compilation for read-only arrays.
    values = np.empty(array.count, dtype=dtype)
    for start, block in zip(range(0, len(values), _BLOCK), blocks, strict=True):
        values[start : start + _BLOCK] = block
    return values


def _blocks(array: pb.Array, dtype: str, name: str, most: int) -> Iterator[NDArray[Any]]:
    """Check an array's size at once, and return an iterator over its values, block by block."""
    count, width, data = array.count, np.dtype(dtype).itemsize, array.data
    if count > most or count * width > MAX_ARRAY_BYTES:
        raise Refusal(f"{name} is oversized: {count:,} entries, against at most {most:,}")
    if _content_size(data, name) != count * width:
        raise Refusal(f"{name} does not have the size that it declares")
    reader = zstandard.ZstdDecompressor().stream_reader(data)

    def read(size: int) -> NDArray[np.uint8]:
        buffer = np.empty(size, np.uint8)
        try:
            if reader.readinto(buffer.data) != size:
                raise Refusal(f"{name} is cut short")
        except zstandard.ZstdError:
            raise Refusal(f"{name} cannot be decompressed") from None
        return buffer

    def lengths() -> Iterator[int]:
        return (min(_BLOCK, count - start) for start in range(0, count, _BLOCK))

    def from_planes() -> Iterator[NDArray[Any]]:
        planes = [
            deque(part if part.any() else None for part in map(read, lengths()))
            for _ in range(width)
        ]
        for length in lengths():
            block = np.zeros(length, dtype)
            for byte, plane in enumerate(planes):
                if (part := plane.popleft()) is not None:
                    block.view(np.uint8)[byte::width] = part
            yield block

    return from_planes() if array.by_plane else (read(n * width).view(dtype) for n in lengths())


def _content_size(frame: bytes, name: str) -> int:
    try:
        return zstandard.frame_content_size(frame)
    except zstandard.ZstdError:
        raise Refusal(f"{name} cannot be decompressed") from None


def unpack_exactly(array: pb.Array, dtype: str, name: str, count: int) -> NDArray[Any]:
    _require_count(array, name, count)
    return unpack(array, dtype, name, count)


def _require_count(array: pb.Array, name: str, count: int) -> None:
    if array.count < count:
        raise Refusal(f"{name} has {array.count:,} entries where {count:,} are due")


def unpack_floats(array: pb.Array, name: str, count: int) -> Floats:
    return _finite(unpack_exactly(array, "<f8", name, count), name)


def _finite(values: Floats, name: str) -> Floats:
    if not np.isfinite(values).all():
        raise Refusal(f"{name} has a value that is not finite")
    return values


def pack_index(index: Ints) -> pb.Array:
    """Compress increasing positions, as the steps between them."""
    return _pack_steps([index])


def _pack_steps(parts: Iterable[Ints]) -> pb.Array:
    blocks, last = [np.empty(0, np.uint8)], 0
    for index in (part[at : at + _BLOCK] for part in parts for at in range(0, len(part), _BLOCK)):
        steps = np.empty(len(index), dtype="<u4")
        np.subtract(index[:1], last, out=steps[:1], casting="unsafe")
        np.subtract(index[1:], index[:-1], out=steps[1:], casting="unsafe")
        blocks.append(steps.astype(np.min_scalar_type(steps.max())))
        last = index[-1]
    narrow = np.concatenate(blocks)
    return pack(narrow, f"<u{narrow.itemsize}")


def unpack_index(array: pb.Array, name: str, pairs: int) -> Ints:
    """Decode positions, and refuse them unless they increase and lie below ``pairs``."""
    return _positions(_unpack_steps(array, name, pairs), 0, name, pairs)


def _unpack_steps(array: pb.Array, name: str, pairs: int) -> NDArray[Any]:
    size = _content_size(array.data, name)
    steps = unpack(array, {array.count: "u1", 2 * array.count: "<u2"}.get(size, "<u4"), name, pairs)
    if not steps[1:].all():
        raise Refusal(f"{name} has indices that do not increase")
    return steps


def _positions(steps: NDArray[Any], last: int, name: str, pairs: int) -> Ints:
    index = steps.astype(np.int64)
    index[:1] += last
    np.cumsum(index, out=index)
    if len(index) and index[-1] >= pairs:
        raise Refusal(f"{name} has an index outside the agenda")
    return index


def pack_vector(vector: Sparse, *, by_plane: bool = False) -> pb.Vector:
    if isinstance(vector, Packed) and vector.entries:
        parts = (part.value for part in vector.parts())
        values = (_pack_planes if by_plane else _pack_parts)(parts, vector.entries, "<f8")
    else:
        values = pack(vector.value, "<f8", by_plane=by_plane)
    return pb.Vector(steps=_pack_steps(part.index for part in vector.parts()), values=values)


def unpack_vector(vector: pb.Vector, name: str, pairs: int) -> Sparse:
    if is_large(pairs):
        return joined(_vector_parts(vector, name, pairs), pairs)
    index = unpack_index(vector.steps, name, pairs)
    return Sparse(index, unpack_floats(vector.values, name, len(index)))


def _vector_parts(vector: pb.Vector, name: str, pairs: int) -> Iterator[Sparse]:
    steps, last = _unpack_steps(vector.steps, name, pairs), 0
    _require_count(vector.values, name, len(steps))
    blocks = _blocks(vector.values, "<f8", name, len(steps))
    for start, values in zip(range(0, len(steps), _BLOCK), blocks, strict=True):
        index = _positions(steps[start : start + _BLOCK], last, name, pairs)
        yield Sparse(index, _finite(values, name))
        last = index[-1]


def pack_ids(ids: Sequence[str]) -> pb.Ids:
    encoded = [text.encode() for text in ids]
    return pb.Ids(
        lengths=pack(np.fromiter(map(len, encoded), np.uint32, len(encoded)), "<u4"),
        text=pack(np.frombuffer(b"".join(encoded), np.uint8), "u1"),
    )


def unpack_ids(message: pb.Ids, name: str, most: int) -> tuple[str, ...]:
    """Decode a list of ids, and refuse it if it is empty or has an id twice."""
    lengths = unpack(message.lengths, "<u4", name, most)
    if not len(lengths) or lengths.max() > MAX_ID_BYTES:
        raise Refusal(f"{name} is empty, or has an id of over {MAX_ID_BYTES:,} bytes")
    ends = [0, *np.cumsum(lengths, dtype=np.int64).tolist()]
    text = unpack_exactly(message.text, "u1", name, ends[-1]).tobytes()
    try:
        ids = tuple(text[start:stop].decode() for start, stop in pairwise(ends))
    except UnicodeDecodeError:
        raise Refusal(f"{name} has an id that is not UTF-8") from None
    if len(set(ids)) < len(ids):
        raise Refusal(f"{name} has an id twice")
    return ids
