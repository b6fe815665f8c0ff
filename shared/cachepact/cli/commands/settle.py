"""``cachepact settle``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from cachepact.cli.common import (
    Force,
    Json,
    Keys,
    Out,
    app,
    option,
    pinned_keys,
    print_json,
)
from cachepact.cli.log_options import Reading, log_progress, reads_logs
from cachepact.errors import InputError
from cachepact.outputs.terminal import say, show_table

if TYPE_CHECKING:
    from cachepact.outputs.page import TableBlock


@app.command()
@reads_logs(without=("location", "sample_rate"))
def settle(
    results: Annotated[
        Path, typer.Argument(metavar="RESULTS", help="The CP's or a CDN's, or those of negotiate.")
    ],
    logs: Annotated[
        list[str],
        typer.Argument(metavar="LOG...", help="One CDN's files, folders, or s3://BUCKET/PREFIX."),
    ],
    out: Out,
    *,
    reading: Reading,
    sample_rate: Annotated[
        str | None, option("1", "Confirm that the log is whole. A sample is never billed.")
    ] = None,
    cdn: Annotated[str | None, option("NAME", "Whose logs they are, among several CDNs.")] = None,
    key: Keys = None,
    sign: Annotated[Path | None, option("KEYS", "Sign with this folder's signing.key.")] = None,
    against: Annotated[
        Path | None, option("DIR", "The other party's statement: match it, and keep its signature.")
    ] = None,
    follows: Annotated[
        Path | None, option("DIR", "The last statement: name it, and carry on from its end.")
    ] = None,
    accept_untagged: Annotated[
        bool,
        typer.Option(
            "--accept-untagged",
            help="Bill plays that lose their tag after the manifest, at the full price.",
        ),
    ] = False,
    data: Annotated[
        Path | None, option("DIR", "The party's own tables, for forecast against outcome.")
    ] = None,
    before: Annotated[
        list[str] | None, option("LOG", "With a CDN's --data: its logs from before the deal.")
    ] = None,
    private: Annotated[
        Path | None, option("DIR", "With --data: the folder for that.  [default: OUT-private]")
    ] = None,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Draw up the statement of what is due under an agreement, from a CDN's logs."""
    from cachepact.api import settling
    from cachepact.billing import report
    from cachepact.formats.workbooks.paths import require_folder

    if data is None and (before or private):
        raise InputError("--before and --private go with --data, the party's own tables")
    private = private or Path(f"{out.resolve() if out.name in ('', '..') else out}-private")
    if data is not None:  # These are checked before the logs are read, which can take long.
        require_folder(data, "--data")
        settling.check_apart(out, private)
        for folder in (out, private):
            settling.check_out(folder, [*logs, *(before or ())], force=force)
    invoice = settling.settle(
        results,
        logs,
        out,
        **reading,
        sample_rate=sample_rate,
        cdn=cdn,
        keys=pinned_keys(key),
        sign=sign,
        against=against,
        follows=follows,
        accept_untagged=accept_untagged,
        force=force,
    )
    if as_json:
        print_json(invoice.summary())
    else:
        statement, bill = invoice.statement, invoice.statement.bill
        say(f"Read {invoice.source}.")
        say(f"Statement {bill.digest[:16]} for {bill.cdn}, {bill.period}.")
        _show(report.bill_table(bill))
        for line in report.ceiling_lines(bill):
            say(line)
        _show(report.traffic_table(bill), report.drift_table(invoice.drift, bill.size_unit))
        say(f"\n{report.NOT_COVERED}")
        say(f"\nThe statement is in {out}, {report.signers_text(statement)}. It may be shared.")
        if invoice.doubts:
            say("It rests on the guesses in the warnings, and cannot be signed as it is.")
    if data is None:
        return
    outcome = invoice.outcome(data, private, before=before, force=force, progress=log_progress())
    if not as_json:
        _show(outcome.table())
        say(f"\n{outcome.method}\nThese figures are in {private}. Do not share them.")


def _show(*tables: "TableBlock") -> None:
    for table in tables:
        say("")
        show_table(table.header, [list(map(str, row)) for row in table.rows])
