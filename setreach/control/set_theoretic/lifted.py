"""method="lifted": sets that stay implicit, for many states.

The model error over X × U is added to W. T^j then holds the states that have a nominal plan of j
steps which ends in T^0, under constraints tightened by what the gain K leaves of that disturbance
(Chisci, Rossiter and Zappa, 2001). After one step the rest of the plan, corrected by K, is a plan
of j - 1 steps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any, TypeVar, overload

import numpy as np

from ...numerics import limits
from ...numerics.arrays import Array, Indices, unit_rows
from ...numerics.budget import Progress, budget
from ...numerics.program import Program
from ...numerics.tolerance import DECISIVE, FEASIBILITY_TOLERANCE
from ...sets import ConvexSet, Polytope, set_of
from ...sets.forms import Projection
from ..cost import StepCost
from ..filters import PlanFilter, SafetyFilter
from ..plans import PlanRows, Plans, RowBlock, written_out
from ..problem import Problem
from ..rough_outline import drawn_outline
from ..saved import Saved
from ..terminal import feedback_rows
from ..tightening import Tube, model_error, one_step_longer
from .family import Design, RoscFamily
from .horizon import lifted_horizon, longest_plan, time_constant
from .least_squares import LeastSquaresPlans
from .lifted_design import design_tube
from .settling import Settling

_Item = TypeVar("_Item")


class LiftedFamily(RoscFamily):
    """The sets of a tube, and the online search for the shortest plan.

    Inside, a state is its distance from the set point in units of X, and a correction to the
    feedback is in units of U.
    """

    cheaper = "pass K, so that only one gain is tried"

    def __init__(self, problem: Problem, terminal: ConvexSet, tube: Tube) -> None:
        self.problem, self.terminal, self.tube, self.K = problem, terminal, tube, tube.K
        self.horizon = len(tube.end_slack) - 1
        (A, B), x, u = problem.scaled_model, problem.state_radius, problem.input_radius
        K, (by_state, slack) = tube.K * x / u[:, None], feedback_rows(problem, tube.K)
        self._state_count = len(problem.state_rows[1])
        by_input = np.vstack([np.zeros((self._state_count, len(K))), problem.input_rows[0] * u])
        self._farthest = np.abs(np.array(problem.state_box) - problem.setpoint).max(axis=0) / x
        self._plans = Plans(
            A - B @ K,
            B,
            RowBlock(np.hstack([by_state * x, by_input]) / slack[:, None]),
            RowBlock(tube.end_rows * x),
            self.horizon,
            bound=2 + np.abs(K) @ self._farthest,
        )
        self._estimates = LeastSquaresPlans(self._plans, K)
        self._by_length: dict[int, PlanRows] = {}
        self.sets = _OnDemand(self._set, self.horizon + 1)
        self.augmented = _OnDemand(self._pairs, self.horizon + 1)

    @classmethod
    def build(cls, design: Design, progress: Progress) -> LiftedFamily:
        problem, horizon, terminal, K, _ = design
        found = design_tube(problem, terminal, K, horizon or 1)
        problem, terminal = found.problem, found.terminal
        if horizon is None:
            longest = longest_plan(problem.system.n_inputs)
            while longest > 1 and not found.fits(longest):
                longest //= 2
            has_plan = cls(problem, terminal, found.tube(longest, progress))._has_plan
            least = time_constant(problem, found.K)
            horizon = lifted_horizon(problem, has_plan, longest, least, progress)
        return cls(problem, terminal, found.tube(horizon, progress))

    def _has_plan(self, x: Array, steps: int) -> bool:
        state = (x - self.problem.setpoint) / self.problem.state_radius
        return steps >= self._fewest_steps(state) and self._find(state, steps) is not None

    @cached_property
    def _unsteered(self) -> tuple[Array, Array]:
        """The end rows that inputs hardly move, and the most that each length leaves of them."""
        plans = self._plans
        moved = np.cumsum(plans.bound @ np.abs(plans.responses @ plans.end.rows.T), axis=0)
        is_unsteered = moved[-1] < 1
        left = self.tube.end_slack[1:] + moved + DECISIVE
        return plans.end.rows[is_unsteered], left[:, is_unsteered]

    def _fewest_steps(self, state: Array) -> int:
        """No plan is shorter, as modes that no input moves take their own time to die out."""
        rows, left = self._unsteered
        if not len(rows):
            return 1
        is_possible = (self._plans.powers[1:] @ state @ rows.T <= left).all(axis=1)
        return int(np.append(is_possible, True).argmax()) + 1

    def model_error(self) -> Array:
        return model_error(self.problem, thorough=True)

    def design_settling(self) -> Settling:
        tube = self.tube
        return Settling.of(self.problem, tube.K, tube.end_rows, tube.end_slack[1])

    @cached_property
    def _steepest_cost(self) -> StepCost:
        assert self.settling is not None
        return self.settling.steepest(self.problem).cost

    def to_saved(self) -> dict[str, Any]:
        return {"terminal": self.terminal, "tube": self.tube.to_saved()}

    @classmethod
    def from_saved(cls, problem: Problem, saved: Saved) -> LiftedFamily:
        terminal = saved["terminal"].region(len(problem.A))
        return cls(problem, terminal, Tube.from_saved(problem, saved["tube"]))

    def _constraints(self, steps: int) -> tuple[PlanRows, Array]:
        """The rows of a plan of this length, and their tightened bounds."""
        if steps not in self._by_length:
            self._by_length[steps] = PlanRows(self._plans, steps)
        bounds = np.append(self.tube.stage_slack[:steps], self.tube.end_slack[steps])
        return self._by_length[steps], bounds

    def _slack(self, state: Array, steps: int) -> tuple[PlanRows, Array]:
        """The rows on the corrections from a state in X, and the slack that they have."""
        rows, slack = self._constraints(steps)
        slack += FEASIBILITY_TOLERANCE - rows.without_corrections(state)
        slack[: self._state_count] = 1.0  # no correction changes the first state
        return rows, slack

    def _find(self, state: Array, steps: int) -> Array | None:
        rows, slack = self._slack(state, steps)
        return rows.find(slack, lambda: self._estimates.plan(state, steps))

    def _search(self, x: Array) -> tuple[int, Array, Array | None] | None:
        """The index, the scaled state, and a plan of that length."""
        lower, upper = self.problem.state_box
        # Scaling a state that is absurdly far away would overflow.
        if (np.abs(x - self.problem.setpoint) > 2 * (upper - lower)).any():
            return None
        state, most = (
            (x - self.problem.setpoint) / self.problem.state_radius,
            1 + FEASIBILITY_TOLERANCE,
        )
        if (self._plans.end.rows.dot(state) <= most).all():
            return 0, state, None
        if (self._plans.stage.rows[: self._state_count, : len(state)] @ state > most).any():
            return None
        outside, inside, plan = self._fewest_steps(state) - 1, self.horizon + 1, None
        j, stride = max(self._estimates.steps(state) if self.tube.nested else 1, outside + 1), 1.0
        with budget("Finding this state's set", "use a shorter horizon"):
            while inside - outside > 1:
                found = self._find(state, j)
                if found is None:
                    outside = j
                else:
                    inside, plan = j, found
                # Long plans are dear to rule out, and the longest rules out all at once.
                if plan is None and self.tube.nested and j < self.horizon < 2 * j:
                    if (plan := self._find(state, self.horizon)) is None:
                        return None
                    inside = self.horizon
                # Walk away from the guess in growing strides, and bisect once the index is passed.
                middle = self.horizon if plan is None else (outside + inside) // 2
                j = min(j + int(stride), middle) if found is None else max(j - int(stride), middle)
                stride *= 1.5 if self.tube.nested else 1.0
        return None if plan is None else (inside, state, plan)

    def index(self, x: Array) -> int | None:
        found = self._search(x)
        return None if found is None else found[0]

    def step(self, x: Array) -> tuple[int, Array] | None:
        found = self._search(x)
        if found is None:
            return None
        (j, state, plan), problem = found, self.problem
        u = problem.steady_input - self.tube.K @ (x - problem.setpoint)
        if plan is None and (self.tube.nested or problem.objective is not None):
            plan = self._find(state, 1)
        if plan is None:  # the gain alone keeps the state in the terminal set
            return j, np.clip(u, *problem.input_box)
        choices = u, plan, *self._slack(state, max(j, 1))
        u = self._cheapest(problem.cost, x, *choices)
        if j == 0 and self.settling is not None:
            u = self.settling.descending(problem, x, u, partial(self._steepest, choices))
        return j, np.clip(u, *problem.input_box)

    def _steepest(self, choices: tuple[Array, Array, PlanRows, Array], x: Array) -> Array:
        # Unless the sets are nested, the gain's own input may be safe and yet start no plan.
        return self._cheapest(self._steepest_cost, x, *choices) if self.tube.nested else choices[0]

    def _cheapest(
        self, cost: StepCost, x: Array, feedback: Array, plan: Array, rows: PlanRows, slack: Array
    ) -> Array:
        """The cheapest first input of any plan that is as long as the given one."""
        units = self.problem.input_radius

        def nearest(_: Array, best: Array, S: Array) -> Array | None:
            left = slack - FEASIBILITY_TOLERANCE / 2
            correction = rows.nearest(left, (best - feedback) / units, S / units[:, None])
            return None if correction is None else feedback + units * correction

        wanted = (cost.F @ x + cost.g - feedback) / units
        u = feedback + units * rows.cheapest(slack, plan, wanted, cost.S / units[:, None])
        return cost.settle_cheap_inputs(x, u, nearest)

    def _program(self, j: int) -> Program:
        """The constraints on a state and its plan of j steps, written out."""
        rows, bounds = self._plans.end.rows, self.tube.end_slack[0]
        ceiling = 2 * np.append(self._farthest, np.tile(self._plans.bound, j))
        if j:
            plan, bounds = self._constraints(j)
            work, cheaper = f"Writing out T^{j}", "use the controller's index()"
            limits.require("entries", len(bounds) * len(ceiling), work, cheaper)
            rows = np.hstack(plan.written_out())
        rows, lengths = unit_rows(rows)
        return Program.paired(rows, bounds / lengths, -ceiling, ceiling)

    def _pairs(self, j: int) -> ConvexSet | None:
        """Ξ^j, as the image of the states and plans that meet `_program`."""
        if j == 0:
            return None
        problem, (m, n), program = self.problem, self.tube.K.shape, self._program(j)
        output = np.zeros((n + m, program.size))
        output[:, :n] = np.vstack([np.eye(n), -self.tube.K]) * problem.state_radius
        output[n:, n : n + m] = np.diag(problem.input_radius)
        center = np.append(problem.setpoint, problem.steady_input)
        return set_of(Projection(center, output, program), Polytope)

    def _set(self, j: int) -> ConvexSet:
        pairs = self.augmented[j]
        return self.terminal if pairs is None else pairs[: self.terminal.dim]

    def drawing_cost(self, j: int) -> int:
        (m, n), plans = self.tube.K.shape, self._plans
        rows, variables = j * len(plans.stage.directions) + len(plans.end.directions), n + j * m
        return int((rows + variables) * variables**2)

    def outline(self, j: int, dims: Indices) -> ConvexSet:
        placed = self.problem.setpoint, self.problem.state_radius
        rough = drawn_outline(self.drawing_cost(j), lambda: self._program(j), dims, *placed)
        return super().outline(j, dims) if rough is None else rough

    def safety_filter(self) -> SafetyFilter:
        problem, tube, plans, (m, n) = self.problem, self.tube, self._plans, self.tube.K.shape
        # Unless the sets are nested, a state of the last set need not have a longer plan.
        steps = self.horizon + tube.nested
        end = one_step_longer(problem, tube) if tube.nested else tube.end_slack[-1]
        loop, B = np.split(plans.dynamics, [n], axis=1)
        rows = np.hstack(written_out(loop, B, plans.stage.rows, plans.end.rows, steps))
        K = tube.K * problem.state_radius / problem.input_radius[:, None]
        first, bounds = (
            np.hstack([-K, np.eye(m, steps * m)]),
            np.append(tube.stage_slack[:steps], end),
        )
        return PlanFilter(problem, problem.state_radius, rows, bounds, first)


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
