"""Sets from the stored properties of CORA and MPT3 objects, in their old and new layouts."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress

import numpy as np

from ...errors import DataError
from ...matrix_sets import MatPolytope, MatrixSet, MatZonotope
from ...numerics.arrays import Array, Mask, chunks
from ...numerics.tolerance import CORA_TOLERANCE, FOREIGN_VERTEX_ERROR, ROUNDOFF
from ...sets import ConstrainedZonotope, ConvexSet, Ellipsoid, Polytope, PolyUnion, Zonotope
from ..guards import NUMBER_BYTES, require_size
from .stored import NoCounterpart, Stored


class NoDimension(NoCounterpart):
    """An empty set that does not say in which space it lies."""


def _empty(dim: int) -> Polytope:
    if dim < 1:
        raise NoDimension("that is empty and has no dimension")
    return Polytope.empty(dim)


def _halfspaces(A: Array, b: Array, Ae: Array, be: Array, dim: int) -> Polytope:
    """The polytope A x <= b, Ae x = be. No point meets an equality whose right side is infinite."""
    b, be = b.ravel(), be.ravel()
    if dim < 1 or np.isinf(be).any():
        return _empty(dim)
    return Polytope(A.reshape(len(b), dim), b, Ae.reshape(len(be), dim), be)


def _polyhedron(stored: Stored) -> Polytope:
    stored.require("H_int", "H", "V_int", "V", "Dim")
    H, He, V, R = (stored.array(f"{name}_int", name) for name in ("H", "He", "V", "R"))
    stated = stored.dimension("Dim")
    dim = stated or max(H.shape[1] - 1, He.shape[1] - 1, V.shape[1], R.shape[1])
    has_halfspaces = stored.flag("hasHRep")
    if has_halfspaces is not False and (H.size or He.size):
        return _halfspaces(H[:, :-1], H[:, -1:], He[:, :-1], He[:, -1:], dim)
    if V.size or R.size:
        return Polytope.from_vertices(V if V.size else np.zeros((1, dim)), R if R.size else None)
    # Without rows, a Polyhedron is empty: MPT3 writes all of space as 0 x <= 1.
    return _empty(dim)


def contradicts_itself(polyhedron: Stored) -> bool:
    """Whether vertices lie far outside the half-spaces, as after a failed enumeration."""
    H, V = polyhedron.array("H_int", "H"), polyhedron.array("V_int", "V")
    if not (H.size and V.size) or False in (polyhedron.flag("hasHRep"), polyhedron.flag("hasVRep")):
        return False
    # MPT3 computed the vertices to tolerances that are absolute, so this margin has a floor too.
    # It only decides on a warning, and never on the set.
    slack = FOREIGN_VERTEX_ERROR * np.abs(H[:, :-1]).sum(axis=1) * max(np.abs(V).max(), 1.0)
    parts = chunks(len(V), len(H))
    return any((V[part] @ H[:, :-1].T > H[:, -1] + slack).any() for part in parts)


def _mpt_polytope(stored: Stored) -> Polytope:
    stored.require("P")
    return _polyhedron(stored.inner("P"))


def _polytope(stored: Stored) -> Polytope:
    stored.require("A_", "A", "V_")
    A, b, Ae, be, V = (stored.array(f"{name}_", name) for name in ("A", "b", "Ae", "be", "V"))
    dim = max(A.shape[1], Ae.shape[1], len(V))
    has_halfspaces = stored.flag("isHRep")
    if has_halfspaces is not False and (b.size or be.size):
        return _halfspaces(A, b, Ae, be, dim)
    if V.size:
        # CORA gives infinite vertices to a line, a half-line and all of space.
        lower, upper = V.min(axis=1), V.max(axis=1)
        is_everything = (lower == -np.inf).all() and (upper == np.inf).all()
        if dim == 1 or is_everything:
            return Polytope.box(lower, upper)
        return Polytope.from_vertices(V.T)
    if stored.flag("emptySet") or (stored.flag("isVRep") and not has_halfspaces):
        return _empty(dim)
    return _halfspaces(A, b, Ae, be, dim)  # no constraints: all of space


def _center_and_generators(stored: Stored) -> tuple[Array, Array]:
    stored.require("c", "Z")
    center, joined = stored.array("c"), stored.array("Z")
    if center.size or len(center) > len(joined):
        return center, stored.array("G")
    return joined[:, :1], joined[:, 1:]


def _zonotope(stored: Stored) -> ConvexSet:
    center, G = _center_and_generators(stored)
    return Zonotope(center, G) if center.size else _empty(len(center))


def _con_zonotope(stored: Stored) -> ConvexSet:
    center, G = _center_and_generators(stored)
    A, b = stored.array("A"), stored.array("b")
    if not center.size or np.isinf(b).any():
        return _empty(len(center))
    return ConstrainedZonotope(center, G, A if b.size else np.zeros((0, G.shape[1])), b)


def _ellipsoid(stored: Stored) -> ConvexSet:
    stored.require("Q")
    shape, center = stored.array("Q"), stored.array("q")
    if not shape.size:
        return _empty(max(len(shape), len(center)))
    center = center.ravel() if center.size else np.zeros(len(shape))
    try:
        return Ellipsoid(center, shape)
    except DataError:
        if not (np.isfinite(shape).all() and _are_alike(shape, shape.T).all()):
            raise
        values, axes = np.linalg.eigh(shape / 2 + shape.T / 2)
        if values[0] < -CORA_TOLERANCE - ROUNDOFF * values[-1]:
            raise
    root = axes * np.sqrt(values.clip(min=0))
    return Ellipsoid(center, root @ root.T)


def _are_alike(first: Array, second: Array) -> Mask:
    return np.isclose(first, second, rtol=CORA_TOLERANCE, atol=CORA_TOLERANCE)


def _bounds(stored: Stored) -> tuple[Array, Array]:
    """The ends of an interval, swapped where CORA's tolerance has let them cross."""
    stored.require("inf")
    lower, upper = stored.array("inf"), stored.array("sup")
    if lower.shape != upper.shape or ((lower > upper) & ~_are_alike(lower, upper)).any():
        raise ValueError("its bounds differ in shape, or a lower one is above its upper one")
    return np.minimum(lower, upper), np.maximum(lower, upper)


def _poly_union(stored: Stored) -> PolyUnion:
    stored.require("Set")
    parts = []
    for member in stored.members("Set"):
        with suppress(NoDimension):  # MPT3's empty Polyhedron adds nothing to a union
            parts.append(_polytope(member) if "setreach" in member.names else _polyhedron(member))
    return PolyUnion(parts or [_empty(stored.dimension("Dim"))])


def _interval(stored: Stored) -> ConvexSet | MatrixSet:
    lower, upper = _bounds(stored)
    if not lower.size:
        return _empty(len(lower))
    if lower.ndim == 2 and 1 in lower.shape:
        return Polytope.box(lower, upper)
    return _box_of_matrices(stored)


def _box_of_matrices(stored: Stored) -> MatZonotope:
    lower, upper = _bounds(stored)
    if lower.ndim != 2 or not lower.size or not np.isfinite([lower, upper]).all():
        raise NoCounterpart("that is no bounded set of matrices")
    rows, columns = np.nonzero(upper > lower)
    require_size(stored.path, NUMBER_BYTES * len(rows) * lower.size)
    generators = np.zeros((len(rows), *lower.shape))
    generators[np.arange(len(rows)), rows, columns] = (upper - lower)[rows, columns] / 2
    return MatZonotope((lower + upper) / 2, generators)


def _mat_zonotope(stored: Stored) -> MatZonotope:
    stored.require("C", "center")
    center = stored.array("C", "center")
    if not center.size:
        raise NoCounterpart("that is empty and has no dimension")
    return MatZonotope(center, stored.matrices("G", "generator"))


def _mat_polytope(stored: Stored) -> MatPolytope:
    stored.require("V", "vertex")
    vertices = stored.matrices("V", "vertex")
    if not vertices.size:
        raise NoCounterpart("that is empty and has no dimension")
    return MatPolytope(vertices)


def _fullspace(stored: Stored) -> Polytope:
    dim = _empty(stored.dimension("dimension")).dim
    return Polytope(np.zeros((0, dim)), [])


BUILDERS: dict[str, Callable[[Stored], ConvexSet | PolyUnion | MatrixSet]] = {
    "Polyhedron": _polyhedron,
    "mptPolytope": _mpt_polytope,
    "polytope": _polytope,
    "zonotope": _zonotope,
    "conZonotope": _con_zonotope,
    "ellipsoid": _ellipsoid,
    "PolyUnion": _poly_union,
    "interval": _interval,
    "intervalMatrix": lambda stored: _box_of_matrices(stored.inner("int")),
    "matZonotope": _mat_zonotope,
    "matPolytope": _mat_polytope,
    "emptySet": lambda stored: _empty(stored.dimension("dimension")),
    "fullspace": _fullspace,
}
"""What builds a set from each MATLAB class."""
