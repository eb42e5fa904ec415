"""Many states: the chain benchmark, and the structured solver behind it."""

import numpy as np
import pytest

from setreach import (
    DataDrivenSystem,
    InfeasibleError,
    LinearSystem,
    SetTheoreticMPC,
    Trajectory,
    Zonotope,
)
from setreach.control.design import state_boxes
from setreach.control.problem import Problem
from setreach.control.set_theoretic import lifted_step
from setreach.numerics import qp
from tests.plants import box, chain
from tests.references import assert_guarantee, box_corners, box_rows, reach_ratio


@pytest.fixture(scope="module", params=[6, 10])
def design(request):
    plant, X, U, data = chain(request.param)
    return SetTheoreticMPC(DataDrivenSystem(data, plant.W), X, U, 20), plant


def edge_states(mpc, j, count):
    directions = np.random.default_rng(j).normal(size=(count, mpc.system.n_states))
    return mpc.sets[j]._form.maximize(directions)[1]


def assert_safe_from_the_edge(mpc, plant):
    rows = box_rows(*mpc.X.bounds()), box_rows(*mpc.U.bounds())
    for x0 in edge_states(mpc, mpc.horizon, 3):
        noise = box_corners(plant.W.bounds()[1])
        assert_guarantee(mpc, plant, x0, np.random.default_rng(0), *rows, noise)


def test_chain(design):
    mpc, plant = design
    directions = np.random.default_rng(0).normal(size=(10, plant.n_states))
    assert 0.9 <= reach_ratio(mpc, plant, 20, directions) <= 1
    lower, upper = mpc.sets[0].bounds()
    assert (upper - lower <= 0.15 * 8).all()
    assert_safe_from_the_edge(mpc, plant)
    assert mpc.verify(runs=3, rng=0).ok


def test_index_agrees_with_the_sets(design):
    mpc, _ = design
    for j in (1, 7, 20):
        for x in edge_states(mpc, j, 2):
            for point in (0.7 * x, 0.9999 * x):
                index = mpc.index(point)
                assert point in mpc.sets[index] and (index == 0 or point not in mpc.sets[index - 1])
                assert np.append(point, mpc(point)) in mpc.augmented[max(index, 1)]
            assert 1.0001 * x not in mpc.sets[j] and mpc.index(1.0001 * x) in (
                *range(j + 1, 21),
                None,
            )


def test_interior_point_method_agrees_with_daqp(design, monkeypatch):
    mpc, _ = design
    states = np.vstack([0.98 * edge_states(mpc, j, 3) for j in (2, 9, 16)])
    answers = []
    for most in (0, 10**9):
        monkeypatch.setattr(lifted_step, "_MOST_COLD_SIZE", most)
        answers.append([[mpc.index(x), *mpc(x)] for x in states])
    np.testing.assert_allclose(*answers, atol=2e-3)


def test_unstable_and_singular_plant():
    rng = np.random.default_rng(0)
    turn = np.linalg.qr(rng.normal(size=(8, 8)))[0]
    A = turn @ np.diag([1.3, -1.1, 1, 0.9, 0.5, 0.2, 0, 0]) @ turn.T
    plant = LinearSystem(A, rng.normal(size=(8, 3)), Zonotope(np.zeros(8), 1e-3 * np.eye(8)))
    X, U = box(*[5] * 8), box(1, 1, 1)
    system = DataDrivenSystem(plant.collect(X, U, 200, 2, rng), plant.W)
    assert_safe_from_the_edge(SetTheoreticMPC(system, X, U, 40), plant)


@pytest.mark.parametrize("models", ["consistent", "zonotope"])
def test_too_much_noise(models):
    plant, X, U, data = chain(20, noise=0.05)
    with pytest.raises(InfeasibleError, match="too much noise.*may help.*more data"):
        SetTheoreticMPC(DataDrivenSystem(data, plant.W, models=models), X, U, 20)


def test_a_closer_bound_on_the_model_error_rescues_a_noisy_design(monkeypatch):
    # The box from LPs beats the ellipsoids where the noise seldom comes near its bound.
    (plant, X, U, _), rng = chain(14, noise=0.012, transitions=10), np.random.default_rng(0)
    states, inputs = rng.uniform(-4, 4, (2000, 14)), rng.uniform(-1, 1, (2000, 4))
    noise = rng.normal(0, 0.004, states.shape).clip(-0.012, 0.012)
    following = states @ plant.A.T + inputs @ plant.B.T + noise
    data = [Trajectory([x, y], [u]) for x, y, u in zip(states, following, inputs, strict=True)]
    system = DataDrivenSystem(data, plant.W)
    with pytest.warns(UserWarning, match="spans 96% of X.*model error.*a closer W"):
        assert_safe_from_the_edge(SetTheoreticMPC(system, X, U, 5), plant)
    monkeypatch.setattr(Problem, "close_model_error", property(lambda p: p.quick_model_error))
    monkeypatch.setattr(state_boxes, "shrinking_state_boxes", lambda problem: [])
    with pytest.raises(InfeasibleError, match="too much noise"):
        SetTheoreticMPC(system, X, U, 5)


def test_a_wrong_verdict_of_daqp_does_not_raise_the_index(design, monkeypatch):
    mpc, plant = design
    x = edge_states(mpc, 4, 1)[0]
    following = plant.step(x, mpc(x), plant.W.bounds()[1])
    monkeypatch.setattr(qp, "shortest", lambda *_, **__: None)
    assert (mpc.index(x), mpc.index(following)) == (4, 3)


def test_logs_without_noise():
    rng = np.random.default_rng(0)
    plant = LinearSystem(np.eye(6) + 0.3 * np.eye(6, k=1), rng.normal(size=(6, 3)))
    X, U = box(*[5] * 6), box(1, 1, 1)
    mpc = SetTheoreticMPC(DataDrivenSystem(plant.collect(X, U, 10, 3, rng), plant.W), X, U, 20)
    assert mpc.sets[0].bounds()[1].max() == pytest.approx(0.05, rel=0.01)
    assert_safe_from_the_edge(mpc, plant)
