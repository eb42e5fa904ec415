"""The base of all convex sets: its queries, and the operations that make one set from others."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, TypeAlias, TypeGuard, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from .._value import Value
from ..errors import DataError, DimensionError, InexactError, InfeasibleError, UnboundedError
from ..numerics.arguments import (
    Seed,
    as_array,
    as_count,
    as_dims,
    as_matrix,
    as_points,
    as_positive,
    as_rng,
    as_vector,
)
from ..numerics.arrays import Array, Mask, read_only, reciprocals
from ..numerics.zeros import given_directions, given_matrix, given_points
from ..runtime.budget import timed
from ..runtime.limits import WITHOUT_LISTING
from . import approximation, ellipsoid_fits, measure, operations, second_engine
from .approximation import COARSER, sandwich
from .containment import is_subset
from .forms import BallImage, Form, Generators, Halfspaces, Points, Projection, UserSet
from .spellings import CURVED_SPELLINGS, SPELLINGS, Spelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .ellipsoid import Ellipsoid
    from .polytope import Polytope
    from .union import PolyUnion
    from .zonotope import Zonotope

Dims: TypeAlias = int | slice | Sequence[int] | np.ndarray[Any, Any]

SIMPLER = "use sets with fewer dimensions, facets or generators"

# For each dimension, the accuracy of the polytope in which a curved set is sampled.
_SAMPLING_ACCURACY = {1: 0.001, 2: 0.001, 3: 0.02}


SetT = TypeVar("SetT", bound="ConvexSet")


class ConvexSet(Value):
    """A closed convex set, known by its dimension and its support function.

    This is the base of `Polytope`, `Zonotope`, `ConstrainedZonotope` and `Ellipsoid`. Every
    operation is exact, and operands of different classes mix. Two zonotopes give a `Zonotope` where
    that holds the result, and otherwise a `ConstrainedZonotope`. A `Polytope` operand, a Pontryagin
    difference and a pre-image under a singular matrix give a `Polytope`. A curved operand gives an
    `Ellipsoid` where the result is one, and otherwise a plain `ConvexSet`.

    To add a set of your own, write a subclass with an attribute ``dim`` and a method ``support(d)``
    that takes one direction. It can then be mapped, added, plotted, subtracted from polytopes and
    compared with them, and it serves as a disturbance set. What cannot be done exactly, such as a
    volume, raises an `InexactError`; use `inner_polytope` or `outer_polytope` there.

    Example:
        >>> import numpy as np
        >>> from setreach import ConvexSet, Polytope
        >>> class Disc(ConvexSet):
        ...     dim = 2
        ...     def support(self, d):
        ...         return np.linalg.norm(d)
        >>> square = Polytope.box([-3, -3], [3, 3])
        >>> square - Disc() == Polytope.box([-2, -2], [2, 2])
        True
        >>> [3.7, 3.7] in square + Disc(), [3.8, 3.8] in square + Disc()
        (True, False)
    """

    _has_generators: ClassVar[bool] = False
    """Whether results are to stay within what a `ConstrainedZonotope` can hold."""

    __array_ufunc__ = None  # makes NumPy hand `M @ S` and `v + S` to us
    __pandas_priority__ = 5000
    __hash__ = None  # type: ignore[assignment]
    __iter__ = None  # `S[i]` projects, so Python must not iterate by it

    if TYPE_CHECKING:  # a user's subclass may define `dim` as any kind of attribute

        @property
        def dim(self) -> int: ...

    def __init__(self) -> None:
        if type(self) is ConvexSet:
            raise TypeError(
                "ConvexSet is abstract: build a Polytope, Zonotope or ConstrainedZonotope, or "
                "write a subclass with an attribute dim and a method support(d)."
            )

    @cached_property
    def _form(self) -> Form:
        """The form of a user's subclass. The classes of this package assign their own."""
        kind = type(self)
        if kind.support is ConvexSet.support or not hasattr(self, "dim"):
            raise TypeError(
                f"{kind.__name__} needs an attribute dim, and a method support(d) that returns the "
                "largest d @ x over the set."
            )
        return UserSet(kind.__name__, as_count(self.dim, f"{kind.__name__}.dim", 1), self.support)

    def _refuse_public(self, name: str) -> None:
        # A subclass sets its attributes in the ordinary way, until results come to rest on them.
        if "_form" in self.__dict__:
            super()._refuse_public(name)

    @classmethod
    def _of(cls: type[SetT], form: Form) -> SetT:
        made = object.__new__(cls)
        made.__dict__["_form"] = form
        return made

    def _like(self, form: Form) -> Any:
        """An affine image of this set, in this set's class if that can hold it."""
        return _result(form)

    def __repr__(self) -> str:
        return f"{type(self).__name__}(dim={getattr(self, 'dim', '?')})"

    @timed("Finding the support", f"ask for fewer directions at once, or {SIMPLER}")
    def support(self, d: ArrayLike) -> Any:
        """The support function, max {d · x : x in the set}.

        Args:
            d: A direction, or several as rows.

        Returns:
            A float, or one value for each row. It is ``inf`` where the set is unbounded, and
            ``-inf`` if the set is empty.

        Example:
            >>> from setreach import Polytope
            >>> Polytope.box([0, 0], [2, 1]).support([1, 1])
            3.0
        """
        directions, single = as_points(d, "The direction", self.dim)
        values = self._form.support(directions)
        if not (values < np.inf).all():  # only along a ray can round-off change a support much
            values = self._form.support(given_directions(directions, self._form.sizes))
        return float(values[0]) if single else values

    @timed("Finding the bounds", SIMPLER)
    def bounds(self) -> tuple[Array, Array]:
        """The smallest box that holds the set.

        Returns:
            The pair ``(lower, upper)``. An open side is infinite, and an empty set gives
            ``(inf, -inf)``.

        Example:
            >>> from setreach import Zonotope
            >>> Zonotope([1, 0], [[1, 1], [0, 1]]).bounds()
            (array([-1., -1.]), array([3., 1.]))
        """
        lower, upper = self._form.bounds
        return read_only(lower), read_only(upper)

    @timed("Listing the vertices", WITHOUT_LISTING)
    def vertices(self, *, engine: str = "qhull") -> Array:
        """The extreme points of a bounded polyhedron.

        Args:
            engine: ``"cdd"`` uses cddlib, from the extra of that name, as an independent check.

        Returns:
            One point a row, counter-clockwise in two dimensions. An empty set has no rows.

        Raises:
            UnboundedError: If the set is unbounded. Use `Polytope.vertices_and_rays` then.
            LimitError: If there would be more than the limit ``vertices``.
            InexactError: If the set is not a polyhedron.

        Example:
            >>> from setreach import Polytope
            >>> len(Polytope.box([0, 0, 0], [1, 1, 1]).vertices())
            8
        """
        by_cdd = second_engine.is_chosen(engine)
        if isinstance(self._form, Projection):
            self._form.require_few_vertices()
        self._require_bounded("vertices() does not describe it; see vertices_and_rays()")
        form = self._form
        listed = Points(second_engine.vertices(form), extreme=True) if by_cdd else form.points
        return read_only(listed.ordered if form.dim == 2 else listed.V)

    @timed("Finding the volume", "bracket it by those of simpler sets inside and around this one")
    def volume(self) -> float:
        """The volume in `dim` dimensions. It is a sum of determinants, and never an estimate.

        Returns:
            0 for a flat or empty set, and ``inf`` for any other unbounded one.

        Raises:
            LimitError: If the sum would have more terms than the limit ``terms``.
            InexactError: If the set is known by its support function alone.

        Example:
            >>> from setreach import Zonotope
            >>> Zonotope([0, 0], [[1, 1], [0, 1]]).volume()
            4.0
        """
        if not self._form.is_polyhedral and self.is_full_dim():
            if self.dim == 1:
                return float(np.ptp(self.bounds()))
            raise InexactError(
                "A support function gives no exact volume. It lies between those of "
                "S.inner_polytope() and S.outer_polytope()."
            )
        return measure.volume(self._form)

    @timed("Drawing the points", f"draw fewer at once, or {SIMPLER}")
    def sample(self, n: int, rng: Seed = None) -> Array:
        """Random points of a bounded set.

        They are uniform, within the affine hull if the set is flat, for ellipsoids, boxes and
        parallelotopes of any dimension, and for all polytopes with up to 6 dimensions and about
        5,000 vertices.
        Otherwise they lie in the set but are not exactly uniform. A zonotope draws uniform
        coefficients, a polytope takes a random walk for each point, and a curved set of up to three
        dimensions draws from a close polytope inside it. Any other set mixes random extreme points.

        Args:
            n: The number of points.
            rng: A seed or a NumPy generator.

        Returns:
            One point a row.

        Raises:
            InfeasibleError: If the set is empty.
            UnboundedError: If the set is unbounded.

        Example:
            >>> from setreach import Polytope
            >>> square = Polytope.box([0, 0], [1, 1])
            >>> bool(square.contains(square.sample(100, rng=0)).all())
            True
        """
        count = as_count(n, "n")
        form = self._form
        self._require_nonempty("there is no point to draw")
        self._require_bounded("there is no uniform distribution on it")
        if isinstance(form, BallImage):
            return measure.sample_ball(form.frame, count, as_rng(rng))
        if not form.is_polyhedral and form.frame.rank in _SAMPLING_ACCURACY:
            form = sandwich(form, _SAMPLING_ACCURACY[form.frame.rank]).inner
        return measure.sample(form, count, as_rng(rng))

    @timed("Finding the nearest point", f"ask for fewer points at once, or {SIMPLER}")
    def nearest(self, x: ArrayLike) -> Array:
        """The point of the set that is closest to `x` in the Euclidean norm.

        Args:
            x: A point, or several as rows.

        Returns:
            An array shaped like `x`. A point of the set is its own nearest point.

        Raises:
            InfeasibleError: If the set is empty.

        Example:
            >>> from setreach import Polytope
            >>> Polytope.box([0, 0], [1, 1]).nearest([3, 0.5])
            array([1. , 0.5])
        """
        points, single = as_points(x, "The point", self.dim)
        self._require_nonempty("no point is nearest")
        for i, is_inside in enumerate(self._form.contains(points).tolist()):
            if not is_inside:
                points[i] = self._form.nearest(points[i])
        return points.ravel() if single else points

    @timed("Testing whether the set is empty", SIMPLER)
    def is_empty(self) -> bool:
        """Whether the set has no point."""
        return self._form.is_empty

    @timed("Testing whether the set is bounded", SIMPLER)
    def is_bounded(self) -> bool:
        """Whether the set fits in a box. The empty set does."""
        return self._form.is_bounded

    @timed("Finding the set's affine hull", SIMPLER)
    def is_full_dim(self) -> bool:
        """Whether the set has an interior, and so is neither flat nor empty."""
        return not self.is_empty() and self._form.frame.is_full

    def _given_points(self, points: Array) -> Array:
        """Points that a user brings to this set, without the round-off in their zeros."""
        return given_points(points, self._form.sizes)

    def _holds(self, points: Array) -> Mask:
        """Whether each point is in the set, as it stands or without the round-off in its zeros."""
        inside = self._form.contains(points)
        if not inside.all():
            plain = self._given_points(points)
            if plain is not points and (doubtful := ~inside & (plain != points).any(axis=1)).any():
                inside[doubtful] = self._form.contains(plain[doubtful])
        return inside

    def _require_nonempty(self, consequence: str) -> None:
        if self.is_empty():
            raise InfeasibleError(f"The set is empty, so {consequence}. Test is_empty() first.")

    def _require_bounded(self, consequence: str) -> None:
        if not self.is_bounded():
            raise UnboundedError(
                f"The set is unbounded, so {consequence}. To bound it, write "
                "S & Polytope.box(lower, upper)."
            )

    def _check_partner(self, other: object, operation: str) -> None:
        if not isinstance(other, ConvexSet):
            raise TypeError(
                f"{operation} needs two sets, but got {type(other).__name__}: make a set of "
                "points with Polytope.from_vertices(points)."
            )
        if other._form.dim != self._form.dim:
            raise DimensionError(
                f"{operation} needs sets of one dimension, but got {self.dim} and {other.dim}: "
                "project one with S[dims], or map it with M @ S."
            )

    def _combined(self, other: ConvexSet, operation: operations.Operation) -> ConvexSet:
        implicit = self._has_generators and other._has_generators
        return _result(operation(self._form, other._form, implicit=implicit), self, other)

    @timed("The Minkowski sum", SIMPLER)
    def __add__(self, other: ConvexSet | ArrayLike) -> ConvexSet:
        """``S + T`` is the Minkowski sum {x + y : x in S, y in T}, and ``S + v`` a shift.

        Zonotopes join their generators, and polygons add their vertices. Any other sum is carried
        out only when a query needs it, so the sum itself is always cheap.

        Example:
            >>> from setreach import Polytope, Zonotope
            >>> S = Polytope.box([0, 0], [2, 1]) + Zonotope([0, 0], [[1], [1]])
            >>> [3, 2] in S, round(S.volume(), 9)
            (True, 8.0)
        """
        if not isinstance(other, ConvexSet):
            if _is_union(other):
                return NotImplemented
            shift = self._given_points(as_vector(other, "The shift", self.dim)[None])[0]
            return _result(self._form.shifted(shift), self)
        self._check_partner(other, "A Minkowski sum")
        return self._combined(other, operations.minkowski_sum)

    def __radd__(self, other: ArrayLike) -> ConvexSet:
        """``v + S`` is a shift. The 0 that ``sum(sets)`` starts from fits every dimension."""
        return self if isinstance(other, int) and other == 0 else self + other

    @timed("The Pontryagin difference", "subtract from a set with fewer facets")
    def __sub__(self, other: ConvexSet | ArrayLike) -> ConvexSet:
        """``S - T`` is the Pontryagin difference {x : x + T ⊆ S}, and ``S - v`` a shift.

        Each offset of S drops by the support of T along its normal, so this needs the facets of S
        and no vertex. From a curved set it gives a curved one, as ``&`` does. For
        {x - y : x in S, y in T}, write ``S + (-T)``.

        Example:
            >>> from setreach import Polytope
            >>> Polytope.box([0], [5]) - Polytope.box([-1], [1]) == Polytope.box([1], [4])
            True
        """
        if not isinstance(other, ConvexSet):
            if _is_union(other):
                return NotImplemented
            return self + -as_vector(other, "The shift", self.dim)
        self._check_partner(other, "A Pontryagin difference")
        form = operations.pontryagin_difference(self._form, other._form)
        return (
            _result(form) if operations.single_point(other._form) is None else _result(form, self)
        )

    def __rsub__(self, other: ArrayLike) -> ConvexSet:
        """``v - S`` is {v - x : x in S}."""
        return -self + other

    def __neg__(self: SetT) -> SetT:
        """``-S`` is the reflection in the origin."""
        return self._mapped(-np.eye(self.dim))

    @timed("The intersection", SIMPLER)
    def __and__(self, other: ConvexSet) -> ConvexSet:
        """``S & T`` is the intersection.

        It stacks the constraints. Once there are many, it drops repeated and redundant ones, so
        that a loop of intersections stays compact. Ellipsoids and polyhedra give a curved set that
        answers every query. With any other curved set, the result has only membership,
        `inner_ellipsoid` and `outer_ellipsoid`.
        """
        if _is_union(other):
            return NotImplemented
        self._check_partner(other, "An intersection")
        return self._combined(other, operations.intersection)

    def __or__(self, other: ConvexSet | PolyUnion) -> PolyUnion:
        """``S | T`` is the union of two polyhedra, as a `PolyUnion`."""
        return _as_union(self) | other

    def difference(self, other: ConvexSet | PolyUnion) -> PolyUnion:
        """The points of this polyhedron that are not in another set, with their boundary.

        The result is closed like every set here, so a set that only touches this one, or that is
        flatter, takes nothing away. Its parts overlap only in their boundaries. For the Pontryagin
        difference, write ``S - T``.

        Args:
            other: A polyhedron or a `PolyUnion` of the same dimension.

        Raises:
            InexactError: If one of the sets is curved.

        Example:
            >>> from setreach import Polytope
            >>> corner = Polytope.box([0, 0], [2, 2]).difference(Polytope.box([1, 1], [3, 3]))
            >>> len(corner.parts), round(corner.volume(), 9)
            (2, 3.0)
        """
        return _as_union(self).difference(other)

    @timed("Finding the distance", SIMPLER)
    def distance(self, other: ConvexSet | PolyUnion | ArrayLike) -> Any:
        """The Euclidean distance to a point, or the least one to any point of another set.

        Args:
            other: A point, several points as rows, or a set.

        Returns:
            A float, or one for each row. It is 0 where the two meet, and ``inf`` if a set is empty.

        Example:
            >>> from setreach import Ellipsoid, Polytope
            >>> square = Polytope.box([0, 0], [1, 1])
            >>> square.distance([4, 5]), round(square.distance(Ellipsoid.ball([4, 5], 2)), 9)
            (5.0, 3.0)
        """
        if _is_union(other):
            return other.distance(self)
        if isinstance(other, ConvexSet):
            self._check_partner(other, "A distance")
            return operations.distance_between(self._form, other._form)
        points, single = as_points(other, "The point", self.dim)
        distances = operations.distance_to_points(self._form, points)
        return float(distances[0]) if single else distances

    @timed("The Cartesian product", SIMPLER)
    def __mul__(self, other: ConvexSet | float) -> ConvexSet:
        """``S * T`` is the Cartesian product, and ``S * 2`` a scaling about the origin."""
        if isinstance(other, ConvexSet):
            return self._combined(other, operations.cartesian_product)
        return NotImplemented if _is_union(other) else self.__rmul__(other)

    def __rmul__(self: SetT, factor: float) -> SetT:
        """``2 * S`` is a scaling about the origin."""
        number = as_array(factor, "The factor")
        if number.ndim:
            raise TypeError(
                "`*` takes a number or a set, not an array: write M @ S for the image under a "
                "matrix, or np.diag(v) @ S to scale each axis."
            )
        return self._mapped(number * np.eye(self.dim))

    def __truediv__(self: SetT, divisor: float) -> SetT:
        """``S / 2`` is a scaling about the origin by the reciprocal."""
        if isinstance(divisor, Value) or as_array(divisor, "The divisor").ndim:
            raise TypeError("`/` takes a number: to undo a matrix, write S.preimage(M).")
        if divisor == 0:
            raise DataError("A set cannot be divided by zero: pass another divisor.")
        return self.__rmul__(1 / float(divisor))

    def __rmatmul__(self: SetT, matrix: ArrayLike) -> SetT:
        """``M @ S`` is the image {M x : x in S}. The matrix may be singular, or not square.

        Example:
            >>> from setreach import Polytope
            >>> ([[1, 1]] @ Polytope.box([0, 0], [2, 1])).bounds()
            (array([0.]), array([3.]))
        """
        matrix = as_matrix(matrix, "The matrix in M @ S", cols=self._form.dim)
        if not len(matrix):
            raise DimensionError("The matrix in M @ S has no rows: pass at least one.")
        return self._mapped(matrix)

    def __matmul__(self, matrix: object) -> NoReturn:
        raise TypeError(
            "S @ M is the pre-image in MPT3 but the image in CORA, so it is refused: write "
            "S.preimage(M) or M @ S."
        )

    @timed("Mapping the set", SIMPLER)
    def _mapped(self: SetT, matrix: Array) -> SetT:
        zero = np.zeros(len(matrix))
        plain = given_matrix(matrix, self._form.sizes, may_refuse=False)
        if plain is matrix:
            return self._like(self._form.image(matrix, zero))
        # What is dropped stays within the tolerance.
        dropped = np.abs(matrix - plain) @ self._form.sizes()
        form = self._form.image(plain, zero).shifted(zero, dropped)
        return self._like(form)

    def __getitem__(self: SetT, dims: Dims) -> SetT:
        """``S[dims]`` is the projection that keeps these coordinates."""
        return self._mapped(np.eye(self.dim)[as_dims(dims, self.dim)])

    @timed("The projection", "use the default engine, which lists nothing until it is needed")
    def project(self, dims: Dims, *, engine: str = "qhull") -> ConvexSet:
        """The projection on some coordinates, the same as ``S[dims]``.

        For the closest point, which MPT3 calls by this name, see `nearest`.

        Args:
            dims: The coordinates to keep, counted from 0.
            engine: With ``"cdd"``, cddlib computes the result as a `Polytope`.

        Returns:
            A set with one dimension for each of `dims`.

        Example:
            >>> from setreach import Polytope
            >>> Polytope.box([0, 0, 0], [1, 2, 3]).project([0, 2]) == Polytope.box(0, [1, 3])
            True
        """
        if second_engine.is_chosen(engine):
            rows = np.eye(self.dim)[as_dims(dims, self.dim)]
            return _result(second_engine.image(self._form, rows))
        return self[dims]

    @timed("The pre-image", SIMPLER)
    def preimage(self, M: ArrayLike, offset: ArrayLike | None = None) -> ConvexSet:
        """The pre-image {x : M x + offset in the set}.

        Args:
            M: Any matrix with one row for each dimension of the set.
            offset: A vector, by default zero.

        Returns:
            A set with one dimension for each column of `M`. It is unbounded if `M` has a
            null space.

        Example:
            >>> from setreach import Polytope
            >>> strip = Polytope.box([-1], [1]).preimage([[1, 1]])
            >>> [50, -50] in strip, strip.is_bounded()
            (True, False)
        """
        M = as_matrix(M, "M", rows=self.dim)
        shift = np.zeros(self.dim) if offset is None else as_vector(offset, "offset", self.dim)
        if not M.shape[1]:
            raise DimensionError("M has no columns: pass at least one.")
        M = given_matrix(M.T, lambda: reciprocals(self._form.sizes())).T
        shift = self._given_points(shift[None])[0]
        form = operations.invertible_preimage(self._form, M, shift)
        return (
            _result(operations.affine_preimage(self._form, M, shift))
            if form is None
            else self._like(form)
        )

    @timed("The convex hull", SIMPLER)
    def convex_hull(self, other: ConvexSet | PolyUnion) -> ConvexSet:
        """The smallest closed convex set that holds this set and another.

        Args:
            other: A set of the same dimension.

        Example:
            >>> from setreach import Polytope
            >>> Polytope.box([0], [1]).convex_hull(Polytope.box([3], [4])).bounds()
            (array([0.]), array([4.]))
        """
        if _is_union(other):
            return other.convex_hull(self)
        self._check_partner(other, "A convex hull")
        assert isinstance(other, ConvexSet)
        return self._combined(other, operations.convex_hull)

    @timed("The slice", SIMPLER)
    def slice(self, dims: Dims, values: ArrayLike) -> ConvexSet:
        """The section on which some coordinates have given values.

        Args:
            dims: The coordinates to fix, counted from 0.
            values: One value for each of them.

        Returns:
            A set in the remaining coordinates, which may be empty.

        Example:
            >>> from setreach import Polytope
            >>> triangle = Polytope.from_vertices([[0, 0], [2, 0], [0, 2]])
            >>> triangle.slice([0], [1]) == Polytope.box([0], [1])
            True
        """
        fixed = as_dims(dims, self.dim)
        if len(set(fixed.tolist())) != len(fixed) or len(fixed) == self.dim:
            raise DimensionError(
                "A slice must fix each coordinate at most once and leave at least one free. To "
                "test a point, write `x in S`."
            )
        point = np.zeros((1, self.dim))
        point[0, fixed] = as_vector(values, "values", len(fixed))
        values = self._given_points(point)[0, fixed]
        form = operations.section(self._form, fixed, values, implicit=self._has_generators)
        return _result(form, self)

    @timed("Testing membership", f"ask for fewer points at once, or {SIMPLER}")
    def contains(self, other: ConvexSet | ArrayLike) -> Any:
        """Whether points or a set lie in this set, within its tolerance.

        Args:
            other: A point, several points as rows, or a set.

        Returns:
            A bool, or one for each row.

        Example:
            >>> from setreach import Polytope
            >>> Polytope.box([0, 0], [1, 1]).contains([[0.5, 1], [2, 0]])
            array([ True, False])
        """
        if isinstance(other, ConvexSet) or _is_union(other):
            return other <= self
        points, single = as_points(other, "The point", self.dim)
        inside = self._holds(points)
        return bool(inside[0]) if single else inside

    @timed("Testing membership", SIMPLER)
    def __contains__(self, point: ConvexSet | ArrayLike) -> bool:
        """``x in S`` tests one point, or a set."""
        if isinstance(point, ConvexSet) or _is_union(point):
            return point <= self
        return bool(self._holds(as_vector(point, "The point", self.dim)[None])[0])

    @timed("The subset test", "compare simpler sets around the one and inside the other")
    def __le__(self, other: ConvexSet) -> bool:
        """``S <= T`` tests for a subset.

        It needs the facets of T or the vertices of S, and takes whichever is less work.

        Raises:
            LimitError: If both are too many, and no short proof settles the question.
            InexactError: If neither set is a polyhedron, and their boundaries nearly touch.
        """
        if _is_union(other):
            return NotImplemented
        self._check_partner(other, "A subset test")
        return is_subset(self._form, other._form)

    def __ge__(self, other: ConvexSet) -> bool:
        """``S >= T`` tests for a superset."""
        if _is_union(other):
            return NotImplemented
        self._check_partner(other, "A subset test")
        return other.__le__(self)

    def __lt__(self, other: ConvexSet) -> bool:
        """``S < T`` tests for a proper subset."""
        return self <= other and not self >= other

    def __gt__(self, other: ConvexSet) -> bool:
        """``S > T`` tests for a proper superset."""
        return self >= other and not self <= other

    @timed("The test for equality", "compare their supports along the directions that matter")
    def __eq__(self, other: object) -> bool:
        """``S == T`` tests for equality as sets, whatever their classes and representations."""
        if not isinstance(other, ConvexSet):
            return NotImplemented
        # A polyhedron that sticks out of a curved set is easier to spot than the reverse.
        if other._form.is_polyhedral and not self._form.is_polyhedral:
            return self >= other and self <= other
        return self <= other and self >= other

    @timed("Listing the facets", WITHOUT_LISTING)
    def to_polytope(self, *, engine: str = "qhull") -> Polytope:
        """The same set as a `Polytope` with its half-spaces listed.

        A zonotope with p generators in n dimensions has up to 2 C(p, n - 1) facets. This is
        Lemma 1 of Attar and Lucia (2023).

        Args:
            engine: ``"cdd"`` uses cddlib, from the extra of that name, as an independent check.

        Raises:
            LimitError: If there would be more rows than the limit ``facets``.
            InexactError: If the set is not a polyhedron.

        Example:
            >>> from setreach import Zonotope
            >>> len(Zonotope([0, 0], [[1, 0, 1], [0, 1, 1]]).to_polytope().b)
            6
        """
        by_cdd = second_engine.is_chosen(engine)
        return _polytope(second_engine.halfspaces(self._form) if by_cdd else self._form.halfspaces)

    @timed("Finding a polytope inside", COARSER)
    def inner_polytope(self, accuracy: float = 0.01) -> Polytope:
        """A polytope inside the set, whose vertices lie just within its boundary.

        A polyhedron that is unbounded or has few facets is returned as it is.

        Args:
            accuracy: Scaled by 1 + accuracy about a central point, the result holds the set. The
                number of facets grows like accuracy ** ((1 - dim) / 2).

        Raises:
            LimitError: If that accuracy takes too many facets.

        Example:
            >>> from setreach import Zonotope
            >>> Z = Zonotope([0, 0], [[1, 0, 1], [0, 1, 1]])
            >>> Z.inner_polytope() <= Z <= Z.outer_polytope()
            True
        """
        return self._close_polytopes(accuracy)[0]

    @timed("Finding a polytope around the set", COARSER)
    def outer_polytope(self, accuracy: float = 0.01) -> Polytope:
        """A polytope that holds the set, and whose facets touch it.

        A polyhedron that is unbounded or has few facets is returned as it is.

        Args:
            accuracy: The result lies in the set scaled by 1 + accuracy about a central point. The
                number of facets grows like accuracy ** ((1 - dim) / 2).

        Raises:
            LimitError: If that accuracy takes too many facets.
        """
        return self._close_polytopes(accuracy)[1]

    def _close_polytopes(self, accuracy: float) -> tuple[Polytope, Polytope]:
        accuracy = as_positive(accuracy, "accuracy")
        form = self._form
        inner: Form
        if form.is_empty:
            inner = outer = Halfspaces.empty(self.dim)
        elif form.is_polyhedral and (operations.has_few_facets(form) or not form.is_bounded):
            inner = outer = form.halfspaces
        else:
            inner, outer = sandwich(form, accuracy)
        return _polytope(inner), _polytope(outer)

    @timed("Finding an ellipsoid inside", SIMPLER)
    def inner_ellipsoid(self) -> Ellipsoid:
        """A large ellipsoid inside the set. A flat set gets one that is flat in the same way.

        It has the largest volume for a polytope whose facets can be listed and for an intersection
        of a few ellipsoids and polytopes, in up to about 10 dimensions, and for an ellipsoid less a
        box in up to 6. In any dimension it has the largest volume for a parallelotope, and for the
        sum or the difference of two ellipsoids. Other sets of up to three dimensions get the best
        ellipsoid of a close polytope. Beyond that it is inside, but need not be the largest: a sum
        takes it from its terms' ellipsoids, and other sets from a weighted sum of constraints.

        Raises:
            InfeasibleError: If the set is empty, or no point of it was found.
            UnboundedError: If the set is unbounded.

        Example:
            >>> from setreach import Ellipsoid, Polytope
            >>> Polytope.box([-2, -1], [2, 1]).inner_ellipsoid().shape.round(9) + 0
            array([[4., 0.],
                   [0., 1.]])
            >>> E, W = Ellipsoid.ball([0, 0], 2), Polytope.box([-0.1, -0.3], [0.1, 0.3])
            >>> (E - W).inner_ellipsoid() + W <= E
            True
        """
        return self._fitted_ellipsoid(inner=True)

    @timed("Finding an ellipsoid around the set", SIMPLER)
    def outer_ellipsoid(self) -> Ellipsoid:
        """A small ellipsoid that holds the set. A flat set gets one that is flat in the same way.

        It has the least volume for a polytope whose vertices can be listed and for a hull of
        ellipsoids and points, in up to about 10 dimensions. In any dimension it has the least
        volume for a parallelotope and for the sum of two ellipsoids. Other sets of up to three
        dimensions get the best ellipsoid of a close polytope. Beyond that it holds the set, but
        need not be the smallest: it is the best weighted sum of the terms or of the constraints.

        Raises:
            InfeasibleError: If the set is empty.
            UnboundedError: If the set is unbounded.

        Example:
            >>> from setreach import Ellipsoid, Polytope
            >>> square = Polytope.box([-1, -1], [1, 1])
            >>> square.outer_ellipsoid() == Ellipsoid.ball([0, 0], 2**0.5)
            True
        """
        return self._fitted_ellipsoid(inner=False)

    def _fitted_ellipsoid(self, *, inner: bool) -> Ellipsoid:
        from . import Ellipsoid

        known = _result(ellipsoid_fits.stand_in(self._form, inner=inner))
        if inner and self._form.is_pending and known.is_empty():
            raise InfeasibleError(
                "No ellipsoid inside the set was found, so it is empty or very thin. To tell "
                "which, first replace its curved operands by their outer_polytope()."
            )
        known._require_nonempty(f"no ellipsoid {'fits inside' if inner else 'is smallest'}")
        known._require_bounded(f"no ellipsoid {'inside is largest' if inner else 'holds it'}")
        fit = ellipsoid_fits.inner_ellipsoid if inner else ellipsoid_fits.outer_ellipsoid
        return Ellipsoid._of(fit(known._form))

    @timed("Finding a zonotope around the set", "use bounds()")
    def outer_zonotope(self, order: float | None = None) -> Zonotope:
        """A zonotope that holds the set, and is no larger than its bounding box.

        Args:
            order: The most generators for each dimension. By default it is 1, which gives a
                parallelotope. Of more, only so many are used that the facets can be listed.

        Raises:
            InfeasibleError: If the set is empty.
            UnboundedError: If the set is unbounded.

        Example:
            >>> from setreach import Ellipsoid
            >>> disc = Ellipsoid.ball([0, 0], 1)
            >>> round(disc.outer_zonotope().volume(), 2), round(disc.outer_zonotope(4).volume(), 2)
            (4.0, 3.18)
        """
        from .zonotope import Zonotope, generators_at

        count = generators_at(1 if order is None else order, self.dim)
        self._require_nonempty("no zonotope around it is smallest")
        self._require_bounded("no zonotope holds it")
        return Zonotope._of(approximation.outer_zonotope(self._form, count))

    def plot(self, dims: Dims | None = None, ax: Axes | None = None, **style: Any) -> Axes:
        """Draw the set, or its projection on one to three coordinates.

        Args:
            dims: The coordinates to show. By default these are all up to three dimensions, and
                beyond that the first two.
            ax: The axes to draw in, by default the current ones.
            **style: Keywords of matplotlib, such as ``color``, ``alpha`` and ``label``. A label
                brings up a legend above the axes; with `ax`, only if ``legend=True``.

        Returns:
            The axes.
        """
        from ..plotting.sets import plot_set

        return plot_set(self, dims, ax, **style)


class PolyhedralSet(ConvexSet, Spelled):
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


class CurvedSet(ConvexSet, Spelled):
    """A set that involves a curved one, such as a sum or an intersection of ellipsoids."""

    _spellings: ClassVar[dict[str, str]] = CURVED_SPELLINGS

    @property
    def dim(self) -> int:
        """The dimension of the space that the set lies in."""
        return self._form.dim

    def __repr__(self) -> str:
        return f"ConvexSet(dim={self.dim}, {self._form.describe()})"


def _result(form: Form, *operands: ConvexSet) -> ConvexSet:
    """The result of an operation, in the narrowest class that suits the form and all operands."""
    # These classes derive from ConvexSet, so they cannot be imported before it exists.
    from . import ConstrainedZonotope, Ellipsoid, Polytope, Zonotope

    if isinstance(form, BallImage):
        return Ellipsoid._of(form)
    if not form.is_polyhedral:
        return CurvedSet._of(form)
    if not (operands and all(operand._has_generators for operand in operands)):
        return Polytope._of(form)
    if isinstance(form, Generators) and all(isinstance(operand, Zonotope) for operand in operands):
        return Zonotope._of(form)
    return ConstrainedZonotope._of(form)


def _is_union(value: object) -> TypeGuard[PolyUnion]:
    """Whether an operand is a union, which then takes the operation over."""
    if not isinstance(value, Value) or isinstance(value, ConvexSet):
        return False
    from . import PolyUnion

    return isinstance(value, PolyUnion)


def _as_union(region: ConvexSet) -> PolyUnion:
    from . import PolyUnion

    return PolyUnion([region])


def _polytope(form: Form) -> Polytope:
    from . import Polytope

    return Polytope._of(form)


def form_of(region: ConvexSet) -> Form:
    """The representation of a set: the one door to it for other packages."""
    return region._form


def set_of(form: Form, kind: type[SetT]) -> SetT:
    """A public set of the class `kind` that hands its work to `form`."""
    return kind._of(form)
