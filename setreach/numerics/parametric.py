"""A quadratic program that is set up once, and then solved for one parameter after another.

Rows, variables and parameters are of size about 1, so the tolerances here are absolute.
"""

from __future__ import annotations

from functools import cached_property
from typing import Any

import daqp
import numpy as np

from . import interior_point
from .arrays import Array, row_norms
from .constraints import INFINITE
from .parallel import parallel_rows
from .program import Program
from .tolerance import (
    ACCEPTED,
    COST_GAP,
    DECISIVE,
    FEASIBILITY_TOLERANCE,
    LEAST_CURVATURE,
    NEGLIGIBLE,
    PLAN_MARGIN,
    RELATIVE,
    ROUNDOFF,
    SOLVER,
)

_SOLVED = 1
_STATIONARY, _CLOSE = (DECISIVE / 10) ** 2, ACCEPTED**2
# The solver magnifies the round-off of its data, by a factor that is not known beforehand.
_ROUNDOFF_FACTORS = (1, 16, 256)
# On the very edge of being feasible, the rows are loosened by the least of these that will do.
_LOOSENINGS = (SOLVER, PLAN_MARGIN / 2, FEASIBILITY_TOLERANCE)


class WarmStart:
    """DAQP's workspace, which remembers the constraints that were active in the last answer."""

    def __init__(self) -> None:
        self.model: Any = None

    def __reduce__(self) -> tuple[type[WarmStart], tuple[()]]:
        return WarmStart, ()  # the workspace is C memory, so a copy starts cold


class ParametricQP:
    """Minimise (z - best p)' hessian (z - best p) where lower <= rows z + by_parameter p <= upper.

    These six arrays are attributes. Parallel rows are joined, and an absent end is infinite. With
    z = best p + root y the cost is a multiple of |y|², so the solver only looks for the shortest y.
    It keeps no state, and so may be shared by threads.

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
        self.hessian, self.best = hessian, best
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
        self._identity, self.no_step = np.eye(len(hessian)), np.zeros(len(hessian))
        self._settings = {"primal_tol": SOLVER, "iter_limit": 500 + 30 * len(hessian)}

    @cached_property
    def free_radius(self) -> float:
        """No constraint is active for a parameter that is shorter than this."""
        room, rates = np.minimum(self._high, -self._low), row_norms(self._shift)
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
        high, low, count = self._high - shift, self._low - shift, self.movable
        if not len(high) or _holds_zero(low, high):
            return self.no_step
        if count < len(high):
            if not _holds_zero(low[count:], high[count:]):
                return None
            high, low = high[:count], low[:count]
        if self._ends_cross:
            return self._at_the_edge(high, low) if persist else None
        found = None if warm is None else self._warm(high, low, warm)
        found = self._cold(high, low) if found is None else found
        found = self._clear_of_roundoff(high, low, parameter) if found is None else found
        return self._at_the_edge(high, low) if found is None and persist else found

    def _cold(self, high: Array, low: Array, allowed: float = 0.0) -> Array | None:
        settings = self._settings | {"primal_tol": max(SOLVER, allowed / 2)}
        problem = self._identity, self.no_step, self._normals, high, low
        y, _, status, info = daqp.solve(*problem, **settings)
        is_good = status == _SOLVED and self._is_shortest(y, info["lam"], high, low, allowed)
        return np.asarray(y) if is_good else None

    def _warm(self, high: Array, low: Array, warm: WarmStart) -> Array | None:
        # The workspace is handed back only with a good answer, so no failure outlasts its step.
        model, warm.model = warm.model, None
        if model is None:
            model = daqp.Model()
            model.settings = self._settings
            status = model.setup(self._identity, self.no_step, self._normals, high, low)[0]
        else:
            status = model.update(bupper=high, blower=low)
        if status < 0:
            return None
        y, _, status, info = model.solve()
        if status != _SOLVED or not self._is_shortest(y, info["lam"], high, low):
            return None
        warm.model = model
        return np.asarray(y)

    def _is_shortest(
        self, y: Array, multipliers: Array, high: Array, low: Array, allowed: float = 0.0
    ) -> bool:
        """Whether y is feasible, and the multipliers leave no duality gap."""
        values = self._normals.dot(y)
        # An error is zero if its row holds, and lies on the end that its multiplier pushes it to.
        errors = np.minimum(np.maximum(values + multipliers, low), high)
        errors -= values
        # No row is longer than 1, so an answer that passes without the lengths passes with them.
        is_close = errors.dot(errors) <= _CLOSE
        if not (is_close or ((np.abs(errors) - allowed) * self._lengths).max() <= ACCEPTED):
            return False
        residual, size = multipliers.dot(self._normals) + y, 1 + float(y.dot(y))
        is_stationary = residual.dot(residual) <= _STATIONARY * size
        return bool(is_stationary and multipliers.dot(errors) <= RELATIVE * size)

    def _clear_of_roundoff(self, high: Array, low: Array, parameter: Array) -> Array | None:
        """For a parameter so large that no answer meets a row to within the usual tolerance.

        The rows are tightened by their round-off, so an answer that misses those meets the true.
        """
        roundoff = ROUNDOFF * np.abs(self._shift[: len(high)]).dot(np.abs(parameter)).max()
        for factor in _ROUNDOFF_FACTORS if roundoff > SOLVER else ():
            if (high - low).min() < 2 * (margin := factor * roundoff):
                break
            if (found := self._cold(high - margin, low + margin, margin / 2)) is not None:
                return found
        return None

    def _at_the_edge(self, high: Array, low: Array) -> Array | None:
        """The last word, by slower means. DAQP can call a thin set empty, or lose its way in it."""
        exact = Program(self._normals, *_without_huge(high, low))

        def loosened(amount: float) -> Program:
            extra = amount / self._lengths
            return Program(exact.A, exact.upper + extra, exact.lower - extra)

        def fits(y: Array, amount: float) -> bool:
            values = exact.A.dot(y)
            excess = np.maximum(values - high, low - values) * self._lengths
            return bool(excess.max() <= amount + ACCEPTED)

        if loosened(DECISIVE).is_called_infeasible():
            return None
        for amount in _LOOSENINGS:
            y = loosened(amount).minimize()
            if y is not None and fits(y, amount):
                return y
        # An LP on the rows as they were given decides, and its point is then improved from inside.
        ends = exact.upper * self._lengths, exact.lower * self._lengths
        z = Program(self.rows[: self.movable], *ends).least_violation()[1]
        y = np.linalg.solve(self.root, z).astype(float)
        for amount in _LOOSENINGS:
            if fits(y, amount - 2 * ACCEPTED):
                return _improved(loosened(amount), y)
        return None


def _holds_zero(low: Array, high: Array) -> bool:
    # This runs in every step of a loop, where min() and max() would take four times as long.
    return high.item(high.argmin()) >= 0 >= low.item(low.argmax())


def _without_huge(high: Array, low: Array) -> tuple[Array, Array]:
    return np.where(high < INFINITE / 2, high, np.inf), np.where(low > -INFINITE / 2, low, -np.inf)


def _improved(program: Program, start: Array) -> Array:
    """The shortest point, by the interior-point method from one that is strictly feasible."""
    above, below = program.upper < np.inf, program.lower > -np.inf
    rows = interior_point.DenseRows(program.A, above, below)
    b = np.append(program.upper[above], -program.lower[below])
    if not (rows.times(start) < b).all():
        return start
    hessian = np.eye(len(start)) / (1 + start.dot(start))
    return interior_point.descend(rows, b, start, hessian, COST_GAP)
