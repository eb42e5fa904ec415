"""Telling the encoding of a text file, and whether it is text at all."""

from __future__ import annotations

import codecs
import re

from ...errors import DataError
from .names import folded
from .request import Request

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


def find_encoding(request: Request) -> str:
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
