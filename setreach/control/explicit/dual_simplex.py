"""Many small LPs over many polyhedra at once, by the dual simplex method.

Critical regions can be far thinner than the tolerance of any general solver. Each step of the dual
method proves an upper bound, so an LP that round-off keeps from ending still gives a safe answer.
Stepping a batch of regions together is about seven times as fast as taking them one by one.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...errors import SolverError
from ...numerics.arrays import Array, Indices, Mask
from ...numerics.tolerance import (
    DECISIVE,
    NEGLIGIBLE,
    RELATIVE,
    ROUNDOFF,
    SECOND_COST_WEIGHT,
    SOLVER,
)
from ...runtime.budget import check_budget

TOUCHING = NEGLIGIBLE / 10
"""Rows that come this close, as a share of the numbers involved, may touch."""

BATCH_ENTRIES = 2_000_000
"""The arrays of one batch of LPs have about this many entries."""

# A row that is broken at infinity counts as broken by this many times its slope.
_AT_INFINITY = 1e60
_NEARBY = 100.0  # the half-width of the box in which a Chebyshev centre is preferred


class Polyhedra(NamedTuple):
    """Polyhedron i is A[i] p <= b[i], with unit rows. It lies in a box that may be infinite."""

    A: Array
    b: Array
    lower: Array
    upper: Array

    def pick(self, chosen: Mask) -> Polyhedra:
        return Polyhedra(*(array[chosen] for array in self))


def maximize(
    sets: Polyhedra, costs: Array, enough: Array | None = None, without: Indices | None = None
) -> tuple[Array, Array]:
    """An upper bound on costs[i, k] . p over polyhedron i, and the point at which the LP ended.

    LP (i, k) ignores row without[k]. It ends as soon as its bound is clearly below enough[i, k],
    and the bound is then given as -inf. A zero cost asks for nothing.
    """
    dim = costs.shape[2]
    bounds = np.full(costs.shape[:2], np.inf)
    points = np.zeros(costs.shape)
    goals = -bounds if enough is None else enough
    bounds[~costs.any(axis=2)] = -np.inf
    i, k = np.nonzero(bounds > 0)

    # Each LP starts at the best vertex of the box. An infinite side is at a symbolic big M: a point
    # is near + M far, and the right-hand side of each row in the basis has those two parts too.
    signs = np.where(costs[i, k] < 0, -1.0, 1.0)
    start = np.where(signs < 0, -sets.lower[i], sets.upper[i])
    basis = signs[:, :, None] * np.eye(dim)
    rhs = np.stack([np.where(np.isinf(start), 0.0, start), np.isinf(start)], axis=2)
    # A second, generic cost breaks ties in the ratio test, which prevents cycling.
    both_costs = np.stack([costs[i, k], signs * np.sqrt(np.arange(2.0, dim + 2))], axis=1)

    for _ in range(50 + 20 * dim):
        check_budget()
        if not len(i):
            break
        inverse = _inverted(basis)
        vertex = inverse @ rhs
        vertex += inverse @ (rhs - basis @ vertex)  # one step of iterative refinement
        near, far = vertex.transpose(2, 0, 1)
        far /= np.maximum(np.abs(far).max(axis=1, keepdims=True), 1.0)
        duals, tie_break_duals = (both_costs @ inverse).transpose(1, 0, 2)
        size = 1 + np.abs(near).max(axis=1)
        total = np.abs(duals).sum(axis=1)

        # Weak duality: a basis with multipliers that are not negative bounds the optimum.
        value, growth = np.einsum("ld,ldc->cl", both_costs[:, 0], vertex)
        is_proven = (growth <= SOLVER) & (duals.min(axis=1) >= -RELATIVE)
        proven = np.where(is_proven, value + ROUNDOFF * total * size, np.inf)
        is_settled = proven < goals[i, k] - TOUCHING * size
        bounds[i, k] = np.where(is_settled, -np.inf, np.minimum(bounds[i, k], proven))

        each = np.arange(len(i))
        A = sets.A[i]
        excess = (A @ near[:, :, None])[:, :, 0] - sets.b[i]
        if without is not None:
            excess[each, without[k]] = -np.inf
        points[i, k] = near
        if far.any():
            slopes = (A @ far[:, :, None])[:, :, 0]
            if without is not None:
                slopes[each, without[k]] = 0.0
            # The point that is reported has an M large enough to meet the rows and pass `enough`.
            entry = (excess / np.where(slopes < -SOLVER, -slopes, 1.0)).max(
                axis=1, where=slopes < -SOLVER, initial=0.0
            )
            passing = (goals[i, k] + size - value) / np.maximum(growth, SOLVER)
            points[i, k] += np.maximum(entry, np.where(growth > SOLVER, passing, 0))[:, None] * far
            excess = np.where(np.abs(slopes) > SOLVER, _AT_INFINITY * slopes, excess)

        # The most violated row enters the basis, and the ratio test picks the one that leaves.
        entering = excess.argmax(axis=1)
        row = A[each, entering]
        pivots = (row[:, None] @ inverse)[:, 0]
        may_leave = pivots > SOLVER * np.abs(pivots).max(axis=1, keepdims=True)
        weights = np.where(duals > ROUNDOFF * total[:, None], duals, 0.0)
        weights += SECOND_COST_WEIGHT * np.maximum(tie_break_duals, DECISIVE)
        ratios = np.divide(weights, pivots, out=np.full(pivots.shape, np.inf), where=may_leave)
        leaving = ratios.argmin(axis=1)
        basis[each, leaving] = row
        rhs[each, leaving, 0] = sets.b[i, entering]
        rhs[each, leaving, 1] = 0.0

        goes_on = ~is_settled & (excess[each, entering] > ROUNDOFF * size) & may_leave.any(axis=1)
        i, k, basis, rhs, both_costs = (a[goes_on] for a in (i, k, basis, rhs, both_costs))
    return bounds, points


def _inverted(bases: Array) -> Array:
    try:
        return np.linalg.inv(bases).astype(float, copy=False)
    except np.linalg.LinAlgError:
        raise SolverError(
            "A region has facets that are parallel to within round-off: use a shorter horizon."
        ) from None


def chebyshev_balls(sets: Polyhedra) -> tuple[Mask, Array, Array]:
    """Which polyhedra may have a point; and the centre and radius of a ball in each, of up to 1."""
    exists, centers, radii = _chebyshev_balls(sets)
    # A long strip has balls everywhere, and round-off is least for one near the origin.
    is_far = exists & (np.abs(centers).max(axis=1) > _NEARBY)
    if is_far.any():
        far = sets.pick(is_far)
        count, dim = centers[is_far].shape
        walls = np.tile(np.vstack([np.eye(dim), -np.eye(dim)]), (count, 1, 1))
        A = np.hstack([far.A, walls])
        b = np.hstack([far.b, np.full((count, 2 * dim), _NEARBY)])
        _, near_centers, near_radii = _chebyshev_balls(far._replace(A=A, b=b))
        is_better = near_radii > RELATIVE
        moved = np.flatnonzero(is_far)[is_better]
        centers[moved] = near_centers[is_better]
        radii[moved] = near_radii[is_better]
    return exists, centers, radii


def _chebyshev_balls(sets: Polyhedra) -> tuple[Mask, Array, Array]:
    count, _, dim = sets.A.shape
    ones = np.ones((count, 1))
    A = np.zeros((*sets.b.shape, dim + 1))
    A[:, :, :dim] = sets.A
    A[:, :, dim] = sets.A.any(axis=2)
    lifted = Polyhedra(A, sets.b, np.hstack([sets.lower, -ones]), np.hstack([sets.upper, ones]))
    bounds, points = maximize(lifted, np.tile(np.eye(dim + 1)[dim], (count, 1, 1)), 0 * ones)
    centers = points[:, 0, :dim]
    radii = (sets.b - (sets.A @ centers[:, :, None])[:, :, 0]).min(axis=1)
    return bounds[:, 0] > -np.inf, centers, radii


def facet_rows(sets: Polyhedra, centers: Array) -> list[tuple[Indices, Array]]:
    """For each polyhedron, the rows not proven redundant, and a point beyond each alone."""
    count, _, dim = sets.A.shape
    # Loosening keeps the LPs feasible where a polyhedron has no thickness.
    size = 1 + np.abs(centers).max(axis=1, keepdims=True)
    loose = sets._replace(b=sets.b + 2 * TOUCHING * size)
    axes = np.tile(np.vstack([np.eye(dim), -np.eye(dim)]), (count, 1, 1))
    reach = maximize(loose, axes)[0]
    reach += DECISIVE * (1 + np.abs(reach))
    is_open = np.isinf(reach)
    parts = np.maximum(np.concatenate([sets.A, -sets.A], axis=2), 0.0)
    highest = (parts @ np.where(is_open, 0.0, reach)[:, :, None])[:, :, 0]
    is_near = (highest >= sets.b) | ((parts @ is_open[:, :, None])[:, :, 0] > SOLVER)

    # Most rows miss the bounding box. The others are moved to the front, and get an LP each.
    width = max(1, int(is_near.sum(axis=1).max()))
    order = np.argsort(~is_near, axis=1, kind="stable")[:, :width]
    chosen = np.arange(count)[:, None], order
    A = sets.A[chosen]
    b = sets.b[chosen]
    A[~is_near[chosen]] = 0.0
    # A wider box leaves room beyond the facets that lie on the bounding box.
    spare = np.nan_to_num(reach[:, :dim] + reach[:, dim:], posinf=1.0) / 8
    box = -reach[:, dim:] - spare, reach[:, :dim] + spare
    near = Polyhedra(A, np.where(is_near[chosen], loose.b[chosen], 1.0), *box)
    touches = np.zeros(b.shape, dtype=bool)
    beyond = np.zeros(A.shape)
    step = max(1, BATCH_ENTRIES // (count * max(width, dim) * dim))
    for rows in np.split(np.arange(width), np.arange(step, width, step)):
        bounds, beyond[:, rows] = maximize(near, A[:, rows], b[:, rows], rows)
        touches[:, rows] = bounds > -np.inf
    return [(order[i, touches[i]], beyond[i, touches[i]]) for i in range(count)]
