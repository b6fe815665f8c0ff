"""Large tables, which Arrow reads, against the same files read a row at a time."""

import csv
import shutil
from contextlib import suppress
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

import cachepact
from cachepact.agreement import coded, tables
from cachepact.agreement.digests import rows_digest
from cachepact.agreement.tables import AUDIENCE, BILLING_TABLES, POLICY, rows_where
from cachepact.billing.contract import read_contract
from cachepact.errors import CachepactError

FIXTURES = Path(__file__).parents[1] / "fixtures"
IDS = st.text('ab0 ,"\\\n\r\t\x00\x7f\xe9\u2028\ufeff\uffff\U0001f600', max_size=3) | st.text(
    "ab0é", max_size=3
)


@pytest.fixture(autouse=True, scope="module")
def _every_table_is_large():
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(tables, "LARGE_BYTES", 0)
        patch.setattr(coded, "_BLOCK_ROWS", 3)
        patch.setattr(coded, "_CSV_BLOCK_BYTES", 200)
        yield


@pytest.mark.parametrize("table", [POLICY, *BILLING_TABLES], ids=lambda table: table.name)
@given(data=st.data(), ending=st.sampled_from(["\r\n", "\n"]), has_bom=st.booleans())
def test_rows_and_digests_are_the_same_for_any_ids(tmp_path_factory, table, data, ending, has_bom):
    ids = data.draw(st.sampled_from([IDS, st.text("ab0é", max_size=3)]))
    numbers = st.tuples(*[st.floats(allow_nan=False)] * len(table.numbers))
    cells = data.draw(st.dictionaries(st.tuples(*[ids] * len(table.ids)), numbers, max_size=30))
    rows, path = [(*k, *v) for k, v in cells.items()], tmp_path_factory.getbasetemp() / table.file
    with path.open("w", newline="", encoding="utf-8-sig" if has_bom else "utf-8") as file:
        quoting = csv.QUOTE_MINIMAL if ending == "\r\n" else csv.QUOTE_ALL
        csv.writer(file, lineterminator=ending, quoting=quoting).writerows([table.columns, *rows])
    read, among = table.read(path), {row[0] for row in rows[::2]}
    assert isinstance(read, list) == (not rows or "\r" in "".join(map("".join, cells)))
    assert sorted(read) == sorted(rows)
    for form in (2, 3):
        assert rows_digest(table, read, form) == rows_digest(table, rows, form)
        part = [row for row in rows if row[0] in among]
        assert rows_digest(table, rows_where(read, 0, among), form) == rows_digest(
            table, part, form
        )
        assert rows_digest(table, rows_where(read, 0, ()), form) == rows_digest(table, [], form)


@pytest.mark.parametrize(
    "content",
    [
        b"",
        b"cdn,user,follow,weight,slots\nc,u,1,1,1\n",
        *(
            b"cdn,user,weight,follow,slots\nc,v,1,1,1\n" + line
            for line in (b"c,u,1,1", b"c,u,1,1,1,1", b"c,u,1,,1", b"c,u,1,x,1", b"c,\xff,1,1,1")
        ),
    ],
)
def test_a_damaged_table_is_refused(tmp_path, content):
    (path := tmp_path / AUDIENCE.file).write_bytes(content)
    with pytest.raises(CachepactError, match="is not the table that was signed"):
        AUDIENCE.read(path)


@pytest.mark.filterwarnings("ignore:this agreement does not sign")
def test_every_stored_agreement_verifies_and_gives_the_same_contract(tmp_path, monkeypatch):
    folders = [path.parent for path in sorted(FIXTURES.glob("negotiation_*/**/agreement.json"))]
    assert {cachepact.verify(folder).format for folder in folders} == {1, 2, 3}
    large = {}
    for folder in folders:
        with suppress(cachepact.InputError):  # Not every copy can be billed from alone.
            large[folder] = read_contract(folder)
    changed = shutil.copytree(FIXTURES / "negotiation_3/one_cdn", tmp_path / "changed")
    (changed / "discounted.csv").write_text("user,item\n1,A\n2,B\n")
    with pytest.raises(CachepactError, match="is not the table that was signed"):
        cachepact.verify(changed)
    monkeypatch.setattr(tables, "LARGE_BYTES", 1 << 30)
    assert len(large) > 3
    for folder, contract in large.items():
        for name in ("pairs", "users", "titles"):
            assert getattr(contract, name).equals(getattr(read_contract(folder), name))
