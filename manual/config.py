"""The reference of the config keys and the terms, from the configs' models."""

from collections.abc import Iterator

from cachepact.runtime import settings
from cachepact.runtime.templates import sample_line
from manual.markup import fenced, joined, link, text

_SECTIONS = {
    "terms.toml": (
        settings.TermSettings,
        "A deal folder has these keys in `terms.toml`. Each config has them among its own.",
    ),
    "Every config": (settings.CommonSettings, "The mediator, the CP and a CDN all have these."),
    "The mediator": (settings.MediatorSettings, "Only `cachepact-mediator` has these."),
    "Both agents": (settings.AgentSettings, "`cachepact-cp` and `cachepact-cdn` have these."),
    "The CP": (settings.CpSettings, "Only `cachepact-cp` has these."),
    "A CDN": (settings.CdnSettings, "Only `cachepact-cdn` has these."),
}


def page() -> str:
    return joined(_blocks())


def _blocks() -> Iterator[str]:
    yield "# Config keys"
    yield (
        "The mediator and each agent read one TOML file. Paths in it are relative to that file, "
        "and an unknown key is an error."
    )
    for title, (group, introduction) in _SECTIONS.items():
        yield f"## {title}"
        yield f"{introduction}\n{', '.join(map(link, group.model_fields))}."
        for name, field in group.model_fields.items():
            if field.is_required():
                kind = "required"
            else:
                kind = "an example" if field.default is None else "the default"
            yield f"### {name}"
            yield fenced("toml", f"{sample_line(name, field)}  # {kind}")
            yield text(field.description)
