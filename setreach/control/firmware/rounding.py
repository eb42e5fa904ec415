"""Room for the round-off of float.

The C loop says "guaranteed" only of a plan that meets every row exactly, by a check that bounds its
own error. So the round-off of the solver needs no place in the proof. What does is that samples and
inputs are floats. That is one more disturbance, for which the tube is built anew under the same
gain. Then a step with a plan leads to a state with a plan, as in the design.

Two margins see to it that the solver finds that plan, and that it passes: the solver aims inside
each bound by `FLOAT_ROOM`, and each step of a plan frees `FLOAT_PLAN_MARGIN`. Both are shares of
the terms that a row sums, so the rows are scaled to make those about 1.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ...errors import DataError, InfeasibleError
from ...numerics.arrays import Array, row_norms
from ...numerics.tolerance import (
    FLOAT_PLAN_MARGIN,
    FLOAT_ROOM,
    NEGLIGIBLE,
    NOTICEABLE_ROUNDOFF,
    UNSIZED,
)
from ...runtime.budget import Progress
from ..design.prediction import matrix_powers
from ..design.scaled_problem import ScaledProblem
from ..design.tightening import limit_tightening
from ..tube.design import rebuilt
from ..tube.qp import Planner

_USE_DOUBLE = 'export with precision="double"'
# Beside those of the state, a row sums terms of about this size: the steady pairs and the loads.
_OTHER_TERMS = 4.0
# The solver misses a bound of U by at most this many roundings of its range.
_SOLVER_ROUNDINGS = 8


class Rounding(NamedTuple):
    """Bounds on what the C type of samples and inputs does to them, in the user's units."""

    sample: Array
    """For each state. The past is kept exactly, so its entries only repeat those of the signals."""
    residual: Array
    """What that, and the rounding of the measured inputs, add to the residual of each state."""
    input: Array
    off: float
    """An allocated input that is within this share of U of zero becomes zero."""
    input_gauge: Array
    """U about its middle as H u <= 1, with room for the rounding of an input. A box has no rows."""
    move_gauge: Array
    """The same for dU."""
    input_error: Array
    """How far a planned input may be moved, to lie in those."""

    @classmethod
    def of(cls, planner: Planner, real: type[np.floating]) -> Rounding:
        model = planner.model
        problem = model.problem
        steering = problem.sensing.steering
        inputs = planner.inputs
        eps = float(np.finfo(real).eps)
        reach = np.where(np.isinf(model.farthest), 1.0, model.farthest) * model.units
        states = np.abs(problem.setpoint) + reach
        signals = problem.sensing.signals
        sample = eps / 2 * states
        # Nothing bounds the measured inputs. The monitor flags the rounding of any that are larger.
        of_measured = np.abs(steering.measured_B) @ np.abs(steering.usual)
        of_measured += 2 * model.units * steering.measured_B.any(axis=1)
        residual = signals * (sample + np.abs(problem.A) @ sample + eps / 2 * of_measured)

        rounding = eps * np.abs(problem.input_box).max(axis=0)
        is_slanted = (np.count_nonzero(inputs.rows, axis=1) > 1).any()
        gauge = (inputs.rows / inputs.sizes / inputs.bounds[:, None])[: None if is_slanted else 0]
        of_U = float((np.abs(gauge) @ rounding).max(initial=0.0))
        # An input within dU of a rounded one may be outside the smaller U, and is drawn in again.
        drawn = rounding + 4 * of_U * model.radius
        of_dU = float((np.abs(steering.move_gauge) @ drawn).max(initial=0.0))
        if max(of_U, of_dU) > NOTICEABLE_ROUNDOFF:
            raise DataError(
                f"U or dU is too narrow for inputs of this size in {_c_name(real)}: measure the "
                f"inputs from the middle of U{f', or {_USE_DOUBLE}' * (real is np.float32)}."
            )
        moves = model.radius if steering.dU is None else np.abs(steering.dU.bounds()).max(axis=0)
        error = drawn + 2 * of_dU * np.minimum(moves, 2 * model.radius)
        off = 0.0 if planner.allocation is None else max(_SOLVER_ROUNDINGS * eps, NEGLIGIBLE)
        error += off * model.radius
        gauges = gauge / (1 - of_U), steering.move_gauge / (1 - of_dU)
        return cls(sample, residual, rounding + off * model.radius, off, *gauges, error)


def _c_name(real: type[np.floating]) -> str:
    return "float" if real is np.float32 else "double"


def require_fit_for_float(planner: Planner, has_given_terminal: bool) -> None:
    problem = planner.model.problem
    if not (problem.X.is_bounded() and problem.U.is_bounded()):
        raise DataError(
            "The round-off of float grows with the signals, so X and U must be bounded: give each "
            f"state and input a finite range, or {_USE_DOUBLE}."
        )
    sizes = np.concatenate([planner.units, planner.radius, planner.model.load_units])
    if not UNSIZED < sizes.min() <= sizes.max() < 1 / UNSIZED:
        raise DataError(
            "Some signal is too large or too small for float: give it in a unit nearer to its "
            f"size, or {_USE_DOUBLE}."
        )
    if has_given_terminal:
        raise DataError(
            "A given terminal set leaves no room for the round-off of float: leave out `terminal`, "
            f"or {_USE_DOUBLE}."
        )


def planner_for_float(planner: Planner, rounding: Rounding, progress: Progress) -> Planner:
    """The planner for the same gain and cost, whose tube holds the round-off too."""
    old = planner.model
    design = planner.design
    N = planner.horizon
    # The plan is for the sample, but X is to hold the number that it was rounded from.
    extra = rounding.residual + rounding.sample * old.problem.sensing.signals
    extra += np.abs(old.problem.B) @ (rounding.input + rounding.input_error)
    model = ScaledProblem(old.problem, old.units, old.error + extra)

    # The steady states keep a margin, so they only give way if R_∞ grows by more than half of it.
    before = limit_tightening(old, design.K)[1]
    growth = limit_tightening(model, design.K)[1] - before
    spare = np.maximum(old.bounds - before - design.steady_bounds, 0.0)
    steady_bounds = design.steady_bounds - np.maximum(growth - spare / 2, 0.0)
    steady_bounds = np.maximum(steady_bounds, np.minimum(design.steady_bounds, 0.0))

    on_states = np.abs(model.closed_rows(design.K) @ matrix_powers(planner.A_K, N))
    lengths = row_norms(model.rows)
    terms = 2 * (on_states @ model.farthest).max(axis=0) + _OTHER_TERMS * lengths
    lost = (growth + (FLOAT_ROOM + N * FLOAT_PLAN_MARGIN) * terms) / lengths
    share = max(lost.max(), (np.abs(design.K) @ (rounding.sample / model.units)).max())
    if share > NOTICEABLE_ROUNDOFF:
        raise _too_coarse(f"would take {min(50 * share, 100):.3g}% of the width of X or U")

    model.rows = model.rows / terms[:, None]
    model.bounds = model.bounds / terms
    try:
        design = rebuilt(model, design, steady_bounds / terms, progress)
    except InfeasibleError:
        raise _too_coarse("leaves no room between the set point and the limits") from None
    margins = FLOAT_PLAN_MARGIN * np.arange(N + 1)[:, None]
    stage_bounds = design.stage_bounds - margins
    design = design._replace(stage_bounds=stage_bounds, end_bounds=design.end_bounds - margins[N])
    return Planner(model, design, planner.inputs)


def _too_coarse(effect: str) -> InfeasibleError:
    return InfeasibleError(
        f"The round-off of float {effect}: {_USE_DOUBLE}. It also helps to measure the signals "
        "from near the set point, to keep that clear of the limits, to narrow a generous X, and to "
        "raise R."
    )
