"""verify() passes sound controllers, and catches broken ones."""

import copy
import multiprocessing
import sys
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from setreach import Controller, DataDrivenSystem, LinearSystem, SetTheoreticMPC
from setreach.runtime.budget import charge, check_budget
from tests.plants import PLANT, U, W, X, box, chain

DATA = PLANT.collect(X, U, 2, 10, rng=0)


def six_states():
    plant, states, inputs, data = chain(6)
    return SetTheoreticMPC(DataDrivenSystem(data, plant.W), states, inputs, 3)


DESIGNS = {
    "known": lambda: SetTheoreticMPC(PLANT, X, U, 3),
    "consistent": lambda: SetTheoreticMPC(DataDrivenSystem(DATA, W), X, U, 3),
    "paper": lambda: SetTheoreticMPC(
        DataDrivenSystem(DATA, W, models="zonotope"), X, U, 3, method="zonotope"
    ),
    "lifted": six_states,
}


@pytest.fixture(scope="module", params=DESIGNS)
def mpc(request):
    return DESIGNS[request.param]()


def test_a_sound_controller_passes(mpc):
    report = mpc.verify(rng=0)
    assert report.ok and report.runs == 24 and report.state_margin > 0
    assert len(report.step_margins) == (0 if mpc.method == "lifted" else 4)
    assert all(margin > 0 for margin in report.step_margins)


@pytest.mark.parametrize("j", [1, 3])
def test_an_enlarged_set_fails(mpc, j):
    broken = copy.copy(mpc)
    broken.__dict__["sets"] = [1.05 * T if i == j else T for i, T in enumerate(mpc.sets)]
    report = broken.verify(rng=0)
    assert not report.ok and any(f"T^{j}" in failure for failure in report.failures)


def test_an_understated_disturbance_fails(mpc):
    # The lifted method's bound on the model error leaves room for some more disturbance.
    assert not mpc.verify(rng=0, W=(2 if mpc.method == "lifted" else 1.05) * mpc.system.W).ok


def test_a_plant_outside_the_model_set_fails(mpc):
    nominal = mpc.system.nominal
    assert mpc.verify(rng=0, plant=nominal).ok
    assert not mpc.verify(rng=0, plant=LinearSystem(nominal.A, 0.8 * nominal.B, nominal.W)).ok


def test_margins_are_exact():
    plant = LinearSystem([[2]], [[1]], box(0.1))
    mpc = SetTheoreticMPC(plant, box(5), box(1), 3, terminal=box(0.3))
    # Least effort uses up all the room, so any further disturbance is missed in full.
    assert mpc.verify(rng=0, W=box(0.13)).step_margins == pytest.approx([-0.03] * 4, abs=1e-6)


def test_threads_give_the_same_report(mpc):
    with ThreadPoolExecutor(2) as threads:
        assert mpc.verify(6, rng=1, executor=threads) == mpc.verify(6, rng=1)
    assert mpc.verify(6, rng=np.random.default_rng(1)) == mpc.verify(6, rng=1)


def test_processes_give_the_same_report():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        for name in ("consistent", "lifted"):
            mpc = DESIGNS[name]()
            assert mpc.verify(6, rng=1, executor=processes) == mpc.verify(6, rng=1)


class Slow(Controller):
    """Each step takes four of the ten seconds that are allowed for it."""

    domain = box(0.5)

    def law(self, x):
        charge(4)
        check_budget()
        return -2 * x


@pytest.mark.skipif(sys.platform != "linux", reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_worker_does_not_run_on_the_callers_clock():
    mpc = Slow(LinearSystem([[2]], [[1]], box(0.1)), box(5), box(1))
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as processes:
        assert mpc.verify(1, rng=0, executor=processes) == mpc.verify(1, rng=0)
