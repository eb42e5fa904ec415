"""The online part of tube MPC: one condensed QP, in the units of a `ScaledProblem`.

    minimise    the sum over k < N of s_k'Q s_k + v_k'R v_k, plus s_N'P s_N
    subject to  v_k = -K s_k + c_k,    s_(k+1) = A s_k + B v_k,    s_0 = the measured state,
                (s_k, v_k) in the tightened X × U,    s_N in the tightened terminal set.

These are (T8) to (T10) of docs/method.md. The states are eliminated, which leaves the variables
z = (c_0, ..., c_(N-1), θ, η), and the parameter p = (s_0, aim). In plain regulation θ, η and the
aim have no entries, so z is the corrections and p is s_0.

- With tracking, the plan is about the steady pair (s̄, v̄) = basis θ + Z ℓ, for the load ℓ (Limon et
  al., 2008). Then v_k = v̄ - K (s_k - s̄) + c_k, and the distance of θ from the wanted one is
  penalised. The aim is (the wanted θ, ℓ̂, ℓ): the cost takes the load to be ℓ̂.
- With dU, the aim ends in a 1 if the first move is free, and else in a 0.
- η is the first state of a `Tail`, for a steady input near a bound of U.
"""

from __future__ import annotations

import math
from functools import cached_property

import numpy as np

from ...numerics.arrays import Array, Mask
from ...numerics.linalg import block_diagonal
from ...numerics.qp import ParametricQP, WarmStart
from ...numerics.tolerance import ABSURD, LEAST_CURVATURE, ROUNDOFF
from ..design.input_limits import Tail
from ..design.prediction import condensed_constraints
from ..design.redundant_inputs import Allocation
from ..design.scaled_problem import ScaledProblem
from ..design.steady_state import SteadyStates
from ..sizes import InputSet
from .design import Design

# Ending at another steady state than the wanted one costs as much as staying there for this many
# horizons. It is the last resort, when no plan reaches the wanted one.
_HORIZONS_OF_OFFSET = 10
# A set point this many times further off than X is wide only tells a direction.
FARTHEST_WISH = 1e6
_FREE_MOVE = 4.0  # half-widths of U, which no move reaches


class Planner:
    """The QP of a tube, and the way from a state in the user's units to its input.

    The scaled state is (x - center) / units, and the first input of a plan is
    steady_input + radius * (first_input @ [s_0; z]). An `allocation` then gives the input to apply.
    """

    def __init__(self, model: ScaledProblem, design: Design, inputs: InputSet) -> None:
        n = model.n
        self.model = model
        self.design = design
        self.horizon = len(design.stage_bounds) - 1
        self.center = model.problem.setpoint
        self.units = model.units
        self.steady_input = model.problem.steady_input
        self.radius = model.radius
        self.A_K: Array = model.A - model.B @ design.K
        self.steady_count = design.basis.shape[1]
        self.tail_count = len(design.tail_loop)
        self.allocation = (
            Allocation(model.problem, design.idle, design.R) if design.idle.size else None
        )
        self.Z = model.load_response(design.K) if self.steady_count else design.basis
        """A load ℓ moves each steady pair by Z ℓ."""
        self.load_count = self.Z.shape[1]
        self.inputs = inputs
        self._steering = model.problem.sensing.steering
        self._steady_states: dict[bytes, SteadyStates] = {}

        hessian, best = self._cost()
        rows, bounds = self.constraints(self.horizon)
        on_parameter = np.hstack([rows[:, :n], self.on_aim(self.horizon, rows[:, :n])])
        best = np.pad(best, ((0, 0), (0, on_parameter.shape[1] - best.shape[1])))
        self.qp = ParametricQP(hessian, best, rows[:, n:], on_parameter, bounds)
        self.default_aim = np.zeros(best.shape[1] - n)
        """The controller's own set point, and no load."""

        # (T11) as a map from p and the solver's `step`, which stands for z = best p + root step.
        self.first_input = self.first_input_of(self.horizon)
        on_state, on_plan = np.split(self.radius[:, None] * self.first_input, [n], axis=1)
        self._by_parameter = on_plan @ self.qp.best + on_state @ np.eye(n, best.shape[1])
        self._by_step = on_plan @ self.qp.root

    def constraints(self, steps: int) -> tuple[Array, Array]:
        """(T9): rows on [s_0; z] and their bounds, for plans of the horizon or of one step more."""
        model = self.model
        design = self.design
        n = model.n
        stage = model.stage_rows(design.K)
        end, end_on_steady, end_on_tail = np.split(design.end_rows, [n, n + self.steady_count], 1)
        on_state, on_corrections = condensed_constraints(self.A_K, model.B, stage, end, steps)
        on_steady = self._on_pairs(design.basis, end_on_steady, on_state, steps)
        on_tail = np.vstack([np.zeros((steps * len(stage), self.tail_count)), end_on_tail])
        bounds = np.append(design.stage_bounds[:steps], design.end_bounds[1 + steps - self.horizon])
        return np.hstack([on_state, on_corrections, on_steady, on_tail]), bounds

    def on_aim(self, steps: int, on_state: Array) -> Array:
        """What the aim adds to those rows, given their columns on s_0."""
        model = self.model
        on_load = self._on_pairs(self.Z, self.design.end_on_load, on_state, steps)
        on_cost = np.zeros((len(on_state), self.steady_count + self.load_count))
        on_free = np.zeros((len(on_state), min(model.move_count, 1)))
        first_moves = slice(len(model.rows) - model.move_count, len(model.rows))
        on_free[first_moves] = -_FREE_MOVE * np.abs(model.rows[first_moves]).sum(1, keepdims=True)
        return np.hstack([on_cost, on_load, on_free])

    def _on_pairs(self, pairs: Array, on_end: Array, on_state: Array, steps: int) -> Array:
        """Columns for steady pairs: a prediction starts from s_0 - s̄, and adds them back."""
        n = self.model.n
        at_rest = np.vstack([np.tile(self.model.rows @ pairs, (steps, 1)), on_end])
        columns = at_rest - on_state @ pairs[:n]
        # Round-off is set to zero, or the rows on s_0 alone would seem to depend on θ.
        columns[np.abs(columns) <= n * ROUNDOFF * np.abs(at_rest)] = 0.0
        return columns

    def first_input_of(self, steps: int) -> Array:
        """The map from [s_0; z] to v_0 = -K s_0 + c_0, for plans of this length."""
        K = self.design.K
        m = len(K)
        on_tail = np.zeros((m, self.tail_count))
        return np.hstack([-K, np.eye(m, steps * m), self.feedforward, on_tail])

    @property
    def feedforward(self) -> Array:
        """The map from θ to v̄ + K s̄."""
        return np.hstack([self.design.K, np.eye(self.model.m)]) @ self.design.basis

    def _cost(self) -> tuple[Array, Array]:
        """(T10): the cost as (z - best p)' hessian (z - best p), up to a term in p alone."""
        design = self.design
        n, m = self.model.B.shape
        N = self.horizon
        psi = design.R + design.dR + self.model.B.T @ design.P @ self.model.B
        if design.is_lqr:  # the cost is then s_0'P s_0 plus the sum of c_k' psi c_k
            hessian = block_diagonal([psi] * N)
            best = np.zeros((N * m, n))
        else:
            hessian, best = self._condensed_cost()
        if self.steady_count:  # tracking
            # The cost of the state's own distance from the steady state is left out. Otherwise
            # noise would drag the steady state along, and the law would not be LQR's near it.
            shift = np.hstack([np.eye(N * m), best @ design.basis[:n]])
            hessian = shift.T @ hessian @ shift
            offset = self.feedforward
            hessian[-m:, -m:] += _HORIZONS_OF_OFFSET * N * offset.T @ psi @ offset
            on_corrections = best @ np.hstack([np.eye(n), -design.basis[:n], -self.Z[:n]])
            best = np.vstack([on_corrections, np.eye(m, on_corrections.shape[1], n)])
        if self.tail_count:
            hessian = block_diagonal([hessian, Tail(design.tail_loop, design.tail_gain).cost(psi)])
            best = np.pad(best, ((0, self.tail_count), (0, 0)))
        return hessian, best

    def _condensed_cost(self) -> tuple[Array, Array]:
        """The `hessian` and `best` of (T10) in the corrections alone, under any K and P."""
        design = self.design
        n, m = self.model.B.shape
        N = self.horizon
        pair = np.block([[np.eye(n), np.zeros((n, m))], [-design.K, np.eye(m)]])
        # The map from (s_0, c) to (s_0, v_0, s_1, v_1, ..., s_N).
        signals = np.hstack(condensed_constraints(self.A_K, self.model.B, pair, np.eye(n), N))
        stages = self._stage_weight @ signals[:-n].reshape(N, n + m, -1)
        cost = signals.T @ np.vstack([*stages, design.P @ signals[-n:]])
        hessian = (cost[n:, n:] + cost[n:, n:].T) / 2
        return hessian, -np.linalg.lstsq(hessian, cost[n:, :n], LEAST_CURVATURE)[0].astype(float)

    @property
    def _stage_weight(self) -> Array:
        return self.model.stage_weight(self.design.Q, self.design.R, self.design.dR)

    def input(
        self,
        x: Array,
        aim: Array | None = None,
        warm: WarmStart | None = None,
        *,
        persist: bool = True,
    ) -> Array | None:
        """(T11): the first input of the best plan, or None if there is no plan."""
        p = self.parameter(x, aim)
        if p is None or (step := self.qp.step(p, warm, persist=persist)) is None:
            return None
        u = self._by_parameter.dot(p) + self.steady_input
        if step is not self.qp.no_step:  # some constraint is active
            u += self._by_step.dot(step)
            u = self.within_moves(x, u, p)
        return self.allocated(u)

    def within_moves(self, x: Array, u: Array, aim: Array) -> Array:
        """A planned input, which round-off may have put outside dU."""
        return self._steering.limited(x, u) if self.model.move_count and not aim[-1] else u

    def parameter(self, x: Array, aim: Array | None) -> Array | None:
        """p; None for a state so far off that arithmetic with it could overflow."""
        if math.hypot(*x.tolist()) > ABSURD:
            return None
        s = (x - self.center) / self.units
        if not len(self.default_aim):
            return s
        return np.concatenate([s, self.default_aim if aim is None else aim])

    def allocated(self, u: Array) -> Array:
        """The input to apply for a planned one, which round-off may have put outside U."""
        u = self.inputs.saturated(u)
        return u if self.allocation is None else self.inputs.saturated(self.allocation(u))

    def plan(self, x: Array, aim: Array) -> tuple[Array, Array, float] | None:
        """The states, the inputs and the cost of the best plan, in the user's units."""
        p = self.parameter(x, aim)
        if p is None or (z := self.qp.solve(p)) is None:
            return None
        model = self.model
        design = self.design
        n, m = model.B.shape
        corrections, theta, _ = np.split(z, self.horizon * m + np.array([0, self.steady_count]))
        states = [p[:n]]
        inputs = []
        for c in corrections.reshape(self.horizon, m):
            inputs.append(self.feedforward @ theta + c - design.K @ states[-1])
            states.append(model.A @ states[-1] + model.B @ inputs[-1] + self.drift(aim))
        u = np.array([self.allocated(self.steady_input + self.radius * v) for v in inputs])
        wanted = self._wanted_pair(aim)
        s = np.array(states) - wanted[:n]
        v = np.array(inputs) - wanted[n:]
        if self.allocation is not None:
            v = (u - self.allocated(self.steady(aim)[1])) / self.radius
        pairs = np.hstack([s[:-1], v])
        cost = float(np.sum(pairs @ self._stage_weight * pairs) + s[-1] @ design.P @ s[-1])
        return np.vstack([x, self.center + self.units * np.array(states[1:])]), u, cost

    # The aim

    def wish(self, setpoint: Array, named: Mask) -> Array:
        """A set point in scaled units, with zeros for the states that it leaves free."""
        wish = np.where(named, (setpoint - self.center) / self.units, 0.0)
        return wish / max(1.0, math.hypot(*wish.tolist()) / FARTHEST_WISH)

    def aim(
        self,
        wish: Array,
        named: Mask,
        estimate: Array,
        center: Array,
        measured: Array,
        is_free: bool = False,
    ) -> Array:
        """The aim for the steady state that is nearest to `wish`, among those that can be held.

        The `estimate` of the load and its `center` are in the user's units, as `measured` is.
        """
        known = measured - self._steering.usual if len(measured) else measured
        asked = np.concatenate([wish, estimate, known, center, known])
        loads = asked[len(wish) :]
        loads /= self._load_units
        states = self.steady_states(named)
        theta = states.nearest(asked)
        if theta is None:  # there is no plan either, and this is where to steer back to
            theta = states.ideal(np.concatenate([np.clip(wish, *self.state_ends), loads]))
        aim = np.concatenate([theta, loads])
        return np.append(aim, is_free) if self.model.move_count else aim

    def steady_states(self, named: Mask) -> SteadyStates:
        key = named.tobytes()
        if (states := self._steady_states.get(key)) is None:
            design = self.design
            room = design.steady_bounds, design.basis, self.Z
            states = SteadyStates(self.model, design.Q, named, *room)
            self._steady_states = {key: states}
        return states

    @cached_property
    def state_ends(self) -> Array:
        """The box around X, in scaled units."""
        return (np.array(self.model.problem.X.bounds()) - self.center) / self.units

    @cached_property
    def _load_units(self) -> Array:
        return np.tile(self.model.load_units, 2)

    def drift(self, aim: Array) -> Array:
        """L ℓ: what the load adds to each scaled state of a plan."""
        load = aim[self.steady_count + self.load_count :][: self.load_count]
        return self.model.L[:, : self.load_count] @ load

    def _wanted_pair(self, aim: Array) -> Array:
        theta, estimate = np.split(aim[: self.steady_count + self.load_count], [self.steady_count])
        return self.design.basis @ theta + self.Z @ estimate

    def steady(self, aim: Array) -> tuple[Array, Array]:
        """The state and the input at rest, in the user's units."""
        s, v = np.split(self._wanted_pair(aim), [self.model.n])
        return self.center + self.units * s, self.steady_input + self.radius * v
