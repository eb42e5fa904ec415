"""Log-barrier problems: the analytic centre, and that of the paper's Lemma 3."""

from __future__ import annotations

from contextlib import suppress

import numpy as np
from scipy.linalg import cho_solve

from ..errors import SolverError
from .arrays import Array
from .budget import check_budget
from .tolerance import (
    BARRIER_ACCEPTED,
    NOMINAL_SIZE,
    RELATIVE,
    ROUNDOFF,
    SMALLEST_SQUARABLE,
    WELL_CONDITIONED,
)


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
