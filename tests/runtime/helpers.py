"""Sites for the tests: the product's own processes on a reserved loopback port."""

import asyncio
import csv
import json
import logging
import os
import subprocess
import time
import tomllib
from contextlib import ExitStack
from pathlib import Path

import tomli_w

from cachepact.agreement.keys import folder as keys
from cachepact.inputs.terms import read_terms
from cachepact.runtime.local.staging import Settings, reserved_port, stage
from cachepact_cdn import role as cdn_role
from cachepact_cp import role as cp_role
from cachepact_mediator import server
from cachepact_mediator.config import MediatorConfig
from tests import processes

ROOT = Path(__file__).parents[2]
FIXTURES = ROOT / "tests" / "fixtures"
TOY = FIXTURES / "toy_deal"
CAPACITY, AGE = 9.314159265, 0.912345678
"""Those of the two caches of ``lru_deal``."""
PATIENCE = 120
"""Seconds. Enough to compile the kernels on a busy machine."""


class Site:
    """Keys and configs for one negotiation, whose processes run as tasks or as children."""

    def __init__(
        self,
        deal,
        folder,
        mode="dcr",
        discount=None,
        follows=None,
        blind=False,
        sealed=False,
        **limits,
    ):
        self._stack = ExitStack()
        self.port = self._stack.enter_context(reserved_port())
        self.out = folder / "out"
        settings = Settings(
            read_terms(deal).with_discount(discount),
            mode,
            limits,
            follows=follows,
            blind=blind,
            sealed=sealed,
        )
        members = stage(deal, self.out, folder / "homes", self.port, settings)
        self.members = {member.identity.name: member for member in members}
        self.tasks = []

    def close(self):
        self._stack.close()

    def home(self, name):
        return self.members[name].config.parent

    def edit(self, name, **changes):
        path = self.members[name].config
        path.write_text(tomli_w.dumps(tomllib.loads(path.read_text()) | changes))

    def fix_order(self):
        """Give the CP the secret that it would draw. The order decides how the mediator's sums are
        rounded, so only two blind runs in one order agree to the last digit."""
        state = self.members["cp"].out / "state"
        state.mkdir(parents=True)
        (state / "agent.json").write_text(json.dumps({"nonce": "1" * 64, "secret": "2" * 64}))

    def mediator(self):
        return MediatorConfig.read(self.members["mediator"].config)

    def agent(self, name):
        path = self.members[name].config
        if name == "cp":
            return cp_role.agent(cp_role.CpConfig.read(path))
        return cdn_role.agent(cdn_role.CdnConfig.read(path))

    def start(self, name, **options):
        if name == "mediator":
            work = server.run(self.mediator(), **options)
        else:
            work = self.agent(name).run(**options)
        self.tasks.append(asyncio.ensure_future(work))
        return self.tasks[-1]

    async def run(self, **options):
        """Every party's summary, or its exception."""
        results = await finish(*(self.start(name, **options) for name in self.members))
        return dict(zip(self.members, results, strict=True))

    def spawn(self, name, *flags, die_at=None, env=None):
        """Start a real process. ``die_at`` names the event at which it kills itself."""
        member = self.members[name]
        start = ["-m", f"cachepact_{member.identity.role}"]
        if die_at:
            start = [Path(__file__).with_name("mortal.py"), member.identity.role, die_at]
        words = *start, member.config, "--json-logs", *flags
        env = os.environ | processes.ONE_THREAD | (env or {})
        with (self.home(name) / "log").open("a") as log:
            process = processes.start(words, subprocess.DEVNULL, log.fileno(), env)
        self._stack.callback(process.wait)
        self._stack.callback(process.kill)
        return process

    def events(self, name):
        """What the real processes of that name have logged so far."""
        return [json.loads(line) for line in (self.home(name) / "log").read_text().split("\n")[:-1]]

    def signed(self):
        """The parties that have put their signature to anything."""
        records = {name: m.out / "state" / "agent.json" for name, m in self.members.items()}
        return {n for n, path in records.items() if path.exists() and read_json(path)["signed"]}


class Log(logging.Handler):
    """The events of the processes that run as tasks."""

    def __init__(self):
        super().__init__()
        self.records = []

    def emit(self, record):
        self.records.append(record)

    def lines(self, event):
        return [record.getMessage() for record in self.records if record.event == event]

    async def wait(self, event, text="", times=1):
        async with asyncio.timeout(PATIENCE):
            while sum(text in line for line in self.lines(event)) < times:
                await asyncio.sleep(0.005)


def certify(folder, authority, identity=None, days=1, hosts=()):
    """Certify the request in ``folder``, which is first made if an identity is given."""
    if identity:
        keys.create_keys(folder, identity)
    certificate = authority.certify(keys.read_request(folder / "tls.csr"), hosts, days)
    keys.write_certificate(folder / "tls.crt", certificate)
    keys.write_certificate(folder / "authority.crt", authority.certificate)
    return (folder / "tls.key").read_bytes(), (folder / "tls.crt").read_bytes()


async def finish(*tasks):
    return await asyncio.wait_for(asyncio.gather(*tasks, return_exceptions=True), PATIENCE)


def wait_until(condition):
    deadline = time.monotonic() + PATIENCE
    while not (result := condition()):
        assert time.monotonic() < deadline, "waited in vain"
        time.sleep(0.01)
    return result


def statuses(results):
    return {r["status"] if isinstance(r, dict) else repr(r) for r in results}


def read_json(path):
    return json.loads(path.read_text())


def read_rows(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def write_rows(path, rows):
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def signed_policy(folder):
    """The digest of the policy in the CP's part of a folder's agreement."""
    return read_json(folder / "agreement.json")["parts"]["cp"]["policy"]
