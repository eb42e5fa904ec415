"""The signals in MATLAB's `timeseries` and `iddata` objects."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np

from ...numerics.arrays import Array
from .matfile import Unusable
from .stored import NoCounterpart, Stored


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
