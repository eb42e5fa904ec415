"""Turning cells into numbers, with one decimal mark for a file, and time stamps into seconds."""

from __future__ import annotations

import math
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from contextlib import suppress
from datetime import date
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


# Dates and clock times, as loggers write them

_MINUTE, _HOUR, _DAY = 60, 3600, 86_400
_HALF_AND_ZONE = (
    r"\s*(?:(?P<half>[ap])\.?m\b\.?)?\s*(?P<name>z|utc|gmt|mes?z|[a-z]{1,2}[sde]t\b)?"
    r"\s*(?:(?P<sign>[+-])(?P<zone>\d\d(?::?\d\d)?)$)?"
)
_CLOCKS = [
    re.compile(
        r"(?P<hours>\d+):(?P<minutes>[0-5]?\d)(?::(?P<seconds>[0-6]?\d))?"
        rf"(?:[.,:](?P<fraction>\d+))?(?!\d){_HALF_AND_ZONE}"
    ),
    # After a date, a clock may go without colons, as in 20240301T093000 and 1.3.2024 09.30.00.
    re.compile(
        r"(?<=\d[t_ ])(?P<hours>[0-2]\d)[-.]?(?P<minutes>[0-5]\d)[-.]?(?P<seconds>[0-6]\d)"
        rf"(?:[.,](?P<fraction>\d+))?{_HALF_AND_ZONE}$"
    ),
]
_PACKED = re.compile(
    r"((?:19|20)\d\d(?:0[1-9]|1[0-2])(?:0[1-9]|[12]\d|3[01]))"
    r"(?:([01]\d|2[0-3])([0-5]\d)(?:([0-5]\d)[.,]?(\d*))?)?(?:\.0)?"
)
# Colons in or behind a date would pass for those of a clock: 01/Mar/2024:09:30:57, 2024:03:01.
_DATE_WITH_COLON = re.compile(
    r"^\[?(?:(\d+[-/.]\w+[-/.]\d+|\d+[a-z]{3}\d+):|(\d{4}:\d\d:\d\d) (?=\d))"
)
_ZONE_HOURS = {
    **{"z": 0, "utc": 0, "gmt": 0, "wet": 0, "west": 1, "bst": 1, "eet": 2, "eest": 3},
    **{"cet": 1, "cest": 2, "mez": 1, "mesz": 2},
    **{"est": -5, "edt": -4, "cst": -6, "cdt": -5, "mst": -7, "mdt": -6, "pst": -8, "pdt": -7},
}
_DURATION = re.compile(r"([+-]?\d+(?:[.,]\d+)?(?:e[+-]?\d+)?) ?(ms|s|sec|min|h|hr|days?),?")
_UNITS = {"ms": 0.001, "s": 1, "sec": 1, "min": _MINUTE, "h": _HOUR, "hr": _HOUR}
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_WEEKDAYS = ("mon", "tue", "wed", "thu", "fri", "sat", "sun")
_ORDERS = ("ymd", "dmy", "mdy")
_LONGEST_STAMP = 100


def are_packed_dates(cells: Iterable[Any]) -> bool:
    """Whether these numbers are all dates without separators, such as 20240301093058."""
    texts = [str(cell).strip() for cell in cells if kind_of(cell) == "number" and cell == cell]
    return bool(texts) and all(map(_PACKED.fullmatch, texts))


def read_stamps(cells: Sequence[Any]) -> Array:
    """The seconds of a whole column of time stamps."""
    reader = StampReader()
    reader.read(cells)
    return reader.seconds()


class StampReader:
    """Reads a column of time stamps, a batch at a time.

    One cell cannot tell whether 01/02/2024 is in January or in February, or whether midnight has
    passed. So `read` notes each cell's time of day, and `seconds` then adds the days.
    """

    def __init__(self) -> None:
        self._batches: list[Array] = []
        """One row for each cell, with its clock in seconds and the number of its date."""
        self._numbers: dict[str, int] = {}
        """A number for each text that stands beside a clock, which is usually a date."""
        self._readings: list[list[float]] = []
        """For each such text, its seconds under each order of day, month and year."""
        self._period = _DAY
        """The time after which a clock with no date starts again."""
        self._zones: set[str] = set()
        """The names of the time zones so far."""

    def read(self, cells: Sequence[Any]) -> None:
        """Take in the next cells of the column."""
        rows = np.empty((len(cells), 2))
        for index, cell in enumerate(cells):
            try:
                rows[index] = self._split(str(cell).strip().lower())
            except ValueError:
                raise UnreadableCell(
                    index,
                    f"{str(cell).strip()!r:.60} is not a time. Write times as numbers, or like "
                    "09:30:00 or 2024-03-01 09:30:00.5.",
                ) from None
            # The offset of a zone matters only in a log that has another zone too.
            if len(self._zones) > 1 and not self._zones <= _ZONE_HOURS.keys():
                raise UnreadableCell(
                    index,
                    f"the time zone changes ({', '.join(sorted(self._zones)).upper()}) "
                    "by an amount that is not known. Write zones as offsets, like +10:00.",
                )
        self._batches.append(rows)

    def seconds(self) -> Array:
        """The times of all the cells so far, counted from the first one's day."""
        rows = np.concatenate(self._batches)
        times = np.full(len(rows), np.nan)
        is_known = ~np.isnan(rows[:, 0])
        if not is_known.any():
            return times
        clock = rows[is_known, 0]
        numbers = rows[is_known, 1].astype(int)
        if list(self._numbers) == [""]:
            has_wrapped = np.diff(clock, prepend=clock[0]) < -self._period / 2
            times[is_known] = clock + self._period * np.cumsum(has_wrapped)
            return times
        # Under the wrong order, some dates do not exist, or the next day is a month away.
        options = [days[numbers] - days[numbers[0]] + clock for days in np.array(self._readings).T]
        times[is_known] = min(
            options, key=lambda option: (np.isnan(option).sum(), np.nansum(np.abs(np.diff(option))))
        )
        return times

    def _split(self, text: str) -> tuple[float, float]:
        if len(text) > _LONGEST_STAMP:
            raise ValueError(text)
        text = _respelled(text)
        seconds, rest = 0.0, text
        if clock := _CLOCKS[0].search(text) or _CLOCKS[1].search(text):
            rest = f"{text[: clock.start()]} {text[clock.end() :]}".strip(" []()'->")
            seconds = self._seconds(clock, has_date=bool(rest))
        elif text == "nat" or kind_of(text) in ("blank", "gap"):
            return math.nan, math.nan
        elif duration := _DURATION.fullmatch(text):
            seconds = _duration(duration)
            rest = "0 s"  # unlike a clock, a duration never starts again
        if rest not in self._numbers:
            self._readings.append(_readings(rest))
            self._numbers[rest] = len(self._numbers)
        return seconds, self._numbers[rest]

    def _seconds(self, clock: re.Match[str], has_date: bool) -> float:
        hours = int(clock["hours"])
        minutes = int(clock["minutes"])
        fraction = float(f"0.{clock['fraction'] or 0}")
        if clock["seconds"] is None and clock["fraction"] and not has_date:
            self._period = _HOUR  # spreadsheets shorten 09:59:58.5 to 59:58.5
            return _MINUTE * hours + minutes + fraction
        if clock["half"]:
            hours = hours % 12 + 12 * (clock["half"] == "p")
        if clock["zone"]:
            zone = clock["zone"].replace(":", "")
            minutes -= int(f"{clock['sign']}1") * (60 * int(zone[:2]) + int(zone[2:] or 0))
        elif clock["name"]:
            self._zones.add(clock["name"])
            hours -= _ZONE_HOURS.get(clock["name"], 0)
        return _HOUR * hours + _MINUTE * minutes + int(clock["seconds"] or 0) + fraction


def _respelled(text: str) -> str:
    """The stamp with a blank between its date and its clock, and colons only in the clock."""
    if packed := _PACKED.fullmatch(text):
        return "{} {}:{}:{}.{}".format(*(part or 0 for part in packed.groups()))
    if found := _DATE_WITH_COLON.match(text):
        return f"{(found[1] or found[2]).replace(':', '-')} {text[found.end() :].rstrip(']')}"
    return text


def _duration(found: re.Match[str]) -> float:
    return float(found[1].replace(",", ".")) * _UNITS.get(found[2], _DAY)


def _readings(text: str) -> list[float]:
    """The seconds that a date stands for under each of `_ORDERS`; NaN where it does not exist."""
    duration = _DURATION.fullmatch(text)
    if duration or not text:
        return [_duration(duration) if duration else 0.0] * len(_ORDERS)
    parts = re.findall(r"\d+|[^\W\d_]+", re.sub(r"^(\d{4})(\d\d)(\d\d)", r"\1-\2-\3", text))
    parts = [part for part in parts if part[:3] not in (*_WEEKDAYS, "t")]
    readings = [_date_in_seconds(parts, order) for order in _ORDERS]
    if all(map(math.isnan, readings)):
        raise ValueError(text)
    return readings


def _date_in_seconds(parts: list[str], order: str) -> float:
    with suppress(ValueError, OverflowError):
        # System logs leave out the year. A leap year stands in for it, since it has every date.
        letters = order if len(parts) == 3 else order.replace("y", "")
        named = {"y": "2000", **dict(zip(letters, parts, strict=True))}
        year = int(named["y"]) + 2000 * (len(named["y"]) <= 2)
        month = int(named["m"]) if named["m"].isdigit() else 1 + _MONTHS.index(named["m"][:3])
        if len(parts) == 3 or not named["m"].isdigit():
            return _DAY * date(year, month, int(named["d"])).toordinal()
    return math.nan
