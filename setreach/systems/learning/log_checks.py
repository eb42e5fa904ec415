"""What a log shows to be wrong with itself, in sentences for errors, warnings and summaries."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from ...errors import DataError
from ...numerics.arrays import Array
from ...numerics.tolerance import LEAST_PREDICTION_ERROR, RESOLVED
from ..trajectory import Trajectory
from .arx import (
    AMPLE_STEPS_PER_UNKNOWN,
    MOST_WINDOWS,
    ArxModel,
    Fit,
    Record,
    Structure,
    box_around,
    fit_all_samples,
    fit_predictor,
    residual_squares,
)

_LOWER_COVERAGES = (0.999, 0.99, 0.98, 0.95)
_HEAVY_TAIL = 0.75  # the box shrinks to this share of what it would for Gaussian errors
_OVERFITTED = 1.25  # held-out errors over fitted ones
_AMPLE_STEPS = 200
_UNSEEN_EFFECT = 1.02  # the residual sum of squares without an input, over that with it
_FEW_CHANGES = 3
# Under feedback, this many past outputs leave at most this share of an input's unexplained part.
_FEEDBACK_LAGS, _UNDER_FEEDBACK = 4, 0.5
_EXPLAINED = 0.9  # the held-out errors with a longer past, over those with the shorter
_SAME_AGAIN = 0.02  # of the mean squared difference between unrelated samples


def findings(arx: ArxModel) -> list[str]:
    """What is wrong with the logs, as far as they show it by themselves."""
    return idle_inputs(arx) + short_log(arx) + outliers(arx) + cautions(arx)


def cautions(arx: ArxModel) -> list[str]:
    """What the inputs of the logs may hide from the held-out errors."""
    return _dependent_inputs(arx) + _repeating_inputs(arx)


def listed(names: Sequence[str], sizes: Array) -> str:
    """Half-widths with their signals: "±0.3 on T1 and ±0.4 on T2"."""
    parts = [f"±{size:.3g} on {name}" for name, size in zip(names, sizes, strict=True)]
    return " and ".join(filter(None, [", ".join(parts[:-1]), parts[-1]]))


def require_movement(record: Record, outputs: Sequence[str], inputs: Sequence[str]) -> None:
    """Refuse logs from which no predictor could tell what an input does."""
    u = record.u[~np.isnan(record.u).any(axis=1)]
    if not len(u) or not record.samples:
        raise DataError(
            "Every sample of the logs lacks an output or an input: leave out the empty signal."
        )
    for names, radius, remedy in (
        (inputs, record.u_radius, "vary it in random steps across its range, or leave it out"),
        (outputs, record.y_radius, "check its sensor, move the inputs further, or leave it out"),
    ):
        if still := [name for name, size in zip(names, radius, strict=True) if not size]:
            raise DataError(f"{', '.join(still)} never moved in the logs: {remedy}.")
    spreads, axes = np.linalg.eigh(np.atleast_2d(np.corrcoef(u.T)))
    if spreads[0] < LEAST_PREDICTION_ERROR and len(u) > len(inputs):
        tied = [name for name, part in zip(inputs, axes[:, 0], strict=True) if abs(part) > 0.01]
        raise DataError(
            f"{', '.join(tied)} moved only together, so their effects cannot be told apart: vary "
            "each at its own random times, or pass only one of them."
        )


def too_few_samples(record: Record, structure: Structure) -> DataError:
    """The error for logs that cannot support even this, the smallest predictor asked for."""
    have = record.steps(structure)
    need = record.needed_steps(structure)
    is_smallest = structure == Structure(1, 1)
    return DataError(
        f"The log is too short: a predictor with every={structure.every} and lags={structure.lags} "
        f"must be checked on at least {need:,} steps without a gap, and there are {have:,}. "
        f"Record for longer{'' if is_smallest else ', or leave every and lags to be chosen'}."
    )


def short_log(arx: ArxModel) -> list[str]:
    """A sentence if the predictor would gain from a longer log."""
    record, structure, fit, coverage = arx.record, arx.structure, arx.fit, arx.coverage
    steps = record.steps(structure)
    unknowns = structure.unknowns(record.outputs, record.inputs)
    ratio = (fit.half_widths(coverage) / box_around(fit.fitted, coverage)).max()
    if ratio < _OVERFITTED and steps >= min(AMPLE_STEPS_PER_UNKNOWN * unknowns, _AMPLE_STEPS):
        return []
    overfit = f", and held-out errors are {ratio:.2g} times the fitted ones"
    return [
        f"The log is too short: it holds {steps:,} steps for {unknowns} coefficients an output"
        f"{overfit if ratio >= _OVERFITTED else ''}. Record several times as long, with inputs "
        "that step across their range."
    ]


def outliers(arx: ArxModel) -> list[str]:
    """A sentence if a few errors lie far beyond the rest."""
    structure, fit = arx.structure, arx.fit
    if _coverage_without_outliers(fit, arx.coverage) is None:
        # One spike can force a long step, and is then in so many windows that it looks ordinary.
        structure = arx.shortest_tried
        fit = fit_all_samples(arx.record, structure, arx.coverage)
    if (lower := _coverage_without_outliers(fit, arx.coverage)) is None:
        return []
    radius = fit.half_widths(lower) * arx.record.y_radius
    return [
        f"A few outliers set the size of the box: at every={structure.every}, coverage={lower:g} "
        f"shrinks it to {listed(arx.logs[0].state_names, radius)}."
    ]


def _coverage_without_outliers(fit: Fit, coverage: float) -> float | None:
    """The highest coverage that shrinks the box by much more than it would for Gaussian noise."""
    count, outputs = fit.held_out.shape

    def gaussian_quantile(share: float) -> float:
        return -NormalDist().inv_cdf(max(1 - share, 1 / count) / outputs / 2)

    for lower in _LOWER_COVERAGES:
        if lower < coverage and (1 - lower) * count >= 1:
            shrinkage = (fit.half_widths(lower) / fit.half_widths(coverage)).min()
            if shrinkage < _HEAVY_TAIL * gaussian_quantile(lower) / gaussian_quantile(coverage):
                return lower
    return None


def idle_inputs(arx: ArxModel) -> list[str]:
    """A finding on the inputs that changed too seldom or too little to show what they do."""
    record = arx.record
    gram = record.gram(arx.structure)
    size = arx.coefficients.shape[1]
    outputs = np.arange(size, len(gram))
    first = record.outputs * arx.structure.lags
    with_all = residual_squares(gram, np.arange(size), outputs)
    sentences = []
    for j, name in enumerate(arx.logs[0].input_names):
        others = np.delete(np.arange(size), np.arange(first + j, size - 1, record.inputs))
        changes = int((np.abs(np.diff(record.u[:, j])) > 0).sum())
        if changes <= _FEW_CHANGES:
            how = f"it changes only {'once' if changes == 1 else f'{changes} times'}"
        elif (residual_squares(gram, others, outputs) < _UNSEEN_EFFECT * with_all).all():
            how = "the outputs are predicted just as well without it"
        else:
            continue
        sentences.append(f"The input {name} hardly moves the plant in the log: {how}.")
    remedy = "Record many random steps, large and long enough to stand out from the noise."
    return [" ".join([*sentences, remedy])] if sentences else []


def _dependent_inputs(arx: ArxModel) -> list[str]:
    """A sentence if inputs follow from the past, so that the fit may mistake what they do.

    Held-out errors cannot show this, since the held-out inputs follow the same rule.
    """
    record = arx.record
    structure = arx.structure
    names = arx.logs[0].input_names
    p, m = record.outputs, record.inputs

    def unexplained(window: Structure, first: int) -> Array:
        """Of the present input, given a constant and the stacked state from entry `first` on."""
        n = window.states(p, m)
        return residual_squares(grams[window], np.r_[first:n, n + m], np.arange(n, n + m))

    fine = Structure(1, _FEEDBACK_LAGS)
    grams = {window: record.gram(window) for window in (fine, structure)}
    reacting = unexplained(fine, 0) < _UNDER_FEEDBACK * unexplained(fine, p * fine.lags)
    count = grams[fine][-p - 1, -p - 1]  # the column of ones counts the windows
    # At the log's own step the input is known before the noise that it could be mistaken for.
    reacting &= structure.every > 1 and count >= record.needed_steps(fine)
    foreseen = unexplained(structure, 0) < RESOLVED * unexplained(structure, structure.states(p, m))
    reacting &= ~record.is_measured
    foreseen &= ~record.is_measured
    if not (reacting | foreseen).any():
        return []
    culprits = ", ".join(name for name, bad in zip(names, reacting | foreseen, strict=True) if bad)
    advice = "Held-out errors cannot show that, so record with random steps added to it."
    if not reacting.any():
        return [
            f"In the log, {culprits} follows from the past by a fixed rule, so the predictor may "
            f"mistake its effect. {advice}"
        ]
    return [
        f"In the log, much of {culprits} follows from the outputs up to the same row. If each row "
        "holds the outputs after its input has acted, pass Trajectory(log.x[:-1], log.u[1:]). If "
        f"the rig was under feedback, the predictor may mistake the input's effect. {advice}"
    ]


def _repeating_inputs(arx: ArxModel) -> list[str]:
    """A sentence if an input repeats so soon that the predictor can learn its pattern.

    In a maximum-length sequence, a product of two inputs is a much earlier input. So what is not
    linear in the plant passes for a dead time, in the held-out blocks too.
    """
    record, structure = arx.record, arx.structure
    longest = np.diff(record.firsts).argmax()
    inputs = record.u[record.firsts[longest] : record.firsts[longest + 1]][: 2 * MOST_WINDOWS]
    ample = AMPLE_STEPS_PER_UNKNOWN * structure.unknowns(record.outputs, record.inputs)
    for j in np.flatnonzero(~record.is_measured):
        name = arx.logs[0].input_names[j]
        period = _period(np.nan_to_num(inputs[:, j]))
        if period and (structure.delay or period < ample * structure.every):
            doubted = "its dead time may be false, and " if structure.delay else ""
            return [
                f"In the log, {name} repeats every {period:,} samples, so the held-out errors test "
                f"the predictor on no new input: {doubted}its box may be too small. Record random "
                "steps that do not repeat."
            ]
    return []


def _period(signal: Array) -> int | None:
    """The first shift, up to half the signal's length, at which it is the same again."""
    centered = signal - signal.mean()
    count = len(signal)
    shifts = np.arange(1, count // 2)
    products = np.fft.irfft(np.abs(np.fft.rfft(centered, 2 * count)) ** 2)[shifts]
    squares = np.cumsum(centered**2)
    unrelated = squares[-1 - shifts] + squares[-1] - squares[shifts - 1]
    differences = unrelated - 2 * products
    # A slow signal is nearly the same after any small shift, so it must first have differed.
    has_differed = np.maximum.accumulate(differences > unrelated / 2)
    again = np.flatnonzero(has_differed & (differences < _SAME_AGAIN * unrelated))
    near = again[again <= 1.5 * again[0]] if len(again) else again
    return int(shifts[near[differences[near].argmin()]]) if len(near) else None


def past_explains_residuals(logs: Sequence[Trajectory]) -> bool:
    """Whether earlier samples predict the next one clearly better than the present one alone."""
    record = Record(logs)
    for structure in (Structure(1, 4), Structure(1, 2)):
        if record.is_long_enough(structure):
            return _predicts_better(record, structure, Structure(1, 1))
    return False


def _predicts_better(record: Record, longer: Structure, shorter: Structure) -> bool:
    """Whether the longer past clearly lowers the held-out errors of some output."""
    starts = record.starts(longer, MOST_WINDOWS)
    fits = (fit_predictor(record, each, starts, 1.0) for each in (shorter, longer))
    before, after = (np.sqrt((fit.held_out**2).mean(axis=0)) for fit in fits)
    gains = (after + LEAST_PREDICTION_ERROR) / (before + LEAST_PREDICTION_ERROR)
    return bool(gains.min() < _EXPLAINED)
