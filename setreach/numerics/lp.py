"""Linear programs: DAQP or an interior-point method first, and HiGHS where their answers fail.

Every answer is checked. Callers scale their problems to size 1, so the tolerances are absolute.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, Literal

import numpy as np

from ..errors import SolverError
from ..runtime import worker
from ..runtime.budget import budget, check_budget, checked, seconds_left
from ..runtime.limits import ENCLOSE_OPERANDS
from . import interior_point, qp
from .arrays import Array, Indices, chunks, unit_rows
from .constraints import INFINITE, Constraints, Solution
from .nnls import nonnegative_fit
from .tolerance import ACCEPTED, DECISIVE, HIGHS_FINEST, RELATIVE, ROUNDOFF, SOLVER

# An end beyond this is so far from a problem of size 1 that it probably does not matter.
_REMOTE = 1e5
# Small LPs are far cheaper in a batch than one by one. Larger ones are not worth solving twice.
_MOST_SIFTED_ENTRIES = 10_000
# Up to this many variables, every LP goes to DAQP first.
_MOST_SMALL_VARIABLES = 250
# A large program with fewer entries than this share is left to HiGHS, which skips the zeros.
_SPARSE_SHARE = 0.05
_SOLVED = 0
_OUT_OF_TIME = 1
# HiGHS drops tiny coefficients and has a floor under its tolerances, so rows are scaled up.
_GAIN = 1e3
# HiGHS reads an end beyond this as none.
_LARGEST_END = 1e19
# HiGHS ignores Ctrl-C. A program that is larger or takes longer than this goes to the worker.
_MOST_ENTRIES_IN_PROCESS = 2_000_000
_MOST_SECONDS_IN_PROCESS = 2.0
# Each attempt names the method, whether to presolve, the tolerance, and the factor on the cost.
_ATTEMPTS = (
    ("highs-ds", False, HIGHS_FINEST, 1.0),
    ("highs-ds", False, HIGHS_FINEST, _GAIN),
    ("highs-ds", True, RELATIVE, _GAIN),
    ("highs-ipm", False, _GAIN * RELATIVE / 10, _GAIN),
)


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
        value, point, duals = found or self._maximize_without_remote_bounds(unit)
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
        """Farkas: a feasible program is bounded iff the rows' cone holds the cost."""
        normals = unit_rows(self.one_sided()[0])[0]
        if len(normals) and nonnegative_fit(normals.T, cost)[1] <= RELATIVE:
            return False
        return self.minimize() is not None

    def _maximize_without_remote_bounds(self, cost: Array) -> Solution:
        """HiGHS stumbles over remote bounds, so they are left out until they prove to matter."""
        ends = np.array([self.upper, -self.lower])
        remote = (ends > _REMOTE) & (ends < np.inf)
        if not remote.any():
            return maximize_by_highs(self, cost)
        near = np.where(remote, np.inf, ends)
        found = maximize_by_highs(self.with_same_box(self.A, near[0], -near[1]), cost)
        if (
            found.value == -np.inf
            or (ends - np.outer([1, -1], self.A @ found.point))[remote].min() >= 0
        ):
            return found
        size = float(ends[remote].min())
        shrunk = (end / size for end in (self.upper, self.lower, self.floor, self.ceiling))
        value, point, duals = Program(self.A, *shrunk)._maximize_without_remote_bounds(cost)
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


def maximize_by_highs(constraints: Constraints, cost: Array) -> Solution:
    """The proven maximum of cost . y, for a cost of length about 1.

    HiGHS's status is only a hint. An optimum counts once its multipliers prove it, "infeasible"
    once the least violation is proven positive, and "unbounded" once there are a feasible point and
    a ray.
    """
    with budget("A linear program", ENCLOSE_OPERANDS):
        found = _decide(constraints, cost) or _decide_rescaled(constraints, cost)
    if found is not None:
        return found
    raise SolverError(
        "No solver passed the check of a linear program. A set is probably thinner than round-off "
        "in a slanted direction, or has nearly parallel rows: simplify it, or bound it with a box."
    )


def _decide_rescaled(constraints: Constraints, cost: Array) -> Solution | None:
    """Numbers far from 1 defeat both HiGHS, which calls them a model error, and the checks."""
    lengths = _power_of_two(np.abs(constraints.A).max(axis=1, initial=0.0))
    A = constraints.A / lengths[:, None]
    upper = constraints.upper / lengths
    lower = constraints.lower / lengths
    floor = constraints.floor
    ceiling = constraints.ceiling
    # An end that keeps the origin out tells how far away every feasible point is.
    size = float(_power_of_two(np.concatenate([[0.5], -upper, lower, floor, -ceiling]).max()))
    even = Constraints(A, upper / size, lower / size, floor / size, ceiling / size)
    found = _decide(even, cost, 1 / _power_of_two(np.abs(A).max(axis=0, initial=0.0)))
    return found and Solution(size * found.value, size * found.point, found.duals / lengths)


def _power_of_two(sizes: Array) -> Array:
    """A power of two near each size, since dividing by one is exact; 1 for a size of 0."""
    return np.ldexp(1.0, np.frexp(sizes)[1])


def _decide(constraints: Constraints, cost: Array, units: Array | None = None) -> Solution | None:
    """A proven solution or None. HiGHS sees the variables y / units."""
    if (constraints.floor > constraints.ceiling).any() or _has_infinite_demand(constraints):
        return constraints.without_point(-np.inf)
    attempts = _attempts(constraints, cost, units)
    found = next(attempts)
    if found is not None:
        return found
    # The two programs below always have an optimum, so they need no status to be believed.
    least = _optimum(
        constraints.with_shortfall(),
        np.append(np.zeros(constraints.size), -1.0),
        None if units is None else np.append(units, 1.0),
    )
    if least is not None and -least.value > SOLVER:
        return constraints.without_point(-np.inf)
    if least is not None and _has_ray(constraints, cost, units):
        return constraints.without_point(np.inf)
    found = next(filter(None, attempts), None)
    if found is None and least is not None:  # the set may be empty by no more than round-off
        return _optimum(constraints.relaxed(ACCEPTED / 10), cost, units)
    return found


def _has_infinite_demand(constraints: Constraints) -> bool:
    return bool((constraints.high == -np.inf).any() or (constraints.low == np.inf).any())


def _has_ray(constraints: Constraints, cost: Array, units: Array | None) -> bool:
    """Whether the cost rises along a direction that no constraint stops."""
    if np.isfinite(constraints.ceiling - constraints.floor).all():
        return False
    cone = constraints.recession_cone()
    ray = _optimum(cone, cost, units)
    return ray is not None and ray.value > SOLVER and _is_ray(cone, ray)


def _is_ray(cone: Constraints, ray: Solution) -> bool:
    # If the rows that it crosses by round-off are worth its whole rise, it proves nothing.
    crossed = cone.violation(ray.point)
    return bool(crossed <= SOLVER and crossed * np.abs(ray.duals).sum() < ray.value / 2)


def _optimum(constraints: Constraints, cost: Array, units: Array | None) -> Solution | None:
    return next(filter(None, _attempts(constraints, cost, units)), None)


def _attempts(
    constraints: Constraints, cost: Array, units: Array | None
) -> Iterator[Solution | None]:
    """For each of HiGHS's methods in turn, its optimum if that passes the check, or else None."""
    units = np.ones(constraints.size) if units is None else units
    A = _GAIN * constraints.A * units
    upper = constraints.upper
    lower = constraints.lower
    if not np.isfinite(A).all() or np.isnan(upper).any() or np.isnan(lower).any():
        raise SolverError("A set's numbers have overflowed: use fewer steps, or a stable matrix.")
    equal = lower == upper
    above = ~equal & (upper < _LARGEST_END)
    below = ~equal & (lower > -_LARGEST_END)
    problem = {
        "A_ub": np.vstack([A[above], -A[below]]),
        "b_ub": _GAIN * np.concatenate([upper[above], -lower[below]]),
        "A_eq": A[equal],
        "b_eq": _GAIN * upper[equal],
        "bounds": np.column_stack([constraints.floor, constraints.ceiling]) / units[:, None],
    }
    for method, presolve, tolerance, factor in _ATTEMPTS:
        options = {
            "presolve": presolve,
            "primal_feasibility_tolerance": max(tolerance, _GAIN * SOLVER),
            "dual_feasibility_tolerance": tolerance,
        }
        result = _solve({**problem, "c": -factor * cost * units, "method": method}, options, A.size)
        if result.status != _SOLVED:
            yield None
            continue
        # A multiplier of the wrong sign proves nothing, so it is left out of the proof.
        duals = np.zeros(len(A))
        marginals = np.minimum(result.ineqlin.marginals, 0.0)
        duals[above] -= marginals[: above.sum()]
        duals[below] += marginals[above.sum() :]
        duals[equal] = -result.eqlin.marginals
        point = result.x * units
        duals = duals * _GAIN / factor
        proven = _is_optimal(constraints, cost, point, duals)
        yield Solution(float(cost @ point), point, duals) if proven else None


def _is_optimal(constraints: Constraints, cost: Array, point: Array, duals: Array) -> bool:
    """Weak duality: the point is feasible, and reaches the bound that the duals put on the cost."""
    allowed = RELATIVE * (1 + np.abs(point).max())
    if not constraints.violation(point) <= allowed < np.inf:
        return False
    residual = cost - duals @ constraints.A
    multipliers = duals
    if constraints.has_box:  # the box takes up what is left of the cost, where it has that side
        has_side = np.where(residual > 0, constraints.ceiling, -constraints.floor) < INFINITE
        on_box = np.where(has_side, residual, 0.0)
        residual = residual - on_box
        multipliers = np.concatenate([on_box, duals])
    ends = np.where(multipliers > 0, constraints.high, constraints.low)
    gap = multipliers @ (ends - constraints.times(point))
    # Nearly parallel rows have large duals, whose sum floating point resolves less well.
    roundoff = ROUNDOFF * np.abs(duals) @ np.abs(constraints.A)
    return bool(
        (np.abs(residual) <= RELATIVE + roundoff).all()
        and gap <= allowed + roundoff @ np.abs(point)
        and roundoff.max() < 1
    )


def _solve(problem: dict[str, Any], options: dict[str, Any], entries: int) -> Any:
    seconds = min(seconds_left(), _MOST_SECONDS_IN_PROCESS)
    if entries <= _MOST_ENTRIES_IN_PROCESS:
        result = _linprog(problem, {**options, "time_limit": seconds})
        if result.status != _OUT_OF_TIME:
            return result
    # HiGHS's own limit is on the wall clock, whereas the worker is held to CPU time.
    return worker.run(_linprog, problem, options)


def _linprog(problem: dict[str, Any], options: dict[str, Any]) -> Any:
    from scipy.optimize import linprog  # slow to load, and seldom needed

    return linprog(**problem, options=options)  # type: ignore[call-overload]
