"""Finding the table in the first rows of a grid: where it starts, and which columns are numbers."""

from __future__ import annotations

import re
from collections import Counter
from dataclasses import dataclass

from ...errors import DataError
from .cells import Kind, kind_of
from .grid import SAMPLE_ROWS, Grid, Row, is_comment, label, used_width
from .names import matches
from .request import Request


class NoTable(DataError):
    """The grid holds no numbers."""


@dataclass
class Layout:
    """The shape of a table."""

    above: list[Row]
    """Titles, comments, names and units."""
    body: list[Row]
    """The rest of the sample."""
    width: int
    numeric: list[int]
    textual: list[int]
    """Columns of mostly text. A column that is in neither list is blank so far."""


@dataclass
class _Line:
    number: int
    kinds: list[Kind]

    def count(self, kind: Kind, columns: list[int]) -> int:
        return sum(self.kinds[j] == kind for j in columns if j < len(self.kinds))


def find_layout(sample: list[Row], grid: Grid, request: Request) -> Layout:
    """The layout of the table that begins among the rows of `sample`."""
    below = request.header_line or 0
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
    body = sample[len(above) :]
    layout = Layout(above, body, width, numeric, textual)
    has_header = any(_is_header(line, numeric) for line in lines if line.number < start)
    if request.header_line is None and not has_header:
        _check_first_row(layout, grid, request)
    return layout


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
        if all(matches(name, names) for name in request.names)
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


def _check_first_row(layout: Layout, grid: Grid, request: Request) -> None:
    """With no header above the table, see whether its first row holds names and not a sample."""
    line, cells = layout.body[0]
    labels = [label(cell) for cell in cells[: used_width(cells)]]
    remedy = f"Pass header_line={line} if it names the columns, or header_line=0 if it is data."
    kinds = {kind_of(cells[j]) for j in layout.numeric if j < len(cells)}
    counting = [str(i) for i in range(len(labels))]
    is_from_pandas = len(labels) > 2 and labels == ["", *counting[:-1]]
    is_asked_for = "text" in kinds and any(matches(name, labels) for name in request.names)
    if (is_from_pandas or is_asked_for) and len(layout.body) > 1:
        layout.above.append(layout.body.pop(0))
    elif "text" in kinds:
        raise DataError(f"{grid.at(line)} has both words and numbers: {labels!r:.120}. {remedy}")
    elif len(labels) > 1 and labels == counting and len(layout.body) > 1:
        following = [label(cell) for cell in layout.body[1][1]]
        if all("." in cell for cell in following):
            request.notes.append(
                f"{grid.at(line)} counts 0, 1, ... as the default column names of pandas do, and "
                f"was read as data. {remedy}"
            )
