"""``verify``, for an agreement or for invoices. Without bids it imports no numerical library."""

import os
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import overload

from cachepact.agreement import verification
from cachepact.agreement.verification import Verification
from cachepact.api.arguments import AnyPath, list_of
from cachepact.billing.stored import Invoice
from cachepact.billing.verification import verify_invoices
from cachepact.errors import InputError
from cachepact.formats.paths import path_of
from cachepact.outputs.manifest import AGREEMENT, INVOICE

_Keys = Mapping[str, str] | None


@overload
def verify(folder: Invoice, keys: _Keys = None) -> Invoice: ...
@overload
def verify(folder: AnyPath, keys: _Keys = None) -> Verification | Invoice: ...
@overload
def verify(folder: AnyPath, keys: _Keys = None, *, bids: Iterable[AnyPath]) -> Verification: ...
@overload
def verify(
    folder: list[AnyPath] | tuple[AnyPath, ...], keys: _Keys = None
) -> tuple[Invoice, ...]: ...
def verify(
    folder: AnyPath | Iterable[AnyPath],
    keys: _Keys = None,
    *,
    bids: Iterable[AnyPath] | None = None,
) -> Verification | Invoice | tuple[Invoice, ...]:
    """Check the signatures of an agreement or of invoices, and that the tables are those signed.

    Args:
        folder: One party's results, or the whole output of ``negotiate`` or ``demo``. Or an
            ``Invoice`` or its folder, or a list of those, of which only copies may overlap.
        keys: By party, the public key expected, or the path of its ``signing.pub``. Each of these
            parties must have signed.
        bids: After sealed bids, every party's file ``bid``. The deal is solved again from them, to
            find its ``true_gap``. The mediator's results will do, which have no id and no price.

    Returns:
        A ``Verification`` for an agreement, an ``Invoice`` for an invoice, and a tuple of them
        for a list.

    Raises:
        InputError: A folder holds no agreement or invoice.
        CachepactError: A check fails, nobody has signed an invoice, or the mediator has
            understated the gap.

    Examples:
        >>> import cachepact
        >>> cachepact.write_template("deal.xlsx")
        >>> _ = cachepact.negotiate("deal.xlsx", "results")
        >>> sorted(cachepact.verify("results").keys)
        ['cdn', 'cp']
        >>> _ = cachepact.negotiate("deal.xlsx", "sealed", sealed=True)
        >>> checked = cachepact.verify("sealed/mediator", bids=["sealed/cp/bid", "sealed/cdn/bid"])
        >>> checked.true_gap <= checked.gap
        True
    """
    folders = [path_of(own, "folder") for own in list_of(folder)]
    if not folders:
        raise InputError("name at least one folder to verify")
    if bids is not None:
        if len(folders) > 1:
            raise InputError("bids are checked against one agreement, so name one folder")
        return verification.verify(
            folders[0], keys, [path_of(own, "bids") for own in list_of(bids)]
        )
    if not isinstance(folder, str | os.PathLike):
        return verify_invoices(folders, keys)
    if Path(folder, INVOICE).exists() and not Path(folder, AGREEMENT).exists():
        return verify_invoices(folders, keys)[0]
    return verification.verify(folder, keys)
