"""The service's metrics. Every label comes from a fixed set, so none names a user or a title."""

import time
from collections.abc import Iterator, Sequence

from prometheus_client import CollectorRegistry, Histogram, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from cachepact.serving.http.contract import ERRORS, FEED_REASONS, FEED_USED
from cachepact.serving.http.sources import Source
from cachepact.serving.policy import REASONS

_SECONDS = (0.00005, 0.0001, 0.00025, 0.0005, 0.001, 0.0025, 0.005, 0.01, 0.025, 0.1, 1)


class Metrics(Collector):
    """Counts that only the thread which answers requests may raise."""

    def __init__(self, sources: Sequence[Source]) -> None:
        self._sources, self._registry = sources, CollectorRegistry()
        reasons = {"policy": REASONS, "feed": FEED_REASONS}
        self.lists = dict.fromkeys(("policy", *FEED_USED, "recommender"), 0)
        self.unused = {own.name: dict.fromkeys(reasons[own.name], 0) for own in sources}
        self.errors = dict.fromkeys(ERRORS, 0)
        self.seconds = Histogram(
            "cachepact_list_seconds",
            "The time from a request's headers to its list.",
            buckets=_SECONDS,
            registry=self._registry,
        )
        ProcessCollector(registry=self._registry)
        self._registry.register(self)

    def text(self) -> bytes:
        return generate_latest(self._registry)

    def collect(self) -> Iterator[Metric]:
        def counter(name: str, text: str, *labels: str) -> CounterMetricFamily:
            return CounterMetricFamily(f"cachepact_{name}", text, labels=labels)

        def gauge(name: str, text: str) -> GaugeMetricFamily:
            return GaugeMetricFamily(f"cachepact_{name}", text, labels=["source"])

        lists = counter("lists", "The lists given, by outcome.", "outcome")
        errors = counter("errors", "The requests that got an error, by code.", "code")
        unused = counter(
            "unused", "The lists that did not use a source, by reason.", "source", "reason"
        )
        reloads = counter("reloads", "A source's new files, taken or refused.", "source", "result")
        refused = gauge("refused", "1 while a source's latest files are refused.")
        age = gauge("age_seconds", "Since the feed was issued, or the policy was loaded.")
        left = gauge("left_seconds", "Until the feed expires, or the policy's period ends.")
        for family, counts in ((lists, self.lists), (errors, self.errors)):
            for label, count in counts.items():
                family.add_metric([label], count)
        for own in self._sources:
            for family, counts in ((unused, self.unused[own.name]), (reloads, own.reloads)):
                for label, count in counts.items():
                    family.add_metric([own.name, label], count)
            since, until = own.times()
            refused.add_metric([own.name], own.problem is not None)
            age.add_metric([own.name], time.time() - since)
            left.add_metric([own.name], until - time.time())
        yield from (lists, errors, unused, reloads, refused, age, left)
