"""The tracking loop under steady loads and measured inputs."""

import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import expm

from setreach import (
    DataDrivenSystem,
    DataError,
    DimensionError,
    InputOutputSystem,
    LinearSystem,
    MatZonotope,
    OutsideDomainError,
    Polytope,
    SetTheoreticMPC,
    Trajectory,
    TubeMPC,
    UncertainSystem,
    Zonotope,
    load,
    read_log,
    save,
)
from tests.control import loaded
from tests.plants import box
from tests.rigs import LinearRig, column_run, random_steps, record

TANK = Polytope.box([0], [2])
FED = LinearSystem([[0.9]], [[0.2, 0.1]], box(0.005), input_names=["feed", "valve"])


def drive(loop, plant, x, steps, load=0.0, **arguments):
    states = [np.array(x, dtype=float)]
    for _ in range(steps):
        states.append(plant.step(states[-1], loop(states[-1], **arguments)) + load)
    return np.array(states)


def tracker(plant, X, U, **options):
    return TubeMPC(plant, X, U, 20, tracking=True, **options)


def test_the_guarantee_under_jumping_loads():
    covered, largest = np.transpose([loaded.check(seed) for seed in range(30)])
    assert (covered > 0).sum() >= 24 and (largest > 0.99).sum() >= 10


def test_a_large_load_leaves_no_offset_and_the_guarantee_returns():
    plant = LinearSystem([[0.9]], [[0.1]], box(0.005))
    loop = tracker(plant, box(1), box(5)).start()
    assert drive(loop, plant, [0], 200, -0.2, setpoint=[0.9])[-1] == pytest.approx(0.9)
    assert loop.load == pytest.approx(-0.2) and loop.target == pytest.approx(0.9)
    assert loop.run.guaranteed[12:].all() and not loop.run.guaranteed[1:9].any()
    # When it goes, the loop is back to the guarantee of W alone within two steps.
    drive(loop, plant, [0.9], 3)
    assert loop.guaranteed
    drive(loop, plant, [0.9], 8)
    assert abs(loop.load) <= 0.0051


def test_the_target_is_what_can_be_held_under_the_load():
    plant = LinearSystem([[0.9]], [[0.1]])
    loop = tracker(plant, box(9), box(1)).start()
    x = drive(loop, plant, [0], 400, -0.05, setpoint=[2])
    assert x[-1] == pytest.approx(loop.target) and loop.target == pytest.approx(0.5, abs=2e-3)


def test_the_constraints_know_of_the_load():
    plant = LinearSystem([[1, 0.01], [0, 0.5]], [[0], [0.5]], box(1e-4, 1e-3))
    loop = tracker(plant, box(1, 1), box(3), Q=[100, 0.01], R=0.01).start()
    x = drive(loop, plant, [0, 0], 1000, [0, 0.1])
    x = drive(loop, plant, x[-1], 500, [0, 0.1], setpoint=[0.8, 0])
    assert 0.99 < x[:, 1].max() <= 1 and x[-1] == pytest.approx([0.8, 0], abs=1e-6)


def test_a_gain_that_is_not_lqrs_leaves_no_offset():
    plant = LinearSystem([[1]], [[0.02]], box(0.004))
    loop = tracker(plant, TANK, box(1), K=20, Q=1, R=10, setpoint=1).start()
    assert drive(loop, plant, [1], 3000, -0.004)[-1] == pytest.approx(1, abs=1e-6)


def test_an_offset_of_half_the_input():
    plant = LinearSystem([[1, 0.1], [0, 1]], [[0.005], [0.1]])
    loop = tracker(plant, box(5, 2), box(1)).start()
    x = drive(loop, plant, [0, 0], 600, -0.5 * plant.B[:, 0], setpoint=[4, 0])
    assert x[-1] == pytest.approx([4, 0], abs=1e-6) and loop.guaranteed


def test_missing_samples_are_predicted_with_the_load():
    plant = LinearSystem([[1]], [[0.02]], box(0.012))
    loop = tracker(plant, TANK, box(1), setpoint=1).start()
    drive(loop, plant, [1], 1000, -0.01)
    assert [loop(None) for _ in range(300)][-1] == pytest.approx(0.5, abs=1e-6)


def test_an_overload_value_is_no_load():
    plant = LinearSystem([[1]], [[0.1]], box(0.002))
    data = plant.collect(box(1), box(1), trajectories=10, steps=5, rng=0)
    loop = tracker(DataDrivenSystem(data, plant.W), box(1), box(1)).start()
    x = drive(loop, plant, [0], 50, setpoint=[0.5])[-1]
    for _ in range(2):
        x = plant.step(x, loop([9.9e37]))
    assert np.abs(drive(loop, plant, x, 100)[6:] - 0.5).max() < 0.01 and loop.guaranteed


@pytest.mark.parametrize("period", [6, 16, 24, 40])
def test_the_band_allows_for_the_estimate(period):
    path = Path(__file__).parents[2] / "docs" / "heaters.csv"
    if not path.exists():
        pytest.skip("needs the manual's log")
    system = InputOutputSystem(read_log(path, ["T1", "T2"], ["Q1", "Q2"]), every=3, lags=8)
    Y, U = Polytope.box([15, 15], [65, 55]), Polytope.box([0, 0], [100, 100])
    mpc = tracker(system, Y, U, setpoint=[50, 40])
    loop, x, outputs = mpc.start(), system.state([50, 40]), []
    for k in range(300):
        x = system.nominal.step(x, loop(x[:2]))
        x[:2] += system.error.bounds()[k % period < period / 2]
        outputs.append(x[:2])
    assert mpc.band.contains(outputs[100:]).all()
    assert period != 24 or np.max(outputs) - 50 > 0.9 * (mpc.band.bounds()[1][0] - 50)


@pytest.mark.parametrize("tracking", [False, True])
def test_a_finely_sampled_triple_integrator_comes_back(tracking):
    held = expm(0.005 * np.eye(4, k=1))
    plant = LinearSystem(held[:3, :3], held[:3, 3:])
    loop = TubeMPC(plant, box(10, 3, 2), box(1), 5, tracking=tracking).start()
    x = drive(loop, plant, [30, 0, 0], 3800)
    assert np.abs(x[:, 0]).max() <= 30 and loop.guaranteed


# Measured inputs


@pytest.mark.parametrize("measured", ["feed", ["feed"], [0], 0, np.array([-2])])
def test_a_measured_input_is_answered_at_once(measured):
    mpc = tracker(FED, box(1), box(5), measured=measured, Q=1, R=1e-6)
    assert mpc.measured == ("feed",) and mpc.K.shape == (1, 1)
    # 0.9 x + 0.2 feed + 0.1 u = x
    assert mpc([0.5], [0.5], measured=[1]) == pytest.approx(-1.5)
    plan = mpc.plan([0.0], [0.2], measured=[1])
    assert plan.x[1:] == pytest.approx(0.9 * plan.x[:-1] + 0.2 + 0.1 * plan.u)
    assert mpc.filter([0.9], [5], measured=[1]) == pytest.approx((0.995 - 1.01) / 0.1, abs=1e-6)
    loop, x = mpc.start(), np.zeros(1)
    for feed in [0, 1, None, -1]:
        x = FED.step(x, [1 if feed is None else feed, *loop(x, measured=feed)])
        assert x == pytest.approx(0, abs=1e-9) and loop.guaranteed
    assert loop.load == pytest.approx(0) and loop.run.measured.ravel().tolist() == [0, 1, 1, -1]
    assert loop.run.to_trajectory().u[:, 0].tolist() == [0, 1, 1, -1]
    assert loop.run.w == pytest.approx(0, abs=1e-12)


def test_a_missing_measured_input_keeps_its_last_value():
    loop = tracker(FED, box(1), box(5), measured="feed").start()
    assert loop([0]) == 0 and "feed" in loop.reason and "measured=" in loop.reason
    u = loop([0], measured=[1])
    assert loop.guaranteed and u == pytest.approx(-2)
    assert loop([0], measured=[np.nan]) == pytest.approx(u) and "feed" in loop.reason
    assert loop([0]) == pytest.approx(u) and loop.guaranteed


def test_a_learnt_plant_is_covered_as_far_as_its_log():
    data = FED.collect(box(1), box(1, 5), trajectories=100, steps=1, rng=0)
    mpc = tracker(DataDrivenSystem(data, FED.W), box(1), box(5), measured="feed")
    run = mpc.simulate(FED, [0], 40, disturbance="vertex", measured=np.sin(np.arange(40)), rng=0)
    assert np.abs(run.x).max() < 0.05 and mpc.verify(4, rng=0).ok
    with pytest.raises(OutsideDomainError, match="record a log that covers it"):
        mpc([0], measured=[2.1])
    loop = mpc.start()
    assert loop([0], measured=[2.1]) == pytest.approx(-4.2, abs=0.1) and not loop.guaranteed


def test_the_step_is_chosen_without_counting_on_a_measured_input():
    log = record(LinearRig(0, 1, 2), 1500, input_names=["pump", "feed"])
    both, one = (InputOutputSystem(log, every=1, lags=2, measured=m) for m in (None, "feed"))
    assert one.measured == ("feed",) and not both.measured and "measured=['feed']" in repr(one)
    assert np.array_equal(one.nominal.B, both.nominal.B) and one.summary() != both.summary()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        assert tracker(one, box(3), box(1)).measured == ("feed",)
        assert TubeMPC(one, box(3), box(1, 1), 5, measured=[]).U.dim == 2


def test_slow_valves_and_a_measured_feed_on_a_column():
    (blind, errors), (told, fewer) = (column_run(knows, move=0.02) for knows in (False, True))
    for loop in (blind, told):
        assert np.abs(loop.run.x).max() < 2 and loop.run.guaranteed[700:].mean() >= 0.8
        assert np.abs(np.diff(loop.run.u, axis=0, prepend=0)).max() <= 0.02 + 1e-15
    assert errors.mean() < 0.015 and fewer[600:].mean() < 0.6 * errors[600:].mean()


VAGUE = UncertainSystem(MatZonotope([[0.9, 0.2, 0.1]], [[[0, 0.01, 0]]]), None)
RIG = InputOutputSystem(record(LinearRig(0, 1, 2), 300), every=1, lags=2, measured=[1])


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda: tracker(FED, box(1), box(5), measured="food"), DataError, "'feed', 'valve'"),
        (lambda: tracker(FED, box(1), box(5), measured=[2]), DataError, "numbers below 2"),
        (lambda: tracker(FED, box(1), box(5), measured=[True]), DataError, "no input"),
        (lambda: tracker(FED, box(1), box(5), measured=[0, "feed"]), DataError, "twice"),
        (lambda: tracker(FED, box(1), box(5), measured=[0, 1]), DataError, "left to steer"),
        (lambda: tracker(FED, box(1), box(5, 5), measured=0), DimensionError, "steered inputs"),
        (lambda: TubeMPC(FED, box(1), box(5), 5, measured=0), DataError, "tracking=True"),
        (lambda: SetTheoreticMPC(RIG, box(1), box(5), 5), DataError, "tracking=True"),
        (lambda: tracker(VAGUE, box(1), box(5), measured=0), DataError, "same in all models"),
        (lambda: tracker(FED, box(1), box(5), measured=0)([0]), DataError, "pass measured="),
        (lambda: tracker(FED, box(1), box(5, 5))([0], measured=1), DataError, "name them"),
        (lambda: tracker(FED, box(1), box(5, 5)).start()(0, measured=1), DataError, "name them"),
        (lambda: InputOutputSystem(RIG.data, measured="feed"), DataError, "no input"),
    ],
)
def test_bad_input_names_the_remedy(call, error, words):
    with pytest.raises(error, match=words):
        call()


@pytest.mark.parametrize(("delay", "lag"), [(1, 0), (0, 0.85)])
def test_the_estimate_does_not_excite_what_the_model_lacks(delay, lag):
    loop = tracker(LinearSystem([[0.95]], [[0.1]], box(0.005)), box(1), box(1)).start()
    x, acting, queue = 0.0, 0.0, [0.0] * delay
    for _ in range(500):
        queue.append(loop([x], [0.5])[0])
        acting = lag * acting + (1 - lag) * queue.pop(0)
        x = 0.95 * x + 0.1 * acting
    assert np.abs(loop.run.x[-100:] - 0.5).max() < 1e-3


def test_a_rig_with_an_inverse_response_bears_a_larger_gain():
    def follow(gain, inputs):
        x, outputs = np.zeros(2), []
        for k in range(3000):
            outputs.append(2.5 * x[0] - 1.2 * x[1] + rng.normal(0, 0.01))
            x += (gain * inputs(k, outputs[-1]) - x) / [30, 6]
        return np.array(outputs)

    rng = np.random.default_rng(0)
    u = random_steps(rng, 3000, 1, -1, 1, (10, 120))
    system = InputOutputSystem(Trajectory(follow(1, lambda k, _: u[k]), u), every=1)
    loop = tracker(system, box(1.5), box(1)).start()
    assert np.abs(follow(1.4, lambda _, y: loop([y], [0.6]))[-500:] - 0.6).max() < 0.06


@pytest.mark.parametrize("kicks", [(5, 6), (5, 8), (5, 300)])
def test_after_kicks_the_guarantee_is_that_of_w_again(kicks):
    plant = LinearSystem([[0.9]], [[0.1]], box(0.05))
    loop, x = tracker(plant, box(1), box(5)).start(), np.zeros(1)
    for k in range(320):
        x = plant.step(x, loop(x, [1])) - 0.08 * (k in kicks)
    assert loop.guaranteed and 0.99 < plant.step(x, loop(x)) + 0.05 <= 1


def test_the_guarantee_returns_under_a_flat_w():
    rng, G = np.random.default_rng(0), 0.005 * np.array([[1, 0.3], [0.5, -1], [0.2, 0.8]])
    A = [[0.8, 0.1, 0], [0, 0.7, 0.1], [0, 0, 0.6]]
    plant = LinearSystem(A, [[0], [0.1], [0.4]], Zonotope([0, 0, 0], G))
    loop, x = tracker(plant, box(1, 1, 1), box(2)).start(), np.zeros(3)
    for _ in range(300):
        x = plant.step(x, loop(x) + 0.3) + G @ rng.uniform(-0.8, 0.8, 2)
    assert loop.run.guaranteed[100:].mean() > 0.9


def test_a_load_wider_than_x_is_learnt_if_the_input_can_bear_it():
    plant = LinearSystem([[0.3]], [[0.7]], box(0.01))
    loop = tracker(plant, box(1), box(10)).start()
    assert drive(loop, plant, [0], 200, 3)[-1] == pytest.approx(0, abs=1e-6)


def test_a_dead_sensor_for_the_feed_makes_it_a_load():
    loop, x = tracker(FED, box(1), box(5), measured="feed").start(), np.zeros(1)
    for _ in range(300):
        x = FED.step(x, [0.8, *loop(x, [0.5], measured=[np.nan])])
    assert x == pytest.approx(0.5) and not loop.guaranteed


def test_a_measured_input_whose_zero_means_nothing(tmp_path):
    room = LinearSystem([[0.9]], [[2, 0.1]], box(0.02))
    warm, heater = Polytope.box([288], [298]), Polytope.box([0], [1])
    save(tmp_path / "room", tracker(room, warm, heater, measured=1, setpoint=[293]))
    mpc = load(tmp_path / "room")
    assert mpc([293], measured=[278]) == pytest.approx(0.75) and mpc.verify(2, rng=0).ok
    tank = LinearSystem([[1]], [[-0.1, 0.1]], box(0.002))
    assert tracker(tank, TANK, TANK, measured=1)([1], [1], measured=[1.7]) == pytest.approx(1.7)


@pytest.mark.parametrize("sides", [3, 5, 16])
def test_the_guarantee_returns_under_the_vertices_of_any_polygon(sides):
    angles = 2 * np.pi * np.arange(sides) / sides + 0.3
    vertices = 0.02 * np.column_stack([np.cos(angles), np.sin(angles)])
    plant = LinearSystem(0.8 * np.eye(2), 0.3 * np.eye(2), Polytope.from_vertices(vertices))
    loop, x = tracker(plant, box(1, 1), box(3, 3)).start(), np.zeros(2)
    for w in np.random.default_rng(0).choice(vertices, 300):
        x = plant.step(x, loop(x, [2, -2])) + w + [0.1, 0.2]
    assert loop.run.guaranteed[150:].all() and np.abs(loop.run.x[150:]).max() <= 1
