"""Prometheus metrics. They hold only public figures, and are off by default."""

from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any

from cachepact.agreement.transcript import Transcript
from cachepact.errors import InputError
from cachepact.runtime.settings import split_address


@dataclass(eq=False)
class Meters:
    transcript: Transcript
    round: int = 0
    gap: float | None = None
    connected: int = 0
    connections: int = 0
    refusals: int = 0

    def collect(self) -> Iterator[Any]:
        from prometheus_client.core import CounterMetricFamily as Counter
        from prometheus_client.core import GaugeMetricFamily as Gauge

        yield Gauge("cachepact_round", "The latest round.", self.round)
        if self.gap is not None:
            yield Gauge("cachepact_gap", "The proven gap of the best candidate.", self.gap)
        yield Gauge("cachepact_connected", "Streams now open.", self.connected)
        yield Counter("cachepact_connections", "Streams opened.", self.connections)
        yield Counter("cachepact_refusals", "Peers and messages refused.", self.refusals)
        yield Counter("cachepact_sent_bytes", "Bytes sent.", self.transcript.bytes_sent)
        yield Counter("cachepact_received_bytes", "Bytes received.", self.transcript.bytes_received)


@contextmanager
def exporting(meters: Meters, address: str | None) -> Iterator[None]:
    """Serve ``meters`` over HTTP at ``address``, if there is one."""
    if address is None:
        yield
        return
    from prometheus_client import CollectorRegistry, start_http_server

    registry = CollectorRegistry()
    registry.register(meters)
    host, port = split_address(address)
    try:
        server, _ = start_http_server(port, host, registry)
    except OSError as error:
        raise InputError(f"cannot serve metrics on {address}: {error.strerror}") from None
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
