"""Splitting a text file into rows of cells."""

from __future__ import annotations

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import TextIO

from ...errors import DataError
from .body import read_grid
from .cells import kind_of
from .encoding import find_encoding
from .grid import COMMENT, SAMPLE_ROWS, Grid, Row
from .labview import find_separator, is_labview, read_labview
from .request import Request, Signals

# The first of these wins a tie. The comma comes last, because it may be the decimal mark.
_DELIMITERS = "\t;|,"
_LONGEST_LINE = 2**20
_READ_CHARACTERS = 2**16
_LINE_END = re.compile(r"\r*\n|\r")  # Python's csv writer on Windows often leaves \r\r\n
_QUOTED_OR_WORD = re.compile(r'"([^"]*)"|(\S+)')
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
# What a serial monitor puts before each line that it receives, as in "12:00:00.123 -> ".
_MONITOR_STAMP = re.compile(
    r"(?P<stamp>\[?(?:[-/.\d]{6,10}[ T])?\d\d?:\d\d:\d\d(?:[.,:]\d+)?(?: [AP]M)?\]?)"
    r"(?: -?> | *\t| +)"
)
_ZONE = re.compile(r"[+-][01]\d[034]0")


class _Lines:
    """The lines of a text file, which is read afresh each time that they are gone through."""

    def __init__(self, request: Request) -> None:
        self._path, self._encoding = request.path, find_encoding(request)

    def __iter__(self) -> Iterator[str]:
        with self._path.open(encoding=self._encoding, errors="replace", newline="") as file:
            for batch in _batches_of_lines(file, str(self._path)):
                yield from batch


def read_text(request: Request) -> list[Signals]:
    """The columns of a delimited text file, or of a LabVIEW file under any extension."""
    source, lines = str(request.path), _Lines(request)
    head = list(islice(lines, (request.header_line or 0) + SAMPLE_ROWS))
    if request.header_line is None and is_labview(head):
        return read_labview(lines, request.delimiter or find_separator(head), request)
    hint = _EXCEL_HINT.fullmatch(head[0]) if head else None
    if hint:
        head[0] = ""
    stated = request.delimiter or (hint[1] if hint else None)
    table = head[request.header_line :]
    text: Iterable[str] = chain(head, islice(lines, len(head), None))
    if delimiter := _delimiter_behind_stamps(table, stated, request):
        text = (_with_stamp_as_cell(line, delimiter) for line in text)
    else:
        delimiter = stated or _find_delimiter(table, request.decimal)
    rows = _rows(text, delimiter, source)
    grid = Grid(rows, source, _count_lines(request.path), "line", delimiter, head)
    return read_grid(grid, request)


def _delimiter_behind_stamps(head: list[str], stated: str | None, request: Request) -> str | None:
    """The separator of the numbers, if a time stamp and no such separator stands before them."""
    lines = _last_with_digits(head)
    stamps = [found for found in map(_MONITOR_STAMP.match, lines) if found]
    rests = [found.string[found.end() :] for found in stamps]
    delimiter = stated or _find_delimiter(rests, request.decimal)
    firsts = [rest.partition(delimiter)[0] for rest in rests if delimiter in rest]
    numbers = [cell for cell in firsts if kind_of(cell) == "number" and not _ZONE.fullmatch(cell)]
    if delimiter == " " or 2 * len(stamps) <= len(lines) or 2 * len(numbers) <= len(firsts):
        return None
    # With no arrow behind the stamp, this may also be a plain table with decimal commas.
    has_arrow = ">" in stamps[-1][0]
    if stated or has_arrow or any(kind_of(rest) == "text" for rest in rests[1:-1] or rests):
        return delimiter
    above = [line for line in head if not _MONITOR_STAMP.match(line)]
    has_names = any("\t" in line or len(line.split()) == len(lines[-1].split()) for line in above)
    if has_names or request.header_line or request.decimal:
        return None
    example = next(found.string for found in stamps if delimiter in found.string[found.end() :])
    raise DataError(
        f"{request.path} is ambiguous: in lines such as {example!r:.60}, the comma may separate "
        "two numbers or mark decimals. Pass delimiter=',' or decimal=','."
    )


def _with_stamp_as_cell(line: str, delimiter: str) -> str:
    found = _MONITOR_STAMP.match(line)
    return found["stamp"].replace(",", ".") + delimiter + line[found.end() :] if found else line


def _count_lines(path: Path) -> int:
    """The number of lines, by which too large a table is refused before it is parsed."""
    feeds = returns = 0
    with path.open("rb") as file:
        while block := file.read(_READ_CHARACTERS):
            feeds, returns = feeds + block.count(b"\n"), returns + block.count(b"\r")
    return feeds or returns


def _batches_of_lines(file: TextIO, source: str) -> Iterator[list[str]]:
    rest = ""
    while text := file.read(_READ_CHARACTERS):
        # Fixed-width exports pad with NUL, and old DOS programs end with Ctrl-Z.
        text = rest + text.replace("\0", " ").replace("\x1a", " ")
        end = len(text.rstrip("\r")) or len(text)  # the \n of a \r\n may be in the next batch
        *lines, rest = _LINE_END.split(text[:end]) if "\r" in text else text.split("\n")
        rest += text[end:]
        if len(rest) > _LONGEST_LINE:
            raise DataError(
                f"{source} has a line of more than {_LONGEST_LINE:,} characters: write each sample "
                "on a line of its own."
            )
        yield lines
    if rest:
        yield [rest.rstrip("\r")]


def _rows(lines: Iterable[str], delimiter: str, source: str) -> Iterator[Row]:
    if delimiter == " ":
        return enumerate(map(_words, lines), 1)
    return _delimited_rows(lines, delimiter, source)


def _words(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [quoted or word for quoted, word in _QUOTED_OR_WORD.findall(line)]


def _delimited_rows(lines: Iterable[str], delimiter: str, source: str) -> Iterator[Row]:
    stream, number = iter(lines), 0
    for line in stream:
        number += 1
        if '"' not in line:
            cells = line.split(delimiter)
            yield number, cells if len(cells) > 1 or line.strip() else []
            continue
        # A quoted cell may run on over further lines, but not from within a comment.
        more = () if COMMENT.match(line) else stream
        record = (text + "\n" for text in chain([line], more))
        reader = csv.reader(record, delimiter=delimiter, skipinitialspace=True)
        try:
            cells = next(reader)
            is_sound = reader.line_num == 1 or not any(_holds_rows(c, delimiter) for c in cells)
        except csv.Error:
            is_sound = False
        if not is_sound:
            raise DataError(
                f"{source}, line {number} opens a quote that swallows the rows below it: close or "
                "remove the quote."
            )
        yield number, cells
        number += reader.line_num - 1


def _holds_rows(cell: str, delimiter: str) -> bool:
    return any(
        delimiter in line and any(kind_of(part) == "number" for part in line.split(delimiter))
        for line in cell.split("\n")[1:]
    )


def _last_with_digits(head: list[str]) -> list[str]:
    """A few lines that are likely to be samples, since titles come first."""
    lines = [line for line in head if re.search(r"\d", line) and not COMMENT.match(line)]
    return [line[:2000] for line in lines[-40:]]


def _find_delimiter(head: list[str], decimal: str | None) -> str:
    """The separator under which most digits belong to numbers; " " stands for runs of blanks."""
    lines = _last_with_digits(head)
    candidates = _DELIMITERS
    if decimal == "," and not any('"' in line for line in lines):
        candidates = candidates.replace(",", "")
    words = [_words(line) for line in lines]
    by_blanks = list(map(_digits_in_numbers, words))
    scores = {
        mark: [
            _digits_in_numbers(next(csv.reader([line], delimiter=mark, skipinitialspace=True)))
            if mark in line
            else 0
            for line in lines
        ]
        for mark in candidates
    }
    best = max(candidates, key=lambda mark: sum(scores[mark]))
    if sum(by_blanks) <= sum(scores[best]):
        return best if any(scores[best]) else " "
    # Splitting at blanks also finds numbers in titles, dates and remarks, which inflates its score.
    # So blanks win only if the rival separator is rare, is a tab among other blanks, or turns out
    # to be the decimal mark.
    if 2 * sum(map(bool, scores[best])) <= sum(map(bool, by_blanks)):
        return " "
    gains = [row for row, a, b in zip(words, by_blanks, scores[best], strict=True) if a > b]
    if best == "\t":
        is_explained = any(all(kind_of(word) != "text" for word in row) for row in gains)
    else:
        marked = [word for word in words[-1] if best in word]
        is_explained = 2 * len(gains) > len(lines) and set(map(kind_of, marked)) == {"number"}
    return " " if is_explained else best


def _digits_in_numbers(cells: list[str]) -> int:
    return sum(sum(map(str.isdigit, cell)) for cell in cells if kind_of(cell) == "number")
