"""Bounded polyhedra that are known by their support function alone."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...numerics import limits
from ...numerics.arrays import Array, Mask
from ...numerics.tolerance import no_roundoff
from .base import Form
from .halfspaces import Halfspaces
from .outline import trace_outline
from .points import Points
from .projection import Projection


class Shadow(Form):
    """The image, in few dimensions, of a bounded set that can only be maximised over.

    `maximize` must pickle, as a bound method does.
    """

    def __init__(
        self, maximize: Callable[[Array], tuple[Array, Array]], matrix: Array, shift: Array
    ) -> None:
        self.dim, self._maximize, self._matrix, self._shift = len(matrix), maximize, matrix, shift
        self.roundoff = no_roundoff(self.dim)

    @property
    def source(self) -> object:
        """The object that casts the shadow."""
        return getattr(self._maximize, "__self__", None)

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        if "points" in self.__dict__:
            return self.points.maximize(directions)
        values, corners = self._maximize(directions @ self._matrix)
        return values + directions @ self._shift, corners @ self._matrix.T + self._shift

    def contains(self, points: Array) -> Mask:
        return self.points.contains(points)

    def image(self, matrix: Array, shift: Array) -> Form:
        if "points" in self.__dict__:
            return self.points.image(matrix, shift)
        return Shadow(self._maximize, matrix @ self._matrix, matrix @ self._shift + shift)

    @cached_property
    def is_empty(self) -> bool:
        return bool(self.maximize(np.zeros((1, self.dim)))[0][0] == -np.inf)

    @property
    def is_bounded(self) -> bool:
        return True

    @cached_property
    def points(self) -> Points:
        if self.is_empty:
            return Points(np.zeros((0, self.dim)))
        limits.require(
            "vertices",
            self.vertex_estimate(),
            f"Listing the corners of an implicit set in {self.dim} dimensions",
            limits.WITHOUT_LISTING,
        )
        return Points(trace_outline(self)[0]).points

    @property
    def halfspaces(self) -> Halfspaces:
        return self.points.halfspaces

    @property
    def projection(self) -> Projection:
        return self.halfspaces.projection

    def vertex_estimate(self) -> int:
        if "points" in self.__dict__:
            return len(self.points.V)
        # Nothing is known, so expect about twenty corners along each dimension of the boundary.
        return int(2 * 20 ** (min(self._matrix.shape) - 1))

    def facet_estimate(self) -> int:
        return limits.hull_size(self.vertex_estimate(), min(self._matrix.shape))

    def describe(self) -> str:
        return f"implicit in {self._matrix.shape[1]} variables"
