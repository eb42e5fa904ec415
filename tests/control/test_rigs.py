"""Controllers from outputs alone, and from noisy states, on plants that they never saw inside."""

import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pytest

from setreach import (
    DataDrivenSystem,
    DataError,
    DimensionError,
    InfeasibleError,
    InputOutputSystem,
    LinearSystem,
    OutsideDomainError,
    Polytope,
    SetTheoreticMPC,
    Trajectory,
    TubeMPC,
    load,
    save,
)
from tests.plants import box
from tests.rigs import (
    HEATER_LOGS,
    PROBLEMS,
    HeaterRig,
    LinearRig,
    TankRig,
    band_share,
    follow,
    record,
    rig_problem,
)

NAMES = {"state_names": ["level", "heat"], "input_names": ["pump", "fan"]}
LOG = record(LinearRig(0, 2, 2), 1500, **NAMES)
SYSTEM = InputOutputSystem(LOG, every=2, lags=2)
SINGLE = record(LinearRig(0), 2000, state_names=["level"], input_names=["pump"])
Y, U = box(0.8, 0.8), box(1, 1)


def tube(system=SYSTEM, Y=Y, U=U, **options):
    return TubeMPC(system, Y, U, 10, progress=False, **options)


def set_theoretic(system=SYSTEM, Y=Y, U=U, **options):
    return SetTheoreticMPC(system, Y, U, 5, progress=False, **options)


both = pytest.mark.parametrize("design", [tube, set_theoretic])


def check_tracking(rig, log, Y, U, setpoints, samples, band, offset):
    system = InputOutputSystem(log)
    mpc = TubeMPC(system, Y, U, 20, setpoint=setpoints[0], tracking=True, progress=False)
    stretches, guaranteed = follow(mpc.start(), rig, system.every, setpoints, samples)
    assert Y.contains(np.vstack(stretches)).all()
    assert np.abs(stretches[:, -samples // 4 :].mean(axis=1) - setpoints).max() <= offset
    assert np.abs(np.array(mpc.band.bounds()) - setpoints[0]).max() <= band
    assert guaranteed.mean() >= 0.85


def test_the_heater_simulator_follows_its_set_points():
    pytest.importorskip("tclab", reason="needs the simulator: pip install tclab")
    log = record(HeaterRig(0), 7200, 0, 100, holds=(60, 400))
    Y, U = Polytope.box([15, 15], [65, 55]), Polytope.box([0, 0], [100, 100])
    check_tracking(HeaterRig(1), log, Y, U, [[50, 40], [40, 35], [58, 42]], 1200, 2.5, 0.3)


def test_nonlinear_tanks_follow_their_set_points():
    log = record(TankRig(0), 7200, 1.5, 4.5, holds=(20, 150))
    Y, U = Polytope.box([5, 5], [13, 13]), Polytope.box([1.5, 1.5], [4.5, 4.5])
    check_tracking(TankRig(1), log, Y, U, [[11, 10], [7, 8], [10, 11]], 1200, 0.4, 0.03)


def test_measured_rigs_get_narrow_bands(shared_data):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        shares = [band_share(rig_problem(shared_data, name)) for name in PROBLEMS]
    assert sorted(shares)[4] <= 0.35


@pytest.mark.parametrize("name", HEATER_LOGS)
def test_ten_minutes_of_a_heater_are_called_too_short(shared_data, name):
    with pytest.warns(UserWarning, match="too short"):
        mpc = rig_problem(shared_data, name)
    assert mpc.system.error.contains(mpc.system.residuals()).all()
    assert mpc.system.error + mpc.steady_state <= mpc.band


@pytest.mark.parametrize("seed", range(8))
def test_a_guaranteed_step_with_its_error_in_the_box_keeps_the_limits(seed):
    """The loop is urged across the limits, and the errors are worked out here from the samples."""
    size = 1 + seed % 2
    rig, rng = LinearRig(seed, size, size), np.random.default_rng(seed)
    system = InputOutputSystem(record(rig, 1200), every=1 + seed % 3, lags=2 + seed % 2)
    Y, U, rig.x = box(*[0.6] * size), box(*[1.5] * size), 0 * rig.x
    options = {"tracking": True} if seed < 6 else {}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of a wide band
        loop = (tube if options else set_theoretic)(system, Y, U, **options).start()
    y, u, checked, nearest = [rig.read()], [], 0, 0.0
    for step in range(200):
        if step % 25 == 0:
            wish = rng.choice([-1.5, 1.5], size)
        u.append(loop(y[-1], setpoint=wish) if seed < 3 else loop(y[-1], proposed=wish))
        for _ in range(system.every):
            rig.advance(u[-1])
        y.append(rig.read())
        assert u[-1] in U
        if loop.guaranteed:
            predicted = system.nominal.step(system.state(y[:-1], u[:-1]), u[-1])[:size]
            if y[-1] - predicted in system.error:
                assert y[-1] in Y
                checked, nearest = checked + 1, max(nearest, np.abs(y[-1]).max())
    assert checked > 100 and nearest > 0.45


@both
def test_everything_is_in_outputs(design, tmp_path):
    mpc = design(setpoint=[0.3, -0.2], Q=[1, 2])
    assert (
        mpc.X is Y and mpc.setpoint.tolist() == [0.3, -0.2] and mpc.Q.tolist() == [[1, 0], [0, 2]]
    )
    assert mpc.band.dim == 2 and [0.3, -0.2] in mpc.band and "outputs=2" in repr(mpc)
    run = mpc.simulate(SYSTEM, [0, 0], 60, disturbance="vertex", rng=0)
    assert run.x.shape == (61, 2) and np.allclose(np.abs(run.w), SYSTEM.error.bounds()[1])
    assert (
        Y.contains(run.x).all()
        and (1.01 * (mpc.band - mpc.setpoint)).contains(run.x[30:] - mpc.setpoint).all()
    )
    assert mpc.verify(3, rng=0).ok and not mpc.verify(3, rng=0, W=20 * SYSTEM.error).ok

    save(tmp_path / "mpc.npz", mpc)
    copy, x = load(tmp_path / "mpc.npz"), SYSTEM.state(run.x[:4], run.u[:3])
    assert (copy(x) == mpc(x)).all() and (mpc(x) == run.u[3]).all()
    assert copy.X == Y and (copy.Q == mpc.Q).all() and (copy.setpoint == mpc.setpoint).all()

    ax = mpc.plot(run)
    assert (ax.get_xlabel(), ax.get_ylabel(), run.plot()[0].get_ylabel()) == (
        "level",
        "heat",
        "outputs",
    )
    plt.close("all")
    assert "band within" in mpc._repr_html_() and "k-1" not in mpc._repr_html_()
    with pytest.raises(DimensionError, match="loop from start"):
        mpc([0, 0])
    with pytest.raises(OutsideDomainError, match=r"outputs \[2. 0.\] are outside X"):
        mpc.simulate(SYSTEM, [2, 0], 5)
    with pytest.raises(DimensionError, match="2 outputs"):
        design(Y=box(1))


def test_plans_are_in_outputs():
    mpc = tube(tracking=True)
    plan = mpc.plan(SYSTEM.state([0, 0]), setpoint=[0.5, np.nan])
    assert plan.x.shape == (11, 2) and abs(plan.x[-1, 0] - 0.5) < 0.01
    assert all(region <= Y for region in plan.tube) and plan.plot().get_xlabel() == "level"
    plt.close("all")


def test_a_terminal_set_and_weight_may_be_in_outputs():
    with pytest.warns(UserWarning, match="guarantee is off"):
        mpc = tube(terminal=Y, P=[1, 2], Q=1, R=1)
    assert np.diag(mpc.P).tolist() == [1, 2, 0, 0, 0, 0]
    assert Y.contains(mpc.plan(SYSTEM.state([0.2, 0.2])).x).all()


def test_a_function_with_hidden_states_is_simulated_and_its_run_validated():
    rig = LinearRig(0, 2, 2)

    def step(y, u):
        rig.advance(u), rig.advance(u)
        return rig.read()

    run = tube(setpoint=[0.3, -0.2]).simulate(step, rig.read(), 50)
    assert np.abs(run.x[-20:].mean(axis=0) - [0.3, -0.2]).max() < 0.02
    assert len(SYSTEM.residuals(run.to_trajectory())) == 49
    assert SYSTEM.validate(run.to_trajectory()) > 0.9


@both
def test_units_and_offsets_change_nothing(design):
    y, u = np.array([1e6, 1e-6]), np.array([1e-4, 1e3])
    system = InputOutputSystem(Trajectory((LOG.x + 300) * y, (LOG.u - 40) * u), every=2, lags=2)
    moved = np.diag(y) @ (Y + [300, 300]), np.diag(u) @ (U - [40, 40])
    plain, scaled = design(R=1), design(system, *moved, R=u**-2)
    assert np.allclose(np.array(scaled.band.bounds()) / y - 300, plain.band.bounds(), atol=1e-5)
    first, second = plain.start(), scaled.start()
    for sample in 0.1 + LOG.x[:6] / 20:
        assert np.allclose(second((sample + 300) * y) / u + 40, first(sample), atol=1e-4)


def test_the_loop_gathers_its_past_and_says_so():
    system = InputOutputSystem(SINGLE, every=2, lags=3)
    mpc = tube(system, box(0.8), box(1), setpoint=[0.2])
    loop, rig, reasons = mpc.start(), LinearRig(0), []
    for step in range(12):
        u = loop(np.nan if step == 6 else rig.read())
        rig.advance(u), rig.advance(u)
        reasons.append(loop.reason)
    assert loop.run.guaranteed.tolist() == [False] * 2 + [True] * 4 + [False] * 3 + [True] * 3
    assert "2 more steps" in reasons[0] and "for level." in reasons[6] and "missing" in reasons[8]
    assert np.isnan(loop.run.w[:2]).all() and system.error.contains(loop.run.w[2:5]).all()
    assert loop(rig.read() + 0.3) in box(1)
    assert re.match("The last step of level missed .* the error box allows", loop.reason)

    blind = mpc.start()
    assert all(blind(sample) in box(1) for sample in (None, np.inf, 1e300, 0.0, 0.0))


def test_a_loop_can_take_over_from_a_log():
    system, rig = InputOutputSystem(SINGLE, every=2, lags=3), LinearRig(0)
    mpc, past = tube(system, box(0.8), box(1)), record(rig, 9, -0.3, 0.3, holds=(1, 3))
    loop, y = mpc.start(past=past), rig.read()
    state = system.state([past.x[5], past.x[7], y], [past.u[5:7].mean(0), past.u[7:].mean(0)])
    assert np.allclose(loop(y), mpc(state)) and loop.guaranteed
    with pytest.raises(DataError, match="looks back 4 samples"):
        mpc.start(past=Trajectory(past.x[:3], past.u[:3]))
    with pytest.raises(DimensionError):
        mpc.start(past=LOG)


def test_limits_may_be_one_sided():
    system = InputOutputSystem(SINGLE, every=2, lags=3)
    mpc = tube(system, Polytope([[1]], [0.5]), box(1), tracking=True)
    stretches, guaranteed = follow(mpc.start(), LinearRig(0), 2, [[0.9]], 100)
    assert 0.4 < stretches.max() <= 0.5 and guaranteed.mean() > 0.9


def test_outliers_are_named_with_a_coverage_that_works():
    x = SINGLE.x.copy()
    x[[300, 900, 1500]] += 3
    log = Trajectory(x, SINGLE.u, state_names=["level"])
    with pytest.raises(InfeasibleError, match="on level.*outliers") as refusal:
        tube(InputOutputSystem(log), box(0.8), box(1))
    coverage = float(re.search(r"coverage=([\d.]+)", str(refusal.value))[1])
    assert band_share(tube(InputOutputSystem(log, coverage=coverage), box(0.8), box(1))) < 0.2


def test_an_input_that_hardly_moves_is_named():
    faint = record(LinearRig(0), 1000, -0.02, 0.02, input_names=["pump"])
    with pytest.warns(UserWarning, match="pump hardly moves in the log"):
        tube(InputOutputSystem(faint, every=4, lags=1), box(0.8), box(1))


def test_a_bad_choice_of_the_step_is_named():
    rng = np.random.default_rng(0)
    log = record(TankRig(0), 3000, 1.5, 4.5, holds=(20, 150))
    log = Trajectory(log.x[:, 0] + rng.uniform(-0.2, 0.2, 3000), log.u)
    Y, U = Polytope.box([7], [11]), Polytope.box([1.5, 1.5], [4.5, 4.5])
    with pytest.raises(InfeasibleError, match="left to be chosen"):
        tube(InputOutputSystem(log, every=1, lags=1), Y, U)


@pytest.mark.filterwarnings("ignore:The band of", "error:No input in U")
def test_a_set_point_out_of_reach_is_named_with_one_that_works():
    narrow, system = box(0.3, 0.3), InputOutputSystem(LOG, every=1, lags=2)
    with pytest.raises(InfeasibleError, match="out of reach") as refusal:
        set_theoretic(system, U=narrow, setpoint=[0.7, 0.0])
    advised = re.search(r"setpoint=\[(.*?)\]", str(refusal.value))[1]
    assert (
        set_theoretic(system, U=narrow, setpoint=[float(part) for part in advised.split(",")]).band
        <= Y
    )
    with pytest.warns(UserWarning, match=r"holds the set point \[0.7 0. \]"):
        assert 0.1 < tube(system, U=narrow, setpoint=[0.7, 0.0]).steady_state[0] < 0.3


@both
def test_a_failed_design_on_a_partial_state_points_to_outputs(design):
    log = record(TankRig(0), 1500, 1.5, 4.5, holds=(20, 150))
    noisy = Trajectory(log.x + np.random.default_rng(0).uniform(-0.3, 0.3, log.x.shape), log.u)
    Y, U = Polytope.box([7, 7], [11, 11]), Polytope.box([1.5, 1.5], [4.5, 4.5])
    with pytest.raises(InfeasibleError, match=r"use InputOutputSystem\(data\)"):
        design(DataDrivenSystem(noisy, offset=True), Y, U, setpoint=[9, 9])


def test_a_saved_controller_of_format_2_opens():
    saved = load(Path(__file__).parents[1] / "io" / "saved_v2" / "rig.npz")
    mpc, loop = saved["mpc"], saved["mpc"].start()
    assert mpc.system.output_names == ("level",) and mpc.system.validate(mpc.system.data) == 1
    # From its fourth step a loop acts on its estimate of the load, which that release lacked.
    assert np.allclose([loop(y, setpoint=0.3) for y in saved["y"][:3]], saved["u"][:3])
    state = mpc.system.state(saved["y"][:3], saved["u"][:2])
    assert np.allclose(mpc(state, setpoint=0.3), saved["u"][2])
    assert box(0.02) == saved["noisy"].V


def noisy_design(seed, design):
    """A plant whose logs and sensors suffer the extremes of W and of a V that is off centre."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(2, 2))
    A *= 0.8 / np.abs(np.linalg.eigvals(A)).max()
    plant = LinearSystem(A, np.eye(2) + 0.2 * rng.normal(size=(2, 2)), box(0.005, 0.005))
    V, logs = Polytope.box([-0.02, -0.005], [0.005, 0.02]), []
    for _ in range(15):
        x, u = [rng.uniform(-1, 1, 2)], rng.uniform(-1, 1, (3, 2))
        for move in u:
            x.append(plant.step(x[-1], move, rng.choice([-0.005, 0.005], 2)))
        logs.append(Trajectory(x + rng.choice(V.vertices(), 4), u))
    return plant, V, design(DataDrivenSystem(logs, plant.W, V), box(1, 1), box(2, 2))


@pytest.mark.parametrize(("seed", "design"), [(0, tube), (1, tube), (2, tube), (3, set_theoretic)])
def test_with_sensor_noise_the_true_state_keeps_X_and_ends_in_the_band(seed, design):
    plant, V, mpc = noisy_design(seed, design)
    assert np.hstack([plant.A, plant.B]) in mpc.system.models and box(1, 1) == mpc.X
    assert mpc.domain - V.vertices()[0] <= mpc.X and mpc.verify(2, rng=0, plant=plant).ok
    loop, x, rng, farthest = mpc.start(), np.zeros(2), np.random.default_rng(seed), 0
    for step in range(100):
        # The sensors report the state as far inside as they can, and the proposal pushes it out.
        v = V.vertices()[(V.vertices() @ x).argmin()] if step % 3 else rng.choice(V.vertices())
        u = loop(x + v, proposed=[2, -2] if step < 50 else [-2, 2])
        x = plant.step(x, u)
        x += 0.005 * np.sign(x)
        assert loop.guaranteed and x in mpc.X
        farthest = max(farthest, np.abs(x).max())
    assert farthest > 0.8
    run = mpc.simulate(plant, [0.2, 0.2], 60, disturbance="vertex", rng=0)
    assert np.allclose(run.x[1:], plant.step(run.x[:-1], run.u, run.w))
    assert mpc.band.contains(run.x[30:]).all()


def test_with_sensor_noise_a_loaded_controller_keeps_its_allowance(tmp_path):
    _, _, mpc = noisy_design(0, tube)
    save(tmp_path / "mpc.npz", mpc)
    copy = load(tmp_path / "mpc.npz")
    assert np.allclose(copy.band.bounds(), mpc.band.bounds()) and copy.X == mpc.X
    with pytest.raises(OutsideDomainError, match="true one may be outside"):
        copy([0.99, 0])
    with pytest.raises(InfeasibleError, match="as wide as X"):
        tube(mpc.system, box(0.01, 0.01))
