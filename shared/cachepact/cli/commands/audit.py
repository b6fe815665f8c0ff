"""``cachepact audit``."""

from pathlib import Path
from typing import Annotated

import typer

from cachepact.cli.common import Json, app, print_json
from cachepact.outputs.terminal import say, show_table


@app.command()
def audit(
    data: Annotated[
        Path,
        typer.Argument(
            metavar="DATA", help="The party's own tables, or the deal's folder or workbook."
        ),
    ],
    results: Annotated[
        Path,
        typer.Argument(metavar="RESULTS", help="The folder that its agent, or negotiate, wrote."),
    ],
    as_json: Json = False,
) -> None:
    """Measure what the counterparty and the mediator could work out from a party's transcript."""
    from cachepact.experiments.audit.findings import by_observer
    from cachepact.experiments.audit.folders import audit_folders
    from cachepact.experiments.audit.sealed import SealedAudit
    from cachepact.reports.labels import party_label

    audits = audit_folders(data, results)
    if as_json:
        parties = {own.party: own.summary() for own in audits}
        print_json({"method": "audit", "status": "done", "parties": parties})
        return
    for own in audits:
        for observer, rows in by_observer(own).items():
            title = f"What {party_label(own.party)} gave away to {observer}"
            show_table((title, "count", "share"), rows)
            say("")
    if not isinstance(first := audits[0], SealedAudit):
        say("The counterparty is credited with every message, though it sees only a part of each.")
        if first.by_position:
            say(
                "A blind mediator gets no names, so it can name no pair, user or item. The rows "
                "about positions, which are nameless pairs, show what it learns all the same."
            )
    elif not first.margins.is_exact:
        say(
            "This covers the last policy alone. The brackets' true widths, and the policies that a "
            "CDN bid at, need every party's tables and results, as after `negotiate --sealed`."
        )
    say("These inferences use only the messages. A cleverer observer may learn more.")
