"""Why the mediator cannot be reached. gRPC says little, so the handshake is tried again here."""

import socket
import ssl

from cachepact.agreement.keys.certificates import canonical_host
from cachepact.agreement.keys.folder import AUTHORITY, CERTIFICATE, TLS_KEY, Credentials
from cachepact.errors import CachepactError, InputError
from cachepact.runtime.agent.config import AgentConfig
from cachepact.runtime.settings import split_address

_TIMEOUT_SECONDS = 5
# OpenSSL's X509_V_ERR codes.
_NOT_YET_VALID, _EXPIRED, _WRONG_PURPOSE, _WRONG_HOST, _WRONG_ADDRESS = 9, 10, 26, 62, 64


def diagnose(config: AgentConfig, credentials: Credentials) -> CachepactError:
    """Return the cause and its remedy as an error: an ``InputError`` if waiting will not help."""
    address, plain = config.mediator, None
    if problems := credentials.invalid():
        return InputError(f"{problems[0]}, then restart this process")
    if config.proxy:
        return CachepactError(
            f"cannot reach {address} through the proxy; check that it allows CONNECT to that "
            "port and leaves TLS alone, and run with GRPC_VERBOSITY=info for details"
        )
    context = ssl.create_default_context(cafile=config.keys / AUTHORITY)
    context.load_cert_chain(config.keys / CERTIFICATE, config.keys / TLS_KEY)
    context.set_alpn_protocols(["h2"])
    name = canonical_host(config.server_name)
    try:
        with (
            socket.create_connection(split_address(address), _TIMEOUT_SECONDS) as plain,
            context.wrap_socket(plain, server_hostname=name) as secure,
        ):
            # In TLS 1.3 the server judges the client's certificate after the handshake.
            if secure.recv(1):
                return CachepactError(
                    f"{address} completes the TLS handshake, but the stream broke off or got no "
                    "answer; see the mediator's log"
                )
    except ssl.SSLCertVerificationError as error:
        return InputError(_certificate_fault(error.verify_code, config))
    except socket.gaierror:
        return CachepactError(f"the host name in {address} does not resolve; check `mediator`")
    except ConnectionRefusedError:
        return CachepactError(
            f"nothing is listening at {address}; start the mediator, and check that its `bind` "
            "is an address that this host can reach (the default is loopback)"
        )
    except (ssl.SSLError, ConnectionError):
        pass
    except OSError as error:
        if plain is not None:
            return CachepactError(
                f"{address} accepts connections but does not answer; check that the mediator is "
                "not frozen, and that any load balancer or tunnel on that port reaches it"
            )
        return CachepactError(
            f"no answer from {address} ({error.strerror or error}); check `mediator`, the route "
            "and the firewalls"
        )
    return CachepactError(
        f"{address} ended the TLS handshake; check that it is the mediator's port, that the "
        "mediator trusts the same authority, and that its clock is right"
    )


def _certificate_fault(code: int, config: AgentConfig) -> str:
    if code in (_WRONG_HOST, _WRONG_ADDRESS):
        return (
            f"the name {config.server_name} is not in the mediator's certificate; dial a name that "
            f"is, set `mediator_name` to one, or have it signed with --host {config.server_name}"
        )
    if code in (_EXPIRED, _NOT_YET_VALID):
        return (
            "the mediator's certificate has expired or is not valid yet; check this host's clock, "
            "or ask the mediator's operator to have it signed again"
        )
    if code == _WRONG_PURPOSE:
        return f"the certificate at {config.mediator} is not a mediator's; check `mediator`"
    return (
        f"the certificate at {config.mediator} is from another authority than "
        f"{config.keys / AUTHORITY}; all parties must use the same one"
    )
