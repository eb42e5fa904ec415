"""What a tube controller remembers in a loop: the warm start, the set point and the load."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...numerics.arrays import Array
from ...numerics.qp import WarmStart
from ...numerics.tolerance import ABSURD
from ..loop import Check, RunningLaw

if TYPE_CHECKING:
    from .mpc import TubeMPC

SETTLING_STEPS = 8
"""After a miss, a centre other than zero is trusted once this many steps have passed without one.
Until the disturbance has been seen on both sides, a part of it cannot be told from the load."""


class RunningTube(RunningLaw):
    def __init__(self, mpc: TubeMPC) -> None:
        super().__init__(mpc)
        self._planner = mpc._planner
        self._sets = mpc._sets
        self._warm = WarmStart()
        self._was_inside = True
        self._aim = self._planner.default_aim

    def prepare(self, measured: Array, is_free: bool) -> None:
        if self._planner.model.move_count:
            self._aim = np.array([float(is_free)])

    def input(self, x: Array) -> Array | None:
        # On the way back from outside, a state on the very edge is not worth a slow second look.
        u = self._planner.input(x, self._aim, self._warm, persist=self._was_inside)
        self._was_inside = u is not None
        return u

    def filtered(self, x: Array, proposed: Array, own: Array) -> Array:
        return self._sets.filtered(x, proposed, own, self._aim)

    def allocated(self, u: Array) -> Array:
        return self._planner.allocated(u)

    def steady(self) -> tuple[Array, Array]:
        return self._planner.steady(self._aim)


class RunningTracker(RunningTube):
    """Plans for the set point under the load that it has learnt, and the measured inputs."""

    def __init__(self, mpc: TubeMPC) -> None:
        super().__init__(mpc)
        model = self._planner.model
        problem = model.problem
        self._wish = self._planner.wish(mpc._setpoint, mpc._named)
        self._named = mpc._named
        self._given = b""
        self._middle = np.mean(problem.input_box, axis=0)
        spread = problem.shown(problem.disturbance_radius + model.error)
        self._load = Load(self._planner.load_rate, spread, 2 * problem.shown(model.units))

    def aim(self, setpoint: Array) -> None:
        if (given := setpoint.tobytes()) != self._given:
            named = ~np.isnan(setpoint)
            if named.any() and (np.abs(setpoint[named]) < ABSURD).all():
                self._given = given
                self._named = named
                self._wish = self._planner.wish(setpoint, named)

    def rests(self, u: Array, residual: Array, check: Check) -> None:
        self._load.rests(self._as_planned(u, residual), check)
        self.load = self._load.estimate

    def notice(self, u: Array, residual: Array, check: Check) -> str | None:
        reason = self._load.notice(self._as_planned(u, residual), check)
        self.load = self._load.estimate
        return reason

    def _as_planned(self, u: Array, residual: Array) -> Array:
        """The residual of the model that plans, which may neglect a part of B."""
        if self._planner.allocation is None:
            return residual
        return residual + self._planner.model.problem.neglected_B.dot(u - self._middle)

    def prepare(self, measured: Array, is_free: bool) -> None:
        self.doubt = self._load.doubt
        loads = self._load.estimate, self._load.center, measured
        self._aim = self._planner.aim(self._wish, self._named, *loads, is_free)


class Load:
    """What a loop believes of a steady disturbance that W lacks. It keeps two values.

    The `estimate` is a moving average of the residuals, and serves the cost. The `center` of W
    serves the constraints and the monitor. It stays as long as it explains the residuals, since the
    guarantee rests on it.

    Args:
        rate: The weight of each new residual in the estimate.
        spread: How far W and the model error can take a residual from the centre.
        largest: A residual beyond this comes from a faulty sample, and not from a load.
    """

    def __init__(self, rate: float, spread: Array, largest: Array) -> None:
        self.rate = rate
        self.spread = spread
        self.largest = largest
        self.estimate = np.zeros(len(spread))
        self.center = self._zero = np.zeros(len(spread))
        # The range of the residuals since the load last changed. At first it is no evidence.
        self._lowest = -largest
        self._highest = largest
        self._has_missed = False
        self._unsettled_steps = 0

    @property
    def doubt(self) -> str | None:
        """A sentence while the centre is too new to be trusted."""
        return "The load has changed, and is still settling." if self._unsettled_steps else None

    def rests(self, residual: Array, check: Check) -> None:
        """Start from a plant at rest, whose residual is thus its load."""
        if (np.abs(residual) <= self.largest).all():
            self.estimate = self._lowest = self._highest = residual
            if check(self._zero) is not None:
                self.center = residual
                self._unsettled_steps = SETTLING_STEPS

    def notice(self, residual: Array, check: Check) -> str | None:
        """Learn from a step, and say why it is not one that the centre explains."""
        reason = check(self.center)
        if not (np.abs(residual) <= self.largest).all():
            return reason
        self.estimate = self.estimate + self.rate * (residual - self.estimate)
        self._lowest = np.minimum(self._lowest, residual)
        self._highest = np.maximum(self._highest, residual)
        if reason is not None or self._unsettled_steps:
            reason = self._move_center(residual, check, reason)
        self._has_missed = reason is not None
        return reason

    def _move_center(self, residual: Array, check: Check, reason: str | None) -> str | None:
        # Under bounded noise, the middle of the range is the estimate with the least worst error.
        middle = (self._lowest + self._highest) / 2
        is_narrow = (self._highest - self._lowest <= 2 * self.spread).all()
        if (is_narrow and not self._has_missed) or check(middle) is None:
            self.center = middle
        else:  # no one load explains them all, so the range starts anew
            self._lowest = self._highest = residual
            if check(self._zero) is None:
                self.center = self._zero
                reason = None
            elif reason is not None and self._has_missed:  # one miss alone is a kick
                self.center = self.estimate
        remaining = self._unsettled_steps - 1 if reason is None else SETTLING_STEPS
        self._unsettled_steps = remaining if self.center.any() else 0
        self.estimate = np.clip(self.estimate, self.center - self.spread, self.center + self.spread)
        return reason
