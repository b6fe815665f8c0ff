"""What a process can do beyond the first release. A peer announces these by name.

Each name's docstring says who needs it, and goes into docs/reference/messages.md.
"""

from collections.abc import Collection

from cachepact.errors import Refusal
from cachepact.protocol.terms import CP

LRU = "lru"
"""A CDN with such caches needs it of the mediator. The CP and other CDNs may lack it."""
REGIONS = "regions"
"""A CDN whose tables name a region other than `*` needs it of the mediator and the CP."""
FORMAT_2 = "agreement-2"
"""With `start`, `end`, `currency`, `follows` or `max_gap` in a config, every process needs it."""
FORMAT_3 = "agreement-3"
"""With `rebate_cap`, `tiers` or `allow_older_peers = false` in a config, every process needs it."""
POWER = "power"
"""With unequal `power` in a config, every process needs it."""
BLIND = "blind"
"""With `blind` in a config, every process needs it."""
SEALED = "sealed"
"""With `sealed` in a config, every process needs it, and every config must say `sealed`."""
WHOLE_STEPS = "whole-steps"
"""Nobody needs it. It saves a round trip, and packs rounded numbers more tightly."""
CAPABILITIES = {
    LRU: "bargain over LRU or FIFO caches",
    REGIONS: "pass on the users' regions",
    FORMAT_2: "sign `start`, `end`, `currency`, `follows`, the gap or the discounted pairs",
    FORMAT_3: (
        "sign `rebate_cap`, `tiers`, place weights or the unit of size, end the last agreement or "
        "bind its encryption key"
    ),
    BLIND: "negotiate in blind mode",
    SEALED: "negotiate by sealed bids",
    POWER: "bargain with unequal `power`",
    WHOLE_STEPS: "answer a step and its proofs in one message",
}
"""All that this version can do, each with the words for a peer that cannot."""
FORMATS = {2: FORMAT_2, 3: FORMAT_3}
"""The capability that each format of the agreement takes, after the first."""


def release_of(stated: str, announced: Collection[str]) -> str:
    """Name a peer's release for the log.

    The first two state none, and both call themselves 0.1.0. Only the second has capabilities.
    """
    return stated[:40] or ("0.1.0 (second release)" if announced else "0.1.0 (first release)")


def latest_format(announced: Collection[str]) -> int:
    """Return the latest format of the agreement that a peer with these capabilities can sign."""
    return max((n for n, name in FORMATS.items() if name in announced), default=1)


def require(needed: Collection[str], announced: Collection[str], peer: str, program: str) -> None:
    """Refuse to go on with a ``peer`` that lacks a capability, and say what to upgrade."""
    if missing := [name for name in needed if name not in announced]:
        raise Refusal(too_old(missing, peer, program))


def too_old(missing: Collection[str], peer: str, program: str) -> str:
    abilities = " or ".join(CAPABILITIES[name] for name in missing)
    return f"{peer} is too old to {abilities}; upgrade {program} there, and start it again"


def program_of(party: str) -> str:
    return "cachepact-cp" if party == CP else "cachepact-cdn"
