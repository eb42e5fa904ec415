"""Constrained zonotopes."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from ..numerics.arrays import Array, as_matrix, as_vector, read_only, unit_rows
from ..numerics.limits import CHEAP
from ..numerics.program import Program
from .forms import Projection
from .polyhedral_set import PolyhedralSet
from .zonotope import center_and_generators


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
        be, ones = as_vector(be, "be"), np.ones(G.shape[1])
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

    def __repr__(self) -> str:
        # A large one is too much to write out for a mere description.
        is_short = isinstance(self._form, Projection) and len(self._form.program.A) <= CHEAP // 5
        if not is_short or self._is_plainly_empty():
            return super().__repr__()
        constraints, generators = self.Ae.shape
        return f"ConstrainedZonotope(dim={self.dim}, {generators=}, {constraints=})"
