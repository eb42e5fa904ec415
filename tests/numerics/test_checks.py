"""Solvers that lie are found out: the result is the right answer or a SolverError."""

import itertools
import math
from types import SimpleNamespace

import daqp
import numpy as np
import pytest
import scipy.optimize
from scipy.spatial import ConvexHull

from setreach import LimitError, Polytope, SolverError, Zonotope
from setreach.numerics import lp, nnls, qhull
from setreach.numerics.constraints import Constraints
from setreach.numerics.hull import boundary_simplices, convex_hull
from setreach.numerics.interior_point import largest_scales
from setreach.numerics.lp import Program
from setreach.numerics.nnls import nonnegative_fit
from setreach.numerics.qp import has_farkas_certificate
from setreach.runtime import limits

SQUARE = np.vstack([np.eye(2), -np.eye(2)])


def subsets(count, most):
    return (list(s) for k in range(most + 1) for s in itertools.combinations(range(count), k))


def least_distance(A, b):
    """By trying every set of columns."""
    fits = ((s, np.linalg.lstsq(A[:, s], b, rcond=None)[0]) for s in subsets(A.shape[1], len(A)))
    return min(np.linalg.norm(A[:, s] @ y - b) for s, y in fits if (y >= 0).all())


def give_up(*arguments, **options):
    raise RuntimeError


NNLS = {
    "honest": scipy.optimize.nnls,
    "zeros": lambda A, b, **_: (np.zeros(A.shape[1]), 0.0),
    "ones": lambda A, b, **_: (np.ones(A.shape[1]), 0.0),
    "negative": lambda A, b, **_: (np.linalg.lstsq(A, b, rcond=None)[0], 0.0),
    "nan": lambda A, b, **_: (np.full(A.shape[1], np.nan), 0.0),
    "gives up": give_up,
}


@pytest.mark.parametrize("kind", NNLS)
def test_nonnegative_fit(kind, monkeypatch):
    monkeypatch.setattr(scipy.optimize, "nnls", NNLS[kind])
    rng = np.random.default_rng(0)
    for _ in range(60):
        rows, columns = rng.integers(1, 5), rng.integers(0, 7)
        A, b = rng.integers(-2, 3, (rows, columns)) * 1.0, rng.integers(-3, 4, rows) * 1.0
        weights, distance = nonnegative_fit(A * 10.0 ** rng.integers(-6, 7, columns), b)
        assert (weights >= 0).all() and distance == pytest.approx(least_distance(A, b), abs=1e-9)


def test_the_nearest_point_that_scipy_1_15_gets_wrong():
    assert Zonotope([0, 0], [[0, 1], [1, 1]]).nearest([1, -2]) == pytest.approx([0, -1])


def test_membership_of_cones_against_brute_force():
    rng = np.random.default_rng(0)
    for _ in range(40):
        rays = rng.integers(-2, 3, (4, 3)) * 1.0
        cone = Polytope.from_vertices([[0, 0, 0]], rays=rays)
        for point in rng.integers(-3, 4, (5, 3)) * 1.0:
            assert (point in cone) == (least_distance(rays.T, point) < 1e-9)


def test_nonnegative_fit_when_both_solvers_lie(monkeypatch):
    monkeypatch.setattr(scipy.optimize, "nnls", NNLS["zeros"])
    monkeypatch.setattr(nnls, "_by_active_set", lambda A, b: np.zeros(2))
    with pytest.raises(SolverError, match="least-squares"):
        nonnegative_fit(np.eye(2), np.ones(2))


PROGRAMS = {
    2.0: Constraints(SQUARE, np.ones(4)),
    np.inf: Constraints(SQUARE[1:], np.ones(3)),
    -np.inf: Constraints(SQUARE, np.array([1.0, 1, -2, 1])),
}


def claim(status):
    """An answer of HiGHS with this status, at the origin and with no multipliers."""

    def answer(c, b_ub, b_eq, **_):
        below, equal = (SimpleNamespace(marginals=0 * b) for b in (b_ub, b_eq))
        return SimpleNamespace(status=status, x=0 * c, ineqlin=below, eqlin=equal)

    return answer


@pytest.mark.parametrize("status", [0, 2, 3, 4])
@pytest.mark.parametrize("value", PROGRAMS)
def test_a_false_status_of_highs(value, status, monkeypatch):
    solvers = itertools.chain([claim(status)], itertools.repeat(scipy.optimize.linprog))
    monkeypatch.setattr(scipy.optimize, "linprog", lambda **problem: next(solvers)(**problem))
    assert lp.maximize_by_highs(PROGRAMS[value], np.ones(2)).value == pytest.approx(value)
    monkeypatch.setattr(scipy.optimize, "linprog", claim(status))
    with pytest.raises(SolverError, match="linear program"):
        lp.maximize_by_highs(PROGRAMS[value], np.ones(2))


@pytest.mark.parametrize("factor", [0.5, 1.5, np.nan])
def test_right_multipliers_do_not_excuse_a_wrong_point(factor, monkeypatch):
    honest = scipy.optimize.linprog

    def moved(**problem):
        result = honest(**problem)
        result.x = factor * result.x
        return result

    monkeypatch.setattr(scipy.optimize, "linprog", moved)
    with pytest.raises(SolverError):
        lp.maximize_by_highs(PROGRAMS[2.0], np.ones(2))


def test_a_model_error_is_not_infeasibility():
    lengths = np.array([1e16, 1, 1e-16, 1])
    long_rows = Constraints(SQUARE * lengths[:, None], lengths)
    value, point, duals = lp.maximize_by_highs(long_rows, np.ones(2))
    assert [value, *point, *(duals * lengths)] == pytest.approx([2, 1, 1, 1, 1, 0, 0])
    far_away = Constraints(-np.eye(1), np.array([-1e140]))
    assert lp.maximize_by_highs(far_away, -np.ones(1)).value == pytest.approx(-1e140)


def test_overflow_is_named():
    with pytest.raises(SolverError, match="overflowed"):
        lp.maximize_by_highs(Constraints(SQUARE * np.nan, np.ones(4)), np.ones(2))


@pytest.mark.parametrize("lie", [None, "not best", "wrong sign", "slack", "gives up"])
def test_quadratic_program(lie, monkeypatch):
    # The least of (y0 - 3)² + 2 y1² over the square is at (1, 0).
    answers = {
        "not best": ([0.0, 0], 1, [0.0, 0, 0, 0]),
        "wrong sign": ([-1.0, 0], 1, [0.0, 0, -8, 0]),
        "slack": ([0.0, 0], 1, [6.0, 0, 0, 0]),
        "gives up": ([0.0, 0], -4, [0.0, 0, 0, 0]),
    }
    if lie:
        point, status, multipliers = answers[lie]
        answer = np.array(point), 0.0, status, {"lam": np.array(multipliers)}
        monkeypatch.setattr(daqp, "solve", lambda *arguments, **settings: answer)
    found = Program(SQUARE, np.ones(4)).minimize(np.diag([2.0, 4]), np.array([-6.0, 0]))
    assert found == pytest.approx([1, 0])


def test_ends_that_cross_leave_a_quadratic_program_no_answer():
    assert Program(np.eye(2), np.zeros(2), np.array([0.5, -1])).minimize() is None


def test_infeasibility_needs_a_proof(monkeypatch):
    monkeypatch.setattr(daqp, "solve", lambda H, f, *_, **__: (f, 0.0, -1, {"lam": None}))
    thin, empty = (Program(SQUARE, np.array([1.0, 1, -end, 1])) for end in (1, 1.0001))
    assert not has_farkas_certificate(*thin.one_sided())
    assert has_farkas_certificate(*empty.one_sided())
    assert thin.shortest()[0] == pytest.approx(1) and empty.shortest() is None


def faulty_hull(fault):
    def hull(points, qhull_options):
        corner = np.linalg.norm(points, axis=1).argmax()
        seen = points.copy()
        if fault in ("lost point", "dent"):
            seen[corner] *= 0.0 if fault == "lost point" else 1.5
        true = ConvexHull(seen)
        kept = slice(1 if fault == "hole" else 0, None)
        parts = ("equations", "simplices", "neighbors")
        return SimpleNamespace(**{name: getattr(true, name)[kept] for name in parts})

    return hull


@pytest.mark.parametrize("fault", ["lost point", "dent", "hole"])
@pytest.mark.parametrize("count", [20, 2000])
def test_a_faulty_hull_is_refused(fault, count, monkeypatch):
    points = np.random.default_rng(0).normal(size=(count, 3)) / 3
    monkeypatch.setattr("scipy.spatial.ConvexHull", faulty_hull(fault))
    assert qhull.merged_hull(points, "Qx", 1e-9) is None
    with pytest.raises(SolverError, match="triangulate"):
        boundary_simplices(points)


def test_another_try_follows_a_faulty_hull(monkeypatch):
    points = np.random.default_rng(0).normal(size=(30, 3)) / 3
    tries = iter([faulty_hull("lost point"), ConvexHull])
    monkeypatch.setattr(
        "scipy.spatial.ConvexHull", lambda *a, **options: next(tries)(*a, **options)
    )
    assert sorted(convex_hull(points).vertices) == sorted(ConvexHull(points).vertices)


def test_the_barrier_does_not_trust_its_linear_solver(monkeypatch):
    monkeypatch.setattr(np.linalg, "solve", lambda matrix, right: 0 * right)
    with pytest.raises(SolverError, match="did not converge"):
        largest_scales(SQUARE, np.abs(SQUARE), np.ones(4), np.ones(2))


def test_estimates_are_exact_until_they_saturate():
    for count, dim in itertools.product([1, 2, 7, 40, 300], [1, 2, 3, 6, 35]):
        exact = 2 * sum(math.comb(count - 1, i) for i in range(dim))
        assert limits.zonotope_size(count, dim) == min(exact, limits.COUNTLESS)
    # The facets of cyclic polytopes, which have the most.
    assert [limits.hull_size(*size) for size in [(9, 3), (8, 4), (42, 40)]] == [14, 20, 441]
    for size in [(10**5000, 10**6), (10**7, 10**6), (10**5000, 3), (np.int64(10**9), np.int64(25))]:
        assert limits.hull_size(*size) == limits.zonotope_size(*size) == limits.COUNTLESS
    with pytest.raises(LimitError, match=r"more than an estimated 1.0e\+30 facets"):
        limits.require("facets", 10**5000, "Listing", "rest")
