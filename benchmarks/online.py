"""The spread of the online step over 10,000 states of the paper's example.

A step is one call of `mpc(x)`, the index included, at a state that is uniform in the domain. The
worst includes the first call in each set, which prepares its law.
"""

import numpy as np

from setreach import DataDrivenSystem, SetTheoreticMPC
from tests.plants import PLANT, U, W, X

from .measure import duration, row, table, timed

if __name__ == "__main__":
    learnt = DataDrivenSystem(PLANT.collect(X, U, 2, 10, rng=0), W)
    table("One online step, over 10,000 states", "Controller, 8 sets", "Median", "99%", "Worst")
    for name, system, method in (
        ("Known model, polytopes", PLANT, "polytope"),
        ("20 samples, polytopes", learnt, "polytope"),
        ("20 samples, zonotopes", learnt, "zonotope"),
        ("20 samples, lifted", learnt, "lifted"),
    ):
        mpc = SetTheoreticMPC(system, X, U, 8, method=method, progress=False)
        seconds = [timed(lambda x=x, mpc=mpc: mpc(x))[1] for x in mpc.sets[8].sample(10_000, rng=0)]
        row(name, *map(duration, np.percentile(seconds, [50, 99, 100])))
