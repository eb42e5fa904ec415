"""Zonotope operations beside zonoopt, with ten generators for each dimension.

The single points of the membership tests lie at 0.8 and 1.2 times a vertex.
"""

from functools import partial

import numpy as np
import zonoopt
from scipy import sparse
from scipy.optimize import linprog

from setreach import Zonotope

from .contest import Contest


def prepare(work, dim):
    rng = np.random.default_rng(0)
    c, (G, H), M = (
        rng.normal(size=dim),
        rng.normal(size=(2, dim, 10 * dim)),
        rng.normal(size=(dim, dim)),
    )
    ours = Zonotope(c, G), Zonotope(c, H)
    theirs = zonoopt.Zono(sparse.csc_matrix(G), c), zonoopt.Zono(sparse.csc_matrix(H), c)
    sparse_G, sparse_M, directions = (
        sparse.csc_matrix(G),
        sparse.csc_matrix(M),
        rng.normal(size=(9, dim)),
    )
    edge = G @ np.sign(directions[0] @ G)

    def support(Z):
        return directions @ Z.get_c() + np.abs(directions @ Z.get_G().toarray()).sum(axis=1)

    def equal(Z, other):
        return np.allclose(Z.support(directions), support(other))

    def enclose(Z, other):
        exact = ours[0].support(directions) - 1e-9
        return (Z.support(directions) >= exact).all() and (support(other) >= exact).all()

    def membership(x, expected):
        # Membership caches its work in a set, so here each call builds a new one.
        return (
            lambda: x in Zonotope(c, G),
            lambda: zonoopt.Zono(sparse_G, c).contains_point(x),
            lambda answer, other: answer == other == expected,
        )

    return {
        "Sum": (lambda: ours[0] + ours[1], lambda: zonoopt.minkowski_sum(*theirs), equal),
        "Map": (lambda: M @ ours[0], lambda: zonoopt.affine_map(theirs[0], sparse_M), equal),
        "Membership, inside": membership(c + 0.8 * edge, True),
        "Membership, outside": membership(c + 1.2 * edge, False),
        "Reduction to order 2": (
            lambda: ours[0].reduce_outer(2),
            lambda: theirs[0].reduce_order(2 * dim),
            enclose,
        ),
    }[work]


def many_points():
    """Points along random rays, half of them inside, and a quarter within 1% of the boundary."""
    rng = np.random.default_rng(0)
    c, G, rays = rng.normal(size=10), rng.normal(size=(10, 30)), rng.normal(size=(2000, 10))
    near = 1 + rng.choice([-1, 1], 500) * rng.uniform(0.001, 0.01, 500)
    shares = np.append(rng.uniform(0.5, 1.5, 1500), near)
    # The largest t with t ray = G β and |β| <= 1 marks the boundary, and so gives the true answers.
    cost, bounds = -np.eye(31)[0], [(0, None)] + [(-1, 1)] * 30
    programs = (linprog(cost, A_eq=np.c_[-ray, G], b_eq=0 * c, bounds=bounds) for ray in rays)
    points = c + rays * (shares * [-program.fun for program in programs])[:, None]

    def theirs():
        Z = zonoopt.Zono(sparse.csc_matrix(G), c)
        return np.array([Z.contains_point(x) for x in points])

    def agree(answers, others):
        # At its default accuracy, zonoopt may take a point just outside for inside.
        return (
            (answers == (shares < 1)).all()
            and (shares[answers != others] < 1.01).all()
            and (answers <= others).all()
        )

    return lambda: Zonotope(c, G).contains(points), theirs, agree


WORKS = "Sum", "Map", "Membership, inside", "Membership, outside", "Reduction to order 2"
CONTESTS = [
    Contest(f"Zonotopes in {dim}-D: {work.lower()}", "zonoopt", None, partial(prepare, work, dim))
    for dim in (2, 10, 100)
    for work in WORKS
] + [Contest("2,000 points in a 10-D zonotope of 30 generators", "zonoopt", 0.2, many_points)]
