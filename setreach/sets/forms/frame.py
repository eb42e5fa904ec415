"""Coordinates in which a set is full-dimensional, roughly round and of size 1.

Solvers see sets only in such coordinates. That is what makes results independent of a set's
position, size, orientation and units.
"""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property

import numpy as np

from ...errors import SolverError
from ...numerics.arrays import Array, unit_rows
from ...numerics.linalg import echelon_basis, svd
from ...numerics.tolerance import NEGLIGIBLE, RELATIVE, Scale
from ...numerics.zeros import rows_without_roundoff, without_roundoff


class Frame:
    """x = origin + basis y + any combination of the columns of `lines`.

    Angles and lengths in x mean something only after each axis is divided by its entry of `units`.
    """

    def __init__(
        self, origin: Array, basis: Array, roundoff: Array, units: Array, lines: Array | None = None
    ) -> None:
        self.origin, self.basis, self.roundoff, self.units = origin, basis, roundoff, units
        self.lines = np.zeros((len(origin), 0)) if lines is None else lines
        self.rank: int = basis.shape[1]
        self.has_rays = False
        """Whether the set is unbounded in y; only `find_interior` works it out."""

    @classmethod
    def around(cls, points: Array, scale: Scale) -> Frame:
        """A frame of the hull of `points`; widths within the tolerance count as none."""
        origin = points[0] + (points - points[0]).sum(axis=0) / len(points)
        return cls.spanning(origin, points - origin, scale, additive=False)

    @classmethod
    def spanning(cls, origin: Array, offsets: Array, scale: Scale, *, additive: bool) -> Frame:
        """A frame for the rows of `offsets`: points, or generators if their lengths add up."""

        def reach_of(rows: Array) -> Array:
            sizes = np.abs(rows)
            return sizes.sum(axis=0) if additive else sizes.max(axis=0, initial=0.0)

        tolerance = scale.per_axis()
        scaled = offsets / tolerance
        is_wide_axis = reach_of(scaled) > 1
        axes = svd(scaled * is_wide_axis)[2] * is_wide_axis
        reach = reach_of(scaled @ axes.T)
        wide = reach > 1
        basis = tolerance[:, None] * axes[wide].T * reach[wide]
        frame = cls(origin, basis, scale.roundoff, tolerance / RELATIVE)
        frame.dual = axes[wide] / tolerance / reach[wide, None]
        return frame

    @cached_property
    def dual(self) -> Array:
        """The matrix that takes x - origin to y."""
        scaled = self.basis / self.units[:, None]
        if self.rank == len(self.origin):
            return np.linalg.inv(scaled) / self.units
        if not self.rank:
            return scaled.T
        Q, R = np.linalg.qr(scaled)
        return np.linalg.solve(R, Q.T) * scaled.any(axis=1) / self.units

    @cached_property
    def normals(self) -> Array:
        """Independent rows of length 1, along which the set has no width."""
        dim = len(self.origin)
        if self.is_full:
            return np.zeros((0, dim))
        span = np.hstack([self.basis, self.lines]) / self.units[:, None]
        basis, free = echelon_basis(span)
        normals = np.eye(dim)
        normals[:, free] -= without_roundoff(basis, np.ones(1), self.angular_roundoff)
        return unit_rows(np.delete(normals, free, axis=0) / self.units)[0]

    @property
    def is_full(self) -> bool:
        return self.rank + len(self.lines.T) == len(self.origin)

    @cached_property
    def local_roundoff(self) -> float:
        """The round-off of the set's data, in y."""
        return float((np.abs(self.dual) * self.roundoff).max(initial=0.0))

    @property
    def angular_roundoff(self) -> float:
        """The angle, in `units`, by which round-off can turn a computed direction."""
        return min(max(NEGLIGIBLE, float((self.roundoff / self.units).max())), RELATIVE)

    def normals_to_world(self, local: Array, angle: float | None = None) -> tuple[Array, Array]:
        """Rows on y as rows of length 1 on x, and the lengths that they were divided by."""
        rows = rows_without_roundoff(local @ self.dual, self.units, angle or NEGLIGIBLE)
        return unit_rows(rows)

    def rays_to_world(self, local: Array) -> Array:
        """Directions in y as directions in x."""
        return rows_without_roundoff(local @ self.basis.T, 1 / self.units, RELATIVE)

    def lines_to_world(self, local: Array) -> Array:
        """Rows in x that span the same lines, with as many exact zeros as those allow.

        A line that is mixed into others is lost to round-off if its axes are in far smaller units.
        """
        sparse = echelon_basis((self.rays_to_world(local) / self.units).T)[0].T
        return rows_without_roundoff(sparse * self.units, 1 / self.units, RELATIVE)

    def levels(self, normals: Array) -> Array:
        """The values of normals @ x on the set, for normals along which it has no width."""
        return without_roundoff(normals @ self.origin, np.abs(normals) @ self.roundoff, 1.0)

    def to_local(self, points: Array) -> Array:
        return (points - self.origin) @ self.dual.T

    def to_world(self, local: Array) -> Array:
        return self.origin + local @ self.basis.T


def spanning_points(best_points: Callable[[Array], Array], scale: Scale) -> Array:
    """Points of a non-empty, bounded set that span its affine hull; two LPs a dimension."""
    unit = scale.per_axis()
    unseen = np.eye(len(unit))
    found = []
    while len(unseen):
        pair = best_points(np.array([unseen[0], -unseen[0]]) / unit)
        if np.isnan(pair).any():
            raise SolverError(
                "Round-off leaves it open whether this set is bounded: bound it first, with "
                "S & Polytope.box(lower, upper)."
            )
        found.append(pair)
        chord = unseen @ ((pair[0] - pair[1]) / unit)
        if chord[0] <= 2:
            unseen = unseen[1:]
        else:
            unseen = np.linalg.qr(chord[:, None], mode="complete")[0][:, 1:].T @ unseen
    return np.vstack(found)
