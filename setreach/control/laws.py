"""The online problem of one step: the cheapest input that meets given rows."""

from __future__ import annotations

import numpy as np

from ..numerics.arrays import Array, row_norms, unit_rows
from ..numerics.program import Program
from ..numerics.tolerance import NEGLIGIBLE, RELATIVE, SOLVER
from ..systems.robust import MOST_ROUNDS, RobustRows, not_settled
from .problem import Problem


class RowLaw:
    """The cheapest u in U with A (x, u) <= b. With one input, that is a clip."""

    def __init__(self, problem: Problem, A: Array, b: Array) -> None:
        n, (Hu, hu) = problem.system.n_states, problem.input_rows
        self._F, self._g, self._S = problem.cost
        self._input_box = problem.input_box
        self._is_scalar = len(self._g) == 1
        # A solver's answer may stick out a little, so it aims just inside U.
        inset = 0.0 if self._is_scalar else 50 * SOLVER * row_norms(Hu @ self._S)
        A, b = np.vstack([A, np.hstack([np.zeros((len(hu), n)), Hu])]), np.append(b, hu - inset)
        Ax, Au = A[:, :n], A[:, n:]
        effect = np.abs(Au) @ problem.input_radius
        idle = effect <= NEGLIGIBLE * (np.abs(Ax) @ problem.state_radius)
        if self._is_scalar:
            # Rows: upper bounds on u, upper bounds on -u, rows without u, the free optimum.
            slope = np.where(idle, 0.0, Au[:, 0])
            groups = [np.flatnonzero(chosen) for chosen in (slope > 0, slope < 0, idle)]
            order, lengths = np.concatenate(groups), np.where(idle, 1.0, np.abs(slope))
            self._by_state = np.vstack([-(Ax / lengths[:, None])[order], np.zeros(n), self._F])
            self._constant = np.concatenate([(b / lengths)[order], [0.0], self._g])
            self._starts = np.cumsum([0, len(groups[0]), len(groups[1]), len(groups[2]) + 1])
        else:
            self._rows, lengths = unit_rows(np.where(idle[:, None], 0.0, Au) @ self._S)
            self._by_state = -(Ax + Au @ self._F) / lengths[:, None]
            self._constant = (b - Au @ self._g) / lengths
            self._idle = idle

    def __call__(self, x: Array) -> Array | None:
        room = self._by_state.dot(x) + self._constant
        if self._is_scalar:
            upper, lower, spare, free = np.minimum.reduceat(room, self._starts).tolist()
            if spare < 0 or upper < -lower:
                return None
            return np.array([min(max(free, -lower), upper) + 0.0])
        u: Array = self._F.dot(x) + self._g
        if room.min() < 0:
            if (room[self._idle] < 0).any():
                return None
            step = Program(self._rows, room).shortest()
            if step is None:
                return None
            u += self._S.dot(step)
        return np.clip(u, *self._input_box)


class RobustLaw:
    """The cheapest u in U that meets `rows` for every model, within `allowed`."""

    def __init__(self, problem: Problem, rows: RobustRows, allowed: Array) -> None:
        self._problem, self._rows, self._allowed = problem, rows, allowed
        self._nominal = rows.nominal()
        self._first = RowLaw(problem, *self._nominal)

    def __call__(self, x: Array) -> Array | None:
        # The cuts start afresh each time, so that the input depends on the state alone.
        (A, b), u = self._nominal, self._first(x)
        for _ in range(MOST_ROUNDS):
            if u is None:
                return None
            more_A, more_b, *_ = self._rows.cuts(np.append(x, u)[None], self._allowed)
            if not len(more_b):
                return u
            A, b = np.vstack([A, more_A]), np.append(b, more_b)
            u = RowLaw(self._problem, A, b)(x)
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
