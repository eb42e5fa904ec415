"""The questions that every convex set answers. Operations that make sets are in `convex_set`."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from .._value import Value
from ..errors import InexactError, InfeasibleError, UnboundedError
from ..numerics.arrays import Array, Mask, Seed, as_count, as_points, as_rng, read_only
from ..numerics.budget import timed
from ..numerics.limits import WITHOUT_LISTING
from ..numerics.zeros import given_directions, given_points
from . import measure, second_engine
from .forms import BallImage, Form, Points, Projection
from .sandwich import sandwich

Dims: TypeAlias = int | slice | Sequence[int] | np.ndarray[Any, Any]

SIMPLER = "use sets with fewer dimensions, facets or generators"

# For each dimension, the accuracy of the polytope in which a curved set is sampled.
_SAMPLING_ACCURACY = {1: 0.001, 2: 0.001, 3: 0.02}


class SetQueries(Value):
    """The part of `ConvexSet` that gives numbers, points and truth values."""

    if TYPE_CHECKING:  # a user's subclass may define `dim` as any kind of attribute

        @property
        def dim(self) -> int: ...

    _form: Form

    @timed("Finding the support", f"ask for fewer directions at once, or {SIMPLER}")
    def support(self, d: ArrayLike) -> Any:
        """The support function, max {d · x : x in the set}.

        Args:
            d: A direction, or several as rows.

        Returns:
            A float, or one value for each row. It is ``inf`` where the set is unbounded, and
            ``-inf`` if the set is empty.

        Example:
            >>> from setreach import Polytope
            >>> Polytope.box([0, 0], [2, 1]).support([1, 1])
            3.0
        """
        directions, single = as_points(d, "The direction", self.dim)
        values = self._form.support(directions)
        if not (values < np.inf).all():  # only along a ray can round-off change a support much
            values = self._form.support(given_directions(directions, self._form.sizes))
        return float(values[0]) if single else values

    @timed("Finding the bounds", SIMPLER)
    def bounds(self) -> tuple[Array, Array]:
        """The smallest box that holds the set.

        Returns:
            The pair ``(lower, upper)``. An open side is infinite, and an empty set gives
            ``(inf, -inf)``.

        Example:
            >>> from setreach import Zonotope
            >>> Zonotope([1, 0], [[1, 1], [0, 1]]).bounds()
            (array([-1., -1.]), array([3., 1.]))
        """
        lower, upper = self._form.bounds
        return read_only(lower), read_only(upper)

    @timed("Listing the vertices", WITHOUT_LISTING)
    def vertices(self, *, engine: str = "qhull") -> Array:
        """The extreme points of a bounded polyhedron.

        Args:
            engine: ``"cdd"`` uses cddlib, from the extra of that name, as an independent check.

        Returns:
            One point a row, counter-clockwise in two dimensions. An empty set has no rows.

        Raises:
            UnboundedError: If the set is unbounded. Use `Polytope.vertices_and_rays` then.
            LimitError: If there would be more than the limit ``vertices``.
            InexactError: If the set is not a polyhedron.

        Example:
            >>> from setreach import Polytope
            >>> len(Polytope.box([0, 0, 0], [1, 1, 1]).vertices())
            8
        """
        by_cdd = second_engine.is_chosen(engine)
        if isinstance(self._form, Projection):
            self._form.require_few_vertices()
        self._require_bounded("vertices() does not describe it; see vertices_and_rays()")
        form = self._form
        listed = Points(second_engine.vertices(form), extreme=True) if by_cdd else form.points
        return read_only(listed.ordered if form.dim == 2 else listed.V)

    @timed("Finding the volume", "bracket it by those of simpler sets inside and around this one")
    def volume(self) -> float:
        """The volume in `dim` dimensions. It is a sum of determinants, and never an estimate.

        Returns:
            0 for a flat or empty set, and ``inf`` for any other unbounded one.

        Raises:
            LimitError: If the sum would have more terms than the limit ``terms``.
            InexactError: If the set is known by its support function alone.

        Example:
            >>> from setreach import Zonotope
            >>> Zonotope([0, 0], [[1, 1], [0, 1]]).volume()
            4.0
        """
        if not self._form.is_polyhedral and self.is_full_dim():
            if self.dim == 1:
                return float(np.ptp(self.bounds()))
            raise InexactError(
                "A support function gives no exact volume. It lies between those of "
                "S.inner_polytope() and S.outer_polytope()."
            )
        return measure.volume(self._form)

    @timed("Drawing the points", f"draw fewer at once, or {SIMPLER}")
    def sample(self, n: int, rng: Seed = None) -> Array:
        """Random points of a bounded set.

        They are uniform, within the affine hull if the set is flat, for ellipsoids, boxes and
        parallelotopes of any dimension, and for all polytopes with up to 6 dimensions and about
        5,000 vertices.
        Otherwise they lie in the set but are not exactly uniform. A zonotope draws uniform
        coefficients, a polytope takes a random walk for each point, and a curved set of up to three
        dimensions draws from a close polytope inside it. Any other set mixes random extreme points.

        Args:
            n: The number of points.
            rng: A seed or a NumPy generator.

        Returns:
            One point a row.

        Raises:
            InfeasibleError: If the set is empty.
            UnboundedError: If the set is unbounded.

        Example:
            >>> from setreach import Polytope
            >>> square = Polytope.box([0, 0], [1, 1])
            >>> bool(square.contains(square.sample(100, rng=0)).all())
            True
        """
        count = as_count(n, "n")
        form = self._form
        self._require_nonempty("there is no point to draw")
        self._require_bounded("there is no uniform distribution on it")
        if isinstance(form, BallImage):
            return measure.sample_ball(form.frame, count, as_rng(rng))
        if not form.is_polyhedral and form.frame.rank in _SAMPLING_ACCURACY:
            form = sandwich(form, _SAMPLING_ACCURACY[form.frame.rank]).inner
        return measure.sample(form, count, as_rng(rng))

    @timed("Finding the nearest point", f"ask for fewer points at once, or {SIMPLER}")
    def nearest(self, x: ArrayLike) -> Array:
        """The point of the set that is closest to `x` in the Euclidean norm.

        Args:
            x: A point, or several as rows.

        Returns:
            An array shaped like `x`. A point of the set is its own nearest point.

        Raises:
            InfeasibleError: If the set is empty.

        Example:
            >>> from setreach import Polytope
            >>> Polytope.box([0, 0], [1, 1]).nearest([3, 0.5])
            array([1. , 0.5])
        """
        points, single = as_points(x, "The point", self.dim)
        self._require_nonempty("no point is nearest")
        for i, is_inside in enumerate(self._form.contains(points).tolist()):
            if not is_inside:
                points[i] = self._form.nearest(points[i])
        return points.ravel() if single else points

    @timed("Testing whether the set is empty", SIMPLER)
    def is_empty(self) -> bool:
        """Whether the set has no point."""
        return self._form.is_empty

    @timed("Testing whether the set is bounded", SIMPLER)
    def is_bounded(self) -> bool:
        """Whether the set fits in a box. The empty set does."""
        return self._form.is_bounded

    @timed("Finding the set's affine hull", SIMPLER)
    def is_full_dim(self) -> bool:
        """Whether the set has an interior, and so is neither flat nor empty."""
        return not self.is_empty() and self._form.frame.is_full

    def _given_points(self, points: Array) -> Array:
        """Points that a user brings to this set, without the round-off in their zeros."""
        return given_points(points, self._form.sizes)

    def _holds(self, points: Array) -> Mask:
        """Whether each point is in the set, as it stands or without the round-off in its zeros."""
        inside = self._form.contains(points)
        if not inside.all():
            plain = self._given_points(points)
            if plain is not points and (doubtful := ~inside & (plain != points).any(axis=1)).any():
                inside[doubtful] = self._form.contains(plain[doubtful])
        return inside

    def _require_nonempty(self, consequence: str) -> None:
        if self.is_empty():
            raise InfeasibleError(f"The set is empty, so {consequence}. Test is_empty() first.")

    def _require_bounded(self, consequence: str) -> None:
        if not self.is_bounded():
            raise UnboundedError(
                f"The set is unbounded, so {consequence}. To bound it, write "
                "S & Polytope.box(lower, upper)."
            )
