"""The corners and faces by which a set is drawn. Nothing here needs matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import DimensionError
from ..numerics.arrays import Array, Indices, as_dims, unit_rows
from ..numerics.hull import convex_hull
from ..numerics.limits import CHEAP
from ..numerics.tolerance import DECISIVE
from ..sets import ConvexSet, CurvedSet, Polytope, PolyUnion, form_of, set_of
from ..sets.ellipsoid_fits import stand_in
from ..sets.forms import Erosion, Generators, Halfspaces, Overlap, Points, Projection, Sum
from ..sets.forms.outline import trace_outline

SLOW_QUERY = 10**7
"""From this `query_cost` on, one LP takes tens of milliseconds."""

_PIXEL = 2e-3  # in half-widths of a set that fills the axes
_BAR_HEIGHT = 0.6


def chosen_dims(dims: Any, dim: int, *, whole_up_to: int = 2) -> Indices:
    """The coordinates to draw; by default all if there are few, and else the first two."""
    if dims is None:
        return np.arange(dim if dim <= whole_up_to else 2)
    chosen = as_dims(dims, dim)
    if len(chosen) > 3:
        raise DimensionError(
            f"A plot shows one to three coordinates, but dims={dims!r} picks {len(chosen)}: pass, "
            "say, dims=[0, 1]."
        )
    return chosen


def shadow(region: ConvexSet, dims: Indices) -> ConvexSet:
    """The projection on `dims`."""
    return region if dims.tolist() == list(range(region.dim)) else region[dims]


def with_support(region: ConvexSet) -> ConvexSet:
    """The set, or one just inside it if it is a curved intersection or difference in the plane."""
    form = form_of(region)
    is_simple = isinstance(form, Overlap | Erosion) and not any(p.is_pending for p in form.parts)
    if not is_simple or region.dim > 2:
        return region
    close = stand_in(form, inner=True)
    return set_of(close, Polytope if close.is_polyhedral else CurvedSet)


def query_cost(region: ConvexSet) -> int:
    """About how many operations one support query of an implicit set takes; 0 for other sets."""
    form = form_of(region)
    if not isinstance(form, Projection):
        return 0
    return int((len(form.program.A) + form.program.size) * form.program.size**2)


def has_few_corners(region: ConvexSet) -> bool:
    """Whether listing every vertex is quick."""
    form = form_of(region)
    is_listed = isinstance(form, Generators | Halfspaces | Points | Sum)
    return is_listed and form.vertex_estimate() <= CHEAP


def corners(region: ConvexSet) -> Array:
    """The corners of a bounded set of up to three dimensions; counter-clockwise in two.

    Where listing them all would be slow, these span a subset that looks the same on a screen.
    """
    if region.is_empty():
        return np.zeros((0, region.dim))
    if has_few_corners(region):
        return region.vertices()
    cost = query_cost(region)
    gap = _PIXEL * (5 if cost > SLOW_QUERY or region.dim == 3 else 1)
    if region.dim == 2 and not form_of(region).is_polyhedral:
        gap /= 10  # the eye sees the kinks in a curve long before it sees the gap
    most_facets = 12 if cost > 10 * SLOW_QUERY else 60 if cost > SLOW_QUERY else 600
    return Polytope.from_vertices(trace_outline(form_of(region), gap, most_facets)[0]).vertices()


def corners_within(region: ConvexSet, lower: Array, upper: Array) -> Array:
    """The corners of the part of any set that lies in a box."""
    return corners(region & Polytope.box(lower, upper))


def outer_edges(polygons: Sequence[Array]) -> Array:
    """The boundary of a union of counter-clockwise polygons, as an array of pairs of points.

    Of each edge, those stretches remain whose outer side lies in no polygon.
    """
    if not polygons:
        return np.zeros((0, 2, 2))
    starts = np.vstack(polygons)
    steps = np.vstack([np.roll(polygon, -1, axis=0) for polygon in polygons]) - starts
    size = np.ptp(starts, axis=0)
    normals = unit_rows((steps / size)[:, ::-1] * [1.0, -1.0])[0]
    origins = (starts - starts[0]) / size
    levels, nudged = np.einsum("ij,ij->i", normals, origins), origins + DECISIVE * normals
    hidden: list[list[tuple[float, float]]] = [[] for _ in starts]
    for rows in np.split(np.arange(len(starts)), np.cumsum([len(p) for p in polygons])[:-1]):
        room, slopes = levels[rows] - nudged @ normals[rows].T, (steps / size) @ normals[rows].T
        meetings = room / np.where(slopes == 0, 1.0, slopes)
        enters = meetings.max(axis=1, where=slopes < 0, initial=0.0)
        leaves = meetings.min(axis=1, where=slopes > 0, initial=1.0)
        for i in np.flatnonzero((enters < leaves) & ((slopes != 0) | (room > 0)).all(axis=1)):
            hidden[i].append((enters[i], leaves[i]))
    edges = []
    for start, step, stretches in zip(starts, steps, hidden, strict=True):
        reached, length = 0.0, np.linalg.norm(step / size)
        for first, last in [*sorted(stretches), (1.0, 1.0)]:
            if (first - reached) * length > _PIXEL / 20:
                edges.append([start + reached * step, start + first * step])
            reached = max(reached, last)
    return np.reshape(edges, (-1, 2, 2))


def outer_faces(solids: Sequence[Array], union: PolyUnion) -> list[Array]:
    """The faces of the solids with these corners, less those that lie wholly within the union."""
    kept = []
    for points in solids:
        middle = points.mean(axis=0)
        for face in faces(points):
            probes = np.vstack([face.mean(axis=0), 0.98 * face + 0.02 * face.mean(axis=0)])
            is_flat = len(face) == len(points)
            if is_flat or not union.contains(probes + _PIXEL * (probes[0] - middle)).all():
                kept.append(face)
    return kept


def telling_view(region: ConvexSet) -> Array:
    """Two opposite corners of a box that shows where an unbounded set begins and where it goes."""
    form = form_of(region)
    if form.vertex_estimate() <= CHEAP:
        points, rays = form.points.V, form.points.rays
    else:
        axes = np.vstack([np.zeros(region.dim), np.eye(region.dim), -np.eye(region.dim)])
        reach, points = form.maximize(axes)
        points, rays = points[np.isfinite(reach)], axes[np.isinf(reach)]
    size = _view_size(points, rays)
    rays = unit_rows(rays / size)[0] * size
    ends = np.vstack([points, (points[:, None] + rays).reshape(-1, region.dim)])
    return np.array([ends.min(axis=0) - size / 4, ends.max(axis=0) + size / 4])


def _view_size(points: Array, rays: Array) -> Array:
    """A length for each axis: how far the corners spread on it, or else how far out they are."""
    spread, distance = np.ptp(points, axis=0), np.abs(points).max(axis=0)
    size: Array = np.where(spread > DECISIVE * distance, spread, distance)
    for ray in np.abs(rays):  # an axis without a length takes one from a ray that links it
        known = (size > 0) & (ray > 0)
        length = (size[known] / ray[known]).min() if known.any() else 1.0
        size = np.where(size > 0, size, length * ray)
    return np.where(size > 0, size, 1.0)


def as_bar(interval: ConvexSet, row: float) -> ConvexSet:
    """A one-dimensional set as a horizontal bar at the height `row`."""
    if interval.is_empty():
        return Polytope.empty(2)
    (lower,), (upper,) = np.sort(interval.bounds(), axis=0)  # round-off can cross a point's ends
    return Polytope.box([lower, row - _BAR_HEIGHT / 2], [upper, row + _BAR_HEIGHT / 2])


def faces(points: Array) -> list[Array]:
    """The faces of the solid with these corners, each with its corners in order around it.

    A flat set is its own single face.
    """
    if len(points) < 3:
        return [points] if len(points) else []
    frame = Points(points).frame
    local = frame.to_local(points)
    if frame.rank < 3:
        return [points[_around(local)]]
    hull = convex_hull(local, frame.local_roundoff)
    touching = hull.normals @ local.T > hull.offsets[:, None] - max(
        DECISIVE / 10, 10 * frame.local_roundoff
    )
    return [points[on][_around(local[on])] for on in touching if on.sum() >= 3]


def _around(points: Array) -> Indices:
    """The order in which the corners of a flat polygon follow each other."""
    plane = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0][:, :2]
    return np.argsort(np.arctan2(plane[:, -1], plane[:, 0]))
