"""What cannot be read beyond doubt is refused, by file, row, column and cause."""

import bz2
import gzip

import numpy as np
import pytest
import zstandard
from hypothesis import given
from hypothesis import strategies as st

from cachepact.errors import InputError
from cachepact.formats.tables import Id, Integer, Number, Problems, find_table, read_table

COLUMNS = [Id("user"), Number("cost", low=0), Integer("weight", default=1)]
TOP = "user,cost,weight\n"

FAULTS = {
    "": "t.csv: the file is empty",
    "user,price\na,1\n": "row 1: there is no column 'cost'; the header has 'user', 'price'",
    "a,1,1\nb,2,1\n": "there is no column 'user'",
    "user,cost,Cost\na,1,2\n": "two columns are named 'cost'",
    "user,cost,wieght\na,1,2\n": "column 'wieght' looks like 'weight'",
    "Title\n\n" + TOP + "a,1,1\n\nb,x,1\n": "t.csv, row 6: cost is 'x', not a finite number",
    TOP + "a,NaN,1\n": "row 2: cost is 'NaN'",
    TOP + "a,1e999,1\n": "row 2: cost is '1e999'",
    TOP + "a,1_0,1\n": "row 2: cost is '1_0'",
    TOP + "a,10²,1\n": "row 2: cost is '10²'",
    TOP + "a,1 2,1\n": "row 2: cost is '1 2'",
    TOP + "a,1.2.3,1\n": "row 2: cost is '1.2.3'",
    TOP + "a,1,n/a\n": "weight is 'n/a', not a finite number; leave the cell blank",
    TOP + "a,1,300k\n": "weight is '300k', not a finite number; write it in digits alone",
    TOP + "a,1.8 GB,1\n": "cost is '1.8 GB', not a finite number; write it in digits alone",
    TOP + "a,,1\n": "row 2: cost is blank",
    TOP + ",1,1\n": "row 2: user is blank",
    TOP + "a,-1,1\n": "row 2: cost is -1, but must be at least 0",
    TOP + "a,1,2.5\n": "row 2: weight is 2.5, not a whole number",
    TOP + "a,1,1e30\n": "row 2: weight is 1e+30, but must be at most",
    TOP + 'a,"1,234",1\n': "row 2: cost is '1,234', where the mark could be decimal or group",
    "user;cost\na;1.234\n": "row 2: cost is '1.234', where the mark could be",
    TOP + "a,$1,1\nb,€1,1\n": "row 3: cost is '€1', but earlier cells are in $",
    TOP + "a,0,5,1\n": "row 2: 4 cells where the table has 3 columns",
    TOP + "a,1,\nb,0,5,\nc,1,\n": "row 3: 4 cells where the table has 3 columns",
    "user cost weight\na 1\n": "row 2: 2 cells where the table has 3 columns",
    TOP + 'a,1,1\n"b,1,1\nc,1,1\n': "row 3: a quote is not closed",
    TOP + "a,1,1\nb,2,1\nTotal,3,2\n": "row 4: this looks like a row of totals",
    TOP + "a,1,1\nb,2,1\n,3,2\n": "row 4: this looks like a row of totals",
    TOP + "a,1,1\nb,2,1\n,4,1\n": "row 4: user is blank",
    "name,COST FOR A (x),COST FOR B (x)\na,1,2\n": "has 'name', 'COST FOR A (x)', 'COST FOR B (x)'",
    "version https://git-lfs.github.com/spec/v1\r\noid sha256:ab\r\n": "is a Git LFS pointer",
    "../.git/annex/objects/a/b/SHA256E-s1--ab.csv": "is a git-annex pointer",
    "\n<!DOCTYPE html>\n<html lang=en>": "is a web page",
    '[\n  {\n    "user": "a"\n  }\n]': "this is one JSON document",
    '{"user": "a", "cost": 1}\n\n{"user": "b", "co': """row 3: '{"user": "b", "co' is not one""",
    '{"user": "a", "cost": 1}\n{"user": "b", "cost": 1, "cost": 2}': "row 2: the object has a key",
    '{"user": "a", "cost": NaN}': "row 1: cost is 'NaN'",
    '{"user": "a", "cost": 1e999}': "row 1: cost is '1e999'",
    '{"user": ["a"], "cost": 1}': "user holds lists or objects",
    TOP + "x" * 2000 + ",1,1\n": "row 2: user is longer than the limit",
    TOP
    + "\xe9,1,1\ne\u0301,1,1\n": "row 3: user differs from an earlier one only in how an accent",
    TOP + "a\0,1,1\n": "row 2: a NUL byte",
    (TOP + "éàü,1,1\n").encode() + b"\xe9,1,1\n": "row 3: the file mixes UTF-8 with another",
    zstandard.compress(TOP.encode() * 50)[:-3]: "t.csv: cannot be read",
    gzip.compress(TOP.encode())[:-8] + bytes(8): "t.csv: cannot be read",
    bz2.compress(TOP.encode()): "packed with bzip2; tables may be",
    gzip.compress(TOP.encode() * 50)[:-12]: "t.csv: cannot be read",
    b"PAR1 cut short": "t.csv: cannot be read",
    b"PK\x03\x04 cut short": "cannot be read as a workbook",
}


@pytest.mark.parametrize(("content", "message"), FAULTS.items(), ids=range(len(FAULTS)))
def test_faults(tmp_path, content, message):
    path = tmp_path / "t.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    with pytest.raises(InputError) as caught:
        read_table(path, COLUMNS)
    assert message in str(caught.value)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ({"user": ["a"], "cost": [1, 2]}, "links: the columns differ in length"),
        ({"user": ["a"], "cost": np.ones((1, 2))}, "links: cost must be a list"),
        ({"user": ["a", "b"], "cost": np.array([1, np.inf])}, "links, row 2: cost is inf"),
        ({"user": ["a"], "cost": [np.nan]}, "links, row 1: cost is blank or NaN"),
        ({"user": [2.0**60], "cost": [1]}, "links: user is stored as floats"),
        ({"user": {0: "a"}, "cost": [1]}, "links: user must be a list"),
        ({"user": {"a", "b"}, "cost": [1, 2]}, "links: user must be a list"),
        ([1, 2], "links: expected a path, a DataFrame or a dict"),
    ],
)
def test_faults_in_memory(source, message):
    with pytest.raises(InputError, match=message):
        read_table(source, COLUMNS, name="links")


def test_every_kind_of_fault_is_listed_and_repeats_are_capped():
    source = {"user": ["a"] * 1000, "cost": ["x"] * 999 + ["-1"]}
    problems = Problems()
    table = read_table(source, COLUMNS, problems)
    table.check_unique(problems, "user")
    table.lookup(problems, "user", ["A"], "users")
    text = str(problems.error())
    assert not table.sound and len(text.splitlines()) == 5 + 1 + 5 + 1
    assert text.count("and 994 more like it") == 2
    assert "unknown user 'a': it is not in users, which has 'A'" in text


@given(st.lists(st.tuples(st.sampled_from("abc"), st.integers(0, 3)), max_size=8), st.booleans())
def test_duplicates_agree_with_a_set(rows, grouped):
    rows = sorted(rows, key=lambda row: row[0]) if grouped else rows
    source = {"user": [user for user, _ in rows], "weight": [weight for _, weight in rows]}
    table, problems = read_table(source, [Id("user"), Integer("weight")]), Problems()
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("cachepact.formats.tables.table._BLOCK_ROWS", 2)
        assert table.check_unique(problems, "user", "weight") == (len(set(rows)) == len(rows))
    repeats = [at for at, row in enumerate(rows) if row in rows[:at]]
    for at, message in zip(repeats[:5], problems.error().problems, strict=True):
        assert f"row {at + 1}: duplicate of row {rows.index(rows[at]) + 1}" in message


def test_two_files_for_one_table(tmp_path):
    (tmp_path / "users.csv").touch()
    (tmp_path / "users.xlsx").touch()
    with pytest.raises(InputError, match="both the table 'users'; keep one"):
        find_table(tmp_path, "users")


def test_an_oversized_file_is_refused_unread(tmp_path):
    with (tmp_path / "t.csv").open("wb") as file:
        file.truncate(33 << 30)
    with pytest.raises(InputError, match="larger than the limit of 32 GB"):
        read_table(tmp_path / "t.csv", COLUMNS)
