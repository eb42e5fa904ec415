"""The cost J(x, u) of one step, in the form that the online solvers need."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ..numerics.arrays import Array, Mask
from ..numerics.tolerance import CHEAP_INPUT, LEAST_CURVATURE

if TYPE_CHECKING:
    from .problem import Problem


class StepCost:
    """Q on the nominal next state and R on the input, both taken about the set point.

    For u = F x + g + S y the cost is a constant plus a multiple of |y|², so the cheapest input that
    meets some constraints is the one with the shortest y. S is scaled so that U has size about 1.
    """

    def __init__(self, problem: Problem) -> None:
        self._radius, self._steady_input = problem.input_radius, problem.steady_input
        self._A, self._weighted_B = problem.A, problem.B.T @ problem.Q
        self._drift = problem.steady_error - problem.A @ problem.setpoint
        self._hessian = self._weighted_B @ problem.B + problem.R

        free = np.ones(len(self._radius), dtype=bool)
        inverse, self.S, is_exact = self._factor(free)
        self.F = -inverse @ self._weighted_B @ problem.A
        self.g = problem.steady_input - inverse @ self._weighted_B @ self._drift

        # No solver can weigh inputs whose costs lie more than about ten digits apart. The dear
        # inputs are then settled first, and the cheap ones afterwards with the others held fixed.
        self.later_rounds: list[tuple[Array, Array]] = []
        weights = self._hessian.diagonal() * self._radius**2
        while not is_exact:
            free = weights < CHEAP_INPUT * weights[free].max()
            if not (weights[free] > 0).any():
                break
            inverse, S, is_exact = self._factor(free)
            self.later_rounds.append((inverse, S))

    def _factor(self, free: Mask) -> tuple[Array, Array, bool]:
        """The inverse Hessian and S for the `free` inputs, and whether no curvature was added."""
        radius = self._radius[free]
        values, axes = np.linalg.eigh(radius[:, None] * self._hessian[free][:, free] * radius)
        # Where the cost does not care, a little curvature keeps the input near the steady one.
        least = LEAST_CURVATURE * values[-1] if values[-1] > 0 else 1.0
        is_exact, values = bool(values[0] >= least), np.maximum(values, least)
        root = np.zeros((len(free), len(values)))
        root[free] = radius[:, None] * axes / np.sqrt(values)
        return root @ root.T, root * (values[0] * values[-1]) ** 0.25, is_exact

    def settle_cheap_inputs(
        self, x: Array, u: Array, nearest: Callable[[Array, Array, Array], Array | None]
    ) -> Array:
        """Improve the feasible input u in each of the `later_rounds`.

        ``nearest(u, best, S)`` returns the feasible best + S y with the shortest y, or None.
        """
        for inverse, S in self.later_rounds:
            gradient = self._weighted_B @ (self._A @ x + self._drift)
            gradient += self._hessian @ (u - self._steady_input)
            found = nearest(u, u - inverse @ gradient, S)
            u = u if found is None else found
        return u
