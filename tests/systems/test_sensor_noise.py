"""Learning from states that are measured with bounded noise."""

import numpy as np
import pytest

from setreach import DataDrivenSystem, DataError, Polytope, Trajectory, Zonotope, load, save
from tests.plants import box


def experiment(seed, n, w, v, spread=1.0):
    """A random plant and its logs, with both noises at their extremes."""
    rng = np.random.default_rng(seed)
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, 1))
    A *= rng.uniform(0.6, 1.1) / np.abs(np.linalg.eigvals(A)).max()
    logs = []
    for _ in range(12):
        x, u = [spread * rng.uniform(-1, 1, n)], spread * rng.uniform(-1, 1, (4, 1))
        for move in u:
            x.append(A @ x[-1] + B @ move + w * rng.choice([-1, 1], n))
        logs.append(Trajectory(x + v * rng.choice([-1, 1], (5, n)), u))
    return A, B, logs


@pytest.mark.parametrize("models", ["consistent", "zonotope"])
@pytest.mark.parametrize(
    ("seed", "n", "v"), [(0, 1, 0.2), (1, 2, 0.01), (2, 2, 0.08), (3, 3, 0.02)]
)
def test_the_models_hold_the_true_plant_and_W_all_that_disturbs_the_measurement(seed, n, v, models):
    A, B, logs = experiment(seed, n, 0.01, v)
    W, V = box(*[0.01] * n), box(*[v] * n)
    system = DataDrivenSystem(logs, W, V, models=models)
    assert np.hstack([A, B]) in system.models
    needed = 0.01 + v + np.abs(A).sum(axis=1) * v
    assert (needed <= system.W.bounds()[1]).all() and (system.W.bounds()[1] < 1.3 * needed).all()
    assert system.process_noise == W and system.V == V


def test_noise_off_centre_and_in_other_units():
    A, B, logs = experiment(4, 2, 0.01, 0.01)
    units, bias = np.array([1e6, 1e-6]), np.array([0.02, 0])
    V = Polytope.from_vertices(bias + 0.02 * np.array([[1, 0], [-1, 0], [0, 1], [0, -1]]))
    biased = [Trajectory(log.x + bias, log.u) for log in logs]
    plain = DataDrivenSystem(biased, box(0.01, 0.01), V)
    assert np.hstack([A, B]) in plain.models
    biased, T = [Trajectory(log.x * units, log.u) for log in biased], np.diag(units)
    scaled = DataDrivenSystem(biased, T @ box(0.01, 0.01), T @ V)
    assert np.allclose(scaled.W.bounds() / units, plain.W.bounds(), rtol=1e-6)


def test_an_estimated_W_has_room_for_the_sensor_noise():
    A, _, logs = experiment(1, 2, 0.001, 0.001)
    radius = DataDrivenSystem(logs, V=box(0.05, 0.05)).W.bounds()[1]
    assert np.allclose(radius, 0.05 * (1 + np.abs(A).sum(axis=1)), rtol=0.01)


def test_refusals():
    logs = experiment(1, 2, 0.001, 0.01, spread=0.001)[2]
    with pytest.raises(DataError, match="move too little"):
        DataDrivenSystem(logs, box(0.001, 0.001), box(0.05, 0.05))
    with pytest.raises(DataError, match=r"too small.*W \+ V \+ \|A\| V"):
        DataDrivenSystem(experiment(1, 2, 0.01, 0.1)[2], box(0.01, 0.01), box(0.001, 0.001))
    with pytest.raises(DataError, match="V must be bounded"):
        DataDrivenSystem(logs, box(1, 1), Polytope([[1, 0]], [1]))


def test_saving_keeps_the_sensor_noise(tmp_path):
    system = DataDrivenSystem(experiment(1, 2, 0.01, 0.02)[2], box(0.01, 0.01), box(0.02, 0.02))
    save(tmp_path / "system.npz", system)
    copy = load(tmp_path / "system.npz")
    assert (copy.W, copy.V, copy.process_noise) == (system.W, system.V, system.process_noise)
    assert isinstance(copy.W, Zonotope) and "V within" in copy._repr_html_()
