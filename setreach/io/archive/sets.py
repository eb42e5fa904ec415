"""Sets as trees, and back."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import InexactError
from ...numerics.arguments import as_array, as_matrix, as_vector
from ...numerics.arrays import Array
from ...numerics.lp import Program
from ...sets import (
    ConstrainedZonotope,
    ConvexSet,
    CurvedSet,
    Ellipsoid,
    Polytope,
    Zonotope,
    form_of,
    set_of,
)
from ...sets.forms import (
    BallDifference,
    BallImage,
    Cylinders,
    Erosion,
    Form,
    Generators,
    HullOfSets,
    Image,
    Overlap,
    Points,
    Preimage,
    Product,
    Projection,
    QuadricSet,
    Sum,
)
from ...sets.operations import is_plainly_empty
from ...sets.zonotope import center_and_generators

Node = dict[str, Any]
"""A part of the tree that a file holds: dicts, lists, numbers, text and arrays."""


def encode_set(region: ConvexSet) -> Node:
    form = form_of(region)
    if not form.is_polyhedral:
        return _encode_curved(form)
    node: Node = {"roundoff": form.roundoff}
    if isinstance(region, Zonotope | ConstrainedZonotope):
        node |= {"type": "zonotope", "center": region.center, "generators": region.generators}
        if isinstance(region, ConstrainedZonotope):
            node |= {"type": "constrained_zonotope", "Ae": region.Ae, "be": region.be}
        return node
    if isinstance(form, Sum | Generators):
        terms = form.parts if isinstance(form, Sum) else [form]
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


def _encode_form(form: Form) -> Node:
    if not form.is_polyhedral:
        return _encode_curved(form)
    return encode_set(set_of(form, Zonotope if isinstance(form, Generators) else Polytope))


def _encode_curved(form: Form) -> Node:
    node: Node
    if isinstance(form, BallImage):
        node = {"type": "ellipsoid", "center": form.center, "generators": form.root}
        return node | {"roundoff": form.roundoff}
    if isinstance(form, BallDifference):
        node = {"type": "ellipsoid_difference", "axes": form.axes}
        return node | {"around": _encode_curved(form.around)}
    if isinstance(form, QuadricSet):
        cover, maps, offsets = form.cylinders
        return {"type": "quadrics", "cover": _encode_form(cover), "maps": maps, "offsets": offsets}
    if isinstance(form, Image):
        node = {"type": "image", "matrix": form.matrix, "offset": form.shift}
        return node | {"source": _encode_form(form.source)}
    if isinstance(form, Preimage):
        node = {"type": "preimage", "matrix": form.matrix, "offset": form.offset}
        return node | {"source": _encode_form(form.parts[0])}
    if isinstance(form, Sum | HullOfSets | Overlap | Erosion):
        parts = form.factors if isinstance(form, Product) else form.parts
        node = {"type": "operation", "operation": _OPERATIONS[type(form)]}
        return node | {"parts": [_encode_form(part) for part in parts]}
    raise InexactError(
        "A set of your own class cannot be saved, since a file holds no code. Save its "
        "inner_polytope() or outer_polytope(), and build a system or a controller that is to be "
        "saved on those."
    )


def decode_set(node: Node) -> ConvexSet:
    region = SET_DECODERS[node["type"]](node)
    if node["type"] not in _BUILT_ON_OTHERS:
        form_of(region).roundoff = _roundoff(node, region.dim)
    return region


def _ellipsoid(node: Node) -> Ellipsoid:
    return set_of(BallImage(*center_and_generators(node["center"], node["generators"])), Ellipsoid)


def _ellipsoid_difference(node: Node) -> Form:
    around, axes = _ellipsoid(node["around"]), as_vector(node["axes"], "axes")
    if not (len(axes) and axes.min() >= 0 and 0 < axes.max() < 1):
        raise ValueError("the axes of a difference must lie between 0 and 1")
    form = BallImage(around.center, around.generators, _roundoff(node["around"], around.dim))
    form.root = as_matrix(node["around"]["generators"], "generators", around.dim, len(axes))
    return BallDifference(form, axes)


def _quadrics(node: Node) -> Form:
    cover = form_of(decode_set(node["cover"])).halfspaces
    maps, offsets = as_array(node["maps"], "maps"), as_array(node["offsets"], "offsets")
    if maps.ndim != 3 or maps.shape != (*offsets.shape, cover.dim):
        raise ValueError("the quadratic constraints do not fit together")
    return Cylinders(cover, maps, offsets).as_form()


def _image(node: Node) -> Form:
    source = form_of(decode_set(node["source"]))
    offset = as_vector(node["offset"], "offset")
    return Image(source, as_matrix(node["matrix"], "matrix", len(offset), source.dim), offset)


def _preimage(node: Node) -> Form:
    source = form_of(decode_set(node["source"]))
    matrix = as_matrix(node["matrix"], "matrix", rows=source.dim)
    return Preimage(source, matrix, as_vector(node["offset"], "offset", source.dim))


def _operation(node: Node) -> Form:
    name, parts = node["operation"], [form_of(decode_set(part)) for part in node["parts"]]
    is_pair = name in ("product", "difference")
    fits = name == "product" or len({part.dim for part in parts}) == 1
    if not fits or (is_pair and len(parts) != 2) or any(map(is_plainly_empty, parts)):
        raise ValueError(f"the parts of a {name} do not fit together")
    kind: Callable[..., Form] = {word: kind for kind, word in _OPERATIONS.items()}[name]
    return kind(*parts) if is_pair else kind(parts)


_OPERATIONS: dict[type[Form], str] = {
    Sum: "sum",
    HullOfSets: "hull",
    Product: "product",
    Overlap: "intersection",
    Erosion: "difference",
}

# These take their round-off from the sets within them.
_BUILT_ON_OTHERS: dict[str, Callable[[Node], Form]] = {
    "ellipsoid_difference": _ellipsoid_difference,
    "quadrics": _quadrics,
    "image": _image,
    "preimage": _preimage,
    "operation": _operation,
}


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
    "ellipsoid": _ellipsoid,
    **dict.fromkeys(_BUILT_ON_OTHERS, lambda n: set_of(_BUILT_ON_OTHERS[n["type"]](n), CurvedSet)),
}
