"""The one tolerance policy; docs/tolerances.md explains it.

Nothing here is absolute. A set's tolerance along a unit normal a is

    RELATIVE * (|a| . half-widths)  +  ROUNDOFF * distance from the origin  +  inherited noise.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .arrays import Array

RELATIVE = 1e-9
"""Share of a set's own size within which points count as inside, and a width counts as none."""

ROUNDOFF = 16 * float(np.finfo(float).eps)
"""Share of a set's distance from the origin that floating point cannot resolve."""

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


class Scale(NamedTuple):
    """Where a set is and how large: all that its tolerance depends on."""

    radius: Array
    noise: float

    @classmethod
    def of(cls, center: Array, radius: Array, inherited: float = 0.0) -> Scale:
        """The scale of a set with this bounding box."""
        return cls(radius, inherited + roundoff(np.abs(center) + radius))

    def along(self, normals: Array) -> Array:
        """The tolerance along each unit row of `normals`."""
        return RELATIVE * (np.abs(normals) @ self.radius) + self.noise

    def per_axis(self) -> Array:
        """The tolerance along each axis; never zero, so that it can divide."""
        return RELATIVE * self.radius + max(self.noise, 1e-150)


def roundoff(point: Array) -> float:
    """The distance that floating point cannot resolve near `point`."""
    return ROUNDOFF * math.sqrt(point.dot(point))


def mapped_noise(matrix: Array, size: Array, noise: float, image: Callable[[], Array]) -> float:
    """The round-off in matrix x, for a set with |x| <= size that already carries `noise`.

    `image` gives the result's distance from the origin and its half-width, on each axis.
    """
    gains = np.abs(matrix)
    fresh = ROUNDOFF / 8 * float(gains.dot(size).max())
    if not noise:
        return fresh
    # The worst case would compound over a chain of maps until it swamped the set, even under
    # rotations. So the noise follows the set, and covers what is left where the set cancels.
    extent, largest = image(), float(size.max())
    growth = float(extent.sum(axis=0).max()) / largest if largest else min(gains.max(), 1.0)
    leftover = extent[extent <= noise * gains.sum(axis=1)].max(initial=0.0)
    return float(fresh + max(noise * growth, 16 * leftover))
