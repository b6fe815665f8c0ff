"""``negotiate`` and ``demo`` as a user runs them, with real processes."""

import asyncio
import json
import os
import shutil
import signal
import subprocess
import sys
import tomllib
from collections import defaultdict
from contextlib import closing, suppress

import numpy as np
import psutil
import pytest
import tomli_w

from cachepact.runtime.local.staging import reserved_port
from cachepact.runtime.wire.exchanges import read_exchanges
from tests.runtime.helpers import (
    PATIENCE,
    TOY,
    read_json,
    read_rows,
    statuses,
    wait_until,
    write_rows,
)
from tests.runtime.traffic import traffic


def summary(folder):
    return read_json(folder / "summary.json")


def test_the_launcher_s_notices_reach_the_reports_but_no_rival_s(cli, tmp_path):
    deal, out = shutil.copytree(TOY.with_name("two_cdn_deal"), tmp_path / "deal"), tmp_path / "out"
    terms = tomllib.loads((deal / "terms.toml").read_text())
    terms["cdn"]["north"]["price"] = "1.250"
    (deal / "terms.toml").write_text(tomli_w.dumps(terms))
    items = sorted({row["item"] for row in read_rows(deal / "cp/scores.csv")})
    write_rows(deal / "cp/items.csv", [{"item": item, "Revenue (EUR)": 1} for item in items])
    links = deal / "cdn/north/links.csv"
    links.write_text(links.read_text().replace("cost", "Cost (USD)", 1))
    said = cli("negotiate", deal, "--out", out, "--discount", 0.99, code=3).stderr
    for words, shown in {
        "is ambiguous": {"mediator", "cp", "north"},
        "the units of money differ": {"cp", "north"},
    }.items():
        assert said.count(words) == 1
        reports = out.rglob("report.html")
        assert {path.parent.name for path in reports if words in path.read_text()} == shown
    assert "north" not in (out / "cdn/south/report.html").read_text()


def test_the_toy_example_over_grpc_with_proxies_set(cli, tmp_path):
    out = tmp_path / "out"
    with reserved_port() as port:  # A proxy that would refuse every connection.
        names = ("http_proxy", "https_proxy", "HTTP_PROXY", "HTTPS_PROXY", "grpc_proxy")
        proxies = dict.fromkeys(names, f"http://127.0.0.1:{port}") | {"no_proxy": ""}
        done = cli("negotiate", TOY, "--out", out, "--gap", 1e-9, env=os.environ | proxies)
    assert summary(out / "cp")["profit_after"] == pytest.approx(1.20, abs=1e-4)
    assert summary(out / "cdn")["profit_after"] == pytest.approx(0.68, abs=1e-4)
    chosen = [
        row for row in read_rows(out / "cdn" / "policy.csv") if float(row["probability"]) > 0.5
    ]
    assert [(row["user"], row["item"]) for row in chosen] == [("1", "C"), ("2", "C")]
    for words in ("CP profit", "1.20", "CDN hit rate", "Recommendation quality", str(out / "cp")):
        assert words in done.stdout
    assert "MB on the wire" in done.stderr
    assert "gain" not in summary(out / "mediator")
    assert len(list(out.glob("*/report.html"))) == 3
    assert len({(out / f / "agreement.json").read_text() for f in ("mediator", "cp", "cdn")}) == 1
    assert "Only internal consistency" in cli("verify", out).stdout
    assert "--force" in cli("negotiate", TOY, "--out", out, code=2).stderr


def test_no_deal_when_one_party_cannot_gain(cli, tmp_path):
    done = cli("negotiate", TOY, "--out", tmp_path, "--discount", 0.9, "--json", code=3)
    assert "the CDN cannot gain at all" in json.loads(done.stdout)["reason"]
    assert {summary(tmp_path / f)["status"] for f in ("mediator", "cp", "cdn")} == {"no_deal"}
    assert not list(tmp_path.rglob("policy.csv"))
    assert "holds no agreement" in cli("verify", tmp_path, code=2).stderr


def test_no_deal_when_each_can_gain_only_alone(cli, tmp_path):
    """The CP gains only on B, which is not cached; the CDN gains only on C, which earns little."""
    deal = shutil.copytree(TOY, tmp_path / "deal")
    scores = [
        {"user": user, "item": item, "relevance": 1, "revenue": revenue}
        for user in "12"
        for item, revenue in zip("ABCD", (1, 0.99, 0.2, 0.1), strict=True)
    ]
    write_rows(deal / "cp" / "scores.csv", scores)
    done = cli("negotiate", deal, "--out", tmp_path / "out", code=3)
    assert "each party can gain alone, but not together" in done.stdout


def test_bad_input_is_one_message_and_leaves_nothing(cli, tmp_path):
    deal = shutil.copytree(TOY, tmp_path / "deal")
    (deal / "cdn" / "popularity.csv").unlink()
    done = cli("negotiate", deal, "--out", tmp_path / "out", "--mode", "ccrcache", code=2)
    assert done.stderr.count("error:") == 1
    assert "popularity" in done.stderr
    for options in (["--gap", "nan"], ["--discount", "1.5"], ["--without", "nobody"]):
        cli("negotiate", deal, "--out", tmp_path / "out", *options, code=2)
    cli("negotiate", deal, "--out", deal, "--force", code=2)
    assert [path.name for path in tmp_path.iterdir()] == ["deal"]


@pytest.mark.parametrize("mode", ["dcr", "ccrcache"])
def test_planted_private_values_reach_neither_the_wire_nor_the_mediator(cli, deal, tmp_path, mode):
    deal, out = shutil.copytree(deal, tmp_path / "deal"), tmp_path / "out"
    secret, public = [], []

    def plant(table, column, found=secret, value=None):
        rows = read_rows(deal / f"{table}.csv")
        mark = "7318531" if found is secret else "2468013"
        for row in rows:
            row[column] = float(f"{float(value or row[column]):.4f}{mark}")
            found.append(row[column])
        write_rows(deal / f"{table}.csv", rows)

    plant("cp/scores", "revenue")
    plant("cp/users", "min_relevance", value=0.01)
    plant("cdn/links", "cost")
    plant("cdn/caches", "capacity")
    plant("cdn/popularity", "popularity")
    plant("cp/users", "follow", found=public)
    secret += [
        r for row in read_rows(deal / "cp/scores.csv") if (r := float(row["relevance"])) % 0.125
    ]
    for table in ("caches", "links", "placement"):
        rows = read_rows(deal / "cdn" / f"{table}.csv")
        for row in rows:
            row["cache"] += "" if row["cache"] == "origin" else "-SECRET"
        write_rows(deal / "cdn" / f"{table}.csv", rows)

    cli("negotiate", deal, "--out", out, "--mode", mode)
    figures = ("gain", "profit_before", "profit_after")
    money = [summary(out / party)[key] for party in ("cp", "cdn") for key in figures]
    seen = [*traffic(out / "cp"), *traffic(out / "cdn")]
    seen += [path.read_bytes() for path in (out / "mediator").rglob("*") if path.is_file()]
    everything = b"".join(seen) + bytes(8)
    windows = np.concatenate(
        [np.frombuffer(everything, "<u8", len(everything) // 8 - 1, start) for start in range(8)]
    )

    def is_seen(values):
        return np.isin(np.abs(values).view("<u8"), windows & np.uint64(2**63 - 1))

    assert is_seen(public).all(), "the search finds what the CP does disclose"
    assert not is_seen(secret + money).any()
    for text in ("7318531", "SECRET", *(repr(amount)[:10] for amount in money)):
        assert text.encode() not in everything
    placed = [out / "cdn" / "placement.csv"] if mode == "ccrcache" else []
    assert list(out.rglob("placement.csv")) == placed
    if placed:
        held = defaultdict(float)
        for row in read_rows(deal / "cdn" / "placement.csv"):
            held[row["cache"], row["item"]] += float(row.get("share") or 1)
        for row in read_rows(out / "cdn" / "placement_changes.csv"):
            sign = {"fetch": 1, "evict": -1}[row["action"]]
            held[row["cache"], row["item"]] += sign * float(row["share"])
        after = {(row["cache"], row["item"]): float(row["share"]) for row in read_rows(placed[0])}
        assert {pair: share for pair, share in held.items() if share > 1e-9} == pytest.approx(after)


def test_five_processes_and_each_cdn_learns_only_its_slice(cli, shared_deal, tmp_path):
    cli("negotiate", shared_deal, "--out", tmp_path)
    served = defaultdict(set)
    for row in read_rows(shared_deal / "shares.csv"):
        served[row["cdn"]] |= {row["user"]} if float(row["share"]) > 0 else set()
    assert len(served) == 3
    assert min(map(len, served.values())) < 20
    whole = json.loads(cli("verify", tmp_path, "--json").stdout)
    assert len(whole["folders"]) == 5
    policy = read_rows(tmp_path / "cp" / "policy.csv")
    for name, users in served.items():
        folder = tmp_path / "cdn" / name
        assert summary(folder)["gain"] > 0
        assert read_rows(folder / "policy.csv") == [row for row in policy if row["user"] in users]
        exchanges = list(read_exchanges(folder / "transcript.bin"))
        assert {user for exchange in exchanges for user in exchange.agenda.users} == users
        assert exchanges[-1].round == summary(folder)["rounds"]
        own = json.loads(cli("verify", folder, "--json").stdout)
        assert (own["agreement"], list(own["terms"])) == (whole["agreement"], [name])
        heard = b"".join(traffic(folder))
        for other in set(served) - {name}:
            assert other.encode() not in heard
            assert whole["keys"][other].encode() not in heard


def test_a_cdn_that_blocks_the_deal_is_named_and_can_be_left_out(cli, shared_deal, tmp_path):
    deal, out = shutil.copytree(shared_deal, tmp_path / "deal"), tmp_path / "out"
    terms = tomllib.loads((deal / "terms.toml").read_text())
    blocker, other, _ = terms["cdn"]
    terms["cdn"][blocker]["discount"] = 0.95
    (deal / "terms.toml").write_text(tomli_w.dumps(terms))
    assert blocker in cli("negotiate", deal, "--out", out, code=3).stdout
    assert blocker not in (out / "cdn" / other / "summary.json").read_text()
    cli("negotiate", deal, "--out", out, "--force", "--without", blocker, "--discount", "auto")
    assert not (out / "cdn" / blocker).exists()
    terms = read_json(out / "cp" / "agreement.json")["parts"]["cp"]["terms"]
    assert terms[blocker]["discount"] == 0
    assert terms[other]["discount"] == summary(out / "cp")["discount"]
    assert summary(out / "cp")["curve"]
    assert "left out" in cli("verify", out).stdout


def test_the_demo_needs_no_file(cli, tmp_path):
    done = cli("demo", "--cdns", 2, cwd=tmp_path)
    assert "synthetic" in done.stderr
    assert done.stdout.count("hit rate") == done.stdout.count("Discount given") == 2
    assert "Money is in USD" in done.stdout and done.stdout.count("GB move") == 3
    assert "warning" not in done.stderr
    assert ("The lesson of this demo" in done.stdout) == ("would LOSE" in done.stdout)
    cli("verify", "cachepact-demo", cwd=tmp_path)


def is_gone(process):
    try:
        return process.status() == psutil.STATUS_ZOMBIE
    except psutil.NoSuchProcess:
        return True


@pytest.fixture
def interruptible():
    """A child would inherit an ignored SIGINT. ``preexec_fn`` is unsafe beside gRPC's threads."""
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, before)


@pytest.mark.usefixtures("interruptible")
@pytest.mark.parametrize(
    ("victim", "number", "code"),
    [
        ("launcher", signal.SIGINT, 130),
        ("launcher", signal.SIGTERM, 143),
        ("launcher", signal.SIGKILL, -9),
        ("cachepact-cdn", signal.SIGKILL, 1),
        ("cachepact-forks", signal.SIGKILL, 1),
        ("cachepact-media", signal.SIGTERM, 1),
    ],
)
def test_no_child_outlives_an_interruption(deal, tmp_path, victim, number, code):
    endless = ["--penalty", "1e9", "--max-rounds", "100000"]
    with psutil.Popen(
        [sys.executable, "-m", "cachepact", "negotiate", deal, "--out", tmp_path / "out", *endless],
        stderr=subprocess.PIPE,
        text=True,
        env=os.environ | {"TMPDIR": str(tmp_path)},
    ) as launcher:
        try:
            said = []
            while not (line := launcher.stderr.readline()).startswith("round"):
                assert line, said
                said.append(line)
            children = launcher.children(recursive=True)
            assert len(children) == 4  # With the one that has forked them.
            target = next((each for each in children if each.name().startswith(victim)), launcher)
            target.send_signal(number)
            assert launcher.wait(PATIENCE) == code
        finally:
            if launcher.poll() is None:
                launcher.kill()
        errors = launcher.stderr.read()
    wait_until(lambda: all(map(is_gone, children)))
    assert "Traceback" not in errors
    assert ("error: the" in errors) == (code == 1)
    assert not (tmp_path / "out").exists()
    assert code == -9 or not list(tmp_path.iterdir())


async def test_an_agent_goes_through_the_proxy_in_its_config(site):
    tunnels = []

    async def relay(reader, writer):
        with closing(writer), suppress(ConnectionError):
            while data := await reader.read(1 << 16):
                writer.write(data)

    async def tunnel(reader, writer):
        tunnels.append((await reader.readuntil(b"\r\n\r\n")).split()[:2])
        with closing(writer), suppress(ConnectionError):
            far_reader, far_writer = await asyncio.open_connection("127.0.0.1", site.port)
            writer.write(b"HTTP/1.0 200 OK\r\n\r\n")
            await asyncio.gather(relay(reader, far_writer), relay(far_reader, writer))

    async with await asyncio.start_server(tunnel, "127.0.0.1", 0) as proxy:
        site.edit("cdn", proxy=f"http://127.0.0.1:{proxy.sockets[0].getsockname()[1]}")
        assert statuses((await site.run()).values()) == {"agreed"}
    assert tunnels[-1] == [b"CONNECT", f"127.0.0.1:{site.port}".encode()]
