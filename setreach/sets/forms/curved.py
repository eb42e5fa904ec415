"""Convex sets that need not be polyhedra, and so have no facets or vertices to list."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property, reduce
from typing import NoReturn

import numpy as np

from ...errors import InexactError, LimitError
from ...numerics.arrays import Array, Mask
from ...numerics.budget import checked
from ...numerics.limits import require_few_terms
from ...numerics.tolerance import DECISIVE, ONE_OPERATION, RELATIVE
from .base import Form, fingerprint_of, without_repeats
from .frame import Frame
from .halfspaces import Halfspaces
from .nearest import gap_to_set
from .outline import trace_outline
from .points import Points
from .projection import Projection
from .sums import ready_for_maps

APPROXIMATE_IT = "replace it by its inner_polytope() or outer_polytope()"
"""The remedy for whatever a curved set cannot do exactly."""

_COUNTLESS = 10**30
_DEEPEST_NESTING = 40
_FEW_PARTS = 4
# A rough polytope inside settles most of many points at once, where it has few enough facets.
_MANY_POINTS, _MOST_TRACED_DIMENSIONS, _ROUGH_GAP, _ROUGH_FACETS = 8, 4, 0.005, 400


class Curved(Form):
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

    def _features(self) -> tuple[Array, Array]:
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
        beyond: Mask = np.any(points @ normals.T > ends, axis=1)
        return beyond

    @cached_property
    def _rough(self) -> Points:
        return Points(trace_outline(self, _ROUGH_GAP, _ROUGH_FACETS)[0], roundoff=self.roundoff)

    def _holds(self, point: Array) -> bool:
        """Whether a point of the frame is in the set."""
        frame = self.frame

        def maximize(local: Array) -> tuple[Array, Array]:
            directions = local @ frame.dual
            reach, corners = self.maximize(directions)
            return reach - directions @ frame.origin, frame.to_local(corners)

        gap = gap_to_set(maximize, np.zeros(frame.rank), point, RELATIVE + frame.local_roundoff)
        if DECISIVE < gap < np.inf:
            raise InexactError(
                "The support function is too rough to tell whether this point is in the set. "
                f"Check that it is exact, or {APPROXIMATE_IT}."
            )
        return gap <= DECISIVE


class _Combination(Curved):
    """Non-empty sets of which at least one is curved, combined through their supports."""

    def __init__(self, parts: Sequence[Form]) -> None:
        self.parts: list[Form] = []
        for part in parts:
            self.parts += part.parts if isinstance(part, type(self)) else [part]
        require_few_terms(len(self.parts), "combination")
        self.dim = parts[0].dim
        self.nest(self.parts)

    @property
    def is_bounded(self) -> bool:
        return all(part.is_bounded for part in self.parts)

    def _parts_to_map(self) -> list[Form]:
        """The parts. Many of them come from a loop, which will map them again and again."""
        if len(self.parts) <= _FEW_PARTS or self.is_pending or not self.is_bounded:
            return self.parts
        return [ready_for_maps(part) for part in checked(self.parts)]


class CurvedSum(_Combination):
    """A Minkowski sum: the supports add up."""

    @property
    def is_empty(self) -> bool:
        return self.is_pending and any(part.is_empty for part in self.parts)

    @cached_property
    def roundoff(self) -> Array:  # type: ignore[override]
        scales = [part.scale for part in checked(self.parts)]
        roundoff: Array = np.sum([s.roundoff + ONE_OPERATION * s.radius for s in scales], axis=0)
        return roundoff

    def support(self, directions: Array) -> Array:
        values: Array = reduce(np.add, (part.support(directions) for part in checked(self.parts)))
        return values

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        values, corners = zip(
            *(part.maximize(directions) for part in checked(self.parts)), strict=True
        )
        return np.sum(values, axis=0), np.sum(corners, axis=0)

    def image(self, matrix: Array, shift: Array) -> Form:
        first, *others = self._parts_to_map()
        return CurvedSum(
            [first.image(matrix, shift), *(p.image(matrix, 0 * shift) for p in checked(others))]
        )

    def fingerprint(self) -> Hashable:
        return CurvedSum, *(part.fingerprint() for part in self.parts)

    def describe(self) -> str:
        return f"sum of {len(self.parts)} sets"


class CurvedProduct(CurvedSum):
    """A Cartesian product, which is the sum of its two factors, each on axes of its own."""

    def __init__(self, first: Form, second: Form) -> None:
        self.factors = first, second
        axes, zero = np.eye(first.dim + second.dim), np.zeros(first.dim + second.dim)
        left, right = np.hsplit(axes, [first.dim])
        super().__init__(CurvedSum([first.image(left, zero), second.image(right, zero)]).parts)
        self.nest(self.factors)

    def contains(self, points: Array) -> Mask:
        first, second = self.factors
        return first.contains(points[:, : first.dim]) & second.contains(points[:, first.dim :])

    def describe(self) -> str:
        return "product of 2 sets"


class CurvedHull(_Combination):
    """The convex hull of a union: its support is the largest of the parts'."""

    def __init__(self, parts: Sequence[Form]) -> None:
        super().__init__(parts)
        self.parts = without_repeats(self.parts)

    @property
    def is_empty(self) -> bool:
        return self.is_pending and all(part.is_empty for part in self.parts)

    @cached_property
    def roundoff(self) -> Array:  # type: ignore[override]
        roundoff: Array = np.max([part.scale.roundoff for part in checked(self.parts)], axis=0)
        return roundoff

    def support(self, directions: Array) -> Array:
        values: Array = np.max([part.support(directions) for part in checked(self.parts)], axis=0)
        return values

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        values, corners = zip(
            *(part.maximize(directions) for part in checked(self.parts)), strict=True
        )
        best = np.argmax(values, axis=0), np.arange(len(directions))
        return np.array(values)[best], np.array(corners)[best]

    def image(self, matrix: Array, shift: Array) -> Form:
        return CurvedHull([part.image(matrix, shift) for part in checked(self._parts_to_map())])

    def describe(self) -> str:
        return f"hull of {len(self.parts)} sets"


class CurvedImage(Curved):
    """{matrix x + shift : x in source}. Its support along d is the source's along d matrix."""

    def __init__(self, source: Form, matrix: Array, shift: Array) -> None:
        self.dim, self.source, self.matrix, self.shift = len(matrix), source, matrix, shift
        self.nest([source])

    def fingerprint(self) -> Hashable:
        return fingerprint_of(self.source.fingerprint(), self.matrix, self.shift)

    def describe(self) -> str:
        return "image of a curved set"

    @cached_property
    def is_empty(self) -> bool:
        return self.source.is_empty

    @property
    def is_bounded(self) -> bool:
        return self.source.is_bounded or super().is_bounded

    @cached_property
    def roundoff(self) -> Array:  # type: ignore[override]
        return np.abs(self.matrix) @ self.source.scale.roundoff

    def support(self, directions: Array) -> Array:
        return self.source.support(directions @ self.matrix) + directions @ self.shift

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        values, corners = self.source.maximize(directions @ self.matrix)
        return values + directions @ self.shift, corners @ self.matrix.T + self.shift

    def image(self, matrix: Array, shift: Array) -> Form:
        return CurvedImage(self.source, matrix @ self.matrix, matrix @ self.shift + shift)
