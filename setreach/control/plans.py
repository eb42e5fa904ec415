"""The constraints on a plan of several steps, and the search for a plan that meets them.

A plan's variables are the corrections y_i in u_i = steady input - K (x_i - setpoint) + radius y_i,
where `radius` holds the half-widths of U. Each row is divided by its slack at the set point, and
states are measured from the set point in units of X.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_discrete_lyapunov

from ..numerics import interior_point, limits
from ..numerics.arrays import Array, Mask, unit_rows
from ..numerics.parallel import parallel_rows
from ..numerics.program import Program
from ..numerics.tolerance import (
    COST_GAP,
    DECISIVE,
    ELASTICITY,
    FEASIBILITY_TOLERANCE,
    RELATIVE,
    SOLVER,
    TIE_BREAK_WEIGHT,
)

# Up to this many entries the rows are written out for DAQP. Beyond, the interior-point method wins.
_MOST_DENSE_ENTRIES = 60_000


class RowBlock:
    """Rows with those that are parallel stored once, which halves the work for symmetric sets."""

    def __init__(self, rows: Array) -> None:
        first, self.group, factors = parallel_rows(rows)
        leading = rows[first, np.abs(rows[first]).argmax(axis=1)]
        leading = np.where(leading == 0, 1.0, leading)
        self.rows, self.factors = rows, factors * leading[self.group]
        self.directions = np.asfortranarray(rows[first] / leading[:, None])

    @cached_property
    def by_kind(self) -> tuple[Array, Mask, Array]:
        """The squared directions that lie along an axis, a mask of the others, and those others.

        A direction along an axis only adds to the diagonal of a Gram matrix, which is cheaper.
        """
        slanted = np.asarray(np.count_nonzero(self.directions, axis=1) > 1)
        return self.directions**2 * ~slanted[:, None], slanted, self.directions[slanted]


class Plans:
    """What plans of all lengths share: x+ = A x + B y, and the rows on (x, y) and on the last x."""

    def __init__(
        self, A: Array, B: Array, stage: RowBlock, end: RowBlock, horizon: int, bound: Array
    ) -> None:
        """A is the closed loop, in units of X. No feasible correction is larger than `bound`."""
        self.stage, self.end, self.bound = stage, end, bound
        self.dynamics = np.hstack([A, B])
        self.powers = np.empty((horizon + 1, *A.shape))
        self.powers[0] = np.eye(len(A))
        for i in range(horizon):
            self.powers[i + 1] = self.powers[i] @ A
        # Block l holds what a correction does to the state l + 1 steps later, as rows.
        self.responses = np.ascontiguousarray((self.powers[:-1] @ B).transpose(0, 2, 1))


def written_out(A: Array, B: Array, stage: Array, end: Array, steps: int) -> tuple[Array, Array]:
    """The rows `stage` on each (x, y) and `end` on the last x, as they act on x_0 and on all y."""
    entries = (steps * len(stage) + len(end)) * (len(A) + steps * B.shape[1])
    limits.require("entries", entries, "A plan of this length", "use a shorter horizon")
    plans = Plans(A, B, RowBlock(stage), RowBlock(end), steps, np.full(B.shape[1], np.inf))
    return PlanRows(plans, steps).written_out()


def cost_to_go(A: Array, B: Array, K: Array, Q: Array, R: Array) -> Array:
    """The P for which x'Px is the cost of u = -K x for ever; Riccati's, if K is LQR's gain."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # of a slow loop's condition number
        P = solve_discrete_lyapunov((A - B @ K).T, Q + K.T @ R @ K)
    return np.asarray((P + P.T) / 2, dtype=float)


class _ScaledRows(NamedTuple):
    """Unit rows on variables that `shape` takes to the first correction, and `later` to others."""

    rows: Array
    lengths: Array
    shape: Array
    later: float


class PlanRows:
    """The rows of the plans of one length, stage by stage and then at the end."""

    def __init__(self, plans: Plans, steps: int) -> None:
        self._plans, self._stage, self._end, self.steps = plans, plans.stage, plans.end, steps
        _, self._m, self._n = plans.responses.shape
        self.size = steps * self._m
        limits.require("entries", self.size**2, "A plan of this length", "use a shorter horizon")
        self._responses = plans.responses[:steps].reshape(self.size, self._n)
        self._latest_last = plans.responses[:steps][::-1].reshape(self.size, self._n)
        # Entry (i, l) names the correction l + 1 steps before stage i, or a trailing zero.
        before = (
            np.arange(steps + 1)[:, None] * self._m
            - np.repeat(1 + np.arange(steps), self._m) * self._m
        )
        self._history = np.where(before < 0, self.size, before + np.tile(np.arange(self._m), steps))
        count = len(self._stage.directions)
        stages = (count * np.arange(steps)[:, None] + self._stage.group).ravel()
        self._group = np.append(stages, count * steps + self._end.group)
        self._factors = np.append(np.tile(self._stage.factors, steps), self._end.factors)
        self._split = count * steps
        self._by_shape: dict[bytes, _ScaledRows] = {}

    def _values(self, states: Array, y: Array) -> Array:
        stages = np.hstack([states[:-1], y.reshape(self.steps, self._m)]) @ self._stage.directions.T
        values: Array = np.append(stages, self._end.directions.dot(states[-1]))[self._group]
        values *= self._factors
        return values

    def without_corrections(self, state: Array) -> Array:
        """The rows' values from this state under the gain alone."""
        return self._values(self._plans.powers[: self.steps + 1] @ state, np.zeros(self.size))

    def times(self, y: Array) -> Array:
        return self._values(np.append(y, 0.0)[self._history] @ self._responses, y)

    def _merged(self, weights: Array) -> tuple[Array, Array]:
        merged = np.asarray(np.bincount(self._group, weights), dtype=float)
        return merged[: self._split].reshape(self.steps, -1), merged[self._split :]

    def transpose_times(self, weights: Array) -> Array:
        on_stages, on_end = self._merged(weights * self._factors)
        stages = on_stages @ self._stage.directions
        states = np.vstack([stages[:, : self._n], on_end @ self._end.directions])
        through_states = np.bincount(self._history.ravel(), (states @ self._responses.T).ravel())
        product: Array = through_states[: self.size] + stages[:, self._n :].ravel()
        return product

    def gram(self, weights: Array) -> Array:
        """A' diag(weights) A, by one sweep backwards in time that is quadratic in the steps."""
        on_stages, on_end = self._merged(weights * self._factors**2)
        n, m, dynamics = self._n, self._m, self._plans.dynamics
        squares, slanted, directions = self._stage.by_kind
        diagonals, weighted_rows = on_stages @ squares, directions * on_stages[:, slanted, None]
        weighted = self._end.directions.T * np.sqrt(on_end)
        to_go, gram = weighted @ weighted.T, np.zeros((self.size, self.size))
        for k in range(self.steps - 1, -1, -1):
            stage = dynamics.T.dot(to_go.dot(dynamics))
            stage += weighted_rows[k].T.dot(directions)
            stage.ravel()[:: n + m + 1] += diagonals[k]
            block, to_go = gram[k * m : (k + 1) * m], stage[:n, :n]
            block[:, k * m : (k + 1) * m] = stage[n:, n:]
            block[:, : k * m] = stage[n:, :n] @ self._latest_last[self.size - k * m :].T
        return gram

    def written_out(self) -> tuple[Array, Array]:
        """The rows as they act on the state, and on the corrections."""
        n, m, steps, plans = self._n, self._m, self.steps, self._plans
        response = np.zeros((steps + 1, n + m, n + self.size))
        response[:, :n, :n] = plans.powers[: steps + 1]
        for k in range(steps):
            columns = slice(n + k * m, n + (k + 1) * m)
            response[k, n:, columns] = np.eye(m)
            response[k + 1 :, :n, columns] = plans.responses[: steps - k].transpose(0, 2, 1)
        rows = np.vstack([*(self._stage.rows @ response[:-1]), self._end.rows @ response[-1, :n]])
        return rows[:, :n], rows[:, n:]

    @property
    def _is_large(self) -> bool:
        return bool(len(self._group) * self.size > _MOST_DENSE_ENTRIES)

    @cached_property
    def _small_rows(self) -> Array:
        return self.written_out()[1]

    def find(self, slack: Array, guess: Callable[[], Array]) -> Array | None:
        """Corrections whose rows stay within `slack`; None if there are none."""
        if slack.min() > 0:
            return np.zeros(self.size)
        if not self._is_large:
            plan = self._shortest(slack, self._unit_rows)
            # DAQP can call a thin set empty, and after a step of least effort the set is thin.
            if plan is not None or self._is_clearly_infeasible(slack):
                return plan
        bound = np.tile(self._plans.bound, self.steps)
        found = interior_point.find_point(self, slack, guess(), bound)
        if found.status == "undecided":
            return self._deepest(slack, bound)
        return found.point

    def _is_clearly_infeasible(self, slack: Array) -> bool:
        """Whether a checked answer shows that no plan comes close to meeting the rows."""
        rows, lengths, longest = self._elastic_rows
        offsets = slack / lengths + 10 * DECISIVE
        # One more variable loosens every row, so there always is a shortest point. A plan would
        # be such a point with that variable at zero, so the shortest would be no longer than it.
        point = Program(rows, offsets).minimize()
        if point is not None and point.dot(point) > 2 * longest**2:
            return True
        return Program(rows[:, :-1], offsets).is_called_infeasible()

    @cached_property
    def _elastic_rows(self) -> tuple[Array, Array, float]:
        """Unit rows with a column that loosens them, their lengths, and the longest plan's."""
        rows, lengths, *_ = self._unit_rows
        longest = float(np.linalg.norm(self._plans.bound)) * self.steps**0.5
        return np.column_stack([rows, np.full(len(rows), -ELASTICITY / longest)]), lengths, longest

    def _deepest(self, slack: Array, bound: Array) -> Array | None:
        """The last word on a state at the very edge, by an LP."""
        plan = Program(
            self.written_out()[1], slack - RELATIVE, None, -bound, bound
        ).least_violation()[1]
        return plan if (self.times(plan) <= slack + RELATIVE).all() else None

    def cheapest(self, slack: Array, feasible: Array, wanted: Array, shape: Array) -> Array:
        """The first correction wanted + shape v of a plan with v shortest, given any one plan."""
        first = self.nearest(slack - FEASIBILITY_TOLERANCE, wanted, shape)
        if first is not None:
            return first
        free = np.append(wanted, np.zeros(self.size - self._m))
        return wanted + self._descend(slack - self.times(free), feasible - free, shape)[: self._m]

    def nearest(self, slack: Array, wanted: Array, shape: Array) -> Array | None:
        """Like `cheapest`, by DAQP alone; None if that fails or the problem is too large for it."""
        slack = slack - self.times(np.append(wanted, np.zeros(self.size - self._m)))
        if slack.min() >= 0:
            return wanted
        step = None if self._is_large else self._shortest(slack, self._weighted_rows(shape))
        return None if step is None else wanted + step[: self._m]

    def _descend(self, slack: Array, start: Array, shape: Array) -> Array:
        if (self.times(start) >= slack).any():  # on the very edge, there is no choice left
            return start
        first = np.linalg.inv(shape @ shape.T).astype(float)
        return interior_point.descend(self, slack, start, first, COST_GAP)

    @cached_property
    def _unit_rows(self) -> _ScaledRows:
        return _ScaledRows(*unit_rows(self._small_rows), np.eye(self._m), 1.0)

    def _weighted_rows(self, shape: Array) -> _ScaledRows:
        """The rows for a cost on the first correction, which is the same from step to step."""
        key = shape.tobytes()
        if key not in self._by_shape:
            rows, m, later = self._small_rows, self._m, TIE_BREAK_WEIGHT**-0.5
            scaled = unit_rows(np.hstack([rows[:, :m] @ shape, rows[:, m:] * later]))
            self._by_shape[key] = _ScaledRows(*scaled, shape, later)
        return self._by_shape[key]

    def _shortest(self, slack: Array, scaled: _ScaledRows) -> Array | None:
        """The plan whose scaled variables are shortest, by DAQP."""
        rows, lengths, shape, later = scaled
        # The solver's tolerance is absolute, and must stay within each row's own.
        zoom = max(1.0, 10 * SOLVER / RELATIVE * float(lengths.max()))
        step = Program(rows, zoom * slack / lengths).minimize()
        if step is None:
            return None
        step = np.append(shape @ step[: len(shape.T)], later * step[len(shape.T) :]) / zoom
        return step if (self.times(step) <= slack + RELATIVE).all() else None
