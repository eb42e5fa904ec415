"""Control allocation: of all inputs in U with the planned effect, the least is applied.

The tube's gain needs room on every side of the steady input, so plans run opposed actuators against
each other. The exchange leaves the nominal next state as it is, and the model error is bounded over
all of U. So the guarantee, the domain and the band are those of the plans.
"""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array
from ...numerics.parametric import ParametricQP
from ...numerics.tolerance import DECISIVE, NEGLIGIBLE
from ..least_effort import scaled_input_rows
from ..problem import Problem


class Allocation:
    """The a for which v + idle a lies in U and is least by R, where v is u in half-widths of U."""

    def __init__(self, problem: Problem, idle: Array, R: Array) -> None:
        values, axes = np.linalg.eigh(R)
        weight = axes * np.maximum(values / (values[-1] or 1.0), DECISIVE) @ axes.T
        (H, h), hessian = scaled_input_rows(problem), idle.T @ weight @ idle
        best = -np.linalg.solve(hessian, idle.T @ weight).astype(float)
        self.idle, self._radius = idle, problem.input_radius
        self.qp = ParametricQP(hessian, best, H @ idle, H, h)

    def __call__(self, u: Array) -> Array:
        v = u / self._radius
        shift = self.qp.solve(v, persist=False)
        if shift is None:  # at full effect, no other input is left
            return u
        least = v + self.idle.dot(shift)
        # An actuator that is off is so exactly.
        return np.where(np.abs(least) > NEGLIGIBLE, self._radius * least, 0.0)
