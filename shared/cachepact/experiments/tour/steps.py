"""The commands that the tour's two companies run, and the script that repeats them.

Each command is a process of its own, in the tour's folder. So the script is what was run.
"""

import shlex
import subprocess
import sys
from pathlib import Path

from cachepact.errors import CachepactError
from cachepact.experiments.tour.months import Month, World
from cachepact.experiments.tour.service import SLOTS
from cachepact.serving.policy import read_policy

PRICE, EDGE_COST, ORIGIN_COST = 0.05, 0.005, 0.04
"""In EUR for a GB."""
DISCOUNT = 0.2
TERMS = f'price = {PRICE}  # For a GB\ndiscount = {DISCOUNT}\ncurrency = "EUR"\n'
PARTIES = "cp", "cdn"

_ITEM = "--item '^/vod/([^/]+)/'"
_APRIL = f"april.log {_ITEM} --start 2026-04-01 --end 2026-05-01"
_COMMANDS = {
    "import-cdn": f"import cdn march.log {_ITEM} --period 30d --dedicated"
    f" --edge-cost {EDGE_COST} --origin-cost {ORIGIN_COST} --out deal/cdn --force",
    "import-cp": "import cp --scores scores.csv --titles titles.csv --views views.csv"
    f" --sizes deal/cdn/sizes.csv --period 30d --slots {SLOTS} --out deal/cp --force",
    "negotiate": "negotiate deal --blind --sign cp=keys/cp --sign cdn=keys/cdn"
    " --out agreed --force",
    "settle-cdn": f"settle agreed/cdn {_APRIL} --sign keys/cdn"
    " --data deal/cdn --before march.log --out statement --force",
    "settle-cp": f"settle agreed/cp {_APRIL} --sign keys/cp"
    " --against statement --out invoice --force",
    "verify": "verify invoice --key cp=keys/cp/signing.pub --key cdn=keys/cdn/signing.pub",
}


def run_command(name: str, folder: Path) -> None:
    """Run a command into ``printed/NAME.txt``, or raise ``CachepactError`` with what it printed."""
    (printed := folder / "printed" / f"{name}.txt").parent.mkdir(exist_ok=True)
    with printed.open("wb") as file:
        process = subprocess.Popen(
            [sys.executable, "-m", "cachepact", *shlex.split(_COMMANDS[name])],
            cwd=folder,
            stdin=subprocess.DEVNULL,
            stdout=file,
            stderr=file,
            process_group=0,  # Ctrl-C reaches the tour alone, which then ends the command.
        )
    try:
        process.wait()
    finally:
        process.terminate()
        process.wait()
    if process.returncode:
        raise CachepactError(
            f"the tour has stopped and written nothing, as `cachepact {_COMMANDS[name]}` ended "
            f"with status {process.returncode}:\n{printed.read_text('utf-8', 'replace').strip()}"
        )


def serve_april(world: World, folder: Path) -> Month:
    """Play April from the agreed lists, into ``april.log``."""
    keys = {party: str(folder / "keys" / party / "signing.pub") for party in PARTIES}
    return world.april(read_policy(folder / "agreed/cp", keys).recommend, folder / "april.log")


def script(seed: int) -> str:
    """Return a shell script that repeats every step after March."""
    lines = {name: f"cachepact {words}" for name, words in _COMMANDS.items()}
    return f"""\
# The commands of `cachepact tour --seed {seed}`. Run any of them again in this folder.
# What each one printed during the tour is in printed/.
set -e

# Each company builds its tables from its own files.
{lines["import-cdn"]}
{lines["import-cp"]}

# They bargain at the price and the discount in deal/terms.toml.
{lines["negotiate"]}

# The made-up viewers play April from the agreed lists, into april.log.
{shlex.quote(sys.executable)} -m {__package__} {seed}

# The CDN signs a statement, and the CP signs too if its own comes out the same.
{lines["settle-cdn"]}
{lines["settle-cp"]}
{lines["verify"]}
"""
