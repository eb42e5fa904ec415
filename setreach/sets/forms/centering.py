"""Central points of {A y <= b}, for unit rows of any offsets."""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array, unit_rows
from ...numerics.linear import svd
from ...numerics.nonnegative import nonnegative_fit
from ...numerics.program import Program
from ...numerics.tolerance import (
    DECISIVE,
    NEGLIGIBLE,
    NOMINAL_SIZE,
    RELATIVE,
    RESOLVED,
    SOLVER,
    roundoff_near,
)

WELL_CENTERED = 1e3
"""A point is central enough if the set reaches at most about this much further one way."""


def deepest_point(A: Array, b: Array, roundoff: float) -> tuple[Array, float, Array]:
    """A point furthest inside all unit rows, its depth (negative outside), and the rows' duals.

    One LP resolves a set only relative to the largest offset, so it is repeated, zooming in.
    """
    point = least_squares(A, b)
    slack = b - A @ point
    size = float(np.abs(slack).max())
    # If all rows meet in one point, their offsets say nothing about the set's size.
    if size <= 100 * (roundoff + roundoff_near(point)):
        size = max(NOMINAL_SIZE * float(np.linalg.norm(point)), roundoff / DECISIVE) or 1.0
    rows = np.ones((len(A) + 1, A.shape[1] + 1))
    rows[:-1, :-1], rows[-1, :-1] = A, 0.0
    cost = rows[-1]
    for _ in range(5):
        _, step, duals = Program(rows, np.append(slack / size, 1.0)).maximize(cost)
        point = point + size * step[:-1]
        slack = b - A @ point
        # The origin is preferred where it is as deep, since its slacks carry no round-off.
        if slack.min() <= b.min():
            point = 0 * point
            slack = b
        depth = float(slack.min())
        floor = roundoff + roundoff_near(point)
        if abs(depth) >= RESOLVED * size or size <= floor / DECISIVE:
            break
        size = max(DECISIVE * size, 10 * abs(depth))
    return point, depth, np.maximum(duals[:-1], 0.0)


def is_central(polar: Array) -> bool:
    """Whether {polar y <= 1}, with orthogonal columns of one length, is bounded and 0 central.

    A positive combination of the rows that is zero bounds every slack by its spread of weights.
    """
    total = polar.sum(axis=0)
    # The least-squares weights are often positive already, which saves the fit.
    if (polar @ total).max() < 0.99 * polar[:, 0].dot(polar[:, 0]):
        return True
    weights, distance = nonnegative_fit(polar.T, -total)
    return distance < RELATIVE and bool(weights.max() < WELL_CENTERED)


def is_bounded(A: Array) -> bool:
    """Whether {A y <= 1} is bounded: it is iff the rows span and a positive combination is 0."""
    if A.shape[1] == 0:
        return True
    if len(A) <= A.shape[1]:
        return False
    even, spread, _ = svd(unit_rows(A)[0])
    if spread[-1] <= NEGLIGIBLE * spread[0]:
        return False
    # With orthonormal columns, the distance is either 0 or at least 1.
    weights, distance = nonnegative_fit(even.T, -even.sum(axis=0))
    return distance < 0.5 and bool(weights.max() < 1 / SOLVER)


def least_squares(A: Array, b: Array) -> Array:
    """The shortest y that brings A y closest to b."""
    even, spread, axes = svd(A)
    kept = spread > RELATIVE * spread[0]
    inverse = (axes[kept].T / spread[kept]) @ even.T[kept]
    point = inverse @ b
    return point + inverse @ (b - A @ point)


def analytic_center(A: Array, b: Array) -> Array:
    """Near the maximiser of Σ log(b - A y), by Newton's method from y = 0."""
    point = np.zeros(A.shape[1])
    for _ in range(60):
        scaled = A / (b - A @ point)[:, None]
        Q, R = np.linalg.qr(scaled)
        step = -np.linalg.solve(R, Q.sum(axis=0))
        loss = scaled @ step
        if loss @ loss < 0.1 or loss.max() <= 0:
            break
        trials = 0.5 ** np.arange(1, 50) / loss.max()
        point = point + step * trials[np.log1p(-np.outer(trials, loss)).sum(axis=1).argmax()]
    return point


def center_of_unbounded(A: Array, b: Array, roundoff: float, origin: Array, span: Array) -> Array:
    """A central point of the unbounded {A y <= b}, b > 0, as far from a vertex as others are.

    y stands for origin + span y. From very far out, it takes several calls to get there.
    """
    _, spread, axes = svd(A)
    across = axes[spread > SOLVER * spread[0]].T
    A = A @ across
    # The sum of the slacks grows along every ray, so it is least at a vertex.
    inward = -A.sum(axis=0)
    vertex = np.zeros(A.shape[1])
    slack = b
    for size in (b.max(), NOMINAL_SIZE * b.max()):
        vertex = vertex + size * Program(A, slack / size).maximize(-inward).point
        slack = b - A @ vertex
    if np.isnan(vertex).any():
        return np.zeros(len(across))
    floor = 100 * (roundoff + roundoff_near(origin) + roundoff_near(vertex))
    distance = np.linalg.norm(origin + span @ across @ vertex)
    nominal = NOMINAL_SIZE * distance if distance > floor else b.min()
    gap = _widest_gap(A, np.where(slack > floor, slack, 0.0))
    size = gap or max(float(nominal), floor / RESOLVED)
    # Cut the set off beyond its vertices, and centre in what is left.
    height = float(-inward @ vertex)
    # From far away the vertex is known only roughly, so the cut must not come too close to it.
    level = max(len(A) * size, NOMINAL_SIZE / 10 * height)
    start = vertex * max(0.0, 1 - level / (2 * height)) if height > 0 else 0 * vertex
    room = np.append(b - A @ start, level - inward @ (start - vertex))
    if room.min() <= 0:
        return np.zeros(len(across))
    return across @ (start + analytic_center(np.vstack([A, inward]), room))


def _widest_gap(A: Array, b: Array) -> float:
    """The largest offset of {A y <= b}, b >= 0, among the rows that the set comes near."""
    for i in np.argsort(-b)[: np.count_nonzero(b)]:
        if Program(A, b / b[i]).maximize(A[i]).value > 0.5:
            return float(b[i])
    return 0.0
