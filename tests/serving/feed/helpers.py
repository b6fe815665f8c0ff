"""Feeds and logs for the tests. The cache here shares no code with the model."""

import json
import time
from collections import OrderedDict

import numpy as np
import polars as pl
from cryptography.hazmat.primitives.asymmetric.ed25519 import Ed25519PrivateKey

from cachepact.agreement.keys.signing import public_text
from cachepact.serving.feed.document import write_document
from cachepact.serving.feed.rule import Costs

KEY = Ed25519PrivateKey.from_private_bytes(bytes(range(32)))
PUBLIC = public_text(KEY)
SCORES = {"cold": 1.0, "a": 0.98, "b": 0.97}


def write(path, cheap="a", issued=None, valid=600, key=KEY):
    """Write a feed by which the list of one from ``SCORES`` is ``cheap``."""
    issued = time.time() if issued is None else issued
    write_document(path, key, issued, {"FRA": (Costs({cheap: 0.0}, 1.0, 0.5), issued + valid)})
    return path


def stored_costs(path, region="*"):
    """Return a region's cost for each title, for any other, and the mean, as the manual says."""
    (own,) = (own for own in json.loads(path.read_bytes())["regions"] if own["name"] == region)
    listed = {title: cost / 1000 for cost, titles in own["costs"] for title in titles}
    return listed, own["unlisted"] / 1000, own["mean"] / 1000


def zipf(requests, titles, seed=0):
    weights = np.arange(1, titles + 1) ** -0.8
    return np.random.default_rng(seed).choice(titles, requests, p=weights / weights.sum())


def lru_hits(keys, sizes, capacity):
    held, hits = OrderedDict(), []
    for key, size in zip(keys, sizes, strict=True):
        hits.append(key in held)
        if hits[-1]:
            held.move_to_end(key)
            continue
        held[key], capacity = size, capacity - size
        while capacity < 0:
            capacity += held.popitem(last=False)[1]
    return np.array(hits)


def log_of(titles, hits=None, sizes=10**6, ago=0, **more):
    """Return a log of one request a second, which ends so many seconds ago."""
    times = int(time.time()) - ago - np.arange(len(titles))[::-1]
    log = pl.DataFrame({"time": times, "item": [f"t{title}" for title in titles]})
    log = log.with_columns(bytes=sizes, method=pl.lit("GET"), status=200)
    if hits is not None:
        log = log.with_columns(cache_status=pl.Series(np.where(hits, "HIT", "MISS")))
    return log.with_columns(**{name: pl.lit(value) for name, value in more.items()})


def lines(first, end, when=None):
    """Return lines of the combined format, each for a title of its own."""
    stamp = time.strftime("%d/%b/%Y:%H:%M:%S +0000", time.gmtime(when))
    return "".join(
        f'10.0.0.1 - - [{stamp}] "GET /t{n} HTTP/1.1" 200 1000 "-" "-" MISS\n'
        for n in range(first, end)
    ).encode()
