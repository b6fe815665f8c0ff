"""Compile an agent's kernels while it dials.

The parties take turns, so two agents on one host would compile in turns too. Begun at once, each
compiles a part of what both need, and loads the rest.
"""

import threading

from cachepact.compiled import preparing
from cachepact.compiled.ahead import compile_unclaimed
from cachepact.protocol.terms import CP

OF_A_CDN = (
    "cachepact.bargaining.earnings",
    "cachepact.bargaining.reactive",
    "cachepact.bargaining.placement",
)
OF_BOTH = (
    "cachepact.protocol.central.lists.best_lists",
    "cachepact.bargaining.kernels.projection",
    "cachepact.bargaining.kernels.pruning",
)


def prepare_kernels(party: str) -> None:
    def prepare() -> None:
        with preparing():
            if party != CP:
                compile_unclaimed(*OF_A_CDN)
            compile_unclaimed(*OF_BOTH)

    threading.Thread(target=prepare, daemon=True).start()
