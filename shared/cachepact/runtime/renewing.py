"""What a renewal takes from a party's last results, and how its tables are then read."""

from contextlib import suppress
from functools import partial
from pathlib import Path

from cachepact.agreement.digests import agenda_digest
from cachepact.agreement.renewal import read_predecessor
from cachepact.agreement.verification import signed_results
from cachepact.bargaining.renewal import Lists, as_disclosed, carried_over
from cachepact.errors import CachepactError, InputError
from cachepact.inputs.deal.reader import Renewal
from cachepact.outputs.manifest import TRANSCRIPT
from cachepact.outputs.notices import warn_user
from cachepact.outputs.results import party_folder
from cachepact.protocol.terms import CP
from cachepact.runtime.transcript_header import read_header, renews


def earlier_lists(folder: Path) -> Lists:
    """Read the lists of the deal in one party's results, checked against its signatures.

    The agreement signs the reference lists, but only the transcript holds all of them.
    """
    try:
        signed = signed_results(folder)
    except CachepactError as error:
        raise InputError(f"cannot follow {folder}: {error}") from None
    copy, shown = signed.agreement, [row[:2] for row in signed.policy]
    with suppress(CachepactError, OSError):
        agenda = read_header(folder / TRANSCRIPT).agenda
        if agenda_digest(agenda) == copy.parts[copy.holder].agenda:
            return Lists.of(agenda, shown)
    if copy.format == 1:
        shown, known = [], "nothing is known of its reference lists"
    else:
        known = "of its reference lists only the titles that it still showed are known"
    warn_user(f"{folder / TRANSCRIPT} does not hold the last deal's agenda, so {known}.")
    return Lists.partly([item for item, _ in signed.catalogue], shown, [*signed.discounted])


def renewal_of(last: Path) -> Renewal:
    """Return how to read a deal that is to follow the whole output of ``negotiate``."""
    folder = party_folder(last, CP)
    cdns = tuple(read_predecessor(folder).cdn_parts)
    return Renewal(partial(carried_over, earlier=earlier_lists(folder)), cdns)


def renewal_behind(results: Path) -> Renewal | None:
    """Return how the deal was read that led to the CP's ``results``, if it was a renewal."""
    if not renews(results):
        return None
    if not (results / TRANSCRIPT).is_file():
        raise InputError(f"{results} lacks {TRANSCRIPT}, which holds a renewal's reference lists")
    parts = read_predecessor(results).cdn_parts
    cdns = tuple(name for name, part in parts.items() if part.clauses and part.clauses.follows)
    return Renewal(partial(as_disclosed, disclosed=read_header(results / TRANSCRIPT).agenda), cdns)
