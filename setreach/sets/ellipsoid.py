"""Ellipsoids."""

from __future__ import annotations

import math
from functools import cached_property
from typing import ClassVar

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, DimensionError
from ..numerics.arguments import as_array, as_matrix, as_vector, as_weight
from ..numerics.arrays import Array, read_only
from ..numerics.tolerance import ROUNDOFF
from .convex_set import ConvexSet, CurvedSet
from .forms import BallImage
from .spellings import CURVED_SPELLINGS
from .zonotope import center_and_generators


class Ellipsoid(CurvedSet):
    """The set {center + L z : ‖z‖ ≤ 1} with L L' = shape. It may be flat, or a single point.

    If `shape` has an inverse, that is (x - center)' shape⁻¹ (x - center) ≤ 1, as in CORA. So the
    set x' P x ≤ 1 of a Lyapunov function is ``Ellipsoid(np.zeros(n), np.linalg.inv(P))``.

    Maps, shifts, projections and slices give an `Ellipsoid`, and so does the sum of two of the same
    proportions. Any other sum, difference, intersection, product or hull is exact too, but is no
    ellipsoid: its `inner_ellipsoid` and `outer_ellipsoid` lead back to one.

    Args:
        center: A vector.
        shape: A symmetric matrix with no negative eigenvalue. Its eigenvalues are the *squares* of
            the semi-axes, so one that is within round-off of zero counts as zero. Build a thinner
            ellipsoid as ``L @ Ellipsoid.ball(np.zeros(n), 1) + center``.

    Raises:
        DimensionError: If `shape` does not have one row and column for each entry of the centre.
        DataError: If `shape` is not symmetric, or has a negative eigenvalue.

    Example:
        >>> from setreach import Ellipsoid
        >>> E = Ellipsoid([1, 0], [[4, 0], [0, 1]])
        >>> E.support([1, 0]), [1, 1] in E, [2, 1] in E
        (3.0, True, False)
        >>> total = E + Ellipsoid.ball([0, 0], 1)
        >>> total.inner_ellipsoid() == Ellipsoid([1, 0], [[9, 0], [0, 4]])
        True
    """

    _form: BallImage
    _spellings: ClassVar[dict[str, str]] = {
        **CURVED_SPELLINGS,
        **dict.fromkeys(("q", "c"), "E.center"),
        "Q": "E.shape",
        "G": "E.generators",
    }

    def __init__(self, center: ArrayLike, shape: ArrayLike | None = None) -> None:
        if isinstance(center, ConvexSet):
            raise TypeError(
                "Ellipsoid takes a centre and a shape, not a set: for an ellipsoid around or "
                "inside S, write S.outer_ellipsoid() or S.inner_ellipsoid()."
            )
        given = as_array(center, "center")
        if shape is None or (given.ndim == 2 and min(given.shape) > 1):
            raise TypeError(
                "Ellipsoid takes the centre first and then the shape: CORA's ellipsoid(Q, q) is "
                "Ellipsoid(q, Q)."
            )
        middle = _center(given)
        matrix = as_array(shape, "shape")
        if matrix.ndim < 2 and len(middle) > 1:
            raise DimensionError(
                "shape must be a matrix: write Ellipsoid.ball(center, radius) for a ball, or pass "
                "np.diag(semi_axes) ** 2."
            )
        dim = len(middle)
        matrix = as_weight(as_matrix(matrix, "shape", dim, dim), "shape", dim)
        self._form = BallImage(*center_and_generators(middle, _square_root(matrix)))
        self._shape = matrix

    @classmethod
    def ball(cls, center: ArrayLike, radius: float) -> Ellipsoid:
        """The points within a Euclidean distance of a centre.

        Args:
            center: A vector.
            radius: The distance, at least 0.

        Example:
            >>> from setreach import Ellipsoid
            >>> Ellipsoid.ball([0, 0], 2) == Ellipsoid([0, 0], [[4, 0], [0, 4]])
            True
        """
        middle = _center(center)
        size = as_vector(radius, "radius", 1)[0]
        if size < 0:
            raise DataError(f"radius must be at least zero; got {size:g}.")
        return cls._of(BallImage(middle, size * np.eye(len(middle))))

    @property
    def center(self) -> Array:
        """The centre."""
        return read_only(self._form.center)

    @cached_property
    def _shape(self) -> Array:
        return self._form.root @ self._form.root.T

    @property
    def shape(self) -> Array:
        """The matrix L L'."""
        return read_only(self._shape)

    @property
    def generators(self) -> Array:
        """A matrix L that maps the unit ball onto the ellipsoid less its centre."""
        return read_only(self._form.root)

    def volume(self) -> float:
        """The volume in `dim` dimensions; 0 if the ellipsoid is flat.

        Example:
            >>> from setreach import Ellipsoid
            >>> round(Ellipsoid([0, 0], [[4, 0], [0, 1]]).volume(), 4)
            6.2832
        """
        frame = self._form.frame
        half = self.dim / 2
        if not frame.is_full:
            return 0.0
        stretch = np.linalg.slogdet(frame.basis / frame.units[:, None])[1]
        of_ball = half * math.log(math.pi) - math.lgamma(half + 1)
        return float(np.exp(of_ball + stretch + np.log(frame.units).sum()))

    def __repr__(self) -> str:
        rank = self._form.frame.rank
        return f"Ellipsoid(dim={self.dim}{f', {rank=}' if rank < self.dim else ''})"


def _center(value: ArrayLike) -> Array:
    center = as_vector(value, "center")
    if not len(center):
        raise DimensionError("center is empty: pass one number for each dimension.")
    return center


def _square_root(shape: Array) -> Array:
    """L with L L' = shape. What counts as zero is judged on a diagonal of ones, free of units."""
    widths = np.sqrt(shape.diagonal())
    divisors = np.where(widths > 0, widths, 1.0)
    values, axes = np.linalg.eigh(shape / divisors / divisors[:, None])
    kept = values > ROUNDOFF / 2 * values[-1]
    return widths[:, None] * axes[:, kept] * np.sqrt(values[kept])
