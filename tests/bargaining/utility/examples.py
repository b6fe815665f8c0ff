"""Three utilities as a user writes them. The agents' processes load this file too."""

import cvxpy as cp

REWARD = 0.01


def diversity(y, view):
    return view.gain + REWARD * cp.sum(cp.sqrt(view.by_item(view.requests) @ y + 0.1))


def exposure(y, view):
    own = view.requests * view.has_item(sorted(view.items)[::3])
    return view.gain, [own @ y >= own @ view.today]


def both(y, view):
    return diversity(y, view), exposure(y, view)[1]


def cap(y, view):
    """The busiest cache may get a twentieth more."""
    loads = [view.traffic(cache) for cache in view.caches]
    load = max(loads, key=lambda load: load @ view.today)
    return view.gain, [load @ y <= 1.05 * load @ view.today]
