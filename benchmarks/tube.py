"""Tube MPC beside nominal MPC and LQR on ordinary plants, and the time of a step of its loop.

The plants are those of tests/plants.json, with Q and R in units of X and U. The cost is summed over
10 runs of 80 steps from random states of the domain, and divided by that of a nominal constrained
MPC of the true plant under the same noise; the goal is at most 1.05. The domain counts 1,000 states
uniform in X, against those from which LQR keeps the true plant safe; the goal is at least 0.98.

A step of a loop includes its monitor, its checks and its history. It is compared with warm-started
DAQP alone on the same QPs, and the goal is at most 5x. That is hardest where DAQP takes only a few
microseconds.
"""

from functools import partial
from itertools import product
from time import perf_counter, process_time

import daqp
import numpy as np

from setreach import DataDrivenSystem, TubeMPC
from tests.control.lq_reference import Textbook
from tests.plants import PLANTS, chain

from .measure import duration, goal, megabytes, resident, row, table, timed, times


def performance():
    headings = "Cost over nominal MPC's", "Domain over LQR's safe region", "Band, share of X"
    table("Tube MPC at horizon 20", "Plant", "Model", "Design", *headings)
    for name in PLANTS:
        case = Textbook(name)
        for model, system in (("known", case.plant), ("600 samples", case.learnt())):
            start = process_time()
            mpc = TubeMPC(system, case.X, case.U, 20, **case.weights, progress=False)
            design = process_time() - start
            cost, inside, safe = case.compared(mpc, samples=1000, runs=10, steps=80)
            band = (np.ptp(mpc.band.bounds(), axis=0) / 2 / case.sx).max()
            domain = goal(f"{inside / safe:.2f} ({inside} / {safe})", inside >= 0.98 * safe)
            cost = goal(f"{cost:.3f}", cost <= 1.05)
            row(name, model, duration(design), cost, domain, f"{band:.1%}")


def bare_solves(mpc, states):
    """The seconds that warm-started DAQP takes on each of the same QPs, with nothing checked, and
    whether a constraint was active."""
    qp, model, seconds, active = mpc._planner.qp, daqp.Model(), [], []
    rows, shift, upper, lower = (
        np.ascontiguousarray(part[: qp.movable].clip(-1e30, 1e30))
        for part in (qp.rows, qp.by_parameter, qp.upper, qp.lower)
    )
    model.setup(qp.hessian.copy(), np.zeros(len(qp.hessian)), rows, upper.copy(), lower.copy())
    for x in states:
        parameter, start = mpc._planner.parameter(x, None), perf_counter()
        moved = shift @ parameter
        model.update(bupper=upper - moved, blower=lower - moved)
        multipliers = model.solve()[3]["lam"]
        seconds.append(perf_counter() - start)
        active.append(multipliers.any())
    return seconds, active


def step_times(name, plant, mpc, starts):
    runs = []
    for seed, x in enumerate(starts):
        loop, ours = mpc.start(), []
        for w in plant.W.sample(30, rng=seed):
            u, seconds = timed(partial(loop, x))
            x = plant.step(x, u) + w
            ours.append(seconds)
        states = loop.run.x
        assert loop.run.guaranteed.all()
        runs.append(np.array([ours, *bare_solves(mpc, states)])[:, 1:])  # the first step is cold
    seconds, cells = np.hstack(runs), []
    for is_active in (0, 1):
        ours, bare = np.median(seconds[:2, seconds[2] == is_active], axis=1)
        cells += [duration(ours), goal(times(ours / bare), ours <= 5 * bare)]
    row(name, *cells)


def near_the_edge(mpc, count):
    """States most of the way from the set point to the edge of the domain."""
    rng, (lower, upper), states = np.random.default_rng(0), mpc.X.bounds(), []
    for _ in range(count):
        offset = rng.uniform(lower, upper) - mpc.setpoint
        offset /= np.abs(2 * offset / (upper - lower)).max()
        while mpc.law(mpc.setpoint + offset) is None:
            offset *= 0.9
        states.append(mpc.setpoint + offset)
    return states


def speed():
    headings = "No constraint active", "Over DAQP alone", "Some active", "Over DAQP alone"
    table("The median step of a loop, at horizon 20", "Plant", *headings)
    for name, tracking in product(("DC motor", "cart-pole", "quadrotor"), (False, True)):
        case = Textbook(name)
        mpc = TubeMPC(case.plant, case.X, case.U, 20, **case.weights, tracking=tracking)
        step_times(name + ", tracking" * tracking, case.plant, mpc, near_the_edge(mpc, 30))
    for states in (20, 50):
        plant, X, U, data = chain(states)
        system, start = DataDrivenSystem(data, plant.W), process_time()
        mpc = TubeMPC(system, X, U, 20, progress=False)
        name = f"learnt chain of {states} states, designed in {duration(process_time() - start)}"
        step_times(name, plant, mpc, near_the_edge(mpc, 8 if states < 50 else 2))


def memory():
    table(
        "A million steps of the cart-pole's loop", "Time", "Memory gained", "Steps in the history"
    )
    case = Textbook("cart-pole")
    loop, x = TubeMPC(case.plant, case.X, case.U, 20).start(), np.zeros(4)
    (A, B), noise = (case.plant.A, case.plant.B), case.plant.W.sample(1000, rng=0)
    before, start = resident(), process_time()
    for step in range(1_000_000):
        x = A.dot(x) + B.dot(loop(x)) + noise[step % 1000]
    row(duration(process_time() - start), megabytes(resident() - before), f"{len(loop.run.u):,}")


if __name__ == "__main__":
    memory()  # first, since only the peak of the process is known
    performance()
    speed()
