"""Random kills

Three real processes negotiate a small deal, in `dcr` and `ccrcache` mode, plain and blind. At
random moments one gets `kill -9` and is started again. Every run must end in the verified deal of
an undisturbed run.
"""

import random
import tempfile
import time
from collections import Counter
from contextlib import closing
from pathlib import Path

from cachepact.agreement.verification import verify
from cachepact.experiments.scenarios.deal import deal_scenario
from tests.runtime.helpers import Site, signed_policy

KILLS_PER_MODE = 50
MODES = {
    "dcr": ("dcr", False),
    "ccrcache": ("ccrcache", False),
    "dcr, blind": ("dcr", True),
    "ccrcache, blind": ("ccrcache", True),
}
PHASES = {"convened": "rounds", "attesting": "ratification", "ratified": "delivery"}
COLUMNS = ("set-up", *PHASES.values())


def run():
    rng, phases, runs, lost, different = random.Random(0), Counter(), 0, 0, 0
    with tempfile.TemporaryDirectory() as scratch:
        deal = Path(scratch) / "deal"
        deal_scenario(users=20, items=200, seed=1).write(deal)
        for mode in MODES:
            expected = _negotiate(deal, mode, rng, Counter(), 0)
            kills, results = Counter(), []
            while (left := KILLS_PER_MODE - kills.total()) > 0:
                results.append(_negotiate(deal, mode, rng, kills, left))
            phases += kills
            runs += len(results)
            lost += results.count(None)
            different += sum(result not in (None, expected) for result in results)
    return (
        f"Of {runs} runs, {lost} were lost and {different} ended differently. The kills were "
        f"{', '.join(f'{phases[phase]} in {phase}' for phase in COLUMNS)}."
    )


def _negotiate(deal, mode, rng, kills, most):
    """The policy's digest and the placement, or None if the run did not end in a deal."""
    mode, blind = MODES[mode]
    with (
        tempfile.TemporaryDirectory() as folder,
        closing(Site(deal, Path(folder), mode, blind=blind)) as site,
    ):
        if blind:  # The secret order decides the last digits of a policy.
            site.fix_order()
        for name in site.members:
            site.edit(name, deadline_seconds=60)
        running = {name: site.spawn(name) for name in site.members}
        # The phases differ in length a hundredfold, so each is given its own share of the kills.
        for start in (None, *PHASES):
            _wait(running, lambda start=start: start is None or start in _events(site, "mediator"))
            for _ in range(min(most, rng.randint(0, 3))):
                name = rng.choice([*running])
                if start in (None, "convened") or rng.random() < 0.5:
                    lines = len(_events(site, name)) + rng.randint(
                        1, 6 if start == "convened" else 2
                    )
                    _wait({name: running[name]}, lambda n=name, k=lines: len(_events(site, n)) >= k)
                time.sleep(rng.uniform(0, 0.005))
                if running[name].poll() is None:
                    running[name].kill()
                    running[name].wait()
                    phases = [PHASES[e] for e in _events(site, "mediator") if e in PHASES]
                    kills[phases[-1] if phases else "set-up"] += 1
                    most -= 1
                    running[name] = site.spawn(name)
        if any(process.wait() for process in running.values()):
            return None
        verify(site.out)
        placements = [path.read_text() for path in site.out.glob("cdn/placement.csv")]
        return signed_policy(site.out / "cp"), placements


def _events(site, name):
    return [event["event"] for event in site.events(name)]


def _wait(processes, condition):
    while not condition() and any(process.poll() is None for process in processes.values()):
        time.sleep(0.002)
