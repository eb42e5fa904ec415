"""The class of results that are not polyhedra."""

from __future__ import annotations

from .convex_set import ConvexSet


class CurvedSet(ConvexSet):
    """A sum, image, product or hull that involves a curved set. Its support function is exact."""

    @property
    def dim(self) -> int:
        """The dimension of the space that the set lies in."""
        return self._form.dim

    def __repr__(self) -> str:
        return f"ConvexSet(dim={self.dim}, {self._form.describe()})"
