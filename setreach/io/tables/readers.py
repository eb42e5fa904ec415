"""`read_table` and `read_log`."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from ...errors import DataError
from ...numerics.arrays import Array, as_choice, as_count
from ...systems.trajectory import Trajectory, default_names
from ..guards import FilePath, readable_file
from .arrays import read_mat, read_npy, read_npz
from .request import Columns, Key, Request, Signals, as_keys
from .text import read_text
from .workbook import read_workbook

_TEXT = (read_text, ("header_line", "delimiter", "decimal", "encoding"))
_WORKBOOK = (read_workbook, ("sheet", "header_line", "decimal"))
_FORMATS: dict[str, tuple[Callable[[Request], list[Signals]], tuple[str, ...]]] = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".log", ""), _TEXT),
    **dict.fromkeys((".xlsx", ".xlsm"), _WORKBOOK),
    ".mat": (read_mat, ("time_axis",)),
    ".npy": (read_npy, ("time_axis",)),
    ".npz": (read_npz, ("time_axis",)),
}
"""The reader of each extension, and the options that it takes."""


def read_table(
    path: FilePath,
    columns: Columns | None = None,
    *,
    sheet: str | int | None = None,
    header_line: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_axis: int | None = None,
) -> Array:
    """The numbers of a .csv, .tsv, .txt, .xlsx, .mat, .npy or .npz file, one row a sample.

    `columns` holds names, or numbers counted from 0; by default it is every column of numbers. A
    name matches in any letter case, and without its unit in brackets. In .mat and .npz files a
    name is a variable, with time along either axis: ``"y"`` is all its signals, ``"y[0]"`` the
    first, and ``"log.y"`` a field. An empty cell gives NaN and a warning.

    The layout is found from the file. Where that is ambiguous, a `DataError` names the option
    that settles it:

    =============== ==========================================================================
    ``sheet``       the worksheet, by name or by number from 0
    ``header_line`` the line with the names, from 1 as an editor shows it; 0 if there is none
    ``delimiter``   the character between cells; ``" "`` for runs of blanks
    ``decimal``     ``"."`` or ``","``; the other may then group thousands
    ``encoding``    the codec of a text file that has no byte-order mark
    ``time_axis``   0 if each row of a stored array is a sample, 1 if each column is
    =============== ==========================================================================
    """
    request, (table,) = _read(
        path,
        None if columns is None else [as_keys(columns, "columns")],
        sheet=sheet,
        header_line=header_line,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        time_axis=time_axis,
    )
    gaps = np.isnan(table.values).sum(axis=1) > 0
    if gaps.any():
        lost = int((gaps[:-1] | gaps[1:]).sum())
        _note_gaps(request, [table], f"As states, they lose {lost} of {len(gaps) - 1} transitions")
    for note in request.notes:
        warnings.warn(note, stacklevel=2)
    return table.values


def read_log(
    path: FilePath,
    states: Columns,
    inputs: Columns,
    *,
    every: int = 1,
    sheet: str | int | None = None,
    header_line: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_axis: int | None = None,
) -> Trajectory:
    """The `Trajectory` in a log, with the file's names for its states and inputs.

    Formats, columns and options are those of `read_table`. The input of a row takes its state to
    that of the next row. An empty cell is a gap that no transition crosses, and a warning counts
    the transitions lost. `every` keeps one sample in so many, as `Trajectory.subsample` does.
    """
    every = as_count(every, "every", 1)
    request, (x, u) = _read(
        path,
        [as_keys(states, "states"), as_keys(inputs, "inputs")],
        sheet=sheet,
        header_line=header_line,
        delimiter=delimiter,
        decimal=decimal,
        encoding=encoding,
        time_axis=time_axis,
    )
    steps = (len(x.values) - 1) // every
    if not steps:
        raise DataError(
            f"{request.path} has {len(x.values)} sample(s), but one transition needs {every + 1}: "
            f"pass a longer log{' or a smaller value of every' if every > 1 else ''}."
        )
    log = Trajectory(x.values, u.values, state_names=_names(x, "x"), input_names=_names(u, "u"))
    log = log.subsample(every) if every > 1 else log
    if lost := steps - log.n_transitions:
        _note_gaps(request, [x, u], f"{lost} of {steps} transitions are lost")
        if lost == steps:
            raise DataError(
                f"{request.notes[-1]} Leave out the columns with gaps, or bring all signals to "
                "one sample rate."
            )
    for note in request.notes:
        warnings.warn(note, stacklevel=2)
    return log


def _read(
    path: FilePath, groups: list[list[Key]] | None, **options: Any
) -> tuple[Request, list[Signals]]:
    file = readable_file(path)
    suffix = file.suffix.lower()
    if suffix not in _FORMATS:
        raise DataError(
            f"{file} has the extension {suffix}, which is not read: save or rename it as one of "
            f"{', '.join(filter(None, _FORMATS))}."
        )
    reader, known = _FORMATS[suffix]
    given = {name: _checked(name, value) for name, value in options.items() if value is not None}
    for name in given.keys() - known:
        raise DataError(f"{name} does not apply to {file}, which takes {', '.join(known)}.")
    request = Request(file, groups, **given)
    signals = reader(request)
    for group in signals:
        for row, column in np.argwhere(np.isinf(group.values))[:1]:
            raise DataError(
                f"{file}, {group.locate(row)}: {_called(group, column)} is infinite. Replace the "
                "value by NaN to mark a gap."
            )
    return request, signals


def _checked(option: str, value: Any) -> Any:
    if option == "decimal":
        return as_choice(value, option, (".", ","))
    if option == "delimiter" and (
        not isinstance(value, str) or len(value) != 1 or value in '"\r\n'
    ):
        raise DataError(f"delimiter must be one character, such as ';' or '\\t'; got {value!r}.")
    if option == "time_axis" and value not in (0, 1):
        raise DataError(f"time_axis must be 0 (rows) or 1 (columns); got {value!r}.")
    return as_count(value, option) if option in ("header_line", "time_axis") else value


def _names(signals: Signals, prefix: str) -> list[str]:
    defaults = default_names(prefix, len(signals.names))
    return [name or default for name, default in zip(signals.names, defaults, strict=True)]


def _called(signals: Signals, column: int) -> str:
    name = signals.names[column]
    return "a value" if name is None else repr(name)


def _note_gaps(request: Request, groups: list[Signals], consequence: str) -> None:
    gaps = [np.isnan(group.values) for group in groups]
    row, column, group = min(
        (*divmod(int(mask.argmax()), mask.shape[1]), i) for i, mask in enumerate(gaps) if mask.any()
    )
    request.notes.append(
        f"{request.path} has gaps in {sum(int(mask.sum()) for mask in gaps)} cell(s), first at "
        f"{groups[group].locate(row)}, where {_called(groups[group], column)} is missing. "
        f"{consequence}, since rows are never joined across a gap."
    )
