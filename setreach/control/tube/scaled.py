"""The problem about its set point, in units in which every signal is of size about 1."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from ...numerics.arrays import Array, Mask, unit_rows
from ...numerics.linear import block_diagonal
from ...numerics.tolerance import FEASIBILITY_TOLERANCE, NEGLIGIBLE, PLAN_MARGIN, ROUNDOFF, SOLVER
from ...sets import ConvexSet, Zonotope, form_of, set_of
from ...sets.measure import as_zonotope
from ..problem import Problem
from ..sizes import half_widths, state_sizes
from ..terminal import disturbance_support


class ScaledProblem:
    """s+ = A s + B v + drift + d, with rows (s, v) <= bounds.

    Here x = setpoint + units s and u = steady input + radius v, where `radius` holds the
    half-widths of U. The disturbance d is W about its centre, plus a box for the model `error`.
    """

    def __init__(self, problem: Problem, units: Array, error: Array) -> None:
        self.problem, self.units, self.error = problem, units, error
        self.radius, (self.n, self.m) = problem.input_radius, problem.B.shape
        self.A = problem.A * units / units[:, None]
        self.B = problem.B * self.radius / units[:, None]
        self.drift = problem.steady_error / units
        (Hx, hx), (Hu, hu) = problem.state_rows, problem.input_rows
        self.rows, lengths = unit_rows(block_diagonal([Hx * units, Hu * self.radius]))
        slack = np.append(hx - Hx @ problem.setpoint, hu - Hu @ problem.steady_input)
        self.bounds: Array = slack / lengths
        self.state_count = len(hx)
        self._at_rest = replace(problem, steady_error=0 * units)
        # Far from the origin, the round-off of a step is a disturbance to reckon with.
        terms = np.abs(problem.A) @ np.abs(problem.setpoint) + np.abs(problem.setpoint)
        self._roundoff = ROUNDOFF / 4 * (terms + np.abs(problem.B) @ np.abs(problem.steady_input))

    def about(self, pair: Array) -> ScaledProblem:
        """The same problem, measured from the steady state and input `pair`."""
        setpoint = self.problem.setpoint + self.units * pair[: self.n]
        steady_input = self.problem.steady_input + self.radius * pair[self.n :]
        moved = replace(self._at_rest, setpoint=setpoint, steady_input=steady_input)
        return ScaledProblem(moved, self.units, self.error)

    def support(self, directions: Array) -> Array:
        """The support of the disturbance."""
        if not len(directions):
            return np.zeros(0)
        error = self.error + self._roundoff
        return disturbance_support(self._at_rest, error, directions / self.units)

    def disturbances(self, error: Array) -> ConvexSet:
        """W about its centre plus the box of this model error, in the user's units."""
        W = self.problem.system.W
        zonotope = as_zonotope(form_of(W))
        W = (
            W if zonotope is None else set_of(zonotope, Zonotope)
        ) - self.problem.disturbance_center
        return W + Zonotope(0 * error, np.diag(error)) if error.any() else W

    @property
    def margins(self) -> tuple[float, float]:
        """What a plan keeps in reserve after its first step, and what each step adds to that.

        So each step frees a little, which absorbs the solver's tolerance in the one before. Without
        noise the margins are the least that will do, so that plans are those of plain MPC.
        """
        is_disturbed = self.error.any() or self.problem.disturbance_radius.any()
        return (FEASIBILITY_TOLERANCE, PLAN_MARGIN) if is_disturbed else (0.0, 2 * SOLVER)

    def closed_rows(self, K: Array) -> Array:
        """The rows on s under v = -K s."""
        return self.rows[:, : self.n] - self.rows[:, self.n :] @ K

    def gain(self, K: Array) -> Array:
        """A gain of the user's in these units."""
        return K * self.units / self.radius[:, None]

    def state_weight(self, Q: Array) -> Array:
        return Q * np.outer(self.units, self.units)

    def input_weight(self, R: Array) -> Array:
        return R * np.outer(self.radius, self.radius)

    @cached_property
    def farthest(self) -> Array:
        """How far each state can be from the set point within X; it may be infinite."""
        problem = self.problem
        box = problem.X.bounds() if problem.dynamics.is_known else problem.state_box
        reach: Array = np.abs(np.array(box) - problem.setpoint).max(axis=0)
        return reach / self.units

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
        one = np.linalg.lstsq(at_rest, -self.drift / lengths, NEGLIGIBLE)[0].astype(float)
        basis = np.linalg.svd(at_rest)[2][self.n :].T
        return one, np.where(np.abs(basis) > NEGLIGIBLE / 100, basis, 0.0)
