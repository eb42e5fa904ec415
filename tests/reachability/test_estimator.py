"""The estimator, against CORA's box, one LP over the whole past, and the true state."""

import copy
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from setreach import (
    ConstrainedZonotope,
    ContinuousSystem,
    DataDrivenSystem,
    DataError,
    DimensionError,
    InexactError,
    LinearSystem,
    MatPolytope,
    Polytope,
    SetEstimator,
    Trajectory,
    UnboundedError,
    UncertainSystem,
    Zonotope,
)
from tests.plants import PLANT, U, X, box
from tests.reachability.cases import PUBLISHED, Ball, observed_plant, supports


@pytest.mark.parametrize("order", [None, 3, 10])
def test_the_published_box(order):
    estimator = SetEstimator(*observed_plant(), order)
    for y in PUBLISHED["observer"]["y"]:
        S = estimator.update(y)
        assert type(S) is ConstrainedZonotope and estimator.predict() is estimator.estimate
    assert_allclose(S.bounds(), PUBLISHED["observer"]["exact_box"], atol=1e-10)


def corner(S, rng):
    corners = S.vertices()
    return corners[rng.integers(len(corners))]


def random_plant(n, radius, rng):
    A = rng.normal(size=(n, n))
    A *= radius / np.abs(np.linalg.eigvals(A)).max()
    return LinearSystem(A, rng.normal(size=n), box(*[0.05] * n), rng.normal(size=n))


@pytest.mark.parametrize("n", [2, 3, 5])
def test_without_an_order_the_set_is_exact(n):
    rng, steps = np.random.default_rng(n), 25
    plant, C = random_plant(n, 1.05, rng), rng.normal(size=(2, n))
    estimator = SetEstimator(plant, C, box(0.1, 0.2), box(*[1] * n))
    # The state is M (x0, w0, w1, ...) + c.
    x, M, c, rows, ends = np.zeros(n), np.eye(n, n * (steps + 1)), np.zeros(n), [], []
    for k in range(steps):
        y, u = C @ x + rng.uniform(-1, 1, 2) * [0.1, 0.2], rng.normal(size=1)
        y[rng.random(2) < 0.3] = np.nan
        estimator.update(y)
        for i in np.flatnonzero(~np.isnan(y)):
            rows += [C[i] @ M, -C[i] @ M]
            ends += [0.1 * (i + 1) + y[i] - C[i] @ c, 0.1 * (i + 1) - y[i] + C[i] @ c]
        S, x = estimator.predict(u), plant.step(x, u, rng.uniform(-0.05, 0.05, n))
        M, c = plant.A @ M + np.eye(*M.shape, n * (k + 1)), plant.step(c, u)
    D, bounds = rng.normal(size=(6, n)), [(-1, 1)] * n + [(-0.05, 0.05)] * (n * steps)
    exact = [d @ c - linprog(-d @ M, rows, ends, bounds=bounds).fun for d in D]
    assert_allclose(supports(S, D), exact, atol=1e-7)


@pytest.mark.parametrize("order", [None, 1, 2, 5])
@pytest.mark.parametrize("seed", range(3))
def test_the_true_state_is_held_under_extreme_noise(seed, order):
    rng, n = np.random.default_rng(seed), 2 + seed // 2
    plant, C = random_plant(n, [0.7, 1.3, 1.0][seed], rng), rng.normal(size=(n - 1, n))
    V, X0 = box(*[0.1] * (n - 1)) + np.full(n - 1, 0.3), box(*[1] * n)
    estimator, x, K = SetEstimator(plant, C, V, X0, order), corner(X0, rng), plant.lqr()
    for _ in range(30):
        assert x in estimator.update(C @ x + corner(V, rng))
        S, x = estimator.predict(-K @ x), plant.step(x, -K @ x, corner(plant.W, rng))
        assert x in S and S.generators.shape[1] <= (order or np.inf) * n


@pytest.mark.parametrize("order", [None, 3])
def test_no_noise_at_all_leaves_a_point_that_survives_round_off(order):
    plant = LinearSystem([[1.3, 0.1], [-0.2, 1.1]], [0, 0.1])
    estimator, x = SetEstimator(plant, [[1, 0], [1, 0]], None, box(9, 9), order), [1 / 3, 0.7]
    for k in range(120):
        S, u = estimator.update([x[0], x[0]]), np.sin(k) - plant.lqr() @ x
        assert k == 0 or np.abs(np.array(S.bounds()) - x).max() < 1e-8
        estimator.predict(u)
        x = plant.step(x, u)


AB = np.hstack([PLANT.A, PLANT.B])


@pytest.mark.parametrize("order", [None, 4])
@pytest.mark.parametrize("kind", ["vertices", "learnt", "noisy logs"])
def test_uncertain_and_learnt_plants(kind, order):
    system = UncertainSystem(MatPolytope([AB, 0.98 * AB]), PLANT.W)
    if kind == "learnt":
        system = DataDrivenSystem(PLANT.collect(X, U, 2, 10, rng=0), PLANT.W, offset=True)
    if kind == "noisy logs":
        logs, V = PLANT.collect(X, U, 4, 10, rng=0), box(0.01, 0.01) + [0.02, 0]
        logs = [Trajectory(log.x + V.sample(11, rng=k), log.u) for k, log in enumerate(logs)]
        system = DataDrivenSystem(logs, PLANT.W, V=V)
    rng, x = np.random.default_rng(0), np.array([4.0, -3.0])
    estimator = SetEstimator(system, [0, 1], box(0.05), X, order)
    for _ in range(20):
        S, u = estimator.update(x[1] + corner(box(0.05), rng)), corner(U, rng)
        assert x in S
        estimator.predict(u)
        x = PLANT.step(x, u, corner(PLANT.W, rng))
    assert np.ptp(S.bounds(), axis=0).max() < 1


def test_any_kind_of_set():
    plant, triangle = (
        LinearSystem(np.eye(2), np.eye(2)),
        Polytope([[-1, 0], [0, -1], [1, 1]], [0, 0, 1]),
    )
    for X0 in (triangle, Polytope.from_vertices(triangle.vertices()), triangle + triangle):
        estimator = SetEstimator(plant, np.eye(2), triangle, X0)
        cut = X0 & ([0.8, 0.8] - triangle)
        assert estimator.update([0.8, 0.8]) == cut and estimator.predict(triangle) == cut + triangle
    curved = LinearSystem(np.eye(2), W=Ball(2, 0.1)), np.eye(2), Ball(2, 0.5), Ball(2, 3)
    estimator = SetEstimator(*curved, order=5)
    estimator.update([1, 1])
    assert Ball(2, 0.6) + [1, 1] <= estimator.predict() <= box(0.75, 0.75) + [1, 1]
    with pytest.raises(InexactError, match="pass an order"):
        SetEstimator(*curved)


def test_a_contradiction_loses_nothing():
    estimator = SetEstimator(LinearSystem(np.eye(2)), [[1, 0], [1, 0]], box(0.1, 0.1), box(1, 1))
    before = estimator.update([0.5, np.nan])
    with pytest.raises(DataError, match=r"y\[1\] is 2, but can only be from 0.3 to 0.7"):
        estimator.update([0.5, 2])
    with pytest.raises(DataError, match="no state explains them together"):
        estimator.update([0.35, 0.65])
    assert estimator.update(None) is estimator.update([np.nan, np.nan]) is before
    for twin in (copy.copy(estimator), pickle.loads(pickle.dumps(estimator))):
        assert twin.update([0.6, 0.6]) == Polytope.box([0.5, -1], [0.6, 1])
    assert estimator.estimate is before


@pytest.mark.parametrize("order", [None, 2])
def test_units_do_not_matter(order):
    (plant, C, V, X0), s, r = observed_plant(), np.array([3e-6, 7e5]), 2e-5
    scaled = LinearSystem(np.diag(s) @ plant.A / s, W=np.diag(s) @ plant.W)
    one = SetEstimator(plant, C, V, X0, order)
    two = SetEstimator(scaled, r * np.array(C) / s, r * V, np.diag(s) @ X0, order)
    for y in PUBLISHED["observer"]["y"]:
        assert_allclose(two.update(r * y).bounds() / s, one.update(y).bounds(), atol=1e-7)
        one.predict(), two.predict()


def test_bad_input():
    estimator = SetEstimator(PLANT, [1, 0], box(1), [1, 2])
    assert estimator.estimate == Zonotope([1, 2], [])
    for error, message, call in [
        (TypeError, "discretize", lambda: SetEstimator(ContinuousSystem(0), 1, None, [0])),
        (DimensionError, "C has shape", lambda: SetEstimator(PLANT, np.eye(3), None, X)),
        (DimensionError, "1 outputs", lambda: SetEstimator(PLANT, [1, 0], X, X)),
        (
            UnboundedError,
            "X0 must",
            lambda: SetEstimator(PLANT, [1, 0], U, Polytope([[1, 0]], [1])),
        ),
        (DataError, "at least 1", lambda: SetEstimator(PLANT, [1, 0], U, X, 0.5)),
        (DimensionError, "one sample at a time", lambda: estimator.update([1, 2])),
        (DataError, "infinity", lambda: estimator.update(np.inf)),
        (DataError, "NaN", lambda: estimator.predict(np.nan)),
        (TypeError, "u is missing", estimator.predict),
    ]:
        with pytest.raises(error, match=message):
            call()
