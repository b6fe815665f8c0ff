"""Keys and configs for each process of a local run. No private table is interpreted here."""

import socket
import sys
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import tomli_w

from cachepact.agreement.keys.certificates import Authority, Identity
from cachepact.agreement.keys.folder import (
    AUTHORITY,
    CERTIFICATE,
    SIGNING_PUBLIC,
    create_keys,
    write_certificate,
)
from cachepact.agreement.renewal import read_predecessor
from cachepact.errors import InputError
from cachepact.formats.text.units import unit_to_sign
from cachepact.formats.workbooks.paths import is_workbook
from cachepact.inputs.deal.headers import deal_units
from cachepact.inputs.deal.layout import cdn_folders, find_shares
from cachepact.inputs.terms import terms_mapping
from cachepact.limits import REQUESTS_PER_ROUND
from cachepact.outputs.manifest import AGREEMENT
from cachepact.outputs.results import party_folder
from cachepact.protocol.modes import Mode
from cachepact.protocol.terms import CP, Terms
from cachepact.runtime.config import refuse_round_limits, without_sealed_terms

LOOPBACK = "127.0.0.1"

_DAYS = 30
_SPARE_REQUESTS = 1_000


@dataclass(frozen=True)
class Settings:
    """The options of a local run.

    Attributes:
        limits: Those of the mediator's ``gap``, ``max_rounds`` and ``penalty`` that are given.
        follows: The whole output of the last negotiation.
        utilities: By party, the ``utility`` of its config.
    """

    terms: Terms
    mode: Mode = "dcr"
    limits: Mapping[str, float] = field(default_factory=dict)
    scheduler: str | None = None
    follows: Path | None = None
    blind: bool = False
    utilities: Mapping[str, Path] = field(default_factory=dict)
    outside_option: bool = False
    sealed: bool = False

    def __post_init__(self) -> None:
        self.terms.require_bargaining(self.utilities, "a utility")
        if self.sealed:
            object.__setattr__(self, "blind", True)
            refuse_round_limits(self.limits)


@dataclass(frozen=True)
class Member:
    """One process of the run."""

    identity: Identity
    config: Path
    out: Path


def stage(deal: Path, out: Path, scratch: Path, port: int, settings: Settings) -> list[Member]:
    """Write all keys and configs into ``scratch``. The mediator comes first, then the CP."""
    terms, deal, address = settings.terms, deal.absolute(), f"{LOOPBACK}:{port}"
    terms = terms.with_unit(unit_to_sign(deal_units(deal, terms)))
    data, shares = cdn_folders(deal, terms), find_shares(deal)
    authority, earlier = Authority.create(_DAYS), earlier_results(settings.follows)
    agent: dict[str, Any] = {"mediator": address}
    if "max_rounds" in settings.limits:
        agent["max_requests"] = REQUESTS_PER_ROUND * settings.limits["max_rounds"] + _SPARE_REQUESTS
    if settings.outside_option:
        agent["outside_option"] = True
    if settings.scheduler:
        agent["scheduler"] = settings.scheduler

    def home(identity: Identity) -> Path:
        return scratch / identity.role / identity.name

    def pins(*others: Identity) -> dict[str, str]:
        return {other.name: str(home(other) / SIGNING_PUBLIC) for other in others}

    def member(identity: Identity, folder: Path, **keys: Any) -> Member:
        request = create_keys(home(identity), identity)
        hosts = [LOOPBACK] if identity.role == "mediator" else []
        write_certificate(home(identity) / CERTIFICATE, authority.certify(request, hosts, _DAYS))
        write_certificate(home(identity) / AUTHORITY, authority.certificate)
        offers = [o for o in terms.offers if identity.role != "cdn" or o.name == identity.name]
        content = {
            "keys": ".",
            "out": str(folder.absolute()),
            "mode": settings.mode,
            # The launcher notices a death itself, and the user decides how long to wait.
            "deadline_seconds": _DAYS * 86_400,
            **terms_mapping(Terms(tuple(offers), terms.conditions)),
            **({"blind": True} if settings.blind else {}),
            **({"sealed": True} if settings.sealed else {}),
        }
        if identity.role == "mediator" and settings.blind:
            content = without_sealed_terms(content)
        elif identity.name in earlier:
            content["follows"] = str(earlier[identity.name].absolute())
        if identity.role != "mediator" and identity.name in settings.utilities:
            content["utility"] = str(settings.utilities[identity.name].expanduser().absolute())
        config = home(identity) / f"{identity.role}.toml"
        config.write_text(tomli_w.dumps(content | keys), encoding="utf-8")
        return Member(identity, config, folder)

    def own(identity: Identity, part: Path, **more: Path | None) -> dict[str, str]:
        """Return the config's keys for an agent's tables. Of a workbook it gets only its sheets."""
        root = deal
        if is_workbook(deal):
            from cachepact.inputs.deal.workbook import extract_part

            root = extract_part(deal, part, scratch / "sheets" / identity.role / identity.name)
        paths = {"data": part, **more}
        return {key: str(root / path.relative_to(deal)) for key, path in paths.items() if path}

    cp, cdns = Identity("cp", CP), [Identity("cdn", offer.name) for offer in terms.bargaining]
    cp_keys = own(cp, deal / "cp", shares=shares)
    return [
        member(Identity("mediator", "mediator"), out / "mediator", bind=address, **settings.limits),
        member(cp, out / "cp", signing_keys=pins(*cdns), **cp_keys, **agent),
        *(
            member(
                cdn,
                out / data[cdn.name].relative_to(deal),
                signing_keys=pins(cp),
                **own(cdn, data[cdn.name]),
                **agent,
            )
            for cdn in cdns
        ),
    ]


def earlier_results(whole: Path | None) -> dict[str, Path]:
    """Return the folder of each process of the negotiation to be followed, by name."""
    if whole is None:
        return {}
    if not (whole / "mediator" / AGREEMENT).exists():
        raise InputError(
            f"cannot follow {whole}: it has no mediator/{AGREEMENT}; name the whole output of a "
            "negotiation that ended in a deal"
        )
    parties = read_predecessor(whole / "mediator").parties
    return {name: party_folder(whole, name) for name in ("mediator", *parties)}


@contextmanager
def reserved_port() -> Iterator[int]:
    """Reserve a port on loopback, so that the agents can start before the mediator listens."""
    with socket.socket() as holder:
        holder.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        holder.bind((LOOPBACK, 0))
        port = holder.getsockname()[1]
        # Linux lets the mediator listen there while this socket keeps the port from being reused.
        if sys.platform != "linux":
            holder.close()
        yield port
