"""The Minkowski sum of two polygons, in a time that is linear in their vertices.

A ring is a list of vertices [x, y] in counter-clockwise order.
"""

from __future__ import annotations

import math
from itertools import pairwise
from typing import TypeAlias

Ring: TypeAlias = list[list[float]]


def ring_around(points: list[list[float]]) -> Ring:
    """The hull of two or more points, by Andrew's monotone chain."""
    left, *between, right = sorted(points)
    # The line between the two ends parts the points of the lower chain from those of the upper.
    x0, y0 = left
    run, rise = right[0] - x0, right[1] - y0
    lower: Ring = []
    upper: Ring = []
    for point in between:
        (lower if run * (point[1] - y0) < rise * (point[0] - x0) else upper).append(point)
    return _left_turns(left, [*lower, right]) + _left_turns(right, [*upper[::-1], left])


def _left_turns(start: list[float], sweep: Ring) -> Ring:
    """The path from `start` that skips each point at which it would not turn left, less its end."""
    path = [start, sweep[0]]
    (ax, ay), (bx, by) = path
    for point in sweep[1:]:
        x, y = point
        # Comparing the two edges themselves is accurate however short either is.
        while (bx - ax) * (y - by) <= (by - ay) * (x - bx):
            path.pop()
            bx, by = ax, ay
            if len(path) == 1:
                break
            ax, ay = path[-2]
        path.append(point)
        ax, ay, bx, by = bx, by, x, y
    return path[:-1]


def ring_of_sum(first: Ring, second: Ring) -> Ring:
    """The Minkowski sum, whose edges are those of both rings in the order of their slopes.

    The rings must turn left at every corner: one edge out of order, however short, would hold back
    all that follow it.
    """
    (first, own), (second, others) = _edges(first), _edges(second)
    i, j, corners = 0, 0, []
    for _ in range(len(first) + len(second) - 2):
        (ax, ay), (bx, by) = first[i], second[j]
        corners.append([ax + bx, ay + by])
        if own[i] <= others[j]:
            i += 1
        else:
            j += 1
    return corners


def _edges(ring: Ring) -> tuple[Ring, list[tuple[int, float]]]:
    """The walk from the leftmost corner back to it, and a rising key for each edge and the end."""
    start = ring.index(min(ring))
    walk = ring[start:] + ring[: start + 1]
    # The slopes rise on the way out, and again on the way back.
    keys: list[tuple[int, float]] = [
        (x < ax, (y - ay) / (x - ax)) if x != ax else (y < ay, math.inf)
        for (ax, ay), (x, y) in pairwise(walk)
    ]
    return walk, [*keys, (2, 0.0)]
