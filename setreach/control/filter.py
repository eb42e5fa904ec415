"""Safety filters: the input nearest to a proposal, in units of U, that keeps the state safe."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.arrays import Array, unit_rows
from ..numerics.cutting_planes import Rows, cutting_planes
from ..numerics.lp import Program
from ..numerics.qp import ParametricQP
from ..numerics.tolerance import ACCEPTED, MARGIN, NEGLIGIBLE, TIE_BREAK_WEIGHT
from ..reachability.robust import RobustRows
from ..sets import ConvexSet, form_of
from ..systems import UncertainSystem, dynamics_of
from .problem import Problem
from .sizes import InputSet

SafetyFilter = Callable[[Array, Array], Array | None]
"""A map from a state in the domain and a proposal to a safe input, or to None if it finds none."""


class FacetFilter:
    """The exact filter for a domain with listed facets. A curved one gives a polytope inside it."""

    def __init__(self, system: UncertainSystem, domain: ConvexSet, inputs: InputSet) -> None:
        form = form_of(domain if form_of(domain).is_polyhedral else domain.inner_polytope())
        H, b = form.halfspaces.inequalities
        self._inputs = inputs
        self._tolerance = form.scale.along(H) / 4
        self._rows = dynamics_of(system).rows_into(H, b)
        # An input that has to be changed aims just inside, where round-off cannot push it out.
        margin = MARGIN / 10 * np.abs(H) @ form.scale.radius
        self._row_sets = self._rows.with_offsets(self._rows.b - margin), self._rows

    def __call__(self, x: Array, proposed: Array) -> Array | None:
        if self._inputs.holds(proposed) and not len(self._violated(self._rows, x, proposed)[0]):
            return proposed
        for rows in self._row_sets:
            solve = partial(self._nearest, x, proposed)
            violated = partial(self._violated, rows, x)
            u: Array | None = cutting_planes(solve, violated, rows.nominal(), on_repeat="reject")
            if u is not None:
                return u
        return None

    def _violated(self, rows: RobustRows, x: Array, u: Array) -> Rows:
        return rows.cuts(np.append(x, u)[None], self._tolerance)[:2]

    def _nearest(self, x: Array, proposed: Array, cuts: Rows) -> Array | None:
        A, b = cuts
        inputs = self._inputs
        by_input = A[:, len(x) :] * inputs.sizes
        slack = b - A @ np.append(x, inputs.center)
        # Rows that the input cannot change are left to the check against all models.
        movable = np.abs(by_input).sum(axis=1) > NEGLIGIBLE * np.abs(slack)
        rows, lengths = unit_rows(by_input[movable])
        within = Program(inputs.rows, inputs.bounds).with_rows(rows, slack[movable] / lengths)
        found = within.minimize(slope=(inputs.center - proposed) / inputs.sizes)
        return None if found is None else inputs.center + inputs.sizes * found


class PlanFilter:
    """The filter for a domain of the states that have a plan.

    An input passes if a plan one step longer starts with it. What is left of that plan, corrected
    by the tube's gain, then serves the next state.

    Args:
        problem: States are measured from its set point, and inputs from its steady input.
        units: The size of each state.
        rows: With `bounds`, the constraints on the state followed by the longer plan's variables.
        first: The map from those to the first input, in units of U. It is the identity on the
            first variables of the plan.
        on_aim: What the further parameters of a tube's plan add to the rows.
    """

    def __init__(
        self,
        problem: Problem,
        units: Array,
        rows: Array,
        bounds: Array,
        first: Array,
        on_aim: Array | None = None,
    ) -> None:
        self._problem = problem
        self._units = units
        n, m = problem.B.shape
        # The first input itself takes the place of its correction.
        on_input = rows[:, n : n + m]
        rows = rows - on_input @ first
        rows[:, n : n + m] = on_input
        # The state is in the domain, so it meets the rows that involve nothing else.
        needed = np.abs(rows[:, n:]).max(axis=1) > NEGLIGIBLE
        rows = rows if on_aim is None else np.hstack([on_aim, rows])
        self._given_count = n if on_aim is None else n + on_aim.shape[1]
        self._rows = rows[needed]
        self._bounds = bounds[needed]
        given, later = np.split(self._rows, [self._given_count + m], axis=1)
        count = later.shape[1]
        best = np.zeros((count, given.shape[1]))
        self._later_plan = ParametricQP(
            np.eye(count), best, later, given, self._bounds, 2 * ACCEPTED
        )

    def _nearest(self, later_weight: float) -> ParametricQP:
        """The plan whose first input is nearest; a small weight on the rest makes it unique."""
        n = self._given_count
        m = self._problem.B.shape[1]
        size = self._rows.shape[1] - n
        weights = np.diag(np.where(np.arange(size) < m, 1.0, later_weight))
        by_parameter = np.hstack([self._rows[:, :n], np.zeros((len(self._rows), m))])
        best = np.eye(size, n + m, n)
        return ParametricQP(weights, best, self._rows[:, n:], by_parameter, self._bounds)

    @cached_property
    def _accurate(self) -> ParametricQP:
        return self._nearest(TIE_BREAK_WEIGHT)

    @cached_property
    def _regularised(self) -> ParametricQP:
        """Better conditioned, for when the solver fails on the other."""
        return self._nearest(TIE_BREAK_WEIGHT**0.5)

    def __call__(self, x: Array, proposed: Array, aim: ArrayLike = ()) -> Array | None:
        problem = self._problem
        state = (x - problem.setpoint) / self._units
        v = (proposed - problem.steady_input) / problem.input_radius
        pair = np.concatenate([aim, state, v])
        if self._later_plan.step(pair, persist=False) is not None:  # the proposal starts a plan
            return proposed
        plan = self._accurate.solve(pair, persist=False)
        if plan is None:
            plan = self._regularised.solve(pair)
        if plan is None:
            return None
        return problem.steady_input + problem.input_radius * plan[: len(proposed)]
