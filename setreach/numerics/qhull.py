"""Qhull's hulls and triangulations of full-dimensional point sets of size about 1, checked."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from ..errors import SolverError
from ..runtime import worker
from ..runtime.budget import budget, check_budget, checked
from ..runtime.limits import VOLUME_OF_BOX, hull_size
from .arrays import Array, Indices, chunks, distinct_rows, row_keys, row_norms
from .tolerance import JOGGLE, NEGLIGIBLE

if TYPE_CHECKING:
    from scipy.spatial import ConvexHull

Result = TypeVar("Result")

# Up to these sizes even a degenerate hull takes Qhull no more than a few seconds. In space, its
# time grows with the square of the points on one facet. In the plane it has no such trouble.
_MOST_FACETS_IN_PROCESS = 100_000
_MOST_POINTS_IN_PROCESS = 10_000
# Testing this many points against each facet costs little beside Qhull's own work.
_CHECKS_PER_FACET = 16
# Up to this many pairs of a facet and a point, testing all is quicker than choosing among them.
_MOST_PLAIN_CHECKS = 20_000


class Hull(NamedTuple):
    """Indices of the extreme points, and each facet once as normal . y <= offset."""

    vertices: Indices
    normals: Array
    offsets: Array


def merged_hull(points: Array, options: str, allowed: float) -> Hull | None:
    """The hull with these options of Qhull; None if it fails, or errs by more than `allowed`."""
    return _run(_merged_hull, points, options, allowed)


def boundary_simplices(points: Array) -> Indices:
    """Rows of indices of simplices that tile the hull's boundary without overlap."""
    count, dim = points.shape
    check_budget()
    if dim == 1:
        return np.array([[points.argmin()], [points.argmax()]])
    if count == dim + 1:
        return np.array([np.delete(np.arange(count), i) for i in range(count)])
    with budget(
        f"Triangulating a polytope with {count:,} vertices in {dim} dimensions",
        VOLUME_OF_BOX,
    ):
        # Moving the points slightly (QJ) makes every facet a simplex. Cutting merged facets into
        # simplices instead can give tiles that overlap.
        for options in ("QJ", "QJ Qs"):
            simplices = _run(_joggled_simplices, points, options)
            if simplices is not None:
                return simplices
    raise SolverError("Qhull could not triangulate the set: simplify it first.")


def _run(job: Callable[..., Result], points: Array, *arguments: Any) -> Result:
    """Run a small job here, and one that may be long where it can be stopped."""
    count, dim = points.shape
    check_budget()
    small = dim == 2 or count <= _MOST_POINTS_IN_PROCESS
    if small and hull_size(count, dim) <= _MOST_FACETS_IN_PROCESS:
        return job(points, *arguments)
    return worker.run(job, points, *arguments)


def _call_qhull(points: Array, options: str) -> ConvexHull | None:
    """Qhull's answer; None if it gives up, or if a simplex lacks a neighbour."""
    # SciPy takes a tenth of a second to load this, so it waits for the first hull.
    from scipy.spatial import ConvexHull, QhullError

    try:
        hull = ConvexHull(points, qhull_options=options)
    except QhullError:
        return None
    return hull if 0 <= hull.neighbors.min() <= hull.neighbors.max() < len(hull.neighbors) else None


def _joggled_simplices(points: Array, options: str) -> Indices | None:
    hull = _call_qhull(points, options)
    if hull is None:
        return None
    # Qhull joggles ever harder until it succeeds, and does not say how hard.
    allowed = JOGGLE * float(np.abs(points).max())
    return hull.simplices.astype(np.intp) if _is_boundary(points, hull, allowed) else None


def _merged_hull(points: Array, options: str, allowed: float) -> Hull | None:
    hull = _call_qhull(points, options)
    if hull is None:
        return None
    equations = hull.equations
    simplices = hull.simplices
    normals = equations[:, :-1]
    offsets = -equations[:, -1]
    if not _has_twins(equations, hull.neighbors):
        vertices = np.flatnonzero(np.bincount(simplices.ravel()))
        return Hull(vertices, normals, offsets) if _is_boundary(points, hull, allowed) else None
    # Merging can leave a facet wide, or a point that is no longer a vertex.
    _, kept, facet_of = np.unique(row_keys(equations), return_index=True, return_inverse=True)
    normals = normals[kept]
    offsets = offsets[kept]
    reach = _reach(points, normals)
    pairs = np.column_stack([simplices.ravel(), np.repeat(facet_of.ravel(), points.shape[1])])
    point, facet = pairs[distinct_rows(pairs)].T
    depths = offsets[facet] - np.einsum("ij,ij->i", points[point], normals[facet])
    if not ((reach - offsets).max() <= allowed and depths.max() <= allowed):
        return None
    return Hull(vertices_among(point, facet, normals), normals, reach)


def _has_twins(equations: Array, neighbors: NDArray[np.intc]) -> bool:
    """Qhull cuts a merged facet into simplices that share its equation."""
    first, second = np.nonzero(equations[:, 0].take(neighbors) == equations[:, :1])
    if not len(first):
        return False
    return bool((equations[first] == equations[neighbors[first, second]]).all(axis=1).any())


def _reach(points: Array, normals: Array) -> Array:
    parts = checked(chunks(len(normals), len(points)))
    return np.concatenate([(points @ normals[part].T).max(axis=0) for part in parts])


def _is_boundary(points: Array, hull: ConvexHull, allowed: float) -> bool:
    """Whether the simplices lie in their planes, and no point lies beyond one.

    For a large hull that would cost more than Qhull did. There it is enough that the simplices bend
    inwards at every ridge, which makes the body convex, and that the other points farthest out are
    inside it.
    """
    simplices = hull.simplices
    neighbors = hull.neighbors
    normals = hull.equations[:, :-1]
    offsets = -hull.equations[:, -1]
    if len(simplices) * len(points) <= _MOST_PLAIN_CHECKS:
        heights = points.dot(normals.T) - offsets
        own = heights[simplices.T, np.arange(len(simplices))]
        return bool(heights.max() <= allowed and own.min() >= -allowed)
    # Neighbour k shares every vertex but vertex k, so the sums of indices give away its other one.
    # Arrays have one column a simplex here, since NumPy is slow along a short last axis.
    vertices = np.ascontiguousarray(simplices.T, dtype=np.intp)
    dim = points.shape[1]
    sums = vertices.sum(axis=0)
    opposite = sums.take(neighbors.T) - sums + vertices
    if not 0 <= opposite.min() <= opposite.max() < len(points):
        return False
    nearby = np.concatenate([vertices, opposite])
    planes = np.ascontiguousarray(normals.T)
    for part in chunks(len(sums), 2 * dim * dim):
        heights = np.einsum("ikj,ij->kj", points.T.take(nearby[:, part], axis=1), planes[:, part])
        heights -= offsets[part]
        if not (heights.max() <= allowed and heights[:dim].min() >= -allowed):
            return False
    distances = row_norms(points)
    distances[vertices] = -1.0
    most = min(_CHECKS_PER_FACET * (1 + len(points) // len(normals)), len(points))
    farthest = points.take(np.argpartition(-distances, most - 1)[:most], axis=0)
    return bool((_reach(farthest, normals) - offsets).max() <= allowed)


def vertices_among(point: Indices, facet: Indices, normals: Array) -> Indices:
    """The points whose facets' normals span the space, given the pairs that touch."""
    order = np.argsort(point, kind="stable")
    names, starts, counts = np.unique(point[order], return_index=True, return_counts=True)
    is_vertex = np.zeros(len(names), dtype=bool)
    facet = facet[order]
    for count in np.unique(counts[counts >= normals.shape[1]]):
        group = counts == count
        touched = normals[facet[starts[group, None] + np.arange(count)]]
        # A determinant well above round-off settles most points, and is quicker than an SVD.
        spans = np.linalg.det(touched.transpose(0, 2, 1) @ touched / count) > NEGLIGIBLE
        if not spans.all():
            spans[~spans] = np.linalg.svd(touched[~spans], compute_uv=False)[:, -1] > NEGLIGIBLE
        is_vertex[group] = spans
    return names[is_vertex]
