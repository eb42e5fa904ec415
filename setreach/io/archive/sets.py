"""Sets as trees, and back."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...numerics.arrays import Array, as_vector
from ...numerics.program import Program
from ...sets import ConstrainedZonotope, ConvexSet, Polytope, Zonotope, form_of, set_of
from ...sets.forms import Generators, Points, Projection
from .tree import Node


def encode_set(region: ConvexSet) -> Node:
    form = form_of(region)
    node: Node = {"noise": form.roundoff.max()}
    if isinstance(region, Zonotope | ConstrainedZonotope):
        node |= {"type": "zonotope", "center": region.center, "generators": region.generators}
        if isinstance(region, ConstrainedZonotope):
            node |= {"type": "constrained_zonotope", "Ae": region.Ae, "be": region.be}
        return node
    if isinstance(form, Points):
        return node | {"type": "hull", "points": form.V, "rays": form.rays}
    if isinstance(form, Projection | Generators):
        form = form.projection
        node |= {"type": "projection", "center": form.center, "matrix": form.matrix}
        parts = ("A", "upper", "lower", "floor", "ceiling")
        return node | {name: getattr(form.program, name) for name in parts}
    rows = form.halfspaces
    return node | {"type": "halfspaces", "A": rows.A, "b": rows.b, "Ae": rows.Ae, "be": rows.be}


def decode_set(node: Node) -> ConvexSet:
    region = SET_DECODERS[node["type"]](node)
    form_of(region).roundoff = _noise(node, region.dim)
    return region


def _noise(node: Node, dim: int) -> Array:
    """The round-off on each axis. Format version 1 holds one number for all."""
    return as_vector(node["noise"] * np.ones(dim), "noise", dim)


def _projection(node: Node) -> Polytope:
    program = Program(node["A"], node["upper"], node["lower"], node["floor"], node["ceiling"])
    return set_of(
        Projection(node["center"], node["matrix"], program, _noise(node, len(node["center"]))),
        Polytope,
    )


SET_DECODERS: dict[str, Callable[[Node], ConvexSet]] = {
    "zonotope": lambda n: Zonotope(n["center"], n["generators"]),
    "constrained_zonotope": lambda n: ConstrainedZonotope(
        n["center"], n["generators"], n["Ae"], n["be"]
    ),
    "halfspaces": lambda n: Polytope(n["A"], n["b"], n["Ae"], n["be"]),
    "hull": lambda n: Polytope.from_vertices(n["points"], n["rays"]),
    "projection": _projection,
}
