"""Checking a stored agreement offline, in one party's folder or in all of a local run."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from datetime import datetime
from os import PathLike
from pathlib import Path

from cachepact.agreement.digests import rows_digest
from cachepact.agreement.document import Agreement
from cachepact.agreement.keys.signing import read_public_key
from cachepact.agreement.part import Term
from cachepact.agreement.renewal import handovers, read_renewal
from cachepact.agreement.tables import (
    AUDIENCE,
    BILLING_TABLES,
    CATALOGUE,
    DISCOUNTED,
    POLICY,
    Rows,
    SignedTable,
    rows_where,
)
from cachepact.agreement.transcript import read_entries
from cachepact.errors import CachepactError, InputError, Refusal
from cachepact.outputs.manifest import AGREEMENT, SUMMARY, TRANSCRIPT
from cachepact.outputs.results import party_folders
from cachepact.protocol.result import LINEARISATION
from cachepact.protocol.terms import CP, Conditions


@dataclass(frozen=True)
class Verification:
    """An agreement that has passed every check of ``verify``.

    Attributes:
        agreement: The digest that all its copies share.
        mode: What was bargained over, such as ``"dcr"``.
        terms: By CDN, its ``price``, ``discount`` and ``power``. Empty in a blind mediator's copy.
        keys: Each signer's public key.
        unpinned: The signers whose key nobody vouched for. Anyone could have made theirs.
        folders: The folders whose copy and policy were checked. A blind mediator's has no policy.
        transcripts: How many of them also hold a transcript, which leads to a signed head.
        format: The agreement's format. Format 1 signs neither conditions nor the discounted pairs,
            and format 2 neither the unit of size nor a handover.
        conditions: The ``start``, ``end``, ``currency`` and ``size_unit``, each None if not signed.
        follows: The digest of the agreement that this one follows, if it names one.
        gap: The sum of the regrets that the parties have signed. None in format 1. It is for the
            agreed discounts and caches.
        gap_covers: With reactive caches, what the gap is proven for in place of the exact gains.
        regrets: The signed regret of each party whose part was seen.
        handovers: By CDN, the moment at which this agreement takes over from the one it follows.
        renewed: By CDN, the moment at which a renewal has taken over from this agreement.
        sealed: Whether the parties gave sealed bids. ``gap`` is then the one that the mediator has
            signed, and only its word.
        true_gap: The gap that follows from the ``bids`` given to ``verify``, if any were.

    Examples:
        >>> import cachepact
        >>> cachepact.write_template("deal.xlsx")
        >>> _ = cachepact.negotiate("deal.xlsx", "results")
        >>> checked = cachepact.verify("results")
        >>> checked.mode, checked.unpinned
        ('dcr', ('cp', 'cdn'))
    """

    agreement: str
    mode: str
    terms: Mapping[str, Term]
    keys: Mapping[str, str]
    unpinned: tuple[str, ...]
    folders: tuple[Path, ...]
    transcripts: int
    format: int = 1
    conditions: Conditions = field(default_factory=Conditions)
    follows: str | None = None
    gap: float | None = None
    gap_covers: str | None = None
    regrets: Mapping[str, float] = field(default_factory=dict)
    handovers: Mapping[str, datetime] = field(default_factory=dict)
    renewed: Mapping[str, datetime] = field(default_factory=dict)
    sealed: bool = False
    true_gap: float | None = None

    @property
    def power(self) -> dict[str, float]:
        """Each party's bargaining power as a multiple of the CP's. Empty if all have the same."""
        power = {name: term.power for name, term in self.terms.items() if term.discount}
        return {CP: 1.0, **power} if set(power.values()) - {1.0} else {}


@dataclass(frozen=True)
class SignedResults:
    """One party's copy of an agreement, and the very rows that were checked against it."""

    agreement: Agreement
    policy: Rows
    discounted: Rows
    audience: Rows
    catalogue: Rows


def verify(
    folder: str | PathLike[str],
    keys: Mapping[str, str] | None = None,
    bids: Sequence[Path] | None = None,
) -> Verification:
    """Check an agreement's signatures, and that the tables beside it are the ones signed.

    Args:
        folder: One party's results, or the whole output of ``negotiate`` or ``demo``.
        keys: By party, the public key expected, or the path of its ``signing.pub``.
        bids: Every party's file ``bid``, to check the gap of a sealed deal.

    Raises:
        InputError: The folder holds no agreement.
        CachepactError: A check fails.
    """
    expected = _expected(keys)
    copies = {place: _signed_results(place).agreement for place in _signed_folders(Path(folder))}
    fullest = max(copies.values(), key=lambda copy: len(copy.parts))
    for place, copy in copies.items():
        if copy.digest != fullest.digest:
            raise CachepactError(f"{place} holds another agreement than the other folders")
        _check_keys(place / AGREEMENT, copy.parties, expected)
    parts = {party: part for copy in copies.values() for party, part in copy.parts.items()}
    renewed: dict[str, datetime] = {}
    for place, copy in copies.items():
        if not copy.parts.items() <= parts.items():
            raise CachepactError(f"{place} holds other parts of the agreement than another folder")
        renewal = read_renewal(place, copy)
        renewed |= handovers(renewal) if renewal else {}
    signers = {party: key for copy in copies.values() for party, key in copy.parties.items()}
    _check_signers(expected, signers)
    true_gap = None
    if bids is not None:
        from cachepact.agreement.arbitration import arbitrate  # It needs the numerical libraries.

        true_gap = arbitrate(fullest, bids)
    return Verification(
        agreement=fullest.digest,
        mode=fullest.mode,
        terms={name: term for part in parts.values() for name, term in part.terms.items()},
        keys=signers,
        unpinned=tuple(party for party in signers if party not in expected),
        folders=tuple(copies),
        transcripts=sum((place / TRANSCRIPT).exists() for place in copies),
        format=fullest.format,
        conditions=fullest.conditions,
        follows=fullest.follows,
        gap=fullest.gap,
        gap_covers=LINEARISATION if fullest.linearised else None,
        regrets={party: part.proof.regret for party, part in parts.items() if part.proof},
        handovers=handovers(fullest),
        renewed=renewed,
        true_gap=true_gap,
        sealed="bids" in fullest.model_fields_set,
    )


def signed_copy(folder: Path, keys: Mapping[str, str] | None) -> Agreement:
    """Verify and return an agent's copy of the agreement, without the files beside it."""
    copy = _read_copy(folder)
    _check_agent_copy(folder, copy, keys)
    return copy


def signed_results(folder: Path, keys: Mapping[str, str] | None = None) -> SignedResults:
    """Verify all that one party's folder holds under the signatures, and return it.

    Format 1 signs no table but the policy, so the others are then empty.
    """
    if (places := _signed_folders(folder)) != [folder]:
        raise InputError(f"name one party's results: {', '.join(map(str, places))}")
    signed = _signed_results(folder)
    _check_agent_copy(folder, signed.agreement, keys)
    return signed


def check_slice(folder: Path, signed: SignedResults, cdn: str) -> None:
    """Refuse the CP's tables unless their rows for one CDN are those of that CDN's own part."""
    part, agreement_format = signed.agreement.parts[cdn], signed.agreement.format
    audience = rows_where(signed.audience, 0, {cdn})
    users = {row[1] for row in audience}
    slices: dict[SignedTable, Rows] = {
        POLICY: rows_where(signed.policy, 0, users),
        DISCOUNTED: rows_where(signed.discounted, 0, users),
        AUDIENCE: audience,
        CATALOGUE: signed.catalogue,
    }
    digests = {POLICY.name: part.policy, **(part.tables or {})}
    for table, rows in slices.items():
        if digests.get(table.name) not in (None, rows_digest(table, rows, agreement_format)):
            raise CachepactError(
                f"{folder / table.file}: the agreement's parts disagree, as the rows for {cdn!r} "
                "are not those that it signed"
            )


def _signed_results(folder: Path) -> SignedResults:
    copy, policy = _check_folder(folder)
    digests = None if copy.is_withheld else copy.parts[copy.holder].tables
    if not digests:
        return SignedResults(copy, policy, [], [], [])
    rows = {t.name: signed_rows(folder, t, digests[t.name], copy.format) for t in BILLING_TABLES}
    signed = SignedResults(copy, policy, **rows)
    if copy.holder == CP and len(copy.parts[CP].terms) > 1:
        for cdn in copy.cdn_parts:
            check_slice(folder, signed, cdn)
    return signed


def _check_agent_copy(folder: Path, copy: Agreement, keys: Mapping[str, str] | None) -> None:
    if copy.is_withheld:
        raise InputError(
            f"{folder} is a blind mediator's, which holds no policy; name an agent's results"
        )
    check_pinned(folder / AGREEMENT, copy.parties, keys)


def check_pinned(path: Path, signers: Mapping[str, str], keys: Mapping[str, str] | None) -> None:
    """Refuse a document whose signers' keys are not those expected."""
    expected = _expected(keys)
    _check_keys(path, signers, expected)
    _check_signers(expected, signers)


def _expected(keys: Mapping[str, str] | None) -> dict[str, str]:
    return {party: read_public_key(str(key)) for party, key in (keys or {}).items()}


def _check_signers(expected: Mapping[str, str], signers: Mapping[str, str]) -> None:
    if absent := sorted(set(expected) - set(signers)):
        raise CachepactError(f"{absent[0]!r} is not a signer; they are {', '.join(signers)}")


def _signed_folders(folder: Path) -> list[Path]:
    if not folder.is_dir():
        raise InputError(f"{folder} is not a folder; name the one that holds {AGREEMENT}")
    if (folder / AGREEMENT).exists():
        return [folder]
    places = party_folders(folder)
    if not any((place / AGREEMENT).exists() for place in places):
        raise InputError(
            f"{folder} holds no {AGREEMENT}: only a negotiation that ends in a deal signs one"
        )
    if (folder / POLICY.file).exists():
        raise CachepactError(f"{folder / POLICY.file} is not signed: no {AGREEMENT} is beside it")
    results = (AGREEMENT, POLICY.file, SUMMARY)
    return [place for place in places if any((place / name).is_file() for name in results)]


def _read_copy(folder: Path) -> Agreement:
    try:
        copy = Agreement.parse((folder / AGREEMENT).read_bytes())
        copy.check()
    except Refusal as error:
        raise CachepactError(f"{folder / AGREEMENT}: {error}") from None
    except OSError as error:
        raise CachepactError(f"cannot read {error.filename}: {error.strerror}") from None
    return copy


def _check_folder(folder: Path) -> tuple[Agreement, Rows]:
    copy = _read_copy(folder)
    if copy.is_withheld and (folder / POLICY.file).exists():
        raise CachepactError(f"{folder / POLICY.file} is not signed by a blind mediator's copy")
    own = copy.parts.get(copy.holder)
    rows = signed_rows(folder, POLICY, own.policy, copy.format) if own else []
    if (folder / TRANSCRIPT).exists():
        signed = {copy.transcript, *(s.transcript for s in copy.signatures.values())}
        if not signed & {entry.head for entry in read_entries(folder / TRANSCRIPT)}:
            raise CachepactError(f"{folder / TRANSCRIPT} does not lead to a head that was signed")
    return copy, rows


def _check_keys(path: Path, signers: Mapping[str, str], expected: Mapping[str, str]) -> None:
    for party, key in signers.items():
        if expected.get(party, key) != key:
            raise CachepactError(f"{path}: {party!r} signed with {key}, not with the key expected")


def signed_rows(folder: Path, table: SignedTable, signed: str, agreement_format: int) -> Rows:
    """Read a table, and refuse it unless its digest is ``signed``."""
    rows = table.read(path := folder / table.file)
    if rows_digest(table, rows, agreement_format) != signed:
        raise CachepactError(f"{path} is not the {table.noun} that was signed")
    return rows
