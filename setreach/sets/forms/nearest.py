"""The nearest point of a set.

Distance is the one notion here that depends on the units. Where the axes' sizes are far apart, its
square spans more digits than floating point has, and the fits are made with as many as it takes.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...numerics.arrays import Array, row_norms
from ...numerics.nnls import least_distance, long_nonnegative_fit, nonnegative_fit
from ...numerics.qp import guess_multipliers
from ...numerics.scaling import column_sizes
from ...numerics.tolerance import (
    DECISIVE,
    NEGLIGIBLE,
    ONE_OPERATION,
    RELATIVE,
    ROUNDOFF,
    WELL_CONDITIONED,
    Scale,
)
from ...runtime.budget import check_budget
from .frame import Frame

MOST_QP_VARIABLES = 600
"""Beyond this many variables, a dense QP takes seconds, where an LP or Wolfe's method does not."""

# The factor by which the terms of A'λ may exceed their sum.
_MOST_CANCELLATION = 25


def is_uneven(sizes: Array) -> bool:
    """Whether the sizes that are not zero are too far apart for plain floating point."""
    smallest = sizes.min() or sizes.min(where=sizes > 0, initial=np.inf)
    return bool(sizes.max() > WELL_CONDITIONED * smallest)


def nearest_by_qp(A: Array, b: Array, point: Array) -> Array | None:
    """The closest x with A x <= b, for unit rows, if a QP finds it to round-off on every axis."""
    sizes = np.abs(A)
    # The round-off of a long move may be more than a small set tolerates. A second move mends that.
    for _ in range(2):
        if (moved := _after_shortest_move(A, sizes, b, point)) is None:
            return None
        point = moved
        if (A.dot(point) - b <= ROUNDOFF * sizes.dot(np.abs(point))).all():
            return point
    return None


def _after_shortest_move(A: Array, sizes: Array, b: Array, point: Array) -> Array | None:
    """Where one QP takes the point, if that is right to the move's round-off. `sizes` is |A|.

    By the KKT conditions, the move -A'λ with λ >= 0 is the shortest if it ends in the set and on
    each row with λ_i > 0. That proves little if its terms nearly cancel, or differ widely by axis.
    """
    slack = b - A.dot(point)
    multipliers = guess_multipliers(A, slack)
    if multipliers is None:
        return None
    back = multipliers.dot(A)
    terms = multipliers.dot(sizes)
    if is_uneven(terms) or terms.max() > _MOST_CANCELLATION * np.abs(back).max():
        return None
    slack += A.dot(back)
    blur = ROUNDOFF * terms
    if not (np.where(multipliers, np.abs(slack), -slack) <= 4 * sizes.dot(blur)).all():
        return None
    moved: Array = point - back
    moved[np.abs(moved) <= blur] = 0.0  # a row through the origin leaves no room for round-off
    return moved


def nearest_by_rows(A: Array, slack: Array, frame: Frame, point: Array) -> Array:
    """The closest x in the frame's affine hull with A (x - origin) <= slack, for unit rows."""
    offset = point - frame.origin
    normals = frame.normals
    rows = np.vstack([A, normals, -normals])
    slack = np.append(np.maximum(slack, 0.0), np.zeros(2 * len(normals)))
    widths = row_norms(frame.basis)
    if not (is_uneven(widths) or is_uneven(column_sizes(rows))):
        span = np.linalg.svd(normals)[2][len(normals) :].T
        step = span @ _shortest_step(A @ span, slack[: len(A)], offset @ span)
        allowed = np.abs(rows) @ (
            RELATIVE * widths + frame.roundoff + 100 * ROUNDOFF * np.abs(offset)
        )
        if (rows @ step - slack <= allowed).all():
            return frame.origin + step
    move = _long_move(rows, slack, offset)
    sizes = frame.units + np.abs(offset)
    distance = np.linalg.norm(move)
    if (np.abs(move) > WELL_CONDITIONED * sizes).any():
        # Far along a ray on an axis in small units, the rows' round-off admits points that seem
        # nearer. A slight penalty on long moves excludes them, and hardly shifts a true answer.
        weights = np.maximum(1.0, DECISIVE / 10 * distance / sizes)
        penalised = _long_move(rows / weights, slack, offset * weights) / weights
        if np.linalg.norm(penalised) <= (1 + 10 * DECISIVE) * distance:
            move = penalised
    return point + move


def _long_move(A: Array, b: Array, start: Array) -> Array:
    """The shortest move from `start` into A y <= b, by the fit of `least_distance`."""
    system = -np.vstack([A.T, b])
    _, residual = long_nonnegative_fit(system, np.eye(len(system))[-1], last_row_plus=start)
    return -residual[:-1] / residual[-1]


def _shortest_step(A: Array, b: Array, start: Array) -> Array:
    """The y with A y <= b that is closest to `start`."""
    slack = b - A @ start
    if (slack >= 0).all():
        return start
    return start + least_distance(A, slack, float(np.linalg.norm(start)))[0]


class _Simplex:
    """Points of a set whose hull moves towards a target, by Wolfe's (1976) method.

    `nearest` is the closest point of that hull, and `gap` leads from there to the target. Points
    are measured from `start`, since far from the origin a small step would be rounded away.
    """

    def __init__(self, start: Array, target: Array, radius: Array) -> None:
        self.start = start
        self.target = target - start
        self.vertices = np.zeros((1, len(start)))
        self.nearest = np.zeros(len(start))
        self.gap = self.target
        self._size = float(np.linalg.norm(radius))
        self._is_uneven = is_uneven(radius)

    def add(self, point: Array) -> bool:
        """Take in a point of the set. False means that it gains no more than round-off."""
        check_budget()
        vertices = np.vstack([self.vertices, point - self.start])
        unit = self._size + np.linalg.norm(self.gap)
        system = np.vstack([(vertices - self.target).T / unit, np.ones(len(vertices))])
        last_axis = np.eye(len(system))[-1]
        if self._is_uneven:
            weights, residual = long_nonnegative_fit(system, last_axis)
            gap = -unit * residual[:-1] / weights.sum()
            nearest = self.target - gap
        else:
            weights = nonnegative_fit(system, last_axis)[0]
            nearest = weights @ vertices / weights.sum()
            gap = self.target - nearest
        terms = (self.gap - gap) * (self.gap + gap)  # they add up to the drop in |gap|²
        if terms.sum() <= ONE_OPERATION * np.abs(terms).sum():
            return False
        self.vertices = vertices[weights > 0]
        self.nearest = nearest
        self.gap = gap
        return True


def nearest_by_support(
    maximize: Callable[[Array], tuple[Array, Array]], scale: Scale, start: Array, point: Array
) -> Array:
    """The closest point of a bounded set that holds `start`."""
    simplex = _Simplex(start, point, scale.radius)
    negligible = NEGLIGIBLE * scale.radius + scale.roundoff / 16
    while (np.abs(gap := simplex.gap) > scale.roundoff).any():
        furthest = maximize(gap[None])[1][0]
        is_optimal = gap @ (furthest - start - simplex.nearest) <= np.abs(gap) @ negligible
        if is_optimal or not simplex.add(furthest):
            break
    return start + simplex.nearest


def gap_to_set(
    maximize: Callable[[Array], tuple[Array, Array]], start: Array, point: Array, tolerance: float
) -> float:
    """Whether a bounded set of size about 1, which holds `start`, holds a point too.

    The result is 0 if the simplex reaches the point, and inf if a plane separates the two (Gilbert,
    Johnson and Keerthi, 1988). Where round-off prevents both, it is the distance that is left.
    """
    simplex = _Simplex(start, point, np.zeros(len(point)))
    while (distance := float(np.linalg.norm(simplex.gap))) > tolerance:
        normal = simplex.gap / distance
        (support,), (furthest,) = maximize(normal[None])
        if point @ normal - support > tolerance:
            return np.inf
        if not simplex.add(furthest):
            return distance
    return 0.0
