"""Choosing the step and the lags by the band that a closed loop would have.

The smallest prediction error is the wrong aim. It belongs to the shortest step, in which the input
can undo almost none of it, so that the errors of many steps pile up. Nor is the narrowest band the
whole aim, since the part of the input that undoes the errors is lost to steering. So a band is
measured against the share of the input that it leaves. A long step is slow to answer a load, so
what a load does in the meantime is added to the band.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...errors import InfeasibleError, LimitError
from ...numerics.arrays import Array
from ...reachability.feedback import lqr_gain
from ...reachability.tube import minimal_invariant_support
from ...runtime.budget import Progress
from .arx import (
    AMPLE_STEPS_PER_UNKNOWN,
    LEAST_STEPS,
    MOST_WINDOWS,
    Record,
    Structure,
    fit_predictor,
    residual_squares,
    share_in_box,
    stacked_model,
)

# A shorter step, or fewer lags, are preferred while the score is within these factors of the best.
_NEARLY_AS_GOOD = 1.1
_WORTH_MORE_LAGS = 1.05
_LAGS = (1, 2, 3, 4, 6, 8, 12)
_MOST_STATES, _LONGEST_DELAY = 40, 32
_SHARP_DROP = 1.2  # of the errors, at the end of a dead time
# A long past makes a design take seconds, so it has to be far better.
_WORTH_A_LONG_PAST = 1.5
_LONG_LAGS, _MOST_STATES_OF_LONG_PAST = (12, 16, 24), 84
# A load of a tenth of an input's half-range, for the three steps that a loop takes to learn it.
_LOAD = 0.3
_LOG_WEIGHTS, _SECTIONS = (-5.0, 3.0), 5  # the range of the input's weight, as powers of ten
_GOLDEN = (5**0.5 - 1) / 2


class Trial(NamedTuple):
    """How one predictor did. Sizes are half-widths, in the coordinates of the record."""

    structure: Structure
    error: Array
    band: Array
    effort: float
    """The largest share of an input's logged range that the feedback takes up."""
    lag: Array
    """How far a load moves each output before the loop can answer it."""

    @property
    def score(self) -> float:
        """The less, the better; inf if the feedback takes up all of an input."""
        return _score(self.band, self.effort)

    @property
    def loaded_score(self) -> float:
        """The same under a load, by which steps are compared."""
        return _score(self.band + self.lag, self.effort)


def _score(band: Array, effort: float) -> float:
    # No one noisy output can dominate a geometric mean.
    return float(np.exp(np.log(band).mean()) / (1 - effort)) if effort < 1 else np.inf


def search(
    record: Record,
    every: int | None,
    lags: int | None,
    delay: int | None,
    coverage: float,
    box: Array | None,
) -> list[Trial]:
    """The best predictor of each step that the logs are long enough for, shortest step first.

    Arguments that are not None are kept. A `box`, as its lower and its upper end, rules out the
    predictors whose errors it does not hold.
    """
    table: list[Trial] = []
    cheaper = "pass every and lags"
    with Progress("Choosing the step", None, False, unit="fit", cheaper=cheaper) as progress:
        for step in _steps(record) if every is None else [every]:
            best = min((row.score for row in table), default=np.inf)
            trials: list[Trial] = []
            for structure in _structures(record, step, lags, delay):
                trials += _tried(record, structure, coverage, box, trials)
                progress.advance()
            if trials:
                table.append(first_good(trials, _WORTH_MORE_LAGS))
            # No band is narrower than its error, and errors tend to grow with the step.
            errors = [np.exp(np.log(row.error).mean()) for row in table[-2:]]
            if len(errors) == 2 and min(errors) > 1.5 * best:
                break
        if lags is None and table:
            chosen = chosen_step(table)
            for i, row in enumerate(table):
                if row is chosen or not i:
                    table[i] = _with_long_past(record, row, delay or 0, coverage, box)
                    progress.advance()
    return table


def _with_long_past(
    record: Record, short: Trial, delay: int, coverage: float, box: Array | None
) -> Trial:
    """A predictor with many lags, if the log supports it and it is far better."""
    p, m = record.outputs, record.inputs
    most = (_MOST_STATES_OF_LONG_PAST - m * (delay - 1)) // (p + m)
    trials = [short]
    for lags in sorted({min(count, most) for count in _LONG_LAGS}):
        structure = Structure(short.structure.every, lags, delay)
        is_supported = record.steps(structure) >= AMPLE_STEPS_PER_UNKNOWN * structure.unknowns(p, m)
        if lags > short.structure.lags and is_supported:
            trials += _tried(record, structure, coverage, box, trials)
    return first_good(trials, _WORTH_A_LONG_PAST)


def chosen_step(table: list[Trial]) -> Trial:
    """The shortest step that does nearly best under a load."""
    return first_good(table, _NEARLY_AS_GOOD, [row.loaded_score for row in table])


def first_good(trials: list[Trial], factor: float, scores: list[float] | None = None) -> Trial:
    """The first trial within `factor` of the best score; if none has one, of the least effort."""
    scores = scores or [trial.score for trial in trials]
    costs = scores if min(scores) < np.inf else [trial.effort for trial in trials]
    return next(t for t, cost in zip(trials, costs, strict=True) if cost <= factor * min(costs))


def _steps(record: Record) -> Iterator[int]:
    """1, 2, 3, 4, 6, 8, 12, 16, ... times the period of the outputs."""
    step = 1
    while step * record.period * LEAST_STEPS <= len(record.y):
        yield step * record.period
        step += max(1, 2 ** (step.bit_length() - 1) // 2)


def _structures(record: Record, every: int, lags: int | None, delay: int | None) -> list[Structure]:
    """The predictors to try at one step, smallest first."""
    if lags is not None:
        return [Structure(every, lags, delay or 0)]
    delays = {0, _dead_time(record, every)} if delay is None else {delay}
    sizes = record.outputs, record.inputs
    structures = [Structure(every, count, extra) for extra in sorted(delays) for count in _LAGS]
    structures.sort(key=lambda structure: structure.states(*sizes))
    most = max(_MOST_STATES, Structure(every, 2, delay or 0).states(*sizes))
    return [structure for structure in structures if structure.states(*sizes) <= most]


def _dead_time(record: Record, every: int) -> int:
    """The number of further past inputs beyond which a short predictor gains nothing of note."""
    p, m = record.outputs, record.inputs
    longest = min(_LONGEST_DELAY, (_MOST_STATES - 2 * p) // m - 1)
    while longest > 1 and not record.is_long_enough(Structure(every, 2, longest)):
        longest //= 2
    if longest <= 1:
        return 0
    gram = record.gram(Structure(every, 2, longest))
    outputs = np.arange(len(gram) - p, len(gram))
    spreads = []  # for each delay, the logarithm of the residuals' size
    for delay in range(longest + 1):
        # The regressors are the stacked state up to this delay, the present input and the 1.
        given = np.r_[: Structure(every, 2, delay).states(p, m), outputs[0] - m - 1 : outputs[0]]
        spreads.append(np.log(residual_squares(gram, given, outputs)).mean() / 2)
    # Past inputs also filter noise, and then help a little each. A dead time shows as a sharp drop.
    drops = np.array(spreads[:-2]) - spreads[2:]
    cliffs = np.flatnonzero(drops > max(np.log(_SHARP_DROP), drops.max() / 2))
    return int(cliffs[-1]) + 1 if len(cliffs) else 0


def _tried(
    record: Record,
    structure: Structure,
    coverage: float,
    box: Array | None,
    smaller: list[Trial],
) -> list[Trial]:
    """The trial of one predictor; none if it lacks data or cannot beat the `smaller` ones."""
    if not record.is_long_enough(structure):
        return []
    starts = record.starts(structure, MOST_WINDOWS)
    fit = fit_predictor(record, structure, starts, coverage)
    if box is None:
        error = fit.half_widths(coverage)
    elif share_in_box(fit.held_out, *box) >= coverage:
        error = (box[1] - box[0]) / 2
    else:
        return []
    if box is None and any((trial.error <= error).all() for trial in smaller):
        return []
    # Averaging narrows the range of an input that changes quickly, and only that range was tested.
    ranges = np.ptp(record.mean_input(starts, structure.every), axis=0) / 2
    model = stacked_model(fit.coefficients, structure, record.inputs)
    A = model[:, : len(model)]
    B = (model[:, len(model) : -1] * ranges)[:, ~record.is_measured]
    return [Trial(structure, error, *closed_loop_band(A, B, error), _unanswered(A, B, len(error)))]


def _unanswered(A: Array, B: Array, outputs: int) -> Array:
    """What a load on an input adds to each output, while the loop is still learning it."""
    steepest = np.zeros(outputs)
    for _ in range(len(A) // outputs + 1):  # far enough to pass any dead time
        steepest = np.maximum(steepest, np.abs(B[:outputs]).max(axis=1))
        B = A @ B
    return _LOAD * steepest


def closed_loop_band(A: Array, B: Array, error: Array) -> tuple[Array, float]:
    """The band and the effort of about the best LQR gain, by a golden-section search."""
    n = len(A)
    p = len(error)
    Q = np.eye(n, p) @ np.eye(p, n)

    def rank(outcome: tuple[Array, float]) -> tuple[float, float]:
        return _score(*outcome), outcome[1]

    far, near = _LOG_WEIGHTS
    place = far + _GOLDEN * (near - far)
    best = _band_and_effort(A, B, Q, 10**place, error)
    for _ in range(_SECTIONS):
        mirrored = far + near - place
        other = _band_and_effort(A, B, Q, 10**mirrored, error)
        if rank(other) < rank(best):
            near, place, best = place, mirrored, other
        else:
            far, near = near, mirrored
    return best


def _band_and_effort(
    A: Array, B: Array, Q: Array, weight: float, error: Array
) -> tuple[Array, float]:
    """The minimal invariant set under this weight's LQR gain, along the outputs and the inputs."""
    p = len(error)
    try:
        K = lqr_gain(A, B, Q, weight * np.eye(B.shape[1]))
        h_R, _ = minimal_invariant_support(lambda H: np.abs(H[:, :p]) @ error, A - B @ K, K)
    except (InfeasibleError, LimitError):  # there is no gain, or its loop is far too slow
        return np.full(p, np.inf), np.inf
    return h_R[:p], float(h_R[-len(K) :].max())
