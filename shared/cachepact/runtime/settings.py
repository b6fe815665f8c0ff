"""Every key of the three configs, with its default and its description.

The comments that ``cachepact init`` writes and docs/reference/config.md are both made from these.
"""

from pathlib import Path
from typing import Annotated, Any, Literal
from urllib.parse import urlsplit

from pydantic import AfterValidator, BaseModel, BeforeValidator, ConfigDict, Field, ValidationInfo

from cachepact.agreement.keys.signing import read_public_key
from cachepact.errors import InputError
from cachepact.limits import MAX_CDNS, MAX_PAIRS, MAX_POWER_RATIO, MAX_ROUNDS, MAX_TIERS
from cachepact.protocol.engine import Options
from cachepact.protocol.modes import Mode, check_mode


def split_address(address: str) -> tuple[str, int]:
    """Split ``example.com:7443``, ``127.0.0.1:7443`` or ``[::1]:7443`` into host and port."""
    try:
        parts = urlsplit(f"//{address}")
        if parts.hostname and parts.port and parts.netloc == address and "@" not in address:
            parts.hostname.encode("idna")
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise InputError(f"{address!r} is not HOST:PORT, such as 127.0.0.1:7443 or [::1]:7443")


def _address(address: str) -> str:
    split_address(address)
    return address


def _beside_config(path: Path, info: ValidationInfo) -> Path:
    return Path(info.context or "") / path.expanduser()


def _public_key(value: str, info: ValidationInfo) -> str:
    return read_public_key(value, Path(info.context or ""))


def _listed(value: object) -> object:
    return [value] if isinstance(value, str) else value


def _as_text(value: object) -> object:
    """Turn a date back into text, since TOML reads one without quotes as a date."""
    return value.isoformat() if hasattr(value, "isoformat") else value


def _key(text: str, default: Any = None, example: str | None = None, **limits: Any) -> Any:
    """Declare a key. A default of ``...`` requires it, and ``example`` is a value in TOML."""
    return Field(default, description=text, examples=[example] if example else None, **limits)


_Address = Annotated[str, AfterValidator(_address)]
_Location = Annotated[Path, Field(strict=False), AfterValidator(_beside_config)]
_Bucket = Annotated[str, Field(pattern="^[a-zA-Z][a-zA-Z0-9+]+://")]
_Time = Annotated[str | None, BeforeValidator(_as_text)]


class Settings(BaseModel):
    """A group of keys. A process's config inherits from each group that it has."""

    model_config = ConfigDict(
        extra="forbid", frozen=True, strict=True, allow_inf_nan=False, defer_build=True
    )


class TermSettings(Settings):
    """The keys of ``terms.toml``, which every config has too. ``terms_from`` validates them."""

    price: Any = _key(
        "What the CP pays the CDN today for each unit of size. It must be above 0, and the same in "
        "all configs. Only a blind mediator may leave it out.",
        example="0.11",
    )
    discount: Any = _key(
        "The part of the price that the CDN takes off for newly recommended pairs, such as 0.3 or "
        '"30%". Every CDN that bargains needs one. With a range, or with "auto", the discount is '
        "searched for, within what every config allows.",
        example="[0.1, 0.4]",
    )
    rebate_cap: Any = _key(
        "The most money that a CDN's rebates may add up to under the agreement, rounded down to "
        "the currency's minor unit. It is signed, and must be the same wherever that CDN's price "
        "is given. No other CDN learns it.",
        example="500",
    )
    tiers: Any = _key(
        f"From 2 to {MAX_TIERS} graduated prices for the fee. Each but the last ends at a volume, "
        "counted from the first byte. A TB is 10^12 bytes, and a TiB is 2^40. They may also be a "
        'list, as in `[{ up_to = "10TB", price = 0.085 }, { price = 0.06 }]`. The rebate still '
        "uses `price`, so set that to the tier in which the period's traffic will end. Tiers are "
        "signed and shared as `rebate_cap` is.",
        example='"0.2 up to 10TB; 0.11 up to 50TB; 0.1 beyond"',
    )
    power: Any = _key(
        "The bargaining power of each party, which is equal by default. Several CDNs go by their "
        "names, and `cdn` stands for those not listed. A CDN's config names only the CP and that "
        f"CDN. The ratios are signed, must be the same in all configs, and may reach "
        f"{MAX_POWER_RATIO} to 1.",
        example="{ cp = 3, cdn = 1 }",
    )
    start: Any = _key(
        "The first moment of the agreed period. A date means midnight in UTC. A time without an "
        "offset is read as UTC, with a warning. It is signed, and must be the same in all configs "
        "but a blind mediator's. It does not change the bargaining.",
        example="2026-03-01",
    )
    end: Any = _key(
        "The first moment after the period, written and signed like `start`. The last day of a "
        "month draws a warning, because that day would be left out.",
        example="2026-04-01",
    )
    currency: Any = _key(
        "The ISO 4217 code of all money. It is signed like `start`. Nothing is converted.",
        example='"EUR"',
    )
    size_unit: Any = _key(
        "The unit that the price is for, and in which the tables count size. It is signed, bills "
        "follow it, and all agents must have the same. By default it is the unit in the party's "
        "own headers, or else GB.",
        example='"GB"',
    )
    cdn: Any = _key(
        f"For up to {MAX_CDNS} CDNs with names, a table `[cdn.NAME]` each, with its `price`, "
        "`discount`, `rebate_cap` and `tiers`. A value above the tables holds for each CDN that "
        "states none. A CDN with `left_out = true` takes no part, and keeps its traffic at the "
        "full price. The mediator and the CP list every CDN, and a CDN lists only itself.",
        example="{ north = { price = 0.11 }, south = { price = 0.12, left_out = true } }",
    )


class CommonSettings(Settings):
    """The other keys that all three configs have."""

    format: Literal[1] = _key("The version of the config's format.", 1)
    keys: _Location = _key(
        "The folder with `tls.key`, `tls.crt`, `authority.crt` and, for an agent, `signing.key`. "
        "`cachepact pair` or `cachepact keys` fills it.",
        ...,
        '"keys"',
    )
    out: _Location = _key(
        "The folder for the results, the transcript and what resumes a run. One folder holds one "
        "negotiation, so give each new one its own with `--out`, and this key may then be left "
        "out. A folder that holds input tables is refused.",
        ...,
        '"results"',
    )
    follows: _Location | None = _key(
        "This process's results of the last negotiation, as with `--follows`. The new agreement "
        "ends that one, and without `blind` the rounds start from its result. Every party to it "
        "must give its own folder.",
        example='"results-february"',
    )
    mode: Annotated[Mode, AfterValidator(check_mode)] = _key(
        '"dcr" bargains over the recommendations. "ccrcache" bargains over the caches too, for '
        "which the CDN needs a `popularity` table. All configs must agree.",
        "dcr",
    )
    blind: bool = _key(
        "The mediator gets no id, size, region, price, period or currency, and sees users and "
        "pairs in a secret order. Its rounds then always start cold. All agents must agree, and no "
        "process may be of the first release. `cachepact init` turns it on. A mediator that has "
        "this set, or has no price, admits only blind agents. One that has a price follows the "
        "first agent to join.",
        False,
    )
    sealed: bool = _key(
        "Each party gives the mediator a masked bid, and its counterparty learns only the deal. "
        "The parties then cannot check the gap, but an arbiter can. It implies `blind`, and all "
        "configs must agree. It rules out `gap`, `max_rounds`, `penalty` and a `utility` that is "
        "not linear.",
        False,
    )
    deadline_seconds: float = _key(
        "How long to wait for the other side, its slowest step included, before ending as "
        "undecided. The mediator's wait includes sending a request and its answer. An agent's "
        "starts anew with each chunk that arrives.",
        3600,
        gt=0,
        le=1e9,
    )
    keepalive_seconds: float = _key(
        "The time between pings, from 1. A connection counts as broken after twice as long without "
        "an answer.",
        15,
        ge=1,
        le=86_400,
    )
    max_pairs: int = _key(
        "The most (user, item) pairs to accept in an agenda. A large agenda can compress well, so "
        "set this near your real size if you do not trust the CP with your memory.",
        MAX_PAIRS,
        ge=1,
        le=MAX_PAIRS,
    )
    metrics: _Address | None = _key(
        "Serve Prometheus metrics here, over plain HTTP and without authentication. None of them "
        "is private. They are `cachepact_` and `round`, `connected`, `connections_total`, "
        "`refusals_total`, `sent_bytes_total`, `received_bytes_total` or, at the mediator, `gap`.",
        example='"127.0.0.1:9464"',
    )


class MediatorSettings(Settings):
    """The mediator's own keys."""

    bind: _Address = _key(
        "Where to listen. Loopback admits only this host, and 0.0.0.0 admits the network. Write an "
        "IPv6 address as `[ADDRESS]:PORT`. Behind NAT or a TCP load balancer, this differs from "
        "what the agents dial.",
        "127.0.0.1:7443",
    )
    public_name: str | None = _key(
        "The name or address that the agents dial. If it is set, the certificate must cover it.",
        example='"mediator.example.com"',
    )
    gap: float = _key(
        "Stop once the log of the Nash product is proven to be this near the best. It may change "
        "when a run is resumed.",
        Options.gap,
        gt=0,
    )
    max_rounds: int = _key(
        "At this limit, a policy that all accept is signed with the gap that it has, unless that "
        "is above an agent's `max_gap`. Otherwise the run is undecided. Raise the limit and start "
        "again to continue it.",
        Options.max_rounds,
        ge=1,
        le=MAX_ROUNDS,
    )
    penalty: float | None = _key(
        "Run the thesis's plain iteration with this fixed q. By default the penalty adapts. It "
        "cannot change during a negotiation.",
        example="0.003",
        gt=0,
    )


class AgentSettings(Settings):
    """The keys that the CP's and a CDN's configs share."""

    mediator: _Address = _key(
        "Where to dial the mediator, as `HOST:PORT` or `[IPV6]:PORT`.",
        ...,
        '"mediator.example.com:7443"',
    )
    mediator_name: str | None = _key(
        "The name in the mediator's certificate, if that is not the one dialled, as through a "
        "tunnel.",
        example='"mediator.example.com"',
    )
    proxy: str | None = _key(
        "An HTTP CONNECT proxy. The variables `http_proxy`, `https_proxy` and `no_proxy` are "
        "ignored.",
        example='"http://proxy.example.com:3128"',
        pattern="^http://",
    )
    data: _Location = _key(
        "The folder of this party's private tables, like `cp/` or `cdn/` of a deal folder.",
        ...,
        '"data"',
    )
    utility: _Location | None = _key(
        "A Python function that gives this party's own utility in place of its profit, as "
        "`FILE.py:FUNCTION`. Without a name the function is `utility`. The agent runs that file "
        "as code. No peer needs a setting or an upgrade.",
        example='"utility.py:utility"',
    )
    outside_option: bool = _key(
        "Bargain for the gain above what this party could have had alone, and sign nothing below "
        "that. No message says so. It cannot change during a negotiation.",
        False,
    )
    max_requests: int = _key(
        "The most messages to answer in one negotiation, restarts included.", 10_000, ge=1
    )
    max_gap: float | None = _key(
        "Sign only if the parties' signed regrets add up to at most this. A gap of 0.01 is within "
        "1% of the best Nash product. By default any deal from which this party gains is signed. "
        "It guards against a mediator that lies, but not against a party that does. With sealed "
        "bids it is held against the mediator's word. No process may be of the first release.",
        example="0.01",
        gt=0,
    )
    allow_older_peers: bool = _key(
        "Set this to false once every process is upgraded. The agent then signs only agreements of "
        "format 3, which sign the unit of size and end the last agreement. In blind mode it "
        "accepts only keys that are bound to this negotiation.",
        True,
    )
    scheduler: str | None = _key(
        "Keep the data on the workers of this Dask scheduler, and do the local steps there.",
        example='"tcp://127.0.0.1:8786"',
    )
    signing_keys: dict[str, Annotated[str, AfterValidator(_public_key)]] = _key(
        "The counterparties' public signing keys, each as a `signing.pub` or the line in it. "
        "`cachepact pair accept` stores each once its fingerprint is confirmed. Otherwise get it "
        "from its owner, not through the mediator.",
        ...,
        '{ cp = "keys/cp.pub" }',
    )


class CpSettings(Settings):
    """The CP's own keys."""

    shares: _Location | None = _key(
        "With several CDNs, the public table of the part of each user's requests that each serves.",
        example='"shares.csv"',
    )
    survey: bool = _key(
        "Offer to take part in a survey, which finds a better deal on caches that can change, but "
        "shows more of the CP's margins. There is none with floors, with a utility of the CP's "
        "own, or with more than 1,000 users.",
        True,
    )


class CdnSettings(Settings):
    """A CDN's own keys."""

    max_churn: float = _key(
        "At a renewal, refuse reference lists in which more than this part of the plays is in "
        "places that have gone from one title to another.",
        0.6,
        ge=0,
        le=1,
    )
    log: Annotated[list[_Bucket | _Location] | None, BeforeValidator(_listed)] = _key(
        "Access logs, as a path, an `s3://` prefix or a list of those. The agent replays the final "
        "policy into them, and signs only if it gains there too. Otherwise it refuses, and the "
        "negotiation fails. The keys below say how to read them, as the options of "
        "`cachepact import cdn` do.",
        example='["logs"]',
    )
    log_item: str | None = _key("As `--item`.", example='"^/vod/([^/]+)/"')
    log_fields: dict[str, str] | None = _key("As `--field`.", example='{ time = "timestamp" }')
    log_request_size: str | None = _key("As `--request-size`.", example='"2MB"')
    log_location: str | None = _key("As `--location`.", example='"logs/([^/]+)/"')
    log_start: _Time = _key("As `--start`.", example='"2026-03-01"')
    log_end: _Time = _key("As `--end`.", example='"2026-03-02"')
    log_format: str | None = _key("As `--log-format`.", example='"time,item,bytes"')
    log_hosts: Annotated[list[str] | None, BeforeValidator(_listed)] = _key(
        "As `--host`, with one name or a list.", example='["films.example.com"]'
    )
    log_cache_statuses: dict[str, str] | None = _key(
        "As `--cache-status`.", example='{ WARM = "hit" }'
    )
    log_assume: dict[str, str | int] | None = _key(
        "As `--assume`.", example='{ method = "GET", status = 200 }'
    )
    log_overlap: str | None = _key("As `--overlap`.", example='"drop"')
