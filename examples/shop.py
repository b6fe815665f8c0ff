"""A small made-up streaming service on the tour's simulated cache, for docs/tutorials/companies.md.

python shop.py march    writes what each company has at hand before a deal
python shop.py april    plays a month from the lists agreed in cp/results
"""

import random
import sys
from datetime import UTC, datetime, timedelta
from pathlib import Path

import cachepact
from cachepact.experiments.tour.edge import Edge, Request, write_log
from cachepact.experiments.tour.service import write_table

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


def serve(path, plays, *, tagged):
    """Write the access log of an LRU cache that delivers each play as one file."""
    edge = Edge(CACHED_FILMS * FILM_BYTES)
    requests = (
        Request(time, f"/vod/{title}/film.mp4", FILM_BYTES, user if tagged and from_list else None)
        for time, user, title, from_list in plays
    )
    write_log(Path(path), ((request, edge.serve(request)) for request in requests))


def march():
    for host in ("cp", "cdn", "mediator"):
        Path(host).mkdir()
    plays = list(play(lambda user: ranked[user][:SLOTS], month=3))
    serve("cdn/march.log", plays, tagged=False)
    write_table(Path("cp/views.csv"), "time,user,item,recommended", plays)
    pairs = ((user, title, score) for user, own in scores.items() for title, score in own.items())
    write_table(Path("cp/recs.csv"), "user,item,score", pairs)
    films = ((title, f"Film {title[1:]}", 0.25, FILM_BYTES / 1e9) for title in titles)
    write_table(Path("cp/titles.csv"), "item,title,revenue,size_gb", films)


def april():
    policy = cachepact.read_policy("cp/results", KEYS)
    plays = play(lambda user: policy.recommend(user, ranked[user], rng), month=4)
    serve("cdn/april.log", plays, tagged=True)


if __name__ == "__main__":
    if sys.argv[1:] == ["march"]:
        march()
    elif sys.argv[1:] == ["april"]:
        april()
    else:
        sys.exit(__doc__)
