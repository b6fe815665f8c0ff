"""Starting a forecast from the log: each cache is fitted to its measured hit rate.

The fit is on the very sizes and rates that are then bargained on, so it is made anew for each
agenda.

Under the deal, a dedicated cache then keeps its capacity, and a shared one its eviction age. For a
cache that has both, the fit scales them alike, and whichever gives the shorter life limits it.
"""

from dataclasses import replace

import numpy as np

from cachepact.arrays import Floats
from cachepact.bargaining.deal import Network
from cachepact.errors import InputError
from cachepact.formats.tables import Table
from cachepact.inputs.deal.demand import Load
from cachepact.inputs.deal.overlap import own_plays, refined
from cachepact.outputs.words import percent
from cachepact.protocol.agenda import Agenda

_MOST_MISFIT = 0.01


def as_measured(network: Network, caches: Table, agenda: Agenda, load: Load | None) -> Network:
    """Return the network with the capacities and ages that give the table's hit rates.

    Args:
        load: What a log has shown, if there is one.

    Raises:
        InputError: If a log of plays has no hit rate, or the model cannot reach one.
    """
    names, measured = network.caches, caches.numbers("hit_rate")
    if np.isnan(measured[network.fills_itself]).all():
        if network.log_scale is not None and network.fills_itself.any():
            raise InputError(
                f"{caches.name}: no hit_rate is given, and a forecast for video starts from the "
                "measured one; import a log that has the cache status"
            )
        return network
    from cachepact.bargaining.reactive import ReactiveCaches  # It needs compiled kernels.

    def fit(own: Network) -> tuple[Network, Floats]:
        served = ReactiveCaches(*_as_served(own, agenda, load))
        return ReactiveCaches(own, agenda).fitted_to(measured, served)

    overlap = 0.0
    if network.pieces and load and load.counted:
        repeated, size = own_plays(agenda), network.with_background(agenda).size
        same_viewer = _same_viewer(agenda, load, repeated)
        pieces, overlap = refined(network.pieces, *load.counted, size, same_viewer)
        network = replace(network, pieces=pieces)
    network, reached = fit(network)
    if overlap:
        within = ReactiveCaches(network, agenda).mean_within_age(repeated)
        repeats = -np.expm1(-overlap * within)
        # Whatever a short log suggests, most of the measured hits are left for the fit to explain.
        repeats = np.fmin(repeats, measured / 2)
        network, reached = fit(replace(network, pieces=replace(pieces, repeats=tuple(repeats))))
    worst = int(np.nanargmax(np.abs(reached - measured)))
    if abs(reached[worst] - measured[worst]) > _MOST_MISFIT:
        raise InputError(
            f"{caches.where(worst)}: no capacity or eviction age near the stated one gives "
            f"{names[worst]!r} its hit_rate of {percent(measured[worst])}; the model has "
            f"{percent(reached[worst])}. Check both, or import a longer log"
        )
    return network


def _as_served(network: Network, agenda: Agenda, load: Load | None) -> tuple[Network, Agenda]:
    """Return a network and an agenda whose load today is the log's, which a renewal's is not."""
    if load is None or load.shown is None or network.regions is None:
        return network, agenda
    regions = replace(network.regions, unprompted=load.unprompted + load.shown)
    return replace(network, regions=regions), replace(agenda, follow=np.zeros(len(agenda.follow)))


def _same_viewer(agenda: Agenda, load: Load, repeated: Floats) -> Floats:
    """Return the chance that two logged plays of each title came from one viewer's list."""
    item, unprompted = agenda.item[agenda.baseline], load.unprompted.sum(axis=0)
    drawn = agenda.slot_weight[agenda.user_of(agenda.baseline)]
    listed, pairs = (np.bincount(item, own, len(unprompted)) for own in (drawn, drawn * repeated))
    if load.shown is not None:  # The last deal's lists are not known, and are taken to be as long.
        listed = load.shown.sum(axis=0)
        pairs = listed * np.minimum(pairs.sum() / (drawn.sum() or 1), listed)
    chance: Floats = pairs / np.maximum(listed + unprompted, 1e-150) ** 2
    return chance
