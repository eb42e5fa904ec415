"""Choosing the step and the lags by the band that a closed loop would have.

The smallest prediction error is the wrong aim. It belongs to the shortest step, in which the input
can undo almost none of it, so that the errors of many steps pile up.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ...errors import InfeasibleError
from ...numerics.arrays import Array
from ...numerics.budget import Progress
from ...numerics.tolerance import DIED_OUT
from ...reachability.feedback import lqr_gain
from .predictor import fit_predictor, residual_squares, stacked_model
from .record import Record, Structure

STEPS_PER_UNKNOWN, LEAST_STEPS = 3, 20
"""A predictor is tried only if the logs hold this many steps that do not overlap."""

INPUT_SHARE = 0.5
"""The share of its logged range that an input may spend on the errors. The rest is for steering."""

NEARLY_AS_GOOD = 1.2
"""A shorter step is preferred while its band is within this factor of the narrowest."""

MOST_WINDOWS = 10_000
"""The search looks at no more of a long log. The chosen predictor is then fitted to all of it."""

_WORTH_MORE_LAGS = 1.05
_LAGS = (1, 2, 3, 4, 6, 8, 12)
_MOST_STATES, _LONGEST_DELAY = 40, 32
_LOG_WEIGHTS, _BISECTIONS = (-5.0, 3.0), 5  # the range of the input's weight, as powers of ten
_MOST_DOUBLINGS = 13


class Trial(NamedTuple):
    """How one predictor did. Sizes are half-widths, in the coordinates of the record."""

    structure: Structure
    error: Array
    band: Array
    effort: float
    """The largest share of an input's logged range that the feedback takes up."""

    @property
    def score(self) -> float:
        """The band's geometric mean, which no one noisy output can dominate."""
        return float(np.exp(np.log(self.band).mean()))


def needed_steps(record: Record, structure: Structure) -> int:
    return max(LEAST_STEPS, STEPS_PER_UNKNOWN * structure.unknowns(record.outputs, record.inputs))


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
            narrowest = min(
                (row.score for row in table if row.effort <= INPUT_SHARE), default=np.inf
            )
            trials: list[Trial] = []
            for structure in _structures(record, step, lags, delay):
                trials += _tried(record, structure, coverage, box, trials)
                progress.advance()
            if trials:
                table.append(first_good(trials, _WORTH_MORE_LAGS))
            # No band is narrower than its error, and errors tend to grow with the step.
            errors = [np.exp(np.log(row.error).mean()) for row in table[-2:]]
            if len(errors) == 2 and min(errors) > 2 * narrowest:
                break
    return table


def first_good(trials: list[Trial], factor: float) -> Trial:
    """The first trial whose band is within `factor` of the narrowest that the inputs can afford."""
    affordable = [trial for trial in trials if trial.effort <= INPUT_SHARE]
    if not affordable:
        least = min(trial.effort for trial in trials)
        return next(trial for trial in trials if trial.effort <= factor * least)
    narrowest = min(trial.score for trial in affordable)
    return next(trial for trial in affordable if trial.score <= factor * narrowest)


def _steps(record: Record) -> Iterator[int]:
    """1, 2, 3, 4, 6, 8, 12, 16, ..."""
    step = 1
    while step * LEAST_STEPS <= len(record.y):
        yield step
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
    while longest > 1:
        structure = Structure(every, 2, longest)
        starts, total = record.starts(structure, MOST_WINDOWS)
        if total >= every * needed_steps(record, structure):
            break
        longest //= 2
    else:
        return 0
    rows = record.windows(structure, starts[~record.has_spike(structure, starts)])
    gram, n = rows.T @ rows, structure.states(p, m)
    spreads = []
    for delay in range(longest + 1):
        columns = np.r_[: Structure(every, 2, delay).states(p, m), n : len(gram)]
        squares = residual_squares(gram[np.ix_(columns, columns)], len(columns) - p)
        spreads.append(np.log(squares).mean() / 2)
    # Past inputs also filter noise, and then help a little each. A dead time shows as a cliff.
    drops = np.array(spreads[:-2]) - spreads[2:]
    cliffs = np.flatnonzero(drops > max(np.log(NEARLY_AS_GOOD), drops.max() / 2))
    return int(cliffs[-1]) + 1 if len(cliffs) else 0


def _tried(
    record: Record,
    structure: Structure,
    coverage: float,
    box: Array | None,
    smaller: list[Trial],
) -> list[Trial]:
    """The trial of one predictor; none if it lacks data or cannot beat the `smaller` ones."""
    starts, total = record.starts(structure, MOST_WINDOWS)
    if total < structure.every * needed_steps(record, structure):
        return []
    fit = fit_predictor(record, structure, starts, coverage)
    if box is None:
        error = fit.half_widths(coverage)
    elif ((box[0] <= fit.held_out) & (fit.held_out <= box[1])).all(axis=1).mean() >= coverage:
        error = (box[1] - box[0]) / 2
    else:
        return []
    if box is None and any((trial.error <= error).all() for trial in smaller):
        return []
    # Averaging narrows the range of an input that changes quickly, and only that range was tested.
    ranges = np.ptp(record.mean_input(starts, structure.every), axis=0) / 2
    model = stacked_model(fit.coefficients, structure, record.inputs)
    return [Trial(structure, error, *closed_loop_band(model, error, ranges))]


def closed_loop_band(model: Array, error: Array, ranges: Array) -> tuple[Array, float]:
    """The narrowest band under an LQR gain that the inputs can afford, and that gain's effort."""
    n, p = len(model), len(error)
    A, B = model[:, :n], model[:, n:-1] * ranges
    Q, (bold, cautious) = np.diag(np.arange(n) < p).astype(float), _LOG_WEIGHTS
    found = []
    for _ in range(_BISECTIONS):
        middle = (bold + cautious) / 2
        found.append(_under_weight(A, B, Q, 10**middle, error))
        bold, cautious = (bold, middle) if found[-1][1] <= INPUT_SHARE else (middle, cautious)
    affordable = [pair for pair in found if pair[1] <= INPUT_SHARE]
    if not affordable:
        found.append(_under_weight(A, B, Q, 100 * 10**cautious, error))
        return min(found, key=lambda pair: pair[1])
    return min(affordable, key=lambda pair: np.log(pair[0]).sum())


def _under_weight(A: Array, B: Array, Q: Array, weight: float, error: Array) -> tuple[Array, float]:
    """The most that the errors of all steps can add up to, in the outputs and in the inputs."""
    hopeless = np.full(len(error), np.inf), np.inf
    try:
        K = lqr_gain(A, B, Q, weight * np.eye(B.shape[1]))
    except InfeasibleError:
        return hopeless
    responses, power = np.eye(len(A), len(error)) * error, A - B @ K
    for _ in range(_MOST_DOUBLINGS):
        responses, power = np.hstack([responses, power @ responses]), power @ power
        if np.abs(power).max() <= DIED_OUT:
            effort = np.abs(K @ responses).sum(axis=1).max()
            return np.abs(responses[: len(error)]).sum(axis=1), float(effort)
    return hopeless
