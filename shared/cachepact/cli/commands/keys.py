"""``keys`` and ``init``: what each organisation does once, before its first negotiation."""

from enum import StrEnum
from pathlib import Path
from typing import Annotated

import typer

import cachepact
from cachepact.cli.common import Force, app, command_group, option
from cachepact.limits import MAX_VALID_DAYS
from cachepact.outputs.terminal import say

keys = command_group("keys", "Make, sign and check keys and certificates.")


class Role(StrEnum):
    MEDIATOR = "mediator"
    CP = "cp"
    CDN = "cdn"


Folder = Annotated[Path, typer.Argument(metavar="DIR", help="The folder of keys.")]
RoleOption = Annotated[Role, typer.Option("--role", help="The party's role.")]
Name = Annotated[str | None, typer.Option(help="A CDN's name in the terms.  [default: cdn]")]
Days = Annotated[int, typer.Option(min=1, max=MAX_VALID_DAYS, help="How long it is valid.")]


@keys.command()
def authority(folder: Folder, days: Days = 3650) -> None:
    """Create the authority that certifies all parties."""
    from cachepact.agreement.keys.folder import AUTHORITY, AUTHORITY_KEY

    cachepact.create_authority(folder, days=days)
    say(f"Give {folder / AUTHORITY} to every party. Keep {folder / AUTHORITY_KEY} to yourself.")


@keys.command()
def new(folder: Folder, role: RoleOption, name: Name = None) -> None:
    """Make a party's private keys, and a request for the authority to sign."""
    from cachepact.agreement.keys.folder import REQUEST, SIGNING_PUBLIC

    cachepact.create_keys(folder, role.value, name)
    say(f"Send {folder / REQUEST} to the authority. The .key files stay here.")
    if role is not Role.MEDIATOR:
        say(f"Send {folder / SIGNING_PUBLIC} directly to the parties that you deal with.")


@keys.command()
def sign(
    request: Annotated[Path, typer.Argument(metavar="REQUEST", help="A party's tls.csr.")],
    authority: Annotated[Path, option("DIR", "The authority's folder.")],
    role: RoleOption,
    out: Annotated[Path, option("FILE", "The certificate to write.")],
    name: Name = None,
    host: Annotated[
        list[str] | None, typer.Option(help="Each name or IP address of the mediator.")
    ] = None,
    days: Days = 365,
    force: Annotated[bool, typer.Option("--force", help="Replace that certificate.")] = False,
) -> None:
    """Certify a request, if it asks for the role and the name that you state."""
    from cachepact.agreement.keys.folder import AUTHORITY, CERTIFICATE

    party = cachepact.certify(
        request,
        out,
        authority=authority,
        role=role.value,
        name=name,
        hosts=host or (),
        days=days,
        force=force,
    )
    say(f"Send {out} to {party}, to keep as {CERTIFICATE} beside {AUTHORITY}.")


@keys.command()
def show(
    path: Annotated[Path, typer.Argument(help="A folder of keys, or one public file.")],
) -> None:
    """Describe certificates, requests and public signing keys."""
    for file, facts in cachepact.describe_keys(path).items():
        say(str(file))
        for title, value in facts.items():
            say(f"  {title + ':':13}{value}")


@keys.command()
def check(
    folder: Folder,
    host: Annotated[str | None, typer.Option(help="A name that it must cover.")] = None,
) -> None:
    """Check that a party's keys, its certificate and the authority belong together."""
    say(f"{folder} holds valid keys for {cachepact.check_keys(folder, host=host)}.")


@app.command()
def init(
    role: Annotated[Role, typer.Argument(help="Whose config to write.")],
    out: Annotated[Path | None, option("FILE", "The file to write.  [default: ROLE.toml]")] = None,
    mediator: Annotated[
        str, option("HOST:PORT", "Where the agents dial the mediator.")
    ] = "127.0.0.1:7443",
    bind: Annotated[
        str | None, option("HOST:PORT", "Where it listens.  [default: on loopback]")
    ] = None,
    terms: Annotated[
        Path | None, option("FILE", "Take them from a terms.toml or a workbook.")
    ] = None,
    name: Name = None,
    forecast: Annotated[
        Path | None, option("RESULTS", "Propose a rebate cap from an earlier result's forecast.")
    ] = None,
    sealed: Annotated[
        bool, typer.Option("--sealed", help="Negotiate by sealed bids, as all three then must.")
    ] = False,
    force: Force = False,
) -> None:
    """Write a commented config for one of the three processes."""
    from cachepact.runtime.templates import proposals_in

    out = cachepact.write_config(
        role.value,
        out,
        mediator=mediator,
        bind=bind,
        terms=terms,
        name=name,
        forecast=forecast,
        sealed=sealed,
        force=force,
    )
    examples = (
        "discount is only an example"
        if role is Role.MEDIATOR
        else "price and discount are only examples"
    )
    advice = "" if terms else f" Its {examples}."
    say(f"Wrote {out}.{advice} Read it through, then run: cachepact-{role.value} {out} --check")
    if proposals := proposals_in(out.read_text(encoding="utf-8")):
        for line in (*proposals, "To use it, set `rebate_cap` in the CP's config and the CDN's."):
            say(line)
