"""Linear and quadratic programs: DAQP first, its answer checked, other solvers where that fails.

Callers scale their problems to size 1, so the tolerances here are absolute.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any, NamedTuple

import daqp
import numpy as np

from . import highs, interior_point
from .arrays import Array, Mask, row_keys, unit_rows
from .budget import check_budget
from .nonnegative import nonnegative_fit
from .simplex import Simplex
from .tolerance import RELATIVE, SOLVER

_INFINITE = 1e30  # DAQP's spelling of "no bound"
_DAQP_INFEASIBLE = -1
_REMOTE = 1e5
_ACCEPTED = 20 * SOLVER
_MOST_SIMPLEX_VARIABLES = 10
# A dense active-set method pays for each active bound; the simplex method does not.
_MOST_BOUNDED_VARIABLES = 250


class Solution(NamedTuple):
    """`value` is inf if unbounded and -inf if infeasible; the arrays are then NaN."""

    value: float
    point: Array
    duals: Array


class Program:
    """The constraints lower <= A y <= upper and floor <= y <= ceiling."""

    def __init__(
        self,
        A: Array,
        upper: Array,
        lower: Array | None = None,
        floor: Array | None = None,
        ceiling: Array | None = None,
    ) -> None:
        rows, self.size = len(A), int(A.shape[1])
        self.A = A if A.flags.carray and A.dtype == float else np.array(A, float, order="C")
        self.upper = upper
        self.lower = np.full(rows, -np.inf) if lower is None else lower
        self._boxed = floor is not None or ceiling is not None
        self.floor = np.full(self.size, -np.inf) if floor is None else floor
        self.ceiling = np.full(self.size, np.inf) if ceiling is None else ceiling
        high, low = self.upper, self.lower
        if self._boxed:
            high, low = np.concatenate([self.ceiling, high]), np.concatenate([self.floor, low])
        self._high, self._low = np.minimum(high, _INFINITE), np.maximum(low, -_INFINITE)

    @classmethod
    def paired(cls, A: Array, upper: Array, floor: Array, ceiling: Array) -> Program:
        """A y <= upper, with opposite rows joined into one, which halves a solver's work."""
        flipped = A[np.arange(len(A)), (A != 0).argmax(axis=1)] < 0
        A = np.where(flipped[:, None], -A, A) + 0.0
        _, first, group = np.unique(row_keys(A), return_index=True, return_inverse=True)
        ends = np.full((2, len(first)), np.inf)
        np.minimum.at(ends, (flipped.astype(int), group), upper)
        return cls(A[first], ends[0], -ends[1], floor, ceiling)

    def with_rows(self, A: Array, upper: Array, lower: Array | None = None) -> Program:
        """These constraints and further rows."""
        lower = np.full(len(A), -np.inf) if lower is None else lower
        return self._with_same_box(
            np.vstack([self.A, A]),
            np.concatenate([self.upper, upper]),
            np.concatenate([self.lower, lower]),
        )

    def relaxed(self, amount: float) -> Program:
        """These constraints with every row loosened by `amount`."""
        return self._with_same_box(self.A, self.upper + amount, self.lower - amount)

    def _with_same_box(self, A: Array, upper: Array, lower: Array) -> Program:
        box = (self.floor, self.ceiling) if self._boxed else (None, None)
        return Program(A, upper, lower, *box)

    def one_sided(self) -> tuple[Array, Array]:
        """The same constraints as A y <= b."""
        A = np.vstack([self.A, -self.A])
        b = np.concatenate([self.upper, -self.lower])
        if self._boxed:
            A = np.vstack([A, np.eye(self.size), -np.eye(self.size)])
            b = np.concatenate([b, self.ceiling, -self.floor])
        return A[b < np.inf], b[b < np.inf]

    def in_unit_box(self) -> tuple[Array, Array]:
        """These constraints, which must bound every y, as Ae β = be with |β| <= 1.

        The first entries of β are the y, rescaled; each inequality adds one as its slack.
        """
        rows = self.A * ((self.ceiling - self.floor) / 2)
        level, reach = self.A @ (self.ceiling + self.floor) / 2, np.abs(rows).sum(axis=1)
        upper, lower = self.upper - level, self.lower - level
        upper, lower = np.clip(reach, lower, upper), np.clip(-reach, lower, upper)
        slack = np.diag((upper - lower) / 2)[:, upper > lower]
        return np.hstack([rows, slack]), (upper + lower) / 2

    def _values(self, point: Array) -> Array:
        return np.concatenate([point, self.A @ point]) if self._boxed else self.A @ point

    def violation(self, point: Array) -> float:
        """How far `point` is outside; 0 inside."""
        values = self._values(point)
        return float(np.maximum(values - self._high, self._low - values).max(initial=0.0))

    def maximize(self, cost: Array) -> Solution:
        """Maximise cost . y."""
        check_budget()
        length = float(np.sqrt(cost @ cost)) or 1.0
        unit = cost / length
        if self.size == 0 or self._high.size == 0:
            return self._unconstrained(cost)
        small = self._suits_daqp
        found = self._maximize_daqp(unit) if small else None
        if found is None and self._is_large_and_solid:
            found = self._maximize_from_inside(unit)
        if found is None and small and self._is_unbounded(unit):
            return self.without_point(np.inf)
        value, point, duals = found or self._maximize_rescaled(unit)
        return Solution(value * length, point, duals * length)

    def maximize_each(self, costs: Array) -> tuple[Array, Array]:
        """The value and the point of `maximize` for each row; the answers are checked at once."""
        points, good = np.empty(costs.shape), np.zeros(len(costs), dtype=bool)
        if len(costs) > 1 and self.size and self._high.size and self._suits_daqp:
            units = unit_rows(costs)[0]
            multipliers = np.empty((len(costs), len(self._high)))
            for i, slope in enumerate(-units):
                points[i], _, status, info = self._call_daqp(slope)
                good[i], multipliers[i] = status == 1, info["lam"]
            good[good] = self._is_optimal(units[good], points[good], multipliers[good])
            if not good.all() and self.size <= _MOST_SIMPLEX_VARIABLES:
                left = np.flatnonzero(~good)
                points[left], good[left] = Simplex(units).solve(*self.one_sided(), left)
        values = np.empty(len(costs))
        values[good] = np.einsum("ij,ij->i", costs[good], points[good])
        for i in np.flatnonzero(~good).tolist():
            values[i], points[i], _ = self.maximize(costs[i])
        return values, points

    @property
    def _suits_daqp(self) -> bool:
        return self.size <= _MOST_BOUNDED_VARIABLES or len(self.A) > self.size

    def _is_optimal(self, costs: Array, points: Array, multipliers: Array) -> Mask:
        """Whether each point is feasible and its multipliers prove it best; rows or one of each."""
        duals = multipliers[..., self.size :] if self._boxed else multipliers
        values, residual = points @ self.A.T, costs - duals @ self.A
        if self._boxed:
            values = np.concatenate([points, values], axis=-1)
            residual -= multipliers[..., : self.size]
        above, below = values - self._high, self._low - values
        gap = (np.abs(multipliers * np.where(multipliers > 0, above, below))).sum(axis=-1)
        error = np.maximum(np.maximum(above, below).max(axis=-1), gap)
        optimal: Mask = error <= _ACCEPTED * (1 + np.abs(points).max(axis=-1))
        # A point that has run off along a ray must not loosen the proof that it is best.
        optimal &= np.abs(residual).max(axis=-1) <= RELATIVE
        return optimal

    def _unconstrained(self, cost: Array) -> Solution:
        point = np.zeros(self.size)
        if self.violation(point) > _ACCEPTED:
            return self.without_point(-np.inf)
        if cost.any():
            return self.without_point(np.inf)
        return Solution(0.0, point, np.zeros(len(self.A)))

    def without_point(self, value: float) -> Solution:
        return Solution(value, np.full(self.size, np.nan), np.full(len(self.A), np.nan))

    def _call_daqp(self, slope: Array) -> Any:
        check_budget()
        # On a nearly level face DAQP crawls for thousands of steps, where other methods do not.
        most = 200 + self.size * (2 if self._is_large_and_solid else 30)
        settings = {"primal_tol": SOLVER, "eps_prox": 1e-3, "eta_prox": SOLVER, "iter_limit": most}
        return daqp.solve(None, slope, self.A, self._high, self._low, **settings)

    @cached_property
    def _is_large_and_solid(self) -> bool:
        """Whether an interior-point method suits: many dense rows, a box, and no equality."""
        if self.size < 60 or len(self.A) < 4 * self.size or not self._boxed:
            return False
        return bool(np.isfinite(self.ceiling - self.floor).all() and (self._low < self._high).all())

    def _maximize_from_inside(self, cost: Array) -> Solution | None:
        above, below = self._high < _INFINITE, self._low > -_INFINITE
        rows = interior_point.DenseRows(np.vstack([np.eye(self.size), self.A]), above, below)
        b = np.append(self._high[above], -self._low[below])
        start = interior_point.find_point(
            rows, b, (self.floor + self.ceiling) / 2, np.maximum(-self.floor, self.ceiling)
        ).point
        if start is None:
            return None
        found = interior_point.maximize(rows, b, start, cost, RELATIVE)
        if found is None or self.violation(found[0]) > _ACCEPTED:
            return None
        return Solution(float(cost @ found[0]), found[0], rows.merged(found[1])[self.size :])

    def _maximize_daqp(self, cost: Array) -> Solution | None:
        point, _, status, info = self._call_daqp(-cost)
        multipliers = info["lam"]
        if status != 1 or not self._is_optimal(cost, point, multipliers):
            return None
        duals = multipliers[self.size :] if self._boxed else multipliers
        return Solution(float(cost @ point), point, duals)

    def _is_unbounded(self, cost: Array) -> bool:
        """Farkas: a feasible program is bounded iff the cost is a mix of the rows' normals."""
        normals = unit_rows(self.one_sided()[0])[0]
        if len(normals) and nonnegative_fit(normals.T, cost)[1] <= RELATIVE:
            return False
        return self.minimize() is not None

    def _maximize_rescaled(self, cost: Array) -> Solution:
        """HiGHS stumbles over remote bounds, so they are left out until they prove to matter."""
        ends = np.array([self.upper, -self.lower])
        remote = (ends > _REMOTE) & (ends < np.inf)
        if not remote.any():
            return Solution(*highs.maximize(self, cost))
        near = np.where(remote, np.inf, ends)
        found = Solution(*highs.maximize(self._with_same_box(self.A, near[0], -near[1]), cost))
        if (
            found.value == -np.inf
            or (ends - np.outer([1, -1], self.A @ found.point))[remote].min() >= 0
        ):
            return found
        size = float(ends[remote].min())
        shrunk = (end / size for end in (self.upper, self.lower, self.floor, self.ceiling))
        value, point, duals = Program(self.A, *shrunk)._maximize_rescaled(cost)
        return Solution(size * value, size * point, duals)

    def least_violation(self, soft: slice = slice(None)) -> tuple[float, Array]:
        """The least t >= 0 by which the rows `soft` must be loosened, and a point that shows it."""
        give = np.zeros((len(self.A), 1))
        give[soft], most = 1.0, np.inf
        if np.isfinite(self.ceiling - self.floor).all():  # a bound on t lets more solvers apply
            ends = np.nan_to_num([self.upper[soft], -self.lower[soft]], posinf=0.0)
            reach = np.abs(self.A[soft]) @ np.maximum(-self.floor, self.ceiling)
            most = 1 + float((reach - ends).max(initial=0.0))
        above, below = self.upper < np.inf, self.lower > -np.inf
        program = Program(
            np.vstack([np.hstack([self.A, -give])[above], np.hstack([-self.A, -give])[below]]),
            np.concatenate([self.upper[above], -self.lower[below]]),
            floor=np.append(self.floor, 0.0),
            ceiling=np.append(self.ceiling, most),
        )
        value, point, _ = program.maximize(np.append(np.zeros(self.size), -1.0))
        return -value, point[:-1]

    def minimize(self, hessian: Array | None = None, slope: Array | None = None) -> Array | None:
        """A checked point that minimises y'Hy/2 + slope . y, by default |y|²/2.

        None means that DAQP found none, which is no proof that there is none.
        """
        return self._minimize(hessian, slope)[0]

    def _minimize(self, hessian: Array | None, slope: Array | None) -> tuple[Array | None, int]:
        check_budget()
        hessian = np.eye(self.size) if hessian is None else np.require(hessian, float, ["C", "W"])
        slope = np.zeros(self.size) if slope is None else np.array(slope)
        point, status = slope, 1
        if self.size:
            point, _, status, _ = daqp.solve(
                hessian, slope, self.A, self._high, self._low, primal_tol=SOLVER, eta_prox=SOLVER
            )
        good = status == 1 and self.violation(point) <= _ACCEPTED * (
            1 + np.abs(point).max(initial=0)
        )
        return (point if good else None), status

    def is_called_infeasible(self) -> bool:
        """DAQP's quick verdict, which can be wrong where the feasible set is very thin."""
        return self._minimize(None, None)[1] == _DAQP_INFEASIBLE

    def shortest(self) -> Array | None:
        """The feasible point closest to 0, or None if there is none.

        Where DAQP fails, an LP decides and any feasible point is returned.
        """
        point = self.minimize()
        if point is not None:
            return point
        shortfall, point = self.least_violation()
        return point if shortfall <= _ACCEPTED else None
