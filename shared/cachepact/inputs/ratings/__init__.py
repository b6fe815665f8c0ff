"""From a ratings file, or synthetic ratings, to the relevances that scenarios are built on."""

from cachepact.inputs.ratings.files import read_ratings
from cachepact.inputs.ratings.model import Completion, Ratings, RatingsFormat, Relevances
from cachepact.inputs.ratings.relevance import RatingsSource, relevances, sample, shortlist_length
from cachepact.inputs.ratings.synthetic import synthetic_ratings, synthetic_titles
from cachepact.inputs.ratings.titles import Titles, read_titles

__all__ = [
    "Completion",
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
