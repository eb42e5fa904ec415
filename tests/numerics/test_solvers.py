"""The LP, the log-barrier and the planar hull against independent solvers."""

import daqp
import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import ConvexHull

from setreach import SolverError
from setreach.numerics.hull import convex_hull
from setreach.numerics.interior_point import largest_scales
from setreach.numerics.lp import Program, needed_rows


@pytest.fixture(params=["working", "failing", "lying"])
def first_solver(request, monkeypatch):
    """DAQP as it is, giving up, or claiming that the origin is optimal."""

    def solve(hessian, slope, A, upper, *arguments, **settings):
        status = 1 if request.param == "lying" else -4
        return np.zeros(len(slope)), 0.0, status, {"lam": np.zeros(len(upper))}

    if request.param != "working":
        monkeypatch.setattr(daqp, "solve", solve)


@pytest.mark.parametrize("seed", range(4))
def test_optimum_and_duals(first_solver, seed):
    rng = np.random.default_rng(seed)
    A, upper, costs = rng.normal(size=(20, 4)), rng.uniform(1, 2, 20), rng.normal(size=(8, 4))
    lower = np.where(rng.random(20) < 0.5, -upper, -np.inf)
    upper[0] = lower[0] = 0.1
    program = Program(A, upper, lower, np.full(4, -9.0), np.full(4, 9.0))
    rows, offsets = np.vstack([A, -A]), np.minimum(np.append(upper, -lower), 1e3)
    expected = [-linprog(-cost, rows, offsets, bounds=(-9, 9)).fun for cost in costs]
    assert program.maximize_each(costs)[0] == pytest.approx(expected)
    value, point, duals = program.maximize(costs[0])
    assert [value, costs[0] @ point] == pytest.approx([expected[0]] * 2)
    assert duals @ A == pytest.approx(costs[0])


@pytest.mark.parametrize("seed", range(3))
def test_needed_rows_are_the_corners_of_their_own_hull(first_solver, seed, monkeypatch):
    if seed % 2:
        monkeypatch.setattr("setreach.numerics.lp._MOST_SIFTED_ENTRIES", 0)
    rows = np.random.default_rng(seed).normal(size=(40, 4))
    corners = np.sort(ConvexHull(rows).vertices)
    assert needed_rows(rows, 1e-9).tolist() == corners.tolist()
    # Repeated rows, and mixes of rows, touch the set but are not needed.
    more = np.vstack([rows, rows[:10], rows[ConvexHull(rows).simplices[:10]].mean(axis=1)])
    assert sorted(more[needed_rows(more, 1e-9)].tolist()) == sorted(rows[corners].tolist())


def test_unbounded_infeasible_and_remote(first_solver):
    A = np.array([[1.0, 0], [-1, 0], [0, 1]])
    assert Program(A, np.array([1.0, -2, 0])).maximize(np.ones(2)).value == -np.inf
    assert Program(A, np.ones(3)).maximize(-np.ones(2)).value == np.inf
    remote = Program(A, np.array([1.0, 0, 1e15]))
    assert remote.maximize_each(np.eye(2))[0] == pytest.approx([1, 1e15])


def test_error_when_no_solver_succeeds(monkeypatch):
    monkeypatch.setattr(Program, "_maximize_by_daqp", lambda *arguments: None)
    failure = type("Result", (), {"status": 4})
    monkeypatch.setattr("scipy.optimize.linprog", lambda *arguments, **options: failure)
    with pytest.raises(SolverError, match="No solver passed the check"):
        Program(np.eye(2), np.ones(2)).maximize(np.ones(2))


@pytest.mark.parametrize(("dim", "count"), [(1, 1), (2, 2), (2, 7), (3, 5), (6, 12)])
def test_barrier_agrees_with_cvxopt(dim, count):
    cvxopt = pytest.importorskip("cvxopt", reason="cvxopt is absent")
    rng = np.random.default_rng(count)
    A = np.vstack([rng.normal(size=(15, dim)), np.eye(dim), -np.eye(dim)])
    B, b = np.abs(A @ rng.normal(size=(dim, count))), rng.uniform(1, 2, len(A))
    weights = rng.uniform(0.1, 2, count)

    def constraints(point=None, factors=None):
        """In the logarithms of the scales, where the objective is linear."""
        if point is None:
            return len(b), cvxopt.matrix(np.append(np.zeros(dim), np.full(count, -4.0)))
        center, scales = np.ravel(point)[:dim], np.exp(np.ravel(point)[dim:])
        parts = [A @ center + B @ scales - b, np.hstack([A, B * scales])]
        if factors is not None:
            parts.append(np.diag(np.append(np.zeros(dim), np.ravel(factors) @ B * scales)))
        return tuple(map(cvxopt.matrix, parts))

    cost = cvxopt.matrix(np.append(np.zeros(dim), -weights))
    best = cvxopt.solvers.cpl(cost, constraints, options={"show_progress": False})
    assert best["status"] == "optimal"
    center, scales = largest_scales(A, B, b, weights)
    assert (A @ center + B @ scales <= b).all()
    assert -weights @ np.log(scales) == pytest.approx(best["primal objective"], rel=1e-5, abs=1e-6)


@pytest.mark.parametrize("seed", range(10))
def test_planar_hull_ignores_repeated_and_collinear_points(seed):
    rng = np.random.default_rng(seed)
    grid = rng.integers(-3, 4, (60, 2)) / 3
    found = convex_hull(grid + 1e-15 * rng.normal(size=grid.shape))
    expected = grid[ConvexHull(grid).vertices]
    assert sorted(grid[found.vertices].tolist()) == sorted(expected.tolist())
    assert (expected @ found.normals.T).max(axis=0) == pytest.approx(found.offsets)
