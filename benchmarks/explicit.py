"""The size of explicit laws, the time to find them, and how closely they match the online ones.

The time is the CPU time of `to_explicit()`. The inputs are compared at the centre of each region.
"""

from time import process_time

import numpy as np

from setreach import LimitError, TubeMPC
from tests.plants import named_plant

from .measure import duration, row, table

CASES = (("DC motor", 20), ("servo", 10), ("lane keeping", 6), ("cart-pole", 3), ("quadrotor", 3))


def main():
    headings = "States", "Horizon", "Regions", "Time", "Largest difference, share of U"
    table("Explicit MPC", "Plant", *headings)
    for name, horizon in CASES:
        plant, X, U, setpoint = named_plant(name)
        mpc = TubeMPC(plant, X, U, horizon, setpoint=setpoint, progress=False)
        start = process_time()
        try:
            law = mpc.to_explicit()
        except LimitError:
            row(name, X.dim, horizon, "refused", duration(process_time() - start), "")
            continue
        seconds, size = process_time() - start, np.ptp(U.bounds(), axis=0) / 2
        centers = [region.chebyshev_ball()[0] for region in law.regions]
        gap = max(np.abs((law(x) - mpc(x)) / size).max() for x in centers)
        row(name, X.dim, horizon, f"{len(centers):,}", duration(seconds), f"{gap:.0e}")


if __name__ == "__main__":
    main()
