"""Reading a plan folder, or the same tables in memory, into the problems that it states."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeAlias

from cachepact.errors import InputError
from cachepact.formats.tables import Id, Problems, Source, Table
from cachepact.formats.text.toml import read_toml
from cachepact.formats.workbooks.paths import is_workbook
from cachepact.inputs.deal.layout import flat_folder_advice
from cachepact.inputs.deal.links import respell_origin
from cachepact.inputs.matrices import Matrices, TableOrMatrix
from cachepact.inputs.plan.columns import (
    MODEL_COLUMNS,
    check_settings,
    columns_of,
    warn_about_unused_settings,
)
from cachepact.inputs.plan.models import BUILDERS, PlanInput
from cachepact.inputs.tables import Tables
from cachepact.inputs.terms import TERMS_FILE
from cachepact.limits import MAX_CACHES, MAX_ITEMS, MAX_PAIRS, MAX_USERS
from cachepact.planning.models.ravir import RavirProblem
from cachepact.planning.names import MODELS, methods_of, model_of
from cachepact.planning.problem import Problem

SETTINGS_FILE = "plan.toml"
_MOST_ROWS = {"users": MAX_USERS, "items": MAX_ITEMS, "caches": MAX_CACHES}
_KEYS = {
    "users": ("user",),
    "scores": ("user", "item"),
    "caches": ("cache",),
    "items": ("item",),
    "versions": ("item", "version"),
    "links": ("user", "cache"),
    "cqi": ("cqi",),
}
TABLES = tuple(_KEYS)


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class PlanTables:
    """A plan folder in memory. Each table is a DataFrame, a dict of columns, or a file's path.

    The planner that is given the tables checks them. docs/reference/plan-files.md lists each
    model's columns.

    Attributes:
        users: ``user, follow, slots``, and the model's own columns, such as ``beta``.
        scores: ``user, item, relevance``, or a users x items matrix.
        caches: ``cache, capacity``.
        items: ``item, size``, for MoSE and JCRP. By default every size is 1.
        versions: ``item, version, size`` and the model's own columns, for CRTr and RAViR.
        links: ``user, cache, quality``, or a matrix. By default all users reach the one cache.
        cqi: ``cqi, bitrate``, for RAViR. By default the paper's table.
        settings: The keys of ``plan.toml``. Here ``rq`` may also be any non-decreasing function
            of an array of relevances.

    Examples:
        >>> import cachepact
        >>> tables = cachepact.PlanTables(
        ...     users={"user": ["ann"], "follow": 0.8, "slots": 1, "tolerance": 0.1},
        ...     scores={"user": ["ann", "ann"], "item": ["heat", "up"], "relevance": [0.2, 0.9]},
        ...     caches={"cache": ["edge"], "capacity": 1},
        ... )
        >>> cachepact.solve_plan("jcrp", tables).placement["item"].tolist()
        ['up']
    """

    users: Source
    scores: TableOrMatrix
    caches: Source
    items: "Source | None" = None
    versions: "Source | None" = None
    links: "TableOrMatrix | None" = None
    cqi: "Source | None" = None
    settings: Mapping[str, Any] = field(default_factory=dict)


PlanSource: TypeAlias = PlanTables | str | os.PathLike[str]


def read_problem(source: PlanSource, method: str) -> Problem:
    """Return the problem that ``method`` solves. Raise InputError with every fault found."""
    return read_problems(source, [method])[0]


def read_problems(source: PlanSource, methods: Sequence[str] | None = None) -> list[Problem]:
    """Return the problems of these methods, or else all that the columns of ``users`` suit."""
    if not isinstance(source, PlanTables | str | os.PathLike):
        raise InputError(
            "expected a plan's input: a folder's path, PlanTables, or a planner's scenario such as "
            f"mose_scenario(); not {type(source).__name__}"
        )
    try:
        return _read(source, methods)[0]
    except InputError as error:
        if isinstance(source, PlanTables) or not _may_be_flat_deal(folder := Path(source)):
            raise
        doubt = f"{folder} has {TERMS_FILE}, so it may be a deal, and this needs a plan folder"
        raise InputError([doubt, flat_folder_advice(folder), *error.problems]) from None


def _may_be_flat_deal(folder: Path) -> bool:
    has_terms, has_settings = ((folder / name).exists() for name in (TERMS_FILE, SETTINGS_FILE))
    return has_terms and not has_settings and Tables(folder).has("users")


def check_plan(folder: Path) -> list[tuple[str, str]]:
    """Validate a plan folder for every model that it suits, and say what it holds."""
    problems, tables = _read(folder, None)
    audience, first = problems[0].audience, problems[0]
    rows = [
        ("users", f"{len(audience.users):,}"),
        ("items", f"{len(audience.items):,}"),
        ("pairs", f"{len(audience.item):,}"),
        ("caches", f"{len(first.caches):,}"),
        ("methods it can run", ", ".join(m for p in problems for m in methods_of(p.name))),
    ]
    ignored = {name: columns for name, _, _, columns in tables.seen}
    return rows + [(f"ignored in {name}", ", ".join(of)) for name, of in ignored.items() if of]


def _read(source: PlanSource, methods: Sequence[str] | None) -> tuple[list[Problem], Tables]:
    problems = Problems()
    origin: Path | dict[str, Source | None]
    if isinstance(source, PlanTables):
        origin = _with_matrices_as_tables(source)
        tables, settings, where = Tables(origin), source.settings, "settings"
    else:
        origin = folder = Path(source)
        if is_workbook(folder):
            raise InputError(f"{folder}: only a deal can be a workbook; this needs a plan folder")
        if not folder.is_dir():
            raise InputError(f"{folder} is not a folder")
        tables, where = Tables(folder), str(folder / SETTINGS_FILE)
        if (folder / TERMS_FILE).exists() and (folder / "cp").is_dir() and not tables.has("users"):
            raise InputError(f"{folder} is a deal folder, and this needs a plan folder")
        settings = read_toml(Path(where)) if os.path.lexists(where) else {}
    asked = (
        _suited_models(Tables(origin))
        if methods is None
        else {model_of(method) for method in methods}
    )
    models = [model for model in MODELS if model in asked]
    problems.attempt(check_settings, settings, models, where)

    required = {"users", "scores", "caches"}
    required |= {"versions"} if asked & {"crtr", "ravir"} else set()
    optional = {"items", "links"} if asked & {"mose", "jcrp"} else set()
    optional |= {"cqi"} if "ravir" in asked else set()
    found: dict[str, Table] = {}
    for name in (name for name in TABLES if name in required | optional):
        table = tables.read(
            name,
            columns_of(name, models),
            problems,
            required=name in required,
            max_rows=_MOST_ROWS.get(name, MAX_PAIRS),
        )
        if table is not None:
            if name == "links":
                table = respell_origin(table, found.get("caches"))
            found[name] = table
            if table.sound or name not in ("versions", "cqi"):
                table.check_unique(problems, *_KEYS[name])
            if not table.rows:
                problems.add(f"{table.name}: there are no rows in it")

    inputs = PlanInput(found, settings, where, tables.name_of("links"), problems)
    inputs.check_ids(models)
    problems.raise_any()
    if methods is None and {"mose", "jcrp"} <= asked and inputs.caches_reached().max() > 1:
        models.remove("jcrp")
    built = [problems.attempt(BUILDERS[model], inputs) for model in models]
    problems.raise_any()
    warn_about_unused_settings(settings, models, Path(where).name)
    _warn_about_defaults(tables, optional - found.keys(), settings, models)
    return [problem for problem in built if problem is not None], tables


def _with_matrices_as_tables(source: PlanTables) -> dict[str, "Source | None"]:
    matrices = Matrices(source.users, source.items, source.scores)
    tables = matrices.network({name: getattr(source, name) for name in TABLES}, "quality")
    tables |= matrices.tables
    if source.versions is not None:  # Then only the caller's own table of items gives sizes.
        tables["items"] = None if source.items is None else tables["items"]
    return tables


def _warn_about_defaults(
    tables: Tables, absent: set[str], settings: Mapping[str, Any], models: Sequence[str]
) -> None:
    quality = ", at quality 1 against the origin's 0" if "mose" in models else ""
    meanings = {
        "items": "size is 1",
        "links": f"every user reaches the one cache{quality}",
        "cqi": "each CQI has the RAViR paper's bitrate",
    }
    for name, meaning in meanings.items():
        if name in absent:
            tables.assume(f"{meaning} (there is no table {name})")
    if "ravir" in models and "congestion" not in settings:
        tables.assume(f"the QoE is for a congestion of {RavirProblem.congestion}")
    tables.warn_about_defaults()
    tables.warn_about_units()


def _suited_models(tables: Tables) -> set[str]:
    """Return the models that the columns of ``users`` suit. ``tables`` records this trial read."""
    problems = Problems()
    users = tables.read("users", [Id("user"), *MODEL_COLUMNS], problems)
    if users is None:
        raise problems.error()
    devices = users.has("screen") or users.has("cqi")
    # Capacities that are meant for versions mean nothing to items of size 1.
    sized = not devices or tables.find("items") is not None
    suits = {
        "mose": users.has("beta"),
        "jcrp": users.has("tolerance") and sized,
        "crtr": users.has("version"),
        "ravir": devices,
    }
    if not any(suits.values()):
        raise InputError(
            f"{users.name}: no method applies; add the column beta for mose, tolerance for jcrp "
            "and cawr, version for crtr, or tolerance, screen and cqi for ravir"
        )
    return {model for model, suited in suits.items() if suited}
