"""Tube MPC beside nominal MPC and LQR on ordinary plants, and the time of a step of its loop."""

from time import process_time

import daqp
import numpy as np

from setreach import DataDrivenSystem, TubeMPC
from tests.control.lq_reference import Textbook
from tests.plants import PLANTS, chain

from .measure import duration, goal, row, table, times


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
    """The seconds that DAQP alone takes on the same QPs, warm-started, with nothing checked."""
    qp, model = mpc._planner.qp, daqp.Model()
    parameters = [mpc._planner.parameter(x, None) for x in states]
    rows, shift, upper, lower = (
        np.ascontiguousarray(part[: qp.movable].clip(-1e30, 1e30))
        for part in (qp.rows, qp.by_parameter, qp.upper, qp.lower)
    )
    model.setup(qp.hessian.copy(), np.zeros(len(qp.hessian)), rows, upper.copy(), lower.copy())
    start = process_time()
    for parameter in parameters:
        moved = shift @ parameter
        model.update(bupper=upper - moved, blower=lower - moved)
        model.solve()
    return process_time() - start


def step_times(name, plant, mpc, starts, steps):
    ours = bare = 0.0
    for seed, x in enumerate(starts):
        states, loop = mpc.simulate(plant, x, steps - 1, rng=seed).x, mpc.start()
        start = process_time()
        for state in states:
            loop(state)
        ours += process_time() - start
        assert loop.run.guaranteed.all()
        bare += bare_solves(mpc, states)
    count = len(starts) * steps
    row(
        name,
        duration(ours / count),
        duration(bare / count),
        goal(times(ours / bare), ours <= 5 * bare),
    )


def near_the_edge(mpc, count):
    """States most of the way from the set point to the edge of the domain."""
    rng, (lower, upper), states = np.random.default_rng(0), mpc.X.bounds(), []
    for _ in range(count):
        offset = rng.uniform(lower, upper) - mpc.setpoint
        while mpc.law(mpc.setpoint + offset) is None:
            offset *= 0.8
        states.append(mpc.setpoint + offset)
    return states


def speed():
    table("One step of the loop, in runs of 30 steps", "Plant", "Loop", "DAQP alone", "Ratio")
    for name in ("DC motor", "cart-pole", "quadruple tank", "quadrotor"):
        case = Textbook(name)
        mpc = TubeMPC(case.plant, case.X, case.U, 20, **case.weights, progress=False)
        step_times(name, case.plant, mpc, near_the_edge(mpc, 20), 30)
    for states in (20, 50):
        plant, X, U, data = chain(states)
        system, start = DataDrivenSystem(data, plant.W), process_time()
        mpc = TubeMPC(system, X, U, 20, progress=False)
        name = f"learnt chain of {states} states, designed in {duration(process_time() - start)}"
        step_times(name, plant, mpc, near_the_edge(mpc, 1), 30)


if __name__ == "__main__":
    performance()
    speed()
