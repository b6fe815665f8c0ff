"""What steering by a feed would trade on an owner's log: misses against quality, by weight."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from cachepact.api.arguments import (
    Number,
    Progress,
    check_whole,
    list_of,
    number_of,
    positive_of,
    share_of,
)
from cachepact.api.import_cdn import cache_overrides
from cachepact.errors import InputError
from cachepact.experiments.replay.estimates import CONFIDENCE, batches, margin_of
from cachepact.experiments.replay.lists import read_lists
from cachepact.experiments.replay.report import tradeoff_charts, tradeoff_page, tradeoff_table
from cachepact.experiments.replay.steering import EVERY, Outcome, Rule, SteeredLog
from cachepact.experiments.replay.trace import Tally
from cachepact.experiments.replay.views import Lines
from cachepact.experiments.rows import write_rows
from cachepact.formats.logs import LogSource, LogSpec, read_logs
from cachepact.formats.tables import Source
from cachepact.importers.cdn.caches import model_caches
from cachepact.importers.cdn.demand import Demand, logged_demand
from cachepact.limits import FEWEST_REPLAYED, MAX_SLOTS
from cachepact.outputs.files import atomic_folder, write_summary
from cachepact.outputs.notices import warn_user
from cachepact.outputs.page import write_report
from cachepact.outputs.words import count, percent

if TYPE_CHECKING:
    from cachepact.experiments.replay.folder import Steering

WEIGHTS = (0.25, 0.5, 1.0, 2.0, 4.0)
MIN_QUALITY = 0.95


@dataclass(frozen=True, eq=False)
class Tradeoff:
    """The figures at each weight, from 0. ``lead`` says in words what was replayed."""

    summary: dict[str, Any]
    lead: str
    caveats: Sequence[str] = ()

    def tables(self) -> list[tuple[list[str], list[list[str]]]]:
        return [tradeoff_table(self.summary["figures"])]

    def write(self, out: Path, *, force: bool) -> None:
        from cachepact.outputs.figures import write_figure  # Matplotlib is slow to import.

        rows = self.summary["figures"]
        with atomic_folder(out, force=force, kind="replay") as staging:
            write_rows(staging / "replay.csv", rows)
            write_figure(staging / "replay.png", tradeoff_charts(rows))
            write_report(staging, tradeoff_page(rows, self.lead))
            write_summary(staging, self.summary)


def replay_steering(
    source: Source,
    logs: Sequence[LogSource],
    spec: LogSpec,
    given: "Steering",
    seed: int,
    progress: Progress | None,
) -> Tradeoff:
    """Replay a log at each weight, given the lists in ``source`` that were shown during it."""
    weights, floor, loss = _weights(given.weights), _floor(given.min_quality), _loss(given.loss)
    check_whole(given.slots, "--slots", 1, MAX_SLOTS)
    positive_of(follow := share_of(given.follow, "--follow"), "--follow")
    overrides = cache_overrides(given.capacity, given.eviction_age, given.shared)
    lists = read_lists(source, given.slots, follow)
    with read_logs(logs, spec, progress) as log:
        lines, start = Lines.of(log), log.first.timestamp()
        if len(lines.item) < FEWEST_REPLAYED or log.last == log.first:
            raise InputError(
                f"a replay needs {FEWEST_REPLAYED:,} views at different times, and the log has "
                f"{count(len(lines.item), 'request')} in {lines.seconds[-1]:,.0f} seconds"
            )
        demand = logged_demand(log, spec, lines.seconds[-1], None)
    _announce(demand, lines)
    steered = SteeredLog(lines, start, demand, model_caches(demand, overrides), lists, seed)
    before = steered.play(Rule(0, floor, loss))
    if len(before.quality) < FEWEST_REPLAYED // 10 or not before.is_missed.any():
        raise InputError(
            f"once the caches are full, the log has {count(len(before.quality), 'view')} from a "
            f"list and {before.is_missed.sum():,} misses, too few to tell; take a longer one"
        )
    rows = [_row(0.0, before, before)]
    rows += [_row(weight, before, steered.play(Rule(weight, floor, loss))) for weight in weights]
    views, share = len(before.size), len(before.quality) / len(before.size)
    summary = {
        **{"method": "replay", "status": "done", "baseline": "today", "requests": views},
        **{"steered": share, "lacking": steered.followers.lacking, "follow": lists.follow},
        **{"min_quality": floor, "loss": loss, "seed": seed, "confidence": CONFIDENCE},
        "figures": rows,
    }
    lead = (
        f"{count(views, 'view')} of the log, after those that fill the caches; {percent(share)} of "
        f"them follow a list. No list falls below {percent(floor)} of its relevance. Misses are in "
        f"bytes for each view, so a lost view is no saving. The {CONFIDENCE:.0%} intervals show "
        "chance, and not the error of the assumptions."
    )
    return Tradeoff(summary, lead)


def _row(weight: float, before: Outcome, after: Outcome) -> dict[str, float]:
    (old, old_error), (new, new_error) = (
        batches(Tally(own.size * own.is_missed, own.is_kept), 0) for own in (before, after)
    )
    saved, margin = 1 - new / old, margin_of((new_error - new / old * old_error) / old)
    missed = float(after.size @ after.is_missed)
    return {
        **{"weight": weight, "saved": saved, "saved_low": saved - margin},
        **{"saved_high": min(saved + margin, 1.0), "missed_gb": missed},
        "byte_hit_rate": 1 - missed / float(after.size @ after.is_kept),
        "quality": float(after.quality.mean()),
        "views_moved": float(after.is_moved.mean()),
        "views_lost": float(1 - after.is_kept.mean()),
    }


def _weights(given: Iterable[Number] | Number | None) -> list[float]:
    texts = [text for own in list_of(given) for text in str(own).split(",")]
    return sorted({positive_of(text, "--weight") or 0.0 for text in texts} or WEIGHTS)


def _floor(given: Number | None) -> float:
    if (floor := share_of(given, "--min-quality")) is None:
        floor = MIN_QUALITY
        warn_user(
            f"every list keeps {floor:.0%} of its relevance, as rerank's do by default. That "
            "limits the saving at any weight; --min-quality sets it."
        )
    return floor


def _loss(given: Number | None) -> float:
    if (loss := number_of(given, "--loss")) is None:
        loss = 1.0
        warn_user(
            "a list that loses 1% of its relevance is taken to lose 1% of its views, which no log "
            "can tell beforehand; --loss sets that ratio."
        )
    if loss < 0:
        raise InputError(f"--loss must be 0 or more, not {given!r}")
    return loss


def _announce(demand: Demand, lines: Lines) -> None:
    warn_user(
        f"each location is replayed as one LRU cache, with a feed every {EVERY // 60} minutes. "
        "Viewers pick any place of a list alike, no title is exempt as new, and what a viewer "
        "does after a steered view stays as logged."
    )
    if demand.has_shield:
        warn_user("the misses are those of the edges, of which a shield serves a part.")
    if demand.is_tagged:
        warn_user("the log has a deal's tags, so its lists may not have been the best ones.")
    if len(np.unique(lines.seconds // EVERY)) < 20:
        raise InputError(
            f"the log's times fall into fewer than 20 spans of {EVERY // 60} minutes, so a feed "
            "would hardly change; take a longer log, with times finer than days"
        )
