"""Picking signals from the named arrays of NumPy files and MAT-files."""

from __future__ import annotations

import math
import re
import zipfile
from collections.abc import Callable, Collection, Iterator, Mapping
from functools import partial
from itertools import chain
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.lib import format as npy

from ...errors import DataError
from ...numerics.arrays import Array
from ..guards import (
    NUMBER_BYTES,
    SizeCount,
    npy_header,
    reporting_damage,
    require_size,
    require_zip_size,
)
from ..matlab.matfile import PYTHONS_OF_EXTRA, Unusable, check_sparse, read_arrays
from ..matlab.objects import RECORDINGS, Recording, recordings
from .cells import UnreadableCell, are_packed_dates, read_stamps
from .request import RATE_SLACK, STEP_SLACK, Key, Request, Signals, find, listed, matches, numbered
from .table import SAMPLE_ROWS

_PICKLED = Unusable(
    "holds pickled Python objects, which could run code and are never loaded: save it as an array "
    "of floats."
)


def read_mat(request: Request) -> list[Signals]:
    """The signals of a MAT-file."""
    return _read_variables(read_arrays(request.path), request)


def read_npy(request: Request) -> list[Signals]:
    """The columns of the one array in a .npy file."""
    path = request.path
    with reporting_damage(path, "a .npy file"):
        variables = _load_arrays({"": lambda: path.open("rb")}, path)
    return _read_variables(variables, request)


def read_npz(request: Request) -> list[Signals]:
    """The signals of a .npz file."""
    path = request.path
    with reporting_damage(path, "a .npz file"), zipfile.ZipFile(path) as archive:
        require_zip_size(path, archive)
        members = [name for name in archive.namelist() if name.endswith(".npy")]
        if not members:
            raise ValueError("it holds no arrays")
        variables = _load_arrays({name[:-4]: partial(archive.open, name) for name in members}, path)
    return _read_variables(variables, request)


def _load_arrays(openers: Mapping[str, Callable[[], IO[bytes]]], path: Path) -> dict[str, Any]:
    """The array in each .npy stream, once the headers show that all of them fit as floats."""
    size = SizeCount(path)
    variables: dict[str, Any] = {}
    for name, opener in openers.items():
        with opener() as stream:
            shape, dtype = npy_header(stream)
        size.add(math.prod(shape) * max(dtype.itemsize, NUMBER_BYTES * len(dtype.names or [None])))
        variables[name] = _PICKLED if dtype.hasobject else None
    for name in [name for name, value in variables.items() if value is None]:
        with openers[name]() as stream:
            variables[name] = npy.read_array(stream, allow_pickle=False)
    return variables


# From variables to signals

_INDEXED = re.compile(r"(.+)\[\s*(-?\d+)\s*\]\s*")
_NEEDS_EXTRA = Unusable(
    'is an object, which needs the extra "matlab": in the source, pip install ".[matlab]". '
    + PYTHONS_OF_EXTRA
)


def _read_variables(stored: Mapping[str, Any], request: Request) -> list[Signals]:
    """The signals that `request` asks for. A signal is a variable's name and a column of it."""
    variables = dict(_flattened(stored, "", request.path))
    is_in_seconds = _convert_stamps(variables, request)
    keys = request.groups or [[slice(None)]]
    # The times have as many samples as the states, so they are picked along with them.
    keys = [[*keys[0], *request.time], *keys[1:]]
    by_number = any(not isinstance(key, str) for key in chain(*keys))
    table = _only_table(variables, request) if by_number else []
    picks = {key: _pick(key, variables, request) for key in chain(*keys) if isinstance(key, str)}
    used = [[picks[key][0] for key in group if isinstance(key, str)] + table for group in keys]
    chosen = {name: variables[name] for name in chain(*used)}
    recorded = {name: value for name, value in chosen.items() if isinstance(value, Recording)}
    arrays = _along_time(_as_matrices(chosen, request), used, recorded, request)
    times, restarts = _common_timing(recorded, request)
    columns = [(name, j) for name in table for j in range(arrays[name].shape[1])]

    def signals_of(key: Key) -> list[tuple[str, int]]:
        if not isinstance(key, str):
            return [columns[j] for j in numbered(key, len(columns), str(request.path))]
        name, index = picks[key]
        return [(name, j) for j in numbered(index, arrays[name].shape[1], _place(name, request))]

    def label_of(name: str, j: int) -> str | None:
        own = recorded[name].names[j] if name in recorded else None
        return own or (f"{name}[{j}]" if name and arrays[name].shape[1] > 1 else name or None)

    groups = [[signal for key in group for signal in signals_of(key)] for group in keys]
    if request.time:
        name, j = groups[0].pop()
        if (count := len(signals_of(request.time[0]))) > 1:
            raise DataError(
                f"{request.path}: time={request.time[0]!r} stands for {count} signals. Name one of "
                f"them, as in '{name}[0]'."
            )
        times = arrays[name][:, j]
    # A channel may have been asked for by two of its names, so the labels are compared.
    states, inputs = ({label_of(*signal) or signal for signal in groups[i]} for i in (0, -1))
    if request.is_log and states & inputs:
        both = min(states & inputs, key=str)
        raise DataError(
            f"{request.path}: {both if isinstance(both, str) else 'a column'} is both a state and "
            "an input. Pass it as one of them."
        )
    return [
        Signals(
            np.stack([arrays[name][:, j] for name, j in group], axis=1),
            [label_of(*signal) for signal in group],
            "sample {}".format,
            restarts=restarts,
            times=times,
            is_in_seconds=is_in_seconds,
        )
        for group in groups
    ]


def _convert_stamps(variables: dict[str, Any], request: Request) -> bool:
    """Replace times that are dates or text by their seconds, and say whether they were."""
    if len(request.time) > 1:
        raise DataError(f"{request.path} takes a single variable as time: pass one name or number.")
    if not request.time or not isinstance(key := request.time[0], str):
        return False
    name, _ = _pick(key, variables, request)
    value = variables[name]
    if not isinstance(value, np.ndarray) or not value.size:
        return False
    if _is_numeric(value) and not are_packed_dates(value.flat[:SAMPLE_ROWS].tolist()):
        return False
    if value.dtype.kind in "mM":
        origin = value.flat[np.isnat(value).argmin()]
        variables[name] = (value - origin) / np.timedelta64(1, "s")
        return True
    try:
        # A MATLAB cell wraps each text in an array of its own.
        variables[name] = read_stamps(["".join(np.ravel(cell).astype(str)) for cell in value.flat])
    except UnreadableCell as error:
        raise DataError(f"{_place(name, request)}, sample {error.index}: {error}") from None
    return True


def _flattened(stored: Mapping[str, Any], outer: str, path: Path) -> Iterator[tuple[str, Any]]:
    """Structs, records, tables and recordings, taken apart into fields such as `log.y`."""
    for field, value in stored.items():
        name = ".".join(filter(None, (outer, field)))
        if type(value).__name__ == "MatlabOpaque" and isinstance(value, np.ndarray):
            # SciPy gives only a reference to an object. Older versions file it under "None".
            is_unnamed = name == "None" and "s0" in (value.dtype.names or ())
            yield value["s0"].item().decode() if is_unnamed else name, _NEEDS_EXTRA
        elif hasattr(value, "columns"):
            fields = {str(label): column.to_numpy() for label, column in value.items()}
            if value.index.dtype.kind in "mM":  # the row times of a timetable
                fields.setdefault(value.index.name or "Time", value.index.to_numpy())
            yield from _flattened(fields, name, path)
        elif getattr(value, "classname", None) in RECORDINGS:
            yield from _flattened(recordings(value, name, path), name, path)
        elif isinstance(value, np.ndarray) and value.dtype.names:
            fields = {field: _unwrapped(value[field]) for field in value.dtype.names}
            yield from _flattened(fields, name, path)
        else:
            yield name, value


def _unwrapped(field: Any) -> Any:
    """The content of a struct's field. A struct array with a number in each gives a signal."""
    if field.dtype != object:
        return field
    if field.size == 1:
        return field.item()
    if field.size and all(getattr(entry, "shape", None) == (1, 1) for entry in field.flat):
        return np.concatenate(field.ravel())
    return field


def _is_numeric(value: Any) -> bool:
    return hasattr(value, "dtype") and value.dtype.kind in "biufc"


def _only_table(variables: dict[str, Any], request: Request) -> list[str]:
    """What column numbers refer to: the one array of the file, or the fields of its one table."""
    numeric = [name for name, value in variables.items() if _is_numeric(value)]
    recorded = [name for name, v in variables.items() if isinstance(v, Recording) and v.is_main]
    plain = [name for name in numeric if math.prod(variables[name].shape) > 1]
    signals = plain or recorded or numeric
    if not signals and len(variables) == 1:
        return list(variables)  # the attempt to read it will raise an error that names the cause
    if not signals:
        raise DataError(
            f"{request.path} holds no array of numbers; its variables are "
            f"{listed(list(variables))}. Save the signals as plain arrays."
        )
    is_record = request.path.suffix.lower() == ".npy"
    if len({name.split(".")[0] for name in signals}) > 1 and not is_record:
        raise DataError(
            f"{request.path} holds several variables, so columns go by name: choose from "
            f"{listed(signals)}. For one signal of a variable, write '{signals[0]}[0]'."
        )
    return signals


def _pick(key: str, variables: dict[str, Any], request: Request) -> tuple[str, int | slice]:
    """The variable that a name such as "y" or "log.y[0]" stands for, and its columns."""
    names = list(variables)
    if names == [""]:
        raise DataError(f"{request.path} has no column names: pass numbers, counted from 0.")
    indexed = None if matches(key, names) else _INDEXED.fullmatch(key)
    wanted, index = (indexed[1], int(indexed[2])) if indexed else (key, slice(None))
    if not matches(wanted, names):
        # The field "log.y" may be asked for as "y" alone. The fields of structs and tables are
        # tried before those of recordings.
        plain = [name for name in names if not isinstance(variables[name], Recording)]
        found = [plain[i] for i in matches(wanted, [name.rpartition(".")[2] for name in plain])]
        found = found or _ending_in(wanted, [name for name in names if name not in plain])
        if len(found) == 1:
            return found[0], index
        if found:
            raise DataError(
                f"{request.path}: there is no variable {wanted!r}, and several have such a field: "
                f"choose from {listed(found)}."
            )
    try:
        return names[find(wanted, names, str(request.path), "variable")], index
    except DataError as error:
        # What was asked for may lie within a variable that could not be taken apart.
        for name, value in variables.items():
            if isinstance(value, Unusable):
                raise DataError(f"{error} Note that {name!r} {value.reason}") from None
        raise


def _ending_in(wanted: str, names: list[str]) -> list[str]:
    """The names that end in `wanted`, after as few of their leading parts as possible."""
    for depth in range(1, max((name.count(".") for name in names), default=0) + 1):
        if found := matches(wanted, [name.split(".", depth)[-1] for name in names]):
            return [names[i] for i in found]
    return []


def _as_matrices(chosen: dict[str, Any], request: Request) -> dict[str, Array]:
    # A sparse matrix is small in the file, so its full size is checked before it is filled in.
    sizes = (math.prod(getattr(value, "shape", ())) for value in chosen.values())
    require_size(request.path, NUMBER_BYTES * sum(sizes))
    for value in chosen.values():
        check_sparse(value, request.path)
    return {name: _as_matrix(value, _place(name, request)) for name, value in chosen.items()}


def _as_matrix(value: Any, place: str) -> Array:
    if isinstance(value, Unusable):
        raise DataError(f"{place} {value.reason}")
    if isinstance(value, Recording):
        return value.values
    if not _is_numeric(value):
        raise DataError(
            f"{place} holds text, cells or objects: save the signal as a plain array of numbers."
        )
    if value.dtype.kind == "c":
        raise DataError(f"{place} is complex: save its real and imaginary parts apart.")
    if hasattr(value, "toarray"):
        value = value.toarray()
    if value.ndim > 2:
        value = value.squeeze()  # Simulink logs a vector as n x 1 x samples
    if not value.size:
        raise DataError(f"{place} has no samples: check that the logger ran.")
    if value.ndim > 2:
        raise DataError(f"{place} has shape {value.shape}: save a vector or a matrix of samples.")
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(value, dtype=float).reshape(value.shape[0] if value.ndim else 1, -1)


def _place(name: str, request: Request) -> str:
    return f"{request.path}: {name!r}" if name else str(request.path)


def _along_time(
    arrays: dict[str, Array], used: list[list[str]], upright: Collection[str], request: Request
) -> dict[str, Array]:
    """The arrays with time down the rows: along the longest axis whose length they all share.

    The arrays named in `upright` are known to lie that way already.
    """
    if list(arrays) == [""] and request.time_axis is None:
        return {"": _rows_first(arrays[""], request)}
    lengths = {name: _lengths(array, request.time_axis) for name, array in arrays.items()}
    lengths |= {name: {len(arrays[name])} for name in upright}
    options = [set.intersection(*(lengths[name] for name in group)) for group in used]
    # Inputs may be one sample short of the states.
    fits = [(n, m) for n in options[0] for m in options[-1] if n - m in (0, len(used) - 1)]
    counts = max(fits, default=(0, 0))
    # Two long logs of unequal length may agree in their number of signals, which must not be
    # mistaken for the number of samples.
    is_chance = all(max(lengths[name]) > max(2 * counts[0], 5) for name in arrays)
    if not fits or is_chance:
        shapes = ", ".join(f"{name!r} is {a.shape[0]} x {a.shape[1]}" for name, a in arrays.items())
        raise DataError(
            f"{request.path}: the variables have no number of samples in common ({shapes}). Pick "
            "signals of one recording; only inputs may be one sample short."
        )
    samples = {name: n for group, n in zip(used, counts, strict=False) for name in group}
    axes = {name: array.shape.index(samples[name]) for name, array in arrays.items()}
    for name, array in arrays.items():
        if name in upright or not array.shape[0] == array.shape[1] > 1:
            continue
        if request.time_axis is None:
            raise DataError(
                f"{_place(name, request)} is square, so time may run along either axis: pass "
                "time_axis=0 if each row is a sample, or time_axis=1 if each column is."
            )
        axes[name] = request.time_axis
    return {name: array.T if axes[name] else array for name, array in arrays.items()}


def _common_timing(
    recorded: dict[str, Recording], request: Request
) -> tuple[Array | None, list[int]]:
    """Check that the recordings were sampled together, and give their times and restarts."""
    timed = [(name, r.times, r.restarts) for name, r in recorded.items() if r.times is not None]
    if not timed:
        return None, []
    name, times, restarts = timed[0]
    steps = [np.diff(part) for part in np.split(times, restarts) if len(part) > 1]
    usual = [float(np.median(part)) for part in steps]
    if not usual:
        return times, restarts
    for other, other_times, other_restarts in timed[1:]:
        shift = np.abs(times[: len(other_times)] - other_times[: len(times)]).max()
        if other_restarts != restarts or shift > STEP_SLACK * usual[0]:
            request.mistimed(f"{request.path}: {name!r} and {other!r} have different sample times.")
    if request.is_log and max(usual) > (1 + RATE_SLACK) * min(usual):
        raise DataError(
            f"{request.path}: the experiments in {name!r} have sample times from {min(usual):g} to "
            f"{max(usual):g}, which no one model fits. Read one experiment by putting its name "
            "first, as in 'Exp1.OutputData'."
        )
    return times, restarts


def _lengths(array: Array, time_axis: int | None) -> set[int]:
    """The numbers of samples that an array may hold. A vector is one signal, however it lies."""
    if 1 in array.shape:
        return {array.size}
    return set(array.shape) if time_axis is None else {array.shape[time_axis]}


def _rows_first(array: Array, request: Request) -> Array:
    """A bare array is a table, unless it is far too wide for one."""
    rows, columns = array.shape
    if columns <= max(2 * rows, 5):
        return array
    request.notes.append(
        f"{request.path} is {rows} x {columns}, so time was taken to run along its columns. Pass "
        "time_axis=1 to confirm this, or time_axis=0 if each row is a sample."
    )
    return array.T
