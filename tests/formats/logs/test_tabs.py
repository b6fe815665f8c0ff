"""The compiled splitting of lines agrees with Python's own."""

import random

import pytest

from cachepact.formats.logs.tabs import split_at_tabs

PLACES = {"first": 0, "third": 2, "again": 2, "last": 4}
WIDTH = 5


def expected(data):
    for line in data.decode(errors="replace").split("\n")[:-1]:
        cells = line.removesuffix("\r").split("\t") + [""] * (WIDTH + 1)
        whole = cells[WIDTH - 1] != "" and cells[WIDTH] == ""
        yield (*(cells[at] or None for at in PLACES.values()), whole)


@pytest.mark.parametrize("letters", [b"ab-", b"a\0\x08\x0b\r\x7f", "aé€".encode() + b"\xff"])
@pytest.mark.parametrize("seed", range(5))
def test_cells_of_any_length_in_lines_of_any_width(letters, seed):
    rng = random.Random(seed)

    def cell():
        size = rng.choice([*range(26), 63, 64, 65, 9000 * (rng.random() < 0.1)])
        return bytes(rng.choices(letters, k=size))

    widths = rng.choices([1, 2, 4, WIDTH, WIDTH, WIDTH, 6, 7, 8, 30], k=300)
    data = b"".join(b"\t".join(cell() for _ in range(width)) + b"\n" for width in widths)
    assert split_at_tabs(data, PLACES, WIDTH).rows() == list(expected(data))


@pytest.mark.parametrize("size", range(30))
@pytest.mark.parametrize("line", [b"%s\n", b"%s\r\n", b"a\t\t\t\t%s\n"])
def test_a_cell_at_the_very_end_of_the_text(line, size):
    data = line % bytes(range(65, 65 + size))
    assert split_at_tabs(data, PLACES, WIDTH).rows() == list(expected(data))
