"""What a log shows to be wrong with itself, in sentences for errors, warnings and summaries."""

from __future__ import annotations

from collections.abc import Sequence
from statistics import NormalDist

import numpy as np

from ...errors import DataError
from ...numerics.arrays import Array, Indices
from ...numerics.tolerance import LEAST_PREDICTION_ERROR, RESOLVED
from ..trajectory import Trajectory
from .predictor import Fit, box_around, fit_predictor, residual_squares
from .record import Record, Structure
from .selection import MOST_WINDOWS, needed_steps

LOWER_COVERAGES = (0.999, 0.99, 0.98, 0.95)
_HEAVY_TAIL = 0.75  # of what leaving out as many errors of a bell curve would leave of the box
_OVERFITTED = 1.25
_AMPLE_STEPS_PER_UNKNOWN, _AMPLE_STEPS = 10, 200
_UNSEEN_EFFECT = 1.02
_FEW_CHANGES = 3
_UNDER_FEEDBACK, _FEEDBACK_LAGS = 0.5, 4
_EXPLAINED = 0.9
_SAME_AGAIN = 0.02  # of the mean squared difference between unrelated samples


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
    have, need = record.starts(structure)[1], needed_steps(record, structure)
    is_smallest = structure == Structure(1, 1)
    return DataError(
        f"The log is too short: a predictor with every={structure.every} and lags={structure.lags} "
        f"must be checked on at least {need:,} steps without a gap, and there are {have:,}. "
        f"Record for longer{'' if is_smallest else ', or leave every and lags to be chosen'}."
    )


def shortness(record: Record, structure: Structure, fit: Fit, coverage: float) -> str | None:
    """A sentence if the predictor would gain from a longer log."""
    steps = record.starts(structure)[1]
    unknowns = structure.unknowns(record.outputs, record.inputs)
    ratio = (fit.half_widths(coverage) / box_around(fit.fitted, coverage)).max()
    if ratio < _OVERFITTED and steps >= min(_AMPLE_STEPS_PER_UNKNOWN * unknowns, _AMPLE_STEPS):
        return None
    overfit = f", and held-out errors are {ratio:.2g} times the fitted ones"
    return (
        f"The log is too short: it holds {steps:,} steps for {unknowns} coefficients an output"
        f"{overfit if ratio >= _OVERFITTED else ''}. Record several times as long, with inputs "
        "that step across their range."
    )


def outlier_coverages(fit: Fit, coverage: float) -> list[float]:
    """The lower coverages that shrink the box by much more than they would for ordinary noise."""
    count, outputs = fit.held_out.shape

    def bell_curve(share: float) -> float:
        return -NormalDist().inv_cdf(max(1 - share, 1 / count) / outputs / 2)

    now = fit.half_widths(coverage)
    return [
        lower
        for lower in LOWER_COVERAGES
        if lower < coverage
        and (1 - lower) * count >= 1
        and (fit.half_widths(lower) / now).min()
        < _HEAVY_TAIL * bell_curve(lower) / bell_curve(coverage)
    ]


def idle_inputs(record: Record, structure: Structure, fit: Fit, names: Sequence[str]) -> list[str]:
    """A finding on the inputs that changed too seldom or too little to show what they do."""
    gram, size = _gram(record, structure), fit.coefficients.shape[1]
    outputs, first = np.arange(size, len(gram)), record.outputs * structure.lags
    with_all, sentences = _squares(gram, np.arange(size), outputs), []
    for j, name in enumerate(names):
        others = np.delete(np.arange(size), np.arange(first + j, size - 1, record.inputs))
        changes = int((np.abs(np.diff(record.u[:, j])) > 0).sum())
        if changes <= _FEW_CHANGES:
            how = f"it changes only {'once' if changes == 1 else f'{changes} times'}"
        elif (_squares(gram, others, outputs) < _UNSEEN_EFFECT * with_all).all():
            how = "the outputs are predicted just as well without it"
        else:
            continue
        sentences.append(f"The input {name} hardly moves the plant in the log: {how}.")
    remedy = "Record many random steps, large and long enough to stand out from the noise."
    return [" ".join([*sentences, remedy])] if sentences else []


def dependent_inputs(record: Record, structure: Structure, names: Sequence[str]) -> str | None:
    """A sentence if inputs follow from the past, so that the fit may mistake what they do.

    Held-out errors cannot show this, since the held-out inputs follow the same rule.
    """
    p, m = record.outputs, record.inputs
    fine = Structure(1, _FEEDBACK_LAGS)
    gram, n = _gram(record, fine), fine.states(p, m)
    inputs, past = np.arange(n, n + m), np.append(np.arange(n), n + m)
    reacting = _squares(gram, past, inputs) < _UNDER_FEEDBACK * _squares(
        gram, past[p * fine.lags :], inputs
    )
    # At the log's own step the input is known before the noise that it could be mistaken for.
    reacting &= structure.every > 1 and gram[n + m, n + m] >= needed_steps(record, fine)
    gram, n = _gram(record, structure), structure.states(p, m)
    inputs, past = np.arange(n, n + m), np.append(np.arange(n), n + m)
    foreseen = _squares(gram, past, inputs) < RESOLVED * _squares(gram, past[-1:], inputs)
    if not (reacting | foreseen).any():
        return None
    culprits = ", ".join(name for name, bad in zip(names, reacting | foreseen, strict=True) if bad)
    advice = "Held-out errors cannot show that, so record with random steps added to it."
    if not reacting.any():
        return (
            f"In the log, {culprits} follows from the past by a fixed rule, so the predictor may "
            f"mistake its effect. {advice}"
        )
    return (
        f"In the log, much of {culprits} follows from the outputs up to the same row. If each row "
        "holds the outputs after its input has acted, pass Trajectory(log.x[:-1], log.u[1:]). If "
        f"the rig was under feedback, the predictor may mistake the input's effect. {advice}"
    )


def repeating_inputs(record: Record, structure: Structure, names: Sequence[str]) -> str | None:
    """A sentence if an input repeats so soon that the predictor can learn its pattern.

    In a maximum-length sequence, a product of two inputs is a much earlier input. So what is not
    linear in the plant passes for a dead time, in the held-out blocks too.
    """
    longest = np.diff(record.firsts).argmax()
    inputs = record.u[record.firsts[longest] : record.firsts[longest + 1]][: 2 * MOST_WINDOWS]
    ample = _AMPLE_STEPS_PER_UNKNOWN * structure.unknowns(record.outputs, record.inputs)
    for name, signal in zip(names, inputs.T, strict=True):
        period = _period(np.nan_to_num(signal))
        if period and (structure.delay or period < ample * structure.every):
            doubted = "its dead time may be false, and " if structure.delay else ""
            return (
                f"In the log, {name} repeats every {period:,} samples, so the held-out errors test "
                f"the predictor on no new input: {doubted}its box may be too small. Record random "
                "steps that do not repeat."
            )
    return None


def _period(signal: Array) -> int | None:
    """The first shift, up to half the signal's length, at which it is the same again."""
    centered, count = signal - signal.mean(), len(signal)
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
        if _has_enough(record, structure):
            return predicts_better(record, structure, Structure(1, 1), 1.0)
    return False


def predicts_better(record: Record, longer: Structure, shorter: Structure, coverage: float) -> bool:
    """Whether the longer past clearly lowers the held-out errors of some output."""
    if not _has_enough(record, longer):
        return False
    starts = record.starts(longer, MOST_WINDOWS)[0]
    fits = (fit_predictor(record, each, starts, coverage) for each in (shorter, longer))
    before, after = (np.sqrt((fit.held_out**2).mean(axis=0)) for fit in fits)
    gains = (after + LEAST_PREDICTION_ERROR) / (before + LEAST_PREDICTION_ERROR)
    return bool(gains.min() < _EXPLAINED)


def _has_enough(record: Record, structure: Structure) -> bool:
    return record.starts(structure)[1] >= needed_steps(record, structure)


def _gram(record: Record, structure: Structure) -> Array:
    starts = record.starts(structure, MOST_WINDOWS)[0]
    rows = record.windows(structure, starts[~record.has_spike(structure, starts)])
    return rows.T @ rows


def _squares(gram: Array, given: Indices, wanted: Indices) -> Array:
    columns = np.append(given, wanted)
    return residual_squares(gram[np.ix_(columns, columns)], len(given))
