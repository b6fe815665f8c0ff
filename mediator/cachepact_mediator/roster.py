"""Who may join, and who is connected. A rejected peer has no effect on the negotiation."""

import asyncio
import re
from collections import Counter
from collections.abc import Callable, Mapping
from functools import partial
from itertools import chain

import grpc
from cryptography import x509

from cachepact import __version__
from cachepact.agreement.keys.certificates import Identity, validity_problem
from cachepact.agreement.keys.signing import PUBLIC_KEY
from cachepact.errors import InputError, Refusal
from cachepact.limits import MAX_CDNS, MAX_STREAMS
from cachepact.protocol.agenda import Agenda
from cachepact.protocol.terms import CP
from cachepact.runtime.events import emit, quote, warn
from cachepact.runtime.metrics import Meters
from cachepact.runtime.wire.capabilities import (
    CAPABILITIES,
    FORMAT_3,
    program_of,
    release_of,
    too_old,
)
from cachepact.runtime.wire.opening import decode_offers, encode_agenda
from cachepact.runtime.wire.stream import SMALL_MESSAGE_BYTES, VERSION, Stream, parse, version_clash
from cachepact.runtime.wire.transport import STREAM_ERRORS, Context
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb
from cachepact_mediator.config import MediatorConfig
from cachepact_mediator.link import Link
from cachepact_mediator.terms import check_clauses, check_offers

_HELLO_SECONDS = 30
_FINAL_STATUS_SECONDS = 2
_STREAMS_PER_PARTY = MAX_STREAMS // (MAX_CDNS + 2)
_FAILED = "it stopped for a reason that its own log gives"
_TURNED_AWAY = "its config does not agree with the mediator's{}, and its own log says how"


class _Rejected(Exception):
    def __init__(self, code: grpc.StatusCode, text: str) -> None:
        super().__init__(text)
        self.code = code


class _Differs(Refusal):
    """A party's setting is not the mediator's. Its counterparties may hear which key it is."""

    def __init__(self, key: str, values: str) -> None:
        super().__init__(f"different terms: {values}; make the configs agree")
        self.key = key


def _are_counterparties(one: str, other: str) -> bool:
    """Tell whether two parties deal with each other. Two CDNs do not."""
    return (one == CP) != (other == CP)


class Roster:
    """The parties that may join, and the streams of those that have.

    Attributes:
        parties: The CP, then the CDNs that bargain.
        released: The parties known to hold the result.
        agenda_of: A CDN's slice, once the CP has disclosed the agenda. None in blind mode.
        is_blind: None until the config, or a negotiation that has begun, decides it.
        outdated: The parties last turned away for lack of a capability.
        absences: By party, why it has refused or failed since it last accepted the opening.
    """

    def __init__(self, config: MediatorConfig, meters: Meters) -> None:
        self._config, self._meters = config, meters
        self.parties = (CP, *(offer.name for offer in config.terms.bargaining))
        self.released: set[str] = set()
        self.agenda_of: Callable[[str], Agenda] | None = None
        self.outdated: set[str] = set()
        self.absences: dict[str, str] = {}
        self.is_blind: bool | None = config.blind or None
        self._links: dict[str, Link] = {}
        self._streams: Counter[str] = Counter()
        self._joined = asyncio.Event()
        self._final_statuses: dict[str, tuple[grpc.StatusCode, str]] = {}

    @property
    def links(self) -> dict[str, Link]:
        """The parties' live streams."""
        return {party: link for party, link in self._links.items() if not link.ended.done()}

    async def change(self) -> None:
        """Wait until a party joins."""
        await self._joined.wait()

    async def link(self, party: str) -> Link:
        while party not in self.links:
            await self.change()
        return self.links[party]

    def describe(self, party: str) -> str:
        """Name an absent party, with the cause if it is known."""
        if party in self.outdated:
            return f"{party} (too old: upgrade {program_of(party)})"
        return f"{party} ({self.absences[party]})" if party in self.absences else party

    def report_absence(self, party: str, cause: str) -> None:
        """Tell those who deal with ``party`` why they have to wait for it."""
        if self.absences.get(party) != cause:
            self.absences[party] = cause
            for other, link in self.links.items():
                if _are_counterparties(party, other) and FORMAT_3 in link.capabilities:
                    link.redial()

    def _absences_for(self, party: str) -> dict[str, str]:
        """Return why each counterparty is absent. One of several CDNs is told no cause."""
        may_know = self._config.may_know(party)
        absent = (other for other in self.absences if _are_counterparties(party, other))
        return {other: self.absences[other] if may_know else _FAILED for other in absent}

    def counterparties(self, party: str) -> list[Link]:
        """Return the latest stream of each party that deals with ``party``."""
        return [link for name, link in self._links.items() if _are_counterparties(name, party)]

    async def slice_message(self, cdn: Link) -> pb.Agenda:
        agenda_of, is_slice = self.agenda_of, len(self._config.terms.offers) > 1
        assert agenda_of is not None
        return await asyncio.to_thread(
            lambda: encode_agenda(
                agenda_of(cdn.party), is_slice=is_slice, by_plane=cdn.reads_planes
            )
        )

    async def dismiss(self, code: grpc.StatusCode, causes: Mapping[str, str]) -> None:
        """Tell each party why the negotiation has failed.

        gRPC hides a stream's status from an agent that is writing just as it arrives. That agent
        dials again at once, so the server stays up briefly to give it the same status.
        """
        self._final_statuses = {party: (code, cause) for party, cause in causes.items()}
        links = self.links
        for party, link in links.items():
            link.end(*self._final_statuses[party])
        if any(link.is_busy for link in links.values()):
            await asyncio.sleep(_FINAL_STATUS_SECONDS)

    async def serve(self, _chunks: object, context: Context) -> None:
        """Handle one call of ``Negotiate``. The stream ends when this returns."""
        try:
            party = self._authenticate(context)
            self._streams[party] += 1
            try:
                if self._streams[party] > _STREAMS_PER_PARTY:
                    code = grpc.StatusCode.RESOURCE_EXHAUSTED
                    raise _Rejected(code, f"{party} has too many streams open")
                code, text = await self._handshake(party, Stream(context.read, context.write))
            finally:
                self._streams[party] -= 1
        except _Rejected as refusal:
            code, text = refusal.code, quote(str(refusal))
            self._meters.refusals += 1
            warn("refused", f"refused {context.peer()}: {text}")
        except (TimeoutError, *STREAM_ERRORS):
            code, text = grpc.StatusCode.UNAVAILABLE, "no hello came"
        context.set_code(code)
        context.set_details(text)

    def _authenticate(self, context: Context) -> str:
        denied = grpc.StatusCode.PERMISSION_DENIED
        try:
            (pem,) = context.auth_context()["x509_pem_cert"]
            certificate = x509.load_pem_x509_certificate(pem)
            identity = Identity.of(certificate.subject)
        except (KeyError, ValueError) as error:
            raise _Rejected(denied, f"the certificate names no party: {error}") from None
        if problem := validity_problem(certificate):  # A connection can outlive its certificate.
            raise _Rejected(denied, f"the certificate {problem}; have it signed again")
        if identity.name not in self.parties:
            raise _Rejected(
                denied,
                f"{identity} is not a party to this negotiation; the mediator's config must have "
                "a [cdn.NAME] table with the name in the certificate",
            )
        if identity.role != ("cp" if identity.name == CP else "cdn"):
            raise _Rejected(denied, f"{identity.name!r} is certified in the wrong role")
        return identity.name

    async def _handshake(self, party: str, stream: Stream) -> tuple[grpc.StatusCode, str]:
        hello = pb.Hello()
        try:
            async with asyncio.timeout(_HELLO_SECONDS):
                hello = parse(pb.AgentMessage, await stream.receive(SMALL_MESSAGE_BYTES)).hello
            link = self._admit(party, hello, stream)
        except (InputError, Refusal) as error:
            if not (hello.check or party in self.links or party in self.outdated):
                about = f" about `{error.key}`" if isinstance(error, _Differs) else ""
                self.report_absence(party, _TURNED_AWAY.format(about))
            raise _Rejected(grpc.StatusCode.FAILED_PRECONDITION, str(error)) from None
        welcome = pb.Welcome(
            version=VERSION,
            release=__version__,
            outdated=[p for p in sorted(self.outdated) if _are_counterparties(p, party)],
            capabilities=CAPABILITIES,
            absences=self._absences_for(party),
        )
        if hello.check:
            for other in self.counterparties(party):
                welcome.signing_keys[other.party] = other.signing_key
            if party != CP and self.agenda_of:
                welcome.agenda.CopyFrom(await self.slice_message(link))
        await stream.send(pb.MediatorMessage(welcome=welcome).SerializeToString())
        if party in self._final_statuses:
            return self._final_statuses[party]
        if hello.check or party in self.released:
            return grpc.StatusCode.OK, ""
        return await self._register(link)

    def _admit(self, party: str, hello: pb.Hello, stream: Stream) -> Link:
        if hello.version != VERSION:
            raise Refusal(version_clash(VERSION, hello.version))
        if hello.mode != self._config.mode:
            raise _Differs(
                "mode",
                f"the mode is {self._config.mode} at the mediator and {hello.mode} at {party}",
            )
        self._check_capabilities(party, hello)
        if hello.sealed != self._config.sealed:
            raise _Differs(
                "sealed",
                f"`sealed` is {str(self._config.sealed).lower()} at the mediator "
                f"and {str(hello.sealed).lower()} at {party}",
            )
        self._check_blind(party, hello.blind)
        config = self._config.blinded if hello.blind else self._config
        offers = decode_offers(hello.offers, blind=hello.blind)
        check_offers(config.terms, party, offers)
        check_clauses(config.clauses(party), party, hello.clauses)
        if not re.fullmatch(PUBLIC_KEY, hello.signing_key):
            raise Refusal("the signing key is malformed")
        link = Link(party, offers, hello.signing_key, stream, self._meters.transcript)
        link.on_failure = partial(self.report_absence, party, _FAILED)
        link.release = quote(release_of(hello.release, hello.capabilities))
        link.capabilities = tuple(hello.capabilities)
        link.needs = tuple(name for name in hello.needs if name in CAPABILITIES)
        link.key_share = hello.key_share if hello.blind else None
        for other in () if hello.check else self._others(party):
            if missing := [name for name in link.needs if name not in other.capabilities]:
                self.outdated.add(other.party)
                text = too_old(missing, other.party, program_of(other.party))
                warn("refused", f"refused {other.party}: {text}", party=other.party)
                other.end(grpc.StatusCode.FAILED_PRECONDITION, text)
        return link

    def _others(self, party: str) -> list[Link]:
        return [link for link in self.links.values() if link.party != party]

    def _check_blind(self, party: str, asks: bool) -> None:
        """Refuse a party unless its ``blind`` matches the config, or else the first to join."""
        others = {link.is_blind for link in self._others(party)}
        if self.is_blind == (not asks) or (not asks) in others:
            where = "at another party" if self.is_blind is None else "in the negotiation under way"
            if self._config.blind:
                where = "at the mediator, whose config says so or has no price,"
            raise _Differs(
                "blind",
                f"`blind` is {str(not asks).lower()} {where} and {str(asks).lower()} at {party}",
            )

    def _check_capabilities(self, party: str, hello: pb.Hello) -> None:
        needs = dict.fromkeys(chain(self._config.needs, *(o.needs for o in self._others(party))))
        if not (missing := [name for name in needs if name not in hello.capabilities]):
            self.outdated.discard(party)
            return
        if party not in self.outdated and party not in self.links:
            self.outdated.add(party)
            for other, link in self.links.items():
                if _are_counterparties(party, other):
                    link.redial()
        raise Refusal(too_old(missing, party, program_of(party)))

    async def _register(self, link: Link) -> tuple[grpc.StatusCode, str]:
        party, release, meters = link.party, link.release, self._meters
        if party in self._links:
            text = f"another process has connected as {party}, and has taken this one's place"
            self._links[party].end(grpc.StatusCode.ABORTED, text)
        self._links[party] = link
        meters.connected, meters.connections = len(self.links), meters.connections + 1
        emit("joined", f"{party} has joined: version {release}", party=party, release=release)
        self._joined.set()
        self._joined = asyncio.Event()
        try:
            return await asyncio.shield(link.ended)
        finally:  # gRPC cancels the handler when the peer is gone.
            link.end(grpc.StatusCode.UNAVAILABLE)
            meters.connected = len(self.links)
            emit("left", f"a stream of {party} has ended", party=party)
