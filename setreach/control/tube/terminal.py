"""The terminal set of a tube: the largest invariant one, or the check of a given one."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ...errors import LimitError, SolverError
from ...numerics import limits
from ...numerics.arrays import Array, Mask, unit_rows
from ...numerics.budget import Progress
from ...numerics.program import Program
from ...numerics.tolerance import ACCEPTED, DECISIVE, RELATIVE
from ...reachability.feedback import powers
from ...sets import ConvexSet, form_of
from .scaled import ScaledProblem
from .tail import Tail

# LPs look for rows that can be dropped at steps that lie this factor apart.
_CHECK_GROWTH = 1.5
# Up to this many products, one LP for each row of the result is quick.
_MOST_PRUNING_WORK = 3e7
_MANY_STATES, _PROBES = 12, 4
_MOST_STATES_FOR_PRE = 4
_MOST_ROWS_WITH_TAIL = 3000


def largest_invariant_set(
    model: ScaledProblem,
    K: Array,
    basis: Array,
    steady_bounds: Array,
    tail: Tail,
    progress: Progress,
) -> tuple[Array, Array]:
    """Rows on (e, θ, η) from which the gain keeps the constraints (Kolmanovsky and Gilbert, 1998).

    The steady pair is `basis` θ, and e is the state's distance from it. With tracking, θ is any
    that meets the rows within `steady_bounds` (Limon et al., 2008). Without, `basis` has no column.
    The `tail` corrects the gain, from η. Each constraint is followed into the future until the rows
    so far imply it.
    """
    n, order, on_steady = model.n, len(tail.loop), model.rows @ basis
    on_state = np.hstack([model.closed_rows(K), model.rows[:, n:] @ tail.gain])
    loop = np.block(
        [[model.A - model.B @ K, model.B @ tail.gain], [np.zeros((order, n)), tail.loop]]
    )
    tracking = bool(basis.size)
    kept = (
        [np.column_stack([0 * on_state[:, :n], on_steady, 0 * on_state[:, n:], steady_bounds])]
        if tracking
        else []
    )
    at_rest = steady_bounds if tracking else 0 * steady_bounds
    box = np.append(model.farthest * (2 if tracking else 1), np.full(order, np.inf))
    reserve, margin = model.margins
    is_free, bounds = np.isinf(box), model.bounds - reserve
    alive, next_check = np.arange(len(bounds)), 1
    for step, power in enumerate(powers(loop)):
        later = on_state[alive] @ power
        rows = np.hstack([later[:, :n], on_steady[alive], later[:, n:]])
        if (bounds[alive] <= 0).any():
            raise model.problem.infeasible("No invariant set was found around the set point.")
        if step:
            needed = np.abs(later) @ np.where(is_free, 0.0, box) + at_rest[alive] > bounds[alive]
            needed |= later[:, is_free].any(axis=1)
            if step >= next_check and needed.any():
                needed[needed] = _may_cut(np.vstack(kept), rows[needed], bounds[alive][needed])
                next_check = int(step * _CHECK_GROWTH) + 1
            alive, rows = alive[needed], rows[needed]
            if not len(alive):
                break
        kept.append(np.column_stack([rows, bounds[alive]]))
        bounds[alive] -= model.support(rows[:, :n]) + margin
        progress.advance()
        if order and sum(map(len, kept)) > _MOST_ROWS_WITH_TAIL:
            raise LimitError("The terminal set has too many rows with this tail.")
    stacked = np.vstack(kept)
    stacked = stacked[stacked[:, :-1].any(axis=1)]
    if len(stacked) * stacked.size <= _MOST_PRUNING_WORK and n <= _MANY_STATES:
        # Rows that stay clear of the set can all go at once.
        stacked = stacked[reach_of_rows(stacked, stacked[:, :-1]) > stacked[:, -1] * (1 - DECISIVE)]
    return np.ascontiguousarray(stacked[:, :-1]), stacked[:, -1].copy()


def reach_of_rows(stacked: Array, directions: Array) -> Array:
    """At least the support of the set with these rows and bounds, which holds the origin."""
    rows, lengths = unit_rows(stacked[:, :-1])
    free = np.full(rows.shape[1], np.inf)
    paired = Program.paired(rows, stacked[:, -1] / lengths, -free, free)
    with suppress(SolverError):
        values = Program(paired.A, paired.upper, paired.lower).maximize_each(directions)[0]
        return np.where(values > -np.inf, values + ACCEPTED * np.abs(values), np.inf)
    return np.full(len(directions), np.inf)


def _may_cut(stacked: Array, rows: Array, bounds: Array) -> Mask:
    """False for the rows that the stacked ones are shown to imply."""
    work = f"Comparing {len(rows):,} rows of a terminal set with {len(stacked):,} others"
    cheaper = "pass a set with fewer facets as X, such as X.to_polytope().inner_zonotope()"
    limits.require("entries", len(rows) * len(stacked), work, cheaper)
    if rows.shape[1] > _MANY_STATES and len(rows) > _PROBES:
        # Large LPs are slow, and rows tend to die out together. So a few are tried first.
        some = np.linspace(0, len(rows) - 1, _PROBES).astype(int)
        if (reach_of_rows(stacked, rows[some]) > bounds[some]).sum() > _PROBES // 2:
            return np.ones(len(rows), dtype=bool)
    return reach_of_rows(stacked, rows) > bounds


def rows_of(model: ScaledProblem, terminal: ConvexSet) -> tuple[Array, Array]:
    """A given terminal set as unit rows on the scaled state."""
    form = form_of(terminal)
    if form.is_polyhedral:
        work, cheaper = "A terminal set of this size", "leave out `terminal` to have one found"
        limits.require("facets", 10 * form.facet_estimate(), work, cheaper)
    H, b = form.halfspaces.inequalities
    rows, lengths = unit_rows(H * model.units)
    return rows, (b - H @ model.problem.setpoint) / lengths


def is_invariant(model: ScaledProblem, K: Array, terminal: ConvexSet) -> bool:
    """Whether the gain keeps the state in `terminal` and X, and the input in U."""
    (rows, bounds), form = rows_of(model, terminal), form_of(terminal)

    def holds(directions: Array, most: Array) -> bool:
        normals = directions / model.units
        reach = form.support(normals) - normals @ model.problem.setpoint
        return bool((reach <= most + 2 * RELATIVE).all())

    return holds(model.closed_rows(K), model.bounds) and holds(
        rows @ (model.A - model.B @ K), bounds - model.support(rows)
    )


def is_control_invariant(model: ScaledProblem, terminal: ConvexSet) -> bool:
    """Whether nothing disturbs the plant, and some input keeps each state in `terminal` and X."""
    problem = model.problem
    if model.error.any() or problem.disturbance_radius.any() or model.n > _MOST_STATES_FOR_PRE:
        return False
    with suppress(LimitError):
        return terminal <= problem.system.pre(terminal, problem.U, problem.X)
    return False
