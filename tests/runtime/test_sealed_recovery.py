"""A kill at any point of a sealed negotiation resumes to the same agreement."""

import asyncio
import shutil
import signal
from pathlib import Path

import pytest

import cachepact
from cachepact.agreement.transcript import NOTE, Transcript
from cachepact.runtime.agent.store import AgentStore
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb
from cachepact.runtime.workspace import Workspace
from cachepact_mediator.checkpoint import Store
from tests.runtime.helpers import PATIENCE, TOY, read_json, statuses, wait_until
from tests.runtime.sealed import agents, bids_of, fix_secrets

pytestmark = pytest.mark.filterwarnings("ignore::cachepact.CachepactWarning")


class Killed(BaseException):
    """It passes every handler, so that a process tells nobody and writes nothing more."""


class Reaper:
    """Kills one process the first time that it comes to each point, before and after it.

    A point is a message in either direction, or a write to its folder.
    """

    def __init__(self, folder, monkeypatch):
        self.folder, self.seen, self.is_dead, self._request = folder, set(), False, {}
        self._patch = monkeypatch
        self._watch(Transcript, "append", lambda own: own._path, self._message)
        self._watch(AgentStore, "amend", lambda own: own.folder, self._change)
        self._watch(Workspace, "publish", lambda own: own.folder, lambda *_, **__: "results")
        self._watch(Store, "save_disclosure", lambda own: own._record, lambda _: "disclosure")
        for name in ("save", "amend"):
            self._watch(Store, name, lambda own: own._record, self._record)

    def _watch(self, kind, name, place, describe):
        honest = getattr(kind, name)

        def watched(own, *arguments, **options):
            if not Path(place(own)).is_relative_to(self.folder):
                return honest(own, *arguments, **options)
            point = describe(*arguments, **options)
            self._reach(point, "before")
            result = honest(own, *arguments, **options)
            self._reach(point, "after")
            return result

        self._patch.setattr(kind, name, watched)

    def _reach(self, *point):
        if self.is_dead or point not in self.seen:
            self.seen |= set() if self.is_dead else {point}
            self.is_dead = True
            raise Killed

    def _message(self, peer, data, *, sent, **_):
        if peer != NOTE and sent == (peer != "mediator"):
            asked = pb.MediatorMessage.FromString(data)
            tender = self._request.get(peer, [b""] * 2)[1] if asked.HasField("next_piece") else b""
            kind = asked.WhichOneof("body"), asked.attest.is_preview
            self._request[peer] = kind, tender or str(asked.tender)
        return peer, sent, self._request.get(peer or "mediator")

    def _change(self, **changes):
        return str({key: len(v) if isinstance(v, tuple) else 0 for key, v in changes.items()})

    def _record(self, record, *_):
        stages = record.bids, record.concluded, record.time, record.agreement
        return (*map(bool, stages), record.released)


def outcome(site):
    """The agreement less its signatures and the heads of transcripts, and the agents' files."""
    agreement = read_json(site.out / "cp/agreement.json")
    del agreement["transcript"], agreement["signatures"], agreement["bids"]["signature"]
    names = "bid", "policy.csv"
    return agreement, [(out / name).read_bytes() for out in agents(site).values() for name in names]


async def calm_outcome(site, monkeypatch):
    fix_secrets(site, monkeypatch)
    assert statuses((await site.run()).values()) == {"agreed"}
    calm = outcome(site)
    shutil.rmtree(site.out)
    fix_secrets(site, monkeypatch)
    return calm


@pytest.fixture(scope="module")
def small_lru(tmp_path_factory):
    folder = tmp_path_factory.mktemp("lru") / "deal"
    cachepact.deal_scenario(users=6, items=60, caches=1, links=1, policy="lru", discount=0.2).write(
        folder
    )
    return folder


@pytest.mark.slow
@pytest.mark.parametrize("caches", ["static", "lru"])
@pytest.mark.parametrize("victim", ["mediator", "cp", "cdn"])
async def test_a_kill_at_every_point(make_site, small_lru, monkeypatch, victim, caches):
    monkeypatch.setattr("cachepact.runtime.agent.client._MIN_BACKOFF_SECONDS", 0.002)
    monkeypatch.setattr("cachepact_mediator.server._GRACE_SECONDS", 0.05)
    monkeypatch.setattr("cachepact.runtime.agent.client.prepare_kernels", lambda _: None)
    monkeypatch.setattr("cachepact_mediator.negotiation.prepare_solver", lambda: None)
    monkeypatch.setattr("cachepact.protocol.sealed.search.MAX_SHOWN", 5)  # More only repeat these.
    site = make_site(small_lru if caches == "lru" else TOY, sealed=True)
    calm = await calm_outcome(site, monkeypatch)
    reaper = Reaper(site.members[victim].out, monkeypatch)

    async def live(name):
        while True:
            try:
                return await site.start(name)
            except* Killed:
                await asyncio.sleep(0.01)  # Its other threads end first.
                reaper.is_dead = False

    mediator, *others = (asyncio.ensure_future(live(name)) for name in site.members)
    assert statuses([await asyncio.wait_for(mediator, 3 * PATIENCE)]) == {"agreed"}
    for lingering in (await asyncio.wait(others, timeout=1))[1]:
        lingering.cancel()  # It holds its result, and would look for the mediator for 15 s.
    assert len(reaper.seen) >= 40
    assert outcome(site) == calm
    checked = cachepact.verify(site.out, bids=bids_of(site))
    assert (checked.transcripts, bool(checked.gap_covers)) == (3, caches == "lru")


@pytest.mark.slow
async def test_real_processes_are_killed_while_they_bid_and_sign(make_site, lru_deal, monkeypatch):
    site = make_site(lru_deal, sealed=True)
    fix_secrets(site, monkeypatch)
    await site.run()
    calm = read_json(site.out / "cp/agreement.json")["parts"]
    shutil.rmtree(site.out)
    fix_secrets(site, monkeypatch)
    fates = {
        "mediator": ["bid", "round"],
        "cp": ["bidding", "signed"],
        "cdn": ["bidding", "signed"],
    }
    running = {name: site.spawn(name, die_at=fates[name][0]) for name in fates}

    def all_have_ended():
        for name, process in running.items():
            if process.poll() == -signal.SIGKILL:
                fates[name].pop(0)
                running[name] = site.spawn(name, die_at=next(iter(fates[name]), None))
        codes = {process.poll() for process in running.values()}
        assert codes <= {None, 0, -signal.SIGKILL}, [site.events(name)[-1] for name in running]
        return codes == {0}

    wait_until(all_have_ended)
    assert not any(fates.values())
    assert cachepact.verify(site.out, bids=bids_of(site)).transcripts == 3
    assert read_json(site.out / "cp/agreement.json")["parts"] == calm
