"""What the parties attest to before they sign: their regrets, at prices that cancel."""

from cachepact.agreement.digests import Blocks, buffer_of, digest
from cachepact.protocol.sparse import Sparse


def vector_digest(label: str, vector: Sparse) -> str:
    """Return the digest of a vector over a party's own agenda, without its zeros."""
    size = 8 * sum(part.nonzero().entries for part in vector.parts())
    index = (buffer_of(part.nonzero().index, "<i8") for part in vector.parts())
    value = (buffer_of(part.nonzero().value, "<f8") for part in vector.parts())
    return digest(label, Blocks(size, index), Blocks(size, value))


def attested_bytes(negotiation: str, party: str, subject: str) -> bytes:
    """Return what a party signs to attest to a digest, which binds it to no deal.

    A CDN attests to its own part, and the CP to the whole draft.
    """
    return digest("attestation", negotiation.encode(), party.encode(), subject.encode()).encode()
