"""The paper's example, and a clean pyplot for every test."""

import numpy as np
import pytest
from matplotlib import pyplot as plt

from setreach import DataDrivenSystem, LinearSystem, Polytope, SetTheoreticMPC, Zonotope


@pytest.fixture(autouse=True)
def _no_figures():
    plt.close("all")
    yield
    plt.close("all")


@pytest.fixture(scope="package")
def plant():
    W = Zonotope([0, 0], 0.005 * np.eye(2))
    return LinearSystem([[0.7969, -0.2247], [0.1798, 0.9767]], [[0.1271], [0.0132]], W)


@pytest.fixture(scope="package")
def constraints():
    return Polytope.box([-10, -10], [10, 10]), Polytope.box([-3], [3])


@pytest.fixture(scope="package")
def system(plant, constraints):
    return DataDrivenSystem(plant.collect(*constraints, 2, 10, rng=0), plant.W)


@pytest.fixture(scope="package")
def mpc(system, constraints):
    return SetTheoreticMPC(system, *constraints, horizon=6)


@pytest.fixture(scope="package")
def run(mpc, plant):
    return mpc.simulate(plant, [-2, 1.1], steps=7, rng=0)


@pytest.fixture(scope="package")
def scalar_run():
    plant = LinearSystem([[1.2]], [[1.0]], Polytope.box([-0.1], [0.1]))
    mpc = SetTheoreticMPC(plant, Polytope.box([-5], [5]), Polytope.box([-1], [2]), horizon=4)
    return mpc.simulate(plant, [1.5], steps=4, rng=0)


@pytest.fixture(scope="package")
def large_mpc():
    """Twenty states, so the family is lifted."""
    W, limits = Zonotope.box([-1e-3] * 20, [1e-3] * 20), Polytope.box([-1] * 20, [1] * 20)
    plant = LinearSystem(0.7 * np.eye(20) + 0.1 * np.eye(20, k=1), 0.1 * np.eye(20), W)
    return SetTheoreticMPC(plant, 20 * limits, limits, horizon=8)
