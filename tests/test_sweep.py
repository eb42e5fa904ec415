"""The sweep covers the public interface, and the faults that it has shown stay fixed."""

import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from setreach import (
    Ellipsoid,
    LimitError,
    LinearSystem,
    MatPolytope,
    Polytope,
    TubeMPC,
    UncertainSystem,
    Zonotope,
    limits,
)
from setreach.sets.forms.recession import is_unbounded_below_lp_tolerance


@pytest.fixture
def sweep():
    pytest.importorskip("resource", reason="the sweep's caps need a Unix system")
    return pytest.importorskip("benchmarks.sweep")


def test_the_sweep_uses_every_public_name(sweep):
    assert sweep.forgotten() == []


def test_resuming_takes_up_failures_and_what_a_lower_limit_refused(sweep, tmp_path):
    report = tmp_path / "first.md"
    report.write_text(
        "| `S | T [a] n=2` | answered | 0.01 |  |\n"
        "| `b` | refused | 0.01 | It would pass the limit of 500,000. |\n"
        "| `c` | refused | 0.51 | It took more than the limit of 0.5 seconds. |\n"
        "| `d` | hit the cap | 15.00 | solve |\n"
    )
    assert sweep.settled([report], 10) == {"S | T [a] n=2", "b"}
    assert sweep.settled([report], 0.5) == {"S | T [a] n=2", "b", "c"}


def test_a_close_polytope_in_many_dimensions_is_refused_from_an_estimate():
    Z = Zonotope(np.zeros(20), np.random.default_rng(0).normal(size=(20, 60)))
    for approximate in (Z.inner_polytope, Z.outer_polytope):
        with pytest.raises(LimitError, match=r"estimated .* facets.*inner_ellipsoid"):
            approximate()


def test_what_cancellation_leaves_of_a_cost_is_no_slope():
    rng = np.random.default_rng(0)
    for _ in range(100):
        cone, weights = rng.normal(size=(6, 6)), rng.random(6) * [1, 1, 1, 0, 0, 0]
        cone[0, 0] -= (weights @ cone[:, 0] - 3e-9) / weights[0]
        assert not is_unbounded_below_lp_tolerance(cone, weights @ cone)
    assert is_unbounded_below_lp_tolerance(np.eye(2), np.array([1.0, -3e-9]))


def test_the_ellipsoids_of_an_implicit_intersection_lie_inside_and_around_it(monkeypatch):
    rng, n = np.random.default_rng(0), 8
    G, V = rng.normal(size=(n, 3 * n)) / n, rng.normal(size=(6 * n, n))
    both = Zonotope(np.zeros(n), G) & Polytope.from_vertices(V)
    inner, outer = both.inner_ellipsoid(), both.outer_ellipsoid()
    links = np.block([[G, -V.T], [np.zeros(3 * n), np.ones(6 * n)]])
    ends = [(-1, 1)] * (3 * n) + [(0, 1)] * (6 * n)
    for d in rng.normal(size=(20, n)):
        cost = np.append(-d @ G, np.zeros(6 * n))
        reach = -linprog(cost, A_eq=links, b_eq=np.eye(n + 1)[-1], bounds=ends).fun
        assert inner.support(d) <= reach <= outer.support(d)
    # The short way to the interior loses nothing beside the general one.
    monkeypatch.setattr("setreach.sets.ellipsoid_fits._plain_interior", lambda program: None)
    assert_allclose(inner.volume(), both.inner_ellipsoid().volume(), rtol=1e-3)
    assert_allclose(outer.volume(), both.outer_ellipsoid().volume(), rtol=1e-3)


def test_a_union_is_sampled_where_its_parts_have_too_many_corners_for_a_volume():
    n = 20
    part = Polytope.box(-np.ones(n), np.ones(n)) & Polytope(np.ones((1, n)), [1])
    points = (part | part + 3 * np.eye(n)[0]).sample(200, rng=0)
    is_right = points[:, 0] > 1.5
    points[is_right, 0] -= 3
    assert 70 < is_right.sum() < 130
    assert np.abs(points).max() <= 1 and points.sum(axis=1).max() <= 1


def test_a_matrix_polytope_times_an_ellipsoid_is_the_hull_of_the_images():
    rng = np.random.default_rng(0)
    members, center, directions = rng.normal(size=(3, 2, 3)), np.ones(3), rng.normal(size=(9, 2))
    products = MatPolytope(members) @ Ellipsoid.ball(center, 2)
    pulled = directions @ members
    expected = (pulled @ center + 2 * np.linalg.norm(pulled, axis=2)).max(axis=0)
    assert_allclose(products.support(directions), expected)


def test_many_steps_with_vertex_models_in_many_dimensions_hold_the_runs():
    rng, n = np.random.default_rng(0), 20
    members = np.hstack([0.8 * np.eye(n), np.ones((n, 1))]) + 1e-3 * rng.normal(size=(4, n, n + 1))
    X0, U = Polytope.box(-np.ones(n), np.ones(n)), Polytope.box([-1], [1])
    lower, upper = UncertainSystem(MatPolytope(members), None).reach(X0, U, 30)[-1].bounds()
    for member, u in itertools.product(members, (-1, 1)):
        x = u * np.ones(n)
        for _ in range(30):
            x = member @ np.append(x, u)
        assert (lower <= x).all() and (x <= upper).all()
        assert (upper <= 2 * np.abs(x)).all()


def test_a_plant_says_that_it_needs_a_convex_set():
    union = Polytope.box([0], [1]) | Polytope.box([2], [3])
    plant = LinearSystem([[0.5]], [[1]])
    for step in (plant.pre, plant.post):
        with pytest.raises(TypeError, match=r"must be a convex set.*convex_hull"):
            step(union, Polytope.box([0], [1]))


def test_a_step_back_from_too_many_facets_names_the_inner_sets():
    n = 12
    target = Zonotope(np.zeros(n), np.random.default_rng(0).normal(size=(n, 3 * n)))
    plant, U = LinearSystem(np.eye(n), np.ones((n, 1))), Polytope.box([-1], [1])
    with pytest.raises(LimitError, match="use inner_controllable_sets"):
        plant.pre(target, U)
    assert np.ones(n) in plant.inner_controllable_sets(target, U, 1)[-1]


@pytest.mark.parametrize("kind", ["box", "zonotope", "points", "sum", "ellipsoid"])
def test_the_hull_of_a_set_and_its_images_does_not_double(kind):
    rng, n = np.random.default_rng(0), 12
    A, directions = np.linalg.qr(rng.normal(size=(n, n)))[0], rng.normal(size=(5, n))
    Z, P = Zonotope(np.ones(n), A[:, :9]), Polytope.from_vertices(rng.normal(size=(70, n)))
    others = {"box": Polytope.box(np.zeros(n), np.ones(n)), "ellipsoid": Ellipsoid.ball(A[0], 1)}
    S = first = {"zonotope": Z, "points": P, "sum": Z + P, **others}[kind]
    for _ in range(30):
        S = S.convex_hull(A @ S)
    each = [first.support(directions @ np.linalg.matrix_power(A, k)) for k in range(31)]
    assert_allclose(S.support(directions), np.max(each, axis=0))


def test_a_tube_in_too_many_facets_is_refused_with_advice_that_works():
    X = Zonotope(np.zeros(3), np.random.default_rng(0).normal(size=(3, 30)))
    plant = LinearSystem(0.95 * np.roll(np.eye(3), 1, axis=0), 0.01 * np.eye(3))
    U = Polytope.box(-np.ones(3), np.ones(3))
    with limits(entries=200_000):
        with pytest.raises(LimitError, match="inner_zonotope"):
            TubeMPC(plant, X, U, 2)
        assert np.zeros(3) in TubeMPC(plant, X.to_polytope().inner_zonotope(), U, 2).domain
