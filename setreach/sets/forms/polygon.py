"""Convex polygons, by their corners in order."""

from __future__ import annotations

import numpy as np

from ...numerics.arrays import Array, Indices


def counter_clockwise(corners: Array) -> Indices:
    """The order of three or more corners around their polygon."""
    x, y = (corners - corners[0]).T
    x, y = x - x.mean(), y - y.mean()
    y = y - x * (x @ y) / (x @ x)  # the shear makes a thin, slanted polygon round
    return np.argsort(np.arctan2(y * np.abs(x).max(), x * np.abs(y).max()))


def polygon_sum(first: Array, second: Array) -> Array:
    """Points that span the Minkowski sum of two counter-clockwise rings: edges merge by angle."""
    units = np.ptp(first, axis=0) + np.ptp(second, axis=0)
    angles, starts = [], []
    for ring in (first, second):
        x, y = ((np.roll(ring, -1, axis=0) - ring) / units).T
        headings = np.arctan2(y, x)
        starts.append(int((headings - np.roll(headings, 1)).argmin()))
        angles.append(np.roll(headings, -starts[-1]))
    along_first = np.argsort(np.concatenate(angles), kind="stable") < len(first)
    i, j = starts[0] + np.cumsum(along_first), starts[1] + np.cumsum(~along_first)
    sums: Array = first[i % len(first)] + second[j % len(second)]
    return sums
