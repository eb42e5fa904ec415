"""Convex hulls of several sets that are not carried out."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ...numerics import limits
from ...numerics.arrays import Array, Mask
from ...numerics.budget import budget, checked
from ...numerics.linear import block_diagonal
from ...numerics.program import Program
from .base import Form, without_repeats
from .halfspaces import Halfspaces
from .nearest import contains_by_support
from .points import Points
from .projection import Projection, require_room, side_by_side
from .sums import Sum, ready_for_maps

# Hulls and sums that are nested deeper than this are multiplied out, to spare Python's stack.
_DEEPEST_NESTING = 60


def implicit_hull(parts: Sequence[Projection]) -> Projection:
    """The closed hull of non-empty sets (Balas, 1979).

    Each part's variables lie in its own polyhedron, shrunk by a weight. The weights add up to 1, so
    the last one is 1 less the others and needs no variable.
    """
    rows = [_of_size_one(*(part.feasible or part.program).one_sided()) for part in parts]
    count, last = len(parts) - 1, parts[-1]
    require_room(sum(len(b) for _, b in rows), sum(part.program.size for part in parts) + count)
    box, unbounded = side_by_side(parts)
    shrinking = np.vstack(
        [block_diagonal([-b[:, None] for _, b in rows[:-1]]), np.outer(rows[-1][1], np.ones(count))]
    )
    program = Program(
        np.hstack([block_diagonal([A for A, _ in rows]), shrinking]),
        np.concatenate([np.zeros(len(shrinking) - len(rows[-1][1])), rows[-1][1]]),
        floor=np.append(np.minimum(box.floor, 0.0), np.zeros(count)),
        ceiling=np.append(np.maximum(box.ceiling, 0.0), np.ones(count)),
    )
    if count > 1:
        weights = np.append(np.zeros(box.size), np.ones(count))
        program = program.with_rows(weights[None], np.ones(1))
    shifts = [part.center - last.center for part in parts[:-1]]
    matrix = np.column_stack([*(part.matrix for part in parts), *shifts])
    roundoff = np.max([part.roundoff for part in parts], axis=0)
    unbounded = np.append(unbounded, np.zeros(count, dtype=bool))
    return Projection(last.center, matrix, program, roundoff, unbounded=unbounded).rescaled()


def _of_size_one(A: Array, b: Array) -> tuple[Array, Array]:
    """The same rows with no offset above 1, since the offsets become entries of the hull's rows."""
    sizes = np.maximum(np.abs(b), 1.0)
    return A / sizes[:, None], b / sizes


def _nesting(form: Form) -> int:
    """How many hulls lie within one another in this description."""
    if isinstance(form, Sum):
        return max(map(_nesting, form.terms))
    return form.nesting if isinstance(form, HullOfSets) else 0


class HullOfSets(Form):
    """The hull of bounded, non-empty terms. Its support is the largest of theirs, at any size."""

    def __init__(self, terms: Sequence[Form]) -> None:
        self.terms: list[Form] = []
        for term in terms:
            if isinstance(term, HullOfSets):
                self.terms += term.terms
            elif isinstance(term, Sum) and _nesting(term) >= _DEEPEST_NESTING:
                # A hull plus a set is the hull of each of its terms plus that set.
                *others, deepest = sorted(term.terms, key=_nesting)
                assert isinstance(deepest, HullOfSets)
                self.terms += [Sum([part, *others]) for part in deepest.terms]
            else:
                self.terms.append(term)
        self.terms = without_repeats(self.terms)
        self.nesting: int = 1 + max(map(_nesting, self.terms))
        limits.require_few_terms(len(self.terms), "hull")
        self.dim = terms[0].dim
        # The points that LPs find carry the round-off of the data that describe the set.
        known_to = [(t.scale if isinstance(t, Projection) else t).roundoff for t in terms]
        self.roundoff = np.max(known_to, axis=0)

    @property
    def is_empty(self) -> bool:
        return False

    @property
    def is_bounded(self) -> bool:
        return True

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        values, corners = np.full(len(directions), -np.inf), np.empty(directions.shape)
        for term in checked(self.terms):
            reach, found = term.maximize(directions)
            better = reach > values
            values[better], corners[better] = reach[better], found[better]
        return values, corners

    def contains(self, points: Array) -> Mask:
        if "points" in self.__dict__ or self.facet_estimate() <= 20 * len(points):
            return self.points.contains(points)
        return contains_by_support(self, points)

    def image(self, matrix: Array, shift: Array) -> HullOfSets:
        return HullOfSets(
            [ready_for_maps(term).image(matrix, shift) for term in checked(self.terms)]
        )

    def shifted(self, shift: Array, roundoff: Array | float = 0.0) -> HullOfSets:
        return HullOfSets([term.shifted(shift, roundoff) for term in checked(self.terms)])

    @cached_property
    def points(self) -> Points:
        work = f"Listing the corners of a hull of {len(self.terms)} sets in {self.dim} dimensions"
        limits.require("vertices", self.vertex_estimate(), work, limits.WITHOUT_LISTING)
        with budget(work, limits.WITHOUT_LISTING):
            corners = [term.points for term in checked(self.terms)]
            roundoff = np.max([part.roundoff for part in corners], axis=0)
            return Points(np.vstack([part.V for part in corners]), roundoff=roundoff).points

    @property
    def halfspaces(self) -> Halfspaces:
        return self.points.halfspaces

    @cached_property
    def projection(self) -> Projection:
        return implicit_hull([term.projection for term in checked(self.terms)])

    def vertex_estimate(self) -> int:
        if "points" in self.__dict__:
            return len(self.points.V)
        return sum(term.vertex_estimate() for term in checked(self.terms))

    def facet_estimate(self) -> int:
        return limits.hull_size(self.vertex_estimate(), self.dim)

    def describe(self) -> str:
        return f"hull of {len(self.terms)} sets"
