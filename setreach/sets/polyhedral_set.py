"""What polytopes, zonotopes and constrained zonotopes have in common."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, ClassVar

from .convex_set import ConvexSet
from .forms import Form, Halfspaces, Points, Projection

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
        "randPoint": "S.sample(n)",
        "reduce": "Z.reduce_outer(order) or Z.reduce_inner(order) of a Zonotope Z",
        "reduceConstraints": "C.reduce_outer(order, constraints) of a ConstrainedZonotope C",
    }.items()
    for name in names.split()
}


class PolyhedralSet(ConvexSet):
    """A convex set with finitely many facets, so that every operation on it can be exact."""

    _spellings: ClassVar[dict[str, str]] = SPELLINGS

    @property
    def dim(self) -> int:
        """The dimension of the space that the set lies in."""
        return self._form.dim

    def _like(self, form: Form) -> Any:
        return self._of(form)

    def __repr__(self) -> str:
        size = "empty" if self._is_plainly_empty() else self._form.describe()
        return f"{type(self).__name__}(dim={self.dim}, {size})"

    def _is_plainly_empty(self) -> bool:
        """Whether the description itself shows that there is no point. Nothing is solved."""
        form = self._form
        if isinstance(form, Projection):
            # Its rows are of size about 1, so no tolerance excuses a miss of a half.
            unmet = (form.program.upper < -0.5) | (form.program.lower > 0.5)
            return not form.program.A[unmet].any(axis=1).all()
        if isinstance(form, Points):
            return not len(form.V)
        return isinstance(form, Halfspaces) and form.is_plainly_empty

    if not TYPE_CHECKING:  # or a type checker would accept every attribute

        def __getattr__(self, name: str) -> Any:
            if name not in self._spellings or hasattr(type(self), name):
                return object.__getattribute__(self, name)  # raises Python's own error
            advice = self._spellings[name].format(name=name)
            # Without name=None, a traceback adds a guess of its own: "Did you mean: 'A'?"
            raise AttributeError(
                f"A {type(self).__name__} has no attribute {name!r}: write {advice}.", name=None
            )
