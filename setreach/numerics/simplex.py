"""Many LPs over one polytope in few dimensions, by a dual simplex method that steps them together.

It resumes after rows are added, and does not slow down where a cost is nearly a row's normal, as
proximal methods do. Both are the rule when a projection is traced with cutting planes.
"""

from __future__ import annotations

import numpy as np

from .arrays import Array, Indices, Mask, chunks
from .budget import check_budget
from .tolerance import NEGLIGIBLE, RELATIVE, SOLVER

_FAR = 1e7  # the half-width of an artificial box, which gives each LP its first vertex


class Simplex:
    """Maximises each row of `costs` over {y : A y <= b} of size about 1."""

    def __init__(self, costs: Array) -> None:
        lengths = np.abs(costs).max(axis=1, keepdims=True, initial=0.0)
        self._costs = costs / np.where(lengths > 0, lengths, 1.0)
        self._dim = costs.shape[1]
        self._bases: Indices = np.arange(self._dim) + self._dim * (costs < 0)

    def solve(self, A: Array, b: Array, chosen: Indices) -> tuple[Array, Mask]:
        """Points for the chosen costs, and which of them are proven optimal.

        The others met an empty or unbounded set, or round-off. Between calls, rows may be appended
        but not changed.
        """
        parts = [self._solve(A, b, chosen[part]) for part in chunks(len(chosen), len(b))]
        return np.vstack([part[0] for part in parts]), np.concatenate([part[1] for part in parts])

    def _solve(self, A: Array, b: Array, chosen: Indices) -> tuple[Array, Mask]:
        axes = np.eye(self._dim)
        rows, offsets = np.vstack([axes, -axes, A]), np.append(np.full(2 * self._dim, _FAR), b)
        points, proven = np.empty((len(chosen), self._dim)), np.zeros(len(chosen), dtype=bool)
        moving = np.arange(len(chosen) if self._dim else 0)
        try:
            for _ in range(20 * self._dim + 20):
                if not len(moving):
                    break
                check_budget()
                points[moving], proven[moving], goes_on = self._pivot(rows, offsets, chosen[moving])
                moving = moving[goes_on]
        except np.linalg.LinAlgError:
            pass
        return points, proven

    def _pivot(self, rows: Array, offsets: Array, which: Indices) -> tuple[Array, Mask, Mask]:
        """The current vertices, whether each is proven optimal, and whether it has moved on."""
        bases, costs = self._bases[which], self._costs[which, None, :]
        active, levels = rows[bases], offsets[bases, None]
        inverse = np.linalg.inv(active)
        points = inverse @ levels
        points = (points + inverse @ (levels - active @ points))[:, :, 0]
        duals = costs @ inverse
        duals = np.maximum(duals + (costs - duals @ active) @ inverse, 0.0)
        excess = points @ rows.T - offsets
        entering, each = excess.argmax(axis=1), np.arange(len(which))
        feasible = excess[each, entering] <= SOLVER * (1 + np.abs(points).max(axis=1))
        gap = np.abs(costs - duals @ active).max(axis=(1, 2))
        gap += np.abs(duals[:, 0] * np.take_along_axis(excess, bases, axis=1)).sum(axis=1)
        proven = feasible & (gap <= RELATIVE / 10) & (np.abs(points).max(axis=1) < _FAR / 2)

        # Harris's ratio test: of the rows that may leave within round-off, the firmest pivot.
        pivots = (rows[entering, None, :] @ inverse)[:, 0]
        usable = pivots > NEGLIGIBLE * np.abs(pivots).max(axis=1, keepdims=True)
        divisors = np.where(usable, pivots, 1.0)
        bound = np.where(usable, (duals[:, 0] + NEGLIGIBLE) / divisors, np.inf).min(axis=1)
        leaving = np.where(usable & (duals[:, 0] / divisors <= bound[:, None]), pivots, 0).argmax(1)
        goes_on = ~feasible & usable.any(axis=1)
        self._bases[which[goes_on], leaving[goes_on]] = entering[goes_on]
        return points, proven, goes_on
