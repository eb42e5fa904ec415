"""Zonotopes."""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike

from ..errors import DataError, DimensionError
from ..numerics.arguments import as_array, as_choice, as_matrix, as_positive, as_vector
from ..numerics.arrays import Array, read_only
from ..numerics.tolerance import RELATIVE
from ..numerics.zeros import given_matrix, given_points
from . import reduction
from .convex_set import ConvexSet, PolyhedralSet
from .forms import Generators


class Zonotope(PolyhedralSet):
    """The set {center + generators β : every entry of β in [-1, 1]}. Generators are columns.

    Sums, maps, supports and bounds are a few matrix operations in any dimension.

    Args:
        center: A vector.
        generators: A matrix with one generator a column, or ``[]`` for a point. A vector is one
            generator, so ``Zonotope([0, 0], [1, 2])`` is a segment and not a box. For a box, pass
            ``np.diag(half_widths)`` or use `Zonotope.box`.

    Raises:
        DimensionError: If the generators do not have one row for each entry of the centre.

    Example:
        >>> from setreach import Zonotope
        >>> Z = Zonotope([1, 0], [[1, 0, 1], [0, 1, 1]])
        >>> Z.support([1, 1]), Z.order, len(Z.vertices())
        (5.0, 1.5, 6)
    """

    _has_generators = True
    _form: Generators

    def __init__(self, center: ArrayLike, generators: ArrayLike | None = None) -> None:
        if isinstance(center, ConvexSet):
            raise TypeError(
                "Zonotope takes a centre and generators, not a set: for a zonotope around or "
                "inside a Polytope P, write P.outer_zonotope() or P.inner_zonotope()."
            )
        if generators is None:
            raise TypeError(
                "Zonotope takes the centre and the generators apart: write Zonotope(c, G), "
                "Zonotope(M[:, 0], M[:, 1:]) for M = [c G], or Zonotope(c, []) for a point."
            )
        self._form = Generators(*center_and_generators(center, generators))

    @classmethod
    def box(cls, lower: ArrayLike, upper: ArrayLike) -> Zonotope:
        """The box lower <= x <= upper.

        Args:
            lower: The least value on each axis, or one number for all.
            upper: The greatest value on each axis, likewise.

        Raises:
            DataError: If a bound is infinite, or a lower bound is above its upper bound.

        Example:
            >>> from setreach import Zonotope
            >>> Zonotope.box([0, 0], [2, 4]).center
            array([1., 2.])
        """
        return cls._of(Generators.between(*box_bounds(lower, upper, inf=False)))

    @property
    def center(self) -> Array:
        """The centre."""
        return read_only(self._form.center)

    @property
    def generators(self) -> Array:
        """The generators, as columns."""
        return read_only(self._form.G)

    @property
    def order(self) -> float:
        """The number of generators for each dimension."""
        return float(self._form.G.shape[1] / self.dim)

    def reduce_outer(self, order: float, method: str = "girard") -> Zonotope:
        """A zonotope of at most this order that holds this one.

        Args:
            order: The most generators for each dimension, at least 1.
            method: ``"girard"`` boxes the generators that are closest to the axes (Girard, 2005),
                with each axis measured by the set's own width on it. ``"tight"`` returns the
                smallest of three enclosures: Girard's, Girard's along the principal axes, and one
                that folds generators into a basis of the others (Scott et al., 2016). It is slower,
                much tighter for sets that lie askew, and keeps a flat set flat. It compares volumes
                where those are cheap, and otherwise ellipsoids of the same shape.

        Example:
            >>> from setreach import Zonotope
            >>> Z = Zonotope([0, 0], [[1, 0, 1], [0, 1, 1]])
            >>> Z.reduce_outer(1) == Zonotope.box([-2, -2], [2, 2])
            True
        """
        as_choice(method, "method", ("girard", "tight"))
        count = generators_at(order, self.dim)
        if count >= self._form.G.shape[1]:
            return self
        reduce = reduction.girard if method == "girard" else reduction.tightest
        return self._with_generators(reduce(self._form.G, count))

    def reduce_inner(self, order: float) -> Zonotope:
        """A zonotope of at most this order inside this one.

        Each generator that goes is added to the remaining one that it is most aligned with.

        Args:
            order: The most generators for each dimension, at least 1.

        Example:
            >>> from setreach import Zonotope
            >>> Z = Zonotope([0, 0], [[1, 0, 1], [0, 1, 1]])
            >>> Z.reduce_inner(1) <= Z
            True
        """
        count = generators_at(order, self.dim)
        if count >= self._form.G.shape[1]:
            return self
        reduced = self._with_generators(reduction.inner(self._form.G, count))
        reduced._form.reduced_from = self._form.G
        return reduced

    def outer_zonotope(self, order: float | None = None) -> Zonotope:
        """The zonotope itself, or with an order the same as ``reduce_outer(order, "tight")``."""
        return self if order is None else self.reduce_outer(order, "tight")

    def _with_generators(self, G: Array) -> Zonotope:
        return self._of(Generators(self._form.center, G, self._form.roundoff))


def generators_at(order: float, dim: int) -> int:
    """The most generators that a set of this order has."""
    order = as_positive(order, "order")
    if order < 1:
        raise DataError(
            f"order counts generators for each dimension and must be at least 1; got {order:g}."
        )
    return int(order * dim + RELATIVE)


def center_and_generators(center: ArrayLike, generators: ArrayLike) -> tuple[Array, Array]:
    """The checked arguments of a zonotope."""
    center = as_vector(center, "center")
    if not len(center):
        raise DimensionError("center is empty: pass one number for each dimension.")
    G = as_matrix(generators, "generators (one a column)", rows=len(center))
    # A zonotope is the image of a unit cube. On an axis with a width, round-off does no harm.
    is_wide = given_matrix(G, lambda: np.ones(G.shape[1])).any(axis=1)
    if is_wide.all():
        return center, G
    G[~is_wide] = 0.0
    plain = given_points(center[None], lambda: np.abs(G).sum(axis=1))[0]
    return np.where(is_wide, center, plain), G


def broadcast_bounds(lower: ArrayLike, upper: ArrayLike, *, inf: bool) -> tuple[Array, Array]:
    """Give a single number the other bound's shape. A list of one is more likely a mistake."""
    low = as_array(lower, "lower", inf=inf)
    high = as_array(upper, "upper", inf=inf)
    return (
        low if low.ndim else np.full(high.shape, low),
        high if high.ndim else np.full(low.shape, high),
    )


def box_bounds(lower: ArrayLike, upper: ArrayLike, *, inf: bool) -> tuple[Array, Array]:
    """The checked arguments of a box."""
    lower, upper = broadcast_bounds(lower, upper, inf=inf)
    lower = as_vector(lower, "lower", inf=inf)
    upper = as_vector(upper, "upper", len(lower), inf=inf)
    if not len(lower):
        raise DimensionError("The bounds are empty: pass one number for each dimension.")
    wrong = np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf))
    if len(wrong):
        raise DataError(
            f"No number lies between lower = {lower[wrong[0]]:g} and upper = {upper[wrong[0]]:g} "
            f"on axis {wrong[0]}: swap them, or use Polytope.empty(dim) for the empty set."
        )
    return lower, upper
