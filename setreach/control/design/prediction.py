"""The condensed prediction: the constraints on a plan, with its states eliminated.

Under s_(k+1) = A_K s_k + B c_k, each state is linear in the first one and in the corrections:

    s_k = A_K^k s_0 + A_K^(k-1) B c_0 + ... + B c_(k-1).
"""

from __future__ import annotations

from itertools import accumulate

import numpy as np

from ...numerics.arrays import Array
from ...runtime import limits


def condensed_constraints(
    A_K: Array, B: Array, stage: Array, end: Array, steps: int
) -> tuple[Array, Array]:
    """(T8): the rows `stage` on each (s_k, c_k) and `end` on s_N, as matrices on s_0 and on c."""
    n, m = B.shape
    size = n + steps * m
    entries = max((steps * len(stage) + len(end)) * size, (steps * m) ** 2)
    limits.require("entries", entries, "A plan of this length", "use a shorter horizon")
    powers = matrix_powers(A_K, steps)
    responses = powers[:-1] @ B
    # Entry k is the map from (s_0, c_0, c_1, ...) to (s_k, c_k).
    prediction = np.zeros((steps + 1, n + m, size))
    prediction[:, :n, :n] = powers
    for k in range(steps):
        c_k = slice(n + k * m, n + (k + 1) * m)
        prediction[k, n:, c_k] = np.eye(m)
        prediction[k + 1 :, :n, c_k] = responses[: steps - k]
    rows = np.vstack([*(stage @ prediction[:-1]), end @ prediction[-1, :n]])
    return rows[:, :n], rows[:, n:]


def matrix_powers(A_K: Array, steps: int) -> Array:
    """I, A_K, ..., A_K^steps."""
    return np.array(list(accumulate([A_K] * steps, np.matmul, initial=np.eye(len(A_K)))))
