"""``solve ccr``, ``solve ccrcache`` and ``sample``."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

import cachepact
from cachepact.cli.common import (
    Discount,
    Force,
    Json,
    ManyFiles,
    Out,
    OutsideOption,
    Scheduler,
    Without,
    app,
    option,
    solve,
)
from cachepact.errors import ExitCode, InputError
from cachepact.outputs.files import (
    atomic_folder,
    check_results_destination,
    write_csv,
)
from cachepact.outputs.terminal import say

if TYPE_CHECKING:
    from cachepact.bargaining.central.result import SolvedDeal

Folder = Annotated[Path, typer.Argument(metavar="DEAL", help="A deal's folder or workbook.")]


@solve.command()
def ccr(
    folder: Folder,
    out: Out,
    discount: Discount = None,
    without: Without = None,
    solution: Annotated[str, option("NAME", "nash, kalai-smorodinsky or egalitarian.")] = "nash",
    outside_option: OutsideOption = False,
    scheduler: Scheduler = None,
    _exact: Annotated[
        bool, typer.Option("--exact", help="On static caches CCR is always exact.")
    ] = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """The Nash bargaining solution or another, with the caches as they are."""
    from cachepact.api.deal_folders import solve_on_cluster

    check_results_destination(out, force=force)
    if scheduler is None:
        bargain = cachepact.ccr(
            folder,
            discount=discount,
            without=without or (),
            solution=solution,
            outside_option=outside_option,
        )
        raise _finish(bargain, folder, out, force, as_json)
    with solve_on_cluster(
        scheduler, folder, discount, without or (), solution, outside_option
    ) as solved:
        raise _finish(solved, folder, out, force, as_json)


@solve.command()
def ccrcache(
    folder: Folder,
    out: Out,
    discount: Discount = None,
    without: Without = None,
    reference: Annotated[
        bool, typer.Option("--reference", help="Use the thesis's own slow method, for one cache.")
    ] = False,
    outside_option: OutsideOption = False,
    exact: Annotated[bool, typer.Option("--exact", hidden=True)] = False,
    force: Force = False,
    as_json: Json = False,
) -> None:
    """Bargain over the recommendations and the caches' content together."""
    if exact:
        raise InputError("ccrcache has no exact method; without --exact it reports a proven bound")
    check_results_destination(out, force=force)
    bargain = cachepact.ccrcache(
        folder,
        discount=discount,
        without=without or (),
        reference=reference,
        outside_option=outside_option,
    )
    raise _finish(bargain, folder, out, force, as_json)


@app.command(cls=ManyFiles)
def sample(
    policy: Annotated[
        Path, typer.Argument(metavar="POLICY", help="A policy.csv, or the folder that holds it.")
    ],
    out: Out,
    seed: Annotated[
        int | None, typer.Option(min=0, help="Repeat a draw. Without it each draw is new.")
    ] = None,
    ranked: Annotated[
        list[Path] | None,
        option("FILE...", "Keep the order of this recommender's output, or CP's folder."),
    ] = None,
    force: Force = False,
) -> None:
    """Draw one list for each user, with the policy's probabilities.

    It writes recommendations.csv, with the columns user, rank and item. It checks no signature and
    no period. Without --ranked or place weights, each list is in random order.
    """
    import numpy as np

    from cachepact.serving.sample import sample_columns

    columns = sample_columns(policy, np.random.default_rng(seed), ranked or [])
    with atomic_folder(out, force=force, kind="sample") as staging:
        write_csv(staging / "recommendations.csv", columns)
    say(f"Drew {len(set(columns['user'])):,} lists into {out / 'recommendations.csv'}")


def _finish(
    bargain: "SolvedDeal", folder: Path, out: Path, force: bool, as_json: bool
) -> typer.Exit:
    from cachepact.api.deal_folders import write_solved
    from cachepact.reports.bargain import bound_sentences
    from cachepact.reports.terminal import print_summary, show_result

    summary, files = write_solved(bargain, folder, out, force=force)
    if as_json:
        print_summary(summary)
    else:
        show_result(summary, [summary], *bound_sentences(bargain))
        say(f"\nResults are in {out}: {', '.join(files)}")
    return typer.Exit(ExitCode.of(bargain.status))
