"""Invariant sets, controllable sets and projections. Each call starts from plain arrays."""

import numpy as np
import pypoman
from scipy.spatial import ConvexHull

from setreach import Polytope

from .contest import Contest, random_rows


def projection():
    A, b = random_rows(40, 6)
    plane, no_equalities = (np.eye(2, 6), np.zeros(2)), (np.zeros((0, 6)), np.zeros(0))
    return (
        lambda: Polytope(A, b)[:2].vertices(),
        lambda: pypoman.project_polytope(
            plane, (A, b), no_equalities, method="bretl", init_angle=0.1
        ),
        # Bretl's method stops at a tolerance, and may leave out a shallow corner.
        lambda V, others: abs(ConvexHull(V).volume / ConvexHull(others).volume - 1) < 1e-3,
    )


CONTESTS = [
    Contest("Projection of 40 rows from 6-D to 2-D", "pypoman's Bretl method", 1 / 2, projection),
]
