"""The ellipsoids around a consistent model row, against its vertices and against a search."""

import numpy as np
import pytest
from scipy.optimize import linprog
from scipy.spatial import HalfspaceIntersection

from setreach import DataDrivenSystem, LinearSystem, SetTheoreticMPC, Zonotope
from setreach.systems import dynamics_of
from setreach.systems.learning.error_bounds import ellipsoids_around
from tests.plants import box, chain
from tests.references import attained_model_error

NOISES = {
    "uniform": lambda rng, count: rng.uniform(-1, 1, count),
    "far from the bound": lambda rng, count: rng.uniform(-0.3, 0.3, count),
    "bell-shaped": lambda rng, count: np.clip(rng.normal(0, 0.3, count), -0.999, 0.999),
    "one-sided": lambda rng, count: rng.uniform(0, 1, count),
    "on the bound": lambda rng, count: rng.choice([-1, 1], count) * (1 - 1e-7),
    "none": lambda rng, count: np.zeros(count),
}
REGRESSORS = {
    "random": lambda rng, shape: rng.normal(size=shape),
    "heavy tails": lambda rng, shape: rng.standard_cauchy(size=shape),
    "three levels": lambda rng, shape: rng.integers(-1, 2, shape),
    "mostly at rest": lambda rng, shape: (
        rng.normal(size=shape) * (np.arange(shape[0]) < 12)[:, None]
    ),
    "far from zero": lambda rng, shape: 100 + rng.normal(size=shape),
}


def whitened(Z):
    return Z @ np.linalg.inv(np.linalg.qr(Z, mode="r")) * np.sqrt(len(Z))


@pytest.mark.parametrize("noise", NOISES)
@pytest.mark.parametrize("regressors", REGRESSORS)
def test_every_ellipsoid_holds_every_vertex(regressors, noise):
    rng = np.random.default_rng(0)
    for count, size in ((12, 2), (60, 3), (2000, 4), (400, 5)):
        Z, residuals = (
            whitened(REGRESSORS[regressors](rng, (count, size))),
            NOISES[noise](rng, count),
        )
        rows = np.vstack([Z, -Z]) / np.append(1 + residuals, 1 - residuals)[:, None]
        rows = np.unique(rows[rows.any(axis=1)], axis=0)
        unit = np.abs(rows).max()
        halfspaces = np.column_stack([rows / unit, -np.ones(len(rows))])
        vertices = HalfspaceIntersection(
            halfspaces, np.zeros(size), qhull_options="QJ"
        ).intersections
        for middle, root in ellipsoids_around(Z, residuals, 1.0):
            inside = np.linalg.solve(root.T, (vertices / unit - middle).T)
            assert np.linalg.norm(inside, axis=0).max() <= 1


def test_the_closest_ellipsoid_shrinks_as_the_set_does():
    rng = np.random.default_rng(0)
    for count in (400, 4000, 40_000):
        Z, residuals = whitened(rng.normal(size=(count, 10))), rng.uniform(-1, 1, count)
        direction, slack = rng.normal(size=(10, 1)), np.append(1 + residuals, 1 - residuals)
        near = np.argsort(slack)[:400]
        A, b = np.vstack([Z, -Z])[near], slack[near]
        exact = max(-linprog(s * direction, A, b, bounds=(None, None)).fun for s in (1, -1))
        bound = min(each.reach(direction) for each in ellipsoids_around(Z, residuals, 1.0))
        assert exact <= bound <= 4 * exact


def test_the_bound_is_within_five_times_an_error_that_occurs():
    plant, _, _, data = chain(28, noise=1e-3, transitions=5000)
    system = DataDrivenSystem(data, plant.W)
    radius = np.append([4] * 28, [1] * plant.n_inputs)
    dynamics = dynamics_of(system)
    bound = dynamics.model_error(0 * radius, np.diag(radius))
    for row in (0, 27):
        attained = attained_model_error(data, 1e-3, dynamics.nominal_model, radius, row)
        assert attained <= bound[row] <= 5 * attained


def test_the_bound_follows_a_change_of_units():
    plant, _, _, _ = chain(16, noise=1e-3, transitions=10)
    bounds = []
    for s in (np.ones(16), 10 ** np.random.default_rng(0).uniform(-6, 6, 16)):
        W = Zonotope(0 * s, np.diag(1e-3 * s))
        scaled = LinearSystem(s[:, None] * plant.A / s, s[:, None] * plant.B, W)
        data = scaled.collect(box(*4 * s), box(1, 1, 1, 1), 200, 10, rng=0)
        radius = np.append(4 * s, np.ones(4))
        error = dynamics_of(DataDrivenSystem(data, W)).model_error(0 * radius, np.diag(radius))
        bounds.append(error / s)
    np.testing.assert_allclose(*bounds, rtol=1e-6)


def test_a_learnt_chain_settles_nearly_as_close_as_the_known_one():
    plant, X, U, data = chain(28, noise=1e-3, transitions=400 * 28)
    known, learnt = (
        SetTheoreticMPC(system, X, U, 3, progress=False).sets[0].bounds()[1].max()
        for system in (plant, DataDrivenSystem(data, plant.W))
    )
    assert known < learnt < 2 * known
