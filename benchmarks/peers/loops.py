"""Closed loops, beside a nominal MPC in bare DAQP, and `verify` on a cluster.

A loop runs on a known chain of masses at horizon 20, from 95% of the way to the domain's edge,
under vertex disturbances. The cold first step is included. The peer is set up once and
warm-started. X and U must hold, the tube's inputs must stay near the peer's, and the lifted index
must fall at each step.

`verify` makes 96 runs on a learnt chain of 20 states, and the reports must be equal. Two cores
allow a ratio of 0.5 at best, and Dask's scheduler and monitors run on them too.
"""

import os
import weakref
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import daqp
import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

from setreach import DataDrivenSystem, SetTheoreticMPC, TubeMPC
from tests.plants import chain

from .contest import Contest

HORIZON, STEPS, NOISE, STARTS = 20, 20, 1e-3, 3
STATE_LIMIT, INPUT_LIMIT = 4.0, 1.0
RUNS = 96


class NominalMPC:
    """LQ MPC with Q = R = I and Riccati's P, condensed onto the inputs. It checks nothing."""

    def __init__(self, A, B):
        n, self.m = B.shape
        powers = [np.linalg.matrix_power(A, k) for k in range(HORIZON + 1)]
        self.free = np.vstack(powers[1:])
        forced = np.block(
            [
                [powers[k - i] @ B if i <= k else 0 * B for i in range(HORIZON)]
                for k in range(HORIZON)
            ]
        )
        P = solve_discrete_are(A, B, np.eye(n), np.eye(self.m))
        weighted = forced.T @ block_diag(np.eye((HORIZON - 1) * n), P)
        self.slope, self.size = weighted @ self.free, HORIZON * self.m
        # DAQP takes the first bounds as those of the variables themselves, which is quickest.
        self.limits = np.repeat([INPUT_LIMIT, STATE_LIMIT], [self.size, HORIZON * n])
        self.shift = np.vstack([np.zeros((self.size, n)), self.free])
        self.none_active = np.zeros(len(self.limits), dtype=np.intc)
        self.model, hessian = daqp.Model(), weighted @ forced + np.eye(self.size)
        self.model.setup(hessian, np.zeros(self.size), forced, self.limits, -self.limits)

    def start(self):
        self.model.update(sense=self.none_active)
        return self

    def __call__(self, x):
        moved = self.shift.dot(x)
        self.model.update(
            f=self.slope.dot(x), bupper=self.limits - moved, blower=-self.limits - moved
        )
        return self.model.solve()[0][: self.m]


def near_the_edge(mpc, direction):
    """The state 95% of the way from the set point to the edge of the domain."""
    inside, outside = 0.0, STATE_LIMIT / np.abs(direction).max()
    for _ in range(10):
        middle = (inside + outside) / 2
        is_inside = mpc.law(middle * direction) is not None
        inside, outside = (middle, outside) if is_inside else (inside, middle)
    return 0.95 * inside * direction


def closed_loops(controller, plant, starts, disturbances):
    """For each start a new loop, and its states and inputs."""
    A, B, runs = plant.A, plant.B, []
    for x in starts:
        loop, states, inputs = controller.start(), [x], []
        for w in disturbances:
            inputs.append(loop(states[-1]))
            states.append(A.dot(states[-1]) + B.dot(inputs[-1]) + w)
        runs.append((loop, states, inputs))
    return runs


def is_safe(loop, states, inputs):
    within = np.abs(states).max() <= STATE_LIMIT and np.abs(inputs).max() <= INPUT_LIMIT
    return within and loop.run.guaranteed.all()


def loops(design, agree, states):
    plant, X, U, _ = chain(states, NOISE, transitions=10)
    mpc, rng = design(plant, X, U), np.random.default_rng(0)
    starts = [near_the_edge(mpc, direction) for direction in rng.normal(size=(STARTS, states))]
    shared = plant, starts, NOISE * rng.choice([-1.0, 1.0], (STEPS, states))
    return (
        partial(closed_loops, mpc, *shared),
        partial(closed_loops, NominalMPC(plant.A, plant.B), *shared),
        lambda ours, theirs: all(
            is_safe(*run) and agree(mpc, run, other)
            for run, other in zip(ours, theirs, strict=True)
        ),
    )


def tube(plant, X, U):
    weights = {"Q": np.eye(plant.n_states), "R": np.eye(plant.n_inputs)}
    return TubeMPC(plant, X, U, HORIZON, **weights, progress=False)


def is_near_nominal(_, run, nominal):
    """The tube keeps a few times the noise in reserve, and differs by no more than that."""
    return np.abs(np.subtract(run[2], nominal[2])).max() < 20 * NOISE


def lifted(plant, X, U):
    return SetTheoreticMPC(plant, X, U, HORIZON, method="lifted", progress=False)


def index_falls(mpc, run, _):
    indices = np.array([mpc.index(x) for x in run[1]])
    return (indices[1:] <= np.maximum(indices[:-1] - 1, 0)).all()


def verification(executor, close):
    plant, X, U, data = chain(20)
    mpc = SetTheoreticMPC(DataDrivenSystem(data, plant.W), X, U, HORIZON, progress=False)
    spread = partial(mpc.verify, RUNS, rng=0, executor=executor)
    weakref.finalize(spread, close)  # even idle workers would slow the later rows
    return spread, partial(mpc.verify, RUNS, rng=0), lambda ours, alone: alone.ok and ours == alone


def cluster(keeps_memory):
    """By default, Dask has its workers hand each freed array back to the operating system.

    They are a little quicker if they keep it, which the setting below allows.
    """
    import dask
    from dask.distributed import Client

    os.environ.pop("MALLOC_TRIM_THRESHOLD_", None)  # an earlier cluster leaves it behind
    setting = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
    with dask.config.set(setting if keeps_memory else {}):
        client = Client(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    return verification(client.get_executor(), client.close)


def pool():
    executor = ProcessPoolExecutor(2)
    return verification(executor, executor.shutdown)


CONTESTS = [
    *(
        Contest(
            f"{name} loop, {STARTS} runs of {STEPS} steps, {states} states",
            "nominal MPC in bare DAQP",
            at_most,
            partial(loops, design, agree, states),
        )
        for name, design, agree, at_most in (
            ("`TubeMPC`", tube, is_near_nominal, 5),
            ("Lifted `SetTheoreticMPC`", lifted, index_falls, 15),
        )
        for states in (6, 16, 44)
    ),
    Contest("`verify` on a pool of two processes", "one process", None, pool),
    *(
        Contest(work, "one process", None, partial(cluster, keeps_memory), needs="distributed")
        for work, keeps_memory in (
            ("`verify` on two Dask workers that keep freed memory", True),
            ("`verify` on two Dask workers, by default", False),
        )
    ),
]
