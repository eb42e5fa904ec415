"""The controller's options, hard plants, and its answers to bad input."""

import itertools
import pickle
import warnings

import numpy as np
import pytest
from scipy.optimize import minimize

from setreach import (
    DataDrivenSystem,
    DataError,
    DimensionError,
    InfeasibleError,
    LimitError,
    LinearSystem,
    MatPolytope,
    MatZonotope,
    OutsideDomainError,
    Polytope,
    SetTheoreticMPC,
    UncertainSystem,
    Zonotope,
    limits,
)
from setreach.runtime import budget
from tests.plants import PLANT, X0, U, W, X, box, chain
from tests.references import assert_guarantee

METHODS = ["polytope", "zonotope", "lifted"]
MODEL = np.hstack([PLANT.A, PLANT.B])
DOUBLE_INTEGRATOR = [[1, 0.1], [0, 1]], [[0.005], [0.1]]


def assert_safe(mpc, plant):
    rng, noise = np.random.default_rng(0), plant.W.vertices()
    rows = [(region.to_polytope().A, region.to_polytope().b) for region in (mpc.X, mpc.U)]
    for x0 in rng.permutation(mpc.sets[-1].vertices())[:6]:
        assert_guarantee(mpc, plant, x0, rng, *rows, lambda rng: rng.choice(noise))
    report = mpc.verify(runs=4, rng=0)
    assert report.ok, report


NOISES = {
    "none": None,
    "segment": Zonotope([0, 0], [[0.001], [0.008]]),
    "one axis": box(0, 0.005),
    "off-centre": Zonotope([0.004, -0.001], 0.003 * np.eye(2)),
    "skew": Zonotope([0, 0], [[0.004, 0.002], [-0.001, 0.003]]),
    "hexagon": Zonotope([0, 0], [[0.004, 0, 0.002], [0, 0.004, 0.002]]),
    "triangle": Polytope.from_vertices([[-0.004, -0.003], [0.005, 0], [0, 0.006]]),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("learnt", [False, True])
@pytest.mark.parametrize("noise", NOISES)
def test_any_disturbance_set(noise, learnt, method):
    plant = LinearSystem(PLANT.A, PLANT.B, NOISES[noise])
    system = DataDrivenSystem(plant.collect(X, U, 4, 10, rng=0), plant.W) if learnt else plant
    assert_safe(SetTheoreticMPC(system, X, U, 2, method=method), plant)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("learnt", [False, True])
@pytest.mark.parametrize(
    ("units", "origin"), [((1e-6,) * 3, 0), ((1e6,) * 3, 0), ((1e-3, 1e3, 10), 0), ((1, 1, 1), 1e4)]
)
def test_units_and_origin_do_not_matter(units, origin, learnt, method):
    def design(x, u, shift):
        A, B = x[:, None] * PLANT.A / x, x[:, None] * PLANT.B / u
        plant = LinearSystem(A, B, np.diag(x) @ W, offset=shift - A @ shift)
        states, inputs = np.diag(x) @ X + shift, u * U
        data = plant.collect(states, inputs, 4, 10, rng=0)
        system = DataDrivenSystem(data, plant.W, offset=True) if learnt else plant
        return SetTheoreticMPC(system, states, inputs, 3, setpoint=shift, method=method), plant

    mpc, plant = design(np.array(units[:2]), units[2], np.full(2, origin))
    plain, _ = design(np.ones(2), 1, np.zeros(2))
    area = mpc.sets[3].volume() / np.prod(units[:2])
    assert area == pytest.approx(plain.sets[3].volume(), rel=0.1 if method == "zonotope" else 1e-3)
    assert_safe(mpc, plant)


@pytest.mark.parametrize("method", METHODS)
def test_polytopic_constraints_set_point_and_offset(method):
    plant = LinearSystem([[1.05, 0.2], [0, 0.9]], [[0.5, 0.1], [0.1, 0.4]], W, offset=[-0.5, -0.4])
    states = Polytope.from_vertices([[-1, -2], [4, 0], [3, 4], [0, 3]])
    inputs = Polytope.from_vertices([[-0.5, 0.2], [2, 0.2], [0, 3]])
    system = DataDrivenSystem(plant.collect(states, inputs, 20, 3, rng=0), W, offset=True)
    mpc = SetTheoreticMPC(system, states, inputs, 3, setpoint=[1.5, 1], method=method)
    assert [1.5, 1] in mpc.sets[0]
    assert plant.step([1.5, 1], mpc.steady_input) == pytest.approx([1.5, 1], abs=0.005)
    assert_safe(mpc, plant)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    "models", [MatPolytope([0.99 * MODEL, MODEL + 0.002]), MatZonotope(MODEL, [0.002 * MODEL])]
)
def test_given_model_sets(models, method):
    mpc = SetTheoreticMPC(UncertainSystem(models, W), X, U, 3, method=method)
    corner = models.vertices()[0]
    assert_safe(mpc, LinearSystem(corner[:, :2], corner[:, 2:], W))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("B", [[[0.1], [0.3]], [[0.3, 0.1], [0.1, 0.3]]])
@pytest.mark.parametrize(("Q", "R"), [(None, None), ([5, 1], 0.1), (1, 0)])
def test_the_input_is_the_cheapest_in_the_augmented_set(Q, R, B, method):
    plant = LinearSystem(PLANT.A, B, W)
    inputs = box(*[1] * plant.n_inputs)
    mpc = SetTheoreticMPC(plant, X, inputs, 3, Q=Q, R=R, method=method)
    for x in mpc.sets[3].sample(6, rng=0):
        if Q is not None and mpc.index(x) == 0:  # there, convergence comes before the cost
            continue
        allowed = mpc.augmented[max(mpc.index(x), 1)].slice([0, 1], x).to_polytope()

        def cost(u, x=x):
            following = plant.A @ x + plant.B @ u
            return following @ mpc.P @ following + u @ mpc.R @ u

        rows = {"type": "ineq", "fun": lambda u, P=allowed: P.b - P.A @ u}
        best = minimize(cost, allowed.vertices().mean(axis=0), constraints=rows, tol=1e-12)
        assert mpc(x) == pytest.approx(best.x, abs=1e-4)


def test_augmented_sets_project_to_the_sets():
    system = DataDrivenSystem(PLANT.collect(X, U, 2, 10, rng=0), W)
    for method in METHODS:
        mpc = SetTheoreticMPC(system, X, U, 2, method=method)
        assert mpc.augmented[0] is None and len(mpc.augmented) == len(mpc.sets) == 3
        assert mpc.augmented[2][:2] == mpc.sets[2] <= PLANT.pre(mpc.sets[1], U, X)


def test_deadbeat_control_to_a_point():
    plant, origin = LinearSystem(*DOUBLE_INTEGRATOR), Polytope.from_vertices([[0, 0]])
    mpc = SetTheoreticMPC(plant, X, box(1), 6, terminal=origin)
    run = mpc.simulate(plant, mpc.sets[6].vertices()[0], 8)
    assert run.index.tolist() == [6, 5, 4, 3, 2, 1, 0, 0, 0] and np.abs(run.x[-1]).max() < 1e-12


@pytest.mark.parametrize("method", ["polytope", "lifted"])
def test_terminal_sets_with_nothing_to_spare(method):
    K = PLANT.lqr()
    terminal = PLANT.maximal_invariant_set(K, box(1, 1), U)
    assert_safe(SetTheoreticMPC(PLANT, X, U, 3, terminal=terminal, K=K, method=method), PLANT)


def test_terminal_set_as_small_as_the_disturbance():
    plant = LinearSystem([[2]], [[1]], box(0.1))
    mpc = SetTheoreticMPC(plant, box(5), box(0.2), 3, terminal=box(0.1))
    run = mpc.simulate(plant, [0.1], 200, disturbance="vertex", rng=0)
    assert mpc.terminal_index == 0 and np.abs(run.x).max() <= 0.1 + 1e-9


def test_simplified_sets_stay_inner_and_nested():
    plant = LinearSystem(*DOUBLE_INTEGRATOR, box(0.001, 0.001))
    exact = SetTheoreticMPC(plant, box(1, 1), box(1), 30)
    with limits(family_facets=12):
        mpc = SetTheoreticMPC(plant, box(1, 1), box(1), 30)
    assert not exact.simplified and 30 in mpc.simplified and "simplified" in repr(mpc)
    assert all(mpc.sets[j] <= mpc.sets[j + 1] <= exact.sets[j + 1] for j in range(30))
    assert mpc.sets[30].volume() > 0.9 * exact.sets[30].volume()
    assert_safe(mpc, plant)


def test_auto_chooses_by_size():
    plant, states, inputs, _ = chain(6)
    assert SetTheoreticMPC(plant, states, inputs, 2).method == "lifted"
    assert SetTheoreticMPC(PLANT, X, U, 2).method == "polytope"
    assert SetTheoreticMPC(PLANT, X, U, 1, template=np.eye(3)).method == "zonotope"


@pytest.mark.parametrize("method", METHODS)
def test_immutable_and_picklable(method):
    mpc = SetTheoreticMPC(
        DataDrivenSystem(PLANT.collect(X, U, 2, 10, 0), W), X, U, 2, method=method
    )
    x = mpc.sets[2].vertices()[0]
    copy = pickle.loads(pickle.dumps(mpc))
    assert copy(x).tolist() == mpc(x).tolist() and copy.sets[2] == mpc.sets[2]
    assert not copy.K.flags.writeable and not copy.system.data[0].x.flags.writeable
    with pytest.raises(AttributeError, match="immutable"):
        mpc.horizon = 3


@pytest.fixture(scope="module", params=METHODS)
def mpc(request):
    return SetTheoreticMPC(PLANT, X, U, 6, method=request.param)


def test_any_vector_is_a_state(mpc):
    expected = mpc(np.array([-1.0, 1.0]))
    for x in ([-1, 1], [[-1], [1]], np.array([[-1, 1]], np.int8), np.array([-1, 1], np.float32)):
        assert mpc(x).shape == (1,) and mpc(x) == expected


def test_bad_states(mpc):
    for x in ([9, 9], [11, 0], np.array([1e300, -1e300])):
        assert mpc.index(x) is None
        with pytest.raises(OutsideDomainError, match="no input is guaranteed"):
            mpc(x)
    for x in (np.array([np.nan, 0]), [np.inf, 0], "ab", None, [1j, 0]):
        for query in (mpc, mpc.index):
            with pytest.raises(DataError, match="The state"):
                query(x)
    with pytest.raises(DimensionError, match="needs 2"):
        mpc([0, 0, 0])


def test_simulation(mpc):
    pushes = np.tile([0.005, -0.005], (9, 1))
    run = mpc.simulate(PLANT, X0, 9, disturbance=pushes)
    assert run.x[1:] == pytest.approx(run.x[:-1] @ PLANT.A.T + run.u @ PLANT.B.T + pushes)
    assert run.index.tolist() == [mpc.index(x) for x in run.x]
    by_function = mpc.simulate(lambda x, u: PLANT.step(x, u, pushes[0]), X0, 9)
    assert by_function.x == pytest.approx(run.x, abs=1e-6)
    assert (np.abs(mpc.simulate(PLANT, X0, 9, disturbance="vertex", rng=0).w) == 0.005).all()
    assert mpc.simulate(PLANT, X0, 1).steps_to_terminal is None
    with pytest.raises(OutsideDomainError, match="at step 1.*larger W"):
        mpc.simulate(PLANT, X0, 3, disturbance=[9, 9])
    with pytest.raises(DimensionError, match="one row a step"):
        mpc.simulate(PLANT, X0, 10, disturbance=pushes)


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"system": [1]}, TypeError, "DataDrivenSystem"),
        ({"X": U, "U": X}, DimensionError, "2 states"),
        ({"X": [[-1, -1], [1, 1]]}, TypeError, "Polytope.box"),
        ({"X": Polytope.box([-1, -np.inf], [1, 1])}, DataError, "bounded"),
        ({"U": box(0)}, DataError, "interior"),
        ({"horizon": 0}, DataError, "at least 1"),
        ({"method": "ellipsoid"}, DataError, "'lifted'"),
        ({"method": "lifted", "template": np.eye(3)}, DataError, "no template"),
        ({"template": np.eye(2)}, DimensionError, "each state and input"),
        ({"Q": [[1, 0], [0, -1]]}, DataError, "eigenvalue"),
        ({"K": [[-9, -9]]}, InfeasibleError, "u = -K x"),
        ({"setpoint": [20, 0]}, InfeasibleError, "inside X"),
        ({"setpoint": [9, 9]}, InfeasibleError, "setpoint that an input in U can hold"),
        ({"setpoint": [9, 9], "method": "lifted"}, InfeasibleError, "setpoint that an input"),
        ({"terminal": box(20, 20)}, InfeasibleError, "not inside X"),
        ({"terminal": box(1e-3, 1e-3)}, InfeasibleError, "empty.*larger"),
        ({"terminal": box(0.5, 0.5) + [5, 0]}, InfeasibleError, "not invariant"),
        ({"terminal": box(1, 0.02), "method": "lifted"}, InfeasibleError, "keeps invariant"),
        ({"system": LinearSystem(2 * np.eye(2), [1, 0], W)}, InfeasibleError, "No invariant"),
        ({"system": LinearSystem(PLANT.A, PLANT.B, box(5, 5))}, InfeasibleError, "smaller W"),
    ],
)
def test_bad_designs(changes, error, words):
    with pytest.raises(error, match=words):
        SetTheoreticMPC(**{"system": PLANT, "X": X, "U": U, "horizon": 2, **changes})


@pytest.mark.parametrize("method", ["polytope", "zonotope"])
def test_explicit_methods_refuse_large_plants(method):
    plant, states, inputs, _ = chain(20)
    with pytest.raises(LimitError, match='method="lifted"'):
        SetTheoreticMPC(plant, states, inputs, 5, method=method)


@pytest.mark.parametrize(
    ("option", "seconds", "shown"),
    [(None, 0, False), (None, 1, True), (True, 0, True), (False, 9, False)],
)
def test_progress_bar_appears_when_it_is_slow(option, seconds, shown, monkeypatch, capsys):
    clock = itertools.count()
    monkeypatch.setattr(budget, "monotonic", lambda: seconds * next(clock))
    SetTheoreticMPC(PLANT, X, U, 5, progress=option)
    assert ("5/5" in capsys.readouterr().err) == shown


@pytest.mark.parametrize("method", ["polytope", "lifted"])
def test_a_set_point_that_no_input_holds_is_pointed_out(method):
    plant = LinearSystem(*DOUBLE_INTEGRATOR, box(1e-3, 1e-3))
    with pytest.warns(UserWarning, match=r"No input in U holds.*such as \[1, 0.?\d*\]"):
        SetTheoreticMPC(plant, box(5, 5), box(1), 2, setpoint=[1, 0.2], method=method)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        SetTheoreticMPC(plant, box(5, 5), box(1), 2, setpoint=[1, 0], method=method)


def test_a_family_that_runs_out_of_facets_says_so():
    plant, states, inputs, _ = chain(4, noise=1e-3, transitions=10)
    with limits(family_facets=20), pytest.warns(UserWarning, match='stopped growing.*"lifted"'):
        mpc = SetTheoreticMPC(plant, states, inputs, 40, method="polytope")
    assert mpc.sets[40] == mpc.sets[39] and 40 in mpc.simplified


def test_a_run_without_disturbances_is_a_log_of_the_plant():
    plant = LinearSystem(PLANT.A, PLANT.B, W, state_names=["level", "flow"])
    log = SetTheoreticMPC(plant, X, U, 6).simulate(plant, X0, 9, disturbance="none").to_trajectory()
    assert log.x[1:] == pytest.approx(log.x[:-1] @ PLANT.A.T + log.u @ PLANT.B.T)
    assert log.state_names == ("level", "flow")


def test_a_design_needs_no_screen(monkeypatch):
    monkeypatch.setattr("sys.stderr", None)
    assert SetTheoreticMPC(PLANT, X, U, 2, progress=True).horizon == 2


def test_a_refusal_leaves_no_progress_bar(capsys):
    noisy = LinearSystem(PLANT.A, PLANT.B, box(9, 9))
    with pytest.raises(InfeasibleError):
        SetTheoreticMPC(noisy, X, U, 5, progress=True)
    screen = capsys.readouterr().err
    # A carriage return starts the line anew, so what stays is the last text that was written.
    assert "0/5" in screen and "\n" not in screen
    assert not screen.rstrip("\r").split("\r")[-1].strip()
