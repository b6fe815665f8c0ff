"""From a ratings file, or synthetic ratings, to the relevances that scenarios are built on."""

from cachepact.ratings.files import read_ratings
from cachepact.ratings.model import Ratings, RatingsFormat, Relevances
from cachepact.ratings.relevance import RatingsSource, relevances, sample, shortlist_length
from cachepact.ratings.synthetic import synthetic_ratings, synthetic_titles
from cachepact.ratings.titles import Titles, read_titles

__all__ = [
    "Ratings",
    "RatingsFormat",
    "RatingsSource",
    "Relevances",
    "Titles",
    "read_ratings",
    "read_titles",
    "relevances",
    "sample",
    "shortlist_length",
    "synthetic_ratings",
    "synthetic_titles",
]
