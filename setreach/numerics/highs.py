"""HiGHS, the last resort for a linear program. SciPy's optimisers load on first use.

Its status is only a hint. An optimum counts once its multipliers prove it, "infeasible" once the
least violation is proven positive, and "unbounded" once there are a feasible point and a ray.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..errors import SolverError
from . import worker
from .arrays import Array
from .budget import budget, seconds_left
from .constraints import INFINITE, Constraints, Solution
from .limits import ENCLOSE_OPERANDS
from .tolerance import ACCEPTED, HIGHS_FINEST, RELATIVE, ROUNDOFF, SOLVER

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


def maximize(constraints: Constraints, cost: Array) -> Solution:
    """The proven maximum of cost . y, for a cost of length about 1."""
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
    from scipy.optimize import linprog

    return linprog(**problem, options=options)  # type: ignore[call-overload]
