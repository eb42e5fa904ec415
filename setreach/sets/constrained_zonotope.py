"""Constrained zonotopes."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.arguments import as_count, as_matrix, as_vector
from ..numerics.arrays import Array, read_only, unit_rows
from ..numerics.lp import Program
from ..numerics.tolerance import DECISIVE, NEGLIGIBLE
from ..runtime.budget import timed
from ..runtime.limits import CHEAP
from .approximation import smallest_zonotope
from .convex_set import PolyhedralSet
from .forms import Generators, Projection
from .reduction import Reduction
from .zonotope import Zonotope, center_and_generators, generators_at


class ConstrainedZonotope(PolyhedralSet):
    """The set {center + generators β : Ae β = be, every entry of β in [-1, 1]}.

    It can be any bounded polytope (Scott et al., 2016). Sums, maps, intersections and hulls only
    stack matrices, and each query is one LP.

    Args:
        center: A vector, which need not lie in the set.
        generators: A matrix with one generator a column.
        Ae: One constraint a row, with one column for each generator.
        be: One right-hand side for each constraint.

    Raises:
        DimensionError: If the shapes do not fit together.

    Example:
        >>> from setreach import Zonotope
        >>> lens = Zonotope.box([0, 0], [2, 2]) & Zonotope([2, 2], [[1, 1], [1, -1]])
        >>> type(lens).__name__, round(lens.volume(), 9)
        ('ConstrainedZonotope', 2.0)
    """

    _has_generators = True

    def __init__(
        self, center: ArrayLike, generators: ArrayLike, Ae: ArrayLike, be: ArrayLike
    ) -> None:
        center, G = center_and_generators(center, generators)
        be = as_vector(be, "be")
        ones = np.ones(G.shape[1])
        Ae = as_matrix(Ae, "Ae (one column a generator)", len(be) or None, len(ones))
        rows, lengths = unit_rows(Ae)
        levels = as_vector(be, "be", len(Ae)) / lengths
        self._form = Projection(center, G, Program(rows, levels, levels, -ones, ones))
        self._arrays = center, G, Ae, be

    @cached_property
    def _arrays(self) -> tuple[Array, Array, Array, Array]:
        """The standard form of a computed set: each inequality gets a generator as its slack."""
        projection = self._form.projection
        floor, ceiling = projection.program.floor, projection.program.ceiling
        Ae, be = projection.program.in_unit_box()
        G = np.zeros((self.dim, Ae.shape[1]))
        G[:, : len(floor)] = projection.matrix * (ceiling - floor) / 2
        return projection.center + projection.matrix @ (ceiling + floor) / 2, G, Ae, be

    @property
    def center(self) -> Array:
        """The centre of the unconstrained zonotope; it need not lie in the set."""
        return read_only(self._arrays[0])

    @property
    def generators(self) -> Array:
        """The generators, as columns."""
        return read_only(self._arrays[1])

    @property
    def Ae(self) -> Array:
        """The constraints on the coefficients, as rows."""
        return read_only(self._arrays[2])

    @property
    def be(self) -> Array:
        """The right-hand sides of the constraints."""
        return read_only(self._arrays[3])

    @timed("Reducing the set", "reduce it more often, while it is small")
    def reduce_outer(self, order: float, constraints: int | None = None) -> ConstrainedZonotope:
        """A constrained zonotope of at most this order that holds this one.

        It eliminates constraints and folds generators into others (Scott et al., 2016), each time
        by the move that widens the set least along some probing directions. Its cost depends on the
        size of the description alone, so a loop that reduces at every step runs in constant time.

        Args:
            order: The most generators for each dimension, at least 1. It limits the constraints
                too, to ``(order - 1) * dim``.
            constraints: A lower limit for those.

        Example:
            >>> from setreach import Zonotope
            >>> S = Zonotope.box([0, 0], [2, 2]) & Zonotope([2, 2], [[1, 1, 0.1], [1, -1, 0.2]])
            >>> reduced = S.reduce_outer(2, constraints=1)
            >>> S <= reduced, reduced.generators.shape[1] <= 4, len(reduced.be) <= 1
            (True, True, True)
        """
        count = generators_at(order, self.dim)
        most = count - self.dim
        if constraints is not None:
            most = min(most, as_count(constraints, "constraints"))
        if self.Ae.shape[1] <= count and len(self.be) <= most:
            return self
        if self.is_empty():
            return self._of(Projection.empty(self.dim))
        if count == self.dim:
            return self._of(self._zonotope_around(count).projection)
        return self._reduced(count, most)

    def _reduced(self, count: int, constraints: int) -> ConstrainedZonotope:
        center, G, Ae, be = self._arrays
        # Under an unstable plant, inherited round-off would grow from step to step while the
        # measurements keep the set small. So once it shows, it becomes a part of the set.
        roundoff, radius = self._form.scale.roundoff, self._form.scale.radius
        shows = (roundoff > NEGLIGIBLE * radius) & (roundoff < DECISIVE * radius)
        G = np.hstack([G, np.diag(roundoff)[:, shows]])
        work = Reduction(center, G, np.hstack([Ae, np.zeros((len(be), shows.sum()))]), be)
        work.reduce(count, constraints)
        ones = np.ones(work.A.shape[1])
        program = Program(work.A, work.b, work.b, -ones, ones)
        return self._of(Projection(work.center, work.G, program, roundoff * ~shows))

    @timed("Finding a zonotope around the set", "use bounds()")
    def outer_zonotope(self, order: float | None = None) -> Zonotope:
        """A zonotope that holds the set.

        It is the smaller of a close parallelotope, and of what is left once `reduce_outer` has
        eliminated all constraints.

        Args:
            order: The most generators for each dimension, at least 1. By default there is no limit.

        Raises:
            InfeasibleError: If the set is empty.

        Example:
            >>> from setreach import Zonotope
            >>> S = Zonotope.box([0, 0], [2, 2]) & Zonotope([2, 2], [[1, 1], [1, -1]])
            >>> S <= S.outer_zonotope(), round(S.outer_zonotope().volume(), 9)
            (True, 4.0)
        """
        count = self.Ae.shape[1] + self.dim if order is None else generators_at(order, self.dim)
        self._require_nonempty("no zonotope around it is smallest")
        return Zonotope._of(self._zonotope_around(count))

    def _zonotope_around(self, count: int) -> Generators:
        free = self._reduced(count, 0)
        center, G = free._arrays[:2]
        return smallest_zonotope(self._form, Generators(center, G, free._form.roundoff))

    def __repr__(self) -> str:
        # A large one is too much to write out for a mere description.
        is_short = isinstance(self._form, Projection) and len(self._form.program.A) <= CHEAP // 5
        if not is_short or self._is_plainly_empty():
            return super().__repr__()
        constraints, generators = self.Ae.shape
        return f"ConstrainedZonotope(dim={self.dim}, {generators=}, {constraints=})"
