"""The mediator as a server: the negotiation, the standard health service, and metrics."""

from collections.abc import Mapping
from typing import Any

import grpc
from grpc_health.v1 import health, health_pb2, health_pb2_grpc

from cachepact.agreement.keys.certificates import canonical_host
from cachepact.agreement.keys.folder import Credentials
from cachepact.agreement.transcript import Transcript
from cachepact.outputs.notices import warn_user
from cachepact.runtime.credentials import load_credentials, warning_at_expiry
from cachepact.runtime.events import emit
from cachepact.runtime.metrics import Meters, exporting
from cachepact.runtime.settings import split_address
from cachepact.runtime.wire.transport import SERVICE, build_server, check_port
from cachepact.runtime.workspace import Workspace, already_finished, check_workspace, open_workspace
from cachepact_mediator.checkpoint import Store
from cachepact_mediator.config import MediatorConfig
from cachepact_mediator.negotiation import Negotiation
from cachepact_mediator.roster import Roster

_GRACE_SECONDS = 1.0


async def run(config: MediatorConfig, *, afresh: bool = False) -> Mapping[str, Any]:
    """Mediate until the end, the deadline or a cancellation, and return the summary."""
    credentials = _credentials(config)
    check_port(*split_address(config.bind))
    with open_workspace(config.out, afresh=afresh) as workspace:
        meters = Meters(Transcript(workspace.transcript, stores_messages=False))
        roster = Roster(config, meters)
        negotiation = Negotiation(config, workspace, roster, meters, credentials)
        server = build_server(
            config.bind, credentials, roster.serve, keepalive_seconds=config.keepalive_seconds
        )
        status = health.aio.HealthServicer()
        health_pb2_grpc.add_HealthServicer_to_server(status, server)
        await status.set(SERVICE, health_pb2.HealthCheckResponse.SERVING)
        with exporting(meters, config.metrics), warning_at_expiry(credentials):
            await server.start()
            try:
                emit("listening", f"listening on {config.bind} for {', '.join(roster.parties)}")
                return await negotiation.run()
            finally:
                await status.enter_graceful_shutdown()
                for link in roster.links.values():
                    link.end(grpc.StatusCode.UNAVAILABLE, "the mediator is stopping")
                await server.stop(_GRACE_SECONDS)


async def check(config: MediatorConfig, *, afresh: bool = False) -> list[str]:
    """Test the keys, the output folder and the port, without serving."""
    _credentials(config)
    check_workspace(config.out, afresh=afresh)
    if not afresh and (stored := Store(Workspace(config.out).state).load()):
        Negotiation.check_unchanged(config, record := stored[0])
        if record.concluded:
            warn_user(already_finished(config.out))
    config.warn_about_unused()
    host, port = split_address(config.bind)
    check_port(host, port)
    is_local = canonical_host(host) in ("localhost", "::1") or host.startswith("127.")
    return [
        f"keys: the certificate is valid for {config.public_name}"
        if config.public_name
        else "keys: the certificate is valid; set `public_name` to check the name that agents dial",
        f"bind: {config.bind} is free" + (", but only this host can reach it" if is_local else ""),
        f"terms: {config.mode} with {', '.join(o.name for o in config.terms.bargaining)}",
        *(f"{name}: {words}" for name, words in config.facts()),
    ]


def _credentials(config: MediatorConfig) -> Credentials:
    return load_credentials(config.keys, "mediator", config.public_name)
