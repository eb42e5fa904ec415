"""HiGHS, the last resort for a linear program. SciPy's optimisers load on first use."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from ..errors import SolverError
from .arrays import Array
from .tolerance import RELATIVE, SOLVER

if TYPE_CHECKING:
    from .program import Program


def maximize(program: Program, cost: Array) -> tuple[float, Array, Array]:
    """The fields of a `Solution`, by up to three of HiGHS's methods in turn."""
    from scipy.optimize import linprog

    equal = program.lower == program.upper
    above, below = ~equal & (program.upper < 1e19), ~equal & (program.lower > -1e19)
    # HiGHS drops coefficients below 1e-9, so the rows are scaled up.
    gain = 1e3
    for method, presolve, tolerance in (
        ("highs-ds", False, 1e-10),
        ("highs-ds", True, RELATIVE),
        ("highs-ipm", False, gain * RELATIVE / 10),
    ):
        result = linprog(  # type: ignore[call-overload]
            -cost,
            gain * np.vstack([program.A[above], -program.A[below]]),
            gain * np.concatenate([program.upper[above], -program.lower[below]]),
            gain * program.A[equal],
            gain * program.upper[equal],
            bounds=np.column_stack([program.floor, program.ceiling]),
            method=method,
            options={
                "presolve": presolve,
                "primal_feasibility_tolerance": max(tolerance, gain * SOLVER),
                "dual_feasibility_tolerance": tolerance,
            },
        )
        if result.status in (2, 3) and not presolve:  # presolve confuses the two
            return program.without_point(-np.inf if result.status == 2 else np.inf)
        if result.status == 0 and program.violation(result.x) <= RELATIVE * (
            1 + np.abs(result.x).max()
        ):
            duals, marginals = np.zeros(len(program.A)), result.ineqlin.marginals
            duals[above] -= marginals[: above.sum()]
            duals[below] += marginals[above.sum() :]
            duals[equal] = -result.eqlin.marginals
            return float(cost @ result.x), result.x, gain * duals
    raise SolverError(
        "Neither DAQP nor HiGHS solved a linear program. The sets are probably very badly "
        "conditioned: choose units in which all coordinates have a similar size."
    )
