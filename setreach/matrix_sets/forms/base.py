"""What every representation of a set of matrices can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from ...numerics.arrays import Array, Indices, Mask
from ...sets import ConvexSet, Zonotope, form_of
from ...sets.forms import Generators
from ...sets.measure import as_zonotope

FEW_CORNERS = 256
"""Up to this many corners of a zonotope, the model error is worth finding at each of them."""


class MatrixForm(ABC):
    """A bounded convex set of matrices in one representation.

    Robust constraints ask it three things: how large h'M z can be (`product_bound`), for which M
    (`worst_rows`), and how far M z can be from its nominal value (`deviation`).
    """

    shape: tuple[int, int]

    is_polytope = True
    """Whether the set is known to have finitely many vertices."""

    learnt_by: Any = None
    """The system that learnt this set, whose logs are the shortest description of it."""

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def is_empty(self) -> bool:
        return False

    @property
    def is_single(self) -> bool:
        """Whether the description shows that there is only one member."""
        return False

    @property
    @abstractmethod
    def center(self) -> Array:
        """A central member, which serves as the nominal model."""

    @property
    @abstractmethod
    def entries(self) -> ConvexSet:
        """The set of the matrices' entries, row after row."""

    @abstractmethod
    def describe(self) -> str:
        """The size of the representation, in a few words and without any work."""

    @abstractmethod
    def maximize(self, directions: Array) -> tuple[Array, Array]:
        """The support along each matrix of a stack, and a member that attains it."""

    @abstractmethod
    def contains(self, matrices: Array) -> Mask:
        """Whether each matrix of a stack is a member, within the tolerance."""

    @abstractmethod
    def sample(self, count: int, rng: np.random.Generator) -> Array:
        """A stack of random members."""

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the greatest value of each entry, as two matrices."""
        lower, upper = np.empty(self.shape), np.empty(self.shape)
        for row, unit in enumerate(np.eye(self.shape[0])):
            axes = unit[:, None] * np.eye(self.shape[1])[:, None, :]
            lower[row], upper[row] = -self.maximize(-axes)[0], self.maximize(axes)[0]
        return lower, upper

    def vertices(self) -> Array:
        return self.entries.vertices().reshape(-1, *self.shape)

    def project(self, chosen: Indices) -> ConvexSet | None:
        """The values of the chosen entries; None if only `maximize` can find them."""
        return None

    def times(self, region: ConvexSet) -> ConvexSet:
        """The closest enclosure at hand of the products with a non-empty, bounded set."""
        return self.times_quickly(region)

    def times_quickly(self, region: ConvexSet) -> ConvexSet:
        """An enclosure of those products that can be taken again and again."""
        # The nominal image is exact, and only the model error is enclosed.
        error = self.deviation(as_zonotope(form_of(region)) or Generators.between(*region.bounds()))
        return self.center @ region + Zonotope.box(-error, error)

    @property
    def product_bound_is_exact(self) -> bool:
        return True

    @abstractmethod
    def product_bound(self, H: Array, Z: Array) -> Array:
        """At least max h'M z over the set, for each row z of Z (down) and h of H (across)."""

    def worst_rows(self, H: Array, Z: Array) -> Array:
        """h'M for the member M that maximises h'M z, for each pair of rows (h, z)."""
        worst = self.maximize(H[:, :, None] * Z[:, None, :])[1]
        rows: Array = np.einsum("ki,kij->kj", H, worst)
        return rows

    @abstractmethod
    def deviation(self, Z: Generators) -> Array:
        """For each row, at least the largest |(M - center) z| over the set and the zonotope Z."""

    def close_deviation(self, Z: Generators, *, thorough: bool) -> Array:
        """`deviation` with more effort, which may be seconds if it is to be `thorough`."""
        return self.deviation(Z)
