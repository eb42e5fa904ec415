"""What every representation of a convex set can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...numerics.arrays import Array, Mask
from ...numerics.tolerance import NEGLIGIBLE, NOMINAL_SIZE, RELATIVE, ROUNDOFF, Scale
from ...numerics.zeros import telling_sizes
from ...runtime.limits import CHEAP
from .frame import Frame, spanning_points
from .nearest import gap_to_set, is_uneven, nearest_by_support

if TYPE_CHECKING:
    from .halfspaces import Halfspaces
    from .projection import Projection
    from .vertices import Points


class Form(ABC):
    """A convex set in one representation. The others are made on demand, and cached."""

    is_polyhedral = True
    """False for a curved set, which refuses `halfspaces`, `points` and `projection`."""

    is_pending = False
    """True where not even the support is known: for a `Pending` set, and what is built on one."""

    depth = 0
    """How many operations on curved sets lie within one another in this description."""

    dim: int
    roundoff: Array
    """On each axis, the round-off inherited from the operands that this set was computed from."""

    @abstractmethod
    def maximize(self, directions: Array) -> tuple[Array, Array]:
        """The support along each row and a point that attains it; NaN where it is not finite."""

    @abstractmethod
    def contains(self, points: Array) -> Mask:
        """Whether each row is in the set, within the tolerance."""

    @abstractmethod
    def image(self, matrix: Array, shift: Array) -> Form:
        """{matrix x + shift : x in the set}."""

    @property
    @abstractmethod
    def is_empty(self) -> bool: ...

    @property
    @abstractmethod
    def halfspaces(self) -> Halfspaces:
        """The set by inequalities and equalities, not necessarily minimal."""

    @property
    @abstractmethod
    def points(self) -> Points:
        """The set by its extreme points and rays."""

    @property
    @abstractmethod
    def projection(self) -> Projection:
        """The set as the image of a polyhedron of size about 1. Never expensive."""

    @abstractmethod
    def vertex_estimate(self) -> int:
        """About how many vertices `points` would have to list."""

    @abstractmethod
    def facet_estimate(self) -> int:
        """About how many rows `halfspaces` would have to list."""

    @abstractmethod
    def describe(self) -> str:
        """The size of the representation, in a few words and without any work."""

    def fingerprint(self) -> Hashable:
        """Equal only for sets with the very same description. It takes no LP."""
        return id(self)

    def shifted(self, shift: Array, roundoff: Array | float = 0.0) -> Form:
        """The set moved by `shift`, which is known to `roundoff`."""
        return self.image(np.eye(self.dim), shift)

    def support(self, directions: Array) -> Array:
        return self.maximize(directions)[0]

    def best_points(self, directions: Array) -> Array:
        return self.maximize(directions)[1]

    def half_widths(self, normals: Array) -> Array:
        """Half the width along each row; where that is infinite, the size of the set's features."""
        widths = (self.support(normals) + self.support(-normals)) / 2
        return np.where(np.isfinite(widths), widths, np.abs(normals) @ self.scale.radius)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        axes = np.eye(self.dim)
        values = self.support(np.vstack([-axes, axes]))
        return 0.0 - values[: self.dim], values[self.dim :]

    @property
    def is_bounded(self) -> bool:
        return self.is_empty or bool(np.isfinite(self.bounds).all())

    @cached_property
    def scale(self) -> Scale:
        """What the tolerance of this set rests on."""
        if self.is_empty:
            return Scale(np.zeros(self.dim), self.roundoff)
        lower, upper = self.bounds
        radius = (upper - lower) / 2
        if radius.max() < np.inf:
            return Scale.of(lower + radius, radius, self._roundoff_of_queries)
        anchor, spread = self._vertex_extent()
        radius = np.where(radius < np.inf, radius, spread + NOMINAL_SIZE * np.abs(anchor))
        # Its facets are known by their directions, whose round-off grows with the distance.
        tilt = NEGLIGIBLE / 10 * (np.abs(anchor) + spread)
        return Scale.of(anchor, radius, self._roundoff_of_queries + tilt)

    def tolerance_bound(self) -> Array:
        """On each axis, a distance that is no less than the tolerance, and may be less work."""
        return self.scale.per_axis()

    @property
    def _roundoff_of_queries(self) -> Array:
        """The round-off in the points that `maximize` gives."""
        return self.roundoff

    @property
    def units(self) -> Array:
        """A positive size for each axis, which a change of units rescales along with the set."""
        return self.scale.units()

    def sizes(self) -> Array:
        """How large the numbers on each axis get; 0 where the set has no size."""
        if self.is_pending:
            return np.zeros(self.dim)
        return telling_sizes(self.scale.roundoff / ROUNDOFF)

    def _vertex_extent(self) -> tuple[Array, Array]:
        """Where the vertices of an unbounded set are, and how far apart along each axis."""
        return self.projection.center, np.abs(self.projection.matrix).sum(axis=1)

    @cached_property
    def frame(self) -> Frame:
        """Coordinates on the affine hull of a non-empty set."""
        if not self.is_bounded:
            return self.halfspaces.frame
        return Frame.around(spanning_points(self.best_points, self.scale), self.scale)

    def nearest(self, point: Array) -> Array:
        """The closest point of a non-empty set."""
        if not self.is_bounded or (is_uneven(self.scale.radius) and self.facet_estimate() <= CHEAP):
            return self.halfspaces.nearest(point)
        return nearest_by_support(self.maximize, self.scale, self._guess_nearest(point), point)

    def contains_by_support(self, points: Array) -> Mask:
        """Membership in a bounded, non-empty polytope whose projection is too large for a QP.

        The projection decides only where `gap_to_set`, in the set's own units, cannot.
        """
        units = self.scale.units()
        center = np.mean(self.bounds, axis=0)

        def maximize(directions: Array) -> tuple[Array, Array]:
            maximizers = (self.maximize(directions / units)[1] - center) / units
            return np.einsum("ij,ij->i", directions, maximizers), maximizers

        local = (points - center) / units
        inside: Mask = (np.abs(local) <= 1 + RELATIVE).all(axis=1)
        for i in np.flatnonzero(inside):
            if gap := gap_to_set(maximize, maximize(local[i, None])[1][0], local[i], RELATIVE):
                inside[i] = gap < np.inf and self.projection.contains(points[i, None])[0]
        return inside

    def _guess_nearest(self, point: Array) -> Array:
        return self.maximize((point - sum(self.bounds) / 2)[None])[1][0]


def fingerprint_of(kind: object, *arrays: Array) -> Hashable:
    """The fingerprint of a set of some kind that these arrays describe."""
    return kind, *((array.shape, array.tobytes()) for array in arrays)
