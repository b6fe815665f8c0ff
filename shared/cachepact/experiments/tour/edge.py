"""A made-up CDN's edge: one LRU cache that serves requests one by one, and its access log."""

from collections import OrderedDict
from collections.abc import Iterable
from datetime import datetime
from pathlib import Path
from typing import NamedTuple


class Request(NamedTuple):
    """A request for a file. ``tag`` is the user, if the play started from their list."""

    time: datetime
    path: str
    size: int
    tag: str | None = None


class Edge:
    """A cache of ``capacity`` bytes, which evicts the least recently used file."""

    def __init__(self, capacity: int) -> None:
        self._free = capacity
        self._files: OrderedDict[str, int] = OrderedDict()

    def serve(self, request: Request) -> bool:
        """Serve a request, and tell whether it was a hit."""
        if request.path in self._files:
            self._files.move_to_end(request.path)
            return True
        self._files[request.path] = request.size
        self._free -= request.size
        while self._free < 0:
            self._free += self._files.popitem(last=False)[1]
        return False


def write_log(path: Path, served: Iterable[tuple[Request, bool]]) -> None:
    """Write requests in nginx's combined format, each with whether it was a hit."""
    with path.open("w", encoding="utf-8") as log:
        for (time, file, size, tag), is_hit in served:
            url = f"{file}?cachepact={tag}" if tag else file
            log.write(
                f'192.0.2.1 - - [{time:%d/%b/%Y:%H:%M:%S} +0000] "GET {url} HTTP/1.1" '
                f'200 {size} "-" "Player/1.0" {"HIT" if is_hit else "MISS"}\n'
            )
