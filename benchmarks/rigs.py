"""Controllers from outputs alone: measured logs, simulated rigs, and a million samples.

Each controller is a `TubeMPC` of horizon 20 with default weights. The measured logs are public
recordings of physical rigs, which are not part of this project, and are passed over if absent.
tests/rigs.py has their limits and set points, and says which have `coverage=0.99`.

The simulated tanks drain by a square-root law, and two of the four are hidden. The offset is the
largest mean error over the last 300 of each set point's 1,200 samples.
"""

import warnings
from pathlib import Path
from time import process_time

import numpy as np
from scipy.signal import lfilter

from setreach import InputOutputSystem, Polytope, Trajectory, TubeMPC
from tests.rigs import (
    HEATER_LOGS,
    PROBLEMS,
    HeaterRig,
    TankRig,
    band_share,
    column_run,
    follow,
    random_steps,
    record,
    rig_problem,
)

from .measure import duration, goal, megabytes, resident, row, table

SHARED = Path(__file__).resolve().parents[2] / "shared" / "data"
SEEDS = 5
# The rig, its experiment, Y, U and the set points.
SIMULATED = {
    "TCLabModel": (
        HeaterRig,
        (0, 100, (60, 400)),
        ([15, 15], [65, 55]),
        ([0, 0], [100, 100]),
        [[50, 40], [40, 35], [58, 42]],
    ),
    "Four tanks": (
        TankRig,
        (1.5, 4.5, (20, 150)),
        ([5, 5], [13, 13]),
        ([1.5, 1.5], [4.5, 4.5]),
        [[11, 10], [7, 8], [10, 11]],
    ),
}


def measured_logs():
    table("Measured logs", "Log", "Samples", "Step", "Lags", "Band, of Y", "Warning")
    for name in PROBLEMS | HEATER_LOGS:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            mpc = rig_problem(SHARED, name)
        text, system = " ".join(str(warning.message) for warning in caught), mpc.system
        said = ", ".join(w for w in ("too short", "hardly moves", "follows from") if w in text)
        row(name, len(system.data[0].x), system.every, system.lags, f"{band_share(mpc):.0%}", said)


def simulated_rigs():
    headings = "Rig", "Seed", "Step", "Lags", "Band", "Offset", "Guaranteed", "In Y", "Learning"
    table("Three set points on a fresh rig, after 7,200 samples of random steps", *headings)
    for name, (kind, experiment, Y, U, setpoints) in SIMULATED.items():
        Y, U = Polytope.box(*Y), Polytope.box(*U)
        for seed in range(SEEDS):
            log, start = record(kind(seed), 7200, *experiment, seed=seed), process_time()
            system = InputOutputSystem(log)
            seconds = process_time() - start
            mpc = TubeMPC(system, Y, U, 20, setpoint=setpoints[0], tracking=True, progress=False)
            y, guaranteed = follow(mpc.start(), kind(SEEDS + seed), system.every, setpoints, 1200)
            band = np.ptp(mpc.band.bounds(), axis=0).max() / 2
            offset = np.abs(y[:, -300:].mean(axis=1) - setpoints).max()
            results = f"±{band:.2f}", f"{offset:.3f}", f"{guaranteed.mean():.0%}"
            is_inside = goal("all", Y.contains(np.vstack(y)).all())
            row(name, seed, system.every, system.lags, *results, is_inside, duration(seconds))


def column():
    headings = "Seed", "Feed", "Error, of Y", "Under the feed", "Largest move", "In Y", "Guaranteed"
    table("Wood and Berry's column, with valves of 2% of U a step", *headings)
    for seed in range(3):
        unmeasured = np.inf
        for is_measured in (False, True):
            loop, errors = column_run(is_measured, move=0.02, seed=seed)
            run, loaded = loop.run, errors[600:].mean()
            move = np.abs(np.diff(run.u, axis=0)).max()
            row(
                seed,
                "measured" if is_measured else "not measured",
                goal(f"{errors.mean():.2%}", errors.mean() < 0.015),
                goal(f"{loaded:.2%}", loaded <= 0.6 * unmeasured),
                goal(f"{move:.1%}", move <= 0.02 + 1e-15),
                goal("all", loop.controller.X.contains(run.x).all()),
                f"{run.guaranteed.mean():.0%}",
            )
            unmeasured = loaded


def long_log():
    table("A million samples of two outputs and two inputs", "CPU time", "Peak of the process")
    rng = np.random.default_rng(0)
    u = random_steps(rng, 10**6, 2, 0, 100, (60, 400))
    y = lfilter([0, 5e-4], np.poly([0.99, 0.95]), u @ [[1, 0.2], [0.3, 1]], axis=0)
    log, start = Trajectory(y + rng.normal(0, 0.1, y.shape), u), process_time()
    InputOutputSystem(log)
    row(duration(process_time() - start), goal(megabytes(resident()), resident() < 1e9))


if __name__ == "__main__":
    if SHARED.is_dir():
        measured_logs()
    simulated_rigs()
    column()
    long_log()
