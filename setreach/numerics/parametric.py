"""A quadratic program that is set up once, and then solved for one parameter after another.

Rows, variables and parameters are of size about 1, so the tolerances here are absolute.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from . import qp
from .arrays import Array, row_norms
from .constraints import INFINITE, Constraints
from .parallel import parallel_rows
from .qp import WarmStart as WarmStart
from .tolerance import (
    ACCEPTED,
    DECISIVE,
    FEASIBILITY_TOLERANCE,
    LEAST_CURVATURE,
    NEGLIGIBLE,
    PLAN_MARGIN,
    ROUNDOFF,
    SOLVER,
)

# The solver magnifies the round-off of its data, by a factor that is not known beforehand.
_ROUNDOFF_FACTORS = (1, 16, 256)
# On the very edge of being feasible, the rows are loosened by the least of these that will do.
_LOOSENINGS = (SOLVER, PLAN_MARGIN / 2, FEASIBILITY_TOLERANCE)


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
                or qp.shortest(self._normals, high, low, allowed=self._allowed)
                or self._clear_of_roundoff(high, low, parameter)
            )
            if found is not None:
                return found.point
        return self._at_the_edge(high, low) if persist else None

    def _clear_of_roundoff(self, high: Array, low: Array, parameter: Array) -> qp.Answer | None:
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
            found = qp.shortest(
                self._normals, high - margin, low + margin, allowed=allowed, aim=aim
            )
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

        if qp.has_farkas_certificate(*loosened(DECISIVE).one_sided()):
            return None
        identity = np.eye(len(self.no_step))
        for constraints in map(loosened, _LOOSENINGS):
            for solve in (qp.minimize, qp.minimize_by_least_distance):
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
