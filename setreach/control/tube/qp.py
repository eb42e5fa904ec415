"""The online part of tube MPC: one condensed QP, in the units of a `ScaledProblem`.

    minimise    the sum over k < N of s_k'Q s_k + v_k'R v_k, plus s_N'P s_N
    subject to  v_k = -K s_k + c_k,    s_(k+1) = A s_k + B v_k,    s_0 = the measured state,
                (s_k, v_k) in the tightened X × U,    s_N in the tightened terminal set.

These are (T8) to (T10) of docs/method.md. The states are eliminated, which leaves the variables
z = (c_0, ..., c_(N-1), θ, η), and the parameter p = (s_0, the wanted θ). In plain regulation θ and
η have no entries, so z is the corrections and p is s_0.

- With tracking, the plan is about the steady pair (s̄, v̄) = basis θ (Limon et al., 2008). Then
  v_k = v̄ - K (s_k - s̄) + c_k, and the distance of θ from the wanted one is penalised.
- η is the first state of a `Tail`, for a steady input near a bound of U.
"""

from __future__ import annotations

import math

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
_FARTHEST = 1e6


class Planner:
    """The QP of a tube, and the way from a state in the user's units to its input.

    The scaled state is (x - center) / units, and the first input of a plan is
    steady_input + radius * (first_input @ [s_0; z]). An `allocation` then gives the input to apply.
    """

    def __init__(self, model: ScaledProblem, design: Design, inputs: InputSet) -> None:
        n, m = model.B.shape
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
        self._inputs = inputs
        self._steady_states: dict[bytes, SteadyStates] = {}

        hessian, best = self._cost()
        rows, bounds = self.constraints(self.horizon)
        on_parameter = np.pad(rows[:, :n], ((0, 0), (0, self.steady_count)))
        self.qp = ParametricQP(hessian, best, rows[:, n:], on_parameter, bounds)

        # (T11) as a map from p and the solver's `step`, which stands for z = best p + root step.
        self.first_input = self.first_input_of(self.horizon)
        on_state, on_plan = np.split(self.radius[:, None] * self.first_input, [n], axis=1)
        self._by_parameter = on_plan @ self.qp.best + on_state @ np.eye(n, n + self.steady_count)
        self._by_step = on_plan @ self.qp.root
        self.local_gain: Array = design.K - self.qp.best[:m, :n]
        """The scaled gain that the law has where no constraint is active."""

    def constraints(self, steps: int) -> tuple[Array, Array]:
        """(T9): rows on [s_0; z] and their bounds, for plans of the horizon or of one step more."""
        model = self.model
        design = self.design
        n = model.n
        stage = model.stage_rows(design.K)
        end, end_on_steady, end_on_tail = np.split(design.end_rows, [n, n + self.steady_count], 1)
        on_state, on_corrections = condensed_constraints(self.A_K, model.B, stage, end, steps)
        # The columns of θ: the prediction starts from s_0 - s̄, and each stage adds (s̄, v̄) back.
        at_rest = np.vstack([np.tile(model.rows @ design.basis, (steps, 1)), end_on_steady])
        on_steady = at_rest - on_state @ design.basis[:n]
        # Round-off is set to zero, or the rows on s_0 alone would seem to depend on θ.
        on_steady[np.abs(on_steady) <= n * ROUNDOFF * np.abs(at_rest)] = 0.0
        on_tail = np.vstack([np.zeros((steps * len(stage), self.tail_count)), end_on_tail])
        bounds = np.append(design.stage_bounds[:steps], design.end_bounds[1 + steps - self.horizon])
        return np.hstack([on_state, on_corrections, on_steady, on_tail]), bounds

    def first_input_of(self, steps: int) -> Array:
        """The map from [s_0; z] to v_0 = -K s_0 + c_0, for plans of this length."""
        K = self.design.K
        m = len(K)
        on_tail = np.zeros((m, self.tail_count))
        return np.hstack([-K, np.eye(m, steps * m), self._feedforward, on_tail])

    @property
    def _feedforward(self) -> Array:
        """The map from θ to v̄ + K s̄."""
        return np.hstack([self.design.K, np.eye(self.model.m)]) @ self.design.basis

    def _cost(self) -> tuple[Array, Array]:
        """(T10): the cost as (z - best p)' hessian (z - best p), up to a term in p alone."""
        design = self.design
        n, m = self.model.B.shape
        N = self.horizon
        psi = design.R + self.model.B.T @ design.P @ self.model.B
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
            offset = self._feedforward
            hessian[-m:, -m:] += _HORIZONS_OF_OFFSET * N * offset.T @ psi @ offset
            best = np.block([[best, -best @ design.basis[:n]], [np.zeros((m, n)), np.eye(m)]])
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
        stages = block_diagonal([design.Q, design.R]) @ signals[:-n].reshape(N, n + m, -1)
        cost = signals.T @ np.vstack([*stages, design.P @ signals[-n:]])
        hessian = (cost[n:, n:] + cost[n:, n:].T) / 2
        return hessian, -np.linalg.lstsq(hessian, cost[n:, :n], LEAST_CURVATURE)[0].astype(float)

    def input(
        self,
        x: Array,
        target: Array | None = None,
        warm: WarmStart | None = None,
        *,
        persist: bool = True,
    ) -> Array | None:
        """(T11): the first input of the best plan, or None if there is no plan."""
        p = self.parameter(x, target)
        if p is None or (step := self.qp.step(p, warm, persist=persist)) is None:
            return None
        u = self._by_parameter.dot(p) + self.steady_input
        if step is not self.qp.no_step:  # some constraint is active
            u += self._by_step.dot(step)
        return self.allocated(u)

    def parameter(self, x: Array, target: Array | None) -> Array | None:
        """p; None for a state so far off that arithmetic with it could overflow."""
        if math.hypot(*x.tolist()) > ABSURD:
            return None
        s = (x - self.center) / self.units
        if not self.steady_count:
            return s
        return np.concatenate([s, np.zeros(self.steady_count) if target is None else target])

    def allocated(self, u: Array) -> Array:
        """The input to apply for a planned one, which round-off may have put outside U."""
        u = self._inputs.saturated(u)
        return u if self.allocation is None else self._inputs.saturated(self.allocation(u))

    def plan(self, x: Array, target: Array | None) -> tuple[Array, Array, float] | None:
        """The states, the inputs and the cost of the best plan, in the user's units."""
        p = self.parameter(x, target)
        if p is None or (z := self.qp.solve(p)) is None:
            return None
        design = self.design
        n, m = self.model.B.shape
        corrections, theta, _ = np.split(z, self.horizon * m + np.array([0, self.steady_count]))
        states = [p[:n]]
        moves = []
        for c in corrections.reshape(self.horizon, m):
            moves.append(self._feedforward @ theta + c - design.K @ states[-1])
            states.append(self.model.A @ states[-1] + self.model.B @ moves[-1])
        u = np.array([self.allocated(self.steady_input + self.radius * move) for move in moves])
        wanted = design.basis @ p[n:]
        s = np.array(states) - wanted[:n]
        v = np.array(moves) - wanted[n:]
        if self.allocation is not None:
            v = (u - self.allocated(self.steady(target)[1])) / self.radius
        of_stages = np.sum(s[:-1] @ design.Q * s[:-1]) + np.sum(v @ design.R * v)
        cost = float(of_stages + s[-1] @ design.P @ s[-1])
        return np.vstack([x, self.center + self.units * np.array(states[1:])]), u, cost

    def target(self, wish: Array, named: Mask) -> Array:
        """θ of the steady state that can be held and is nearest to the scaled `wish`."""
        key = named.tobytes()
        if (states := self._steady_states.get(key)) is None:
            design = self.design
            states = SteadyStates(self.model, design.Q, named, design.steady_bounds, design.basis)
            self._steady_states = {key: states}
        if (distance := math.hypot(*wish.tolist())) > _FARTHEST:
            wish = wish * (_FARTHEST / distance)
        found = None if distance < states.free_radius else states.nearest(wish)
        # The constraints of the plan keep θ where it can be held, whatever is wanted.
        return states.ideal(wish) if found is None else found

    def steady(self, target: Array | None) -> tuple[Array, Array]:
        """The state and the input at rest, in the user's units."""
        if target is None:
            return self.center, self.steady_input
        s, v = np.split(self.design.basis @ target, [self.model.n])
        return self.center + self.units * s, self.steady_input + self.radius * v
