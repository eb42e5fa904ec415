"""TubeMPC as an engineer sets it up: opposed actuators, one-sided inputs, a generous X."""

import pickle
import warnings

import numpy as np
import pytest
from scipy.optimize import lsq_linear

from setreach import (
    DataDrivenSystem,
    Ellipsoid,
    InexactError,
    InputOutputSystem,
    LinearSystem,
    MatZonotope,
    OutsideDomainError,
    Polytope,
    SetTheoreticMPC,
    Trajectory,
    TubeMPC,
    UncertainSystem,
    load,
    save,
)
from tests.plants import box, named_plant

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

ROOM = LinearSystem([[0.9]], [[1e-3, -1e-3]], box(0.01), offset=[0.65])
RANGE, HEATER_AND_COOLER = Polytope.box([0], [30]), Polytope.box([0, 0], [5000, 5000])
CASCADE = np.diag([0.9, 0.8, 0.7, 0.6]) + 0.1 * np.eye(4, k=1), np.eye(4)[:, 3:]
PUSH = Polytope.box([0], [1])


def learnt_from(plant, X, U):
    data = plant.collect(X, U, 60, 2, rng=0)
    return DataDrivenSystem(data, plant.W, offset=bool(plant.offset.any()))


def assert_safe(mpc, plant, runs=2):
    """Loops from the edge of the domain, with the true plant in NumPy; then extreme models."""
    rng, corners = np.random.default_rng(0), plant.W.vertices()
    directions = rng.normal(size=(runs, mpc.X.dim)) / np.ptp(mpc.X.bounds(), axis=0)
    for x in mpc.domain._form.maximize(directions)[1]:
        loop = mpc.start()
        for _ in range(40):
            x = plant.A @ x + plant.B @ loop(x) + plant.offset + rng.choice(corners)
            assert loop.guaranteed, loop.reason
        assert mpc.X.contains(loop.run.x).all() and mpc.U.contains(loop.run.u).all()
    report = mpc.verify(runs=1, rng=0)
    assert report.ok, report


def assert_copies_agree(mpc, states, folder):
    save(folder / "mpc.npz", mpc)
    for copy in (load(folder / "mpc.npz"), pickle.loads(pickle.dumps(mpc))):
        assert (copy.steady_input == mpc.steady_input).all()
        assert all((copy(x) == mpc(x)).all() and x in copy.domain for x in states)


# Opposed actuators


@pytest.mark.parametrize("learnt", [False, True])
@pytest.mark.parametrize("tracking", [False, True])
@pytest.mark.parametrize(("level", "rest"), [(21, [1450, 0]), (5, [0, 150]), (6.5, [0, 0])])
def test_opposed_actuators_do_not_fight(level, rest, tracking, learnt):
    system = learnt_from(ROOM, RANGE, HEATER_AND_COOLER) if learnt else ROOM
    mpc = TubeMPC(system, RANGE, HEATER_AND_COOLER, 8, setpoint=[level], tracking=tracking)
    expected = pytest.approx(rest, abs=2 if learnt else 1e-6)
    assert mpc.steady_input == expected and mpc([level]) == expected
    inputs = np.vstack([mpc.plan([x]).u for x in (1, level - 0.1, level + 0.1, 29)])
    assert not inputs.min(axis=1).any() and inputs.max() > 1000
    assert mpc.band <= box(0.1) + [level]
    assert_safe(mpc, ROOM)


def test_the_least_input_has_the_effect_that_lqr_asks_for(tmp_path):
    mpc = TubeMPC(ROOM, RANGE, HEATER_AND_COOLER, 8, Q=1e6, R=1, setpoint=[21])
    for error in (-1.0, 0.3, 3.0):
        heat = 1450 - error * ([1, -1] @ ROOM.lqr(1e6, 1)).item()
        assert mpc([21 + error]) == pytest.approx([max(heat, 0), max(-heat, 0)])
    plan = mpc.plan([24])
    x, v = plan.x.ravel() - 21, plan.u - [1450, 0]
    assert plan.x[1:] == pytest.approx(0.9 * plan.x[:-1] + plan.u @ ROOM.B.T + 0.65)
    assert plan.cost == pytest.approx(1e6 * x[:-1] @ x[:-1] + np.sum(v**2) + mpc.P * x[-1] ** 2)
    assert mpc.filter([21], [3000, 2000]).tolist() == [3000, 2000]
    assert_copies_agree(mpc, [[3], [21], [29]], tmp_path)


def test_actuators_that_work_together_share_the_load_as_r_says():
    plant = LinearSystem([[0.5]], [[1, 1]], box(0.01))
    mpc = TubeMPC(plant, box(9), Polytope.box([0, 0], [2, 2]), 5, Q=1, R=[1, 3], tracking=True)
    assert mpc([2], [2]) == pytest.approx([0.75, 0.25]) and mpc([6], [6]) == pytest.approx([2, 1])


@pytest.mark.parametrize("learnt", [False, True])
def test_a_loop_changes_from_heater_to_cooler_in_any_units(learnt, tmp_path):
    runs = []
    for s, t in ((np.ones(2), np.ones(2)), (np.array([1e-6, 1e4]), np.array([1e5, 1e-3]))):
        A, B = np.array([[0.8, 0.1], [0.1, 0.8]]), np.array([[1e-3, -4e-3], [0, 0]])
        plant = LinearSystem(
            s[:, None] * A / s, s[:, None] * B / t, box(*0.01 * s), offset=s * [1, 1]
        )
        X, U = Polytope.box([0, 0], 30 * s), Polytope.box([0, 0], t * [5000, 600])
        system = learnt_from(plant, X, U) if learnt else plant
        mpc = TubeMPC(system, X, U, 6, setpoint=[20 * s[0], np.nan], tracking=True)
        loop, x = mpc.start(), 10 * s
        for level, rest in ((20, [1500, 0]), (6, [0, 150])):
            for _ in range(200):
                x = plant.step(x, u := loop(x, [level * s[0], np.nan]))
            assert x[0] / s[0] == pytest.approx(level) and u / t == pytest.approx(rest, abs=1e-3)
        assert loop.run.guaranteed.all()
        loop([30.5, 0] * s)
        assert not loop.guaranteed and not loop.run.u.min(axis=1).any()
        runs.append(loop.run.u / t)
    assert runs[1] == pytest.approx(runs[0], abs=1e-2)
    assert_safe(mpc, plant)
    assert_copies_agree(mpc, [10 * s], tmp_path)


@pytest.mark.parametrize("tracking", [False, True])
def test_a_rig_with_opposed_actuators_rests_near_the_least_input(tracking):
    rng, x = np.random.default_rng(0), [np.array([15.0])]
    inputs = rng.uniform(0, 1, (800, 2)) * [3000, 2000]
    for u in inputs:
        x.append(ROOM.step(x[-1], u) + rng.uniform(-0.01, 0.01))
    rig = InputOutputSystem(Trajectory(x, inputs), lags=2, every=1)
    mpc = TubeMPC(rig, RANGE, HEATER_AND_COOLER, 8, setpoint=[21], tracking=tracking)
    loop, y = mpc.start(), np.array([18.0])
    for level, rest in [(21, [1450, 0]), (12, [550, 0]), (5, [0, 150])][: 1 + 2 * tracking]:
        for _ in range(80):
            y = ROOM.step(y, u := loop(y, [level]))
        assert loop.guaranteed and y == pytest.approx(level, abs=0.05)
        assert u == pytest.approx(rest, abs=50)


# A steady input on the edge of U


@pytest.mark.parametrize(
    ("learnt", "options"),
    [(False, {}), (True, {}), (False, {"tracking": True}), (False, {"Q": 1, "R": 1})],
)
def test_states_that_need_no_input_are_in_the_domain(learnt, options, tmp_path):
    plant, X = LinearSystem(*CASCADE, box(*[1e-3] * 4)), box(5, 5, 5, 5)
    mpc = TubeMPC(learnt_from(plant, X, PUSH) if learnt else plant, X, PUSH, 10, **options)
    states = [np.ones(4), *box(4, 4, 4, 4).vertices()]
    assert all(x in mpc.terminal and mpc.law(x) is not None for x in states)
    assert mpc(-np.ones(4)) > 0.01 and mpc.filter(np.ones(4), [0.5]) == 0.5
    assert mpc.band <= 0.02 * X
    for x in states[:2]:
        assert mpc.simulate(plant, x, 150, disturbance="vertex", rng=0).x[-1] in mpc.band
    assert_safe(mpc, plant)
    assert_copies_agree(mpc, states[:3], tmp_path)


def test_on_the_edge_the_plan_is_that_of_a_very_long_horizon():
    (A, B), x, steps = CASCADE, np.array([-3.0, 1, 1, -2]), 120
    powers = np.array([np.linalg.matrix_power(A, k) for k in range(steps + 1)])
    response = np.zeros((steps, 4, steps))
    for k in range(steps):
        response[k:, :, k] = powers[: steps - k] @ B[:, 0]
    rows = np.vstack([response.reshape(-1, steps), np.eye(steps)])
    best = lsq_linear(rows, -np.append(powers[1:] @ x, np.zeros(steps)), (0, 1), method="bvls").x
    mpc = TubeMPC(LinearSystem(A, B), box(5, 5, 5, 5), PUSH, 10, Q=1, R=1)
    assert best[0] > 0.1 and mpc(x) == pytest.approx(best[0], abs=1e-3)


def test_one_input_on_the_edge_and_one_that_stabilises_in_any_units():
    inputs = []
    for s, t in ((np.ones(2), np.ones(2)), (np.array([1e5, 1e-6]), np.array([1e-4, 1e6]))):
        A = s[:, None] * np.array([[1.1, 0.1], [0, 0.95]]) / s
        plant = LinearSystem(A, np.diag(s / t), box(*1e-3 * s))
        mpc = TubeMPC(plant, box(*5 * s), Polytope.box([-t[0], 0], t), 3)
        inputs.append([mpc(s * x) / t for x in ([0, 4], [2, 3], [1, -4])])
    assert inputs[1] == pytest.approx(np.array(inputs[0]), abs=1e-6)
    assert_safe(mpc, plant)


@pytest.mark.parametrize(
    ("B", "lowest", "setpoint"),
    [
        ([[0.1, -0.3], [0.2, -0.6]], [0, 0], [np.nan, 1]),
        ([[0.1, -0.3, 0.1], [0.2, -0.6, 0.2]], [0, 0, -1], [np.nan, 1]),
        ([[0.5, -0.5, 0], [0, 0, 0.5]], [0, 0, -1], [1, 1]),
        ([[0], [0.5]], [0], [0, 0]),
    ],
)
def test_the_explicit_law_is_the_same_with_opposed_actuators_and_on_the_edge(B, lowest, setpoint):
    plant = LinearSystem([[0.7, 0.2], [0, 0.6]], B, box(1e-3, 1e-3))
    U = Polytope.box(lowest, [3] * len(lowest))
    mpc = TubeMPC(plant, box(5, 5), U, 2, Q=1, R=0.1, setpoint=setpoint)
    law = mpc.to_explicit()
    for x in np.vstack([law.domain.sample(60, rng=0), law.domain.vertices()]):
        assert law(x) == pytest.approx(mpc(x), abs=1e-6)
    assert sum(region.volume() for region in law.regions) == pytest.approx(law.domain.volume())


# A wide band


@pytest.mark.parametrize("tracking", [False, True])
def test_a_wide_band_comes_with_its_cause(tracking):
    noisy = LinearSystem([[0.9]], [[1]], box(3), state_names=["level"])
    tiny = LinearSystem([[0.9]], [[1e-6]], box(3e-6))
    deaf = LinearSystem(np.diag([0.5, 0.9]), [[1], [0]], box(0.01, 0.3))
    vague = UncertainSystem(MatZonotope([[0.5, 1, 0]], [[[0, 0, 3]]]), box(0.01), offset=True)
    slow = LinearSystem([[0.99]], [[1]], box(0.5))
    for system, X, options, words in (
        (noisy, box(5), {}, "band spans 6.% of X along level.*main cause is the disturbance"),
        (noisy, box(5), {"K": [[0.8]]}, "tube spans 67% of X along level"),
        (tiny, box(5e-6), {}, "band spans 6.%"),
        (deaf, box(5, 5), {}, r"along x\[1\].*no input acts on this state"),
        (vague, box(5), {}, "main cause is the model error"),
        (slow, box(5), {"Q": 1, "R": 1e4}, "band spans 100%.*change Q and R"),
    ):
        with pytest.warns(UserWarning, match=words) as caught:
            TubeMPC(system, X, box(9), 5, tracking=tracking, **options)
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("options", [{}, {"K": [[0.5]]}, {"P": 7}])
def test_a_narrow_tube_gets_no_warning_and_its_band_is_not_even_built(options):
    mpc = TubeMPC(LinearSystem([[0.9]], [[1]], box(0.3)), box(5), box(9), 5, **options)
    assert "limit_set" not in vars(mpc._family) and (mpc.band is mpc.domain) == bool(options)


def test_a_rig_with_a_wide_band_is_warned_of_once():
    rng, x = np.random.default_rng(0), [0.0]
    inputs = rng.uniform(-9, 9, (400, 1))
    for u in inputs:
        x.append(0.5 * x[-1] + u.item() + rng.uniform(-2.6, 2.6))
    rig = InputOutputSystem(Trajectory(np.c_[x], inputs), lags=1, every=1)
    with pytest.warns(UserWarning, match="band") as caught:
        mpc = TubeMPC(rig, box(5), box(9), 5)
    assert len(caught) == 1 and mpc.band.support([1]) > 2.5


# A generous X


@pytest.fixture(scope="module")
def learnt_cart_pole():
    plant, X, U, _ = named_plant("cart-pole")
    return DataDrivenSystem(plant.collect(X, U, 100, 3, 0), plant.W)


@pytest.mark.parametrize(
    ("factors", "learnt", "tracking"),
    [
        ([100, 1, 1, 1], False, True),
        ([1e4, 1, 1, 1], False, False),
        ([100, 1, 1, 1], True, False),
        ([1e4, 1, 1, 1], True, True),
        ([1e4] * 4, True, False),
    ],
)
def test_a_longer_track_for_the_cart_pole(factors, learnt, tracking, learnt_cart_pole, tmp_path):
    plant, X, U, _ = named_plant("cart-pole")
    system, X = learnt_cart_pole if learnt else plant, np.diag(factors) @ X
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        mpc = TubeMPC(system, X, U, 10, tracking=tracking, progress=False)
    assert len(caught) == (learnt and tracking)
    assert all("set points are only followed between" in str(each.message) for each in caught)
    assert_copies_agree(mpc, [[0.1, 0, 0.01, 0]], tmp_path)
    assert_safe(mpc, plant, runs=1)
    if learnt and factors[0] > 100:
        with pytest.raises(OutsideDomainError, match="model error over all of X is too large"):
            mpc([9e3, 0, 0, 0])


def test_an_uncertain_plant_in_a_generous_x_in_any_units():
    ends = []
    for s in (1.0, 1e-6):
        system = UncertainSystem(MatZonotope([[1.1, s]], [[[0.05, 0]]]), box(0.01 * s))
        mpc = TubeMPC(system, box(1e6 * s), box(1), 5)
        ends.append(mpc.domain.support([1]) / s)
        assert_safe(mpc, LinearSystem([[1.15]], [[s]], system.W))
    assert ends[0] > 1 and ends[1] == pytest.approx(ends[0])
    given = TubeMPC(system, box(1.0), box(1), 5, terminal=box(0.5 * s))
    assert [s] in given.domain
    assert_safe(given, LinearSystem([[1.15]], [[s]], system.W))


@pytest.mark.parametrize(
    ("kind", "name"),
    [
        (TubeMPC, "X"),
        (TubeMPC, "U"),
        (TubeMPC, "terminal"),
        (SetTheoreticMPC, "X"),
        (SetTheoreticMPC, "U"),
    ],
)
def test_an_ellipsoid_is_refused_by_name_and_the_remedy_works(kind, name):
    plant, disc = LinearSystem(0.5 * np.eye(2), np.eye(2)), Ellipsoid([0, 0], np.eye(2))
    arguments = {"X": box(2, 2), "U": box(2, 2), "horizon": 1}
    with pytest.raises(InexactError, match=rf"^{name} must be a poly.*{name}\.inner_polytope\(\)"):
        kind(plant, **arguments | {name: disc})
    assert [0.1, 0.1] in kind(plant, **arguments | {name: disc.inner_polytope()}).domain
