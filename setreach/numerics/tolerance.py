"""The one tolerance policy; docs/tolerances.md explains it.

Only the rule for round-off in zeros, in `zeros`, compares one axis with another. On each axis, a
set's tolerance is

    RELATIVE * half-width  +  ROUNDOFF * distance from the origin  +  inherited round-off,

and along a normal a it is |a| times these.
"""

from __future__ import annotations

import math
from functools import cache
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

# Every other module builds on this one, so it imports none of them.
Array: TypeAlias = NDArray[np.float64]

RELATIVE = 1e-9
"""Share of a set's own size within which points count as inside, and a width counts as none."""

ROUNDOFF = 16 * float(np.finfo(float).eps)
"""Share of a set's distance from the origin that floating point cannot resolve."""

ONE_OPERATION = ROUNDOFF / 8
"""Share of its operands that a computed set inherits as round-off from one sum or product."""

LARGEST_RESIDUE = 1e-9
"""Coordinates of ordinary size leave less round-off than this, so a larger one is never dropped."""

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
"""Once the mean duality gap is below this, interior-point steps are refined to stay accurate."""

EXHAUSTED_GAP = 1e-18
"""Once the mean duality gap is below this, further interior-point steps gain nothing."""

DIAGONAL_LIFT = 1e-15
"""Share added to the diagonal of a Gram matrix, so that round-off cannot make it indefinite."""

WIDEST_MERGE = 1e-3
"""However noisy the points of a hull are, facets that differ by more than this stay apart."""

JOGGLE = 1e-5
"""How far Qhull may move points to triangulate them. Volumes use the points as they were."""

CHORD_MARGIN = 1e-5
"""Share by which a random walk shortens each step, so that single precision keeps it inside."""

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

SINGLE_PRECISION = 1e-5
"""What exported C code takes for that tolerance on a processor whose double has only 32 bits."""

PLAN_MARGIN = RELATIVE
"""Share of X and U that each step of a tube's plan frees, to absorb the solver's tolerance."""

FLOAT_ROOM = 4e-7
"""Share of the terms of a row by which a plan that is found in float aims to stay inside it."""

FLOAT_PLAN_MARGIN = 3e-8
"""Share of those terms that each step of such a plan frees."""

NOTICEABLE_ROUNDOFF = 2e-3
"""Share of the half-widths of X and U that the round-off of an exported loop may take at most."""

ABSURD = 1e100
"""No sensor reads a number this large, and arithmetic with it could overflow."""

LEAST_CURVATURE = 1e-10
"""Share of a cost's largest eigenvalue below which a QP solver cannot weigh a direction."""

TIE_BREAK_WEIGHT = 1e-8
"""The weight on variables that a cost leaves free, which makes the optimum unique."""

PLAN_INERTIA = 1e-4
"""The weight, beside the first input's, with which a loop keeps a large plan near the last one."""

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

BOLDEST_WEIGHT = 1e-4
"""The least weight on the inputs, in units of X and U, among the LQR gains that a design tries."""

STEADY_MARGIN = 1e-4
"""Share of X and U by which a tube's steady state stays inside the tightened constraints."""

DRAWN_VERTEX_GAP = 2e-4
"""Share of X by which a vertex in the picture of a large controller may miss the true edge."""

FOREIGN_VERTEX_ERROR = 1e-4
"""Vertices from MPT3 miss their half-spaces by less than this share, unless MPT3 failed."""

CORA_TOLERANCE = 1e-6
"""CORA keeps bounds that cross, and a shape that is not semidefinite, if by no more than this."""

SECOND_COST_WEIGHT = 1e-20
"""The weight of a cost that only decides between ties, and so keeps a simplex from cycling."""

ELASTICITY = 3e-5
"""How far a unit of one more variable loosens rows that may conflict. It sets speed alone."""

LEAST_PREDICTION_ERROR = 1e-5
"""Share of an output's logged range that every error box gets. It covers the round-off of a fit."""

LEAST_ALLOWANCE = 1e-150
"""The allowance on a residual that is exactly zero, so that it can divide."""


RESOLVED = 1e-4
"""An LP's answer below this share of its problem's size is found again on a smaller scale."""

PLANAR_FIT_ACCURACY = 5e-4
"""The accuracy of the polygon that stands in for a curved set when an ellipse is fitted to it."""

SIGNIFICANT_DUAL = 1e-3
"""A row counts as tight if its multiplier is above this share of the largest one."""

RANK_CUTOFF = 1e-10
"""Share of the largest singular value below which the fit of units leaves a direction free."""

UNSIZED = 1e-30
"""The unit of axes to which the data give no size, as those of a cone at the origin. It is tiny, so
that it gives way to the size of any other operand."""

SMALLEST_SQUARABLE = 1e-140
"""The square of a smaller number may underflow. It is also the tolerance of an axis on which a set
is exactly 0."""

LONG_ZERO = 1e-200
"""Below this, a number of a fit that is made with 300 digits is round-off."""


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
        return np.maximum(RELATIVE * self.radius + self.roundoff, SMALLEST_SQUARABLE)

    def units(self) -> Array:
        """The size of each axis whose share `RELATIVE` is the tolerance."""
        return self.per_axis() / RELATIVE


@cache
def no_roundoff(dim: int) -> Array:
    """The round-off of a set that was given and not computed."""
    zeros = np.zeros(dim)
    zeros.flags.writeable = False
    return zeros


def roundoff_near(point: Array) -> float:
    """The distance that floating point cannot resolve near `point`, whose axes share one unit."""
    return ROUNDOFF * math.sqrt(point.dot(point))


def mapped_roundoff(matrix: Array, size: Array, roundoff: Array, extent: Array) -> Array:
    """The round-off in matrix x, for a set with |x| <= size that already carries `roundoff`.

    `extent` is the largest |matrix x| over the set, on each axis.
    """
    gains = np.abs(matrix)
    terms = gains.dot(size)
    # Where the terms cancel, all that is left is round-off.
    fresh: Array = np.maximum(ONE_OPERATION * terms, 2 * extent * (extent <= ROUNDOFF * terms))
    if roundoff is no_roundoff(len(roundoff)):
        return fresh
    # The worst case would compound over a chain of maps until it swamped the set, even under
    # rotations. So the round-off is scaled by the same factor as the set. On an axis where the set
    # cancels to nothing, it must still cover the small numbers that are left.
    worst = gains.dot(roundoff)
    following = worst * np.divide(extent, terms, out=np.ones(len(terms)), where=terms > 0)
    leftover = np.minimum(worst, 16 * extent) * (extent <= worst)
    return fresh + np.maximum(following, leftover)


def pulled_back_roundoff(matrix: Array, roundoff: Array) -> Array:
    """How far each x alone may move before matrix x has moved by `roundoff`."""
    known = roundoff > 0
    slopes = np.hypot.reduce(matrix[known] / roundoff[known, None], axis=0, initial=0.0)
    return np.divide(1.0, slopes, out=np.zeros(len(slopes)), where=slopes > 0)
