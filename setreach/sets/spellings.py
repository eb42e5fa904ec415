"""Errors that say what to write for the names of MPT3 and CORA."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

# What users of MPT3 and CORA type, and what it is here. The tables in docs/matlab.md have more.
SPELLINGS = {
    name: advice
    for names, advice in {
        "V": "S.vertices(), which has one point a row",
        "R rays": "S.to_polytope().vertices_and_rays()",
        "A b Ae be": "S.to_polytope().{name} for the half-spaces",
        "H He": "P.A, P.b, P.Ae and P.be of P = S.to_polytope()",
        "c center": "S.center",
        "G generators": "S.generators",
        "Dim": "S.dim",
        "intersect intersection": "S & T",
        "isIntersecting": "not (S & T).is_empty()",
        "plus minkSum": "S + T",
        "minus minkDiff": "S - T",
        "affineMap mtimes": "M @ S",
        "invAffineMap": "S.preimage(M)",
        "cartProd": "S * T",
        "convHull convexHull": "S.convex_hull(T)",
        "projection": "S.project(dims), with coordinates counted from 0",
        "minHRep compact minimal": "S.to_polytope().minimal()",
        "chebyCenter chebyshev_ball": "S.to_polytope().chebyshev_ball()",
        "isEmptySet isempty": "S.is_empty()",
        "isBounded": "S.is_bounded()",
        "isFullDim": "S.is_full_dim()",
        "isInside": "x in S",
        "supportFunc": "S.support(d)",
        "outerApprox interval": "S.bounds()",
        "ellipsoid": "S.outer_ellipsoid() or S.inner_ellipsoid()",
        "union": "S | T",
        "mldivide setdiff": "S.difference(T)",
        "randPoint": "S.sample(n)",
        "reduce": "Z.reduce_outer(order) or Z.reduce_inner(order) of a Zonotope Z",
        "reduceConstraints": "C.reduce_outer(order, constraints) of a ConstrainedZonotope C",
    }.items()
    for name in names.split()
}

CURVED_SPELLINGS = SPELLINGS | {
    name: advice
    for names, advice in {
        "A b Ae be H He V minHRep compact minimal chebyCenter chebyshev_ball inner_zonotope": (
            "P = S.inner_polytope() or S.outer_polytope() first, since the set is curved"
        ),
        "c center q Q G generators reduce": (
            "E = S.inner_ellipsoid() or S.outer_ellipsoid() first, which has a center and a shape"
        ),
    }.items()
    for name in names.split()
}


class Spelled:
    """A class whose missing attributes, if they are among its `_spellings`, come with advice."""

    _spellings: ClassVar[dict[str, str]]

    if not TYPE_CHECKING:  # or a type checker would accept every attribute

        def __getattr__(self, name: str) -> Any:
            if name not in self._spellings or hasattr(type(self), name):
                return object.__getattribute__(self, name)  # raises Python's own error
            advice = self._spellings[name].format(name=name)
            kind = type(self).__name__
            article = "An" if kind[0] in "AEIO" else "A"
            # Without name=None, a traceback adds a guess of its own: "Did you mean: 'A'?"
            raise AttributeError(
                f"{article} {kind} has no attribute {name!r}: write {advice}.", name=None
            )
