"""The outlines and faces by which a set is drawn. Nothing here needs matplotlib."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np

from ..errors import DimensionError
from ..matrix_sets import MatrixSet
from ..numerics.arguments import as_dims
from ..numerics.arrays import Array, Indices, row_norms, unit_rows
from ..numerics.hull import convex_hull
from ..numerics.tolerance import DECISIVE
from ..reachability import SetSequence
from ..runtime.limits import CHEAP
from ..sets import ConvexSet, CurvedSet, Polytope, PolyUnion, form_of, set_of
from ..sets.ellipsoid_fits import stand_in
from ..sets.forms import Erosion, Form, Generators, Halfspaces, Overlap, Points, Projection, Sum
from ..sets.forms.projection_methods import trace_outline
from ..systems.trajectory import default_names

SLOW_QUERY = 10**7
"""From this `query_cost` on, one LP takes tens of milliseconds."""

_PIXEL = 2e-3  # in half-widths of a set that fills the axes
_BAR_THICKNESS = 0.6
_MOST_ROUGH_VERTICES = 200
_TANGENTS = 48

_Set = TypeVar("_Set", ConvexSet, PolyUnion)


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


def projected(region: _Set, dims: Indices) -> _Set:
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


def has_few_vertices(region: ConvexSet) -> bool:
    """Whether listing every vertex is quick."""
    form = form_of(region)
    is_listed = isinstance(form, Generators | Halfspaces | Points | Sum)
    return is_listed and form.vertex_estimate() <= CHEAP


def outline(region: ConvexSet, *, rough: bool = False) -> Array:
    """The vertices of a bounded set of up to three dimensions; counter-clockwise in two.

    Where listing them all would be slow, these span a subset that looks the same on a screen. A
    `rough` outline suits one small set among hundreds, and is 5 to 25 times as quick.
    """
    form = form_of(region)
    if region.is_empty():
        return np.zeros((0, region.dim))
    if rough and region.dim == 2:
        if isinstance(form, Generators) and form.radius.all():
            return _zonotope_outline(form)
        if not form.is_polyhedral and form.scale.radius.all():
            return _tangent_polygon(form)
    if has_few_vertices(region):
        return region.vertices()
    cost = query_cost(region)
    gap = _PIXEL * (5 if cost > SLOW_QUERY or region.dim == 3 else 1)
    if region.dim == 2 and not form.is_polyhedral:
        gap /= 10  # the eye sees the kinks in a curve long before it sees the gap
    most_facets = 12 if cost > 10 * SLOW_QUERY else 60 if cost > SLOW_QUERY else 600
    return Polytope.from_vertices(trace_outline(form, gap, most_facets)[0]).vertices()


def _zonotope_outline(form: Generators) -> Array:
    """The edges of a planar zonotope are its generators, in the order of their angles."""
    edges = form.G.T / form.radius
    edges = edges[edges.any(axis=1)]
    is_down = (edges[:, 1] < 0) | ((edges[:, 1] == 0) & (edges[:, 0] < 0))
    edges[is_down] *= -1
    edges = edges[np.argsort(np.arctan2(edges[:, 1], edges[:, 0]))]
    half = 2 * np.cumsum(edges, axis=0) - edges.sum(axis=0)
    if len(half) > _MOST_ROUGH_VERTICES:  # of a row of short edges, few vertices can be told apart
        marks = np.floor(np.cumsum(row_norms(edges)) * _MOST_ROUGH_VERTICES / 2)
        is_new = np.diff(marks, prepend=-1, append=np.inf) > 0
        half = half[is_new[1:] | is_new[:-1]]
    return form.center + np.vstack([half, -half]) * form.radius


def _tangent_polygon(form: Form) -> Array:
    """A polygon just around a curved set. Its supports are far cheaper than its points."""
    angles = 2 * np.pi / _TANGENTS * np.arange(_TANGENTS)
    normals = np.column_stack([np.cos(angles), np.sin(angles)]) / form.scale.radius
    pairs = np.column_stack([np.arange(_TANGENTS), np.roll(np.arange(_TANGENTS), -1)])
    ring = np.linalg.solve(normals[pairs], form.support(normals)[pairs][:, :, None])
    return np.asarray(ring[:, :, 0], dtype=float)


def outline_within(region: ConvexSet, view: Array, margin: float = 0.05) -> Array:
    """The outline of any set. An unbounded one is cut to the box with the opposite corners `view`.

    The `margin`, a share of the box's size, keeps the edges of that cut out of sight.
    """
    if region.is_bounded():
        return outline(region)
    lower, upper = np.sort(view, axis=0)
    spare = margin * (upper - lower)
    return outline(region & Polytope.box(lower - spare, upper + spare))


def area_of(polygon: Array) -> float:
    """The shoelace formula."""
    x, y = (polygon - polygon[:1]).T
    return float(abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2)


def outer_edges(polygons: Sequence[Array]) -> Array:
    """The boundary of a union of counter-clockwise polygons, as an array of pairs of points.

    Of each edge, those stretches remain whose outer side lies in no polygon.
    """
    polygons = [polygon for polygon in polygons if len(polygon) > 2]
    if not polygons:
        return np.zeros((0, 2, 2))
    starts = np.vstack(polygons)
    steps = np.vstack([np.roll(polygon, -1, axis=0) for polygon in polygons]) - starts
    size = np.ptp(starts, axis=0)
    normals = unit_rows((steps / size)[:, ::-1] * [1.0, -1.0])[0]
    origins = (starts - starts[0]) / size
    levels = np.einsum("ij,ij->i", normals, origins)
    nudged = origins + DECISIVE * normals
    hidden: list[list[tuple[float, float]]] = [[] for _ in starts]
    for rows in np.split(np.arange(len(starts)), np.cumsum([len(p) for p in polygons])[:-1]):
        # Clip every edge, start + t step with 0 <= t <= 1, to this polygon (Cyrus and Beck).
        room = levels[rows] - nudged @ normals[rows].T
        slopes = (steps / size) @ normals[rows].T
        meetings = room / np.where(slopes == 0, 1.0, slopes)
        enters = meetings.max(axis=1, where=slopes < 0, initial=0.0)
        leaves = meetings.min(axis=1, where=slopes > 0, initial=1.0)
        for i in np.flatnonzero((enters < leaves) & ((slopes != 0) | (room > 0)).all(axis=1)):
            hidden[i].append((enters[i], leaves[i]))
    edges = []
    for start, step, stretches in zip(starts, steps, hidden, strict=True):
        reached = 0.0
        length = np.linalg.norm(step / size)
        for first, last in [*sorted(stretches), (1.0, 1.0)]:
            if (first - reached) * length > _PIXEL / 20:
                edges.append([start + reached * step, start + first * step])
            reached = max(reached, last)
    return np.reshape(edges, (-1, 2, 2))


def outer_faces(solids: Sequence[Array], union: PolyUnion) -> list[Array]:
    """The faces of the solids with these vertices, less those that lie wholly within the union."""
    kept = []
    for points in solids:
        middle = points.mean(axis=0)
        for face in faces(points):
            probes = np.vstack([face.mean(axis=0), 0.98 * face + 0.02 * face.mean(axis=0)])
            is_flat = len(face) == len(points)
            if is_flat or not union.contains(probes + _PIXEL * (probes[0] - middle)).all():
                kept.append(face)
    return kept


def default_view(region: ConvexSet) -> Array:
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
    """A length for each axis: how far the vertices spread on it, or else how far out they are."""
    spread = np.ptp(points, axis=0)
    distance = np.abs(points).max(axis=0)
    size: Array = np.where(spread > DECISIVE * distance, spread, distance)
    for ray in np.abs(rays):  # an axis without a length takes one from a ray that links it
        known = (size > 0) & (ray > 0)
        length = (size[known] / ray[known]).min() if known.any() else 1.0
        size = np.where(size > 0, size, length * ray)
    return np.where(size > 0, size, 1.0)


def as_bar(interval: ConvexSet, place: float, *, upright: bool = False) -> ConvexSet:
    """A one-dimensional set as a horizontal bar at the height `place`, or as an upright one."""
    if interval.is_empty():
        return Polytope.empty(2)
    along = np.sort(np.ravel(interval.bounds()))  # round-off can cross a point's ends
    across = [place - _BAR_THICKNESS / 2, place + _BAR_THICKNESS / 2]
    return Polytope.box(*np.column_stack([across, along] if upright else [along, across]))


def faces(points: Array) -> list[Array]:
    """The faces of the solid with these vertices, each with its vertices in order around it.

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
    """The order in which the vertices of a flat polygon follow each other."""
    plane = np.linalg.svd(points - points.mean(axis=0), full_matrices=False)[0][:, :2]
    return np.argsort(np.arctan2(plane[:, -1], plane[:, 0]))


def default_entries(matrices: MatrixSet) -> list[tuple[int, int]]:
    """The first two entries of the matrices, row by row."""
    rows, columns = matrices.shape
    return [divmod(i, columns) for i in range(min(2, rows * columns))]


def state_names(sets: SetSequence) -> tuple[str, ...]:
    return sets.state_names or default_names("x", sets[0].dim)


def time_label(sets: SetSequence) -> str:
    if sets.backward:
        return "steps to the target" if sets.dt is None else "time to the target"
    return "step" if sets.dt is None else "time"
