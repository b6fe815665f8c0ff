"""Why there is or is not a deal, in the same words for the central and the private form."""

from collections.abc import Sequence

from cachepact.protocol.terms import CP, ONLY_CDN

FAIR = "every party gains, and the split is proven fair to within the gap"
NOT_FOUND_WITH_CACHES = (
    "no deal was found by re-placing the caches either; this is not a proof that none exists"
)
NO_PLACEMENT = "proven: no placement of the caches lets every party gain"
NOT_FOUND_IN_RANGE = (
    "no deal was found at the discounts tried; this is not a proof that none exists in the range"
)


def cannot_gain(parties: Sequence[str], cdns: int) -> str:
    reason = f"proven: {_listed(parties)} cannot gain at all on these terms"
    if cdns > len(parties) and CP not in parties:
        reason += f"; leave {'it' if len(parties) == 1 else 'them'} out to bargain without"
    return reason


def not_together(blockers: Sequence[str] = ()) -> str:
    reason = "proven: each party can gain alone, but not together"
    if blockers:
        reason += f"; there is a deal without {_listed(blockers, 'or')}"
    return reason


def at_limit(rounds: int, is_agreed: bool) -> str:
    limit = f"the limit of {rounds} round{'s' * (rounds != 1)}"
    if is_agreed:
        return f"{limit} came first; every party gains from this policy"
    return f"{limit} came before any policy that all accept"


def _listed(parties: Sequence[str], joint: str = "and") -> str:
    names = {CP: "the CP", ONLY_CDN: "the CDN"}
    return f" {joint} ".join(names.get(party, f"the CDN {party}") for party in parties)
