"""Simulated rigs with hidden states and noisy sensors, and experiments on them."""

import random
from contextlib import redirect_stdout
from io import StringIO

import numpy as np

from setreach import InputOutputSystem, Polytope, Trajectory, TubeMPC, read_log

# Logs of physical rigs in the outside data: outputs, inputs, Y, U, the set point and the coverage.
PROBLEMS = {
    "heatshield.mat": (0, 1, (20, 85), (0, 100), 50, 1),
    "motoshield.mat": ("y", "u", (0, 1000), (0, 5), 750, 1),
    "building.csv": ("xi", "Qh", (26, 42), (0, 2160), 34, 1),
    "aeroshield.mat": ("y", "u", (0, 700), (0, 2), 300, 0.99),
    "cascaded_tanks_Tank2.mat": ("y[0]", "u", (0, 7), (0, 2.4), 3, 0.99),
    "exchanger.csv": ("th", "q", (92, 102), (0.1, 0.7), 97, 0.99),
}
HEATER_LOGS = dict.fromkeys(
    ["tclab_two_heaters_1s.txt", "tclab_random_steps_3s.txt"],
    ([3, 4], [1, 2], ([15, 15], [65, 55]), ([0, 0], [100, 100]), [40, 35], 1),
)


def rig_problem(folder, name):
    """The controller for one of those logs, with no option but the coverage."""
    outputs, inputs, Y, U, setpoint, coverage = (PROBLEMS | HEATER_LOGS)[name]
    system = InputOutputSystem(read_log(folder / "logs" / name, outputs, inputs), coverage=coverage)
    return TubeMPC(
        system, Polytope.box(*Y), Polytope.box(*U), 20, setpoint=setpoint, progress=False
    )


def band_share(mpc):
    """The largest share of an output's range that the band takes up."""
    return (np.ptp(mpc.band.bounds(), axis=0) / np.ptp(mpc.X.bounds(), axis=0)).max()


class LinearRig:
    """A random stable plant with twice as many states as outputs, and bounded noise."""

    def __init__(self, seed, outputs=1, inputs=1, noise=0.01):
        self.rng = rng = np.random.default_rng(seed)
        n, self.noise, self.inputs = 2 * outputs, noise, inputs
        basis = np.eye(n) + 0.3 * rng.normal(size=(n, n))
        self.A = basis @ np.diag(rng.uniform(0.5, 0.9, n)) @ np.linalg.inv(basis)
        self.B, self.C = rng.normal(size=(n, inputs)), rng.normal(size=(outputs, n))
        gain = self.C @ np.linalg.solve(np.eye(n) - self.A, self.B)
        if outputs == inputs:
            self.B = self.B @ np.linalg.inv(gain)  # each output settles at its own input
        self.x = np.zeros(n)

    def read(self):
        return self.C @ self.x + self.noise * self.rng.uniform(-1, 1, len(self.C))

    def advance(self, u):
        disturbance = self.noise * self.rng.uniform(-1, 1, self.inputs)
        self.x = self.A @ self.x + self.B @ (u + disturbance)


class TankRig:
    """Four tanks that drain by Torricelli's law. Two pumps feed them; the upper two are hidden."""

    inputs = 2

    def __init__(self, seed):
        self.rng, self.h = np.random.default_rng(seed), np.array([9.0, 9.0, 1.0, 1.0])

    def read(self):
        return np.round(self.h[:2] + self.rng.normal(0, 0.02, 2), 2)

    def advance(self, u):
        out = 0.1 * np.sqrt(self.h)
        pumped = 0.1 * np.array([0.7 * u[0], 0.7 * u[1], 0.3 * u[1], 0.3 * u[0]])
        self.h = np.maximum(self.h + pumped - out + [out[2], out[3], 0, 0], 0)


class HeaterRig:
    """The simulator of the `tclab` package, one second a sample."""

    inputs = 2

    def __init__(self, seed):
        from tclab import TCLabModel

        random.seed(seed)  # the simulator draws its noise from Python's own generator
        with redirect_stdout(StringIO()):
            self.lab, self.time = TCLabModel(synced=False), 0

    def read(self):
        return np.array([self.lab.T1, self.lab.T2])

    def advance(self, u):
        self.lab.Q1(u[0]), self.lab.Q2(u[1])
        self.time += 1
        self.lab.update(self.time)


class ColumnRig:
    """Wood and Berry's (1973) column, a minute a sample. The inputs are reflux, steam and feed."""

    inputs = 3
    GAINS = np.array([[12.8, -18.9, 3.8], [6.6, -19.4, 4.9]])
    POLES = np.exp(-1 / np.array([[16.7, 21, 14.9], [10.9, 14.4, 13.2]]))
    DELAYS = np.array([[1, 3, 8], [7, 3, 3]])

    def __init__(self, seed):
        self.rng = np.random.default_rng(seed)
        self.x, self.past = np.zeros((2, 3)), np.zeros((9, 3))

    def read(self):
        return self.x.sum(axis=1) + self.rng.normal(0, 0.01, 2)

    def advance(self, u):
        self.past = np.vstack([u, self.past[:-1]])
        self.x += (1 - self.POLES) * (self.GAINS * self.past[self.DELAYS, range(3)] - self.x)


def column_run(measures_feed, move=None, seed=0):
    """Three set points on the column, and then a step in its feed, for 200 samples each.

    `move` is the share of U that a valve goes in a step. Returns the loop, and each sample's error
    as a share of Y.
    """
    feed = 0.5 * measures_feed
    names = {"state_names": ["top", "bottom"], "input_names": ["reflux", "steam", "feed"]}
    rig, y = ColumnRig(seed), []
    u = random_steps(np.random.default_rng(seed), 3000, 3, -1, 1, (5, 60)) * [0.5, 0.5, feed]
    for each in u:
        y.append(rig.read())
        rig.advance(each)
    names["input_names"] = names["input_names"][: 2 + measures_feed]
    log = Trajectory(y, u[:, : 2 + measures_feed], **names)
    system = InputOutputSystem(log, measured=["feed"] * measures_feed)
    Y, U = Polytope.box([-2, -2], [2, 2]), Polytope.box([-0.5, -0.5], [0.5, 0.5])
    dU = None if move is None else 2 * move * U
    loop = TubeMPC(system, Y, U, 20, tracking=True, dU=dU, progress=False).start(previous=[0, 0])
    rig, errors = ColumnRig(100 + seed), []
    for k in range(800):
        wanted, feed = [[1, 0], [1, 1], [0, -0.5], [0, -0.5]][k // 200], 0.34 * (k >= 600)
        errors.append((rig.x.sum(axis=1) - wanted) / 4)
        if k % system.every == 0:
            valves = loop(rig.read(), wanted, measured=[feed] * measures_feed)
        rig.advance([*valves, feed])
    return loop, np.abs(errors)


def random_steps(rng, samples, inputs, lower, upper, holds):
    """Each input jumps to a random level, and holds it for a random number of samples."""
    count = samples // holds[0] + 1
    levels, lengths = (
        rng.uniform(lower, upper, (inputs, count)),
        rng.integers(*holds, (inputs, count)),
    )
    return np.column_stack(
        [np.repeat(*pair)[:samples] for pair in zip(levels, lengths, strict=True)]
    )


def record(rig, samples, lower=-1, upper=1, holds=(3, 20), seed=0, **names):
    u, y = random_steps(np.random.default_rng(seed), samples, rig.inputs, lower, upper, holds), []
    for move in u:
        y.append(rig.read())
        rig.advance(move)
    return Trajectory(y, u, **names)


def follow(loop, rig, every, setpoints, samples):
    """Run the loop for `samples` at each set point. Returns each stretch's samples, and whether
    each step was guaranteed."""
    stretches, guaranteed = [], []
    for setpoint in setpoints:
        stretches.append([])
        for _ in range(samples // every):
            u = loop(rig.read(), setpoint=setpoint)
            guaranteed.append(loop.guaranteed)
            for _ in range(every):
                rig.advance(u)
                stretches[-1].append(rig.read())
    return np.array(stretches), np.array(guaranteed)
