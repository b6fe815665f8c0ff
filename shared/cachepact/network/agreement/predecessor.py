"""The agreement that a new one follows."""

from pathlib import Path

from cachepact.errors import InputError, Refusal
from cachepact.network.agreement.document import Agreement, Clauses
from cachepact.outputs.manifest import AGREEMENT
from cachepact.outputs.notices import announce
from cachepact.protocol.terms import Conditions, moment_text


def read_predecessor(folder: Path, conditions: Conditions) -> Agreement:
    """The agreement in one party's earlier results. Its keys may have been replaced since."""
    try:
        agreement = Agreement.parse((folder / AGREEMENT).read_bytes())
        agreement.check()
    except OSError as error:
        raise InputError(
            f"cannot follow {folder / AGREEMENT}: {error.strerror}; name the results of a "
            "negotiation that ended in a deal"
        ) from None
    except Refusal as error:
        raise InputError(f"cannot follow {folder / AGREEMENT}: {error}") from None
    earlier = agreement.conditions
    if earlier.end and conditions.start and conditions.start < earlier.end:
        announce(
            f"the new period starts at {moment_text(conditions.start)}, before the agreement that "
            f"it follows ends at {moment_text(earlier.end)}; settle no request under both."
        )
    return agreement


def clauses_for(party: str, conditions: Conditions, predecessor: Agreement | None) -> Clauses:
    """A CDN that had no part in the earlier agreement does not hear of it."""
    follows = predecessor.statement if predecessor and party in predecessor.parties else None
    return Clauses(**conditions.texts(), follows=follows)
