"""The guarantee on random plants, checked with plain NumPy."""

import numpy as np
import pytest

from setreach import DataDrivenSystem, LinearSystem, Polytope, SetTheoreticMPC, Zonotope
from tests.references import assert_guarantee, box_corners, box_rows

KINDS = ("stable", "unstable", "singular")


def random_plant(rng, n, m, kind):
    """A plant that one can steer well, with asymmetric constraints."""
    while True:
        A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
        A *= (1.15 if kind == "unstable" else 0.9) / np.abs(np.linalg.eigvals(A)).max()
        if kind == "singular":
            forgotten = rng.normal(size=(n, 1))
            A -= A @ forgotten @ np.linalg.pinv(forgotten)
        reach = np.hstack([np.linalg.matrix_power(A, k) @ B for k in range(n)])
        if np.linalg.svd(reach, compute_uv=False)[-1] > 0.3 and np.linalg.norm(A, 2) < 3:
            break
    noise = rng.uniform(0.002, 0.01, n)
    states = -rng.uniform(3, 6, n), rng.uniform(3, 6, n)
    inputs = -rng.uniform(0.5, 1.5, m), rng.uniform(0.5, 1.5, m)
    return LinearSystem(A, B, Zonotope.box(-noise, noise)), noise, states, inputs


def check_random_design(seed, n, m, kind, method, models, horizon=3):
    rng = np.random.default_rng(seed)
    plant, noise, states, inputs = random_plant(rng, n, m, kind)
    X, U = Polytope.box(*states), Polytope.box(*inputs)
    system = plant
    if models != "known":
        system = DataDrivenSystem(plant.collect(X, U, 12, 4, rng), plant.W, models=models)
    mpc = SetTheoreticMPC(system, X, U, horizon, method=method, progress=False)
    corners = mpc.sets[-1].vertices()
    for x0 in rng.permutation(corners)[:12]:
        assert_guarantee(
            mpc, plant, x0, rng, box_rows(*states), box_rows(*inputs), box_corners(noise)
        )
    return mpc


@pytest.mark.parametrize("models", ["known", "consistent", "zonotope"])
@pytest.mark.parametrize("method", ["polytope", "zonotope", "lifted"])
@pytest.mark.parametrize("m", [1, 2, 3])
@pytest.mark.parametrize("n", [1, 2, 3])
def test_guarantee(n, m, method, models):
    seed = [n, m, len(method), len(models)]
    kind = KINDS[(n + m + len(models)) % 3]
    check_random_design(seed, n, m, kind, method, models)
