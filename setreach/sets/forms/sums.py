"""Minkowski sums that are not carried out."""

from __future__ import annotations

import math
from collections.abc import Hashable, Sequence
from functools import cached_property, reduce

import numpy as np

from ...numerics import limits
from ...numerics.arrays import Array, Mask
from ...numerics.budget import budget, checked
from ...numerics.planar import ring_of_sum
from ...numerics.tolerance import ONE_OPERATION, no_roundoff
from .base import Form
from .generators import Generators
from .halfspaces import Halfspaces
from .nearest import contains_by_support
from .outline import trace_outline
from .points import Points
from .projection import MOST_QP_VARIABLES, Projection, implicit_sum

MOST_SUMMED_DIMENSIONS = 5
"""Beyond this dimension, the hull of the sums of two sets' corners is too large to be of use."""

# Up to this many terms, a sum is listed by adding their corners.
_FEW_TERMS = 4
# Fewer numbers than this are not worth a look at the limit on entries.
_FEW_ENTRIES = 100_000


def ready_for_maps(term: Form) -> Form:
    """The term in a form that maps by one product, since mapping rows takes an inverse."""
    if not isinstance(term, Halfspaces):
        return term
    if term.box is not None:
        return Generators.between(*term.box, term.roundoff)
    return term.points if term.vertex_estimate() <= limits.CHEAP // 5 else term.projection


def sum_of_generators(first: Generators, second: Generators) -> Generators:
    if (entries := first.G.size + second.G.size) > _FEW_ENTRIES:
        if first is second:
            return Generators(2 * first.center, 2 * first.G, 2 * first.roundoff)
        limits.require("entries", entries, "Joining the generators", limits.ENCLOSE_OPERANDS)
    roundoff = ONE_OPERATION * abs(first.center)
    exact = no_roundoff(first.dim)
    if first.roundoff is not exact:
        roundoff += first.roundoff
    if second.roundoff is not exact:
        roundoff += second.roundoff
    G = np.concatenate((first.G, second.G), axis=1)
    return Generators(first.center + second.center, G, roundoff)


def sum_of_points(first: Points, second: Points) -> Points:
    """The sum of two non-empty sets that are given by their extreme points."""
    roundoff = first.roundoff + second.roundoff + ONE_OPERATION * np.abs(first.V).max(axis=0)
    if first.dim == 2 and first.is_bounded and second.is_bounded:
        return Points.of_ring(ring_of_sum(first.ring, second.ring), roundoff)
    limits.require(
        "vertices",
        len(first.V) * len(second.V),
        "Adding the corners of these sets",
        limits.WITHOUT_LISTING,
    )
    sums = (first.V[:, None] + second.V).reshape(-1, first.dim)
    return Points(sums, np.vstack([first.rays, second.rays]), roundoff)


class Sum(Form):
    """The sum of bounded, non-empty terms. Supports add up and maps distribute, at any size."""

    def __init__(self, terms: Sequence[Form]) -> None:
        flat: list[Form] = []
        for term in terms:
            flat += term.terms if isinstance(term, Sum) else [term]
        zonotopes = [term for term in flat if isinstance(term, Generators)]
        self.terms: list[Form] = [term for term in flat if not isinstance(term, Generators)]
        if zonotopes:
            self.terms.append(reduce(sum_of_generators, zonotopes))
        limits.require_few_terms(len(self.terms), "sum")
        self.dim = terms[0].dim

    @cached_property
    def roundoff(self) -> Array:  # type: ignore[override]
        sizes = np.sum([np.abs(term.bounds).max(axis=0) for term in self.terms], axis=0)
        roundoff: Array = sum(term.scale.roundoff for term in self.terms) + ONE_OPERATION * sizes
        return roundoff

    @property
    def is_empty(self) -> bool:
        return False

    @property
    def is_bounded(self) -> bool:
        return True

    def support(self, directions: Array) -> Array:
        values: Array = reduce(np.add, (term.support(directions) for term in checked(self.terms)))
        return values

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        corners = reduce(np.add, (term.maximize(directions)[1] for term in checked(self.terms)))
        return np.einsum("ij,ij->i", directions, corners), corners

    def contains(self, points: Array) -> Mask:
        if "points" in self.__dict__ or self.facet_estimate() <= 20 * len(points):
            return self.points.contains(points)
        if sum(term.projection.program.size for term in checked(self.terms)) > MOST_QP_VARIABLES:
            return contains_by_support(self, points)
        return self.projection.contains(points)

    def image(self, matrix: Array, shift: Array) -> Form:
        terms = self.terms if len(self.terms) <= _FEW_TERMS else map(ready_for_maps, self.terms)
        zero = np.zeros(len(matrix))
        return Sum([term.image(matrix, zero) for term in checked(terms)]).shifted(shift)

    def shifted(self, shift: Array, roundoff: Array | float = 0.0) -> Sum:
        return Sum([*self.terms[:-1], self.terms[-1].shifted(shift, roundoff)])

    @cached_property
    def _is_listed_by_terms(self) -> bool:
        """Whether to add the terms' corners, rather than to trace the sum by its supports."""
        counts = [term.vertex_estimate() for term in self.terms]
        few_terms = self.dim <= 2 or len(counts) <= _FEW_TERMS
        return few_terms and math.prod(sorted(counts)[-2:]) <= limits.limit("vertices")

    @cached_property
    def points(self) -> Points:
        work = f"Listing the corners of a sum of {len(self.terms)} sets in {self.dim} dimensions"
        limits.require("vertices", self.vertex_estimate(), work, limits.WITHOUT_LISTING)
        with budget(work, limits.WITHOUT_LISTING):
            if not self._is_listed_by_terms:
                return Points(trace_outline(self)[0], roundoff=self.roundoff).points
            corners = (term.points for term in self.terms)
            return reduce(lambda total, term: sum_of_points(total, term).points, corners)

    @property
    def halfspaces(self) -> Halfspaces:
        if self.dim > MOST_SUMMED_DIMENSIONS and "points" not in self.__dict__:
            # A sum has at least the corners of any term, so this refuses before any are listed.
            corners = max(term.vertex_estimate() for term in self.terms)
            work = f"Listing the facets of a sum of {len(self.terms)} sets in {self.dim} dimensions"
            facets = limits.hull_size(corners, self.frame.rank)
            limits.require("facets", facets, work, limits.WITHOUT_LISTING)
        return self.points.halfspaces

    @cached_property
    def projection(self) -> Projection:
        return implicit_sum([term.projection for term in self.terms])

    def vertex_estimate(self) -> int:
        if "points" in self.__dict__:
            return len(self.points.V)
        # Each term counts as a zonotope with about as many vertices.
        counts = [term.vertex_estimate() for term in self.terms]
        generators = sum(_generators_for(count, self.dim) for count in counts)
        return min(math.prod(counts), limits.zonotope_size(generators, self.dim))

    def facet_estimate(self) -> int:
        if "points" in self.__dict__:
            return self.points.facet_estimate()
        return limits.hull_size(self.vertex_estimate(), self.dim)

    def fingerprint(self) -> Hashable:
        return Sum, *(term.fingerprint() for term in self.terms)

    def describe(self) -> str:
        return f"sum of {len(self.terms)} sets"


def _generators_for(vertices: int, dim: int) -> int:
    """About how many generators a zonotope needs to have this many vertices."""
    if vertices <= 2**dim or dim == 1:
        return min(dim, (vertices - 1).bit_length())
    spread = (math.log(vertices / 2) + math.lgamma(dim)) / (dim - 1)
    return math.ceil(math.exp(min(spread, 30.0))) + dim // 2
