"""The batched simplex and the interior-point method, against HiGHS."""

import numpy as np
import pytest
from scipy.optimize import linprog

from setreach.numerics import interior_point, lp
from setreach.numerics.lp import Program
from setreach.numerics.simplex import Simplex, Vertices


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
        points, proven = simplex.solve(A[:rows], b[:rows], everyone)
        assert proven.all() and (points @ A[:rows].T <= 1 + 1e-10).all()
        expected = [best(cost, A[:rows], b[:rows]) for cost in costs]
        assert (points * costs).sum(axis=1) == pytest.approx(expected, abs=1e-6)
    assert not simplex.solve(np.vstack([A, A[0]]), np.append(b, -2), everyone)[1].any()


def one_sided(A):
    return interior_point.DenseRows(A, np.ones(len(A), bool), np.zeros(len(A), bool))


@pytest.mark.parametrize("depth", [1e-1, 1e-6, -1e-6, -1e-1])
def test_interior_point_decides_feasibility(depth):
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(200, 12)), rng.normal(size=200)
    b += depth - best(np.eye(13)[-1], np.column_stack([A, np.ones(200)]), b)
    found = interior_point.find_point(one_sided(A), b, np.zeros(12), np.full(12, 100))
    assert found.status == ("infeasible" if depth < 0 else "feasible")
    assert found.point is None if depth < 0 else (A @ found.point < b).all()


def test_interior_point_descends_to_the_optimum():
    rng = np.random.default_rng(0)
    A, start = rng.normal(size=(200, 12)), np.full(12, 5.0)
    b = A @ start + 1
    point = interior_point.descend(one_sided(A), b, start, np.eye(1), 1e-9)
    assert (A @ point <= b).all() and point[0] == pytest.approx(-best(-np.eye(12)[0], A, b))


def test_a_large_lp_whose_optimum_is_a_wide_face(monkeypatch):
    rng = np.random.default_rng(0)
    A, ones = rng.normal(size=(1500, 80)) / 9, np.ones(1500)
    A[:, :2] *= 1e-3
    A[0] = cost = np.eye(80)[0] + np.eye(80)[1]
    program = Program(A, ones, -2 * ones, np.full(80, -50.0), np.full(80, 50.0))
    monkeypatch.setattr("setreach.numerics.lp._MOST_SMALL_VARIABLES", 50)
    monkeypatch.delattr(lp, "maximize_by_highs")
    value, point, duals = program.maximize(cost)
    assert value == pytest.approx(1, abs=1e-8) and program.violation(point) == 0
    assert duals == pytest.approx(np.eye(1500)[0], abs=1e-6)


@pytest.mark.parametrize("kind", ["generic", "degenerate"])
def test_the_simplex_method_climbs_from_known_vertices_to_the_best(kind):
    rng = np.random.default_rng(0)
    A = rng.normal(size=(200, 4)) if kind == "generic" else rng.integers(-1, 2, (200, 4)) * 1.0
    b, (earlier, costs) = np.ones(200), rng.normal(size=(2, 30, 4))
    first, second = Simplex(earlier), Simplex(costs)
    known = Vertices(first.solve(A, b, np.arange(30))[0], first.bases)
    second.climb_from(known, A, b)
    climbed = np.sort(second.bases)
    points, proven = second.solve(A, b, np.arange(30))
    values = [best(cost, A, b) for cost in costs]
    assert proven.all() and np.einsum("ij,ij->i", costs, points) == pytest.approx(values, rel=1e-9)
    assert kind == "degenerate" or np.array_equal(np.sort(second.bases), climbed)
