"""Reading the numbers of a grid, a block of rows at a time."""

from __future__ import annotations

import re
from collections.abc import Iterable
from itertools import chain, islice
from typing import Any

import numpy as np

from ...errors import DataError
from ...numerics.arrays import Array
from ..guards import NUMBER_BYTES, require_size
from .cells import Kind, NumberReader, UnreadableCell, evident_mark, kind_of
from .grid import Grid, Record, Row, is_comment, label, padded, uncommented, used_width
from .layout import Layout, find_layout
from .request import Request, Signals
from .stamps import StampReader, are_packed_dates

_BLOCK_CELLS = 10_000
_SUMMARY = re.compile(r"(totals?|sum|mean|average|avg|min|max|median|std)[.:]?", re.IGNORECASE)
_NUMBER = r"[+-]?\d+(?:[.,]\d+)?"
_NUMBER_WITH_TEXT = re.compile(rf"{_NUMBER} ?[^\d\s.,:]\D{{0,7}}|.*(?:\D[:=>]|: ) ?{_NUMBER}")
_COMMENT_START = re.compile(r"\n[^\S\n]*[#%`/]")


def read_grid(grid: Grid, request: Request) -> list[Signals]:
    """Each group of columns that `request` asks for."""
    layout = find_layout(grid, request)
    if request.groups is None:
        groups = [sorted(set(range(layout.width)) - set(layout.textual))]
        _note_units(layout, request)
    else:
        groups = [layout.columns(keys) for keys in request.groups]
    if request.is_log and (both := set(groups[0]) & set(groups[1])):
        raise DataError(
            f"{grid.source}: {layout.called(min(both))} is both a state and an input. Pass it as "
            "one of them."
        )
    time = layout.columns(request.time)
    if len(time) == 1 and layout.splits_stamp(time[0]):
        time.append(time[0] + 1)
    is_packed = are_packed_dates(row[j] for j in time for _, row in layout.body if j < len(row))
    stamps = time if len(time) > 1 or set(time) & set(layout.textual) or is_packed else []
    size = NUMBER_BYTES * grid.height * sum(map(len, [*groups, time]))
    require_size(request.path, size, "ask for fewer columns")
    body = _Body(layout, request, sorted(set(chain(*groups, [] if stamps else time))), stamps)
    lines, columns = body.read()
    times = None
    if time:
        times = body.stamp_reader.seconds()[: len(lines)] if stamps else columns[time[0]]
    groups = [[j for j in group if j in columns] for group in groups]
    return [
        Signals(
            np.column_stack([columns[j] for j in group]),
            [layout.name(j) for j in group],
            lambda row: f"{grid.unit} {lines[row]}",
            lines,
            times=times,
            is_in_seconds=bool(stamps),
        )
        for group in groups
    ]


def _note_units(layout: Layout, request: Request) -> None:
    """A column of cells such as "1.5 m" or "Level: 1.5" is text, though meant as numbers."""
    for j in layout.textual:
        cells = [label(row[j]) for _, row in layout.body[:20] if j < len(row) and label(row[j])]
        if cells and all(map(_NUMBER_WITH_TEXT.fullmatch, cells)):
            request.notes.append(
                f"{layout.grid.source}: {layout.called(j)} was left out, since cells such as "
                f"{cells[0]!r} are text. To read it, move the text into the header."
            )


class _Body:
    """The rows below the header. `stamps` are the columns whose text gives each row's time."""

    def __init__(
        self, layout: Layout, request: Request, wanted: list[int], stamps: list[int]
    ) -> None:
        self._grid = layout.grid
        self._layout = layout
        self._stamps = stamps
        self.stamp_reader = StampReader()
        self._lines: list[Any] = []
        self._columns: dict[int, list[Array]] = {j: [] for j in wanted}
        self._are_chosen = request.groups is not None
        # A column that starts blank may turn out to hold text, or nothing. If the caller did not
        # ask for it, it is then left out without an error.
        self._optional = set() if self._are_chosen else set(wanted) - set(layout.numeric)
        self._preamble = {tuple(map(label, cells)) for _, cells in layout.above}
        self._empty_line = self._footer_line = 0
        self._last: Row = (0, [])
        """The last row so far that holds anything."""
        early = [row[j] for _, row in layout.body[:100] for j in layout.numeric if j < len(row)]
        # Spreadsheets put semicolons between cells exactly where the comma marks decimals.
        has_commas = any("," in str(cell) for cell in early)
        customary = "," if self._grid.delimiter == ";" and has_commas else None
        likely = evident_mark(early) or self._grid.decimal or customary
        self._numbers = NumberReader(request.decimal, likely)

    def read(self) -> tuple[Any, dict[int, Array]]:
        """The line of each row, and the values of each column."""
        self._read_rows(self._layout.body)
        size = max(_BLOCK_CELLS // self._layout.width, 50)
        while block := list(islice(self._grid.records, size)):
            if not self._read_regular(block):
                self._read_rows(self._grid.split(block))
        self._refuse_summary()
        lines = np.concatenate(self._lines)
        lines = lines[lines <= self._last[0]]  # blank rows at the end are no gaps
        columns = {}
        for j in list(self._columns):
            values = np.concatenate(self._columns.pop(j))[: len(lines)]
            is_blank = np.isnan(values).all()
            if is_blank and self._are_chosen:
                raise DataError(
                    f"{self._grid.source}: {self._layout.called(j)} holds no numbers. Leave it "
                    "out; or, if it holds formulas, let the spreadsheet compute and save them."
                )
            if not (is_blank and j in self._optional):
                columns[j] = values
        return lines, columns

    def _read_regular(self, block: list[Record]) -> bool:
        """Parse lines of text at once, if each is plainly a sample. Otherwise do nothing."""
        lines = [line for _, line in block]
        if not isinstance(lines[0], str) or self._stamps or self._empty_line or self._footer_line:
            return False
        text = "\n" + "\n".join(lines)
        if '"' in text or _COMMENT_START.search(text) or text.isspace():
            return False
        if self._numbers.mark != "." and "." in text:
            return False
        if self._numbers.mark == "," and self._grid.delimiter != ",":
            lines = text.replace(",", ".").split("\n")
        # With a field for each column, NumPy refuses a line of another width. The first column of
        # numbers is parsed even if it is not wanted, since it tells a sample from a header.
        parsed = {*self._columns, self._layout.numeric[0]}
        fields = [(str(j), float if j in parsed else "U1") for j in range(self._layout.width)]
        delimiter = None if self._grid.delimiter == " " else self._grid.delimiter
        try:
            table = np.loadtxt(lines, fields, comments=None, delimiter=delimiter, ndmin=1)
        except ValueError:
            return False
        if len(table) < len(block):  # NumPy has skipped empty lines
            return False
        self._last = next(self._grid.split(block[-1:]))
        self._lines.append(block[0][0] + np.arange(len(block)))
        for j, parts in self._columns.items():
            parts.append(table[str(j)].copy())
        return True

    def _read_rows(self, block: Iterable[Row]) -> None:
        """Look at each row and each cell."""
        rows = [(line, row) for line, cells in block if (row := self._repaired(line, cells))]
        self._last = next((row for row in reversed(rows) if used_width(row[1])), self._last)
        self._lines.append(np.array([line for line, _ in rows], dtype=int))
        try:
            if self._stamps:
                self.stamp_reader.read(
                    [" ".join([str(row[j]) for j in self._stamps]) for _, row in rows]
                )
        except UnreadableCell as error:
            if rows[error.index][0] == self._last[0]:
                self._refuse_summary()  # a closing "Total" stands where the time belongs
            raise self._located(error, self._stamps[-1]) from None
        for j in list(self._columns):
            try:
                self._columns[j].append(self._numbers.read([row[j] for _, row in rows]))
            except UnreadableCell as error:
                if j not in self._optional:
                    raise self._located(error, j) from None
                del self._columns[j]

    def _located(self, error: UnreadableCell, column: int) -> DataError:
        line = self._lines[-1][error.index]
        return DataError(f"{self._grid.at(line)}, {self._layout.called(column)}: {error}")

    def _repaired(self, line: int, cells: list[Any]) -> list[Any] | None:
        """The row at the table's width, or None if it is no sample."""
        width = self._layout.width
        numeric = self._layout.numeric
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
        layout = self._layout
        width = layout.width
        last = layout.numeric[-1]
        by_blanks = self._grid.delimiter == " "
        ends_in_text = max(layout.textual, default=-1) > last
        has_remark = len(cells) > last + 1 and kind_of(cells[last + 1]) == "text"
        kinds = (kind_of(cells[j]) for j in layout.numeric)
        if len(cells) <= last:
            found = f"{len(cells)} cells"
            remedy = (
                "If the file is cut off there, delete the line; if values are missing, write NaN "
                "for each."
            )
        elif by_blanks and len(cells) != width and "text" in kinds:
            found = f"{len(cells)} cells between blanks"
            remedy = "Write NaN for a missing value, and put quotes around text that holds blanks."
        elif used_width(cells) > width and not (has_remark and (ends_in_text or by_blanks)):
            found = f"{used_width(cells)} cells"
            remedy = (
                "Look for two rows run together, or a separator within a cell, which needs quotes."
            )
        else:
            return padded(cells, width)
        raise DataError(
            f"{self._grid.at(line)} has {found}, but the table has {width} columns. {remedy}"
        )

    def _refuse_interruption(self) -> None:
        """A sample has come, so an earlier remark or empty line was not the end of the table."""
        if self._footer_line:
            raise text_between_rows(self._grid.at(self._footer_line))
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


def text_between_rows(place: str) -> DataError:
    """The error for words that are followed by further samples."""
    return DataError(
        f"{place} has text between rows of numbers. Start it with # if it is a comment, or replace "
        "it by a row of NaN if samples are missing."
    )


def _starts_as_number(cell: Any) -> bool:
    return not isinstance(cell, str) or cell.lstrip(" +-.,")[:1].isdigit()
