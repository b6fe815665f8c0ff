"""What a party is sent does not depend on its counterparty's numbers, beyond the deal itself."""

import json
import shutil

import numpy as np
import pytest

import cachepact
from cachepact.agreement.transcript import NOTE, read_entries
from cachepact.runtime.wire.encryption import Channel
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb
from tests.runtime.helpers import read_rows, statuses, write_rows
from tests.runtime.sealed import fix_secrets

pytestmark = pytest.mark.filterwarnings("ignore::cachepact.CachepactWarning")
_SALTED = "transcript", "digests", "signature", "value"
"""The keys of an agreement whose values are hashes of salted content, or signatures of those."""


def used_pairs(deal):
    """The pairs that are listed today, or in the best policy."""
    bargain = cachepact.ccr(deal)
    tables = bargain.agenda.policy_columns(bargain.agenda.baseline_policy), bargain.policy
    return {pair for own in tables for pair in zip(own["user"], own["item"], strict=True)}


def other_margins(deal, rng):
    """Move each user's margins together, and make the pairs that nobody wants worse."""
    used = used_pairs(deal)
    level = {user: rng.uniform(0, 0.5) for user, _ in sorted(used)}
    rows = read_rows(deal / "cp/scores.csv")
    for row in rows:
        cut = 0 if (row["user"], row["item"]) in used else rng.uniform(0, 0.1)
        row["revenue"] = float(row["revenue"]) + level[row["user"]] - cut
    write_rows(deal / "cp/scores.csv", rows)


def nudged_margins(deal, rng):
    """Change every margin a little, and with them the CP's gain and the rate of exchange."""
    rows = read_rows(deal / "cp/scores.csv")
    for row in rows:
        row["revenue"] = float(row["revenue"]) * (1 + 1e-7 * rng.random())
    write_rows(deal / "cp/scores.csv", rows)


def other_costs(deal, rng, nudge=0.0):
    """Move the costs of each user's links together, and evict the titles that nobody wants."""
    wanted, held = {item for _, item in used_pairs(deal)}, read_rows(deal / "cdn/placement.csv")
    write_rows(deal / "cdn/placement.csv", [row for row in held if row["item"] in wanted])
    rows = read_rows(deal / "cdn/links.csv")
    level = {row["user"]: rng.uniform(0, 0.01) for row in rows}
    for row in rows:
        row["cost"] = float(row["cost"]) * (1 + nudge * rng.random()) + level[row["user"]]
    write_rows(deal / "cdn/links.csv", rows)


def nudged_costs(deal, rng):
    other_costs(deal, rng, nudge=1e-6)


def without_salts(node):
    if isinstance(node, dict):
        return {k: len(str(v)) if k in _SALTED else without_salts(v) for k, v in node.items()}
    return node


def content(message, opened):
    """Every field of a message, with what was encrypted in the clear, and signatures as lengths."""
    fields = {}
    for field, value in message.ListFields():
        if isinstance(value, bytes) and value in opened:
            value = opened[value]
            value = without_salts(json.loads(value)) if value[:1] == b"{" else value
        elif field.name in ("agreement", "bids"):
            value = without_salts(json.loads(value))
        elif field.name in ("transcript", "time"):
            value = len(str(value))
        elif field.full_name.endswith("Ratify.attestations"):
            value = {party: len(signature) for party, signature in value.items()}
        elif field.full_name.endswith("Attest.attestations"):
            value = {party: content(own, opened) for party, own in value.items()}
        elif hasattr(value, "ListFields"):
            value = content(value, opened)
        fields[field.name] = value
    return fields


async def view_of(party, site, monkeypatch):
    """Negotiate anew, and return the size and content of all that a party gets, and its files."""
    shutil.rmtree(site.out, ignore_errors=True)
    opened, encrypt = {}, Channel.encrypt

    def noting(self, subject, plain):
        opened[sealed := encrypt(self, subject, plain)] = plain
        return sealed

    with monkeypatch.context() as patch:
        patch.setattr(Channel, "encrypt", noting)
        fix_secrets(site, patch)
        results = await site.run()
    assert statuses(results.values()) == {"agreed"}
    messages = [
        (entry.size, content(pb.MediatorMessage.FromString(entry.message), opened))
        for entry in read_entries(site.out / party / "transcript.bin")
        if entry.peer != NOTE and not entry.sent
    ]
    salted = "agreement.json", "transcript.bin", ".cachepact.json", "state"
    files = {p.name: p.read_bytes() for p in (site.out / party).iterdir() if p.name not in salted}
    assert {"summary.json", "report.html", "policy.csv"} <= set(files)
    return messages, files, results["cdn" if party == "cp" else "cp"]


@pytest.fixture
def own_deal(tmp_path, request):
    """The optimum for seed 23 has a fractional pair, whose last digits could give numbers away."""
    cachepact.deal_scenario(
        users=20, items=100, cache_size=0.08, seed=getattr(request, "param", 1)
    ).write(tmp_path / "deal")
    return tmp_path / "deal"


@pytest.mark.parametrize(
    ("party", "change", "own_deal"),
    [
        ("cdn", other_margins, 1),
        ("cdn", other_margins, 23),
        ("cdn", nudged_margins, 1),
        ("cp", other_costs, 23),
        ("cp", nudged_costs, 1),
    ],
    indirect=["own_deal"],
)
async def test_other_numbers_with_the_same_optimum_send_the_counterparty_the_same(
    make_site, own_deal, monkeypatch, party, change
):
    site, best = make_site(own_deal, sealed=True), cachepact.ccr(own_deal)
    *before, figures = await view_of(party, site, monkeypatch)
    bid = (site.out / figures["party"] / "bid").read_bytes()
    change(own_deal, np.random.default_rng(0))
    assert abs(cachepact.ccr(own_deal).matrix() - best.matrix()).max() < 1e-9
    *after, changed = await view_of(party, site, monkeypatch)
    assert changed["profit_before"] != figures["profit_before"]
    assert (site.out / figures["party"] / "bid").read_bytes() != bid
    assert after == before


async def test_the_same_test_tells_admm_s_messages_apart(make_site, own_deal, monkeypatch):
    site = make_site(own_deal, blind=True)
    before, *_ = await view_of("cdn", site, monkeypatch)
    assert (await view_of("cdn", site, monkeypatch))[0] == before
    other_margins(own_deal, np.random.default_rng(0))
    assert (await view_of("cdn", site, monkeypatch))[0] != before


def numbers_in(node, path=""):
    """Yield the place of each real number in a message or in the JSON that it holds."""
    if isinstance(node, str) and node.startswith("{"):
        node = json.loads(node)
    if isinstance(node, dict):
        for key, value in node.items():
            yield from numbers_in(value, f"{path}.{key}")
    elif isinstance(node, float) or (path.endswith(".values.data") and node):
        yield path.removesuffix(".values.data"), node
    elif not isinstance(node, str | bytes | int | None):
        for value in node.values() if hasattr(node, "values") else node:
            yield from numbers_in(
                content(value, {}) if hasattr(value, "ListFields") else value, path
            )


@pytest.mark.parametrize("party", ["cp", "cdn"])
async def test_a_party_is_sent_no_number_but_the_terms_policies_and_the_coarse_gap(
    make_site, lru_deal, monkeypatch, party
):
    messages, *_ = await view_of(party, make_site(lru_deal, sealed=True), monkeypatch)
    found = [pair for _, message in messages for pair in numbers_in(message)]
    names = {path.rpartition(".")[2] for path, _ in found}
    public = {"low", "high", "price", "discount", "discounts", "policy", "gap", "history"}
    assert public <= names <= public | ({"linearised_at", "guess"} if party == "cdn" else set())
    (gap,) = {value for path, value in found if path.endswith(("gap", "history"))}
    assert f"{gap:e}".startswith("1.000000e")
    assert {message["header"].get("round", 0) for _, message in messages} == {0, 1}
