"""The published test vectors hold here and in Node, and Node verifies what we sign."""

import json
import re
import shutil

import pytest

import cachepact
from cachepact.agreement.digests import canonical, rows_digest
from cachepact.agreement.tables import BILLING_TABLES, POLICY
from cachepact.billing.invoice import SignedInvoice
from tests.node import VERIFIER, node
from tests.runtime.helpers import FIXTURES, ROOT, read_json

PUBLISHED = ROOT / "docs" / "test-vectors.json"
VECTORS = read_json(PUBLISHED)
EXPECTED = [
    *(case["canonical"] for case in VECTORS["canonical"]),
    *(case["digest"] for case in VECTORS["tables"]),
    VECTORS["agreement_digest"],
    VECTORS["invoice_digest"],
]


def test_the_vectors_hold_in_python(tmp_path):
    found = [canonical(json.loads(case["json"]), 3).decode() for case in VECTORS["canonical"]]
    for case in VECTORS["tables"]:
        (table,) = (own for own in (POLICY, *BILLING_TABLES) if own.name == case["name"])
        (tmp_path / table.file).write_bytes(case["csv"].encode())
        found.append(rows_digest(table, table.read(tmp_path / table.file), 3))
    (invoice := SignedInvoice.model_validate(VECTORS["invoice"])).check()
    assert [*found, invoice.agreement.digest, invoice.bill.digest] == EXPECTED


def test_the_vectors_hold_in_node():
    script = f"""
        import * as own from {json.dumps(VERIFIER.as_uri())};
        const vectors = {PUBLISHED.read_text()};
        console.log(JSON.stringify([
          ...vectors.canonical.map((each) => own.canonical(JSON.parse(each.json))),
          ...vectors.tables.map((each) => own.tableDigest(each.name, each.csv)),
          own.checkAgreement(vectors.invoice.agreement),
          own.checkInvoice(vectors.invoice),
        ]));"""
    assert json.loads(node("--input-type=module", "--eval", script)) == EXPECTED


def test_node_verifies_every_copy_of_a_new_agreement_and_no_changed_one(tmp_path):
    deal, out = shutil.copytree(FIXTURES / "two_cdn_deal", tmp_path / "deal"), tmp_path / "out"
    for path in (deal / "terms.toml", deal / "shares.csv"):
        path.write_bytes(path.read_bytes().replace(b".south", '."süd"'.encode()))
        path.write_bytes(path.read_bytes().replace(b"south", "süd".encode()))
    for links in deal.glob("cdn/*/links.csv"):  # Dearer misses, so that there is a deal.
        links.write_bytes(re.sub(rb"origin,[0-9.]+", b"origin,0.1", links.read_bytes()))
    (deal / "cdn/south").rename(deal / "cdn/süd")
    cachepact.negotiate(deal, out, blind=True, gap=1e-6)
    checked = cachepact.verify(out)
    assert 0 < checked.gap < 1e-4, "Python and JavaScript spell such a number differently"
    assert [node(VERIFIER, folder) for folder in checked.folders] == [checked.agreement] * 4
    path = out / "cdn/süd/agreement.json"
    path.write_text(path.read_text().replace('"price": 0.12', '"price": 0.13'))
    with pytest.raises(AssertionError, match="not the one that it signed"):
        node(VERIFIER, path.parent)
