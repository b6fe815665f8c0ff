"""What the service takes and gives, and the OpenAPI document that is made from it."""

from collections.abc import Sequence
from typing import Annotated, Any, Literal

from pydantic import BaseModel, ConfigDict, Field
from pydantic.json_schema import models_json_schema

from cachepact import __version__
from cachepact.limits import MAX_ID_BYTES, MAX_SLOTS
from cachepact.serving.feed.reader import OUTCOMES
from cachepact.serving.policy import REASONS

MOST_BYTES = 1 << 20
MOST_ITEMS = 10_000
BODY_SECONDS = 10.0
"""How long a request's body may take to arrive."""

FEED_USED = ("steered", "unchanged")
FEED_REASONS = tuple(outcome for outcome in OUTCOMES if outcome not in FEED_USED)
ERRORS = {
    "bad_request": 400,
    "not_found": 404,
    "wrong_method": 405,
    "too_slow": 408,
    "too_large": 413,
    "compressed": 415,
    "internal": 500,
}
"""The status of each error's code."""

_Id = Annotated[str, Field(max_length=MAX_ID_BYTES)]


class _Body(BaseModel):
    model_config = ConfigDict(
        extra="forbid", strict=True, allow_inf_nan=False, use_attribute_docstrings=True
    )


def _one_of(values: Sequence[str]) -> Any:
    return Field(json_schema_extra={"enum": [*values]})


class Question(_Body):
    """One viewer's candidates."""

    # With a large catalogue, looking the titles up in pydantic's cache is slower than making them.
    model_config = ConfigDict(cache_strings="keys")

    items: Annotated[list[str], Field(max_length=MOST_ITEMS)]
    """The recommender's candidates, best first."""
    user: _Id | None = None
    """The viewer's id in the policy, or null for an anonymous one. A policy requires this key."""
    region: _Id | None = None
    """The CDN's name for the location that serves the viewer.

    A feed requires it, and so does a switchback with groups.
    """
    scores: list[float] | None = None
    """Each item's relevance, in the order of ``items``. A feed requires it."""
    slots: Annotated[int, Field(ge=1, le=MAX_SLOTS)] | None = None
    """The list's length, which a feed requires. A list of the deal has the agreed one instead."""
    seed: _Id | int | None = None
    """The same seed, such as a session's id, gives the same draw from a policy."""
    new_titles: Annotated[int, Field(ge=0, le=MAX_SLOTS)] = 0
    """How many titles from outside the agreed catalogue may enter a list of the deal."""
    weight: Annotated[float, Field(ge=0)] = 1.0
    """How much a feed's costs count."""
    min_quality: Annotated[float, Field(ge=0, le=1)] = 0.95
    """The share of the best list's relevance that a feed must leave."""
    new: Annotated[list[str], Field(max_length=MOST_ITEMS)] | None = None
    """The newly released titles, which a feed does not move."""


class WhyNot(_Body):
    """Why the policy or the feed was not used. One that was used, or not needed, is left out."""

    policy: Annotated[str, _one_of([*REASONS])] = Field(default_factory=str)
    feed: Annotated[str, _one_of(FEED_REASONS)] = Field(default_factory=str)


class Answer(_Body):
    """One list."""

    items: list[str]
    """The titles to show, in this order."""
    source: Literal["policy", "feed", "recommender"]
    """What decided the list. A feed never changes a list of the deal."""
    tag: str | None
    """The tag for every request of a play from this list. If it is null, send none."""
    agreement: str | None
    """The digest of the agreement under which those plays are billed."""
    why_not: WhyNot
    """Under the keys ``policy`` and ``feed``, the reason why either was not used."""


class Cause(_Body):
    code: Annotated[str, _one_of([*ERRORS])]
    message: str


class Failure(_Body):
    """A request that got no list."""

    error: Cause


class PolicyState(_Body):
    """The policy in service."""

    agreement: str | None
    start: str | None
    end: str | None
    next: str | None
    """The agreement that is loaded, and takes over when its period starts."""
    problem: str | None
    """Why the files as they are now were not taken up."""


class FeedState(_Body):
    """The feed in service."""

    status: str
    issued: str | None
    expires: str | None
    problem: str | None
    """Why the file as it is now is not in use."""


class Readiness(_Body):
    """What is in service. A feed or policy that has expired leaves the service ready."""

    ready: bool
    policy: PolicyState | None
    feed: FeedState | None


def openapi(required: Sequence[str]) -> dict[str, Any]:
    """Describe a service whose questions must have these keys."""
    models = [(model, "validation") for model in (Question, Answer, Failure, Readiness)]
    references = "#/components/schemas/{model}"
    schemas = models_json_schema(models, ref_template=references)[1]["$defs"]  # type: ignore[arg-type]
    schemas["Question"]["required"] += required
    for name in {"scores", "slots"}.intersection(required):
        own = schemas["Question"]["properties"][name]
        del own["default"]
        own |= own.pop("anyOf")[0]

    def body(description: str, model: str = "", kind: str = "application/json") -> Any:
        schema = {"$ref": references.format(model=model)} if model else {}
        return {"description": description, "content": {kind: {"schema": schema}}}

    def get(name: str, responses: dict[str, Any]) -> Any:
        return {"get": {"operationId": name, "responses": responses}}

    limits = f"The body is JSON of at most {MOST_BYTES:,} bytes, sent within {BODY_SECONDS:g} s."
    failures = {str(status): body(code, "Failure") for code, status in ERRORS.items()}
    return {
        "openapi": "3.1.0",
        "info": {"title": "cachepact serve", "version": __version__},
        "paths": {
            "/v1/list": {
                "post": {
                    "operationId": "list",
                    "requestBody": {
                        "required": True,
                        **body(limits, "Question"),
                    },
                    "responses": {"200": body("The list to show", "Answer"), **failures},
                }
            },
            "/healthz": get("health", {"200": body("The process answers")}),
            "/readyz": get(
                "readiness",
                {
                    "200": body("What is in service", "Readiness"),
                    "503": body("Stopping", "Readiness"),
                },
            ),
            "/metrics": get("metrics", {"200": body("Metrics for Prometheus", kind="text/plain")}),
            "/openapi.json": get("openapi", {"200": body("This service in OpenAPI 3.1")}),
        },
        "components": {"schemas": schemas},
    }
