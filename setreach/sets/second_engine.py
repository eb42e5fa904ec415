"""Vertices, facets and projections by cddlib, for `engine="cdd"`.

Each starts from the set's own description and ignores what the default engine has cached.
"""

from __future__ import annotations

import numpy as np

from ..errors import UnboundedError
from ..numerics import cdd
from ..numerics.arguments import as_choice
from ..numerics.arrays import Array
from ..runtime import limits
from .forms import Form, Halfspaces, Points

_CHEAPER = f"{limits.WITHOUT_LISTING}. The default engine may also manage with fewer"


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
        projection = form.projection
        assert projection.feasible is not None
        if not projection.program.size:
            return projection.center[None]
        return (
            projection.center
            + _spanning(Halfspaces(*projection.feasible.one_sided())) @ projection.matrix.T
        )
    assert form.interior is not None
    frame, polar, _ = form.interior
    if frame.rank == 0:
        return frame.origin[None]
    limits.require("vertices", form.vertex_estimate(), "The cdd engine", _CHEAPER)
    normals, offsets = cdd.facets(polar, frame.local_roundoff)
    return frame.to_world(normals / offsets[:, None])


def halfspaces(form: Form) -> Halfspaces:
    points = Points(_spanning(form), roundoff=form.scale.roundoff)
    if points.is_empty or points.frame.rank == 0:
        return points.halfspaces
    limits.require("facets", points.facet_estimate(), "The cdd engine", _CHEAPER)
    frame = points.frame
    A = frame.normals_to_world(cdd.facets(frame.to_local(points.V), frame.local_roundoff)[0])[0]
    return Halfspaces(
        A, points.support(A), frame.normals, frame.normals @ frame.origin, form.roundoff
    )


def vertices(form: Form) -> Array:
    return _spanning(form if isinstance(form, Halfspaces) else halfspaces(form))


def image(form: Form, matrix: Array) -> Halfspaces:
    return halfspaces(
        Points(_spanning(form) @ matrix.T, roundoff=np.abs(matrix) @ form.scale.roundoff)
    )
