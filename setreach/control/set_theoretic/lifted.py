"""method="lifted": sets that stay implicit, for many states.

The model error over X × U is added to W. T^j then holds the states that have a nominal plan of j
steps which ends in T^0, under constraints tightened by what the gain K leaves of that disturbance
(Chisci, Rossiter and Zappa, 2001). After one step the rest of the plan, corrected by K, is a plan
of j - 1 steps.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any, TypeVar, overload

import numpy as np

from ...numerics.arrays import Array, Indices, unit_rows
from ...numerics.lp import Program
from ...numerics.tolerance import DECISIVE, FEASIBILITY_TOLERANCE
from ...runtime import limits
from ...runtime.budget import Progress, budget
from ...sets import ConvexSet, Polytope, set_of
from ...sets.forms import Projection
from ..design.scaled_problem import ScaledProblem
from ..family import drawn_outline
from ..filter import PlanFilter, SafetyFilter
from ..loop import RunningLaw
from ..problem import Problem, StepCost
from ..saved import Saved
from .horizon import least_horizon, lifted_horizon, longest_plan
from .lifted_design import PlanBounds, terminal_law
from .lifted_step import (
    LeastSquaresPlans,
    PlanLength,
    PlanRows,
    Plans,
    PlanSearch,
    RowBlock,
    ShiftedPlan,
)
from .rosc import RoscFamily, RoscOptions
from .settling import Settling

if TYPE_CHECKING:
    from ..controller import Controller

_Item = TypeVar("_Item")


class LiftedFamily(RoscFamily):
    """The implicit sets, and the online search for the shortest plan.

    `x` and `u` are in the user's units. `state` is the s of (T8), measured from the set point in
    units of X, and a correction c to the feedback is in units of U.
    """

    cheaper = "pass K, so that only one gain is tried"

    def __init__(self, problem: Problem, terminal: ConvexSet, tightened: PlanBounds) -> None:
        self.problem = problem
        self.terminal = terminal
        self.tightened = tightened
        self.K = tightened.K
        self.horizon = len(tightened.end_slack) - 1
        model = ScaledProblem.with_drift(problem)
        K = self._scaled_gain = model.gain(tightened.K)
        stage = RowBlock(model.stage_rows(K) / model.bounds[:, None])
        end = RowBlock(tightened.end_rows * model.units)
        self._farthest = problem.radius_around(problem.state_box) / model.units
        largest_correction = 2 + np.abs(K) @ self._farthest
        A_K = model.A - model.B @ K
        self._plans = Plans(A_K, model.B, stage, end, self.horizon, largest_correction)
        self._state_count = model.state_count
        self._state_rows = stage.rows[: model.state_count, : model.n].copy()
        self._too_far = 2 * (problem.state_box[1] - problem.state_box[0])
        self._estimates = LeastSquaresPlans(self._plans, K)
        self._by_length: dict[int, PlanLength] = {}
        self.sets = _OnDemand(self._set, self.horizon + 1)
        self.augmented = _OnDemand(self._pairs, self.horizon + 1)

    @classmethod
    def build(cls, options: RoscOptions, progress: Progress) -> LiftedFamily:
        horizon = options.horizon
        found = terminal_law(options.problem, options.terminal, options.K, horizon or 1)
        problem = found.problem
        terminal = found.terminal
        if horizon is None:  # a trial family shows at which length the domain stops growing
            longest = longest_plan(problem.system.n_inputs)
            while longest > 1 and not found.fits(longest):
                longest //= 2
            has_plan = cls(problem, terminal, found.bounds(longest, progress))._has_plan
            least = least_horizon(problem, found.K)
            horizon = lifted_horizon(problem, has_plan, longest, least, progress)
        return cls(problem, terminal, found.bounds(horizon, progress))

    def index(self, x: Array) -> int | None:
        if (state := self._scaled(x)) is None:
            return None
        if self._is_terminal(state):
            return 0
        found = self._shortest(state)
        return None if found is None else found.steps

    def step(self, x: Array) -> tuple[int, Array] | None:
        """(S5) and (S6): the index is the length of the shortest plan."""
        found = self.advance(x)
        return None if found is None else found[:2]

    def advance(
        self, x: Array, shifted: ShiftedPlan | None = None, *, roughly: bool = False
    ) -> tuple[int, Array, PlanSearch | None] | None:
        """Like `step`, but quicker if the last step's `shifted` plan holds. It also gives the plan.

        For `roughly`, see `PlanSearch.cheapest`.
        """
        if (state := self._scaled(x)) is None:
            return None
        problem = self.problem
        lower, upper = self.problem.input_box
        u = feedback = problem.steady_input - self.tightened.K.dot(x - problem.setpoint)
        if not self._is_terminal(state):
            if (search := self._shortest(state, shifted)) is None:
                return None
            cheapest = self._cheapest(problem.cost, x, feedback, search, roughly)
            assert cheapest is not None
            return search.steps, np.minimum(np.maximum(cheapest, lower), upper), search
        # The gain alone keeps the state in the terminal set, so its input serves if no plan does.
        if self.tightened.nested or problem.objective is not None:
            search = self._search(state, 1)
            if (cheapest := self._cheapest(problem.cost, x, feedback, search)) is not None:
                u = cheapest
                if self.settling is not None:
                    steepest = partial(self._steepest, feedback, search)
                    u = self.settling.descending(problem, x, u, steepest)
        return 0, np.minimum(np.maximum(u, lower), upper), None

    def _shortest(self, state: Array, shifted: ShiftedPlan | None = None) -> PlanSearch | None:
        """(S5) outside T^0: the plans of the least length that has any; None if no length has."""
        if not _meets(self._state_rows, state):
            return None
        # The index is > `outside` and <= `inside`. Each trial of a length j moves one of the two.
        inside = self.horizon + 1
        best = None
        certificate = None
        nested = self.tightened.nested
        # Only a running loop has a `shifted` plan. Without one, the first j is a guess.
        if shifted is not None and (kept := self._search(state, shifted.steps)).adopt(shifted):
            inside = shifted.steps
            best = kept
            j = shifted.steps - 1
            if nested and j and self._search(state, j).is_ruled_out(shifted.certificate):
                kept.certificate_of_shorter = shifted.certificate
                return kept
        else:
            j = self._estimates.steps(state)
        outside = self._fewest_steps(state) - 1
        # The guess is good to a step or two for a short plan, and rougher for a long one.
        stride = max(1, j // 7 - 1) if nested and best is None else 1
        growth = 0
        j = max(j if nested else 1, outside + 1)
        with budget("Finding this state's set", "use a shorter horizon"):
            while inside - outside > 1:
                is_found = (tried := self._search(state, j)).find()
                if is_found:
                    inside = j
                    best = tried
                else:
                    outside = j
                    certificate = tried.certificate
                # The sets are nested, so if the longest horizon is infeasible, all are.
                if best is None and nested and j < self.horizon < 2 * j:
                    inside = self.horizon
                    best = self._search(state, self.horizon)
                    if not best.find():
                        return None
                # Walk away from the guess in growing strides, and bisect once the index is passed.
                middle = self.horizon if best is None else (outside + inside) // 2
                j = max(j - stride, middle) if is_found else min(j + stride, middle)
                stride, growth = stride + growth, stride if nested else 0
        if best is not None:
            best.certificate_of_shorter = certificate
        return best

    def _cheapest(
        self, cost: StepCost, x: Array, feedback: Array, search: PlanSearch, roughly: bool = False
    ) -> Array | None:
        """(S6): the cheapest first input, feedback + units c_0, of any plan of this length."""
        units = self.problem.input_radius

        def nearest(_: Array, best: Array, S: Array) -> Array | None:
            wanted = (best - feedback) / units
            shape = S / units[:, None]
            correction = search.nearest(wanted, shape, FEASIBILITY_TOLERANCE / 2)
            return None if correction is None else feedback + units * correction

        wanted = (cost.F.dot(x) + cost.g - feedback) / units  # the best c_0 without constraints
        correction = search.cheapest(wanted, cost.S / units[:, None], roughly=roughly)
        if correction is None:
            return None
        return cost.settle_cheap_inputs(x, feedback + units * correction, nearest)

    def _plans_of_length(self, steps: int) -> PlanLength:
        if steps not in self._by_length:
            bounds = np.append(self.tightened.stage_slack[:steps], self.tightened.end_slack[steps])
            self._by_length[steps] = PlanLength(PlanRows(self._plans, steps), bounds)
        return self._by_length[steps]

    def _search(self, state: Array, steps: int) -> PlanSearch:
        """The search for a plan of this length, from a state in X."""
        guess = partial(self._estimates.plan, state, steps)
        return PlanSearch(self._plans_of_length(steps), state, self._state_count, guess)

    def _scaled(self, x: Array) -> Array | None:
        """None for a state so far away that scaling it could overflow."""
        offset = x - self.problem.setpoint
        return (
            None if (np.abs(offset) > self._too_far).any() else offset / self.problem.state_radius
        )

    def _is_terminal(self, state: Array) -> bool:
        return _meets(self._plans.end.rows, state)

    def _has_plan(self, x: Array, steps: int) -> bool:
        state = (x - self.problem.setpoint) / self.problem.state_radius
        return steps >= self._fewest_steps(state) and self._search(state, steps).find()

    @cached_property
    def _unsteered(self) -> tuple[Array, Array]:
        """The end rows that inputs hardly move, and the most that each length leaves of them."""
        plans = self._plans
        moved = np.cumsum(plans.bound @ np.abs(plans.responses @ plans.end.rows.T), axis=0)
        is_unsteered = moved[-1] < 1
        left = self.tightened.end_slack[1:] + moved + DECISIVE
        return plans.end.rows[is_unsteered], left[:, is_unsteered]

    def _fewest_steps(self, state: Array) -> int:
        """No plan is shorter, as modes that no input moves take their own time to die out."""
        rows, left = self._unsteered
        if not len(rows):
            return 1
        is_possible = (self._plans.powers[1:] @ state @ rows.T <= left).all(axis=1)
        return int(np.append(is_possible, True).argmax()) + 1

    def model_error(self) -> Array:
        return self.problem.close_model_error

    def design_settling(self) -> Settling:
        tightened = self.tightened
        return Settling.of(self.problem, tightened.K, tightened.end_rows, tightened.end_slack[1])

    @cached_property
    def _steepest_cost(self) -> StepCost:
        assert self.settling is not None
        return self.settling.steepest(self.problem).cost

    def _steepest(self, feedback: Array, search: PlanSearch, x: Array) -> Array | None:
        # Unless the sets are nested, the gain's own input may be safe and yet start no plan.
        if not self.tightened.nested:
            return feedback
        return self._cheapest(self._steepest_cost, x, feedback, search)

    def __getstate__(self) -> dict[str, Any]:
        return {**self.__dict__, "_by_length": {}}  # it is large, and quickly made again

    def to_saved(self) -> dict[str, Any]:
        return {"terminal": self.terminal, "tube": self.tightened.to_saved()}

    @classmethod
    def from_saved(cls, problem: Problem, saved: Saved) -> LiftedFamily:
        terminal = saved["terminal"].region(len(problem.A))
        return cls(problem, terminal, PlanBounds.from_saved(problem, saved["tube"]))

    def running_law(self, controller: Controller) -> RunningLaw:
        return _RunningLifted(controller, self)

    def _program(self, j: int) -> Program:
        """The constraints on a state and its plan of j steps, written out."""
        rows = self._plans.end.rows
        bounds = self.tightened.end_slack[0]
        ceiling = 2 * np.append(self._farthest, np.tile(self._plans.bound, j))
        if j:
            plan = self._plans_of_length(j).rows
            bounds = self._plans_of_length(j).bounds
            work = f"Writing out T^{j}"
            cheaper = "use the controller's index()"
            limits.require("entries", len(bounds) * len(ceiling), work, cheaper)
            rows = np.hstack(plan.condensed())
        rows, lengths = unit_rows(rows)
        return Program.paired(rows, bounds / lengths, -ceiling, ceiling)

    def _pairs(self, j: int) -> ConvexSet | None:
        """Ξ^j, as the image of the states and plans that meet `_program`."""
        if j == 0:
            return None
        problem = self.problem
        m, n = self.tightened.K.shape
        program = self._program(j)
        output = np.zeros((n + m, program.size))
        output[:, :n] = np.vstack([np.eye(n), -self.tightened.K]) * problem.state_radius
        output[n:, n : n + m] = np.diag(problem.input_radius)
        center = np.append(problem.setpoint, problem.steady_input)
        return set_of(Projection(center, output, program), Polytope)

    def _set(self, j: int) -> ConvexSet:
        pairs = self.augmented[j]
        return self.terminal if pairs is None else pairs[: self.terminal.dim]

    def drawing_cost(self, j: int) -> int:
        m, n = self.tightened.K.shape
        plans = self._plans
        rows = j * len(plans.stage.directions) + len(plans.end.directions)
        variables = n + j * m
        return int((rows + variables) * variables**2)

    def outline(self, j: int, dims: Indices) -> ConvexSet:
        placed = self.problem.setpoint, self.problem.state_radius
        rough = drawn_outline(self.drawing_cost(j), lambda: self._program(j), dims, *placed)
        return super().outline(j, dims) if rough is None else rough

    def safety_filter(self) -> SafetyFilter:
        problem = self.problem
        tightened = self.tightened
        m = len(tightened.K)
        # Unless the sets are nested, a state of the last set need not have a longer plan.
        steps = self.horizon + tightened.nested
        end = tightened.one_step_longer(problem) if tightened.nested else tightened.end_slack[-1]
        rows = np.hstack(self._plans.condensed(steps))
        bounds = np.append(tightened.stage_slack[:steps], end)
        first_input = np.hstack([-self._scaled_gain, np.eye(m, steps * m)])
        return PlanFilter(problem, problem.state_radius, rows, bounds, first_input)


def _meets(rows: Array, state: Array) -> bool:
    return rows.dot(state).max() <= 1 + FEASIBILITY_TOLERANCE


class _RunningLifted(RunningLaw):
    """Hands what each step found on to the next, which checks it before use."""

    def __init__(self, controller: Controller, family: LiftedFamily) -> None:
        super().__init__(controller)
        self._family = family
        self._shifted: ShiftedPlan | None = None

    def input(self, x: Array) -> Array | None:
        shifted = self._shifted
        self._shifted = None
        if (found := self._family.advance(x, shifted, roughly=True)) is None:
            return None
        _, u, search = found
        self._shifted = None if search is None else search.shifted()
        return self.controller._inputs.saturated(u)


class _OnDemand(Sequence[_Item]):
    """A sequence whose items are built when they are first asked for."""

    def __init__(self, build: Callable[[int], _Item], length: int) -> None:
        self._build = build
        self._length = length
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
