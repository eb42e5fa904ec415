"""The search for a plan of one length, and for the cheapest one.

Few of a plan's rows ever bind. So DAQP is given those that are nearest to binding, its answer is
checked against all, and the rows are chosen anew until it breaks none. With many states DAQP needs
too many steps unless it starts near the answer, and an interior-point method takes over.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ...numerics import interior_point, qp
from ...numerics.arrays import Array, Indices, Mask, row_norms, unit_rows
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
from .plan_rows import PlanRows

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
        if slack.min() > 0:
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
        """The first correction wanted + shape v of a plan with v shortest; None if none exists.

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
