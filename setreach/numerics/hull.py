"""Convex hulls of full-dimensional point sets of size about 1: which method is tried when."""

from __future__ import annotations

import math

import numpy as np

from ..errors import SolverError
from . import cdd
from .arrays import Array, unit_rows
from .budget import budget, check_budget
from .limits import WITHOUT_LISTING, hull_size, require
from .qhull import Hull, boundary_simplices, corners_among
from .qhull import merged_hull as _qhull
from .tolerance import NEGLIGIBLE, RELATIVE, WIDEST_MERGE

__all__ = ["Hull", "boundary_simplices", "convex_hull"]

# Up to this many points in the plane, a plain loop is done before Qhull has started up.
_MOST_CHAINED = 250


def convex_hull(points: Array, roundoff: float = 0.0) -> Hull:
    """The hull of the rows of `points`. Facets that differ by less than `roundoff` are merged."""
    check_budget()
    if points.shape[1] == 1:
        ends = np.array([points.argmax(), points.argmin()])
        normals = np.array([[1.0], [-1.0]])
        return Hull(ends, normals, (points[ends] * normals).ravel())
    merge = min(max(roundoff, NEGLIGIBLE), WIDEST_MERGE)
    if points.shape[1] == 2 and len(points) <= _MOST_CHAINED:
        return _planar_hull(points, merge)
    with budget(
        f"The convex hull of {len(points):,} points in {points.shape[1]} dimensions",
        WITHOUT_LISTING,
    ):
        return _general_hull(points, merge)


def _general_hull(points: Array, merge: float) -> Hull:
    allowed = max(RELATIVE / 2, 10 * merge)
    for options in (f"C-{merge:.1e}", "Qx", f"Qs C-{10 * merge:.1e}", "Qs Q12 Q14"):
        hull = _qhull(points, options, allowed)
        if hull is not None:
            return hull
    # cddlib holds each point against the facets so far, of which a degenerate hull has few.
    steps = len(points) * hull_size(*points.shape) // 20
    require(
        "terms", steps, f"The hull of {len(points):,} nearly degenerate points", WITHOUT_LISTING
    )
    if cdd.is_installed():
        normals, offsets = cdd.facets(points, merge)
        point, facet = np.nonzero(np.abs(points @ normals.T - offsets) <= allowed)
        return Hull(corners_among(point, facet, normals), normals, offsets)
    raise SolverError(
        f"Qhull gave up on a nearly degenerate set. Either {WITHOUT_LISTING}, or install the "
        f"second engine, which then takes over. {cdd.HOW_TO_INSTALL}"
    )


def _planar_hull(points: Array, merge: float) -> Hull:
    """Andrew's monotone chain, and then a round that drops corners flatter than `merge`."""
    ordered = sorted(zip(*points.T.tolist(), range(len(points)), strict=True))
    # The line between the two ends parts the points of the lower chain from those of the upper.
    left, right = ordered[0], ordered[-1]
    x0, y0, run, rise = left[0], left[1], right[0] - left[0], right[1] - left[1]
    lower, upper, ring = [left], [left], []
    for point in ordered[1:-1]:
        (lower if run * (point[1] - y0) < rise * (point[0] - x0) else upper).append(point)
    for sweep in ([*lower, right], [right, *upper[::-1]]):
        chain: list[tuple[float, float, int]] = []
        for point in sweep:
            x, y, _ = point
            while len(chain) > 1:
                (ax, ay, _), (bx, by, _) = chain[-2], chain[-1]
                if (bx - ax) * (y - ay) > (by - ay) * (x - ax):
                    break
                chain.pop()
            chain.append(point)
        ring += chain[:-1]
    for i in reversed(range(len(ring))):
        (ax, ay, _), (bx, by, _), (x, y, _) = ring[i - 1], ring[i], ring[(i + 1) % len(ring)]
        bulge = (bx - ax) * (y - ay) - (by - ay) * (x - ax)
        if bulge <= merge * math.hypot(x - ax, y - ay) and len(ring) > 3:
            del ring[i]
    walk = np.array([point[2] for point in (*ring, ring[0])])
    corners = points[walk]
    normals = unit_rows((corners[1:] - corners[:-1])[:, ::-1] * [1.0, -1.0])[0]
    return Hull(walk[:-1], normals, (points @ normals.T).max(axis=0))
