"""The problem about its set point, in units in which every signal is of size about 1."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np
from scipy.linalg import null_space

from ...numerics.arrays import Array, Mask, row_norms, unit_rows
from ...numerics.linalg import block_diagonal
from ...numerics.tolerance import (
    FEASIBILITY_TOLERANCE,
    MARGIN,
    NEGLIGIBLE,
    PLAN_MARGIN,
    RELATIVE,
    ROUNDOFF,
    SOLVER,
)
from ...reachability.dynamics import zonotope_if_box
from ...reachability.feedback import lqr_gain_of_pairs, steady_state
from ...sets import ConvexSet, Zonotope, form_of
from ..problem import Problem
from ..sizes import half_widths, state_sizes


class ScaledProblem:
    """(T1): s+ = A s + B v + d, with d in D, under the constraints rows @ [s; v] <= bounds.

    Here x = setpoint + units s and u = steady input + radius v, where `radius` holds the
    half-widths of U. D is W about its centre, plus the box E of half-widths `error` for the model
    error. The first `state_count` rows are those of X. Those of U follow, and then the last
    `move_count`, which are those of dU.

    The set point is taken to be an equilibrium. If it is not, move to one with `about`, or start
    from `with_drift`. Throughout the design, a variable named `model` is one of these problems.
    """

    def __init__(self, problem: Problem, units: Array, error: Array) -> None:
        self.problem = problem
        self.units = units
        self.error = error
        self.radius = problem.input_radius
        self.n, self.m = problem.B.shape
        self.A = problem.A * units / units[:, None]
        self.B = problem.B * self.radius / units[:, None]
        H_x, h_x = problem.state_rows
        H_u, h_u = problem.input_rows
        self.rows, lengths = unit_rows(block_diagonal([H_x * units, H_u * self.radius]))
        slack = np.append(h_x - H_x @ problem.setpoint, h_u - H_u @ problem.steady_input)
        self.bounds: Array = slack / lengths
        self.state_count = len(h_x)
        self.move_count = 0
        if problem.move_rows is not None:
            self._add_move_rows(*problem.move_rows)
        # Far from the origin, the round-off of a step is a disturbance to reckon with.
        terms = np.abs(problem.A) @ np.abs(problem.setpoint) + np.abs(problem.setpoint)
        self._roundoff = ROUNDOFF / 4 * (terms + np.abs(problem.B) @ np.abs(problem.steady_input))

    def _add_move_rows(self, H: Array, h: Array) -> None:
        problem = self.problem
        # A tight limit gets the bound 1, so that margins and shares are those of dU itself.
        lengths = np.minimum(h, row_norms(H * self.radius))
        move = problem.steady_input - problem.setpoint[problem.sensing.steering.last_input]
        self.rows = np.vstack([self.rows, (H * self.radius) @ self.moves / lengths[:, None]])
        self.bounds = np.append(self.bounds, (h - H @ move) / lengths)
        self.move_count = len(h)

    @cached_property
    def moves(self) -> Array:
        """The map from (s, v) to v less the last input; zero if the state does not hold that."""
        last = self.problem.sensing.steering.last_input
        if last is None:
            return np.zeros((self.m, self.n + self.m))
        on_state = np.eye(self.n)[last] * self.units / self.radius[:, None]
        return np.hstack([-on_state, np.eye(self.m)])

    def stage_weight(self, Q: Array, R: Array, dR: Array) -> Array:
        """The cost of one step, as a matrix on (s, v)."""
        return block_diagonal([Q, R]) + self.moves.T @ dR @ self.moves

    def lqr_gain(self, Q: Array, R: Array, dR: Array) -> Array:
        return lqr_gain_of_pairs(self.A, self.B, self.stage_weight(Q, R, dR))

    @classmethod
    def with_drift(cls, problem: Problem, error: Array | float = 0.0) -> ScaledProblem:
        """In units of X, where what moves the plant off its set point counts as a disturbance."""
        return cls(problem, problem.state_radius, error + np.abs(problem.steady_error))

    def about(self, pair: Array) -> ScaledProblem:
        """The same problem, measured from the equilibrium `pair` = (s, v)."""
        moved = replace(
            self.problem,
            setpoint=self.problem.setpoint + self.units * pair[: self.n],
            steady_input=self.problem.steady_input + self.radius * pair[self.n :],
            steady_error=np.zeros(self.n),
        )
        return ScaledProblem(moved, self.units, self.error)

    def support(self, directions: Array) -> Array:
        """h_D, the support of the disturbance set."""
        if not len(directions):
            return np.zeros(0)
        normals = directions / self.units
        h_W = form_of(self.problem.system.W).support(normals)
        h_W = h_W - normals @ self.problem.disturbance_center
        return h_W + np.abs(normals) @ (self.error + self._roundoff)

    def disturbances(self, error: Array) -> ConvexSet:
        """D for this model error, as a set in the user's units."""
        W = zonotope_if_box(self.problem.system.W) - self.problem.disturbance_center
        return W + Zonotope(0 * error, np.diag(error)) if error.any() else W

    @property
    def is_disturbed(self) -> bool:
        return bool(self.error.any() or self.problem.disturbance_radius.any())

    def margins(self, tracking: bool) -> tuple[float, float]:
        """What a tube's plan keeps in reserve after its first step, and what each step adds.

        So each step frees a little, which absorbs the solver's tolerance in the one before. Without
        noise the margins are the least that will do, so that plans are those of plain MPC.
        """
        if tracking and self.is_unlimited.any():
            # The domain then holds states so large that an input's round-off exceeds the tolerance.
            return FEASIBILITY_TOLERANCE, MARGIN / 2
        return (FEASIBILITY_TOLERANCE, PLAN_MARGIN) if self.is_disturbed else (0.0, 2 * SOLVER)

    def closed_rows(self, K: Array) -> Array:
        """The rows of X and U on s alone, in the closed loop v = -K s."""
        return self.rows[:, : self.n] - self.rows[:, self.n :] @ K

    def stage_rows(self, K: Array) -> Array:
        """The rows on (s, c) under v = -K s + c."""
        return np.hstack([self.closed_rows(K), self.rows[:, self.n :]])

    def gain(self, K: Array) -> Array:
        """A gain of the user's in these units."""
        return K * self.units / self.radius[:, None]

    def user_gain(self, K: Array) -> Array:
        """The inverse of `gain`."""
        return K * self.radius[:, None] / self.units

    def state_weight(self, Q: Array) -> Array:
        return Q * np.outer(self.units, self.units)

    def input_weight(self, R: Array) -> Array:
        return R * np.outer(self.radius, self.radius)

    @cached_property
    def farthest(self) -> Array:
        """How far each state can be from the set point within X; it may be infinite."""
        problem = self.problem
        box = problem.X.bounds() if problem.dynamics.is_known else problem.state_box
        return problem.radius_around(box) / self.units

    @cached_property
    def moving(self) -> Array:
        """How far inputs and disturbances move each state in a few steps, within X."""
        return state_sizes(self.problem.system, self.problem.X, self.problem.U, 1.0) / self.units

    @cached_property
    def is_unlimited(self) -> Mask:
        """The states that X does not bound, or only so far out that it makes no difference."""
        return half_widths(self.problem.X) > self.units

    @cached_property
    def equilibria(self) -> tuple[Array, Array]:
        """All pairs (s, v) at rest: one of them, and an orthonormal basis of the differences."""
        at_rest, lengths = unit_rows(np.hstack([self.A - np.eye(self.n), self.B]))
        drift = self.problem.steady_error / self.units
        one = np.linalg.lstsq(at_rest, -drift / lengths, NEGLIGIBLE)[0].astype(float)
        basis = np.linalg.svd(at_rest)[2][self.n :].T
        return one, np.where(np.abs(basis) > NEGLIGIBLE / 100, basis, 0.0)

    # Loads: a steady disturbance of each signal, and then each measured input less its usual value

    @cached_property
    def _load_effects(self) -> tuple[Array, Array]:
        sensing = self.problem.sensing
        effects = np.hstack([np.eye(self.n, sensing.size), sensing.steering.measured_B])
        columns, lengths = unit_rows(effects.T / self.units)
        return columns.T, 1 / lengths

    @property
    def L(self) -> Array:
        """The load ℓ adds L ℓ to the next state. Each column has length 1."""
        return self._load_effects[0]

    @property
    def load_units(self) -> Array:
        return self._load_effects[1]

    def load_response(self, K: Array) -> Array:
        """The Z for which a load moves the rest (s, v) of the gain by Z ℓ."""
        return np.vstack([np.eye(self.n), -K]) @ steady_state(self.A - self.B @ K, self.L)

    def loaded_equilibria(self) -> Array:
        """An orthonormal basis of the pairs (s, v) that are at rest under some load."""
        unloaded = null_space(self.L.T, RELATIVE).T
        if not len(unloaded):
            return np.eye(self.n + self.m)
        at_rest = unit_rows(unloaded @ np.hstack([self.A - np.eye(self.n), self.B]))[0]
        basis = np.linalg.svd(at_rest)[2][len(at_rest) :].T
        return np.where(np.abs(basis) > NEGLIGIBLE / 100, basis, 0.0)
