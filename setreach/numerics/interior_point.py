"""Interior-point methods for constraints A y <= b. Every iterate is strictly feasible.

`find_point`, `descend` and `maximize` take Mehrotra's primal-dual steps, on rows and variables of
size about 1. They ask only for products with A, so the caller can exploit their structure.
`analytic_center` and `largest_scales` (the paper's Lemma 3) maximise sums of logarithms.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import suppress
from typing import Literal, NamedTuple, Protocol

import numpy as np
from scipy.linalg import cho_solve
from scipy.linalg.lapack import dpotrs

from ..errors import SolverError
from ..runtime.budget import check_budget
from .arrays import Array, Mask
from .tolerance import (
    BARRIER_ACCEPTED,
    DIAGONAL_LIFT,
    EXHAUSTED_GAP,
    NOMINAL_SIZE,
    POLISHED_GAP,
    RELATIVE,
    ROUNDOFF,
    SMALLEST_SQUARABLE,
    WELL_CONDITIONED,
)

# A start is treated as if it were at least this far from every row, or the first steps are tiny.
_LEAST_START_SLACK = 0.01


class Rows(Protocol):
    """A matrix A of full column rank."""

    def times(self, y: Array) -> Array:
        """A y."""

    def transpose_times(self, weights: Array) -> Array:
        """A' weights."""

    def gram(self, weights: Array) -> Array:
        """The lower triangle of A' diag(weights) A."""


class DenseRows:
    """The rows A[above], and then -A[below]."""

    def __init__(self, A: Array, above: Mask, below: Mask) -> None:
        self._A = A
        self._row = np.append(np.flatnonzero(above), np.flatnonzero(below))
        self._signs = np.where(np.arange(len(self._row)) < above.sum(), 1.0, -1.0)

    def merged(self, weights: Array) -> Array:
        """One signed weight for each row of A."""
        return np.bincount(self._row, weights * self._signs, len(self._A)).astype(float)

    def times(self, y: Array) -> Array:
        return (self._A @ y)[self._row] * self._signs

    def transpose_times(self, weights: Array) -> Array:
        return self.merged(weights) @ self._A

    def gram(self, weights: Array) -> Array:
        rooted = self._A * np.sqrt(self.merged(weights * self._signs))[:, None]
        return rooted.T @ rooted


class _Loosened:
    """The rows A y - t, in the variables (y, t)."""

    def __init__(self, rows: Rows) -> None:
        self._rows = rows

    def times(self, y: Array) -> Array:
        return self._rows.times(y[:-1]) - y[-1]

    def transpose_times(self, weights: Array) -> Array:
        return np.append(self._rows.transpose_times(weights), -weights.sum())

    def gram(self, weights: Array) -> Array:
        border = -self.transpose_times(weights)
        gram = np.zeros((len(border), len(border)))
        gram[:-1, :-1] = self._rows.gram(weights)
        gram[-1] = border
        return gram


class Feasibility(NamedTuple):
    """What `find_point` found out. There is a point only if the status is "feasible"."""

    status: Literal["feasible", "infeasible", "undecided"]
    point: Array | None = None
    multipliers: Array | None = None
    """If it is "infeasible", the weights of the rows that prove it."""


def find_point(rows: Rows, b: Array, start: Array, bound: Array) -> Feasibility:
    """Search for a point with A y < b. "infeasible" is proven for all y with |y| <= bound."""
    slack = b - rows.times(start)
    if slack.min() > 0:
        return Feasibility("feasible", start)
    loosening = -1.1 * slack.min() + _LEAST_START_SLACK
    cost = np.append(np.zeros(len(start)), 1.0)
    multipliers = 1 / (slack + loosening)
    steps = _iterates(
        _Loosened(rows),
        b,
        np.append(start, loosening),
        multipliers / multipliers.sum(),
        np.zeros((0, 0)),
        cost,
    )
    for point, slack, multipliers, _ in steps:
        if slack.min() > point[-1]:
            if (rows.times(point[:-1]) < b).all():
                return Feasibility("feasible", point[:-1])
            break
        # Farkas: these multipliers add the rows up to an inequality that no such y meets.
        level = multipliers @ b
        if level < 0 and level + np.abs(rows.transpose_times(multipliers)) @ bound < 0:
            return Feasibility("infeasible", None, multipliers)
    return Feasibility("undecided")


def descend(rows: Rows, b: Array, start: Array, hessian: Array, gap: float) -> Array:
    """From a strictly feasible start, minimise y'Hy/2 within `gap`, y being the first entries."""
    best = start
    leading = start[: len(hessian)]
    cost = float(leading @ hessian @ leading) / 2
    # The start may hug a few rows, whose multipliers must not swamp the others.
    first = max(cost, gap) / len(b) / np.maximum(b - rows.times(start), _LEAST_START_SLACK)
    for point, slack, multipliers, residual in _iterates(rows, b, start, first, hessian, 0 * start):
        best = point
        if slack @ multipliers + np.abs(residual).sum() <= gap:
            break
    return best if (rows.times(best) <= b).all() else start


def maximize(
    rows: Rows, b: Array, start: Array, cost: Array, gap: float
) -> tuple[Array, Array] | None:
    """From a strictly feasible start, a point within `gap` of the best, and its multipliers."""
    first = 1 / len(b) / np.maximum(b - rows.times(start), _LEAST_START_SLACK)
    steps = _iterates(rows, b, start, first, np.zeros((0, 0)), -cost, polish=4)
    for point, slack, multipliers, _ in steps:
        if (
            slack @ multipliers <= gap
            and np.abs(rows.transpose_times(multipliers) - cost).max() <= gap
        ):
            return point, multipliers
    return None


def _iterates(
    rows: Rows,
    b: Array,
    point: Array,
    multipliers: Array,
    hessian: Array,
    cost: Array,
    polish: int = 0,
) -> Iterator[tuple[Array, Array, Array, Array]]:
    """Mehrotra's steps on min cost . y plus `hessian` on the first entries, while they last.

    Yields the point, its slack, the multipliers and the dual residual. `polish` refines each of
    the last steps that many times.
    """
    slack = b - rows.times(point)
    curved = len(hessian)

    def gradient_at(y: Array) -> Array:
        return cost + np.append(hessian @ y[:curved], np.zeros(len(y) - curved))

    residual = gradient_at(point) + rows.transpose_times(multipliers)
    for _ in range(60):
        check_budget()
        ratio = multipliers / slack
        gram = rows.gram(ratio)
        gram[:curved, :curved] += hessian
        gram.flat[:: len(gram) + 1] *= 1 + DIAGONAL_LIFT
        try:
            # SciPy's Cholesky uses a BLAS of its own, whose threads would compete with NumPy's.
            factor = np.linalg.cholesky(gram).T
        except np.linalg.LinAlgError:
            return
        gradient = gradient_at(point)
        mean = slack @ multipliers / len(b)

        slack_step = rows.times(dpotrs(factor, gradient)[0])
        multiplier_step = -multipliers - ratio * slack_step
        primal = _longest(slack, slack_step)
        dual = _longest(multipliers, multiplier_step)
        reached = (slack + primal * slack_step) @ (multipliers + dual * multiplier_step) / len(b)
        aim = (mean * (reached / mean) ** 3 - slack_step * multiplier_step) / slack

        step = -dpotrs(factor, gradient + rows.transpose_times(aim))[0]
        slack_step = -rows.times(step)
        multiplier_step = aim - multipliers - ratio * slack_step
        for _ in range(polish if mean < POLISHED_GAP else 0):
            miss = gradient_at(point + step) + rows.transpose_times(multipliers + multiplier_step)
            correction = dpotrs(factor, miss)[0]
            moved = rows.times(correction)
            step = step - correction
            slack_step = slack_step + moved
            multiplier_step = multiplier_step - ratio * moved
        primal = _longest(slack, slack_step / 0.99)
        dual = _longest(multipliers, multiplier_step / 0.99)
        point = point + primal * step
        slack = slack + primal * slack_step
        multipliers = multipliers + dual * multiplier_step
        residual = residual * (1 - dual)
        residual[:curved] += (primal - dual) * (hessian @ step[:curved])
        yield point, slack, multipliers, residual
        if mean < EXHAUSTED_GAP:
            return


def _longest(values: Array, step: Array) -> float:
    """The longest part of the step, at most all of it, that keeps the values positive."""
    return 1 / max(1.0, -float((step / values).min()))


def analytic_center(A: Array, b: Array, weights: Array | None = None) -> Array:
    """Near the maximiser of Σ weights log(b - A y), by Newton's method from y = 0.

    Needs b > 0. The answer is strictly inside, even if the set is unbounded and has no centre.
    """
    weights = np.ones(len(b)) if weights is None else weights
    roots = np.sqrt(weights)
    point = np.zeros(A.shape[1])
    slack = b
    for _ in range(60):
        try:
            step = -_least_squares(A * (roots / slack)[:, None], roots)
        except np.linalg.LinAlgError:  # the set holds a line
            break
        loss = A @ step / slack  # the share of each slack that the full step takes
        decrement = weights @ loss**2
        if decrement < 0.1 or loss.max() <= 0:
            break
        lengths = 0.5 ** np.arange(1, 50) / loss.max()
        gains = np.log1p(-np.outer(lengths, loss)) @ weights
        moved = point + lengths[gains.argmax()] * step
        slack = b - A @ moved
        if not 0 < slack.min() <= slack.max() < 1 / SMALLEST_SQUARABLE:
            break
        point = moved
    return point


def _least_squares(A: Array, b: Array) -> Array:
    """By the normal equations, which are several times quicker, or by QR if A is too uneven."""
    with suppress(np.linalg.LinAlgError), np.errstate(over="ignore", invalid="ignore"):
        factor = np.linalg.cholesky(A.T @ A)
        if factor.diagonal().max() < WELL_CONDITIONED * factor.diagonal().min():
            return cho_solve((factor, True), b @ A, check_finite=False)
    Q, R = np.linalg.qr(A)
    return np.linalg.solve(R, b @ Q)


def largest_scales(A: Array, B: Array, b: Array, weights: Array) -> tuple[Array, Array]:
    """Maximise Σ weights_l log β_l subject to A c + B β <= b; returns (c, β).

    Needs B >= 0, b > 0 and a bounded problem. Every iterate is strictly feasible, so the
    answer is inside whatever the accuracy.
    """
    free = A.shape[1]
    rows = len(b)
    # β > 0 enters as further rows, whose products of slack and multiplier aim at the weights.
    C = np.block(
        [[A / b[:, None], B / b[:, None]], [np.zeros((len(B.T), free)), -np.eye(len(B.T))]]
    )
    aim = np.concatenate([np.zeros(rows), weights / weights.sum()])
    point = np.zeros(C.shape[1])
    point[free:] = 0.5 / (len(B.T) * C[:rows, free:].max(axis=0))
    slack = np.concatenate([np.ones(rows), np.zeros(len(B.T))]) - C @ point
    multipliers = (aim + 1 / rows) / slack
    error = np.inf
    for _ in range(200):
        check_budget()
        gap = float(slack[:rows] @ multipliers[:rows])
        error = max(
            gap,
            float(np.abs(slack * multipliers - aim)[rows:].max()),
            float(np.abs((multipliers @ C) * np.maximum(np.abs(point), NOMINAL_SIZE)).max()),
        )
        if error < RELATIVE:
            break
        target = aim + max(0.1 * gap, 0.01 * error) / rows
        ratio = multipliers / slack
        try:
            step = np.linalg.solve((C.T * ratio) @ C, -(target / slack) @ C)
        except np.linalg.LinAlgError:
            break
        slack_step = -C @ step
        multiplier_step = target / slack - multipliers - ratio * slack_step
        shrink = max((-slack_step / slack).max(), (-multiplier_step / multipliers).max(), 0.99)
        length = 0.99 / shrink
        point = point + length * step
        slack = slack + length * slack_step
        multipliers = multipliers + length * multiplier_step
    # The slack was carried along step by step, so the rows themselves have the last word.
    filled = float((C[:rows] @ point).max())
    if not (error < BARRIER_ACCEPTED and filled <= 1 + RELATIVE and (point[free:] > 0).all()):
        raise SolverError(
            "The inner zonotope's optimisation did not converge: try a template with fewer, less "
            "nearly parallel columns."
        )
    point /= max(1.0, filled + ROUNDOFF)
    return point[:free], point[free:]
