"""A list of sets over time: as a tube in the state space, and as bounds against time."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize, to_rgba
from matplotlib.ticker import AutoLocator

from ..control import Run
from ..errors import DataError, DimensionError
from ..numerics.arrays import Array, Indices, as_array, as_count, as_dims
from ..numerics.budget import Progress
from ..reachability.sequence import SetSequence, dimension_of
from ..sets import ConvexSet, Polytope
from ..systems import Trajectory
from . import palette
from .artists import draw_set, full_names
from .canvas import (
    checked_axes,
    name_axes,
    new_axes,
    time_panels,
    whole_numbers,
)
from .geometry import SLOW_QUERY, chosen_dims, query_cost, shadow
from .legends import place_legend
from .outlines import outline, state_names, time_label

_MOST_PANELS = 6
_MOST_SOLIDS, _FEWEST_SETS, _MOST_IMPLICIT_SETS = 25, 4, 31
# The `query_cost` of all the implicit sets that are drawn by default, and of the largest one.
_BUDGET = _MOST_COST = 10 * SLOW_QUERY
_MOST_MARKED_SAMPLES = 60
_OPACITY = 0.3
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
    drawn = _drawn(sets, indices, _MOST_SOLIDS if len(chosen) == 3 else len(sets))
    seen, corners = _outlines(sets, drawn, chosen)
    ax = new_axes(len(chosen)) if ax is None else ax

    style, times = full_names(style), sets.times[drawn]
    color = style.pop("color", style.get("edgecolor", style.get("facecolor")))
    if color is None:
        shades = _shades(cmap, sets, times, is_solid=len(chosen) == 2 and style.get("fill", True))
        faces = np.asarray(shades.to_rgba(times))
        edges = faces * [0.7, 0.7, 0.7, 1.0]
        if colorbar:
            label = time_label(sets) + _left_out(sets, drawn, indices)
            bar = ax.figure.colorbar(shades, ax=ax, label=label, pad=0.03 + 0.1 * (len(chosen) > 2))
            if sets.dt is None:
                bar.locator = whole_numbers()
    else:
        edges = np.tile(to_rgba(color), (len(drawn), 1))
        faces = edges * [1, 1, 1, _OPACITY]
    _draw_sets(ax, seen, corners, faces, edges, style)
    for path, look in _looks(paths):
        ax.plot(*path.x[:, chosen].T, **look)
    name_axes(ax, [state_names(sets)[i] for i in chosen])
    place_legend(ax)
    return ax


def _outlines(
    sets: SetSequence, drawn: list[int], dims: Indices
) -> tuple[list[ConvexSet], list[Array | None]]:
    """The projections, and the corners of the bounded ones. No figure is open yet if this fails."""
    seen, corners = [], []
    with Progress("Drawing", len(drawn), unit="set", cheaper="pass smaller indices") as progress:
        for k in drawn:
            seen.append(shadow(sets[k], dims))
            corners.append(outline(seen[-1]) if seen[-1].is_bounded() else None)
            progress.advance()
    return seen, corners


def _shades(
    cmap: str | Colormap | None, sets: SetSequence, times: Array, *, is_solid: bool
) -> ScalarMappable:
    if cmap is None:  # the palest colour shows only as a solid area
        colors = palette.FAMILY if is_solid else palette.FAMILY[:-1]
        cmap = LinearSegmentedColormap.from_list("tube", colors)
    last = max(times.max() + (sets.dt or 0.0), times.min() + (sets.dt or 1.0))
    return ScalarMappable(Normalize(times.min(), last), mpl.colormaps.get_cmap(cmap))


def _draw_sets(
    ax: Axes,
    seen: list[ConvexSet],
    corners: list[Array | None],
    faces: Array,
    edges: Array,
    style: dict[str, Any],
) -> None:
    """Draw the large sets first, so that none hides a smaller one."""
    sizes = [np.inf if points is None else _size(points) for points in corners]
    order = [int(k) for k in np.argsort(np.negative(sizes), kind="stable")]
    label, is_filled = style.pop("label", None), style.pop("fill", True)
    faces = faces * [1, 1, 1, is_filled * (0.15 if ax.name == "3d" else 1.0)]
    width = float(np.clip(20 / len(seen), 0.3, 0.8)) if is_filled else 1.0
    polygons = []
    for k in order:
        points = corners[k]
        if points is not None and ax.name != "3d" and sizes[k] > 0:
            polygons.append(k)
        elif points is None or len(points):
            look: dict[str, Any] = {"facecolor": tuple(faces[k]), "edgecolor": tuple(edges[k])}
            look |= {"linewidth": 0.15} if ax.name == "3d" and sizes[k] > 0 else {}
            draw_set(
                ax, seen[k] if points is None else Polytope.from_vertices(points), look | style
            )
    if polygons:  # one collection draws thousands of sets far quicker than as many patches
        colors = {"facecolor": faces[polygons], "edgecolor": edges[polygons], "linewidth": width}
        rings: Any = [corners[k] for k in polygons]
        ax.add_collection(PolyCollection(rings, **colors | style))
        ax.autoscale_view()
    if label:
        middle = len(faces) // 2
        key = {"facecolor": tuple(faces[middle]), "edgecolor": tuple(edges[middle]), "label": label}
        draw_set(ax, Polytope.empty(seen[0].dim), key | style)


def _size(points: Array) -> float:
    """The area of a polygon, or the volume of the box around a solid; 0 if there is none."""
    if len(points) < 3:
        return 0.0
    if points.shape[1] == 3:
        return float(np.ptp(points, axis=0).prod())
    x, y = (points - points[0]).T
    return float(abs(x[:-1] @ y[1:] - x[1:] @ y[:-1]) / 2)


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
    paths, drawn = list(_paths(runs, dim)), _drawn(sets, indices, len(sets))
    names = [state_names(sets)[i] for i in chosen]
    lower, upper = SetSequence(shadow(sets[k], chosen) for k in drawn).bounds()
    had_label = ax is not None and any(a.get_xlabel() for a in np.ravel(ax) if isinstance(a, Axes))
    panels = time_panels(ax, names)
    if not had_label:
        panels[-1].set_xlabel(time_label(sets) + _left_out(sets, drawn, indices))
    style = full_names(style)
    color = style.pop("color", None)
    if color is None:
        earlier = sum(isinstance(drawing, PolyCollection) for drawing in panels[0].collections)
        color = _BANDS[earlier % len(_BANDS)]
    look = {"facecolor": to_rgba(color, _OPACITY), "edgecolor": color, "linewidth": 1.0} | style
    for column, (panel, i, name) in enumerate(zip(panels, chosen, names, strict=True)):
        for path, line in _looks(paths):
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
    times, ends = sets.times[drawn], np.array([lower, upper])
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


def _looks(paths: list[_Path]) -> Iterator[tuple[_Path, dict[str, Any]]]:
    """A few runs get a colour and a name each, and many share one."""
    are_few = len(paths) <= len(palette.RUNS)
    for number, path in enumerate(paths):
        look: dict[str, Any] = {"color": palette.RUNS[number * are_few], "zorder": 3}
        look["linewidth"] = 1.3 if are_few else 0.6
        if len(path.x) <= _MOST_MARKED_SAMPLES and are_few:
            look["marker"] = "."
        if are_few or number == 0:
            look["label"] = "run" if len(paths) == 1 else f"run {number}" if are_few else "runs"
        yield path, look


def _drawn(sets: SetSequence, indices: Iterable[int] | None, most: int) -> list[int]:
    """The sets that were asked for, or else as many as are quick to draw."""
    if indices is not None:
        listed = indices if isinstance(indices, Iterable) else [indices]
        drawn = sorted({as_count(k, "Each of indices") for k in listed})
        if not drawn or drawn[-1] >= len(sets):
            raise DataError(
                f"indices must name at least one set, from 0 to {len(sets) - 1}; got {drawn}."
            )
        return drawn

    def cost(k: int) -> int:
        return query_cost(sets[k])

    # The sets grow along the list. Doubling finds a costly one without writing out the largest.
    count = 1
    while count < len(sets) and cost(count) <= _MOST_COST:
        count *= 2
    count = min(count + 1, len(sets))
    last = max(bisect_right(range(count), _MOST_COST, key=cost) - 1, min(1, len(sets) - 1))
    if cost(last) > _BUDGET // (100 * (last + 1)):
        most = min(most, _MOST_IMPLICIT_SETS, max(_FEWEST_SETS, _BUDGET // cost(last)))
    return sorted({round(k) for k in np.linspace(0, last, min(most, last + 1))})


def _left_out(sets: SetSequence, drawn: list[int], indices: object) -> str:
    if indices is not None or drawn[-1] == len(sets) - 1:
        return ""
    return f" (drawn up to {sets.times[drawn[-1]]:g} of {sets.times[-1]:g})"
