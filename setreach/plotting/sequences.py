"""A list of sets over time: as a tube in the state space, and as bounds against time."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap, Normalize, to_rgba
from matplotlib.ticker import AutoLocator

from ..control import Run
from ..errors import DimensionError
from ..numerics.arrays import Array, as_array, as_dims
from ..reachability.sequence import SetSequence, dimension_of
from ..sets import ConvexSet
from ..systems import Trajectory
from . import palette
from .artists import Shape, full_names
from .canvas import axes_for, checked_axes, name_axes, time_panels, whole_numbers
from .family import (
    COLOR_KEYS,
    add_colorbar,
    chosen_sets,
    colormap,
    draw_sets,
    left_out,
    run_styles,
    shapes_of,
)
from .geometry import area_of, chosen_dims, projected, query_cost, state_names, time_label
from .legends import place_legend

_MOST_PANELS = 6
_MOST_SOLIDS = 25
_MOST_MARKED_SAMPLES = 60
_BANDS = (palette.BLUE, palette.GREEN, palette.GREY, palette.SKY)  # no run has one of these


class _Path(NamedTuple):
    """A run: its states as rows, and their times if it has any."""

    times: Array | None
    x: Array


def plot_tube(
    sets: SetSequence,
    runs: Sequence[Any],
    dims: Any,
    ax: Axes | None,
    /,
    *,
    indices: Iterable[int] | None = None,
    cmap: str | Colormap | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw the sets, shaded by time or all in one ``color``, and the runs over them."""
    chosen = chosen_dims(dims, dimension_of(sets))
    if len(chosen) == 1:
        return plot_over_time(sets, runs, chosen, ax, indices=indices, **style)[0]
    paths = list(_paths(runs, sets[0].dim))
    ax = None if ax is None else checked_axes(ax, len(chosen))
    most = _MOST_SOLIDS if len(chosen) == 3 else None
    drawn = chosen_sets(indices, len(sets), lambda k: query_cost(sets[k]), most=most)
    shapes = shapes_of(lambda k: projected(sets[k], chosen), drawn, rough=True)
    ax = axes_for(ax, len(chosen))

    # The large sets come first, so that none hides a smaller one.
    order = sorted(range(len(drawn)), key=lambda k: -_size(shapes[k]))
    style = full_names(style)
    shades = None
    if not style.keys() & COLOR_KEYS:
        times = sets.times[drawn]
        end = max(times.max() + (sets.dt or 0.0), times.min() + (sets.dt or 1.0))
        colors = ScalarMappable(Normalize(times.min(), end), colormap(cmap, style))
        shades = np.asarray(colors.to_rgba(times[order]))
        if colorbar:
            bar = add_colorbar(ax, colors, _time_axis(sets, drawn, indices))
            if sets.dt is None:
                bar.locator = whole_numbers()
    draw_sets(ax, [shapes[k] for k in order], shades, style, as_collection=True)
    for path, look in _styled(paths):
        ax.plot(*path.x[:, chosen].T, **look)
    name_axes(ax, [state_names(sets)[i] for i in chosen])
    place_legend(ax)
    return ax


def _size(shape: Shape) -> float:
    """The area of a polygon, or the volume of the box around a solid."""
    if isinstance(shape, ConvexSet):
        return np.inf
    if len(shape) < 3:
        return 0.0
    return area_of(shape) if shape.shape[1] == 2 else float(np.ptp(shape, axis=0).prod())


def plot_over_time(
    sets: SetSequence,
    runs: Sequence[Any],
    dims: Any,
    ax: Any,
    /,
    *,
    indices: Iterable[int] | None = None,
    **style: Any,
) -> Any:
    """Draw the bounds of each state on axes of its own, and the runs over them."""
    dim = dimension_of(sets)
    chosen = np.arange(min(dim, _MOST_PANELS)) if dims is None else as_dims(dims, dim)
    paths = list(_paths(runs, dim))
    drawn = chosen_sets(indices, len(sets), lambda k: query_cost(sets[k]))
    names = [state_names(sets)[i] for i in chosen]
    lower, upper = SetSequence(projected(sets[k], chosen) for k in drawn).bounds()
    panels = time_panels(ax, names, unit=_time_axis(sets, drawn, indices))
    style = full_names(style)
    color = style.pop("color", None)
    if color is None:
        earlier = sum(isinstance(drawing, PolyCollection) for drawing in panels[0].collections)
        color = _BANDS[earlier % len(_BANDS)]
    look = {"facecolor": to_rgba(color, 0.3), "edgecolor": color, "linewidth": 1.0} | style
    for column, (panel, i, name) in enumerate(zip(panels, chosen, names, strict=True)):
        for path, line in _styled(paths):
            times = _times_of(path, sets)
            panel.plot(times, path.x[: len(times), i], **line)
        _draw_band(panel, sets, drawn, lower[:, column], upper[:, column], look)
        name_axes(panel, ["", name])
        if sets.dt is not None:
            panel.xaxis.set_major_locator(AutoLocator())
        if sets.backward and not panel.xaxis_inverted():  # time still runs to the right
            panel.invert_xaxis()
    place_legend(panels[0])
    return panels


def _draw_band(
    ax: Axes, sets: SetSequence, drawn: list[int], lower: Array, upper: Array, look: dict[str, Any]
) -> None:
    """A band that breaks at an empty set, and leaves the view where a set is unbounded."""
    times = sets.times[drawn]
    ends = np.array([lower, upper])
    ends[:, lower == np.inf] = np.nan
    if sets.dt is not None:  # each set lasts for dt, and tells nothing of the time after that
        is_apart = np.abs(np.diff(times, append=times[-1]) - sets.dt) > sets.dt / 2
        kept = np.column_stack([np.ones((len(times), 2), bool), is_apart]).ravel()
        times = (times[:, None] + [0, sets.dt, sets.dt]).ravel()[kept]
        ends = (ends[:, :, None] * [1, 1, np.nan]).reshape(2, -1)[:, kept]
    if np.isinf(ends).any():
        shown = np.append(ends[np.isfinite(ends)], ax.dataLim.intervaly)
        shown = shown[np.isfinite(shown)] if np.isfinite(shown).any() else np.zeros(1)
        spare = (np.ptp(shown) or np.abs(shown).max() or 1.0) / 4
        ax.set_ylim(shown.min() - spare, shown.max() + spare)
        ends = np.clip(ends, shown.min() - 100 * spare, shown.max() + 100 * spare)
    ax.fill_between(times, ends[0], ends[1], **look)
    if sets.dt is None and len(times) <= _MOST_MARKED_SAMPLES:  # only the steps have a set
        ax.vlines(times, ends[0], ends[1], color=look["edgecolor"], linewidth=0.6, alpha=0.5)


def _times_of(path: _Path, sets: SetSequence) -> Array:
    if path.times is not None:
        return path.times
    steps = np.arange(len(path.x), dtype=float)
    if not sets.backward:
        return steps * (sets.dt or 1.0)
    to_go: Array = sets.times.max() - steps
    return to_go[to_go >= 0]


def _paths(runs: Iterable[Any], dim: int) -> Iterator[_Path]:
    for run in runs:
        times = None
        if isinstance(run, list | tuple) and run and isinstance(run[0], Run | Trajectory):
            yield from _paths(run, dim)
            continue
        if isinstance(run, Run | Trajectory):
            run = run.x
        elif hasattr(run, "t") and hasattr(run, "y"):  # from solve_ivp
            times, run = run.t, np.transpose(run.y)
        elif isinstance(run, tuple) and len(run) == 2:
            times, run = run
        x = as_array(run, "A run", nan=True)
        x = x[:, None] if x.ndim == 1 and dim == 1 else x
        if x.ndim != 2 or x.shape[1] != dim:
            raise DimensionError(
                f"A run has shape {x.shape}, but needs one row of {dim} states for each sample. To "
                "choose the states that are drawn, name the argument, as in dims=[0, 1]."
            )
        times = None if times is None else as_array(times, "The times of a run").ravel()
        if times is not None and len(times) != len(x):
            raise DimensionError(
                f"A run has {len(times)} times and {len(x)} states: give one each."
            )
        yield _Path(times, x)


def _styled(paths: list[_Path]) -> Iterator[tuple[_Path, dict[str, Any]]]:
    """Each run with its style. Dots would clog a long run, or a bundle of runs."""
    are_few = len(paths) <= len(palette.RUNS)
    for path, look in zip(paths, run_styles(len(paths)), strict=True):
        marker = "o" if are_few and len(path.x) <= _MOST_MARKED_SAMPLES else ""
        yield path, look | {"marker": marker, "markersize": 3, "linewidth": 1.3 if are_few else 0.6}


def _time_axis(sets: SetSequence, drawn: list[int], indices: object) -> str:
    """The label of the time, which says so if the last sets were left out unasked."""
    return time_label(sets) + (left_out(*sets.times[[drawn[-1], -1]]) if indices is None else "")
