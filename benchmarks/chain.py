"""The chain of masses at 6 to 50 states: quality, and time beside a nominal MPC in cvxpy.

The chain is a row of unit masses between two walls, with unit springs, dampers of 0.1 and a force
on every other mass, held for 0.5 s; X is ±4 and U is ±1. The controller sees only logs, whose
lengths and noise are in `tests.plants.CHAINS`.

The reach ratio is the support of `sets[N]`, over that of the set from which the true plant, without
noise, reaches the bounding box of `sets[0]` in N steps; no robust controller can exceed 1. It is
the mean over ten random directions. The span is the terminal set's largest share of an axis of X.

The peer is a nominal 20-step MPC of the true plant, solved by OSQP. Both are timed on the same 100
states: five runs from the edge of the domain under vertex disturbances. The step is `mpc(x)`, which
starts cold; a loop is several times quicker. OSQP is quick where few constraints bind and very slow
near the edge, so the mean, the median and the worst step are all given.

The offline time includes the learning, and memory is that of the whole process. The goals, at 50
states, are at most 100 of the peer's solves offline, one solve a step, and 2 GB.
"""

import warnings

import cvxpy
import numpy as np

from setreach import DataDrivenSystem, SetTheoreticMPC
from tests.plants import CHAINS, chain
from tests.references import assert_guarantee, box_corners, box_rows, reach_ratio

from .measure import duration, goal, megabytes, resident, row, table, timed, times

STEPS, DIRECTIONS, RUNS = 20, 10, 5


def nominal_mpc(plant):
    """A function that solves a 20-step MPC from a state. It is compiled once, and warm-started."""
    start = cvxpy.Parameter(plant.n_states)
    x, u = cvxpy.Variable((STEPS + 1, plant.n_states)), cvxpy.Variable((STEPS, plant.n_inputs))
    dynamics = [x[0] == start, x[1:] == x[:-1] @ plant.A.T + u @ plant.B.T]
    problem = cvxpy.Problem(
        cvxpy.Minimize(cvxpy.sum_squares(x) + cvxpy.sum_squares(u)),
        [*dynamics, x[1:] <= 4, x[1:] >= -4, u <= 1, u >= -1],
    )

    def solve(state):
        start.value = state
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # near the edge it stops at its iteration limit
            problem.solve(cvxpy.OSQP)  # the default, unless Drake has brought MOSEK along

    solve(np.zeros(plant.n_states))
    return solve


def measure(states):
    plant, X, U, data = chain(states)
    mpc, offline = timed(
        lambda: SetTheoreticMPC(DataDrivenSystem(data, plant.W), X, U, STEPS, progress=False)
    )
    rng, noise = np.random.default_rng(0), box_corners(plant.W.bounds()[1])
    directions = rng.normal(size=(DIRECTIONS, states))
    ratios = [reach_ratio(mpc, plant, steps, directions) for steps in (STEPS, 10)]
    span = np.subtract(*mpc.sets[0].bounds()[::-1]).max() / 8

    solve, ours, theirs = nominal_mpc(plant), [], []
    for x in 0.999 * mpc.sets[STEPS]._form.maximize(directions[:RUNS])[1]:
        assert_guarantee(mpc, plant, x, rng, box_rows(*X.bounds()), box_rows(*U.bounds()), noise)
        for _ in range(STEPS):
            theirs.append(timed(lambda x=x: solve(x))[1])
            u, seconds = timed(lambda x=x: mpc(x))
            ours.append(seconds)
            x = plant.step(x, u, noise(rng))
    return ratios, span, offline, np.array(ours), np.array(theirs), resident()


if __name__ == "__main__":
    results = {states: measure(states) for states in CHAINS}
    table(
        "The chain: quality",
        "States",
        "Reach ratio, 20 steps",
        "Goal",
        "10 steps",
        "Terminal set's span",
        "Goal",
    )
    for states, ((full, half), span, *_) in results.items():
        row(
            states,
            f"{full:.3f}",
            goal("0.9", full >= 0.9),
            f"{half:.3f}",
            f"{span:.1%}",
            goal("15%", span <= 0.15),
        )
    table(
        "The chain: time and memory",
        "States",
        "Offline",
        "In mean solves",
        "In median solves",
        "Step: mean / median / worst",
        "cvxpy: mean / median / worst",
        "Speed-up: mean / median / worst",
        "Peak memory",
    )
    for states, (_, _, offline, ours, theirs, memory) in results.items():
        steps, solves = (np.array([t.mean(), np.median(t), t.max()]) for t in (ours, theirs))
        row(
            states,
            duration(offline),
            *(f"{offline / solve:.3g}" for solve in solves[:2]),
            " / ".join(map(duration, steps)),
            " / ".join(map(duration, solves)),
            " / ".join(map(times, solves / steps)),
            megabytes(memory),
        )
