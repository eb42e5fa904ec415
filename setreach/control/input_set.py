"""U in the form that an online step needs."""

from __future__ import annotations

import numpy as np

from ..numerics.arrays import Array, unit_rows
from ..numerics.tolerance import RELATIVE
from ..sets import ConvexSet, form_of
from .sizes import input_sizes

# A wish this many times further out than U is wide only tells a direction.
_FARTHEST = 1e3


class InputSet:
    """U as unit rows on (u - center) / sizes. A curved U is replaced by a polytope inside it."""

    def __init__(self, U: ConvexSet) -> None:
        form = form_of(U if form_of(U).is_polyhedral else U.inner_polytope())
        H, h = form.halfspaces.inequalities
        self._U = U
        self.sizes = input_sizes(U)
        self.lower, self.upper = U.bounds()
        self._is_box = bool((np.count_nonzero(H, axis=1) <= 1).all())
        self.center: Array = form.frame.origin
        self.rows, lengths = unit_rows(H * self.sizes)
        self.bounds: Array = (h - H @ self.center) / lengths

    def holds(self, u: Array) -> bool:
        """Whether u is in U, within the tolerance."""
        excess = self.rows.dot((u - self.center) / self.sizes) - self.bounds
        return bool((excess <= 2 * RELATIVE).all()) or u in self._U

    def within_reach(self, u: Array) -> Array:
        """u, or a nearer input in its direction if it is so far off that a solver would suffer."""
        distance = float(np.abs((u - self.center) / self.sizes).max())
        is_far = distance > _FARTHEST and np.isfinite(self.upper - self.lower).all()
        return self.center + (u - self.center) * (_FARTHEST / distance) if is_far else u

    def saturated(self, u: Array) -> Array:
        """u if it is in U, and else an input on the edge of U. No solver is needed for that."""
        clipped: Array = np.minimum(np.maximum(u, self.lower), self.upper)
        if self._is_box:
            return clipped
        values = self.rows.dot((clipped - self.center) / self.sizes)
        broken = values > np.maximum(self.bounds, 0.0)
        if not broken.any():
            return clipped
        share = float((self.bounds[broken] / values[broken]).min())
        return self.center + share * (clipped - self.center)
