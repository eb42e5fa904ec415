"""The operators and queries that all sets share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, TypeAlias, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._value import Value
from ..errors import DataError, DimensionError, InfeasibleError, UnboundedError
from ..numerics.arrays import (
    Array,
    Seed,
    as_array,
    as_count,
    as_dims,
    as_matrix,
    as_points,
    as_rng,
    as_vector,
    read_only,
)
from . import algebra, measure, preimage, second_engine
from .forms import Form, Generators, Halfspaces, Points, Projection
from .forms.polygon import counter_clockwise
from .subset import is_subset

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .polytope import Polytope

Dims: TypeAlias = int | slice | Sequence[int] | np.ndarray[Any, Any]
SetT = TypeVar("SetT", bound="ConvexSet")

_CLASSES: dict[int, type[ConvexSet]] = {}
_CONSTRAINED, _POLYTOPE = 1, 2

# What users of MPT3 and CORA type, and what it is here. The tables in docs/matlab.md have more.
_SPELLINGS = {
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
    }.items()
    for name in names.split()
}


class ConvexSet(Value):
    """Base of `Polytope`, `Zonotope` and `ConstrainedZonotope`. Every operation here is exact.

    Operands of different classes mix. Two zonotopes give a `Zonotope` where that holds the result,
    and otherwise a `ConstrainedZonotope`; a `Polytope` operand, a Pontryagin difference and a
    pre-image under a singular matrix give a `Polytope`.

    >>> from setreach import Polytope, Zonotope
    >>> S = Polytope.box([0, 0], [2, 1]) + Zonotope([0, 0], [[1], [1]])
    >>> [3, 2] in S, round(S.volume(), 9)
    (True, 8.0)
    """

    _form: Form
    _generality: ClassVar[int]
    _spellings: ClassVar[dict[str, str]] = _SPELLINGS
    __array_ufunc__ = None  # makes NumPy hand `M @ S` and `v + S` to us
    __pandas_priority__ = 5000
    __hash__ = None  # type: ignore[assignment]
    __iter__ = None  # `S[i]` projects, so Python must not iterate by it

    def __init__(self) -> None:
        raise TypeError("ConvexSet is abstract: build a Polytope, Zonotope or ConstrainedZonotope.")

    def __init_subclass__(cls) -> None:
        _CLASSES.setdefault(cls._generality, cls)

    @classmethod
    def _of(cls: type[SetT], form: Form) -> SetT:
        made = object.__new__(cls)
        made.__dict__["_form"] = form
        return made

    @staticmethod
    def _wrap(form: Form, generality: int) -> ConvexSet:
        if generality == 0 and not isinstance(form, Generators):
            generality = _CONSTRAINED
        return _CLASSES[generality]._of(form)

    @property
    def dim(self) -> int:
        """The dimension of the space that the set lies in."""
        return self._form.dim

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

    def _partner(self, other: object, operation: str) -> int:
        """The generality of a result with `other`, which must be a set of the same dimension."""
        if not isinstance(other, ConvexSet):
            raise TypeError(
                f"{operation} needs two sets, but got {type(other).__name__}: make a set of "
                "points with Polytope.from_vertices(points)."
            )
        if other.dim != self.dim:
            raise DimensionError(
                f"{operation} needs sets of one dimension, but got {self.dim} and {other.dim}: "
                "project one with S[dims], or map it with M @ S."
            )
        return max(self._generality, other._generality)

    def __add__(self, other: ConvexSet | ArrayLike) -> ConvexSet:
        """Minkowski sum {x + y : x in self, y in other}, or a shift by a vector.

        Zonotopes join their generators. Small polytopes add their vertices, and large ones stay
        implicit, so the sum itself is always cheap.
        """
        if not isinstance(other, ConvexSet):
            shift = as_vector(other, "The shift", self.dim)
            return self._wrap(self._form.shifted(shift), self._generality)
        kind = self._partner(other, "A Minkowski sum")
        form = algebra.minkowski_sum(self._form, other._form, implicit=kind < _POLYTOPE)
        return self._wrap(form, kind)

    def __radd__(self, other: ArrayLike) -> ConvexSet:
        """A shift by a vector. The 0 that ``sum(sets)`` starts from fits every dimension."""
        return self if isinstance(other, int) and other == 0 else self + other

    def __sub__(self, other: ConvexSet | ArrayLike) -> ConvexSet:
        """Pontryagin difference {x : x + other ⊆ self}, or a shift by a vector.

        Each offset b_i drops by the support of `other` along A_i, so it needs the facets of
        `self` and no vertex. For {x - y}, write ``S + (-T)``.
        """
        if not isinstance(other, ConvexSet):
            return self + -as_vector(other, "The shift", self.dim)
        self._partner(other, "A Pontryagin difference")
        form = algebra.pontryagin_difference(self._form, other._form)
        is_shift = algebra.single_point(other._form) is not None
        return self._wrap(form, self._generality if is_shift else _POLYTOPE)

    def __rsub__(self, other: ArrayLike) -> ConvexSet:
        """{v - x : x in self}."""
        return -self + other

    def __neg__(self: SetT) -> SetT:
        """The reflection in the origin."""
        return self._mapped(-np.eye(self.dim))

    def __and__(self, other: ConvexSet) -> ConvexSet:
        """Intersection. It stacks constraints, and solves nothing until it is queried."""
        kind = self._partner(other, "An intersection")
        form = algebra.intersection(self._form, other._form, implicit=kind < _POLYTOPE)
        return self._wrap(form, kind)

    def __or__(self, other: object) -> NoReturn:
        raise TypeError("A union of convex sets is not convex: use S.convex_hull(T) for its hull.")

    def __mul__(self, other: ConvexSet | float) -> ConvexSet:
        """Cartesian product with a set, or scaling about the origin by a number."""
        if isinstance(other, ConvexSet):
            kind = max(self._generality, other._generality)
            form = algebra.cartesian_product(self._form, other._form, implicit=kind < _POLYTOPE)
            return self._wrap(form, kind)
        return self.__rmul__(other)

    def __rmul__(self: SetT, factor: float) -> SetT:
        """Scaling about the origin."""
        number = as_array(factor, "The factor")
        if number.ndim:
            raise TypeError(
                "`*` takes a number or a set, not an array: write M @ S for the image under a "
                "matrix, or np.diag(v) @ S to scale each axis."
            )
        return self._mapped(number * np.eye(self.dim))

    def __truediv__(self: SetT, divisor: float) -> SetT:
        """Scaling about the origin by 1 / divisor."""
        if isinstance(divisor, Value) or as_array(divisor, "The divisor").ndim:
            raise TypeError("`/` takes a number: to undo a matrix, write S.preimage(M).")
        if divisor == 0:
            raise DataError("A set cannot be divided by zero: pass another divisor.")
        return self.__rmul__(1 / float(divisor))

    def __rmatmul__(self: SetT, matrix: ArrayLike) -> SetT:
        """The image {M x : x in self} under any matrix, singular or not square too."""
        matrix = as_matrix(matrix, "The matrix in M @ S", cols=self.dim)
        if not len(matrix):
            raise DimensionError("The matrix in M @ S has no rows: pass at least one.")
        return self._mapped(matrix)

    def __matmul__(self, matrix: object) -> NoReturn:
        raise TypeError(
            "S @ M is the pre-image in MPT3 but the image in CORA, so it is refused: write "
            "S.preimage(M) or M @ S."
        )

    def _mapped(self: SetT, matrix: Array) -> SetT:
        return self._of(self._form.image(matrix, np.zeros(len(matrix))))

    def __getitem__(self: SetT, dims: Dims) -> SetT:
        """The projection that keeps these coordinates."""
        return self._mapped(np.eye(self.dim)[as_dims(dims, self.dim)])

    def project(self, dims: Dims, *, engine: str = "qhull") -> ConvexSet:
        """The projection that keeps the coordinates `dims`, counted from 0.

        For the closest point, which MPT3 calls by this name, see `nearest`. With
        ``engine="cdd"``, cddlib computes the result as a `Polytope`.
        """
        if second_engine.is_chosen(engine):
            rows = np.eye(self.dim)[as_dims(dims, self.dim)]
            return self._wrap(second_engine.image(self._form, rows), _POLYTOPE)
        return self[dims]

    def preimage(self, M: ArrayLike, offset: ArrayLike | None = None) -> ConvexSet:
        """{x : M x + offset in self}, for any M."""
        M = as_matrix(M, "M", rows=self.dim)
        shift = np.zeros(self.dim) if offset is None else as_vector(offset, "offset", self.dim)
        if not M.shape[1]:
            raise DimensionError("M has no columns: pass at least one.")
        form = preimage.inverse_image(self._form, M, shift)
        if form is not None:
            return self._of(form)
        return self._wrap(preimage.preimage(self._form, M, shift), _POLYTOPE)

    def convex_hull(self, other: ConvexSet) -> ConvexSet:
        """The smallest closed convex set that holds both sets."""
        kind = self._partner(other, "A convex hull")
        form = algebra.convex_hull(self._form, other._form, implicit=kind < _POLYTOPE)
        return self._wrap(form, kind)

    def slice(self, dims: Dims, values: ArrayLike) -> ConvexSet:
        """The section where the coordinates `dims` equal `values`, in the other coordinates."""
        fixed = as_dims(dims, self.dim)
        if len(set(fixed.tolist())) != len(fixed) or len(fixed) == self.dim:
            raise DimensionError(
                "A slice must fix each coordinate at most once and leave at least one free. To "
                "test a point, write `x in S`."
            )
        values = as_vector(values, "values", len(fixed))
        form = preimage.section(self._form, fixed, values, implicit=self._generality < _POLYTOPE)
        return self._wrap(form, self._generality)

    def contains(self, other: ConvexSet | ArrayLike) -> Any:
        """Whether a point or a set lies in this set; for rows of points, one bool a row."""
        if isinstance(other, ConvexSet):
            return other <= self
        points, single = as_points(other, "The point", self.dim)
        inside = self._form.contains(points)
        return bool(inside[0]) if single else inside

    def __contains__(self, point: ConvexSet | ArrayLike) -> bool:
        if isinstance(point, ConvexSet):
            return point <= self
        return bool(self._form.contains(as_vector(point, "The point", self.dim)[None])[0])

    def __le__(self, other: ConvexSet) -> bool:
        """Subset. It needs the facets of `other` or the vertices of `self`, whichever is less."""
        self._partner(other, "A subset test")
        return is_subset(self._form, other._form)

    def __ge__(self, other: ConvexSet) -> bool:
        self._partner(other, "A subset test")
        return is_subset(other._form, self._form)

    def __lt__(self, other: ConvexSet) -> bool:
        """Proper subset."""
        return self <= other and not self >= other

    def __gt__(self, other: ConvexSet) -> bool:
        return self >= other and not self <= other

    def __eq__(self, other: object) -> bool:
        """Equality as sets, whatever the classes and representations."""
        if not isinstance(other, ConvexSet):
            return NotImplemented
        return self <= other and self >= other

    def support(self, d: ArrayLike) -> Any:
        """max {d . x : x in self}: a float, or one value a row of `d`.

        It is ``inf`` where the set is unbounded, and ``-inf`` if the set is empty.
        """
        directions, single = as_points(d, "The direction", self.dim)
        values = self._form.support(directions)
        return float(values[0]) if single else values

    def bounds(self) -> tuple[Array, Array]:
        """The smallest box, as ``(lower, upper)``; ``(inf, -inf)`` if the set is empty."""
        lower, upper = self._form.bounds
        return read_only(lower), read_only(upper)

    def vertices(self, *, engine: str = "qhull") -> Array:
        """The extreme points of a bounded set, as rows; counter-clockwise in two dimensions.

        An empty set has none. For an unbounded set, see `Polytope.vertices_and_rays`.
        ``engine="cdd"`` uses cddlib.
        """
        by_cdd = second_engine.is_chosen(engine)
        if isinstance(self._form, Projection):
            self._form.require_few_vertices()
        self._require_bounded("vertices() does not describe it; see vertices_and_rays()")
        corners = second_engine.vertices(self._form) if by_cdd else self._form.points.V
        if self.dim == 2 and len(corners) > 2:
            corners = corners[counter_clockwise(corners)]
        return read_only(corners)

    def volume(self) -> float:
        """The volume in `dim` dimensions: 0 if flat or empty, else ``inf`` if unbounded.

        It is a sum of determinants, never an estimate from samples.
        """
        return measure.volume(self._form)

    def sample(self, n: int, rng: Seed = None) -> Array:
        """`n` random points of a bounded set, as rows.

        They are uniform, within the affine hull if the set is flat, for boxes and parallelotopes
        of any dimension and for all sets with up to 6 dimensions and about 5,000 vertices. Beyond
        that they lie in the set but are not exactly uniform: zonotopes draw uniform coefficients,
        polytopes take a random walk, and implicit sets mix random vertices.
        """
        count = as_count(n, "n")
        self._require_nonempty("there is no point to draw")
        self._require_bounded("there is no uniform distribution on it")
        return measure.sample(self._form, count, as_rng(rng))

    def nearest(self, x: ArrayLike) -> Array:
        """The point of the set closest to `x` in the Euclidean norm; one a row of `x`."""
        points, single = as_points(x, "The point", self.dim)
        self._require_nonempty("no point is nearest")
        for i in np.flatnonzero(~self._form.contains(points)):
            points[i] = self._form.nearest(points[i])
        return points.ravel() if single else points

    def is_empty(self) -> bool:
        """Whether the set has no point."""
        return self._form.is_empty

    def is_bounded(self) -> bool:
        """Whether the set fits in a box. The empty set does."""
        return self._form.is_bounded

    def is_full_dim(self) -> bool:
        """Whether the set has an interior."""
        return not self.is_empty() and self._form.frame.is_full

    def _require_nonempty(self, consequence: str) -> None:
        if self.is_empty():
            raise InfeasibleError(f"The set is empty, so {consequence}. Test is_empty() first.")

    def _require_bounded(self, consequence: str) -> None:
        if not self.is_bounded():
            raise UnboundedError(
                f"The set is unbounded, so {consequence}. To bound it, write "
                "S & Polytope.box(lower, upper)."
            )

    def to_polytope(self, *, engine: str = "qhull") -> Polytope:
        """The same set as a `Polytope` with its half-spaces listed.

        A zonotope with p generators in n dimensions has up to 2 C(p, n - 1) facets (the paper's
        Lemma 1). ``engine="cdd"`` uses cddlib.
        """
        from .polytope import Polytope

        if second_engine.is_chosen(engine):
            return Polytope._of(second_engine.halfspaces(self._form))
        return Polytope._of(self._form.halfspaces)

    def plot(self, dims: Dims | None = None, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw the projection on one to three coordinates, and return the axes."""
        from ..plotting import plot_set

        return plot_set(self, dims, ax, **style)


def form_of(region: ConvexSet) -> Form:
    """The representation of a set: the one door to it for other packages."""
    return region._form


def set_of(form: Form, kind: type[SetT]) -> SetT:
    """A public set of the class `kind` that hands its work to `form`."""
    return kind._of(form)
