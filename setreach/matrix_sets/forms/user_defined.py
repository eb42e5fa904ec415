"""A user's own set of matrices, which is known by its support points alone."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from ...errors import DataError, DimensionError, SolverError
from ...numerics.arrays import Array, Mask, as_array, as_matrix, chunks, row_norms
from ...numerics.budget import check_budget
from ...numerics.tolerance import DECISIVE, RELATIVE, ROUNDOFF
from ...sets import ConvexSet
from ...sets.forms import Generators, Oracle
from .base import FEW_VERTICES, MatrixForm

# The number of pairs of opposite directions in which the user's method is tested.
_PROBES = 16


class UserMatrices(MatrixForm):
    """`support_points` maps a stack of directions to members, and each answer is checked."""

    DESCRIPTION = "by its support points"
    is_polytope = False

    def __init__(
        self,
        name: str,
        shape: tuple[int, int],
        support_points: Callable[[Array], Any],
        center: Any | None,
    ) -> None:
        self.shape, self._name, self._support_points = shape, name, support_points
        given = None if center is None else as_matrix(center, f"{name}.center", *shape)
        self._center = self._checked_center(given)

    def _ask(self, directions: Array) -> Array:
        """The user's answers. Their method sees only directions whose largest entry is ±1."""
        sizes = np.abs(directions).max(axis=(1, 2), keepdims=True)
        directions = np.where(sizes > 0, directions / np.where(sizes > 0, sizes, 1.0), 1.0)
        check_budget()
        members = as_array(self._support_points(directions), f"A support point of {self._name}")
        if members.shape != directions.shape:
            raise DimensionError(
                f"{self._name} gave support points of shape {members.shape[1:]}: return one "
                f"matrix of shape {self.shape} for each direction."
            )
        return members

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        members = self._ask(directions) if len(directions) else directions
        return np.einsum("kij,kij->k", directions, members), members

    @cached_property
    def _radius(self) -> Array:
        """Half the range of each entry."""
        return (self.bounds[1] - self.bounds[0]) / 2

    @cached_property
    def _units(self) -> Array:
        """A positive size for each entry, far above its round-off."""
        units = np.abs(self._radius) + ROUNDOFF / RELATIVE * np.abs(self.bounds[1])
        return np.where(units > 0, units, 1.0)

    @property
    def is_single(self) -> bool:
        return not self._radius.any()

    @property
    def center(self) -> Array:
        return self._center

    def _checked_center(self, given: Array | None) -> Array:
        """The centre that the user gave, or else a mean of opposite support points.

        That mean is the true centre of a symmetric set. The same points test the user's method:
        none of them may lie further along a direction than the answer for that direction.
        """
        # The seed is fixed, so that a design is the same in every run.
        directions = np.random.default_rng(0).normal(size=(_PROBES, *self.shape)) / self._units
        directions = np.concatenate([directions, -directions])
        members = self._ask(directions)
        mean: Array = members[0] + (members - members[0]).mean(axis=0)
        center = mean if given is None else given
        heights = np.einsum("kij,lij->kl", directions, np.vstack([members, center[None]]) - mean)
        is_beaten = heights > np.diagonal(heights)[:, None] + DECISIVE * self.size
        if is_beaten[:, :-1].any():
            raise DataError(
                f"A support point of {self._name} is not the furthest along its direction d: "
                "return the member M with the largest value of (d * M).sum()."
            )
        if is_beaten.any() or (np.abs(center - sum(self.bounds) / 2) > 1.001 * self._units).any():
            raise DataError(f"{self._name}.center lies outside the set: make it a member.")
        return center

    @property
    def entries(self) -> ConvexSet:
        raise TypeError(
            f"A {self._name} is known by its support points alone, and this needs its vertices, "
            "facets or generators. Enclose it in MatZonotope.box(*models.bounds()), or, if it is "
            "a polytope, give it a method flatten() that returns the set of its entries."
        )

    def describe(self) -> str:
        return self.DESCRIPTION

    def _maximize_scaled(self, directions: Array) -> tuple[Array, Array]:
        """`maximize` for the flattened set, moved to the origin and with each entry of size 1."""
        members = self._ask(directions.reshape(-1, *self.shape) / self._units)
        points = ((members - self.center) / self._units).reshape(directions.shape)
        return np.einsum("ij,ij->i", directions, points), points

    def contains(self, matrices: Array) -> Mask:
        scaled = Oracle(self.size, self._maximize_scaled)
        points = ((matrices - self.center) / self._units).reshape(-1, self.size)
        gaps = points - np.reshape([scaled.nearest(point) for point in points], points.shape)
        inside = row_norms(gaps) <= RELATIVE
        # A matrix is called outside only with a proof: along the direction from its nearest member
        # to it, the matrix must lie beyond the whole set.
        if (scaled.support(gaps) >= np.einsum("ij,ij->i", gaps, points))[~inside].any():
            raise SolverError(
                f"The matrix is too close to the edge of this {self._name} for support points to "
                "tell on which side it is: give the class a method contains() of its own."
            )
        return inside

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        members = self.maximize(rng.normal(size=(count, *self.shape)) / self._units)[1]
        shares = rng.uniform(size=(count, 1, 1)) ** (1 / self.size)
        return self.center + shares * (members - self.center)

    @property
    def product_bound_is_exact(self) -> bool:
        return False

    def product_bound(self, H: Array, Z: Array) -> Array:
        # The interval matrix around the set rules out most pairs without a call of the user's code.
        middle = self.bounds[0] + self._radius
        return Z @ (H @ middle).T + np.abs(Z) @ (np.abs(H) @ self._radius).T

    def _errors(self, Z: Array) -> Array:
        """The largest value of each entry of |(M - center) z|, with one row for each z in Z."""
        errors = np.zeros((len(Z), self.shape[0]))
        for part in chunks(len(Z), self.size):
            for row, unit in enumerate(np.eye(self.shape[0])):
                directions = unit[:, None] * Z[part, None, :]
                ends = self._ask(np.concatenate([directions, -directions])) - self.center
                heights = np.abs((ends[:, row].reshape(2, -1, self.shape[1]) * Z[part]).sum(axis=2))
                errors[part, row] = heights.max(axis=0)
        return errors

    def deviation(self, Z: Generators) -> Array:
        return self._errors(np.vstack([Z.center, Z.G.T])).sum(axis=0)

    def close_deviation(self, Z: Generators, *, thorough: bool) -> Array:
        if Z.vertex_estimate() > (FEW_VERTICES * 16 if thorough else FEW_VERTICES // 8):
            return self.deviation(Z)
        return self._errors(Z.points.V).max(axis=0)
