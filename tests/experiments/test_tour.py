"""The tour, judged from the files that it leaves."""

import json
import os
import re
import shutil
import subprocess
import sys
from datetime import UTC, datetime
from pathlib import Path

import pytest

import cachepact
from cachepact.errors import CachepactError
from cachepact.experiments.tour import steps
from cachepact.experiments.tour.edge import Edge, Request
from cachepact.experiments.tour.months import World
from cachepact.experiments.tour.run import run_tour
from cachepact.experiments.tour.service import todays_list

KEYS = {party: f"keys/{party}/signing.pub" for party in ("cp", "cdn")}


def take_tour(cli, folder, seed):
    return folder / "cachepact-tour", seed, cli("tour", "--seed", seed, cwd=folder)


@pytest.fixture(scope="module")
def tour(cli, tmp_path_factory):
    return take_tour(cli, tmp_path_factory.mktemp("tour"), 0)


def invoice_of(out):
    return cachepact.verify(out / "invoice", {party: str(out / own) for party, own in KEYS.items()})


def delivery(log):
    """The GB in an access log, and what they cost the CDN."""
    lines = re.findall(r'" 200 (\d+) .* (HIT|MISS)', log.read_text())
    costs = {"HIT": 0.005, "MISS": 0.04}
    return (
        sum(int(size) for size, _ in lines) / 1e9,
        sum(int(size) * costs[status] for size, status in lines) / 1e9,
    )


def row(printed, label):
    return [int(each.replace(",", "")) for each in re.search(f"{label}(.*)", printed)[1].split()]


def check_that_the_deal_holds(out, seed, done, scratch):
    (world := World(seed)).march()
    world.april(todays_list, scratch / "otherwise.log")
    (volume, cost), (_, usual) = delivery(out / "april.log"), delivery(scratch / "otherwise.log")
    invoice = invoice_of(out)
    assert invoice.signed_by == ("cdn", "cp")
    assert float(invoice.fee) == pytest.approx(0.05 * volume, abs=0.01)
    assert usual - cost > invoice.rebate > 0
    forecast, outcome = row(done.stdout, "saving on delivery")
    assert outcome == round(usual - cost)
    assert forecast == pytest.approx(outcome, rel=0.2)
    assert min(row(done.stdout, "The CDN's gain") + row(done.stdout, "The CP's gain")) > 0
    assert "warning" not in (out / "printed/negotiate.txt").read_text()


def test_the_cdn_saves_more_than_the_rebate_on_the_simulated_cache(tour, tmp_path):
    check_that_the_deal_holds(*tour, tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 6))
def test_it_does_so_on_other_seeds(cli, tmp_path, seed):
    check_that_the_deal_holds(*take_tour(cli, tmp_path, seed), tmp_path)


def test_it_says_that_it_is_made_up_and_names_files_that_exist(tour):
    out, _, done = tour
    assert "made up" in done.stdout.splitlines()[0]
    assert max(map(len, done.stdout.splitlines())) <= 80
    assert "warning" not in done.stderr
    named = re.findall(r"cachepact-tour/[\w/]+\.\w+", done.stdout)
    assert len(named) == 4
    assert all((out.parent / name).is_file() for name in named)


def test_the_script_repeats_the_steps_in_a_copy_and_at_another_discount(tour, tmp_path):
    out = shutil.copytree(tour[0], tmp_path / "moved")
    terms = out / "deal/terms.toml"
    terms.write_text(terms.read_text().replace("discount = 0.2", "discount = 0.15"))
    path = f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}"
    subprocess.run(["sh", "steps.sh"], cwd=out, env={**os.environ, "PATH": path}, check=True)
    assert 0 < invoice_of(out).rebate < invoice_of(tour[0]).rebate
    assert json.loads((out / "invoice/summary.json").read_text())["unlisted_bytes"] == 0


def test_an_earlier_tour_is_replaced_only_by_force_which_keeps_what_was_signed(cli, tour, tmp_path):
    out = shutil.copytree(tour[0], tmp_path / "again")
    (out / "notes.txt").write_text("mine")
    refused = cli("tour", "--out", out, code=2)
    assert "--force" in refused.stderr and not refused.stdout
    done = cli("tour", "--out", out, "--force", "--seed", 1)
    assert invoice_of(out).due != invoice_of(tour[0]).due
    assert (out / "notes.txt").read_text() == "mine"
    cli("verify", re.search(r"to check it: cachepact verify (.*)", done.stderr)[1])


def test_a_command_that_fails_is_named_with_its_reason_and_nothing_is_left(tmp_path, monkeypatch):
    monkeypatch.setattr(steps, "TERMS", "price = 0.05\ndiscount = 7\n")
    with pytest.raises(CachepactError, match=r"(?s)`cachepact negotiate .*error: .*discount"):
        run_tour(tmp_path / "out", 0, force=False, say=print)
    assert list(tmp_path.iterdir()) == []


def test_the_edge_evicts_the_least_recently_used_bytes():
    edge, now = Edge(5), datetime.now(UTC)
    sizes = {"a": 2, "b": 2, "c": 1, "d": 3}
    hits = [edge.serve(Request(now, name, sizes[name])) for name in "abcadacb"]
    assert hits == [False, False, False, True, False, True, False, False]
