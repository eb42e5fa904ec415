"""The two solvers that only the controller's layers use, against HiGHS."""

import numpy as np
import pytest
from scipy.optimize import linprog

from setreach.numerics import interior_point
from setreach.numerics.simplex import Simplex


def best(cost, A, b):
    return -linprog(-cost, A, b, bounds=(None, None)).fun


@pytest.mark.parametrize("dim", [1, 2, 3, 6])
def test_simplex_with_twin_rows_and_costs_along_normals(dim):
    rng = np.random.default_rng(dim)
    A = np.vstack([np.eye(dim), -np.eye(dim), rng.normal(size=(30, dim))])
    A = np.vstack([A, A + 1e-8 * rng.normal(size=A.shape)])
    b, costs = np.ones(len(A)), np.vstack([A[::5], np.zeros(dim), rng.normal(size=(9, dim))])
    simplex, everyone = Simplex(costs), np.arange(len(costs))
    for rows in (2 * dim, len(A)):
        points = simplex.solve(A[:rows], b[:rows], everyone)
        assert (points @ A[:rows].T <= 1 + 1e-10).all()
        expected = [best(cost, A[:rows], b[:rows]) for cost in costs]
        assert (points * costs).sum(axis=1) == pytest.approx(expected, abs=1e-6)
    assert np.isnan(simplex.solve(np.vstack([A, A[0]]), np.append(b, -2), everyone)).all()


class Dense:
    def __init__(self, A):
        self.times, self.pull = A.dot, A.T.dot
        self.gram = lambda weights: (A.T * weights) @ A


@pytest.mark.parametrize("depth", [1e-1, 1e-6, -1e-6, -1e-1])
def test_interior_point_decides_feasibility(depth):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(200, 12)), rng.normal(size=200)
    b += depth - best(np.eye(13)[-1], np.column_stack([A, np.ones(200)]), b)
    found = interior_point.find_point(Dense(A), b, np.zeros(12), np.full(12, 100))
    assert found is False if depth < 0 else (A @ found < b).all()


def test_interior_point_descends_to_the_optimum():
    rng = np.random.default_rng(0)
    A, start = rng.normal(size=(200, 12)), np.full(12, 5.0)
    b = A @ start + 1
    point = interior_point.descend(Dense(A), b, start, np.eye(1), 1e-9)
    assert (A @ point <= b).all() and point[0] == pytest.approx(-best(-np.eye(12)[0], A, b))
