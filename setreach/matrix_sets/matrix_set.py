"""Convex sets of matrices: their operators and queries, matrix zonotopes and matrix polytopes."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, TypeVar, cast

import numpy as np
from numpy.typing import ArrayLike

from .._value import Value
from ..errors import DataError, DimensionError, UnboundedError
from ..numerics.arguments import Seed, as_array, as_count, as_dims, as_matrix, as_rng, as_vector
from ..numerics.arrays import Array, Indices, read_only
from ..numerics.zeros import taken_literally
from ..runtime.budget import budget
from ..sets import ConvexSet, Polytope, Zonotope, form_of, set_of
from ..sets.forms import Form, Halfspaces, Oracle, Points, Projection
from ..sets.zonotope import broadcast_bounds
from .forms import GeneratorMatrices, MatrixForm, UserMatrices, VertexMatrices
from .implicit import ImplicitMatrices, overlap, require_resolved, within_interval

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from ..sets.convex_set import Dims

SetT = TypeVar("SetT", bound="MatrixSet")


def _query() -> budget:
    return budget("This query of a matrix set", "ask for fewer matrices or entries at a time")


class MatrixSet(Value):
    """A convex set of matrices of one `shape`, such as the models [A B] of a plant.

    It is the base of `MatZonotope` and `MatPolytope`. Every operation is exact, except the product
    with a set.

    A subclass with a `shape` and a method `support_point` is a model set of your own. It must be
    bounded and not empty, and must not change once it has been used. It then works in
    `UncertainSystem`, in every controller, in `verify` and in plots. It may also define:

    - `support_points`, which answers many directions in one call, for speed;
    - ``center``, the member that serves as the nominal model. By default that is a mean of support
      points, which is the centre of a symmetric set;
    - `flatten`, if the set is a polytope. Sums, intersections, products with matrices, comparisons,
      `vertices` and `save` need it, and raise a `TypeError` without it.

    Example:
        >>> import numpy as np
        >>> from setreach import MatrixSet
        >>> class Ball(MatrixSet):
        ...     def __init__(self, center, radius):
        ...         self.center, self.radius, self.shape = center, radius, center.shape
        ...     def support_point(self, d):
        ...         return self.center + self.radius * d / np.linalg.norm(d)
        >>> Ball(np.array([[1.0, 2.0]]), 0.5).bounds()[1]
        array([[1.5, 2.5]])
    """

    shape: tuple[int, int]
    """The shape of each matrix."""

    __array_ufunc__ = None
    __pandas_priority__ = 5000
    __hash__ = None  # type: ignore[assignment]
    __iter__ = None  # `M[i]` picks a row, so Python must not iterate by it

    def __init__(self) -> None:
        if type(self) is MatrixSet:
            raise TypeError(
                "MatrixSet is abstract: build a MatZonotope or a MatPolytope, or write a subclass "
                "with a shape and a method support_point(d)."
            )

    @cached_property
    def _form(self) -> MatrixForm:
        """The form of a user's subclass. The classes of this package assign their own."""
        kind = type(self)
        shape = getattr(self, "shape", None)
        if kind.support_points is not MatrixSet.support_points:
            ask = self.support_points
        elif kind.support_point is not MatrixSet.support_point:
            ask = self._support_point_of_each
        else:
            raise TypeError(
                f"{kind.__name__} needs a method support_point(d), which returns the member M with "
                "the largest value of (d * M).sum()."
            )
        if not isinstance(shape, tuple) or len(shape) != 2:
            raise TypeError(f"{kind.__name__} needs an attribute shape, a tuple (rows, cols).")
        rows, cols = (as_count(size, f"Each entry of {kind.__name__}.shape", 1) for size in shape)
        return UserMatrices(kind.__name__, (rows, cols), ask, getattr(self, "center", None))

    def _support_point_of_each(self, directions: ArrayLike) -> Any:
        return [self.support_point(d) for d in np.asarray(directions)]

    def _refuse_public(self, name: str) -> None:
        # A subclass may set its attributes in the ordinary way until the set is first used. From
        # then on, cached results depend on them.
        if "_form" in self.__dict__:
            super()._refuse_public(name)

    def flatten(self) -> ConvexSet:
        """The set of the matrices' entries, row after row.

        Returns:
            A set of dimension rows × cols.

        Raises:
            TypeError: If the set is known by its support points alone.
            LimitError: If a learnt set is too large to write out.

        Example:
            >>> from setreach import MatZonotope, Polytope
            >>> MatZonotope.box([[0, 2]], [[1, 3]]).flatten() == Polytope.box([0, 2], [1, 3])
            True
        """
        with budget("Flattening this model set", "use support() or project()"):
            return self._form.entries

    def _with_entries(self, entries: ConvexSet) -> MatrixSet:
        return matrix_set_with(entries, self.shape)

    def __repr__(self) -> str:
        # A subclass that has not been used has no form yet, and showing it must not make one.
        size = self._form.describe() if "_form" in self.__dict__ else UserMatrices.DESCRIPTION
        return f"{type(self).__name__}(shape={getattr(self, 'shape', None)}, {size})"

    def _operand(self, other: MatrixSet | ArrayLike) -> ConvexSet:
        if not isinstance(other, MatrixSet):
            with taken_literally():
                return Zonotope(as_matrix(other, "The matrix", *self.shape).ravel(), [])
        if other.shape != self.shape:
            raise DimensionError(
                f"The matrix sets have shapes {self.shape} and {other.shape}: give them one shape."
            )
        return other.flatten()

    def __add__(self, other: MatrixSet | ArrayLike) -> MatrixSet:
        """The Minkowski sum {M + N : M in self, N in other}, or a shift by a matrix.

        Args:
            other: A matrix set or a single matrix, of this set's shape.

        Returns:
            A `MatZonotope` if both sets are matrix zonotopes, and otherwise a `MatPolytope`.

        Raises:
            DimensionError: If the shapes differ.

        Example:
            >>> from setreach import MatZonotope
            >>> M = MatZonotope.box([[0, 2]], [[1, 3]])
            >>> (M + M).bounds()
            (array([[0., 4.]]), array([[2., 6.]]))
        """
        return self._with_entries(self.flatten() + self._operand(other))

    __radd__ = __add__

    def __sub__(self, other: MatrixSet | ArrayLike) -> MatrixSet:
        """The Pontryagin difference {M : M + other ⊆ self}, or a shift by a matrix.

        For the set of all differences M - N, write ``S + (-T)``.

        Args:
            other: A matrix set or a single matrix, of this set's shape.

        Returns:
            A matrix set, which is empty if `other` does not fit inside this set.

        Raises:
            DimensionError: If the shapes differ.

        Example:
            >>> from setreach import MatZonotope
            >>> M = MatZonotope.box([[0, 2]], [[1, 3]])
            >>> (M + M) - M == M
            True
        """
        return self._with_entries(self.flatten() - self._operand(other))

    def __rsub__(self, other: ArrayLike) -> MatrixSet:
        """The set {other - M : M in self}, as in equation (19) of Attar and Lucia (2023).

        Args:
            other: A matrix of this set's shape.

        Returns:
            A matrix set.

        Example:
            >>> from setreach import MatZonotope
            >>> ([[5]] - MatZonotope.box([[0]], [[1]])).bounds()
            (array([[4.]]), array([[5.]]))
        """
        return -self + other

    def __neg__(self) -> MatrixSet:
        """The set {-M : M in self}."""
        return self * -1.0

    def __mul__(self, factor: float) -> MatrixSet:
        """Every member times a number.

        Args:
            factor: The number, which may stand on either side of ``*``.

        Returns:
            The set scaled about the zero matrix.

        Raises:
            TypeError: If `factor` is not a number. A matrix product is written ``@``.

        Example:
            >>> from setreach import MatZonotope
            >>> (2 * MatZonotope.box([[1]], [[3]])).bounds()
            (array([[2.]]), array([[6.]]))
        """
        if isinstance(factor, Value) or as_array(factor, "The factor").ndim:
            raise TypeError("`*` on a matrix set takes a number: write `@` for a matrix product.")
        return self._with_entries(factor * self.flatten())

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> MatrixSet:
        """Every member divided by a number.

        Args:
            divisor: The number.

        Returns:
            The set scaled about the zero matrix.

        Raises:
            DataError: If `divisor` is zero.
        """
        return self._with_entries(self.flatten() / divisor)

    def __and__(self, other: MatrixSet) -> MatrixSet:
        """The intersection, such as that of learnt models with what was known of them before.

        Args:
            other: A matrix set of this set's shape. For known signs, bounds and zeros, that is a
                `MatZonotope.box`, whose bounds may be infinite.

        Returns:
            The exact set, which may be empty. It is a `MatPolytope` that lists no vertices until
            they are needed; two interval matrices give another.

        Raises:
            DimensionError: If the shapes differ.
            DataError: If a set that is no interval matrix is a million times as wide as the largest
                entry of the other.
            TypeError: If a set is known by its support points alone.
            LimitError: If a learnt set is too large to write out.

        Example:
            >>> import numpy as np
            >>> from setreach import MatPolytope, MatZonotope
            >>> models = MatPolytope([[[0, -1]], [[2, 1]]])
            >>> is_positive = MatZonotope.box([[-np.inf, 0]], np.inf)
            >>> models & is_positive == MatPolytope([[[1, 0]], [[2, 1]]])
            True
        """
        if not isinstance(other, MatrixSet):
            raise TypeError(
                f"`&` takes two matrix sets, but got a {type(other).__name__}: for known signs, "
                "bounds and zeros of the entries, pass MatZonotope.box(lower, upper)."
            )
        if other.shape != self.shape:
            raise DimensionError(
                f"The matrix sets have shapes {self.shape} and {other.shape}: give them one shape. "
                "A prior covers all of [A B], and the offset's column if there is one. Where "
                "nothing is known, give MatZonotope.box the bounds -inf and inf."
            )
        with budget("Intersecting these matrix sets", "use an interval matrix as one of them"):
            both = other._cut_by(self) if self._form.interval else self._cut_by(other)
        both._form.has_learnt_offset = self._form.has_learnt_offset or other._form.has_learnt_offset
        return both

    def _cut_by(self, other: MatrixSet) -> MatrixSet:
        """The intersection. If only one of the sets is an interval matrix, it is `other`."""
        one = self._form.interval
        two = other._form.interval
        if one and two:
            return _between(np.maximum(one[0], two[0]), np.minimum(one[1], two[1]), self.shape)
        own = self._flat_form()
        if two:
            require_resolved(self.bounds(), two)
            entries = within_interval(own.projection, self.bounds(), two)
        else:
            theirs = other._flat_form()
            require_resolved(self.bounds(), other.bounds())
            require_resolved(other.bounds(), self.bounds())
            entries = overlap(own, theirs)
        return self._with_entries(set_of(entries, Polytope))

    __rand__ = __and__

    def _flat_form(self) -> Form:
        return self._form.by_rows or form_of(self.flatten())

    def __getitem__(self, key: Dims | tuple[Dims, Dims]) -> MatrixSet:
        """``M[rows, columns]`` is the set of the values that this block of entries takes.

        As in MATLAB, two lists pick a block, and a single row or column stays a matrix. For entries
        that form no block, see `project`.

        Args:
            key: The rows and the columns, each as a number, a slice, a list or a mask. They count
                from 0, or backwards from -1. ``M[rows]`` keeps every column.

        Returns:
            The exact set. It is a `MatZonotope` if this set is one.

        Raises:
            DimensionError: If a row or a column does not exist, or none is picked.

        Example:
            >>> from setreach import MatZonotope
            >>> models = MatZonotope.box([[0, 2, 4]], [[1, 3, 5]])
            >>> models[:, -1].bounds()
            (array([[4.]]), array([[5.]]))
        """
        rows, cols = _rows_and_columns(key, self._form.shape)
        if isinstance(self._form, UserMatrices) and type(self).flatten is MatrixSet.flatten:
            return matrix_set_of(self._form.block(rows, cols), MatrixSet)
        chosen = np.ravel_multi_index(np.ix_(rows, cols), self.shape).ravel()
        shape = len(rows), len(cols)
        with _query():
            entries = self._form.project(chosen)
            if entries is None:
                entries = set_of(self._flat_form().projection, Polytope)[chosen]
            return matrix_set_with(entries, shape)

    def __rmatmul__(self, left: ArrayLike) -> MatrixSet:
        """The products {left M : M in self} with a matrix on the left. They are exact.

        Args:
            left: A matrix with one column for each row of this set's matrices.

        Returns:
            A matrix set whose members have as many rows as `left`.

        Raises:
            DimensionError: If the shapes do not fit.

        Example:
            >>> from setreach import MatZonotope
            >>> ([[1], [2]] @ MatZonotope.box([[0, 2]], [[1, 3]])).shape
            (2, 2)
        """
        rows, cols = self.shape
        left = as_matrix(left, "The matrix on the left", cols=rows)
        return matrix_set_with(np.kron(left, np.eye(cols)) @ self.flatten(), (len(left), cols))

    def __matmul__(self, other: ConvexSet | ArrayLike) -> Any:
        """The products with a matrix, a vector or a set on the right.

        The products {M x : M in self, x in S} with a set S do not form a convex set, so this is the
        one operator that returns an enclosure. For a `MatPolytope` that is their convex hull. For
        a `MatZonotope` it is a zonotope, as in Alanwar et al. (2021).

        Args:
            other: A matrix, a 1-D vector, or a bounded set of vectors.

        Returns:
            For a matrix, the matrix set of the products. For a vector, the set of the products.
            For a set, a set that holds all products.

        Raises:
            DimensionError: If the shapes do not fit.
            UnboundedError: If `other` is an unbounded set.
            LimitError: If the enclosure would be too large.

        Example:
            >>> from setreach import MatZonotope
            >>> (MatZonotope.box([[0, 2]], [[1, 3]]) @ [1, 1]).bounds()
            (array([2.]), array([4.]))
        """
        rows, cols = self.shape
        if isinstance(other, MatrixSet):
            raise TypeError(
                "The products of two matrix sets are not convex: apply them to a set in turn, as "
                "in M @ (N @ S)."
            )
        if isinstance(other, ConvexSet):
            if other.dim != cols:
                raise DimensionError(
                    f"The matrices have {cols} columns, but the set has dimension {other.dim}: for "
                    "models [A B], multiply by the Cartesian product X * U."
                )
            if not self._form.is_bounded:
                raise UnboundedError(
                    "The matrix set is unbounded, so its products have no bounded enclosure. To "
                    "bound it, write M & MatZonotope.box(lower, upper)."
                )
            if not other.is_bounded():
                raise UnboundedError(
                    "The set is unbounded, so its products have no bounded enclosure. To bound it, "
                    "write S & Polytope.box(lower, upper)."
                )
            if other.is_empty() or self.is_empty():
                return Polytope.empty(rows)
            with budget("Enclosing these products", "use a system's post(), which is coarser"):
                return self._form.times(other)
        if as_array(other, "The matrix on the right").ndim == 1:
            return np.kron(np.eye(rows), as_vector(other, "The vector", cols)) @ self.flatten()
        right = as_matrix(other, "The matrix on the right", rows=cols)
        return matrix_set_with(
            np.kron(np.eye(rows), right.T) @ self.flatten(), (rows, right.shape[1])
        )

    def _stack(self, value: ArrayLike, name: str) -> tuple[Array, bool]:
        """Matrices along the first axis, and whether `value` was a single one."""
        array = as_array(value, name)
        if array.ndim < 3:
            return as_matrix(array, name, *self.shape)[None], True
        if array.shape[1:] != self.shape:
            raise DimensionError(
                f"{name} has shape {array.shape}: pass one matrix of shape {self.shape}, or "
                "several stacked along the first axis."
            )
        return array, False

    def contains(self, other: MatrixSet | ArrayLike) -> Any:
        """Whether a matrix, or every member of a matrix set, lies in this set.

        Args:
            other: A matrix, a stack of matrices along the first axis, or a matrix set.

        Returns:
            A bool, or one for each matrix of a stack.

        Raises:
            DimensionError: If the shapes differ.

        Example:
            >>> from setreach import MatZonotope
            >>> M = MatZonotope.box([[0, 2]], [[1, 3]])
            >>> M.contains([[0.5, 3]]), [[2, 3]] in M
            (True, False)
        """
        if isinstance(other, MatrixSet):
            return self.flatten().contains(self._operand(other))
        matrices, single = self._stack(other, "The matrix")
        with _query():
            inside = self._form.contains(matrices)
        return bool(inside[0]) if single else inside

    def __contains__(self, other: MatrixSet | ArrayLike) -> bool:
        """`contains` as a single bool: for a stack, whether all of its matrices are members."""
        return bool(np.all(self.contains(other)))

    def __le__(self, other: MatrixSet) -> bool:
        """Whether every member of this set lies in the matrix set `other`; see `contains`."""
        return self in other if isinstance(other, MatrixSet) else NotImplemented

    def __ge__(self, other: MatrixSet) -> bool:
        """Whether every member of the matrix set `other` lies in this set; see `contains`."""
        return other in self if isinstance(other, MatrixSet) else NotImplemented

    def __eq__(self, other: object) -> bool:
        """Whether two matrix sets have the same members, however each is described."""
        return self <= other and self >= other if isinstance(other, MatrixSet) else NotImplemented

    def support(self, d: ArrayLike) -> Any:
        """The support function, max {Σ d_ij M_ij : M in self}.

        Args:
            d: A direction, as a matrix of this set's shape, or a stack of them.

        Returns:
            A float, or one value for each matrix of a stack.

        Raises:
            DimensionError: If the shapes differ.

        Example:
            >>> from setreach import MatZonotope
            >>> M = MatZonotope.box([[0, 2]], [[1, 3]])
            >>> M.support([[1, -1]])
            -1.0
        """
        directions, single = self._stack(d, "The direction")
        with _query():
            values = self._form.maximize(directions)[0]
        return float(values[0]) if single else values

    def support_point(self, d: ArrayLike) -> Array:
        """A member at which `support` is attained. This is the method that a subclass defines.

        Args:
            d: A direction, as a matrix of this set's shape. A subclass is given a float array
                whose largest entry is ±1.

        Returns:
            A member M with the largest value of ``(d * M).sum()``; any of them if several tie.

        Example:
            >>> from setreach import MatZonotope
            >>> MatZonotope.box([[0, 2]], [[1, 3]]).support_point([[1, -1]])
            array([[1., 2.]])
        """
        return self.support_points(as_matrix(d, "The direction", *self.shape)[None])[0]

    def support_points(self, directions: ArrayLike) -> Array:
        """`support_point` for many directions at once. A subclass may define it, for speed.

        Args:
            directions: An array of shape (k, rows, cols).

        Returns:
            One member for each direction, in an array of the same shape. They are NaN if the set
            is empty.

        Example:
            >>> from setreach import MatPolytope
            >>> MatPolytope([[[1]], [[2]]]).support_points([[[1]], [[-1]]]).ravel()
            array([2., 1.])
        """
        with _query():
            return self._form.maximize(self._stack(directions, "The direction")[0])[1]

    def bounds(self) -> tuple[Array, Array]:
        """The smallest interval matrix around the set.

        Returns:
            The least and the greatest value of each entry, as two matrices.

        Raises:
            LimitError: If this takes too long. A learnt set needs two LPs for each entry.

        Example:
            >>> from setreach import MatZonotope
            >>> M = MatZonotope.box([[0, 2]], [[1, 3]])
            >>> M.bounds()
            (array([[0., 2.]]), array([[1., 3.]]))
        """
        with _query():
            lower, upper = self._form.bounds
        return read_only(lower), read_only(upper)

    def vertices(self) -> Array:
        """The extreme matrices.

        Returns:
            An array of shape (k, rows, cols).

        Raises:
            LimitError: If there would be too many.

        Example:
            >>> from setreach import MatZonotope
            >>> M = MatZonotope.box([[0, 2]], [[1, 3]])
            >>> M.vertices().shape
            (4, 1, 2)
        """
        with budget("Listing the vertex models", "use support(), bounds() or sample()"):
            if isinstance(self._form, UserMatrices):  # the subclass may have a flatten() of its own
                return self.flatten().vertices().reshape(-1, *self.shape)
            return self._form.vertices()

    def sample(self, n: int, rng: Seed = None) -> Array:
        """Random members. For a polytope they are uniform in the same cases as `ConvexSet.sample`.

        Args:
            n: How many to draw.
            rng: A seed or a `numpy.random.Generator`.

        Returns:
            An array of shape (n, rows, cols).

        Example:
            >>> from setreach import MatZonotope
            >>> M = MatZonotope.box([[0, 2]], [[1, 3]])
            >>> M.sample(5, rng=0) in M
            True
        """
        with budget("Drawing these matrices", "draw fewer, or use support_point()"):
            return self._form.sample(as_count(n, "n"), as_rng(rng))

    def is_empty(self) -> bool:
        """Whether the set has no member.

        Returns:
            True if it has none, as may happen to an intersection or a Pontryagin difference.

        Example:
            >>> from setreach import MatZonotope
            >>> M = MatZonotope.box([[0, 2]], [[1, 3]])
            >>> M.is_empty(), (M - 2 * M).is_empty()
            (False, True)
        """
        return self._form.is_empty

    def project(self, entries: Sequence[tuple[int, int]]) -> ConvexSet:
        """The set of the values that some entries take together.

        Args:
            entries: Pairs ``[(row, col), ...]``, counted from 0.

        Returns:
            A set with one dimension for each entry.

        Raises:
            DimensionError: If a pair is no entry of these matrices.

        Example:
            >>> from setreach import MatZonotope
            >>> M = MatZonotope.box([[0, 2]], [[1, 3]])
            >>> M.project([(0, 1)]).bounds()
            (array([2.]), array([3.]))
        """
        try:
            flat = np.ravel_multi_index(tuple(np.array(entries).reshape(-1, 2).T), self.shape)
        except (TypeError, ValueError):
            raise DimensionError(
                f"{entries!r} are no entries of a {self.shape} matrix: pass pairs (row, col), "
                "counted from 0."
            ) from None
        direct = self._form.project(np.asarray(flat))
        if direct is not None:
            return direct
        rows = (np.arange(self._form.size) == np.asarray(flat)[:, None]) * 1.0
        flattened = Oracle(self._form.size, self._maximize_entries)
        return set_of(flattened.image(rows, np.zeros(len(rows))), Polytope)

    def plot(
        self, entries: Sequence[tuple[int, int]] | None = None, ax: Axes | None = None, **style: Any
    ) -> Axes:
        """Draw the values that one to three entries take together.

        Args:
            entries: Pairs ``[(row, col), ...]``; by default the first two entries.
            ax: The axes to draw on; by default the current ones.
            **style: Matplotlib's keywords, such as ``color`` and ``label``.

        Returns:
            The axes.

        Raises:
            DimensionError: If a pair is no entry of these matrices, or there are more than three.

        Example:
            >>> from matplotlib.figure import Figure
            >>> from setreach import MatZonotope
            >>> ax = MatZonotope.box([[0, 2]], [[1, 3]]).plot(ax=Figure().subplots())
        """
        from ..plotting.sets import plot_matrix_set

        return plot_matrix_set(self, entries, ax, **style)

    def _maximize_entries(self, directions: Array) -> tuple[Array, Array]:
        values, members = self._form.maximize(directions.reshape(-1, *self.shape))
        return values, members.reshape(directions.shape)


class MatZonotope(MatrixSet):
    """The set {center + Σ β_i generators[i] : every β_i in [-1, 1]}.

    This is equation (5) of Attar and Lucia (2023).

    Args:
        center: A matrix of shape (rows, cols).
        generators: The generator matrices, in an array of shape (q, rows, cols).

    Raises:
        DimensionError: If the generators do not have the shape of the centre.

    Example:
        >>> from setreach import MatZonotope
        >>> M = MatZonotope([[1, 0]], [[[0.1, 0]], [[0, 0.5]]])
        >>> [[1.05, -0.5]] in M, M.vertices().shape
        (True, (4, 1, 2))
    """

    def __init__(self, center: ArrayLike, generators: ArrayLike) -> None:
        center = as_matrix(center, "center")
        stack = as_array(generators, "generators")
        if (stack.size and stack.shape[-2:] != center.shape) or stack.ndim > 3:
            raise DimensionError(
                f"generators has shape {stack.shape}, but needs (q, {center.shape[0]}, "
                f"{center.shape[1]}): stack the matrices along the first axis. For CORA's layout, "
                "pass np.moveaxis(G, -1, 0)."
            )
        with taken_literally():
            flat = Zonotope(center.ravel(), stack.reshape(-1, max(center.size, 1)).T)
        self._assign(_form=GeneratorMatrices(flat, center.shape), shape=center.shape)

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> Any:
        """The interval matrix lower <= M <= upper, with a generator for each uncertain entry.

        Args:
            lower: The least value of each entry, or one number for all. It may be ``-inf``.
            upper: The greatest value of each entry, likewise.

        Returns:
            The matrix zonotope that is exactly this box. No zonotope has an open side, so an
            infinite bound gives an unbounded `MatPolytope`, which serves as a prior for ``&``.

        Raises:
            DataError: If a lower bound is above its upper bound.

        Example:
            >>> from setreach import MatZonotope
            >>> MatZonotope.box([[0.8, 1]], [[0.9, 1]])
            MatZonotope(shape=(1, 2), generators=1)
        """
        lower, upper = broadcast_bounds(lower, upper, inf=True)
        lower = as_matrix(lower, "lower", inf=True)
        upper = as_matrix(upper, "upper", *lower.shape, inf=True)
        if (is_wrong := (lower > upper) | (lower == np.inf) | (upper == -np.inf)).any():
            i, j = np.argwhere(is_wrong)[0]
            raise DataError(
                f"No number lies between lower = {lower[i, j]:g} and upper = {upper[i, j]:g} in "
                f"entry ({i}, {j}): swap them."
            )
        if not np.isfinite([lower, upper]).all():
            return _between(lower.ravel(), upper.ravel(), lower.shape)
        rows, cols = np.nonzero(lower < upper)
        generators = np.zeros((len(rows), *lower.shape))
        generators[np.arange(len(rows)), rows, cols] = (upper - lower)[rows, cols] / 2
        box = cls((lower + upper) / 2, generators)
        # Beside a huge bound that stands for none, the centre and the radius lose the other one.
        box._form.interval = lower.flatten(), upper.flatten()
        return box

    def flatten(self) -> Zonotope:
        """The set of the matrices' entries, row after row.

        Returns:
            A zonotope of dimension rows × cols, with one generator for each generator matrix.

        Example:
            >>> from setreach import MatZonotope
            >>> MatZonotope([[1, 2]], [[[0.5, 0]]]).flatten().center
            array([1., 2.])
        """
        return cast(Zonotope, super().flatten())

    @property
    def center(self) -> Array:
        """The centre, a matrix of shape (rows, cols)."""
        return read_only(self._form.center)

    @property
    def generators(self) -> Array:
        """The generators, of shape (q, rows, cols)."""
        return self.flatten().generators.T.reshape(-1, *self.shape)

    def to_mat_polytope(self) -> MatPolytope:
        """The same set by its vertices.

        Returns:
            A `MatPolytope`, which may have as many as 2^q vertices for q generators.

        Raises:
            LimitError: If there would be too many vertices.

        Example:
            >>> from setreach import MatZonotope
            >>> MatZonotope.box([[0, 0]], [[1, 1]]).to_mat_polytope()
            MatPolytope(shape=(1, 2), points=4)
        """
        return matrix_set_of(VertexMatrices.of(self.vertices()), MatPolytope)

    def reduce_outer(self, order: float, method: str = "girard") -> MatZonotope:
        """A matrix zonotope around this one with fewer generators.

        Args:
            order: The result has at most order × rows × cols generators.
            method: The way to reduce, as in `Zonotope.reduce_outer`. The default is that of
                Girard (2005).

        Returns:
            A matrix zonotope that holds this one.

        Raises:
            DataError: If `order` is below 1, or there is no such method.

        Example:
            >>> from setreach import MatZonotope
            >>> MatZonotope([[1]], [[[0.1]], [[0.2]]]).reduce_outer(1)
            MatZonotope(shape=(1, 1), generators=1)
        """
        return cast(MatZonotope, self._with_entries(self.flatten().reduce_outer(order, method)))


class MatPolytope(MatrixSet):
    """The convex hull of a list of matrices.

    This is Definition 5 of Attar and Lucia (2023).

    Args:
        vertices: The matrices, in an array of shape (k, rows, cols). Some may lie inside the hull
            of the others.

    Raises:
        DimensionError: If `vertices` is not a stack of at least one matrix.

    Example:
        >>> from setreach import MatPolytope, Polytope
        >>> gains = MatPolytope([[[1.0]], [[2.0]]])
        >>> gains @ Polytope.box([-1], [3]) == Polytope.box([-2], [6])
        True
    """

    def __init__(self, vertices: ArrayLike) -> None:
        stack = as_array(vertices, "vertices")
        if stack.ndim != 3 or not stack.size:
            raise DimensionError(
                f"vertices has shape {stack.shape}, but needs (k, rows, cols): pass a list of at "
                "least one matrix."
            )
        entries = set_of(Points(stack.reshape(len(stack), -1), extreme=len(stack) == 1), Polytope)
        self._assign(_form=VertexMatrices(entries, stack.shape[1:]), shape=stack.shape[1:])


def matrix_form_of(matrices: MatrixSet) -> MatrixForm:
    """The representation of a matrix set: the one door to it for other packages."""
    return matrices._form


def matrix_set_of(form: MatrixForm, kind: type[SetT]) -> SetT:
    """A public set of the class `kind` that hands its work to `form`."""
    made = object.__new__(kind)
    made._assign(_form=form, shape=form.shape)
    return made


def matrix_set_with(entries: ConvexSet, shape: tuple[int, int]) -> MatrixSet:
    """The matrices whose entries, row after row, are the points of a set."""
    if isinstance(entries, Zonotope):
        return matrix_set_of(GeneratorMatrices(entries, shape), MatZonotope)
    form = form_of(entries)
    if isinstance(form, Projection) and not form.is_empty and form.is_bounded:
        return matrix_set_of(ImplicitMatrices(entries, shape), MatPolytope)
    return matrix_set_of(VertexMatrices(entries, shape), MatPolytope)


def _between(lower: Array, upper: Array, shape: tuple[int, int]) -> MatrixSet:
    """The matrices whose flattened entries lie between bounds that may be infinite, or cross."""
    if np.isfinite([lower, upper]).all() and (lower <= upper).all():
        return cast(MatZonotope, MatZonotope.box(lower.reshape(shape), upper.reshape(shape)))
    return matrix_set_with(set_of(Halfspaces.between(lower, upper), Polytope), shape)


def _rows_and_columns(key: Any, shape: tuple[int, int]) -> tuple[Indices, Indices]:
    try:
        rows, cols = key if isinstance(key, tuple) else (key, slice(None))
        return as_dims(rows, shape[0]), as_dims(cols, shape[1])
    except ValueError:
        raise DimensionError(
            f"{key!r} picks no block of a {shape} matrix: write M[rows, columns], each as a "
            "number, a slice or a list, counted from 0."
        ) from None
