"""The horizon, where the user gives none: it grows until the domain stops growing.

The work is counted and never timed, so the same problem gets the same horizon on every machine.
"""

from __future__ import annotations

import math
import warnings
from collections.abc import Callable, Sequence

import numpy as np

from ...numerics.arrays import Array
from ...numerics.tolerance import RELATIVE
from ...reachability.feedback import time_constant
from ...runtime.budget import Progress
from ...sets import ConvexSet, form_of
from ..problem import Problem

# The domain has stopped growing if a horizon that is longer by this factor adds less than 1%.
_LONGER = 1.5
_GROWTH = 1.01

_MOST_WORK = 6_000  # about milliseconds, for the sets of an explicit method
_MOST_VARIABLES, _LEAST_LIMIT = 400, 20  # of one plan, and its steps however many inputs there are
_RAYS = 12


def least_horizon(problem: Problem, K: Array | None) -> int:
    """The steps that the slowest mode takes. Over fewer, the sets may only seem to stand still."""
    return 1 if K is None else round(time_constant(problem.A - problem.B @ K) + 0.25)


def warn_of_growth(horizon: int) -> None:
    warnings.warn(
        f"The domain is still growing at horizon {horizon}, where the search stops to stay quick. "
        "Pass a longer horizon for a larger domain, or use a longer sample time.",
        stacklevel=6,
    )


class Growth:
    """Says when a family with listed facets is long enough.

    Args:
        horizon: The user's, or None.
        least: Up to this horizon the family goes on even if it hardly grows.
        has_grown: Whether a later set is noticeably larger than an earlier one.
    """

    def __init__(
        self, horizon: int | None, least: int, has_grown: Callable[[ConvexSet, ConvexSet], bool]
    ) -> None:
        self._horizon = horizon
        self._least = least
        self._has_grown = has_grown
        self._work = 0.0

    def is_done(self, sets: Sequence[ConvexSet], work: float) -> bool:
        """Whether the last of `sets` ends the family. It took about `work` milliseconds."""
        j = len(sets) - 1
        self._work = self._work + work
        if self._horizon is not None:
            return j >= self._horizon
        is_spent = self._work > _MOST_WORK
        if j < self._least and not is_spent:
            return False
        if not self._has_grown(sets[int(j / _LONGER)], sets[j]):
            return True
        if is_spent and self._has_grown(sets[int(0.9 * j)], sets[j]):
            warn_of_growth(j)
        return is_spent


def has_wider_facet(earlier: ConvexSet, later: ConvexSet) -> bool:
    """Whether some facet has moved out by a noticeable share of the set's width."""
    form = form_of(earlier)
    H, b = form.halfspaces.inequalities
    allowed = (_GROWTH - 1) * form.half_widths(H) + form_of(later).scale.along(H)
    return bool((form_of(later).support(H) > b + allowed).any())


def has_more_volume(earlier: ConvexSet, later: ConvexSet) -> bool:
    """For sets that need not be nested. A flat one is on its way to a volume."""
    return not earlier.is_full_dim() or later.volume() > _GROWTH**later.dim * earlier.volume()


def longest_plan(inputs: int) -> int:
    """The most steps that the search for a lifted horizon looks ahead."""
    return math.ceil(1.25 * max(_MOST_VARIABLES // inputs, _LEAST_LIMIT))


def lifted_horizon(
    problem: Problem,
    has_plan: Callable[[Array, int], bool],
    longest: int,
    least: int,
    progress: Progress,
) -> int:
    """The first of some horizons at which the domain has stopped growing along a few rays.

    ``has_plan(x, steps)`` answers up to `longest` steps. Each horizon is compared with a longer one
    of at least `least` steps.
    """
    H, h = problem.state_rows
    directions = np.random.default_rng(0).normal(size=(_RAYS, len(H.T))) * problem.state_radius
    to_edge = (directions @ H.T / (h - H @ problem.setpoint)).max(axis=1)
    rays = [_Ray(problem.setpoint, step, has_plan) for step in directions / to_edge[:, None]]
    limit = max(1, int(longest / 1.25))
    for horizon in sorted({math.ceil(limit / _LONGER**k) for k in range(20)}):
        longer = min(max(math.ceil(_LONGER * horizon), least, len(H.T) + 1), longest)
        for i, ray in enumerate(rays):
            progress.advance()
            if ray.grows(horizon, longer):
                rays.insert(0, rays.pop(i))  # it is the likeliest to grow next time too
                break
        else:
            return horizon
    warn_of_growth(limit)
    return limit


class _Ray:
    """The states from the set point to the edge of X, and the share that is known to have plans."""

    def __init__(self, start: Array, step: Array, has_plan: Callable[[Array, int], bool]) -> None:
        self._start = start
        self._step = step
        self._has_plan = has_plan
        self._inside = RELATIVE

    def _holds(self, share: float, steps: int) -> bool:
        return self._has_plan(self._start + share * self._step, steps)

    def grows(self, steps: int, longer: int) -> bool:
        """Whether the longer plans reach noticeably further along the ray."""
        outside = 1 / _GROWTH**0.5
        if self._inside >= outside or self._holds(outside, steps):
            self._inside = outside
            return False
        # A ray that has stopped growing is settled by the first of these trials.
        stride = _GROWTH
        while outside > _GROWTH * self._inside * (1 + RELATIVE):
            trial = min(stride * self._inside, math.sqrt(self._inside * outside))
            if self._holds(trial, steps):
                self._inside = trial
                stride = min(stride**8, 1 / RELATIVE)
            else:
                outside = trial
        return self._holds(min(_GROWTH * outside, 1.0), longer)
