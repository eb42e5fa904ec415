"""Quadratic programs: DAQP, its answer checked, and a least-distance fit where that fails.

Each minimises y'Hy/2 + slope . y over constraints of size about 1.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import lru_cache
from typing import NamedTuple

import daqp
import numpy as np

from .arrays import Array, Mask
from .budget import check_budget
from .constraints import INFINITE, Constraints
from .nonnegative import nonnegative_fit, unchecked_fit
from .tolerance import (
    ACCEPTED,
    DECISIVE,
    ELASTICITY,
    NEGLIGIBLE,
    RELATIVE,
    SMALLEST_SQUARABLE,
    SOLVER,
)

_DAQP_SOLVED, _DAQP_INFEASIBLE = 1, -1
# DAQP cannot be stopped, so a guess leaves larger problems to the routes that can.
_MOST_GUESSED_ENTRIES, _MOST_GUESSED_VARIABLES = 100_000, 200


def minimize(constraints: Constraints, hessian: Array, slope: Array) -> Array | None:
    """A point that is proven feasible and best. None is no proof that there is no such point."""
    check_budget()
    if not constraints.size:
        return slope if constraints.violation(slope) <= ACCEPTED else None
    A, high, low = constraints.A, constraints.high, constraints.low
    point: Array
    point, _, status, info = daqp.solve(
        hessian, slope, A, high, low, primal_tol=SOLVER, eta_prox=SOLVER
    )
    if status == _DAQP_SOLVED and is_minimum(constraints, hessian, slope, point, info["lam"]):
        return point
    return None if status == _DAQP_INFEASIBLE else _by_least_distance(constraints, hessian, slope)


def is_minimum(
    constraints: Constraints, hessian: Array, slope: Array, point: Array, multipliers: Array
) -> bool:
    """Whether the point and its multipliers meet the conditions of Karush, Kuhn and Tucker."""
    values = constraints.times(point)
    # A constraint with a multiplier must hold with equality, so its other end moves onto that one.
    high = np.where(multipliers < 0, constraints.low, constraints.high)
    low = np.where(multipliers > 0, constraints.high, constraints.low)
    errors = np.maximum(values - high, low - values)
    error = errors[errors.argmax()] if len(errors) else 0.0  # this is quicker than max()
    if not (error <= ACCEPTED or error <= ACCEPTED * (1 + np.abs(point).max())):
        return False
    residual = hessian.dot(point) + slope + constraints.transpose_times(multipliers)
    miss = math.sqrt(residual.dot(residual))
    if miss <= RELATIVE:
        return True
    terms = np.abs(hessian) @ np.abs(point) + np.abs(slope)
    return bool(miss <= DECISIVE * terms.max() < np.inf)


class Shortest(NamedTuple):
    """DAQP's answer, which is yet to be checked by `is_shortest`."""

    point: Array
    multipliers: Array


def shortest(A: Array, b: Array, is_active: Mask | None) -> Shortest | None:
    """The shortest y with A y <= b, sought from the rows that are thought to be active."""
    check_budget()
    size, sense = A.shape[1], None if is_active is None else is_active.astype(np.intc)
    point, _, status, info = daqp.solve(
        *_squared_length(size), A, b, None, sense, primal_tol=SOLVER, iter_limit=200 + 20 * size
    )
    return Shortest(point, info["lam"]) if status == _DAQP_SOLVED else None


@lru_cache(maxsize=32)
def _squared_length(size: int) -> tuple[Array, Array]:
    """The Hessian and the slope of |y|²/2."""
    return np.eye(size), np.zeros(size)


def is_shortest(A: Array, b: Array, found: Shortest) -> bool:
    """The conditions of `is_minimum`, for the cost |y|²/2 and rows with one end."""
    point, multipliers = found
    excess, size = A.dot(point) - b, float(np.abs(point).max())
    errors = np.where(multipliers > 0, np.abs(excess), excess)
    residual = np.maximum(multipliers, 0.0).dot(A) + point
    is_met = errors.max() <= ACCEPTED * (1 + size)
    return bool(is_met and math.sqrt(residual.dot(residual)) <= max(RELATIVE, DECISIVE * size))


def guess_multipliers(A: Array, b: Array) -> Array | None:
    """Multipliers m >= 0 such that -m A is probably the shortest y with A y <= b.

    The rows have length 1, but b may be of any size. The caller checks the guess. None means that
    there is none, or that y = 0 will do.
    """
    distance = -b.min() if len(b) else 0.0
    is_small = A.size <= _MOST_GUESSED_ENTRIES and A.shape[1] <= _MOST_GUESSED_VARIABLES
    if not (is_small and distance > SMALLEST_SQUARABLE):
        return None
    found = shortest(np.ascontiguousarray(A), np.minimum(b, INFINITE * distance) / distance, None)
    return None if found is None or found.multipliers.min() < 0 else distance * found.multipliers


def is_proven_infeasible(constraints: Constraints) -> bool:
    """Whether some mix of the rows reads 0 <= -1, to round-off, as in Farkas's lemma."""
    check_budget()
    A, b = constraints.one_sided()
    # The proof is checked here, so it does not matter whether the fit was the best.
    weights = _fitted_weights(A, b)
    return bool(np.abs(weights.dot(A)).sum() < DECISIVE * -weights.dot(b))


def farkas_weights(A: Array, b: Array, is_active: Mask | None) -> Iterator[Array]:
    """Weights that may add the unit rows A y <= b up to 0 <= -1, the quickest to find first."""
    # One more variable loosens every row, at a high price. The rows that drive it up conflict.
    loosened = np.concatenate([A, np.full((len(A), 1), -ELASTICITY)], axis=1)
    if (found := shortest(loosened, b, is_active)) is not None:
        yield np.maximum(found.multipliers, 0.0)
    yield _fitted_weights(A, b)


def _fitted_weights(A: Array, b: Array) -> Array:
    return np.maximum(unchecked_fit(*_least_distance_system(A, b)), 0.0)


def _least_distance_system(A: Array, b: Array) -> tuple[Array, Array]:
    """Lawson and Hanson (1974): one non-negative fit finds the shortest y with A y <= b.

    The rows that hold y back get positive weights. If there is no y, the weights prove that.
    """
    target = np.zeros(A.shape[1] + 1)
    target[-1] = -1.0
    return np.concatenate([A.T, b[None]]), target


def _by_least_distance(constraints: Constraints, hessian: Array, slope: Array) -> Array | None:
    """The program in the variables z in which its cost is |z|²/2, with y = free + root z."""
    curvatures, axes = np.linalg.eigh(hessian)
    if not curvatures[0] > NEGLIGIBLE * curvatures[-1]:
        return None
    root = axes / np.sqrt(curvatures)
    free = -root @ (slope @ root)
    A, b = constraints.one_sided()
    rows, slack = A @ root, b - A @ free
    system = _least_distance_system(rows, slack / max(1.0, -slack.min(initial=0.0)))
    active = nonnegative_fit(*system)[0] > 0
    step = np.linalg.lstsq(rows[active], slack[active], rcond=None)[0]
    multipliers = np.zeros(len(b))
    multipliers[active] = np.linalg.lstsq(rows[active].T, -step, rcond=None)[0].clip(0.0)
    point: Array = free + root @ step
    return point if is_minimum(Constraints(A, b), hessian, slope, point, multipliers) else None
