"""The tour's made-up streaming service, with real video and a player that fetches it.

A title is under a minute of tiny pictures, standing for a film, so that a period plays in seconds.
"""

from cachepact.experiments.tour.service import Service, write_table
from live import video
from live.viewer import watch

USERS, TITLES = 200, 600
CLIP_SECONDS = 16, 24, 32, 48
"""One clip of each length is encoded, and served under the ids of many titles."""
REVENUE, PER_MINUTE = 0.06, 0.05
"""What a play earns the CP, and what each minute of its title adds."""


class VideoService(Service):
    def __init__(self, seed, folder):
        """The clips are encoded into ``folder``."""
        super().__init__(seed, users=USERS, titles=TITLES, lengths=CLIP_SECONDS)
        clips = {}
        for seconds in CLIP_SECONDS:
            video.encode_hls(folder / f"{seconds}s", seconds)
            clips[seconds] = video.files_of(folder / f"{seconds}s")
        self.answer = video.library({title: clips[n] for title, n in self.seconds.items()})

    def play(self, cache, recommend, plays):
        """Play so many titles, one after another. Gives each one's user and title and whether it
        came from a list, and the bytes that all of them received."""
        views, received = [], 0
        for user, title, from_list, share in self.plays(recommend, plays):
            received += watch(cache, title, user if from_list else None, self.best[user], share)
            views.append((user, title, "yes" if from_list else "no"))
        return views, received

    def export(self, folder, views):
        """What the CP has at hand: its recommender's output, its titles, and its log of views."""
        self.write_scores(folder / "scores.csv")
        self.write_titles(
            folder / "titles.csv", lambda title: REVENUE + PER_MINUTE * self.seconds[title] / 60
        )
        write_table(folder / "views.csv", "user,item,recommended", views)
