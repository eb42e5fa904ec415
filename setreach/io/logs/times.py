"""Finding, from the times of a log, the rows that do not follow one step after the row above."""

from __future__ import annotations

import math
import re
import warnings
from typing import Any

import numpy as np

from ...errors import DataError
from ...numerics.arrays import Array
from .cells import UnreadableCell, are_packed_dates, read_stamps
from .request import RATE_SLACK, STEP_SLACK, Breaks, Signals
from .table import SAMPLE_ROWS

_JITTER = 0.05
"""The share of a step by which steps may vary without a warning."""
_MOST_LOST = 20
"""Up to this many missing samples count as lost from one recording. More begin a new one."""
_COARSE_SHARE = 0.25
"""If this share of the rows repeats the time above it, the clock may be slower than the samples."""


def find_breaks(states: Signals, inputs: Signals, source: str, notes: list[str]) -> Breaks:
    """Where no transition may join two rows. Whatever the times show is added to `notes`."""
    restarts: Breaks = dict.fromkeys(states.restarts)
    if states.times is None or len(states.times) < 2:
        return restarts
    steps = np.diff(states.times)
    # A step into another recording, or to a row with no readings, is no transition in any case.
    is_blank = np.asarray(np.isnan(states.values[: len(states.times)]).all(axis=1))
    counts = ~(is_blank[:-1] | is_blank[1:])
    counts[[row - 1 for row in states.restarts if row <= len(steps)]] = False
    if not counts.any():
        return restarts
    log = _Steps(steps, counts, states, source, notes)
    log.refuse_packed_clock(states.times)
    if log.has_coarse_clock(inputs):
        return log.breaks_on_coarse_clock() | restarts
    return log.breaks() | restarts


class _Steps:
    """The time from each row to the next. Only the steps marked in `counts` are judged."""

    def __init__(
        self, steps: Array, counts: Any, states: Signals, source: str, notes: list[str]
    ) -> None:
        self._steps = steps
        self._counts = counts
        self._states = states
        self._source = source
        self._notes = notes
        forward = steps[counts & (steps > 0)]
        if (steps[counts] < 0).sum() > len(forward):
            raise DataError(
                f"{source}: the times run backwards. Check that they are the right column; if "
                "the newest sample is at the top, sort the rows by time."
            )
        if not len(forward):
            raise DataError(
                f"{source}: the times never advance. Check that they are the right column. If the "
                "date and the clock are apart, read_log takes both, as in time=['Date', 'Time']."
            )
        # Of two middle values the lower is taken, since pauses make steps longer.
        self._usual = float(np.quantile(forward, 0.5, method="lower"))
        self._is_usual = self._are_within(steps, STEP_SLACK)

    def refuse_packed_clock(self, times: Array) -> None:
        """A clock without colons jumps from 93059 to 93100, which would pass for a pause."""
        if self._states.is_in_seconds or (times < 10_000).any() or (times % 100 >= 60).any():
            return
        is_jump = self._counts & ~self._is_usual & (self._steps > 0)
        on_clock = np.diff(times // 10_000 * 3600 + times // 100 % 100 * 60 + times % 100)
        is_explained = is_jump & self._are_within(on_clock, _JITTER)
        if is_explained.any() and 2 * is_explained.sum() >= is_jump.sum():
            row = int(is_explained.argmax())
            raise DataError(
                f"{self._source}, {self._states.locate(row + 1)}: the times jump from "
                f"{times[row]:.15g} to {times[row + 1]:.15g}, as a clock without colons does. "
                "Write them like 09:31:00; or, if they are plain numbers, count them from 0."
            )

    def breaks(self) -> Breaks:
        """The breaks of a log in which each row has a time of its own."""
        is_break = self._counts & ~self._is_usual
        self._note_jitter(self._steps[self._counts & self._is_usual])
        self._note_breaks(is_break, f"the usual step of {self._shown(self._usual)}")
        rows = np.flatnonzero(is_break)
        lost = np.round(np.nan_to_num(self._steps[rows] / self._usual, nan=1)) - 1
        return {
            int(row) + 1: int(count) if -1 <= count <= _MOST_LOST else None
            for row, count in zip(rows, lost, strict=True)
        }

    def has_coarse_clock(self, inputs: Signals) -> bool:
        """Whether many samples share a time, as ten a second do under a clock in whole seconds."""
        rows = np.flatnonzero(self._counts & (self._steps == 0))
        if len(rows) < max(_COARSE_SHARE * self._counts.sum(), 3):
            return False
        # A logger that writes each sample twice repeats the readings too.
        rows = rows[rows + 1 < len(inputs.values)]
        return any((s.values[rows] != s.values[rows + 1]).any() for s in (self._states, inputs))

    def breaks_on_coarse_clock(self) -> Breaks:
        """A pause then shows as a jump of the clock, or as a tick that holds too few samples."""
        is_jump = ~self._is_usual & (self._steps != 0)
        starts = np.flatnonzero(np.r_[True, self._steps != 0])
        sizes = np.diff(np.r_[starts, len(self._steps) + 1])
        # The log may begin or stop within a tick, at its ends and beside each jump.
        is_edge = np.r_[True, is_jump | ~self._counts, True]
        is_whole = ~is_edge[starts] & ~is_edge[starts + sizes]
        usual = float(np.median(sizes[is_whole] if is_whole.any() else sizes))
        is_odd = np.repeat(is_whole & (np.abs(sizes - usual) > max(1, _JITTER * usual)), sizes)
        self._notes.append(
            f"{self._source}: the times repeat, since the clock ticks every "
            f"{self._shown(self._usual)} and about {usual:g} samples share each tick. These count "
            "as evenly spaced, so a short pause may go unseen. If you can, log finer times."
        )
        is_break = self._counts & (is_jump | is_odd[:-1] | is_odd[1:])
        self._note_breaks(is_break, f"the usual pace of {usual:g} samples a tick")
        return dict.fromkeys((np.flatnonzero(is_break) + 1).tolist())

    def _are_within(self, steps: Array, share: float) -> Any:
        # The allowance keeps round-off from deciding on a step that is off by exactly this share.
        return np.abs(steps / self._usual - 1) <= share * (1 + RATE_SLACK)

    def _note_jitter(self, kept: Array) -> None:
        if not self._are_within(kept, _JITTER).all() and not _are_merely_rounded(kept):
            self._notes.append(
                f"{self._source} is sampled unevenly: its steps range from "
                f"{self._shown(kept.min())} to {self._shown(kept.max())}. They all count as "
                f"{self._shown(self._usual)}, so the difference acts as noise. If that is too "
                "much, log with a fixed step, or resample the log."
            )

    def _note_breaks(self, is_break: Any, expected: str) -> None:
        if not is_break.any():
            return
        steps, is_off = self._steps, ~self._is_usual
        kinds = {
            "pause(s)": is_off & (steps > self._usual),
            "short step(s)": is_off & (steps > 0) & (steps < self._usual),
            "repeated time(s)": steps == 0,
            "step(s) backwards": steps < 0,
            "step(s) with a missing time": np.isnan(steps),
        }
        found = [f"{n} {kind}" for kind, mask in kinds.items() if (n := (mask & is_break).sum())]
        first = int(is_break.argmax())
        size = "" if np.isnan(steps[first]) else f", after a step of {self._shown(steps[first])}"
        self._notes.append(
            f"{self._source} is sampled unevenly: {is_break.sum()} of {self._counts.sum()} "
            f"steps are far from {expected} ({', '.join(found)}). The first is at "
            f"{self._states.locate(first + 1)}{size}. Each was made a gap, which no transition "
            "crosses."
        )

    def _shown(self, time: float) -> str:
        return f"{time:.4g}{' s' if self._states.is_in_seconds else ''}"


def _are_merely_rounded(steps: Array) -> bool:
    """Whether even times were printed with few digits, as 0.125 s gives steps of 0.12 and 0.13."""
    spread = float(np.ptp(steps))
    last_digit = 10.0 ** round(math.log10(spread))
    if not math.isclose(spread, last_digit, rel_tol=RATE_SLACK):
        return False
    digits = steps / last_digit
    drift = np.ptp(np.cumsum(digits - digits.mean()))
    # Rounding moves each time by less than one digit, and the line through the first and the last
    # time by as much again. Steps that truly differ add up to more.
    return bool(drift < 2 and np.abs(digits - np.round(digits)).max() < RATE_SLACK)


# The index of a pandas object as the times

_CLOCK_OR_DATE = re.compile(r"\d:\d\d|^\d+[-/.]\w+[-/.]\d")
_BY_ROWS = "If the index holds no times, pass .to_numpy() of x and u."


def with_gaps_of_index(index: Any, x: Array, u: Array) -> tuple[Array, Array]:
    """The log with a row of NaN wherever `read_log` would put one, given these times."""
    notes: list[str] = []
    try:
        times, is_in_seconds = _times(index.get_level_values(-1))
        states = Signals(x, [], "row {}".format, times=times, is_in_seconds=is_in_seconds)
        breaks = find_breaks(states, Signals(u, [], states.locate), "The index", notes)
    except UnreadableCell as error:
        raise DataError(f"The index, row {error.index}: {error} {_BY_ROWS}") from None
    except DataError as error:
        raise DataError(f"{error} {_BY_ROWS}") from None
    for note in notes:
        warnings.warn(f"{note} {_BY_ROWS}", stacklevel=3)
    rows = sorted(breaks)
    return np.insert(x, rows, np.nan, axis=0), np.insert(u, rows, np.nan, axis=0)


def _times(index: Any) -> tuple[Array | None, bool]:
    """The times, or None for mere labels; and whether they are in seconds."""
    if index.dtype.kind in "mM":
        return (index - index.min()).total_seconds().to_numpy(), True
    first = index.dropna()[:SAMPLE_ROWS].tolist()
    if are_packed_dates(first) or any(_CLOCK_OR_DATE.search(str(label)) for label in first[:1]):
        return read_stamps(index.tolist()), True
    if index.dtype.kind not in "fiu":
        return None, False
    numbers = index.to_numpy(dtype=float, na_value=np.nan)
    # Whole numbers may be row numbers. These show where rows were dropped or logs were joined, but
    # nothing once the rows have been sorted or reversed.
    steps = np.diff(numbers)
    is_in_order = (steps > 0).sum() >= max(2 * (steps < 0).sum(), 1) or (steps < -1).all()
    return numbers if is_in_order or index.dtype.kind == "f" else None, False
