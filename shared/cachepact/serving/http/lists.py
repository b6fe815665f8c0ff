"""Answering one question from the policy, the feed or both. This knows nothing of HTTP.

With both, the policy comes first: it gives the lists of its own users within its period, and the
feed never changes those, as the agreed probabilities would no longer hold. The feed has the rest.
"""

from typing import Any

from pydantic import ValidationError

from cachepact.errors import InputError
from cachepact.serving.http.contract import FEED_USED, Question
from cachepact.serving.http.metrics import Metrics
from cachepact.serving.http.sources import FeedSource, PolicySource, Source


class Lists:
    """The service's answers.

    Attributes:
        required: The keys besides ``items`` that a question must have. They do not depend on the
            user or the hour, so a client that lacks one finds out at its first request.
    """

    def __init__(
        self, policy: PolicySource | None, feed: FeedSource | None, *, needs_region: bool
    ) -> None:
        self.policy, self.feed = policy, feed
        self.sources: list[Source] = [own for own in (policy, feed) if own]
        self.metrics = Metrics(self.sources)
        self.required = dict.fromkeys(["user"] if policy else [], "a policy")
        self.required |= dict.fromkeys(["region"] if needs_region else [], "a switchback")
        self.required |= dict.fromkeys(["region", "scores", "slots"] if feed else [], "a feed")

    def answer(self, body: bytes) -> dict[str, Any]:
        """Return an ``Answer`` as plain data, or raise ``InputError``."""
        asked, why_not = self._question(body), {}
        outcome, source, tag, agreement = "recommender", "recommender", None, None
        if self.policy:
            policy = self.policy.current()
            items, tag, reason = policy.draw(
                asked.user, asked.items, asked.seed, asked.new_titles, region=asked.region
            )
            if reason is None:
                outcome, source, agreement = "policy", "policy", policy.agreement
            else:
                why_not["policy"] = reason
                if asked.slots and not self.feed:
                    items = [*dict.fromkeys(asked.items)][: asked.slots]
        if self.feed and tag is None:
            items, reason = self.feed.feed.choose(
                asked.region,
                _scores(asked),
                asked.slots or 0,
                asked.weight,
                asked.min_quality,
                new={*asked.new} if asked.new else (),
            )
            if reason in FEED_USED:
                outcome, source = reason, "feed"
            else:
                why_not["feed"] = reason
        self.metrics.lists[outcome] += 1
        for name, reason in why_not.items():
            self.metrics.unused[name][reason] += 1
        return {
            "items": items,
            "source": source,
            "tag": tag,
            "agreement": agreement,
            "why_not": why_not,
        }

    def _question(self, body: bytes) -> Question:
        try:
            asked = Question.model_validate_json(body)
        except ValidationError as error:
            first = error.errors(include_input=False, include_url=False)[0]
            key, *within = first["loc"] or ("the body",)
            place = "".join(f"[{at}]" for at in within if isinstance(at, int))
            raise InputError(f"{key!s:.100}{place}: {first['msg']}") from None
        given = asked.model_fields_set
        for key, cause in self.required.items():
            if key not in given or (key in ("scores", "slots") and getattr(asked, key) is None):
                raise InputError(f"{key}: it is required, as this service has {cause}")
        if asked.scores is not None and len(asked.scores) != len(asked.items):
            raise InputError(f"scores: there are {len(asked.scores)}, for {len(asked.items)} items")
        return asked


def _scores(asked: Question) -> dict[str, float]:
    """Return each item's score. Of an item's repeats the first counts, as in a policy's list."""
    scores = dict(zip(asked.items, asked.scores or (), strict=True))
    if len(scores) < len(asked.items):
        scores.update(zip(reversed(asked.items), reversed(asked.scores or ()), strict=True))
    return scores
