"""Continuous time, against quadrature of the exact support function and against closed forms."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.linalg import block_diag, expm
from scipy.signal import StateSpace

from setreach import (
    ContinuousSystem,
    DataError,
    DimensionError,
    Ellipsoid,
    LimitError,
    LinearSystem,
    Polytope,
    UnboundedError,
    Zonotope,
)
from tests.plants import box
from tests.reachability.cases import PUBLISHED, Ball, supports


def exact_supports(plant, X0, U, times, D):
    """h_X0(d e^At) + ∫ h_V(d e^As) ds by the midpoint rule, with one row for each time."""
    rows = np.array([D @ expm(plant.A * t) for t in times])
    middle = np.vstack([D @ expm(plant.A * t) for t in (times[1:] + times[:-1]) / 2])
    rates = supports(plant.W, middle) + middle @ plant.offset + supports(U, middle @ plant.B)
    integral = np.cumsum(np.diff(times)[:, None] * rates.reshape(-1, len(D)), axis=0)
    return supports(X0, np.vstack(rows)).reshape(-1, len(D)) + np.pad(integral, ((1, 0), (0, 0)))


def gaps(plant, X0, U, time, dt, times):
    """How far each set reaches past the exact states of its span, in shares of its width."""
    D = np.random.default_rng(0).normal(size=(5, plant.n_states))
    D = np.vstack([np.eye(plant.n_states), D])
    D = np.vstack([D, -D])
    exact, found = exact_supports(plant, X0, U, times, D), []
    for k, S in enumerate(plant.reach(X0, U, time, dt)):
        during = np.abs(times / dt - k - 0.5) <= 0.5 + 1e-9
        reach = supports(S, D)
        found.append((reach - exact[during].max(axis=0)) / (reach + np.roll(reach, len(D) // 2)))
    return np.array(found)


def test_the_example_of_cora():
    A = block_diag([[-1, -4], [4, -1]], [[-3, 1], [-1, -3]], -2)
    plant, X0 = ContinuousSystem(A, np.eye(5)), Zonotope(np.ones(5), 0.1 * np.eye(5))
    U = Zonotope([1, 0, 0, 0.5, -0.5], np.diag([0.1, 0.25, 0.1, 0.25, 0.25]))
    found = gaps(plant, X0, U, 5, 0.04, np.linspace(0, 5, 2501))
    assert len(found) == 125 and found.min() >= 0 and found[-1].max() < 0.003
    last = plant.reach(X0, U, 5, 0.04)[-1]
    assert type(last) is Zonotope
    assert (np.ptp(last.bounds(), axis=0) < np.ptp(PUBLISHED["continuous_last_box"], axis=0)).all()


TRIANGLE = Polytope.from_vertices([[0, 0], [0.3, 0], [0, 0.2]])
SKEW = Zonotope([0.1, 0], [[0.1, 0.05], [0.1, -0.02]])
OVAL = Ellipsoid([0.1, 0], [[0.04, 0.01], [0.01, 0.02]])
SPIRAL = [[-0.3, 2], [-2, -0.3]]
CASES = {
    "singular": ([[0, 1], [0, 0]], SKEW + np.ones(2), box(1, 0.5) + [1, 0], SKEW, 0.25),
    "zero": (np.zeros((2, 2)), SKEW, box(1, 1), None, 0.5),
    "unstable": ([[1, 3], [0, 0.5]], SKEW, SKEW, box(0.1, 0.1), 0.125),
    "whole turns in a step": ([[0, 4 * np.pi], [-4 * np.pi, 0]], SKEW + [1, 0], SKEW, None, 1),
    "polytopes": (SPIRAL, TRIANGLE + [2, 0], TRIANGLE, TRIANGLE, 0.25),
    "ellipsoids": (SPIRAL, OVAL + [2, 0], OVAL, Ellipsoid([0, 0], [[0.01, 0], [0, 0]]), 0.25),
    "curved": (SPIRAL, Ball(2, 0.2) + [2, 0], Ball(2, 0.3), Ball(2, 0.1), 0.5),
}


@pytest.mark.parametrize("name", CASES)
def test_every_time_is_enclosed(name):
    A, X0, U, W, dt = CASES[name]
    plant = ContinuousSystem(A, [[1, 0.5], [0, 1]], W, offset=[0.2, -0.1])
    found = gaps(plant, X0, U, 2, dt, np.linspace(0, 2, 401))
    assert found.min() > -1e-6 and np.median(found) < 0.15


@pytest.mark.parametrize("rate", [1e2, 1e5, 1e9])
def test_a_stiff_plant_takes_few_generators(rate):
    plant = ContinuousSystem([[-rate, rate], [-1, -1]], [[0], [1]], box(0.01 * rate, 0.1))
    X0, start = box(0.1, 0.1) + [3, 1], np.geomspace(1e-3 / rate, 0.2, 500)
    times = np.unique([*start, *np.linspace(0, 2, 401)])
    found = gaps(plant, X0, box(1), 2, 0.2, times)
    # In the first step the excess is what the input adds over that step, a fifth of the width.
    assert found.min() > -1e-6 and found[0].max() < 0.25 and found[-1, :2].max() < 0.01
    assert plant.reach(X0, box(1), 2, 0.2)[-1].generators.shape[1] < 200 * np.log10(rate)


def test_states_that_cancel_do_not_force_short_pieces():
    A = [[-1e6, 0, 0, 1e6], [0, -1e6, 0, 1e6], [1, -1, 0, 0], [0, 0, 0, -1]]
    last = ContinuousSystem(A, [0, 0, 0, 1]).reach(np.zeros(4), box(1), 1, 0.1)[-1]
    assert_allclose(last.bounds()[1], np.array([1, 1, 0, 1]) * (1 - np.exp(-1)), atol=0.005)


def test_a_rotation_does_not_wrap():
    sets = ContinuousSystem([[0, 1], [-1, 0]]).reach(box(1, 1), 200 * np.pi, np.pi / 10)
    assert len(sets) == 2000
    assert_allclose(sets[-20:].bounds(), sets[:20].bounds(), rtol=1e-8)


def test_a_short_dt_adds_no_generators():
    plant = ContinuousSystem(SPIRAL, [0, 1])
    coarse, fine = (plant.reach([1, 0], box(1), 3, dt)[-1] for dt in (0.03, 0.003))
    assert fine.generators.shape[1] <= coarse.generators.shape[1] < 100


def test_units_do_not_matter():
    rng = np.random.default_rng(1)
    for stiffness in (1, 1, 1e4):
        A, B = np.triu(rng.normal(size=(4, 4)), -1), rng.normal(size=(4, 2))
        A[0, 0] = -stiffness
        s, t, clock = 10 ** rng.uniform(-6, 6, 4), 10 ** rng.uniform(-6, 6, 2), 3600.0
        S, X0, W = np.diag(s), box(0.1, 0, 0.2, 0.1) + np.ones(4), box(0, 0.1, 0, 0)
        plain = ContinuousSystem(A, B, W)
        scaled = ContinuousSystem(S @ A / s / clock, S @ B / t / clock, S @ W / clock)
        D = rng.normal(size=(6, 4))
        one = plain.reach(X0, box(1, 2), 1, 0.25)
        two = scaled.reach(S @ X0, np.diag(t) @ box(1, 2), clock, 0.25 * clock)
        pairs = [*zip(one, two, strict=True), (plain.discretize(1).W, scaled.discretize(clock).W)]
        for first, second in pairs:
            assert_allclose(supports(second, D / s), supports(first, D), rtol=1e-8)


@pytest.mark.parametrize("W", [SKEW, TRIANGLE, Ball(2, 0.1)], ids=["zonotope", "hull", "curved"])
def test_discretize_holds_every_disturbance_signal(W):
    plant = ContinuousSystem(SPIRAL, [0, 1], W, [1, 0], state_names=["p", "q"])
    held = plant.discretize(1.5)
    reference = StateSpace(SPIRAL, [[0, 1], [1, 0]], np.eye(2), np.zeros((2, 2))).to_discrete(1.5)
    assert_allclose(held.A, reference.A, rtol=1e-12)
    assert_allclose(np.column_stack([held.B, held.offset]), reference.B, rtol=1e-12)
    D, alone = np.random.default_rng(0).normal(size=(8, 2)), ContinuousSystem(SPIRAL, [0, 0], W)
    exact = exact_supports(alone, box(0, 0), box(0), np.linspace(0, 1.5, 301), D)[-1]
    excess = (supports(held.W, D) - exact) / (supports(held.W, D) + supports(held.W, -D))
    assert excess.min() >= 0 and excess.max() < 0.01 and held.state_names == plant.state_names


def test_statespace_models_and_pickles():
    plant = ContinuousSystem.from_statespace(StateSpace(-1.0, 1.0, 1.0, 0.0), box(1))
    held = LinearSystem.from_statespace(pickle.loads(pickle.dumps(plant)), box(0.5), dt=0.1)
    assert held.W.bounds()[1] == pytest.approx(1.5 - np.exp(-0.1), rel=1e-3)
    sets = plant.reach([0], [1], 1, 0.3)
    assert len(sets) == 4 and pickle.loads(pickle.dumps(sets)) == sets
    with pytest.raises(DataError, match="discrete"):
        ContinuousSystem.from_statespace(StateSpace(0.5, 1.0, 1.0, 0.0, dt=1))


def test_bad_input():
    plant = ContinuousSystem([[1.0]], [[1.0]])
    assert plant.reach(Polytope.empty(1), box(1), 1, 0.5)[1].is_empty()
    for error, message, arguments in [
        (DataError, "overflow", ([1], box(1), 1000, 500)),
        (DataError, "dt must be above", ([1], box(1), 1, 0)),
        (DataError, "time must", ([1], box(1))),
        (DataError, "time constant", ([1], box(1), 1e13, 1e12)),
        (DimensionError, "X0", ([1, 2], box(1), 1, 0.1)),
        (TypeError, "U is missing", ([1], None, 1, 0.1)),
        (UnboundedError, "bounded", ([1], Polytope([[1]], [1]), 1, 0.1)),
        (LimitError, "longer dt", ([1], box(1), 1, 1e-300)),
    ]:
        with pytest.raises(error, match=message):
            plant.reach(*arguments)
