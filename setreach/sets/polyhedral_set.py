"""What polytopes, zonotopes and constrained zonotopes have in common."""

from __future__ import annotations

from typing import Any, ClassVar

from .convex_set import ConvexSet
from .forms import Form, Halfspaces, Points, Projection
from .spellings import SPELLINGS, Spelled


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
