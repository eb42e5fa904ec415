"""Sets as trees, and back."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ...errors import InexactError
from ...numerics.arrays import Array, as_vector
from ...numerics.program import Program
from ...sets import ConstrainedZonotope, ConvexSet, Polytope, Zonotope, form_of, set_of
from ...sets.forms import Generators, HullOfSets, Points, Projection, Sum
from .tree import Node


def encode_set(region: ConvexSet) -> Node:
    form = form_of(region)
    if not form.is_polyhedral:
        raise InexactError(
            f"{region!r} cannot be saved, since a file holds no code. Save its inner_polytope() or "
            "outer_polytope(), and build a system or a controller that is to be saved on those."
        )
    node: Node = {"roundoff": form.roundoff}
    if isinstance(region, Zonotope | ConstrainedZonotope):
        node |= {"type": "zonotope", "center": region.center, "generators": region.generators}
        if isinstance(region, ConstrainedZonotope):
            node |= {"type": "constrained_zonotope", "Ae": region.Ae, "be": region.be}
        return node
    if isinstance(form, Sum | Generators):
        terms = form.terms if isinstance(form, Sum) else [form]
        kinds = (Zonotope if isinstance(term, Generators) else Polytope for term in terms)
        return node | {"type": "sum", "terms": list(map(encode_set, map(set_of, terms, kinds)))}
    if isinstance(form, Points):
        return node | {"type": "hull", "points": form.V, "rays": form.rays}
    if isinstance(form, Projection | HullOfSets):
        form = form.projection
        node |= {"type": "projection", "center": form.center, "matrix": form.matrix}
        parts = ("A", "upper", "lower", "floor", "ceiling")
        return node | {name: getattr(form.program, name) for name in parts}
    rows = form.halfspaces
    return node | {"type": "halfspaces", "A": rows.A, "b": rows.b, "Ae": rows.Ae, "be": rows.be}


def decode_set(node: Node) -> ConvexSet:
    region = SET_DECODERS[node["type"]](node)
    form_of(region).roundoff = _roundoff(node, region.dim)
    return region


def _roundoff(node: Node, dim: int) -> Array:
    """The round-off on each axis. Format version 1 holds one number for all, as "noise"."""
    stored = node["roundoff"] if "roundoff" in node else np.full(dim, node["noise"])
    return as_vector(stored, "roundoff", dim)


def _sum(node: Node) -> Polytope:
    terms = [decode_set(term) for term in node["terms"]]
    if any(term.dim != terms[0].dim or term.is_empty() or not term.is_bounded() for term in terms):
        raise ValueError("the terms of a sum do not fit together")
    forms = [form_of(term) for term in terms]
    return set_of(forms[0] if len(forms) == 1 else Sum(forms), Polytope)


def _projection(node: Node) -> Polytope:
    program = Program(node["A"], node["upper"], node["lower"], node["floor"], node["ceiling"])
    return set_of(
        Projection(node["center"], node["matrix"], program, _roundoff(node, len(node["center"]))),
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
    "sum": _sum,
}
