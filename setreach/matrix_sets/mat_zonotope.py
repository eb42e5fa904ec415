"""Matrix zonotopes."""

from __future__ import annotations

from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, DimensionError
from ..numerics.arrays import Array, as_array, as_matrix, read_only
from ..numerics.zeros import taken_literally
from ..sets import Zonotope
from ..sets.zonotope import broadcast_bounds
from .forms import GeneratorMatrices, VertexMatrices
from .mat_polytope import MatPolytope
from .matrix_set import MatrixSet, matrix_set_of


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
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> MatZonotope:
        """The interval matrix lower <= M <= upper, with a generator for each uncertain entry.

        Args:
            lower: The least value of each entry, or one number for all of them.
            upper: The greatest value of each entry, or one number for all of them.

        Returns:
            The matrix zonotope that is exactly this box.

        Raises:
            DataError: If a lower bound is above its upper bound.

        Example:
            >>> from setreach import MatZonotope
            >>> MatZonotope.box([[0.8, 1]], [[0.9, 1]])
            MatZonotope(shape=(1, 2), generators=1)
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
