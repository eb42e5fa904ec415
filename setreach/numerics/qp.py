"""Quadratic programs, and every call of the active-set solver DAQP.

No optimum leaves this module unchecked. That of a QP must pass `_is_kkt_point`, and that of an LP
must close the duality gap. None means that no answer passed, which is no proof that there is none.
Callers scale their problems to size 1, so the tolerances here are absolute.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property, lru_cache, partial
from typing import Any, NamedTuple

import daqp
import numpy as np

from ..runtime import worker
from ..runtime.budget import check_budget
from .arrays import Array, Mask, row_norms
from .constraints import INFINITE, Constraints
from .linalg import parallel_rows
from .nnls import least_distance, least_distance_system, unchecked_fit
from .tolerance import (
    ACCEPTED,
    DECISIVE,
    ELASTICITY,
    FEASIBILITY_TOLERANCE,
    LEAST_CURVATURE,
    NEGLIGIBLE,
    PLAN_MARGIN,
    PROXIMAL_WEIGHT,
    RELATIVE,
    ROUNDOFF,
    SMALLEST_SQUARABLE,
    SOLVER,
)

_SOLVED = 1
_INFEASIBLE = -1
# DAQP cannot be stopped. An LP whose steps may take more products than this goes to the worker,
_MOST_WORK_IN_PROCESS = 4e9
# and a guess leaves larger problems to the routes that can be stopped.
_MOST_GUESSED_ENTRIES = 100_000
_MOST_GUESSED_VARIABLES = 200
# The solver magnifies the round-off of its data, by a factor that is not known beforehand.
_ROUNDOFF_FACTORS = (1, 16, 256)
# On the very edge of being feasible, the rows are loosened by the least of these that will do.
_LOOSENINGS = (SOLVER, PLAN_MARGIN / 2, FEASIBILITY_TOLERANCE)


class Answer(NamedTuple):
    """A multiplier is positive where its row is at its upper end, and negative at its lower."""

    point: Array
    multipliers: Array
    status: int = _SOLVED


def _call_daqp(*problem: Any, primal_tol: float = SOLVER, **settings: float) -> Answer:
    """Minimise y'Hy/2 + slope . y with low <= A y <= high, given (H, slope, A, high, low, active).

    H is None for an LP. If there are more ends than rows, the first ones bound y itself.
    """
    check_budget()
    point, _, status, info = daqp.solve(*problem, primal_tol=primal_tol, **settings)
    return Answer(point, info["lam"], status)


def _is_kkt_point(
    found: Answer,
    A: Array,
    high: Array,
    low: Array | float,
    allowed: Array | None = None,
    cost: tuple[Array, Array] | None = None,
) -> bool:
    """Whether the answer meets the conditions of Karush, Kuhn and Tucker, and so is the minimum.

    Neither this test nor DAQP notices a lower end above an upper one, so callers rule that out.

    Args:
        allowed: How far each row may be missed, at least ACCEPTED. By default it grows with y.
        cost: H and the slope. By default the cost is |y|²/2.
    """
    y, multipliers, status = found
    if status != _SOLVED:
        return False

    # Feasibility and complementarity. An error is zero if its row holds, and lies on the end that
    # its multiplier pushes it to.
    values = A.dot(y)
    errors = np.minimum(np.maximum(values + multipliers, low), high)
    errors -= values
    if not errors.dot(errors) <= ACCEPTED**2:
        if allowed is None:
            allowed = ACCEPTED * (1 + np.abs(y).max())
        gap = multipliers.dot(errors)
        if not ((np.abs(errors) <= allowed).all() and gap <= RELATIVE * (1 + y.dot(y))):
            return False

    # Stationarity, relative to the terms of the gradient.
    gradient = terms = y
    if cost is not None:
        H, slope = cost
        gradient = H @ y + slope
        terms = np.abs(H) @ np.abs(y) + np.abs(slope)
    residual = gradient + multipliers.dot(A)
    miss = residual.dot(residual)
    return bool(miss <= RELATIVE**2 or miss <= (DECISIVE / 10) ** 2 * terms.dot(terms) < np.inf)


def minimize(constraints: Constraints, H: Array, slope: Array) -> Array | None:
    """The point that minimises y'Hy/2 + slope . y."""
    if not constraints.size:
        return slope if constraints.violation(slope) <= ACCEPTED else None
    A = constraints.A
    high = constraints.high
    low = constraints.low
    if (low > high + ACCEPTED).any():
        return None
    found = _call_daqp(H, slope, A, high, low, eta_prox=SOLVER)
    if found.status == _INFEASIBLE:
        return None
    if constraints.has_box:
        A = np.vstack([np.eye(constraints.size), A])
    if _is_kkt_point(found, A, high, low, cost=(H, slope)):
        return found.point
    return minimize_by_least_distance(constraints, H, slope)


def minimize_by_least_distance(constraints: Constraints, H: Array, slope: Array) -> Array | None:
    """The same without DAQP, for a definite H. With y = free + root z, the cost is |z|²/2."""
    curvatures, axes = np.linalg.eigh(H)
    if not curvatures[0] > NEGLIGIBLE * curvatures[-1]:
        return None
    root = axes / np.sqrt(curvatures)
    free = -root @ (slope @ root)
    A, b = constraints.one_sided()
    rows = A @ root
    slack = b - A @ free
    z, active = least_distance(rows, slack, max(1.0, -slack.min(initial=0.0)))
    multipliers = np.zeros(len(b))
    multipliers[active] = np.linalg.lstsq(rows[active].T, -z, rcond=None)[0].clip(0.0)
    found = Answer(free + root @ z, multipliers)
    return found.point if _is_kkt_point(found, A, b, -INFINITE, cost=(H, slope)) else None


def shortest(
    A: Array,
    high: Array,
    low: Array | None = None,
    *,
    is_active: Mask | None = None,
    allowed: Array | None = None,
    aim: float = SOLVER,
) -> Answer | None:
    """The shortest y with low <= A y <= high, for ends that do not cross.

    Args:
        is_active: A warm start: the rows that are thought to be at their upper ends.
        allowed: How far the answer may miss each row.
        aim: The accuracy that the solver is asked for.
    """
    found = _seek_shortest(A, high, low, is_active, aim)
    is_good = _is_kkt_point(found, A, high, -INFINITE if low is None else low, allowed)
    return found if is_good else None


def _seek_shortest(
    A: Array, high: Array, low: Array | None, is_active: Mask | None, aim: float = SOLVER
) -> Answer:
    H, slope, most_steps = _squared_length(A.shape[1])
    active = None if is_active is None else is_active.astype(np.intc)
    return _call_daqp(H, slope, A, high, low, active, primal_tol=aim, iter_limit=most_steps)


@lru_cache(maxsize=32)
def _squared_length(size: int) -> tuple[Array, Array, int]:
    """The Hessian and the slope of |y|²/2, and the steps that DAQP may take to minimise it."""
    return np.eye(size), np.zeros(size), 500 + 30 * size


class WarmStart:
    """DAQP's workspace for one matrix A. It remembers the active set and its factorisation."""

    def __init__(self) -> None:
        self._model: Any = None

    def __reduce__(self) -> tuple[type[WarmStart], tuple[()]]:
        return WarmStart, ()  # the workspace is C memory, so a copy starts cold

    def shortest(self, A: Array, high: Array, low: Array, allowed: Array) -> Answer | None:
        """Like the function `shortest`, from the active set of the last answer."""
        # The workspace is put back only with a good answer, so no failure outlasts its call.
        model = self._model
        self._model = None
        if model is None:
            H, slope, most_steps = _squared_length(A.shape[1])
            model = daqp.Model()
            model.settings = {"primal_tol": SOLVER, "iter_limit": most_steps}
            status = model.setup(H, slope, A, high, low)[0]
        else:
            status = model.update(bupper=high, blower=low)
        if status < 0:
            return None
        point, _, status, info = model.solve()
        found = Answer(point, info["lam"], status)
        if not _is_kkt_point(found, A, high, low, allowed):
            return None
        self._model = model
        return found


def guess_multipliers(A: Array, b: Array) -> Array | None:
    """Multipliers m >= 0 such that -m A is the shortest y with A y <= b, if that is quick to find.

    The rows have length 1, but b may be of any size. None is also returned if y = 0 will do.
    """
    distance = -float(b.min(initial=0.0))
    is_small = A.size <= _MOST_GUESSED_ENTRIES and A.shape[1] <= _MOST_GUESSED_VARIABLES
    if not (is_small and distance > SMALLEST_SQUARABLE):
        return None
    found = shortest(np.ascontiguousarray(A), np.minimum(b, INFINITE * distance) / distance)
    return None if found is None or found.multipliers.min() < 0 else distance * found.multipliers


def has_farkas_certificate(A: Array, b: Array) -> bool:
    """Whether a quick fit adds the rows A y <= b up to 0 <= -1. False leaves the question open."""
    check_budget()
    weights = _fitted_weights(A, b)
    return bool(np.abs(weights.dot(A)).sum() < DECISIVE * -weights.dot(b))


def farkas_weights(A: Array, b: Array, is_active: Mask | None) -> Iterator[Array]:
    """Candidates for a Farkas certificate of unit rows, the quickest first, yet to be tested."""
    # One more variable loosens every row, at a high price. The rows that drive it up conflict.
    loosened = np.concatenate([A, np.full((len(A), 1), -ELASTICITY)], axis=1)
    found = _seek_shortest(loosened, b, None, is_active)
    if found.status == _SOLVED:
        yield np.maximum(found.multipliers, 0.0)
    yield _fitted_weights(A, b)


def _fitted_weights(A: Array, b: Array) -> Array:
    # A certificate is tested for itself, so it does not matter whether the fit was the best.
    return np.maximum(unchecked_fit(*least_distance_system(A, b)), 0.0)


def maximize_linear(constraints: Constraints, costs: Array) -> tuple[Array, Array, Mask]:
    """For each unit row of `costs`: a point, its multipliers, and whether they prove it best."""
    A = constraints.A
    high = constraints.high
    low = constraints.low
    # On a nearly level face DAQP crawls for thousands of steps, where other methods do not.
    most_steps = 200 + 30 * constraints.size
    solve = partial(_call_daqp, iter_limit=most_steps, eps_prox=PROXIMAL_WEIGHT, eta_prox=SOLVER)
    if A.size * most_steps > _MOST_WORK_IN_PROCESS:
        solve = partial(worker.run, solve)
    points = np.zeros(costs.shape)
    multipliers = np.zeros((len(costs), len(high)))
    is_solved = np.zeros(len(costs), dtype=bool)
    for i, slope in enumerate(-costs):
        found = solve(None, slope, A, high, low)
        if found.status == _SOLVED:
            points[i], multipliers[i], _ = found
            is_solved[i] = True
    return points, multipliers, is_solved & constraints.is_optimal(costs, points, multipliers)


class ParametricQP:
    """Minimise (z - best p)' hessian (z - best p) where lower <= rows z + by_parameter p <= upper.

    These six arrays are attributes. Parallel rows are joined, and an absent end is infinite. With
    z = best p + root y the cost is a multiple of |y|², so the solver only looks for the shortest y.
    Rows, variables and parameters are of size about 1. It keeps no state, and so may be shared by
    threads.

    Args:
        hessian: Positive semidefinite. Directions that it does not weigh get a little curvature.
        best: The map from the parameter to the minimum without constraints.
        rows: With `by_parameter` and `bounds`, the constraints rows z + by_parameter p <= bounds.
        tolerance: How far the parameter may break a row that no z changes.
    """

    def __init__(
        self,
        hessian: Array,
        best: Array,
        rows: Array,
        by_parameter: Array,
        bounds: Array,
        tolerance: float = FEASIBILITY_TOLERANCE,
    ) -> None:
        parallel = parallel_rows(np.hstack([rows, by_parameter]))
        is_fixed = row_norms(rows[parallel.first]) <= NEGLIGIBLE
        order = np.argsort(is_fixed, kind="stable")
        self.lower, self.upper = (ends[order] for ends in parallel.tightest(bounds))
        self.rows, self.by_parameter = (A[parallel.first[order]] for A in (rows, by_parameter))
        self.hessian = hessian
        self.best = best
        self.movable = count = int((~is_fixed).sum())
        """This many rows come first. The others bound the parameter alone."""

        curvatures, axes = np.linalg.eigh(hessian)
        root = axes / np.sqrt(np.maximum(curvatures, LEAST_CURVATURE * curvatures[-1] or 1.0))
        whitened = self.rows[:count] @ root
        # No row gets longer than 1, so the solver's tolerance stays within each row's own.
        longest = row_norms(whitened).max(initial=0.0) or 1.0
        self.root: Array = root / longest
        self._lengths = row_norms(whitened) / longest
        self._normals = np.ascontiguousarray(whitened / row_norms(whitened)[:, None])
        lengths = np.append(self._lengths, np.ones(len(order) - count))
        slack = np.where(np.arange(len(order)) < count, 0.0, tolerance)
        self._shift = np.asfortranarray((self.by_parameter + self.rows @ best) / lengths[:, None])
        self._high = np.minimum((self.upper + slack) / lengths, INFINITE)
        self._low = np.maximum((self.lower - slack) / lengths, -INFINITE)
        # Neither DAQP nor the check of its answers would notice a lower end above an upper one.
        self._ends_cross = bool((self.lower[:count] > self.upper[:count] + SOLVER).any())
        self._allowed = ACCEPTED / self._lengths
        self.no_step = np.zeros(len(hessian))

    @cached_property
    def free_radius(self) -> float:
        """No constraint is active for a parameter that is shorter than this."""
        room = np.minimum(self._high, -self._low)
        rates = row_norms(self._shift)
        return float((room / np.maximum(rates, NEGLIGIBLE)).min(initial=np.inf))

    def solve(self, parameter: Array, *, persist: bool = True) -> Array | None:
        """The best z, or None if there is none. See `step`."""
        step = self.step(parameter, persist=persist)
        if step is None:
            return None
        best: Array = self.best.dot(parameter)
        return best if step is self.no_step else best + self.root.dot(step)

    def step(
        self, parameter: Array, warm: WarmStart | None = None, *, persist: bool = True
    ) -> Array | None:
        """The shortest y, checked; the array `no_step` itself if no constraint is active.

        None means that there is none. Without `persist` it only means that DAQP found none.
        """
        shift = self._shift.dot(parameter)
        high = self._high - shift
        low = self._low - shift
        if not len(high) or _holds_zero(low, high):
            return self.no_step
        count = self.movable
        if count < len(high):
            if not _holds_zero(low[count:], high[count:]):
                return None
            high = high[:count]
            low = low[:count]
        if not self._ends_cross:
            found = (
                (warm and warm.shortest(self._normals, high, low, self._allowed))
                or shortest(self._normals, high, low, allowed=self._allowed)
                or self._clear_of_roundoff(high, low, parameter)
            )
            if found is not None:
                return found.point
        return self._at_the_edge(high, low) if persist else None

    def _clear_of_roundoff(self, high: Array, low: Array, parameter: Array) -> Answer | None:
        """For a parameter so large that no answer meets a row to within the usual tolerance.

        The rows are tightened by their round-off, so an answer that misses those meets the true.
        """
        roundoff = ROUNDOFF * np.abs(self._shift[: len(high)]).dot(np.abs(parameter)).max()
        for factor in _ROUNDOFF_FACTORS if roundoff > SOLVER else ():
            margin = factor * roundoff
            if (high - low).min() < 2 * margin:
                break
            allowed = self._allowed + margin / 2
            aim = max(SOLVER, margin / 4)
            found = shortest(self._normals, high - margin, low + margin, allowed=allowed, aim=aim)
            if found is not None:
                return found
        return None

    def _at_the_edge(self, high: Array, low: Array) -> Array | None:
        """DAQP can call a thin set empty, so the rows are loosened and a second solver is asked."""
        high = np.where(high < INFINITE / 2, high, np.inf)
        low = np.where(low > -INFINITE / 2, low, -np.inf)

        def loosened(amount: float) -> Constraints:
            extra = amount / self._lengths
            return Constraints(self._normals, high + extra, low - extra)

        if has_farkas_certificate(*loosened(DECISIVE).one_sided()):
            return None
        identity = np.eye(len(self.no_step))
        for constraints in map(loosened, _LOOSENINGS):
            for solve in (minimize, minimize_by_least_distance):
                y = solve(constraints, identity, self.no_step)
                if y is None:
                    continue
                values = self._normals @ y
                excess = np.maximum(values - constraints.high, constraints.low - values)
                if (excess <= self._allowed).all():
                    return y
        return None


def _holds_zero(low: Array, high: Array) -> bool:
    # This runs in every step of a loop, where min() and max() would take four times as long.
    return high.item(high.argmin()) >= 0 >= low.item(low.argmax())
