"""The steady state that is nearest to a set point, among those that can be held under a load."""

from __future__ import annotations

import math

import numpy as np

from ...numerics.arrays import Array, Mask
from ...numerics.qp import ParametricQP
from ...numerics.tolerance import DECISIVE, LEAST_CURVATURE, RELATIVE
from ...reachability.feedback import spectral_radius, time_constant
from ..sensing import OutputSensing
from .scaled_problem import ScaledProblem

_SLOWEST_RATE = 0.02
_FASTEST_RATE = 0.1
_RATES_ON_A_RIG = (0.3, 0.15, 0.07)
_GAIN_MARGIN = 1.4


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
        if math.hypot(*parameter.tolist()) < self.qp.free_radius:  # the quicker test in a loop
            return self.ideal(parameter)
        step = self.qp.solve(parameter)
        return None if step is None else self.start + step

    def ideal(self, parameter: Array) -> Array:
        """The same without the constraints."""
        return self.start + self.qp.best.dot(parameter)


class LoopWithEstimate:
    """The linear closed loop of a tracking controller, on (s, the estimate of the load).

    The estimate moves the wanted steady state, which adds `against_load` times it to the input.
    """

    def __init__(self, model: ScaledProblem, K: Array, basis: Array, states: SteadyStates) -> None:
        n, m = model.B.shape
        p = model.problem.sensing.size
        self._model = model
        self.against_load: Array = np.hstack([K, np.eye(m)]) @ basis @ states.qp.best[:, n : n + p]
        self._pair = np.vstack([np.eye(n, n + p), np.hstack([-K, self.against_load])])
        # An estimate that outruns the loop would excite what the model lacks. A rig's model holds
        # the lags that its log shows, so there it may be quicker, if that leaves a gain margin.
        if isinstance(model.problem.sensing, OutputSensing):
            rate = next(filter(self._has_gain_margin, _RATES_ON_A_RIG), _SLOWEST_RATE)
        else:
            speed = 1 / time_constant(model.A - model.B @ K)
            rate = float(np.clip(speed, _SLOWEST_RATE, _FASTEST_RATE))
        self.rate = rate
        """The weight of each residual in the estimate."""
        self.A, self.inflow = self._matrices(rate)

    def _matrices(self, rate: float) -> tuple[Array, Array]:
        """The loop, and how a disturbance of s enters it."""
        n = self._model.n
        p = self.against_load.shape[1]
        of_state = np.hstack([self._model.A, self._model.B]) @ self._pair
        loop = np.vstack([of_state, (1 - rate) * np.eye(p, n + p, n)])
        return loop, np.vstack([np.eye(n), rate * np.eye(p, n)])

    def _has_gain_margin(self, rate: float) -> bool:
        """Whether the loop stays stable if all inputs, past ones too, move the outputs further."""
        sensing = self._model.problem.sensing
        p = sensing.size
        loop, inflow = self._matrices(rate)
        of_inputs = np.hstack([self._model.A, self._model.B])[:p]
        of_inputs[:, : p * (sensing.sample_memory + 1)] = 0.0
        excess = (_GAIN_MARGIN - 1) * inflow[:, :p] @ of_inputs @ self._pair
        return spectral_radius(loop + excess) < 1
