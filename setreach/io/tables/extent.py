"""Measuring a worksheet before calamine loads it.

calamine allocates the whole rectangle of cells at once, so its size must be checked beforehand.
And a row of blank or #N/A cells is a gap, while a row with no cells is mere spacing, but calamine
shows the two alike.
"""

from __future__ import annotations

import re
from typing import IO
from xml.parsers import expat

_ADDRESS = re.compile(r"([A-Z]+)(\d+)")


class Extent:
    """The part of a worksheet that is in use, from its XML. Rows and columns count from 1."""

    def __init__(self, xml: IO[bytes]) -> None:
        self.rows_with_cells: set[int] = set()
        self.width = self.height = 0
        """The last column and the last row with a value."""
        self._row = self._cell_row = self._column = 0
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._element
        while block := xml.read(2**20):
            parser.Parse(block)

    def _element(self, name: str, attributes: dict[str, str]) -> None:
        # A row or a cell with no address comes right after the one before.
        tag = name.rpartition(":")[2]
        if tag == "row":
            self._row = int(attributes.get("r", self._row + 1))
            self._column = 0
        elif tag == "c":
            self._cell_row = self._row
            self._column += 1
            if "r" in attributes:
                address = _ADDRESS.fullmatch(attributes["r"].upper())
                if address is None:
                    raise ValueError(f"a cell has the address {attributes['r']!r}")
                self._cell_row = int(address[2])
                self._column = _column_number(address[1])
            self.rows_with_cells.add(self._cell_row)
        elif tag in ("v", "is"):  # a value, or text that is stored within the cell
            self.width = max(self.width, self._column)
            self.height = max(self.height, self._cell_row)


def _column_number(letters: str) -> int:
    """1 for A, 26 for Z, 27 for AA, and so on."""
    number = 0
    for letter in letters:
        number = 26 * number + ord(letter) - ord("A") + 1
    return number
