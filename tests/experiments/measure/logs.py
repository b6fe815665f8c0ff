"""Small logs whose truth is known."""

import numpy as np
import polars as pl

from cachepact import Switchback

START, GB = 1_772_409_600, 10**9


def schedule_of(**changes):
    usual = {"seed": "a", "start": START, "block_seconds": 3600, "blocks": 48}
    return Switchback(**usual | {"washout_seconds": 900} | changes)


def frame(time, location, url, sent, status):
    columns = {"location": location, "url": url, "bytes": sent, "cache_status": status}
    time = pl.Series(np.round(np.array(time) * 1e6).astype(np.int64)).cast(pl.Datetime("us", "UTC"))
    return pl.DataFrame({"time": time, **columns, "method": "GET", "status": 200})


def scripted(schedule, on, off, locations=("A",), switched=None):
    """Repeat a text in each quarter of a block: H is a hit, M a miss, S a shield's, P a playlist.

    ``switched`` is the text for the first quarter after any switch. A request has 1 GB, or half of
    that if its letter is small.
    """
    rows, quarter = [], schedule.block_seconds / 4
    for name in locations:
        for begins in np.arange(schedule.start, schedule.end, quarter):
            is_on = schedule.is_on(name, begins)
            text = on if is_on else off
            if switched and is_on != schedule.is_on(name, begins - 1):
                text = switched
            for at, letter in enumerate(text):
                url, sent = "/a/1.ts", GB if letter.isupper() else GB // 2
                url, sent = ("/a/list.m3u8", 0) if letter == "P" else (url, sent)
                status = {"M": "MISS", "S": "FAR"}.get(letter.upper(), "HIT")
                rows.append((begins + quarter * at / len(text), name, url, sent, status))
    return frame(*zip(*rows, strict=True))


def cached(age, seconds, caches=None, requests=20_000, shield=0, seed=0):
    """Serve random requests from caches that keep a title for ``age`` after its last request.

    ``caches`` names each location's cache, and a ``shield`` behind them all has that age.
    """
    rng, caches = np.random.default_rng(seed), caches or {"A": "A"}
    times = START + np.sort(rng.uniform(0, seconds, requests))
    places, last, statuses = rng.choice([*caches], requests).tolist(), {}, []
    titles = (300 ** rng.random(requests)).astype(int).tolist()
    for now, place, title in zip(times.tolist(), places, titles, strict=True):
        status = "HIT"
        if now - last.get((caches[place], title), -np.inf) >= age:
            status = "FAR" if now - last.get(title, -np.inf) < shield else "MISS"
            last[title] = now
        last[caches[place], title] = now
        statuses.append(status)
    return frame(times, places, [f"/{title}" for title in titles], GB, statuses)
