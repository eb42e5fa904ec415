"""Plans without constraints, which guide the search for real ones and decide nothing."""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array
from .plan_rows import Plans

# The mean square of such a plan's inputs, in units of U, where saturated inputs just suffice.
_FULL_EFFORT = 0.72
_END_WEIGHT = 12  # ending on the edge of the terminal set then costs about two steps of full input
# The longer a plan, the more X and U hold it back: at this length, the real one is twice as long.
_TWICE_AS_LONG = 150


class LeastSquaresPlans:
    """For each length, the plan of least input that ends near the terminal set, by Riccati."""

    def __init__(self, plans: Plans, K: Array) -> None:
        """K is the tube's gain, in units of X and U."""
        m, n = K.shape
        end = plans.end.rows
        B = plans.dynamics[:, n:]
        A = plans.dynamics[:, :n] + B @ K
        cost = _END_WEIGHT * m * end.T @ end / len(end)
        efforts = []
        self._steps = []
        for steps in range(1, len(plans.powers)):
            gain = np.linalg.solve(np.eye(m) + B.T @ cost @ B, B.T @ cost @ A)
            closed_loop = A - B @ gain
            cost = closed_loop.T @ cost @ closed_loop + gain.T @ gain
            efforts.append(cost / (steps * m))
            self._steps.append(np.vstack([closed_loop, K - gain]))
        self._efforts = np.array(efforts)

    def steps(self, state: Array) -> int:
        """A guess at the index: a little over the first length at which the plan uses all of U."""
        enough = self._efforts @ state @ state <= _FULL_EFFORT
        steps = int(enough.argmax()) + 1 if enough.any() else len(enough)
        return min(steps + steps**2 // _TWICE_AS_LONG, len(enough))

    def plan(self, state: Array, steps: int) -> Array:
        """The corrections of the plan of this length."""
        n = len(state)
        corrections = []
        for step in self._steps[steps - 1 :: -1]:
            following = step.dot(state)
            state = following[:n]
            corrections.append(following[n:])
        return np.concatenate(corrections)
