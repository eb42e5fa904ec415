"""Rows of cells, which is what text files and worksheets have in common."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

Row: TypeAlias = tuple[int, list[Any]]
"""The line number, counted from 1, and the cells. An empty line has no cells at all."""
Record: TypeAlias = tuple[int, Any]
"""A row, or the number and the text of a line that has not been split yet."""

SAMPLE_ROWS = 1000
"""The table must begin within this many lines, since its layout is taken from them."""

# "#N/A" and its kin are a spreadsheet's errors, not comments.
COMMENT = re.compile(r"\s*(#(?!N/A|NV\b|DIV/0!|GETTING_DATA|[A-Z]+[!?])|%|//|```)[#%]*\s*")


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


def uncommented(cells: list[Any], grid: Grid) -> list[Any]:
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
