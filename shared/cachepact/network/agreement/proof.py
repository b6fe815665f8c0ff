"""What the parties attest to before they sign: their regrets, at prices that cancel."""

from cachepact.network.agreement.digests import digest
from cachepact.protocol.sparse import Sparse


def vector_digest(label: str, vector: Sparse) -> str:
    """Of a vector over a party's own agenda. Entries of 0 do not count."""
    vector = vector.nonzero()
    index, value = vector.index.astype("<i8", copy=False), vector.value.astype("<f8", copy=False)
    return digest(label, index.tobytes(), value.tobytes())


def attested_bytes(negotiation: str, party: str, subject: str) -> bytes:
    """A CDN attests to the seal of its part, and the CP to the statement. Neither binds to it."""
    return digest("attestation", negotiation.encode(), party.encode(), subject.encode()).encode()
