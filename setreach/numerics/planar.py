"""Hulls and Minkowski sums in the plane, on plain lists.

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
    run = right[0] - x0
    rise = right[1] - y0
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


def without_flat_vertices(ring: Ring, tolerance: float) -> Ring:
    """The ring less each vertex within `tolerance` of its neighbours' chord, down to three."""
    ring = ring.copy()
    for i in reversed(range(len(ring))):
        (ax, ay), (bx, by), (cx, cy) = ring[i - 1], ring[i], ring[(i + 1) % len(ring)]
        bulge = (bx - ax) * (cy - ay) - (by - ay) * (cx - ax)
        if bulge <= tolerance * math.hypot(cx - ax, cy - ay) and len(ring) > 3:
            del ring[i]
    return ring


def ring_of_sum(first: Ring, second: Ring) -> Ring:
    """The Minkowski sum, whose edges are those of both rings in the order of their slopes.

    The rings must turn left at every vertex: one edge out of order, however short, would hold back
    all that follow it.
    """
    first, own = _edges(first)
    second, others = _edges(second)
    i = 0
    j = 0
    vertices = []
    for _ in range(len(first) + len(second) - 2):
        ax, ay = first[i]
        bx, by = second[j]
        vertices.append([ax + bx, ay + by])
        if own[i] <= others[j]:
            i += 1
        else:
            j += 1
    return vertices


def _edges(ring: Ring) -> tuple[Ring, list[tuple[int, float]]]:
    """The walk from the leftmost vertex back to it, and a rising key for each edge and the end."""
    start = ring.index(min(ring))
    walk = ring[start:] + ring[: start + 1]
    # The slopes rise on the way out, and again on the way back.
    keys: list[tuple[int, float]] = [
        (x < ax, (y - ay) / (x - ax)) if x != ax else (y < ay, math.inf)
        for (ax, ay), (x, y) in pairwise(walk)
    ]
    return walk, [*keys, (2, 0.0)]
