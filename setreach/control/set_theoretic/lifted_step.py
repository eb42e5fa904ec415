"""The online step of method="lifted": the search for a plan of one length, and for the cheapest.

A plan's variables are the corrections c_k of (T8), v_k = -K s_k + c_k, in units of X and U. Its
rows are (T9), each divided by its slack at the set point. Start at `PlanSearch`.

Few of a plan's rows ever bind. So DAQP, an active-set solver, is given those nearest to binding.
Its answer is checked against all, and the rows are chosen anew until it breaks none. With many
states DAQP is slow unless it starts near the answer, and an interior-point method takes over.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...numerics import interior_point, qp
from ...numerics.arrays import Array, Indices, Mask, row_norms, unit_rows
from ...numerics.linalg import parallel_rows
from ...numerics.lp import Program
from ...numerics.tolerance import (
    COST_GAP,
    DECISIVE,
    FEASIBILITY_TOLERANCE,
    PLAN_INERTIA,
    RELATIVE,
    SOLVER,
    TIE_BREAK_WEIGHT,
)
from ...runtime import limits
from ..design.prediction import condensed_constraints, matrix_powers

# The sizes below were measured. None of them bears on the guarantee.
# A plan's entries are its rows times its variables. Up to these many, ...
_MOST_ENTRIES_AT_ONCE = 5_000  # DAQP gets all rows at once
_MOST_DENSE_ENTRIES = 30_000  # one dense product beats the several that use the rows' structure
_MOST_ENTRIES_KEPT = 120_000  # the scaled rows are kept
# A plan's size is its states times its variables. Up to this size, ...
_MOST_EXACT_SIZE = 600  # a loop gains little by staying near its last plan
_MOST_COLD_SIZE = 2_500  # DAQP beats the interior-point method from any start
_MOST_WARM_SIZE = 15_000  # it does so from near a known plan
# With fewer variables, a good start saves less than it costs.
_FEW_VARIABLES = 40
# With more variables, the interior-point method is the quicker however few the states are.
_MOST_VARIABLES = 300
# Beside the rows that bind, a round takes this many for each variable.
_ROWS_PER_VARIABLE = 1.5
_MOST_ROUNDS = 30


class FarkasCertificate(NamedTuple):
    """Weights that add a plan's rows up to one whose left side is never below -`leak`."""

    weights: Array
    leak: float


class ShiftedPlan(NamedTuple):
    """A warm start: the last step's plan and its certificate, each without the first stage."""

    steps: int
    plan: Array
    binding: Indices
    """The rows that were active."""
    certificate: FarkasCertificate | None
    """It shows that no plan is shorter."""


class PlanLength:
    """The rows of the plans of one length, and their tightened bounds."""

    def __init__(self, rows: PlanRows, bounds: Array) -> None:
        self.rows = rows
        self.bounds = bounds
        self.every = np.arange(rows.count)
        self._entries = rows.count * rows.size
        self.without_corrections: Callable[[Array], Array] = rows.without_corrections
        self.times: Callable[[Array], Array] = rows.times
        if self._entries <= _MOST_DENSE_ENTRIES:
            by_state, by_plan = map(np.asfortranarray, rows.condensed())
            self.without_corrections = by_state.dot
            self.times = by_plan.dot
        self._kept: dict[bytes, tuple[Array, Array]] = {}

    def scaled(self, chosen: Indices, shape: Array | None) -> tuple[Array, Array]:
        """Unit rows on variables that `shape` takes to the first correction, and their lengths."""
        if self._entries > _MOST_ENTRIES_KEPT:
            return self._scaled(chosen, shape)
        if (key := b"" if shape is None else shape.tobytes()) not in self._kept:
            self._kept[key] = self._scaled(self.every, shape)
        A, lengths = self._kept[key]
        return (A, lengths) if chosen is self.every else (A.take(chosen, 0), lengths.take(chosen))

    def _scaled(self, chosen: Indices, shape: Array | None) -> tuple[Array, Array]:
        rows = self.rows.take(chosen)
        if shape is not None:
            # If the shape has fewer columns than rows, the first columns are left over.
            unused = len(shape) - len(shape.T)
            rows[:, unused : len(shape)] = rows[:, : len(shape)] @ shape
            rows = rows[:, unused:]
        return unit_rows(rows)

    def nearest_rows(self, room: Array, extra: int = 0) -> Indices:
        """The rows to try next, given the room that a plan leaves in each."""
        count = extra + 10 + int(_ROWS_PER_VARIABLE * self.rows.size)
        if self._entries <= _MOST_ENTRIES_AT_ONCE or count >= len(room):
            return self.every
        return (room / self._lengths).argpartition(count)[:count]

    @cached_property
    def _lengths(self) -> Array:
        return self._scaled(self.every, None)[1]


class PlanSearch:
    """The plans of one length from one state. It holds the latest that was found.

    Args:
        fixed: This many rows come first, and bound the state alone. They are taken to hold.
        guess: Gives corrections to start from, which need not meet the rows.
    """

    plan: Array | None = None
    certificate: FarkasCertificate | None = None
    """It shows that there is no plan, if `find` has come upon one."""
    certificate_of_shorter: FarkasCertificate | None = None
    _binding: Indices | None = None
    _room: Array
    """What `plan` leaves of the slack."""

    def __init__(
        self, length: PlanLength, state: Array, fixed: int, guess: Callable[[], Array]
    ) -> None:
        self._length = length
        self._rows = length.rows
        self._guess = guess
        self.steps = length.rows.steps
        variables = length.rows.size
        self._size = len(state) * variables if variables <= _MOST_VARIABLES else np.inf
        self._slack = length.bounds - length.without_corrections(state)
        self._slack += FEASIBILITY_TOLERANCE
        self._slack[:fixed] = 1.0

    def adopt(self, shifted: ShiftedPlan) -> bool:
        """Whether the shifted plan meets the rows from this state. If so, it is held."""
        self._binding = shifted.binding
        return self._accept(shifted.plan)

    def shifted(self) -> ShiftedPlan | None:
        """What is left after the first step; None if that ends the plan."""
        if self.plan is None or self.steps == 1:
            return None
        skipped = self._rows.per_stage
        certificate = self.certificate_of_shorter
        # The first stage's rows act on no later correction, so without them the leak is no larger.
        if certificate is not None:
            certificate = certificate._replace(weights=certificate.weights[skipped:])
        binding = (self._room[skipped:] < DECISIVE).nonzero()[0]
        return ShiftedPlan(
            self.steps - 1, self.plan[len(self.plan) // self.steps :], binding, certificate
        )

    def is_ruled_out(self, certificate: FarkasCertificate | None) -> bool:
        """Whether the certificate shows that no plan meets the rows from this state."""
        return certificate is not None and bool(
            certificate.weights.dot(self._slack) < -certificate.leak
        )

    def find(self) -> bool:
        """Whether there is a plan."""
        rows = self._rows
        slack = self._slack
        if slack.min() > 0:  # the gain alone will do, with c = 0
            return self._keep(np.zeros(rows.size), slack)
        if self._size <= _MOST_COLD_SIZE:
            start = np.zeros(rows.size) if rows.size < _FEW_VARIABLES else self._guess()
            left = slack - self._length.times(start)
            is_found = self._solve(start, left, 0.0, None, self._length.nearest_rows(left))
            # DAQP can call a thin set empty, and after a step of least effort the set is thin.
            if is_found or self.certificate is not None:
                return is_found
        found = interior_point.find_point(rows, slack, self._guess(), rows.bound)
        if found.point is not None:
            return self._accept(found.point)
        if found.multipliers is not None:
            self._refute(found.multipliers)
            return False
        # For a state on the very edge, neither is found, and an LP decides.
        program = Program(rows.condensed()[1], slack - RELATIVE, None, -rows.bound, rows.bound)
        return self._accept(program.least_violation()[1])

    def cheapest(self, wanted: Array, shape: Array, *, roughly: bool) -> Array | None:
        """The first correction c_0 = wanted + shape y of a plan, with y shortest; else None.

        With `roughly`, a large plan is also drawn to the one that is held, which saves much work.
        """
        first = self.nearest(wanted, shape, FEASIBILITY_TOLERANCE, roughly=roughly)
        if first is not None or (self.plan is None and not self.find()):
            return first
        rows = self._rows
        slack = self._slack
        m = len(wanted)
        if self._room.min() < DECISIVE:  # the descent must start well inside
            inner = interior_point.find_point(rows, slack, self._guess(), rows.bound).point
            if inner is not None:
                self._accept(inner)
        assert self.plan is not None
        if self._room.min() > 0:  # on the very edge, there is no choice left
            free = np.concatenate([wanted, np.zeros(rows.size - m)])
            hessian = np.linalg.inv(shape @ shape.T).astype(float)
            hessian /= max(1.0, hessian.max())  # or the gap would be sought below round-off
            left = slack - rows.times(free)
            start = self.plan - free
            self._accept(free + interior_point.descend(rows, left, start, hessian, COST_GAP))
        return self.plan[:m]

    def nearest(
        self, wanted: Array, shape: Array, reserve: float, *, roughly: bool = False
    ) -> Array | None:
        """Like `cheapest`, with `reserve` left of each row, by DAQP alone; None if that fails."""
        # The later corrections are free. A tiny weight on them makes the answer unique.
        start = np.zeros(self._rows.size)
        weight = TIE_BREAK_WEIGHT
        m = len(wanted)
        is_in_reach = self._size <= _MOST_COLD_SIZE
        if roughly and self.plan is not None and _MOST_EXACT_SIZE < self._size <= _MOST_WARM_SIZE:
            least_weight = 1 / row_norms(shape.T).max() ** 2  # on a direction of the first input
            start = self.plan.copy()
            is_in_reach = True
            weight = max(weight, PLAN_INERTIA * least_weight)
        start[:m] = wanted
        left = self._slack - self._length.times(start)
        if left.min() >= reserve:
            self._keep(start, left)
            return wanted
        if not is_in_reach:
            return None
        # The rows that bound the last plan are solved for first. Few steps are left after that.
        chosen = self._binding
        if chosen is None or not len(chosen) or self._rows.size < _FEW_VARIABLES:
            chosen = self._length.nearest_rows(left if self.plan is None else self._room)
        is_found = self._solve(start, left, reserve, shape * weight**0.5, chosen)
        return self.plan[:m] if is_found and self.plan is not None else None

    def _solve(
        self, start: Array, left: Array, reserve: float, shape: Array | None, chosen: Indices
    ) -> bool:
        """Seek the plan that is nearest to `start`, which leaves `left` of the rows.

        Without a `shape` any plan will do, and if there is none, a Farkas certificate is sought.
        """
        length = self._length
        is_active = None
        for _ in range(_MOST_ROUNDS):
            A, lengths = length.scaled(chosen, shape)
            # The solver's tolerance is absolute, and must stay within each row's own.
            zoom = max(1.0, 10 * SOLVER / RELATIVE * lengths.max())
            b = (left.take(chosen) - reserve) * zoom / lengths
            if (found := qp.shortest(A, b, is_active=is_active)) is None:
                if shape is None:
                    self._seek_certificate(A, b / zoom, lengths, chosen, is_active)
                return False
            step = found.point / zoom
            if shape is not None:
                columns = len(shape.T)
                step = np.concatenate([shape.dot(step[:columns]), step[columns:]])
            room = left - self._length.times(step)
            if room.min() >= reserve - RELATIVE:
                return self._keep(start + step, room)
            if chosen is length.every:
                break
            active = chosen[found.multipliers > 0]
            if self.plan is not None:  # the answer tends to lie between this plan and that one
                room = np.minimum(room, self._room)
            room[active] = -np.inf
            chosen = length.nearest_rows(room, len(active))
            is_active = room.take(chosen) == -np.inf
        return False

    def _seek_certificate(
        self, A: Array, b: Array, lengths: Array, chosen: Indices, is_active: Mask | None
    ) -> None:
        weights = np.zeros(self._rows.count)
        for candidate in qp.farkas_weights(A, b, is_active):
            weights[chosen] = candidate / lengths
            if self._refute(weights):
                return

    def _refute(self, weights: Array) -> bool:
        """Hold the certificate that these weights make, if they make one."""
        leak = np.abs(self._rows.transpose_times(weights)).dot(self._rows.bound)
        # The margin leaves a state on the very edge to the LP.
        certificate = FarkasCertificate(weights, float(leak + RELATIVE * weights.sum()))
        self.certificate = certificate if self.is_ruled_out(certificate) else None
        return self.certificate is not None

    def _keep(self, plan: Array, room: Array) -> bool:
        """Hold the plan, if it meets the rows."""
        if is_met := room.min() >= -RELATIVE:
            self.plan = plan
            self._room = room
        return is_met

    def _accept(self, plan: Array) -> bool:
        return self._keep(plan, self._slack - self._length.times(plan))


# Plans without constraints, which guide the search for real ones and decide nothing

# The mean square of such a plan's inputs, in units of U, where saturated inputs just suffice.
_FULL_EFFORT = 0.72
_END_WEIGHT = 12  # ending on the edge of the terminal set then costs about two steps of full input
# The longer a plan, the more X and U hold it back: at this length, the real one is twice as long.
_TWICE_AS_LONG = 150


class LeastSquaresPlans:
    """For each length, the plan of least input that ends near the terminal set, by Riccati."""

    def __init__(self, plans: Plans, K: Array) -> None:
        """K is the tube's gain, in units of X and U."""
        m, n = K.shape
        end = plans.end.rows
        B = plans.dynamics[:, n:]
        A = plans.dynamics[:, :n] + B @ K
        cost = _END_WEIGHT * m * end.T @ end / len(end)
        efforts = []
        self._steps = []
        for steps in range(1, len(plans.powers)):
            gain = np.linalg.solve(np.eye(m) + B.T @ cost @ B, B.T @ cost @ A)
            closed_loop = A - B @ gain
            cost = closed_loop.T @ cost @ closed_loop + gain.T @ gain
            efforts.append(cost / (steps * m))
            self._steps.append(np.vstack([closed_loop, K - gain]))
        self._efforts = np.array(efforts)

    def steps(self, state: Array) -> int:
        """A guess at the index: a little over the first length at which the plan uses all of U."""
        enough = self._efforts @ state @ state <= _FULL_EFFORT
        steps = int(enough.argmax()) + 1 if enough.any() else len(enough)
        return min(steps + steps**2 // _TWICE_AS_LONG, len(enough))

    def plan(self, state: Array, steps: int) -> Array:
        """The corrections of the plan of this length."""
        n = len(state)
        corrections = []
        for step in self._steps[steps - 1 :: -1]:
            following = step.dot(state)
            state = following[:n]
            corrections.append(following[n:])
        return np.concatenate(corrections)


# The rows of `condensed_constraints` as an operator, for plans too long to write out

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
    """What plans of all lengths share: s+ = A_K s + B c, and the rows on (s, c) and on s_N."""

    def __init__(
        self, A_K: Array, B: Array, stage: RowBlock, end: RowBlock, horizon: int, bound: Array
    ) -> None:
        """No feasible correction is larger than `bound`."""
        self.stage = stage
        self.end = end
        self.bound = bound
        self.dynamics = np.hstack([A_K, B])
        self.powers = matrix_powers(A_K, horizon)
        # Block l holds what a correction does to the state l + 1 steps later, as rows.
        self.responses = np.ascontiguousarray((self.powers[:-1] @ B).transpose(0, 2, 1))

    def condensed(self, steps: int) -> tuple[Array, Array]:
        A_K, B = np.split(self.dynamics, [len(self.dynamics)], axis=1)
        return condensed_constraints(A_K, B, self.stage.rows, self.end.rows, steps)

    @cached_property
    def stacked(self) -> Array:
        """The rows of a stage and then those of the end, all on (s, c)."""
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

    def _values(self, states: Array, c: Array | None) -> Array:
        stages = states[:-1].dot(self._stage.directions[:, : self._n].T)
        if c is not None:
            stages += c.reshape(self.steps, self._m).dot(self._stage.directions[:, self._n :].T)
        end = self._end.directions.dot(states[-1])
        values: Array = np.concatenate([stages.ravel(), end]).take(self._group)
        values *= self._factors
        return values

    def without_corrections(self, state: Array) -> Array:
        """The rows' values from this state under the gain alone."""
        powers = self._plans.powers[: self.steps + 1].reshape(-1, self._n)
        return self._values(powers.dot(state).reshape(-1, self._n), None)

    def times(self, c: Array) -> Array:
        return self._values(np.concatenate([c, _ZERO]).take(self._history).dot(self._responses), c)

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
