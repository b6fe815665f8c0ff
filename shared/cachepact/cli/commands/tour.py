"""``cachepact tour``."""

import shlex
from pathlib import Path

from cachepact.cli.common import Force, Out, Seed, app
from cachepact.outputs.terminal import say
from cachepact.runtime.posix import require_posix


@app.command()
def tour(out: Out = Path("cachepact-tour"), seed: Seed = 0, force: Force = False) -> None:
    """Start here: follow a made-up deal from video logs to a signed invoice.

    It makes up a month of logs, imports them, negotiates between three processes, serves the next
    month through a simulated cache, and settles it. It needs no file and no network.
    """
    require_posix("cachepact tour")
    from cachepact.cli.negotiation import exiting_on_signals
    from cachepact.experiments.tour.run import run_tour

    with exiting_on_signals():
        run_tour(out, seed, force=force, say=say)
    say(
        "\nOpen these in a browser:\n"
        f"   The CDN's report     {out / 'agreed/cdn/report.html'}\n"
        f"   The CP's report      {out / 'agreed/cp/report.html'}\n"
        f"   The signed invoice   {out / 'invoice/report.html'}\n"
        f"Next, run the steps by hand: they are in {shlex.quote(str(out / 'steps.sh'))}.\n"
        "To type in your own figures, run `cachepact template deal.xlsx`.\n"
        "For your own logs, start with `cachepact import --help`."
    )
