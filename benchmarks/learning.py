"""Designs from data: how long small ones take, and how far large ones reach.

Times are CPU seconds of `SetTheoreticMPC` with its default method, the learning included. Each
design is then checked on the true plant. The goal for memory is 2 GB. chain.py defines the chain,
the reach ratio and the span.

The bound on the model error holds over all of X × U. It is compared with the largest error that a
search over the consistent models finds in the same row, which may itself fall short of the largest
there is. The noise of these logs is uniform in W. If it seldom comes near the edge of W, the
consistent set itself stays wide, and so does the bound.
"""

import warnings
from time import process_time

import numpy as np

from setreach import DataDrivenSystem, SetTheoreticMPC, limits
from setreach.sets import form_of
from setreach.systems import dynamics_of
from tests.plants import PLANT, PLANTS, U, X, chain, named_plant
from tests.references import (
    assert_guarantee,
    attained_model_error,
    box_corners,
    box_rows,
    reach_ratio,
)

from .measure import duration, goal, megabytes, resident, row, table, times

NOISE, SAMPLES_A_STATE, DIRECTIONS = 1e-3, 400, 5


def designed(plant, data, X, U, horizon, setpoint=None):
    """The default controller from these logs, and the CPU seconds with the learning."""
    start = process_time()
    system = DataDrivenSystem(data, plant.W, offset=bool(plant.offset.any()))
    mpc = SetTheoreticMPC(system, X, U, horizon, setpoint=setpoint, progress=False)
    return mpc, process_time() - start


def small_designs():
    headings = "From 60 samples", "From 600 samples"
    table("Learnt designs at horizon 30; the goal is 2 s", "Plant", "States", *headings)
    cases = {"the paper's": (PLANT, X, U, None)} | {name: named_plant(name) for name in PLANTS}
    for name, (plant, states, inputs, setpoint) in cases.items():
        if plant.n_states <= 3:
            cells = []
            for count in (60, 600):
                data = plant.collect(states, inputs, count // 3, 3, rng=0)
                mpc, seconds = designed(plant, data, states, inputs, 30, setpoint)
                assert mpc.verify(runs=5, rng=0, plant=plant).ok
                cells.append(goal(duration(seconds), seconds <= 2))
            row(name, plant.n_states, *cells)


def span(mpc):
    return f"{np.subtract(*mpc.sets[0].bounds()[::-1]).max() / 8:.1%}"


def large_designs():
    table(
        f"Learnt chains, with a noise of {NOISE:g} and {SAMPLES_A_STATE} samples a state",
        *("States", "Design", "Reach ratio", "Goal", "Terminal set's span", "With the true model"),
        *("Bound on the model error, over w", "Over an error that occurs", "Peak memory"),
    )
    for states in (20, 50, 100):
        plant, X, U, data = chain(states, NOISE, SAMPLES_A_STATE * states)
        mpc, seconds = designed(plant, data, X, U, 20)
        memory, rng = resident(), np.random.default_rng(0)
        directions = rng.normal(size=(DIRECTIONS, states))
        with limits(seconds=60):  # each of these supports takes seconds at 100 states
            ratio = reach_ratio(mpc, plant, 20, directions)
        x = 0.999 * form_of(mpc.sets[20]).maximize(directions[:1])[1][0]
        rows = box_rows(*X.bounds()), box_rows(*U.bounds())
        assert_guarantee(mpc, plant, x, rng, *rows, box_corners(plant.W.bounds()[1]))

        dynamics, radius = dynamics_of(mpc.system), np.append(X.bounds()[1], U.bounds()[1])
        bounds = dynamics.model_error(0 * radius, np.diag(radius))
        worst = bounds.argmax()
        attained = attained_model_error(data, NOISE, dynamics.nominal_model, radius, worst)
        assert attained <= bounds[worst]
        row(
            *(states, duration(seconds), f"{ratio:.3f}", goal("0.9", ratio >= 0.9), span(mpc)),
            span(SetTheoreticMPC(plant, X, U, 1, progress=False)),
            *(f"{bounds[worst] / NOISE:.2f}", times(bounds[worst] / attained)),
            goal(megabytes(memory), memory < 2e9),
        )


if __name__ == "__main__":
    warnings.simplefilter("error")
    small_designs()
    large_designs()
