"""Finding the columns that a name or a number stands for."""

from __future__ import annotations

import difflib
import re
import unicodedata
from collections.abc import Callable, Sequence

from ...errors import DataError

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
