"""A made-up news site, whose stories come and go within seconds, with its readers."""

import numpy as np

VISITS_A_STORY, FADING_STORIES, ALIVE = 25, 60, 300
"""A story appears every so many visits, and its popularity falls by e with so many later ones."""
CANDIDATES, SLOTS = 50, 3
FOLLOW = 0.95
"""The chance that a reader picks from a list of full quality. The others go by popularity."""
_MOST_STORIES = 100_000


class News:
    def __init__(self, seed):
        self.rng = rng = np.random.default_rng(seed)
        self.visits, self.appeal = 0, rng.lognormal(0, 0.5, _MOST_STORIES)
        self.sizes = rng.integers(28_000, 36_000, _MOST_STORIES).tolist()

    def size_of(self, path):
        return self.sizes[int(path.rpartition("/")[2])]

    def visit(self):
        """Give a reader's candidates with their scores, best first, and a function that says which
        story that reader then opens, for any list."""
        self.visits += 1
        rng, newest = self.rng, ALIVE + self.visits // VISITS_A_STORY
        stories = np.arange(newest - ALIVE, newest)
        fading = np.exp((stories - newest) / FADING_STORIES)
        popularity = self.appeal[stories] * fading
        popularity /= popularity.sum()
        picked = rng.choice(stories, CANDIDATES, replace=False, p=popularity)
        relevance = np.sort(rng.uniform(0.7, 1, CANDIDATES))[::-1]
        scores = dict(zip(map(str, picked), relevance.tolist(), strict=True))
        searched, mood, place = rng.choice(stories, p=popularity), rng.random(), rng.integers(SLOTS)

        def opens(shown):
            return shown[place] if mood < FOLLOW * quality(scores, shown) else str(searched)

        return scores, opens


def quality(scores, shown):
    return sum(scores[story] for story in shown) / sum(sorted(scores.values())[-SLOTS:])
