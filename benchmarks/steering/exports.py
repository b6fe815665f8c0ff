"""What the owner of a site has before steering: an access log, and a sample of the lists."""

import numpy as np
import polars as pl

from benchmarks.steering.world import TICK


def access_log(played):
    site = played.site
    return pl.DataFrame(
        {
            "time": (1000 * played.time).astype(np.int64),
            "location": pl.Series(site.regions).gather(played.region),
            "item": pl.Series(site.titles).gather(played.title),
            "bytes": site.size[played.title],
            "cache_status": np.where(played.hit, "HIT", "MISS"),
        }
    )


def served_lists(played, share):
    """Return the candidates of a share of a news site's pages, with the times of their lists."""
    site, rng = played.site, np.random.default_rng(0)
    has_list = ~played.followed if site.chain == 1 else True
    pages = np.flatnonzero(has_list & (rng.random(len(played.time)) < share))
    times, titles = played.time[pages], played.title[pages].tolist()
    lists = [*map(site.candidates, (times // TICK * TICK).tolist(), titles)]
    lengths = [*map(len, lists)]
    return pl.DataFrame(
        {
            "user": np.repeat(pages, lengths),
            "time": np.repeat(times, lengths).astype(np.int64),
            "item": [title for own in lists for title in own],
            "score": [score for own in lists for score in own.values()],
        }
    )


def user_lists(site):
    """Return the candidates of a steady site's users."""
    rows = [
        (user, *candidate)
        for user in range(site.viewer.max() + 1)
        for candidate in site.candidates(0, user).items()
    ]
    return pl.DataFrame(rows, ["user", "item", "score"], orient="row")
