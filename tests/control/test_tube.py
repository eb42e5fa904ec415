"""TubeMPC against published plans, plain NumPy and another solver."""

import pickle
from itertools import product

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are

from setreach import (
    DataError,
    InfeasibleError,
    LimitError,
    LinearSystem,
    MatZonotope,
    OutsideDomainError,
    Polytope,
    TubeMPC,
    UncertainSystem,
    Zonotope,
    load,
    save,
)
from tests.control.lq_reference import Textbook
from tests.plants import PLANT, PLANTS, U, X, box, chain, named_plant

A, B = np.array([[1.0, 1], [0, 1]]), np.array([[1], [0.5]])
QUIET, NOISY = LinearSystem(A, B), LinearSystem(A, B, box(0.1, 0.05))
EVERYTHING = Polytope(np.zeros((0, 2)), [])


def test_mpt3s_published_plan():
    with pytest.warns(UserWarning, match="guarantee is off"):
        mpc = TubeMPC(QUIET, box(5, 5), box(1), 5, Q=1, R=1, P=1, terminal=box(5, 5))
    plan = mpc.plan([4, 0])
    assert plan.u.ravel() == pytest.approx([-1, -1, 0.177665, 0.477157, 0.340102], abs=1e-6)
    assert plan.cost == pytest.approx(32.93655, abs=1e-5)
    assert plan.x[1:] == pytest.approx(plan.x[:-1] @ A.T + plan.u @ B.T)
    loop = mpc.start()
    assert loop([4, 0]) == mpc([4, 0]) and not loop.guaranteed and "invariant" in loop.reason
    with pytest.raises(InfeasibleError, match="no band"):
        _ = mpc.band


@pytest.mark.parametrize("name", ["cart-pole", "quadruple tank", "triple integrator", "servo"])
def test_without_noise_plans_match_an_independent_qp(name):
    case = Textbook(name, horizon=10)
    plant = LinearSystem(case.plant.A, case.plant.B, None, case.plant.offset + case.plant.W.center)
    mpc, terminal = TubeMPC(plant, case.X, case.U, 10, **case.weights), case.safe_region(False)
    assert pytest.approx(case.P, rel=1e-8, abs=1e-8) == mpc.P * np.outer(case.sx, case.sx)
    constrained = 0
    for x in case.X.sample(40, rng=0):
        expected = case.plan(x, terminal)
        assert (expected is None) == (mpc.law(x) is None)
        if expected is not None:
            assert mpc.plan(x).u == pytest.approx(expected, abs=1e-6)
            constrained += not np.allclose(expected[0], case.steady - mpc.K @ (x - case.setpoint))
    assert constrained


@pytest.mark.parametrize("name", PLANTS)
def test_cost_and_domain_on_ordinary_plants(name):
    case = Textbook(name)
    system = case.learnt() if list(PLANTS).index(name) % 2 else case.plant
    mpc = TubeMPC(system, case.X, case.U, 20, **case.weights)
    cost, inside, safe = case.compared(mpc, samples=60, runs=1, steps=20)
    assert cost <= 1.05 and inside >= 0.98 * safe > 0


def test_the_terminal_set_is_the_largest_invariant_one():
    mpc = TubeMPC(NOISY, box(5, 5), box(1), 3, Q=1, R=1)
    largest = NOISY.maximal_invariant_set(NOISY.lqr(), box(5, 5), box(1))
    assert (1 - 1e-6) * largest <= mpc.terminal <= largest <= 1.000001 * mpc.domain


def test_the_band_is_the_smallest_invariant_set_and_holds_the_worst_run():
    mpc, direction = TubeMPC(NOISY, box(5, 5), box(1), 6, Q=1, R=1), np.array([1.0, -0.3])
    powers = [np.linalg.matrix_power(A - B @ mpc.K, k) for k in range(80)]
    worst = np.array([np.sign(direction @ power) * [0.1, 0.05] for power in powers[::-1]])
    last = mpc.simulate(NOISY, [4, 0], 80, disturbance=worst).x[-1]
    assert direction @ last <= mpc.band.support(direction) <= 1.011 * direction @ last


def test_with_another_gain_the_cost_stays_and_the_band_is_the_domain():
    mpc = TubeMPC(NOISY, box(5, 5), box(1), 6, Q=1, R=1, K=NOISY.lqr(1, 0.01))
    assert mpc([0.1, 0.1]) == pytest.approx(-NOISY.lqr() @ [0.1, 0.1])
    assert pytest.approx(solve_discrete_are(A, B, np.eye(2), np.eye(1))) == mpc.P
    assert mpc.band is mpc.domain and mpc.verify(6, rng=0).ok


def test_another_gain_is_taken_where_lqr_leaves_no_room():
    plant = LinearSystem([[0.99]], [[1.0]], box(0.1))
    assert not plant.minimal_invariant_set(plant.lqr(1, 1e4)) <= box(1)
    with pytest.warns(UserWarning, match="no band smaller than the domain"):
        mpc = TubeMPC(plant, box(1), box(1), 8, Q=1, R=1e4)
    assert plant.lqr(1, 1e4) < mpc.K and mpc.verify(4, rng=0).ok


def test_the_tube_holds_every_disturbed_path_and_no_more():
    mpc = TubeMPC(NOISY, box(5, 5), box(1), 3, Q=1, R=1)
    plan, states = mpc.plan([4, 0]), np.array([[4.0, 0]])
    for k in range(3):
        inputs = plan.u[k] - (states - plan.x[k]) @ mpc.K.T
        assert np.abs(inputs).max() <= 1
        states = ((states @ A.T + inputs @ B.T)[:, None] + NOISY.W.vertices()).reshape(-1, 2)
        assert Polytope.from_vertices(states) == plan.tube[k + 1] <= mpc.X


def uncertain():
    model = np.hstack([A, B])
    return UncertainSystem(MatZonotope.box(model - 0.003, model + 0.003), box(0.02, 0.02))


def robust_case(kind):
    if kind == "uncertain":
        return uncertain(), box(5, 5), box(1), np.zeros(2)
    if kind == "slanted":
        plant = LinearSystem(A, np.eye(2), Polytope.from_vertices([[0, 0], [0.1, 0], [0, 0.1]]))
        diamond = Polytope(list(product([1, -1], repeat=2)), np.ones(4))
        return plant, 4 * diamond, diamond, np.zeros(2)
    case = Textbook(kind.removeprefix("learnt "))
    return case.learnt() if "learnt" in kind else case.plant, case.X, case.U, case.setpoint


def assert_inside(region, points):
    slack = region.b - np.asarray(points) @ region.A.T
    assert (slack >= -1e-9 * np.abs(region.A) @ np.ptp(region.bounds(), axis=0)).all()


@pytest.mark.parametrize("tracking", [False, True])
@pytest.mark.parametrize(
    "kind",
    ["cart-pole", "learnt building", "input delay", "hydraulic cylinder", "uncertain", "slanted"],
)
def test_no_step_fails_from_the_edge_under_extreme_models_and_noise(kind, tracking):
    system, X, U, setpoint = robust_case(kind)
    mpc, rng = (
        TubeMPC(system, X, U, 8, setpoint=setpoint, tracking=tracking),
        np.random.default_rng(0),
    )
    (lower, upper), corners, n = X.bounds(), system.W.vertices(), system.n_states
    widths, edge = upper - lower, mpc.domain._form
    for run in range(6):
        x = edge.maximize(rng.normal(size=(1, n)) / widths)[1][0]
        model = system.models.support_point(rng.normal(size=system.models.shape))
        loop, wanted, wish = mpc.start(), None, None
        for step in range(30):
            if step % 7 == 0:  # most of these can be neither reached nor held
                wanted = lower + widths * rng.uniform(-1, 2, n) if tracking else None
                wish = (
                    3 * rng.choice([-1, 1], U.dim) * np.ptp(U.bounds(), axis=0) if run % 2 else None
                )
            u = loop(x, wanted, wish)
            assert loop.guaranteed, loop.reason
            x = model @ np.concatenate([x, u, [1]])[: model.shape[1]] + rng.choice(corners)
        assert_inside(X, loop.run.x)
        assert_inside(U, loop.run.u)


def test_a_set_point_that_cannot_be_held_gives_the_nearest_that_can():
    plant = LinearSystem([[0.5]], [[1.0]], box(0.1))
    mpc, x = TubeMPC(plant, box(5), box(1), 5, Q=1, R=1, tracking=True), np.zeros(1)
    gain = mpc.K.item()
    most = 2 * (1 - gain * 0.1 / (1 - (0.5 - gain)))  # what the tube leaves of U holds this
    for wanted, held in ((1.0, 1.0), (4.0, most), (-1e300, -most)):
        for _ in range(40):
            x = plant.step(x, mpc(x, setpoint=[wanted]))
        assert x == pytest.approx(held, abs=2.1e-3 * (wanted != held) + 1e-9)
    with pytest.warns(UserWarning, match="nearest that can be held"):
        fixed = TubeMPC(plant, box(5), box(1), 5, Q=1, R=1, setpoint=[4])
    assert fixed.steady_state == pytest.approx(most, abs=1e-3) and fixed.setpoint == 4


def test_near_its_set_point_a_tracking_controller_is_lqr():
    mpc = TubeMPC(NOISY, box(5, 5), box(1), 6, Q=1, R=1, tracking=True)
    assert mpc([2.2, 0.1], [2, 0]) == pytest.approx(-NOISY.lqr() @ [0.2, 0.1])
    P = solve_discrete_are(A, B, np.eye(2), np.eye(1))
    assert mpc.plan([2.2, 0.1], [2, 0]).cost == pytest.approx([0.2, 0.1] @ P @ [0.2, 0.1])
    assert TubeMPC(NOISY, box(5, 5), box(1), 6, Q=1, R=1).terminal <= 1.01 * mpc.terminal


def test_a_set_point_may_name_only_some_states_and_q_may_be_semidefinite():
    plant, X, U, _ = named_plant("quadruple tank")
    mpc = TubeMPC(plant, X, U, 15, Q=[1, 1, 0, 0], setpoint=[12, 11, np.nan, np.nan])
    last = mpc.simulate(plant, [12, 12, 2, 2], 600, disturbance="none").x[-1]
    assert last[:2] == pytest.approx([12, 11], abs=1e-6) and last == pytest.approx(mpc.setpoint)


def test_a_steady_input_on_the_edge_of_u():
    plant, U = LinearSystem([[0.8]], [[1.0]], box(0.01)), Polytope.box([0], [1])
    mpc = TubeMPC(plant, box(5), U, 10, Q=1, R=1)
    assert (
        abs(mpc.steady_state) < 0.05 and mpc([-4.0]) == pytest.approx(1) and mpc.verify(4, rng=0).ok
    )


@pytest.mark.parametrize("tracking", [False, True])
@pytest.mark.parametrize(
    "X", [EVERYTHING, Polytope([[0, 1], [0, -1]], [2, 2]), Polytope([[-1, 0]], [1]), box(1e9, 2)]
)
def test_x_may_be_unbounded_or_generous(X, tracking, tmp_path):
    mpc = TubeMPC(NOISY, X, box(1), 15, Q=1, R=1, tracking=tracking)
    run = mpc.simulate(NOISY, [20, 0], 40, disturbance="vertex", rng=0)
    assert X.contains(run.x).all() and run.x[-1] in mpc.band and [20, 0] in mpc.domain
    assert mpc([0.1, 0.1]) == pytest.approx(-NOISY.lqr() @ [0.1, 0.1])
    assert mpc.filter([0, 0], [0.3]) == 0.3 and mpc.start()([20, 0]) == pytest.approx(run.u[0])
    save(tmp_path / "mpc.npz", mpc)
    assert load(tmp_path / "mpc.npz")([20, 0]) == run.u[0]


@pytest.mark.parametrize("size", [1e6, 1e7, 1e8])
def test_a_state_so_large_that_roundoff_exceeds_the_tolerance(size):
    plant = LinearSystem([[1, 0.5], [0, 1]], [[0.125], [0.5]], box(0.01, 0.01))
    mpc = TubeMPC(plant, box(1e9, 2), box(1), 20, Q=1, R=1, tracking=True)
    # Any place at rest is a steady state, so it has a plan, which heads home at full input.
    for place in size * np.random.default_rng(0).uniform(-3, 3, 12):
        assert mpc([place, 0]) == pytest.approx(-np.sign(place), abs=1e-3)
    for place in size * np.linspace(1, 3, 21):
        loop, x = mpc.start(), np.array([place, 0])
        for _ in range(30):
            x = plant.step(x, loop(x), [0.01, -0.01])
            assert loop.guaranteed and abs(x[1]) <= 2
        assert x[1] < -1.9


@pytest.mark.parametrize(
    ("plant", "terminal"),
    [
        (QUIET, Polytope.from_vertices([[0, 0]])),
        (QUIET, QUIET.maximal_control_invariant_set(box(5, 5), box(1))),
        (NOISY, NOISY.maximal_invariant_set(NOISY.lqr(), box(5, 5), box(1))),
        (NOISY, NOISY.minimal_invariant_set(NOISY.lqr(), alpha=0.1)),
    ],
)
def test_a_given_invariant_terminal_set_keeps_the_guarantee(plant, terminal):
    mpc = TubeMPC(plant, box(5, 5), box(1), 5, terminal=terminal)
    assert mpc.terminal is terminal and mpc.verify(12, rng=0).ok
    assert mpc.plan([2, 0]).tube[-1] <= terminal + box(1e-8, 1e-8)


@pytest.mark.parametrize("name", ["cart-pole", "quadruple tank"])
def test_units_do_not_matter(name):
    plain, rng = named_plant(name), np.random.default_rng(0)
    s, t = 10 ** rng.uniform(-6, 6, plain.X.dim), 10 ** rng.uniform(-6, 6, plain.U.dim)
    first, second = (
        TubeMPC(*case[:3], 10, setpoint=case.setpoint, tracking=True)
        for case in (plain, named_plant(name, s, t))
    )
    assert np.array(second.band.bounds()) / s == pytest.approx(np.array(first.band.bounds()))
    for x, wanted in plain.X.sample(30, rng).reshape(15, 2, -1):
        assert (first.law(x) is None) == (second.law(s * x) is None)
        if first.law(x) is not None:
            assert second(s * x, s * wanted) / t == pytest.approx(first(x, wanted), abs=1e-6)
            wish = plain.U.bounds()[1]
            assert second.filter(s * x, t * wish) / t == pytest.approx(
                first.filter(x, wish), abs=1e-5
            )


def test_a_far_away_set_point():
    far = np.array([1e6, 0])
    near, moved = (TubeMPC(NOISY, box(5, 5) + c, box(1), 6, setpoint=c) for c in (0 * far, far))
    assert moved(far + np.array([4, -1])) == pytest.approx(near([4, -1]), abs=1e-6)
    assert moved.verify(8, rng=0).ok


def test_twenty_states():
    plant, X, U, _ = chain(20, transitions=10)
    mpc = TubeMPC(plant, X, U, 10)
    assert mpc.verify(1, rng=0).ok and mpc.band <= 0.05 * X


def test_a_domain_that_ends_far_out_is_verified():
    plant = LinearSystem([[-0.3]], [[-0.0008, 0, 0.002]], box(1e-4))
    U = Polytope.box([0, -0.15, -7], [0.7, 0.05, 3])
    mpc = TubeMPC(plant, Polytope(np.zeros((0, 1)), []), U, 14, R=[30, 1, 3])
    assert [1e4] in mpc.domain and mpc.verify(4, rng=0).ok


def test_verify_notices_a_larger_disturbance():
    mpc = TubeMPC(NOISY, box(5, 5), box(1), 6)
    assert mpc.verify(8, rng=0).ok and not mpc.verify(8, rng=0, W=4 * NOISY.W).ok


@pytest.mark.parametrize("options", [{}, {"tracking": True, "setpoint": [1, np.nan], "P": 2}])
def test_saved_and_pickled_controllers_give_the_same_bits(options, tmp_path):
    mpc = TubeMPC(uncertain(), box(5, 5), box(1), 6, **options)
    save(tmp_path / "mpc.npz", mpc)
    mpc.start()([1, 1], proposed=[5])
    for copy in (load(tmp_path / "mpc.npz"), pickle.loads(pickle.dumps(mpc))):
        assert repr(copy) == repr(mpc) and copy.band.bounds()[1] == pytest.approx(
            mpc.band.bounds()[1]
        )
        for name in ("Q", "R", "P", "K", "setpoint", "steady_state", "steady_input"):
            assert (getattr(copy, name) == getattr(mpc, name)).all()
        for x in ([4, 0], [-3, 1], [0.1, 0]):
            assert copy(x) == mpc(x) and copy.filter(x, [9]) == mpc.filter(x, [9])


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"horizon": 0}, DataError, "horizon"),
        ({"horizon": 10**7}, LimitError, "shorter horizon"),
        ({"Q": [[1, 0], [0, -1]]}, DataError, "Q must be"),
        ({"K": [[99, 99]]}, InfeasibleError, "does not stabilise"),
        ({"setpoint": [11, 0]}, InfeasibleError, "outside X"),
        ({"setpoint": [np.nan, np.nan]}, DataError, "every state"),
        ({"terminal": X, "tracking": True}, DataError, "moves with the set point"),
        ({"terminal": Polytope.from_vertices([[0, 0]])}, InfeasibleError, "No plan ends"),
        ({"U": box(0)}, DataError, "U must have an interior"),
        ({"X": box(1, 0)}, DataError, "interior"),
        ({"X": Polytope.empty(2)}, DataError, "interior"),
        ({"X": box(0.01, 0.01)}, InfeasibleError, "too much noise"),
        ({"X": Polytope.box([5, 5], [6, 6]), "setpoint": [5.5, 5.5]}, InfeasibleError, "at rest"),
        ({"system": uncertain(), "X": EVERYTHING}, DataError, "unless the model is known"),
        ({"system": LinearSystem(2 * np.eye(2), B, Zonotope([0, 0], []))}, InfeasibleError, "LQR"),
    ],
)
def test_bad_designs_are_refused(changes, error, words):
    with pytest.raises(error, match=words):
        TubeMPC(**{"system": PLANT, "X": X, "U": U, "horizon": 5} | changes)


def test_bad_calls_are_refused():
    mpc = TubeMPC(NOISY, box(5, 5), box(1), 3)
    for x, words in (
        ([6, 0], "outside X"),
        ([1e308, 0], "outside X"),
        ([4.9, 4.9], "no plan of 3"),
    ):
        for call in (mpc, mpc.plan, lambda x: mpc.filter(x, [0])):
            with pytest.raises(OutsideDomainError, match=words):
                call(x)
    with pytest.raises(DataError, match="tracking=True"):
        mpc([0, 0], setpoint=[1, 0])
