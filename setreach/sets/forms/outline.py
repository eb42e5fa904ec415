"""The vertices of a bounded set that is known only by its support function."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from ...errors import SolverError
from ...numerics.arrays import Array, distinct_rows, unit_rows
from ...numerics.hull import convex_hull
from ...numerics.limits import WITHOUT_LISTING, require
from ...numerics.tolerance import DECISIVE, RELATIVE, Scale
from .frame import Frame

if TYPE_CHECKING:
    from .base import Form


def spanning_points(best_points: Callable[[Array], Array], scale: Scale) -> Array:
    """Points of a non-empty, bounded set that span its affine hull; two LPs a dimension."""
    unit = scale.per_axis()
    unseen = np.eye(len(unit))
    found = []
    while len(unseen):
        pair = best_points(np.array([unseen[0], -unseen[0]]) / unit)
        if np.isnan(pair).any():
            raise SolverError(
                "Round-off leaves it open whether this set is bounded: bound it first, with "
                "S & Polytope.box(lower, upper)."
            )
        found.append(pair)
        chord = unseen @ ((pair[0] - pair[1]) / unit)
        if chord[0] <= 2:
            unseen = unseen[1:]
        else:
            unseen = np.linalg.qr(chord[:, None], mode="complete")[0][:, 1:].T @ unseen
    return np.vstack(found)


def trace_outline(
    form: Form, gap: float = 0.0, most_facets: int | None = None, first: Array | None = None
) -> tuple[Array, bool]:
    """Vertices of a non-empty, bounded set, in the order found, and whether `gap` is met.

    The hull of the vertices so far is pushed outwards facet by facet (Lassez and Lassez's convex
    hull method), so it is always inside the set. It stops early once no facet is more than `gap`
    half-widths short, or before it would have more than `most_facets` facets. The directions
    `first`, such as those of a similar set's vertices, are a warm start.
    """
    # Where the search stops early, its path decides the result. So ties must not be left to
    # round-off, which differs with the units: a slight tilt picks one vertex of a level face.
    generic = np.cos(np.arange(1.0, form.dim + 1)) / form.scale.units()
    may_tie = most_facets is not None and form.dim > 2
    vertices, frame = _start(form, DECISIVE * generic if may_tie else None, first)
    if frame.rank == 0:
        return vertices[:1], True
    exact = max(RELATIVE / 10, frame.local_roundoff)
    answers: dict[bytes, Array] = {}
    waiting: set[bytes] = set()  # the facets that are known to fall short
    tilt = DECISIVE if may_tie and frame.rank > 2 else 0.0
    while True:
        hull = convex_hull(frame.to_local(vertices), frame.local_roundoff)
        vertices = vertices[np.sort(hull.vertices)]
        require("facets", len(hull.offsets), "Listing this set's vertices", WITHOUT_LISTING)
        keys = [row.tobytes() for row in hull.normals.round(12) + 0.0]
        growth = max(1.0, len(keys) / len(vertices), frame.rank - 1.0)
        room = len(keys) if most_facets is None else max(0, int((most_facets - len(keys)) / growth))
        if not room and not waiting.isdisjoint(keys):
            return vertices, False
        fresh = [i for i, key in enumerate(keys) if key not in answers]
        if fresh:
            found = form.maximize(hull.normals[fresh] @ frame.dual + tilt * generic)[1]
            answers.update(zip((keys[i] for i in fresh), found, strict=True))
        beyond = np.array([answers[key] for key in keys])
        local = frame.to_local(beyond)
        short = np.einsum("ij,ij->i", hull.normals, local) - hull.offsets
        ranks = short + RELATIVE * ((beyond - frame.origin) @ generic)
        order = np.flatnonzero(short > max(gap, exact))
        waiting = {keys[i] for i in order}
        if most_facets is not None:  # push only the facets that fall furthest short
            order = order[short[order] > short.max() / 4]
        order = order[np.argsort(-ranks[order])]
        order = order[distinct_rows(local[order].round(10))][:room]
        if not len(order) and tilt and not gap and short.max() <= exact:
            answers, tilt = {}, 0.0  # only true normals can show that nothing is missing
            continue
        if not len(order):
            return vertices, bool(short.max() <= max(gap, exact))
        # Each facet is pushed once, so that a point which Qhull merges away ends the search.
        answers.update((keys[i], vertices[0]) for i in order)
        vertices = np.vstack([vertices, beyond[order]])


def _start(form: Form, tilt: Array | None, first: Array | None = None) -> tuple[Array, Frame]:
    """Spanning points and their frame. A tilt could hide a width, so a flat set gets none."""

    def tilted(directions: Array) -> Array:
        assert tilt is not None
        return form.best_points(unit_rows(directions * units)[0] / units + tilt)

    units = form.scale.units()
    best_points = form.best_points if tilt is None else tilted
    vertices = spanning_points(best_points, form.scale) if first is None else best_points(first)
    frame = Frame.around(vertices, form.scale)
    is_sure = frame.is_full or (tilt is None and first is None)
    return (vertices, frame) if is_sure else _start(form, None)
