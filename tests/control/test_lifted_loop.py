"""The lifted method online: its solvers, and the loop that hands a plan from step to step."""

import pickle
from functools import cache

import numpy as np
import pytest
from scipy.optimize import linprog

from setreach import LinearSystem, SetTheoreticMPC, Zonotope
from setreach.control.set_theoretic import lifted_step
from setreach.control.set_theoretic.lifted_step import PlanRows, Plans, RowBlock
from setreach.numerics import qp
from tests.plants import box, chain, named_plant

NOISE = 1e-3


@cache
def designed(states, weighted=False, seed=None):
    """A chain's controller, and the units of its states and inputs: random ones, given a seed."""
    plant, *_ = chain(states, NOISE, transitions=10)
    s, t = np.ones(states), np.ones(plant.n_inputs)
    if seed is not None:
        s, t = np.split(10 ** np.random.default_rng(seed).uniform(-6, 6, states + len(t)), [states])
    W = Zonotope(0 * s, np.diag(NOISE * s))
    plant = LinearSystem(s[:, None] * plant.A / s, s[:, None] * plant.B / t, W)
    weights = {"Q": np.diag(weighted / s**2), "R": np.diag(1 / t**2)}
    return SetTheoreticMPC(plant, box(*4 * s), box(*t), 20, method="lifted", **weights), s, t


def far_state(mpc, s, rng):
    x = 4 * s * rng.uniform(-1, 1, len(s))
    while mpc.index(x) is None:
        x *= 0.9
    return x


def run(mpc, s, steps=21, loop=None):
    """The states and the loop's inputs, under disturbances at the corners of W."""
    rng = np.random.default_rng(0)
    loop, x = loop or mpc.start(), far_state(mpc, s, rng)
    for _ in range(steps):
        x = mpc.system.step(x, loop(x), NOISE * s * rng.choice([-1, 1], len(s)))
    assert loop.run.guaranteed.all()
    return loop.run.x, loop.run.u


def assert_falling(mpc, states):
    indices = np.array([mpc.index(x) for x in states])
    assert (indices[1:] <= np.maximum(indices[:-1] - 1, 0)).all() and indices[-1] == 0


def least_by_highs(mpc, x, steps, slope):
    """The least slope . u of any plan of this length; None if there is no plan."""
    program, problem, n = mpc._rosc._program(steps), mpc._problem, len(x)
    A, b = program.one_sided()
    cost = np.zeros(program.size - n)
    cost[: len(slope)] = slope * problem.input_radius
    state = (x - problem.setpoint) / problem.state_radius
    found = linprog(cost, A[:, n:], b - A[:, :n] @ state, bounds=(None, None))
    feedback = problem.steady_input - mpc.K @ (x - problem.setpoint)
    return found.fun + slope @ feedback if found.success else None


def test_chosen_rows_are_those_of_the_whole_matrix():
    rng = np.random.default_rng(0)
    stage, end = RowBlock(rng.normal(size=(4, 5))), RowBlock(rng.normal(size=(7, 3)))
    plans = Plans(rng.normal(size=(3, 3)), rng.normal(size=(3, 2)), stage, end, 6, np.ones(2))
    for steps in (1, 2, 6):
        rows = PlanRows(plans, steps)
        whole = np.column_stack([rows.times(y) for y in np.eye(rows.size)])
        for chosen in (rng.permutation(rows.count), np.array([rows.count - 1]), np.array([0])):
            assert rows.take(chosen) == pytest.approx(whole[chosen], rel=1e-12)


@pytest.mark.parametrize("name", ["quadruple tank", "input delay", "lane keeping", "building"])
def test_the_index_is_the_least_and_the_input_the_cheapest(name):
    plant, X, U, setpoint = named_plant(name)
    mpc = SetTheoreticMPC(plant, X, U, 45, setpoint=setpoint, method="lifted")
    radius, tried = np.ptp(U.bounds(), axis=0) / 2, 0
    for x in setpoint + 0.8 * (X.sample(12, rng=0) - setpoint):
        j = mpc.index(x)
        assert j in (0, 1) or least_by_highs(mpc, x, 45 if j is None else j - 1, 0 * radius) is None
        if j:
            # A point is a convex cost's minimum if none lies lower along the gradient there.
            slope = mpc(x) - mpc.steady_input
            gap = slope @ mpc(x) - least_by_highs(mpc, x, j, slope)
            assert abs(gap) <= 1e-5 * radius @ radius
            tried += 1
    assert tried >= 3


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(("states", "gap"), [(6, 1e-6), (10, 1e-6), (16, 0.01), (30, 0.01)])
def test_the_loop_keeps_the_guarantee_and_stays_by_the_law(states, gap, weighted):
    mpc, s, _ = designed(states, weighted)
    x, u = run(mpc, s)
    assert np.abs(x).max() <= 4 and np.abs(u).max() <= 1
    assert_falling(mpc, x)
    assert u == pytest.approx(np.array([mpc(state) for state in x]), abs=gap)


@pytest.mark.parametrize("states", [6, 16])
def test_the_loop_in_other_units(states):
    (mpc, ones, _), (other, s, t) = designed(states), designed(states, seed=1)
    assert run(other, s)[1] / t == pytest.approx(run(mpc, ones)[1], abs=1e-4)


@pytest.mark.parametrize("factor", [0.0, 0.3, 0.8, 1.2, -1.0, 50.0])
def test_a_state_that_is_not_where_it_was_promised(factor):
    mpc, s, _ = designed(6)
    loop, x = mpc.start(), 0.7 * far_state(mpc, s, np.random.default_rng(1))
    x = factor * mpc.system.step(x, loop(x))
    u = loop(x)
    assert not loop.guaranteed
    if mpc.index(x) is None:
        assert "outside the controller's domain" in loop.reason
    else:
        assert u == pytest.approx(mpc(x), abs=1e-9)


def test_a_shifted_plan_that_is_too_long_is_cut_short():
    mpc, s, _ = designed(6)
    family, x = mpc._rosc, 0.4 * far_state(mpc, s, np.random.default_rng(1))
    far = family.advance(2 * x)[2].shifted()
    longer = family._search(x / 4, far.steps)
    assert longer.find() and mpc.index(x) < far.steps
    index, u, _ = family.advance(x, far._replace(plan=longer.plan))
    assert index == mpc.index(x) and u == pytest.approx(mpc(x), abs=1e-9)


def test_the_loop_seldom_searches(monkeypatch):
    (mpc, s, _), find, searched = designed(16), lifted_step.PlanSearch.find, []
    loop, x = mpc.start(), run(mpc, s)[0]
    loop(x[0])
    monkeypatch.setattr(lifted_step.PlanSearch, "find", lambda p: searched.append(p) or find(p))
    for state in x[1:]:
        loop(state)
    assert len(searched) <= 2


@pytest.mark.parametrize("fault", ["gives up", "lies"])
def test_the_guarantee_does_not_rest_on_daqp(fault, monkeypatch):
    def answer(A, *_):
        return qp.Answer(np.zeros(A.shape[1]), np.ones(len(A)), 1 if fault == "lies" else -4)

    mpc, s, _ = designed(6)
    with monkeypatch.context() as patch:
        patch.setattr(qp, "_seek_shortest", answer)
        x, u = run(mpc, s)
    assert_falling(mpc, x)
    assert u == pytest.approx(np.array([mpc(state) for state in x]), abs=2e-3)


def test_a_copy_of_a_loop_goes_on_alike():
    mpc, s, _ = designed(16)
    loop = mpc.start()
    x, u = run(mpc, s, 3, loop)
    following = mpc.system.step(x[-1], u[-1])
    assert pickle.loads(pickle.dumps(loop))(following) == pytest.approx(loop(following), abs=1e-9)
