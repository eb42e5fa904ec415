"""Non-negative least squares, which decides whether a vector is a conic combination of others."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from decimal import Decimal, localcontext
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ..errors import SolverError
from ..runtime.budget import check_budget, checked
from .arrays import Array, Mask, row_norms, unit_rows
from .tolerance import LONG_ZERO, NEGLIGIBLE, RELATIVE, ROUNDOFF

_Numbers: TypeAlias = NDArray[Any]  # floats or decimals
# The normal equations square ratios of up to about 1e50, and a third of the digits are kept spare.
_DIGITS = 300
_ZERO = Decimal(LONG_ZERO)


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
    return np.linalg.lstsq(A[active], b[active], rcond=None)[0].astype(float), active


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


def long_nonnegative_fit(
    A: Array, b: Array, last_row_plus: Array | None = None
) -> tuple[Array, Array]:
    """The best y and A y - b, with hundreds of digits, for rows of wildly different sizes.

    `last_row_plus` is a mix of the other rows to take off the last one, without rounding.
    """
    with localcontext() as context:
        context.prec = _DIGITS
        matrix = _long(A)
        target = _long(b)
        if last_row_plus is not None:
            matrix[-1] -= _long(last_row_plus) @ matrix[:-1]
        lengths = np.abs(matrix).max(axis=0) + _ZERO
        matrix = matrix / lengths
        weights = _lawson_hanson(matrix, target, _ZERO, itertools.count())
        return (weights / lengths).astype(float), (matrix @ weights - target).astype(float)


def _long(array: Array) -> _Numbers:
    return np.array([Decimal(x) for x in array.ravel().tolist()], object).reshape(array.shape)


def _by_active_set(A: Array, b: Array) -> Array:
    columns, lengths = unit_rows(A.T)
    least_gain = ROUNDOFF * float(np.linalg.norm(b))
    return _lawson_hanson(columns.T, b, least_gain, range(10 * max(A.shape))) / lengths


def _lawson_hanson(
    A: _Numbers, b: _Numbers, least_gain: float | Decimal, steps: Iterable[int]
) -> _Numbers:
    """Lawson and Hanson (1974): take in the column that gains most, until none gains."""
    weights = np.zeros(A.shape[1], A.dtype)
    is_useless = np.zeros(A.shape[1], dtype=bool)
    for _ in checked(steps):
        is_used = weights > 0
        residual = b - A[:, is_used] @ weights[is_used]
        gains = np.where(is_used | is_useless, 0, residual @ A)
        if gains.max(initial=0) <= least_gain:
            break
        entering = int(gains.argmax())
        weights = _refit(A, b, weights, entering)
        if weights[entering] > 0:
            is_useless[:] = False
        else:  # its gain was round-off
            is_useless[entering] = True
    return weights


def _refit(A: _Numbers, b: _Numbers, weights: _Numbers, entering: int) -> _Numbers:
    """Move towards the fit with one more column, and drop each weight that reaches 0 on the way."""
    used = np.append(np.flatnonzero(weights), entering)
    current = weights[used]
    while True:
        aim = _least_squares(A[:, used], b)
        blocking = np.flatnonzero(aim <= 0)
        if not len(blocking):
            break
        if not (current[blocking] > 0).all():
            return weights
        shares = current[blocking] / (current - aim)[blocking]
        current = current + shares.min() * (aim - current)
        current[blocking[shares.argmin()]] = 0
        used = used[current > 0]
        current = current[current > 0]
    refitted = np.zeros_like(weights)
    refitted[used] = aim
    return refitted


def _least_squares(A: _Numbers, b: _Numbers) -> _Numbers:
    if A.dtype == float:
        return np.linalg.lstsq(A, b, rcond=None)[0]
    # LAPACK has no decimals. The columns are independent, so Gauss-Jordan elimination solves the
    # normal equations.
    system = A.T @ np.column_stack([A, b])
    for i in range(len(system)):
        pivot_row = system[i] / system[i, i]
        system -= np.outer(system[:, i], pivot_row)
        system[i] = pivot_row
    return system[:, -1]
