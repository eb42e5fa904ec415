"""A piecewise affine law along a line or in a plane of the states, for pictures."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ....errors import DataError
from ....numerics.arrays import Array
from ....numerics.budget import checked
from ....numerics.tolerance import DECISIVE, FEASIBILITY_TOLERANCE, NEGLIGIBLE
from ...sizes import GENEROUS
from ..qp import Planner
from .table import Table

# Where the domain is as good as unbounded, the picture shows a vertex of each region that has one
# within this many state sizes. If none has, it goes this far out.
_WIDEST_VIEW, _OPEN_VIEW = 30.0, 3.0


class Section(NamedTuple):
    """The regions that the line or the plane meets, in the user's units."""

    vertices: list[Array]
    """The ends of each interval, or the vertices of each polygon in order."""
    inputs: list[Array]
    """The inputs at those vertices."""
    through: Array
    """A state in the section."""
    is_cut: bool
    """Whether the domain goes on beyond what is shown."""

    @classmethod
    def of(
        cls, table: Table, planner: Planner, dims: list[int], through: Array, seen: Array
    ) -> Section:
        """The section along `dims`. If it has to be cut, it still covers the points `seen`."""
        center = planner.center[dims]
        units = planner.units[dims]
        fixed = (through - planner.center) / planner.units
        fixed[dims] = 0.0

        def restricted(rows: Array) -> Array:
            return np.column_stack([rows[:, dims], rows[:, -1] - rows[:, :-1] @ fixed])

        edges = restricted(table.edges)
        everything = _box(np.full((2, len(dims)), 2 * GENEROUS))
        whole = _clipped(everything, edges)
        if not len(whole):
            raise DataError("This section misses the domain: pass a state in the domain as `at`.")
        reach = np.array([(-whole).max(axis=0), whole.max(axis=0)])
        is_open = reach > GENEROUS
        shown = np.zeros(len(dims))
        for rows in checked(table.regions() if is_open.any() else []):
            piece = np.abs(_clipped(everything, restricted(rows)))
            if len(piece) and (distances := piece.max(axis=1)).min() <= _WIDEST_VIEW:
                shown = np.maximum(shown, piece[distances.argmin()])
        shown = np.where(shown > DECISIVE, 1.5 * shown, _OPEN_VIEW)
        shown = np.fmax.reduce(np.vstack([shown, 1.1 * np.abs(seen - center) / units]))
        nearest = np.maximum(-reach[::-1], 0.0)
        reach = np.where(is_open, np.maximum(1.5 * nearest, shown), reach)
        frame = _box(reach)

        vertices = []
        inputs = []
        drawn = set()
        for rows, law in checked(zip(table.regions(), table.laws, strict=True)):
            piece = _clipped(frame, restricted(rows))
            # A section along a facet meets the regions on both sides in the same piece.
            key = (piece / np.ptp(frame, axis=0)).round(6) + 0.0
            name = frozenset(map(tuple, key.tolist()))
            if len(name) > len(dims) and name not in drawn:
                drawn.add(name)
                scaled = piece @ law[:, dims].T + law[:, :-1] @ fixed + law[:, -1]
                vertices.append(center + units * piece)
                inputs.append(planner.steady_input + planner.radius * scaled)
        if not vertices:
            raise DataError("This section only grazes the domain: pass another state as `at`.")
        return cls(vertices, inputs, through, bool(is_open.any()))

    def bands(self, number: int, levels: Array) -> list[Array]:
        """The polygons, cut where this input passes a level. It is each vertex's last entry."""
        pieces = []
        for vertices, inputs in zip(self.vertices, self.inputs, strict=True):
            # As a share of the levels' range, the input is of size 1 in any units.
            heights = (inputs[:, number] - levels[0]) / np.ptp(levels)
            marks = (levels - levels[0]) / np.ptp(levels)
            crossed = marks[(marks > heights.min() + DECISIVE) & (marks < heights.max() - DECISIVE)]
            rest = np.column_stack([vertices, heights])
            for mark in crossed.tolist():
                pieces.append(_below(rest, rest[:, 2] - mark))
                rest = _below(rest, mark - rest[:, 2])
            pieces.append(rest)
        return [piece * [1, 1, np.ptp(levels)] + [0, 0, levels[0]] for piece in pieces]


Sectioning: TypeAlias = Callable[[list[int], ArrayLike | None, Array], Section]
"""From the states to draw, a state to pass through and points to cover, to the section."""


def _box(reach: Array) -> Array:
    """The vertices of the interval or the rectangle from -reach[0] to reach[1]."""
    lower = -reach[0]
    upper = reach[1]
    if len(lower) == 1:
        return np.array([lower, upper])
    return np.array([lower, [upper[0], lower[1]], upper, [lower[0], upper[1]]])


def _clipped(vertices: Array, rows: Array) -> Array:
    """What the rows leave of an interval or a convex polygon."""
    # A row that is constant in the section must not be broken by round-off alone.
    is_constant = np.abs(rows[:, :-1]).max(axis=1) <= NEGLIGIBLE
    A = rows[:, :-1]
    b = rows[:, -1] + np.where(is_constant, FEASIBILITY_TOLERANCE, 0.0)
    for _ in range(len(rows)):
        excess = vertices @ A.T - b
        heights = excess[:, excess.max(axis=0).argmax()]
        if heights.max() <= NEGLIGIBLE * np.abs(vertices).max():
            break
        if heights.min() > 0:
            return vertices[:0]
        vertices = _below(vertices, heights)
    return vertices


def _below(vertices: Array, heights: Array) -> Array:
    """The part on which an affine function, with these values at the vertices, is at most 0."""
    kept = []
    for i, (vertex, height) in enumerate(zip(vertices, heights, strict=True)):
        before = heights[i - 1]
        if (before > 0) != (height > 0) and (i or vertices.shape[1] > 1):
            kept.append(vertex + height / (height - before) * (vertices[i - 1] - vertex))
        if height <= 0:
            kept.append(vertex)
    return np.array(kept)
