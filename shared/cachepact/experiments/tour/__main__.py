"""Play the tour's April again, in its folder: ``python -m cachepact.experiments.tour SEED``."""

import sys
from pathlib import Path

from cachepact.experiments.tour.months import World
from cachepact.experiments.tour.steps import serve_april
from cachepact.outputs.terminal import exit_on_error

if __name__ == "__main__":
    if len(sys.argv) != 2 or not sys.argv[1].isdecimal():
        sys.exit(__doc__)
    with exit_on_error():
        (world := World(int(sys.argv[1]))).march()
        serve_april(world, Path())
