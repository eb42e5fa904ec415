"""Splitting a text file into rows of cells: its encoding, its lines and its separator."""

from __future__ import annotations

import codecs
import csv
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import chain, islice
from pathlib import Path

from ...errors import DataError
from .cells import kind_of
from .labview import labview_separator, read_labview
from .request import Request, Signals, folded
from .table import COMMENT, SAMPLE_ROWS, Grid, Record, Row, read_grid

# The first of these wins a tie. The comma comes last, because it may be the decimal mark.
_DELIMITERS = "\t;|,"
_LONGEST_LINE = 2**20
_READ_CHARACTERS = 2**16
_LINE_END = re.compile(r"\r*\n|\r")  # Python's csv writer on Windows often leaves \r\r\n
_QUOTED_OR_WORD = re.compile(r'"([^"]*)"|(\S+)')
_EXCEL_HINT = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)
# What a serial monitor puts before each line that it receives, as in "12:00:00.123 -> ".
_MONITOR_STAMP = re.compile(
    r"(?P<prefix>\[?(?:[-/.\d]{6,10}[ T])?\d\d?:\d\d:\d\d(?:[.,:]\d+)?(?: [AP]M)?\]?)"
    r"(?: -?> | *\t| +)"
)
# A label before a pair such as 512,30, in a line that has no other number.
_LABEL = re.compile(r"(?!.*(?<!\S)[-+.\d]+\s)(?P<prefix>[^,;|]*[:=])\s+(?=[+-]?\d+,\d+\s*$)")
_ZONE = re.compile(r"[+-][01]\d[034]0")


def read_text(request: Request) -> list[Signals]:
    """The columns of a delimited text file, or of a LabVIEW file under any extension."""
    path = request.path
    read_lines = partial(_lines, path, _find_encoding(request))
    lines = read_lines()
    head = list(islice(lines, (request.header_line or 0) + SAMPLE_ROWS))
    if request.header_line is None and (separator := labview_separator(head)):
        return read_labview(read_lines, request.delimiter or separator, request)
    stated = request.delimiter
    if head and (hint := _EXCEL_HINT.fullmatch(head[0])):
        head[0] = ""
        stated = stated or hint[1]
    table = head[request.header_line :]
    text: Iterable[str] = chain(head, lines)
    for prefix in (_MONITOR_STAMP, _LABEL):
        if delimiter := _delimiter_behind(prefix, table, stated, request):
            text = map(partial(_with_prefix_as_cell, prefix, delimiter), text)
            break
    else:
        delimiter = stated or _find_delimiter(table, request.decimal)
    records = enumerate(text, 1)
    split = partial(_rows, following=records, delimiter=delimiter, path=path)
    grid = Grid(records, str(path), _count_lines(path), "line", delimiter, split, head)
    return read_grid(grid, request)


def _delimiter_behind(
    prefix: re.Pattern[str], head: list[str], stated: str | None, request: Request
) -> str | None:
    """The separator of the numbers, if a prefix and no such separator stands before them."""
    lines = _last_with_digits(head)
    prefixed = [found for found in map(prefix.match, lines) if found]
    rests = [found.string[found.end() :] for found in prefixed]
    delimiter = stated or _find_delimiter(rests, request.decimal)
    firsts = [rest.partition(delimiter)[0] for rest in rests if delimiter in rest]
    numbers = [cell for cell in firsts if kind_of(cell) == "number" and not _ZONE.fullmatch(cell)]
    if delimiter == " " or 2 * len(prefixed) <= len(lines) or 2 * len(numbers) <= len(firsts):
        return None
    # With no arrow behind the prefix, this may also be a plain table with decimal commas.
    has_arrow = prefixed[-1][0].endswith("> ")
    if stated or has_arrow or any(kind_of(rest) == "text" for rest in rests[1:-1] or rests):
        return delimiter
    above = [line for line in head if not prefix.match(line)]
    has_names = any("\t" in line or len(line.split()) == len(lines[-1].split()) for line in above)
    # Lines that carry their own label have no header, so what stands above them is a greeting.
    if (has_names and prefix is not _LABEL) or request.header_line or request.decimal:
        return None
    example = next(found.string for found in prefixed if delimiter in found.string[found.end() :])
    raise DataError(
        f"{request.path} is ambiguous: in lines such as {example!r:.60}, the comma may separate "
        "two numbers or mark decimals. Pass delimiter=',' or decimal=','."
    )


def _with_prefix_as_cell(prefix: re.Pattern[str], delimiter: str, line: str) -> str:
    found = prefix.match(line)
    return found["prefix"].replace(",", ".") + delimiter + line[found.end() :] if found else line


def _count_lines(path: Path) -> int:
    """The number of lines, by which too large a table is refused before it is parsed."""
    feeds = returns = 0
    with path.open("rb") as file:
        while block := file.read(_READ_CHARACTERS):
            feeds += block.count(b"\n")
            returns += block.count(b"\r")
    return feeds or returns


def _lines(path: Path, encoding: str) -> Iterator[str]:
    """The lines without their ends, whichever these are."""
    rest = ""
    with path.open(encoding=encoding, errors="replace", newline="") as file:
        while text := file.read(_READ_CHARACTERS):
            # Fixed-width exports pad with NUL, and old DOS programs end with Ctrl-Z.
            text = rest + text.replace("\0", " ").replace("\x1a", " ")
            end = len(text.rstrip("\r")) or len(text)  # the \n of a \r\n may be in the next batch
            *lines, rest = _LINE_END.split(text[:end]) if "\r" in text else text.split("\n")
            rest += text[end:]
            if len(rest) > _LONGEST_LINE:
                raise DataError(
                    f"{path} has a line of more than {_LONGEST_LINE:,} characters: write each "
                    "sample on a line of its own."
                )
            yield from lines
    if rest:
        yield rest.rstrip("\r")


def _rows(
    records: Iterable[Record], following: Iterator[Record], delimiter: str, path: Path
) -> Iterator[Row]:
    """The cells of these lines. A quoted cell may run on, even into the `following` lines."""
    records = iter(records)
    for number, line in records:
        if delimiter == " ":
            yield number, _words(line)
        elif '"' not in line:
            yield number, line.split(delimiter) if delimiter in line or line.strip() else []
        else:
            more = () if COMMENT.match(line) else chain(records, following)
            lines = (text + "\n" for _, text in chain([(number, line)], more))
            yield number, _quoted_cells(lines, delimiter, path, number)


def _words(line: str) -> list[str]:
    if '"' not in line:
        return line.split()
    return [quoted or word for quoted, word in _QUOTED_OR_WORD.findall(line)]


def _quoted_cells(lines: Iterator[str], delimiter: str, path: Path, number: int) -> list[str]:
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    with suppress(csv.Error):
        cells = next(reader)
        if reader.line_num == 1 or not any(_holds_rows(cell, delimiter) for cell in cells):
            return cells
    raise DataError(
        f"{path}, line {number} opens a quote that swallows the rows below it: close or remove the "
        "quote."
    )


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


# The encoding of a file, and whether it is text at all

_HEAD_BYTES = 65_536
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # tried first, since it begins like the mark of UTF-16
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CODE_PAGES = [f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1257, 932, 936, 949, 950)]
_RARE_CODE_PAGES = ["cp1255", "cp1256", "cp874", "cp850", "cp437", "cp866", "mac_roman"]
_SIGNATURES = {
    b"PK\x03\x04": "a zip archive: if it is a workbook or a NumPy file, name it .xlsx or .npz",
    b"MATLAB 5.0 MAT": "a MAT-file: name it .mat",
    b"MATLAB 7.3 MAT": "a MAT-file: name it .mat",
    b"\x93NUMPY": "a NumPy file: name it .npy",
    b"\x1f\x8b": "compressed with gzip: unpack it first",
    b"\xd0\xcf\x11\xe0": "an old Excel workbook: save it as .xlsx",
    b"%PDF-": "a PDF document: export the data as CSV",
}
_CONTROL = re.compile("[\x01-\x08\x0e-\x19\x1c-\x1f]")


def _find_encoding(request: Request) -> str:
    """The codec for the file. Digits are alike in all code pages, so only names depend on it."""
    with request.path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    for signature, what in _SIGNATURES.items():
        if head.startswith(signature):
            raise DataError(f"{request.path} is not text but {what}.")
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if head.startswith(mark)), None)
    try:
        codec = marked or request.encoding or _unicode(head) or _code_page(head, request.names)
        text = head.decode(codec, errors="replace")
    except (LookupError, TypeError):
        raise DataError(
            f"There is no text encoding {request.encoding!r}: pass a name such as 'cp1252'."
        ) from None
    if len(_CONTROL.findall(text)) > len(text) / 50:
        raise DataError(f"{request.path} holds binary data, not text: export it as CSV.")
    return codec


def _unicode(head: bytes) -> str | None:
    for codec, high_bytes in (("utf-16-le", head[1::2]), ("utf-16-be", head[::2])):
        if high_bytes.count(0) > 0.6 * len(high_bytes) > head.count(0) - high_bytes.count(0):
            return codec
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)  # the head may end within a letter
    except UnicodeDecodeError:
        return None
    return "utf-8"


def _code_page(head: bytes, names: list[str]) -> str:
    """The code page that spells the wanted names, or else the likeliest."""
    from charset_normalizer import from_bytes

    words = b"\n".join([line for line in head.splitlines() if not line.isascii()][:100])
    telling = [folded(name) for name in names if not name.isascii()]
    for codec in ["utf-8", *_CODE_PAGES, *_RARE_CODE_PAGES] if telling else []:
        text = folded(words.decode(codec, errors="replace"))
        if all(name in text for name in telling):
            return codec
    # A few accents or unit signs are too little to guess a code page from, and they are nearly
    # always Western. Words in other scripts show as several bytes in a row that are not ASCII.
    if not re.search(rb"[\x80-\xff]{3}", words):
        return "cp1252"
    guess = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return guess.encoding if guess else "cp1252"
