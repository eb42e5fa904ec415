"""Ellipsoids, and the Pontryagin difference of two."""

from __future__ import annotations

from collections.abc import Callable, Hashable
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from ...numerics.arrays import Array, Mask, row_norms, unit_rows
from ...numerics.linear import square_factor, svd
from ...numerics.quadrics import farthest_point, shortened
from ...numerics.tolerance import (
    NEGLIGIBLE,
    ONE_OPERATION,
    RELATIVE,
    mapped_roundoff,
    no_roundoff,
)
from .base import Form, fingerprint_of
from .curved import SupportForm
from .frame import Frame


class BallImage(SupportForm):
    """The ellipsoid {center + root z : |z| <= 1}. In its frame it is the unit ball."""

    def __init__(self, center: Array, root: Array, roundoff: Array | None = None) -> None:
        if root.shape[1] > len(root):
            root = square_factor(root)
        self.dim = len(center)
        self.center = center
        self.root = root
        self.roundoff = no_roundoff(self.dim) if roundoff is None else roundoff

    @property
    def is_empty(self) -> bool:
        return False

    @cached_property
    def radius(self) -> Array:
        return _lengths(self.root)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        return self.center - self.radius, self.center + self.radius

    def fingerprint(self) -> Hashable:
        return fingerprint_of(BallImage, self.center, self.root, self.roundoff)

    def describe(self) -> str:
        return f"rank={self.frame.rank}"

    def support(self, directions: Array) -> Array:
        return directions @ self.center + _lengths(directions @ self.root)

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        maximizers = self.center + unit_rows(directions @ self.root)[0] @ self.root.T
        return self.support(directions), maximizers

    def image(self, matrix: Array, shift: Array) -> BallImage:
        center = matrix @ self.center
        root = matrix @ self.root
        size = np.abs(self.center) + self.radius
        roundoff = mapped_roundoff(matrix, size, self.roundoff, np.abs(center) + _lengths(root))
        return BallImage(center + shift, root, roundoff)

    def shifted(self, shift: Array, roundoff: Array | float = 0.0) -> BallImage:
        roundoff = self.roundoff + roundoff + ONE_OPERATION * np.abs(shift)
        return BallImage(self.center + shift, self.root, roundoff)

    @cached_property
    def frame(self) -> Frame:
        tolerance = self.scale.per_axis()
        is_wide_axis = (self.radius > tolerance)[:, None]
        axes, spread, _ = svd(self.root / tolerance[:, None] * is_wide_axis)
        axes = (axes * is_wide_axis)[:, spread > 1]
        spread = spread[spread > 1]
        basis = tolerance[:, None] * axes * spread
        frame = Frame(self.center, basis, self.scale.roundoff, tolerance / RELATIVE)
        frame.dual = (axes / spread).T / tolerance
        return frame

    def contains(self, points: Array) -> Mask:
        frame = self.frame
        off_plane = np.abs((points - self.center) @ frame.normals.T)
        inside = (off_plane - self.scale.along(frame.normals)).max(axis=1, initial=0.0) <= 0
        local = frame.to_local(points)
        allowed = 1 + self.scale.along(unit_rows(local)[0] @ frame.dual)
        return inside & (_lengths(local) <= allowed)

    def holds(self, other: BallImage) -> bool:
        """Whether another ellipsoid lies in this one. Its farthest point decides."""
        frame = self.frame
        tip = farthest_point(frame.to_local(other.center), frame.dual @ other.root)
        normals = np.vstack([unit_rows(tip[None])[0] @ frame.dual, frame.normals, -frame.normals])
        excess = normals @ (other.center - self.center) + _lengths(normals @ other.root)
        excess[0] -= 1
        return bool((excess <= self.scale.along(normals) + other.scale.along(normals)).all())

    def ratio_to(self, other: BallImage) -> float | None:
        """The factor by which this ellipsoid is a scaled and shifted copy of another, if it is."""
        if not other.frame.rank:
            return None
        local = other.frame.dual @ self.root
        ratio = float(np.linalg.norm(local) / np.sqrt(len(local)))
        is_round = np.abs(local @ local.T - ratio**2 * np.eye(len(local))) <= NEGLIGIBLE * ratio**2
        off_plane = _lengths(self.root - other.frame.basis @ local)
        return ratio if is_round.all() and (off_plane <= self.scale.per_axis()).all() else None

    def nearest(self, point: Array) -> Array:
        basis = self.frame.basis
        if not basis.size:
            return self.center.copy()
        # Jacobi's method keeps the short axes accurate, however much longer the others are.
        spread, axes, turn, scaling, _, failed = lapack.dgejsv(basis, joba=2, jobr=0, jobp=0)
        spread = spread * scaling[0] / scaling[1]
        if failed:
            return super().nearest(point)
        offsets = (point - self.center) @ axes / spread.max()
        spread = spread / spread.max()
        return self.center + basis @ turn @ shortened(spread * offsets, spread**2)


def _lengths(rows: Array) -> Array:
    """The length of each row, even where its square would overflow or vanish."""
    return np.where(rows.any(axis=1), unit_rows(rows)[1], 0.0)


class BallDifference(SupportForm):
    """{center + root z : z + diag(axes) w is in the unit ball for all |w| <= 1}, for axes < 1.

    By the S-lemma, these z are the union of the ellipsoids with the squared semi-axes
    (1 - μ)(1 - axes² / μ), for μ from max(axes)² to max(axes).
    """

    def __init__(self, around: BallImage, axes: Array) -> None:
        self.dim, self.around, self.axes = around.dim, around, axes
        self.roundoff = around.roundoff + NEGLIGIBLE * around.radius

    def describe(self) -> str:
        return "difference of two ellipsoids"

    def _squares(self, share: Array | float) -> Array:
        return (1 - share) * np.maximum(1 - self.axes**2 / share, 0.0)

    def _member(self, share: float) -> BallImage:
        root = self.around.root * np.sqrt(self._squares(share))
        return BallImage(self.around.center, root, self.roundoff)

    def best_member(self, score: Callable[[BallImage], float]) -> BallImage:
        """The ellipsoid of the union with the highest score, which must have a single peak."""
        low = self.axes.max() ** 2
        high = self.axes.max()
        golden = (np.sqrt(5) - 1) / 2
        left = high - golden * (high - low)
        right = low + golden * (high - low)
        at_left = score(self._member(left))
        at_right = score(self._member(right))
        for _ in range(60):
            if at_left > at_right:
                high, right, at_right = right, left, at_left
                left = high - golden * (high - low)
                at_left = score(self._member(left))
            else:
                low, left, at_left = left, right, at_right
                right = low + golden * (high - low)
                at_right = score(self._member(right))
        return self._member(right)

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        center, root = self.around.center, self.around.root
        local = unit_rows(directions @ root)[0]
        shares = np.maximum(row_norms(local * self.axes), self.axes.max() ** 2)
        semi_axes = np.sqrt(self._squares(shares[:, None]))
        maximizers = center + (unit_rows(local * semi_axes)[0] * semi_axes) @ root.T
        return np.einsum("ij,ij->i", directions, maximizers), maximizers

    def image(self, matrix: Array, shift: Array) -> Form:
        mapped = self.around.image(matrix, shift)
        mapped.root = matrix @ self.around.root  # one column for each of `axes`, even if too many
        return BallDifference(mapped, self.axes)
