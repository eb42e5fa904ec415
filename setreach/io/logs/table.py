"""Reading a table from rows of cells, which is what text files and worksheets have in common.

The first rows give the layout: where the table starts, which columns hold numbers, and their names.
The rest is read a block at a time, so that memory follows the numbers that are kept.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any, TypeAlias

import numpy as np

from ...errors import DataError
from ...numerics.arrays import Array
from ..guards import NUMBER_BYTES, require_size
from .cells import (
    Kind,
    NumberReader,
    StampReader,
    UnreadableCell,
    are_packed_dates,
    evident_mark,
    kind_of,
)
from .request import Key, Request, Signals, find, numbered

Row: TypeAlias = tuple[int, list[Any]]
"""The line number, counted from 1, and the cells. An empty line has no cells at all."""
Record: TypeAlias = tuple[int, Any]
"""A row, or the number and the text of a line that has not been split yet."""

SAMPLE_ROWS = 1000
"""The table must begin within this many lines, since its layout is taken from them."""

# "#N/A" and its kin are a spreadsheet's errors, not comments.
COMMENT = re.compile(r"\s*(#(?!N/A|NV\b|DIV/0!|GETTING_DATA|[A-Z]+[!?])|%|//|```)[#%]*\s*")

_BLOCK_CELLS = 10_000
_SUMMARY = re.compile(r"(totals?|sum|mean|average|avg|min|max|median|std)[.:]?", re.IGNORECASE)
_NUMBER = r"[+-]?\d+(?:[.,]\d+)?"
_NUMBER_WITH_TEXT = re.compile(rf"{_NUMBER} ?[^\d\s.,:]\D{{0,7}}|.*(?:\D[:=>]|: ) ?{_NUMBER}")
_COMMENT_START = re.compile(r"\n[^\S\n]*[#%`/]")


@dataclass
class Grid:
    """A stream of rows, and what the format knows about them."""

    records: Iterator[Record]
    source: str
    """The file, and the sheet if it has sheets."""
    height: int
    """The most rows that there can be."""
    unit: str = "line"
    delimiter: str | None = None
    split: Callable[[Iterable[Record]], Iterator[Row]] = iter
    """What makes rows of some of the records."""
    head: Sequence[str] = ()
    """The first lines as they are written, in case the names in a header hold blanks."""
    decimal: str | None = None
    """The decimal mark, if the file names it."""
    has_text: bool = True
    """Whether the format has columns of text. If not, text in a column is damage."""

    def at(self, line: int) -> str:
        """A place for a message."""
        return f"{self.source}, {self.unit} {line}"


def is_comment(cells: list[Any]) -> bool:
    """Whether the row starts with a comment sign."""
    return bool(cells) and isinstance(cells[0], str) and COMMENT.match(cells[0]) is not None


def _uncommented(cells: list[Any], grid: Grid) -> list[Any]:
    """The cells of a comment, without its sign."""
    first = COMMENT.sub("", cells[0], count=1)
    return cells[1:] if grid.delimiter == " " and not first else [first, *cells[1:]]


def label(cell: Any) -> str:
    """A cell as a column's name."""
    text = f"{cell:g}" if isinstance(cell, float) else str(cell)
    return " ".join(text.replace("\ufeff", "").split())


def used_width(cells: Sequence[Any]) -> int:
    """The number of cells up to the last that is not blank."""
    width = len(cells)
    while width and isinstance(cells[width - 1], str) and not cells[width - 1].strip():
        width -= 1
    return width


def padded(cells: list[Any], width: int) -> list[Any]:
    """The cells, cut off or filled up with blank ones."""
    return [*cells, *[""] * width][:width]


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


# The layout: where the table starts, its columns and their names

_SAMPLE_CELLS = 200_000
_FEWEST_ROWS = 21
_UNITS = re.compile(r"[(\[].*[)\]]|-+|%|°.?|deg.?|[mµk]?(s|m|V|A|W|N|Pa|Hz|g)|sec|cm|bar|rad|.+/.+")
_NAME_WITH_UNIT = re.compile(r"\S+(?:\s[(\[][^)\]]*[)\]])?")
_DATE_THEN_TIME = re.compile(r"\d+[-/.]\d+[-/.]\d+ \d+:\d+\S*")


class NoTable(DataError):
    """The grid holds no numbers."""


@dataclass
class Layout:
    """The shape of a table."""

    grid: Grid
    above: list[Row]
    """Titles, comments, names and units."""
    body: list[Row]
    """The rest of the sample."""
    width: int
    numeric: list[int]
    textual: list[int]
    """Columns of mostly text. A column that is in neither list is blank so far."""
    header_line: int = 0
    """The line with the names; 0 if there is none."""
    names: Sequence[str] = ()

    def name(self, column: int) -> str | None:
        """The column's name, if it has one."""
        return self.names[column] or None if column < len(self.names) else None

    def called(self, column: int) -> str:
        """The column as a message names it."""
        return f"column {self.name(column) or column!r}"

    def columns(self, keys: list[Key]) -> list[int]:
        """The numbers of the columns that `keys` ask for."""
        # A separator at the end of each line leaves an empty cell there. That cell is not counted
        # as a column, so that the number -1 stands for the last real one.
        count = max(used_width(self.names), max(self.numeric + self.textual) + 1)
        columns = []
        for key in keys:
            if not isinstance(key, str):
                columns += numbered(key, count, self.grid.source)
            elif self.header_line:
                columns.append(find(key, self.names, self.grid.at(self.header_line), "column"))
            else:
                raise DataError(
                    f"{self.grid.source} has no {self.grid.unit} that names its {count} columns, "
                    f"so there is no column {key!r}: pass numbers from 0 to {count - 1}."
                )
        return columns

    def splits_stamp(self, column: int) -> bool:
        """Whether the blanks between cells also part a date in this column from its clock."""
        cells = self.body[0][1][column : column + 2]
        return self.grid.delimiter == " " and bool(_DATE_THEN_TIME.fullmatch(" ".join(cells)))


@dataclass
class _Line:
    number: int
    kinds: list[Kind]

    def count(self, kind: Kind, columns: list[int]) -> int:
        return sum(self.kinds[j] == kind for j in columns if j < len(self.kinds))


def find_layout(grid: Grid, request: Request) -> Layout:
    """The layout of the table, from a sample of the first rows. The grid goes on below these."""
    below = request.header_line or 0
    sample = _sample(grid, below)
    lines = [
        _Line(number, [kind_of(cell) for cell in cells])
        for number, cells in sample
        if cells and number > below and not is_comment(cells)
    ]
    width, numeric, textual = _columns(lines)
    if not grid.has_text:
        numeric, textual = sorted(numeric + textual), []
    is_whole = len(sample) < SAMPLE_ROWS
    if not numeric or (is_whole and _ends_in_header(sample, lines, request)):
        place = f" below {grid.unit} {below}" if below else ""
        if is_whole:
            raise NoTable(
                f"{grid.source} has no samples, since there are no rows of numbers"
                f"{place or ' below its header' * bool(lines)}: check that it is the right file, "
                "that the logger ran, and that the export was complete."
            )
        raise NoTable(
            f"{grid.source} has no rows of numbers in its first {SAMPLE_ROWS:,} {grid.unit}s"
            f"{place}: check that it is the right file, and pass header_line if the table starts "
            "further down."
        )
    start = _first_line(lines, width, numeric, is_named=below > 0)
    above = [row for row in sample if row[0] < start]
    layout = Layout(grid, above, sample[len(above) :], width, numeric, textual)
    has_header = any(_is_header(line, numeric) for line in lines if line.number < start)
    if request.header_line is None and not has_header:
        _check_first_row(layout, request)
    if request.header_line != 0:
        layout.header_line, layout.names = _header(layout, request)
    return layout


def _sample(grid: Grid, below: int) -> list[Row]:
    """The first rows; fewer of them where they are very wide."""
    sample = []
    cells = 0
    for row in grid.split(grid.records):
        sample.append(row)
        cells += len(row[1])
        if len(sample) - below >= (SAMPLE_ROWS if cells <= _SAMPLE_CELLS else _FEWEST_ROWS):
            break
    return sample


def _ends_in_header(sample: list[Row], lines: list[_Line], request: Request) -> bool:
    """Whether all numbers belong to titles and settings, as in "Rate,100", above a bare header."""
    with_numbers = [line for line in lines if "number" in line.kinds]
    if request.header_line is not None or any(line.kinds[0] != "text" for line in with_numbers):
        return False
    rows = [(number, [label(cell) for cell in cells]) for number, cells in sample if cells]
    if not request.names:
        # Rows that start with a label or a time stamp may be a table with a closing remark, unless
        # there is only one and nothing stands above it.
        return with_numbers == lines[:1] and set(lines[-1].kinds) == {"text"}
    named = [
        number
        for number, cells in rows
        for names in (cells, re.split(r"[,;|\s]+", " ".join(cells)))
        if request.found_in(names) == len(request.names)
    ]
    return bool(named) and named[0] > with_numbers[-1].number


def _columns(lines: list[_Line]) -> tuple[int, list[int], list[int]]:
    """The table's width, its columns of numbers and its columns of text.

    Titles differ in width from the table, so the width is that of the lines with the most numbers.
    """
    votes: Counter[int] = Counter()
    for line in lines:
        votes[len(line.kinds)] += line.kinds.count("number")
    if not any(votes.values()):
        return 0, [], []
    width = votes.most_common(1)[0][0]
    rows = [line.kinds for line in lines if len(line.kinds) == width and "number" in line.kinds]
    # Settings above a table, such as "Rate,100", have fewer numbers than its rows. They are left
    # out when it is decided which columns hold numbers.
    most = max(kinds.count("number") for kinds in rows)
    first = next(i for i, kinds in enumerate(rows) if 2 * kinds.count("number") > most)
    numeric, textual = [], []
    for j, column in enumerate(zip(*rows[first:], strict=True)):
        if column.count("text") > column.count("number"):
            textual.append(j)
        elif "number" in column or "gap" in column:
            numeric.append(j)
    return width, numeric, textual


def _is_header(line: _Line, numeric: list[int]) -> bool:
    return not line.count("number", numeric) and 2 * line.count("text", numeric) >= len(numeric)


def _first_line(lines: list[_Line], width: int, numeric: list[int], is_named: bool) -> int:
    """The line below the titles, names and units.

    A row with a gap or a stray word at the top of the data must not be taken for a title, so the
    search starts at a row that is data for sure and walks up.
    """
    scores = [
        line.count("number", numeric) - line.count("text", numeric)
        if len(line.kinds) >= width or "text" not in line.kinds
        else -width
        for line in lines
    ]
    best = max(scores)
    start = next(i for i, score in enumerate(scores) if score == best or 2 * score > best > 0)
    header = next((i for i in range(start) if _is_header(lines[i], numeric)), None)
    while start:
        line = lines[start - 1]
        has_numbers = line.count("number", numeric) > 0
        is_below_header = is_named or (header is not None and header < start - 1)
        if "text" in line.kinds and not (has_numbers or line.count("gap", numeric)):
            # A time stamp with no readings is data, if it has its header above it.
            if line.count("text", numeric) or not is_below_header or len(line.kinds) != width:
                break
        elif line.count("text", numeric):
            is_filled = not line.count("blank", numeric)
            if len(line.kinds) != width or not has_numbers or not (is_below_header or is_filled):
                break
        elif set(line.kinds) == {"blank"} and not is_below_header:
            break
        start -= 1
    return lines[start].number


def _check_first_row(layout: Layout, request: Request) -> None:
    """With no header above the table, see whether its first row holds names and not a sample."""
    line, cells = layout.body[0]
    labels = [label(cell) for cell in cells[: used_width(cells)]]
    place = layout.grid.at(line)
    remedy = f"Pass header_line={line} if it names the columns, or header_line=0 if it is data."
    kinds = {kind_of(cells[j]) for j in layout.numeric if j < len(cells)}
    counting = [str(i) for i in range(len(labels))]
    is_from_pandas = len(labels) > 2 and labels == ["", *counting[:-1]]
    is_asked_for = "text" in kinds and request.found_in(labels)
    if (is_from_pandas or is_asked_for) and len(layout.body) > 1:
        layout.above.append(layout.body.pop(0))
    elif "text" in kinds:
        raise DataError(f"{place} has both words and numbers: {labels!r:.120}. {remedy}")
    elif len(labels) > 1 and labels == counting and len(layout.body) > 1:
        following = [label(cell) for cell in layout.body[1][1]]
        if all("." in cell for cell in following):
            request.notes.append(
                f"{place} counts 0, 1, ... as the default column names of pandas do, and "
                f"was read as data. {remedy}"
            )


def _header(layout: Layout, request: Request) -> tuple[int, list[str]]:
    """The line with the names that were asked for, or else the one that looks most like names."""
    rows = [row for row in layout.above if row[1] and request.header_line in (None, row[0])]
    fit = [(row, names) for row in rows for names in _splits(row, layout) if _fits(names, layout)]
    if not fit:
        _check_misfit(rows, layout, request)
        return 0, []
    (line, _), names = max(fit, key=lambda pair: _rank(pair[0], pair[1], request))
    return line, names


def _splits(row: Row, layout: Layout) -> Iterator[list[str]]:
    """The ways to read a row as names. With blanks between columns, a name may hold one too."""
    line, cells = row
    grid = layout.grid
    is_marked = is_comment(cells)
    bare = _uncommented(cells, grid) if is_marked else cells
    names = [label(cell) for cell in bare]
    if is_marked and grid.delimiter != " " and names and not names[0]:
        names[0] = label(cells[0])  # "#" heads a column of row numbers
    text = grid.head[line - 1].strip() if line <= len(grid.head) else ""
    text = COMMENT.sub("", text, count=1) if is_marked else text
    if grid.delimiter != " ":
        yield names
        yield [label(cell) for cell in cells]  # "% open" may be a name
        if is_marked and len(cells) == 1:  # numpy.savetxt leaves the header's separator to us
            yield text.split()
        return
    if '"' not in text:
        yield [label(name) for name in re.split(r"\s{2,}|\t", text)]
        yield _NAME_WITH_UNIT.findall(text)
    yield names
    if layout.width > 1:
        yield [label(name) for name in re.split("[,;]", text)]
    for j in range(len(layout.body[0][1]) - 1):
        if layout.splits_stamp(j):
            yield [*names[: j + 1], "", *names[j + 1 :]]


def _fits(names: list[str], layout: Layout) -> bool:
    """Whether these names can head the table's columns."""
    if len(names) <= layout.numeric[-1] or not any(names[j] for j in layout.numeric):
        return False
    if names[0].endswith(":") and not names[-1].endswith(":"):  # a setting, as in "Rate: 100"
        return False
    # The names must reach as far as the cells. R, for one, gives its column of row labels no name,
    # which would put every name above the wrong column.
    return len(names) > max(layout.textual, default=0) and used_width(names) <= layout.width


def _rank(row: Row, names: list[str], request: Request) -> tuple[int, bool, int, bool, int]:
    """How likely a line is the header. An earlier entry counts for more than all later ones."""
    filled = [name for name in names if name]
    is_units = all(_UNITS.fullmatch(name) for name in filled)
    return request.found_in(names), not is_units, len(set(filled)), not is_comment(row[1]), row[0]


def _check_misfit(rows: list[Row], layout: Layout, request: Request) -> None:
    """Refuse a line that is meant as names but has another width. Any other is a title."""
    grid = layout.grid
    first, data = layout.body[0]
    for line, cells in reversed(rows):
        names = [label(cell) for cell in cells[: used_width(cells)]]
        is_meant = request.header_line or request.found_in(names)
        splits_decimals = (
            grid.delimiter == ","
            and line == rows[-1][0]
            and not is_comment(cells)
            and len(names) < layout.width <= 2 * len(names)
            and all(re.fullmatch(r"[+-]?\d+", cell) for _, row in layout.body for cell in row)
        )
        if is_meant or splits_decimals:
            remedy = (
                "If commas mark decimals, save the file with semicolons between the columns, or "
                "pass decimal=',' for a single column."
                if splits_decimals
                else "Give each column one name."
            )
            raise DataError(
                f"{grid.at(line)} has {len(names)} names, but {grid.unit} {first} has {len(data)} "
                f"cells. {remedy} To go by column numbers, pass header_line=0."
            )


# The numbers, a block of rows at a time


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
        size = max(_BLOCK_CELLS // self._layout.width, 50)
        # The sample is filled up to a whole block, so that more cells can show the decimal mark.
        rest = islice(self._grid.records, max(size - len(self._layout.body), 0))
        self._read_rows(chain(self._layout.body, self._grid.split(rest)))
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
            bare = _uncommented(cells, self._grid)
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
