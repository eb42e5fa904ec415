"""Convex hulls of full-dimensional point sets of size about 1, and sums of polygons."""

from __future__ import annotations

import math
from itertools import pairwise
from typing import TypeAlias

import numpy as np

from ..errors import SolverError
from ..runtime.budget import budget, check_budget, checked
from ..runtime.limits import WITHOUT_LISTING, hull_size, require
from . import cdd
from .arrays import Array, chunks, row_norms, unit_rows
from .qhull import Hull, boundary_simplices, vertices_among
from .qhull import merged_hull as _qhull
from .tolerance import NEGLIGIBLE, RELATIVE, WIDEST_MERGE

__all__ = [
    "Hull",
    "Ring",
    "boundary_simplices",
    "convex_hull",
    "hull_of_rows",
    "ring_around",
    "ring_of_sum",
]

# The design for a plant with two states consists of small hulls, which take Qhull longer to set up
# than a plain loop takes to finish.
_MOST_CHAINED = 250
# The vertices [x, y] of a polygon, in counter-clockwise order.
Ring: TypeAlias = list[list[float]]


def convex_hull(points: Array, roundoff: float = 0.0, *, persist: bool = True) -> Hull:
    """The hull of the rows of `points`. Facets that differ by less than `roundoff` are merged.

    Where Qhull gives up, the slow second engine takes over. A caller with a better way out passes
    ``persist=False``, and gets a SolverError at once.
    """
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
        return _general_hull(points, merge, persist)


def hull_of_rows(polar: Array, roundoff: float, *, persist: bool = True) -> Hull:
    """The hull whose facets are the vertices of the bounded {y : polar y <= 1}."""
    hull = convex_hull(polar, roundoff, persist=persist)
    nearest = hull.offsets.min()  # it belongs to the farthest vertex
    if nearest > 0 and _may_hide_vertices(polar, hull.normals / hull.offsets[:, None], roundoff):
        return convex_hull(polar, roundoff * nearest, persist=persist)
    return hull


def _may_hide_vertices(polar: Array, vertices: Array, roundoff: float) -> bool:
    """Whether the hull may have merged vertices that differ by more than the tolerance.

    It may merge the rows that a vertex narrowly misses, by a margin that grows with the vertex's
    distance from the middle.
    """
    margins = 10 * roundoff * row_norms(vertices)
    if not len(remote := np.flatnonzero(margins > RELATIVE)):
        return False
    for part in checked(chunks(len(remote), len(polar))):
        slack = 1 - vertices[remote[part]] @ polar.T
        if ((slack > RELATIVE) & (slack <= margins[remote[part], None])).any():
            return True
    return False


def _general_hull(points: Array, merge: float, persist: bool) -> Hull:
    allowed = max(RELATIVE / 2, 10 * merge)
    for options in (f"C-{merge:.1e}", "Qx", f"Q12 C-{3 * merge:.1e}", "Qs Q12 Q14"):
        hull = _qhull(points, options, allowed)
        if hull is not None:
            return hull
    if not persist:
        raise SolverError("Qhull gave up on a nearly degenerate set.")
    # cddlib holds each point against the facets so far, of which a degenerate hull has few.
    steps = len(points) * hull_size(*points.shape) // 20
    require(
        "terms", steps, f"The hull of {len(points):,} nearly degenerate points", WITHOUT_LISTING
    )
    if cdd.is_installed():
        normals, offsets = cdd.facets(points, merge)
        point, facet = np.nonzero(np.abs(points @ normals.T - offsets) <= allowed)
        return Hull(vertices_among(point, facet, normals), normals, offsets)
    raise SolverError(
        f"Qhull gave up on a nearly degenerate set. Either {WITHOUT_LISTING}, or install the "
        f"second engine, which then takes over. {cdd.HOW_TO_INSTALL}"
    )


def _planar_hull(points: Array, merge: float) -> Hull:
    listed = points.tolist()
    ring = without_flat_vertices(ring_around(listed), merge)
    closed = np.array([listed.index(vertex) for vertex in (*ring, ring[0])])
    edges = points[closed[1:]] - points[closed[:-1]]
    normals = unit_rows(edges[:, ::-1] * [1.0, -1.0])[0]
    return Hull(closed[:-1], normals, (points @ normals.T).max(axis=0))


def ring_around(points: list[list[float]]) -> Ring:
    """The hull of two or more points, by Andrew's monotone chain."""
    left, *between, right = sorted(points)
    # The line between the two ends parts the points of the lower chain from those of the upper.
    x0, y0 = left
    run = right[0] - x0
    rise = right[1] - y0
    lower: Ring = []
    upper: Ring = []
    for point in between:
        (lower if run * (point[1] - y0) < rise * (point[0] - x0) else upper).append(point)
    return _left_turns(left, [*lower, right]) + _left_turns(right, [*upper[::-1], left])


def _left_turns(start: list[float], sweep: Ring) -> Ring:
    """The path from `start` that skips each point at which it would not turn left, less its end."""
    path = [start, sweep[0]]
    (ax, ay), (bx, by) = path
    for point in sweep[1:]:
        x, y = point
        # Comparing the two edges themselves is accurate however short either is.
        while (bx - ax) * (y - by) <= (by - ay) * (x - bx):
            path.pop()
            bx, by = ax, ay
            if len(path) == 1:
                break
            ax, ay = path[-2]
        path.append(point)
        ax, ay, bx, by = bx, by, x, y
    return path[:-1]


def without_flat_vertices(ring: Ring, tolerance: float) -> Ring:
    """The ring less each vertex within `tolerance` of its neighbours' chord, down to three."""
    ring = ring.copy()
    for i in reversed(range(len(ring))):
        (ax, ay), (bx, by), (cx, cy) = ring[i - 1], ring[i], ring[(i + 1) % len(ring)]
        bulge = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
        if bulge <= tolerance * math.hypot(cx - ax, cy - ay) and len(ring) > 3:
            del ring[i]
    return ring


def ring_of_sum(first: Ring, second: Ring) -> Ring:
    """The Minkowski sum, whose edges are those of both rings in the order of their slopes.

    The rings must turn left at every vertex: one edge out of order, however short, would hold back
    all that follow it.
    """
    first, own = _edges(first)
    second, others = _edges(second)
    i = 0
    j = 0
    vertices = []
    for _ in range(len(first) + len(second) - 2):
        ax, ay = first[i]
        bx, by = second[j]
        vertices.append([ax + bx, ay + by])
        if own[i] <= others[j]:
            i += 1
        else:
            j += 1
    return vertices


def _edges(ring: Ring) -> tuple[Ring, list[tuple[int, float]]]:
    """The walk from the leftmost vertex back to it, and a rising key for each edge and the end."""
    start = ring.index(min(ring))
    walk = ring[start:] + ring[: start + 1]
    # The slopes rise on the way out, and again on the way back.
    keys: list[tuple[int, float]] = [
        (x < ax, (y - ay) / (x - ax)) if x != ax else (y < ay, math.inf)
        for (ax, ay), (x, y) in pairwise(walk)
    ]
    return walk, [*keys, (2, 0.0)]
