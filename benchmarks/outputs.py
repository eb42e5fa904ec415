"""`reach(..., C=C)` on the linear benchmarks of ARCH-COMP, at the step of their published peaks.

- The peak is that of the unchecked adjoint: SciPy's `expm`, one dense product a step and the
  trapezoidal rule, with nothing between the samples. Our bound must be above it, by at most 2%.
- Our time includes building the plant and taking the bounds. It may be 20 times the adjoint's,
  which counts as at least 0.1 s.
- The limit is what the competition asks to prove. Memory is the peak of the whole process so far,
  and must stay under 1 GB.
"""

from functools import partial

import numpy as np
from scipy.linalg import expm

from setreach import ContinuousSystem
from tests.reachability.arch import beam, heat, space_station

from .measure import duration, goal, megabytes, race, resident, row, table, times
from .rigs import SHARED


def bound(case):
    sets = ContinuousSystem(case.A, case.B).reach(case.X0, case.U, case.time, case.dt, C=case.C)
    return sets.bounds()[1].max()


def unchecked_peak(case):
    step = expm(case.A.toarray().T * case.dt)
    rows = [case.C]
    for _ in range(round(case.time / case.dt)):
        rows.append(step @ rows[-1])
    rows = np.array(rows)
    peaks = rows @ case.X0.center + np.abs(rows @ case.X0.generators).sum(axis=1)
    if case.U is not None:
        gains = rows @ case.B.reshape(len(step), -1)
        rates = gains @ case.U.center + np.abs(gains @ case.U.generators).sum(axis=1)
        peaks[1:] += case.dt * np.cumsum(rates[1:] + rates[:-1]) / 2
    return peaks.max()


def main():
    cases = {"Heat, 125 states": heat(5), "Beam, 200 states": beam()}
    if SHARED.is_dir():
        cases["Space station, 270 states"] = space_station(SHARED)
    cases["Heat, 1,000 states"] = heat(10)
    headings = "Steps", "Peak", "Bound", "Excess", "Limit", "Time", "Adjoint", "Ratio", "Memory"
    table("Outputs of large plants", "Plant", *headings)
    for name, case in cases.items():
        (ours, peak), (seconds, plain) = race(partial(bound, case), partial(unchecked_peak, case))
        excess = ours / peak - 1
        ratio = seconds / max(plain, 0.1)
        row(
            name,
            f"{round(case.time / case.dt):,}",
            f"{peak:.7g}",
            f"{ours:.7g}",
            goal(f"{excess:.4%}", 0 <= excess <= 0.02),
            goal(f"{case.limit:g}", ours < case.limit),
            duration(seconds),
            duration(plain),
            goal(times(ratio), ratio <= 20),
            goal(megabytes(resident()), resident() < 1e9),
        )
    if not SHARED.is_dir():
        print("\nThe space station is left out, as its matrices in ../shared/data are absent.")


if __name__ == "__main__":
    main()
