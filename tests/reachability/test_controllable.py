"""Controllable sets, against published areas, each other, and one robust step by SciPy's LP."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from setreach import (
    DataDrivenSystem,
    DataError,
    Ellipsoid,
    InexactError,
    LimitError,
    LinearSystem,
    MatPolytope,
    MatZonotope,
    Polytope,
    UnboundedError,
    UncertainSystem,
    Zonotope,
    limits,
)
from setreach.sets import form_of
from tests.plants import PLANT, U, X, box, chain
from tests.reachability.cases import Ball, backward_problem, double_integrator, supports

COMPASS = np.array([[np.cos(a), np.sin(a)] for a in np.pi / 6 * np.arange(12)])


@pytest.mark.parametrize(("d", "area"), [(0, 14.070), (0.2, 10.296), (0.4, 7.069), (0.8, 2.257)])
def test_the_published_areas(d, area):
    plant, arguments = double_integrator(d), (box(0.75, 0.25), box(1), 20)
    exact, inner = plant.controllable_sets(*arguments), plant.inner_controllable_sets(*arguments)
    assert len(exact) == len(inner) == 21 and exact[0] is inner[0] is arguments[0]
    assert exact[20].volume() == pytest.approx(area, abs=5e-4)
    assert all(inner[j] <= exact[j] for j in (1, 2, 5, 10, 15, 20))
    assert inner[20].volume() > (0.8 if d else 0.9999) * area


AB = np.hstack([PLANT.A, PLANT.B])
TRIANGLE = Polytope.from_vertices([[-1, -1], [2, -0.5], [0, 1.5]])
LOPSIDED = LinearSystem(PLANT.A, PLANT.B, 0.02 * TRIANGLE + [0.03, 0], offset=[0.05, -0.02])
PAIR = LinearSystem([[1.1, 0.2], [0, 0.9]], [[0.1, 0.2], [0.3, 0]], box(0.02, 0.02))
PROBLEMS = {
    "lopsided": (LOPSIDED, TRIANGLE, Polytope.box([-1], [3]), 3 * TRIANGLE),
    "very unstable": (LinearSystem([[9, 1], [0, 0.5]], [3, 1], box(0.01, 0.01)), box(1, 1), U, X),
    "singular": (LinearSystem([[0, 1], [0, 0.8]], [0, 1], box(0.1, 0.1)), box(1, 1), box(1), X),
    "half-plane X": (PLANT, box(1, 1), U, Polytope([[1, 1]], [1.5])),
    "unbounded target": (PLANT, Polytope([[1, 0], [0, 1]], [1, 1]), U, X),
    "flat U": (PAIR, box(1, 1), Zonotope([0.1, 0], [[1], [-1]]), None),
    "fixed input": (PAIR, box(1, 1), box(1, 0) + [0, 0.3], X),
    "far away": (
        LinearSystem(np.eye(2), np.eye(2), box(0.1, 0.1)),
        TRIANGLE + [1e6, 0],
        TRIANGLE,
        None,
    ),
    "no input": (LinearSystem(PLANT.A, W=box(0.02, 0.02)), box(1, 1), None, X),
    "vertex models": (UncertainSystem(MatPolytope([AB, 1.02 * AB]), PLANT.W), box(1, 1), U, X),
    "learnt": (DataDrivenSystem(PLANT.collect(X, U, 2, 10, rng=0), PLANT.W), box(1, 1), U, None),
    "ellipsoidal W": (
        LinearSystem(PLANT.A, PLANT.B, Ellipsoid([0.01, 0], 1e-3 * np.eye(2))),
        box(1, 1),
        U,
        X,
    ),
    "curved W": (LinearSystem(PLANT.A, PLANT.B, Ball(2, 0.03)), box(1, 1), U, X),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_inner_sets_lie_just_inside_and_step_into_each_other(name):
    system, target, U, X = PROBLEMS[name]
    exact, inner = (
        sets(target, U, 4, X) for sets in (system.controllable_sets, system.inner_controllable_sets)
    )
    assert all(inner[j] <= exact[j] for j in range(1, 5))
    assert inner[4].volume() > 0.8 * exact[4].volume() > 0
    assert inner[4] <= system.pre(inner[3], U, X)


def test_unbounded_sets():
    plant = LinearSystem([[0, 1], [0, 0.8]], [0, 1], box(0.1, 0.1))
    for inputs in (box(1), Polytope([[1]], [1])):
        exact = plant.controllable_sets(box(1, 1), inputs, 3)
        inner = plant.inner_controllable_sets(box(1, 1), inputs, 3)
        assert not inner[3].is_bounded() and [1e4, 0] in inner[3] and inner[3] <= exact[3]
    with pytest.raises(UnboundedError, match="bounded X"):
        UncertainSystem(MatPolytope([[[0, 1]], [[0, 2]]]), None).inner_controllable_sets(
            box(1), U, 2
        )


def test_a_set_too_thin_to_resolve_is_refused():
    plant = LinearSystem([[0.1, 0.5], [0.1, 0.9]], [0, 1], box(0.01, 0.01))
    sets = plant.inner_controllable_sets(box(1, 1), box(1), 12)
    assert sets[3] <= plant.controllable_sets(box(1, 1), box(1), 3)[3]
    with pytest.raises(UnboundedError, match="pass an X"):
        sets[12].contains([1e3, 1e3])
    assert [1e3, 1e3] not in plant.inner_controllable_sets(box(1, 1), box(1), 12, 1e3 * X)[12]


def test_a_point_as_the_target_and_sets_that_vanish():
    plant, point = double_integrator(0), Zonotope([1, 0], [])
    exact, inner = plant.controllable_sets(point, U, 3), plant.inner_controllable_sets(point, U, 3)
    assert inner == exact and not inner[1].is_full_dim() and inner[2].is_full_dim()
    noisy = LinearSystem([[1.0]], [[0.0]], box(0.3))
    for sets in (noisy.controllable_sets, noisy.inner_controllable_sets):
        assert [S.is_empty() for S in sets(box(1), U, 5)] == [False] * 4 + [True] * 2
        assert sets(Polytope.empty(1), U, 2)[2].is_empty() and len(sets(box(1), U, 0)) == 1
        with pytest.raises(DataError, match="steps"):
            sets(box(1), U)


def test_a_model_error_that_grows_keeps_the_sets_near_the_target():
    system = UncertainSystem(MatZonotope.box([[0.4, 1]], [[0.6, 1]]), None)
    inner = system.inner_controllable_sets(box(1), box(1), 12)
    assert box(3) <= inner[12] <= system.controllable_sets(box(1), box(1), 12)[12]


def test_curved_constraints():
    discs = Ball(2, 1), Ball(1, 3), 3, Ball(2, 2)
    around = (S if isinstance(S, int) else S.outer_polytope() for S in discs)
    inner, outer = PLANT.inner_controllable_sets(*discs)[3], PLANT.controllable_sets(*around)[3]
    assert 0.95 * outer <= inner <= outer
    with pytest.raises(InexactError, match="inner_controllable_sets"):
        PLANT.controllable_sets(*discs)


@pytest.mark.parametrize("kind", ["zonotope", "constrained", "hull", "ball"])
def test_targets_with_countless_facets(kind):
    n, rng = 10, np.random.default_rng(0)
    target = {
        "zonotope": lambda: Zonotope(np.zeros(n), rng.normal(size=(n, 30)) / 10),
        "constrained": lambda: Zonotope(np.zeros(n), rng.normal(size=(n, 30)) / 10) & box(*[2] * n),
        "hull": lambda: Polytope.from_vertices(rng.normal(size=(60, n))),
        "ball": lambda: Ball(n, 1),
    }[kind]()
    # With A = I and no useful input, the one-step set plus W must lie in the target.
    W = Zonotope(np.zeros(n), 0.02 * rng.normal(size=(n, 1)))
    S = LinearSystem(np.eye(n), W=W).inner_controllable_sets(target, 2)[2]
    D = rng.normal(size=(4, n))
    corners = form_of(S).best_points(D)
    assert all(target.contains(corners + 2 * w).all() for w in W.vertices())
    assert (supports(S, D) > 0.55 * supports(target, D)).all()


def has_robust_input(plant, x, U, S):
    """Whether one input takes x into S under each corner of W, by one LP of SciPy."""
    form, corners, m = form_of(S), plant.W.vertices(), plant.n_inputs
    (A, b), copies = form.program.one_sided(), np.eye(len(corners))
    units = form.scale.radius[:, None]
    links = np.hstack(
        [np.tile(-plant.B / units, (len(corners), 1)), np.kron(copies, form.matrix / units)]
    )
    rows = np.pad(np.kron(copies, A), ((0, 0), (m, 0)))
    bounds = [*np.transpose(U.bounds()), *[(None, None)] * (links.shape[1] - m)]
    levels = ((plant.A @ x + corners - form.center) / units.T).ravel()
    return linprog(0 * links[0], rows, np.tile(b, len(corners)), links, levels, bounds).status == 0


@pytest.mark.parametrize("name", ["rendezvous", "six_states"])
def test_the_published_problems(name):
    plant, (target, U, steps, X) = backward_problem(name)
    sets = plant.inner_controllable_sets(target, U, steps, X)
    free = LinearSystem(plant.A, plant.B).controllable_sets(target, U, steps, X)
    shares = np.ptp(sets[-1].bounds(), axis=0) / np.ptp(free[-1].bounds(), axis=0)
    assert 0.65 < shares.min() <= shares.max() <= 1 + 1e-9
    D = np.random.default_rng(0).normal(size=(2, plant.n_states)) / form_of(sets[4]).scale.radius
    for x in form_of(sets[4]).best_points(D):
        assert has_robust_input(plant, x, U, sets[3])
    assert not has_robust_input(plant, 2 * x - form_of(sets[4]).center, U, sets[3])


def test_a_hundred_states():
    plant, X, U, _ = chain(100, noise=1e-4, transitions=10)
    inner = plant.inner_controllable_sets(X / 4, U, 20, X)[20]
    free = LinearSystem(plant.A, plant.B).controllable_sets(X / 4, U, 20, X)[20]
    d = np.random.default_rng(0).normal(size=100)
    assert 0.95 < inner.support(d) / free.support(d) < 1


@pytest.mark.parametrize(
    "name", ["lopsided", "very unstable", "singular", "flat U", "half-plane X"]
)
def test_units_do_not_matter(name):
    plant, target, U, X = PROBLEMS[name]
    rng = np.random.default_rng(len(name))
    s, t = 10 ** rng.uniform(-6, 6, 2), 10 ** rng.uniform(-6, 6, plant.n_inputs)
    S = np.diag(s)
    scaled = LinearSystem(S @ plant.A / s, S @ plant.B / t, S @ plant.W, s * plant.offset)
    for method in ("controllable_sets", "inner_controllable_sets"):
        plain = getattr(plant, method)(target, U, 6, X)[6]
        other = getattr(scaled, method)(S @ target, np.diag(t) @ U, 6, X and S @ X)[6]
        assert_allclose(supports(other, COMPASS / s), supports(plain, COMPASS), rtol=1e-6)


def test_pickles_and_limits():
    sets = PLANT.inner_controllable_sets(box(1, 1), U, 3, X)
    assert pickle.loads(pickle.dumps(sets)) == sets
    with pytest.raises(LimitError, match="fewer steps"):
        PLANT.inner_controllable_sets(box(1, 1), U, 10**9, X)
    plant, states, inputs, _ = chain(20, transitions=10)
    with (
        limits(seconds=1),
        pytest.raises(LimitError, match=r"step 1 of 5.*inner_controllable_sets"),
    ):
        plant.controllable_sets(states / 4, inputs, 5, states)
