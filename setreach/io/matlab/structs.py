"""Our objects as plain MATLAB structs, and back. The fields are named as in CORA and MPT3."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import DataError
from ...matrix_sets import MatPolytope, MatZonotope
from ...sets import ConstrainedZonotope, Ellipsoid, Polytope, PolyUnion, Zonotope
from ...systems import ContinuousSystem, LinearSystem, SetEstimator, Trajectory
from .stored import Stored
from .toolboxes import BUILDERS

MARKER = "setreach"
"""The field that holds the name of our class."""


def to_struct(value: object) -> dict[str, Any] | None:
    """The fields for one of our objects; None for anything else."""
    fields: dict[str, Any]
    match value:
        case Polytope():
            kind, fields = "Polytope", {"A": value.A, "b": value.b, "Ae": value.Ae, "be": value.be}
            if not (len(value.b) or len(value.be)):  # MPT3 takes a Polyhedron without rows as empty
                fields |= {"A": np.zeros((1, value.dim)), "b": np.ones(1)}
        case Zonotope():
            kind, fields = "Zonotope", {"c": value.center, "G": value.generators}
        case ConstrainedZonotope():
            kind = "ConstrainedZonotope"
            fields = {"c": value.center, "G": value.generators, "A": value.Ae, "b": value.be}
        case Ellipsoid():
            kind, fields = "Ellipsoid", {"Q": value.shape, "q": value.center}
        case PolyUnion():
            parts = [part.to_polytope() for part in value.parts]
            kind, fields = "PolyUnion", {"Set": parts, "Dim": value.dim}
        case MatZonotope():
            kind, fields = "MatZonotope", {"C": value.center, "G": _pages(value.generators)}
        case MatPolytope():
            if value.is_empty():
                raise DataError("An empty MatPolytope has no form in MATLAB: leave it out.")
            kind, fields = "MatPolytope", {"V": _pages(value.vertices())}
        case SetEstimator():
            kind, fields = "SetEstimator", {"system": value.system, "C": value.C, "V": value.V}
            fields |= {"estimate": value.estimate, "order": value.order}
        case LinearSystem() | ContinuousSystem():
            kind = "LinearSystem" if isinstance(value, LinearSystem) else "ContinuousSystem"
            fields = {"A": value.A, "B": value.B, "offset": value.offset, "W": value.W}
        case Trajectory():
            kind, fields = "Trajectory", {"x": value.x, "u": value.u}
            fields |= {"state_names": value.state_names, "input_names": value.input_names}
        case _:
            return None
    return {MARKER: kind, **fields}


def _pages(stack: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """MATLAB stacks matrices along the last axis, where we use the first."""
    return np.moveaxis(stack, 0, -1)


def _linear_system(stored: Stored, fields: dict[str, Any]) -> LinearSystem:
    offset = stored.array("offset")
    A, B = stored.array("A"), stored.array("B")
    return LinearSystem(A, B, fields.get("W"), offset if offset.any() else None)


def _continuous_system(stored: Stored, fields: dict[str, Any]) -> ContinuousSystem:
    rate = _linear_system(stored, fields)
    return ContinuousSystem(rate.A, rate.B, rate.W, rate.offset if rate.offset.any() else None)


def _estimator(stored: Stored, fields: dict[str, Any]) -> SetEstimator:
    for name in ("system", "V", "estimate"):
        if name not in fields:
            raise ValueError(f"it has no field {name}")
    order = stored.array("order").item() if stored.array("order").size else None
    return SetEstimator(fields["system"], stored.array("C"), fields["V"], fields["estimate"], order)


def _trajectory(stored: Stored, fields: dict[str, Any]) -> Trajectory:
    names = {key: fields.get(key) for key in ("state_names", "input_names")}
    if not stored.array("u", nan=True).size:
        return Trajectory(stored.raw("x"), state_names=names["state_names"])
    return Trajectory(stored.raw("x"), stored.raw("u"), **names)


def _as_class(name: str) -> Callable[[Stored, dict[str, Any]], object]:
    return lambda stored, _: BUILDERS[name](stored)


FROM_STRUCT: dict[str, Callable[[Stored, dict[str, Any]], object]] = {
    "Polytope": _as_class("polytope"),
    "Zonotope": _as_class("zonotope"),
    "ConstrainedZonotope": _as_class("conZonotope"),
    "Ellipsoid": _as_class("ellipsoid"),
    "PolyUnion": _as_class("PolyUnion"),
    "MatZonotope": _as_class("matZonotope"),
    "MatPolytope": _as_class("matPolytope"),
    "LinearSystem": _linear_system,
    "ContinuousSystem": _continuous_system,
    "SetEstimator": _estimator,
    "Trajectory": _trajectory,
}
"""What rebuilds each class, from a struct's fields as stored and as converted."""
