"""Sealed bids for a million users.

The deal of "A million users", measured as in "Sealed bids at scale" but once. The target is 9 GB
for all processes together.
"""

from benchmarks import bench_sealed


def run(users=1_000_000):
    return bench_sealed.run(users, repeats=1, admm=False)
