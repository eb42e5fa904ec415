"""The Euclidean distance between two convex sets."""

from __future__ import annotations

import numpy as np

from ..numerics.arrays import Array
from ..numerics.tolerance import NOMINAL_SIZE
from . import algebra
from .forms import Form, Halfspaces


def to_points(form: Form, points: Array) -> Array:
    """The distance from each row to the set: 0 within its tolerance, and inf if it is empty."""
    if form.is_empty:
        return np.full(len(points), np.inf)
    distances = np.zeros(len(points))
    for i in np.flatnonzero(~form.contains(points)):
        distances[i] = np.hypot.reduce(points[i] - form.nearest(points[i]), initial=0.0)
    return distances


def between(first: Form, second: Form) -> float:
    """The distance from the origin to the set of all differences x - y."""
    if first.is_empty or second.is_empty:
        return np.inf
    if not first.is_bounded:
        first, second = second, first
    if first.is_bounded and not second.is_bounded and not first.is_polyhedral:
        # Only a bounded part of the open set can be nearest, and only that can be added to a curve.
        reach = to_points(second, first.frame.origin[None])[0]
        if not reach:
            return 0.0
        lower, upper = first.bounds
        spare = reach * (1 + NOMINAL_SIZE)
        box = Halfspaces.between(lower - spare, upper + spare)
        second = algebra.intersection(second, box, implicit=False)
    zero = np.zeros(first.dim)
    reflected = second.image(-np.eye(first.dim), zero)
    return float(to_points(algebra.minkowski_sum(first, reflected, implicit=False), zero[None])[0])
