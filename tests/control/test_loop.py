"""The loop and the safety filter, on every kind of controller."""

import pickle
import tracemalloc
from functools import cache

import daqp
import numpy as np
import pytest

from setreach import (
    Controller,
    DataDrivenSystem,
    DataError,
    DimensionError,
    LinearSystem,
    MatZonotope,
    Polytope,
    SetTheoreticMPC,
    TubeMPC,
    UncertainSystem,
    Zonotope,
)
from tests.plants import box, chain, named_plant

PLANT = LinearSystem([[1, 0.5], [0, 1]], [[0.125], [0.5]], box(0.02, 0.02))
X, U = box(5, 2), box(1)
KINDS = ["tube", "tracking", "polytope", "zonotope", "lifted", "own"]


class Linear(Controller):
    """A controller of a user's own, whose law does not notice when the state has left."""

    domain = PLANT.maximal_invariant_set(PLANT.lqr(), X, U)

    def law(self, x):
        return -PLANT.lqr() @ x


@cache
def controller(kind):
    if kind in ("tube", "tracking"):
        return TubeMPC(PLANT, X, U, 6, tracking=kind == "tracking")
    return Linear(PLANT, X, U) if kind == "own" else SetTheoreticMPC(PLANT, X, U, 6, method=kind)


def drive(loop, plant, x, steps, push=0.0, **arguments):
    for w in plant.W.sample(steps, rng=0):
        x = plant.step(x, loop(x, **arguments)) + w + push
    return x


@pytest.mark.parametrize("kind", KINDS)
def test_an_undisturbed_loop_is_the_controller(kind):
    mpc = controller(kind)
    run, loop = mpc.simulate(PLANT, [0.5, 0], 30, disturbance="vertex", rng=0), mpc.start()
    assert not loop.guaranteed and len(loop.run.x) == 0
    inputs = np.array([loop(x) for x in run.x[:-1]])
    if kind != "tracking":  # which takes a little of the noise for an offset
        assert inputs == pytest.approx(run.u, abs=1e-9)
        assert loop.run.w == pytest.approx(run.w[:-1], abs=1e-9) and loop.run.guaranteed.all()
        assert loop.guaranteed is True and loop.reason is None and run.x[-1] in mpc.band
    assert (loop.run.x == run.x[:-1]).all() and (loop.run.u == inputs).all()
    assert loop.run.to_trajectory().n_transitions == 29


@pytest.mark.parametrize("kind", KINDS)
def test_the_filter_keeps_the_worst_inputs_safe(kind):
    mpc, rng, corners = controller(kind), np.random.default_rng(0), PLANT.W.vertices()
    domain = mpc.domain.to_polytope()
    for x in rng.permutation(domain.vertices())[:4]:
        for step in range(20):
            wish = rng.choice([-1e9, -1, 1, 50]) if step % 6 == 0 else wish  # noqa: F821
            u = mpc.filter(x, [wish])
            following = PLANT.step(x, u) + corners
            assert abs(u) <= 1 and domain.contains(following).all()
            x = following[np.abs(following / [5, 2]).max(axis=1).argmax()]
            assert (np.abs(x) <= np.array([5, 2]) * (1 + 1e-9)).all()


@pytest.mark.parametrize("kind", KINDS)
def test_the_filter_gives_the_nearest_safe_input(kind):
    mpc, rng, changed = controller(kind), np.random.default_rng(1), 0
    domain = mpc.domain.to_polytope()
    for x in domain.sample(40, rng):
        # With one input, the safe ones are an interval that the domain's rows give.
        slack = domain.b - domain.A @ PLANT.A @ x - np.abs(domain.A) @ [0.02, 0.02]
        slope = domain.A @ PLANT.B[:, 0]
        lowest = max(-1, *(slack[slope < 0] / slope[slope < 0]))
        highest = min(1, *(slack[slope > 0] / slope[slope > 0]))
        # The lifted sets keep to their tube, which leaves a little less.
        gap = 0.1 if kind in ("tube", "tracking", "lifted") else 1e-6
        for wish in (-2.0, 2.0):
            nearest = np.clip(wish, lowest, highest)
            assert mpc.filter(x, [wish]) == pytest.approx(nearest, abs=gap)
            changed += abs(nearest) < 1
        shares = (0.5,) if kind == "lifted" else (0.001, 0.5, 0.999)
        for safe in lowest + (highest - lowest) * np.array(shares):
            assert mpc.filter(x, [safe]) == safe or (
                kind == "lifted" and highest - lowest < 2 * gap
            )
    assert changed > 5


@pytest.mark.parametrize("kind", [TubeMPC, SetTheoreticMPC])
def test_nearness_is_in_units_of_u(kind):
    plant = LinearSystem([[1.0]], [[1.0, 0.001]], box(0.1))
    mpc = kind(plant, box(5), box(1, 1000), 10)
    assert mpc.filter([4.5], [1, 600]) == pytest.approx([0.4, 0], abs=1e-3)


@pytest.mark.parametrize("design", [TubeMPC, SetTheoreticMPC])
def test_a_cart_pole_that_is_kicked_out_recovers(design):
    plant, X, U, _ = named_plant("cart-pole")
    mpc = design(plant, X, U, 20 if design is TubeMPC else 60)
    loop = mpc.start()
    x = drive(loop, plant, np.zeros(4), 20) + np.array([0, 0, 0.2, 2.5])
    assert loop.run.guaranteed.all() and x not in mpc.domain
    x = drive(loop, plant, x, 1)
    assert not loop.guaranteed and "x[3] missed" in loop.reason and "outside" in loop.reason
    x = drive(loop, plant, x, 400)
    lapses = np.flatnonzero(~loop.run.guaranteed)
    assert (
        loop.guaranteed and lapses.tolist() == list(range(20, 20 + len(lapses))) and len(lapses) > 1
    )
    assert x in mpc.band and np.abs(loop.run.u).max() <= 10


@pytest.mark.parametrize("kind", KINDS)
def test_bad_samples_never_stop_the_loop(kind):
    loop, x = controller(kind).start(), np.array([0.5, 0])
    for sample in (
        None,
        [np.nan, 0],
        np.nan,
        [np.inf, -np.inf],
        [1e308, 1e308],
        [None, 0],
        [1e99, 0],
        [40, 9],
    ):
        u = loop(sample, proposed=[np.nan])
        assert abs(u) <= 1 and not loop.guaranteed and loop.reason
        x = drive(loop, PLANT, PLANT.step(x, u), 25)
        assert loop.guaranteed and x in 2 * loop.controller.band
    assert np.isnan(loop.run.x[0]).all() and "x[0], x[1]" in (loop(None), loop.reason)[1]


def test_a_missing_sample_is_replaced_by_its_prediction():
    mpc = controller("tube")
    loop = mpc.start()
    expected = PLANT.step([1, 0], loop([1, 0]))
    assert loop([np.nan, np.nan]) == pytest.approx(mpc(expected))


@pytest.mark.parametrize("kind", KINDS)
def test_from_far_outside_it_steers_back_and_minds_x(kind):
    loop = controller(kind).start()
    x = drive(loop, PLANT, np.array([60.0, 0]), 120)
    assert loop.guaranteed and np.abs(x).max() < 0.5
    assert np.abs(loop.run.x[:, 1]).max() < 8  # full thrust to the middle would reach 7.7


@pytest.mark.parametrize("fault", ["raises", "lies"])
def test_a_failing_solver(fault, monkeypatch):
    def solve(H, f, A, *_, **__):
        if fault == "raises":
            raise RuntimeError("no licence")
        return np.zeros(len(f)), 0.0, 1, {"lam": np.zeros(len(A))}

    class Model:
        def setup(self, *problem):
            self.solve = lambda: solve(*problem)
            return 1, 0.0

        def update(self, **_):
            return 0

    mpc = TubeMPC(PLANT, X, U, 10, Q=[100, 0.01], R=1)
    loop, x, right = mpc.start(), np.array([-4.9, 1.9]), mpc([-4.9, 1.9])
    assert right == pytest.approx((2 - 0.02 - 1.9) / 0.5)  # the limit on the speed decides
    with monkeypatch.context() as patch:
        patch.setattr(daqp, "solve", solve)
        patch.setattr(daqp, "Model", Model)
        u = loop(x)
    if fault == "raises":
        assert abs(u) <= 1 and not loop.guaranteed and "no licence" in loop.reason
    else:  # the check catches it, and another solver answers
        assert u == pytest.approx(right, abs=1e-6) and loop.guaranteed
    drive(loop, PLANT, PLANT.step(x, u), 10)
    assert loop.guaranteed


def is_allowed(system, x, surprise):
    loop = TubeMPC(system, X, U, 3).start()
    loop(system.nominal.step(x, loop(x)) + surprise)
    return loop.guaranteed


def test_the_monitor_knows_the_shape_of_w():
    slanted = LinearSystem(PLANT.A, PLANT.B, Zonotope([0.01, 0], [[0.02], [0.02]]))
    assert is_allowed(slanted, [1, 0], [0.03, 0.02]) and is_allowed(slanted, [1, 0], [-0.01, -0.02])
    assert not is_allowed(slanted, [1, 0], [0.03, 0.0199]) and not is_allowed(
        slanted, [1, 0], [0, 0]
    )
    quiet = LinearSystem(PLANT.A, PLANT.B)
    assert is_allowed(quiet, [1, 0.3], [1e-15, 0]) and not is_allowed(quiet, [1, 0.3], [1e-6, 0])


def test_the_monitor_knows_the_models():
    # One uncertain number moves both states, by up to 0.003 times the first.
    models = MatZonotope(np.hstack([PLANT.A, PLANT.B]), [[[0.003, 0, 0], [0.003, 0, 0]]])
    system = UncertainSystem(models, box(0.001, 0.001))
    assert is_allowed(system, [2, 0], [0.0069, 0.0069])
    for x, surprise in (
        ([2, 0], [0.0071, 0.007]),
        ([2, 0], [0.005, -0.005]),
        ([0, 0], [0.002, 0.002]),
    ):
        assert not is_allowed(system, x, surprise)


def test_a_large_learnt_system_is_monitored():
    plant, X, U, data = chain(20, transitions=500)
    loop = TubeMPC(DataDrivenSystem(data, plant.W), X, U, 5).start()
    x = drive(loop, plant, np.full(20, 0.5), 40)
    assert loop.run.guaranteed.all()
    loop(x + 0.01)
    assert "W and the models allow" in loop.reason


@pytest.mark.parametrize("share", [0.9, 3.0])
def test_tracking_removes_a_constant_offset(share):
    plant, X, U, _ = named_plant("quadruple tank")
    quiet, push = (
        LinearSystem(plant.A, plant.B, None, plant.offset),
        share * 0.02 * np.array([1, -1, 0, 0]),
    )
    mpc = TubeMPC(plant, X, U, 10, Q=[1, 1, 0, 0], tracking=True)
    loop, x, wanted = mpc.start(), np.array([12.0, 12, 2, 2]), [11, 12, np.nan, np.nan]
    loop(x, setpoint=wanted)  # it is remembered
    x = drive(loop, quiet, x, 1500, push)
    assert x[:2] == pytest.approx(wanted[:2], abs=1e-4) and loop.guaranteed
    for _ in range(200):
        x = quiet.step(x, mpc(x, wanted)) + push
    assert np.abs(x[:2] - wanted[:2]).max() > 0.02


def test_a_spike_is_not_taken_for_an_offset():
    quiet, loop = LinearSystem(PLANT.A, PLANT.B), controller("tracking").start()
    x = drive(loop, quiet, np.zeros(2), 5, setpoint=[1, 0])
    x = quiet.step(x, loop([1e6, 1e6], setpoint=[np.inf, 0]))
    assert drive(loop, quiet, x, 25) == pytest.approx([1, 0], abs=0.02)


def test_faults_of_the_calling_code_leave_the_loop_as_it_was():
    loop = controller("tube").start()
    for arguments, error in (
        (([1, 2, 3],), DimensionError),
        (("high",), DataError),
        (([0, 0], [1, 0]), DataError),
        (([0, 0], None, [1, 2]), DimensionError),
    ):
        with pytest.raises(error):
            loop(*arguments)
    assert loop.steps == 0 and loop([0, 0], setpoint=[0, 0]) == 0


def test_the_history_is_bounded_and_a_loop_can_be_copied():
    loop = controller("tube").start(history=100)
    x = drive(loop, PLANT, np.array([-4, 1.9]), 200)
    tracemalloc.start()
    x = drive(loop, PLANT, x, 2000)
    grown = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert grown < 20_000 and loop.steps == 2200 and len(loop.run.x) == len(loop.run.u) == 100
    copy = pickle.loads(pickle.dumps(loop))
    assert copy(x) == loop(x) and copy.guaranteed and (loop.run.x[-1] == x).all()


def test_inputs_stay_in_a_slanted_u():
    plant, U = (
        LinearSystem(1.05 * np.eye(2), np.eye(2)),
        Polytope.from_vertices([[-1, -1], [2, -1], [-1, 2]]),
    )
    loop = TubeMPC(plant, box(5, 5), U, 4).start()
    for x in np.random.default_rng(0).normal(size=(40, 2)) * np.logspace(0, 12, 40)[:, None]:
        assert loop(x, proposed=-x) in U
