"""A polytope inside a convex set and one around it, as close to each other as is asked."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import LimitError
from ..numerics import limits
from ..numerics.hull import convex_hull
from .forms import Form, Halfspaces, Points
from .forms.outline import trace_outline

COARSER = "pass a larger accuracy, or use inner_ellipsoid(), outer_ellipsoid() or bounds()"
"""The cheaper way. In many dimensions no accuracy is coarse enough, but ellipsoids will do."""

# The share of the accuracy that is spent on pulling the inner vertices clear of the boundary.
_RESERVE = 0.01
_MOST_REFINEMENTS = 6


class Sandwich(NamedTuple):
    inner: Points
    outer: Halfspaces


def sandwich(form: Form, accuracy: float) -> Sandwich:
    """Polytopes with inner ⊆ set ⊆ outer ⊆ inner scaled by 1 + accuracy about a point of it.

    The inner one is the hull of points of the set, which is bounded and not empty. The outer one
    has the same normals, and the set's supports as its offsets.
    """
    frame = form.frame
    flat = frame.normals, frame.normals @ frame.origin
    if frame.rank == 0:
        point = Points(frame.origin[None], roundoff=frame.roundoff)
        return Sandwich(point, point.halfspaces)
    # A cap of a ball that is `accuracy` deep has this angle, and each facet covers about one cap.
    with np.errstate(over="ignore", divide="ignore"):
        caps = (np.pi / 2 / np.arccos(1 / (1 + accuracy))) ** (frame.rank - 1)
    facets = int(min(caps, form.facet_estimate()))
    limits.require("facets", facets, "A polytope of this accuracy", COARSER)
    gap = min(accuracy, 1.0) / 2
    for _ in range(_MOST_REFINEMENTS):
        local = frame.to_local(trace_outline(form, gap)[0])
        hull = convex_hull(local, frame.local_roundoff)
        center = local.mean(axis=0)
        normals = frame.normals_to_world(hull.normals)[0]
        reach = form.support(normals)
        middle = frame.to_world(center)
        spokes = (local[hull.vertices] - center) @ frame.basis.T / (1 + _RESERVE * accuracy)
        inner = Points(middle + spokes, roundoff=frame.roundoff)
        excess = (
            (reach - normals @ middle) / (inner.support(normals) - normals @ middle)
        ).max() - 1
        if excess <= accuracy:
            return Sandwich(inner, Halfspaces(normals, reach, *flat, frame.roundoff))
        gap *= min(accuracy / excess, 0.5)
    raise LimitError(
        f"Round-off keeps the polytope from an accuracy of {accuracy:g}: pass a larger one."
    )
