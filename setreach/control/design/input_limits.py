"""A rare case: a steady input on or near a bound of U.

A linear gain needs room on every side of the input that it acts about, so there it keeps only a
sliver of states within U. Set-theoretic MPC then takes a gain that does not push the input towards
that bound. A tube keeps its gain, and lets the corrections go on after the horizon, as a `Tail`.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...errors import InfeasibleError
from ...numerics.arrays import Array, row_norms
from ...numerics.tolerance import DECISIVE, LEAST_CURVATURE, RELATIVE
from ...reachability.feedback import cost_to_go, spectral_radius
from ...sets import Polytope, form_of
from ..problem import Problem
from .gains import lqr_gains
from .scaled_problem import ScaledProblem

# Distances from a bound of U, in half-widths of U.
_ON_A_BOUND = 1e-3
NEAR_A_BOUND = 0.05
_CRAMPED = 0.3


def is_on_input_limit(problem: Problem) -> bool:
    """Whether the steady input leaves a gain no room on some side."""
    return bool(_slack(problem).min(initial=np.inf) < _ON_A_BOUND)


def _slack(problem: Problem) -> Array:
    H, h = problem.input_rows
    return (h - H @ problem.steady_input) / row_norms(H * problem.input_radius)


def inside_input_limits(problem: Problem) -> Problem:
    """The problem about an input just inside U. What that input does counts as a disturbance."""
    if not is_on_input_limit(problem):
        return problem
    H, h = problem.scaled_input_rows
    middle = form_of(Polytope(H, h)).frame.origin
    room = h - H @ middle
    slack = _slack(problem)
    short = slack < np.minimum(_ON_A_BOUND, room / 2)
    # It stops halfway, so that the new input still counts as on the bound.
    share = min(0.5, float((_ON_A_BOUND / 2 / (room - slack)[short]).min(initial=1.0)))
    u = problem.steady_input
    inside = u + share * (problem.input_radius * middle - u)
    return replace(problem.with_steady_input(inside), objective=problem.full_objective)


def gains_avoiding_active_input_limits(problem: Problem) -> Iterator[Array]:
    """Stabilising gains whose inputs lie in the null space of the nearest rows of U."""
    A, B = problem.scaled_model
    H, _ = problem.scaled_input_rows
    slack = _slack(problem)
    counts = {int((slack < near).sum()) for near in (_ON_A_BOUND, NEAR_A_BOUND, _CRAMPED)} - {0}
    for count in sorted(counts):
        _, singular_values, axes = np.linalg.svd(H[np.argsort(slack)[:count]])
        free = axes[int((singular_values > DECISIVE).sum()) :].T
        free *= np.abs(free) > RELATIVE
        weights = [(np.eye(len(A)), r * np.eye(len(free.T))) for r in (1.0, 0.01, 100.0)]
        with suppress(InfeasibleError):
            for K in lqr_gains(A, B @ free, weights if free.size else []):
                yield free @ K * problem.input_radius[:, None] / problem.state_radius
    if counts and spectral_radius(A) < 1 - RELATIVE:
        yield np.zeros(B.T.shape)


class Tail(NamedTuple):
    """The correction j steps after the horizon is gain loop^j η, for variables η of the plan.

    It lets a part of the last state follow a second gain, which avoids the bound. The corrections
    die out and are paid for like the others, so the proof of the band still holds.
    """

    loop: Array
    gain: Array

    @classmethod
    def none(cls, inputs: int) -> Tail:
        return cls(np.zeros((0, 0)), np.zeros((inputs, 0)))

    def cost(self, weight: Array) -> Array:
        """The matrix S for which η'Sη is the sum of c' weight c over all those corrections c."""
        return cost_to_go(self.loop, 0 * self.gain.T, self.gain, 0 * self.loop, weight)


def tail_avoiding_input_limits(model: ScaledProblem, K: Array, steady_bounds: Array) -> Tail | None:
    """The tail for the gain K; None if the steady input has room, or no gain avoids its bound."""
    if steady_bounds[model.state_count :].min(initial=np.inf) >= NEAR_A_BOUND:
        return None
    problem = model.problem
    sizes = model.moving * model.units
    sized = replace(problem, state_box=(problem.setpoint - sizes, problem.setpoint + sizes))
    for second in map(model.gain, gains_avoiding_active_input_limits(sized)):
        whole = Tail(model.A - model.B @ second, K - second)
        # Only the observable part is kept, scaled so that |η|² is the sum of the |c|².
        values, axes = np.linalg.eigh(whole.cost(np.eye(model.m)))
        is_observable = values > max(LEAST_CURVATURE * values[-1], RELATIVE**2)
        if is_observable.any():
            sizes = np.sqrt(values[is_observable])
            axes = axes[:, is_observable]
            loop = (axes * sizes).T @ whole.loop @ (axes / sizes)
            if spectral_radius(loop) < 1 - RELATIVE:
                return Tail(loop, whole.gain @ (axes / sizes))
    return None
