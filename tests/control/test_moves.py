"""Limits and weights on the moves of the input, and taking over from another controller."""

import numpy as np
import pytest
from scipy.linalg import block_diag, solve_discrete_are, sqrtm

from setreach import (
    DataDrivenSystem,
    DataError,
    DimensionError,
    Ellipsoid,
    InexactError,
    InfeasibleError,
    InputOutputSystem,
    LinearSystem,
    OutsideDomainError,
    Polytope,
    SetTheoreticMPC,
    Trajectory,
    TubeMPC,
)
from tests.control.lq_reference import least_squares_within
from tests.plants import box
from tests.rigs import LinearRig, record

PLANT = LinearSystem([[1, 0.5], [0, 1]], [[0.125], [0.5]], box(0.002, 0.002))
X, U, MOVES = box(5, 2), box(1), box(0.2)
DISC = Ellipsoid([0, 0], np.eye(2))
SLOW = TubeMPC(PLANT, X, U, 10, dU=MOVES)
TRACKING = TubeMPC(PLANT, X, U, 10, dU=MOVES, tracking=True)


def textbook_plan(A, B, Q, R, dR, x, previous, move, steps):
    """The inputs of MPC in the moves, with |x| <= 3, |u| <= 1, and Riccati's weight at the end."""
    n, m = B.shape
    F, G = np.block([[A, B], [np.zeros((m, n)), np.eye(m)]]), np.vstack([B, np.eye(m)])
    weight = block_diag(Q, R)
    # A step costs x'Qx + (last + move)'R (last + move) + move'dR move.
    cross = np.vstack([np.zeros((n, m)), R])
    P = solve_discrete_are(F, G, weight, R + dR, s=cross)
    state = np.column_stack([np.zeros((n + m, steps * m)), np.append(x, previous)])
    residuals, limited, inputs = [], [], []
    for k in range(steps):
        step = np.eye(m, steps * m + 1, k * m)
        inputs.append(state[n:] + step)
        residuals += [sqrtm(Q) @ state[:n], sqrtm(R) @ inputs[-1], sqrtm(dR) @ step]
        state = F @ state + G @ step
        limited += [state[:n] / 3, inputs[-1], step / move]
    residuals, limited = np.vstack([*residuals, np.real(sqrtm(P)) @ state]), np.vstack(limited)
    limited = np.vstack([limited, -limited])
    fit, fixed = residuals[:, :-1], residuals[:, -1]
    z = least_squares_within(fit, -fixed, limited[:, :-1], 1 - limited[:, -1])
    cost = np.sum((residuals @ np.append(z, 1)) ** 2)
    return np.array(inputs) @ np.append(z, 1), cost


@pytest.mark.parametrize("seed", range(12))
def test_without_noise_plans_are_those_of_the_textbook(seed):
    rng = np.random.default_rng(seed)
    n, m = 2 + seed % 2, 1 + seed % 3 // 2
    A, B = rng.normal(size=(n, n)), rng.normal(size=(n, m))
    A *= 0.9 / np.abs(np.linalg.eigvals(A)).max()
    Q, R, dR = (np.diag(rng.uniform(0.1, 1, size)) for size in (n, m, m))
    x, previous = rng.uniform(-0.5, 0.5, n), rng.uniform(-0.4, 0.4, m)
    limits = box(*[3] * n), box(*[1] * m)
    # Under another gain the plans are the same, but are found by the general cost.
    options = {"K": np.zeros((m, n))} if seed % 4 == 3 else {}
    mpc = TubeMPC(LinearSystem(A, B), *limits, 40, Q=Q, R=R, dR=dR, dU=0.05 * limits[1], **options)
    plan = mpc.plan(x, previous=previous)
    inputs, cost = textbook_plan(A, B, Q, R, dR, x, previous, 0.05, 40)
    assert plan.u == pytest.approx(inputs, abs=1e-6) and plan.cost == pytest.approx(cost)
    assert np.abs(np.diff(inputs, axis=0, prepend=[previous])).max() == pytest.approx(0.05)
    assert mpc(x, previous=previous) == pytest.approx(inputs[0], abs=1e-6)


@pytest.mark.parametrize("mpc", [SLOW, TRACKING])
def test_runs_from_the_edge_keep_the_moves(mpc):
    assert mpc.verify(8, rng=0).ok and not mpc.verify(8, rng=0, W=30 * PLANT.W).ok
    assert mpc.domain.dim == 3 and mpc.band.dim == 2 and mpc.dU is MOVES and mpc.dR > 0
    run = mpc.simulate(PLANT, [2, 0], 80, disturbance="vertex", previous=[0.3], rng=0)
    moves = np.diff(run.u[:, 0], prepend=0.3)
    assert np.abs(moves).max() == pytest.approx(0.2) and run.x[-1] in mpc.band
    assert [axes.get_ylabel() for axes in run.plot()][1:] == ["u[0]", "Δu[0]"]
    assert mpc.plot(run).get_xlabel() == "x[0]"
    assert mpc.plan([2, 0], previous=0).plot().get_xlabel() == "x[0]"


@pytest.mark.parametrize("mpc", [SLOW, TRACKING])
def test_the_filter_keeps_the_moves(mpc):
    x, u, rng = np.zeros(2), np.zeros(1), np.random.default_rng(0)
    assert mpc.filter(x, [0.1], previous=u) == 0.1
    for wish in np.repeat(rng.choice([-9, 9], 6), 25):
        last, u = u, mpc.filter(x, [wish], previous=u)
        x = PLANT.step(x, u) + rng.choice([-0.002, 0.002], 2)
        assert x in X and u in U and abs(u - last) <= 0.2 + 1e-15


@pytest.mark.parametrize("mpc", [SLOW, TRACKING])
def test_the_moves_hold_without_a_guarantee_too(mpc):
    loop, x = mpc.start(previous=[-1]), np.array([12.0, 1])
    for k in range(250):
        sample = {5: None, 9: [1e90, 0], 11: [-40, 9]}.get(k, x)
        x = PLANT.step(x, loop(sample, proposed=[9.0] if k == 100 else None))
    assert np.abs(np.diff(loop.run.u[:, 0], prepend=-1)).max() <= 0.2 + 1e-15
    assert not loop.run.guaranteed[:12].any() and loop.guaranteed and np.abs(x).max() < 0.01


def test_slanted_and_one_sided_moves():
    plant = LinearSystem(0.9 * np.eye(2), 0.1 * np.eye(2), box(1e-3, 1e-3))
    for moves in (Polytope([[1, 1], [-1, 0], [0, -1]], [0.1] * 3), Polytope([[1, 0]], [0.05])):
        mpc = TubeMPC(plant, box(2, 2), box(1, 1), 10, dU=moves)
        loop, x = mpc.start(previous=[0, 0]), [-9, -9]
        for _ in range(100):
            x = plant.step(x, loop(x))
        assert moves.contains(np.diff(loop.run.u, axis=0, prepend=0)).all() and loop.guaranteed


def test_without_previous_the_first_move_is_free():
    plant = LinearSystem([[1.0]], [[0.1]])
    loop = TubeMPC(plant, box(5), U, 30, Q=1, R=0.01, dU=box(0.1)).start()
    assert loop([-2]) == pytest.approx(1) and loop.guaranteed
    assert loop([3]) == pytest.approx(0.9)


@pytest.mark.parametrize("dU", [None, box(0.1)])
def test_taking_over_under_a_load_gives_no_bump(dU):
    plant = LinearSystem([[1.0]], [[0.02]], box(1e-4))
    loop = TubeMPC(plant, box(2), U, 20, tracking=True, dU=dU).start(previous=[0.7])
    assert [loop([1.5], [1.5])[0] for _ in range(12)] == pytest.approx([0.7] * 12)
    assert loop.load == pytest.approx(-0.014) and loop.guaranteed


def test_taking_over_a_rig_gives_no_bump():
    system = InputOutputSystem(record(LinearRig(0), 1500), every=1, lags=3)
    mpc = TubeMPC(system, box(2), U, 10, tracking=True)
    loop = mpc.start(previous=[0.1])  # without a load, 0.5 would take an input of 0.5
    assert [loop([0.5], [0.5])[0] for _ in range(15)] == pytest.approx([0.1] * 15)
    steady = Trajectory(np.full(9, 0.5), np.full(9, 0.1))
    assert mpc.start(past=steady)([0.5], [0.5]) == pytest.approx(0.1)
    assert pytest.approx(mpc.K) == TubeMPC(system, box(2), U, 10, tracking=True, dR=mpc.dR).K
    assert mpc.dR > 0 and not TubeMPC(system, box(2), U, 10, tracking=True, R=1).dR
    # The stacked past holds the last input, unless another is given.
    assert mpc(system.state(0.5, 0.3)) == mpc(system.state([0.5] * 3, [0.3, 0.9]), previous=0.3)


def test_a_rig_without_a_past_gains_the_last_input():
    log = record(LinearRig(0), 1500)
    mpc = TubeMPC(InputOutputSystem(log, every=6, lags=1), box(2), U, 10, dU=box(0.6))
    assert abs(mpc([0.9], previous=0.9) - 0.9) <= 0.6 + 1e-15
    assert abs(mpc.start(past=log)([0.0]) - log.u[-1]) <= 0.6 + 1e-15


@pytest.mark.parametrize("design", [SetTheoreticMPC, TubeMPC])
def test_the_loop_follows_a_manual_mode(design):
    loop, x, by_hand = design(PLANT, X, U, 6).start(), np.zeros(2), None
    for k in range(8):
        loop(x, applied=by_hand)
        by_hand = [0.1 * (-1) ** k]
        x = PLANT.step(x, by_hand)
    assert loop.run.guaranteed.all() and loop.run.w == pytest.approx(0)
    loop(x, applied=[np.nan])
    assert "applied u[0]" in loop.reason


def test_leaving_a_manual_mode_keeps_the_moves():
    plant = LinearSystem([[0.5]], [[0.5]])
    loop, x = TubeMPC(plant, box(5), U, 10, dU=MOVES, tracking=True).start(), np.zeros(1)
    for _ in range(30):
        u = loop(x, applied=[0.9])
        x = plant.step(x, [0.9]) + 0.1
        assert u == pytest.approx(0.7, abs=0.2 + 1e-15) and abs(u - 0.9) <= 0.2 + 1e-15
    assert loop.load == pytest.approx(0.1) and loop.guaranteed
    assert loop(x, applied=[1.5]) == 1  # U comes before dU
    assert loop(x, applied=[-9999]) == pytest.approx(0.8) and "usable" in loop.reason


def test_learnt_models_and_sensor_noise_in_any_units():
    def first_input(s, t):
        plant = LinearSystem([[0.9]], [[0.5 * s / t]], box(0.002 * s))
        data = plant.collect(box(s), box(t), steps=80, rng=0)
        system = DataDrivenSystem(data, plant.W, box(0.001 * s))
        mpc = TubeMPC(system, box(s), box(t), 8, dU=box(0.3 * t))
        assert mpc.verify(3, rng=0).ok
        return mpc([0.2 * s], previous=[-0.1 * t]) / t

    assert first_input(1e5, 1e-4) == pytest.approx(first_input(1, 1), abs=1e-6)


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: TubeMPC(PLANT, X, U, 5, dU=Polytope.box([0], [1])), DataError, "zero in its"),
        (lambda: TubeMPC(PLANT, X, U, 5, dU=Polytope.empty(1)), DataError, "zero in its"),
        (lambda: TubeMPC(PLANT, X, U, 5, dU=0.1), TypeError, "Polytope.box"),
        (lambda: TubeMPC(PLANT, X, U, 5, dU=box(1, 1)), DimensionError, "dU has dimension 2"),
        (
            lambda: TubeMPC(PLANT, X, U, 5, dU=DISC),
            InexactError,
            "dU.inner_pol",
        ),
        (lambda: TubeMPC(PLANT, X, U, 5, dU=box(1e-6)), InfeasibleError, "widen dU"),
        (lambda: TubeMPC(PLANT, X, U, 5, dR=-1), DataError, "dR must be symmetric"),
        (lambda: TubeMPC(PLANT, X, U, 5, dR=1)([0, 0]), DataError, "pass previous="),
        (lambda: SLOW.plan([0, 0]), DataError, "pass previous="),
        (lambda: SLOW.filter([0, 0], [0]), DataError, "pass previous="),
        (lambda: SLOW([0, 0], previous=[np.nan]), DataError, "previous"),
        (lambda: SLOW([4.9, 0.1], previous=[1]), OutsideDomainError, "after the input.*dU"),
        (lambda: SLOW.start(previous=[1.3]), DataError, "bring the input into U"),
        (lambda: SLOW.start(previous=[0, 0]), DimensionError, "previous"),
        (lambda: SLOW.to_explicit(), DataError, "export_c"),
    ],
)
def test_bad_input_names_the_remedy(call, error, words):
    with pytest.raises(error, match=words):
        call()
