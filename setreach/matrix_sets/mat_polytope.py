"""Matrix polytopes."""

from __future__ import annotations

from numpy.typing import ArrayLike

from ..errors import DimensionError
from ..numerics.arrays import as_array
from ..sets import Polytope, set_of
from ..sets.forms import Points
from .forms import VertexMatrices
from .matrix_set import MatrixSet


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
