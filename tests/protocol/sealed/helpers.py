"""What the tests of sealed bids share."""

from dataclasses import fields, is_dataclass, replace

import numpy as np

from cachepact.bargaining.in_memory import InMemorySealed
from cachepact.protocol.engine import Options
from cachepact.protocol.sealed.arbiter import true_gap


def sealed(deal, mode="dcr", discount=None, seed=b"", holds_out=False):
    """Return a finished negotiation and its outcome."""
    negotiation = InMemorySealed(deal, Options(mode), discount)
    for party in negotiation.parties.values() if holds_out else ():
        party.hold_out()
    return negotiation, negotiation.run(seed)


def dense(deal, outcome):
    return outcome.policy.dense(deal.provider.agenda.pairs)


def arbitrated(deal, negotiation, policy, discounts):
    provider, terms = deal.provider, negotiation.engine.terms
    return true_gap(provider.agenda, provider.shares, terms, negotiation.bids, policy, discounts)


def with_provider(deal, **changes):
    return replace(deal, provider=replace(deal.provider, **changes))


def plain(value):
    """Turn a message into what ``==`` compares bit for bit."""
    if isinstance(value, np.ndarray):
        return value.tobytes()
    if is_dataclass(value):
        return {field.name: plain(getattr(value, field.name)) for field in fields(value)}
    if isinstance(value, dict):
        return {key: plain(each) for key, each in value.items()}
    return [plain(each) for each in value] if isinstance(value, list | tuple) else value


def shown_to(party, negotiation, outcome):
    """All that a party is sent: its requests, and the whole outcome."""
    return plain(negotiation.sent[party]), plain(outcome)
