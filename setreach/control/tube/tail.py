"""Corrections that go on after the horizon, for a steady input near the edge of U.

There the gain alone keeps the input in U from a sliver of states only. So a part of the last state
may follow a second gain, which spares that edge. What this takes is a sequence of corrections to
the first gain that dies out. It is paid for like the others, so the proof of the band still holds.
"""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array
from ...numerics.tolerance import LEAST_CURVATURE, RELATIVE
from ...reachability.feedback import spectral_radius
from ..least_effort import sparing_gains
from ..plans import cost_to_go
from .scaled import ScaledProblem

# The tail is for a steady input that the tube leaves less than this many half-widths of U.
_CRAMPED = 0.05


class Tail(NamedTuple):
    """The correction j steps after the horizon is gain loop^j η, for variables η of the plan."""

    loop: Array
    gain: Array

    @classmethod
    def none(cls, inputs: int) -> Tail:
        return cls(np.zeros((0, 0)), np.zeros((inputs, 0)))

    def cost(self, weight: Array) -> Array:
        """The matrix S for which η'Sη is the sum of c' weight c over all those corrections c."""
        return cost_to_go(self.loop, 0 * self.gain.T, self.gain, 0 * self.loop, weight)


def sparing_tail(model: ScaledProblem, K: Array, steady_bounds: Array) -> Tail | None:
    """The tail for the gain K; None if the steady input has room, or no gain spares its edge."""
    if steady_bounds[model.state_count :].min() >= _CRAMPED:
        return None
    problem, sizes = model.problem, model.moving * model.units
    sized = replace(problem, state_box=(problem.setpoint - sizes, problem.setpoint + sizes))
    for sparing in map(model.gain, sparing_gains(sized)):
        whole = Tail(model.A - model.B @ sparing, K - sparing)
        # Only what shows in the corrections is kept, scaled so that |η|² is the sum of their |c|².
        values, axes = np.linalg.eigh(whole.cost(np.eye(model.m)))
        shows = values > max(LEAST_CURVATURE * values[-1], RELATIVE**2)
        if shows.any():
            sizes, axes = np.sqrt(values[shows]), axes[:, shows]
            loop = (axes * sizes).T @ whole.loop @ (axes / sizes)
            if spectral_radius(loop) < 1 - RELATIVE:
                return Tail(loop, whole.gain @ (axes / sizes))
    return None
