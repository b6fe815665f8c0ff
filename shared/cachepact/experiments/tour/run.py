"""Take the tour's steps in order, and tell what each has brought."""

import json
from collections.abc import Callable
from pathlib import Path
from typing import Any

from cachepact.api.keys import create_keys
from cachepact.compiled.ahead import compile_in_background
from cachepact.experiments.tour import months, steps
from cachepact.experiments.tour.months import Month, World
from cachepact.experiments.tour.service import todays_list
from cachepact.experiments.tour.steps import DISCOUNT, EDGE_COST, ORIGIN_COST, PARTIES, PRICE
from cachepact.outputs.files import atomic_folder
from cachepact.outputs.manifest import SUMMARY
from cachepact.outputs.words import percent
from cachepact.runtime.agent.preparing import OF_A_CDN, OF_BOTH


def run_tour(out: Path, seed: int, *, force: bool, say: Callable[[str], None]) -> None:
    """Run the tour into ``out``, where its files appear all at once, and tell it through ``say``.

    Raises:
        InputError: ``out`` cannot be used.
        CachepactError: A command has failed, or the parties have reached no deal.
    """
    with atomic_folder(out, force=force, kind="tour", conflicts=["deal/*/*.csv"]) as folder:
        say(
            "A streaming service (the CP) and its CDN make a deal. Both are made up, with\n"
            "all their viewers and prices. The commands and the signatures are real."
        )
        tour = _Tour(folder, seed, say)
        with compile_in_background(*OF_BOTH, *OF_A_CDN):
            tour.make_up_march()
            tour.import_both()
            tour.negotiate()
        served, otherwise = tour.serve()
        tour.compare(served, otherwise, rebate=tour.settle())


class _Tour:
    def __init__(self, folder: Path, seed: int, say: Callable[[str], None]) -> None:
        self._folder, self._seed, self._say = folder, seed, say
        self._world = World(seed)

    def make_up_march(self) -> None:
        self._say("\n1. March passes without a deal")
        for party in PARTIES:
            create_keys(self._folder / "keys" / party, party)
        (self._folder / "deal").mkdir()
        (self._folder / "deal/terms.toml").write_text(steps.TERMS, encoding="utf-8")
        (self._folder / "steps.sh").write_text(steps.script(self._seed), encoding="utf-8")
        march = self._world.march(self._folder)
        self._tell(
            f"Viewers play {months.DAYS * months.PLAYS_A_DAY:,} films. The CDN delivers "
            f"{march.volume:,.0f} GB, {percent(march.hit_rate)} from its cache.",
            f"A GB that misses the cache costs it {ORIGIN_COST / EDGE_COST:.0f} times as much.",
        )

    def import_both(self) -> None:
        self._say("\n2. Each company reads its own logs (cachepact import)")
        self._run("import-cdn", "import-cp")
        follow = percent(self._summary("deal/cp")["follow"])
        self._tell(
            "The CDN fits a model of its cache to its access log.",
            f"The CP finds that its lists of recommendations start {follow} of the plays.",
        )

    def negotiate(self) -> None:
        self._say("\n3. They bargain through a mediator, as three processes (cachepact negotiate)")
        self._run("negotiate")
        quality = percent(self._summary("agreed/cp")["quality_after"])
        self._tell(
            "Scores and costs stay with their owners. The mediator sees no id or price.",
            "Both sign: the CP will recommend titles that miss the cache less often,",
            f"and the CDN takes {DISCOUNT:.0%} off each title that is new in a user's list.",
            f"The new lists keep {quality} of their relevance to the viewers.",
        )

    def serve(self) -> tuple[Month, Month]:
        """Return April with the deal, and without it."""
        self._say("\n4. April is served from the new lists, through a simulated LRU cache")
        served = steps.serve_april(self._world, self._folder)
        otherwise = self._world.april(todays_list)
        forecast = percent(self._summary("agreed/cdn")["byte_hit_rate_after"])
        self._tell(
            f"The cache delivers {percent(served.hit_rate)} of the bytes. "
            f"The forecast was {forecast}.",
            f"In the same April with the old lists, it delivers {percent(otherwise.hit_rate)}.",
        )
        return served, otherwise

    def settle(self) -> float:
        """Return the invoice's rebate."""
        self._say("\n5. Each works out the invoice from April's log (cachepact settle)")
        self._run("settle-cdn", "settle-cp", "verify")
        fee, rebate, due = (float(self._summary("invoice")[k]) for k in ("fee", "rebate", "due"))
        self._tell(f"Both sign it: fee {fee:,.2f}, rebate {rebate:,.2f}, due {due:,.2f} EUR.")
        return rebate

    def compare(self, served: Month, otherwise: Month, rebate: float) -> None:
        """Set the negotiation's forecast beside the difference between the two Aprils."""
        cp, cdn = (self._summary(f"agreed/{party}") for party in PARTIES)
        saving = cdn["gain"] + cdn["discount_amount"] - cdn["fee_change"]
        forecast = _column(saving, cdn["discount_amount"], cdn["fee_change"], cp["gain"])
        fees = PRICE * (served.volume - otherwise.volume)
        cp_gain = served.revenue - otherwise.revenue - fees + rebate
        outcome = _column(_cost(otherwise) - _cost(served), rebate, fees, cp_gain)
        self._say(
            f"\n{'What the deal brought in April, in EUR':<41}{'Forecast':>10}{'Outcome':>10}"
        )
        for label in forecast:
            self._tell(f"{label:<38}{forecast[label]:>+10,}{outcome[label]:>+10,}")

    def _tell(self, *lines: str) -> None:
        self._say("\n".join(f"   {line}" for line in lines))

    def _run(self, *names: str) -> None:
        for name in names:
            steps.run_command(name, self._folder)

    def _summary(self, name: str) -> Any:
        return json.loads((self._folder / name / SUMMARY).read_bytes())


def _cost(month: Month) -> float:
    return EDGE_COST * (month.volume - month.missed) + ORIGIN_COST * month.missed


def _column(saving: float, rebate: float, fees: float, cp_gain: float) -> dict[str, int]:
    """Round the amounts so that the CDN's add up."""
    parts = {
        "The CDN's saving on delivery": round(saving),
        "The rebate that it gives": -round(rebate),
        "The change in its fees": round(fees),
    }
    return {**parts, "The CDN's gain": sum(parts.values()), "The CP's gain": round(cp_gain)}
