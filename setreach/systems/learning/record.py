"""Logs of outputs and inputs as one record, from which windows of any step and length are cut."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...numerics.arrays import Array, Indices, Mask
from ..trajectory import Trajectory

STEPS_PER_UNKNOWN, LEAST_STEPS = 3, 20
"""A predictor is tried only if the logs hold this many steps that do not overlap."""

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

    def __init__(self, logs: Sequence[Trajectory]) -> None:
        self.outputs = logs[0].n_states
        self.inputs = logs[0].n_inputs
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
        """The input, averaged over the step that begins at each of `starts`."""
        if every == 1:
            return self.u[starts]
        return (self._u_sums[starts + every] - self._u_sums[starts]) / every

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
