"""Many LPs over one polytope in few dimensions, by a dual simplex method that steps them together.

It resumes after rows are added, and does not slow down where a cost is nearly a row's normal, as
proximal methods do. Both are the rule when a projection is traced with cutting planes. Where some
vertices are known already, the primal method first climbs from the best of them.
"""

from __future__ import annotations

from contextlib import suppress
from typing import NamedTuple

import numpy as np

from ..runtime.budget import check_budget
from .arrays import Array, Indices, Mask, chunks
from .tolerance import NEGLIGIBLE, RELATIVE, SOLVER

_FAR = 1e7  # the half-width of an artificial box, which gives each LP its first vertex


class Vertices(NamedTuple):
    """Vertices of a polytope, and for each the numbers of the rows that meet in it."""

    points: Array
    bases: Indices


class Simplex:
    """Maximises each row of `costs` over {y : A y <= b} of size about 1."""

    def __init__(self, costs: Array) -> None:
        lengths = np.abs(costs).max(axis=1, keepdims=True, initial=0.0)
        self._costs = costs / np.where(lengths > 0, lengths, 1.0)
        self._dim = costs.shape[1]
        self.bases: Indices = np.arange(self._dim) + self._dim * (costs < 0)

    def climb_from(self, known: Vertices, A: Array, b: Array) -> None:
        """Move each LP to its best vertex, along the edges from the best of the `known` ones.

        This only gives `solve` a start, which it checks. An LP that goes astray keeps its old one.
        """
        rows, offsets = self._boxed(A, b)
        for part in chunks(len(self._costs), max(len(b), len(known.points))):
            costs = self._costs[part]
            bases = known.bases[costs.dot(known.points.T).argmax(axis=1)]
            with suppress(np.linalg.LinAlgError):
                is_best = _primal_steps(rows, offsets, bases, costs[:, None, :])
                self.bases[part][is_best] = bases[is_best]

    def solve(self, A: Array, b: Array, chosen: Indices) -> tuple[Array, Mask]:
        """Points for the chosen costs, and which of them are proven optimal.

        The others met an empty or unbounded set, or round-off. Between calls, rows may be appended
        but not changed.
        """
        if not (self._dim and len(chosen)):
            return np.empty((len(chosen), self._dim)), np.zeros(len(chosen), dtype=bool)
        parts = [self._solve(A, b, chosen[part]) for part in chunks(len(chosen), len(b))]
        return np.vstack([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def _boxed(self, A: Array, b: Array) -> tuple[Array, Array]:
        axes = np.eye(self._dim)
        return np.vstack([axes, -axes, A]), np.append(np.full(2 * self._dim, _FAR), b)

    def _solve(self, A: Array, b: Array, chosen: Indices) -> tuple[Array, Mask]:
        rows, offsets = self._boxed(A, b)
        bases = self.bases[chosen]
        costs = self._costs[chosen, None, :]
        moving = np.arange(len(chosen))
        try:
            for _ in range(20 * self._dim + 20):
                check_budget()
                bases[moving], goes_on = _dual_step(rows, offsets, bases[moving], costs[moving])
                moving = moving[goes_on]
                if not len(moving):
                    break
            self.bases[chosen] = bases
            return _proof(rows, offsets, bases, costs)
        except np.linalg.LinAlgError:
            return np.empty((len(chosen), self._dim)), np.zeros(len(chosen), dtype=bool)


def _primal_steps(rows: Array, offsets: Array, bases: Indices, costs: Array) -> Mask:
    """Steps of the primal method, made in `bases`. Returns where no edge rises any more."""
    moving = np.arange(len(bases))
    is_best = np.zeros(len(bases), dtype=bool)
    for _ in range(6 * bases.shape[1]):
        check_budget()
        # The edge that leaves row j of a basis, and stays on the others, is column j of this.
        edges = -np.linalg.inv(rows.take(bases[moving], axis=0))
        slopes = (costs[moving] @ edges)[:, 0] / np.sqrt(np.einsum("kij,kij->kj", edges, edges))
        rises = slopes.max(axis=1) > NEGLIGIBLE / 10
        is_best[moving] = ~rises
        moving = moving[rises]
        edges = edges[rises]
        steepest = slopes[rises].argmax(axis=1)
        if not len(moving):
            break
        each = np.arange(len(moving))
        own = bases[moving]
        slack = (edges @ offsets[own, None])[:, :, 0].dot(rows.T) + offsets
        rates = edges[each, :, steepest].dot(rows.T) / np.maximum(slack, NEGLIGIBLE)
        rates[each[:, None], own] = 0.0
        bases[moving, steepest] = rates.argmax(axis=1)
    return is_best


def _vertices(rows: Array, offsets: Array, bases: Indices) -> tuple[Array, Array, Array]:
    """The rows of each basis, their inverse, and the point in which they meet."""
    active = rows.take(bases, axis=0)
    levels = offsets[bases, None]
    inverse = np.asarray(np.linalg.inv(active), float)
    points = inverse @ levels
    points += inverse @ (levels - active @ points)
    return active, inverse, points[:, :, 0]


def _dual_step(rows: Array, offsets: Array, bases: Indices, costs: Array) -> tuple[Indices, Mask]:
    """The bases with the row that their vertex breaks most taken in, and which have changed."""
    active, inverse, points = _vertices(rows, offsets, bases)
    excess = points.dot(rows.T)
    excess -= offsets
    entering = excess.argmax(axis=1)
    each = np.arange(len(bases))
    is_outside = excess[each, entering] > SOLVER * (1 + np.abs(points).max(axis=1))
    if not is_outside.any():
        return bases, is_outside
    # Harris's ratio test: of the rows that may leave within round-off, the firmest pivot.
    duals = _duals(costs, active, inverse)[:, 0]
    pivots = (rows[entering, None] @ inverse)[:, 0]
    usable = pivots > NEGLIGIBLE * np.abs(pivots).max(axis=1, keepdims=True)
    pivots = np.where(usable, pivots, np.nan)
    bound = np.fmin.reduce((duals + NEGLIGIBLE) / pivots, axis=1, keepdims=True)
    leaving = np.where(duals / pivots <= bound, pivots, 0.0).argmax(axis=1)
    goes_on = is_outside & usable[each, leaving]
    bases[each, leaving] = np.where(goes_on, entering, bases[each, leaving])
    return bases, goes_on


def _duals(costs: Array, active: Array, inverse: Array) -> Array:
    duals = costs @ inverse
    return np.maximum(duals + (costs - duals @ active) @ inverse, 0.0)


def _proof(rows: Array, offsets: Array, bases: Indices, costs: Array) -> tuple[Array, Mask]:
    """The vertices, and whether each is feasible and has multipliers that prove it best."""
    active, inverse, points = _vertices(rows, offsets, bases)
    duals = _duals(costs, active, inverse)
    excess = points.dot(rows.T) - offsets
    sizes = np.abs(points).max(axis=1)
    gap = np.abs(costs - duals @ active).max(axis=(1, 2))
    gap += np.abs(duals[:, 0] * excess[np.arange(len(bases))[:, None], bases]).sum(axis=1)
    is_feasible = excess.max(axis=1) <= SOLVER * (1 + sizes)
    return points, is_feasible & (gap <= RELATIVE / 10) & (sizes < _FAR / 2)
