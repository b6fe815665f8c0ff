"""Starting and stopping the service, which runs in threads of its own."""

import asyncio
import math
import os
import sys
import threading
from collections.abc import Iterable, Mapping
from concurrent.futures import Future
from ipaddress import ip_address
from pathlib import Path
from typing import Any, Self

from aiohttp import web

from cachepact.agreement.keys.signing import read_public_key
from cachepact.errors import CachepactError, InputError
from cachepact.outputs.notices import collecting, warn_user
from cachepact.serving.http.lists import Lists
from cachepact.serving.http.routes import Routes
from cachepact.serving.http.sources import FeedSource, PolicySource, log
from cachepact.serving.switchback import Switchback, read_switchback

if sys.platform == "win32":
    from asyncio import run
else:
    from uvloop import run

_BACKLOG = 1024


class Server:
    """A running service. Leaving its ``with`` block closes it.

    Attributes:
        url: Where it answers, such as ``http://127.0.0.1:8470``.
    """

    def __init__(self, lists: Lists, host: str, port: int, poll: float, drain: float) -> None:
        self._routes, self._drain, self._stop = Routes(lists), drain, threading.Event()
        bound: Future[list[Any]] = Future()
        self._threads = [_thread(self._run, host, port, bound)]
        try:
            addresses = bound.result()
        except (OSError, UnicodeError) as error:
            cause = getattr(error, "strerror", None) or error
            raise CachepactError(f"cannot listen on {host}, port {port}: {cause}") from None
        address, port = addresses[0][:2]
        self.url = f"http://[{address}]:{port}" if ":" in address else f"http://{address}:{port}"
        self._threads += [_thread(source.watch, poll, self._stop) for source in lists.sources]
        try:
            warn_if_exposed(own[0] for own in addresses)
        except BaseException:  # The caller may have made warnings errors.
            self.close()
            raise

    def close(self) -> None:
        """Stop, after answering the requests that have begun."""
        if not self._stop.is_set():
            self._stop.set()
            self._loop.call_soon_threadsafe(self._stopping.set)
        for thread in self._threads:
            thread.join()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def _run(self, host: str, port: int, bound: Future[list[Any]]) -> None:
        with collecting(log.warning):
            run(self._serve(host, port, bound))

    async def _serve(self, host: str, port: int, bound: Future[list[Any]]) -> None:
        self._loop, self._stopping = asyncio.get_running_loop(), asyncio.Event()
        try:
            await (runner := self._routes.runner()).setup()
            await (site := web.TCPSite(runner, host, port, backlog=_BACKLOG)).start()
        except Exception as error:
            bound.set_exception(error)
            return
        bound.set_result(runner.addresses)
        await self._stopping.wait()
        self._routes.is_stopping = True
        await asyncio.sleep(self._drain)
        await site.stop()
        # Once aiohttp is closing a connection, it reads no more of a body.
        while self._routes.arriving:
            await asyncio.sleep(0.01)
        await runner.cleanup()


def _thread(target: Any, *arguments: object) -> threading.Thread:
    thread = threading.Thread(target=target, args=arguments, name="cachepact serve", daemon=True)
    thread.start()
    return thread


def warn_if_exposed(addresses: Iterable[str]) -> None:
    if exposed := [own for own in addresses if not ip_address(own).is_loopback]:
        warn_user(
            f"the service listens on {exposed[0]}, and has no TLS or authentication. Whoever can "
            "reach it can learn any user's titles, so keep it on a private network."
        )


def serve(
    policy: str | os.PathLike[str] | None = None,
    feed: str | os.PathLike[str] | None = None,
    *,
    keys: Mapping[str, str] | None = None,
    feed_key: str | os.PathLike[str] | None = None,
    switchback: Switchback | str | os.PathLike[str] | None = None,
    host: str = "127.0.0.1",
    port: int = 8470,
    poll: float = 1.0,
    drain: float = 0.0,
) -> Server:
    """Start giving lists over HTTP, from a deal's policy, a CDN's feed or both.

    Args:
        policy: The CP's results, as ``read_policy`` takes them.
        feed: A feed's file. It need not exist yet.
        keys: By party, the public key expected of the agreement, or its ``signing.pub``.
        feed_key: The public key expected of the feed, or its ``signing.pub``.
        switchback: A schedule or its file, which is read once.
        host: The address to listen on.
        port: The port, or 0 for any that is free.
        poll: The seconds between looks for a new policy or feed.
        drain: For how many seconds the service still answers, but is not ready, when it is closed.

    Returns:
        The service, which already answers at its ``url``, until its ``close`` is called.

    Raises:
        InputError: An argument, a key or the schedule is not valid, or the folder holds no deal.
        CachepactError: The policy fails verification, or the port cannot be had.

    Examples:
        >>> import cachepact, json, urllib.request
        >>> body = {"items": ["a", "b"], "scores": [1, 2], "slots": 1, "region": "FRA"}
        >>> with cachepact.serve(feed="feed.json", port=0) as server:
        ...     reply = urllib.request.urlopen(f"{server.url}/v1/list", json.dumps(body).encode())
        ...     json.load(reply)["items"]
        ['b']
    """
    if policy is None and feed is None:
        raise InputError("name a policy, a feed or both to serve")
    if (keys and policy is None) or (feed_key and feed is None):
        raise InputError("a key is given for a policy or a feed that is not served")
    if not 0 <= port < 1 << 16:
        raise InputError(f"the port must be from 0 to 65535, not {port}")
    if not 0 < poll <= threading.TIMEOUT_MAX or not 0 <= drain < math.inf:
        raise InputError("poll takes seconds above 0, and drain seconds from 0 up")
    schedule = None if switchback is None else read_switchback(switchback)
    deal = costs = None
    if policy is not None:
        pinned = {party: read_public_key(os.fspath(key)) for party, key in (keys or {}).items()}
        deal = PolicySource(Path(policy).absolute(), pinned, schedule)
        if not pinned and deal.current().agreement:
            warn_user(f"no key is pinned, so whoever can write {policy} can replace the policy.")
        if deal.times()[1] <= deal.times()[0]:
            warn_user("the agreed period has ended, so no list is the deal's.")
    if feed is not None:
        key = None if feed_key is None else read_public_key(os.fspath(feed_key))
        costs = FeedSource(Path(feed).absolute(), key, schedule)
        if key is None:
            warn_user(f"no key is pinned, so whoever can write {feed} can steer the lists.")
        if problem := costs.feed.problem:
            warn_user(f"the feed steers no list yet: {problem}.")
    lists = Lists(deal, costs, needs_region=bool(schedule and schedule.groups))
    return Server(lists, host, port, poll, drain)
