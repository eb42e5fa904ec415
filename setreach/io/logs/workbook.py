"""Reading a sheet of an Excel workbook."""

from __future__ import annotations

import io
import re
import zipfile
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import IO, Any
from xml.etree import ElementTree
from xml.parsers import expat

from ...errors import DataError
from ..guards import SizeCount, from_extra, reporting_damage, require_zip_size
from .request import Request, Signals, find, listed
from .table import Grid, NoTable, Row, find_layout, read_grid

_CELL_BYTES = 32  # what calamine takes for each cell of the used rectangle, filled or not
_ERROR_VALUE = re.compile(rb"(?<=v>)#[A-Z_]+!?(?=</)")


def read_workbook(request: Request) -> list[Signals]:
    """The columns of the sheet that was named, or of the only one that fits the request."""
    path = request.path
    calamine = from_extra("python_calamine", "excel", f"Reading the workbook {path}")
    with path.open("rb") as file:
        if file.read(4) == b"\xd0\xcf\x11\xe0":
            raise DataError(f"{path} has a password or the old .xls format: save a plain .xlsx.")
    with reporting_damage(path, "an .xlsx workbook"), zipfile.ZipFile(path) as archive:
        require_zip_size(path, archive)
        with calamine.CalamineWorkbook.from_path(str(path)) as book:
            parts = _worksheet_parts(archive)
            size = SizeCount(path)
            sheets = []
            for name in list(parts) if request.sheet is None else [_named(list(parts), request)]:
                with archive.open(parts[name]) as xml:
                    extent = _Extent(xml)
                remedy = f"delete any stray cell far from the table on sheet {name!r}"
                size.add(_CELL_BYTES * extent.width * extent.height, remedy)
                try:
                    loaded = book.get_sheet_by_name(name)
                except calamine.CalamineError as error:
                    if "Unsupported cell error value" not in str(error):
                        raise
                    copy = _with_plain_errors(archive, parts[name])
                    loaded = calamine.CalamineWorkbook.from_filelike(copy).get_sheet_by_name(name)
                sheets.append(_Sheet(path, loaded, extent.rows_with_cells))
            sheet = sheets[0] if len(sheets) == 1 else _choose(sheets, request)
            signals = read_grid(sheet.grid(), request)
    first, last = signals[0].lines[[0, -1]]
    if skipped := [row for row in sheet.empty_rows if first < row < last]:
        request.notes.append(
            f"{sheet.source}: skipped {len(skipped)} empty row(s) within the table, first row "
            f"{skipped[0]}. If samples are missing there, type NaN in the row to mark a gap."
        )
    return signals


class _Sheet:
    def __init__(self, path: Path, cells: Any, rows_with_cells: set[int]) -> None:
        self.name: str = cells.name
        self.source = f"{path}, sheet {cells.name!r}"
        self.empty_rows: list[int] = []
        self._cells = cells
        self._rows_with_cells = rows_with_cells

    def grid(self) -> Grid:
        return Grid(self._rows(), self.source, self._cells.height, "row")

    def _rows(self) -> Iterator[Row]:
        self.empty_rows = []
        if self._cells.start is None:
            return
        # calamine counts from the sheet's first row, but from the first column that is in use.
        for number, cells in enumerate(self._cells.iter_rows(), 1):
            is_empty = number not in self._rows_with_cells and cells.count("") == len(cells)
            if is_empty:
                self.empty_rows.append(number)
            yield number, [] if is_empty else cells


def _worksheet_parts(archive: zipfile.ZipFile) -> dict[str, str]:
    """The member of the archive that holds each worksheet, in the order of the tabs."""
    targets = {
        link.attrib["Id"]: link.attrib["Target"]
        for link in ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
        if link.attrib["Type"].endswith("/worksheet")
    }
    parts = {}
    for sheet in ElementTree.fromstring(archive.read("xl/workbook.xml")).iterfind(".//{*}sheet"):
        link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
        if target := targets.get(link):
            parts[sheet.attrib["name"]] = target[1:] if target[0] == "/" else f"xl/{target}"
    return parts


def _with_plain_errors(archive: zipfile.ZipFile, part: str) -> io.BytesIO:
    """A copy of the workbook with #N/A for each error on one sheet.

    The versions of calamine that run on Python 3.10 refuse Excel's newer errors, such as #SPILL!.
    """
    copy = io.BytesIO()
    with zipfile.ZipFile(copy, "w") as target:
        for name in archive.namelist():
            content = archive.read(name)
            target.writestr(name, _ERROR_VALUE.sub(b"#N/A", content) if name == part else content)
    copy.seek(0)
    return copy


def _named(names: list[str], request: Request) -> str:
    if isinstance(request.sheet, str):
        return names[find(request.sheet, names, str(request.path), "sheet")]
    if isinstance(request.sheet, int) and -len(names) <= request.sheet < len(names):
        return names[request.sheet]
    raise DataError(
        f"{request.path} has no sheet {request.sheet!r}. The sheets are {listed(names)}: pass a "
        "name, or a number counted from 0."
    )


def _choose(sheets: list[_Sheet], request: Request) -> _Sheet:
    """The one sheet with a table of numbers under the wanted names."""
    ranks = [_rank(sheet, request) for sheet in sheets]
    best = [sheet for sheet, rank in zip(sheets, ranks, strict=True) if rank == max(ranks)]
    if len(best) > 1 and max(ranks) > (0, 0):
        raise DataError(
            f"{request.path} has tables on the sheets {listed([sheet.name for sheet in best])}: "
            f"choose one, as in sheet={best[0].name!r}."
        )
    return best[0]


def _rank(sheet: _Sheet, request: Request) -> tuple[int, int]:
    """How well a sheet fits: the wanted names that it has, and its rows of numbers up to 2."""
    try:
        layout = find_layout(sheet.grid(), replace(request, notes=[]))
    except NoTable:
        return 0, 0
    except DataError:
        return 0, 2
    rows = sum(any(isinstance(cell, float | int) for cell in cells) for _, cells in layout.body)
    return request.found_in(layout.names), 2 if rows > 1 else 1


# Measuring a worksheet

_ADDRESS = re.compile(r"([A-Z]+)(\d+)")


class _Extent:
    """The part of a worksheet that is in use, from its XML. Rows and columns count from 1.

    calamine allocates the whole rectangle of cells at once, so its size must be checked beforehand.
    And a row of blank or #N/A cells is a gap, while a row with no cells is mere spacing, but
    calamine shows the two alike.
    """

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
