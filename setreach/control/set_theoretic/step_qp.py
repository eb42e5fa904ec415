"""(S6) for the explicit methods: the cheapest input that meets given rows."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import partial

import numpy as np

from ...numerics.arrays import Array, row_norms, unit_rows
from ...numerics.cutting_planes import Rows, cutting_planes
from ...numerics.lp import Program
from ...numerics.tolerance import NEGLIGIBLE, RELATIVE, SOLVER
from ...reachability.robust import RobustRows
from ..problem import Problem

Law = Callable[[Array], Array | None]
"""A map from the state to the input, or to None if there is no feasible one."""


class RowLaw(ABC):
    """The cheapest u in U with A [x; u] <= b. Here A is the rows of (S3), not the state matrix."""

    @staticmethod
    def of(problem: Problem, A: Array, b: Array) -> RowLaw:
        return (_Clip if problem.system.n_inputs == 1 else _Projection)(problem, A, b)

    @abstractmethod
    def __call__(self, x: Array, more: Rows = ()) -> Array | None:
        """The input, or None if there is none. `more` holds further rows, for this call alone."""


def _split(problem: Problem, A: Array) -> tuple[Array, Array]:
    """The rows' parts on x and on u; the latter is zero where it is only round-off."""
    Ax = A[:, : len(problem.A)]
    Au = A[:, len(problem.A) :]
    by_state = np.abs(Ax).dot(problem.state_radius)
    by_input = np.abs(Au).dot(problem.input_radius)
    return Ax, Au * (by_input > NEGLIGIBLE * by_state)[:, None]


class _Clip(RowLaw):
    """With one input the rows leave an interval, so one product and one reduction do it."""

    def __init__(self, problem: Problem, A: Array, b: Array) -> None:
        Ax, Au = _split(problem, A)
        cost = problem.cost
        lower, upper = problem.input_box
        slope = Au[:, 0]
        lengths = np.where(Au[:, 0] == 0, 1.0, np.abs(Au[:, 0]))
        rows = np.column_stack([-Ax, b]) / lengths[:, None]
        none = np.zeros(len(problem.A))
        groups = [
            np.vstack([rows[slope > 0], np.append(none, upper)]),  # upper bounds on u
            np.vstack([rows[slope < 0], np.append(none, -lower)]),  # upper bounds on -u
            np.vstack([rows[slope == 0], np.append(none, 0.0)]),  # the slack of rows without u
            np.append(cost.F, cost.g)[None],  # the optimum without constraints
        ]
        stacked = np.vstack(groups)
        self._by_state = np.asfortranarray(stacked[:, :-1])
        self._constant = stacked[:, -1].copy()
        self._starts = np.cumsum([0, *map(len, groups[:-1])])

    def __call__(self, x: Array, more: Rows = ()) -> Array | None:
        values = self._by_state.dot(x) + self._constant
        upper, lower, slack, free = np.minimum.reduceat(values, self._starts).tolist()
        if more:
            A, b = more
            for slope, left in zip(A[:, -1].tolist(), (b - A[:, :-1].dot(x)).tolist(), strict=True):
                if slope > 0:
                    upper = min(upper, left / slope)
                elif slope < 0:
                    lower = min(lower, -left / slope)
                else:
                    slack = min(slack, left)
        if slack < 0 or upper < -lower:
            return None
        return np.array([min(max(free, -lower), upper) + 0.0])


class _Projection(RowLaw):
    """With several inputs, the shortest step from the unconstrained optimum, by DAQP."""

    def __init__(self, problem: Problem, A: Array, b: Array) -> None:
        self._problem = problem
        Hu, hu = problem.input_rows
        # A solver's answer may stick out a little, so it aims just inside U.
        inset = 50 * SOLVER * row_norms(Hu @ problem.cost.S)
        on_inputs = np.hstack([np.zeros((len(hu), len(problem.A))), Hu])
        self._rows = np.vstack([A, on_inputs]), np.append(b, hu - inset)
        self._parts = self._scaled(*self._rows)

    def _scaled(self, A: Array, b: Array) -> tuple[Array, Array, Array]:
        """Unit rows on the step, and their slack as a matrix on x and a constant."""
        Ax, Au = _split(self._problem, A)
        cost = self._problem.cost
        rows, lengths = unit_rows(Au.dot(cost.S))
        return rows, -(Ax + Au.dot(cost.F)) / lengths[:, None], (b - Au.dot(cost.g)) / lengths

    def __call__(self, x: Array, more: Rows = ()) -> Array | None:
        rows, by_state, constant = self._parts
        cost = self._problem.cost
        slack = by_state.dot(x) + constant
        u = cost.F.dot(x) + cost.g
        if more:
            more_rows, by_state, constant = self._scaled(*more)
            rows = np.vstack([rows, more_rows])
            slack = np.append(slack, by_state.dot(x) + constant)
        if slack.min() < 0:
            step = Program(rows, slack).shortest()
            if step is None:
                return None
            u += cost.S.dot(step)
        if cost.later_rounds:
            u = cost.settle_cheap_inputs(x, u, partial(self._nearest, x, more))
        lower, upper = self._problem.input_box
        return np.minimum(np.maximum(u, lower), upper)

    def _nearest(self, x: Array, more: Rows, u: Array, best: Array, S: Array) -> Array | None:
        """The feasible best + S y with the shortest y, where the feasible u is one such input."""
        A, b = map(np.concatenate, zip(self._rows, more, strict=True)) if more else self._rows
        Ax, Au = _split(self._problem, A)
        slack = np.maximum(b - Ax @ x - Au @ u, 0.0)
        slack += NEGLIGIBLE * np.abs(Au) @ self._problem.input_radius
        rows, lengths = unit_rows(Au @ S)
        step = Program(rows, (slack + Au @ (u - best)) / lengths).minimize()
        return None if step is None else best + S @ step


class RobustLaw:
    """The cheapest u in U that meets `rows` for every model, within `allowed`."""

    def __init__(self, problem: Problem, rows: RobustRows, allowed: Array) -> None:
        self._rows = rows
        self._allowed = allowed
        self._nominal = RowLaw.of(problem, *rows.nominal())

    def __call__(self, x: Array) -> Array | None:
        def violated(u: Array) -> Rows:
            return self._rows.cuts(np.concatenate((x, u))[None], self._allowed)[:2]

        # The cuts start afresh each time, so that the input depends on the state alone.
        return cutting_planes(partial(self._nominal, x), violated, on_repeat="reject")


def safest_input(problem: Problem, rows: RobustRows, x: Array, allowed: Array) -> Array | None:
    """The u in U that violates `rows` least, in shares of `allowed`; None if by more than that."""
    Hu, hu = problem.input_rows
    radius = problem.input_radius
    middle = problem.steady_input
    inputs, lengths = unit_rows(Hu * radius)
    within_U = Program(inputs, (hu - Hu @ middle) / lengths)

    def least_violating(cuts: Rows) -> Array | None:
        A, b, tolerance = cuts
        unit = tolerance / RELATIVE
        slack = (b - A @ np.append(x, middle)) / unit
        program = within_U.with_rows(A[:, len(x) :] * radius / unit[:, None], slack)
        shortfall, step = program.least_violation(slice(len(hu), None))
        u: Array = np.clip(middle + radius * step, *problem.input_box)
        return u if shortfall <= RELATIVE else None

    def violated(u: Array) -> Rows:
        A, b, _, row = rows.cuts(np.append(x, u)[None], allowed)
        return A, b, allowed[row]

    return cutting_planes(least_violating, violated, (*rows.nominal(), allowed), on_repeat="reject")
