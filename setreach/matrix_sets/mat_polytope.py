"""Matrix polytopes."""

from __future__ import annotations

from functools import cached_property, reduce
from typing import cast

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DimensionError
from ..numerics import limits
from ..numerics.arrays import Array, as_array, chunks
from ..sets import ConvexSet, Polytope
from ..sets.forms import Generators, Points
from .matrix_set import MatrixSet


class MatPolytope(MatrixSet):
    """The convex hull of the matrices `vertices`, of shape (k, rows, cols).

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
        flat = Polytope._of(Points(stack.reshape(len(stack), -1)))
        self._assign(_flat=flat, shape=stack.shape[1:])

    @classmethod
    def _of_vertices(cls, stack: Array) -> MatPolytope:
        flat = Polytope._of(Points(stack.reshape(len(stack), -1), extreme=True))
        return cast(MatPolytope, cls._of(flat, stack.shape[1:]))

    @cached_property
    def _members(self) -> Array:
        """Matrices whose hull is the set; weeding out the others would cost more than it saves."""
        form = self.flatten()._form
        return form.V.reshape(-1, *self.shape) if isinstance(form, Points) else self.vertices()

    @property
    def _middle(self) -> Array:
        middle: Array = self._members.mean(axis=0)
        return middle

    def _times(self, other: ConvexSet) -> ConvexSet:
        members, form = self._members, other._form
        if len(members) == 1:
            return other._mapped(members[0])
        if len(members) * form.vertex_estimate() <= limits.limit("vertices"):
            products = form.points.V @ members.transpose(0, 2, 1)
            return Polytope._of(Points(products.reshape(-1, self.shape[0])))
        limits.require(
            "entries",
            2 * (len(members) * form.lifted.program.size) ** 2,
            "The hull of these products",
            "enclose the matrices in a MatZonotope",
        )
        return reduce(ConvexSet.convex_hull, (other._mapped(member) for member in members))

    def _bound(self, H: Array, Z: Array) -> Array:
        rows = H @ self._members
        parts = chunks(len(rows), len(H) * len(Z))
        bound: Array = reduce(np.maximum, ((rows[part] @ Z.T).max(axis=0) for part in parts))
        return bound.T

    def _worst_rows(self, H: Array, Z: Array) -> Array:
        directions = (H[:, :, None] * Z[:, None, :]).reshape(len(H), self._size)
        flat = self._members.reshape(-1, self._size)
        parts = chunks(len(H), len(flat))
        worst = np.concatenate([(directions[part] @ flat.T).argmax(axis=1) for part in parts])
        rows: Array = np.einsum("ki,kij->kj", H, self._members[worst])
        return rows

    def _deviation(self, Z: Generators) -> Array:
        errors = (self._members - self._middle) @ np.column_stack([Z.center, Z.G])
        radius: Array = np.abs(errors).sum(axis=2).max(axis=0)
        return radius
