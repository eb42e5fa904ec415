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

FEW_VERTICES = 256
"""If a zonotope has at most this many vertices, the model error is found exactly at each one."""


class MatrixForm(ABC):
    """A bounded convex set of matrices in one representation.

    Robust constraints ask it three things: how large h'M z can be (`product_bound`), for which M
    (`worst_rows`), and how far M z can be from its nominal value (`deviation`).
    """

    shape: tuple[int, int]

    is_polytope = True
    """Whether the set is known to have finitely many vertices."""

    learnt_by: Any = None
    """The system that learnt this set, if any. Its logs describe the set most briefly."""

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
        lower = np.empty(self.shape)
        upper = np.empty(self.shape)
        for row, unit in enumerate(np.eye(self.shape[0])):
            axes = unit[:, None] * np.eye(self.shape[1])[:, None, :]
            lower[row] = -self.maximize(-axes)[0]
            upper[row] = self.maximize(axes)[0]
        return lower, upper

    def vertices(self) -> Array:
        return self.entries.vertices().reshape(-1, *self.shape)

    def project(self, chosen: Indices) -> ConvexSet | None:
        """The values of the chosen entries; None if only `maximize` can find them."""
        return None

    def times(self, region: ConvexSet) -> ConvexSet:
        """The tightest available enclosure of all products M z with z in the bounded `region`."""
        return self.times_quickly(region)

    def times_quickly(self, region: ConvexSet) -> ConvexSet:
        """An enclosure of the same products that stays cheap when it is applied step after step."""
        # The nominal image is exact, and only the model error is enclosed.
        error = self.deviation(as_zonotope(form_of(region)) or Generators.between(*region.bounds()))
        return self.center @ region + Zonotope.box(-error, error)

    @property
    def product_bound_is_exact(self) -> bool:
        return True

    @abstractmethod
    def product_bound(self, H: Array, Z: Array) -> Array:
        """An upper bound on h'M z over all members M.

        The result has one row for each row z of Z, and one column for each row h of H.
        """

    def worst_rows(self, H: Array, Z: Array) -> Array:
        """h'M for the member M that maximises h'M z, for each pair of rows (h, z)."""
        worst = self.maximize(H[:, :, None] * Z[:, None, :])[1]
        return np.einsum("ki,kij->kj", H, worst)

    @abstractmethod
    def deviation(self, Z: Generators) -> Array:
        """An upper bound on each entry of |(M - center) z|, over all members M and all z in Z."""

    def close_deviation(self, Z: Generators, *, thorough: bool) -> Array:
        """A tighter `deviation` that takes more work. With `thorough`, it may take seconds."""
        return self.deviation(Z)
