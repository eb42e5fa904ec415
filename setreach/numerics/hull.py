"""Convex hulls of full-dimensional point sets of size about 1: which method is tried when."""

from __future__ import annotations

import numpy as np

from ..errors import SolverError
from . import cdd
from .arrays import Array, chunks, row_norms, unit_rows
from .budget import budget, check_budget, checked
from .limits import WITHOUT_LISTING, hull_size, require
from .planar import ring_around, without_flat_vertices
from .qhull import Hull, boundary_simplices, vertices_among
from .qhull import merged_hull as _qhull
from .tolerance import NEGLIGIBLE, RELATIVE, WIDEST_MERGE

__all__ = ["Hull", "boundary_simplices", "convex_hull", "hull_of_rows"]

# The design for a plant with two states consists of small hulls, which take Qhull longer to set up
# than a plain loop takes to finish.
_MOST_CHAINED = 250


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
