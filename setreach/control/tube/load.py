"""What a tracking loop believes of a steady disturbance that W lacks."""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array
from ..loop import Check

SETTLING_STEPS = 8
"""A miss is over once this many steps have passed without another. Until the disturbance has been
seen on both sides, a part of it cannot be told from the load."""

QUIET_STEPS = 40
"""A load that had settled is gone once W alone has explained this many steps in a row."""

MOST_MISSES = 16
"""After this many in a row the load has changed, even if the model error could explain them."""


class Load:
    """The belief in a load, which has two values.

    The `estimate` is a moving average of the residuals, and serves the cost. The `center` of W
    serves the constraints and the monitor. It stays as long as it explains the residuals, since the
    guarantee rests on it.

    Args:
        rate: The weight of each new residual in the estimate.
        rows: The axes, the negative axes, and the normals of W's other facets.
        reach: How far W and the model error take a residual from the centre, along each row.
        largest: A residual beyond this comes from a faulty sample, and not from a load.
    """

    def __init__(self, rate: float, rows: Array, reach: Array, largest: Array) -> None:
        size = len(largest)
        self.rate = rate
        self.rows = rows
        self.reach = reach
        self.spread = reach[:size]
        self.largest = largest
        # A narrow side of W tells the most about the load.
        self.fit: Array = np.linalg.pinv(rows / reach[:, None] * self.spread) / reach
        self.fit *= self.spread[:, None]
        self.estimate = np.zeros(size)
        self.center = self._zero = np.zeros(size)
        self._highest: Array | None = None
        """Along each row, the highest residual since the load last changed; None if it has not."""
        self._since_miss = SETTLING_STEPS
        self._misses = 0
        self._quiet_steps = 0
        self._is_new = False

    def rests(self, residual: Array, check: Check) -> None:
        """Start from a plant whose residual has been steady, and thus is its load."""
        if self._is_plausible(residual):
            self.estimate = residual
            if check(self._zero) is not None:
                self.center = residual
                self._highest = self.rows @ residual
                self._since_miss = 0
                self._is_new = True

    def notice(self, residual: Array, check: Check) -> str | None:
        """Learn from a step, and say why it is not one that the centre explains."""
        reason = check(self.center)
        if not self._is_plausible(residual):
            return reason
        self._misses = 0 if reason is None else self._misses + 1
        # One miss alone is a kick, and counts no more than a disturbance does.
        believed = self._near_center(residual) if self._misses == 1 else residual
        self.estimate = self.estimate + self.rate * (believed - self.estimate)
        if self._highest is not None:
            self._highest = np.maximum(self._highest, self.rows @ residual)
            return self._follow(residual, self._highest - self.reach, check, reason)
        if reason is not None:  # the first miss of W alone
            self._highest = self.rows @ residual
            self._since_miss = 0
        return reason

    def _follow(
        self, residual: Array, least: Array, check: Check, reason: str | None
    ) -> str | None:
        """Move the centre if need be. There is a load, or there has been a recent miss.

        The loads ℓ that explain all residuals since it changed are those with rows ℓ >= `least`.
        """
        is_quiet = check(self._zero) is None
        is_settling = self._since_miss < SETTLING_STEPS
        self._is_new |= is_settling and reason is not None
        if reason is not None or self._is_new:
            middle = self.fit @ least  # which has the least worst error
            at_least, minus_at_most = least[: 2 * len(middle)].reshape(2, -1)
            is_one_load = (at_least <= -minus_at_most).all() and self._misses < MOST_MISSES
            if is_one_load or check(middle) is None:
                self.center = middle
            else:  # the load has changed again, so the evidence starts anew
                self._highest = self.rows @ residual
                if is_quiet:
                    self.center = self._zero
                    self._misses = 0
                    reason = None
                elif self._misses > 1:
                    self.center = self.estimate
        self._since_miss = self._since_miss + 1 if reason is None else 0
        self._quiet_steps = self._quiet_steps + 1 if is_quiet else 0

        if self._quiet_steps >= (SETTLING_STEPS if is_settling else QUIET_STEPS):
            self.center = self._zero
            self._highest = None
            self._since_miss = SETTLING_STEPS
            self._quiet_steps = 0
        self._is_new &= self._since_miss < SETTLING_STEPS and bool(self.center.any())
        if self._since_miss >= SETTLING_STEPS:  # the estimate need not take its time any more
            self.estimate = self._near_center(self.estimate)
        return reason

    @property
    def doubt(self) -> str | None:
        """A sentence while the centre is too new to be trusted."""
        return "The load has changed, and is still settling." if self._is_new else None

    def _near_center(self, load: Array) -> Array:
        return np.clip(load, self.center - self.spread, self.center + self.spread)

    def _is_plausible(self, residual: Array) -> bool:
        # This runs in every step of a loop, where all() would take twice as long.
        return bool(max(map(abs, (residual / self.largest).tolist())) <= 1)
