"""The operators and queries that all matrix sets share."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from .._value import Value
from ..errors import DimensionError
from ..numerics.arrays import (
    Array,
    Mask,
    Seed,
    as_array,
    as_count,
    as_matrix,
    as_rng,
    as_vector,
    read_only,
)
from ..sets import ConvexSet, Polytope, Zonotope
from ..sets.forms import Generators

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class MatrixSet(Value):
    """Base of `MatZonotope` and `MatPolytope`: a bounded convex set of matrices of one `shape`.

    Every operation is exact, except the product with a set.
    """

    shape: tuple[int, int]
    """The shape of each matrix."""

    __array_ufunc__ = None
    __pandas_priority__ = 5000
    __hash__ = None  # type: ignore[assignment]

    def __init__(self) -> None:
        raise TypeError("MatrixSet is abstract: build a MatZonotope or a MatPolytope.")

    def flatten(self) -> ConvexSet:
        """The set of the matrices' entries, row after row."""
        flat: ConvexSet = self.__dict__["_flat"]
        return flat

    @staticmethod
    def _of(flat: ConvexSet, shape: tuple[int, int]) -> MatrixSet:
        from . import MatPolytope, MatZonotope

        made: MatrixSet = object.__new__(MatZonotope if isinstance(flat, Zonotope) else MatPolytope)
        made._assign(_flat=flat, shape=shape)
        return made

    def __repr__(self) -> str:
        return f"{type(self).__name__}(shape={self.shape}, {self.flatten()._form.describe()})"

    def _operand(self, other: MatrixSet | ArrayLike) -> ConvexSet | Array:
        if not isinstance(other, MatrixSet):
            return as_matrix(other, "The matrix", *self.shape).ravel()
        if other.shape != self.shape:
            raise DimensionError(
                f"The matrix sets have shapes {self.shape} and {other.shape}: give them one shape."
            )
        return other.flatten()

    def __add__(self, other: MatrixSet | ArrayLike) -> MatrixSet:
        """All sums with a matrix, or with the members of another matrix set."""
        return self._of(self.flatten() + self._operand(other), self.shape)

    __radd__ = __add__

    def __sub__(self, other: MatrixSet | ArrayLike) -> MatrixSet:
        """A shift by a matrix, or the Pontryagin difference. For {M - N}, write ``S + (-T)``."""
        return self._of(self.flatten() - self._operand(other), self.shape)

    def __rsub__(self, other: ArrayLike) -> MatrixSet:
        """{other - M : M in self}."""
        return -self + other

    def __neg__(self) -> MatrixSet:
        return self * -1.0

    def __mul__(self, factor: float) -> MatrixSet:
        """Every member times a number."""
        if isinstance(factor, Value) or as_array(factor, "The factor").ndim:
            raise TypeError("`*` on a matrix set takes a number: write `@` for a matrix product.")
        return self._of(factor * self.flatten(), self.shape)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> MatrixSet:
        """Every member divided by a number."""
        return self._of(self.flatten() / divisor, self.shape)

    def __rmatmul__(self, left: ArrayLike) -> MatrixSet:
        """{left M : M in self}."""
        rows, cols = self.shape
        left = as_matrix(left, "The matrix on the left", cols=rows)
        return self._of(np.kron(left, np.eye(cols)) @ self.flatten(), (len(left), cols))

    def __matmul__(self, other: ConvexSet | ArrayLike) -> Any:
        """The products with a matrix (a matrix set), a 1-D vector (a set), or a set.

        The products {M x : M in self, x in S} with a set are not convex, so this is the one
        operator that encloses: by their convex hull for a `MatPolytope`, and by a zonotope for a
        `MatZonotope`.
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
            other._require_bounded("its products have no bounded enclosure")
            if other.is_empty() or self.is_empty():
                return Polytope.empty(rows)
            return self._times(other)
        if as_array(other, "The matrix on the right").ndim == 1:
            return np.kron(np.eye(rows), as_vector(other, "The vector", cols)) @ self.flatten()
        right = as_matrix(other, "The matrix on the right", rows=cols)
        return self._of(np.kron(np.eye(rows), right.T) @ self.flatten(), (rows, right.shape[1]))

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
        """Whether a matrix or a matrix set lies in this set; for a stack, one bool a matrix."""
        if isinstance(other, MatrixSet):
            return self.flatten().contains(self._operand(other))
        matrices, single = self._stack(other, "The matrix")
        inside = self._contains(matrices)
        return bool(inside[0]) if single else inside

    def __contains__(self, other: MatrixSet | ArrayLike) -> bool:
        return bool(np.all(self.contains(other)))

    def __le__(self, other: MatrixSet) -> bool:
        return self in other if isinstance(other, MatrixSet) else NotImplemented

    def __ge__(self, other: MatrixSet) -> bool:
        return other in self if isinstance(other, MatrixSet) else NotImplemented

    def __eq__(self, other: object) -> bool:
        """Equality as sets."""
        return self <= other and self >= other if isinstance(other, MatrixSet) else NotImplemented

    def support(self, d: ArrayLike) -> Any:
        """max {Σ d_ij M_ij : M in self}: a float, or one value for each matrix of a stack."""
        directions, single = self._stack(d, "The direction")
        values = self._maximize(directions)[0]
        return float(values[0]) if single else values

    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value of each entry, as two matrices."""
        lower, upper = self._bounds()
        return read_only(lower.reshape(self.shape)), read_only(upper.reshape(self.shape))

    def vertices(self) -> Array:
        """The extreme matrices, of shape (k, rows, cols)."""
        return self.flatten().vertices().reshape(-1, *self.shape)

    def sample(self, n: int, rng: Seed = None) -> Array:
        """`n` random members, of shape (n, rows, cols); uniform where `ConvexSet.sample` is."""
        return self._sample(as_count(n, "n"), as_rng(rng))

    def is_empty(self) -> bool:
        """Whether the set has no member, as a Pontryagin difference may."""
        return self.flatten().is_empty()

    def project(self, entries: Sequence[tuple[int, int]]) -> ConvexSet:
        """The set of the values that the entries ``[(row, col), ...]`` take together."""
        try:
            flat = np.ravel_multi_index(tuple(np.array(entries).reshape(-1, 2).T), self.shape)
        except (TypeError, ValueError):
            raise DimensionError(
                f"{entries!r} are no entries of a {self.shape} matrix: pass pairs (row, col), "
                "counted from 0."
            ) from None
        return self._project(np.asarray(flat))

    def plot(
        self, entries: Sequence[tuple[int, int]] | None = None, ax: Axes | None = None, **style: Any
    ) -> Axes:
        """Draw the values that two entries ``[(row, col), (row, col)]`` take; returns the axes."""
        from ..plotting import plot_matrix_set

        return plot_matrix_set(self, entries, ax, **style)

    # Subclasses that know their structure replace the methods below.

    def _contains(self, matrices: Array) -> Mask:
        return self.flatten()._form.contains(matrices.reshape(len(matrices), self._size))

    def _maximize(self, directions: Array) -> tuple[Array, Array]:
        flat = directions.reshape(len(directions), self._size)
        values, matrices = self.flatten()._form.maximize(flat)
        return values, matrices.reshape(directions.shape)

    def _bounds(self) -> tuple[Array, Array]:
        return self.flatten().bounds()

    def _sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.flatten().sample(count, rng).reshape(count, *self.shape)

    def _project(self, entries: Any) -> ConvexSet:
        return self.flatten()[entries]

    @property
    def _size(self) -> int:
        return self.shape[0] * self.shape[1]

    def _times(self, other: ConvexSet) -> ConvexSet:
        """The enclosure of the products with a non-empty, bounded set."""
        raise NotImplementedError

    @property
    def _middle(self) -> Array:
        """A central member."""
        raise NotImplementedError

    _bound_is_exact = True

    def _bound(self, H: Array, Z: Array) -> Array:
        """At least max h'M z over the set, for each row z of Z (down) and h of H (across)."""
        raise NotImplementedError

    def _worst_rows(self, H: Array, Z: Array) -> Array:
        """h'M for the member M that maximises h'M z, for each pair of rows (h, z)."""
        worst = self._maximize(H[:, :, None] * Z[:, None, :])[1]
        rows: Array = np.einsum("ki,kij->kj", H, worst)
        return rows

    def _deviation(self, Z: Generators) -> Array:
        """For each row, at least the largest |(M - middle) z| over the set and the zonotope Z."""
        raise NotImplementedError

    def _close_deviation(self, Z: Generators) -> Array:
        """`_deviation` with more effort."""
        return self._deviation(Z)
