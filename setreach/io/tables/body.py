"""Reading the numbers of a grid, a block of rows at a time."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from itertools import chain, islice
from operator import itemgetter
from typing import Any

import numpy as np

from ...errors import DataError
from ...numerics.arrays import Array
from ..guards import NUMBER_BYTES, require_size
from .cells import Kind, NumberReader, UnreadableCell, evident_mark, kind_of
from .grid import SAMPLE_ROWS, Grid, Row, is_comment, label, uncommented, used_width
from .header import Header, find_header, resolve, resolve_time
from .layout import Layout, find_layout
from .request import Request, Signals
from .stamps import StampReader, are_packed_dates

_BLOCK_CELLS = 10_000
_SAMPLE_CELLS = 200_000
_SUMMARY = re.compile(r"(totals?|sum|mean|average|avg|min|max|median|std)[.:]?", re.IGNORECASE)
_NUMBER = r"[+-]?\d+(?:[.,]\d+)?"
_NUMBER_WITH_TEXT = re.compile(rf"{_NUMBER} ?[^\d\s.,:]\D{{0,7}}|.*(?:\D[:=>]|: ) ?{_NUMBER}")
_COMMENT_SIGN = re.compile("[#%`]|//")


def read_grid(grid: Grid, request: Request) -> list[Signals]:
    """Each group of columns that `request` asks for."""
    layout = find_layout(sample_rows(grid, request), grid, request)
    header = find_header(layout, grid, request)
    # A separator at the end of each line leaves an empty cell there. That cell is not counted as a
    # column, so that the number -1 stands for the last real one.
    width = max(used_width(header.names), max(layout.numeric + layout.textual) + 1)
    if request.groups is None:
        groups = [sorted(set(range(layout.width)) - set(layout.textual))]
        _note_units(layout, header, grid, request)
    else:
        groups = [resolve(keys, header, width, grid) for keys in request.groups]
    if request.is_log and (both := set(groups[0]) & set(groups[1])):
        raise DataError(
            f"{grid.source}: {_called(header, min(both))} is both a state and an input. Pass it "
            "as one of them."
        )
    time = resolve_time(request.time, header, layout, width, grid)
    is_packed = are_packed_dates(row[j] for j in time for _, row in layout.body if j < len(row))
    stamps = time if len(time) > 1 or set(time) & set(layout.textual) or is_packed else []
    size = NUMBER_BYTES * grid.height * sum(map(len, [*groups, time]))
    require_size(request.path, size, "ask for fewer columns")
    body = _Body(grid, layout, header, request, stamps)
    lines, columns = body.read(sorted(set(chain(*groups, [] if stamps else time))))
    times = None
    if time:
        times = body.stamp_times() if stamps else columns[time[0]]
    groups = [[j for j in group if j in columns] for group in groups]
    return [
        Signals(
            np.column_stack([columns[j] for j in group]),
            [header.name(j) for j in group],
            lambda row: f"{grid.unit} {lines[row]}",
            lines,
            times=None if times is None else times[: len(columns[group[0]])],
            is_in_seconds=bool(stamps),
        )
        for group in groups
    ]


def sample_rows(grid: Grid, request: Request) -> list[Row]:
    """The first rows; fewer of them where they are very wide."""
    sample, cells, last = [], 0, (request.header_line or 0) + SAMPLE_ROWS
    for row in grid.rows:
        sample.append(row)
        cells += len(row[1])
        if len(sample) >= last or (cells > _SAMPLE_CELLS and len(sample) > last - SAMPLE_ROWS + 20):
            break
    return sample


def _note_units(layout: Layout, header: Header, grid: Grid, request: Request) -> None:
    """A column of cells such as "1.5 m" or "Level: 1.5" is text, though meant as numbers."""
    for j in layout.textual:
        cells = [label(row[j]) for _, row in layout.body[:20] if j < len(row) and label(row[j])]
        if cells and all(map(_NUMBER_WITH_TEXT.fullmatch, cells)):
            request.notes.append(
                f"{grid.source}: {_called(header, j)} was left out, since cells such as "
                f"{cells[0]!r} are text. To read it, move the text into the header."
            )


def _called(header: Header, column: int) -> str:
    name = header.name(column)
    return f"column {column if name is None else repr(name)}"


class _Body:
    """The rows below the header. `stamps` are the columns whose text gives each row's time."""

    def __init__(
        self, grid: Grid, layout: Layout, header: Header, request: Request, stamps: list[int]
    ) -> None:
        self._stamps, self._stamp_reader = stamps, StampReader()
        self._stamp_parts: list[Array] = []
        self._grid, self._layout, self._header, self._request = grid, layout, header, request
        self._preamble = {tuple(map(label, cells)) for _, cells in layout.above}
        self._empty_line: int | None = None
        self._footer_line: int | None = None
        self._last: Row = (0, [])
        """The last row so far that holds anything."""
        early = [row[j] for _, row in layout.body[:100] for j in layout.numeric if j < len(row)]
        # Spreadsheets put semicolons between cells exactly where the comma marks decimals.
        has_commas = any("," in str(cell) for cell in early)
        customary = "," if grid.delimiter == ";" and has_commas else None
        likely = evident_mark(early) or grid.decimal or customary
        self._numbers = NumberReader(request.decimal, likely)

    def read(self, wanted: list[int]) -> tuple[Any, dict[int, Array]]:
        """The line of each row, and the values of each column."""
        # A column that starts blank may turn out to hold text, or nothing. If the caller did not
        # ask for it, it is then left out without an error.
        optional = set() if self._request.groups else set(wanted) - set(self._layout.numeric)
        parts: dict[int, list[Array]] = {j: [] for j in wanted}
        line_parts = []
        for lines, rows in self._blocks():
            line_parts.append(np.array(lines))
            if self._stamps:
                cells = [" ".join([str(row[j]) for j in self._stamps]) for row in rows]
                with self._locating(self._stamps[-1], lines):
                    self._stamp_parts.append(self._stamp_reader.read(cells))
            for j in list(parts):
                try:
                    with self._locating(j, lines):
                        parts[j].append(self._numbers.read(list(map(itemgetter(j), rows))))
                except DataError:
                    if j not in optional:
                        raise
                    del parts[j]
        self._refuse_summary()
        numbers = np.concatenate(line_parts)
        end = int(np.searchsorted(numbers, self._last[0], side="right"))
        columns = {j: np.concatenate(parts.pop(j))[:end] for j in list(parts)}
        for j in [j for j, values in columns.items() if np.isnan(values).all()]:
            if j in optional:
                del columns[j]
            elif self._request.groups:
                raise DataError(
                    f"{self._grid.source}: {_called(self._header, j)} holds no numbers. Leave it "
                    "out; or, if it holds formulas, let the spreadsheet compute and save them."
                )
        return numbers, columns

    def stamp_times(self) -> Array:
        """The time of each row in seconds, once `read` has gone through the rows."""
        return self._stamp_reader.finish(np.concatenate(self._stamp_parts))

    @contextmanager
    def _locating(self, j: int, lines: list[int]) -> Iterator[None]:
        """Add the line and the column to the complaint about a cell."""
        try:
            yield
        except UnreadableCell as error:
            if j in self._stamps and lines[error.index] == self._last[0]:
                self._refuse_summary()  # a closing "Total" stands where the time belongs
            place = f"{self._grid.at(lines[error.index])}, {_called(self._header, j)}"
            raise DataError(f"{place}: {error}") from None

    def _blocks(self) -> Iterator[tuple[list[int], list[list[Any]]]]:
        """Line numbers and rows of the table's width."""
        stream = chain(self._layout.body, self._grid.rows)
        size = max(_BLOCK_CELLS // self._layout.width, 50)
        while block := list(islice(stream, size)):
            if not self._is_regular(block):
                block = [(n, row) for n, cells in block if (row := self._repaired(n, cells))]
            if block:
                self._last = next((r for r in reversed(block) if used_width(r[1])), self._last)
                yield list(map(itemgetter(0), block)), list(map(itemgetter(1), block))

    def _is_regular(self, block: list[Row]) -> bool:
        """Whether every row of the block is plainly a sample, so that none needs a closer look."""
        rows = list(map(itemgetter(1), block))
        if self._empty_line or self._footer_line or set(map(len, rows)) != {self._layout.width}:
            return False
        if _COMMENT_SIGN.search("".join([row[0] for row in rows if isinstance(row[0], str)])):
            return False
        probes = map(itemgetter(self._layout.numeric[0]), rows)
        return all(map(_starts_as_number, probes))

    def _repaired(self, line: int, cells: list[Any]) -> list[Any] | None:
        """The row at the table's width, or None if it is no sample."""
        width, numeric = self._layout.width, self._layout.numeric
        if not cells:
            if width == 1 and self._grid.unit == "line":
                self._empty_line = self._empty_line or line
            return None
        if is_comment(cells):
            # A sample that was commented out is missing, so its neighbours are not consecutive.
            bare = uncommented(cells, self._grid)
            is_sample = len(bare) == width and all(kind_of(bare[j]) == "number" for j in numeric)
            return [""] * width if is_sample else None
        if len(cells) != width or not _starts_as_number(cells[numeric[0]]):
            if not used_width(cells):
                return [""] * width
            kinds = [kind_of(cell) for cell in cells]
            if "text" in kinds and tuple(map(label, cells)) in self._preamble:
                return [""] * width  # the logger started again
            if self._is_remark(cells, kinds):
                self._footer_line = self._footer_line or line
                return None
            cells = self._fitted(line, cells)
        self._refuse_interruption()
        return cells

    def _is_remark(self, cells: list[Any], kinds: list[Kind]) -> bool:
        """Whether a row is words, such as "End of log", rather than a sample with a bad cell."""
        if kinds[0] != "text" or self._layout.width == 1:
            return False
        if self._grid.delimiter == " " and 0 in self._layout.numeric:
            return len(kinds) != self._layout.width or "number" not in kinds
        if 0 in self._layout.numeric:
            return set(kinds[1:]) <= {"blank"}
        # A time stamp that stands alone is no remark, but a sample that was cut off.
        return len(cells) == 1 and not _starts_as_number(cells[0])

    def _fitted(self, line: int, cells: list[Any]) -> list[Any]:
        """Pad or trim a row, if only blanks or a remark at its end make the difference."""
        layout, by_blanks = self._layout, self._grid.delimiter == " "
        width, last = layout.width, layout.numeric[-1]
        ends_in_text = max(layout.textual, default=-1) > last
        has_remark = len(cells) > last + 1 and kind_of(cells[last + 1]) == "text"
        if by_blanks and len(cells) > last and len(cells) != width:
            self._refuse_shift(line, cells)
        if len(cells) <= last:
            raise DataError(
                f"{self._grid.at(line)} has {len(cells)} cells, but the table has {width} "
                "columns. If the file is cut off there, delete the line; if values are missing, "
                "write NaN for each."
            )
        if used_width(cells) > width and not (has_remark and (ends_in_text or by_blanks)):
            raise DataError(
                f"{self._grid.at(line)} has {used_width(cells)} cells, but the table has {width} "
                "columns. Look for two rows run together, or a separator within a cell, which "
                "needs quotes."
            )
        return [*cells, *[""] * width][:width]

    def _refuse_shift(self, line: int, cells: list[Any]) -> None:
        if any(kind_of(cells[j]) == "text" for j in self._layout.numeric):
            raise DataError(
                f"{self._grid.at(line)} has {len(cells)} cells between blanks, but the table has "
                f"{self._layout.width} columns. Write NaN for a missing value, and put quotes "
                "around text that holds blanks."
            )

    def _refuse_interruption(self) -> None:
        """A sample has come, so an earlier remark or empty line was not the end of the table."""
        if self._footer_line:
            raise DataError(
                f"{self._grid.at(self._footer_line)} has text between rows of numbers. Start it "
                "with # if it is a comment, or replace it by a row of NaN if samples are missing."
            )
        if self._empty_line:
            raise DataError(
                f"{self._grid.at(self._empty_line)} is empty, which in a single column may be "
                "spacing or a missing value. Delete the line, or write NaN in it."
            )

    def _refuse_summary(self) -> None:
        line, cells = self._last
        first = label(cells[0]) if cells else ""
        is_a_label = any(row and label(row[0]) == first for n, row in self._layout.body if n < line)
        if _SUMMARY.fullmatch(first) and not is_a_label:
            raise DataError(
                f"{self._grid.at(line)} starts with {first!r}, so it looks like a summary and not "
                "like a sample: delete it."
            )


def _starts_as_number(cell: Any) -> bool:
    return not isinstance(cell, str) or cell.lstrip(" +-.,")[:1].isdigit()
