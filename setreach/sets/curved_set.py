"""The class of results that are not polyhedra."""

from __future__ import annotations

from typing import ClassVar

from .convex_set import ConvexSet
from .spellings import CURVED_SPELLINGS, Spelled


class CurvedSet(ConvexSet, Spelled):
    """A set that involves a curved one, such as a sum or an intersection of ellipsoids."""

    _spellings: ClassVar[dict[str, str]] = CURVED_SPELLINGS

    @property
    def dim(self) -> int:
        """The dimension of the space that the set lies in."""
        return self._form.dim

    def __repr__(self) -> str:
        return f"ConvexSet(dim={self.dim}, {self._form.describe()})"
