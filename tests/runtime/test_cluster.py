"""Shards on a local Dask cluster, bound to loopback."""

import asyncio
import gc
import json
import os
import shutil
import signal
import socket
import sys
import threading
import time
from importlib.metadata import version

import pandas as pd
import pytest

import cachepact
from cachepact.bargaining.cp import open_cp
from cachepact.bargaining.deal import Provider
from cachepact.bargaining.in_memory import InMemoryNegotiation
from cachepact.errors import CachepactError, InputError
from cachepact.inputs.deal.writer import write_deal
from cachepact.inputs.terms import read_terms
from cachepact.protocol.engine import Options
from cachepact.runtime import cluster
from tests.bargaining.helpers import log_product, random_deal
from tests.bargaining.utility import examples
from tests.bargaining.utility.central import Central
from tests.clusters import local_cluster
from tests.runtime.helpers import TOY, finish, read_rows, write_rows
from tests.runtime.regional import two_cdns

pytestmark = pytest.mark.slow

distributed = pytest.importorskip("distributed", reason="the dask extra is not installed")
dask = pytest.importorskip("dask")


@pytest.fixture(scope="module")
def scheduler():
    with local_cluster(n_workers=2) as local:
        yield local.scheduler_address


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    path = tmp_path_factory.mktemp("cluster") / "deal"
    cachepact.deal_scenario(users=60, items=300, candidates=40, cdns=2).write(path, parquet=True)
    return path


def test_the_commands_give_the_in_process_gains(cli, scheduler, folder, tmp_path):
    central, on = cachepact.ccr(cachepact.read_deal(folder)), ("--scheduler", scheduler)
    done = cli("solve", "ccr", folder, "--out", tmp_path / "ccr", "--json", *on)
    assert json.loads(done.stdout)["gains"] == pytest.approx(central.gains, rel=1e-9)
    assert done.stderr.count("today's lists are invented") == 1

    cli("negotiate", folder, "--out", tmp_path / "dcr", *on)
    summaries = [json.loads(p.read_text()) for p in (tmp_path / "dcr").rglob("summary.json")]
    gains = {summary["party"]: summary["gain"] for summary in summaries if "gain" in summary}
    assert -1e-9 <= log_product(central.gains) - log_product(gains) <= summaries[0]["gap"]


def test_parties_on_workers_give_sealed_bids(cli, scheduler, folder, tmp_path):
    cli("negotiate", folder, "--sealed", "--out", tmp_path, "--scheduler", scheduler)
    assert cachepact.verify(tmp_path, bids=tmp_path.rglob("bid")).true_gap < 1e-6
    summaries = [json.loads(path.read_text()) for path in tmp_path.rglob("summary.json")]
    gains = {summary["party"]: summary["gain"] for summary in summaries if "gain" in summary}
    assert log_product(gains) == pytest.approx(log_product(cachepact.ccr(folder).gains), abs=1e-6)


async def test_a_party_on_workers_may_have_a_utility_of_its_own(make_site, scheduler, tmp_path):
    write_deal(random_deal(4), tmp_path / "deal")
    site, own = make_site(tmp_path / "deal", gap=0.03), {"cp": examples.both}
    site.edit("cp", scheduler=scheduler, utility=f"{examples.__file__}:both")
    results = await site.run()
    gains = {"cp": results["cp"]["utility_gain"], "cdn": results["cdn"]["gain"]}
    assert 0 <= Central(random_deal(4), own).best() - log_product(gains) <= results["cp"]["gap"]


def test_workers_hold_the_floors_on_quality(scheduler, folder, tmp_path):
    floored = shutil.copytree(folder, tmp_path / "deal")
    path = floored / "cp" / "users.parquet"
    pd.read_parquet(path).assign(min_quality=0.99).to_parquet(path)
    deal = cachepact.read_deal(floored)
    with cluster.connect(scheduler) as client:
        remote = cluster.open_cp(client, floored / "cp", deal.terms, shares(floored)).fingerprint()
    assert remote == open_cp(deal.provider, deal.terms).fingerprint()
    assert remote != open_cp(cachepact.read_deal(folder).provider, deal.terms).fingerprint()


def test_losing_a_worker_costs_no_result(scheduler, folder):
    def providers():
        gc.collect()
        return sum(isinstance(thing, Provider) for thing in gc.get_objects())

    deal = cachepact.read_deal(folder)
    local, remote = (
        InMemoryNegotiation(deal, Options("ccrcache")),
        InMemoryNegotiation(deal, Options("ccrcache")),
    )
    expected = {name: found.gain for name, found in local.party_outcomes(local.run()).items()}
    with cluster.connect(scheduler) as client:
        held, replaced = providers(), dict(remote.parties)
        remote.parties["cp"] = cluster.open_cp(client, folder / "cp", deal.terms, shares(folder))
        assert providers() == held
        assert remote.parties["cp"].fingerprint() == replaced["cp"].fingerprint()
        for offer in deal.terms.offers:
            network, agenda = deal.networks[offer.name], deal.slice_of(offer.name).agenda
            remote.parties[offer.name] = cluster.open_cdn(
                client, network, agenda, offer, "ccrcache"
            )
        for state in remote.states():
            if state.rounds == 4:
                os.kill(min(client.run(os.getpid).values()), signal.SIGKILL)
        gains = {
            name: found.gain
            for name, found in remote.party_outcomes(remote.engine.conclude(state)).items()
        }
    assert log_product(gains) == pytest.approx(log_product(expected), abs=state.gap)


def shares(folder):
    return next(folder.glob("shares.*"))


def test_bad_input_on_a_worker_is_an_input_error(cli, scheduler, tmp_path):
    cachepact.deal_scenario(users=4, items=20).write(tmp_path / "deal")
    with (tmp_path / "deal" / "cp" / "scores.csv").open("a") as file:
        file.write("stranger,1,0.5,0.2\n")
    words = "solve", "ccr", tmp_path / "deal", "--out", tmp_path / "out", "--scheduler", scheduler
    assert "stranger" in cli(*words, code=2).stderr


@pytest.fixture
def fragile():
    """A cluster in this process, of two workers, that the test may take apart."""
    with (
        dask.config.set({"distributed.comm.timeouts.connect": "2s"}),
        local_cluster(protocol="tcp", processes=False, n_workers=2) as local,
    ):
        yield local


def lose_workers(local, count=2):
    for worker in list(local.workers.values())[:count]:
        local.sync(worker.close)


def test_a_shard_is_not_rebuilt_from_other_data(fragile, deal, tmp_path):
    scores = shutil.copytree(deal / "cp", tmp_path / "cp") / "scores.csv"
    with cluster.connect(fragile.scheduler_address) as client:
        party = cluster.open_cp(client, scores.parent, read_terms(deal), None)
        rows = read_rows(scores)
        rows[-1]["revenue"] = float(rows[-1]["revenue"]) + 1
        write_rows(scores, rows)
        party.fingerprint()  # A change alone does no harm.
        lose_workers(fragile, 1)
        with pytest.raises(InputError, match=r"scores.csv has changed during this run"):
            party.fingerprint()


async def test_an_agent_with_no_worker_left_ends_at_its_deadline(fragile, site, log):
    site.edit("cp", scheduler=fragile.scheduler_address, deadline_seconds=4)
    site.start("mediator")
    agent = site.start("cp")
    await log.wait("joined")
    await asyncio.to_thread(lose_workers, fragile)
    site.start("cdn")
    (error,) = await finish(agent)
    assert isinstance(error, CachepactError)
    assert "has no worker left, after 4 s" in str(error)
    assert any("no worker left; waiting" in line for line in log.lines("waiting"))


def test_a_plan_with_no_worker_left_ends_too(fragile):
    with (
        pytest.raises(CachepactError, match="no worker left"),
        cluster.connect(fragile.scheduler_address, timeout=0.1) as client,
    ):
        lose_workers(fragile)
        client.get_executor().submit(abs, -1).result(timeout=60)


def test_a_lost_scheduler_is_named(fragile):
    with (
        pytest.raises(CachepactError, match="connection to the Dask scheduler was lost"),
        cluster.connect(fragile.scheduler_address) as client,
    ):
        shards = cluster.DaskShards.of(client, [1])
        threading.Timer(0.2, fragile.sync, [fragile.scheduler.close]).start()
        shards.collect(time.sleep)


@pytest.mark.parametrize(
    ("config", "cause"),
    [
        ({}, "needs Dask's TLS config"),
        (
            dict.fromkeys(
                ["distributed.comm.tls.ca-file", "distributed.comm.tls.client.cert"], "no"
            ),
            "cannot load",
        ),
    ],
)
def test_tls_without_its_config_is_bad_input(config, cause):
    with (
        dask.config.set(config),
        pytest.raises(InputError, match=cause),
        socket.create_server(("127.0.0.1", 0)) as own,
        cluster.connect(f"tls://127.0.0.1:{own.getsockname()[1]}"),
    ):
        pass


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr("cachepact.scheduler._CONNECT_SECONDS", 1)
    monkeypatch.setattr("cachepact.scheduler._ANSWER_SECONDS", 1)


def refusal(address):
    with pytest.raises(CachepactError) as raised, cluster.connect(address):
        pass
    return str(raised.value)


@pytest.mark.parametrize("kind", [TypeError, ValueError, RuntimeError])
@pytest.mark.parametrize("theirs", ["2024.8.0", version("distributed")])
def test_a_scheduler_that_takes_no_client_is_told_apart_by_its_version(fragile, kind, theirs):
    honest = fragile.scheduler.handlers["identity"]

    def refuse(**_):
        raise kind("unexpected keyword")

    fragile.scheduler.handlers["identity"] = refuse
    fragile.scheduler.handlers["versions"] = lambda: {"packages": {"distributed": theirs}}
    text = refusal(fragile.scheduler_address)
    fragile.scheduler.handlers["identity"] = honest
    assert "TLS" not in text and "Dask says" in text
    if theirs == version("distributed"):
        assert "answers, but takes no client" in text
    else:
        assert f"distributed {theirs}" in text and version("distributed") in text


def test_another_version_that_works_is_used(fragile):
    fragile.scheduler.handlers["versions"] = lambda: {"packages": {"distributed": "2025.5.1"}}
    with cluster.connect(fragile.scheduler_address) as client:
        assert client.submit(abs, -1).result() == 1


@pytest.mark.parametrize("listens", [False, True])
def test_a_closed_or_silent_port_is_named(impatient, listens):
    with socket.socket() as own:
        own.bind(("127.0.0.1", 0))
        if listens:
            own.listen()
        text = refusal(f"tcp://127.0.0.1:{own.getsockname()[1]}")
    assert text.startswith("no Dask scheduler answers") and "TLS" not in text


def test_a_plain_address_where_encryption_is_required_is_named(fragile):
    with dask.config.set({"distributed.comm.require-encryption": True}):
        assert "requires encryption" in refusal(fragile.scheduler_address)


@pytest.mark.parametrize("part", ["the scheduler", "a worker"])
def test_a_cluster_without_cachepact_is_refused_before_a_task_kills_a_worker(part):
    def uninstall():
        sys.modules["cachepact"] = None

    def lacks_it(**_):
        return distributed.core.error_message(ModuleNotFoundError("No module named 'cachepact'"))

    with (
        local_cluster(n_workers=1) as local,
        distributed.Client(local, set_as_default=False) as client,
    ):
        client.run(uninstall)
        if part == "the scheduler":  # It runs in this process, which needs cachepact.
            local.scheduler.handlers["run_function"] = lacks_it
        text = refusal(local.scheduler_address)
    assert text.startswith(part) and "cannot import cachepact" in text


def test_workers_that_keep_dying_are_not_said_to_lack_memory():
    with (
        dask.config.set({"distributed.scheduler.allowed-failures": 0}),
        local_cluster(n_workers=1) as local,
        pytest.raises(CachepactError, match=r"keep dying, last tcp://.*their logs say why"),
        cluster.connect(local.scheduler_address) as client,
    ):
        client.submit(os._exit, 1).result()


def test_regions_reach_the_cdns_from_the_workers(scheduler, tmp_path):
    by_user = two_cdns(tmp_path / "deal")
    with cluster.connect(scheduler, 60) as client:
        market = cluster.open_market(client, tmp_path / "deal", read_terms(tmp_path / "deal"))
        gains = market.at(market.terms.discounts()).solve().gains
    assert market.agenda.region == tuple(f"r{user}" for user in market.agenda.users)
    assert gains == pytest.approx(list(by_user.values()))


@pytest.mark.parametrize("scheme", ["tls", "nonsense"])
def test_a_client_that_cannot_start_leaves_no_traceback_at_exit(cli, tmp_path, scheme):
    with socket.create_server(("127.0.0.1", 0)) as own:
        address = f"{scheme}://127.0.0.1:{own.getsockname()[1]}"
        done = cli("solve", "ccr", TOY, "--scheduler", address, "--out", tmp_path / "out", code=2)
    assert address in done.stderr
