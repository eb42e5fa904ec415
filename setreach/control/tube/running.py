"""What a tube controller remembers in a loop: the warm start, the set point and the load."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ...numerics.arrays import Array
from ...numerics.qp import WarmStart
from ...numerics.tolerance import ABSURD
from ..loop import Check, RunningLaw
from ..sizes import GENEROUS
from .load import Load

if TYPE_CHECKING:
    from .mpc import TubeMPC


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
        rows, reach = mpc._monitor.sides(mpc._sensing.size)
        reach = reach + np.abs(rows) @ problem.shown(model.error)
        # No input could hold the state in X against more than this.
        largest = problem.shown(2 * (model.units + np.abs(problem.B) @ model.radius))
        if not (mpc.X.is_bounded() and mpc.U.is_bounded()):  # those sizes are then stand-ins
            largest = GENEROUS * largest
        self._load = Load(self._sets.loop_with_estimate.rate, rows, reach, largest)

    @property
    def load(self) -> Array:
        return self._load.estimate

    @property
    def doubt(self) -> str | None:
        return self._load.doubt

    def aim(self, setpoint: Array) -> None:
        if (given := setpoint.tobytes()) != self._given:
            named = ~np.isnan(setpoint)
            if named.any() and (np.abs(setpoint[named]) < ABSURD).all():
                self._given = given
                self._named = named
                self._wish = self._planner.wish(setpoint, named)

    def rests(self, u: Array, residual: Array, check: Check) -> None:
        self._load.rests(self._as_planned(u, residual), check)

    def notice(self, u: Array, residual: Array, check: Check) -> str | None:
        return self._load.notice(self._as_planned(u, residual), check)

    def _as_planned(self, u: Array, residual: Array) -> Array:
        """The residual of the model that plans, which may neglect a part of B."""
        if self._planner.allocation is None:
            return residual
        return residual + self._planner.model.problem.neglected_B.dot(u - self._middle)

    def prepare(self, measured: Array, is_free: bool) -> None:
        loads = self._load.estimate, self._load.center, measured
        self._aim = self._planner.aim(self._wish, self._named, *loads, is_free)
