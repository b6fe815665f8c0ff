"""Every signed field is altered in turn, by a counterparty that seals and attests to it anew."""

import json
import shutil

import pytest

from cachepact.agreement.digests import canonical, rows_digest
from cachepact.agreement.document import Agreement
from cachepact.agreement.keys.folder import read_signing_key
from cachepact.agreement.part import Part
from cachepact.agreement.proof import attested_bytes
from cachepact.agreement.tables import BILLING_TABLES, POLICY
from cachepact.agreement.verification import verify
from cachepact.errors import CachepactError, Refusal
from cachepact.runtime.agent.signer import Signer
from cachepact.runtime.wire.v1 import negotiation_pb2 as pb
from tests.runtime.helpers import FIXTURES, TOY, read_rows, statuses, write_rows
from tests.runtime.tampering import alterations, altered_parts, redrafted, signed_by

OWN_WORD = {"nonce", "proof.regret", "proof.basis", "proof.linearised"}
"""What a party states about itself alone. Nobody else can check it, and no bill reads it."""


def is_accepted(check, *arguments):
    try:
        check(*arguments)
    except Refusal:
        return False
    return True


def copy_of(message):
    return type(message).FromString(message.SerializeToString())


@pytest.fixture(params=[False, True], ids=["plain", "blind"])
async def site(request, make_site, tmp_path):
    """A renewal with every clause stated."""
    deal = shutil.copytree(TOY, tmp_path / "deal")
    terms = (deal / "terms.toml").read_text() + '\ncurrency = "EUR"\nsize_unit = "TB"\n'
    (deal / "terms.toml").write_text(terms)
    await (last := make_site(deal)).run()
    (deal / "terms.toml").write_text(terms + "start = 2030-03-01\nend = 2030-03-02\n")
    return make_site(deal, blind=request.param, follows=last.out)


@pytest.mark.filterwarnings("ignore::cachepact.CachepactWarning")
@pytest.mark.parametrize(("victim", "forger"), [("cdn", "cp"), ("cp", "cdn")])
async def test_nothing_that_was_altered_is_signed(site, monkeypatch, victim, forger):
    honest, key, tried, signed = Signer.sign, read_signing_key(site.home(forger)), set(), set()

    def forgeries(agreement):
        for party, part in agreement.parts.items():
            for where, altered in altered_parts(part):
                yield f"{party}: {where}", redrafted(agreement, {party: altered})
        shared = {k: v for k, v in agreement.content().items() if k not in ("parts", "signatures")}
        for where, changed in alterations(shared):
            yield where, agreement.model_copy(update=changed | {"signatures": {}})

    def request(opening, message, forged):
        forged = forged if victim == "cdn" else signed_by(forged, {"cdn": key})
        message = copy_of(message)
        message.gap, message.agreement = 1.0, forged.text()
        if victim == "cdn":
            attested = attested_bytes(opening.negotiation, "cp", forged.digest)
            message.attestations["cp"] = key.sign(attested).hex()
        if opening.order:
            message.agreement = forged.without_parts().text()
        if opening.order and victim == "cdn":
            message.sealed = opening.encrypt("cp", "draft", forged.text().encode())
        return message

    def sign(self, opening, message):
        if self._role.name == victim:
            agreement, _ = self.accept(opening, message, unsigned=("cp", "cdn"))
            for where, forged in [("nothing", agreement), *forgeries(agreement)]:
                tried.add(where)
                if is_accepted(honest, self, opening, request(opening, message, forged)):
                    signed.add(where)
                    self._store.amend(signed=None)
        return honest(self, opening, message)

    monkeypatch.setattr(Signer, "sign", sign)
    assert statuses((await site.run()).values()) == {"agreed"}
    assert len(tried) > 50
    # The CP's agenda and the mediator's transcript are digests of what only they hold.
    unseen = {"transcript", "cp: agenda", *(f"cp: {where}" for where in OWN_WORD)}
    assert signed == {"nothing", *(unseen if victim == "cdn" else ())}


@pytest.mark.filterwarnings("ignore::cachepact.CachepactWarning")
async def test_the_cp_drafts_with_no_altered_part_of_a_cdn(site, monkeypatch):
    honest, key, drafted = Signer.draft, read_signing_key(site.home("cdn")), set()

    def draft(self, opening, message):
        content = opening.decrypt("cdn", "part", message.attestations["cdn"].part)
        for where, part in altered_parts(Part.model_validate(json.loads(content))):
            forged, attested = (
                copy_of(message),
                attested_bytes(opening.negotiation, "cdn", part.digest("cdn")),
            )
            sealed = opening.encrypt("cdn", "part", canonical(part.content(), 3))
            forged.attestations["cdn"].CopyFrom(
                pb.Attestation(part=sealed, signature=key.sign(attested).hex())
            )
            if is_accepted(honest, self, opening, forged):
                drafted.add(where)
        return honest(self, opening, message)

    monkeypatch.setattr(Signer, "draft", draft)
    assert statuses((await site.run()).values()) == {"agreed"}
    assert drafted == OWN_WORD


@pytest.mark.parametrize("form", [1, 2, 3])
def test_verify_refuses_parts_that_disagree_though_all_have_signed(form):
    stored = FIXTURES / f"negotiation_{form}"
    agreement = Agreement.parse((stored / "one_cdn/agreement.json").read_bytes())
    keys = {p: read_signing_key(stored / "interrupted" / p / "keys") for p in ("cp", "cdn")}
    assert signed_by(redrafted(agreement, {}), keys).check()
    for party, part in agreement.parts.items():
        passed = {
            where
            for where, altered in altered_parts(part)
            if is_accepted(signed_by(redrafted(agreement, {party: altered}), keys).check)
        }
        # A handover is in the CDN's part alone. A CDN that is left out has no part.
        alone = {"cp": {"terms.another"}, "cdn": {"clauses.handover"}}[party]
        assert passed - OWN_WORD - alone == {"agenda"}


async def test_verify_refuses_tables_that_the_cp_alone_has_signed(make_site, shared_deal):
    await (site := make_site(shared_deal, gap=0.1)).run()
    folder, keys = site.out / "cp", {p: read_signing_key(site.home(p)) for p in [*site.members][1:]}
    agreement = Agreement.parse((folder / "agreement.json").read_bytes())
    (folder / "transcript.bin").unlink()
    for table in (POLICY, *BILLING_TABLES):
        before, own = (folder / table.file).read_bytes(), agreement.parts["cp"]
        write_rows(folder / table.file, read_rows(folder / table.file)[1:])
        digest = rows_digest(table, table.read(folder / table.file), 3)
        change = (
            {"policy": digest} if table == POLICY else {"tables": own.tables | {table.name: digest}}
        )
        forged = signed_by(redrafted(agreement, {"cp": own.model_copy(update=change)}), keys)
        (folder / "agreement.json").write_text(forged.text())
        with pytest.raises(CachepactError, match="the agreement's parts disagree, as the rows"):
            verify(folder)
        (folder / table.file).write_bytes(before)


def test_a_seal_that_a_cdn_cannot_see_into_never_passes_for_its_part():
    stored = FIXTURES / "negotiation_3"
    agreement = Agreement.parse((stored / "one_cdn/agreement.json").read_bytes())
    keys = {p: read_signing_key(stored / "interrupted" / p / "keys") for p in ("cp", "cdn")}
    planted = dict(altered_parts(agreement.parts["cdn"]))["terms.cdn.price"]
    seals = sorted([*agreement.seals, planted.digest("cdn")])
    copy = signed_by(agreement.model_copy(update={"seals": seals}), keys)
    assert copy.model_copy(update={"parts": {"cdn": agreement.parts["cdn"]}}).check()
    with pytest.raises(Refusal, match="the part of 'cdn' is not the one that it signed"):
        copy.model_copy(update={"parts": {"cdn": planted}}).check()
