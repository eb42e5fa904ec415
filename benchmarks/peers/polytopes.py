"""Queries on polytopes. Each call starts from plain arrays."""

import numpy as np
import polytope
import pypoman
from scipy.spatial import ConvexHull

from setreach import Polytope

from .contest import Contest, random_rows, same_points


def redundancy_removal():
    A, b = random_rows(500, 4)
    return (
        lambda: Polytope(A, b).minimal().A,
        lambda: polytope.reduce(polytope.Polytope(A.copy(), b.copy())).A,
        same_points,
    )


def vertices():
    A, b = random_rows(60, 5)
    return (
        lambda: Polytope(A, b).vertices(),
        lambda: pypoman.compute_polytope_vertices(A, b),
        same_points,
    )


def minkowski_sum():
    first, second = np.random.default_rng(0).normal(size=(2, 40, 3))
    first, second = (V / np.linalg.norm(V, axis=1, keepdims=True) for V in (first, second))

    def bare():
        sums = (first[:, None] + second).reshape(-1, 3)
        return sums[ConvexHull(sums).vertices]

    return (
        lambda: (Polytope.from_vertices(first) + Polytope.from_vertices(second)).vertices(),
        bare,
        same_points,
    )


CONTESTS = [
    Contest("Redundancy removal, 500 rows in 4-D", "`polytope.reduce`", 1 / 80, redundancy_removal),
    Contest("Vertices, 60 rows in 5-D", "pypoman", 1 / 3, vertices),
    Contest(
        "Sum of two 3-D polytopes of 40 vertices", "Qhull alone, no checks", None, minkowski_sum
    ),
]
