"""The reference of ``cachepact serve``, from its OpenAPI document and its metrics."""

from collections.abc import Iterator, Mapping
from typing import Any

from prometheus_client.parser import text_string_to_metric_families

from cachepact.serving.feed.reader import OUTCOMES
from cachepact.serving.http.contract import ERRORS, openapi
from cachepact.serving.http.metrics import Metrics
from cachepact.serving.policy import REASONS
from manual.markup import joined, table, text


def page() -> str:
    return joined(_blocks())


def _blocks() -> Iterator[str]:
    document = openapi(())
    schemas = document["components"]["schemas"]
    yield "# The HTTP service"
    yield "[`cachepact serve`](../how-to/serving.md) has these routes. It logs no request."
    routes = [
        (f"`{method.upper()} {path}`", "; ".join(_answers(operation["responses"])))
        for path, methods in document["paths"].items()
        for method, operation in methods.items()
    ]
    yield table(("Route", "Answers"), routes)
    yield "## The question"
    yield document["paths"]["/v1/list"]["post"]["requestBody"]["description"]
    yield _keys(schemas["Question"])
    yield "## The answer"
    yield _keys(schemas["Answer"])
    yield "## Why a policy was not used"
    yield _meanings(REASONS)
    yield "## What a feed did"
    yield "`Feed.counts` has the same outcomes. Only `steered` changes the recommender's list."
    yield _meanings(OUTCOMES)
    yield "## Errors"
    yield 'An error is `{"error": {"code": ..., "message": ...}}`. Malformed HTTP gets a plain 400.'
    yield table(("Code", "Status"), [(f"`{code}`", str(at)) for code, at in ERRORS.items()])
    yield "## Metrics"
    metrics = [
        (f"`{own.name}{'_total' if own.type == 'counter' else ''}`", own.type, own.documentation)
        for own in text_string_to_metric_families(Metrics([]).text().decode())
        if own.name.startswith("cachepact_") and not own.name.endswith("_created")
    ]
    yield table(("Name", "Type", "Meaning"), metrics)


def _answers(responses: Mapping[str, Any]) -> list[str]:
    return [
        f"{status}: {own['description']}"
        for status, own in responses.items()
        if own["description"] not in ERRORS
    ]


def _keys(schema: Mapping[str, Any]) -> str:
    rows = [
        (f"`{key}`", _type(own), text(own["description"]))
        for key, own in schema["properties"].items()
    ]
    return table(("Key", "Type", "Meaning"), rows)


def _type(schema: Mapping[str, Any]) -> str:
    if "anyOf" in schema:
        return " or ".join(map(_type, schema["anyOf"]))
    if "enum" in schema:
        return ", ".join(f"`{value}`" for value in schema["enum"])
    kind: str = schema.get("type", "object")
    if kind == "array":
        most = f"up to {schema['maxItems']:,} " if "maxItems" in schema else ""
        return f"array of {most}{_type(schema['items'])}s"
    return f"{kind}, by default {schema['default']}" if "default" in schema else kind


def _meanings(meanings: Mapping[str, str]) -> str:
    return table(("Value", "Meaning"), [(f"`{word}`", own) for word, own in meanings.items()])
