"""States, inputs and set indices over time."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D

from ..control import Run
from ..errors import DimensionError
from ..numerics.arrays import Array, Mask
from ..sets import ConvexSet
from ..systems import InputOutputSystem, Trajectory
from . import palette
from .canvas import add_legend, legend_entry, name_axes, time_panels, whole_numbers

_MOST_MARKED_SAMPLES = 60
_LIMITS, _LAPSE = "limits", "not guaranteed"
_SHARES = "{}, as share\nof range in X"
_UNLIKE_RANGES = 10
_NEAR = 0.1  # of a state's range in X

_share_ranges: WeakKeyDictionary[Axes, Array] = WeakKeyDictionary()
"""For each panel that shows shares, the values that it draws at 0 and at 1, as two rows."""


def plot_trajectory(log: Trajectory, ax: Sequence[Axes] | None, /, **style: Any) -> Any:
    """Draw the states and the inputs, and return the two axes. A gap breaks the line."""
    panels = time_panels(ax, ("states", "inputs") if log.n_inputs else ("states",))
    _draw_signals(panels[0], _as_drawn(panels[0], log.x), log.state_names, "states", style)
    if log.n_inputs:
        _draw_signals(panels[1], log.u, log.input_names, "inputs", style, held=True)
    _add_legends(panels)
    return panels


def plot_run(run: Run, ax: Sequence[Axes] | None, /, **style: Any) -> Any:
    """Draw the states and the inputs with their limits, and any index; return the axes."""
    panels = time_panels(ax, ("states", "inputs", "set index")[: 2 if run.index is None else 3])
    (states, inputs), system = panels[:2], run.controller.system
    _draw_states(states, run, style)
    lines = _draw_signals(inputs, run.u, system.input_names, "inputs", style, held=True)
    _draw_limits(inputs, run.controller.U, lines)
    if run.index is not None:
        _draw_signals(panels[2], run.index[:, None].astype(float), ["set index"], "", style)
        panels[2].yaxis.set_major_locator(whole_numbers())
    if run.guaranteed is not None:
        _shade_lapses(panels, run.guaranteed)
    _add_legends(panels)
    return panels


def _shade_lapses(panels: Sequence[Axes], guaranteed: Mask) -> None:
    """A band behind each stretch of steps that were not guaranteed."""
    ends = np.flatnonzero(np.diff(guaranteed, prepend=True, append=True)).reshape(-1, 2)
    stretches = [(first, last - first) for first, last in ends.tolist()]
    for panel in panels if stretches else ():
        # The edge keeps a single step visible in a long run.
        look: dict[str, Any] = {
            "color": palette.ORANGE,
            "alpha": 0.3,
            "linewidth": 0.5,
            "zorder": 0,
        }
        boxes = [[(x, 0), (x + width, 0), (x + width, 1), (x, 1)] for x, width in stretches]
        shade = PolyCollection(boxes, transform=panel.get_xaxis_transform(), **look)
        panel.add_collection(shade, autolim=False)
        if panel is panels[0] and _LAPSE not in panel.get_legend_handles_labels()[1]:
            shade.set_label(_LAPSE)


def _draw_states(ax: Axes, run: Run, style: dict[str, Any]) -> None:
    """The states, and those of their limits that they come near."""
    bounds, whole = np.array(run.controller.X.bounds()), ~np.isnan(run.x).any(axis=1)
    system = run.controller.system
    names, kind = system.state_names, "states"
    if isinstance(system, InputOutputSystem):
        names, kind = system.output_names, "outputs"
    if not whole.any():  # a loop may have had no sample yet
        _draw_signals(ax, _as_drawn(ax, run.x), names, kind, style)
        return
    # A panel with lines or a label already has its unit.
    if not ax.lines and not ax.get_ylabel() and _reads_better_as_shares(run.x[whole], bounds):
        _share_ranges[ax] = bounds
        name_axes(ax, ["", _SHARES.format(kind)])
    x, bounds = _as_drawn(ax, run.x), _as_drawn(ax, bounds)
    lines = _draw_signals(ax, x, names, kind, style)

    # A limit further off than the picture is high would only flatten the lines.
    x = x[whole]
    reach = np.minimum(_NEAR * (bounds[1] - bounds[0]), np.ptp(x))
    is_near = np.array([x.min(axis=0) - bounds[0], bounds[1] - x.max(axis=0)]) <= reach
    for end in np.unique(bounds[is_near]):
        first, *others = np.flatnonzero((is_near & (bounds == end)).any(axis=0))
        _draw_limit(ax, end, palette.GREY if others else lines[first].get_color())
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
    shares: Array = (states - lower) / (upper - lower)
    return shares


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
        values, defaults = np.vstack([values, values[-1:]]), {"drawstyle": "steps-post"}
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


def _draw_limits(ax: Axes, U: ConvexSet, lines: list[Line2D]) -> None:
    """The range of each input: in grey if all share one, and else in the input's colour."""
    ranges = np.column_stack(U.bounds())
    colors: list[Any] = [line.get_color() for line in lines]
    if np.allclose(ranges, ranges[0], atol=0):
        ranges, colors = ranges[:1], [palette.GREY]
    for ends, color in zip(ranges, colors, strict=True):
        for end in ends[np.isfinite(ends)]:
            _draw_limit(ax, end, color)
    ax.autoscale_view()


def _draw_limit(ax: Axes, level: float, color: Any) -> None:
    limit = ax.axhline(level, color=color, linestyle="--", linewidth=1, zorder=1)
    if _LIMITS not in ax.get_legend_handles_labels()[1]:
        limit.set_label(_LIMITS)


def _add_legends(panels: Sequence[Axes]) -> None:
    for panel in panels:
        # Beside the panel, since signals tend to fill it.
        rows = len(panel.get_legend_handles_labels()[0])
        add_legend(
            panel,
            loc="center left",
            bbox_to_anchor=(1, 0.5),
            frameon=False,
            fontsize="small",
            labelspacing=0.5 if rows <= 5 else 0.1,
        )
