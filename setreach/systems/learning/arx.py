"""The least-squares ARX predictor of the next outputs, and its cross-validated errors."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...numerics.arrays import Array, Indices, Mask, chunks
from ...numerics.tolerance import LEAST_PREDICTION_ERROR, NEGLIGIBLE, RELATIVE
from ...runtime import limits
from ...runtime.budget import Progress, check_budget
from ...sets import Zonotope
from ..trajectory import Trajectory

BLOCKS = 5
"""The log is cut into this many blocks of time, and each is predicted by a fit to the others."""


@dataclass(eq=False)
class ArxModel:
    """What an `InputOutputSystem` has learnt, with the logs that it rests on."""

    logs: tuple[Trajectory, ...]
    structure: Structure
    coefficients: Array
    """One row for each output, which multiplies [stacked state, present input, 1], as logged."""
    error: Zonotope
    coverage: float
    table: Array
    """One row [every, lags, delay, effort, errors, bands] for each step that the search tried."""
    measured: tuple[int, ...] = ()
    """The numbers of the inputs that are not steered."""
    is_chosen_freely: bool = False
    """Whether it is known that the user fixed none of the step, the lags, the delay and the box."""

    @cached_property
    def record(self) -> Record:
        return Record(self.logs, self.measured)

    @cached_property
    def fit(self) -> Fit:
        return fit_all_samples(self.record, self.structure, self.coverage)

    def __getstate__(self) -> dict[str, Any]:
        # These are several times the logs, and are quickly found again.
        return {k: v for k, v in self.__dict__.items() if k not in ("record", "fit")}

    @property
    def shortest_tried(self) -> Structure:
        """The best predictor of the shortest step."""
        return Structure(*map(int, self.table[0, :3]))

    def errors(self, record: Record, starts: Indices) -> Array:
        """The prediction errors on any record, in the outputs' own units."""
        center, radius = record.scales(self.structure)
        slopes = self.coefficients[:, :-1]
        size = self.coefficients.shape[1]
        constant = self.coefficients[:, -1] + slopes @ center - record.y_center
        scaled = np.column_stack([slopes * radius, constant])
        errors = np.empty((len(starts), record.outputs))
        for part in chunks(len(starts), size):
            rows = record.windows(self.structure, starts[part])
            errors[part] = rows[:, size:] * record.y_radius - rows[:, :size] @ scaled.T
        return errors

    def steady_input(self, y: Array, given: Array) -> Array:
        """The input under which `y` is nearest to rest, measured in the logged ranges.

        Only the entries that are NaN in `given` are chosen.
        """
        record = self.record
        p, m = record.outputs, record.inputs
        on_outputs, on_inputs = np.split(self.coefficients[:, :-1], [p * self.structure.lags], 1)
        a = on_outputs.reshape(p, -1, p).sum(axis=1)
        b = on_inputs.reshape(p, -1, m).sum(axis=1)
        is_free = np.isnan(given)
        start = np.where(is_free, record.u_center, given)
        drift = a @ y + b @ start + self.coefficients[:, -1] - y
        effect = b * record.u_radius * is_free / record.y_radius[:, None]
        change = np.linalg.lstsq(effect, -drift / record.y_radius, RELATIVE)[0]
        return np.asarray(start + record.u_radius * is_free * change, dtype=float)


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


def fit_all_samples(record: Record, structure: Structure, coverage: float) -> Fit:
    starts = record.starts(structure)
    limits.require("entries", len(starts) * record.outputs, "These errors", "pass a shorter log")
    with Progress("Fitting the predictor", None, False, unit="fit", cheaper="pass fewer lags"):
        return fit_predictor(record, structure, starts, coverage)


def fit_predictor(record: Record, structure: Structure, starts: Indices, coverage: float) -> Fit:
    """Fit the windows at `starts`. Memory beyond the errors does not grow with their number.

    Where the box may leave errors out, windows with a spike do not enter the fit, since one wild
    regressor can pull least squares anywhere. Their errors still count.
    """
    size = structure.unknowns(record.outputs, record.inputs)
    width = size + record.outputs
    skips_spikes = coverage < 1 and record.spikes.any()

    def windows(first: int, last: int) -> Iterator[tuple[slice, Array]]:
        for chunk in chunks(last - first, width):
            check_budget()
            part = slice(first + chunk.start, min(first + chunk.stop, last))
            yield part, record.windows(structure, starts[part])

    def gram(first: int, last: int) -> Array:
        total = np.zeros((width, width))
        for part, rows in windows(first, last):
            kept = rows[~record.has_spike(structure, starts[part])] if skips_spikes else rows
            total += kept.T @ kept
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
        for part, rows in windows(first, last):
            fitted[part] = rows[:, size:] - rows[:, :size] @ coefficients.T
            held_out[part] = rows[:, size:] - rows[:, :size] @ without.T
    return Fit(starts, coefficients, fitted, held_out)


def least_squares(gram: Array, size: int) -> Array:
    """The regression of a matrix's later columns on its first `size`, from its Gram matrix.

    Without noise, more lags than the plant needs are exactly collinear. A tiny ridge then picks
    the smallest of the equally good answers.
    """
    ridge = NEGLIGIBLE * max(gram.diagonal()[:size].max(), 1.0) * np.eye(size)
    return np.asarray(np.linalg.solve(gram[:size, :size] + ridge, gram[:size, size:]).T, float)


def residual_squares(gram: Array, given: Indices, wanted: Indices) -> Array:
    """The residual sum of squares of each `wanted` column, regressed on the `given`; never zero."""
    columns = np.append(given, wanted)
    size = len(given)
    gram = gram[np.ix_(columns, columns)]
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


def share_in_box(errors: Array, lower: Array, upper: Array) -> float:
    """The share of the rows that lie in the box."""
    return float(((lower <= errors) & (errors <= upper)).all(axis=1).mean())


def in_logged_units(coefficients: Array, record: Record, structure: Structure) -> Array:
    """The predictor for signals as they were logged, from that for the record's scaled ones."""
    center, radius = record.scales(structure)
    slopes = record.y_radius[:, None] * coefficients[:, :-1] / radius
    constant = record.y_center + record.y_radius * coefficients[:, -1] - slopes @ center
    return np.column_stack([slopes, constant])


def stacked_model(coefficients: Array, structure: Structure, inputs: int) -> Array:
    """[A B offset] of the stacked state: the predictor, and below it a shift into the past."""
    outputs = len(coefficients)
    n = structure.states(outputs, inputs)
    first_input = outputs * structure.lags
    model = np.zeros((n, n + inputs + 1))
    model[:outputs] = coefficients
    model[outputs:first_input, : first_input - outputs] = np.eye(first_input - outputs)
    if structure.past_inputs:
        model[first_input : first_input + inputs, n : n + inputs] = np.eye(inputs)
        model[first_input + inputs :, first_input : n - inputs] = np.eye(n - inputs - first_input)
    return model


# The logs as one record, from which windows of any step and length are cut


STEPS_PER_UNKNOWN, LEAST_STEPS = 3, 20
"""A predictor is tried only if the logs hold this many steps that do not overlap."""

AMPLE_STEPS_PER_UNKNOWN = 10

MOST_WINDOWS = 10_000
"""The search looks at no more of a long log. The chosen predictor is then fitted to all of it."""

# A spike differs from the median of its neighbours by this multiple of this quantile of the
# signal's changes from sample to sample.
_SPIKE_HEIGHT, _LARGER_MOVES = 5.0, 0.9


class Structure(NamedTuple):
    """What a predictor looks at. Its regressor is [stacked state, present input, 1].

    The stacked state holds the last `lags` outputs and then the ``lags + delay - 1`` inputs before
    the present one, each newest first.
    """

    every: int
    lags: int
    delay: int = 0

    @property
    def past_inputs(self) -> int:
        return self.lags + self.delay - 1

    def states(self, outputs: int, inputs: int) -> int:
        return outputs * self.lags + inputs * self.past_inputs

    def unknowns(self, outputs: int, inputs: int) -> int:
        """The number of coefficients for each output."""
        return self.states(outputs, inputs) + inputs + 1


class Record:
    """The logs end to end, with a gap between each two, and with every signal scaled to [-1, 1].

    All that is learnt is learnt in these coordinates, so neither units nor offsets matter.
    """

    def __init__(self, logs: Sequence[Trajectory], measured: Sequence[int] = ()) -> None:
        self.outputs = logs[0].n_states
        self.inputs = logs[0].n_inputs
        self.is_measured: Mask = np.isin(np.arange(self.inputs), measured)
        self.firsts: Indices = np.cumsum([0, *(len(log.x) + 1 for log in logs)])
        """The row at which each log begins, and then the number of rows."""
        y, u = (np.full((self.firsts[-1], size), np.nan) for size in (self.outputs, self.inputs))
        for first, log in zip(self.firsts, logs, strict=False):
            y[first : first + len(log.x)] = log.x
            u[first : first + len(log.x) - 1] = log.u[: len(log.x) - 1]
        self._has_y, has_u = (np.asarray(~np.isnan(part).any(axis=1)) for part in (y, u))
        self.samples = int(self._has_y.sum())
        spacings = np.diff(np.flatnonzero(self._has_y))
        self.period = int(np.bincount(spacings).argmax()) if len(spacings) else 1
        """The usual number of rows from one sample of the outputs to the next."""
        self.spikes: Mask = np.zeros(len(y), dtype=bool)
        """The samples at which some output jumps away and straight back."""
        for signal in y.T:
            self.spikes[self._has_y] |= _spikes(signal[self._has_y])
        self.y_center, self.y_radius = _center_and_radius(y[self._has_y & ~self.spikes])
        self.u_center, self.u_radius = _center_and_radius(u[has_u])
        self.y: Array = (y - self.y_center) / np.where(self.y_radius > 0, self.y_radius, 1.0)
        self.u: Array = (u - self.u_center) / np.where(self.u_radius > 0, self.u_radius, 1.0)
        self._u_sums = np.pad(np.cumsum(np.nan_to_num(self.u), axis=0), [(1, 0), (0, 0)])
        self._u_gaps = np.append(0, np.cumsum(~has_u))

    @property
    def y_bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest value of each output in the logs, spikes aside."""
        return self.y_center - self.y_radius, self.y_center + self.y_radius

    @property
    def u_bounds(self) -> tuple[Array, Array]:
        """The lowest and the highest value of each input in the logs."""
        return self.u_center - self.u_radius, self.u_center + self.u_radius

    def starts(self, structure: Structure, most: int | None = None) -> Indices:
        """The samples from which a prediction can be made and checked.

        Every sample counts, and not only each step's first. A window may pass over a missing output
        that it does not use, but not over a missing input. `most` thins the samples out at random.
        """
        every = structure.every
        before = structure.every * structure.past_inputs
        count = len(self.y) - before - every
        if count <= 0:
            return np.zeros(0, dtype=np.intp)
        whole = self._u_gaps[:count] == self._u_gaps[before + every :][:count]
        for lag in range(-1, structure.lags):
            whole &= self._has_y[before - lag * every :][:count]
        starts = before + np.flatnonzero(whole)
        if most is None or len(starts) <= most:
            return starts
        # An even stride could fall in step with an input that changes at regular times.
        places = (np.arange(most) + np.random.default_rng(0).random(most)) * len(starts) / most
        return starts[places.astype(np.intp)]

    def steps(self, structure: Structure) -> int:
        """How many steps that do not overlap the `starts` amount to."""
        return int(np.count_nonzero(np.diff(self.starts(structure) // structure.every, prepend=-1)))

    def needed_steps(self, structure: Structure) -> int:
        return max(LEAST_STEPS, STEPS_PER_UNKNOWN * structure.unknowns(self.outputs, self.inputs))

    def is_long_enough(self, structure: Structure) -> bool:
        return self.steps(structure) >= self.needed_steps(structure)

    def mean_input(self, starts: Indices, every: int) -> Array:
        """The input, averaged over the step that begins at each of `starts`.

        Of a measured input it is the first sample, since a loop sees no other.
        """
        if every == 1:
            return self.u[starts]
        means = (self._u_sums[starts + every] - self._u_sums[starts]) / every
        if self.is_measured.any():
            means[:, self.is_measured] = self.u[starts][:, self.is_measured]
        return means

    def windows(self, structure: Structure, starts: Indices) -> Array:
        """One row [stacked state, present input, 1, next outputs] for each of `starts`."""
        every = structure.every
        outputs = [self.y.take(starts - lag * every, axis=0) for lag in range(structure.lags)]
        order = [*range(1, structure.past_inputs + 1), 0]
        inputs = [self.mean_input(starts - lag * every, every) for lag in order]
        return np.hstack([*outputs, *inputs, np.ones((len(starts), 1)), self.y[starts + every]])

    def gram(self, structure: Structure) -> Array:
        """The Gram matrix of up to `MOST_WINDOWS` windows, without those that use a spike."""
        starts = self.starts(structure, MOST_WINDOWS)
        rows = self.windows(structure, starts[~self.has_spike(structure, starts)])
        return rows.T @ rows

    def has_spike(self, structure: Structure, starts: Indices) -> Mask:
        """Whether each window uses a spike."""
        lags = range(-1, structure.lags)
        return np.asarray(np.any([self.spikes[starts - lag * structure.every] for lag in lags], 0))

    def scales(self, structure: Structure) -> tuple[Array, Array]:
        """The centre and the radius of each signal in [stacked state, present input]."""
        counts = structure.lags, structure.past_inputs + 1
        center = np.append(np.tile(self.y_center, counts[0]), np.tile(self.u_center, counts[1]))
        radius = np.append(np.tile(self.y_radius, counts[0]), np.tile(self.u_radius, counts[1]))
        return center, radius


def _center_and_radius(values: Array) -> tuple[Array, Array]:
    if not len(values):
        return np.zeros(values.shape[1]), np.zeros(values.shape[1])
    lower = values.min(axis=0) / 2
    upper = values.max(axis=0) / 2
    return lower + upper, upper - lower


def _spikes(signal: Array) -> Mask:
    moves = np.abs(np.diff(signal))
    if not moves.any():
        return np.zeros(len(signal), dtype=bool)
    neighbours = sliding_window_view(np.pad(signal, 2, mode="reflect"), 5)
    height = np.abs(signal - np.sort(neighbours, axis=1)[:, 2])
    # A quantised signal moves in whole counts, so a whole multiple would be decided by round-off.
    least = (_SPIKE_HEIGHT + 0.01) * np.quantile(moves[moves > 0], _LARGER_MOVES, method="lower")
    return np.asarray(height > least)
