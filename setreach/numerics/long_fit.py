"""Non-negative least squares with hundreds of digits, for rows of wildly different sizes."""

from __future__ import annotations

from decimal import Decimal, localcontext
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .arrays import Array
from .budget import check_budget
from .tolerance import LONG_ZERO

# The normal equations square ratios of up to about 1e50, and a third of the digits are kept spare.
_DIGITS = 300
_ZERO = Decimal(LONG_ZERO)
_Long = NDArray[Any]


def long_nonnegative_fit(
    A: Array, b: Array, last_row_plus: Array | None = None
) -> tuple[Array, Array]:
    """The y >= 0 that brings A y closest to b, and A y - b, by Lawson and Hanson's (1974) method.

    `last_row_plus` is a mix of the other rows to take off the last one, without rounding.
    """
    with localcontext() as context:
        context.prec = _DIGITS
        matrix, target = _long(A), _long(b)
        if last_row_plus is not None:
            matrix[-1] -= _long(last_row_plus) @ matrix[:-1]
        lengths = np.abs(matrix).max(axis=0) + _ZERO
        matrix = matrix / lengths
        weights, residual = _long(np.zeros(A.shape[1])), -target
        while (slopes := -residual @ matrix).max(initial=0) > _ZERO:
            check_budget()
            used = np.append(np.flatnonzero(weights > 0), slopes.argmax())
            while (wanted := _least_squares(matrix[:, used], target)).min() <= 0:
                # Go towards the fit until a weight reaches zero, and drop that column.
                now, falling = weights[used], wanted <= 0
                now += (now[falling] / (now - wanted)[falling]).min() * (wanted - now)
                weights[used] = np.where(now > _ZERO, now, 0)
                used = used[now > _ZERO]
            weights[used] = wanted
            residual = matrix[:, used] @ wanted - target
        return (weights / lengths).astype(float), residual.astype(float)


def _long(array: Array) -> _Long:
    return np.array([Decimal(x) for x in array.ravel().tolist()], object).reshape(array.shape)


def _least_squares(A: _Long, b: _Long) -> _Long:
    """For independent columns, by Gauss-Jordan elimination on the normal equations."""
    system = A.T @ np.column_stack([A, b])
    for i in range(len(system)):
        pivot_row = system[i] / system[i, i]
        system -= np.outer(system[:, i], pivot_row)
        system[i] = pivot_row
    return system[:, -1]
