"""Our objects as plain MATLAB structs, and back. The fields are named as in CORA and MPT3."""

from __future__ import annotations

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
_CLASS_IN_TOOLBOX = {
    "Polytope": "polytope",
    "Zonotope": "zonotope",
    "ConstrainedZonotope": "conZonotope",
    "Ellipsoid": "ellipsoid",
    "PolyUnion": "PolyUnion",
    "MatZonotope": "matZonotope",
    "MatPolytope": "matPolytope",
}


def to_struct(value: object) -> dict[str, Any] | None:
    """The fields for one of our objects; None for anything else."""
    match value:
        case Polytope():
            rows = {MARKER: "Polytope", "A": value.A, "b": value.b, "Ae": value.Ae, "be": value.be}
            if not (len(value.b) or len(value.be)):  # MPT3 takes a Polyhedron without rows as empty
                rows |= {"A": np.zeros((1, value.dim)), "b": np.ones(1)}
            return rows
        case Zonotope():
            return {MARKER: "Zonotope", "c": value.center, "G": value.generators}
        case ConstrainedZonotope():
            zonotope = {"c": value.center, "G": value.generators}
            return {MARKER: "ConstrainedZonotope", **zonotope, "A": value.Ae, "b": value.be}
        case Ellipsoid():
            return {MARKER: "Ellipsoid", "Q": value.shape, "q": value.center}
        case PolyUnion():
            parts = [part.to_polytope() for part in value.parts]
            return {MARKER: "PolyUnion", "Set": parts, "Dim": value.dim}
        case MatZonotope():
            return {MARKER: "MatZonotope", "C": value.center, "G": _pages(value.generators)}
        case MatPolytope():
            if value.is_empty():
                raise DataError("An empty MatPolytope has no form in MATLAB: leave it out.")
            return {MARKER: "MatPolytope", "V": _pages(value.vertices())}
        case SetEstimator():
            return _attributes("SetEstimator", value, "system", "C", "V", "estimate", "order")
        case LinearSystem():
            return _attributes("LinearSystem", value, "A", "B", "offset", "W")
        case ContinuousSystem():
            return _attributes("ContinuousSystem", value, "A", "B", "offset", "W")
        case Trajectory():
            return _attributes("Trajectory", value, "x", "u", "state_names", "input_names")
    return None


def _attributes(kind: str, value: object, *names: str) -> dict[str, Any]:
    return {MARKER: kind, **{name: getattr(value, name) for name in names}}


def _pages(stack: np.ndarray[Any, Any]) -> np.ndarray[Any, Any]:
    """MATLAB stacks matrices along the last axis, where we use the first."""
    return np.moveaxis(stack, 0, -1)


def from_struct(kind: str, stored: Stored, fields: dict[str, Any]) -> object:
    """Our object from a struct's fields, as stored and as converted; or else the fields."""
    if kind in _CLASS_IN_TOOLBOX:
        return BUILDERS[_CLASS_IN_TOOLBOX[kind]](stored)
    if kind in ("LinearSystem", "ContinuousSystem"):
        system = LinearSystem if kind == "LinearSystem" else ContinuousSystem
        A, B, offset = map(stored.array, ("A", "B", "offset"))
        return system(A, B, fields.get("W"), offset if offset.any() else None)
    if kind == "SetEstimator":
        for name in ("system", "V", "estimate"):
            if name not in fields:
                raise ValueError(f"it has no field {name}")
        order = stored.array("order").item() if stored.array("order").size else None
        C = stored.array("C")
        return SetEstimator(fields["system"], C, fields["V"], fields["estimate"], order)
    if kind == "Trajectory":
        names = {key: fields.get(key) for key in ("state_names", "input_names")}
        if not stored.array("u", nan=True).size:
            return Trajectory(stored.raw("x"), state_names=names["state_names"])
        return Trajectory(stored.raw("x"), stored.raw("u"), **names)
    return fields
