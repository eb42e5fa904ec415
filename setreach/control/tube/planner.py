"""The online part of tube MPC: one condensed QP."""

from __future__ import annotations

import math

import numpy as np

from ...numerics.arrays import Array, Mask
from ...numerics.linear import block_diagonal
from ...numerics.parametric import ParametricQP, WarmStart
from ...numerics.tolerance import ABSURD, LEAST_CURVATURE, ROUNDOFF
from ..input_set import InputSet
from ..plans import written_out
from .allocation import Allocation
from .design import Design
from .scaled import ScaledProblem
from .steady import SteadyStates
from .tail import Tail

# Ending at another steady state than the wanted one costs as much as staying there for this many
# horizons. It is the last resort, when no plan reaches the wanted one.
_HORIZONS_OF_OFFSET = 10
# A set point this many times further off than X is wide only tells a direction.
_FARTHEST = 1e6


class Planner:
    """The QP of a tube, in the units of `model`.

    Its variables z are the corrections c_0, ..., c_(N-1), followed with tracking by the θ of the
    steady pair (s, v) = basis θ at which the plan ends, and by the η of a tail. The inputs are
    v - K (state - s) + c_k. Its parameter p is the scaled state (x - center) / units, followed with
    tracking by the wanted θ. The first input is steady_input + radius * (first_input @ [scaled
    state; z]). If there is an `allocation`, that then gives the input to apply.
    """

    def __init__(self, model: ScaledProblem, design: Design, inputs: InputSet) -> None:
        self.model, self.design, self.horizon = model, design, len(design.stage_bounds) - 1
        self.center, self.units, self._inputs = model.problem.setpoint, model.units, inputs
        self.steady_input, self.radius = model.problem.steady_input, model.radius
        self.loop: Array = model.A - model.B @ design.K
        self.steady_count, self.tail_count = design.basis.shape[1], len(design.tail_loop)
        self.allocation = (
            Allocation(model.problem, design.idle, design.R) if design.idle.size else None
        )

        n, m, (rows, bounds) = model.n, model.m, self.constraints(self.horizon)
        by_parameter = np.hstack([rows[:, :n], np.zeros((len(rows), self.steady_count))])
        self.qp = ParametricQP(*self._with_tail(*self._cost()), rows[:, n:], by_parameter, bounds)
        self.first_input = self.first_input_of(self.horizon)
        on_state, on_plan = np.split(self.radius[:, None] * self.first_input, [n], axis=1)
        self._by_parameter = on_plan @ self.qp.best + on_state @ np.eye(n, n + self.steady_count)
        self._by_step = on_plan @ self.qp.root
        self.local_gain: Array = design.K - self.qp.best[:m, :n]
        """The scaled gain that the law has where no constraint is active."""
        self._steady_states: dict[bytes, SteadyStates] = {}

    def constraints(self, steps: int) -> tuple[Array, Array]:
        """Rows on [scaled state; z] and their bounds, for plans of the horizon or one step more."""
        model, design, n = self.model, self.design, self.model.n
        stage = np.hstack([model.closed_rows(design.K), model.rows[:, n:]])
        by_state, by_plan = written_out(self.loop, model.B, stage, design.end_rows[:, :n], steps)
        on_steady, on_tail = np.split(design.end_rows[:, n:], [self.steady_count], axis=1)
        at_rest = np.vstack([np.tile(model.rows @ design.basis, (steps, 1)), on_steady])
        by_tail = np.vstack([np.zeros((steps * len(stage), self.tail_count)), on_tail])
        by_steady = at_rest - by_state @ design.basis[:n]
        # What cancels here must leave nothing, or θ would seem to move the first state.
        by_steady[np.abs(by_steady) <= n * ROUNDOFF * np.abs(at_rest)] = 0.0
        bounds = np.append(design.stage_bounds[:steps], design.end_bounds[1 + steps - self.horizon])
        return np.hstack([by_state, by_plan, by_steady, by_tail]), bounds

    def first_input_of(self, steps: int) -> Array:
        """The map from [scaled state; z] to the scaled first input, for plans of this length."""
        m, K = self.model.m, self.design.K
        by_steady = np.hstack([K, np.eye(m)]) @ self.design.basis
        return np.hstack([-K, np.eye(m, steps * m), by_steady, np.zeros((m, self.tail_count))])

    def _cost(self) -> tuple[Array, Array]:
        """The Hessian, and the map from the parameter to the best z without constraints."""
        model, steps, (Q, R, P, K, basis, *_) = self.model, self.horizon, self.design
        n, m, weight = model.n, model.m, R + model.B.T @ P @ model.B
        hessian: Array
        if self.design.is_lqr:
            hessian, best = block_diagonal([weight] * steps), np.zeros((steps * m, n))
        else:
            stage = np.block([[np.eye(n), np.zeros((n, m))], [-K, np.eye(m)]])
            signals = np.hstack(written_out(self.loop, model.B, stage, np.eye(n), steps))
            stages = block_diagonal([Q, R]) @ signals[:-n].reshape(steps, n + m, -1)
            cost = signals.T @ np.vstack([*stages, P @ signals[-n:]])
            hessian = (cost[n:, n:] + cost[n:, n:].T) / 2
            best = -np.linalg.lstsq(hessian, cost[n:, :n], LEAST_CURVATURE)[0].astype(float)
        if not basis.size:
            return hessian, best
        # The cost of the state's own distance from the steady state is left out. Otherwise noise
        # would drag the steady state along, and the law would not be LQR's near the set point.
        shift, offset = (
            np.hstack([np.eye(steps * m), best @ basis[:n]]),
            self.first_input_of(0)[:, n : n + m],
        )
        hessian = shift.T @ hessian @ shift
        hessian[-m:, -m:] += _HORIZONS_OF_OFFSET * steps * offset.T @ weight @ offset
        return hessian, np.block([[best, -best @ basis[:n]], [np.zeros((m, n)), np.eye(m)]])

    def _with_tail(self, hessian: Array, best: Array) -> tuple[Array, Array]:
        """The same, with what the corrections after the horizon add to the cost."""
        if not self.tail_count:
            return hessian, best
        design, B = self.design, self.model.B
        cost = Tail(design.tail_loop, design.tail_gain).cost(design.R + B.T @ design.P @ B)
        return block_diagonal([hessian, cost]), np.pad(best, ((0, self.tail_count), (0, 0)))

    def allocated(self, u: Array) -> Array:
        """The input to apply for a planned one, which round-off may have put outside U."""
        u = self._inputs.saturated(u)
        return u if self.allocation is None else self._inputs.saturated(self.allocation(u))

    def target(self, setpoint: Array, named: Mask) -> Array:
        """θ of the steady state that can be held and is nearest to the `named` entries."""
        return self.scaled_target((setpoint - self.center) / self.units, named)

    def scaled_target(self, wish: Array, named: Mask) -> Array:
        """The same for a set point that is scaled like a state."""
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

    def parameter(self, x: Array, target: Array | None) -> Array | None:
        """None for a state so far off that arithmetic with it could overflow."""
        if math.hypot(*x.tolist()) > ABSURD:
            return None
        state = (x - self.center) / self.units
        if not self.steady_count:
            return state
        return np.concatenate([state, np.zeros(self.steady_count) if target is None else target])

    def input(
        self,
        x: Array,
        target: Array | None = None,
        warm: WarmStart | None = None,
        *,
        persist: bool = True,
    ) -> Array | None:
        """The first input of the best plan, or None if there is no plan."""
        parameter = self.parameter(x, target)
        step = None if parameter is None else self.qp.step(parameter, warm, persist=persist)
        if step is None or parameter is None:
            return None
        u = self._by_parameter.dot(parameter) + self.steady_input
        if step is not self.qp.no_step:
            u += self._by_step.dot(step)
        return self.allocated(u)

    def plan(self, x: Array, target: Array | None) -> tuple[Array, Array, float] | None:
        """The states, the inputs and the cost of the best plan, in the user's units."""
        parameter = self.parameter(x, target)
        z = None if parameter is None else self.qp.solve(parameter)
        if z is None or parameter is None:
            return None
        model, design, n, size = self.model, self.design, self.model.n, self.horizon * self.model.m
        offset = self.first_input[:, n + size :] @ z[size:]
        states, moves = [parameter[:n]], []
        for correction in z[:size].reshape(self.horizon, -1):
            moves.append(offset + correction - design.K @ states[-1])
            states.append(model.A @ states[-1] + model.B @ moves[-1])
        steady = design.basis @ parameter[n:]
        s, v = np.array(states) - steady[:n], np.array(moves) - steady[n:]
        u = [self.allocated(self.steady_input + self.radius * move) for move in moves]
        if self.allocation is not None:
            v = (np.array(u) - self.allocated(self.steady(target)[1])) / self.radius
        cost = (
            np.sum(s[:-1] @ design.Q * s[:-1]) + np.sum(v @ design.R * v) + s[-1] @ design.P @ s[-1]
        )
        return (
            np.vstack([x, self.center + self.units * np.array(states[1:])]),
            np.array(u),
            float(cost),
        )
