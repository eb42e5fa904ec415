"""The one tolerance policy; docs/tolerances.md explains it.

Nothing here is absolute, and nothing compares one axis with another. On each axis, a set's
tolerance is

    RELATIVE * half-width  +  ROUNDOFF * distance from the origin  +  inherited round-off,

and along a normal a it is |a| times these.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import cache
from typing import NamedTuple

import numpy as np

from .arrays import Array, read_only, unit_rows

RELATIVE = 1e-9
"""Share of a set's own size within which points count as inside, and a width counts as none."""

ROUNDOFF = 16 * float(np.finfo(float).eps)
"""Share of a set's distance from the origin that floating point cannot resolve."""

ONE_OPERATION = ROUNDOFF / 8
"""Share of its operands that a computed set inherits as round-off from one sum or product."""

SOLVER = 1e-11
"""Accuracy asked of LP, QP and hull solvers, on problems scaled to size 1."""

ACCEPTED = 20 * SOLVER
"""How far an answer of DAQP may violate a constraint, or fall short of the optimum."""

HIGHS_FINEST = 1e-10
"""The finest tolerance that HiGHS takes."""

BARRIER_ACCEPTED = 1e-5
"""How far from optimal an inner zonotope may be. It is inside whatever this is."""

PROXIMAL_WEIGHT = 1e-3
"""The curvature that DAQP adds to a linear cost at each step. It sets speed, not accuracy."""

POLISHED_GAP = 1e-8
"""Below this duality gap a row, an interior-point step is ill-conditioned and gets refined."""

EXHAUSTED_GAP = 1e-18
"""Below this duality gap a row, further interior-point steps gain nothing."""

DIAGONAL_LIFT = 1e-15
"""Share added to the diagonal of a Gram matrix, so that round-off cannot make it indefinite."""

WIDEST_MERGE = 1e-3
"""However noisy the points of a hull are, facets that differ by more than this stay apart."""

JOGGLE = 1e-5
"""How far Qhull may move points to triangulate them. Volumes use the points as they were."""

NEGLIGIBLE = 1e-12
"""Below this, an angle or a coefficient of a problem scaled to size 1 is round-off."""

DECISIVE = 1e-6
"""A gap above this share of the numbers involved is no matter of tolerance."""

WELL_CONDITIONED = 1e4
"""The most by which inverting a matrix may magnify round-off; beyond it another route is taken."""

NOMINAL_SIZE = 1e-3
"""Share of its distance from the origin that stands in for the size of a set that has none."""

MARGIN = 2e-7
"""Share of a target's half-width that controllers and invariant sets keep in reserve."""

INVARIANCE_MARGIN = 1e-5
"""Share of its own size by which a terminal set that a design finds is more than invariant."""

FEASIBILITY_TOLERANCE = 4 * RELATIVE
"""Share of its bound by which a plan may exceed a constraint online. It covers the error of a
vertex that an LP found on one of the controller's sets, and is well within the margin."""

LEAST_CURVATURE = 1e-10
"""Share of a cost's largest eigenvalue below which a QP solver cannot weigh a direction."""

TIE_BREAK_WEIGHT = 1e-8
"""The weight on variables that a cost leaves free, which makes the optimum unique."""

COST_GAP = 1e-7
"""How far above the least cost, of size 1, the interior-point method may stop online."""

NEARLY_SETTLED = 1e-5
"""An invariant-set iteration whose step moves the set by less than this share gets a margin."""

DIED_OUT = 1e-4
"""A power of a closed loop that shrinks X to this share adds nothing of note to a series."""

LEAST_TERMINAL_SIZE = 1e-4
"""Share of X below which the margins of a terminal set would drown in the round-off of a step."""

CHEAP_INPUT = 1e-4
"""An input is cheap if its full range costs less than this share of the dearest input's."""

LEAST_ALLOWANCE = 1e-150
"""The allowance on a residual that is exactly zero, so that it can divide."""

_LEAST_TOLERANCE = 1e-140  # of an axis on which a set is exactly 0


class Scale(NamedTuple):
    """How large a set is and how well it is known, on each axis. Its tolerance rests on these."""

    radius: Array
    roundoff: Array

    @classmethod
    def of(cls, center: Array, radius: Array, inherited: Array | float = 0.0) -> Scale:
        """The scale of a set with this bounding box."""
        return cls(radius, inherited + ROUNDOFF * (np.abs(center) + radius))

    def along(self, normals: Array) -> Array:
        """The tolerance on ``normals @ x``, for rows of any length."""
        return np.abs(normals) @ (RELATIVE * self.radius + self.roundoff)

    def per_axis(self) -> Array:
        """The tolerance along each axis; never zero, so that it can divide."""
        tolerance: Array = np.maximum(RELATIVE * self.radius + self.roundoff, _LEAST_TOLERANCE)
        return tolerance

    def units(self) -> Array:
        """The size of each axis whose share `RELATIVE` is the tolerance."""
        return self.per_axis() / RELATIVE


@cache
def no_roundoff(dim: int) -> Array:
    """The round-off of a set that was given and not computed."""
    return read_only(np.zeros(dim))


def roundoff_near(point: Array) -> float:
    """The distance that floating point cannot resolve near `point`, whose axes share one unit."""
    return ROUNDOFF * math.sqrt(point.dot(point))


def mapped_roundoff(
    matrix: Array, size: Array, roundoff: Array, image: Callable[[], Array]
) -> Array:
    """The round-off in matrix x, for a set with |x| <= size that already carries `roundoff`.

    `image` gives the largest |matrix x| over the set, on each axis.
    """
    gains = np.abs(matrix)
    terms = gains.dot(size)
    if roundoff is no_roundoff(len(roundoff)):
        fresh: Array = ONE_OPERATION * terms
        return fresh
    # The worst case would compound over a chain of maps until it swamped the set, even under
    # rotations. So the round-off shrinks as the set does, but covers what is left where it cancels.
    worst, extent = gains.dot(roundoff), image()
    following = worst * np.divide(extent, terms, out=np.ones(len(terms)), where=terms > 0)
    leftover = np.minimum(worst, 16 * extent) * (extent <= worst)
    carried: Array = ONE_OPERATION * terms + np.maximum(following, leftover)
    return carried


def pulled_back_roundoff(matrix: Array, roundoff: Array) -> Array:
    """How far each x alone may move before matrix x has moved by `roundoff`."""
    known = roundoff > 0
    slopes = unit_rows((matrix[known] / roundoff[known, None]).T)
    moves: Array = np.where(slopes[0].any(axis=1), 1 / slopes[1], 0.0)
    return moves
