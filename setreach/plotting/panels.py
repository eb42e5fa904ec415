"""Sharing signals out over panels, so that none is squashed flat by a larger one."""

from __future__ import annotations

from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes

from ..errors import DimensionError
from ..numerics.arrays import Array, Indices
from ..numerics.tolerance import DECISIVE
from . import palette
from .canvas import time_panels

_LEAST_SHARE = 1 / 8  # of a panel's height, for each signal on it
_PANELS_FOR_MANY = 3

_parts: WeakKeyDictionary[Axes, tuple[str, Indices]] = WeakKeyDictionary()
"""For each panel that shows only some signals of a kind, that kind and their columns."""


class Panel(NamedTuple):
    """Axes, and the columns of the signals that they show."""

    ax: Axes
    columns: Indices


def signal_panels(ax: Any, signals: dict[str, Array]) -> tuple[Any, dict[str, list[Panel]]]:
    """One axes for each kind of signal, which stands for all its panels, and those panels.

    `signals` has, as rows, the values that must be in view. Without `ax`, a kind gets as many
    panels as its signals have sizes. Axes that came from here lead back to the same panels.
    """
    if ax is not None:
        given = time_panels(ax, list(signals))
        pairs = zip(given, signals.items(), strict=True)
        return given, {kind: _panels_of(one, values.shape[1]) for one, (kind, values) in pairs}
    groups = {kind: _like_sized(values) for kind, values in signals.items()}
    axes = iter(time_panels(None, [kind for kind in groups for _ in groups[kind]]))
    panels = {kind: [Panel(next(axes), columns) for columns in groups[kind]] for kind in groups}
    for kind, parts in panels.items():
        _parts.update({part.ax: (kind, part.columns) for part in parts if len(parts) > 1})
    # The topmost takes a title, and the lowest the label of the time axis.
    *upper, lowest = panels.values()
    return np.array([*(parts[0].ax for parts in upper), lowest[-1].ax], dtype=object), panels


def _panels_of(ax: Axes, count: int) -> list[Panel]:
    if ax not in _parts:
        return [Panel(ax, np.arange(count))]
    kind = _parts[ax][0]
    found = [Panel(a, _parts[a][1]) for a in ax.figure.axes if a in _parts and _parts[a][0] == kind]
    if (shown := sum(len(panel.columns) for panel in found)) != count:
        raise DimensionError(
            f"These axes have panels for {shown} {kind}, so they cannot take {count}: leave ax out."
        )
    return found


def _like_sized(values: Array) -> list[Indices]:
    """Groups of columns, within which each signal that moves fills a fair share of the height."""
    is_known = np.isfinite(values)
    lower = values.min(axis=0, where=is_known, initial=np.inf)
    upper = values.max(axis=0, where=is_known, initial=-np.inf)
    moves = upper - lower > DECISIVE * np.maximum(np.abs(lower), np.abs(upper))
    heights = np.where(moves, upper - lower, np.inf)
    # Signals that are too many to name are read as a bundle, which more panels would not help.
    most = len(lower) if len(lower) <= len(palette.CYCLE) else _PANELS_FOR_MANY
    share = _LEAST_SHARE
    while True:
        groups: list[list[int]] = []
        for column in range(len(lower)):
            for group in groups:
                both = [*group, column]
                if heights[both].min() >= share * (upper[both].max() - lower[both].min()):
                    group.append(column)
                    break
            else:
                groups.append([column])
        if len(groups) <= most:
            return [np.array(group) for group in groups]
        share /= 2
