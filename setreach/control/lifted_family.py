"""method="lifted": sets that stay implicit, for many states.

The model error over X × U is added to W. T^j then holds the states that have a nominal plan of j
steps which ends in T^0, under constraints tightened by what the gain K leaves of that disturbance
(Chisci, Rossiter and Zappa, 2001). After one step the rest of the plan, corrected by K, is a plan
of j - 1 steps.

A plan's variables are the corrections c_i in u_i = steady input - K (x_i - setpoint) + c_i.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, overload

import numpy as np

from ..errors import InfeasibleError
from ..numerics import limits
from ..numerics.arrays import Array, Indices, unit_rows
from ..numerics.program import Program
from ..numerics.tolerance import MARGIN, RELATIVE, SOLVER
from ..sets import ConvexSet, Polytope
from ..sets.forms import Halfspaces, Lifted
from .problem import Family, Problem
from .terminal import (
    SLACK,
    candidate_gains,
    feedback_rows,
    local_error,
    noise_support,
    require_setpoint_inside,
    under_linear_gain,
)

_Item = TypeVar("_Item")
# The cost is on the first input alone; this makes the rest of the plan unique.
_LATER_STEPS_SCALE = 1e3


def lifted_family(
    problem: Problem, terminal: ConvexSet | None, K: Array | None, horizon: int
) -> LiftedFamily:
    require_setpoint_inside(problem)
    lower, upper = np.hstack([problem.X.bounds(), problem.U.bounds()])
    error = problem.system._model_error((lower + upper) / 2, np.diag(upper - lower) / 2)
    if terminal is not None:
        K, nested = _gain_that_holds(problem, terminal, K, error)
        return LiftedFamily(problem, terminal, K, error, horizon, nested=nested)
    found, share = under_linear_gain(problem, K, error)
    if found is None or found.K is None:
        noise = problem.system.W._form.scale.radius
        need = f"{share:.3g} times the" if np.isfinite(share) else "more than the"
        raise problem.infeasible(
            "No invariant set was found, as there is too much noise for the size of the plant: with "
            f"a disturbance of up to {noise.max():.3g} and a model error of up to {error.max():.3g} "
            f"over X and U, the best gain needs {need} room that X and U leave."
        )
    return LiftedFamily(problem, Polytope._of(found.rows), found.K, error, horizon, nested=True)


def _gain_that_holds(
    problem: Problem, terminal: ConvexSet, K: Array | None, error: Array
) -> tuple[Array, bool]:
    """A gain under which `terminal` is invariant, and whether the family will be nested."""
    form = (terminal - problem.setpoint)._form
    limits.require(
        "facets",
        10 * form.facet_estimate(),  # each is a row of every online problem
        'A terminal set of this size, with method="lifted",',
        "leave out `terminal` to have a simple one found",
    )
    H, b = form.halfspaces.inequalities
    radius = np.abs(form.bounds).max(axis=0)
    gains = [*candidate_gains(problem, K), *([problem.system.lqr()] if K is None else [])]
    for nested in (True, False):
        for gain in gains:
            rows, room = feedback_rows(problem, gain)
            slack = SLACK if nested else -RELATIVE
            bound = error if nested else local_error(problem, gain, radius)
            following = form.support(H @ (problem.A - problem.B @ gain))
            following += noise_support(problem, bound + slack * radius, H)
            if (following <= b).all() and (form.support(rows) <= room * (1 - slack)).all():
                return gain, nested
    raise InfeasibleError(
        'method="lifted" needs a terminal set that u = -K x keeps invariant within X and U, and '
        "this one is not. Pass the gain K that it was built for, leave out `terminal` to have one "
        'found, or use method="polytope".'
    )


class LiftedFamily(Family):
    """The family for a terminal set that is invariant under `K`, and a model error `error`."""

    terminal_index = 0

    def __init__(
        self,
        problem: Problem,
        terminal: ConvexSet,
        K: Array,
        error: Array,
        horizon: int,
        *,
        nested: bool,
    ) -> None:
        self.problem, self.terminal, self.K, self.error = problem, terminal, K, error
        self.horizon, self.nested = horizon, nested
        self._loop = problem.A - problem.B @ K
        self._stage, stage_room = feedback_rows(problem, K)
        self._end, end_room = terminal._form.halfspaces.inequalities
        end_room = end_room - self._end @ problem.setpoint
        self._state_count, (n, m) = len(problem.state_rows[1]), problem.B.shape
        self._direct = np.vstack([np.zeros((self._state_count, m)), problem.input_rows[0]])
        limits.require(
            "entries",
            (horizon + 1) * (len(end_room) + len(stage_room)) * m,
            "A family with this horizon",
            "use a shorter horizon or a longer sample time",
        )
        self._powers = np.empty((horizon + 1, n, n))
        self._powers[0] = np.eye(n)
        for i in range(horizon):
            self._powers[i + 1] = self._powers[i] @ self._loop
        # Each step frees a margin, which absorbs the solver's tolerance in the one before.
        margin = min(MARGIN / 10, SLACK / 2 / (horizon + 1))
        self._stage_room = self._tightened(self._stage, stage_room, margin)
        self._stage_room[:, self._state_count :] -= margin * stage_room[self._state_count :]
        self._end_room = self._tightened(self._end, end_room, margin)
        self._stage_give, self._end_give = RELATIVE * stage_room, RELATIVE * np.abs(end_room)
        # The effect of a correction after 0, 1, 2, ... steps, and last a block of zeros.
        pushes = self._powers[:-1] @ problem.B
        self._stage_effect = np.vstack([[self._direct], self._stage @ pushes, [0 * self._direct]])
        self._end_effect = self._end @ pushes
        if not nested:
            self._require_room_at_the_end()
        self.sets = _OnDemand(self._set, horizon + 1)
        self.augmented = _OnDemand(self._pairs, horizon + 1)

    def _tightened(self, rows: Array, room: Array, margin: float) -> Array:
        """For each step of a plan, the room that the disturbances before it leave."""
        taken = [noise_support(self.problem, self.error, rows @ P) for P in self._powers[:-1]]
        steps = np.vstack([0 * room, np.array(taken) + margin * np.abs(room)])
        return room - np.cumsum(steps, axis=0)

    def _require_room_at_the_end(self) -> None:
        if (self._stage_room <= 0).any() or Halfspaces(self._end, self._end_room[-1]).is_empty:
            raise self.problem.infeasible(
                "The model error over X and U does not fit into this terminal set. Pass a larger "
                "one, or leave it out to have one found."
            )

    def _room(self, state: Array, corrections: Array) -> Array:
        """The slack of every row, stage by stage and then at the end, for a plan."""
        steps = len(corrections)
        states = np.empty((steps + 1, len(state)))
        states[0], pushes = state, corrections @ self.problem.B.T
        for i in range(steps):
            states[i + 1] = self._loop.dot(states[i]) + pushes[i]
        stages = states[:-1] @ self._stage.T + corrections @ self._direct.T
        return np.append(
            self._stage_room[:steps] + self._stage_give - stages,
            self._end_room[steps] + self._end_give - self._end.dot(states[-1]),
        )

    def _rows(self, chosen: Indices, steps: int) -> Array:
        """The chosen rows, in ascending order, as they act on the corrections."""
        count = len(self._stage)
        stage, row = np.divmod(chosen[chosen < steps * count], count)
        lags = np.maximum(stage[:, None] - np.arange(steps), -1)
        last = self._end_effect[steps - 1 :: -1, chosen[len(row) :] - steps * count]
        rows = np.vstack([self._stage_effect[lags, row[:, None]], last.transpose(1, 0, 2)])
        return rows.reshape(len(chosen), steps * len(self.K))

    def _plan(
        self, state: Array, steps: int, first: tuple[Array, Array] | None, *, confirm: bool
    ) -> Array | None:
        """A plan's corrections, or None. Rows join the QP only once they are broken.

        The corrections are least in units of U, unless `first` gives the (c, S) that make the
        first one c + S y, with y as short as possible.
        """
        m, scale = len(self.K), self.problem.input_radius
        start = np.zeros((steps, m))
        start[0], shape = first or (0.0, np.diag(scale))
        later = np.tile(scale, steps - 1) * (1.0 if first is None else _LATER_STEPS_SCALE)
        room = free_room = self._room(state, start)
        if (room[: self._state_count] < 0).any():
            return None
        give = np.append(np.tile(self._stage_give, steps), self._end_give)
        working, corrections = np.zeros(len(room), dtype=bool), start
        while len(broken := np.flatnonzero((room < -give / 2) & ~working)):
            working[broken[np.argsort(room[broken] / give[broken])[: 2 * m + 100]]] = True
            chosen = np.flatnonzero(working)
            rows = self._rows(chosen, steps)
            rows, lengths = unit_rows(np.hstack([rows[:, :m] @ shape, rows[:, m:] * later]))
            # The solver's tolerance is absolute, and must stay within each row's own.
            zoom = max(1.0, 40 * SOLVER * float((lengths / give[chosen]).max()))
            step = Program(rows, zoom * free_room[chosen] / lengths).shortest(confirm=confirm)
            if step is None:
                return None
            corrections = (
                start + np.append(shape @ step[:m], later * step[m:]).reshape(-1, m) / zoom
            )
            room = self._room(state, corrections)
        return corrections if (room >= -2 * give).all() else None

    def _holds(self, state: Array, j: int, *, confirm: bool = False) -> bool:
        if j == 0:
            return bool((self._room(state, np.zeros((0, len(self.K)))) >= 0).all())
        return self._plan(state, j, None, confirm=confirm) is not None

    def index(self, x: Array) -> int | None:
        state = x - self.problem.setpoint
        if not self.nested:
            steps = range(self.horizon + 1)
            return next((j for j in steps if self._holds(state, j, confirm=True)), None)
        if self._holds(state, 0):
            return 0
        outside, inside = 0, self.horizon + 1
        while inside - outside > 1:
            j = (outside + inside) // 2
            if self._holds(state, j, confirm=j == self.horizon):
                inside = j
            else:
                outside = j
        return inside if inside <= self.horizon else None

    def move(self, x: Array, j: int) -> Array | None:
        state = x - self.problem.setpoint
        feedback = self.problem.steady_input - self.K @ state
        if j == 0 and not self.nested:
            return np.clip(feedback, *self.problem.U.bounds())
        F, g, S = self.problem.cost
        plan = self._plan(state, max(j, 1), (F @ x + g - feedback, S), confirm=False)
        if plan is None:  # on the very edge, where hardly any choice is left
            plan = self._plan(state, max(j, 1), None, confirm=True)
        return None if plan is None else np.array(feedback + plan[0])

    def _pairs(self, j: int) -> ConvexSet | None:
        """Xi^j, in the variables (state, corrections), scaled by X and U."""
        if j == 0:
            return None
        problem, (m, n) = self.problem, self.K.shape
        count = j * len(self._stage) + len(self._end)
        limits.require(
            "entries", count * (n + j * m), f"Writing out T^{j}", "use the controller's index()"
        )
        by_state = np.vstack([*(self._stage @ self._powers[:j]), self._end @ self._powers[j]])
        units = np.append(problem.state_radius, np.tile(problem.input_radius, j))
        rows, lengths = unit_rows(np.hstack([by_state, self._rows(np.arange(count), j)]) * units)
        room = np.append(self._stage_room[:j], self._end_room[j]) / lengths
        reach = np.abs(np.array(problem.X.bounds()) - problem.setpoint).max(axis=0)
        most = 2 * problem.input_radius + np.abs(self.K) @ reach
        ceiling = 2 * np.append(reach, np.tile(most, j)) / units
        output = np.eye(n + m, len(units))
        output[n:, :n] = -self.K
        center = np.append(problem.setpoint, problem.steady_input)
        program = Program.paired(rows, room, -ceiling, ceiling)
        return Polytope._of(Lifted(center, output * units, program))

    def _set(self, j: int) -> ConvexSet:
        pairs = self.augmented[j]
        return self.terminal if pairs is None else pairs[: len(self._loop)]


class _OnDemand(Sequence[_Item]):
    """A sequence whose items are built when they are first asked for."""

    def __init__(self, build: Callable[[int], _Item], length: int) -> None:
        self._build, self._length = build, length
        self._built: dict[int, _Item] = {}

    def __len__(self) -> int:
        return self._length

    @overload
    def __getitem__(self, index: int) -> _Item: ...

    @overload
    def __getitem__(self, index: slice) -> Sequence[_Item]: ...

    def __getitem__(self, index: int | slice) -> _Item | Sequence[_Item]:
        if isinstance(index, slice):
            return tuple(self[i] for i in range(self._length)[index])
        index = range(self._length)[index]
        if index not in self._built:
            self._built[index] = self._build(index)
        return self._built[index]

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_built": {}}

    def __repr__(self) -> str:
        return f"<{self._length} implicit sets>"
