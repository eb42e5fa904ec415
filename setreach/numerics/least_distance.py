"""One quick try at the shortest y with A y <= b, on rows as they are, with no frame."""

from __future__ import annotations

import daqp
import numpy as np

from .arrays import Array, least
from .budget import check_budget
from .constraints import INFINITE
from .tolerance import SMALLEST_SQUARABLE, SOLVER

# DAQP cannot be stopped, so larger problems take the routes that can.
_MOST_ENTRIES = 100_000
_MOST_VARIABLES = 200


def guess_multipliers(A: Array, b: Array) -> Array | None:
    """Multipliers m >= 0 such that -m A is probably that y, for unit rows. The caller checks it.

    None means that there is no guess, or that y = 0 will do.
    """
    check_budget()
    dim, distance = A.shape[1], -least(b) if len(b) else 0.0
    if not distance > SMALLEST_SQUARABLE or A.size > _MOST_ENTRIES or dim > _MOST_VARIABLES:
        return None
    rows, ends = np.ascontiguousarray(A), np.minimum(b, INFINITE * distance) / distance
    _, _, status, info = daqp.solve(np.eye(dim), np.zeros(dim), rows, ends, primal_tol=SOLVER)
    multipliers: Array = info["lam"]
    return distance * multipliers if status == 1 and least(multipliers) >= 0 else None
