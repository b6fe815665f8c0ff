"""Compiled work on users' rows."""

from cachepact.bargaining.kernels.projection import project_rows
from cachepact.bargaining.kernels.pruning import (
    Shortlist,
    best_response,
    repriced,
    shortlist,
    sparse_dot,
)
from cachepact.protocol.central.lists import Rows, best_lists, floor_prices

__all__ = [
    "Rows",
    "Shortlist",
    "best_lists",
    "best_response",
    "floor_prices",
    "project_rows",
    "repriced",
    "shortlist",
    "sparse_dot",
]
