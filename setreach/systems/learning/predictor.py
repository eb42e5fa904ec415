"""The least-squares predictor of the next outputs, and its errors on samples that it never saw."""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from ...numerics.arrays import Array, Indices, chunks
from ...numerics.budget import check_budget
from ...numerics.tolerance import LEAST_PREDICTION_ERROR, NEGLIGIBLE
from .record import Record, Structure

BLOCKS = 5
"""The log is cut into this many blocks of time, and each is predicted by a fit to the others."""


class Fit(NamedTuple):
    """A predictor and its errors, in the coordinates of the record."""

    starts: Indices
    coefficients: Array
    """One row for each output, which multiplies [stacked state, present input, 1]."""
    fitted: Array
    """The errors of `coefficients`, one row for each of `starts`."""
    held_out: Array
    """The errors of the predictors that were fitted without each row's block."""

    def half_widths(self, coverage: float) -> Array:
        """A box that holds this share of both kinds of error."""
        return np.maximum(box_around(self.held_out, coverage), box_around(self.fitted, coverage))


def fit_predictor(record: Record, structure: Structure, starts: Indices, coverage: float) -> Fit:
    """Fit the windows at `starts`. Memory beyond the errors does not grow with their number.

    Where the box may leave errors out, windows with a spike do not enter the fit, since one wild
    regressor can pull least squares anywhere. Their errors still count.
    """
    size = structure.unknowns(record.outputs, record.inputs)
    width = size + record.outputs
    skips_spikes = coverage < 1 and record.spikes.any()
    kept = record.windows(structure, starts) if len(chunks(len(starts), width)) == 1 else None

    def parts(first: int, last: int) -> list[slice]:
        pieces = chunks(last - first, width)
        return [slice(first + part.start, min(first + part.stop, last)) for part in pieces]

    def windows(part: slice) -> Array:
        check_budget()
        return record.windows(structure, starts[part]) if kept is None else kept[part]

    def gram(first: int, last: int) -> Array:
        total = np.zeros((width, width))
        for part in parts(first, last):
            rows = windows(part)
            rows = rows[~record.has_spike(structure, starts[part])] if skips_spikes else rows
            total += rows.T @ rows
        return total

    blocks = list(pairwise(len(starts) * i // BLOCKS for i in range(BLOCKS + 1)))
    grams = [gram(*block) for block in blocks]
    whole = np.sum(grams, axis=0)
    coefficients = least_squares(whole, size)
    fitted, held_out = np.empty((2, len(starts), record.outputs))
    for (first, last), own in zip(blocks, grams, strict=True):
        # Steps that overlap the block share its disturbances, so they are left out with it.
        before = int(np.searchsorted(starts, starts[first] - structure.every))
        after = int(np.searchsorted(starts, starts[last - 1] + structure.every, side="right"))
        without = least_squares(whole - own - gram(before, first) - gram(last, after), size)
        for part in parts(first, last):
            rows = windows(part)
            fitted[part] = rows[:, size:] - rows[:, :size] @ coefficients.T
            held_out[part] = rows[:, size:] - rows[:, :size] @ without.T
    return Fit(starts, coefficients, fitted, held_out)


def least_squares(gram: Array, size: int) -> Array:
    """The rows that best give the later columns of a matrix from its first `size`, by its Gram.

    Without noise, more lags than the plant needs are exactly collinear. A trace of ridge then picks
    the smallest of the equally good answers.
    """
    ridge = NEGLIGIBLE * max(gram.diagonal()[:size].max(), 1.0) * np.eye(size)
    return np.asarray(np.linalg.solve(gram[:size, :size] + ridge, gram[:size, size:]).T, float)


def residual_squares(gram: Array, size: int) -> Array:
    """For each later column, the sum of the squares that `least_squares` leaves; never zero."""
    left = np.diag(gram[size:, size:] - least_squares(gram, size) @ gram[:size, size:])
    return np.maximum(left, LEAST_PREDICTION_ERROR**2 * max(gram.diagonal().max(), 1.0))


def box_around(errors: Array, coverage: float) -> Array:
    """The half-widths of a box about 0 that holds this share of the rows, in all outputs."""
    sizes = np.abs(errors)
    if coverage == 1:
        widths = sizes.max(axis=0)
    else:
        shape = np.quantile(sizes, coverage, axis=0, method="higher") + LEAST_PREDICTION_ERROR
        widths = shape * np.quantile((sizes / shape).max(axis=1), coverage, method="higher")
    return np.asarray(widths + LEAST_PREDICTION_ERROR)


def stacked_model(coefficients: Array, structure: Structure, inputs: int) -> Array:
    """[A B offset] of the stacked state: the predictor, and below it a shift into the past."""
    outputs = len(coefficients)
    n, first_input = structure.states(outputs, inputs), outputs * structure.lags
    model = np.zeros((n, n + inputs + 1))
    model[:outputs] = coefficients
    model[outputs:first_input, : first_input - outputs] = np.eye(first_input - outputs)
    if structure.past_inputs:
        model[first_input : first_input + inputs, n : n + inputs] = np.eye(inputs)
        model[first_input + inputs :, first_input : n - inputs] = np.eye(n - inputs - first_input)
    return model
