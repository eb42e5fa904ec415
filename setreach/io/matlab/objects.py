"""The properties of a MATLAB object as a file stores them, and the signals of a recording."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from ...numerics.arguments import as_array
from ...numerics.arrays import Array
from ..guards import NUMBER_BYTES, require_size
from .matfile import Unusable, check_sparse

MARKER = "setreach"
"""The field that holds the name of our class, in a struct that `save_matlab` wrote."""


class NoCounterpart(Exception):
    """The object's class is known, but this one stands for nothing here.

    The message says why, in words that follow the name of the class: "that is empty".
    """


class Stored:
    """The properties of one object, or the fields of one struct.

    Toolboxes rename properties between versions, so most methods take several names for one.
    """

    def __init__(self, properties: Mapping[str, Any], path: Path) -> None:
        self._properties, self.path = properties, path

    @classmethod
    def of(cls, value: Any, path: Path) -> Stored:
        """The properties of an object or a struct; none for anything else."""
        while isinstance(value, np.ndarray) and value.dtype == object and value.size == 1:
            value = value.item()  # a cell around it
        if isinstance(value, np.ndarray) and value.dtype.names and value.size == 1:
            return cls({name: value[name].item() for name in value.dtype.names}, path)
        return cls(_properties(value), path)

    @property
    def names(self) -> list[str]:
        """The names of all properties."""
        return list(self._properties)

    def raw(self, *names: str) -> Any:
        """The first of these properties that has content, or else the first that exists."""
        found = [_unboxed(self._properties[name]) for name in names if name in self._properties]
        filled = (value for value in found if 0 not in getattr(value, "shape", ()))
        return next(filled, found[0] if found else None)

    def require(self, *names: str) -> None:
        """Insist on one of these properties, since other toolboxes use the same class names."""
        if self.raw(*names) is None:
            raise NoCounterpart("in an unknown layout")

    def array(self, *names: str, nan: bool = False) -> Array:
        """A numeric property; 0 x 0 if it is absent."""
        return self._dense(self.raw(*names), names[0], nan)

    def arrays(self, *names: str, nan: bool = False) -> list[Array]:
        """The arrays in a cell, or the one array of a property that is no cell."""
        value = self.raw(*names)
        cells = value.ravel() if _is_cell(value) else [value]
        return [self._dense(cell, names[0], nan) for cell in cells]

    def matrices(self, stacked: str, cells: str) -> Array:
        """Matrices along the first axis, from a 3-D array or from the cells of older versions."""
        if _is_cell(self.raw(stacked, cells)):
            return as_array(self.arrays(stacked, cells), cells)
        return np.moveaxis(np.atleast_3d(self.array(stacked, cells)), -1, 0)

    def dimension(self, name: str) -> int:
        """A number of coordinates; 0 if it is absent."""
        count = int(self.array(name).sum())
        require_size(self.path, NUMBER_BYTES * count)
        return count

    def flag(self, name: str) -> bool | None:
        """A logical property; None if it is absent or not yet known."""
        value = self.array(name)
        return bool(value.all()) if value.size else None

    def texts(self, *names: str) -> list[str]:
        """The entries of a char array, a string array or a cell of texts."""
        value = self.raw(*names)
        if _is_cell(value):
            return ["".join(_texts(cell)) for cell in value.ravel()]
        return _texts(value)

    def inner(self, *names: str) -> Stored:
        """The object or the struct in a property."""
        return Stored.of(self.raw(*names), self.path)

    def members(self, name: str) -> list[Stored]:
        """The objects or structs in a property, which holds one, an array or a cell of them."""
        value = self.raw(name)
        if not isinstance(value, np.ndarray):
            return [Stored.of(value, self.path)] if _properties(value) else []
        entries = value.ravel()
        return [Stored.of(entries[i : i + 1], self.path) for i in range(len(entries))]

    def _dense(self, value: Any, name: str, nan: bool) -> Array:
        shape = getattr(value, "shape", None)
        if shape is None and hasattr(value, "properties"):
            raise NoCounterpart(f"whose {name} is an object, not a matrix")
        if shape is None or (0 in shape and value.dtype == object):
            return np.zeros((0, 0))
        # A sparse or an empty matrix takes no room in the file, however long its sides are.
        require_size(self.path, NUMBER_BYTES * math.prod(max(side, 1) for side in shape))
        check_sparse(value, self.path)
        return np.atleast_2d(as_array(value, name, nan=nan, inf=True))


def is_undecoded(value: Any) -> bool:
    """Whether mat-io failed on an object, and left its reference where the properties belong."""
    return isinstance(getattr(value, "properties", None), np.ndarray)


def _properties(value: Any) -> dict[str, Any]:
    if is_undecoded(value):
        raise ValueError(f"the properties of its {value.classname or 'object'} are unreadable")
    properties = getattr(value, "properties", None)
    return properties if isinstance(properties, dict) else {}


def _unboxed(value: Any) -> Any:
    """CORA keeps what it computes on demand in a handle with the one property `val`."""
    properties = _properties(value)
    if getattr(value, "classname", None) == "setproperty" or "val" in properties:
        return properties.get("val", np.zeros((0, 0)))
    return value


def _is_cell(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


def _texts(value: Any) -> list[str]:
    if not isinstance(value, np.ndarray) or value.dtype.kind not in "UT":
        return []
    return [text.strip() if isinstance(text, str) else "" for text in value.ravel().tolist()]


# The signals in `timeseries` and `iddata` objects


@dataclass
class Recording:
    """Signals whose samples are known to run down the rows."""

    values: Array
    names: list[str | None]
    """What each column is called; None where the variable's name will do."""
    times: Array | None = None
    restarts: list[int] = field(default_factory=list)
    """The rows at which a further experiment begins."""
    is_main: bool = True
    """False for another name of the same signals, and for times, which are only read by name."""

    @property
    def shape(self) -> tuple[int, ...]:
        """The numbers of samples and of signals."""
        return self.values.shape


def recordings(value: Any, name: str, path: Path) -> Mapping[str, Recording | Unusable]:
    """What an object of a class in `RECORDINGS` offers, by field; "" is the object itself."""
    try:
        return RECORDINGS[value.classname](Stored.of(value, path), name)
    except (NoCounterpart, ValueError) as error:
        cause = error if isinstance(error, NoCounterpart) else f"that cannot be used ({error})"
        remedy = "save its signals as plain arrays"
        return {"": Unusable(f"is a MATLAB {value.classname} {cause}: {remedy}.")}


def _timeseries(stored: Stored, name: str) -> dict[str, Recording]:
    stored.require("Data_", "Data")
    data = stored.array("Data_", "Data", nan=True)
    clock = stored.inner("TimeInfo")
    times = stored.array("Time_", "Time").ravel()
    times = times if times.size else clock.array("Time_").ravel()
    count = times.size or int(clock.array("Length").sum()) or None
    # Time runs down the rows of a matrix, and along the last axis of anything larger. The stored
    # flag IsTimeFirst_ cannot be trusted: MATLAB leaves it true for the latter too.
    if data.ndim > 2 or count not in (None, len(data)):
        data = data[None] if count == 1 else np.moveaxis(data, -1, 0)
    if not data.size:
        raise NoCounterpart("with no samples")
    if count not in (None, len(data)):
        raise ValueError(f"it has {count} times, but {len(data)} samples")
    values = data.reshape(len(data), -1, order="F")
    step = clock.array("Increment_")
    if not times.size and step.size:  # even times are stored by their start and their step
        times = clock.array("Start_").sum() + step.item() * np.arange(len(values))
    width = values.shape[1]
    names: list[str | None] = [name] if width == 1 else [f"{name}[{j}]" for j in range(width)]
    whole = Recording(values, names, times if times.size else None)
    again = replace(whole, is_main=False)
    titles = [title for title in stored.texts("Name") if title not in ("", "unnamed")]
    offered = {"": whole, **dict.fromkeys([*titles, "Data"], again)}
    if times.size:
        offered["Time"] = replace(again, values=times[:, None], names=[None])
    return offered


def _iddata(stored: Stored, name: str) -> dict[str, Recording]:
    stored.require("OutputData", "OutputData_")
    if any(text.lower().startswith("freq") for text in stored.texts("Domain", "Domain_")):
        raise NoCounterpart("of frequencies, not of times")
    sides = {
        side: stored.arrays(f"{side}Data", f"{side}Data_", nan=True) for side in ("Output", "Input")
    }
    sides = {side: parts for side, parts in sides.items() if any(part.size for part in parts)}
    if not sides:
        raise NoCounterpart("with no samples")
    lengths = [len(part) for part in next(iter(sides.values()))]
    times = _experiment_times(stored, lengths)
    offered = _experiments(stored, sides, times, slice(None))
    if len(lengths) > 1:
        titles = stored.texts("ExperimentName", "ExperimentName_")
        for i in range(len(lengths)):
            title = titles[i] if i < len(titles) else f"Exp{i + 1}"
            for key, recording in _experiments(stored, sides, times, slice(i, i + 1)).items():
                offered[f"{title}.{key}"] = replace(recording, is_main=False)
    return offered


def _experiment_times(stored: Stored, lengths: list[int]) -> list[Array]:
    """The times of each experiment, which are listed only where they are uneven."""
    listed, steps, starts = (
        stored.arrays(name, f"{name}_") + [np.zeros(0)] * len(lengths)
        for name in ("SamplingInstants", "Ts", "Tstart")
    )
    times: list[Any] = []
    for count, instants, step, start in zip(lengths, listed, steps, starts, strict=False):
        pace = step.item() if step.size else 1.0
        first = start.item() if start.size else pace  # MATLAB's default
        times.append(instants.ravel() if instants.size else first + pace * np.arange(count))
    return times


def _experiments(
    stored: Stored, sides: dict[str, list[Array]], times: list[Array], chosen: slice
) -> dict[str, Recording]:
    """The chosen experiments one after another, under each name that MATLAB has for them."""
    instants = np.concatenate(times[chosen])
    restarts = list(accumulate(map(len, times[chosen])))[:-1]
    offered = {"SamplingInstants": Recording(instants[:, None], [None], instants, restarts, False)}
    channels = {}
    for side, parts in sides.items():
        if list(map(len, parts)) != list(map(len, times)):
            raise ValueError("its outputs, inputs and times differ in length")
        values = np.concatenate(parts[chosen])
        letter = "y" if side == "Output" else "u"
        given = stored.texts(f"{side}Name", f"{side}Name_") + [""] * values.shape[1]
        names = [given[j] or f"{letter}{j + 1}" for j in range(values.shape[1])]
        offered[f"{side}Data"] = whole = Recording(values, [*names], instants, restarts)
        offered[letter] = again = replace(whole, is_main=False)
        for j, name in enumerate(names):
            channels[name] = replace(again, values=values[:, j : j + 1], names=[name])
    return offered | channels


RECORDINGS = {"timeseries": _timeseries, "iddata": _iddata}
