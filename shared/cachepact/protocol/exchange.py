"""An exchange is a generator that yields requests by party, and is sent their replies."""

import math
from collections.abc import Callable, Generator, Mapping
from typing import Literal, TypeAlias, TypeVar

from cachepact.errors import Refusal
from cachepact.limits import MAX_POWER_RATIO
from cachepact.protocol.messages import Ability, Bid, Proposal, Reply, Request, ScalarReply

_T = TypeVar("_T")
_R = TypeVar("_R", Ability, Bid, Proposal, ScalarReply)
_NOUNS = {Ability: "ability", Bid: "bid", Proposal: "proposal", ScalarReply: "figure"}
Exchange: TypeAlias = Generator[dict[str, Request], dict[str, Reply], _T]


def ask(requests: dict[str, Request], kind: type[_R]) -> Exchange[dict[str, _R]]:
    """Send the requests, and return the replies. Raise a ``Refusal`` for one of another kind."""
    replies, checked = (yield requests), {}
    for party in requests:
        if not isinstance(reply := replies.get(party), kind):
            raise Refusal(f"the reply of {party} is not the {_NOUNS[kind]} asked for")
        checked[party] = reply
    return checked


def sum_of(
    figures: Mapping[str, ScalarReply | None], kind: Literal["regret", "distance", "ratio"]
) -> float | None:
    """Return the sum of the parties' figures, or None if any party would not gain."""
    values = []
    for party, figure in figures.items():
        if figure is None:
            raise Refusal(f"the reply of {party} lacks the {kind} asked for")
        if figure.value is None:
            continue
        if not abs(figure.value) < 1e300:
            raise Refusal(f"the figure from {party} is not finite")
        if figure.value < 0 and kind == "regret":
            raise Refusal(f"the regret of {party} is negative")
        if abs(figure.value) > 50 * MAX_POWER_RATIO and kind == "ratio":
            raise Refusal(f"the ratio from {party} is out of range")
        values.append(figure.value)
    return math.fsum(values) if len(values) == len(figures) else None


def play(exchange: Exchange[_T], answer: Callable[[str, Request], Reply]) -> _T:
    """Run an exchange against parties in this process."""
    try:
        requests = next(exchange)
        while True:
            requests = exchange.send({p: answer(p, request) for p, request in requests.items()})
    except StopIteration as stop:
        result: _T = stop.value
        return result
