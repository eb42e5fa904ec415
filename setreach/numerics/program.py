"""Linear and quadratic programs: DAQP first, its answer checked, other solvers where that fails.

Callers scale their problems to size 1, so the tolerances here are absolute.
"""

from __future__ import annotations

from functools import cached_property
from typing import Literal

import numpy as np

from . import highs, interior_point, qp
from .arrays import Array, Indices, chunks, unit_rows
from .budget import check_budget, checked
from .constraints import INFINITE, Constraints, Solution
from .nonnegative import nonnegative_fit
from .tolerance import ACCEPTED, DECISIVE, RELATIVE

# An end beyond this is so far from a problem of size 1 that it probably does not matter.
_REMOTE = 1e5
# Small LPs are far cheaper in a batch than one by one. Larger ones are not worth solving twice.
_MOST_SIFTED_ENTRIES = 10_000
# Up to this many variables, every LP goes to DAQP first.
_MOST_SMALL_VARIABLES = 250
# A large program with fewer entries than this share is left to HiGHS, which skips the zeros.
_SPARSE_SHARE = 0.05


class Program(Constraints):
    """Constraints that choose a solver for each cost, and hand back only checked answers."""

    def maximize(self, cost: Array) -> Solution:
        """Maximise cost . y."""
        check_budget()
        if self.size == 0 or self.high.size == 0:
            return self._unconstrained(cost)
        length = float(np.sqrt(cost @ cost)) or 1.0
        unit = cost / length
        found = None
        if self._first_solver == "daqp":
            found = self._maximize_by_daqp(unit)
        elif self._first_solver == "interior point":
            found = self._maximize_by_interior_point(unit)
        value, point, duals = found or self._maximize_by_highs(unit)
        return Solution(value * length, point, duals * length)

    def maximize_each(self, costs: Array) -> tuple[Array, Array]:
        """The value and the point of `maximize` for each row; the answers are checked at once."""
        points = np.zeros(costs.shape)
        is_proven = np.zeros(len(costs), dtype=bool)
        if len(costs) > 1 and self.size and self.high.size and self._first_solver == "daqp":
            points, _, is_proven = qp.maximize_linear(self, unit_rows(costs)[0])
        values = np.einsum("ij,ij->i", costs, points)
        for i in np.flatnonzero(~is_proven):
            values[i], points[i], _ = self.maximize(costs[i])
        return values, points

    @cached_property
    def _first_solver(self) -> Literal["daqp", "interior point", "highs"]:
        if self.size <= _MOST_SMALL_VARIABLES:
            return "daqp"
        # A dense active-set method pays for each active bound; the simplex method does not.
        if len(self.A) <= self.size or np.count_nonzero(self.A) < _SPARSE_SHARE * self.A.size:
            return "highs"
        # DAQP takes several steps for each variable, and an interior-point method 30 in all. At
        # 600 variables that is four times quicker. It needs a box, and no equality.
        is_solid = np.isfinite(self.ceiling - self.floor).all() and (self.low < self.high).all()
        return "interior point" if is_solid else "daqp"

    def _unconstrained(self, cost: Array) -> Solution:
        point = np.zeros(self.size)
        if self.violation(point) > ACCEPTED:
            return self.without_point(-np.inf)
        if cost.any():
            return self.without_point(np.inf)
        return Solution(0.0, point, np.zeros(len(self.A)))

    def _maximize_by_daqp(self, cost: Array) -> Solution | None:
        (point,), (multipliers,), (is_proven,) = qp.maximize_linear(self, cost[None])
        if is_proven:
            duals = multipliers[self.size :] if self.has_box else multipliers
            return Solution(float(cost @ point), point, duals)
        return self.without_point(np.inf) if self._is_unbounded(cost) else None

    def _maximize_by_interior_point(self, cost: Array) -> Solution | None:
        A = np.vstack([np.eye(self.size), self.A])
        above = self.high < INFINITE
        below = self.low > -INFINITE
        rows = interior_point.DenseRows(A, above, below)
        b = np.append(self.high[above], -self.low[below])
        middle = (self.floor + self.ceiling) / 2
        bound = np.maximum(-self.floor, self.ceiling)
        start = interior_point.find_point(rows, b, middle, bound).point
        if start is None:
            return None
        found = interior_point.maximize(rows, b, start, cost, RELATIVE)
        if found is None or self.violation(found[0]) > ACCEPTED:
            return None
        return Solution(float(cost @ found[0]), found[0], rows.merged(found[1])[self.size :])

    def _is_unbounded(self, cost: Array) -> bool:
        """Farkas: a feasible program is bounded iff the cost is in the cone of the rows' normals."""
        normals = unit_rows(self.one_sided()[0])[0]
        if len(normals) and nonnegative_fit(normals.T, cost)[1] <= RELATIVE:
            return False
        return self.minimize() is not None

    def _maximize_by_highs(self, cost: Array) -> Solution:
        """HiGHS stumbles over remote bounds, so they are left out until they prove to matter."""
        ends = np.array([self.upper, -self.lower])
        remote = (ends > _REMOTE) & (ends < np.inf)
        if not remote.any():
            return highs.maximize(self, cost)
        near = np.where(remote, np.inf, ends)
        found = highs.maximize(self.with_same_box(self.A, near[0], -near[1]), cost)
        if (
            found.value == -np.inf
            or (ends - np.outer([1, -1], self.A @ found.point))[remote].min() >= 0
        ):
            return found
        size = float(ends[remote].min())
        shrunk = (end / size for end in (self.upper, self.lower, self.floor, self.ceiling))
        value, point, duals = Program(self.A, *shrunk)._maximize_by_highs(cost)
        return Solution(size * value, size * point, duals)

    def least_violation(self, soft: slice = slice(None)) -> tuple[float, Array]:
        """The least t >= 0 by which the rows `soft` must be loosened, and a point that shows it."""
        program = self.with_shortfall(soft)
        value, point, _ = program.maximize(np.append(np.zeros(self.size), -1.0))
        return -value, point[:-1]

    def minimize(self, hessian: Array | None = None, slope: Array | None = None) -> Array | None:
        """A checked point that minimises y'Hy/2 + slope . y, by default |y|²/2.

        None means that none was found, which is no proof that there is none.
        """
        hessian = np.eye(self.size) if hessian is None else np.require(hessian, float, ["C", "W"])
        slope = np.zeros(self.size) if slope is None else np.array(slope)
        return qp.minimize(self, hessian, slope)

    def shortest(self) -> Array | None:
        """The feasible point closest to 0, or None if there is none.

        Where the set is too thin for the QP solvers, an LP decides and gives any feasible point.
        """
        point = self.minimize()
        if point is not None:
            return point
        shortfall, point = self.least_violation()
        return point if shortfall <= ACCEPTED else None


def needed_rows(polar: Array, allowed: float) -> Indices:
    """The rows without which {y : polar y <= 1} would grow by more than the share `allowed`."""
    # Ray shooting: a row is needed if it is the first that its own normal runs into.
    is_first_hit = np.zeros(len(polar), dtype=bool)
    squares = np.einsum("ij,ij->i", polar, polar)
    for part in checked(chunks(len(polar), len(polar))):
        is_hit = polar[part] @ polar.T >= squares[part, None] * (1 - 2 * allowed)
        is_first_hit[part] = is_hit.sum(axis=1) == 1
    offsets = np.ones(len(polar))
    doubtful = np.flatnonzero(~is_first_hit)
    if polar.size <= _MOST_SIFTED_ENTRIES:  # the rows that stay clear of the set all go at once
        is_clear = Program(polar, offsets).maximize_each(polar[doubtful])[0] < 1 - DECISIVE
        offsets[doubtful[is_clear]] = np.inf
        doubtful = doubtful[~is_clear]
    # Each of the others is moved out of the way, and is needed if the set then grows past it.
    for i in doubtful:
        offsets[i] = 2.0
        grows = Program(polar, offsets).maximize(polar[i]).value > 1 + allowed
        offsets[i] = 1.0 if grows else np.inf
    return np.flatnonzero(offsets == 1)
