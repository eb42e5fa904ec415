"""Quick outlines and labels for the many sets of a list. Nothing here needs matplotlib."""

from __future__ import annotations

import numpy as np

from ..numerics.arrays import Array, row_norms
from ..reachability import SetSequence
from ..sets import ConvexSet, form_of
from ..sets.forms import Form, Generators
from ..systems.trajectory import default_names
from .geometry import corners

_MOST_CORNERS = 200
_TANGENTS = 48


def state_names(sets: SetSequence) -> tuple[str, ...]:
    return sets.state_names or default_names("x", sets[0].dim)


def time_label(sets: SetSequence) -> str:
    unit = "step" if sets.dt is None else "time"
    return f"{'steps' if sets.dt is None else unit} to the target" if sets.backward else unit


def outline(region: ConvexSet) -> Array:
    """The corners of a bounded set, as `corners` gives them but quicker for a tube's sets."""
    form = form_of(region)
    if region.dim == 2 and isinstance(form, Generators) and form.radius.all():
        return _of_zonotope(form)
    if region.dim == 2 and not form.is_polyhedral and not form.is_empty:
        return _by_tangents(form) if form.scale.radius.all() else corners(region)
    return corners(region)


def _of_zonotope(form: Generators) -> Array:
    """The edges of a planar zonotope are its generators, in the order of their angles."""
    edges = form.G.T / form.radius
    edges = edges[edges.any(axis=1)]
    is_down = (edges[:, 1] < 0) | ((edges[:, 1] == 0) & (edges[:, 0] < 0))
    edges[is_down] *= -1
    edges = edges[np.argsort(np.arctan2(edges[:, 1], edges[:, 0]))]
    half = 2 * np.cumsum(edges, axis=0) - edges.sum(axis=0)
    if len(half) > _MOST_CORNERS:  # of a row of short edges, few corners can be told apart
        marks = np.floor(np.cumsum(row_norms(edges)) * _MOST_CORNERS / 2)
        is_new = np.diff(marks, prepend=-1, append=np.inf) > 0
        half = half[is_new[1:] | is_new[:-1]]
    return form.center + np.vstack([half, -half]) * form.radius


def _by_tangents(form: Form) -> Array:
    """A polygon just around a curved set. Its supports are far cheaper than its points."""
    angles = 2 * np.pi / _TANGENTS * np.arange(_TANGENTS)
    normals = np.column_stack([np.cos(angles), np.sin(angles)]) / form.scale.radius
    pairs = np.column_stack([np.arange(_TANGENTS), np.roll(np.arange(_TANGENTS), -1)])
    ring = np.linalg.solve(normals[pairs], form.support(normals)[pairs][:, :, None])
    return np.asarray(ring[:, :, 0], dtype=float)
