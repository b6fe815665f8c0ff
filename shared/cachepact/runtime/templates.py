"""The commented configs that ``cachepact init`` and ``cachepact pair`` write."""

import os
import re
import textwrap
from collections.abc import Mapping
from typing import Any

import tomli_w
from pydantic.fields import FieldInfo

from cachepact.errors import InputError
from cachepact.formats.text.toml import check_keys
from cachepact.inputs.terms import terms_mapping
from cachepact.outputs.terminal import printable
from cachepact.protocol.terms import CP, ONLY_CDN, Offer, Terms
from cachepact.runtime.config import without_sealed_terms
from cachepact.runtime.settings import (
    AgentSettings,
    CdnSettings,
    CommonSettings,
    CpSettings,
    MediatorSettings,
    TermSettings,
    split_address,
)

_HEAD = """\
# Paths are relative to this file. A line that is commented out shows the default, or an example.
"""
_TERMS = """
# The terms, as in terms.toml. A CDN with a name of its own has them in a table [cdn.NAME].
"""
_PROPOSED = "Proposed"
_NO_PROPOSAL = "# `cachepact init --forecast RESULTS` proposes a cap.\n"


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
    settings: Mapping[str, Any] | None = None,
) -> str:
    """Return a commented config for ``role``. ``name`` picks one CDN's terms of several.

    ``caps`` has a proposed rebate cap and its reason, by CDN. They are only comments, as the other
    party must agree to the same figure. ``settings`` has the values of other keys.
    """
    host, port = split_address(mediator)
    offers, others = terms.offers, [offer.name for offer in terms.bargaining]
    if role == "cdn":
        offers, others = (own_offer(terms, name),), [CP]
    given: dict[str, Any] = {"format": 1, "keys": "keys", "out": "results", "mode": "dcr"}
    given |= {"blind": True} | ({"sealed": True} if sealed else {})
    stated = terms_mapping(Terms(offers, terms.conditions))
    fields, pins = dict(CommonSettings.model_fields), ""
    if role == "mediator":
        split_address(bind := bind or f"127.0.0.1:{port}")
        fields |= MediatorSettings.model_fields
        given |= {"bind": bind, "public_name": host}
        stated = without_sealed_terms(stated)
    else:
        fields |= AgentSettings.model_fields | (CdnSettings.model_fields if role == "cdn" else {})
        fields |= CpSettings.model_fields if role == "cp" else {}
        if len(offers) == 1:
            fields.pop("shares", None)
        given |= {"mediator": mediator, "data": "data", "shares": "shares.csv"}
        pins = "\n" + _comment(fields.pop("signing_keys").description)
        pins += tomli_w.dumps({"signing_keys": {n: f"keys/{n}.pub" for n in others}})
    check_keys(settings or {}, list(fields), "--set")
    given |= settings or {}
    text = _HEAD + "".join(_entry(key, field, given) for key, field in fields.items())
    return text + _terms_text(stated, offers, caps or {}) + pins


def sample_line(key: str, field: FieldInfo) -> str:
    """Return a line of TOML that sets a key to its example, or else to its default."""
    return f"{key} = {field.examples[0]}" if field.examples else _line(key, field.default)


def _comment(text: str | None) -> str:
    """Wrap a text, but not within backticks, where a line could then look like a setting."""
    joined = re.sub("`.*?`", lambda code: code[0].replace(" ", "\0"), text or "")
    lines = textwrap.wrap(joined, 98, break_long_words=False, break_on_hyphens=False)
    return "".join(f"# {line}\n" for line in lines).replace("\0", " ")


def _entry(key: str, field: FieldInfo, given: Mapping[str, Any]) -> str:
    line = _line(key, given[key]) if key in given else f"# {sample_line(key, field)}"
    return f"\n{_comment(field.description)}{line}\n"


def _terms_text(
    stated: Mapping[str, Any], offers: tuple[Offer, ...], caps: Mapping[str, tuple[float, str]]
) -> str:
    """Describe each term, with an example of those not stated, and then state the terms."""
    text, named = _TERMS, stated.get("cdn", {})
    taken = {"price", "discount", "cdn", *stated, *(key for own in named.values() for key in own)}
    for key, field in TermSettings.model_fields.items():
        text += "\n" + _comment(f"`{key}`: {field.description}")
        if key == "rebate_cap" and caps:
            text += _cap_comments(offers, caps)
        elif key not in taken:
            text += _NO_PROPOSAL if key == "rebate_cap" else ""
            text += f"# {sample_line(key, field)}\n"
    return f"{text}\n{tomli_w.dumps(stated)}"


def own_offer(terms: Terms, name: str | None) -> Offer:
    matches = [offer for offer in terms.offers if name in (None, offer.name)]
    if len(matches) != 1:
        raise InputError(f"give --name, as one of {', '.join(terms.names)}")
    return matches[0]


def _cap_comments(offers: tuple[Offer, ...], caps: Mapping[str, tuple[float, str]]) -> str:
    text = ""
    for name, (cap, reason) in caps.items():
        whose = f" under [cdn.{name}]" if len(offers) > 1 else ""
        said = f"{_PROPOSED} rebate cap{whose}: {cap:.15g}, which is {reason}."
        text += f"{_comment(printable(said))}# rebate_cap = {cap:.15g}\n"
    return text


def proposals_in(config: str) -> list[str]:
    """Return the sentences in which a config proposes a cap."""
    found = re.findall(rf"(?ms)^# ({_PROPOSED} .*?)\n# rebate_cap = ", config)
    return [text.replace("\n# ", " ") for text in found]


def _line(key: str, value: object) -> str:
    if isinstance(value, Mapping):  # A [table] here would take in all the keys below it.
        pairs = ", ".join(_line(name, own) for name, own in value.items())
        return _line(key, 0).removesuffix("0") + f"{{ {pairs} }}"
    plain = os.fspath(value) if isinstance(value, os.PathLike) else value
    return tomli_w.dumps({key: plain}).strip()
