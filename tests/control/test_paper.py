"""The example of Attar and Lucia (2023), and the measured tank log."""

import numpy as np
import pytest
from scipy.io import loadmat

from setreach import (
    DataDrivenSystem,
    InfeasibleError,
    MatPolytope,
    Polytope,
    SetTheoreticMPC,
    Trajectory,
    UncertainSystem,
    Zonotope,
    load,
    read_log,
    save,
)
from tests.plants import PLANT, X0, U, W, X

MODEL = np.hstack([PLANT.A, PLANT.B])
TERMINAL = PLANT.minimal_invariant_set(PLANT.lqr(), alpha=0.6)
TEMPLATE = np.array([[-2, -2, 3.7], [0.5, 1, -4.5], [5.5, -0.1, 1]])
TERMINAL_ZONOTOPE = Zonotope([0, 0], [[0.105894, -0.0106], [-0.106, -0.106]])


@pytest.fixture(scope="module")
def known():
    return SetTheoreticMPC(PLANT, X, U, 5, terminal=TERMINAL)


def papers_method(system, horizon=20):
    return SetTheoreticMPC(
        system, X, U, horizon, terminal=TERMINAL_ZONOTOPE, method="zonotope", template=TEMPLATE
    )


def test_known_model(known):
    assert PLANT.lqr() == pytest.approx(np.array([[0.473, 0.190]]), abs=5e-4)
    areas = [0.0342754, 0.2610559, 0.7089047, 1.6233, 3.3264, 6.2275482]
    assert [T.volume() for T in known.sets] == pytest.approx(areas, abs=1e-4)
    assert round(known.sets[5].volume(), 4) == 6.2275
    run = known.simulate(PLANT, X0, 20, rng=0)
    assert run.index[0] == 5 and run.steps_to_terminal == 5


def test_known_model_has_the_authors_sets(known, authors):
    for ours, theirs in zip(known.sets, authors["model_based_vertices"], strict=True):
        theirs = Polytope.from_vertices(theirs)
        assert (1 - 1e-5) * theirs <= ours <= (1 + 1e-8) * theirs


def test_each_of_the_authors_steps(authors):
    system, previous = UncertainSystem(MatPolytope(authors["vertex_models"]), W), TERMINAL_ZONOTOPE
    weights = np.linalg.norm(TEMPLATE, axis=0)
    for stored in np.array(authors["augmented"]):
        theirs = Zonotope(stored[:, 0], stored[:, 1:])
        ours = system.pre_augmented(previous, U, X).inner_zonotope(TEMPLATE)
        size = np.abs(theirs.generators).sum(axis=1).max()
        assert np.abs(ours.generators - theirs.generators).max() <= 1e-2 * size
        assert weights @ np.log(ours.generators[0] / theirs.generators[0]) >= -1e-5
        previous = theirs[:2]


def test_the_authors_run(authors):
    mpc = papers_method(UncertainSystem(MatPolytope(authors["vertex_models"]), W))
    first = np.array(authors["augmented"][0])
    assert mpc.augmented[1].generators == pytest.approx(first[:, 1:], abs=1e-4)
    assert mpc.terminal_index == 1 and mpc.index(X0) == 15
    assert mpc(X0) == pytest.approx([2.26], abs=0.01)
    assert mpc.simulate(PLANT, X0, 20, rng=0).steps_to_terminal == 8
    assert mpc.sets[5].volume() / 6.2275 == pytest.approx(0.009, abs=5e-4)


def test_the_authors_five_samples(authors):
    system = DataDrivenSystem(Trajectory(authors["x"], authors["u"]), W, models="zonotope")
    assert system.models.vertices().shape == (484, 2, 3) and MODEL in system.models
    assert MODEL not in MatPolytope(authors["vertex_models"])
    assert papers_method(system).index(X0) == 18


def test_the_papers_two_trajectories_of_ten():
    system = DataDrivenSystem(PLANT.collect(X, U, 2, 10, rng=0), W, models="zonotope")
    mpc = papers_method(system)
    run = mpc.simulate(PLANT, X0, 25, disturbance="vertex", rng=0)
    assert MODEL in system.models and run.steps_to_terminal <= run.index[0]


def share_of_model_based(data, known):
    ours = SetTheoreticMPC(DataDrivenSystem(data, W), X, U, 5, terminal=TERMINAL).sets[5]
    assert ours <= known.sets[5]
    return ours.volume() / known.sets[5].volume()


def test_default_from_five_samples(authors, known):
    assert share_of_model_based(Trajectory(authors["x"], authors["u"]), known) >= 0.75


@pytest.mark.parametrize(("trajectories", "share"), [(2, 0.93), (20, 0.99)])
def test_default_from_more_samples(trajectories, share, known):
    logs = [PLANT.collect(X, U, trajectories, 10, rng=seed) for seed in range(5)]
    assert np.median([share_of_model_based(data, known) for data in logs]) >= share


TANK = {"X": Polytope.box([0, 0], [7, 9]), "U": Polytope.box([0], [2.4]), "setpoint": [3, 4]}


@pytest.fixture(scope="module")
def tank_log(shared_data):
    signals = loadmat(shared_data / "logs" / "cascaded_tanks_Tank2.mat")
    return Trajectory(signals["y"].T, signals["u"].T)


def test_tank(tank_log):
    log = tank_log.subsample(15)
    system = DataDrivenSystem(log, offset=True)
    assert system.W.bounds()[1] == pytest.approx([0.729, 0.867], abs=5e-4)
    mpc = SetTheoreticMPC(system, horizon=8, progress=False, **TANK)
    assert mpc.sets[0].volume() <= 0.30 * 63 and mpc.sets[8].volume() >= 0.95 * 63
    assert mpc.terminal_index == 0 and [3, 4] in mpc.sets[0]
    x, u, following = log.transitions()
    for j in range(1, 9):
        covered = mpc.augmented[j].contains(np.hstack([x, u]))
        assert covered.sum() >= 10 and mpc.sets[j - 1].contains(following[covered]).all()
    assert mpc.verify(rng=0).ok


def test_tank_at_its_own_sample_rate(tank_log):
    with pytest.raises(InfeasibleError, match="No invariant set.*subsample.*more data"):
        SetTheoreticMPC(DataDrivenSystem(tank_log, offset=True), horizon=8, progress=False, **TANK)


def test_robot_arm(shared_data):
    x, u = (
        np.loadtxt(shared_data / "logs" / f"schunk_arm_{name}.csv", delimiter=",")
        for name in ("trajectory", "input")
    )
    states, inputs = (Polytope.box(part.min(axis=0), part.max(axis=0)) for part in (x, u))
    system = DataDrivenSystem(Trajectory(x, u), offset=True)
    with pytest.raises(InfeasibleError, match="too much noise.*may help"):
        SetTheoreticMPC(system, states, inputs, 20, setpoint=x.mean(axis=0))


def test_heater_log_at_its_own_sample_rate(shared_data):
    log = read_log(shared_data / "logs" / "tclab_two_heaters_1s.txt", [3, 4], [1, 2])
    states, inputs = Polytope.box([20, 20], [70, 70]), Polytope.box([0, 0], [100, 100])
    with pytest.raises(InfeasibleError, match="subsample"):
        SetTheoreticMPC(DataDrivenSystem(log, offset=True), states, inputs, 5, setpoint=[40, 35])


def test_tank_from_file_to_saved_controller(shared_data, tmp_path):
    log = read_log(shared_data / "logs" / "cascaded_tanks_Tank2.mat", "y", "u")
    mpc = SetTheoreticMPC(DataDrivenSystem(log.subsample(15), offset=True), horizon=3, **TANK)
    save(tmp_path / "tank.npz", mpc)
    back, states = load(tmp_path / "tank.npz"), mpc.domain.sample(20, rng=0)
    inputs = [back(x)[0] for x in states]
    assert inputs == [mpc(x)[0] for x in states] and 0 <= min(inputs) < max(inputs) <= 2.4


def test_three_tanks_are_refused_for_a_true_reason(shared_data):
    pytest.importorskip("matio")
    root = "mdfData.ModelRoot_controller_controller_ModelRoot_"
    levels = [f"{root}ScopeHeight{tank}_mm__In1" for tank in "LMR"]
    drives = ["PumpL_In1", "PumpR_In1", "Valves_ScopeValveLM__", "Valves_ScopeValveMR__"]
    log = read_log(shared_data / "logs" / "three_tanks.mat", levels, [root + d for d in drives])
    system = DataDrivenSystem(log, offset=True)
    states, inputs = Polytope.box([0] * 3, [600] * 3), Polytope.box([0] * 4, [0.1, 0.1, 100, 100])
    with pytest.raises(InfeasibleError, match="No invariant set.*subsample"):
        SetTheoreticMPC(system, states, inputs, 15, setpoint=[400, 200, 300])
    # Even if the nominal model were exact, no controller could hold the set point within X.
    left = states
    for _ in range(60):
        left = system.nominal.pre(left, inputs, states)
        if [400, 200, 300] not in left:
            return
    pytest.fail("The set point can be held for 60 steps.")
