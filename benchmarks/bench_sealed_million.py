"""Sealed bids for a million users

The same is run once. The target is 9 GB.
"""

from benchmarks import bench_sealed


def run(users=1_000_000):
    return bench_sealed.run(users, repeats=1)
