"""Control allocation in an explicit law. It is piecewise affine too, and so splits each region."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import combinations

import numpy as np

from ....numerics.arrays import Array, row_norms
from ....numerics.budget import checked
from ....numerics.tolerance import ACCEPTED, FEASIBILITY_TOLERANCE, RELATIVE
from ....sets import Polytope, form_of
from ...design.redundant_inputs import Allocation
from ...sizes import GENEROUS
from ..qp import Planner
from .critical import LeastDistance
from .dual_simplex import chebyshev_balls, facet_rows
from .partition import in_state_box
from .table import Table


def allocated_table(table: Table, planner: Planner, allocation: Allocation) -> Table:
    """The table of the inputs that are applied, from that of the planned ones."""
    pieces = list(_pieces(allocation))
    rest = np.outer(planner.steady_input / planner.radius, np.eye(table.dim + 1)[-1])
    inside = _generic_input(planner)
    regions, laws = [], []
    for region, law in checked(zip(table.regions(), table.laws, strict=True)):
        planned = np.vstack([law + rest, np.eye(table.dim + 1)[-1]])
        cuts = [(_on_state(rows, planned, inside), shift) for rows, shift in pieces]
        parts = [(np.vstack([region, rows]), shift) for rows, shift in cuts if rows is not None]
        stacked = np.array([rows for rows, _ in parts])
        sets = in_state_box(stacked[:, :, :-1], stacked[:, :, -1], planner)
        _, centers, radii = chebyshev_balls(sets)
        is_solid = (radii > ACCEPTED) | (radii == radii.max())
        touching = facet_rows(sets.pick(is_solid), centers[is_solid])
        for i, (facets, _) in zip(np.flatnonzero(is_solid), touching, strict=True):
            regions.append(stacked[i, facets] if len(facets) else region)
            applied = law + parts[i][1] @ planned
            # An input that is off must have no slope, or it would drift in an unbounded region.
            slopes = applied[:, :-1]
            slopes[np.abs(slopes) <= RELATIVE * np.abs(law[:, :-1]).max(axis=0)] = 0.0
            laws.append(applied)
    return Table.of(regions, np.array(laws), table.edges)


def _pieces(allocation: Allocation) -> Iterator[tuple[Array, Array]]:
    """Where rows [v; 1] <= 0, the allocation adds shift [v; 1] to the planned input v."""
    qp, idle = allocation.qp, allocation.idle
    problem = LeastDistance(qp, 0.0)
    for count in range(idle.shape[1] + 1):
        for active in checked(combinations(range(len(problem.G)), count)):
            if (found := problem.region(active)) is not None:
                shift = np.pad(qp.best, ((0, 0), (0, 1))) + qp.root @ found.step
                yield np.column_stack([found.A, -found.b]), idle @ shift


def _generic_input(planner: Planner) -> Array:
    """[v; 1] for a v inside U that lies on the boundary of no piece."""
    frame = form_of(Polytope(*planner.model.problem.scaled_input_rows)).frame
    nudge = np.random.default_rng(0).uniform(-1, 1, planner.model.m) / GENEROUS
    return np.append(frame.origin + nudge, 1.0)


def _on_state(rows: Array, planned: Array, inside: Array) -> Array | None:
    """The rows of a piece as unit rows [a, b] on the state; None if no state meets them.

    A saturated input may stay on the boundary between pieces. It then belongs to the one on the
    side of `inside`, so that no two regions overlap.
    """
    A = rows @ planned[:, :-1]
    b = -rows @ planned[:, -1]
    lengths = row_norms(A)
    is_constant = lengths <= RELATIVE * np.abs(planned[:, :-1]).max()
    is_met = np.where(np.abs(b) <= FEASIBILITY_TOLERANCE, rows @ inside <= 0, b > 0)
    if not is_met[is_constant].all():
        return None
    lengths[is_constant] = np.inf
    return np.column_stack([A / lengths[:, None], np.where(is_constant, 1.0, b / lengths)])
