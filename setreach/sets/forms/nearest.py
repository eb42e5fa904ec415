"""The nearest point of a set.

Distance is the one notion here that depends on the units. Where the axes' sizes are far apart, its
square spans more digits than floating point has, and the fits are made with as many as it takes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ...numerics.arrays import Array, Mask, row_norms
from ...numerics.budget import check_budget
from ...numerics.long_fit import long_nonnegative_fit
from ...numerics.nonnegative import nonnegative_fit
from ...numerics.quadratic import guess_multipliers
from ...numerics.tolerance import (
    DECISIVE,
    NEGLIGIBLE,
    ONE_OPERATION,
    RELATIVE,
    ROUNDOFF,
    WELL_CONDITIONED,
    Scale,
)
from ...numerics.units import column_sizes
from .frame import Frame

if TYPE_CHECKING:
    from .base import Form

# The factor by which the pushes of the rows may exceed the move that they add up to.
_MOST_CANCELLATION = 25


def is_uneven(sizes: Array) -> bool:
    """Whether the sizes that are not zero are too far apart for plain floating point."""
    smallest = sizes.min() or sizes.min(where=sizes > 0, initial=np.inf)
    return bool(sizes.max() > WELL_CONDITIONED * smallest)


def plainly_nearest(A: Array, b: Array, point: Array) -> Array | None:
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

    A move against a positive mix of the rows is the shortest if it ends in the set and on all those
    rows. Where their pushes nearly cancel, or differ widely between the axes, that proves little.
    """
    slack = b - A.dot(point)
    multipliers = guess_multipliers(A, slack)
    if multipliers is None:
        return None
    back, pushes = multipliers.dot(A), multipliers.dot(sizes)
    if is_uneven(pushes) or pushes.max() > _MOST_CANCELLATION * np.abs(back).max():
        return None
    slack += A.dot(back)
    blur = ROUNDOFF * pushes
    if not (np.where(multipliers, np.abs(slack), -slack) <= 4 * sizes.dot(blur)).all():
        return None
    moved: Array = point - back
    moved[np.abs(moved) <= blur] = 0.0  # a row through the origin leaves no room for round-off
    return moved


def nearest_by_rows(A: Array, slack: Array, frame: Frame, point: Array) -> Array:
    """The closest x in the frame's affine hull with A (x - origin) <= slack, for unit rows."""
    offset, normals = point - frame.origin, frame.normals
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
    sizes, distance = frame.units + np.abs(offset), np.linalg.norm(move)
    if (np.abs(move) > WELL_CONDITIONED * sizes).any():
        # Far along a ray on a short axis, the rows' round-off opens a short cut on a long one. A
        # slight price on such journeys closes it, and leaves a true answer as near as it was.
        prices = np.maximum(1.0, DECISIVE / 10 * distance / sizes)
        modest = _long_move(rows / prices, slack, offset * prices) / prices
        if np.linalg.norm(modest) <= (1 + 10 * DECISIVE) * distance:
            move = modest
    return point + move


def _long_move(A: Array, b: Array, start: Array) -> Array:
    """The shortest move from `start` into A y <= b, by the fit of `_shortest_step`."""
    system = -np.vstack([A.T, b])
    _, residual = long_nonnegative_fit(system, np.eye(len(system))[-1], last_row_plus=start)
    return -residual[:-1] / residual[-1]


def _shortest_step(A: Array, b: Array, start: Array) -> Array:
    """The y with A y <= b that is closest to `start`, by one non-negative fit.

    This is the least-distance programming of Lawson and Hanson (1974).
    """
    slack = b - A @ start
    if (slack >= 0).all():
        return start
    system = -np.vstack([A.T, slack / np.linalg.norm(start)])
    active = nonnegative_fit(system, np.eye(len(system))[-1])[0] > 0
    return start + np.linalg.lstsq(A[active], slack[active], rcond=None)[0]


def nearest_by_support(
    maximize: Callable[[Array], tuple[Array, Array]], scale: Scale, start: Array, point: Array
) -> Array:
    """The closest point of a bounded set that holds `start`, by Wolfe's (1976) method."""
    # Measured from `start`, since far from the origin a small step would be rounded away.
    aim = point - start
    best, corners, gap = np.zeros(len(aim)), np.zeros((1, len(aim))), aim
    size, uneven = float(np.linalg.norm(scale.radius)), is_uneven(scale.radius)
    while (np.abs(gap) > scale.roundoff).any():
        corner = maximize(gap[None])[1][0] - start
        if gap @ (corner - best) <= np.abs(gap) @ (NEGLIGIBLE * scale.radius + scale.roundoff / 16):
            break
        corners, unit = np.vstack([corners, corner]), size + np.linalg.norm(gap)
        system = np.vstack([(corners - aim).T / unit, np.ones(len(corners))])
        target = np.eye(len(system))[-1]
        if uneven:
            weights, residual = long_nonnegative_fit(system, target)
            closer_gap = -unit * residual[:-1] / weights.sum()
            closer = aim - closer_gap
        else:
            weights = nonnegative_fit(system, target)[0]
            closer = weights @ corners / weights.sum()
            closer_gap = aim - closer
        gain = (gap - closer_gap) @ (gap + closer_gap)
        if gain <= ONE_OPERATION * np.abs(gap - closer_gap) @ np.abs(gap + closer_gap):
            break  # only round-off is left
        best, gap, corners = closer, closer_gap, corners[weights > 0]
    return start + best


def gap_to_set(
    maximize: Callable[[Array], tuple[Array, Array]], start: Array, point: Array, tolerance: float
) -> float:
    """Whether a bounded set of size about 1, which holds `start`, holds a point too.

    A simplex of the set's points moves towards the point (Gilbert, Johnson and Keerthi, 1988). The
    result is 0 if it arrives, and inf if the support along the remaining gap shows that it never
    will. Where round-off prevents both, it is the distance that is left.
    """
    corners, gap = start[None], point - start
    while (distance := float(row_norms(gap[None])[0])) > tolerance:
        check_budget()
        (reach,), (corner,) = maximize(gap[None] / distance)
        if point @ gap / distance - reach > tolerance:
            return np.inf
        corners = np.vstack([corners, corner])
        system = np.vstack([(corners - point).T / distance, np.ones(len(corners))])
        weights = nonnegative_fit(system, np.eye(len(system))[-1])[0]
        gap, corners = weights @ (point - corners) / weights.sum(), corners[weights > 0]
        if np.linalg.norm(gap) >= distance:
            return distance
    return 0.0


def contains_by_support(form: Form, points: Array) -> Mask:
    """Membership in a bounded, non-empty polytope whose projection is too large to solve quickly.

    The projection decides only where `gap_to_set`, in the set's own units, cannot.
    """
    units, center = form.scale.units(), np.mean(form.bounds, axis=0)

    def maximize(directions: Array) -> tuple[Array, Array]:
        corners = (form.maximize(directions / units)[1] - center) / units
        return np.einsum("ij,ij->i", directions, corners), corners

    local = (points - center) / units
    inside: Mask = (np.abs(local) <= 1 + RELATIVE).all(axis=1)
    for i in np.flatnonzero(inside):
        if gap := gap_to_set(maximize, maximize(local[i, None])[1][0], local[i], RELATIVE):
            inside[i] = gap < np.inf and form.projection.contains(points[i, None])[0]
    return inside
