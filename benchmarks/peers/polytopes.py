"""Queries on polytopes. Each call starts from plain arrays.

Single small queries have no goal: they take a millisecond or less, much of it Python's overhead
and the checks that flat and degenerate sets need. Drake's intersection only stacks the rows.
"""

from functools import partial

import numpy as np
import polytope
import pypoman
from scipy.spatial import ConvexHull
from scipy.stats import ks_2samp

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


def drake():
    """Drake's polytopes by rows and by vertices. The vertices are columns."""
    from pydrake.geometry.optimization import HPolyhedron, VPolytope

    return HPolyhedron, VPolytope


def volume():
    (HPolyhedron, VPolytope), (A, b) = drake(), random_rows(36, 6)
    return (
        lambda: Polytope(A, b).volume(),
        lambda: VPolytope(HPolyhedron(A, b)).CalcVolume(),
        lambda ours, theirs: abs(ours / theirs - 1) < 1e-9,
    )


def samples():
    """Drake takes its default of ten steps from one point to the next, so its points are alike."""
    from pydrake.common import RandomGenerator

    (HPolyhedron, _), (A, b) = drake(), random_rows(80, 20)

    def theirs(steps=10):
        P, generator = HPolyhedron(A, b), RandomGenerator(0)
        x = P.ChebyshevCenter()
        return np.array([x := P.UniformSample(generator, x, steps) for _ in range(1000)])

    def agree(ours, alike):
        # Along every row, ours must spread like the points of a walk that is long enough to mix.
        gaps = ks_2samp(ours @ A.T, theirs(steps=1000) @ A.T).statistic
        return gaps.max() < 0.1 and (np.vstack([ours, alike]) @ A.T <= b).all()

    return lambda: Polytope(A, b).sample(1000, rng=0), theirs, agree


def subset(expected):
    """Two unrelated polytopes, or the first and a copy of the second that just holds it."""
    (HPolyhedron, _), (A, b), (C, d) = drake(), random_rows(80, 20), random_rows(80, 20, seed=1)
    if expected:
        d = d * 1.01 * (Polytope(A, b).support(C) / d).max()
    return (
        lambda: Polytope(A, b) <= Polytope(C, d),
        lambda: HPolyhedron(A, b).ContainedIn(HPolyhedron(C, d)),
        lambda ours, theirs: ours == theirs == expected,
    )


def nearest_point():
    (HPolyhedron, _), (A, b), x = drake(), random_rows(12, 2), np.array([3.0, 4.0])
    return (
        lambda: Polytope(A, b).nearest(x),
        lambda: HPolyhedron(A, b).Projection(x)[1],
        lambda ours, theirs: same_points([ours], theirs.T),
    )


def planar_hull():
    (_, VPolytope), V = drake(), np.random.default_rng(0).normal(size=(200, 2))
    return (
        lambda: Polytope.from_vertices(V).vertices(),
        lambda: VPolytope(V.T).GetMinimalRepresentation().vertices().T,
        same_points,
    )


def polygon_sum():
    """Drake's own `MinkowskiSum` lists no vertices, so its user takes the hull of all sums."""
    (_, VPolytope), angles = drake(), np.random.default_rng(0).uniform(0, 2 * np.pi, (2, 10))
    first, second = np.stack([np.cos(angles), np.sin(angles)], axis=2)

    def theirs():
        sums = (first[:, None] + second).reshape(-1, 2)
        return VPolytope(sums.T).GetMinimalRepresentation().vertices().T

    return (
        lambda: (Polytope.from_vertices(first) + Polytope.from_vertices(second)).vertices(),
        theirs,
        same_points,
    )


def plain_query(work):
    from pydrake.solvers import ClpSolver, MathematicalProgram

    (HPolyhedron, _), (A, b), (C, d) = drake(), random_rows(36, 6), random_rows(36, 6, seed=1)
    x, solver = np.full(6, 3.0), ClpSolver()
    moved, too_small, small = b + A @ x, b - 2, d / 20

    def support():
        program = MathematicalProgram()
        y = program.NewContinuousVariables(6)
        HPolyhedron(A, b).AddPointInSetConstraints(program, y)
        program.AddLinearCost(-x, y)
        return -solver.Solve(program).get_optimal_cost()

    def membership(point, expected):
        return (
            lambda: point in Polytope(A, b),
            lambda: HPolyhedron(A, b).PointInSet(point),
            lambda ours, theirs: ours == theirs == expected,
        )

    def emptiness(offsets, expected):
        return (
            lambda: Polytope(A, offsets).is_empty(),
            lambda: HPolyhedron(A, offsets).IsEmpty(),
            lambda ours, theirs: ours == theirs == expected,
        )

    def same_rows(ours, theirs):
        return same_points(np.c_[ours.A, ours.b], np.c_[theirs.A(), theirs.b()])

    return {
        "Membership, inside": membership(x / 10, True),
        "Membership, outside": membership(x, False),
        "Emptiness, false": emptiness(moved, False),
        "Emptiness, true": emptiness(too_small, True),
        "Boundedness": (
            lambda: Polytope(A, b).is_bounded(),
            lambda: HPolyhedron(A, b).IsBounded(),
            lambda ours, theirs: ours and theirs,
        ),
        "Chebyshev centre": (
            lambda: Polytope(A, b).chebyshev_ball()[0],
            lambda: HPolyhedron(A, b).ChebyshevCenter(),
            lambda ours, theirs: same_points([ours], [theirs]),
        ),
        "Support": (
            lambda: Polytope(A, b).support(x),
            support,
            lambda ours, theirs: abs(ours / theirs - 1) < 1e-9,
        ),
        "Intersection": (
            lambda: Polytope(A, b) & Polytope(C, d),
            lambda: HPolyhedron(A, b).Intersection(HPolyhedron(C, d)),
            same_rows,
        ),
        "Pontryagin difference": (
            lambda: Polytope(A, b) - Polytope(C, small),
            lambda: HPolyhedron(A, b).PontryaginDifference(HPolyhedron(C, small)),
            same_rows,
        ),
    }[work]


PLAIN_QUERIES = (
    "Membership, inside",
    "Membership, outside",
    "Emptiness, false",
    "Emptiness, true",
    "Boundedness",
    "Chebyshev centre",
    "Support",
    "Intersection",
    "Pontryagin difference",
)


def beside_drake(work, at_most, prepare):
    return Contest(work, "Drake", at_most, prepare, needs="pydrake")


CONTESTS = [
    Contest("Redundancy removal, 500 rows in 4-D", "`polytope.reduce`", 1 / 80, redundancy_removal),
    Contest("Vertices, 60 rows in 5-D", "pypoman", 1 / 3, vertices),
    Contest(
        "Sum of two 3-D polytopes of 40 vertices", "Qhull alone, no checks", None, minkowski_sum
    ),
    beside_drake("Volume, 36 rows in 6-D", 1, volume),
    beside_drake("1,000 samples, 80 rows in 20-D", 1.5, samples),
    beside_drake("A false subset test, 80 rows in 20-D", None, partial(subset, False)),
    beside_drake("A true subset test, 80 rows in 20-D", None, partial(subset, True)),
    beside_drake("Nearest point, 12 rows in 2-D", None, nearest_point),
    beside_drake("Hull of 200 points in 2-D", None, planar_hull),
    beside_drake("Sum of two polygons of 10 vertices", None, polygon_sum),
    *(
        beside_drake(f"{work}, 36 rows in 6-D", None, partial(plain_query, work))
        for work in PLAIN_QUERIES
    ),
]
