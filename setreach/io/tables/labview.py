"""Reading LabVIEW measurement files (.lvm).

Such a file starts with a header of settings, one a line, up to ``***End_of_Header***``. Segments
follow, each with a header of its own that has one value a channel, then a line of names that starts
with ``X_Value``, and then one line a sample. The X value is the time. It stands in the first
column, or before each channel, or nowhere, which leaves the first column empty.
"""

from __future__ import annotations

import csv
import itertools
import math
import re
from array import array
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass, field, replace
from datetime import date
from typing import Any

import numpy as np

from ...errors import DataError
from ...numerics.arrays import Array
from ..guards import require_size
from .body import read_grid
from .cells import evident_mark, kind_of
from .grid import COMMENT, Grid, Row, is_comment, used_width
from .names import matches
from .request import RATE_SLACK, STEP_SLACK, Key, Request, Signals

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


def is_labview(head: list[str]) -> bool:
    """Whether these first lines are those of a LabVIEW measurement file."""
    is_signed = any(
        "LabVIEW Measurement" in line or _END_OF_HEADER in line.lower() for line in head
    )
    return is_signed and any(map(_SEPARATOR.match, head))


def find_separator(head: list[str]) -> str:
    """The character between cells, which is also the one after each setting's name."""
    return next(found[1] for found in map(_SEPARATOR.match, head) if found)


@dataclass
class _Segment:
    """What a segment's header says. The lists have an entry for each column but the comment."""

    line: int
    names: list[str]
    settings: dict[str, list[str]]

    def __post_init__(self) -> None:
        self.samples, self.steps, self.starts = map(self._numbers, ("samples", "delta_x", "x0"))
        self.lead = max(range(len(self.names)), key=lambda j: self.samples[j] > 0)
        """The first channel that has samples, whose times stand for the segment's."""

    def _numbers(self, setting: str) -> list[float]:
        cells = itertools.chain(self.settings.get(setting, []), [""] * len(self.names))
        return [_number(cell) for cell, _ in zip(cells, self.names, strict=False)]

    def columns(self) -> list[tuple[str, int]]:
        """Each name, with a count that tells columns of the same name apart."""
        counters: dict[str, Iterator[int]] = defaultdict(itertools.count)
        return [(name, next(counters[name])) for name in self.names]

    def clock(self) -> float:
        """When the segment began, in seconds of the calendar; NaN if it does not say."""
        with suppress(LookupError, ValueError):
            day, time = (self.settings[name][self.lead].strip() for name in ("date", "time"))
            if parts := _CLOCK.fullmatch(f"{day} {time}"):
                days = date(int(parts[1]), int(parts[2]), int(parts[3])) - date(2000, 1, 1)
                minutes = 60 * int(parts[4]) + int(parts[5])
                return days.total_seconds() + 60 * minutes + _number(parts[6])
        return math.nan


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


@dataclass
class _Outline:
    """What a first pass over the file finds."""

    columns: dict[tuple[str, int], None] = field(default_factory=dict)
    """The columns of all segments, in order."""
    runs: list[_Run] = field(default_factory=list)
    timings: dict[tuple[tuple[str, float, float], ...], int] = field(default_factory=dict)
    """The name, step and relative start of the channels that share a segment, with its line."""
    first: _Segment | None = None
    lines: array[int] = field(default_factory=lambda: array("q"))
    """The line of each sample."""
    x_values: array[float] = field(default_factory=lambda: array("d"))
    """The X value of each sample, as written or as the header implies it."""
    cells: int = 0
    """The number of cells that the samples have in their own segments."""


def read_labview(lines: Iterable[str], separator: str, request: Request) -> list[Signals]:
    """The columns of a measurement file, whose `lines` can be gone through twice."""
    source = str(request.path)
    outline = _outline(_samples(lines, separator, source))
    if outline.first is None:
        raise DataError(
            f"{source} has no samples below its headers: check that the logger ran, and that the "
            "file was copied whole."
        )
    first = outline.first
    stated = "".join(first.settings.get("decimal_separator", [])[1:2]).strip()
    decimal = stated if stated in (".", ",") else evident_mark(first.settings.get("delta_x", []))
    columns = list(outline.columns)
    rows = itertools.chain(
        [(first.line, [name for name, _ in columns])],
        _table(_samples(lines, separator, source), columns, request),
    )
    height = sum(run.count for run in outline.runs)
    # Each row gets a cell for every channel of every segment, whichever columns were asked for.
    fillers = height * len(columns) - outline.cells
    require_size(request.path, _FILLER_BYTES * fillers, "give each set of channels its own file")
    grid = Grid(rows, source, height, delimiter=separator, decimal=decimal, has_text=False)
    # The X values are taken from the outline, which knows where they start afresh.
    asks_for_x = request.time == [0] or _names_x(request.time)
    time = [] if asks_for_x else request.time
    signals = read_grid(grid, replace(request, header_line=first.line, time=time))
    _check_timing(outline, {name for group in signals for name in group.names}, request)
    restarts, origins = _restarts_and_origins(outline.runs)
    for group in signals:
        starts = np.searchsorted(group.lines, restarts).tolist()
        group.restarts = [row for row in starts if 0 < row < len(group.values)]
    if request.is_log and not time:
        times = _times(outline, origins, signals[0].lines[: len(signals[0].values)])
        # X values that stand still were printed with too few digits, and the header's step holds.
        steps = np.diff(times)
        if asks_for_x or ((steps > 0).any() and not (steps == 0).any()):
            signals[0].times = times
    return signals


def _names_x(keys: Iterable[Key]) -> bool:
    return any(isinstance(key, str) and matches(key, [_TIME]) for key in keys)


def _times(outline: _Outline, origins: list[float], lines: Any) -> Array:
    """The time of the sample on each of `lines`, given the time at which each run starts."""
    x_values = np.asarray(outline.x_values)[np.searchsorted(outline.lines, lines)]
    runs = np.searchsorted([run.line for run in outline.runs], lines, side="right") - 1
    shifts = np.subtract(origins, [run.first for run in outline.runs])
    return np.asarray(x_values + shifts[runs], dtype=float)


def _number(cell: str) -> float:
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return math.nan


def _cells(line: str, separator: str) -> list[str]:
    # LabVIEW quotes nothing, but a spreadsheet that saved the file again may have.
    return next(csv.reader([line], delimiter=separator)) if '"' in line else line.split(separator)


def _samples(lines: Iterable[str], separator: str, source: str) -> Iterator[tuple[_Segment, Row]]:
    """Each line of samples with its segment. All other lines are taken in along the way."""
    settings: dict[str, list[str]] = {}
    segment: _Segment | None = None
    # Blank rows are held back: they are gaps if a sample follows, and spacing if a header does.
    blank_rows: list[Row] = []
    header_line = special_line = 0  # where a block began that has not yet ended
    for number, line in enumerate(lines, 1):
        cells = _cells(line, separator)
        key = cells[0].strip().lower()
        if special_line or key == "***start_special***":
            special_line = 0 if key == "***end_special***" else special_line or number
        elif not used_width(cells):
            if segment and len(cells) >= len(segment.names):
                blank_rows.append((number, cells))
        elif key[:1].isdigit() or kind_of(key) != "text":
            if segment and not header_line:
                yield from ((segment, row) for row in blank_rows)
                blank_rows = []
                yield segment, (number, cells)
            elif used_width(cells) > 1 and kind_of(cells[1]) == "number":
                raise DataError(_misplaced_sample(source, number, header_line if segment else 0))
        elif key == _TIME.lower():
            segment, header_line, blank_rows = _segment(number, cells, settings), 0, []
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
                yield segment, (number, cells)
        else:
            settings[key], header_line = cells, header_line or number
    if special_line:
        raise DataError(
            f"{source}, line {special_line} starts a special block that never ends: add the line "
            "***End_Special*** below the block, or delete the block."
        )


def _misplaced_sample(source: str, line: int, text_line: int) -> str:
    if text_line:
        return (
            f"{source}, line {text_line} has text between rows of numbers. Start it with # if it "
            "is a comment, or replace it by a row of NaN if samples are missing."
        )
    return (
        f"{source}, line {line} holds a sample, but the line of names above it is missing: add "
        f"one that starts with {_TIME}."
    )


def _segment(line: int, cells: list[str], settings: dict[str, list[str]]) -> _Segment:
    names = [_ESCAPE.sub(lambda code: chr(int(code[1], 16)), cell).strip() for cell in cells]
    names = [_TIME, *names[1 : used_width(names)]]
    has_comments = len(names) > 1 and names[-1].lower() == "comment"
    return _Segment(line, names[:-1] if has_comments else names, dict(settings))


def _outline(samples: Iterator[tuple[_Segment, Row]]) -> _Outline:
    outline, current, index = _Outline(), None, 0
    for segment, (line, cells) in samples:
        if segment is not current:
            current, index = segment, 0
            outline.first = outline.first or segment
            outline.columns.update(dict.fromkeys(segment.columns()))
            outline.timings.setdefault(_timing(segment), segment.line)
            size, step = segment.samples[segment.lead], segment.steps[segment.lead]
        time = _number(cells[0])
        if not index:
            time = segment.starts[segment.lead] if math.isnan(time) else time
            outline.runs.append(_Run(line, time, time, step, segment.clock()))
        else:
            # Under a single header, nothing but the X values shows a pause or a new start.
            run = outline.runs[-1]
            time = run.last + run.step if math.isnan(time) and not cells[0].strip() else time
            is_new_batch = size > 1 and run.count > 1 and index % size == 0
            if time < run.last or (is_new_batch and _differ(time - run.last, run.step)):
                outline.runs.append(_Run(line, time, time, run.step, math.nan))
            else:
                run.count += 1
                run.last = time
                run.step = (time - run.first) / (run.count - 1) if time > run.first else run.step
        outline.cells += len(segment.names)
        outline.lines.append(line)
        outline.x_values.append(time)
        index += 1
    return outline


def _differ(found: float, step: float) -> bool:
    return abs(found - step) > STEP_SLACK * step


def _restarts_and_origins(runs: list[_Run]) -> tuple[list[int], list[float]]:
    """The lines at which a new recording starts, and the time at which each run starts.

    A run continues the recording before it only if the times show that there was no pause.
    """
    pairs = list(itertools.pairwise(runs))
    # With relative times the X values go on counting. With absolute times they start afresh in
    # each segment, and the header's time of day moves on.
    on_clock = [after.clock - before.clock for before, after in pairs]
    elapsed = [
        after.first - before.first if abs(after.first - before.first) > 0 else clock
        for (before, after), clock in zip(pairs, on_clock, strict=True)
    ]
    # A loop that writes one sample at a time states no true step in its headers. The usual time
    # from one of its samples to the next is used instead.
    paces = [
        t for (before, _), t in zip(pairs, elapsed, strict=True) if before.count == 1 and t > 0
    ]
    pace = float(np.median(paces)) if paces else math.nan
    restarts, origins = [], [0.0]
    for (before, after), time, clock in zip(pairs, elapsed, on_clock, strict=True):
        step = pace if before.count == 1 else before.step
        is_punctual = abs(time - before.count * step) <= STEP_SLACK * step
        is_denied = clock != 0 and abs(clock - time) > max(_CLOCK_SLACK_SECONDS, step)
        if not is_punctual or is_denied:
            restarts.append(after.line)
        # A header's clock is too rough to judge the step from one batch of samples to the next.
        duration = time if before.count == 1 else before.count * step
        origins.append(origins[-1] + (duration if math.isfinite(duration) else 0))
    return restarts, origins


def _timing(segment: _Segment) -> tuple[tuple[str, float, float], ...]:
    """The channels with several samples. A single sample has no step to disagree on."""
    origin = segment.starts[segment.lead]
    return tuple(
        (name, step, round((start - origin) / step) if math.isfinite(start - origin) else 0)
        for name, count, step, start in zip(
            segment.names, segment.samples, segment.steps, segment.starts, strict=True
        )
        if count > 1 and step > 0
    )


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


def _table(
    samples: Iterator[tuple[_Segment, Row]], columns: list[tuple[str, int]], request: Request
) -> Iterator[Row]:
    """The rows of all segments under the same columns."""
    wants_time = _names_x(itertools.chain(*request.groups or []))
    current, index = None, 0
    for segment, (line, cells) in samples:
        if segment is not current:
            current, index = segment, 0
            own = {column: j for j, column in enumerate(segment.columns())}
            places = None if list(own) == columns else [own.get(column) for column in columns]
        if len(cells) != len(segment.names) and not is_comment(cells):
            cells = _without_comment(cells, segment, f"{request.path}, line {line}")
        if wants_time and not cells[0].strip():
            cells[0] = segment.starts[segment.lead] + index * segment.steps[segment.lead]
        if places and len(cells) == len(segment.names):
            cells = ["" if j is None else cells[j] for j in places]
        yield line, cells
        index += 1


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
    return [*cells, *[""] * width][:width]
