"""Matrix zonotopes."""

from __future__ import annotations

from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, DimensionError
from ..numerics import limits
from ..numerics.arrays import Array, as_array, as_matrix, chunks
from ..sets import ConvexSet, Zonotope
from ..sets.approximation import outer_parallelotope
from ..sets.forms import Generators
from ..sets.zonotope import broadcast_bounds
from .mat_polytope import MatPolytope
from .matrix_set import MatrixSet


class MatZonotope(MatrixSet):
    """The set {center + Σ β_i generators[i] : every β_i in [-1, 1]}.

    `generators` has shape (q, rows, cols).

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
        flat = Zonotope(center.ravel(), stack.reshape(-1, max(center.size, 1)).T)
        self._assign(_flat=flat, shape=center.shape)

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> MatZonotope:
        """The interval matrix lower <= M <= upper, with a generator for each uncertain entry.

        A single number bounds every entry.
        """
        lower, upper = broadcast_bounds(lower, upper, inf=False)
        lower = as_matrix(lower, "lower")
        upper = as_matrix(upper, "upper", *lower.shape)
        if (lower > upper).any():
            i, j = np.argwhere(lower > upper)[0]
            raise DataError(
                f"No number lies between lower = {lower[i, j]:g} and upper = {upper[i, j]:g} in "
                f"entry ({i}, {j}): swap them."
            )
        rows, cols = np.nonzero(lower < upper)
        generators = np.zeros((len(rows), *lower.shape))
        generators[np.arange(len(rows)), rows, cols] = (upper - lower)[rows, cols] / 2
        return cls((lower + upper) / 2, generators)

    def flatten(self) -> Zonotope:
        """The zonotope of the matrices' entries, row after row."""
        return cast(Zonotope, super().flatten())

    @property
    def center(self) -> Array:
        """The centre."""
        return self._middle

    @property
    def generators(self) -> Array:
        """The generators, of shape (q, rows, cols)."""
        return self.flatten().generators.T.reshape(-1, *self.shape)

    def to_mat_polytope(self) -> MatPolytope:
        """The same set by its vertices."""
        return MatPolytope._of_vertices(self.vertices())

    def reduce_outer(self, order: float, method: str = "girard") -> MatZonotope:
        """A matrix zonotope around this one with at most order × rows × cols generators."""
        return cast(MatZonotope, self._of(self.flatten().reduce_outer(order, method), self.shape))

    @property
    def _middle(self) -> Array:
        return self.flatten().center.reshape(self.shape)

    def _times(self, other: ConvexSet) -> ConvexSet:
        form = other._form
        zonotope = form if isinstance(form, Generators) else outer_parallelotope(form)
        spread = self._spread(np.column_stack([zonotope.center, zonotope.G]))
        G = np.hstack([self.center @ zonotope.G, spread[:, spread.any(axis=0)]])
        return Zonotope(self.center @ zonotope.center, G)

    def _spread(self, columns: Array) -> Array:
        """Generators that cover (M - center) columns β for all members M and all |β| <= 1."""
        stack = self.generators
        limits.require(
            "entries",
            len(stack) * self.shape[0] * columns.shape[1],
            "The product of this matrix zonotope and this set",
            "call reduce_outer on either first",
        )
        return (stack @ columns).transpose(1, 0, 2).reshape(self.shape[0], -1)

    def _bound(self, H: Array, Z: Array) -> Array:
        bound: Array = Z @ (H @ self.center).T
        rows = H @ self.generators
        for part in chunks(len(rows), len(H) * len(Z)):
            bound += np.abs(rows[part] @ Z.T).sum(axis=0).T
        return bound

    def _deviation(self, Z: Generators) -> Array:
        radius: Array = np.abs(self._spread(np.column_stack([Z.center, Z.G]))).sum(axis=1)
        return radius
