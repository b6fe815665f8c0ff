"""Keeping a feed up to date with logs that grow."""

import os
import re
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

from cachepact.errors import CachepactError
from cachepact.formats.logs import LogFile, LogSpec, NoRequests, read_logs
from cachepact.outputs.notices import collecting, warn_user
from cachepact.serving.feed.document import time_text
from cachepact.serving.feed.publisher import Publisher, Summary
from cachepact.serving.feed.tail import Tail

_MOST_NOTICES = 1000


class Follower:
    """Reads the new lines of some logs at each poll, and rewrites the feed if there were any.

    What goes wrong before the first feed is an error, as the options are likely wrong. After that
    it is a warning, and the feed expires by itself if it lasts.
    """

    def __init__(
        self, publisher: Publisher, sources: Sequence[str | os.PathLike[str]], spec: LogSpec
    ) -> None:
        self._publisher, self._spec = publisher, spec
        self._errors: list[CachepactError] = []
        self._tail = Tail(sources, spec, self._failed)
        self._said: set[str] = set()
        self._published = 0
        self.summary: Summary = {"method": "feed", "status": "waiting", "requests": 0}

    def run(self, every: float, stop: threading.Event, written: Callable[[Summary], None]) -> None:
        """Poll every so many seconds until ``stop`` is set."""
        while True:
            began = time.monotonic()
            if self.poll(stop):
                written(self.summary)
            pause = min(began + every - time.monotonic(), threading.TIMEOUT_MAX)
            if stop.wait(max(pause, 0)):
                return

    def poll(self, stop: threading.Event | None = None) -> bool:
        """Read what is new, and say whether a new feed was written."""
        publisher, is_written = self._publisher, False
        with self._saying_once():
            self._errors.clear()
            for batch in self._tail.batches():
                self._take(batch)
                if stop and stop.is_set():
                    break
            grave = [error for error in self._errors if not isinstance(error, NoRequests)]
            if grave and not publisher.requests:
                raise grave[0]
            if publisher.requests > self._published or (
                publisher.requests and not publisher.out.exists()
            ):
                try:
                    self.summary = publisher.publish()
                    self._published, is_written = publisher.requests, True
                except CachepactError as error:
                    if not self._published:
                        raise
                    self._failed(error)
            elif not publisher.requests:
                warn_user("there is no request yet, so no feed is written until one comes.")
            elif (expires := self.summary["expires"]) <= time_text(time.time()):
                warn_user(f"no request has come since the last feed, which expired at {expires}.")
            for own in self._errors:
                warn_user(f"{own}.")
        return is_written

    def _failed(self, error: CachepactError) -> None:
        """Keep an error without its traceback, which holds the text that was being read."""
        if len(self._errors) < _MOST_NOTICES:
            self._errors.append(type(error)(str(error)))

    def _take(self, batch: list[LogFile]) -> None:
        """Read a batch. If it is refused, find the files at fault by halves, and read the rest."""
        try:
            with read_logs(batch, self._spec) as log:
                self._publisher.add(log)
        except CachepactError as error:
            if len(batch) == 1 or isinstance(error, NoRequests):
                self._failed(error)
            else:
                self._take(batch[: len(batch) // 2])
                self._take(batch[len(batch) // 2 :])

    @contextmanager
    def _saying_once(self) -> Iterator[None]:
        """Pass on a notice only if none came before that differs in nothing but its figures."""
        notices: list[str] = []
        try:
            with collecting() as notices:
                yield
        finally:
            for notice in notices:
                gist = re.sub(r"\d[\d,.]*|'[^']*'|s\b", "", notice)[:120]
                if gist not in self._said and len(self._said) < _MOST_NOTICES:
                    self._said.add(gist)
                    warn_user(notice)
