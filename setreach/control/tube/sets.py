"""The sets of a tube controller, and its safety filter."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from ...numerics.arrays import Array, Indices, Mask, sign_patterns, unit_rows
from ...numerics.lp import Program
from ...reachability.tube import polyhedron_support
from ...sets import ConvexSet, Polytope, Zonotope, form_of, set_of
from ...sets.forms import Projection
from ...systems import LinearSystem
from ..design.steady_state import LoopWithEstimate
from ..design.terminal_set import is_invariant, unscaled_set
from ..design.tightening import limit_tightening
from ..family import Family, drawn_outline
from ..filter import PlanFilter
from ..sizes import GENEROUS
from .qp import Planner

# Up to this many vertices of the disturbance, the filter tries each before it changes an input.
_MOST_VERTICES = 64


class TubeFamily(Family):
    """One set, the domain, which the state never leaves."""

    def __init__(self, planner: Planner, terminal: ConvexSet | None, named: Mask) -> None:
        self._named = named
        self._planner = planner
        self._given = terminal
        self._model = planner.model
        self._design = planner.design
        self.K: Array = planner.model.user_gain(planner.design.K)

    def step(self, x: Array, aim: Array | None = None) -> tuple[int, Array] | None:
        u = self._planner.input(x, aim)
        return None if u is None else (0, u)

    @cached_property
    def _program(self) -> Program:
        """The constraints on a scaled state and its plan."""
        planner = self._planner
        model = self._model
        rows, bounds = planner.constraints(planner.horizon)
        rows, lengths = unit_rows(rows)
        ceiling = np.full(rows.shape[1], np.inf)
        # A box lets more solvers apply.
        if model.farthest.max() <= GENEROUS and model.problem.U.is_bounded():
            of_pair = np.linalg.norm(np.append(model.farthest, np.full(model.m, 2.0)))
            corrections = np.tile(2 + np.abs(self._design.K) @ model.farthest, planner.horizon)
            steady = np.full(planner.steady_count, of_pair)
            ceiling = 2 * np.concatenate([model.farthest, corrections, steady, self._tail_reach()])
        return Program.paired(rows, bounds / lengths, -ceiling, ceiling)

    def _tail_reach(self) -> Array:
        """How large each entry of η can be."""
        H_T = self._design.end_rows
        count = self._planner.tail_count
        if not count:
            return np.zeros(0)
        axes = np.eye(H_T.shape[1])[-count:]
        reach = polyhedron_support(H_T, self._design.end_bounds[0], np.vstack([axes, -axes]))
        return np.maximum(reach[:count], reach[count:])

    @cached_property
    def sets(self) -> Sequence[ConvexSet]:  # type: ignore[override]
        output = np.eye(self._model.n, self._program.size) * self._model.units[:, None]
        return (set_of(Projection(self._planner.center, output, self._program), Polytope),)

    @cached_property
    def terminal(self) -> ConvexSet:
        if self._given is not None:
            return self._given
        design = self._design
        units = self._model.units
        center = self._planner.center
        if design.end_rows.shape[1] == len(units):
            return set_of(
                unscaled_set(self._model, design.end_rows, design.end_bounds[0]), Polytope
            )
        rows, lengths = unit_rows(design.end_rows)
        output = units[:, None] * np.hstack([np.eye(len(units)), design.basis[: len(units)]])
        output = np.pad(output, ((0, 0), (0, self._planner.tail_count)))
        program = Program(rows, design.end_bounds[0] / lengths)
        return set_of(Projection(center, output, program), Polytope)

    @cached_property
    def converges(self) -> bool:
        """Whether the corrections to the gain are proven to die out.

        The rest of a plan and a zero must be a plan again. So it is not enough that some input
        keeps the state in a given terminal set: the gain's must.
        """
        design = self._design
        if not (design.invariant and design.is_lqr):
            return False
        return self._given is None or is_invariant(self._model, design.K, self._given)

    @cached_property
    def band(self) -> ConvexSet:
        """Where the gain alone takes the signals, if the corrections die out; else the domain."""
        if not self.converges:
            return self._model.problem.sensing.seen(self.sets[0])
        if not (self._planner.steady_count and self._model.is_disturbed):
            return self.limit_set
        return self.limit_set.convex_hull(self._limit_set_with_estimate)

    @cached_property
    def limit_set(self) -> ConvexSet:
        """The signals in the smallest invariant set of the gain, which a long tube grows into."""
        problem = self._model.problem

        def smallest(D: ConvexSet) -> ConvexSet:
            return LinearSystem(problem.A, problem.B, D).minimal_invariant_set(self.K)

        return self._with_local_error(smallest, np.zeros((self._model.m, 0)))

    @cached_property
    def loop_with_estimate(self) -> LoopWithEstimate:
        states = self._planner.steady_states(self._named)
        return LoopWithEstimate(self._model, self._design.K, self._design.basis, states)

    @property
    def _limit_set_with_estimate(self) -> ConvexSet:
        """The same for a tracking loop, which also acts on its estimate of the load."""
        model = self._model
        loop = self.loop_with_estimate

        def smallest(D: ConvexSet) -> ConvexSet:
            scaled = LinearSystem(loop.A, W=(loop.inflow / model.units) @ D).minimal_invariant_set()
            return (model.units[:, None] * np.eye(model.n, len(loop.A))) @ scaled

        in_user_units = model.radius[:, None] * loop.against_load / model.problem.shown(model.units)
        return self._with_local_error(smallest, in_user_units)

    def _with_local_error(
        self, smallest: Callable[[ConvexSet], ConvexSet], against_load: Array
    ) -> ConvexSet:
        """The signals in `smallest(D)`. Once the state is near it, only the error there counts."""
        model = self._model
        problem = model.problem
        error = model.error
        for _ in range(2 if error.any() else 0):
            radius = 1.01 * np.abs(smallest(model.disturbances(error)).bounds()).max(axis=0)
            # The estimate is an average of disturbances, and so lies in D.
            estimate = (problem.disturbance_radius + error)[: against_load.shape[1]]
            error = np.minimum(error, self._local_error(radius, against_load * estimate))
        return problem.sensing.seen(smallest(model.disturbances(error)) + problem.setpoint)

    def _local_error(self, radius: Array, added: Array) -> Array:
        problem = self._model.problem
        if self._planner.allocation is None:
            return problem.local_error(self.K, radius, added)
        # The input that is applied is not the gain's, and may be anywhere in U.
        near = replace(problem, state_box=(problem.setpoint - radius, problem.setpoint + radius))
        return near.quick_model_error

    def outer_widths(self) -> Array:
        """At least the widths of `limit_set`, for far less work."""
        radius, _ = limit_tightening(self._model, self._design.K)
        # That set is itself found to within 1%.
        return 1.02 * 2 * radius * self._model.units

    def landmarks(self) -> dict[str, ConvexSet]:
        band = {"band": self.band} if self.converges else {}
        return {"terminal set": self.terminal} | band

    @cached_property
    def spreads(self) -> list[ConvexSet]:
        """Entry k holds how far the gain lets the state stray from a plan in k steps."""
        problem = self._model.problem
        step = self._model.disturbances(self._model.error)
        sets: list[ConvexSet] = [Zonotope(0 * problem.setpoint, []), step]
        for _ in range(self._planner.horizon - 1):
            step = (problem.A - problem.B @ self.K) @ step
            sets.append(sets[-1] + step)
        return sets

    def drawing_cost(self, j: int) -> int:
        rows, variables = self._planner.qp.rows.shape
        return int((rows + variables + self._model.n) * (variables + self._model.n) ** 2)

    def outline(self, j: int, dims: Indices) -> ConvexSet:
        program = self._program
        center = self._planner.center
        units = self._model.units
        # The rough outline starts from the set point, and needs a box.
        is_solid = (
            np.isfinite(program.ceiling).all() and min(program.high.min(), -program.low.max()) > 0
        )
        rough = (
            drawn_outline(self.drawing_cost(j), lambda: program, dims, center, units)
            if is_solid
            else None
        )
        return super().outline(j, dims) if rough is None else rough

    @cached_property
    def _by_plans(self) -> PlanFilter:
        planner = self._planner
        steps = self._planner.horizon + 1
        rows, bounds = planner.constraints(steps)
        on_aim = planner.on_aim(steps, rows[:, : self._model.n])
        first = planner.first_input_of(steps)
        return PlanFilter(self._model.problem, planner.units, rows, bounds, first, on_aim)

    def filtered(self, x: Array, proposed: Array, own: Array, aim: Array) -> Array:
        """The safe input nearest to `proposed`; the controller's `own` if the filter finds none."""
        if np.array_equal(proposed, own):
            return own
        planner = self._planner
        wish = planner.inputs.within_reach(proposed)
        u = self._by_plans(x, wish, aim)
        if u is not wish and self._is_safe(x, wish, aim):
            u = wish
        return own if u is None else planner.inputs.saturated(planner.within_moves(x, u, aim))

    def _is_safe(self, x: Array, u: Array, aim: Array) -> bool:
        """Whether every next state has a plan of its own, which is less than sharing one."""
        model = self._model
        planner = self._planner
        s = (x - planner.center) / model.units
        v = (u - planner.steady_input) / model.radius
        if (model.rows @ np.append(s, v) > model.bounds)[model.state_count :].any():
            return False
        nominal = planner.center + model.units * (model.A @ s + model.B @ v + planner.drift(aim))
        later = np.append(aim[:-1], 0.0) if model.move_count else aim  # only this move may be free
        if planner.input(nominal, later, persist=False) is None:
            return False
        # The domain is convex, so the vertices of a polytope around the disturbances decide.
        vertices = self._disturbance_vertices(np.append(x, u))
        return vertices is not None and all(
            planner.input(nominal + d, later, persist=False) is not None for d in vertices
        )

    def _disturbance_vertices(self, pair: Array) -> Array | None:
        """Those of W, or of a box around W and the model error at (x, u); None if they are many."""
        model = self._model
        problem = model.problem
        radius = problem.disturbance_radius
        if model.error.any():
            error = problem.dynamics.model_error(pair, 0 * pair[:, None]) + problem.neglected_error
            radius = radius + np.minimum(error, model.error)
        elif self._vertices_of_W is not None:
            return self._vertices_of_W
        wide = np.flatnonzero(radius)
        if 2 ** len(wide) > _MOST_VERTICES:
            return None
        return sign_patterns(len(wide)) @ np.diag(radius)[wide]

    @cached_property
    def _vertices_of_W(self) -> Array | None:
        W = form_of(self._model.disturbances(0 * self._model.error))
        return W.points.V if W.is_polyhedral and W.vertex_estimate() <= _MOST_VERTICES else None
