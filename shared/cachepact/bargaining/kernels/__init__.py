"""Compiled work on users' rows."""

from cachepact.bargaining.kernels.lists import Rows, best_lists, floor_prices
from cachepact.bargaining.kernels.projection import project_rows
from cachepact.bargaining.kernels.pruning import (
    Shortlist,
    best_response,
    repriced,
    shortlist,
    sparse_dot,
)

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
