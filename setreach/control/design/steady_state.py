"""The steady state that is nearest to a set point, among those that can be held."""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array, Mask
from ...numerics.qp import ParametricQP
from ...numerics.tolerance import DECISIVE, LEAST_CURVATURE, RELATIVE
from .scaled_problem import ScaledProblem


def nearest_steady_pair(model: ScaledProblem, Q: Array, named: Mask) -> Array | None:
    """The nearest equilibrium (s, v) in X × U, with no room for a tube; None if there is none."""
    origin, basis = model.equilibria
    # A state that no input moves may have no rest at all.
    drift = model.problem.steady_error / model.units
    miss = np.hstack([model.A - np.eye(model.n), model.B]) @ origin + drift
    if np.abs(miss).max() > DECISIVE * np.abs(drift).max() + RELATIVE:
        return None
    theta = SteadyStates(model, Q, named, model.bounds, basis).nearest(np.zeros(model.n))
    return None if theta is None else origin + basis @ theta


class SteadyStates:
    """The pairs at rest, origin + basis θ, that meet the problem's rows within `bounds`.

    Distance is measured by Q, on the states that are `named`. Ties go to the nearest in units of
    X, and then to the pair whose other entries are nearest to those of the problem. On a rig with
    more inputs than outputs they go to the least input instead, so that actuators do not fight.

    With the `response` Z to a load, the parameter is (set point, ℓ̂, ℓ). The pair that is measured
    against the set point then has Z ℓ̂ added, and the pair that must meet the rows has Z ℓ added.
    """

    def __init__(
        self,
        model: ScaledProblem,
        Q: Array,
        named: Mask,
        bounds: Array,
        basis: Array,
        response: Array | None = None,
    ) -> None:
        origin = model.equilibria[0]
        Z = basis[:, :0] if response is None else response
        weight = Q * np.outer(named, named)
        weight = weight / (weight.diagonal().max() or 1.0) + DECISIVE * np.diag(named)
        weight /= weight.diagonal().max() or 1.0
        values, axes = np.linalg.eigh(weight)
        on_states = (axes * np.sqrt(np.maximum(values, 0.0))).T * named
        main = np.hstack([on_states, np.zeros((model.n, model.m))])
        free = 1.0 * ~named
        preferred = 0 * origin
        sensing = model.problem.sensing
        if model.n > sensing.size and model.m > sensing.size:
            free *= sensing.signals  # the past only repeats the outputs and the inputs
            preferred[model.n :] = -model.problem.steady_input / model.radius
        ties = np.diag(LEAST_CURVATURE**0.5 * np.append(free, np.ones(model.m)))
        fit = np.vstack([main, ties]) @ basis
        inverse = np.linalg.pinv(fit).astype(float)
        best = inverse @ np.vstack([main, ties])
        for _ in range(3):  # this takes out the slight pull of what should only break ties
            best += inverse[:, : model.n] @ (main - main @ basis @ best)
        # The QP finds the step from the θ that would suit the problem's own set point.
        self.start: Array = best @ (preferred - origin)
        self.qp = ParametricQP(
            fit.T @ fit,
            np.hstack([best[:, : model.n] * named, -best @ Z, 0 * best @ Z]),
            model.rows @ basis,
            np.hstack([np.zeros((len(bounds), model.n + Z.shape[1])), model.rows @ Z]),
            bounds - model.rows @ (origin + basis @ self.start),
        )

    def nearest(self, parameter: Array) -> Array | None:
        """θ for a finite set point in the problem's units; None if no pair can be held."""
        step = self.qp.solve(parameter)
        return None if step is None else self.start + step

    def ideal(self, parameter: Array) -> Array:
        """The same without the constraints."""
        return self.start + self.qp.best.dot(parameter)
