"""The cost J(x, u) of one step, in the form that the online solvers need."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from ..numerics.arrays import Array, Mask
from ..numerics.tolerance import CHEAP_INPUT, LEAST_CURVATURE

if TYPE_CHECKING:
    from .problem import Problem

# A price may put the cheapest input this many half-widths outside U. More would cost accuracy.
_FARTHEST = 100


class Objective(NamedTuple):
    """The cost e'Pe + v'Rv + 2 price'v, for the next state's error e and v = u - resting_input."""

    P: Array
    resting_input: Array
    price: Array


class StepCost:
    """The problem's `objective`, or else Q on the nominal next state and R on the input.

    For u = F x + g + S y the cost is a constant plus a multiple of |y|², so the cheapest input that
    meets some constraints is the one with the shortest y. S is scaled so that U has size about 1.
    """

    def __init__(self, problem: Problem) -> None:
        P, self._resting_input, price = problem.full_objective
        self._radius = problem.input_radius
        self._A = problem.A
        self._weighted_B = problem.B.T @ P
        self._drift = problem.resting_error - problem.A @ problem.setpoint
        self._hessian = self._weighted_B @ problem.B + problem.R

        free = np.ones(len(self._radius), dtype=bool)
        inverse, self.S, is_exact = self._factor(free)
        self.F = -inverse @ self._weighted_B @ problem.A
        self._price = price / max(1.0, np.abs(inverse @ price / self._radius).max() / _FARTHEST)
        self.g = self._resting_input - inverse @ self._weighted_B @ self._drift
        self.g -= inverse @ self._price

        # No solver can weigh inputs whose costs lie more than about ten digits apart. The costly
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
        is_exact = bool(values[0] >= least)
        values = np.maximum(values, least)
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
            gradient += self._hessian @ (u - self._resting_input) + self._price
            found = nearest(u, u - inverse @ gradient, S)
            u = u if found is None else found
        return u
