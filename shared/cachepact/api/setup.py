"""Files to start from, and checking them: what ``template``, ``check`` and ``init`` do.

Each function imports what it needs, so that ``init`` does not wait for the solvers.
"""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from cachepact.api.arguments import AnyPath, list_of
from cachepact.errors import InputError
from cachepact.formats.paths import path_of
from cachepact.outputs.files import write_durably
from cachepact.outputs.notices import warn_user
from cachepact.outputs.replacing import keep_previous
from cachepact.protocol.modes import Mode

if TYPE_CHECKING:
    from cachepact.billing.proposal import Proposal
    from cachepact.inputs.check import Findings
    from cachepact.protocol.terms import Offer, Terms


def write_template(file: AnyPath, cdns: Iterable[str] | str = ()) -> None:
    """Write a small deal as an Excel workbook with notes, to fill in.

    Args:
        file: A new file whose name ends in ``.xlsx``.
        cdns: The CDNs to give sheets of their own.

    Returns:
        Nothing.

    Raises:
        InputError: The file exists, or a name cannot be used.

    Examples:
        >>> import cachepact
        >>> cachepact.write_template("deal.xlsx")
        >>> cachepact.ccr("deal.xlsx").status
        'agreed'
    """
    from cachepact.inputs.deal import template

    template.write_template(path_of(file, "file"), list_of(cdns))


def check(folder: AnyPath, mode: Mode = "dcr") -> "Findings":
    """Validate an input folder, and summarise a good one.

    Args:
        folder: A deal or plan folder, a deal's workbook, or one party's part of a deal.
        mode: For a deal, the mode of bargaining that it must be fit for.

    Returns:
        Its ``kind`` (``"deal"``, ``"plan"``, ``"cp"`` or ``"cdn"``), and ``facts``, which are pairs
        of a name and a value in words.

    Raises:
        InputError: Its ``problems`` list everything that is wrong.

    Examples:
        >>> import cachepact
        >>> cachepact.write_template("deal.xlsx")
        >>> cachepact.check("deal.xlsx").kind
        'deal'
    """
    from cachepact.inputs.check import check_folder

    return check_folder(path_of(folder, "folder"), mode)


def write_config(
    role: str,
    out: AnyPath | None = None,
    *,
    mediator: str = "127.0.0.1:7443",
    bind: str | None = None,
    terms: AnyPath | None = None,
    name: str | None = None,
    forecast: AnyPath | None = None,
    sealed: bool = False,
    force: bool = False,
) -> Path:
    """Write a commented config for one of the three processes, as ``cachepact init`` does.

    Args:
        role: ``"cp"``, ``"cdn"`` or ``"mediator"``.
        out: The file to write, by default ``ROLE.toml``.
        mediator: The ``HOST:PORT`` that the agents dial.
        bind: Where the mediator listens, by default on loopback.
        terms: A ``terms.toml`` or a workbook to take the terms from. Without it they are examples.
        name: A CDN's name in the terms.
        forecast: The results of an earlier bargain, from whose rebate a comment in the config
            proposes a ``rebate_cap``. Without them the CP's tables give a ceiling, if they are
            beside the terms or in ``data`` beside the config.
        sealed: Negotiate by sealed bids. Every config must then say so.
        force: Replace a config at ``out``.

    Returns:
        The config's path.

    Raises:
        InputError: ``out`` may not be replaced, or the terms or an argument are not valid.

    Examples:
        >>> import cachepact
        >>> cachepact.write_config("cp", mediator="mediator.example:7443").name
        'cp.toml'
    """
    from cachepact.agreement.keys.certificates import ROLES
    from cachepact.runtime.pairing.requests import check_names
    from cachepact.runtime.templates import config_text, example_terms, own_offer

    if role not in ROLES:
        raise InputError(f"the role {role!r} is not one of {', '.join(ROLES)}")
    out = path_of(f"{role}.toml" if out is None else out, "out")
    if out.exists() and not force:
        raise InputError(f"{out} exists; name another file, or pass --force")
    if bind and role != "mediator":
        raise InputError("only the mediator listens, so only its config takes --bind")
    if forecast is not None and role == "mediator":
        raise InputError("the mediator need not know the rebate cap, so --forecast is for an agent")
    file = None if terms is None else path_of(terms, "terms")
    if out.exists() and (out.suffix == ".key" or (file and file.exists() and out.samefile(file))):
        raise InputError(f"{out} is not a config; name another file")
    stated = example_terms(name) if file is None else config_terms(role, file, out.parent / "data")
    check_names(stated)
    caps = {}
    if role != "mediator":
        offers = stated.bargaining if role == "cp" else (own_offer(stated, name),)
        results = None if forecast is None else path_of(forecast, "forecast")
        caps = _proposed_caps(stated, offers, results, file, out.parent if role == "cp" else None)
    text = config_text(role, stated, mediator, bind, name, caps, sealed=sealed)
    keep_previous(out)
    write_durably(out, text.encode())
    return out


def config_terms(role: str, file: Path, data: Path) -> "Terms":
    """Read the terms for a config. An agent's price must be for the unit of size in ``data``."""
    from cachepact.formats.text.toml import read_toml
    from cachepact.formats.text.units import unit_to_sign
    from cachepact.formats.workbooks.paths import is_workbook
    from cachepact.inputs.deal.headers import party_units, terms_units
    from cachepact.inputs.terms import read_terms, terms_from

    stated = read_terms(file) if is_workbook(file) else terms_from(read_toml(file), str(file))
    if role != "mediator" and (units := terms_units(file, stated)):
        return stated.with_unit(unit_to_sign(units | party_units(data, is_cp=role == "cp")))
    return stated


def _proposed_caps(
    terms: "Terms",
    offers: Sequence["Offer"],
    results: Path | None,
    file: Path | None,
    cp_home: Path | None,
) -> dict[str, "Proposal"]:
    """Propose a rebate cap for each offer that has none, if anything is known to base it on.

    Args:
        file: Where the terms are from, unless they are examples.
        cp_home: The folder of the config, if that is the CP's.
    """
    from cachepact.formats.table_files import find_table
    from cachepact.formats.workbooks.paths import is_workbook
    from cachepact.inputs.deal.layout import find_shares

    wanted = [offer for offer in offers if offer.bargains and offer.rebate_cap is None]
    if results is not None:
        from cachepact.billing.proposal import from_forecast

        if not wanted:
            warn_user("--forecast is ignored, as the terms already state a `rebate_cap`.")
        return {o.name: from_forecast(results, terms, o, is_example=not file) for o in wanted}
    if file is None or not wanted:
        return {}
    deal = file if is_workbook(file) else file.parent
    places = [*([(cp_home, "data")] if cp_home else []), (deal, "cp")]
    for root, part in (place for place in places if find_table(Path(*place), "users")):
        from cachepact.billing.proposal import from_tables

        try:
            caps = from_tables(root / part, find_shares(root), terms)
        except InputError as error:
            warn_user(f"no rebate cap is proposed from {root / part}: {error.problems[0]}")
        else:
            return {offer.name: caps[offer.name] for offer in wanted if offer.name in caps}
    return {}
