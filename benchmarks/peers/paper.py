"""The paper's example. Each design starts from plain arrays.

The transcription of the paper's zonotope method is handed its vertex models, so listing them is not
timed. cvxopt stops at its iteration limit on about half of its steps.
"""

import numpy as np
import polytope
from cvxopt import matrix, solvers
from scipy.spatial import ConvexHull

from setreach import DataDrivenSystem, LinearSystem, Polytope, SetTheoreticMPC, Zonotope
from tests.plants import PLANT, U, W, X, box

from . import transcription
from .contest import Contest

TERMINAL = PLANT.minimal_invariant_set(PLANT.lqr(), alpha=0.6).to_polytope()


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


CONTESTS = [
    Contest(
        "Model-based controller of the paper's example, 5 sets",
        "`polytope`",
        1 / 150,
        model_based_controller,
    ),
    Contest("One online step there, the index included", "cvxopt's QP", 1 / 25, online_step),
    Contest(
        "The paper's zonotopes, five samples, 20 sets",
        "484 models stacked, cvxopt",
        1 / 3,
        papers_zonotopes,
    ),
]
