"""A rare case: B has a null space, as with a heater and a cooler that oppose each other.

The least input then rests on a bound of U, but a gain needs room on every side. So the sets are
built about a `steady_input` inside U. Set-theoretic MPC takes its cost about the `resting_input`,
which may lie on a bound. A tube exchanges each planned input for the least with the same effect.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ...numerics.arrays import Array, unit_rows
from ...numerics.nnls import nonnegative_fit
from ...numerics.qp import ParametricQP
from ...numerics.tolerance import DECISIVE, NEGLIGIBLE, RELATIVE, ROUNDOFF
from ...sets import Polytope, form_of
from ..problem import Objective, Problem
from .input_limits import NEAR_A_BOUND, is_on_input_limit

# Only a singular value of B below this share of the largest may be lost in the model error.
_WEAK = 0.1


def with_minimum_norm_steady_input(problem: Problem) -> Problem:
    """The problem with its cost about the least input, in units of U, that holds the set point."""
    H, h = problem.scaled_input_rows
    radius = problem.input_radius
    if len(radius) == 1 or (not problem.steady_input.any() and (h > 0).all()):
        return problem
    left, singular_values, axes = np.linalg.svd(problem.scaled_model[1])
    rank = _effective_rank(problem, singular_values, axes)
    if not 0 < rank < len(radius):
        return problem
    drift = (problem.steady_error - problem.B @ problem.steady_input) / problem.state_radius
    holding = Polytope(H, h, axes[:rank], -(left[:, :rank].T @ drift) / singular_values[:rank])
    if holding.is_empty():
        return problem
    least = holding.nearest(np.zeros(len(radius)))
    least = np.clip(radius * least * (np.abs(least) > RELATIVE), *problem.input_box) + 0.0
    slack = h - H @ (least / radius)
    if slack.min() > NEAR_A_BOUND:
        is_same = np.abs((least - problem.steady_input) / radius).max() <= DECISIVE
        return problem if is_same else problem.with_steady_input(least)
    # The multipliers of the rows of U that stop the input from shrinking further. As a price, they
    # make easing off one actuator cheaper than working against it with another.
    active = H[slack <= DECISIVE]
    null_space = axes[rank:]
    gradient = null_space @ (radius * (problem.R @ least))
    multipliers = nonnegative_fit(-null_space @ active.T, gradient)[0]
    objective = Objective(problem.Q, least, -(multipliers @ active) / radius)
    centered = problem.with_steady_input(radius * form_of(holding).frame.origin)
    return replace(centered, objective=objective)


def split_input_null_space(problem: Problem) -> tuple[Problem, Array]:
    """The problem to design a tube for, and the null space of its B: orthonormal in units of U.

    A direction that does less than the model error explains is taken out of that B.
    """
    radius = problem.input_radius
    centered = problem.with_steady_input(np.mean(problem.input_box, axis=0))
    _, singular_values, axes = np.linalg.svd(unit_rows(problem.B * radius)[0])
    rank = int((singular_values > len(radius) * ROUNDOFF).sum())
    if rank > 1 and not problem.dynamics.is_known:
        _, singular_values, ordered = np.linalg.svd(problem.scaled_model[1])
        if (effective := _effective_rank(problem, singular_values, ordered)) < rank:
            null_space = ordered[effective:].T
            B = problem.B - (problem.B * radius) @ null_space @ null_space.T / radius
            return replace(centered, B=B), null_space
    if not 0 < rank < len(radius):
        return problem, np.zeros((len(radius), 0))
    return centered if is_on_input_limit(problem) else problem, axes[rank:].T


def _effective_rank(problem: Problem, singular_values: Array, axes: Array) -> int:
    """How many of B's right singular vectors move the state by more than the model error."""
    rank = int((singular_values > RELATIVE * singular_values[0]).sum())
    center = np.append(problem.setpoint, np.mean(problem.input_box, axis=0))
    while rank > 1 and singular_values[rank - 1] < _WEAK * singular_values[0]:
        u = axes[rank - 1] * problem.input_radius
        error = problem.dynamics.model_error(center, np.append(0 * problem.setpoint, u)[:, None])
        if (np.abs(problem.B @ u) > error + RELATIVE * problem.state_radius).any():
            break
        rank -= 1
    return rank


class Allocation:
    """Control allocation: the a for which v + idle a lies in U and is least by R.

    Here v is u in half-widths of U, and `idle` is the null space of B. The nominal next state stays
    as it is, and the model error is bounded over all of U. So the guarantee, the domain and the
    band are those of the plans.
    """

    def __init__(self, problem: Problem, idle: Array, R: Array) -> None:
        self.idle = idle
        self._radius = problem.input_radius
        values, axes = np.linalg.eigh(R)
        weight = axes * np.maximum(values / (values[-1] or 1.0), DECISIVE) @ axes.T
        hessian = idle.T @ weight @ idle
        best = -np.linalg.solve(hessian, idle.T @ weight).astype(float)
        H, h = problem.scaled_input_rows
        self.qp = ParametricQP(hessian, best, H @ idle, H, h)

    def __call__(self, u: Array) -> Array:
        v = u / self._radius
        shift = self.qp.solve(v, persist=False)
        if shift is None:  # at full effect, no other input is left
            return u
        least = v + self.idle.dot(shift)
        # An actuator that is off is so exactly.
        return np.where(np.abs(least) > NEGLIGIBLE, self._radius * least, 0.0)
