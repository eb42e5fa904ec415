"""`read_table` and `read_log`."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence

import numpy as np

from ...errors import DataError
from ...numerics.arguments import as_count
from ...numerics.arrays import Array
from ...systems.trajectory import Trajectory, default_names
from ..guards import NUMBER_BYTES, FilePath, readable_file, require_size
from .arrays import read_mat, read_npy, read_npz
from .request import Breaks, Columns, Request, Signals, as_keys
from .text import read_text
from .times import find_breaks
from .workbook import read_workbook

_TEXT = (read_text, ("header_line", "delimiter", "decimal", "encoding"))
_WORKBOOK = (read_workbook, ("sheet", "header_line", "decimal"))
_FORMATS: dict[str, tuple[Callable[[Request], list[Signals]], tuple[str, ...]]] = {
    **dict.fromkeys((".csv", ".tsv", ".txt", ".dat", ".log", ".lvm", ""), _TEXT),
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
    """Read columns of numbers from a text file, a workbook, a MAT-file or a NumPy file.

    The layout is found from the file. The options are needed only where a file can be read in two
    ways, and the error then names the one to pass.

    Args:
        path: A .csv, .tsv, .txt, .dat, .log, .lvm, .xlsx, .mat, .npy or .npz file.
        columns: Names, or numbers counted from 0; by default every column of numbers. A name
            matches in any letter case, and without its unit in brackets. In .mat and .npz files
            a name is a variable: ``"y"`` is all its signals, ``"y[0]"`` the first, and ``"log.y"``
            a field. A ``timeseries`` goes by its variable, and an ``iddata`` by ``"OutputData"``,
            ``"InputData"`` or a channel's name.
        sheet: The worksheet, by name or by number from 0.
        header_line: The line with the names, from 1 as an editor shows it; 0 if there is none.
        delimiter: The character between cells; ``" "`` for runs of blanks.
        decimal: The decimal mark, ``"."`` or ``","``. The other may then group thousands.
        encoding: The codec of a text file that has no byte-order mark.
        time_axis: 0 if each row of a stored array is a sample, 1 if each column is.

    Returns:
        An array with one row a sample. A missing value is NaN, and a row of NaN separates the
        recordings of a file that holds several. A warning points out either.

    Raises:
        DataError: The file is damaged or ambiguous, has no samples, or lacks a column.
        LimitError: The file unpacks to more than the limit ``entries`` allows.
        ImportError: The file needs the extra ``excel`` or ``matlab``.

    Example:
        >>> from pathlib import Path
        >>> from tempfile import TemporaryDirectory
        >>> from setreach import read_table
        >>> with TemporaryDirectory() as folder:
        ...     path = Path(folder, "rig.csv")
        ...     _ = path.write_text("Level (m);Pump\\n1,5;3\\n1,6;2\\n")
        ...     read_table(path, "level").tolist()
        [[1.5], [1.6]]
    """
    groups = None if columns is None else [as_keys(columns, "columns")]
    file = readable_file(path)
    request = Request(file, groups, [], sheet, header_line, delimiter, decimal, encoding, time_axis)
    (table,) = _read(request)
    gaps = np.isnan(table.values).sum(axis=1) > 0
    if gaps.any():
        lost = int((gaps[:-1] | gaps[1:]).sum())
        _note_gaps(request, [table], f"As states, they lose {lost} of {len(gaps) - 1} transitions")
    if table.restarts:
        request.notes.append(
            f"{request.path} holds {len(table.restarts) + 1} recordings, and the second starts at "
            f"{table.locate(table.restarts[0])}. A row of NaN was put between each two."
        )
    for note in request.notes:
        warnings.warn(note, stacklevel=2)
    return _with_gaps(table.values, list(table.restarts))


def read_log(
    path: FilePath,
    states: Columns,
    inputs: Columns,
    *,
    time: str | int | Sequence[str | int] | None = None,
    every: int = 1,
    sheet: str | int | None = None,
    header_line: int | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_axis: int | None = None,
) -> Trajectory:
    """Read the log of a rig as a `Trajectory`, with the file's names for its signals.

    The input in a row takes that row's state to the state in the next row. A missing value is a
    gap: no transition crosses it, and a warning counts those lost. Nor does any lead from one
    recording to the next, such as the experiments of an ``iddata``.

    Rows count as evenly spaced unless their times are known. Then a pause, or any other step that
    is off by more than half the usual step, becomes a gap too, and a warning tells of steps that
    are off by more than 5%.

    Args:
        path: A file in any format of `read_table`.
        states: The columns of the states, by name or by number from 0, as in `read_table`.
        inputs: The columns of the inputs.
        time: The column of the times, which may be numbers in any unit, dates or clock times. Pass
            two columns if the date and the clock are apart. An .lvm file, a ``timeseries`` and an
            ``iddata`` state their times, and need none.
        every: Keep one sample in so many, as `Trajectory.subsample` does.
        sheet: The worksheet, by name or by number from 0.
        header_line: The line with the names, from 1 as an editor shows it; 0 if there is none.
        delimiter: The character between cells; ``" "`` for runs of blanks.
        decimal: The decimal mark, ``"."`` or ``","``.
        encoding: The codec of a text file that has no byte-order mark.
        time_axis: 0 if each row of a stored array is a sample, 1 if each column is.

    Returns:
        The trajectory, ready for `DataDrivenSystem`.

    Raises:
        DataError: The file is damaged or ambiguous, lacks a column, holds no whole transition, has
            times that do not advance, or says that the signals were sampled at different times.
        LimitError: The file unpacks to more than the limit ``entries`` allows.
        ImportError: The file needs the extra ``excel`` or ``matlab``.

    Example:
        >>> from pathlib import Path
        >>> from tempfile import TemporaryDirectory
        >>> from setreach import read_log
        >>> with TemporaryDirectory() as folder:
        ...     path = Path(folder, "rig.csv")
        ...     _ = path.write_text("level,pump\\n1.5,3\\n1.6,3\\n1.7,2\\n")
        ...     read_log(path, states="level", inputs="pump")
        Trajectory(states=1, inputs=1, transitions=2)
    """
    every = as_count(every, "every", 1)
    groups = [as_keys(states, "states"), as_keys(inputs, "inputs")]
    clock = [] if time is None else as_keys(time, "time")
    file = readable_file(path)
    request = Request(
        file, groups, clock, sheet, header_line, delimiter, decimal, encoding, time_axis
    )
    x, u = _read(request)
    breaks = find_breaks(x, u, str(request.path), request.notes)
    longest = np.diff([0, *sorted(breaks), len(x.values)]).max()
    gap_rows = _gap_rows(breaks, every, request) if every < longest else []
    steps = _count_steps(len(x.values), gap_rows, every) if every < longest else 0
    if not steps:
        most = f"{len(breaks) + 1} recordings of at most " if breaks else ""
        raise DataError(
            f"{request.path} has {most}{longest} sample(s), but one transition needs "
            f"{every + 1}: pass a longer log{' or a smaller value of every' if every > 1 else ''}. "
            f"{' '.join(request.notes)}".strip()
        )
    log = Trajectory(
        _with_gaps(x.values, gap_rows),
        _with_gaps(u.values, gap_rows),
        state_names=_names(x, "x"),
        input_names=_names(u, "u"),
    )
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


def _read(request: Request) -> list[Signals]:
    file = request.path
    suffix = file.suffix.lower()
    if suffix not in _FORMATS:
        raise DataError(
            f"{file} has the extension {suffix}, which is not read: save or rename it as one of "
            f"{', '.join(filter(None, _FORMATS))}."
        )
    reader, known = _FORMATS[suffix]
    for name in ("sheet", "header_line", "delimiter", "decimal", "encoding", "time_axis"):
        if getattr(request, name) is not None and name not in known:
            raise DataError(f"{name} does not apply to {file}, which takes {', '.join(known)}.")
    signals = reader(request)
    for group in signals:
        for row, column in np.argwhere(np.isinf(group.values))[:1]:
            raise DataError(
                f"{file}, {group.locate(row)}: {_called(group, column)} is infinite. Replace the "
                "value by NaN to mark a gap."
            )
    if (times := signals[0].times) is not None:
        signals[0].times = np.where(np.isinf(times), np.nan, times)
    return signals


def _gap_rows(breaks: Breaks, every: int, request: Request) -> list[int]:
    """The rows above which a row of NaN must go, each as often as it needs one.

    One row at each break keeps transitions from crossing it. Further rows make `every` pick the
    right samples afterwards: the first of a new recording, or, where samples were merely lost, the
    same ones as if they had not been.
    """
    rows: list[int] = []
    for row, lost in sorted(breaks.items()):
        wanted = -(row + len(rows)) if lost is None else lost
        rows += [row] * (wanted % every or every)
        require_size(request.path, NUMBER_BYTES * len(rows), "pass a smaller value of every")
    return rows


def _with_gaps(values: Array, rows: list[int]) -> Array:
    return np.insert(values, rows, np.nan, axis=0) if rows else values


def _count_steps(samples: int, gap_rows: list[int], every: int) -> int:
    """The number of transitions that the log has if none of its values is missing."""
    is_gap = np.insert(np.zeros(samples, dtype=bool), gap_rows, True)
    gaps_so_far = np.cumsum(is_gap)[::every]
    return int((~is_gap[::every][:-1] & (np.diff(gaps_so_far) == 0)).sum())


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
