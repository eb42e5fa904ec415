"""The representations of a set of matrices. A public matrix set hands its work to one of them."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from functools import cached_property, partial, reduce
from typing import Any, cast

import numpy as np

from ..errors import DataError, DimensionError, SolverError
from ..numerics.arguments import as_array, as_matrix
from ..numerics.arrays import Array, Indices, Mask, chunks, row_norms
from ..numerics.tolerance import DECISIVE, ONE_OPERATION, RELATIVE, ROUNDOFF
from ..runtime import limits
from ..runtime.budget import check_budget, checked
from ..sets import ConvexSet, Polytope, Zonotope, form_of, set_of
from ..sets.approximation import outer_parallelotope
from ..sets.forms import Generators, Halfspaces, Oracle, Points, Projection, as_zonotope

FEW_VERTICES = 256
"""If a zonotope has at most this many vertices, the model error is found exactly at each one."""

# The number of pairs of opposite directions in which a user's method is tested.
_PROBES = 16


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

    has_learnt_offset = False
    """Whether the last column is known to be an offset, since it was learnt as one."""

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1]

    @property
    def is_empty(self) -> bool:
        return False

    @property
    def is_bounded(self) -> bool:
        """False for a prior with open sides, which answers queries but is no plant's model set."""
        return True

    @property
    def is_single(self) -> bool:
        """Whether the description shows that there is only one member."""
        return False

    @cached_property
    def interval(self) -> tuple[Array, Array] | None:
        """The bounds on the flattened entries, if the description shows that they are the set."""
        return None

    @property
    def by_rows(self) -> Projection | None:
        """The `entries` with independent rows in variables of their own, if the form knows them."""
        return None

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

    def listed_rows(self) -> list[Array] | None:
        """The vertices of each row, less the centre; None if they are not at hand."""
        return None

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

    @property
    def is_bounded(self) -> bool:
        return self.entries.is_bounded()

    @cached_property
    def interval(self) -> tuple[Array, Array] | None:
        form = form_of(self.entries)
        if isinstance(form, Generators) and (np.count_nonzero(form.G, axis=0) <= 1).all():
            # The sum of a huge centre and a huge radius may round a small bound inwards.
            roundoff = form.roundoff + ONE_OPERATION * (np.abs(form.center) + form.radius)
            radius = form.radius + roundoff * (form.radius > 0)
            return form.center - radius, form.center + radius
        if isinstance(form, Halfspaces):
            A, b = form.inequalities
            if (np.count_nonzero(A, axis=1) == 1).all():
                lower = np.where(A < 0, -b[:, None], -np.inf).max(axis=0, initial=-np.inf)
                upper = np.where(A > 0, b[:, None], np.inf).min(axis=0, initial=np.inf)
                return lower, upper
        return None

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

    def _member_estimate(self) -> int:
        return len(self._members)

    def _has_few_products(self, region: ConvexSet) -> bool:
        """Whether the products with the region's vertices are few enough to list."""
        count = self._member_estimate() * form_of(region).vertex_estimate()
        return count <= limits.limit("vertices")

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

    def block(self, rows: Indices, cols: Indices) -> UserMatrices:
        """The set of the entries in these rows and columns, which needs only support points too."""
        left = np.eye(self.shape[0])[rows]
        right = np.eye(self.shape[1])[:, cols]
        ask = partial(self._support_points_of_block, left, right)
        return UserMatrices(self._name, (len(rows), len(cols)), ask, left @ self.center @ right)

    def _support_points_of_block(self, left: Array, right: Array, directions: Array) -> Array:
        return left @ self._ask(left.T @ directions @ right.T) @ right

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
