"""Convex sets that are known by their support function, and need not be polyhedra."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property
from typing import NoReturn

import numpy as np

from ...errors import InexactError, LimitError
from ...numerics.arrays import Array, Mask
from ...numerics.tolerance import DECISIVE, RELATIVE
from .base import Form
from .frame import Frame
from .halfspaces import Halfspaces
from .nearest import gap_to_set
from .projection import Projection
from .projection_methods import trace_outline
from .vertices import Points

APPROXIMATE_IT = "replace it by its inner_polytope() or outer_polytope()"
"""The remedy for whatever a curved set cannot do exactly."""

_COUNTLESS = 10**30
_DEEPEST_NESTING = 40
# A rough polytope inside settles most of many points at once, where it has few enough facets.
_MANY_POINTS, _MOST_TRACED_DIMENSIONS, _ROUGH_GAP, _ROUGH_FACETS = 8, 4, 0.005, 400


class SupportForm(Form):
    """A set that answers by its support function alone.

    A subclass defines `support`, `maximize` and `image`. The values must be exact. The points must
    lie in the set, but may fall a little short of the values.
    """

    is_polyhedral = False

    @cached_property
    def is_empty(self) -> bool:
        return bool(self.support(np.eye(1, self.dim))[0] == -np.inf)

    def nest(self, parts: Sequence[Form]) -> None:
        """Take note of the sets that this one is built on."""
        self.is_pending = self.is_pending or any(part.is_pending for part in parts)
        self.depth = 1 + max(part.depth for part in parts)
        if self.depth > _DEEPEST_NESTING:
            raise LimitError(
                f"This set nests more than {_DEEPEST_NESTING} operations on curved sets, each of "
                "which a query would have to repeat: replace it by its inner_ellipsoid() or "
                "outer_ellipsoid() as you build it."
            )

    def _refuse(self, what: str) -> NoReturn:
        raise InexactError(
            f"This needs the {what} of a set that is not known to be a polyhedron. To approximate, "
            f"{APPROXIMATE_IT}."
        )

    @property
    def halfspaces(self) -> Halfspaces:
        self._refuse("facets")

    @property
    def points(self) -> Points:
        self._refuse("vertices")

    @property
    def projection(self) -> Projection:
        self._refuse("facets or the vertices")

    def vertex_estimate(self) -> int:
        return _COUNTLESS

    def facet_estimate(self) -> int:
        return _COUNTLESS

    def _vertex_extent(self) -> tuple[Array, Array]:
        ends = np.where(np.isfinite(self.bounds), self.bounds, 0.0)
        return ends.sum(axis=0) / np.maximum(np.isfinite(self.bounds).sum(axis=0), 1), 0 * ends[0]

    def require_bounded(self) -> None:
        if not self.is_bounded:
            raise InexactError(
                "Of an unbounded set that is not a polyhedron, only the support is known. Describe "
                "a bounded part of it instead, or use a Polytope."
            )

    @cached_property
    def frame(self) -> Frame:
        self.require_bounded()
        return super().frame

    def nearest(self, point: Array) -> Array:
        self.require_bounded()
        return super().nearest(point)

    def contains(self, points: Array) -> Mask:
        if self.is_empty:
            return np.zeros(len(points), dtype=bool)
        frame = self.frame
        normals = np.vstack([frame.normals, -frame.normals, np.eye(self.dim), -np.eye(self.dim)])
        inside = ~self._is_beyond(points, normals)
        undecided = inside & (frame.rank > 0)
        if len(points) >= _MANY_POINTS and 0 < frame.rank <= _MOST_TRACED_DIMENSIONS:
            rough = self._rough
            inside &= ~self._is_beyond(points, rough.halfspaces.A)
            undecided &= inside & ~rough.contains(points)
        for i in np.flatnonzero(undecided):
            inside[i] = self._holds(frame.to_local(points[i]))
        return inside

    def _is_beyond(self, points: Array, normals: Array) -> Mask:
        ends = self.support(normals) + self.scale.along(normals)
        return np.any(points @ normals.T > ends, axis=1)

    @cached_property
    def _rough(self) -> Points:
        return Points(trace_outline(self, _ROUGH_GAP, _ROUGH_FACETS)[0], roundoff=self.roundoff)

    def _holds(self, point: Array) -> bool:
        """Whether a point of the frame is in the set."""
        frame = self.frame

        def maximize(local: Array) -> tuple[Array, Array]:
            directions = local @ frame.dual
            reach, maximizers = self.maximize(directions)
            return reach - directions @ frame.origin, frame.to_local(maximizers)

        gap = gap_to_set(maximize, np.zeros(frame.rank), point, RELATIVE + frame.local_roundoff)
        if DECISIVE < gap < np.inf:
            raise InexactError(
                "The support function is too rough to tell whether this point is in the set. "
                f"Check that it is exact, or {APPROXIMATE_IT}."
            )
        return gap <= DECISIVE
