"""Convex quadratic constraints, and the extremes of a quadratic function over the unit ball.

Callers scale their problems to size 1, so the tolerances here are absolute.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..errors import SolverError
from .arrays import Array, Indices, chunks, unit_rows
from .budget import check_budget
from .tolerance import DECISIVE, NEGLIGIBLE, ONE_OPERATION, RELATIVE, SMALLEST_SQUARABLE

# The cost's weight against the barrier grows by this factor whenever a point is central.
_BARRIER_GROWTH = 8.0
_SHARES_OF_ROOM = np.array([0.3, 0.5, 0.7, 1 - 1 / _BARRIER_GROWTH, 0.99])
_MOST_NEWTON_STEPS = 400


def shortened(numerators: Array, poles: Array) -> Array:
    """numerators / (poles + δ), with the least δ >= 0 that makes it no longer than 1.

    This is the secular equation of trust regions. From the left, Newton's method on the reciprocal
    of the length climbs to its root without overshooting (Moré and Sorensen, 1983).
    """
    shift = max(float((np.abs(numerators) - poles).max(initial=0.0)), SMALLEST_SQUARABLE)
    for _ in range(_MOST_NEWTON_STEPS):
        point: Array = numerators / (poles + shift)
        length = float(np.linalg.norm(point))
        if length <= 1 + ONE_OPERATION:
            break
        shift += (length - 1) * length**2 / float(point**2 @ (1 / (poles + shift)))
    return point / max(length, 1.0)


def highest_on_ball(root: Array, slope: Array) -> Array:
    """The unit vector z that maximises |root z|² + slope . z."""
    if not len(slope):
        return slope
    values, axes = np.linalg.eigh(root.T @ root)
    size = values[-1] + np.abs(slope).max() or 1.0
    local = shortened(slope @ axes / (2 * size), (values[-1] - values) / size)
    # Whatever length is left over goes along the longest axis.
    local[-1] = np.copysign(np.sqrt(max(1 - float(local[:-1] @ local[:-1]), 0.0)), local[-1])
    return axes @ local


def farthest_point(center: Array, root: Array) -> Array:
    """The point of the ellipsoid center + root z, |z| <= 1, that is farthest from the origin."""
    return center + root @ highest_on_ball(root, 2 * center @ root)


class Quadrics(NamedTuple):
    """The constraints slopes[i] . y + |roots[i] y|² <= 1. Those past the last root are linear."""

    slopes: Array
    roots: Array

    @classmethod
    def linear(cls, rows: Array) -> Quadrics:
        return cls(rows, np.zeros((0, 0, rows.shape[1])))

    def picked(self, chosen: Indices) -> Quadrics:
        chosen = np.sort(chosen)
        return Quadrics(self.slopes[chosen], self.roots[chosen[chosen < len(self.roots)]])

    def _squares(self, points: Array) -> Array:
        squares = np.zeros((len(points), len(self.slopes)))
        squares[:, : len(self.roots)] = ((self.roots @ points.T) ** 2).sum(axis=1).T
        return squares

    def values(self, points: Array) -> Array:
        """The left sides, with one row for each point."""
        return points @ self.slopes.T + self._squares(points)

    def about(self, origin: Array, basis: Array) -> Quadrics:
        """The same constraints on z, for y = origin + basis z. The origin is strictly inside."""
        count = len(self.roots)
        slack = 1 - self.values(origin[None])[0]
        slopes = self.slopes.copy()
        slopes[:count] += 2 * np.einsum("ik,ikj->ij", self.roots @ origin, self.roots)
        roots = self.roots @ basis / np.sqrt(slack[:count, None, None])
        return Quadrics(slopes @ basis / slack[:, None], roots)

    def on_unit_ball(self) -> Array:
        """The largest value of each left side over the unit ball."""
        values: Array = np.linalg.norm(self.slopes, axis=1)
        for i, root in enumerate(self.roots):
            point = highest_on_ball(root, self.slopes[i])
            values[i] = self.slopes[i] @ point + ((root @ point) ** 2).sum()
        return values

    def analytic_center(self) -> tuple[Array, Array]:
        """A central point of a bounded set, and the axes of an ellipsoid about it that fits."""
        path = _CentralPath(self, np.zeros((1, self.slopes.shape[1])))
        for _ in range(_MOST_NEWTON_STEPS):
            if path.step(np.zeros(1, dtype=np.intp))[0] < DECISIVE:
                break
        return path.points[0], path.axes[0]

    def maximize(self, costs: Array) -> tuple[Array, Array]:
        """For each row, an upper bound on cost . y, and a point inside that all but attains it.

        All rows follow their central paths together, which is about 25 times quicker than one call
        of cvxopt each. The set must be bounded.
        """
        units, lengths = unit_rows(costs)
        parts = chunks(len(costs), 10 * self.slopes.size)
        found = [_CentralPath(self, units[part]).follow() for part in parts]
        return np.concatenate([f[0] for f in found]) * lengths, np.vstack([f[1] for f in found])


class _CentralPath:
    """For each cost, Newton's method on weight cost . y + Σ log slack, as the weight grows."""

    def __init__(self, constraints: Quadrics, costs: Array) -> None:
        self.constraints = constraints
        self.costs = costs
        self.weights = np.ones(len(costs))
        self.points = np.zeros(costs.shape)
        self.axes = np.tile(np.eye(costs.shape[1]), (len(costs), 1, 1))
        """Coordinates in which the last Hessian was the identity. They keep the next one sound."""
        self._curvatures = 2 * constraints.roots.transpose(0, 2, 1) @ constraints.roots

    def follow(self) -> tuple[Array, Array]:
        count = len(self.constraints.slopes)
        bounds = np.where(self.costs.any(axis=1), np.inf, 0.0)
        active = np.flatnonzero(bounds)
        for _ in range(_MOST_NEWTON_STEPS):
            if not len(active):
                break
            values = np.einsum("ij,ij->i", self.costs, self.points)
            central = active[self.step(active) < 0.4]
            # This close to the path, the duality gap is below 2 count / weight (Nesterov, 2004).
            bounds[central] = values[central] + 2 * count / self.weights[central]
            sharpest = min(2 * count / (RELATIVE / 10), 10 / NEGLIGIBLE)
            last = sharpest / np.maximum(values[central], RELATIVE)
            active = np.setdiff1d(active, central[self.weights[central] >= last / 2])
            self.weights[central] = np.minimum(_BARRIER_GROWTH * self.weights[central], last)
        values = np.einsum("ij,ij->i", self.costs, self.points)
        if (bounds - values > DECISIVE * np.abs(values)).any():
            raise SolverError(
                "The support of this curved set was not found to full accuracy: replace its "
                "operands by their inner_polytope() or outer_polytope()."
            )
        return bounds, self.points

    def step(self, rows: Indices) -> Array:
        """Move these points, and return how far from the path they were, as Newton decrements."""
        check_budget()
        constraints = self.constraints
        points = self.points[rows]
        count = len(self._curvatures)
        slack = 1 - constraints.values(points)
        normals = np.tile(constraints.slopes, (len(rows), 1, 1))
        normals[:, :count] += (self._curvatures @ points.T).transpose(2, 0, 1)
        normals /= slack[:, :, None]
        axes = self.axes[rows]
        pull = self.weights[rows, None] * self.costs[rows]
        seen = normals @ axes
        bending = np.tensordot(1 / slack[:, :count], self._curvatures, 1)
        hessian = seen.transpose(0, 2, 1) @ seen + axes.transpose(0, 2, 1) @ bending @ axes
        self.axes[rows] = axes = axes @ np.linalg.inv(np.linalg.cholesky(hessian).swapaxes(1, 2))
        local = np.einsum("ij,ijk->ik", pull - normals.sum(axis=1), axes)
        moves = np.einsum("ijk,ik->ij", axes, local)
        decrements = np.linalg.norm(local, axis=1)
        # Along the move, each slack is multiplied by 1 - length linear - length² square.
        linear = np.einsum("imj,ij->im", normals, moves)
        square = constraints._squares(moves) / slack
        crowding = (linear + np.sqrt(linear**2 + 4 * square)).max(axis=1) / 2
        room = 1 / np.maximum(crowding, _SHARES_OF_ROOM[-1])
        lengths = np.vstack([np.outer(_SHARES_OF_ROOM, room), 1 / (1 + decrements)])[:, :, None]
        gains = np.log1p(-lengths * (linear + lengths * square)).sum(axis=2)
        gains += lengths[:, :, 0] * np.einsum("ij,ij->i", pull, moves)
        self.points[rows] += lengths[gains.argmax(axis=0), np.arange(len(rows))] * moves
        return decrements
