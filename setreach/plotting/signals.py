"""States, inputs and set indices over time."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import chain
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D

from ..control import Run
from ..errors import DimensionError
from ..numerics.arrays import Array, Indices, Mask
from ..systems import InputOutputSystem, Trajectory
from . import palette
from .canvas import draw_limit, label_once, legend_beside, legend_entry, name_axes, whole_numbers
from .panels import signal_panels

_MOST_MARKED_SAMPLES = 60
_INDEX = "set index"
_SHARES = "{}, as share\nof range in X"
_UNLIKE_RANGES = 10
_NEAR = 0.1  # of a state's range in X

_share_ranges: WeakKeyDictionary[Axes, Array] = WeakKeyDictionary()
"""For each panel that shows shares, the values that it draws at 0 and at 1, as two rows."""


def plot_trajectory(log: Trajectory, ax: Sequence[Axes] | None, /, **style: Any) -> Any:
    """Draw the states and the inputs, and return the two axes. A gap breaks the line."""
    axes, panels = signal_panels(
        ax, {"states": log.x} | ({"inputs": log.u} if log.n_inputs else {})
    )
    for panel, columns in panels["states"]:
        names = [log.state_names[i] for i in columns]
        _draw_signals(panel, _as_drawn(panel, log.x[:, columns]), names, "states", style)
    for panel, columns in panels.get("inputs", []):
        names = [log.input_names[i] for i in columns]
        _draw_signals(panel, log.u[:, columns], names, "inputs", style, held=True)
    for part in chain(*panels.values()):
        legend_beside(part.ax)
    return axes


def plot_run(run: Run, ax: Sequence[Axes] | None, /, **style: Any) -> Any:
    """Draw the states and the inputs with their limits, and any index; return the axes."""
    limits = np.array(run.controller.U.bounds())
    signals = {"states": run.x, "inputs": np.vstack([run.u, limits])}
    if run.index is not None:
        signals[_INDEX] = run.index[:, None].astype(float)
    axes, panels = signal_panels(ax, signals)
    for panel, columns in panels["states"]:
        _draw_states(panel, run, columns, style, may_rescale=ax is not None)
    for panel, columns in panels["inputs"]:
        names = [run.controller.system.input_names[i] for i in columns]
        lines = _draw_signals(panel, run.u[:, columns], names, "inputs", style, held=True)
        _draw_limits(panel, limits[:, columns].T, lines)
    for panel, _ in panels.get(_INDEX, []):
        _draw_signals(panel, signals[_INDEX], [_INDEX], "", style)
        panel.yaxis.set_major_locator(whole_numbers())
    every = [part.ax for part in chain(*panels.values())]
    if run.guaranteed is not None:
        _shade_lapses(every, run.guaranteed)
    for panel in every:
        legend_beside(panel)
    return axes


def _shade_lapses(panels: Sequence[Axes], guaranteed: Mask) -> None:
    """A band behind each stretch of steps that were not guaranteed."""
    ends = np.flatnonzero(np.diff(guaranteed, prepend=True, append=True)).reshape(-1, 2)
    boxes = [[(first, 0), (last, 0), (last, 1), (first, 1)] for first, last in ends.tolist()]
    # The edge keeps a single step visible in a long run.
    look: dict[str, Any] = {"color": palette.ORANGE, "alpha": 0.3, "linewidth": 0.5, "zorder": 0}
    for panel in panels if boxes else ():
        label = label_once(panel, "not guaranteed") if panel is panels[0] else None
        shade = PolyCollection(boxes, transform=panel.get_xaxis_transform(), label=label, **look)
        panel.add_collection(shade, autolim=False)


def _draw_states(
    ax: Axes, run: Run, columns: Indices, style: dict[str, Any], *, may_rescale: bool
) -> None:
    """Some of the states, and those of their limits that they come near."""
    x = run.x[:, columns]
    bounds = np.array(run.controller.X.bounds())[:, columns]
    whole = ~np.isnan(x).any(axis=1)
    system = run.controller.system
    kind = "outputs" if isinstance(system, InputOutputSystem) else "states"
    every_name = (
        system.output_names if isinstance(system, InputOutputSystem) else system.state_names
    )
    names = [every_name[i] for i in columns]
    if not whole.any():  # a loop may have had no sample yet
        _draw_signals(ax, _as_drawn(ax, x), names, kind, style)
        return
    # A panel with lines or a label already has its unit.
    is_blank = not ax.lines and not ax.get_ylabel()
    if may_rescale and is_blank and _reads_better_as_shares(x[whole], bounds):
        _share_ranges[ax] = bounds
        name_axes(ax, ["", _SHARES.format(kind)])
    x = _as_drawn(ax, x)
    bounds = _as_drawn(ax, bounds)
    lines = _draw_signals(ax, x, names, kind, style)

    # A limit further off than the picture is high would only flatten the lines.
    x = x[whole]
    reach = np.minimum(_NEAR * (bounds[1] - bounds[0]), np.ptp(x))
    is_near = np.array([x.min(axis=0) - bounds[0], bounds[1] - x.max(axis=0)]) <= reach
    for end in np.unique(bounds[is_near]):
        first, *others = np.flatnonzero((is_near & (bounds == end)).any(axis=0))
        draw_limit(ax, end, palette.GREY if others else lines[first].get_color(), "limits")
    ax.autoscale_view()


def _reads_better_as_shares(x: Array, bounds: Array) -> bool:
    widths = bounds[1] - bounds[0]
    if not 0 < _UNLIKE_RANGES * widths.min() < widths.max() < np.inf:
        return False
    # A huge range may stand for "no limit". As a share of that, a state would be a flat line.
    shares = (x - bounds[0]) / widths
    return bool(
        np.ptp(shares, axis=0).min() * np.ptp(x) >= np.ptp(x, axis=0).min() * np.ptp(shares)
    )


def _as_drawn(ax: Axes, states: Array) -> Array:
    """Rows of states in the unit of the panel."""
    if ax not in _share_ranges or not ax.get_ylabel():  # clearing a panel takes its label too
        _share_ranges.pop(ax, None)
        return states
    lower, upper = _share_ranges[ax]
    if len(lower) != states.shape[1]:
        raise DimensionError(
            f"These axes show {len(lower)} states as shares of their ranges, so they cannot take "
            f"{states.shape[1]}: leave ax out."
        )
    return (states - lower) / (upper - lower)


def _draw_signals(
    ax: Axes,
    values: Array,
    names: Sequence[str],
    kind: str,
    style: dict[str, Any],
    *,
    held: bool = False,
) -> list[Line2D]:
    """One line a column. A `held` value lasts until the next step, as an input does."""
    style = normalize_kwargs(style, Line2D)
    label = style.pop("label", None)
    defaults: dict[str, Any] = {}
    if held:
        values = np.vstack([values, values[-1:]])
        defaults = {"drawstyle": "steps-post"}
    elif len(values) <= _MOST_MARKED_SAMPLES:
        defaults = {"marker": "."}
    lines = ax.plot(np.arange(len(values)), values, **defaults | style)
    # Where colours repeat, names would mislead.
    if 1 < len(names) <= len(palette.CYCLE) and "color" not in style:
        for line, name in zip(lines, names, strict=True):
            line.set_label(f"{label}: {legend_entry(name)}" if label else legend_entry(name))
    elif label:
        lines[0].set_label(label)
    name_axes(ax, ["", names[0] if len(names) == 1 else kind])
    return lines


def _draw_limits(ax: Axes, ranges: Array, lines: list[Line2D]) -> None:
    """The range of each input: in grey if all share one, and else in the input's colour."""
    colors: list[Any] = [line.get_color() for line in lines]
    if np.allclose(ranges, ranges[0], atol=0):
        ranges = ranges[:1]
        colors = [palette.GREY]
    for ends, color in zip(ranges, colors, strict=True):
        for end in ends[np.isfinite(ends)]:
            draw_limit(ax, end, color, "limits")
    ax.autoscale_view()
