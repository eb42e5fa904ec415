"""What a caller asks of a file, which columns that means, and what each format hands back."""

from __future__ import annotations

import difflib
import operator
import re
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from itertools import chain
from pathlib import Path
from typing import Any, TypeAlias

from ...errors import DataError
from ...numerics.arguments import as_choice, as_count
from ...numerics.arrays import Array

Key: TypeAlias = str | int | slice
Columns: TypeAlias = Key | Iterable[Key]
Breaks: TypeAlias = dict[int, int | None]
"""The rows that do not follow from the row above, each with the number of samples that were lost
before it. That number is -1 for a sample that came twice, and None where a new recording begins."""

STEP_SLACK = 0.5
"""The share of a step by which a sample may be early or late. A lost sample adds a whole step."""
RATE_SLACK = 0.01
"""The share by which two sample times may differ, as they do when they are rounded for print."""


@dataclass
class Request:
    """One reading of one file."""

    path: Path
    groups: list[list[Key]] | None
    """One list of columns for a table, states and inputs for a log, or None for all numbers."""
    time: list[Key] = field(default_factory=list)
    """The column of a log's times, or the two columns of its dates and its clock."""
    sheet: str | int | None = None
    header_line: int | None = None
    delimiter: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    time_axis: int | None = None
    notes: list[str] = field(default_factory=list)
    """Warnings, which are issued once the file has been read."""

    def __post_init__(self) -> None:
        if self.header_line is not None:
            self.header_line = as_count(self.header_line, "header_line")
        mark = self.delimiter
        if mark is not None and (not isinstance(mark, str) or len(mark) != 1 or mark in '"\r\n'):
            raise DataError(f"delimiter must be one character, such as ';' or '\\t'; got {mark!r}.")
        if self.decimal is not None:
            self.decimal = as_choice(self.decimal, "decimal", (".", ","))
        if self.time_axis not in (None, 0, 1):
            raise DataError(f"time_axis must be 0 (rows) or 1 (columns); got {self.time_axis!r}.")
        if self.time_axis is not None:
            self.time_axis = as_count(self.time_axis, "time_axis")

    @property
    def names(self) -> list[str]:
        """The columns that were asked for by name."""
        return [key for key in chain(*self.groups or [], self.time) if isinstance(key, str)]

    @property
    def is_log(self) -> bool:
        """Whether the rows are to be the steps of a trajectory."""
        return len(self.groups or []) == 2

    def found_in(self, names: Sequence[str]) -> int:
        """How many of the columns that were asked for by name are among `names`."""
        return sum(bool(matches(name, names)) for name in self.names)

    def mistimed(self, finding: str, is_certain: bool = True) -> None:
        """Report signals with different sample times: a table may hold them, but a log may not."""
        message = f"{finding} Bring the signals to the same times first, or read them one by one."
        if self.is_log and is_certain:
            raise DataError(message)
        self.notes.append(message)


@dataclass
class Signals:
    """One group of columns, with time along the rows."""

    values: Array
    names: list[str | None]
    locate: Callable[[int], str]
    """Where a row is in the file, such as "line 12"."""
    lines: Any = None
    """The line of each row, in a format that has lines."""
    restarts: Sequence[int] = ()
    """The rows at which a further recording begins, which does not follow from the row above."""
    times: Array | None = None
    """The time of each row, if the format states it or a column of times was named."""
    is_in_seconds: bool = False
    """Whether the times are known to be seconds. Plain numbers may be in any unit."""


def as_keys(columns: Any, name: str) -> list[Key]:
    """A list of names, numbers and slices from one or several."""
    if isinstance(columns, set | frozenset):
        raise DataError(f"{name} is a set, which has no order: pass a list.")
    try:
        given = [columns] if isinstance(columns, str | bytes) else list(columns)
    except TypeError:
        given = [columns]
    if not given:
        raise DataError(f"{name} is empty: name at least one column.")
    return [_as_key(key, name) for key in given]


def _as_key(key: Any, name: str) -> Key:
    if isinstance(key, str):
        return str(key)
    if isinstance(key, slice):
        parts = (key.start, key.stop, key.step)
        if key.step != 0 and all(part is None or hasattr(part, "__index__") for part in parts):
            return key
    elif hasattr(key, "__index__") and not isinstance(key, bool) and not getattr(key, "ndim", 0):
        return operator.index(key)
    raise DataError(f"{name} holds {key!r}: pass names, or column numbers counted from 0.")


# The columns that a name or a number stands for

_UNIT = re.compile(r"\s*(\([^()]*\)|\[[^\[\]]*\])$")
_MOST_LISTED = 60


def folded(name: str) -> str:
    """A name without differences of case, blanks and Unicode form."""
    return "".join(unicodedata.normalize("NFKC", name).casefold().split())


_SPELLINGS: tuple[Callable[[str], str], ...] = (folded, lambda name: _UNIT.sub("", folded(name)))


def matches(wanted: str, names: Sequence[str]) -> list[int]:
    """Where `wanted` is: as spelled, or else in any case, or else before a unit in brackets."""
    found = [i for i, name in enumerate(names) if name == wanted.strip()]
    for spelling in _SPELLINGS:
        if not found:
            key = folded(wanted)
            found = [i for i, name in enumerate(names) if spelling(name) == key]
    return found


def find(wanted: str, names: Sequence[str], where: str, kind: str) -> int:
    """The one place of `wanted` among the names of columns or variables."""
    found = matches(wanted, names)
    if len(found) > 1:
        rivals = ", ".join(f"{names[i]!r} (number {i})" for i in found)
        raise DataError(
            f"{where}: {wanted!r} fits more than one {kind}: {rivals}. Pass the exact name, or "
            "the number if the names are alike."
        )
    if not found:
        close = difflib.get_close_matches(wanted, names, n=1)
        advice = f"Did you mean {close[0]!r}?" if close else "Pass one of these."
        raise DataError(
            f"{where}: there is no {kind} {wanted!r}. The {kind}s are {listed(names)}. {advice}"
        )
    return found[0]


def numbered(key: int | slice, count: int, where: str) -> list[int]:
    """The columns that a number or a slice picks among `count`."""
    if isinstance(key, slice):
        picked = list(range(count)[key])
    else:
        picked = [key % count] if -count <= key < count else []
    if not picked:
        raise DataError(
            f"{where}: there is no column {key}. There are {count}, counted from 0: pass numbers "
            f"from 0 to {count - 1}."
        )
    return picked


def listed(names: Sequence[str]) -> str:
    """Names for a message."""
    shown = [repr(name) for name in names if name]
    more = f" and {len(shown) - _MOST_LISTED} more" if len(shown) > _MOST_LISTED else ""
    return ", ".join(shown[:_MOST_LISTED]) + more or "none"
