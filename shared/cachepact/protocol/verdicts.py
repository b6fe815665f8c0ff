"""Why there is or is not a deal, by the same rules for the central and the private form."""

from collections.abc import Sequence
from dataclasses import dataclass

from cachepact.protocol.result import BLOCKED, DECLINED, Status
from cachepact.protocol.terms import CP, ONLY_CDN


@dataclass(frozen=True)
class Verdict:
    """The status with which a bargain ends, its reason, and the CDNs that block a deal."""

    status: Status
    reason: str
    blockers: tuple[str, ...] = ()

    def blocked_by(self, blockers: Sequence[str]) -> "Verdict":
        """Add the CDNs without any one of which the others have a deal."""
        detail = f"{BLOCKED}{_listed(blockers, 'or')}" if blockers else ""
        return Verdict(self.status, self.reason + detail, tuple(blockers))


FAIR = Verdict("agreed", "every party gains, and the split is proven fair to within the gap")
LOCALLY_FAIR = Verdict(
    "agreed",
    "every party gains on the exact model of the LRU caches; the gap covers that model linearised "
    "at this policy, so a quite different policy may be fairer",
)
WIDE_GAP = 0.01
"""From this gap on, a deal gets a caveat even if the negotiation met its target."""
STALLED_ON_LRU = Verdict(
    "agreed",
    "every party gains, but on LRU caches the rounds need not reach the gap asked for, and these "
    "did not",
)
WIDE_TARGET = Verdict("agreed", "every party gains, but the gap allowed was wide")
NOT_FOUND_ON_LRU = Verdict(
    "undecided",
    "no deal was found that pays on the LRU caches; this is not a proof that none exists",
)
NOT_TOGETHER = Verdict("no_deal", "proven: each party can gain alone, but not together")
NOT_FOUND_WITH_CACHES = Verdict(
    "undecided",
    "no deal was found by re-placing the caches either; this is not a proof that none exists",
)
NO_POLICY = Verdict("no_deal", "proven: no policy lets every party gain on these terms")
NO_PLACEMENT = Verdict("no_deal", "proven: no content of the caches lets every party gain")
NOT_FOUND_IN_RANGE = Verdict(
    "undecided",
    "no deal was found at the discounts tried; this is not a proof that none exists in the range",
)


CANNOT_GAIN, ROUND_LIMIT = "cannot gain at all", "the limit of"
"""The words by which a report knows these reasons, since a summary keeps only their text."""


def cannot_gain(parties: Sequence[str], cdns: int) -> Verdict:
    """Return the verdict for parties that could not gain even on their own."""
    reason = f"proven: {_listed(parties)} {CANNOT_GAIN} on these terms"
    if cdns > len(parties) and CP not in parties:
        reason += f"; leave {'it' if len(parties) == 1 else 'them'} out to bargain without"
    return Verdict("no_deal", reason, tuple(parties) if cdns > 1 and CP not in parties else ())


UNCONFIRMED = (
    "the gain is not confirmed, as titles are large beside the LRU caches and a simulation falls "
    "short, or as the log is too short to rule out a loss"
)


def declined(parties: Sequence[str], cdns: int, figures: Sequence[str] = ()) -> Verdict:
    """Name the CDNs that decline a final policy. Only an owner of all the data adds figures."""
    reason = f"{NOT_FOUND_ON_LRU.reason}{DECLINED}{_listed(parties)}: {UNCONFIRMED}"
    return Verdict("undecided", "; ".join([reason, *figures]), tuple(parties) if cdns > 1 else ())


def explain_gap(verdict: Verdict, gap: float | None, target: float) -> Verdict:
    """Return the verdict, or one that names the cause of a wide gap.

    Only the mediator knows the ``target``. Only on reactive caches can the rounds end short of it.
    """
    if verdict not in (FAIR, LOCALLY_FAIR) or gap is None or gap < WIDE_GAP:
        return verdict
    return STALLED_ON_LRU if gap > target else WIDE_TARGET


def at_limit(rounds: int, is_agreed: bool) -> Verdict:
    limit = f"{ROUND_LIMIT} {rounds} round{'' if rounds == 1 else 's'}"
    if is_agreed:
        return Verdict("agreed", f"{limit} came first; every party gains from this policy")
    return Verdict("undecided", f"{limit} came before any policy that all accept")


def _listed(parties: Sequence[str], joint: str = "and") -> str:
    names = {CP: "the CP", ONLY_CDN: "the CDN"}
    return f" {joint} ".join(names.get(party, f"the CDN {party}") for party in parties)
