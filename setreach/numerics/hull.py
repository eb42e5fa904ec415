"""Convex hulls of full-dimensional point sets of size about 1, by Qhull."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial import ConvexHull, QhullError

from ..errors import SolverError
from . import cdd
from .arrays import Array, Indices, chunks, distinct_rows, row_keys, unit_rows
from .budget import check_budget
from .tolerance import NEGLIGIBLE, RELATIVE

# Up to this many points in the plane, a plain loop is done before Qhull has started up.
_MOST_CHAINED = 250


class Hull(NamedTuple):
    """Indices of the extreme points, and each facet once as normal . y <= offset."""

    vertices: Indices
    normals: Array
    offsets: Array


def convex_hull(points: Array, noise: float = 0.0) -> Hull:
    """The hull of the rows of `points`. Facets that differ by less than `noise` are merged."""
    check_budget()
    if points.shape[1] == 1:
        ends = np.array([points.argmax(), points.argmin()])
        normals = np.array([[1.0], [-1.0]])
        return Hull(ends, normals, (points[ends] * normals).ravel())
    merge = min(max(noise, NEGLIGIBLE), 1e-3)
    if points.shape[1] == 2 and len(points) <= _MOST_CHAINED:
        return _planar_hull(points, merge)
    allowed = max(RELATIVE / 2, 10 * merge)
    for options in (f"C-{merge:.1e}", "Qx", f"Qs C-{10 * merge:.1e}", "Qs Q12 Q14"):
        hull = _qhull(points, options, allowed)
        if hull is not None:
            return hull
    if cdd.is_installed():
        normals, offsets = cdd.facets(points, merge)
        point, facet = np.nonzero(np.abs(points @ normals.T - offsets) <= allowed)
        return Hull(_corners(point, facet, normals), normals, offsets)
    raise SolverError(
        "Qhull gave up on a nearly degenerate set. Simplify the set, or install the second "
        f"engine, which then takes over. {cdd.HOW_TO_INSTALL}"
    )


def _planar_hull(points: Array, merge: float) -> Hull:
    """Andrew's monotone chain, and then a round that drops corners flatter than `merge`."""
    ordered = sorted(zip(*points.T.tolist(), range(len(points)), strict=True))
    ring = []
    for sweep in (ordered, ordered[::-1]):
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


def _qhull(points: Array, options: str, allowed: float) -> Hull | None:
    try:
        hull = ConvexHull(points, qhull_options=options)
    except QhullError:
        return None
    equations, simplices = hull.equations, hull.simplices
    normals, offsets = equations[:, :-1], -equations[:, -1]
    # Qhull cuts a merged facet into simplices that share its equation.
    twin = equations[hull.neighbors, 0] == equations[:, :1]
    first, second = np.nonzero(twin)
    twin[first, second] = (equations[first] == equations[hull.neighbors[first, second]]).all(axis=1)
    used = np.zeros(len(points), dtype=bool)
    used[simplices] = True
    if not twin.any():
        return Hull(np.flatnonzero(used), normals, offsets)
    # Merging can leave a facet wide, or a point that is no longer a corner.
    _, kept, facet_of = np.unique(row_keys(equations), return_index=True, return_inverse=True)
    normals, offsets = normals[kept], offsets[kept]
    reach = np.concatenate(
        [(normals[part] @ points.T).max(axis=1) for part in chunks(len(kept), len(points))]
    )
    if (reach - offsets).max() > allowed:
        return None
    pairs = np.column_stack([simplices.ravel(), np.repeat(facet_of.ravel(), points.shape[1])])
    pairs = pairs[distinct_rows(pairs)]
    return Hull(_corners(pairs[:, 0], pairs[:, 1], normals), normals, reach)


def _corners(point: Indices, facet: Indices, normals: Array) -> Indices:
    """The points whose facets' normals span the space, given the pairs that touch."""
    order = np.argsort(point, kind="stable")
    names, starts, counts = np.unique(point[order], return_index=True, return_counts=True)
    is_corner = np.zeros(len(names), dtype=bool)
    for count in np.unique(counts[counts >= normals.shape[1]]):
        group = counts == count
        touched = normals[facet[order][starts[group, None] + np.arange(count)]]
        is_corner[group] = np.linalg.svd(touched, compute_uv=False)[:, -1] > NEGLIGIBLE
    return names[is_corner]


def boundary_simplices(points: Array) -> Indices:
    """Rows of indices of simplices that tile the hull's boundary without overlap."""
    check_budget()
    if points.shape[1] == 1:
        return np.array([[points.argmin()], [points.argmax()]])
    if len(points) == points.shape[1] + 1:
        return np.array([np.delete(np.arange(len(points)), i) for i in range(len(points))])
    try:
        # Joggling settles ties. The tiles of merged facets, by contrast, can overlap.
        return ConvexHull(points, qhull_options="QJ").simplices.astype(np.intp)
    except QhullError:
        raise SolverError("Qhull could not triangulate the set: simplify it first.") from None
