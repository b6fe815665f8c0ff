"""The file ``bid``: its stored format, and what a damaged one gives."""

import base64
import hashlib
import json
import struct

import pytest
import rfc8785
from cryptography import x509
from cryptography.hazmat.primitives import hashes
from cryptography.hazmat.primitives.asymmetric import ec, utils

import cachepact
from cachepact.agreement.bid_file import read_bid
from cachepact.errors import InputError
from tests.runtime.helpers import FIXTURES, read_json

STORED = FIXTURES / "sealed_1"
BIDS = [STORED / "cp.bid", STORED / "cdn.bid"]


def test_a_stored_sealed_deal_verifies_against_its_bids():
    checked = cachepact.verify(STORED, bids=BIDS)
    assert checked.true_gap <= checked.gap == 1e-6
    cp, cdn = map(read_bid, BIDS)
    assert (cp.party, cdn.party, len(cp.deal.shares), len(cdn.deal.shares)) == ("cp", "cdn", 1, 0)
    assert cp.bid.slope is not None
    assert cp.deal.policy.same_as(cdn.deal.policy)


def test_the_mediator_s_signature_is_as_the_manual_defines_it():
    agreement = read_json(STORED / "agreement.json")
    bids = agreement["bids"]
    assert bids["digests"] == sorted(hashlib.sha256(path.read_bytes()).hexdigest() for path in BIDS)
    claim = {"digests": bids["digests"], **{key: agreement[key] for key in ("gap", "linearised")}}
    fields = b"cachepact sealed gap 1", agreement["negotiation"].encode(), rfc8785.dumps(claim)
    signed = hashlib.sha256(b"".join(struct.pack("<Q", len(f)) + f for f in fields)).hexdigest()
    r, s = int(bids["signature"][:64], 16), int(bids["signature"][64:], 16)
    key = x509.load_der_x509_certificate(base64.b64decode(bids["certificate"])).public_key()
    key.verify(utils.encode_dss_signature(r, s), signed.encode(), ec.ECDSA(hashes.SHA256()))


def test_a_bid_that_is_cut_or_extended_is_refused_without_its_numbers(tmp_path):
    whole = BIDS[0].read_bytes()
    salt = json.loads(whole.split(b"\n")[1])["salt"]
    huge = whole.replace(b'"pairs":', b'"pairs":99999999999')
    for data in (*(whole[:end] for end in range(len(whole))), whole + b"\0", huge):
        (tmp_path / "bid").write_bytes(data)
        with pytest.raises(InputError, match=r"damaged or cut short|not a sealed bid") as found:
            read_bid(tmp_path / "bid")
        assert salt[:8] not in str(found.value)


def test_a_later_format_asks_for_an_upgrade(tmp_path):
    (tmp_path / "bid").write_bytes(BIDS[0].read_bytes().replace(b"bid 1", b"bid 2", 1))
    with pytest.raises(InputError, match="later format; upgrade"):
        read_bid(tmp_path / "bid")
