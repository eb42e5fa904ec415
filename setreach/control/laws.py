"""The online problem of one step: the cheapest input that meets given rows."""

from __future__ import annotations

from abc import ABC, abstractmethod

import numpy as np

from ..numerics.arrays import Array, row_norms, unit_rows
from ..numerics.program import Program
from ..numerics.tolerance import NEGLIGIBLE, RELATIVE, SOLVER
from ..reachability.robust import MOST_ROUNDS, RobustRows, not_settled
from .problem import Problem


class RowLaw(ABC):
    """The cheapest u in U with A (x, u) <= b."""

    @staticmethod
    def of(problem: Problem, A: Array, b: Array) -> RowLaw:
        return (_Clip if problem.system.n_inputs == 1 else _Projection)(problem, A, b)

    @abstractmethod
    def __call__(self, x: Array, more: tuple[Array, Array] | None = None) -> Array | None:
        """The input, or None if there is none. `more` holds further rows, for this call alone."""


def _split(problem: Problem, A: Array) -> tuple[Array, Array]:
    """The rows' parts on x and on u; the latter is zero where it is only round-off."""
    Ax, Au = A[:, : len(problem.A)], A[:, len(problem.A) :]
    felt = np.abs(Au).dot(problem.input_radius) > NEGLIGIBLE * np.abs(Ax).dot(problem.state_radius)
    return Ax, Au * felt[:, None]


class _Clip(RowLaw):
    """With one input the rows leave an interval, so one product and one reduction do it."""

    def __init__(self, problem: Problem, A: Array, b: Array) -> None:
        (Ax, Au), (F, g, _), (lower, upper) = _split(problem, A), problem.cost, problem.input_box
        slope, lengths = Au[:, 0], np.where(Au[:, 0] == 0, 1.0, np.abs(Au[:, 0]))
        rows, none = np.column_stack([-Ax, b]) / lengths[:, None], np.zeros(len(F.T))
        groups = [
            np.vstack([rows[slope > 0], np.append(none, upper)]),  # upper bounds on u
            np.vstack([rows[slope < 0], np.append(none, -lower)]),  # upper bounds on -u
            np.vstack([rows[slope == 0], np.append(none, 0.0)]),  # the slack of rows without u
            np.append(F, g)[None],  # the optimum without constraints
        ]
        stacked = np.vstack(groups)
        self._by_state, self._constant = np.asfortranarray(stacked[:, :-1]), stacked[:, -1].copy()
        self._starts = np.cumsum([0, *map(len, groups[:-1])])

    def __call__(self, x: Array, more: tuple[Array, Array] | None = None) -> Array | None:
        room = self._by_state.dot(x) + self._constant
        upper, lower, spare, free = np.minimum.reduceat(room, self._starts).tolist()
        if more is not None:
            A, b = more
            for slope, left in zip(A[:, -1].tolist(), (b - A[:, :-1].dot(x)).tolist(), strict=True):
                if slope > 0:
                    upper = min(upper, left / slope)
                elif slope < 0:
                    lower = min(lower, -left / slope)
                else:
                    spare = min(spare, left)
        if spare < 0 or upper < -lower:
            return None
        return np.array([min(max(free, -lower), upper) + 0.0])


class _Projection(RowLaw):
    """With several inputs, the shortest step from the unconstrained optimum, by DAQP."""

    def __init__(self, problem: Problem, A: Array, b: Array) -> None:
        self._problem, (Hu, hu) = problem, problem.input_rows
        # A solver's answer may stick out a little, so it aims just inside U.
        inset = 50 * SOLVER * row_norms(Hu @ problem.cost[2])
        on_inputs = np.hstack([np.zeros((len(hu), len(problem.A))), Hu])
        self._parts = self._scaled(np.vstack([A, on_inputs]), np.append(b, hu - inset))

    def _scaled(self, A: Array, b: Array) -> tuple[Array, Array, Array]:
        """Unit rows on the step, and their room as a matrix on x and a constant."""
        (Ax, Au), (F, g, S) = _split(self._problem, A), self._problem.cost
        rows, lengths = unit_rows(Au.dot(S))
        return rows, -(Ax + Au.dot(F)) / lengths[:, None], (b - Au.dot(g)) / lengths

    def __call__(self, x: Array, more: tuple[Array, Array] | None = None) -> Array | None:
        (rows, by_state, constant), (F, g, S) = self._parts, self._problem.cost
        room, u = by_state.dot(x) + constant, F.dot(x) + g
        if more is not None:
            more_rows, by_state, constant = self._scaled(*more)
            rows, room = np.vstack([rows, more_rows]), np.append(room, by_state.dot(x) + constant)
        if room.min() < 0:
            step = Program(rows, room).shortest()
            if step is None:
                return None
            u += S.dot(step)
        lower, upper = self._problem.input_box
        clipped: Array = np.minimum(np.maximum(u, lower), upper)
        return clipped


class RobustLaw:
    """The cheapest u in U that meets `rows` for every model, within `allowed`."""

    def __init__(self, problem: Problem, rows: RobustRows, allowed: Array) -> None:
        self._rows, self._allowed, self._nominal = (
            rows,
            allowed,
            RowLaw.of(problem, *rows.nominal()),
        )

    def __call__(self, x: Array) -> Array | None:
        # The cuts start afresh each time, so that the input depends on the state alone.
        cuts = None
        for _ in range(MOST_ROUNDS):
            u = self._nominal(x, cuts)
            if u is None:
                return None
            A, b, *_ = self._rows.cuts(np.concatenate((x, u))[None], self._allowed)
            if not len(b):
                return u
            cuts = (A, b) if cuts is None else (np.vstack((cuts[0], A)), np.append(cuts[1], b))
        raise not_settled()


def safest_input(problem: Problem, rows: RobustRows, x: Array, allowed: Array) -> Array | None:
    """The u in U that breaks `rows` least, in shares of `allowed`; None if by more than that."""
    (A, b), unit, n = rows.nominal(), allowed / RELATIVE, len(x)
    (Hu, hu), radius, middle = problem.input_rows, problem.input_radius, problem.steady_input
    inputs, lengths = unit_rows(Hu * radius)
    within_U = Program(inputs, (hu - Hu @ middle) / lengths)
    for _ in range(MOST_ROUNDS):
        room = (b - A @ np.append(x, middle)) / unit
        program = within_U.with_rows(A[:, n:] * radius / unit[:, None], room)
        shortfall, step = program.least_violation(slice(len(hu), None))
        if shortfall > RELATIVE:
            return None
        u: Array = np.clip(middle + radius * step, *problem.input_box)
        more_A, more_b, _, row = rows.cuts(np.append(x, u)[None], allowed)
        if not len(row):
            return u
        if (A[:, None] == more_A).all(axis=2).any(axis=0).all():  # the LP cannot aim any finer
            return None
        A, b = np.vstack([A, more_A]), np.append(b, more_b)
        unit = np.append(unit, allowed[row] / RELATIVE)
    raise not_settled()
