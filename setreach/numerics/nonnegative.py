"""Non-negative least squares, which decides whether a vector is a mix of others."""

from __future__ import annotations

import numpy as np

from ..errors import SolverError
from .arrays import Array
from .budget import check_budget


def nonnegative_fit(A: Array, b: Array) -> tuple[Array, float]:
    """The y >= 0 that brings A y closest to b, and the distance left."""
    from scipy.optimize import nnls

    check_budget()
    try:
        weights: Array = nnls(A, b, maxiter=50 * max(A.shape) + 100)[0]
    except RuntimeError:
        raise SolverError(
            "A least-squares problem did not converge: choose units in which all coordinates "
            "have a similar size."
        ) from None
    return weights, float(np.linalg.norm(A @ weights - b))
