"""``cachepact serve``."""

import gc
import logging
import sys
from pathlib import Path
from typing import Annotated

from cachepact.cli.common import Keys, app, option, pinned_keys
from cachepact.cli.stopping import stop_on_signal
from cachepact.outputs.terminal import printable


class _Lines(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        level = f"{record.levelname.lower()}: " if record.levelno > logging.INFO else ""
        return printable(level + super().format(record))


@app.command("serve")
def serve_lists(
    policy: Annotated[Path | None, option("RESULTS", "The CP's results of a deal.")] = None,
    key: Keys = None,
    feed: Annotated[Path | None, option("FILE", "A CDN's feed. It need not exist yet.")] = None,
    feed_key: Annotated[
        str | None, option("KEY", "The public key of the feed's signer, or its signing.pub.")
    ] = None,
    switchback: Annotated[
        Path | None, option("FILE", "A schedule, in whose off blocks no list is steered.")
    ] = None,
    host: Annotated[str, option("ADDRESS", "The address to listen on.", "--host")] = "127.0.0.1",
    port: Annotated[int, option("N", "The port, or 0 for any that is free.")] = 8470,
    poll: Annotated[float, option("SECONDS", "How often to look for a new policy or feed.")] = 1,
    drain: Annotated[
        float,
        option(
            "SECONDS", "After Ctrl-C or SIGTERM, go on answering for so long, but not as ready."
        ),
    ] = 0,
) -> None:
    """Give lists over HTTP, from a deal's policy, a CDN's feed or both.

    POST the candidates to /v1/list, which /openapi.json describes. With both, the policy serves
    its own users within its period, and the feed re-ranks all other lists.
    """
    from cachepact.serving.http.server import serve
    from cachepact.serving.http.sources import log

    (handler := logging.StreamHandler()).setFormatter(_Lines())
    log.addHandler(handler)
    log.setLevel(logging.INFO)
    with serve(
        policy,
        feed,
        keys=pinned_keys(key),
        feed_key=feed_key,
        switchback=switchback,
        host=host,
        port=port,
        poll=poll,
        drain=drain,
    ) as server:
        # No request should wait long for the collector, or for a thread that is loading.
        gc.freeze()
        gc.set_threshold(10_000)
        sys.setswitchinterval(0.0002)
        stop = stop_on_signal()
        print(f"Serving on {server.url}", flush=True)
        while not stop.wait(0.05):  # A signal that reaches another thread wakes no endless wait.
            pass
