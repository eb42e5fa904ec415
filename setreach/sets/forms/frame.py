"""Coordinates in which a set is full-dimensional, roughly round and of size 1.

Solvers see sets only in such coordinates. That is what makes results independent of a set's
position, size and orientation.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...numerics.arrays import Array, row_norms
from ...numerics.linear import orthonormal_completion, svd
from ...numerics.tolerance import RELATIVE, Scale


def natural_units(rows: Array) -> Array:
    """The size of each column, at most 1, when the rows may have any length.

    It fits |rows[i, j]| ≈ length[i] * unit[j] in logarithms, over the entries that are not zero.
    """
    sizes = np.abs(rows)
    real = sizes > RELATIVE * sizes.max(axis=1, keepdims=True)
    logs = np.log(np.where(real, sizes, 1.0))
    share = real / np.maximum(real.sum(axis=1, keepdims=True), 1)
    system = np.diag(real.sum(axis=0)) - share.T @ real
    target = logs.sum(axis=0) - logs.sum(axis=1) @ share
    exponents = np.linalg.lstsq(system, target, rcond=RELATIVE)[0]
    # Powers of two rescale without rounding.
    units: Array = 2.0 ** np.round(
        np.maximum(exponents - exponents.max(), np.log(RELATIVE)) / np.log(2)
    )
    return units


class Frame:
    """x = origin + basis y + any combination of the orthonormal columns of `lines`."""

    def __init__(self, origin: Array, basis: Array, noise: float, lines: Array | None = None):
        self.origin, self.basis, self.noise = origin, basis, noise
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
        unit = scale.per_axis()
        scaled = offsets / unit
        axes = svd(scaled)[2]
        lengths = np.abs(scaled @ axes.T)
        reach = lengths.sum(axis=0) if additive else lengths.max(axis=0, initial=0.0)
        wide = reach > 1
        frame = cls(origin, unit[:, None] * axes[wide].T * reach[wide], scale.noise)
        if frame.rank == len(origin):
            frame.dual = axes / unit / reach[:, None]
        return frame

    @cached_property
    def dual(self) -> Array:
        """The matrix that takes x - origin to y."""
        dim = len(self.origin)
        if self.rank == dim:
            widths = row_norms(self.basis)
            return np.linalg.inv(self.basis / widths[:, None]) / widths
        Q, R = np.linalg.qr(self.basis)
        return np.linalg.solve(R, Q.T) if self.rank else np.zeros((0, dim))

    @cached_property
    def normals(self) -> Array:
        """Orthonormal rows along which the set has no width."""
        if self.is_full:
            return np.zeros((0, len(self.origin)))
        span = np.hstack([self.basis, self.lines])
        return orthonormal_completion(span)[:, span.shape[1] :].T

    @property
    def is_full(self) -> bool:
        return self.rank + len(self.lines.T) == len(self.origin)

    @property
    def local_noise(self) -> float:
        """The round-off of the set's data, in y."""
        return self.noise * float(np.abs(self.dual).max(initial=0.0))

    def to_local(self, points: Array) -> Array:
        return (points - self.origin) @ self.dual.T

    def to_world(self, local: Array) -> Array:
        return self.origin + local @ self.basis.T
