"""`guaranteed` and `band` claim no more than the design proves, and the clock changes no result."""

import itertools
from collections import Counter

import numpy as np
import pytest
from scipy.optimize import linprog

from setreach import (
    Controller,
    DataDrivenSystem,
    Ellipsoid,
    LimitError,
    LinearSystem,
    MatrixSet,
    Polytope,
    SetTheoreticMPC,
    TubeMPC,
    UncertainSystem,
    limits,
    load,
    save,
)
from setreach.runtime import budget
from tests.control import monitored
from tests.control.monitored import passes
from tests.plants import box, chain, named_plant


def test_a_stand_in_for_infinity_does_not_blind_the_monitor():
    plant = LinearSystem([[0.5]], [1], Polytope.box([-0.01], [0.01]))
    loop = TubeMPC(
        plant, Polytope.box([-1e20], [1e20]), Polytope.box([-1], [1]), 5, Q=1, R=1
    ).start()
    loop(loop([0.0]) + 0.5)
    assert not loop.guaranteed


def test_a_step_beyond_the_models_is_flagged_or_was_allowed_for():
    found = sum(map(monitored.findings, range(6)), Counter())
    assert not monitored.faults(found) and found.keys() >= {*monitored.KINDS, "beyond and flagged"}


@pytest.mark.parametrize("width", [100, 1e5])
def test_a_generous_x_does_not_blind_the_monitor(width):
    rng = np.random.default_rng(0)
    plant, U = LinearSystem(0.5 * np.eye(6), rng.normal(size=(6, 2)), box(*[0.01] * 6)), box(1, 1)
    system = DataDrivenSystem(plant.collect(box(*[1] * 6), U, trajectories=5, rng=0), plant.W)
    loop, x = TubeMPC(system, box(*[width] * 6), U, 5).start(), np.zeros(6)
    for w in 0.01 * rng.choice([-1, 1], (20, 6)):
        x = plant.step(x, loop(x)) + w
    assert loop.run.guaranteed.all()
    loop(x + 0.5 * np.eye(6)[0])
    assert not loop.guaranteed and "x[0] missed" in loop.reason


class Idle(Controller):
    """A user's own controller, which has promised to cope with the models and with no more."""

    @property
    def domain(self):
        return self.X

    def law(self, x):
        return np.zeros(self.U.dim)


@pytest.mark.parametrize(("n", "m"), [(2, 1), (3, 1)])  # with and without listed models
def test_under_a_slanted_w_the_monitor_finds_the_edge_in_any_direction(n, m):
    rng = np.random.default_rng(n)
    H = np.array(list(itertools.product([-1.0, 1.0], repeat=n)))
    H = np.vstack([H, 1.3 * np.eye(n), -1.3 * np.eye(n)])
    plant = LinearSystem(0.5 * np.eye(n), np.ones((n, m)), Polytope(H, np.full(len(H), 0.01)))
    (log,) = plant.collect(box(*[1] * n), box(1), steps=20, rng=0)
    mpc = Idle(DataDrivenSystem(log, plant.W), box(*[100] * n), box(1))
    x, Z = rng.uniform(-2, 2, n), np.hstack([log.x[:-1], log.u])
    inside = plant.step(x, [0])
    for ray in rng.normal(size=(3, n)):
        # The furthest step along the ray that one model explains, together with the whole log.
        points, ends = np.vstack([Z, np.append(x, 0)]), np.vstack([log.x[1:], inside])
        on_model = np.vstack([-np.kron(H, z) for z in points])
        on_length = np.append(np.zeros(len(Z) * len(H)), H @ ray)
        rows, cost = np.column_stack([on_model, on_length]), -np.eye(on_model.shape[1] + 1)[-1]
        length = linprog(cost, rows, (0.01 - ends @ H.T).ravel(), bounds=(None, None)).x[-1]
        assert passes(mpc, x, inside + 0.999 * length * ray)
        assert not passes(mpc, x, inside + 1.001 * length * ray)


def test_a_round_model_set_and_a_round_w_are_not_taken_for_their_boxes():
    class Ball(MatrixSet):
        shape, center = (2, 3), np.array([[0.5, 0, 1], [0, 0.5, 1]])

        def support_point(self, d):
            return self.center + 0.01 * d / np.linalg.norm(d)

    mpc = Idle(UncertainSystem(Ball(), Ellipsoid([0, 0], 1e-4 * np.eye(2))), box(9, 9), box(1))
    radius = 0.01 * 5 + mpc.system.W.support([1, 0])
    for share in (0.999, 1.001):
        following = np.array([1.5, 2]) + share * radius * np.array([0.6, -0.8])
        assert passes(mpc, [3, 4], following) == (share < 1)


def test_the_monitor_of_a_large_plant_sees_the_shape_of_w():
    plant, X, U, _ = chain(4, 1e-3, 100)
    W = Ellipsoid(np.zeros(4), 1e-6 * np.eye(4))
    plant = LinearSystem(plant.A, plant.B, W)
    system = DataDrivenSystem(plant.collect(X, U, 20, rng=0), W)
    mpc, radius = TubeMPC(system, X, U, 3), W.support(np.eye(4)[0])
    assert passes(mpc, np.zeros(4), np.full(4, 0.49 * radius))
    assert not passes(mpc, np.zeros(4), np.full(4, 0.51 * radius))


@pytest.mark.parametrize(("terminal", "rest"), [((3, 4), 2), ((-0.5, 0.5), 0)])
def test_the_band_holds_the_state_whatever_the_terminal_set(terminal, rest, tmp_path):
    plant, terminal = LinearSystem([[1.0]], [[1.0]]), Polytope.box(*np.transpose([terminal]))
    mpc = TubeMPC(plant, box(5), box(1), 2, Q=1, R=1, terminal=terminal)
    x = mpc.simulate(plant, [rest + 1.5], 60).x[-1]
    assert x == pytest.approx(rest, abs=1e-6)
    save(tmp_path / "mpc.npz", mpc)
    for each in (mpc, load(tmp_path / "mpc.npz"), mpc.to_explicit()):
        expected = [1, 5] if rest else [0, 0]
        assert np.ravel(each.band.bounds()) == pytest.approx(expected, abs=1e-6)


def test_an_explicit_loop_outside_the_domain_runs_one_actuator():
    plant, U = LinearSystem([[1.0]], [[0.1, -0.1]], box(0.001)), Polytope.box([0, 0], [1, 1])
    mpc = TubeMPC(plant, box(1), U, 3, Q=1, R=100)
    law = mpc.to_explicit()
    for x in (-30, -1.5, -1.01, 1.01, 1.5, 30):
        loop = law.start()
        u = loop([x])
        assert not loop.guaranteed and u[int(x < 0)] == 0 < u[int(x > 0)]
        assert u == pytest.approx(mpc.start()([x]))


@pytest.fixture
def stall(monkeypatch):
    """stall(k) makes the time run out at the k-th reading of the clock from then on."""
    clock = {"readings": 0, "stall": np.inf}

    def thread_time():
        clock["readings"] += 1
        return 1e3 * (clock["readings"] >= clock["stall"])

    monkeypatch.setattr(budget, "thread_time", thread_time)
    monkeypatch.setattr(budget, "_SECONDS_BETWEEN_READINGS", 0.0)

    def stall(k):
        readings = clock["readings"]
        clock.update(readings=0, stall=k)
        return readings

    return stall


@pytest.mark.parametrize("method", ["tube", "polytope", "lifted"])
def test_a_design_is_the_same_or_refused_whenever_the_time_runs_out(method, stall):
    def gain():
        plant, X, U, _ = named_plant("DC motor")
        if method == "tube":
            return TubeMPC(plant, X, U, 3, progress=False).K
        return SetTheoreticMPC(plant, X, U, 2, method=method, progress=False).K

    K, refused = gain(), 0
    for k in np.unique(np.linspace(1, stall(np.inf), 25).astype(int)):
        stall(k)
        try:
            assert (gain() == K).all()
        except LimitError:
            refused += 1
    assert refused


@pytest.mark.parametrize("kind", ["tube", "explicit", "lifted", "polytope"])
def test_a_loop_gives_inputs_when_it_has_no_time_at_all(kind, monkeypatch):
    plant = LinearSystem([[1.0]], [[0.1, -0.1]], box(0.001))
    U = Polytope.from_vertices([[0, 0], [1, 0], [0, 1]])
    if kind in ("tube", "explicit"):
        mpc = TubeMPC(plant, box(1), U, 3)
        mpc = mpc.to_explicit() if kind == "explicit" else mpc
    else:
        mpc = SetTheoreticMPC(plant, box(1), U, 3, method=kind)
    loop, states = mpc.start(), [0.0, 0.1, 0.2, 0.9, -5.0, np.nan, 0.0]
    monkeypatch.setattr(budget, "thread_time", itertools.count().__next__)
    with limits(seconds=1e-9):
        inputs = [loop([x], proposed=[0.9, 0.0]) for x in states]
    monkeypatch.undo()
    assert U.contains(inputs).all()
