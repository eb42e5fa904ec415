"""Unions and set differences of polyhedra."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._value import Value
from ..errors import DimensionError, InexactError, InfeasibleError, UnboundedError
from ..numerics.arguments import Seed, as_count, as_points, as_rng, as_vector
from ..numerics.arrays import Array, read_only
from ..numerics.tolerance import DECISIVE, NEGLIGIBLE
from ..runtime import limits
from ..runtime.budget import check_budget, checked, timed
from . import measure
from .containment import is_subset
from .convex_set import ConvexSet, Dims
from .forms import Form, Halfspaces
from .polytope import Polytope
from .spellings import SPELLINGS, Spelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .ellipsoid import Ellipsoid

AnySet: TypeAlias = "ConvexSet | PolyUnion"

_FEWER = "use fewer parts: merge() them, or enclose the union in the box that its bounds() give"
_BY_PARTS = "a loop over U.parts, or take U.convex_hull() first"


class PolyUnion(Value, Spelled):
    """A union of polytopes, zonotopes and constrained zonotopes, which need not be convex.

    ``S | T`` and ``S.difference(T)`` give one. Its parts may overlap, and may be flat or unbounded.
    It has the operators and queries of a `ConvexSet` wherever they make sense, and mixes with
    convex sets on either side.

    Args:
        parts: Sets or unions of one dimension. Empty ones are left out.
        dim: The dimension, which only a union without any set needs.

    Raises:
        DimensionError: If the dimensions differ.
        InexactError: If a part is curved.

    Example:
        >>> from setreach import Polytope
        >>> room, pillar = Polytope.box([0, 0], [4, 3]), Polytope.box([1, 1], [2, 2])
        >>> free = room.difference(pillar)
        >>> round(free.volume(), 9), [1.5, 1.5] in free, free | pillar == room
        (11.0, False, True)
    """

    parts: tuple[ConvexSet, ...]
    """The convex sets, none of which is empty."""

    dim: int
    """The dimension of the space that the union lies in."""

    __array_ufunc__ = None  # makes NumPy hand `M @ U` and `v + U` to us
    __pandas_priority__ = 5000
    __hash__ = None  # type: ignore[assignment]
    __iter__ = None  # `U[i]` projects, so Python must not iterate by it

    _spellings: ClassVar[dict[str, str]] = {
        **SPELLINGS,
        **dict.fromkeys(("A", "b", "H", "V", "vertices", "center", "to_polytope"), _BY_PARTS),
        **dict.fromkeys(("convHull", "convexHull"), "U.convex_hull()"),
        **dict.fromkeys(("reduce", "minHRep", "compact", "minimal"), "U.merge()"),
        "Set": "U.parts",
        "Num": "len(U.parts)",
        "add": "U | S",
        "isConvex": "len(U.merge().parts) <= 1",
    }

    @timed("Building the union", _FEWER)
    def __init__(self, parts: Iterable[AnySet] | AnySet, dim: int | None = None) -> None:
        if isinstance(parts, ConvexSet | PolyUnion):
            parts = [parts]
        given = [_checked_set(part, "A union") for part in parts]
        dims = {part.dim for part in given} | (set() if dim is None else {as_count(dim, "dim", 1)})
        if len(dims) != 1:
            raise DimensionError(
                f"A union needs sets of one dimension, but got {sorted(dims)}: project them first."
                if dims
                else "A union of no sets needs its dimension: write PolyUnion([], dim)."
            )
        pieces = [piece for part in given for piece in _parts_of(part)]
        limits.require_few_terms(len(pieces), "union")
        if not all(piece._form.is_polyhedral for piece in pieces):
            raise InexactError(
                "Unions and set differences take polyhedra only: replace a curved set by its "
                "inner_polytope() or outer_polytope()."
            )
        kept = tuple(piece for piece in checked(pieces) if not piece._form.is_empty)
        self._assign(parts=kept, dim=dims.pop())

    @property
    def _forms(self) -> list[Form]:
        return [part._form for part in self.parts]

    def _of_forms(self, forms: Iterable[Form]) -> PolyUnion:
        return PolyUnion([Polytope._of(form) for form in forms], self.dim)

    @timed("The operation on the union", _FEWER)
    def _each(self, operation: Callable[[ConvexSet], ConvexSet]) -> PolyUnion:
        # Without parts, the empty set still checks the arguments and gives the dimension.
        return PolyUnion(map(operation, checked(self.parts or [Polytope.empty(self.dim)])))

    @timed("The operation on the union", _FEWER)
    def _pairwise(self, other: AnySet, operation: Callable[[Any, Any], ConvexSet]) -> PolyUnion:
        limits.require_few_terms(len(self.parts) * len(_parts_of(other)), "union")
        mine = self.parts or [Polytope.empty(self.dim)]
        theirs = _parts_of(other) or [Polytope.empty(other.dim)]
        return PolyUnion(operation(one, two) for one in mine for two in checked(theirs))

    def _partner(self, other: object, operation: str) -> AnySet:
        partner = _checked_set(other, operation)
        if partner.dim != self.dim:
            raise DimensionError(
                f"{operation} needs sets of one dimension, but got {self.dim} and {partner.dim}: "
                "project one with S[dims], or map it with M @ S."
            )
        return partner

    def __repr__(self) -> str:
        return f"PolyUnion(dim={self.dim}, parts={len(self.parts)})"

    def __or__(self, other: AnySet) -> PolyUnion:
        """``U | S`` is the union."""
        return self if other is self else PolyUnion([self, self._partner(other, "A union")])

    def __and__(self, other: AnySet) -> PolyUnion:
        """``U & S`` is the intersection."""
        partner = PolyUnion(self._partner(other, "An intersection"))
        return self if other is self else self._pairwise(partner, ConvexSet.__and__)

    def __rand__(self, other: ConvexSet) -> PolyUnion:
        return self & other

    @timed("The set difference", _FEWER)
    def difference(self, other: AnySet) -> PolyUnion:
        """The points that are not in another set, with their boundary; see `ConvexSet.difference`.

        Args:
            other: A polyhedron or a union of the same dimension.
        """
        holes = PolyUnion(self._partner(other, "A set difference"))._forms
        return self._of_forms(p for form in self._forms for p in remainder(form, holes))

    def __add__(self, other: AnySet | ArrayLike) -> PolyUnion:
        """``U + S`` is the Minkowski sum, and ``U + v`` a shift."""
        if not isinstance(other, ConvexSet | PolyUnion):
            return self._each(lambda part: part + other)
        partner = PolyUnion(self._partner(other, "A Minkowski sum"))
        return self._pairwise(partner, lambda one, two: one + two)

    def __radd__(self, other: ConvexSet | ArrayLike) -> PolyUnion:
        return self if isinstance(other, int) and other == 0 else self + other

    @timed("The Pontryagin difference", _FEWER)
    def __sub__(self, other: AnySet | ArrayLike) -> PolyUnion:
        """``U - T`` is the Pontryagin difference {x : x + T ⊆ U}, and ``U - v`` a shift.

        It holds more than the parts' own differences, since x + T may straddle several. It is what
        remains once the outside of U, widened by -T, is cut away. So a flat piece, where T fits
        only just, is left out unless it fits into a single part. For the points of U that are not
        in T, see `difference`.

        Example:
            >>> from setreach import Polytope
            >>> U = Polytope.box([0], [2]) | Polytope.box([2], [4])
            >>> U - Polytope.box([-1], [1]) == Polytope.box([1], [3])
            True
        """
        if not isinstance(other, ConvexSet | PolyUnion):
            return self._each(lambda part: part - other)
        margin = PolyUnion(self._partner(other, "A Pontryagin difference"))
        within_one = self._each(lambda part: part - margin)
        if len(self.parts) < 2 or not margin.parts:
            return within_one
        around = Polytope._of(envelope(self._forms)) & Polytope.box(*self.bounds())
        result = (around - margin).difference(around.difference(self) + -margin)
        return PolyUnion([result, *(part for part in within_one.parts if not part <= result)])

    def __rsub__(self, other: ConvexSet | ArrayLike) -> Any:
        """``S - U`` is the Pontryagin difference, which is convex, and ``v - U`` is {v - x}."""
        if not isinstance(other, ConvexSet):
            return -self + other
        self._partner(other, "A Pontryagin difference")
        margins = self.parts or [Polytope.empty(self.dim)]
        return reduce(ConvexSet.__and__, (other - part for part in margins))

    def __neg__(self) -> PolyUnion:
        """``-U`` is the reflection in the origin."""
        return self._each(lambda part: -part)

    def __mul__(self, other: AnySet | float) -> PolyUnion:
        """``U * S`` is the Cartesian product, and ``U * 2`` a scaling about the origin."""
        if isinstance(other, ConvexSet | PolyUnion):
            return self._pairwise(PolyUnion(other), ConvexSet.__mul__)
        return self._each(lambda part: part * other)

    def __rmul__(self, other: ConvexSet | float) -> PolyUnion:
        return PolyUnion(other) * self if isinstance(other, ConvexSet) else self * other

    def __truediv__(self, divisor: float) -> PolyUnion:
        """``U / 2`` is a scaling about the origin by the reciprocal."""
        return self._each(lambda part: part / divisor)

    def __rmatmul__(self, matrix: ArrayLike) -> PolyUnion:
        """``M @ U`` is the image under any matrix."""
        return self._each(lambda part: part.__rmatmul__(matrix))

    def __matmul__(self, matrix: object) -> NoReturn:
        Polytope.empty(self.dim).__matmul__(matrix)

    def __getitem__(self, dims: Dims) -> PolyUnion:
        """``U[dims]`` is the projection that keeps these coordinates. For a part, use `parts`."""
        return self._each(lambda part: part[dims])

    def project(self, dims: Dims) -> PolyUnion:
        """The projection on some coordinates, counted from 0; the same as ``U[dims]``."""
        return self[dims]

    def preimage(self, M: ArrayLike, offset: ArrayLike | None = None) -> PolyUnion:
        """The pre-image {x : M x + offset in the union}, for any matrix."""
        return self._each(lambda part: part.preimage(M, offset))

    def slice(self, dims: Dims, values: ArrayLike) -> PolyUnion:
        """The section on which the coordinates `dims` have these values, in the other ones."""
        return self._each(lambda part: part.slice(dims, values))

    @timed("The convex hull", _FEWER)
    def convex_hull(self, other: AnySet | None = None) -> ConvexSet:
        """The smallest closed convex set that holds the union, and `other` if that is given."""
        more = () if other is None else _parts_of(self._partner(other, "A convex hull"))
        hull: ConvexSet = Polytope.empty(self.dim)
        for part in checked((*self.parts, *more)):
            hull = hull.convex_hull(part)
        return hull

    def outer_ellipsoid(self) -> Ellipsoid:
        """The `ConvexSet.outer_ellipsoid` of the convex hull."""
        return self.convex_hull().outer_ellipsoid()

    @timed("Merging the parts", _FEWER)
    def merge(self) -> PolyUnion:
        """The same set in fewer parts: a single one if it is convex.

        Otherwise two parts are joined wherever their union is convex, and a part that the others
        cover is left out. That need not give the fewest parts possible.

        Example:
            >>> from setreach import Polytope
            >>> (Polytope.box([0, 0], [1, 1]) | Polytope.box([1, 0], [2, 1])).merge()
            PolyUnion(dim=2, parts=1)
        """
        return self._of_forms(merged(self._forms))

    @timed("Testing membership", f"ask for fewer points at once, or {_FEWER}")
    def contains(self, other: AnySet | ArrayLike) -> Any:
        """Whether a point, each of several points as rows, or a set lies in the union."""
        if isinstance(other, ConvexSet | PolyUnion):
            return self >= other
        points, single = as_points(other, "The point", self.dim)
        inside = np.zeros(len(points), dtype=bool)
        for part in checked(self.parts):
            if not inside.all():
                inside[~inside] = part._holds(points[~inside])
        return bool(inside[0]) if single else inside

    def __contains__(self, point: AnySet | ArrayLike) -> bool:
        """``x in U`` tests one point, or a set."""
        is_set = isinstance(point, ConvexSet | PolyUnion)
        return bool(self.contains(point if is_set else as_vector(point, "The point", self.dim)))

    @timed("The subset test", _FEWER)
    def __le__(self, other: AnySet) -> bool:
        """``U <= S`` tests for a subset."""
        partner = self._partner(other, "A subset test")
        return all(partner >= part for part in checked(self.parts))

    @timed("The subset test", _FEWER)
    def __ge__(self, other: AnySet) -> bool:
        """``U >= S`` tests for a superset. S may need several parts to cover it.

        Raises:
            InexactError: If S is curved, and comes too close to the union's boundary to tell.
        """
        partner = self._partner(other, "A subset test")
        if isinstance(partner, PolyUnion):
            return partner is self or partner <= self
        if partner._form.is_polyhedral:
            return is_covered(partner._form, self._forms)
        if any(partner <= part for part in self.parts) or self >= partner.outer_polytope():
            return True
        if len(self.parts) < 2 or not self >= partner.inner_polytope():
            return False
        raise InexactError(
            "This curved set comes too close to the union's boundary to tell whether it is inside: "
            "test its outer_polytope(accuracy) and inner_polytope(accuracy) with a finer accuracy."
        )

    def __lt__(self, other: AnySet) -> bool:
        """``U < S`` tests for a proper subset."""
        return self <= other and not self >= other

    def __gt__(self, other: AnySet) -> bool:
        """``U > S`` tests for a proper superset."""
        return self >= other and not self <= other

    @timed("The test for equality", _FEWER)
    def __eq__(self, other: object) -> bool:
        """``U == S`` tests for equality as sets, however they are divided into parts."""
        if not isinstance(other, ConvexSet | PolyUnion):
            return NotImplemented
        return self <= other and self >= other

    def is_empty(self) -> bool:
        """Whether the union has no point."""
        return not self.parts

    @timed("Testing whether the union is bounded", _FEWER)
    def is_bounded(self) -> bool:
        """Whether the union fits in a box."""
        return all(part.is_bounded() for part in checked(self.parts))

    @timed("Finding the parts' affine hulls", _FEWER)
    def is_full_dim(self) -> bool:
        """Whether the union has an interior."""
        return any(part.is_full_dim() for part in checked(self.parts))

    def _answers(self, query: Callable[[ConvexSet], Any]) -> list[Any]:
        return [query(part) for part in checked(self.parts or [Polytope.empty(self.dim)])]

    @timed("Finding the support", _FEWER)
    def support(self, d: ArrayLike) -> Any:
        """The largest d · x over the union, for a direction or for each of several as rows."""
        values = np.max(self._answers(lambda part: part.support(d)), axis=0)
        return values if values.ndim else float(values)

    @timed("Finding the bounds", _FEWER)
    def bounds(self) -> tuple[Array, Array]:
        """The pair ``(lower, upper)`` of the smallest box that holds the union."""
        lower, upper = zip(*self._answers(lambda part: part.bounds()), strict=True)
        return read_only(np.min(lower, axis=0)), read_only(np.max(upper, axis=0))

    @timed("Finding the distance", _FEWER)
    def distance(self, other: AnySet | ArrayLike) -> Any:
        """The Euclidean distance to a point, to each of several as rows, or to a set."""
        values = np.min(self._answers(lambda part: part.distance(other)), axis=0)
        return values if values.ndim else float(values)

    @timed("Finding the nearest point", _FEWER)
    def nearest(self, x: ArrayLike) -> Array:
        """A point of the union that is closest to `x`, or one for each row.

        Raises:
            InfeasibleError: If the union is empty.
        """
        points, single = as_points(x, "The point", self.dim)
        found = np.array(self._answers(lambda part: part.nearest(points)))
        best = np.linalg.norm(found - points, axis=2).argmin(axis=0)
        nearest: Array = found[best, np.arange(len(points))]
        return nearest[0] if single else nearest

    @timed("Finding the volume", "bound it from above by the sum of the volumes of the parts")
    def volume(self) -> float:
        """The volume in `dim` dimensions, with overlaps counted once.

        Example:
            >>> from setreach import Polytope
            >>> round((Polytope.box([0, 0], [2, 2]) | Polytope.box([1, 1], [3, 3])).volume(), 9)
            7.0
        """
        solid = [part._form for part in checked(self.parts) if part.is_full_dim()]
        if not all(form.is_bounded for form in solid):
            return math.inf
        return math.fsum(map(measure.volume, checked(disjoint(solid))))

    @timed("Drawing the points", f"draw fewer at once, or {_FEWER}")
    def sample(self, n: int, rng: Seed = None) -> Array:
        """Random points as rows, from the parts of the highest dimension.

        They are uniform, overlaps included, wherever `ConvexSet.sample` is for the parts.

        Args:
            n: The number of points.
            rng: A seed or a NumPy generator.

        Raises:
            InfeasibleError: If the union is empty.
            UnboundedError: If the union is unbounded.
        """
        count = as_count(n, "n")
        generator = as_rng(rng)
        if not self.parts:
            raise InfeasibleError("The union is empty, so there is no point to draw.")
        if not self.is_bounded():
            raise UnboundedError(
                "The union is unbounded, so there is no uniform distribution on it. To bound it, "
                "write U & Polytope.box(lower, upper)."
            )
        rank = max(form.frame.rank for form in self._forms)
        forms = [form for form in self._forms if form.frame.rank == rank]
        sizes = measure.relative_sizes(forms)
        points = np.zeros((0, self.dim))
        while len(points) < count:
            # A point of an overlap counts only if it was drawn from the first part that holds it.
            drawn = []
            for i, share in enumerate(checked(generator.multinomial(2 * count, sizes))):
                batch = measure.sample(forms[i], int(share), generator)
                for earlier in checked(forms[:i] if share else []):
                    batch = batch[~earlier.contains(batch)] if len(batch) else batch
                drawn.append(batch)
            points = np.vstack([points, generator.permutation(np.vstack(drawn))])
        return points[:count]

    def plot(self, dims: Dims | None = None, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw the union as one set; the arguments are those of `ConvexSet.plot`."""
        from ..plotting.sets import plot_set

        return plot_set(self, dims, ax, **style)


def _parts_of(region: AnySet) -> tuple[ConvexSet, ...]:
    return region.parts if isinstance(region, PolyUnion) else (region,)


def _checked_set(value: object, operation: str) -> AnySet:
    if not isinstance(value, ConvexSet | PolyUnion):
        raise TypeError(
            f"{operation} needs sets, but got {type(value).__name__}: make a set of points with "
            "Polytope.from_vertices(points)."
        )
    return value


# Set differences of polyhedra, and what rests on them: covering, disjoint pieces and merging.


def dimension(form: Form) -> int:
    """The dimension of the affine hull; -1 for the empty set."""
    return -1 if form.is_empty else form.dim - len(form.halfspaces.frame.normals)


def _cut(whole: Form, hole: Form) -> list[Form] | None:
    """The closure of whole \\ hole in pieces; None if that is the whole set.

    Piece i lies beyond facet i of the hole and within its earlier facets, so the pieces overlap
    only in their boundaries (Borrelli et al., 2017). Each has the dimension of the whole.
    """
    axes = np.eye(whole.dim)
    gaps = np.maximum(whole.bounds[0] - hole.bounds[1], hole.bounds[0] - whole.bounds[1])
    if (gaps > whole.scale.along(axes) + hole.scale.along(axes)).any():
        return None
    A, b = hole.halfspaces.minimal.inequalities
    scale = whole.scale
    # A hole that is far larger must not blur the set by its own tolerance, but only by round-off.
    blur = np.minimum(hole.scale.roundoff, DECISIVE * scale.radius + scale.roundoff)
    allowed = scale.along(A) + np.abs(A) @ blur
    above = whole.support(A) - b
    below = whole.support(-A) + b
    cuts = above > allowed
    if not cuts.any():
        return []
    if (below <= allowed)[cuts].any():  # a facet has the whole set on its far side
        return None
    order = np.flatnonzero(cuts)[np.argsort(below[cuts] / allowed[cuts], kind="stable")]
    A, b, allowed = A[order], b[order], allowed[order]
    rows = whole.halfspaces
    roundoff = np.maximum(whole.roundoff, blur)
    roundoff = np.maximum(roundoff, NEGLIGIBLE * scale.radius)
    rest = Halfspaces(rows.A, rows.b, rows.Ae, rows.be, roundoff)
    if dimension(rest.with_rows(A, b)) < dimension(whole):
        return None
    pieces: list[Form] = []
    for i in checked(range(len(b))):
        row = A[i : i + 1]
        offset = b[i : i + 1]
        if i == 0 or rest.support(row)[0] - b[i] > allowed[i]:
            piece = rest.with_rows(-row, -offset)
            if not piece.is_empty:
                pieces.append(piece.minimal)
            rest = rest.with_rows(row, offset)
    return pieces


def remainder(whole: Form, holes: Sequence[Form]) -> Iterator[Form]:
    """The closure of a non-empty set less all the holes, piece by piece and depth first."""
    waiting, found = [(whole, 0)], 0
    while waiting:
        piece, start = waiting.pop()
        for i in checked(range(start, len(holes))):
            pieces = _cut(piece, holes[i])
            if pieces is not None:
                waiting += [(smaller, i + 1) for smaller in reversed(pieces)]
                break
        else:
            found += 1
            limits.require_few_terms(found, "union")
            yield piece


def is_covered(form: Form, parts: Sequence[Form]) -> bool:
    """Whether a polyhedron lies in the union of the parts."""
    if form.is_empty or any(is_subset(form, part) for part in checked(parts)):
        return True
    return len(parts) > 1 and next(remainder(form, parts), None) is None


def disjoint(parts: Sequence[Form]) -> list[Form]:
    """The same union, in pieces that overlap only in their boundaries."""
    return [piece for i, part in enumerate(parts) for piece in remainder(part, parts[:i])]


def envelope(parts: Sequence[Form]) -> Halfspaces:
    """Those facets of the parts that have all the parts on their inner side."""
    rows = [part.halfspaces.minimal.inequalities for part in checked(parts)]
    A = np.vstack([A for A, _ in rows])
    b = np.concatenate([b for _, b in rows])
    allowed = np.concatenate(
        [part.scale.along(A) for part, (A, _) in zip(parts, rows, strict=True)]
    )
    for part in checked(parts):
        valid = part.support(A) - b <= allowed + part.scale.along(A)
        A, b, allowed = A[valid], b[valid], allowed[valid]
    roundoff: Array = np.max([part.scale.roundoff for part in parts], axis=0)
    return Halfspaces(A, b, roundoff=roundoff)


def _as_one(parts: Sequence[Form]) -> Form | None:
    """The union, if it is convex. It then equals its envelope (Bemporad et al., 2001)."""
    around = envelope(parts)
    if not around.is_bounded and all(part.is_bounded for part in parts):
        return None
    return around.minimal if is_covered(around, parts) else None


def _may_touch(first: Form, second: Form) -> bool:
    gaps = np.maximum(first.bounds[0] - second.bounds[1], second.bounds[0] - first.bounds[1])
    return bool((gaps <= first.scale.per_axis() + second.scale.per_axis()).all())


def merged(parts: Sequence[Form]) -> list[Form]:
    """The same union with no part that the others cover, and no two whose union is convex."""
    if len(parts) > 1 and (whole := _as_one(parts)) is not None:
        return [whole]
    waiting = list(parts[::-1])
    done = list[Form]()
    while waiting:
        part = waiting.pop()
        for i, other in enumerate(done):
            check_budget()
            if _may_touch(part, other) and (both := _as_one([other, part])) is not None:
                del done[i]
                waiting.append(both)
                break
        else:
            done.append(part)
    for part in done[::-1]:
        others = [other for other in done if other is not part]
        if is_covered(part, [other for other in others if _may_touch(part, other)]):
            done = others
    return done
