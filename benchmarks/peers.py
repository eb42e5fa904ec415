"""The same work in setreach and in another library. Each call starts from plain arrays."""

import numpy as np
import polytope
import pypoman
from cvxopt import matrix, solvers
from scipy.spatial import ConvexHull

from setreach import DataDrivenSystem, LinearSystem, Polytope, SetTheoreticMPC, Zonotope
from tests.plants import PLANT, U, W, X, box

from . import transcription
from .measure import allocated, duration, goal, megabytes, race, row, table, times

TERMINAL = PLANT.minimal_invariant_set(PLANT.lqr(), alpha=0.6).to_polytope()


def random_rows(count, dim):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(count, dim))
    return A / np.linalg.norm(A, axis=1, keepdims=True), rng.uniform(1, 2, count)


def same_points(ours, theirs):
    distances = np.abs(np.array(ours)[:, None] - np.array(theirs)).max(axis=2)
    return max(distances.min(axis=0).max(), distances.min(axis=1).max()) < 1e-6


def model_based_controller():
    def ours():
        plant = LinearSystem(PLANT.A, PLANT.B, Zonotope([0, 0], 0.005 * np.eye(2)))
        terminal = Polytope(TERMINAL.A, TERMINAL.b)
        return SetTheoreticMPC(plant, box(10, 10), box(3), 5, terminal=terminal).sets[5]

    def theirs():
        T = polytope.Polytope(np.array(TERMINAL.A), np.array(TERMINAL.b))
        for _ in range(5):
            A = np.vstack([T.A @ np.hstack([PLANT.A, PLANT.B]), np.eye(3), -np.eye(3)])
            b = np.concatenate([T.b - 0.005 * np.abs(T.A).sum(axis=1), [10, 10, 3] * 2])
            T = polytope.reduce(polytope.Polytope(A, b).project([1, 2]))
        return T

    return (
        ours,
        theirs,
        lambda S, T: abs(S.volume() - ConvexHull(polytope.extreme(T)).volume) < 1e-3,
    )


def online_step():
    mpc, x = SetTheoreticMPC(PLANT, X, U, 5, terminal=TERMINAL), np.array([-0.3, 0.8])
    pairs = mpc.augmented[mpc.index(x)]
    moving = pairs.A[:, 2] != 0
    G, h = matrix(pairs.A[moving, 2:]), matrix((pairs.b - pairs.A[:, :2] @ x)[moving])
    P, q, options = matrix(1.0), matrix(0.0), {"show_progress": False}
    return (
        lambda: mpc(x),
        lambda: solvers.qp(P, q, G, h, options=options)["x"][0],
        lambda u, v: abs(u[0] - v) < 1e-4 and abs(v) > 0.1,
    )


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


def papers_zonotopes():
    data = PLANT.collect(X, U, 5, 1, rng=0)
    template = np.array([[-2, -2, 3.7], [0.5, 1, -4.5], [5.5, -0.1, 1]])
    G = np.array([[0.105894, -0.0106], [-0.106, -0.106]])
    models = DataDrivenSystem(data, W, models="zonotope").models.vertices()
    assert len(models) == 484

    def ours():
        system = DataDrivenSystem(data, Zonotope([0, 0], 0.005 * np.eye(2)), models="zonotope")
        terminal = Zonotope([0, 0], G)
        return SetTheoreticMPC(
            system, box(10, 10), box(3), 20, terminal=terminal, template=template
        )

    return (
        ours,
        lambda: transcription.family(models, G, template, 20),
        lambda mpc, _: transcription.agrees_with(mpc, models, template),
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
    (
        "Model-based controller of the paper's example, 5 sets",
        "`polytope`",
        150,
        model_based_controller,
    ),
    ("One online step there, the index included", "cvxopt's QP", 25, online_step),
    ("Redundancy removal, 500 rows in 4-D", "`polytope.reduce`", 80, redundancy_removal),
    ("Vertices, 60 rows in 5-D", "pypoman", 3, vertices),
    ("Projection of 40 rows from 6-D to 2-D", "pypoman's Bretl method", 2, projection),
    (
        "The paper's zonotopes, five samples, 20 sets",
        "484 models stacked, cvxopt",
        3,
        papers_zonotopes,
    ),
    ("Sum of two 3-D polytopes of 40 vertices", "Qhull alone, no checks", None, minkowski_sum),
]

if __name__ == "__main__":
    table(
        "Beside other libraries",
        "Work",
        "Peer",
        "setreach",
        "Peer's time",
        "Speed-up",
        "Goal",
        "Memory",
        "Peer's memory",
    )
    for work, peer, least, contest in CONTESTS:
        ours, theirs, agree = contest()
        results, (our_time, their_time) = race(ours, theirs)
        assert agree(*results), f"The answers differ: {work}"
        ratio = their_time / our_time
        wanted = goal(f"{least}x", ratio >= least) if least else ""
        memory = megabytes(allocated(ours)), megabytes(allocated(theirs))
        row(work, peer, duration(our_time), duration(their_time), times(ratio), wanted, *memory)
