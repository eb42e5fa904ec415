"""The vertices of a projection without tracing: which of the other methods is tried when."""

from __future__ import annotations

import numpy as np

from ...errors import SolverError
from ...numerics import limits
from ...numerics.arrays import Array
from ...numerics.constraints import INFINITE
from ...numerics.hull import convex_hull
from ...numerics.tolerance import DECISIVE
from .base import Form
from .elimination import eliminate
from .frame import Frame
from .halfspaces import Halfspaces
from .outline import trace_outline
from .points import Points
from .projection import Projection
from .silhouette import is_walkable, walk_silhouette

# Tracing one vertex takes about as long as listing this many of the estimated vertices of the y.
_LISTED_PER_TRACED, _LISTED_PER_TRACED_IN_PLANE = 150, 15
# The steps between have ever more facets, so no more variables than this are eliminated.
_MOST_ELIMINATED = 2
# Hardly a shadow has fewer facets than this, so a shorter try at tracing is not worth its start.
_FEWEST_TRACED = 20


def is_quick_to_list(form: Form) -> bool:
    """Whether all the vertices of a set surely come sooner than tracing would find them."""
    return isinstance(form, Points) or (isinstance(form, Projection) and _has_few_vertices(form))


def first_coordinates(form: Form, dim: int) -> Form:
    """The projection onto the first `dim` axes."""
    return form.image(np.eye(dim, form.dim), np.zeros(dim))


def listed_image(form: Projection, roundoff: Array) -> Points | None:
    """The vertices of a non-empty set, which carry `roundoff`; None if no method here suits."""
    if not _may_be_solid(form):
        return None
    if form.program.size - form.dim > _MOST_ELIMINATED or not _has_few_vertices(form):
        walked = _walked(form, roundoff)
        if walked is not None or not _has_few_vertices(form):
            return walked
        if (traced := _briefly_traced(form, roundoff)) is not None:
            return traced
    try:
        return _from_source(form, roundoff)
    except SolverError:  # tracing never sees the nearly degenerate faces that the map hides
        return None


def _from_source(form: Projection, roundoff: Array) -> Points:
    """By elimination if few variables must go, and else from the images of all vertices."""
    assert form.source.interior is not None
    inner, polar, _ = form.source.interior
    center = form.center + form.matrix @ inner.origin
    matrix = form.matrix @ inner.basis
    split = _split(center, matrix, form.scale.roundoff, form.scale.units())
    if split is not None and 0 < inner.rank - form.dim <= _MOST_ELIMINATED:
        frame, axes = split
        return _placed(frame, *eliminate(polar @ axes.T, form.dim, frame.local_roundoff), roundoff)
    _, normals, offsets = convex_hull(polar, persist=False)
    return Points(center + normals / offsets[:, None] @ matrix.T, roundoff=roundoff).points


def _may_be_solid(form: Projection) -> bool:
    """Whether the y are bounded and meet no stated equality, and the set is more than a segment."""
    program = form.program
    is_pinned = (program.low == program.high).any()
    return min(form.dim, program.size) > 1 and not is_pinned and not form.unbounded.any()


def _has_few_vertices(form: Projection) -> bool:
    """Whether the y fill a solid polytope, with so few vertices that tracing would be slower."""
    traced = form.traced_estimate()
    if traced is None or not _may_be_solid(form):
        return False
    most = traced * (_LISTED_PER_TRACED if form.dim > 2 else _LISTED_PER_TRACED_IN_PLANE)
    if _source_estimate(form) > min(most, limits.limit("vertices")) or form.is_empty:
        return False
    source = form.source
    return not source.is_empty and source.is_bounded and source.frame.is_full


def _source_estimate(form: Projection) -> int:
    """The most vertices that the polytope of the y can have."""
    program = form.program
    rows = int((program.high < INFINITE).sum() + (program.low > -INFINITE).sum())
    return limits.hull_size(rows, program.size)


def _walked(form: Projection, roundoff: Array) -> Points | None:
    assert form.feasible is not None
    if not is_walkable(form.program.size, form.dim):
        return None
    split = _split(form.center, form.matrix, form.scale.roundoff, form.scale.units())
    if split is None:
        return None
    frame, axes = split
    found = walk_silhouette(form.feasible, axes[: form.dim], frame.local_roundoff)
    return found and _placed(frame, *found, roundoff)


def _briefly_traced(form: Projection, roundoff: Array) -> Points | None:
    """The vertices, if tracing finds all in the time that listing those of the y would take.

    A polytope on which the walk gives up, such as a cut box, often has a very simple shadow.
    """
    most = _source_estimate(form) // _LISTED_PER_TRACED
    if most < _FEWEST_TRACED:
        return None
    vertices, is_whole = trace_outline(form, most_facets=most)
    return Points(vertices, roundoff=roundoff).points if is_whole else None


def _split(
    center: Array, matrix: Array, roundoff: Array, units: Array
) -> tuple[Frame, Array] | None:
    """Orthonormal axes of y, of which the map drops the last ones, and the frame of the others.

    None means that the image is flat, or nearly so.
    """
    _, spread, axes = np.linalg.svd(matrix / units[:, None])
    if spread[-1] <= DECISIVE:
        return None
    return Frame(center, matrix @ axes[: len(center)].T, roundoff, units), axes


def _placed(
    frame: Frame, vertices: Array, normals: Array, offsets: Array, roundoff: Array
) -> Points:
    """The polytope that has these vertices and facets in `frame`."""
    image = Points(frame.to_world(vertices), roundoff=roundoff, extreme=True)
    A, lengths = frame.normals_to_world(normals)
    image.halfspaces = Halfspaces.facets_of(image, A, offsets / lengths + A @ frame.origin, A[:0])
    return image
