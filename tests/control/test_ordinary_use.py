"""SetTheoreticMPC as an engineer sets it up: no horizon, a Q, a generous X, one-sided inputs."""

import json
import pickle
import warnings
from pathlib import Path

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from setreach import (
    DataDrivenSystem,
    InfeasibleError,
    LinearSystem,
    MatZonotope,
    OutsideDomainError,
    Polytope,
    SetTheoreticMPC,
    UncertainSystem,
    load,
    save,
)
from setreach.control.set_theoretic import horizon
from tests.control.lqr_region import sampled_states
from tests.control.test_guarantee import KINDS, random_plant
from tests.plants import PLANT, U, W, X, box, named_plant, unit_scale
from tests.references import assert_guarantee, box_corners, box_rows

METHODS = ["polytope", "zonotope", "lifted"]
DOUBLE_INTEGRATOR = [[1, 0.1], [0, 1]], [[0.005], [0.1]]
SAVED = Path(__file__).parents[1] / "io"
ROOM = Polytope.box([15], [27])
HEATER_AND_COOLER = Polytope.box([0, 0], [5000, 5000])


def edge_states(region, count):
    directions = np.random.default_rng(0).normal(size=(count, region.dim))
    return region._form.maximize(directions / np.ptp(region.bounds(), axis=0))[1]


def assert_safe(mpc, plant, starts=1):
    """Runs from the edge of the domain: of the true plant in NumPy, and of extreme models."""
    rows, rng = (box_rows(*mpc.X.bounds()), box_rows(*mpc.U.bounds())), np.random.default_rng(0)
    for x in edge_states(mpc.domain, starts):
        assert_guarantee(mpc, plant, x, rng, *rows, box_corners(plant.W.bounds()[1]))
    report = mpc.verify(runs=1, rng=0)
    assert report.ok, report


def assert_converges(mpc, plant, steps, starts=2, within=1e-4):
    for x in edge_states(mpc.domain, starts):
        run = mpc.simulate(plant, x, steps, disturbance="none")
        assert (np.abs(run.x[-1] - mpc.setpoint) < within * np.ptp(mpc.band.bounds(), axis=0)).all()


# Without a horizon


@pytest.mark.parametrize("name", ["DC motor", "building", "quadruple tank"])
def test_the_domain_is_as_large_as_the_safe_region_of_lqr(name):
    plant, states, inputs, setpoint = named_plant(name)
    mpc = SetTheoreticMPC(plant, states, inputs, setpoint=setpoint)
    samples, safe = sampled_states(name, 30)
    assert sum(x in mpc.domain for x in samples) >= 0.98 * safe.sum() > 0


@pytest.mark.parametrize("method", METHODS)
def test_the_domain_grows_to_the_largest_there_is(method):
    # Beyond |x| = (1 - 0.1) / 0.2, no input brings the state back.
    plant = LinearSystem([[1.2]], [[1]], box(0.1))
    mpc = SetTheoreticMPC(plant, box(50), box(1), method=method)
    longer = SetTheoreticMPC(plant, box(50), box(1), 60, method=method)
    assert 0.98 * longer.domain.support([1]) <= mpc.domain.support([1]) <= 4.5
    assert mpc.horizon < 60 and mpc.domain.support([1]) > 4
    assert_safe(mpc, plant)


@pytest.mark.parametrize("method", METHODS)
def test_a_found_horizon_gives_the_same_design_as_a_given_one_in_any_units(method):
    found = SetTheoreticMPC(PLANT, box(2, 2), U, method=method)
    given = SetTheoreticMPC(PLANT, box(2, 2), U, found.horizon, method=method)
    x = edge_states(found.domain, 1)[0]
    assert found(x) == given(x)
    s = np.array([1e-6, 1e5])
    plant = LinearSystem(s[:, None] * PLANT.A / s, s[:, None] * PLANT.B / 1e3, np.diag(s) @ W)
    assert SetTheoreticMPC(plant, box(*2 * s), 1e3 * U, method=method).horizon == found.horizon


@pytest.mark.parametrize("method", METHODS)
def test_a_domain_that_is_still_growing_says_so(method, monkeypatch):
    monkeypatch.setattr(horizon, "_MOST_WORK", 100)
    monkeypatch.setattr(horizon, "_MOST_VARIABLES", 30)
    with pytest.warns(UserWarning, match="still growing at horizon.*longer horizon") as caught:
        SetTheoreticMPC(LinearSystem([[1]], [[1]], box(0.1)), box(1e3), box(1), method=method)
    assert caught[0].filename == __file__


def test_a_mode_that_no_input_moves_sets_the_index_without_a_search(monkeypatch):
    plant = LinearSystem(np.diag([1, 0.95]), [[1], [0]])
    mpc = SetTheoreticMPC(plant, box(9, 9), box(1), 60, terminal=box(0.5, 0.5), method="lifted")
    lengths, find = [], mpc._family._search
    monkeypatch.setattr(mpc._family, "_search", lambda x, j: lengths.append(j) or find(x, j))
    for level in (2, -8):
        assert mpc.index([3, level]) == np.ceil(np.log(0.5 / abs(level)) / np.log(0.95))
    assert len(lengths) == 2


def test_three_states_fall_back_on_polytopes_where_no_gain_will_do():
    plant = LinearSystem(0.5 * np.eye(3), np.eye(3))
    mpc = SetTheoreticMPC(
        plant, box(2, 2, 2), box(1, 1, 1), terminal=box(0.1, 0.1, 0.1) + [1, 0, 0]
    )
    assert mpc.method == "polytope" and mpc.domain == mpc.X


# With Q


def test_the_cart_pole_comes_to_rest():
    (plant, states, inputs, _), (s, t) = named_plant("cart-pole"), unit_scale("cart-pole")
    for Q, R in ((s**2, t**2), (1, 0.1), ([0, 0, 1, 0], 1e-3)):
        mpc = SetTheoreticMPC(plant, states, inputs, 20, Q=Q, R=R)
        assert (
            np.abs(mpc.simulate(plant, [0.1, 0, 0.02, 0], 1500, disturbance="none").x[-1]).max()
            < 1e-4
        )


@pytest.mark.parametrize("method", METHODS)
def test_near_the_set_point_the_law_is_lqr(method):
    Q, R = np.diag([5.0, 1.0]), np.array([[2.0]])
    P = solve_discrete_are(PLANT.A, PLANT.B, Q, R)
    K = np.linalg.solve(R + PLANT.B.T @ P @ PLANT.B, PLANT.B.T @ P @ PLANT.A)
    mpc, x = SetTheoreticMPC(PLANT, X, U, 2, Q=Q, R=R, method=method), np.array([1e-3, -2e-3])
    assert pytest.approx(P) == mpc.P and mpc(x) == pytest.approx(-K @ x)


@pytest.mark.parametrize(("seed", "method"), list(enumerate([*METHODS, *METHODS[1:], METHODS[0]])))
def test_random_plants_converge_and_stay_safe(seed, method):
    rng, n, m = np.random.default_rng(seed), 2 + seed // 5, 1 + seed % 2
    plant, _, states, inputs = random_plant(rng, n, m, KINDS[seed % 3])
    weights = {"Q": 10 ** rng.uniform(-1, 2, n) * (np.arange(n) >= seed % 2), "R": seed % 3}
    sets = Polytope.box(*states), Polytope.box(*inputs)
    mpc = SetTheoreticMPC(plant, *sets, 2, method=method, **weights)
    assert_converges(mpc, plant, 150, starts=2)
    assert_safe(mpc, plant)


@pytest.mark.parametrize("method", METHODS)
def test_an_uncertain_plant_stays_safe_where_the_input_is_corrected(method):
    model = np.hstack(DOUBLE_INTEGRATOR)
    system = UncertainSystem(MatZonotope(model, [0.02 * model * [0, 0, 1]]), box(1e-3, 1e-3))
    mpc = SetTheoreticMPC(system, box(1, 1), box(1), 2, Q=[1e-2, 0], method=method)
    rng, (H, h) = np.random.default_rng(0), (mpc.band.A, mpc.band.b)
    for x in rng.uniform(0.5, 1, (30, 1)) * edge_states(mpc.band, 30):
        following = system.models.vertices() @ np.append(x, mpc(x))
        assert (following @ H.T + np.abs(H) @ [1e-3, 1e-3] <= h).all()
    assert_converges(mpc, system.nominal, 900, starts=1)


@pytest.mark.parametrize("method", ["polytope", "zonotope"])
def test_convergence_in_a_terminal_set_that_no_gain_holds(method, tmp_path):
    plant = LinearSystem(*DOUBLE_INTEGRATOR, box(1e-3, 1e-3))
    terminal = plant.maximal_control_invariant_set(box(0.5, 1), box(1), margin=0.01)
    mpc = SetTheoreticMPC(plant, box(5, 5), box(1), 2, terminal=terminal, Q=[9, 0], method=method)
    assert mpc._family.settling.value is None
    assert_converges(mpc, plant, 400)
    assert_safe(mpc, plant)
    save(tmp_path / "mpc.npz", mpc)
    for copy in (load(tmp_path / "mpc.npz"), pickle.loads(pickle.dumps(mpc))):
        assert all(copy(x) == mpc(x) for x in terminal.sample(10, rng=0))


@pytest.mark.parametrize("method", ["polytope", "lifted"])
def test_convergence_in_a_terminal_set_with_nothing_to_spare(method):
    terminal = PLANT.maximal_invariant_set(PLANT.lqr(), box(1, 1), U)
    mpc = SetTheoreticMPC(PLANT, X, U, 2, terminal=terminal, Q=[0, 50], method=method)
    assert_converges(mpc, PLANT, 200)
    assert_safe(mpc, PLANT)


@pytest.mark.parametrize("method", METHODS)
def test_a_controller_of_format_1_keeps_its_inputs_when_saved_again(method, tmp_path):
    old = load(SAVED / "saved_v1" / f"controller_{method}.npz")
    save(tmp_path / "again.npz", old)
    again = load(tmp_path / "again.npz")
    assert np.array_equal(again.P, again.Q)
    for x, index, u in json.loads((SAVED / "saved_v1" / "inputs.json").read_text())[method]:
        assert again.index(x) == index and again(x) == old(x) == pytest.approx(u, abs=1e-7)


def test_controllers_of_format_2_give_their_recorded_inputs():
    for saved in load(SAVED / "saved_v2" / "set_theoretic.npz"):
        inputs = np.array([saved["controller"](x) for x in saved["states"]])
        assert (np.abs(inputs - saved["inputs"]) <= 1e-7 * np.ptp(saved["inputs"])).all()


# A generous X


@pytest.mark.parametrize(
    ("factors", "learnt"),
    [([100, 1, 1, 1], False), ([1e4] * 4, False), ([1e4, 1, 1, 1], True), ([1e4] * 4, True)],
)
def test_a_longer_track_for_the_cart_pole(factors, learnt):
    plant, states, inputs, _ = named_plant("cart-pole")
    system = (
        DataDrivenSystem(plant.collect(states, inputs, 100, 3, 0), plant.W) if learnt else plant
    )
    mpc = SetTheoreticMPC(system, np.diag(factors) @ states, inputs, 10)
    assert mpc.index([0.1, 0, 0.01, 0]) is not None
    assert_safe(mpc, plant)


@pytest.mark.parametrize(
    ("name", "learnt", "method"),
    [
        ("servo", True, "lifted"),
        ("servo", True, "zonotope"),
        ("uncontrollable mode", False, "polytope"),
    ],
)
def test_a_generous_axis_leaves_the_terminal_set_small(name, learnt, method):
    plant, states, inputs, _ = named_plant(name)
    system = DataDrivenSystem(plant.collect(states, inputs, 30, 2, 0), plant.W) if learnt else plant
    mpc = SetTheoreticMPC(system, np.diag([1e4, 1, 1]) @ states, inputs, 1, method=method)
    assert mpc.terminal <= 2 * states
    assert_safe(mpc, plant)


def test_a_given_terminal_set_survives_a_generous_x():
    system = DataDrivenSystem(PLANT.collect(X, U, 4, 10, rng=0), W)
    narrow = SetTheoreticMPC(system, X, U, 3, method="lifted")
    given = {"terminal": narrow.terminal, "K": narrow.K, "method": "lifted"}
    mpc = SetTheoreticMPC(system, 1e4 * X, U, 3, **given)
    assert_safe(mpc, PLANT)
    with pytest.raises(OutsideDomainError, match="model error over all of X is too large"):
        mpc([1e4, 0])


# Inputs on the edge of U


@pytest.mark.parametrize(("lowest", "noise"), [(0, 0), (0, 0.003), (-1e-4, 0), (-0.01, 0.003)])
def test_a_steady_input_on_or_near_the_edge(lowest, noise):
    A = np.diag([0.9, 0.8, 0.7, 0.85]) + 0.1 * np.eye(4, k=-1)
    plant = LinearSystem(A, [[0.2], [0], [0], [0]], box(*[noise] * 4))
    mpc = SetTheoreticMPC(plant, box(3, 3, 3, 3), Polytope.box([lowest], [1]), 6, Q=1, R=0.1)
    assert mpc.steady_input == [0] and mpc(np.zeros(4)) == pytest.approx([0], abs=1e-9)
    assert_converges(mpc, plant, 150, starts=2)
    assert_safe(mpc, plant)


@pytest.mark.parametrize("method", METHODS)
def test_one_input_on_the_edge_and_one_that_stabilises(method):
    plant = LinearSystem([[1.1, 0.1], [0, 0.8]], np.eye(2), W)
    mpc = SetTheoreticMPC(plant, X, Polytope.box([-1, 0], [1, 1]), 3, Q=1, method=method)
    assert_converges(mpc, plant, 100)
    assert_safe(mpc, plant)


def test_an_edge_that_the_plant_cannot_live_with_is_named():
    plant = LinearSystem([[1.1]], [[1]], box(0.01))
    with pytest.raises(InfeasibleError, match="edge of U"):
        SetTheoreticMPC(plant, box(1), Polytope.box([0], [1]), 3, method="lifted")


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("Q", [None, 1e7])
def test_opposed_actuators_do_not_fight(Q, method):
    plant = LinearSystem([[0.9]], [[1e-3, -1e-3]], box(0.01), offset=[0.65])
    mpc = SetTheoreticMPC(plant, ROOM, HEATER_AND_COOLER, 4, setpoint=[21], Q=Q, method=method)
    assert mpc.steady_input == pytest.approx([1450, 0])
    assert mpc([21]) == pytest.approx([1450, 0], abs=1e-3)
    inputs = np.array([mpc([x]) for x in (*np.linspace(16, 26, 11), 20.99, 21.01, 21.05)])
    assert inputs.min(axis=1).max() < 1e-3 and inputs.max(axis=0).min() > 1000
    assert_safe(mpc, plant)


@pytest.mark.parametrize(("learnt", "method"), [(False, "polytope"), (True, "lifted")])
def test_opposed_actuators_of_unequal_size_on_two_states(learnt, method):
    A, B = [[0.8, 0.1], [0.1, 0.9]], [[1e-3, -4e-3], [0, 0]]
    plant = LinearSystem(A, B, box(0.01, 0.01), offset=[0.65, 0])
    states, inputs = Polytope.box([15, 15], [27, 27]), Polytope.box([0, 0], [5000, 600])
    data = plant.collect(states, inputs, 60, 2, rng=0)
    system = DataDrivenSystem(data, plant.W, offset=True) if learnt else plant
    mpc = SetTheoreticMPC(system, states, inputs, 2, setpoint=[21, 21], method=method)
    assert mpc([21, 21]) == pytest.approx([1450, 0], abs=2)
    assert_safe(mpc, plant)


# A wide terminal set


@pytest.mark.parametrize("method", METHODS)
def test_a_wide_terminal_set_comes_with_its_cause(method):
    noisy = LinearSystem([[0.5]], [[1]], box(0.6), state_names=["level"])
    deaf = LinearSystem(np.diag([0.5, 0.9]), [[1], [0]], box(0.01, 0.06))
    vague = UncertainSystem(MatZonotope([[0.5, 1, 0]], [[[0, 0, 0.6]]]), box(0.01), offset=True)
    for system, options, words in (
        (noisy, {}, "% of X along level.*main cause is the disturbance"),
        (deaf, {}, r"along x\[1\].*no input acts on this state"),
        (vague, {}, "main cause is the model error"),
        (LinearSystem([[0.5]], [[1]]), {"terminal": box(0.6)}, "spans 60%.*`terminal`"),
    ):
        with pytest.warns(UserWarning, match=words) as caught:
            SetTheoreticMPC(
                system, box(*[1] * system.n_states), box(1), 1, method=method, **options
            )
        assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        SetTheoreticMPC(noisy, box(4), box(1), 1, method=method)
