"""A made-up streaming service and its CDN's cache, for docs/tutorials/companies.md.

python shop.py march    writes what each company has at hand before a deal
python shop.py april    plays a month from the lists agreed in cp/results
"""

import csv
import random
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import cachepact

USERS, TITLES, CANDIDATES, SLOTS = 30, 200, 40, 5
PLAYS, DAYS = 6000, 30
FOLLOW = 0.6
"""The chance that a play starts from the viewer's list. The others go by popularity."""
FILM_BYTES, CACHED_FILMS = 2 * 10**9, 40
KEYS = {"cp": "cp/keys/signing.pub", "cdn": "cp/keys/cdn.pub"}

rng = random.Random(0)
titles = [f"t{number}" for number in range(TITLES)]
popularity = [1 / (rank + 5) for rank in range(TITLES)]
scores = {
    f"u{number}": {title: round(rng.uniform(4, 5), 3) for title in rng.sample(titles, CANDIDATES)}
    for number in range(USERS)
}
ranked = {user: sorted(own, key=own.get, reverse=True) for user, own in scores.items()}


def play(recommend, month):
    """Yields each play's time, user and title, and whether it came from ``recommend(user)``."""
    start = datetime(2026, month, 1, tzinfo=UTC)
    for number in range(PLAYS):
        user = rng.choice(list(scores))
        if from_list := rng.random() < FOLLOW:
            title = rng.choice(recommend(user))
        else:
            [title] = rng.choices(titles, popularity)
        yield start + timedelta(days=DAYS * number / PLAYS), user, title, from_list


def write_log(path, plays, *, tagged):
    """The access log of one LRU cache, in nginx's combined format with the cache status."""
    cache = {}  # The least recently used title comes first.
    with Path(path).open("w") as log:
        for time, user, title, from_list in plays:
            status = "HIT" if cache.pop(title, False) else "MISS"
            cache[title] = True
            if len(cache) > CACHED_FILMS:
                del cache[next(iter(cache))]
            url = f"/vod/{title}/film.mp4" + f"?cachepact={user}" * (tagged and from_list)
            log.write(
                f'192.0.2.1 - - [{time:%d/%b/%Y:%H:%M:%S %z}] "GET {url} HTTP/1.1" '
                f'200 {FILM_BYTES} "-" "Player/1.0" {status}\n'
            )


def write_table(path, header, rows):
    with Path(path).open("w", newline="") as file:
        csv.writer(file).writerows([header.split(","), *rows])


def march():
    for host in ("cp", "cdn", "mediator"):
        Path(host).mkdir()
    plays = list(play(lambda user: ranked[user][:SLOTS], month=3))
    write_log("cdn/march.log", plays, tagged=False)
    write_table("cp/views.csv", "time,user,item,recommended", plays)
    pairs = ((user, title, score) for user, own in scores.items() for title, score in own.items())
    write_table("cp/recs.csv", "user,item,score", pairs)
    films = ((title, f"Film {title[1:]}", 0.25, FILM_BYTES / 1e9) for title in titles)
    write_table("cp/titles.csv", "item,title,revenue,size_gb", films)


def april():
    policy = cachepact.read_policy("cp/results", KEYS)
    plays = play(lambda user: policy.recommend(user, ranked[user], rng), month=4)
    write_log("cdn/april.log", plays, tagged=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["march"]:
        march()
    elif sys.argv[1:] == ["april"]:
        april()
    else:
        sys.exit(__doc__)
