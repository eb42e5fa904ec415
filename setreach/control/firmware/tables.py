"""The numbers that loop.c reads, under the names that it gives them.

Most matrices act on a step, which is the vector (x, u, measured inputs, 1) in the user's units.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import product
from typing import TYPE_CHECKING

import numpy as np

from ...errors import InexactError
from ...numerics.arrays import Array, Mask
from ...numerics.tolerance import (
    ABSURD,
    ACCEPTED,
    FEASIBILITY_TOLERANCE,
    FLOAT_ROOM,
    ROUNDOFF,
)
from ...runtime import limits
from ...sets import Zonotope, form_of
from ...sets.forms import Generators
from ...systems import dynamics_of
from ..recovery import FARTHEST_STATE
from ..tube.load import MOST_MISSES, QUIET_STEPS, SETTLING_STEPS, Load
from ..tube.qp import FARTHEST_WISH, Planner
from ..tube.running import RunningTracker
from .qp_tables import Shortest, causal_root
from .rounding import Rounding
from .source import Source

if TYPE_CHECKING:
    from ..tube import TubeMPC

MOST_FREE_OUTPUTS = 4
"""Each choice of the outputs that a set point names has a QP. Up to so many, all are exported."""

# In float, a set point that is further off than this many half-widths of X drowns the target.
_FARTHEST_IN_FLOAT = 1e3
_MOST_VERTEX_ENTRIES = 3000  # which take 30 KB


class Tables:
    """All tables of one controller, in `source`.

    Args:
        planner: The one whose plans the C code makes. In float it is not the controller's own.
    """

    def __init__(self, mpc: TubeMPC, planner: Planner, rounding: Rounding, source: Source) -> None:
        self._mpc = mpc
        self._planner = planner
        self._rounding = rounding
        self._source = source
        self._sensing = mpc._sensing
        self._steering = mpc._steering
        self._is_float = source.real is np.float32
        self._outputs = self._sensing.size
        self._usual = np.concatenate([planner.center, planner.steady_input, self._steering.usual])
        self._load = _load_of(mpc)
        self.sides = len(self._load.rows)
        self.patterns = self._patterns()

        self._write_model()
        self._write_inputs()
        self._write_model_error()
        self._write_monitor()
        self._write_load()
        plan = self._write_plan()
        solves = [self._write_targets(), plan, plan, self._write_recovery()]
        solves.append(self._write_allocation())
        self.most_iterations = sum(qp.most_iterations for qp in solves if qp.answer.size)
        # The other tables are read a few times at most.
        self.most_products = sum(qp.most_products for qp in solves) + source.bytes

    def _patterns(self) -> list[Mask]:
        """The choices of the outputs that a set point may name. The controller's own is first."""
        count = self._outputs
        own = self._mpc._named[:count]
        others = [np.ones(count, dtype=bool)]
        if count <= MOST_FREE_OUTPUTS:
            others = [np.array(named) for named in product([True, False], repeat=count)][:-1]
        return [own, *(named for named in others if self._mpc.tracking and (named != own).any())]

    def _write_model(self) -> None:
        steering = self._steering
        sensing = self._sensing
        source = self._source
        U = self._mpc.U
        nominal = steering.plant.nominal
        n, m = nominal.B.shape
        drift = nominal.offset + steering.extended(self._mpc._monitor.center)
        drift = drift - steering.measured_B @ steering.usual
        source.note("The model, which maps a step to the next state. Plans are about a usual step.")
        source.define(ABSURD=ABSURD, MEMORY=sensing.memory, SAMPLE_MEMORY=sensing.sample_memory)
        source.vectors(usual=np.append(self._usual, 0.0), units=self._planner.units)
        source.vectors(covered_radius=steering.covered_radius)
        source.matrices(model=np.column_stack([nominal.A, nominal.B, steering.measured_B, drift]))

        def holding(step: Array) -> Array:
            if n == sensing.size:  # the state has no use for it
                return self._planner.steady_input
            return sensing.holding_input(step[: sensing.size], step[n + m :])

        def resting(step: Array) -> Array:
            return sensing.at_rest(step[: sensing.size], U, step[n : n + m], step[n + m :])

        sizes = [self._planner.units, self._planner.radius, self._planner.model.load_units]
        sizes[-1] = sizes[-1][sensing.size :]
        source.note("The input that holds the outputs of a step, and the state at rest under both.")
        source.matrices(holding=_affine_map(holding, self._usual, np.concatenate(sizes)))
        source.matrices(resting=_affine_map(resting, 0 * self._usual, np.ones(len(self._usual))))

    def _write_inputs(self) -> None:
        source = self._source
        inputs = self._planner.inputs
        rounding = self._rounding
        last = self._steering.last_input
        error = rounding.input_error
        if not self._is_float:
            error = error + FEASIBILITY_TOLERANCE * self._planner.radius
        source.note("U as a box and a gauge about its middle, and dU as a gauge.")
        source.define(INPUT_FACETS=len(rounding.input_gauge), MOVE_FACETS=len(rounding.move_gauge))
        source.vectors(
            input_lower=-source.rounded_down(np.minimum(-inputs.lower, ABSURD)),
            input_upper=source.rounded_down(np.minimum(inputs.upper, ABSURD)),
            input_middle=inputs.center,
            input_gauge=rounding.input_gauge,
            move_gauge=rounding.move_gauge,
            input_error=error,
        )
        source.array("last_input", np.array([0] * len(error) if last is None else last, np.int16))

    @property
    def _regressor(self) -> Array:
        """The map from a step to the vector that the system's own models multiply."""
        steering = self._steering
        order = np.argsort(np.append(steering.steered, steering.measured))
        places = np.append(np.arange(steering.system.n_states), steering.n_states + order)
        step = np.eye(len(self._usual) + 1)
        lift, shift = dynamics_of(steering.system).regressor_map()
        return lift @ step[places] + np.outer(shift, step[-1])

    def _write_model_error(self) -> None:
        dynamics = dynamics_of(self._mpc.system)
        models = dynamics.model_form
        regressor = self._regressor
        growth = np.zeros((self._outputs, regressor.shape[1]))
        rows = None if dynamics.is_known else models.listed_rows()
        if rows is None or sum(row.size for row in rows) > _MOST_VERTEX_ENTRIES:
            rows = [np.zeros((0, len(regressor)))] * self._outputs
            # The error of a sum of regressors is at most the sum of their errors.
            parts = [*regressor.T[:-1], regressor @ np.append(self._usual, 1.0)]
            for j, z in enumerate([] if dynamics.is_known else parts):
                point = Generators(z, np.zeros((len(z), 0)))
                growth[:, j] = models.close_deviation(point, thorough=True)
        source = self._source
        source.note("The model error: by each row's vertices, or else by the distance from usual.")
        source.starts("first_vertex", np.array([len(row) for row in rows]))
        source.matrices(vertices=np.vstack(rows) @ regressor, error_growth=growth)

    def _write_monitor(self) -> None:
        system = self._mpc.system
        monitor = self._mpc._monitor
        model = self._mpc._planner.model
        dynamics = dynamics_of(system)
        n = system.n_states
        count = self._outputs
        largest_error = np.maximum(model.error - model.problem.neglected_error, 0.0)[:n]

        units = np.pad(model.units, (0, system.n_inputs + 1))
        sizes = self._regressor @ (np.append(np.abs(self._usual), 1.0) + units)
        roundoff = len(sizes) * ROUNDOFF * np.abs(dynamics.nominal_model) @ sizes
        tolerance = monitor.tolerance + roundoff
        largest_rounding = self._is_float * self._rounding.residual[:n]
        H = self._monitor_normals(largest_error + largest_rounding + tolerance)
        H = H[H[:, :count].any(axis=1)]  # the past has no residual
        bounds = form_of(system.W).support(H) - H @ monitor.center + np.abs(H) @ tolerance

        source = self._source
        source.note("The monitor: the rows of W, and the most that is excused on top.")
        source.matrices(monitor=H[:, :count])
        source.vectors(monitor_limits=bounds, largest_error=largest_error[:count])
        source.vectors(largest_rounding=largest_rounding[:count])

    def _monitor_normals(self, radius: Array) -> Array:
        """The normals of W plus a box of about these half-widths. They suit any other box too."""
        system = self._mpc.system
        monitor = self._mpc._monitor
        if monitor.is_box or (
            monitor.has_facets and dynamics_of(system).is_known and not self._is_float
        ):
            return monitor.normals
        if not form_of(system.W).is_polyhedral:
            raise InexactError(
                "The C loop checks each step against the facets of W, and this W is curved: design "
                "with W.outer_polytope(), or with the box around it."
            )
        lower, upper = system.W.bounds()
        box = Zonotope(0 * radius, np.diag(np.maximum(upper - lower, radius)))
        widened = form_of(system.W + box)
        work = "Checking each step in C against this W"
        limits.require("facets", 100 * widened.facet_estimate(), work, "design with a box for W")
        return widened.halfspaces.inequalities[0]

    def _write_load(self) -> None:
        own = self._mpc._planner
        problem = own.model.problem
        load = self._load
        reach = load.reach
        if self._is_float:
            reach = reach + np.abs(load.rows) @ self._rounding.residual[: self._outputs]
        n, m = problem.B.shape
        neglected = np.zeros((self._outputs, len(self._usual) + 1))
        if own.allocation is not None:
            neglected[:, n : n + m] = problem.neglected_B[: self._outputs]
            neglected[:, -1] = -neglected[:, n : n + m] @ np.mean(problem.input_box, axis=0)
        source = self._source
        source.note("The load. A residual gains what the model that plans has neglected.")
        source.define(LOAD_RATE=load.rate, MOST_MISSES=MOST_MISSES)
        source.define(SETTLING_STEPS=SETTLING_STEPS, QUIET_STEPS=QUIET_STEPS)
        source.vectors(spread=load.spread, largest_residual=load.largest, load_reach=reach)
        source.vectors(load_units=own.model.load_units)
        source.matrices(neglected=neglected, load_rows=load.rows, load_fit=load.fit)

    def _write_plan(self) -> Shortest:
        planner = self._planner
        qp = planner.qp
        n = planner.model.n
        on_state, on_plan = np.split(planner.radius[:, None] * planner.first_input, [n], axis=1)
        on_parameter = on_state @ np.eye(n, qp.best.shape[1])
        plan = Shortest.of(qp, causal_root(qp), on_parameter, on_plan)
        source = self._source
        source.note("The plan. Its parameter is the scaled state, the aim, and a 1 if dU is off.")
        source.define(IS_INVARIANT=planner.design.invariant)
        if self._is_float:
            source.define(ROOM=FLOAT_ROOM, LEAST_ROOM=FLOAT_ROOM / 4, ALLOWED=0.0)
        else:
            # A design whose states may be huge frees more at each step, for their round-off.
            allowed = max(ACCEPTED, planner.model.margins(self._mpc.tracking)[1] / 5)
            source.define(ROOM=0.0, LEAST_ROOM=-ACCEPTED / 2, ALLOWED=allowed)
        plan.write(source, "plan")
        return plan

    def _write_targets(self) -> Shortest:
        mpc = self._mpc
        planner = self._planner
        source = self._source
        count = self._outputs
        farthest = _FARTHEST_IN_FLOAT if self._is_float else FARTHEST_WISH
        wish = planner.wish(mpc._setpoint, mpc._named)[:count]
        lower, upper = planner.state_ends[:, :count]
        pairs = np.hstack([planner.design.basis, planner.Z])
        source.note("The target, for each pattern of named outputs. Its parameter ends in a 1.")
        source.define(TRACKING=mpc.tracking, PATTERNS=len(self.patterns), FARTHEST_WISH=farthest)
        source.array("patterns", np.array(self.patterns, dtype=np.int16))
        source.vectors(own_setpoint=mpc._setpoint[:count], wish_lower=lower, wish_upper=upper)
        source.vectors(own_wish=wish / max(1.0, float(np.linalg.norm(wish)) / farthest))
        source.matrices(steady_pair=np.append(planner.units, planner.radius)[:, None] * pairs)
        targets = [self._target(named) for named in self.patterns]
        for i, target in enumerate(targets):
            target.write(source, f"target_{i}")
        listed = "".join(f"    &target_{i},\n" for i in range(len(targets)))
        source.lines.append(f"static const problem *const targets[] = {{\n{listed}}};")
        return max(targets, key=lambda target: target.most_products)

    def _target(self, named: Mask) -> Shortest:
        if not self._mpc.tracking:
            return Shortest.none()
        # A target only enters the cost, so the controller's own serves in float too.
        states = self._mpc._planner.steady_states(self._sensing.padded(named, False))
        qp = states.qp
        m, size = qp.best.shape
        # Ties weigh 1e10 times less than the rest. Float copes, as this root keeps them apart.
        target = Shortest.of(qp, qp.root, 0 * qp.best, np.eye(m))
        past = np.arange(self._outputs, self._sensing.n_states)
        target = target.for_parameter(np.delete(np.eye(size, size + 1), past, axis=1))
        target.answer[:, -m - 1] = states.start
        return target

    def _write_recovery(self) -> Shortest:
        recovery = self._mpc._recovery
        qp = recovery.qp
        sizes = self._planner.inputs.sizes[:, None]
        m, n = recovery.K.shape
        on_parameter = -sizes * recovery.K @ np.eye(n, 2 * n + m)
        on_variables = sizes * np.eye(m, len(qp.root))
        root = causal_root(qp)
        way = Shortest.of(qp, root, on_parameter, on_variables)
        # No row is on the past of the steady state.
        way = way.for_parameter(np.delete(np.eye(2 * n + m), np.s_[n + self._outputs : 2 * n], 1))
        source = self._source
        source.note("The way back. Its parameter is the distance from the target, and the target.")
        source.define(FARTHEST_STATE=FARTHEST_STATE)
        source.vectors(recovery_units=recovery.sizes, input_sizes=sizes)
        source.vectors(recovery_origin=recovery.origin[: self._outputs])
        way.write(source, "recovery")
        return way

    def _write_allocation(self) -> Shortest:
        allocation = self._planner.allocation
        source = self._source
        least = Shortest.none()
        if allocation is not None:
            qp = allocation.qp
            same = np.eye(len(allocation.idle))
            least = Shortest.of(qp, qp.root, same, allocation.idle)
        source.note("The least input with the same effect, in half-widths of U.")
        source.define(ALLOCATES=allocation is not None, OFF=self._rounding.off)
        source.vectors(input_radius=self._planner.radius)
        least.write(source, "allocation")
        return least


def _load_of(mpc: TubeMPC) -> Load:
    """That of a new loop. One that learns no load gets a stand-in, so that the C code compiles."""
    law = mpc._running_law()
    if isinstance(law, RunningTracker):
        return law._load
    axes = np.eye(mpc.X.dim)
    return Load(0.0, np.vstack([axes, -axes]), np.ones(2 * len(axes)), np.ones(len(axes)))


def _affine_map(function: Callable[[Array], Array], point: Array, sizes: Array) -> Array:
    """The matrix that acts on (v, 1) as an affine function does on v, from steps of these sizes."""
    value = function(point)
    slopes = np.column_stack([function(point + step) - value for step in np.diag(sizes)]) / sizes
    return np.column_stack([slopes, value - slopes @ point])
