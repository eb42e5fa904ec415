"""The QP that is set up once, against plain answers and the enumeration of active sets."""

import itertools

import daqp
import numpy as np
import pytest
from scipy.optimize import linprog

from setreach.numerics.qp import ParametricQP, WarmStart


def between(lower, upper):
    """Minimise (z - p)² with z between the ends."""
    rows = np.array([[1.0], [-1.0]])
    return ParametricQP(np.eye(1), np.eye(1), rows, 0 * rows, np.array([upper, -lower]))


@pytest.mark.parametrize("parameter", [-1e9, -3.0, 0.5, 3.0, 1e9])
def test_ends_that_cross_leave_no_answer(parameter):
    qp = between(1.0, 0.0)
    assert qp.solve(np.array([parameter])) is None
    assert qp.step(np.array([parameter]), WarmStart(), persist=False) is None


def test_no_constraint_is_active_within_the_free_radius():
    qp = between(-2.0, 3.0)
    assert qp.free_radius == pytest.approx(2) and between(1.0, 3.0).free_radius < 0
    assert [qp.solve(np.array([p]))[0] for p in (-5.0, -1.9, 7.0)] == pytest.approx([-2, -1.9, 3])


@pytest.fixture(params=["working", "calls it empty", "lost", "lying"])
def first_solver(request, monkeypatch):
    def solve(hessian, slope, A, upper, *arguments, **settings):
        status = {"calls it empty": -1, "lost": -4, "lying": 1}[request.param]
        return np.zeros(len(slope)), 0.0, status, {"lam": np.zeros(len(upper))}

    if request.param != "working":
        monkeypatch.setattr(daqp, "solve", solve)


def by_active_sets(hessian, A, b):
    """The feasible z with the least z' hessian z, among the minima on every set of rows."""
    candidates, inverse = [np.zeros(len(hessian))], np.linalg.inv(hessian)
    for count in range(1, len(hessian) + 1):
        for rows in map(list, itertools.combinations(range(len(A)), count)):
            pushes = inverse @ A[rows].T
            candidates.append(pushes @ np.linalg.lstsq(A[rows] @ pushes, b[rows], rcond=None)[0])
    feasible = [z for z in candidates if (A @ z <= b + 1e-9).all()]
    return min(feasible, key=lambda z: z @ hessian @ z)


@pytest.mark.parametrize("seed", range(6))
def test_the_optimum_is_found_up_to_the_edge_of_feasibility_and_not_beyond(first_solver, seed):
    # Three rows on two variables close in as p grows. At the edge, a ray is left.
    rng = np.random.default_rng(seed)
    closing = rng.normal(size=(2, 3)) * [1, 1, 0]
    rows = np.vstack([closing, -closing.sum(axis=0), rng.normal(size=(2, 3))])
    by_parameter = np.array([[1.0], [0.5], [0.2], [0.3], [-0.2]])
    rows[3:, 2] = np.abs(rows[3:, 2]) + 0.5
    root = rng.normal(size=(3, 3))
    hessian, bounds = root @ root.T + 0.1 * np.eye(3), np.array([1.0, 0.3, 0.4, -1, 0.5])
    qp = ParametricQP(hessian, np.zeros((3, 1)), rows, by_parameter, bounds)
    edge = -linprog([0, 0, 0, -1], np.hstack([rows, by_parameter]), bounds, bounds=(None, None)).fun
    for p in edge + np.array([-0.5, -1e-8, 0.0, 1e-10]):
        z, room = qp.solve(np.array([p])), bounds - by_parameter[:, 0] * p
        assert (rows @ z <= room + 5e-9).all()
        assert z == pytest.approx(by_active_sets(hessian, rows, room), abs=1e-6)
    assert all(qp.solve(np.array([edge + beyond])) is None for beyond in (1e-7, 1e-3))
