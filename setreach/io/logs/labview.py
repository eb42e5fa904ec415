"""Reading LabVIEW measurement files (.lvm).

Such a file starts with a header of settings, one a line, up to ``***End_of_Header***``. Segments
follow, each with a header of its own that has one value a channel, then a line of names that starts
with ``X_Value``, and then one line a sample. The X value is the time. It stands in the first
column, or before each channel, or nowhere, which leaves the first column empty.
"""

from __future__ import annotations

import csv
import math
import re
from array import array
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from datetime import date
from itertools import chain, groupby, pairwise
from operator import itemgetter
from typing import Any, TypeAlias

import numpy as np

from ...errors import DataError
from ...numerics.arrays import Array
from ..guards import require_size
from .cells import evident_mark, kind_of
from .request import RATE_SLACK, STEP_SLACK, Key, Request, Signals, matches
from .table import COMMENT, Grid, Row, is_comment, padded, read_grid, text_between_rows, used_width

_END_OF_HEADER = "***end_of_header***"
_SEPARATOR = re.compile(r'[\s"]*(?:Writer_Version|Separator)"? *([\t,;|])', re.IGNORECASE)
_ESCAPE = re.compile(r"\\(09|0A|0D|2C|5C)")  # tab, line ends, comma and backslash within text
_TIME = "X_Value"
_CLOCK = re.compile(r"(\d+)[/-](\d+)[/-](\d+) (\d+):(\d+):([\d.,]+)")

# A header's time of day may come from the computer's clock, which is less exact than the samples'.
_CLOCK_SLACK_SECONDS = 1.0
# A writer that is given no sample time, as with a plain array, states this one.
_DEFAULT_STEP = 1.0
# A cell that only fills up a row takes no room in the file, but counts as much as a worksheet's.
_FILLER_BYTES = 32


def labview_separator(head: list[str]) -> str | None:
    """The character between cells, if these are the first lines of a LabVIEW measurement file."""
    if any("LabVIEW Measurement" in line or _END_OF_HEADER in line.lower() for line in head):
        return next((found[1] for found in map(_SEPARATOR.match, head) if found), None)
    return None


def read_labview(
    read_lines: Callable[[], Iterable[str]], separator: str, request: Request
) -> list[Signals]:
    """The columns of a measurement file, in two passes: channels and times, and then numbers."""
    source = str(request.path)
    outline = _Outline(_samples(read_lines(), separator, source), source)
    first = outline.first
    stated = "".join(first.settings.get("decimal_separator", [])[1:2]).strip()
    decimal = stated if stated in (".", ",") else evident_mark(first.settings.get("delta_x", []))
    height = len(outline.lines)
    # Each row gets a cell for every channel of every segment, whichever columns were asked for.
    fillers = height * len(outline.columns) - outline.cells
    require_size(request.path, _FILLER_BYTES * fillers, "give each set of channels its own file")
    rows = _table(_samples(read_lines(), separator, source), outline, request)
    grid = Grid(rows, source, height, delimiter=separator, decimal=decimal, has_text=False)
    # The X values are taken from the outline, which knows where they start afresh.
    asks_for_x = request.time == [0] or _names_x(request.time)
    time = [] if asks_for_x else request.time
    signals = read_grid(grid, replace(request, header_line=first.line, time=time))
    _check_timing(outline, {name for group in signals for name in group.names}, request)
    lines = signals[0].lines
    starts = np.searchsorted(lines, _join_runs(outline.runs)).tolist()
    signals[0].restarts = [row for row in starts if 0 < row < len(lines)]
    if request.is_log and not time:
        times = outline.times(lines)
        # X values that stand still were printed with too few digits, and the header's step holds.
        steps = np.diff(times)
        if asks_for_x or ((steps > 0).any() and not (steps == 0).any()):
            signals[0].times = times
    return signals


class _Segment:
    """What a segment's header says. The lists have an entry for each column but the comment."""

    def __init__(self, line: int, cells: list[str], settings: dict[str, list[str]]) -> None:
        names = [_ESCAPE.sub(lambda code: chr(int(code[1], 16)), cell).strip() for cell in cells]
        names = [_TIME, *names[1 : used_width(names)]]
        self.line = line
        self.names = names[:-1] if names[-1].lower() == "comment" else names
        self.settings = dict(settings)
        self.samples, self.steps, self.starts = map(self._numbers, ("samples", "delta_x", "x0"))
        self.lead = max(range(len(self.names)), key=lambda j: self.samples[j] > 0)
        """The first channel that has samples, whose times stand for the segment's."""
        self.columns: dict[tuple[str, int], int] = {}
        """The place of each name, with a count that tells columns of the same name apart."""
        seen: Counter[str] = Counter()
        for j, name in enumerate(self.names):
            self.columns[name, seen[name]] = j
            seen[name] += 1

    def _numbers(self, setting: str) -> list[float]:
        return list(map(_number, padded(self.settings.get(setting, []), len(self.names))))

    def clock(self) -> float:
        """When the segment began, in seconds of the calendar; NaN if it does not say."""
        with suppress(LookupError, ValueError):
            day, time = (self.settings[name][self.lead].strip() for name in ("date", "time"))
            if parts := _CLOCK.fullmatch(f"{day} {time}"):
                days = date(int(parts[1]), int(parts[2]), int(parts[3])) - date(2000, 1, 1)
                minutes = 60 * int(parts[4]) + int(parts[5])
                return days.total_seconds() + 60 * minutes + _number(parts[6])
        return math.nan

    def timing(self) -> tuple[tuple[str, float, float], ...]:
        """The name, step and delay of each channel. A single sample has no step to disagree on."""
        origin = self.starts[self.lead]
        channels = zip(self.names, self.samples, self.steps, self.starts, strict=True)
        return tuple(
            (name, step, round((start - origin) / step) if math.isfinite(start - origin) else 0)
            for name, count, step, start in channels
            if count > 1 and step > 0
        )


_Sample: TypeAlias = tuple[_Segment, int, list[str]]
"""A line of readings: its segment, its number and its cells."""


@dataclass
class _Run:
    """Samples that surely follow one another. They are a segment, or a part of one."""

    line: int
    first: float
    """The X value of the first sample."""
    last: float
    step: float
    clock: float
    count: int = 1
    origin: float = 0.0
    """The time of the first sample, counted from the start of the file."""


class _Outline:
    """What a first pass over the file finds."""

    def __init__(self, samples: Iterator[_Sample], source: str) -> None:
        self.columns: dict[tuple[str, int], int] = {}
        """The columns of all segments, in order."""
        self.timings: dict[tuple[tuple[str, float, float], ...], int] = {}
        """Each timing that a segment has, with its line."""
        self.runs: list[_Run] = []
        self.lines = array("q")
        self.x_values = array("d")
        """The X value of each sample, as written or as the header implies it."""
        self.cells = 0
        """The number of cells that the samples have in their own segments."""
        for segment, rows in groupby(samples, itemgetter(0)):
            if not self.runs:
                self.first: _Segment = segment
            self.columns |= segment.columns
            self.timings.setdefault(segment.timing(), segment.line)
            for index, (_, line, cells) in enumerate(rows):
                self._add_to_runs(segment, index, line, cells[0])
                self.lines.append(line)
                self.x_values.append(self.runs[-1].last)
                self.cells += len(segment.names)
        if not self.runs:
            raise DataError(
                f"{source} has no samples below its headers: check that the logger ran, and that "
                "the file was copied whole."
            )

    def _add_to_runs(self, segment: _Segment, index: int, line: int, x_value: str) -> None:
        time = _number(x_value)
        if not index:
            time = segment.starts[segment.lead] if math.isnan(time) else time
            self.runs.append(_Run(line, time, time, segment.steps[segment.lead], segment.clock()))
            return
        # Under a single header, nothing but the X values shows a pause or a new start.
        run = self.runs[-1]
        size = segment.samples[segment.lead]
        time = time if x_value.strip() else run.last + run.step
        is_new_batch = size > 1 and run.count > 1 and index % size == 0
        is_off = abs(time - run.last - run.step) > STEP_SLACK * run.step
        if time < run.last or (is_new_batch and is_off):
            self.runs.append(_Run(line, time, time, run.step, math.nan))
        else:
            run.count += 1
            run.last = time
            run.step = (time - run.first) / (run.count - 1) if time > run.first else run.step

    def times(self, lines: Any) -> Array:
        """The time of the sample on each of `lines`, once the runs are joined."""
        x_values = np.asarray(self.x_values)[np.searchsorted(self.lines, lines)]
        runs = np.searchsorted([run.line for run in self.runs], lines, side="right") - 1
        shifts = np.array([run.origin - run.first for run in self.runs])
        return np.asarray(x_values + shifts[runs], dtype=float)


def _names_x(keys: Iterable[Key]) -> bool:
    return any(isinstance(key, str) and matches(key, [_TIME]) for key in keys)


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def _cells(line: str, separator: str) -> list[str]:
    # LabVIEW quotes nothing, but a spreadsheet that saved the file again may have.
    return next(csv.reader([line], delimiter=separator)) if '"' in line else line.split(separator)


def _samples(lines: Iterable[str], separator: str, source: str) -> Iterator[_Sample]:
    """Each line of samples with its segment. All other lines are taken in along the way."""
    settings: dict[str, list[str]] = {}
    segment: _Segment | None = None
    # Blank rows are held back: they are gaps if a sample follows, and spacing if a header does.
    blank_rows: list[_Sample] = []
    header_line = special_line = 0  # where a block began that has not yet ended
    for number, line in enumerate(lines, 1):
        cells = _cells(line, separator)
        key = cells[0].strip().lower()
        if special_line or key == "***start_special***":
            special_line = 0 if key == "***end_special***" else special_line or number
        elif not used_width(cells):
            if segment and len(cells) >= len(segment.names):
                blank_rows.append((segment, number, cells))
        elif key[:1].isdigit() or kind_of(key) != "text":
            if segment and not header_line:
                yield from blank_rows
                blank_rows = []
                yield segment, number, cells
            elif used_width(cells) > 1 and kind_of(cells[1]) == "number":
                if segment:
                    raise text_between_rows(f"{source}, line {header_line}")
                raise DataError(
                    f"{source}, line {number} holds a sample, but the line of names above it is "
                    f"missing: add one that starts with {_TIME}."
                )
        elif key == _TIME.lower():
            segment = _Segment(number, cells, settings)
            header_line = 0
            blank_rows = []
            if separator == "," and settings.get("decimal_separator", [])[1:3] == ["", ""]:
                # The setting's value is a comma here, so splitting left two empty cells.
                raise DataError(
                    f"{source} has commas both between its cells and within its numbers, which "
                    "cannot be told apart: have LabVIEW write it with tabs between the cells."
                )
        elif key == _END_OF_HEADER:
            segment, header_line = None, 0
        elif COMMENT.match(line):
            if segment and not header_line:  # it may be a sample that was commented out
                yield segment, number, cells
        else:
            settings[key] = cells
            header_line = header_line or number
    if special_line:
        raise DataError(
            f"{source}, line {special_line} starts a special block that never ends: add the line "
            "***End_Special*** below the block, or delete the block."
        )


def _join_runs(runs: list[_Run]) -> list[int]:
    """Give each run its origin, and return the lines at which a new recording starts.

    A run continues the recording before it only if the times show that there was no pause.
    """
    # A loop that writes one sample at a time states no true step in its headers. The usual time
    # from one of its samples to the next is used instead.
    paces = np.array([_elapsed(*pair) for pair in pairwise(runs) if pair[0].count == 1])
    pace = float(np.median(paces[paces > 0])) if (paces > 0).any() else math.nan
    restarts = []
    for before, after in pairwise(runs):
        time = _elapsed(before, after)
        on_clock = after.clock - before.clock
        step = pace if before.count == 1 else before.step
        is_punctual = abs(time - before.count * step) <= STEP_SLACK * step
        is_denied = on_clock != 0 and abs(on_clock - time) > max(_CLOCK_SLACK_SECONDS, step)
        if not is_punctual or is_denied:
            restarts.append(after.line)
        # A header's clock is too rough to judge the step from one batch of samples to the next.
        duration = time if before.count == 1 else before.count * step
        after.origin = before.origin + (duration if math.isfinite(duration) else 0)
    return restarts


def _elapsed(before: _Run, after: _Run) -> float:
    # With relative times the X values go on counting. With absolute times they start afresh in
    # each segment, and the header's time of day moves on.
    on_axis = after.first - before.first
    return on_axis if abs(on_axis) > 0 else after.clock - before.clock


def _check_timing(outline: _Outline, chosen: set[str | None], request: Request) -> None:
    """Each channel has times of its own, so the cells of a row may belong to different moments."""
    timings = [
        (line, *channel)
        for channels, line in outline.timings.items()
        for channel in channels
        if channel[0] in chosen
    ]
    for line, name, step, delay in timings[1:]:
        first_line, first_name, first_step, first_delay = timings[0]
        if math.isclose(step, first_step, rel_tol=RATE_SLACK) and delay == first_delay:
            continue
        request.mistimed(
            f"{request.path}: {first_name!r} (line {first_line}) has a sample every "
            f"{first_step:g}, and {name!r} (line {line}) one every {step:g}"
            f"{' from another start' if delay != first_delay else ''}.",
            is_certain=step == first_step or _DEFAULT_STEP not in (step, first_step),
        )
        return


def _table(samples: Iterator[_Sample], outline: _Outline, request: Request) -> Iterator[Row]:
    """The names, and then the rows of all segments under the same columns."""
    columns = list(outline.columns)
    yield outline.first.line, [name for name, _ in columns]
    wants_time = _names_x(chain(*request.groups or []))
    for segment, rows in groupby(samples, itemgetter(0)):
        places = [segment.columns.get(column) for column in columns]
        for index, (_, line, cells) in enumerate(rows):
            if len(cells) != len(segment.names) and not is_comment(cells):
                cells = _without_comment(cells, segment, f"{request.path}, line {line}")
            if wants_time and not cells[0].strip():
                cells[0] = segment.starts[segment.lead] + index * segment.steps[segment.lead]
            if len(cells) == len(segment.names):
                cells = ["" if j is None else cells[j] for j in places]
            yield line, cells


def _without_comment(cells: list[str], segment: _Segment, place: str) -> list[str]:
    """One cell for each column. A row may stop short of the channels that have fewer samples."""
    width = len(segment.names)
    most = max((count for count in segment.samples if count > 0), default=0)
    is_cut_off = len(cells) < width and (not most or most in segment.samples[len(cells) :])
    is_doubled = used_width(cells) > width + 1 and "text" not in map(kind_of, cells[width:])
    if is_cut_off or is_doubled:
        raise DataError(
            f"{place} has {len(cells)} cells, but its segment has {width} columns and a comment. "
            "If the file is cut off there, delete the line; if two rows run together, part them."
        )
    return padded(cells, width)
