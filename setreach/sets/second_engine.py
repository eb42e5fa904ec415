"""Vertices, facets and projections by cddlib, for `engine="cdd"`.

Each starts from the set's own description and ignores what the default engine has cached.
"""

from __future__ import annotations

import numpy as np

from ..errors import UnboundedError
from ..numerics import cdd, limits
from ..numerics.arrays import Array, as_choice
from .forms import Form, Halfspaces, Points


def is_chosen(engine: str) -> bool:
    """Whether `engine` names the second engine, which must then be installed."""
    if as_choice(engine, "engine", ("qhull", "cdd")) == "cdd":
        cdd.require_installed()
    return engine == "cdd"


def _spanning(form: Form) -> Array:
    """Points whose hull is the set."""
    if not form.is_bounded:
        raise UnboundedError("The cdd engine takes bounded sets only: use the default engine.")
    if isinstance(form, Points) or form.is_empty:
        return form.V if isinstance(form, Points) else np.zeros((0, form.dim))
    if not isinstance(form, Halfspaces):
        lifted = form.lifted
        assert lifted.feasible is not None
        if not lifted.program.size:
            return lifted.center[None]
        return lifted.center + _spanning(Halfspaces(*lifted.feasible.one_sided())) @ lifted.matrix.T
    assert form.interior is not None
    frame, polar, _ = form.interior
    if frame.rank == 0:
        return frame.origin[None]
    limits.require("vertices", form.vertex_estimate(), "The cdd engine", "use the default engine")
    normals, offsets = cdd.facets(polar, frame.local_noise)
    return frame.to_world(normals / offsets[:, None])


def halfspaces(form: Form) -> Halfspaces:
    points = Points(_spanning(form), noise=form.scale.noise)
    if points.is_empty or points.frame.rank == 0:
        return points.halfspaces
    limits.require("facets", points.facet_estimate(), "The cdd engine", "use the default engine")
    frame = points.frame
    A = frame.normals_to_world(cdd.facets(frame.to_local(points.V), frame.local_noise)[0])[0]
    return Halfspaces(A, points.support(A), frame.normals, frame.normals @ frame.origin, form.noise)


def vertices(form: Form) -> Array:
    return _spanning(form if isinstance(form, Halfspaces) else halfspaces(form))


def image(form: Form, matrix: Array) -> Halfspaces:
    return halfspaces(Points(_spanning(form) @ matrix.T, noise=np.abs(matrix) @ form.scale.noise))
