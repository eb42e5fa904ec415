"""Finding the table in the first rows of a grid: its start, its columns and their names."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from ...errors import DataError
from .cells import Kind, kind_of
from .grid import COMMENT, SAMPLE_ROWS, Grid, Row, is_comment, label, uncommented, used_width
from .names import find, numbered
from .request import Key, Request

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
    bare = uncommented(cells, grid) if is_marked else cells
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
