"""Convex polygons, by their corners in order."""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array, Indices
from ...numerics.planar import MOST_CHAINED, Ring, outer_points, ring_around, without_flat_corners
from ...numerics.tolerance import ABSURD, DECISIVE, NEGLIGIBLE, ROUNDOFF, SMALLEST_SQUARABLE

# A polygon that fills less of its bounding box is thin and slanted, and needs a frame.
_LEAST_FILLING = 0.01
# Sifting holds a dozen numbers for each point, so more than these are left to Qhull.
_MOST_SIFTED = 1_000_000


def counter_clockwise(corners: Array) -> Indices:
    """The order of three or more corners around their polygon."""
    x, y = (corners - corners[0]).T
    x, y = x - x.mean(), y - y.mean()
    y = y - x * (x @ y / (x @ x))  # the shear makes a thin, slanted polygon round
    return np.argsort(np.arctan2(y * np.abs(x).max(), x * np.abs(y).max()))


def plain_ring(ring: Ring, roundoff: Array) -> Ring | None:
    """The ring without its flat corners, if it is so plainly solid that it needs no frame.

    That is so if it fills a fair share of its bounding box, and round-off is slight beside the box.
    """
    if len(ring) > MOST_CHAINED:
        return None
    xs, ys = zip(*ring, strict=True)
    left, right, bottom, top = min(xs), max(xs), min(ys), max(ys)
    width, height = right - left, top - bottom
    if not (SMALLEST_SQUARABLE < width < ABSURD and SMALLEST_SQUARABLE < height < ABSURD):
        return None
    blur_x, blur_y = roundoff.tolist()
    blur_x += ROUNDOFF * max(-left, right) + NEGLIGIBLE * width / 2
    blur_y += ROUNDOFF * max(-bottom, top) + NEGLIGIBLE * height / 2
    if blur_x > DECISIVE * width or blur_y > DECISIVE * height:
        return None
    twice_area, (ax, ay) = 0.0, ring[-1]
    for x, y in ring:
        twice_area += (ax - x) * (ay + y)
        ax, ay = x, y
    if twice_area < 2 * _LEAST_FILLING * width * height:
        return None
    return without_flat_corners(ring, blur_x, blur_y)


def plain_hull(points: Array, roundoff: Array) -> Ring | None:
    """The `plain_ring` of the hull of points in the plane."""
    if not 3 <= len(points) <= _MOST_SIFTED:
        return None
    outer = outer_points(points)
    if not 3 <= len(outer) <= MOST_CHAINED:
        return None
    return plain_ring(ring_around(outer.tolist()), roundoff)
