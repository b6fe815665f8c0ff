"""Public key material in words, with fingerprints that two people can compare."""

from pathlib import Path

from cryptography.hazmat.primitives import hashes

from cachepact.agreement.keys.certificates import Identity, hosts_of, validity_problem
from cachepact.agreement.keys.fingerprints import authority_fingerprint, key_fingerprint
from cachepact.agreement.keys.folder import read_certificate, read_request
from cachepact.agreement.keys.signing import read_public_key
from cachepact.errors import InputError

PUBLIC_SUFFIXES = (".crt", ".csr", ".pub")


def describe(path: Path) -> dict[str, str]:
    if path.suffix not in PUBLIC_SUFFIXES:
        raise InputError(f"{path} is not a folder of keys, nor a .crt, .csr or .pub file")
    if path.suffix == ".pub":
        key = read_public_key(str(path))
        return {"signing key": key, "fingerprint": key_fingerprint(key)}
    if path.suffix == ".csr":
        return {"request by": str(Identity.of(read_request(path).subject))}
    certificate = read_certificate(path)
    is_authority = certificate.subject == certificate.issuer
    facts = {
        "certifies": "an authority" if is_authority else str(Identity.of(certificate.subject)),
        "hosts": ", ".join(hosts_of(certificate)),
        "issued by": certificate.issuer.rfc4514_string().removeprefix("CN="),
        "validity": validity_problem(certificate)
        or f"until {certificate.not_valid_after_utc:%Y-%m-%d}",
        "SHA-256": certificate.fingerprint(hashes.SHA256()).hex(),
        "fingerprint": authority_fingerprint(certificate) if is_authority else "",
    }
    return {title: value for title, value in facts.items() if value}
