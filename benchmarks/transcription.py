"""The paper's zonotope method as it is printed: every vertex model stacked, then cvxopt."""

from itertools import combinations

import numpy as np
from cvxopt import matrix, solvers, spdiag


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


def areas(vertex_models, terminal_generators, template, steps):
    """The areas of T^1 to T^steps, for the paper's X, U and W."""
    center, G, found = np.zeros(2), terminal_generators, []
    for _ in range(steps):
        normals = G.T[:, ::-1] * [1, -1] / np.linalg.norm(G, axis=0)[:, None]
        normals = np.vstack([normals, -normals])
        room = (
            normals @ center + np.abs(normals @ G).sum(axis=1) - 0.005 * np.abs(normals).sum(axis=1)
        )
        H = np.vstack([*(normals @ vertex_models), np.eye(3), -np.eye(3)])
        h = np.concatenate([np.tile(room, len(vertex_models)), [10, 10, 3] * 2])
        center, G = (part[:2] for part in lemma_3(H, h, template))
        found.append(4 * sum(abs(np.linalg.det(pair)) for pair in combinations(G.T, 2)))
    return found
