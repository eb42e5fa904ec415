"""The paper's zonotope method as it is printed: every vertex model stacked, then cvxopt.

The stacking is `setreach.paper`'s. Its Lemma 3 shares the fast path's solver, so cvxopt's is here.
"""

import numpy as np
from cvxopt import matrix, solvers, spdiag

from setreach import Zonotope, paper
from tests.plants import U, W, X


def lemma_3(H, h, template):
    dim, count = template.shape
    weights = np.linalg.norm(template, axis=0)
    rows = np.hstack([H, np.abs(H @ template)])

    def objective(point=None, multiplier=None):
        if point is None:
            return 0, matrix(np.append(np.zeros(dim), np.full(count, 1e-3)))
        scales = np.ravel(point)[dim:]
        if scales.min() <= 0:
            return None
        value = -weights @ np.log(scales)
        gradient = matrix(np.append(np.zeros(dim), -weights / scales)).T
        if multiplier is None:
            return value, gradient
        curvature = matrix(np.append(np.zeros(dim), weights / scales**2))
        return value, gradient, spdiag(multiplier[0] * curvature)

    solution = solvers.cp(objective, matrix(rows), matrix(h), options={"show_progress": False})
    point = np.ravel(solution["x"])
    return point[:dim], template * point[dim:]


def stacked_rows(vertex_models, target):
    Xi = paper.augmented_rosc_set(vertex_models, target, X, U, W)
    return Xi.A, Xi.b


def family(vertex_models, terminal_generators, template, steps):
    center, G = np.zeros(2), terminal_generators
    for _ in range(steps):
        center, G = lemma_3(*stacked_rows(vertex_models, Zonotope(center[:2], G[:2])), template)
    return center, G


def agrees_with(mpc, vertex_models, template):
    """One step at a time, since the recursion amplifies cvxopt's error and its choice of centre."""
    weights = np.linalg.norm(template, axis=0)
    for target, ours in zip(mpc.sets[:-1], mpc.augmented[1:], strict=True):
        H, h = stacked_rows(vertex_models, target)
        G = lemma_3(H, h, template)[1]
        is_inside = (H @ ours.center + np.abs(H @ ours.generators).sum(axis=1) <= h + 1e-9).all()
        is_as_good = weights @ np.log(ours.generators[0] / G[0]) >= -1e-3
        is_close = np.abs(ours.generators - G).max() <= 1e-2 * np.abs(G).sum(axis=1).max()
        if not (is_inside and is_as_good and is_close):
            return False
    return True
