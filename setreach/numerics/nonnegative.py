"""Non-negative least squares, which decides whether a vector is a mix of others."""

from __future__ import annotations

import math

import numpy as np

from ..errors import SolverError
from .arrays import Array, Mask, row_norms
from .budget import check_budget
from .tolerance import NEGLIGIBLE, RELATIVE, ROUNDOFF


def nonnegative_fit(A: Array, b: Array) -> tuple[Array, float]:
    """The y >= 0 that brings A y closest to b, and the distance left. Unused weights are 0."""
    check_budget()
    if not A.size:
        return np.zeros(A.shape[1]), math.sqrt(b.dot(b))
    lengths = row_norms(A.T)
    for solve in (unchecked_fit, _by_active_set):
        weights = solve(A, b)
        residual = b - A.dot(weights)
        distance = math.sqrt(residual.dot(residual))
        if _is_best(weights, residual.dot(A), distance, lengths, math.sqrt(b.dot(b))):
            return weights, distance
    raise SolverError(
        "No solver passed the check of a least-squares problem. The set probably has rows or rays "
        "that are parallel to within round-off: remove or merge them."
    )


def least_distance(A: Array, b: Array, distance: float) -> tuple[Array, Mask]:
    """The shortest y with A y <= b, and its active rows. `distance` is about the length of y.

    If there is no such y, the one returned breaks a row.
    """
    active = nonnegative_fit(*least_distance_system(A, b / distance))[0] > 0
    return np.linalg.lstsq(A[active], b[active], rcond=None)[0], active


def least_distance_system(A: Array, b: Array) -> tuple[Array, Array]:
    """Lawson and Hanson (1974): the non-negative fit that finds the shortest y with A y <= b.

    The active rows get positive weights. If there is no y, the weights are a Farkas certificate.
    """
    target = np.zeros(A.shape[1] + 1)
    target[-1] = -1.0
    return np.concatenate([A.T, b[None]]), target


def _is_best(weights: Array, gains: Array, distance: float, lengths: Array, size: float) -> bool:
    """The optimality conditions: no weight gains by growing, and no positive one by shrinking."""
    if not (weights.min() >= 0 and distance <= (1 + RELATIVE) * size):
        return False
    allowed = NEGLIGIBLE * size + ROUNDOFF * weights.dot(lengths)
    return bool((np.where(weights > 0, np.abs(gains), gains) <= allowed * lengths).all())


def unchecked_fit(A: Array, b: Array) -> Array:
    """SciPy's weights. They are wrong for some plain inputs: often in 1.15, and rarely since."""
    from scipy.optimize import nnls

    if not A.size:
        return np.zeros(A.shape[1])
    try:
        weights: Array = nnls(A, b, maxiter=50 * max(A.shape) + 100)[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return np.zeros(A.shape[1])
    return weights


def _by_active_set(A: Array, b: Array) -> Array:
    """Lawson and Hanson (1974): take in the column that gains most, until none gains."""
    lengths = row_norms(A.T)
    lengths[lengths == 0] = 1.0
    A, weights = A / lengths, np.zeros(len(lengths))
    useless = np.zeros(len(weights), dtype=bool)
    for _ in range(10 * max(A.shape)):
        check_budget()
        gains = np.where((weights > 0) | useless, 0.0, (b - A @ weights) @ A)
        entering = int(gains.argmax())
        if gains[entering] <= ROUNDOFF * np.linalg.norm(b):
            break
        weights = _refit(A, b, weights, entering)
        if weights[entering] > 0:
            useless[:] = False
        else:  # its gain was round-off
            useless[entering] = True
    return weights / lengths


def _refit(A: Array, b: Array, weights: Array, entering: int) -> Array:
    """Move towards the fit with one more column, and drop each weight that reaches 0 on the way."""
    used = np.append(np.flatnonzero(weights), entering)
    current = weights[used]
    while True:
        aim = np.linalg.lstsq(A[:, used], b, rcond=None)[0]
        blocking = np.flatnonzero(aim <= 0)
        if not len(blocking):
            break
        if not current[blocking].all():
            return weights
        shares = current[blocking] / (current - aim)[blocking]
        current = current + shares.min() * (aim - current)
        current[blocking[shares.argmin()]] = 0.0
        used, current = used[current > 0], current[current > 0]
    refitted = np.zeros(len(weights))
    refitted[used] = aim
    return refitted
