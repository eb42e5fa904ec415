"""Picking signals from the named arrays of a MAT-file or a NumPy file."""

from __future__ import annotations

import math
import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass
from itertools import chain
from typing import Any

import numpy as np

from ...errors import DataError
from ...numerics.arrays import Array
from ..guards import NUMBER_BYTES, require_size
from ..matlab.matfile import check_sparse
from .names import find, listed, matches, numbered
from .request import Key, Request, Signals

_INDEXED = re.compile(r"(.+)\[\s*(-?\d+)\s*\]\s*")


@dataclass
class Unusable:
    """A variable that holds no signal, with the cause and the remedy."""

    reason: str


@dataclass
class _Pick:
    name: str
    index: int | None = None


def read_variables(stored: Mapping[str, Any], request: Request) -> list[Signals]:
    """The signals that `request` asks for. The fields of `log` go by names such as `log.y`."""
    variables = dict(chain.from_iterable(_flattened(*item) for item in stored.items()))
    keys = request.groups or [[slice(None)]]
    by_number = any(not isinstance(key, str) for key in chain(*keys))
    table = _only_table(variables, request) if by_number else []
    picks = [{k: _pick(k, variables, request) for k in g if isinstance(k, str)} for g in keys]
    used = [[pick.name for pick in group.values()] + table for group in picks]
    arrays = _as_matrices(dict.fromkeys(chain(*used)), variables, request)
    arrays = _along_time(arrays, used, request)
    numbered_picks = [_Pick(name, j) for name in table for j in range(arrays[name].shape[1])]
    groups = [
        list(chain.from_iterable(_expanded(k, named, numbered_picks, arrays, request) for k in g))
        for g, named in zip(keys, picks, strict=True)
    ]
    if len(groups) == 2 and (both := set(groups[0]) & set(groups[1])):
        raise DataError(
            f"{request.path}: {_label(*min(both), arrays) or 'a column'} is both a state and an "
            "input. Pass it as one of them."
        )
    return [
        Signals(
            np.stack([arrays[name][:, j] for name, j in group], axis=1),
            [_label(name, j, arrays) for name, j in group],
            "sample {}".format,
        )
        for group in groups
    ]


def _flattened(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    """Structs, records and MATLAB tables, taken apart into their fields."""
    if hasattr(value, "columns"):
        fields = {str(label): column.to_numpy() for label, column in value.items()}
    elif isinstance(value, np.ndarray) and value.dtype.names:
        fields = {field: _unwrapped(value[field]) for field in value.dtype.names}
    else:
        yield name, value
        return
    for field, content in fields.items():
        yield from _flattened(f"{name}.{field}" if name else field, content)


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
    signals = [name for name in numeric if math.prod(variables[name].shape) > 1] or numeric
    if not signals and len(variables) == 1:
        return list(variables)  # reading it says what is wrong with it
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


def _pick(key: str, variables: dict[str, Any], request: Request) -> _Pick:
    names = list(variables)
    if names == [""]:
        raise DataError(f"{request.path} has no column names: pass numbers, counted from 0.")
    indexed = None if matches(key, names) else _INDEXED.fullmatch(key)
    wanted, index = (indexed[1], int(indexed[2])) if indexed else (key, None)
    fields = matches(wanted, [name.rpartition(".")[2] for name in names])
    if len(fields) == 1 and not matches(wanted, names):
        return _Pick(names[fields[0]], index)
    return _Pick(names[find(wanted, names, str(request.path), "variable")], index)


def _as_matrices(
    names: Collection[str], variables: dict[str, Any], request: Request
) -> dict[str, Array]:
    # A sparse matrix shows its true size only here.
    sizes = (math.prod(getattr(variables[name], "shape", ())) for name in names)
    require_size(request.path, NUMBER_BYTES * sum(sizes))
    for name in names:
        check_sparse(variables[name], request.path)
    return {name: _as_matrix(variables[name], _place(name, request)) for name in names}


def _as_matrix(value: Any, place: str) -> Array:
    if isinstance(value, Unusable):
        raise DataError(f"{place} {value.reason}")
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
    if value.ndim > 2 or not value.size:
        raise DataError(f"{place} has shape {value.shape}: save a vector or a matrix of samples.")
    with np.errstate(invalid="ignore", over="ignore"):
        return np.asarray(value, dtype=float).reshape(value.shape[0] if value.ndim else 1, -1)


def _place(name: str, request: Request) -> str:
    return f"{request.path}: {name!r}" if name else str(request.path)


def _along_time(
    arrays: dict[str, Array], used: list[list[str]], request: Request
) -> dict[str, Array]:
    """The arrays with time down the rows: along the longest axis whose length they all share."""
    if list(arrays) == [""] and request.time_axis is None:
        return {"": _rows_first(arrays[""], request)}
    lengths = {name: _lengths(array, request.time_axis) for name, array in arrays.items()}
    options = [set.intersection(*(lengths[name] for name in group)) for group in used]
    # Inputs may be one sample short of the states.
    fits = [(n, m) for n in options[0] for m in options[-1] if n - m in (0, len(used) - 1)]
    counts = max(fits, default=(0, 0))
    # Two long logs of unequal length may still agree in their number of signals.
    is_chance = all(max(lengths[name]) > max(2 * counts[0], 5) for name in arrays)
    if not fits or is_chance:
        shapes = ", ".join(f"{name!r} is {a.shape[0]} x {a.shape[1]}" for name, a in arrays.items())
        raise DataError(
            f"{request.path}: the variables have no number of samples in common ({shapes}). Pick "
            "signals of one recording; only inputs may be one sample short."
        )
    samples = {name: n for group, n in zip(used, counts, strict=False) for name in group}
    axes = {name: array.shape.index(samples[name]) for name, array in arrays.items()}
    for name in [name for name, a in arrays.items() if a.shape[0] == a.shape[1] > 1]:
        if request.time_axis is None:
            raise DataError(
                f"{_place(name, request)} is square, so time may run along either axis: pass "
                "time_axis=0 if each row is a sample, or time_axis=1 if each column is."
            )
        axes[name] = request.time_axis
    return {name: array.T if axes[name] else array for name, array in arrays.items()}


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


def _expanded(
    key: Key,
    named: dict[str, _Pick],
    table: list[_Pick],
    arrays: dict[str, Array],
    request: Request,
) -> list[tuple[str, int]]:
    """The variable and the column of each signal that a key stands for."""
    if isinstance(key, str):
        picks = [named[key]]
    else:
        picks = [table[j] for j in numbered(key, len(table), str(request.path))]
    return [
        (pick.name, j)
        for pick in picks
        for j in numbered(
            slice(None) if pick.index is None else pick.index,
            arrays[pick.name].shape[1],
            _place(pick.name, request),
        )
    ]


def _label(name: str, column: int, arrays: dict[str, Array]) -> str | None:
    if not name:
        return None
    return name if arrays[name].shape[1] == 1 else f"{name}[{column}]"
