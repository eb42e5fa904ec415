"""Measuring a worksheet before calamine loads it.

calamine allocates the whole rectangle of cells at once, so its size must be checked beforehand.
And a row of blank or #N/A cells is a gap, while a row with no cells is mere spacing, but calamine
shows the two alike.
"""

from __future__ import annotations

import re
import zipfile
from dataclasses import dataclass, field
from operator import itemgetter
from typing import IO
from xml.parsers import expat

_BLOCK_BYTES = 2**20
_ANY_CELL = re.compile(rb"[<:]c[\s/>]")
# A cell's opening tag as Excel writes it. A closing slash means that the cell has only a format.
_USUAL_CELL = re.compile(rb'<c r="([A-Z]+)(\d+)"(?: (?:s|t|cm|vm)="\w*")* ?(/?)>')
_ADDRESS = re.compile(r"([A-Z]+)(\d+)")


@dataclass
class Extent:
    """The part of a worksheet that is in use. Rows and columns count from 1."""

    rows_with_cells: set[int] = field(default_factory=set)
    width: int = 0
    """The last column with a value."""
    height: int = 0
    """The last row with a value."""


def measure(archive: zipfile.ZipFile, part: str) -> Extent:
    """The extent of the worksheet that is stored as the member `part`."""
    with archive.open(part) as stream:
        if extent := _by_pattern(stream):
            return extent
    with archive.open(part) as stream:
        return _Parser().read(stream)


def _by_pattern(stream: IO[bytes]) -> Extent | None:
    """The extent if every cell is written the usual way; searching is quicker than parsing."""
    extent, rest = Extent(), b""
    while block := stream.read(_BLOCK_BYTES):
        # The last tag may end in the next block, so it waits for that block.
        text, bracket, last = (rest + block).rpartition(b"<")
        rest = bracket + last
        cells = _USUAL_CELL.findall(text)
        if len(cells) != len(_ANY_CELL.findall(text)) or len(rest) > _BLOCK_BYTES:
            return None
        extent.rows_with_cells.update(map(int, set(map(itemgetter(1), cells))))
        if filled := [cell for cell in cells if not cell[2]]:
            columns = (_column_number(name.decode()) for name in set(map(itemgetter(0), filled)))
            extent.width = max(extent.width, *columns)
            extent.height = max(extent.height, *map(int, set(map(itemgetter(1), filled))))
    return extent if extent.rows_with_cells else None


class _Parser:
    """Follows any valid XML. A row or a cell with no address comes right after the one before."""

    def __init__(self) -> None:
        self._extent = Extent()
        self._row = self._cell_row = self._column = 0

    def read(self, stream: IO[bytes]) -> Extent:
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._element
        while block := stream.read(_BLOCK_BYTES):
            parser.Parse(block)
        return self._extent

    def _element(self, name: str, attributes: dict[str, str]) -> None:
        tag, extent = name.rpartition(":")[2], self._extent
        if tag == "row":
            self._row, self._column = int(attributes.get("r", self._row + 1)), 0
        elif tag == "c":
            self._cell_row, self._column = self._row, self._column + 1
            if "r" in attributes:
                address = _ADDRESS.fullmatch(attributes["r"].upper())
                if address is None:
                    raise ValueError(f"a cell has the address {attributes['r']!r}")
                self._cell_row, self._column = int(address[2]), _column_number(address[1])
            extent.rows_with_cells.add(self._cell_row)
        elif tag in ("v", "is"):  # a value, or text that is stored within the cell
            extent.width = max(extent.width, self._column)
            extent.height = max(extent.height, self._cell_row)


def _column_number(letters: str) -> int:
    """1 for A, 26 for Z, 27 for AA, and so on."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number
