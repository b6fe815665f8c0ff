"""``settle``: the invoice under an agreement, from a CDN's logs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

from cachepact.agreement.keys.folder import read_signing_key
from cachepact.api.arguments import (
    AnyPath,
    Number,
    Progress,
    Time,
    list_of,
    paths_among,
)
from cachepact.api.log_options import LogOptions, Names, Pairs, sample_rate_given
from cachepact.billing.contract import read_contract
from cachepact.billing.doubts import carried_doubts, check_reading, refuse_sample
from cachepact.billing.drift import Drift, measure_drift
from cachepact.billing.invoice import signer_of
from cachepact.billing.ledger import Ledger, classify, open_ledger
from cachepact.billing.period import billing_period, carried_on
from cachepact.billing.stored import Invoice, covered_time
from cachepact.billing.tagging import check_tagging
from cachepact.billing.verification import read_invoice
from cachepact.billing.writing import invoice_summary, write_invoice
from cachepact.errors import InputError
from cachepact.formats.logs import LogSource, LogSpec, read_logs
from cachepact.formats.logs.sampling import require_whole, warn_if_thinned
from cachepact.formats.paths import path_of
from cachepact.formats.workbooks.paths import require_folder
from cachepact.outputs.files import atomic_folder, check_destination, refuse_inputs, write_summary
from cachepact.outputs.manifest import AGREEMENT
from cachepact.outputs.notices import keeping_notices, warnings_so_far
from cachepact.outputs.page import write_report

if TYPE_CHECKING:
    from cachepact.billing.outcome import Outcome


@dataclass(frozen=True, eq=False)
class SettledInvoice(Invoice):
    """An invoice just drawn up, which still has the traffic behind it.

    Attributes:
        source: What the logs held, in words.
        doubts: What had to be guessed, each with the option that settles it.
    """

    source: str
    doubts: tuple[str, ...]
    drift: Drift = field(repr=False)
    _ledger: Ledger = field(repr=False)
    _spec: LogSpec = field(repr=False)
    _scheduler: str | None = field(repr=False)
    _notices: tuple[str, ...] = field(default_factory=warnings_so_far, repr=False)

    def summary(self) -> dict[str, Any]:
        return invoice_summary(self.statement, self._ledger, self.drift, len(self.doubts))

    def outcome(
        self,
        data: AnyPath,
        out: AnyPath | None = None,
        *,
        before: "LogSource | Iterable[LogSource] | None" = None,
        force: bool = False,
        progress: Progress | None = None,
    ) -> "Outcome":
        """Compare the party's forecast with what the deal brought it. The result is private.

        This is a step of its own, so that no notice about private tables reaches the invoice.

        Args:
            data: The party's tables, or the deal's. For all of ``negotiate``'s output, the CP's.
            out: A folder for the report, which only its owner can read.
            before: A CDN's logs from before the deal, to compare with in place of the model.
            force, progress: As for ``settle``.
        """
        from cachepact.billing.outcome import measure_outcome  # It loads the solvers.

        require_folder(data := path_of(data, "data"), "--data")
        ledger, logs, earlier = self._ledger, list_of(before), None
        if out is not None:
            check_apart(self.folder, out := path_of(out, "out"))
            check_out(out, logs, force=force)
        with keeping_notices(self._notices):
            if logs:
                spec = replace(self._spec, start=None, end=ledger.start)
                with read_logs(logs, spec, progress, scheduler=self._scheduler) as log:
                    require_whole(log, "its traffic cannot be compared with the billed one")
                    earlier = classify(log, ledger.contract)
            outcome = measure_outcome(ledger, data, earlier)
            if out is not None:
                with atomic_folder(out, force=force, kind="outcome", private=True) as staging:
                    write_report(staging, outcome.page())
                    write_summary(staging, outcome.summary())
        return outcome


def settle(
    results: AnyPath,
    logs: "LogSource | Iterable[LogSource]",
    out: AnyPath,
    *,
    item: str | None = None,
    fields: Pairs | None = None,
    request_size: Number | None = None,
    start: Time | None = None,
    end: Time | None = None,
    log_format: str | None = None,
    hosts: Names | None = None,
    cache_statuses: Pairs | None = None,
    assume: Pairs | None = None,
    overlap: str | None = None,
    sample_rate: Number | None = None,
    cdn: str | None = None,
    keys: Mapping[str, str] | None = None,
    sign: AnyPath | None = None,
    against: AnyPath | None = None,
    follows: AnyPath | None = None,
    accept_untagged: bool = False,
    scheduler: str | None = None,
    force: bool = False,
    progress: Progress | None = None,
) -> SettledInvoice:
    """Verify an agreement, and draw up the invoice for a CDN's logs under it.

    Args:
        results: The CP's or a CDN's results, or the whole output of ``negotiate``.
        logs: One CDN's DataFrames of requests, log files, folders, or prefixes in S3.
        out: The folder to write the invoice to. It may be shared.
        item, fields, request_size, log_format, hosts, cache_statuses, assume, overlap: How to read
            the logs, as for ``import_cdn``.
        start, end: Bill only the requests from ``start`` until just before ``end``, in UTC.
        sample_rate: 1, to confirm that a log which looks like a sample is whole.
        cdn: Whose logs they are, if the deal has several CDNs.
        keys: By party, the public key expected, or the path of its ``signing.pub``.
        sign: The folder of keys with which this party signed the agreement, to sign the invoice.
            Nothing is signed while anything in the logs has to be guessed.
        against: The other party's invoice. This one must match it, and keeps its signature.
        follows: The last invoice. This one names it, starts where it ends, and carries on from
            what it has used of a rebate cap and of tiers.
        accept_untagged: Bill a log even if its plays lose their tag after the manifest.
        scheduler, progress: As for ``import_cdn``.
        force: Allow an ``out`` that is not empty.

    Returns:
        An ``Invoice`` with two things more. Its ``doubts`` list what was guessed. Its method
        ``outcome(data, out=None, before=None)`` tells whether the deal paid, in a result whose
        ``to_frame()`` has the figures.

    Raises:
        InputError: There is no agreement, a log cannot be billed, or an argument is not valid.
        CachepactError: The agreement fails its checks, or the bill is not that of ``against``.

    Examples:
        >>> import cachepact
        >>> import pandas as pd
        >>> cachepact.write_template("deal.xlsx")
        >>> cachepact.create_keys("keys", "cdn")
        >>> deal = cachepact.negotiate("deal.xlsx", "results", sign={"cdn": "keys"})
        >>> user, item, _ = deal.policy.iloc[0]
        >>> log = pd.DataFrame([{"time": "2026-03-01", "item": item, "cachepact": user}])
        >>> log = log.assign(method="GET", status=200, bytes=10**12)
        >>> invoice = cachepact.settle("results", log, "invoice", sign="keys")
        >>> cachepact.verify(invoice).signed_by
        ('cdn',)
    """
    sources, out = list_of(logs), path_of(out, "out")
    reading = LogOptions.among(locals())
    check_out(out, sources, force=force)
    refuse_sample(sample_rate_given(sample_rate))
    with keeping_notices():
        contract = read_contract(path_of(results, "results"), cdn, keys)
        # These are checked before the logs are read, which can take long.
        key = None if sign is None else read_signing_key(path_of(sign, "sign"))
        if key:
            signer_of(key, contract.agreement.parts[contract.cdn].parties)
        theirs = None if against is None else read_invoice(path_of(against, "against"))
        last = None if follows is None else read_invoice(path_of(follows, "follows"))
        spec = reading.spec()
        first, after = billing_period(contract, spec.start, spec.end, last)
        contract = carried_on(contract, first, last)
        carried = carried_doubts(contract, last, is_signed=key is not None)
        billed = replace(spec, start=first, end=after)
        with read_logs(sources, billed, progress, scheduler=scheduler) as log:
            check_reading(log, is_signed=key is not None)
            followed = last.statement.bill.digest if last else None
            ledger = open_ledger(log, contract, first, after, followed)
            check_tagging(log, accept=accept_untagged)
            if sample_rate is None and not log.sample_rates:
                warn_if_thinned(log, ledger.rows, "Then the invoice is for too little.")
        doubts = (*log.doubts, *carried)
        drift = measure_drift(ledger)
        statement = write_invoice(
            out, ledger, drift, key=key, against=theirs, guesses=len(doubts), force=force
        )
        span = covered_time(statement.bill, ledger.rows["day"].unique().to_list())
        pinned, source = frozenset(keys or ()), log.counts.describe()
        return SettledInvoice(
            out, statement, *span, pinned, source, doubts, drift, ledger, spec, scheduler
        )


def check_apart(out: Path, private: Path) -> None:
    """Refuse a folder for private figures that lies within the invoice's, or around it."""
    out, private = out.resolve(), private.resolve()
    if out.is_relative_to(private) or private.is_relative_to(out):
        raise InputError("--private must lie apart from --out, which is there to be shared")


def check_out(folder: Path, logs: Iterable[object], *, force: bool) -> None:
    """Refuse to write among the logs, a negotiation's results or input tables."""
    if any(map(folder.resolve().is_relative_to, paths_among(logs))):
        raise InputError(f"{folder} is among the logs; name another folder")
    if (folder / AGREEMENT).exists():
        raise InputError(f"{folder} holds a negotiation's results; name another folder")
    refuse_inputs(folder)
    check_destination(folder, force=force)
