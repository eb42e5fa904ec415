"""Sums, hulls and images that are not carried out. They answer by their operands' supports."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Hashable, Sequence
from functools import cached_property, reduce

import numpy as np

from ...numerics.arrays import Array, Mask
from ...numerics.tolerance import ONE_OPERATION, no_roundoff
from ...runtime import limits
from ...runtime.budget import budget, checked
from .base import Form, fingerprint_of
from .generators import Generators, as_zonotope, sum_of_generators
from .halfspaces import Halfspaces
from .nearest import MOST_QP_VARIABLES
from .projection import Projection, implicit_hull, implicit_sum
from .projection_methods import trace_outline
from .support import SupportForm
from .vertices import Points, hull_of_points, sum_of_points

MOST_SUMMED_DIMENSIONS = 5
"""Beyond this dimension, the hull of the sums of two sets' vertices is too large to be of use."""

# More parts than this come from a loop, which will map them again and again.
_FEW_PARTS = 4
# Polyhedral hulls that are nested deeper than this are multiplied out, to spare Python's stack.
_MOST_NESTED_HULLS = 60


def ready_for_maps(form: Form) -> Form:
    """The set in a form that maps by one product, since mapping rows takes an inverse."""
    if not isinstance(form, Halfspaces):
        return form
    if box := as_zonotope(form):
        return box
    return form.points if form.vertex_estimate() <= limits.CHEAP // 5 else form.projection


class Lazy(SupportForm):
    """An operation on the sets `parts`, which is a polyhedron if they all are.

    A polyhedral one is bounded, and lists its vertices and facets on demand.
    """

    def __init__(self, dim: int, parts: Sequence[Form]) -> None:
        self.dim = dim
        self.parts = list(parts)
        self.is_polyhedral = all(part.is_polyhedral for part in parts)
        if not self.is_polyhedral:
            self.nest(parts)

    @abstractmethod
    def _count_vertices(self) -> int:
        """The `vertex_estimate` of a polytope that has not been listed."""

    def _list_vertices(self) -> Points:
        return Points(trace_outline(self)[0], roundoff=self.roundoff).points

    def _lift(self) -> Projection:
        return self.halfspaces.projection

    @cached_property
    def is_bounded(self) -> bool:
        return all(part.is_bounded for part in self.parts)

    @property
    def is_listed(self) -> bool:
        return "points" in self.__dict__

    @cached_property
    def points(self) -> Points:
        if not self.is_polyhedral:
            return super().points
        if self.is_empty:
            return Points(np.zeros((0, self.dim)))
        work = self._work("vertices")
        limits.require("vertices", self.vertex_estimate(), work, limits.WITHOUT_LISTING)
        with budget(work, limits.WITHOUT_LISTING):
            return self._list_vertices()

    def _work(self, what: str) -> str:
        return f"Listing the {what} of a {self.describe()} in {self.dim} dimensions"

    @property
    def halfspaces(self) -> Halfspaces:
        return self.points.halfspaces if self.is_polyhedral else super().halfspaces

    @cached_property
    def projection(self) -> Projection:
        return self._lift() if self.is_polyhedral else super().projection

    def vertex_estimate(self) -> int:
        if not self.is_polyhedral:
            return super().vertex_estimate()
        return len(self.points.V) if self.is_listed else self._count_vertices()

    def facet_estimate(self) -> int:
        if not self.is_polyhedral:
            return super().facet_estimate()
        if self.is_listed:
            return self.points.facet_estimate()
        return limits.hull_size(self.vertex_estimate(), self.dim)

    def contains(self, points: Array) -> Mask:
        if not self.is_polyhedral:
            return super().contains(points)
        if self.is_listed or self.facet_estimate() <= 20 * len(points):
            return self.points.contains(points)
        return self._contains_unlisted(points)

    def _contains_unlisted(self, points: Array) -> Mask:
        return self.contains_by_support(points)

    def _parts_to_map(self) -> list[Form]:
        if len(self.parts) <= _FEW_PARTS or self.is_pending or not self.is_bounded:
            return self.parts
        return [ready_for_maps(part) for part in checked(self.parts)]


def _flattened(kind: type[Lazy], operands: Sequence[Form]) -> list[Form]:
    """The operands, with those of this kind replaced by their parts.

    Among curved sets a polytope stays whole, since exact tests go through its vertices.
    """
    is_polyhedral = all(operand.is_polyhedral for operand in operands)
    parts: list[Form] = []
    for operand in operands:
        if isinstance(operand, kind) and operand.is_polyhedral == is_polyhedral:
            parts += operand.parts
        else:
            parts.append(operand)
    return parts


class Sum(Lazy):
    """The Minkowski sum of non-empty sets. Supports add up, and maps distribute."""

    def __init__(self, operands: Sequence[Form]) -> None:
        parts = _flattened(Sum, operands)
        zonotopes = [part for part in parts if isinstance(part, Generators)]
        if zonotopes and all(part.is_polyhedral for part in parts):
            parts = [part for part in parts if not isinstance(part, Generators)]
            parts.append(reduce(sum_of_generators, zonotopes))
        limits.require_few_terms(len(parts), "sum")
        super().__init__(parts[0].dim, parts)

    @cached_property
    def roundoff(self) -> Array:  # type: ignore[override]
        scales = [part.scale for part in checked(self.parts)]
        return np.sum([s.roundoff + ONE_OPERATION * s.radius for s in scales], axis=0)

    @property
    def is_empty(self) -> bool:
        return self.is_pending and any(part.is_empty for part in self.parts)

    def support(self, directions: Array) -> Array:
        return reduce(np.add, (part.support(directions) for part in checked(self.parts)))

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        values = np.zeros(len(directions))
        points = np.zeros(directions.shape)
        for part in checked(self.parts):
            support, maximizers = part.maximize(directions)
            values += support
            points += maximizers
        return values, points

    def _contains_unlisted(self, points: Array) -> Mask:
        if sum(part.projection.program.size for part in checked(self.parts)) > MOST_QP_VARIABLES:
            return self.contains_by_support(points)
        return self.projection.contains(points)

    def image(self, matrix: Array, shift: Array) -> Form:
        *others, last = self._parts_to_map()
        images = [part.image(matrix, np.zeros(len(matrix))) for part in checked(others)]
        return Sum([*images, last.image(matrix, shift)])

    def shifted(self, shift: Array, roundoff: Array | float = 0.0) -> Sum:
        return Sum([*self.parts[:-1], self.parts[-1].shifted(shift, roundoff)])

    def _list_vertices(self) -> Points:
        """Add the vertices of a few parts, and trace a sum of many by its supports."""
        counts = sorted(part.vertex_estimate() for part in self.parts)
        has_few_parts = self.dim <= 2 or len(counts) <= _FEW_PARTS
        if not has_few_parts or math.prod(counts[-2:]) > limits.limit("vertices"):
            return super()._list_vertices()
        listed = (part.points for part in self.parts)
        return reduce(lambda total, part: sum_of_points(total, part).points, listed)

    @property
    def halfspaces(self) -> Halfspaces:
        if self.is_polyhedral and self.dim > MOST_SUMMED_DIMENSIONS and not self.is_listed:
            # A sum has at least the vertices of any part, so this refuses before any are listed.
            vertices = max(part.vertex_estimate() for part in self.parts)
            facets = limits.hull_size(vertices, self.frame.rank)
            limits.require("facets", facets, self._work("facets"), limits.WITHOUT_LISTING)
        return super().halfspaces

    def _lift(self) -> Projection:
        return implicit_sum([part.projection for part in self.parts])

    def _count_vertices(self) -> int:
        # Each part counts as a zonotope with about as many vertices.
        counts = [part.vertex_estimate() for part in self.parts]
        generators = sum(_generators_for(count, self.dim) for count in counts)
        return min(math.prod(counts), limits.zonotope_size(generators, self.dim))

    def fingerprint(self) -> Hashable:
        return Sum, *(part.fingerprint() for part in self.parts)

    def describe(self) -> str:
        return f"sum of {len(self.parts)} sets"


def _generators_for(vertices: int, dim: int) -> int:
    """About how many generators a zonotope needs to have this many vertices."""
    if vertices <= 2**dim or dim == 1:
        return min(dim, (vertices - 1).bit_length())
    spread = (math.log(vertices / 2) + math.lgamma(dim)) / (dim - 1)
    return math.ceil(math.exp(min(spread, 30.0))) + dim // 2


def on_own_axes(first: Form, second: Form) -> list[Form]:
    """The sets first × {0} and {0} × second, whose sum is the Cartesian product."""
    dim = first.dim + second.dim
    left, right = np.hsplit(np.eye(dim), [first.dim])
    return [first.image(left, np.zeros(dim)), second.image(right, np.zeros(dim))]


class Product(Sum):
    """The Cartesian product of two sets, of which one is curved."""

    def __init__(self, first: Form, second: Form) -> None:
        super().__init__(on_own_axes(first, second))
        self.factors = first, second
        self.nest(self.factors)

    def contains(self, points: Array) -> Mask:
        first, second = self.factors
        return first.contains(points[:, : first.dim]) & second.contains(points[:, first.dim :])

    def describe(self) -> str:
        return "product of 2 sets"


class HullOfSets(Lazy):
    """The convex hull of non-empty sets. Its support is the largest of theirs."""

    def __init__(self, operands: Sequence[Form]) -> None:
        parts = [piece for part in _flattened(HullOfSets, operands) for piece in _shallow(part)]
        # A loop such as S = S.convex_hull(A @ S) would double the parts if repeats stayed.
        parts = list({part.fingerprint(): part for part in parts}.values())
        limits.require_few_terms(len(parts), "hull")
        super().__init__(parts[0].dim, parts)
        self.nesting: int = 1 + max(map(_nesting, parts))
        if self.is_polyhedral:  # this takes no LP, and no recursion through the nested hulls
            known_to = [(p.scale if isinstance(p, Projection) else p).roundoff for p in operands]
            self.roundoff = np.max(known_to, axis=0)

    @cached_property
    def roundoff(self) -> Array:  # type: ignore[override]
        return np.max([part.scale.roundoff for part in checked(self.parts)], axis=0)

    @property
    def is_empty(self) -> bool:
        return self.is_pending and all(part.is_empty for part in self.parts)

    def support(self, directions: Array) -> Array:
        supports = (part.support(directions) for part in checked(self.parts))
        return reduce(np.maximum, supports)

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        values = np.full(len(directions), -np.inf)
        points = np.full(directions.shape, np.nan)
        for part in checked(self.parts):
            support, maximizers = part.maximize(directions)
            better = support > values
            values[better] = support[better]
            points[better] = maximizers[better]
        return values, points

    def image(self, matrix: Array, shift: Array) -> HullOfSets:
        return HullOfSets([part.image(matrix, shift) for part in checked(self._parts_to_map())])

    def shifted(self, shift: Array, roundoff: Array | float = 0.0) -> HullOfSets:
        return HullOfSets([part.shifted(shift, roundoff) for part in checked(self.parts)])

    def _list_vertices(self) -> Points:
        return hull_of_points([part.points for part in checked(self.parts)]).points

    def _lift(self) -> Projection:
        return implicit_hull([part.projection for part in checked(self.parts)])

    def _count_vertices(self) -> int:
        return sum(part.vertex_estimate() for part in checked(self.parts))

    def describe(self) -> str:
        return f"hull of {len(self.parts)} sets"


def _nesting(form: Form) -> int:
    """How many hulls lie within one another in this description."""
    if isinstance(form, Sum):
        return max(map(_nesting, form.parts))
    return form.nesting if isinstance(form, HullOfSets) else 0


def _shallow(form: Form) -> list[Form]:
    """Sets whose hull is this one, and that are not nested too deeply."""
    if not (isinstance(form, Sum) and form.is_polyhedral and _nesting(form) >= _MOST_NESTED_HULLS):
        return [form]
    # conv(P, Q) + R = conv(P + R, Q + R)
    *others, deepest = sorted(form.parts, key=_nesting)
    assert isinstance(deepest, HullOfSets)
    return [Sum([part, *others]) for part in deepest.parts]


class Image(Lazy):
    """{matrix x + shift : x in source}. Its support along d is the source's along d matrix."""

    def __init__(self, source: Form, matrix: Array, shift: Array) -> None:
        super().__init__(len(matrix), [source])
        self.source, self.matrix, self.shift = source, matrix, shift

    @cached_property
    def roundoff(self) -> Array:  # type: ignore[override]
        if self.is_polyhedral:  # the source is large, and its scale would take two LPs an axis
            return no_roundoff(self.dim)
        return np.abs(self.matrix) @ self.source.scale.roundoff

    @property
    def is_empty(self) -> bool:
        return self.source.is_empty

    @cached_property
    def is_bounded(self) -> bool:
        return self.source.is_bounded or self.is_empty or bool(np.isfinite(self.bounds).all())

    def support(self, directions: Array) -> Array:
        if self.is_listed:
            return self.points.support(directions)
        return self.source.support(directions @ self.matrix) + directions @ self.shift

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        if self.is_listed:
            return self.points.maximize(directions)
        values, points = self.source.maximize(directions @ self.matrix)
        return values + directions @ self.shift, points @ self.matrix.T + self.shift

    def _contains_unlisted(self, points: Array) -> Mask:
        return self.points.contains(points)

    def image(self, matrix: Array, shift: Array) -> Form:
        if self.is_listed:
            return self.points.image(matrix, shift)
        return Image(self.source, matrix @ self.matrix, matrix @ self.shift + shift)

    def _count_vertices(self) -> int:
        # Nothing is known, so expect about twenty vertices along each dimension of the boundary.
        return int(2 * 20 ** (min(self.matrix.shape) - 1))

    def facet_estimate(self) -> int:
        if not self.is_polyhedral:
            return super().facet_estimate()
        return limits.hull_size(self.vertex_estimate(), min(self.matrix.shape))

    def fingerprint(self) -> Hashable:
        return fingerprint_of(self.source.fingerprint(), self.matrix, self.shift)

    def _work(self, what: str) -> str:
        return f"Listing the {what} of an implicit set in {self.dim} dimensions"

    def describe(self) -> str:
        if self.is_polyhedral:
            return f"implicit in {self.source.dim} variables"
        return "image of a curved set"


class Oracle(SupportForm):
    """A polytope that is known by a function that maximises over it. Only its images are listed.

    The function must pickle, as a bound method does.
    """

    is_polyhedral = True
    is_bounded = True

    def __init__(self, dim: int, function: Callable[[Array], tuple[Array, Array]]) -> None:
        self.dim, self.function = dim, function
        self.roundoff = no_roundoff(dim)

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        return self.function(directions)

    def image(self, matrix: Array, shift: Array) -> Image:
        return Image(self, matrix, shift)

    def describe(self) -> str:
        return "known by its support points"
