"""Matrix sets that are given as a polytope or a zonotope of their entries."""

from __future__ import annotations

from functools import cached_property, reduce
from typing import cast

import numpy as np

from ...numerics import limits
from ...numerics.arrays import Array, Indices, Mask, chunks
from ...numerics.budget import checked
from ...sets import ConvexSet, Polytope, Zonotope, form_of, set_of
from ...sets.approximation import outer_parallelotope
from ...sets.forms import Generators, Points
from .base import FEW_VERTICES, MatrixForm


class ListedMatrices(MatrixForm):
    """A set of matrices that hands every query to the set of its flattened entries."""

    def __init__(self, entries: ConvexSet, shape: tuple[int, int]) -> None:
        self._entries, self.shape = entries, shape

    @property
    def entries(self) -> ConvexSet:
        return self._entries

    @property
    def is_empty(self) -> bool:
        return self.entries.is_empty()

    def describe(self) -> str:
        return form_of(self.entries).describe()

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        values, members = form_of(self.entries).maximize(directions.reshape(-1, self.size))
        return values, members.reshape(directions.shape)

    def contains(self, matrices: Array) -> Mask:
        return form_of(self.entries).contains(matrices.reshape(-1, self.size))

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self.entries.sample(count, rng).reshape(count, *self.shape)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = self.entries.bounds()
        return lower.reshape(self.shape), upper.reshape(self.shape)

    def project(self, chosen: Indices) -> ConvexSet:
        return self.entries[chosen]


class VertexMatrices(ListedMatrices):
    """A matrix polytope. Each worst case is met at a vertex, as in the paper's Proposition 1."""

    @classmethod
    def of(cls, vertices: Array) -> VertexMatrices:
        """The hull of a stack of matrices that are all known to be extreme."""
        entries = Points(vertices.reshape(len(vertices), -1), extreme=True)
        return cls(set_of(entries, Polytope), vertices.shape[1:])

    @cached_property
    def _members(self) -> Array:
        """Matrices whose hull is the set. Some may not be vertices, which does no harm."""
        form = form_of(self.entries)
        return form.V.reshape(-1, *self.shape) if isinstance(form, Points) else self.vertices()

    @property
    def is_single(self) -> bool:
        return len(self._members) == 1

    @cached_property
    def center(self) -> Array:
        return self._members.mean(axis=0)

    def _has_few_products(self, region: ConvexSet) -> bool:
        """Whether the products with the region's vertices are few enough to list."""
        return len(self._members) * form_of(region).vertex_estimate() <= limits.limit("vertices")

    def times(self, region: ConvexSet) -> ConvexSet:
        members = self._members
        form = form_of(region)
        if len(members) > 1 and self._has_few_products(region):
            products = form.points.V @ members.transpose(0, 2, 1)
            return set_of(Points(products.reshape(-1, self.shape[0])), Polytope)
        if len(members) > 1 and form.is_polyhedral:
            limits.require(
                "entries",
                2 * (len(members) * form.projection.program.size) ** 2,
                "The hull of these products",
                "enclose the matrices in MatZonotope.box(*models.bounds())",
            )
        images: list[ConvexSet] = [member @ region for member in checked(members)]
        return reduce(ConvexSet.convex_hull, images)

    def times_quickly(self, region: ConvexSet) -> ConvexSet:
        # A hull of images would multiply the description by the number of members at every step.
        if self.is_single or self._has_few_products(region):
            return self.times(region)
        return super().times_quickly(region)

    def product_bound(self, H: Array, Z: Array) -> Array:
        rows = H @ self._members
        parts = chunks(len(rows), len(H) * len(Z))
        bound: Array = reduce(np.maximum, ((rows[part] @ Z.T).max(axis=0) for part in parts))
        return bound.T

    def worst_rows(self, H: Array, Z: Array) -> Array:
        directions = (H[:, :, None] * Z[:, None, :]).reshape(len(H), self.size)
        flat = self._members.reshape(-1, self.size)
        parts = chunks(len(H), len(flat))
        worst = np.concatenate([(directions[part] @ flat.T).argmax(axis=1) for part in parts])
        return np.einsum("ki,kij->kj", H, self._members[worst])

    def deviation(self, Z: Generators) -> Array:
        errors = (self._members - self.center) @ np.column_stack([Z.center, Z.G])
        return np.abs(errors).sum(axis=2).max(axis=0)


class GeneratorMatrices(ListedMatrices):
    """A matrix zonotope, the paper's equation (5)."""

    @property
    def center(self) -> Array:
        return cast(Zonotope, self.entries).center.reshape(self.shape)

    @property
    def generators(self) -> Array:
        return cast(Zonotope, self.entries).generators.T.reshape(-1, *self.shape)

    @property
    def is_single(self) -> bool:
        return not self.generators.any()

    def times(self, region: ConvexSet) -> ConvexSet:
        form = form_of(region)
        zonotope = form if isinstance(form, Generators) else outer_parallelotope(form)
        errors = self.error_generators(np.column_stack([zonotope.center, zonotope.G]))
        G = np.hstack([self.center @ zonotope.G, errors[:, errors.any(axis=0)]])
        return Zonotope(self.center @ zonotope.center, G)

    def times_quickly(self, region: ConvexSet) -> ConvexSet:
        is_direct = isinstance(region, Zonotope)
        return self.times(region) if is_direct else super().times_quickly(region)

    def error_generators(self, columns: Array) -> Array:
        """Generators that cover (M - center) columns β for all members M and all |β| <= 1."""
        stack = self.generators
        limits.require(
            "entries",
            len(stack) * self.shape[0] * columns.shape[1],
            "The product of this matrix zonotope and this set",
            "call reduce_outer on either first",
        )
        return (stack @ columns).transpose(1, 0, 2).reshape(self.shape[0], -1)

    def product_bound(self, H: Array, Z: Array) -> Array:
        bound: Array = Z @ (H @ self.center).T
        rows = H @ self.generators
        for part in chunks(len(rows), len(H) * len(Z)):
            bound += np.abs(rows[part] @ Z.T).sum(axis=0).T
        return bound

    def deviation(self, Z: Generators) -> Array:
        return np.abs(self.error_generators(np.column_stack([Z.center, Z.G]))).sum(axis=1)

    def close_deviation(self, Z: Generators, *, thorough: bool) -> Array:
        if Z.vertex_estimate() > FEW_VERTICES:
            return self.deviation(Z)
        vertices = Z.points.V
        exact = self.product_bound(np.eye(self.shape[0]), vertices) - vertices @ self.center.T
        return np.minimum(self.deviation(Z), exact.max(axis=0))
