"""What a tube controller remembers in a loop: the warm start, the set point and the offset."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...numerics.arrays import Array
from ...numerics.qp import WarmStart
from ...numerics.tolerance import ABSURD, LEAST_BELIEVED_OFFSET
from ...reachability.feedback import spectral_radius
from ..loop import RunningLaw

if TYPE_CHECKING:
    from .mpc import TubeMPC

# Each step moves the estimate of the offset by a share that follows the loop's own speed.
_SLOWEST_RATE = 0.02
_FASTEST_RATE = 0.1
# A residual that the system does not allow counts up to this many times the disturbance, plus this
# share of X. That limit doubles while the residuals keep passing it, so a kick is soon forgotten
# and a lasting offset is soon believed.
_BELIEVED_DISTURBANCES = 3.0
_BELIEVED_SHARE = LEAST_BELIEVED_OFFSET


class RunningTube(RunningLaw):
    def __init__(self, mpc: TubeMPC) -> None:
        super().__init__(mpc)
        self._planner = mpc._planner
        self._warm = WarmStart()
        self._was_inside = True
        self._target: Array | None = None

    def input(self, x: Array) -> Array | None:
        # On the way back from outside, a state on the very edge is not worth a slow second look.
        u = self._planner.input(x, self._target, self._warm, persist=self._was_inside)
        self._was_inside = u is not None
        return u

    def allocated(self, u: Array) -> Array:
        return self._planner.allocated(u)

    def steady(self) -> tuple[Array, Array]:
        return self._planner.steady(self._target)


class RunningTracker(RunningTube):
    """Aims past the set point by what a lasting disturbance would add to the state.

    The guarantee holds for any sequence of set points, so a wrong estimate cannot harm it.
    """

    def __init__(self, mpc: TubeMPC) -> None:
        super().__init__(mpc)
        planner = self._planner
        model = self._planner.model
        self._wish = (mpc._setpoint - planner.center) / planner.units
        self._named = mpc._named
        self._given = b""
        loop = model.A - model.B @ planner.local_gain
        loop = loop if spectral_radius(loop) < 1 else planner.A_K
        rate = np.clip(1 - spectral_radius(loop), _SLOWEST_RATE, _FASTEST_RATE)
        self._rate = np.full(model.n, rate)  # NumPy multiplies two arrays quicker
        self._effect = np.linalg.inv(np.eye(model.n) - loop) / model.units
        self._offset = np.zeros(model.n)
        self._middle = np.mean(model.problem.input_box, axis=0)
        disturbance = model.problem.disturbance_radius + model.error
        self._least_limit = _BELIEVED_DISTURBANCES * disturbance + _BELIEVED_SHARE * model.units
        self._limit = self._least_limit

    def aim(self, setpoint: Array) -> None:
        if (given := setpoint.tobytes()) != self._given:
            named = ~np.isnan(setpoint)
            if named.any() and (np.abs(setpoint[named]) < ABSURD).all():
                self._given = given
                self._named = named
                wish = (setpoint - self._planner.center) / self._planner.units
                self._wish = np.where(named, wish, 0.0)

    def notice(self, u: Array, residual: Array, is_explained: bool) -> None:
        if self._planner.allocation is not None:  # the offset is that of the model that plans
            residual = residual + self._planner.model.problem.neglected_B.dot(u - self._middle)
        surprise = residual - self._offset
        limit = self._limit
        self._limit = self._least_limit
        if not is_explained:
            doubled = np.minimum(2 * limit, self._least_limit + self._planner.units)
            self._limit = np.where(np.abs(surprise) > limit, doubled, self._least_limit)
            surprise = np.clip(surprise, -limit, limit)
        self._offset += self._rate * surprise

    def input(self, x: Array) -> Array | None:
        aim = self._wish - self._effect.dot(self._offset)
        self._target = self._planner.target(aim, self._named)
        return super().input(x)
