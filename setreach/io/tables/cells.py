"""Turning cells into numbers, with one decimal mark for a whole file."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any, Literal

import numpy as np

from ...numerics.arrays import Array

Kind = Literal["number", "gap", "blank", "text"]

# What loggers, R, pandas and spreadsheets write where they have no value.
_NO_VALUE = re.compile(
    r"[+-]?nan(\(ind\))?|n/?a|n\.a\.|<na>|null|none|missing|-?1\.#(qnan|ind)0*"
    r"|#(n/a|nv|div/0!|getting_data|[a-z]+[!?])"
)
_EXPONENT = r"(?:[ed][+-]?\d+)?"
_THOUSANDS = r"[+-]?[1-9]\d{0,2}"
_PLAIN = {
    mark: re.compile(rf"[+-]?(?:(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+){_EXPONENT}|inf(?:inity)?)")
    for mark in ".,"
}
_GROUPED = {
    mark: re.compile(rf"{_THOUSANDS}([{other}'’])\d{{3}}(?:\1\d{{3}})*(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_NO_BREAK = re.compile("(?<=[0-9])[\u00a0\u2009\u202f](?=[0-9])")
_TRUTH = {"true": "1", "false": "0"}
_MARK_NAMES = {".": "point", ",": "comma"}


class UnreadableCell(Exception):
    """The cell at `index` is no number, for the reason in the message."""

    def __init__(self, index: int, reason: str) -> None:
        super().__init__(reason)
        self.index = index


def _tidy(cell: str) -> str:
    if not cell.isascii():
        cell = _NO_BREAK.sub("'", cell).replace("\u2212", "-").replace("\ufeff", "")
        # The wide digits and signs of East Asian keyboards become ASCII. Other letters are left
        # alone, because Unicode's normalisation would also turn 10² into 102.
        cell = "".join(
            unicodedata.normalize("NFKC", c) if "\uff01" <= c <= "\uff5e" else c for c in cell
        )
    cell = cell.strip().lower()
    return _TRUTH.get(cell, cell)


def _marks(text: str) -> list[str]:
    """The decimal marks under which a tidy text is a number."""
    return [m for m in ".," if _PLAIN[m].fullmatch(text) or _GROUPED[m].fullmatch(text)]


def kind_of(cell: Any) -> Kind:
    """What a cell holds. Dates and times count as text."""
    if not isinstance(cell, str):
        return "number" if isinstance(cell, int | float) else "text"
    text = _tidy(cell)
    if not text:
        return "blank"
    if _NO_VALUE.fullmatch(text):
        return "gap"
    return "number" if _marks(text) else "text"


def evident_mark(cells: Iterable[Any]) -> str | None:
    """The decimal mark that most cells show. In 1,234 and 1.234 the mark may group thousands."""
    readings = (_marks(_tidy(cell)) for cell in cells if isinstance(cell, str))
    votes = Counter(marks[0] for marks in readings if len(marks) == 1)
    return votes.most_common(1)[0][0] if votes else None


class NumberReader:
    """Reads cells, a batch at a time. The first point or comma settles the file's decimal mark."""

    def __init__(self, stated: str | None, likely: str | None) -> None:
        self.mark = stated
        self._is_stated = stated is not None
        self._likely = likely

    def read(self, cells: Sequence[Any]) -> Array:
        """The value of each cell, with NaN for a gap."""
        self.mark = self.mark or self._mark_of(cells)
        values = [c if type(c) is float else self._value(i, c) for i, c in enumerate(cells)]
        return np.array(values, dtype=float)

    def _mark_of(self, cells: Sequence[Any]) -> str | None:
        texts = [cell for cell in cells if isinstance(cell, str) and ("." in cell or "," in cell)]
        marked = [text for text in texts if _marks(_tidy(text))]
        if not marked:
            return None
        only_points = not any("," in text for text in marked)
        return evident_mark(marked[:200]) or self._likely or ("." if only_points else None)

    def _value(self, index: int, cell: Any) -> float:
        if isinstance(cell, int):
            return float(cell)
        text = str(cell)
        other = "." if self.mark == "," else ","
        if other not in text and "_" not in text:  # float() takes 2024_01 for a number
            try:
                return float(text.replace(",", "."))
            except ValueError:
                pass
        text = _tidy(text)
        if not text or _NO_VALUE.fullmatch(text):
            return math.nan
        mark = self.mark or "."
        marks = _marks(text)
        if not marks:
            raise UnreadableCell(
                index,
                f"{str(cell).strip()!r:.60} is not a number. Correct it, empty the cell to mark a "
                "gap, or leave the column out.",
            )
        if mark not in marks:
            raise UnreadableCell(
                index,
                f"{text!r} has a decimal {_MARK_NAMES[other]}, but the file is read with a decimal "
                f"{_MARK_NAMES[mark]}. Use one decimal mark throughout.",
            )
        if len(marks) == 2 and other in text and not self._is_stated:
            raise UnreadableCell(
                index,
                f"{text!r} is ambiguous: its {_MARK_NAMES[other]} may mark decimals or thousands. "
                "Name the decimal mark, with decimal=',' or decimal='.'.",
            )
        return float(re.sub(f"[{other}'’]", "", text).replace(",", ".").replace("d", "e"))
