"""What the mediator signs after sealed bids: the gap, for the bids and the deal of given digests.

No party can check that gap, so the signature holds the mediator to it before an arbiter. The
mediator has no signing key of its own. It signs with its TLS key, which the authority certifies.
"""

import base64
from collections.abc import Iterable
from typing import Annotated, Self

from cryptography import x509
from cryptography.exceptions import InvalidSignature, UnsupportedAlgorithm
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec, utils
from pydantic import Field

from cachepact.agreement.digests import canonical, digest
from cachepact.agreement.keys.certificates import Identity, is_issued_by
from cachepact.agreement.keys.folder import Credentials
from cachepact.agreement.part import Digest, SignedModel
from cachepact.errors import InputError, Refusal

_ECDSA, _HALF = ec.ECDSA(hashes.SHA256()), 32


class SignedBids(SignedModel):
    """The mediator's word, as the agreement carries it.

    Attributes:
        digests: The SHA-256 of each party's file ``bid``, sorted. The file holds a salt.
        certificate: The mediator's, as DER in Base64.
        signature: ECDSA on P-256 with SHA-256, as r and s of 32 bytes each.
    """

    digests: list[Digest]
    certificate: Annotated[str, Field(max_length=1 << 14)]
    signature: Annotated[str, Field(pattern="^[0-9a-f]{128}$")]

    @classmethod
    def sign(
        cls,
        own: Credentials,
        negotiation: str,
        digests: Iterable[str],
        gap: float,
        linearised: bool,
    ) -> Self:
        key, listed = serialization.load_pem_private_key(own.key_pem, None), sorted(digests)
        assert isinstance(key, ec.EllipticCurvePrivateKey)
        signature = key.sign(_signed_bytes(negotiation, listed, gap, linearised), _ECDSA)
        der = x509.load_pem_x509_certificate(own.certificate_pem).public_bytes(
            serialization.Encoding.DER
        )
        return cls(
            digests=listed,
            certificate=base64.b64encode(der).decode(),
            signature=b"".join(
                n.to_bytes(_HALF) for n in utils.decode_dss_signature(signature)
            ).hex(),
        )

    def check(self, negotiation: str, gap: float, linearised: bool) -> None:
        """Refuse the gap unless the holder of the certificate has signed it for these bids."""
        pair = bytes.fromhex(self.signature)
        signature = utils.encode_dss_signature(*map(int.from_bytes, (pair[:_HALF], pair[_HALF:])))
        try:
            key = self._certificate().public_key()
            if not isinstance(key, ec.EllipticCurvePublicKey):
                raise InvalidSignature
            key.verify(signature, _signed_bytes(negotiation, self.digests, gap, linearised), _ECDSA)
        except (InvalidSignature, UnsupportedAlgorithm, ValueError):
            raise Refusal("the mediator's signature of the gap and the bids is not valid") from None

    def check_signer(self, authority: x509.Certificate) -> None:
        """Refuse a certificate that this authority has not issued to a mediator."""
        try:
            certificate = self._certificate()
            is_mediator = Identity.of(certificate.subject).role == "mediator"
        except (InputError, ValueError):
            is_mediator = False
        if not (is_mediator and is_issued_by(certificate, authority)):
            raise Refusal("the gap is not signed by a mediator that the authority has certified")

    def _certificate(self) -> x509.Certificate:
        try:
            return x509.load_der_x509_certificate(base64.b64decode(self.certificate, validate=True))
        except x509.InvalidVersion as error:
            raise ValueError from error


def _signed_bytes(negotiation: str, digests: list[str], gap: float, linearised: bool) -> bytes:
    claim = {"digests": digests, "gap": gap, "linearised": linearised}
    return digest("sealed gap", negotiation.encode(), canonical(claim, 3)).encode()
