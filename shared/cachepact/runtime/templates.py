"""The commented configs that ``cachepact init`` writes."""

import re
import textwrap
from collections.abc import Mapping

import tomli_w

from cachepact.errors import InputError
from cachepact.inputs.terms import terms_mapping
from cachepact.outputs.terminal import printable
from cachepact.protocol.terms import CP, ONLY_CDN, Offer, Terms
from cachepact.runtime.config import split_address, without_sealed_terms

_COMMON = """\
# Paths are relative to this file. A line that is commented out shows the default, or an example.
format = 1

# The folder from `cachepact keys new`, with tls.crt and authority.crt from the authority.
keys = "keys"
# Results, the transcript and what resumes a run. One folder holds one negotiation, so give each
# new one its own with --out.
out = "results"
# This process's results of the last negotiation, or --follows. The new agreement ends that one,
# and without `blind` the rounds start from its result. Every party to it must give its own.
# follows = "results-february"
# "dcr" bargains over recommendations, "ccrcache" over the caches too. All configs must agree.
mode = "dcr"
# The mediator gets no id, size, price or period, and sees users and pairs in a secret order. Its
# rounds then always start cold. All configs must agree, and no process may be of the first release.
blind = true
# Each party gives the blind mediator a masked bid, and the counterparty learns only the deal. The
# parties then cannot check the gap, but an arbiter can. All configs must agree.
{sealed}

# How long to wait for the other side, its slowest step included, before ending as undecided.
# deadline_seconds = 3600
# How often a quiet connection is pinged. Two more such spans without an answer break it.
# keepalive_seconds = 15
# The largest agenda to accept.
# max_pairs = 500_000_000
# Serve Prometheus metrics here, without authentication. Off by default.
# metrics = "127.0.0.1:9464"
"""

_MEDIATOR = """
# Where to listen. Loopback admits only this host; 0.0.0.0 admits the network.
{bind}
# The name or address that the agents dial. The certificate must cover it.
{public_name}

# Stop once the log Nash product is proven to be this near the best.
# gap = 1e-4
# Raise it and start again to continue an undecided run.
# max_rounds = 1000
# Run the thesis's plain iteration with this fixed q. By default the penalty adapts.
# penalty = 0.003
"""

_AGENT = """
# Where to dial the mediator.
{mediator}
# The name in its certificate, if that is not the one dialled, as through a tunnel.
# mediator_name = "mediator.example.com"
# An HTTP CONNECT proxy. http_proxy and https_proxy are ignored.
# proxy = "http://proxy.example.com:3128"

# The folder of this party's private tables.
data = "data"
{shares}# A Python function that gives this party's own utility. By default that is its profit.
# utility = "utility.py:utility"
# Bargain for the gain above what this party could have had alone, and sign nothing below that.
# outside_option = false
# The most messages to answer in a negotiation.
# max_requests = 10_000
# Sign only if the parties' signed regrets add up to at most this. 0.01 is within 1% of the best
# Nash product. By default any deal from which this party gains is signed.
# max_gap = 0.01
# Set this to false once every process is upgraded. Older ones do not sign the unit of size or end
# the last agreement, and do not bind their keys for blind mode to one negotiation.
# allow_older_peers = true
# Keep the data on the workers of this Dask scheduler.
# scheduler = "tcp://127.0.0.1:8786"
"""

_SHARES = """\
# The public table of the part of each user's requests that each CDN serves.
shares = "shares.csv"
"""

_LOG = """\
# At a renewal, refuse reference lists in which more than this part of the places has changed.
# max_churn = 0.6
# Sign only if the policy also gains when it is replayed into these access logs.
# log = ["logs"]
# How to read them, as with the options of `cachepact import cdn`.
# log_item = "^/vod/([^/]+)/"
# log_fields = { time = "timestamp" }
# log_request_size = "2MB"
# log_location = "logs/([^/]+)/"
# log_start = "2026-03-01"
# log_end = "2026-03-02"
# log_format = "time,item,bytes"
# log_hosts = ["films.example.com"]
# log_cache_statuses = { WARM = "hit" }
# log_assume = { method = "GET", status = 200 }
# log_overlap = "drop"
"""

_TERMS = """
# The terms, as in terms.toml. A CDN with a name of its own has them in a table [cdn.NAME].
# `discount` is a number, a range such as [0.1, 0.4], or "auto"; the search keeps to what every
# party allows. At the mediator and the CP, `left_out = true` keeps a CDN at its full price.
# The period and the currency are signed too, and must be the same in all configs. `end` is the
# first moment after the period, and a date means midnight in UTC. A blind mediator has no price,
# period or currency.
# start = 2026-03-01
# end = 2026-04-01
# currency = "EUR"
# The price is for this unit, and the tables count size in it. It is signed, and bills follow it.
# By default it is the one in the agent's own headers, or else GB.
# size_unit = "GB"
# Unequal bargaining power is signed too. A CDN's config names only the CP and that CDN.
# power = { cp = 3, cdn = 1 }
# `tiers` grade the fee by volume, as in "0.085 up to 10TB; 0.08 up to 50TB; 0.06 beyond". `price`
# is then that of the tier in which the period's traffic ends, and the rebate uses it.
# `rebate_cap` is the most that a CDN's rebates add up to under the agreement. It and the tiers are
# signed, must be the same in the CP's config and that CDN's, and are hidden like the price.
"""

_PROPOSED = "Proposed"
_NO_PROPOSAL = """\
# `cachepact init --forecast RESULTS` proposes a cap. This one is only an example.
# rebate_cap = 500
"""

_PINS = """
# The others' public signing keys: a signing.pub, or the line in it. Get each from its owner,
# not through the mediator.
"""


def example_terms(name: str | None) -> Terms:
    return Terms((Offer(name or ONLY_CDN, 0.11, 0.3, 0.3),))


def config_text(
    role: str,
    terms: Terms,
    mediator: str,
    bind: str | None,
    name: str | None,
    caps: Mapping[str, tuple[float, str]] | None = None,
    *,
    sealed: bool = False,
) -> str:
    """Return a commented config for ``role``. ``name`` picks one CDN's terms of several.

    ``caps`` has a proposed rebate cap and its reason, by CDN. They are only comments, as the other
    party must agree to the same figure.
    """
    host, port = split_address(mediator)
    offers, others = terms.offers, [offer.name for offer in terms.bargaining]
    if role == "cdn":
        offers, others = (own_offer(terms, name),), [CP]
    if role == "mediator":
        split_address(bind := bind or f"127.0.0.1:{port}")
        own = _MEDIATOR.format(bind=_line("bind", bind), public_name=_line("public_name", host))
    else:
        shares = _SHARES if len(offers) > 1 else ""
        own = _AGENT.format(mediator=_line("mediator", mediator), shares=shares)
        own += _LOG if role == "cdn" else ""
    stated = terms_mapping(Terms(offers, terms.conditions))
    stated = without_sealed_terms(stated) if role == "mediator" else stated
    common = _COMMON.format(sealed="sealed = true" if sealed else "# sealed = false")
    text = common + own + _TERMS + _cap_comments(offers, caps or {}) + tomli_w.dumps(stated)
    if role != "mediator":
        text += _PINS + tomli_w.dumps({"signing_keys": {n: f"keys/{n}.pub" for n in others}})
    return text


def own_offer(terms: Terms, name: str | None) -> Offer:
    matches = [offer for offer in terms.offers if name in (None, offer.name)]
    if len(matches) != 1:
        raise InputError(f"give --name, as one of {', '.join(terms.names)}")
    return matches[0]


def _cap_comments(offers: tuple[Offer, ...], caps: Mapping[str, tuple[float, str]]) -> str:
    if not caps:
        return "" if any(offer.rebate_cap for offer in offers) else _NO_PROPOSAL
    lines = []
    for name, (cap, reason) in caps.items():
        whose = f" under [cdn.{name}]" if len(offers) > 1 else ""
        said = f"{_PROPOSED} rebate cap{whose}: {cap:.16g}, which is {reason}."
        lines += textwrap.wrap(printable(said), 98, break_long_words=False, break_on_hyphens=False)
        lines.append(f"rebate_cap = {cap:.16g}")
    return "".join(f"# {line}\n" for line in lines)


def proposals_in(config: str) -> list[str]:
    """Return the sentences in which a config proposes a cap."""
    found = re.findall(rf"(?ms)^# ({_PROPOSED} .*?)\n# rebate_cap = ", config)
    return [text.replace("\n# ", " ") for text in found]


def _line(key: str, value: str) -> str:
    return tomli_w.dumps({key: value}).strip()
