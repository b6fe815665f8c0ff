"""What the tests of sealed bids share."""

import json
import math

from cachepact.agreement.transcript import NOTE, read_entries
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb
from tests.runtime.helpers import read_json


def agents(site):
    return {name: member.out for name, member in site.members.items() if name != "mediator"}


def bids_of(site):
    return [folder / "bid" for folder in agents(site).values()]


def log_product(site, power=None):
    gains = {name: read_json(out / "summary.json")["gain"] for name, out in agents(site).items()}
    return sum((power or {}).get(name, 1) * math.log(gain) for name, gain in gains.items())


def received(folder):
    """The messages that an agent was sent."""
    entries = read_entries(folder / "transcript.bin")
    return [
        pb.MediatorMessage.FromString(e.message) for e in entries if e.peer != NOTE and not e.sent
    ]


def kinds(folder):
    return [message.WhichOneof("body") for message in received(folder)]


def fix_secrets(site, monkeypatch):
    """Give every process the salts and the secrets that it would draw, so that runs compare."""
    drawn = type("Drawn", (), {"token_hex": staticmethod(lambda size: "ab" * size)})
    monkeypatch.setattr("cachepact_mediator.negotiation.secrets", drawn)
    for digit, folder in enumerate(agents(site).values(), 1):
        (folder / "state").mkdir(parents=True)
        record = {"nonce": f"{digit}" * 64, "secret": f"{digit}f" * 32}
        (folder / "state" / "agent.json").write_text(json.dumps(record))
