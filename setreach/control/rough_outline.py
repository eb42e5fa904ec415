"""The outline of a large implicit set, only as accurately as a picture needs it."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..numerics import interior_point
from ..numerics.arrays import Array, Indices, unit_rows
from ..numerics.lp import Program
from ..numerics.tolerance import DRAWN_VERTEX_GAP
from ..sets import Polytope
from ..sets.forms import Oracle
from ..sets.forms.projection_methods import trace_outline

# Each vertex is within the first share of X of the true edge. Tracing stops once no facet is more
# than the second share of the set's half-width short.
_VERTEX_GAP, _FACET_GAP = DRAWN_VERTEX_GAP, 1e-2
# Past this `drawing_cost`, exact LPs are too slow for a picture, and it gets fewer facets too.
_MOST_EXACT_COST, _FEW_FACETS = 3_000_000, 20


def drawn_outline(
    cost: int, program: Callable[[], Program], dims: Indices, center: Array, units: Array
) -> Polytope | None:
    """A rough projection of the set center + units y, or None if the exact one is quick enough."""
    if cost <= _MOST_EXACT_COST:
        return None
    facets = _FEW_FACETS if cost > 30 * _MOST_EXACT_COST else 3 * _FEW_FACETS
    vertices = _traced_vertices(program(), dims, facets)
    return Polytope.from_vertices(center[dims] + units[dims] * vertices)


def _traced_vertices(program: Program, dims: Indices, most_facets: int) -> Array:
    """Vertices just inside the projection on `dims` of a program that holds 0 in its interior.

    Every iterate of an interior-point method is feasible, so it can stop long before the optimum,
    which is where an exact solver spends nearly all of its time.
    """
    above = program.upper < np.inf
    below = program.lower > -np.inf
    rows = interior_point.DenseRows(program.A, above, below)
    b = np.append(program.upper[above], -program.lower[below])
    origin = np.zeros(program.size)

    def farthest(cost: Array) -> Array:
        found = interior_point.maximize(rows, b, origin, cost, _VERTEX_GAP)
        return program.maximize(cost).point if found is None else found[0]

    def maximize(directions: Array) -> tuple[Array, Array]:
        points = np.array([farthest(cost) for cost in unit_rows(directions)[0]])
        return np.einsum("ij,ij->i", directions, points), points

    plans = Oracle(program.size, maximize)
    projection = plans.image(np.eye(program.size)[dims], np.zeros(len(dims)))
    return trace_outline(projection, _FACET_GAP, most_facets)[0]
