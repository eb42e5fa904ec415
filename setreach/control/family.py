"""A controller's guarantee, in the terms that simulation, verification and plots work with."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

import numpy as np

from ..numerics import interior_point
from ..numerics.arrays import Array, Indices, unit_rows
from ..numerics.lp import Program
from ..numerics.tolerance import DRAWN_VERTEX_GAP
from ..sets import ConvexSet, Polytope
from ..sets.forms import Oracle
from ..sets.forms.projection_methods import trace_outline
from .filter import SafetyFilter


class Family(ABC):
    """Sets T^0, T^1, ... and a law that takes each into the one before it.

    The set at `terminal_index` is the exception: the law keeps the state there.
    """

    sets: Sequence[ConvexSet]
    terminal_index: int = 0

    augmented: Sequence[ConvexSet | None] = ()
    """Entry j holds the pairs (x, u) that the law chooses from on its way into T^(j-1)."""

    lists_vertices = False
    """Whether the sets' vertices can be listed, so that `verify` can try `move` at all of them."""

    @property
    def has_index(self) -> bool:
        """Whether there are several sets, so that it is worth saying which one a state is in."""
        return len(self.sets) > 1

    @property
    def boxes_model_error(self) -> bool:
        """Whether the sets allow for a box around the model error, and not just for each model.

        Sets that stay implicit are those of a tube, which does.
        """
        return not self.lists_vertices

    @abstractmethod
    def step(self, x: Array) -> tuple[int, Array] | None:
        """The index of the state's set and the input; None if no input can be guaranteed."""

    def move(self, x: Array, j: int) -> Array | None:
        """The input that the law of T^j gives, even if x also lies in an earlier set."""
        found = self.step(x)
        return None if found is None else found[1]

    def safety_filter(self) -> SafetyFilter | None:
        """The filter of a domain whose facets are not listed; None if they can be."""
        return None

    def landmarks(self) -> dict[str, ConvexSet]:
        """Further sets to draw over the domain, by name."""
        return {}

    def drawing_cost(self, j: int) -> int:
        """About how many operations one point of the outline of T^j takes; 0 if hardly any."""
        return 0

    def outline(self, j: int, dims: Indices) -> ConvexSet:
        """The projection of T^j on `dims`, or a set just inside it that is quicker to draw."""
        region = self.sets[j]
        return region if dims.tolist() == list(range(region.dim)) else region[dims]


class SingleSet(Family):
    """The guarantee of a controller that counts no steps: the state never leaves its domain."""

    boxes_model_error = False

    def __init__(self, domain: ConvexSet, law: Callable[[Array], Array | None]) -> None:
        self.sets = (domain,)
        self._law = law

    def step(self, x: Array) -> tuple[int, Array] | None:
        u = self._law(x)
        return None if u is None else (0, u)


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
