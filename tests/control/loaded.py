"""Random tracking loops under loads, measured inputs and slow valves, held to their guarantee.

`python -m tests.control.loaded FIRST LAST` tries more seeds than the tests do.
"""

import sys
import warnings

import numpy as np

from setreach import (
    DataDrivenSystem,
    InfeasibleError,
    LinearSystem,
    MatZonotope,
    Polytope,
    TubeMPC,
    UncertainSystem,
    Zonotope,
)
from tests.plants import box
from tests.seeds import run_seeds

SLACK = 1e-8
STRETCH = 60  # steps for which a load and a measured input stay


def random_design(seed):
    """A controller, and extreme models [A B] of its system; None if the tube has no room."""
    rng = np.random.default_rng(seed)
    n, m, q = rng.integers(1, 4), rng.integers(1, 3), seed % 2
    A = rng.normal(size=(n, n))
    A *= rng.uniform(0.5, 1.05) / np.abs(np.linalg.eigvals(A)).max()
    B = rng.normal(size=(n, m + q)) * np.append(np.full(m, 0.5), [0.1] * q)
    G = np.diag(rng.uniform(0.002, 0.01, n)) if seed % 5 else rng.normal(0, 0.005, (n, 2))
    system = plant = LinearSystem(A, B, Zonotope(rng.normal(0, 0.01, n), G))
    if seed % 3 == 1:
        changes = rng.normal(0, 0.002, (2, n, n + m + q)) * (np.arange(n + m + q) < n + m)
        system = UncertainSystem(MatZonotope(np.hstack([A, B]), changes), plant.W)
    elif seed % 3 == 2 and seed % 5:
        data = plant.collect(box(*[1] * n), box(*[1] * (m + q)), trajectories=60, steps=1, rng=seed)
        system = DataDrivenSystem(data, plant.W)
    dU = Polytope.box(-rng.uniform(0.1, 0.5, m), rng.uniform(0.1, 0.5, m)) if seed % 4 else None
    options = {"dU": dU, "measured": [m] * q, "dR": 0.1 if seed % 7 == 0 else None}
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a wide band
            mpc = TubeMPC(system, box(*[1] * n), box(*[1] * m), 8, tracking=True, **options)
    except InfeasibleError:
        return None
    return mpc, [system.models.support_point(rng.normal(size=(n, n + m + q))) for _ in range(4)]


def check(seed):
    """Assert the guarantee. Returns how many loaded steps it covered, and their largest x."""
    if (found := random_design(seed)) is None:
        return 0, 0.0
    mpc, models = found
    rng = np.random.default_rng(seed)
    n, m, q = mpc.X.dim, mpc.U.dim, len(mpc.measured)
    W = mpc.system.W
    x, last = mpc.steady_state.copy(), mpc.steady_input
    loop = mpc.start(previous=last if seed % 2 else None)
    covered, nearest, signs = 0, 0.0, rng.choice([-1, 1], n)
    for stretch in range(6):
        # A load that is smaller than the noise could pass for noise, and no loop can tell.
        load = signs * (-1) ** stretch * rng.uniform(0.05, 0.1, n) * (stretch in (1, 4, 5))
        measured = rng.uniform(-1, 1, q)
        is_covered = False
        for k in range(STRETCH):
            wanted = rng.uniform(-2, 2, n) if k % 12 == 0 else None
            proposed = rng.choice([-3.0, 3.0], m) if stretch == 4 else None
            u = loop(x, wanted, proposed, measured=measured)
            assert u in mpc.U, seed
            if mpc.dU is not None and (seed % 2 or loop.steps > 1):
                lower, upper = mpc.dU.bounds()
                assert (lower - 1e-12 <= u - last).all() and (u - last <= upper + 1e-12).all(), seed
            # The first sample of a stretch does not show its load yet.
            is_covered |= loop.guaranteed and (k > 0 or not stretch)
            assert np.abs(x).max() <= 1 + SLACK or not loop.guaranteed, (seed, stretch, k)
            w = W.center + W.generators @ rng.choice([-1, 1], W.generators.shape[1])
            x = models[rng.integers(4)] @ np.concatenate([x, u, measured]) + w + load
            last = u
            if is_covered:
                assert np.abs(x).max() <= 1 + SLACK, (seed, stretch, k, np.abs(x).max())
                covered += load.any()
                nearest = max(nearest, np.abs(x).max() * load.any())
            if np.abs(x).max() > 20:  # the load is more than an unstable plant can bear
                return covered, nearest
    return covered, nearest


if __name__ == "__main__":
    sys.exit(bool(run_seeds(check, *map(int, sys.argv[1:]))))
