"""Convergence to the set point, for a controller that has a weight Q.

With Riccati's weight P on the next state, the cheapest input is LQR's wherever no constraint binds.
Where one binds, that input could keep the state circling in the terminal set. It is then corrected,
always by mixing pairs (x, u) that are safe, so that the guarantee never rests on this file.

Below, e is the state less the set point.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ...errors import InfeasibleError
from ...numerics.arrays import Array
from ...numerics.tolerance import DECISIVE, NEGLIGIBLE, RELATIVE
from ...reachability.feedback import cost_to_go, lqr_gain, spectral_radius
from ..problem import Objective, Problem
from ..saved import Saved
from .step_qp import Law

_SAVED_NAMES = ("calm", "value", "allowed")
_LEAST_DESCENT = 0.5  # the share of the terminal gain's progress that each step must make
_UNWEIGHTED = 0.01  # the weight of what Q leaves out, as a share of the least that it puts on X


def with_riccati_weight(problem: Problem) -> Problem:
    """The problem with LQR's cost to go on the next state; unchanged if there is no LQR gain."""
    for Q, R in _weights(problem):
        with suppress(InfeasibleError):
            P = cost_to_go(problem.A, problem.B, lqr_gain(problem.A, problem.B, Q, R), Q, R)
            return replace(problem, objective=problem.full_objective._replace(P=P))
    return problem


def _weights(problem: Problem) -> Iterator[tuple[Array, Array]]:
    """Q and R, and then ones that leave out no state, and no input."""
    Q = problem.Q
    R = problem.R
    yield Q, R
    yield (Q := _definite(problem)), R
    least = (Q.diagonal() * problem.state_radius**2).min()
    yield Q, R + np.diag(DECISIVE * np.maximum(R.diagonal(), least / problem.input_radius**2))


def _definite(problem: Problem) -> Array:
    """Q, with a little weight on every state if it is singular."""
    Q = problem.Q
    squares = problem.state_radius**2
    given = Q.diagonal() > 0
    weights = np.where(given, Q.diagonal(), (Q.diagonal() * squares)[given].min() / squares)
    is_definite = np.linalg.eigvalsh(Q / np.sqrt(np.outer(weights, weights)))[0] > DECISIVE
    return Q if is_definite else Q + _UNWEIGHTED * np.diag(weights)


class Settling(NamedTuple):
    """The numbers that decide when and how an input is corrected in the terminal set."""

    lqr_ellipsoid: Array | None
    """Where e' lqr_ellipsoid e <= 1, the law is LQR for ever, and needs no correction."""
    value: Array | None
    """The cost to go under a gain that holds the terminal set; None if no gain does."""
    allowed: Array | None
    """The next state's `value` may be at most e' allowed e."""

    @classmethod
    def of(cls, problem: Problem, K: Array | None, rows: Array, slack: Array) -> Settling:
        """K holds the terminal set. An e with rows e <= slack is in it, whatever disturbs it."""
        Q = _definite(problem)
        R = problem.R
        ellipsoid = _unconstrained_lqr_ellipsoid(problem, rows, slack)
        if K is None:
            return cls(ellipsoid, None, None)
        value = cost_to_go(problem.A, problem.B, K, Q, R)
        return cls(ellipsoid, value, value - _LEAST_DESCENT * (Q + K.T @ R @ K))

    def to_saved(self) -> dict[str, Any]:
        return dict(zip(_SAVED_NAMES, self, strict=True))

    @classmethod
    def from_saved(cls, saved: Saved, n: int) -> Settling:
        items = [saved[name] for name in _SAVED_NAMES]
        settling = cls(*(None if item.value is None else item.array(n, n) for item in items))
        saved.require((settling.value is None) == (settling.allowed is None), "complete")
        return settling

    def steepest(self, problem: Problem) -> Problem:
        """The problem whose cheapest input lowers `value` most."""
        assert self.value is not None
        objective = Objective(self.value, problem.resting_input, 0 * problem.resting_input)
        return replace(problem, R=0 * problem.R, objective=objective)

    def is_unconstrained(self, e: Array) -> bool:
        return self.lqr_ellipsoid is not None and bool(e.dot(self.lqr_ellipsoid).dot(e) <= 1)

    def descending(self, problem: Problem, x: Array, u: Array, steepest: Law) -> Array:
        """The input u, moved towards the `steepest` one just as far as `allowed` demands.

        The gain's own input is safe and makes twice that progress, so the steepest does too.
        """
        assert self.value is not None and self.allowed is not None
        e = x - problem.setpoint
        following = problem.A.dot(e) + problem.B.dot(u - problem.resting_input)
        gradient = self.value.dot(following)
        excess = following.dot(gradient) - e.dot(self.allowed).dot(e)
        best = None if excess <= 0 or self.is_unconstrained(e) else steepest(x)
        if best is None:
            return u
        change = problem.B.dot(best - u)
        curvature = change.dot(self.value).dot(change)
        slope = -change.dot(gradient)
        if slope <= 0:
            return u
        root = np.sqrt(max(slope**2 - curvature * excess, 0.0))
        mixed: Array = u + min(excess / (slope + root), 1.0) * (best - u)
        return np.clip(mixed, *problem.input_box)

    def contracting(self, problem: Problem, x: Array, u: Array, gauge: Array, hold: Law) -> Array:
        """The input for the state on the edge of the terminal set behind x, scaled down to x.

        The set is gauge e <= 1. The edge state is led strictly inside it, so without disturbances
        the smallest copy of the set that holds the state shrinks with each step.
        """
        e = x - problem.setpoint
        rest = problem.resting_input
        size = float(gauge.dot(e).max())
        if not RELATIVE < size < 1 or self.is_unconstrained(e):
            return u
        on_edge = hold(problem.setpoint + e / size)
        return u if on_edge is None else np.clip(rest + size * (on_edge - rest), *problem.input_box)


def _unconstrained_lqr_ellipsoid(problem: Problem, rows: Array, slack: Array) -> Array | None:
    """The largest level set of LQR's cost to go on which LQR meets the `rows` and U."""
    K = -problem.cost.F
    H, h = problem.input_rows
    rows = np.vstack([rows, -H @ K])
    slack = np.append(slack, h - H @ problem.resting_input)
    is_stable = spectral_radius(problem.A - problem.B @ K) < 1 - RELATIVE
    if not is_stable or (slack <= NEGLIGIBLE * np.abs(rows) @ problem.state_radius).any():
        return None
    P = cost_to_go(problem.A, problem.B, K, _definite(problem), problem.R)
    sizes = P.diagonal() ** -0.5
    scaled = rows * sizes / slack[:, None]
    reach = (scaled.T * np.linalg.solve(P * np.outer(sizes, sizes), scaled.T)).sum(axis=0)
    # The factor keeps the level set clear of the margins that the online step leaves.
    return 1.01 * reach.max() * P
