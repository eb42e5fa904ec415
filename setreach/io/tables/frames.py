"""Reading the index of a pandas object as the times of a log."""

from __future__ import annotations

import re
import warnings
from typing import Any

import numpy as np

from ...errors import DataError
from ...numerics.arrays import Array
from .cells import UnreadableCell
from .grid import SAMPLE_ROWS
from .request import Signals
from .stamps import are_packed_dates, read_stamps
from .timing import find_breaks

_CLOCK_OR_DATE = re.compile(r"\d:\d\d|^\d+[-/.]\w+[-/.]\d")
_BY_ROWS = "If the index holds no times, pass .to_numpy() of x and u."


def with_gaps_of_index(index: Any, x: Array, u: Array) -> tuple[Array, Array]:
    """The log with a row of NaN wherever `read_log` would put one, given these times."""
    notes: list[str] = []
    try:
        times, is_in_seconds = _times(index.get_level_values(-1))
        states = Signals(x, [], "row {}".format, times=times, is_in_seconds=is_in_seconds)
        breaks = find_breaks(states, Signals(u, [], states.locate), "The index", notes)
    except UnreadableCell as error:
        raise DataError(f"The index, row {error.index}: {error} {_BY_ROWS}") from None
    except DataError as error:
        raise DataError(f"{error} {_BY_ROWS}") from None
    for note in notes:
        warnings.warn(f"{note} {_BY_ROWS}", stacklevel=3)
    rows = sorted(breaks)
    return np.insert(x, rows, np.nan, axis=0), np.insert(u, rows, np.nan, axis=0)


def _times(index: Any) -> tuple[Array | None, bool]:
    """The times, or None for mere labels; and whether they are in seconds."""
    if index.dtype.kind in "mM":
        return (index - index.min()).total_seconds().to_numpy(), True
    first = index.dropna()[:SAMPLE_ROWS].tolist()
    if are_packed_dates(first) or any(_CLOCK_OR_DATE.search(str(label)) for label in first[:1]):
        return read_stamps(index.tolist()), True
    if index.dtype.kind not in "fiu":
        return None, False
    numbers = index.to_numpy(dtype=float, na_value=np.nan)
    # Whole numbers may be row numbers. These show where rows were dropped or logs were joined, but
    # nothing once the rows have been sorted or reversed.
    steps = np.diff(numbers)
    is_in_order = (steps > 0).sum() >= max(2 * (steps < 0).sum(), 1) or (steps < -1).all()
    return numbers if is_in_order or index.dtype.kind == "f" else None, False
