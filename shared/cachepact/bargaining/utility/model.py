"""A user's function, called once and checked: the utility U and the constraints, as cvxpy has them.

Nothing here raises ``Refusal``, whose text an agent would send.
"""

import hashlib
import traceback
from collections.abc import Callable, Iterator
from numbers import Number
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
from scipy.sparse import issparse

from cachepact.arrays import Floats
from cachepact.bargaining.gain import NEGLIGIBLE
from cachepact.bargaining.utility.view import UtilityFunction, UtilityView
from cachepact.errors import InputError
from cachepact.protocol.agenda import Agenda

_ROUNDING = 1e-9
"""How far a constraint may be exceeded, as a part of the size of its sides."""
_NUDGE = 1e-4
"""The part of the turnover over which the utility of money is measured."""


class LinearUtility(NamedTuple):
    """U = pairs·y + money·p, in which a gain below ``negligible`` does not count."""

    pairs: Floats
    money: float
    negligible: float


class Utility:
    """U(y, p) for the policy y and the linear gain p, which the caller ties to y.

    Attributes:
        policy: The variable y.
        profit: The variable p, as a part of the turnover.
        gain: U less its value at today's lists, as a part of ``utility_scale``.
        utility_scale: What the party's turnover is worth in the units of U.
        excess: For each constraint, what must not be positive, as a part of the size of its sides.
    """

    def __init__(
        self,
        function: UtilityFunction,
        owner: str,
        agenda: Agenda,
        turnover: float,
        view: Callable[[Any], UtilityView],
    ) -> None:
        self.name = f"the utility of {owner!r}"
        self.agenda, self.turnover = agenda, turnover
        self.policy, self.profit = cp.Variable(agenda.pairs, name="y"), cp.Variable(name="gain")
        self._value, self._constraints = self._checked(self._call(function, view))
        self._domain = [limit for part in self._parts for limit in part.domain]

        today, lengths = agenda.baseline_policy.dense(agenda.pairs), np.diff(agenda.offsets)
        even = np.repeat(agenda.slots / lengths, lengths)
        self._today = self._utility_today(today)
        self.utility_scale = self._scale(today, even)
        self.gain = (self._value - self._today) / self.utility_scale
        self.excess = [
            cp.multiply(1 / self._size(limit, today, even), limit.expr)
            for limit in self._constraints
        ]
        for number, excess in enumerate(self.excess, 1):
            if not np.all(self._at(excess, today, 0.0) <= _ROUNDING):
                raise self._error(
                    f"excludes today's lists, by constraint {number}. They are what the party "
                    "keeps without a deal, so every constraint must allow them"
                )

    def of(self, policy: Floats, profit: float) -> float:
        """Return U less its value today, or −inf where U is not defined."""
        value = self._at(self._value, policy, profit).item()
        is_defined = np.isfinite(value) and self._is_in_domain(policy, profit)
        return value - self._today if is_defined else -np.inf

    def admits(self, policy: Floats, profit: float) -> bool:
        within = (np.all(self._at(excess, policy, profit) <= _ROUNDING) for excess in self.excess)
        return all(within) and self._is_in_domain(policy, profit)

    def linear(self) -> LinearUtility:
        """Return U's slopes, or raise ``InputError`` if they do not tell all of it."""
        if self._constraints or not self._value.is_affine():
            raise self._error(
                f"{'has constraints' if self._constraints else 'is not linear'}, and a sealed bid "
                "is one number for each pair; negotiate without sealed bids"
            )
        self._put(self.agenda.baseline_policy.dense(self.agenda.pairs), 0.0)
        slopes = {v.id: g.toarray() if _is_sparse(g) else g for v, g in self._value.grad.items()}
        pairs = np.zeros(self.agenda.pairs) + np.ravel(slopes.get(self.policy.id, 0.0))
        money = float(np.sum(slopes.get(self.profit.id, 0.0))) / self.turnover
        return LinearUtility(pairs, money, NEGLIGIBLE * self.utility_scale)

    def fingerprint(self) -> bytes:
        """Hash the expressions, and so all that the function read and none of its comments."""
        digest = hashlib.sha256()
        for piece in _serialised(self._parts):
            digest.update(len(piece).to_bytes(8) + piece)
        return digest.digest()

    @property
    def _parts(self) -> list[Any]:
        return [self._value, *(limit.expr for limit in self._constraints)]

    def _call(self, function: UtilityFunction, view: Callable[[Any], UtilityView]) -> object:
        if not callable(function):
            raise self._error(f"must be a function, not {type(function).__name__}")
        shown = view(self.turnover * self.profit)
        try:
            return function(self.policy, shown)
        except (Exception, SystemExit) as error:
            frames = traceback.extract_tb(error.__traceback__)[1:]
            if not frames and isinstance(error, TypeError):
                raise self._error(f"must take the policy and a view: {error}") from error
            own = [frame for frame in frames if frame.filename == frames[0].filename]
            place = f" at {own[-1].filename}, line {own[-1].lineno}" if own else ""
            raise self._error(f"raised {type(error).__name__}{place}: {error}") from error

    def _checked(self, result: Any) -> tuple[Any, list[Any]]:
        is_pair = isinstance(result, tuple | list) and len(result) == 2
        value, given = result if is_pair else (result, [])
        if not isinstance(value, cp.Expression):
            raise self._error(
                "must return a cvxpy expression, or one and a list of constraints, not "
                f"{type(value).__name__}"
            )
        if value.size != 1:
            raise self._error(f"must be one number, but has the shape {value.shape}; sum it")
        if value.is_complex() or not value.is_concave():
            raise self._error(
                f"is not concave by cvxpy's rules (DCP): its curvature is {value.curvature.lower()}"
            )
        constraints = list(given) if isinstance(given, tuple | list) else [given]
        for number, limit in enumerate(constraints, 1):
            if not isinstance(limit, cp.constraints.Inequality):
                raise self._error(
                    f"has {type(limit).__name__} as constraint {number}. Each must compare a cvxpy "
                    "expression by <= or >=; for an equality, give a narrow band"
                )
            if not limit.is_dcp():
                raise self._error(f"has a constraint, number {number}, that is not convex (DCP)")
        for part in (value, *constraints):
            if {v.id for v in part.variables()} - {self.policy.id, self.profit.id}:
                raise self._error(
                    "has a cvxpy variable of its own; use atoms such as cvxpy.minimum instead"
                )
            if part.parameters():
                raise self._error("has a cvxpy parameter; use its value instead")
            if not all(_is_finite(constant.value) for constant in part.constants()):
                raise self._error("has a number that is NaN or infinite")
        if value.is_constant():
            raise self._error("does not depend on the policy; start from `view.gain`")
        return cp.sum(value), [limit for limit in constraints if limit.size]

    def _utility_today(self, today: Floats) -> float:
        value: float = self._at(self._value, today, 0.0).item()
        if not (np.isfinite(value) and self._is_in_domain(today, 0.0)):
            raise self._error(
                "excludes today's lists: it is not defined there, as with the logarithm of 0"
            )
        return value

    def _scale(self, today: Floats, even: Floats) -> float:
        """Measure U by its slope in money or, if it has none, by its change with the lists."""
        changes = self.of(today, _NUDGE * self.turnover) / _NUDGE, abs(self.of(even, 0.0))
        return next((change for change in changes if 0 < change < np.inf), self.turnover)

    def _size(self, limit: Any, today: Floats, even: Floats) -> Floats:
        size = np.zeros(limit.shape)
        for policy, profit in ((today, 0.0), (even, self.turnover)):
            for side in limit.args:
                size = np.maximum(
                    size, np.nan_to_num(abs(self._at(side, policy, profit)), posinf=0)
                )
        return np.where(size > 1e-9 * size.max(), size, size.max() or 1.0)

    def _is_in_domain(self, policy: Floats, profit: float) -> bool:
        self._put(policy, profit)
        with np.errstate(all="ignore"):
            return all(limit.value(_ROUNDING) for limit in self._domain)

    def _at(self, expression: Any, policy: Floats, profit: float) -> Floats:
        self._put(policy, profit)
        with np.errstate(all="ignore"):
            value = expression.value
        return np.asarray(value.toarray() if _is_sparse(value) else value, np.float64)

    def _put(self, policy: Floats, profit: float) -> None:
        self.policy.value, self.profit.value = policy, profit / self.turnover

    def _error(self, fault: str) -> InputError:
        return InputError(f"{self.name} {fault}")


def _is_sparse(value: Any) -> bool:
    """Test for a sparse matrix without narrowing its type to one that has no methods."""
    return issparse(value)


def _is_finite(value: Any) -> bool:
    return bool(np.isfinite(value.tocoo().data if _is_sparse(value) else value).all())


def _serialised(node: Any) -> Iterator[bytes]:
    """Yield an expression tree as bytes, without the ids that cvxpy gives out as it goes."""
    if isinstance(node, cp.Variable):
        yield node.name().encode()
    elif isinstance(node, cp.Constant):
        yield from _serialised(node.value)
    elif isinstance(node, cp.Expression):
        yield type(node).__name__.encode()
        yield from _serialised([node.args, node.get_data()])
    elif _is_sparse(node):
        matrix = node.tocoo()
        yield from _serialised(
            [matrix.shape, *(at.astype(np.int64) for at in matrix.coords), matrix.data]
        )
    elif isinstance(node, np.ndarray):
        yield from (f"{node.dtype}{node.shape}".encode(), node.tobytes())
    elif isinstance(node, list | tuple):
        yield f"[{len(node)}".encode()
        for part in node:
            yield from _serialised(part)
    else:
        yield (
            str(node) if isinstance(node, Number | str | slice) else type(node).__name__
        ).encode()
