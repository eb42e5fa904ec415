"""Matrix polytopes that are known by constraints, as intersections are, and not by vertices."""

from __future__ import annotations

import math
from functools import cached_property, reduce

import numpy as np

from ..errors import DataError
from ..numerics.arrays import Array, Indices, read_only
from ..numerics.lp import Program
from ..numerics.scaling import linked_columns
from ..numerics.tolerance import DECISIVE, RELATIVE
from ..runtime import limits
from ..runtime.budget import checked
from ..sets import ConvexSet, Polytope, Zonotope, form_of, set_of
from ..sets.forms import Form, Generators, Halfspaces, Points, Projection
from ..sets.operations import has_few_facets, intersection
from .forms import GeneratorMatrices, ListedMatrices, MatrixForm, VertexMatrices

_MOST_LISTED_DIMENSIONS = 7
_MOST_LISTED_VERTICES = 500_000  # as estimated, which counts redundant rows too
# With more variables than this, it takes too long to find out that only a few of them are free.
_MOST_INSPECTED_VARIABLES = 32


def require_resolved(bounds: tuple[Array, Array], other: tuple[Array, Array]) -> None:
    """Refuse a set whose tolerance, which grows with its width, would blur the other's entries."""
    widths = bounds[1] - bounds[0]
    width = widths.max(where=np.isfinite(widths), initial=0.0)
    size = np.abs(other).max()
    if 0 < size < DECISIVE * width:
        raise DataError(
            f"One matrix set is {width:.1e} wide, too wide to be resolved beside the other, whose "
            f"entries are at most {size:.1e}. Bring its generators or vertices closer to that "
            "size. Only MatZonotope.box takes huge or infinite bounds."
        )


def overlap(first: Form, second: Form) -> Projection:
    """The intersection of two polyhedra."""
    # A prior may be far wider than learnt models. LPs on its generators or vertices then lose the
    # scale of the models, while its facets keep it.
    one, two = (
        form.halfspaces if isinstance(form, Generators | Points) and has_few_facets(form) else form
        for form in (first, second)
    )
    return intersection(one, two, implicit=True).projection


def within_interval(
    entries: Projection, bounds: tuple[Array, Array], interval: tuple[Array, Array]
) -> Projection:
    """The part of a set that lies in an interval, which may be open. `bounds` are the set's own."""
    least, most = (ends.ravel() for ends in bounds)
    lower, upper = interval
    # A huge number often stands for no bound. As a row, it would spoil the scale of all the others.
    floor = np.where(lower < least, -np.inf, lower)
    ceiling = np.where(upper > most, np.inf, upper)
    cuts = np.isfinite(floor) | np.isfinite(ceiling)
    cut = entries.restricted(np.eye(entries.dim)[cuts], floor[cuts], ceiling[cuts])
    # An LP meets a known value only to round-off, which would turn a zero into a weak coupling.
    is_free = lower != upper
    center = np.where(is_free, cut.center, lower)
    matrix = cut.matrix * is_free[:, None]
    return cut.with_data(center, matrix, cut.roundoff, cut.scale.radius)


class ImplicitMatrices(VertexMatrices):
    """A bounded, non-empty matrix polytope whose entries are a `Projection`.

    Rows that no constraint links vary independently, as those of learnt models do under a box W and
    an interval prior. The set is then a product of small factors, and each worst case is a sum of
    one for each factor. The vertices of the whole are listed only for a caller that needs them.
    """

    @cached_property
    def _factors(self) -> list[tuple[Indices, ListedMatrices]]:
        """The smallest groups of rows that vary independently, and the matrices of each."""
        whole = form_of(self.entries).projection
        program = whole.feasible
        assert program is not None
        count, cols = self.shape
        entries = np.arange(self.size).reshape(self.shape)
        # Each row of the matrices, and each constraint, links the variables that it depends on.
        of_rows = np.hstack([np.eye(count), whole.matrix[entries].any(axis=1)])
        of_constraints = np.hstack([np.zeros((len(program.A), count)), program.A])
        factors = []
        for group in checked(linked_columns(np.vstack([of_rows, of_constraints]))):
            rows = group[group < count]
            variables = group[group >= count] - count
            if len(rows):
                chosen = entries[rows].ravel()
                matrix = whole.matrix[np.ix_(chosen, variables)]
                own = _constraints_on(program, variables)
                part = Projection(whole.center[chosen], matrix, own, whole.roundoff[chosen])
                factors.append((rows, _listed_if_small(part, (len(rows), cols))))
        return factors

    def _joined(self, parts: list[Array]) -> Array:
        """Matrices, or stacks of them, from the rows of each factor."""
        order = np.concatenate([rows for rows, _ in self._factors])
        return np.concatenate(parts, axis=-2).take(np.argsort(order), axis=-2)

    @property
    def is_single(self) -> bool:
        return all(factor.is_single for _, factor in self._factors)

    @cached_property
    def center(self) -> Array:
        center = self._joined([factor.center for _, factor in self._factors])
        return np.clip(center, *self.bounds)  # a mean of equal numbers may miss them by round-off

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        lower, upper = zip(*(factor.bounds for _, factor in checked(self._factors)), strict=True)
        return self._joined(list(lower)), self._joined(list(upper))

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        members = np.tile(self.center, (len(directions), 1, 1))
        for rows, factor in self._factors:
            moving = np.flatnonzero(directions[:, rows].any(axis=(1, 2)))
            if len(moving):
                members[np.ix_(moving, rows)] = factor.maximize(directions[np.ix_(moving, rows)])[1]
        return np.einsum("kij,kij->k", directions, members), members

    def sample(self, count: int, rng: np.random.Generator) -> Array:
        return self._joined([factor.sample(count, rng) for _, factor in self._factors])

    def _member_estimate(self) -> int:
        return math.prod(form_of(factor.entries).vertex_estimate() for _, factor in self._factors)

    def vertices(self) -> Array:
        work = "Listing the vertex models"
        limits.require("vertices", self._member_estimate(), work, "use support() or bounds()")
        parts = [factor.vertices() for _, factor in self._factors]
        choices = np.indices([len(part) for part in parts]).reshape(len(parts), -1)
        return read_only(self._joined([part[k] for part, k in zip(parts, choices, strict=True)]))

    def times(self, region: ConvexSet) -> ConvexSet:
        # The hull of the products takes the vertices of only one of the two sets.
        form = form_of(region)
        if form.vertex_estimate() > 1 and self._has_few_products(region):
            return super().times(region)
        if not form.is_polyhedral or form.vertex_estimate() > self._member_estimate():
            return super().times(region)
        rows = np.eye(self.shape[0])
        images: list[ConvexSet] = [np.kron(rows, z) @ self.entries for z in checked(form.points.V)]
        return reduce(ConvexSet.convex_hull, images)

    @property
    def product_bound_is_exact(self) -> bool:
        return all(factor.product_bound_is_exact for _, factor in self._factors)

    def product_bound(self, H: Array, Z: Array) -> Array:
        bound = np.zeros((len(Z), len(H)))
        for rows, factor in self._factors:
            if len(rows) > 1:
                bound += factor.product_bound(H[:, rows], Z)
            else:  # only the sign of h matters, so two bounds serve all of H
                signs = np.array([[1.0], [-1.0]])
                bound += factor.product_bound(signs, Z) @ np.maximum(signs * H[:, rows].T, 0.0)
        return bound

    worst_rows = MatrixForm.worst_rows  # by `maximize`, which lists no vertices of the whole

    def deviation(self, Z: Generators) -> Array:
        return self._joined([factor.deviation(Z)[:, None] for _, factor in self._factors])[:, 0]


def _constraints_on(program: Program, variables: Indices) -> Program:
    """The part of a program that concerns these variables, which it links to no others."""
    A = program.A[:, variables]
    own = A.any(axis=1)
    box = program.floor[variables], program.ceiling[variables]
    return Program(A[own], program.upper[own], program.lower[own], *box)


def _listed_if_small(entries: Projection, shape: tuple[int, int]) -> ListedMatrices:
    """A factor by its vertices, if they can stand in for the LPs."""
    if not entries.program.size:
        points = Points(entries.center[None], extreme=True)
    elif _can_list(variables := Halfspaces(*entries.program.one_sided())):
        V = entries.center + variables.points.V @ entries.matrix.T
        is_one_to_one = np.linalg.matrix_rank(entries.matrix) == variables.dim
        points = Points(V, roundoff=entries.scale.roundoff, extreme=bool(is_one_to_one))
    else:
        return _UnlistedMatrices(set_of(entries, Polytope), shape)
    return VertexMatrices(set_of(points, Polytope), shape)


def _can_list(rows: Halfspaces) -> bool:
    if rows.dim > _MOST_INSPECTED_VARIABLES or rows.interior is None or not rows.is_bounded:
        return False
    if rows.frame.rank > _MOST_LISTED_DIMENSIONS or rows.vertex_estimate() > _MOST_LISTED_VERTICES:
        return False
    # A hull merges facets that round-off blurs. In a very thin set, that would lose vertices.
    return rows.frame.local_roundoff <= RELATIVE


class _UnlistedMatrices(ListedMatrices):
    """A factor of which each worst case takes an LP. Boxes around it rule out most of them."""

    @cached_property
    def center(self) -> Array:
        axes = np.eye(self.size).reshape(-1, *self.shape)
        return self.maximize(np.concatenate([axes, -axes]))[1].mean(axis=0)

    @cached_property
    def _boxes(self) -> list[GeneratorMatrices]:
        """Boxes around the set, along the entries and along its own variables.

        The second is far tighter where data tie entries together, as they do A and an offset.
        """
        entries = form_of(self.entries).projection
        program = entries.program
        variables = Projection(np.zeros(program.size), np.eye(program.size), program)
        ends = (program.floor, program.ceiling) if entries.is_boxed else variables.bounds
        boxes = [
            Generators.between(*entries.bounds),
            Generators.between(*ends).image(entries.matrix, entries.center),
        ]
        return [GeneratorMatrices(set_of(box, Zonotope), self.shape) for box in boxes]

    @property
    def product_bound_is_exact(self) -> bool:
        return False

    def product_bound(self, H: Array, Z: Array) -> Array:
        return reduce(np.minimum, (box.product_bound(H, Z) for box in self._boxes))

    def deviation(self, Z: Generators) -> Array:
        columns = np.column_stack([Z.center, Z.G])
        bounds = (
            np.abs((box.center - self.center) @ columns).sum(axis=1) + box.deviation(Z)
            for box in self._boxes
        )
        return reduce(np.minimum, bounds)
