"""The rows of `condensed_constraints` as an operator, for plans too long to write out.

A plan's variables are the corrections y_i in u_i = steady input - K (x_i - setpoint) + radius y_i,
where `radius` holds the half-widths of U. Each row is divided by its slack at the set point, and
states are measured from the set point in units of X.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...numerics.arrays import Array, Indices, Mask
from ...numerics.linalg import parallel_rows
from ...runtime import limits
from ..design.prediction import condensed_constraints, matrix_powers

_ZERO = np.zeros(1)


class RowBlock:
    """Rows with those that are parallel stored once, which halves the work for symmetric sets."""

    def __init__(self, rows: Array) -> None:
        first, self.group, factors = parallel_rows(rows)
        leading = rows[first, np.abs(rows[first]).argmax(axis=1)]
        leading = np.where(leading == 0, 1.0, leading)
        self.rows = rows
        self.factors = factors * leading[self.group]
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
        self.stage = stage
        self.end = end
        self.bound = bound
        self.dynamics = np.hstack([A, B])
        self.powers = matrix_powers(A, horizon)
        # Block l holds what a correction does to the state l + 1 steps later, as rows.
        self.responses = np.ascontiguousarray((self.powers[:-1] @ B).transpose(0, 2, 1))

    def condensed(self, steps: int) -> tuple[Array, Array]:
        A_K, B = np.split(self.dynamics, [len(self.dynamics)], axis=1)
        return condensed_constraints(A_K, B, self.stage.rows, self.end.rows, steps)

    @cached_property
    def stacked(self) -> Array:
        """The rows of a stage and then those of the end, all on (x, y)."""
        return np.vstack([self.stage.rows, np.pad(self.end.rows, ((0, 0), (0, len(self.bound))))])


class PlanRows:
    """The rows of the plans of one length, stage by stage and then at the end."""

    def __init__(self, plans: Plans, steps: int) -> None:
        self._plans = plans
        self._stage = plans.stage
        self._end = plans.end
        self.steps = steps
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
        self.count = len(self._group)
        self.per_stage = len(self._stage.rows)
        self.bound = np.tile(plans.bound, steps)

    def _values(self, states: Array, y: Array | None) -> Array:
        stages = states[:-1].dot(self._stage.directions[:, : self._n].T)
        if y is not None:
            stages += y.reshape(self.steps, self._m).dot(self._stage.directions[:, self._n :].T)
        end = self._end.directions.dot(states[-1])
        values: Array = np.concatenate([stages.ravel(), end]).take(self._group)
        values *= self._factors
        return values

    def without_corrections(self, state: Array) -> Array:
        """The rows' values from this state under the gain alone."""
        powers = self._plans.powers[: self.steps + 1].reshape(-1, self._n)
        return self._values(powers.dot(state).reshape(-1, self._n), None)

    def times(self, y: Array) -> Array:
        return self._values(np.concatenate([y, _ZERO]).take(self._history).dot(self._responses), y)

    def _merged(self, weights: Array) -> tuple[Array, Array]:
        merged = np.asarray(np.bincount(self._group, weights), dtype=float)
        return merged[: self._split].reshape(self.steps, -1), merged[self._split :]

    def transpose_times(self, weights: Array) -> Array:
        on_stages, on_end = self._merged(weights * self._factors)
        stages = on_stages @ self._stage.directions
        states = np.vstack([stages[:, : self._n], on_end @ self._end.directions])
        through_states = np.bincount(self._history.ravel(), (states @ self._responses.T).ravel())
        return through_states[: self.size] + stages[:, self._n :].ravel()

    def gram(self, weights: Array) -> Array:
        """A' diag(weights) A, by one sweep backwards in time that is quadratic in the steps."""
        on_stages, on_end = self._merged(weights * self._factors**2)
        n = self._n
        m = self._m
        dynamics = self._plans.dynamics
        squares, slanted, directions = self._stage.by_kind
        diagonals = on_stages @ squares
        weighted_rows = directions * on_stages[:, slanted, None]
        weighted = self._end.directions.T * np.sqrt(on_end)
        to_go = weighted @ weighted.T
        gram = np.zeros((self.size, self.size))
        for k in range(self.steps - 1, -1, -1):
            stage = dynamics.T.dot(to_go.dot(dynamics))
            stage += weighted_rows[k].T.dot(directions)
            stage.ravel()[:: n + m + 1] += diagonals[k]
            block = gram[k * m : (k + 1) * m]
            to_go = stage[:n, :n]
            block[:, k * m : (k + 1) * m] = stage[n:, n:]
            block[:, : k * m] = stage[n:, :n] @ self._latest_last[self.size - k * m :].T
        return gram

    def condensed(self) -> tuple[Array, Array]:
        """The rows as they act on the state, and on the corrections."""
        return self._plans.condensed(self.steps)

    def take(self, chosen: Indices) -> Array:
        """Some of the rows, as they act on the corrections."""
        n = self._n
        m = self._m
        size = self.size
        source, start = self._origins
        rows = self._plans.stacked.take(source.take(chosen), axis=0)
        # What a row makes of the corrections before, at and after its stage. Each stage sees its
        # own window of that.
        around = np.zeros((len(rows), 2 * size + m))
        around[:, :size] = rows[:, :n] @ self._latest_last.T
        around[:, size : size + m] = rows[:, n:]
        shape = (around.size - size + 1, size)
        strides = 2 * (around.itemsize,)
        windows: Array = np.ndarray(shape, float, around, strides=strides)
        return windows[start.take(chosen) + np.arange(0, around.size, 2 * size + m)]

    @cached_property
    def _origins(self) -> tuple[Indices, Indices]:
        """For each row, its place among the stacked rows, and where its window starts."""
        row = np.arange(self.count)
        stage = np.minimum(row // self.per_stage, self.steps)
        source = row - self.per_stage * np.minimum(stage, self.steps - 1)
        return source, self.size - self._m * stage
