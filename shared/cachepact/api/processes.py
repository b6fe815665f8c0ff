"""``negotiate``: the negotiation between real processes, with its result read back for Python."""

import os
import tempfile
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from pydantic import TypeAdapter

from cachepact.api.arguments import AnyPath
from cachepact.api.bargain import Bargain
from cachepact.api.rounds import history_frame
from cachepact.api.stored import read_agreed_policy
from cachepact.bargaining.deal import Deal, reactive_label
from cachepact.errors import InputError
from cachepact.formats.paths import path_of
from cachepact.formats.text.units import unit_to_sign
from cachepact.inputs.deal.source import DealSource, open_deal
from cachepact.inputs.deal.writer import write_deal
from cachepact.outputs.manifest import SUMMARY
from cachepact.outputs.notices import collecting, warn_user
from cachepact.protocol.cache_labels import relabelled
from cachepact.protocol.engine import Options
from cachepact.protocol.modes import Mode
from cachepact.protocol.result import Result
from cachepact.protocol.terms import DiscountSpec
from cachepact.runtime.local import launch
from cachepact.runtime.local.forks import fork_server
from cachepact.runtime.local.staging import Settings, earlier_results
from cachepact.runtime.posix import require_posix
from cachepact.runtime.renewing import renewal_of


def negotiate(
    deal: DealSource,
    out: AnyPath | None = None,
    *,
    mode: Mode = "dcr",
    discount: DiscountSpec | None = None,
    without: Iterable[str] = (),
    power: Mapping[str, float] | None = None,
    gap: float = Options.gap,
    max_rounds: int = Options.max_rounds,
    penalty: float | None = None,
    utilities: Mapping[str, AnyPath] | None = None,
    follows: AnyPath | None = None,
    blind: bool = False,
    force: bool = False,
    sign: Mapping[str, AnyPath] | None = None,
    outside_option: bool = False,
    sealed: bool = False,
) -> Bargain:
    """Bargain as ``dcr`` does, between processes that talk gRPC on loopback, and sign the deal.

    This process reads every party's data too, to build the result. A deal with tables of
    ``demand`` or ``timing`` must be given as a folder.

    Args:
        deal, discount, without, power, outside_option: As for ``ccr``.
        out: Where to keep each process's results and the signed agreement. Without it, no file
            is kept.
        mode, gap, max_rounds, penalty: As for ``dcr``.
        utilities: By party, ``FILE.py:FUNCTION``. Only that party's process runs the file.
        follows: The ``out`` of the last negotiation, to renew that deal: its reference lists carry
            over, and the CDNs' tables may come from logs that were served under it.
        blind: Keep ids, sizes and prices from the mediator's process.
        force: Allow an ``out`` that is not empty.
        sign: By party, a folder from ``create_keys`` to sign with, so that the party can sign
            invoices later. The others get keys that are thrown away.
        sealed: Have each party give the blind mediator a masked bid, so that its counterparty
            learns only the deal. ``verify`` checks the mediator's gap from the bids.

    Returns:
        The solution. Its ``history`` has only ``round`` and ``gap``, since the parties keep each
        round's gains to themselves.

    Raises:
        InputError: The deal or an argument is not valid.
        CachepactError: A process has failed.

    Examples:
        >>> import cachepact
        >>> cachepact.write_template("deal.xlsx")
        >>> cachepact.negotiate("deal.xlsx", "results").status
        'agreed'
    """
    require_posix("cachepact.negotiate")
    options = Options(mode, gap, max_rounds, penalty)
    limits = launch.given_limits(
        gap=float(options.gap),
        max_rounds=int(options.max_rounds),
        penalty=None if penalty is None else float(penalty),
    )
    if sealed:
        limits = {key: value for key, value in limits.items() if value != getattr(Options, key)}
    if not isinstance(sign, Mapping | None):
        raise InputError('sign takes a folder of keys by party, as in sign={"cp": "keys/cp"}')
    keys = {party: path_of(own, f"the keys of {party!r}") for party, own in (sign or {}).items()}
    earlier = None if follows is None else path_of(follows, "follows")
    files = _utility_files({} if utilities is None else utilities)
    # Collected apart from the launch, which hands what it has collected to the CP's process.
    with collecting() as notices:
        renewal = renewal_of(earlier) if earlier and earlier_results(earlier) else None
        opened = open_deal(deal, mode, discount, without, power, renewal)
    for text in notices:
        warn_user(text)
    terms = opened.terms.with_unit(unit_to_sign(opened.size_units))
    with tempfile.TemporaryDirectory(prefix="cachepact-") as scratch, fork_server() as server:
        results = Path(scratch, "out") if out is None else path_of(out, "out")
        folder = Path(deal) if isinstance(deal, str | os.PathLike) else Path(scratch, "deal")
        with collecting() as relayed:
            if not isinstance(deal, str | os.PathLike):
                write_deal(opened, folder)
            settings = Settings(
                terms,
                mode,
                limits,
                follows=earlier,
                blind=bool(blind),
                utilities=files,
                outside_option=bool(outside_option),
                sealed=bool(sealed),
            )
            summaries = launch.negotiate(server, folder, results, settings, force=force, sign=keys)
        for text in relayed:
            if text not in notices:
                warn_user(text)
        return _read_bargain(opened, settings, results, *summaries.values())


def _utility_files(utilities: object) -> dict[str, Path]:
    if not isinstance(utilities, Mapping) or any(map(callable, utilities.values())):
        raise InputError(
            "each process loads its own utility, so name it by its file, as in "
            'utilities={"cp": "own.py:function"}; `dcr` takes the functions themselves'
        )
    return {party: path_of(file, f"the utility of {party!r}") for party, file in utilities.items()}


def _read_bargain(
    deal: Deal,
    settings: Settings,
    results: Path,
    public: dict[str, Any],
    *parties: dict[str, Any],
) -> Bargain:
    """Build the result from the mediator's summary, the parties' and the stored policy."""
    outcome = TypeAdapter(Result).validate_json((results / "mediator" / SUMMARY).read_bytes())
    label = reactive_label(*(deal.networks[offer.name] for offer in deal.terms.bargaining))
    outcome = replace(outcome, **relabelled(vars(outcome), label))
    history = history_frame([{"round": n, "gap": gap} for n, gap in enumerate(outcome.history, 1)])
    result = partial(
        Bargain.negotiated,
        deal,
        settings.mode,
        outcome,
        history=history,
        has_own_utilities=bool(settings.utilities),
        outside_option=settings.outside_option,
        sealed=settings.sealed,
    )
    if outcome.status != "agreed":
        return result(None, {}, {})
    agreed = read_agreed_policy(deal, results)
    reported = {
        own["party"]: {key: own[key] for key in own if key not in {*public, "party"}}
        for own in parties
    }
    return result(agreed.policy, agreed.placements, reported)
