"""method="lifted": sets that stay implicit, for many states.

The model error over X × U is added to W. T^j then holds the states that have a nominal plan of j
steps which ends in T^0, under constraints tightened by what the gain K leaves of that disturbance
(Chisci, Rossiter and Zappa, 2001). After one step the rest of the plan, corrected by K, is a plan
of j - 1 steps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeVar, overload

import numpy as np

from ..numerics import limits
from ..numerics.arrays import Array, unit_rows
from ..numerics.program import Program
from ..sets import ConvexSet, Polytope
from ..sets.forms import Lifted
from .least_squares import LeastSquaresPlans
from .plans import GIVE, PlanRows, Plans, RowBlock
from .problem import Family, Problem
from .terminal import (
    feedback_rows,
)
from .tube import Tube

_Item = TypeVar("_Item")


class LiftedFamily(Family):
    """The sets of a tube, and the online search for the shortest plan."""

    terminal_index = 0

    def __init__(self, problem: Problem, terminal: ConvexSet, tube: Tube) -> None:
        self.problem, self.terminal, self.tube = problem, terminal, tube
        self.horizon = len(tube.end_room) - 1
        K, radius = tube.K, problem.input_radius
        by_state, room = feedback_rows(problem, K)
        self._state_count = len(problem.state_rows[1])
        direct = np.vstack([np.zeros((self._state_count, len(K))), problem.input_rows[0] * radius])
        self._reach = np.abs(np.array(problem.state_box) - problem.setpoint).max(axis=0)
        self._plans = Plans(
            problem.A - problem.B @ K,
            problem.B * radius,
            RowBlock(np.hstack([by_state, direct]) / room[:, None]),
            RowBlock(tube.end_rows),
            self.horizon,
            bound=2 + np.abs(K) @ self._reach / radius,
        )
        self._estimates = LeastSquaresPlans(self._plans, K / radius[:, None])
        self._by_length: dict[int, PlanRows] = {}
        self.sets = _OnDemand(self._set, self.horizon + 1)
        self.augmented = _OnDemand(self._pairs, self.horizon + 1)

    def _limits(self, steps: int) -> tuple[PlanRows, Array]:
        if steps not in self._by_length:
            self._by_length[steps] = PlanRows(self._plans, steps)
        return self._by_length[steps], np.append(
            self.tube.stage_room[:steps], self.tube.end_room[steps]
        )

    def _room(self, state: Array, steps: int) -> tuple[PlanRows, Array]:
        """The rows on the corrections from a state in X, and the room that they have."""
        rows, room = self._limits(steps)
        room += GIVE - rows.at_rest(state)
        room[: self._state_count] = 1.0  # no correction changes the first state
        return rows, room

    def _find(self, state: Array, steps: int) -> Array | None:
        rows, room = self._room(state, steps)
        return rows.find(room, lambda: self._estimates.plan(state, steps))

    def _search(self, state: Array) -> tuple[int, Array | None] | None:
        """The index, and a plan of that length."""
        if (self._plans.end.rows.dot(state) <= 1 + GIVE).all():
            return 0, None
        if (self._plans.stage.rows[: self._state_count, : len(state)] @ state > 1 + GIVE).any():
            return None
        outside, inside, plan = 0, self.horizon + 1, None
        j, stride = self._estimates.steps(state) if self.tube.nested else 1, 1.0
        while inside - outside > 1:
            found = self._find(state, j)
            if found is None:
                outside = j
            else:
                inside, plan = j, found
            # Walk away from the guess in growing strides, and bisect once the index is passed.
            middle = (outside + inside) // 2
            j = min(j + int(stride), middle) if found is None else max(j - int(stride), middle)
            stride *= 1.5 if self.tube.nested else 1.0
        return None if plan is None else (inside, plan)

    def index(self, x: Array) -> int | None:
        found = self._search(x - self.problem.setpoint)
        return None if found is None else found[0]

    def step(self, x: Array) -> tuple[int, Array] | None:
        problem, state = self.problem, x - self.problem.setpoint
        found = self._search(state)
        if found is None:
            return None
        (j, plan), radius = found, problem.input_radius
        u = problem.steady_input - self.tube.K @ state
        if plan is None and self.tube.nested:
            plan = self._find(state, 1)
        if plan is not None:  # otherwise the gain alone keeps the terminal set
            F, g, S = problem.cost
            rows, room = self._room(state, max(j, 1))
            u += radius * rows.cheapest(room, plan, (F @ x + g - u) / radius, S / radius[:, None])
        return j, np.clip(u, *problem.input_box)

    def _pairs(self, j: int) -> ConvexSet | None:
        """Xi^j, in the variables (state, corrections)."""
        if j == 0:
            return None
        problem, (m, n), (plan, room) = self.problem, self.tube.K.shape, self._limits(j)
        limits.require(
            "entries", len(room) * (n + j * m), f"Writing out T^{j}", "use the controller's index()"
        )
        by_state, by_plan = plan.written_out()
        rows, lengths = unit_rows(np.hstack([by_state * problem.state_radius, by_plan]))
        ceiling = 2 * np.append(self._reach / problem.state_radius, np.tile(self._plans.bound, j))
        output = np.zeros((n + m, len(ceiling)))
        output[:, :n] = np.vstack([np.eye(n), -self.tube.K]) * problem.state_radius
        output[n:, n : n + m] = np.diag(problem.input_radius)
        center = np.append(problem.setpoint, problem.steady_input)
        program = Program.paired(rows, room / lengths, -ceiling, ceiling)
        return Polytope._of(Lifted(center, output, program))

    def _set(self, j: int) -> ConvexSet:
        pairs = self.augmented[j]
        return self.terminal if pairs is None else pairs[: self.terminal.dim]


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
