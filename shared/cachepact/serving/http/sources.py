"""The policy and the feed in service, each replaced when its files change and pass verification.

A thread of its own loads each. A request sees the old one or the new, and waits for neither.
"""

import logging
import math
import threading
import time
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import ClassVar

from cachepact.agreement.tables import CATALOGUE, POLICY
from cachepact.errors import CachepactError
from cachepact.outputs.manifest import AGREEMENT, RENEWAL
from cachepact.outputs.notices import collecting
from cachepact.outputs.results import party_folder
from cachepact.protocol.terms import CP, moment_text
from cachepact.serving.feed.document import time_text
from cachepact.serving.feed.reader import Feed
from cachepact.serving.feed.watch import stamp_of
from cachepact.serving.http.contract import FeedState, PolicyState
from cachepact.serving.policy import Policy, read_policy
from cachepact.serving.switchback import Switchback

log = logging.getLogger("cachepact.serve")


class Source(ABC):
    """Files that are watched.

    Attributes:
        reloads: How many changes were taken up, and how many refused.
        problem: Why the last change was refused, if it was.
    """

    name: ClassVar[str]
    must_rest: ClassVar[bool] = False
    """Whether a change is left alone until the files have stayed the same between two looks."""

    def __init__(self, files: Iterable[Path]) -> None:
        self._files, self.reloads = tuple(files), {"taken": 0, "refused": 0}
        self._tried = self._seen = self._stamp()
        self.problem: str | None = None

    @abstractmethod
    def times(self) -> tuple[float, float]:
        """Return since when the one in service dates, and when it expires. NaN means unknown."""

    @abstractmethod
    def _reload(self) -> None:
        """Put the files in service, or raise ``CachepactError`` and change nothing."""

    def watch(self, seconds: float, stop: threading.Event) -> None:
        while not stop.wait(seconds):
            self.look()

    def look(self) -> None:
        """Take up the files if they have changed since the last attempt."""
        before, self._seen = self._seen, self._stamp()
        if self._seen == self._tried or (self.must_rest and self._seen != before):
            return
        self._tried = self._seen
        try:
            with collecting(log.warning):
                self._reload()
        except Exception as error:  # Even a lack of memory must not end the watch.
            self.problem = str(error) if isinstance(error, CachepactError) else repr(error)
            self.reloads["refused"] += 1
            log.warning("the new %s is not taken up: %s", self.name, self.problem)
        else:
            self.problem = None
            self.reloads["taken"] += 1

    def _stamp(self) -> list[object]:
        return [stamp_of(path) for path in self._files]


class PolicySource(Source):
    """A folder of results. A deal that starts later leaves the last in service until then."""

    name, must_rest = "policy", True

    def __init__(
        self, results: Path, keys: Mapping[str, str], switchback: Switchback | None
    ) -> None:
        names = (AGREEMENT, RENEWAL, POLICY.file, CATALOGUE.file)
        super().__init__(p / name for p in (results, party_folder(results, CP)) for name in names)
        self._results, self._keys, self._switchback = results, keys, switchback
        first = read_policy(results, keys, switchback=switchback)
        self._held, self._loaded = (first, -math.inf, first), time.time()

    def current(self) -> Policy:
        earlier, handover, newest = self._held
        return earlier if time.time() < handover else newest

    def times(self) -> tuple[float, float]:
        end = self.current().end
        return self._loaded, end.timestamp() if end else math.inf

    def state(self) -> PolicyState:
        policy, newest = self.current(), self._held[2]
        return PolicyState(
            agreement=policy.agreement,
            start=moment_text(policy.start) if policy.start else None,
            end=moment_text(policy.end) if policy.end else None,
            next=None if newest is policy else newest.agreement,
            problem=self.problem,
        )

    def _reload(self) -> None:
        new, old = (
            read_policy(self._results, self._keys, switchback=self._switchback),
            self.current(),
        )
        if old.agreement and not new.agreement:
            raise CachepactError(f"{self._results} is not signed, and the policy in service is")
        if old.has_catalogue and not new.has_catalogue:  # Questions with new_titles would fail.
            raise CachepactError(f"{self._results} has no signed {CATALOGUE.file}")
        if not new.agreement and self._stamp() != self._tried:
            raise CachepactError(f"{self._results} changed while it was read")
        start, self._loaded = new.start.timestamp() if new.start else -math.inf, time.time()
        if new.start and start > self._loaded and new.agreement != old.agreement:
            self._held = old, start, new
            log.info("agreement %s takes over at %s", new.agreement, moment_text(new.start))
        else:
            self._held = new, -math.inf, new
            log.info("took up %s", f"agreement {new.agreement}" if new.agreement else "the policy")


class FeedSource(Source):
    """A feed's file. The last good feed stays in service until it expires."""

    name = "feed"

    def __init__(self, path: Path, key: str | None, switchback: Switchback | None) -> None:
        super().__init__([path])
        self._path, self._key, self._switchback = path, key, switchback
        self.feed = self._read()
        self.problem = self.feed.problem if self.feed.issued is None else None

    def times(self) -> tuple[float, float]:
        feed = self.feed
        return feed.issued or math.nan, feed.expires or math.nan

    def state(self) -> FeedState:
        feed = self.feed
        return FeedState(
            status=feed.status,
            issued=time_text(feed.issued) if feed.issued else None,
            expires=time_text(feed.expires) if feed.expires else None,
            problem=self.problem or feed.problem,
        )

    def _read(self) -> Feed:
        feed = Feed(self._path, self._key, switchback=self._switchback)
        feed.refresh()
        return feed

    def _reload(self) -> None:
        new, old = self._read(), self.feed
        if new.issued is None:
            if old.issued is None:
                self.feed = new  # Neither has costs, and lists then name the present cause.
            raise CachepactError(new.problem)
        if old.issued is not None and new.issued < old.issued:
            raise CachepactError(f"{self._path} was issued before the feed in service")
        self.feed = new
