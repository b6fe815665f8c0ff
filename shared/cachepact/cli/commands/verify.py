"""``cachepact verify``."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

import cachepact
from cachepact.cli.common import Json, Keys, app, pinned_keys, print_json
from cachepact.errors import InputError
from cachepact.outputs.manifest import AGREEMENT, INVOICE
from cachepact.outputs.terminal import say
from cachepact.protocol.modes import refills_caches

if TYPE_CHECKING:
    from cachepact import Invoice, Verification
    from cachepact.billing.invoice import SignedInvoice


@app.command()
def verify(
    folders: Annotated[
        list[Path],
        typer.Argument(
            metavar="DIR...",
            help="One party's results or a local run's; or statements, which must not overlap.",
        ),
    ],
    key: Keys = None,
    bids: Annotated[
        bool,
        typer.Option(
            "--bids",
            help="After DIR come all the parties' files `bid`: check a sealed deal's gap by them.",
        ),
    ] = False,
    as_json: Json = False,
) -> None:
    """Check the signatures of an agreement or a statement, and the tables beside it."""
    folder, keys = folders[0], pinned_keys(key)
    if bids:
        _show(cachepact.verify(folder, keys, bids=folders[1:]), as_json=as_json)
    elif len(folders) > 1:
        _show_invoices(cachepact.verify(tuple(folders), keys), keys, as_json=as_json)
    elif (folder / INVOICE).exists() and (folder / AGREEMENT).exists():
        raise InputError(f"{folder} holds both an agreement and a statement; give each its own")
    elif isinstance(result := cachepact.verify(folder, keys), cachepact.Invoice):
        _show_invoices([result], keys, as_json=as_json)
    else:
        _show(result, as_json=as_json)


def _show(result: "Verification", *, as_json: bool) -> None:
    if as_json:
        print_json(_agreement_figures(result))
    else:
        _show_agreement(result)


def _agreement_figures(result: "Verification") -> dict[str, Any]:
    from cachepact.protocol.terms import moment_text

    return {
        "status": "verified",
        "agreement": result.agreement,
        "mode": result.mode,
        "terms": {name: term.content() for name, term in result.terms.items()},
        **result.conditions.texts(),
        "size_unit": result.conditions.size_unit,
        "follows": result.follows,
        "handovers": {cdn: moment_text(time) for cdn, time in result.handovers.items()},
        "renewed": {cdn: moment_text(time) for cdn, time in result.renewed.items()},
        "gap": result.gap,
        "gap_covers": result.gap_covers,
        "regrets": result.regrets,
        **({"sealed": True, "true_gap": result.true_gap} if result.sealed else {}),
        "agreement_format": result.format,
        "keys": result.keys,
        "unpinned": result.unpinned,
        "folders": [str(place) for place in result.folders],
        "transcripts": result.transcripts,
    }


def _show_agreement(result: "Verification") -> None:
    from cachepact.protocol.terms import ceilings_text, moment_text, power_text
    from cachepact.reports.labels import discount_text

    say(f"Verified: agreement {result.agreement[:16]}, signed by {', '.join(result.keys)}.")
    for name, term in result.terms.items():
        discount = f"discount {discount_text(term.discount)}" if term.discount else "left out"
        ceilings = ceilings_text(term.rebate_cap, term.graduated)
        say(f"  {name}: price {term.price:.16g}, {discount}{ceilings}")
    for name, words in result.conditions.facts():
        say(f"  {name}: {words}")
    if result.power:
        say(f"  power: {power_text(result.power)}")
    if result.follows:
        say(f"  follows: agreement {result.follows[:16]}")
    for cdn, time in result.handovers.items():
        say(f"  takes over for {cdn}: {moment_text(time)}")
    for cdn, time in result.renewed.items():
        say(f"  ended for {cdn} by its renewal: {moment_text(time)}")
    say(f"  {_gap_text(result)}")
    if not result.terms:
        say("  This is a blind mediator's copy. The terms and the policy are in the agents' only.")
    else:
        places = (place for place in result.folders if (place / "policy.csv").exists())
        say(f"  The policy is the one signed in {', '.join(map(str, places))}.")
        if result.format == 1:
            say("  The agreement is of format 1, which does not sign the discounted pairs.")
        else:
            say("  So are the discounted pairs, the audience and the catalogue.")
        if result.format < 3:
            say(f"  Format {result.format} does not sign the unit of size that the price is for.")
    if result.transcripts:
        say(f"  Transcripts that lead to a signed head: {result.transcripts}.")
    if result.unpinned:
        say(
            f"Only internal consistency is checked for {', '.join(result.unpinned)}: the keys come "
            "from the agreement itself.\nTo prove who signed, give --key PARTY=KEY for each."
        )
    else:
        say("Every signature is by the key expected.")


def _gap_text(result: "Verification") -> str:
    from cachepact.outputs.words import gap

    if result.gap is None:
        return "gap: unsigned. That in summary.json is only the mediator's claim."
    scope = "at the agreed discounts" + (" and caches" if refills_caches(result.mode) else "")
    scope += f", on {result.gap_covers}" if result.gap_covers else ""
    within = f"within {gap(result.gap)} of the fairest deal {scope}"
    if not result.sealed:
        return f"gap: signed, {within}"
    if result.true_gap is None:
        return f"gap: {within}, on the mediator's signed word. To check it, give --bids."
    return (
        f"gap: {within}, as the mediator signed.\n  Solved again from the bids, the true gap is "
        f"{result.true_gap:.3g} in the log of the Nash product, against the signed "
        f"{result.gap:.3g}."
    )


def _show_invoices(
    invoices: Sequence["Invoice"], keys: Mapping[str, str], *, as_json: bool
) -> None:
    if as_json:
        reports = [invoice.summary() for invoice in invoices]
        report = reports[0] if len(reports) == 1 else {"statements": reports}
        print_json({"status": "verified", **report})
        return
    digests = {invoice.statement.bill.digest for invoice in invoices}
    for invoice in invoices:
        _show_invoice(invoice.statement, keys, digests)
    if len(invoices) > 1:
        say("No two of these statements bill the same time between the same parties.")


def _show_invoice(statement: "SignedInvoice", keys: Mapping[str, str], seen: set[str]) -> None:
    bill, signers = statement.bill, sorted(statement.signatures)
    say(f"Verified: statement {bill.digest[:16]}, signed by {', '.join(signers)}.")
    say(f"  For {bill.cdn} under agreement {bill.agreement[:16]}, {bill.period}.")
    say(f"  Fee {bill.fee}, rebate {bill.rebate}, due {bill.due} {bill.currency or ''}".rstrip())
    unsigned = "" if statement.agreement.format > 2 else ", a unit that the agreement does not sign"
    say(f"  The price is {bill.price} per {bill.size_unit}{unsigned}.")
    if bill.rebate_cap:
        say(f"  The rebates so far add up to {bill.usage.rebate}, of a cap of {bill.rebate_cap}.")
    if bill.tiers:
        say(f"  The fee is by tier, after {bill.earlier_bytes:,} bytes in earlier statements.")
    if bill.format > 1:
        say(f"  Lines of the log that are not billed: {sum(bill.left_out.values()):,}.")
    if bill.follows:
        advice = "" if bill.follows in seen else "; name its folder too, to rule out an overlap"
        say(f"  It follows statement {bill.follows[:16]}{advice}.")
    say(f"  The tables are the ones signed, and add up: {', '.join(bill.tables)}.")
    for party in sorted(statement.keys.keys() - signers):
        say(f"  {party} has not signed it. To check it against logs: cachepact settle --against.")
    if unpinned := [party for party in sorted(statement.keys) if party not in keys]:
        say(
            f"Only internal consistency is checked for {', '.join(unpinned)}: the keys come from "
            "the statement itself.\nTo prove who signed, give --key PARTY=KEY for each signer."
        )
    else:
        say("Every signature is by the key expected.")
