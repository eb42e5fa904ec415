"""Invariant sets, controllable sets and projections. Each call starts from plain arrays.

The largest invariant set is that of LQR's gain; its peer tests only the newest rows, and reduces
once. setreach checks every answer of a solver, which the peers do not.
"""

import daqp
import numpy as np
import pypoman
from scipy.spatial import ConvexHull, HalfspaceIntersection

from setreach import LinearSystem, Polytope, Zonotope
from tests.plants import box, chain

from .contest import Contest, random_rows, same_points

NOISE = 0.005


def box_rows(*half_widths):
    axes = np.eye(len(half_widths))
    return np.vstack([axes, -axes]), np.tile(np.array(half_widths, float), 2)


def disturbed(A, B):
    return LinearSystem(A, B, Zonotope(np.zeros(len(A)), NOISE * np.eye(len(A))))


def same_rows(ours, theirs):
    """Whether two polytopes around the origin, each a pair (A, b), have the same facets."""
    first, second = (A / b[:, None] for A, b in (ours, theirs))
    return len(first) == len(second) and same_points(first, second)


def same_polytope(ours, theirs):
    """Whether the vertices of each of two such polytopes meet the rows of the other.

    The allowance covers the margin that setreach keeps once an iteration has nearly settled.
    """
    return all(
        (vertices_of(*one) @ A.T <= b * (1 + 1e-6)).all()
        for one, (A, b) in ((ours, theirs), (theirs, ours))
    )


def vertices_of(A, b):
    return HalfspaceIntersection(np.column_stack([A, -b]), np.zeros(A.shape[1])).intersections


def gilbert_and_tan(loop, H, h):
    """Follow each row into the future until the rows so far imply it, and then reduce once."""
    A, b = H, h
    while len(h):
        H, h = H @ loop, h - NOISE * np.abs(H).sum(axis=1)
        cuts = np.array([row @ daqp.solve(None, -row, A, b)[0] for row in H]) > h + 1e-9
        H, h = H[cuts], h[cuts]
        A, b = np.vstack([A, H]), np.append(b, h)
    is_needed = np.asarray(daqp.minrep(A, b)) == 0
    return A[is_needed], b[is_needed]


def largest_invariant_set():
    plant = chain(10, NOISE)[0]
    A, B, K = plant.A, plant.B, plant.lqr()

    def ours():
        S = disturbed(A, B).maximal_invariant_set(K, box(*[4] * 10), box(1, 1, 1))
        return S.A, S.b

    def theirs():
        H, h = box_rows(*[4] * 10, 1, 1, 1)
        return gilbert_and_tan(A - B @ K, H @ np.vstack([np.eye(10), -K]), h)

    return ours, theirs, same_rows


def step_back_by_qhull(model, pairs, H, h, noise=NOISE):
    """The vertices of the pairs (x, u) that lead into H x <= h, and the facets of their x."""
    A = np.vstack([pairs[0], H @ model])
    b = np.append(pairs[1], h - noise * np.abs(H).sum(axis=1))
    states = vertices_of(A, b)[:, : len(model)]
    # Qhull cuts each facet into simplices, which share its equation.
    facets = np.unique(ConvexHull(states).equations, axis=0)
    return states, facets[:, :-1], -facets[:, -1]


def controllable_sets():
    plant = chain(4, NOISE, 10)[0]
    A, B = plant.A, plant.B

    def ours():
        sets = disturbed(A, B).controllable_sets(box(*[0.5] * 4), box(1), 6, box(*[4] * 4))
        return [(S.A, S.b) for S in sets[1:]]

    def theirs():
        sets, pairs = [box_rows(*[0.5] * 4)], box_rows(4, 4, 4, 4, 1)
        for _ in range(6):
            sets.append(step_back_by_qhull(np.hstack([A, B]), pairs, *sets[-1])[1:])
        return sets[1:]

    return ours, theirs, lambda *both: all(same_polytope(*p) for p in zip(*both, strict=True))


def largest_control_invariant_set():
    step = 0.2
    A = np.array([[1, step, step**2 / 2], [0, 1, step], [0, 0, 1]])
    B = np.array([[step**3 / 6], [step**2 / 2], [step]])

    def ours():
        S = LinearSystem(A, B).maximal_control_invariant_set(box(5, 5, 5), box(1))
        return S.A, S.b

    def theirs():
        (H, h), pairs, states = box_rows(5, 5, 5), box_rows(5, 5, 5, 1), None
        while True:
            before = states
            states, H, h = step_back_by_qhull(np.hstack([A, B]), pairs, H, h, 0.0)
            if before is not None and (before @ H.T <= h + 1e-9).all():
                return H, h

    return ours, theirs, same_polytope


def projection_to_a_plane():
    A, b = random_rows(40, 6)
    plane, no_equalities = (np.eye(2, 6), np.zeros(2)), (np.zeros((0, 6)), np.zeros(0))
    return (
        lambda: Polytope(A, b)[:2].vertices(),
        lambda: pypoman.project_polytope(
            plane, (A, b), no_equalities, method="bretl", init_angle=0.1
        ),
        # Bretl's method stops at a tolerance, and may leave out a shallow vertex.
        lambda V, others: abs(ConvexHull(V).volume / ConvexHull(others).volume - 1) < 1e-3,
    )


def projection_to_four_dimensions():
    from pydrake.geometry.optimization import HPolyhedron, VPolytope

    A, b = random_rows(32, 8)

    def theirs():
        points = VPolytope(HPolyhedron(A, b)).vertices()[:4].T
        return points[ConvexHull(points).vertices]

    return lambda: Polytope(A, b)[:4].vertices(), theirs, same_points


BY_QHULL = "Qhull's vertices of the pairs, then their hull"
CONTESTS = [
    Contest(
        "Largest invariant set, chain of 10 states",
        "Gilbert and Tan on bare DAQP",
        4,
        largest_invariant_set,
    ),
    Contest("Six controllable sets with facets, chain of 4 states", BY_QHULL, 4, controllable_sets),
    Contest(
        "Largest control invariant set, triple integrator",
        BY_QHULL,
        4,
        largest_control_invariant_set,
    ),
    Contest(
        "Projection of 40 rows from 6-D to 2-D",
        "pypoman's Bretl method",
        1 / 2,
        projection_to_a_plane,
    ),
    Contest(
        "Projection of 32 rows from 8-D to 4-D",
        "Drake's vertices, then their hull",
        1,
        projection_to_four_dimensions,
        needs="pydrake",
    ),
]
