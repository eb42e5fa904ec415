"""Choosing the line that names the columns, among the titles, comments and units above a table."""

from __future__ import annotations

import re
from collections.abc import Iterator
from dataclasses import dataclass

from ...errors import DataError
from .grid import COMMENT, Grid, Row, is_comment, label, uncommented, used_width
from .layout import Layout
from .names import find, matches, numbered
from .request import Key, Request

_UNIT = re.compile(r"[(\[].*[)\]]|-+|%|°.?|deg.?|[mµk]?(s|m|V|A|W|N|Pa|Hz|g)|sec|cm|bar|rad|.+/.+")
_NAME_WITH_UNIT = re.compile(r"\S+(?:\s[(\[][^)\]]*[)\]])?")
_DATE_THEN_TIME = re.compile(r"\d+[-/.]\d+[-/.]\d+ \d+:\d+\S*")


@dataclass
class Header:
    """The names of a table's columns; none if `line` is 0."""

    line: int
    names: list[str]

    def name(self, column: int) -> str | None:
        """The column's name, if it has one."""
        return self.names[column] or None if column < len(self.names) else None


def find_header(layout: Layout, grid: Grid, request: Request) -> Header:
    """The line with the names that were asked for, or else the one that looks most like names."""
    if request.header_line == 0:
        return Header(0, [])
    rows = [row for row in layout.above if row[1] and request.header_line in (None, row[0])]
    ranked = [
        (_rank(names, row, request), Header(row[0], names))
        for row in rows
        for names in _splits(row, layout, grid)
        if _fits(names, layout)
    ]
    if ranked:
        return max(ranked, key=lambda pair: pair[0])[1]
    if rows:
        _check_misfit(rows, layout, grid, request)
    return Header(0, [])


def resolve(keys: list[Key], header: Header, width: int, grid: Grid) -> list[int]:
    """The numbers of the columns that `keys` ask for."""
    columns = []
    for key in keys:
        if not isinstance(key, str):
            columns += numbered(key, width, grid.source)
        elif header.line:
            columns.append(find(key, header.names, grid.at(header.line), "column"))
        else:
            raise DataError(
                f"{grid.source} has no {grid.unit} that names its {width} columns, so there is no "
                f"column {key!r}: pass numbers from 0 to {width - 1}."
            )
    return columns


def resolve_time(
    keys: list[Key], header: Header, layout: Layout, width: int, grid: Grid
) -> list[int]:
    """The numbers of the columns that make up a time stamp."""
    columns = resolve(keys, header, width, grid)
    if len(columns) == 1 and grid.delimiter == " ":
        # Where blanks separate the cells, they also split a date from its clock.
        cells = layout.body[0][1][columns[0] : columns[0] + 2]
        if _DATE_THEN_TIME.fullmatch(" ".join(cells)):
            return [columns[0], columns[0] + 1]
    return columns


def _splits(row: Row, layout: Layout, grid: Grid) -> Iterator[list[str]]:
    """The ways to read a row as names. With blanks between columns, a name may hold one too."""
    line, cells = row
    is_marked = is_comment(cells)
    bare = uncommented(cells, grid) if is_marked else cells
    names = [label(cell) for cell in bare]
    if is_marked and grid.delimiter != " " and names and not names[0]:
        names[0] = label(cells[0])  # "#" heads a column of row numbers
    text = grid.lines[line - 1].strip() if line <= len(grid.lines) else ""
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
    first = layout.body[0][1]
    for j in range(len(first) - 1):
        if _DATE_THEN_TIME.fullmatch(f"{first[j]} {first[j + 1]}"):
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


def _rank(names: list[str], row: Row, request: Request) -> tuple[int, bool, int, bool, int]:
    """How likely a line is the header. An earlier entry counts for more than all later ones."""
    filled = [name for name in names if name]
    asked_for = sum(bool(matches(name, names)) for name in request.names)
    is_units = all(_UNIT.fullmatch(name) for name in filled)
    return asked_for, not is_units, len(set(filled)), not is_comment(row[1]), row[0]


def _check_misfit(rows: list[Row], layout: Layout, grid: Grid, request: Request) -> None:
    """Refuse a line that is meant as names but has another width. Any other is a title."""
    first, data = layout.body[0]
    for line, cells in reversed(rows):
        names = [label(cell) for cell in cells[: used_width(cells)]]
        is_meant = request.header_line or any(matches(name, names) for name in request.names)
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
