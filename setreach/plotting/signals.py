"""Signals over time (states, inputs and set indices), and the residuals of a learnt model."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import PolyCollection
from matplotlib.lines import Line2D

from ..control import Run
from ..control.simulation import input_signals
from ..errors import DimensionError
from ..numerics.arrays import Array, Indices, Mask
from ..numerics.tolerance import DECISIVE, NEGLIGIBLE
from ..systems import DataDrivenSystem, InputOutputSystem, Trajectory
from ..systems.input_output import Predictions
from . import palette
from .axes import (
    axes_for,
    draw_limit,
    label_once,
    legend_beside,
    legend_entry,
    name_axes,
    place_legend,
    time_panels,
    whole_numbers,
)
from .geometry import chosen_dims, projected
from .sets import draw_set

_MOST_MARKED_SAMPLES = 60
_INDEX = "set index"
_SHARES = "{}, as share\nof range in X"
_UNLIKE_RANGES = 10
_NEAR = 0.1  # of a state's range in X

_share_ranges: WeakKeyDictionary[Axes, Array] = WeakKeyDictionary()
"""For each panel that shows shares, the values that it draws at 0 and at 1, as two rows."""

_LEAST_SHARE = 1 / 8  # of a panel's height, for each signal on it
_PANELS_FOR_MANY = 3

_parts: WeakKeyDictionary[Axes, tuple[str, Indices]] = WeakKeyDictionary()
"""For each panel that shows only some signals of a kind, that kind and their columns."""

_MANY_POINTS = 2_000

_MOST_POINTS = 20_000
_MANY_SAMPLES = 1_000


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
    held = input_signals(run)
    states = _without_roundoff(run)
    signals = {"states": states}
    signals |= {kind: np.vstack([values, limits]) for kind, (values, _, limits) in held.items()}
    if run.index is not None:
        signals[_INDEX] = run.index[:, None].astype(float)
    axes, panels = signal_panels(ax, signals)
    for panel, columns in panels["states"]:
        _draw_states(panel, run, states, columns, style, may_rescale=ax is not None)
    for kind, (values, every_name, limits) in held.items():
        for panel, columns in panels[kind]:
            names = [every_name[i] for i in columns]
            lines = _draw_signals(panel, values[:, columns], names, kind, style, held=True)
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


def _without_roundoff(run: Run) -> Array:
    """The states, with 0 for each that never rises above round-off, which would fill a panel."""
    peaks = np.abs(run.x).max(axis=0, where=np.isfinite(run.x), initial=0.0)
    # A state that is small only beside the others may be in small units, which X then shows.
    sizes = np.minimum(peaks.max(), np.abs(run.controller.X.bounds()).max(axis=0))
    return np.where((peaks <= NEGLIGIBLE * sizes) & np.isfinite(run.x), 0.0, run.x)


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
    ax: Axes, run: Run, states: Array, columns: Indices, style: dict[str, Any], *, may_rescale: bool
) -> None:
    """Some of the states, and those of their limits that they come near."""
    x = states[:, columns]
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


# Panels: signals are shared out so that none is squashed flat by a larger one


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


# Residuals, against the set that should hold them


def plot_residuals(
    system: DataDrivenSystem,
    dims: Any,
    ax: Axes | None,
    /,
    *,
    data: Trajectory | Iterable[Trajectory] | None = None,
    **style: Any,
) -> Axes:
    """Draw the nominal model's residuals over W; those of one state against their number."""
    chosen = chosen_dims(dims, system.n_states)
    own = system.residuals()[:, chosen]
    other = own[:0] if data is None else system.residuals(data)[:, chosen]
    ax = axes_for(ax, len(chosen))
    W = projected(system.W, chosen)
    names = [system.state_names[i] for i in chosen]
    title = "residuals" if len(chosen) == 3 else None  # 3-D axes have no room for long labels
    names = names if title else [f"residual of {name}" for name in names]
    if len(chosen) == 1:
        (lower,), (upper,) = W.bounds()
        ax.axhspan(lower, upper, label="W", **palette.NOISE_SET)
        ax.xaxis.set_major_locator(whole_numbers())
        numbered = np.column_stack([np.arange(len(own) + len(other)), np.vstack([own, other])])
        own, other = np.split(numbered, [len(own)])
        names = ["transition", *names]
    else:
        draw_set(ax, W, {"label": "W", **palette.NOISE_SET})

    is_crowded = len(own) + len(other) > _MANY_POINTS
    dots: dict[str, Any] = {"linestyle": "none", "rasterized": is_crowded}
    dots["markersize"] = 1.5 if is_crowded else 4
    style = normalize_kwargs(style, Line2D)
    ax.plot(*own.T, **{**dots, "marker": "o", "label": "own data", **style})
    if data is not None:
        shared = {key: value for key, value in style.items() if key not in ("color", "marker")}
        ax.plot(*other.T, **{**dots, **shared, "marker": "x", "label": "other data"})
    name_axes(ax, names)
    place_legend(ax, title=title)
    return ax


def plot_predictions(
    system: InputOutputSystem,
    predictions: Predictions,
    is_held_out: bool,
    ax: Sequence[Axes] | None,
    /,
    **style: Any,
) -> Any:
    """Draw two panels for each output, and return their axes."""
    contents = [part for name in system.output_names for part in (name, f"error of {name}")]
    panels = time_panels(ax, contents, unit="sample")
    style = normalize_kwargs(style, Line2D)
    lower, upper = system.error.bounds()
    label = "held-out prediction" if is_held_out else "prediction"
    for i, name in enumerate(system.output_names):
        signal, error = panels[2 * i : 2 * i + 2]
        shown = _extreme_rows(predictions.errors[:, i])
        time = predictions.samples[shown]
        y, e = (values[shown, i] for values in predictions[1:])
        dots: dict[str, Any] = {"linestyle": "none", "marker": "o", "markeredgewidth": 0}
        dots |= {"rasterized": True, "markersize": 1.5 if len(time) > _MANY_SAMPLES else 3}
        measured = dots | {"markersize": 2.5 * dots["markersize"], "color": "0.75"}
        own = dots | {"color": palette.BLUE} | style
        signal.plot(time, y, **measured, label="measured")
        signal.plot(time, y - e, **{"label": label} | own)
        error.axhspan(lower[i], upper[i], label="box", **palette.NOISE_SET)
        error.plot(time, e, **own | {"label": None})
        if (outside := (e < lower[i]) | (e > upper[i])).any():
            error.plot(time[outside], e[outside], "x", c=palette.VERMILLION, ms=3, label="outside")
        name_axes(signal, ["", name])
        name_axes(error, ["", "error"])
    for panel in panels:
        legend_beside(panel, markerscale=2)
    return panels


def _extreme_rows(errors: Array) -> Indices:
    """All rows; of a long log, the lowest and the highest error of each short stretch."""
    if len(errors) <= _MOST_POINTS:
        return np.arange(len(errors))
    length = -(-2 * len(errors) // _MOST_POINTS)
    stretches = np.pad(errors, (0, -len(errors) % length), mode="edge").reshape(-1, length)
    firsts = length * np.arange(len(stretches))
    return np.union1d(firsts + stretches.argmin(axis=1), firsts + stretches.argmax(axis=1))
