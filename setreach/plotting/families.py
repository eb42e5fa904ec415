"""Many sets in one picture, with runs over them: a controller's family, a plan, a `SetSequence`.

Each plot picks its sets (`chosen_sets`), outlines them (`shapes_of`) and calls `draw_sets`.
"""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import (
    BoundaryNorm,
    Colormap,
    LinearSegmentedColormap,
    ListedColormap,
    Normalize,
    to_rgba,
)
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke
from matplotlib.ticker import AutoLocator

from ..control import Controller, Plan, Run
from ..control.family import Family
from ..errors import DataError, DimensionError
from ..numerics.arguments import as_array, as_count, as_dims
from ..numerics.arrays import Array, Indices
from ..reachability.sequence import SetSequence, dimension_of
from ..runtime.budget import Progress
from ..sets import ConvexSet, Zonotope
from ..systems import Trajectory
from . import palette
from .axes import (
    axes_for,
    checked_axes,
    draw_limit,
    label_once,
    name_axes,
    place_legend,
    time_panels,
    whole_numbers,
)
from .geometry import (
    SLOW_QUERY,
    area_of,
    as_bar,
    chosen_dims,
    outline,
    outline_within,
    projected,
    query_cost,
    state_names,
    time_label,
)
from .sets import Shape, draw_lit, draw_set, full_names, turn_to_face, with_colors

_FEWEST_SETS, _MOST_IMPLICIT_SETS = 4, 31
_BUDGET = 10 * SLOW_QUERY  # the cost of one query of each set that is drawn by default
_MOST_COST = 40 * SLOW_QUERY  # of one set of a family, which has quicker outlines than other sets
_MOST_TICKS = 11
_COLOR_KEYS = {"color", "facecolor", "edgecolor"}

_MOST_PANELS = 6
_MOST_SOLIDS = 25
_MOST_MARKED_SAMPLES = 60
_BANDS = (palette.BLUE, palette.GREEN, palette.GREY, palette.SKY)  # no run has one of these


# A controller's family


def plot_family(
    mpc: Controller,
    family: Family,
    runs: Sequence[Run],
    dims: Any,
    ax: Axes | None,
    /,
    *,
    indices: Iterable[int] | None = None,
    cmap: str | Colormap | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """Draw the sets `indices`, shaded by `cmap` or all in one ``color``, and the runs over them.

    By default that is every set. Of an implicit family, whose outlines take dozens of LPs each, it
    is as many as are quick to draw. If even the last one is left out, the colour bar says so.
    """
    chosen = chosen_dims(dims, mpc.X.dim)
    check_runs(runs, mpc)
    drawn = chosen_sets(indices, len(family.sets), family.drawing_cost, _MOST_COST, spacing=2)
    style = full_names(style)
    is_shaded = not style.keys() & _COLOR_KEYS
    colors = _colormap(cmap, style, reverse=not family.has_index)
    shades = colors(np.linspace(0, 1, len(drawn)))
    ax = None if ax is None else checked_axes(ax, len(chosen))

    def seen(region: ConvexSet, index: int) -> ConvexSet:
        return as_bar(region, index) if len(chosen) == 1 else region

    shapes = shapes_of(lambda j: seen(family.outline(j, chosen), j), drawn)
    with Progress("Drawing", None, unit="set", cheaper="pass a color, to draw the domain alone"):
        named = family.landmarks() if is_shaded else {}
        landmarks = {name: _shape(seen(projected(S, chosen), 0)) for name, S in named.items()}
    if ax is None:
        ax = axes_for(None, len(chosen))
        if len(chosen) == 3:
            turn_to_face(ax, shapes[-1])
    if not family.has_index:
        style.setdefault("label", "domain")
    labelled_before = ax.get_legend_handles_labels()[1]

    # The smaller index goes on top, so each point shows the index that the controller gives it.
    draw_sets(ax, shapes[::-1], shades[::-1] if is_shaded else None, style)
    for (name, shape), level in zip(landmarks.items(), (0.5, 1.0), strict=False):
        draw_sets(ax, [shape], colors([level]), style | {"label": label_once(ax, name)})

    names = [mpc.system.state_names[i] for i in chosen]
    if len(chosen) == 1 and not family.has_index:
        ax.set_yticks([])
    elif len(chosen) == 1:
        names.append("set index")
        ax.yaxis.set_major_locator(whole_numbers())
    elif is_shaded and colorbar and family.has_index:
        _add_index_bar(ax, drawn, shades, len(family.sets) - 1)
    if len(chosen) == 2:
        _draw_state_limits(ax, projected(mpc.X, chosen))
    if is_shaded:  # a family in one colour is a layer among others, and stays plain
        if family.has_index and family.terminal_index in drawn and len(chosen) < 3:
            _outline_terminal_set(ax, shapes[drawn.index(family.terminal_index)])
        mark_setpoint(ax, mpc.setpoint[chosen], family.terminal_index)
    draw_runs(ax, runs, chosen)
    name_axes(ax, names)
    if ax.get_legend_handles_labels()[1] != labelled_before:
        place_legend(ax)
    return ax


def _add_index_bar(ax: Axes, drawn: list[int], shades: Array, horizon: int) -> None:
    """A colour bar with one band for each set that is drawn."""
    bands = BoundaryNorm(np.arange(len(drawn) + 1) - 0.5, len(drawn))
    label = "set index" + _left_out(drawn[-1], horizon)
    bar = _add_colorbar(ax, ScalarMappable(bands, ListedColormap(shades)), label)
    ticks = range(0, len(drawn), -(-len(drawn) // _MOST_TICKS))
    bar.set_ticks(ticks, labels=[str(drawn[place]) for place in ticks])
    bar.minorticks_off()


def _draw_state_limits(ax: Axes, X: ConvexSet) -> None:
    """The edge of X, if it passes through the view. A distant one would only shrink the sets."""
    view = [[x, y] for x in ax.get_xlim() for y in ax.get_ylim()]
    if "X" not in ax.get_legend_handles_labels()[1] and not X.contains(view).all():
        _draw_edge(ax, X, color=palette.GREY, linestyle="--", label="X")


def _outline_terminal_set(ax: Axes, shape: Shape) -> None:
    """White with a dark rim, which shows on every shade, and over the dots that pile up here."""
    rim = withStroke(linewidth=2, foreground=palette.BLACK)
    label = label_once(ax, "terminal set")
    # Snapping to pixels would push the line off the middle of its rim.
    _draw_edge(ax, shape, color="white", path_effects=[rim], zorder=3.5, snap=False, label=label)


def _draw_edge(ax: Axes, shape: Shape, **style: Any) -> None:
    """A line around a set, which leaves the view as it is."""
    if isinstance(shape, ConvexSet):
        shape = outline_within(shape, np.reshape(ax.axis(), (2, 2)).T, margin=1)
    x, y = np.vstack([shape, shape[:1]]).T
    ax.add_artist(Line2D(x, y, linewidth=1, **style))


def mark_setpoint(ax: Axes, setpoint: Array, terminal_index: int) -> None:
    """A diamond, which is small since the terminal set around it often is."""
    point = setpoint if len(setpoint) > 1 else np.append(setpoint, terminal_index)
    look: dict[str, Any] = {"color": "white", "mec": palette.BLACK, "mew": 0.6, "markersize": 3}
    ax.plot(*point[:, None], "D", zorder=4, label=label_once(ax, "set point"), **look)


# A plan inside its tube


def plot_plan(plan: Plan, dims: Any, ax: Axes | None, /, **style: Any) -> Axes:
    """Draw the tube's sets and the nominal states; a single state is drawn against the step."""
    mpc = plan.controller
    chosen = chosen_dims(dims, mpc.X.dim)
    ax = None if ax is None else checked_axes(ax, len(chosen))
    tube = plan.tube

    def seen(step: int) -> ConvexSet:
        region = projected(tube[step], chosen)
        return as_bar(region, step, upright=True) if len(chosen) == 1 else region

    shapes: list[Any] = shapes_of(seen, range(1, len(tube)), cheaper="pass one state in dims")
    # Without noise the sets are points, and there is no tube.
    shapes = [shape for shape in shapes if np.ptp(shape, axis=0)[-len(chosen) :].any()]
    ax = axes_for(ax, len(chosen))
    style = full_names(style)
    if not style.keys() & _COLOR_KEYS:
        style |= {"edgecolor": palette.VERMILLION, "facecolor": to_rgba(palette.ORANGE, 0.25)}
    draw_sets(ax, shapes[::-1], None, {"linewidth": 0.7, "label": "tube", "zorder": 2} | style)

    names = [mpc.system.state_names[i] for i in chosen]
    path = plan.x[:, chosen]
    if len(chosen) == 1:
        names = ["step", *names]
        path = np.column_stack([np.arange(len(path)), path])
        ax.xaxis.set_major_locator(whole_numbers())
    ax.plot(*path.T, **run_style(palette.BLACK, markersize=2.5, linewidth=1, label="plan"))
    ax.plot(*path[:1].T, **run_style(palette.BLACK, marker="s", markersize=6))
    if len(chosen) == 2:
        _draw_state_limits(ax, projected(mpc.X, chosen))
    elif len(chosen) == 1:
        bottom, top = ax.get_ylim()
        for end in np.ravel(projected(mpc.X, chosen).bounds()).tolist():
            if bottom <= end <= top:
                draw_limit(ax, end, palette.GREY, "X")
    name_axes(ax, names)
    place_legend(ax)
    return ax


# A sequence of sets: as a tube in the state space, and as bounds against time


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
    if not style.keys() & _COLOR_KEYS:
        times = sets.times[drawn]
        end = max(times.max() + (sets.dt or 0.0), times.min() + (sets.dt or 1.0))
        colors = ScalarMappable(Normalize(times.min(), end), _colormap(cmap, style))
        shades = np.asarray(colors.to_rgba(times[order]))
        if colorbar:
            bar = _add_colorbar(ax, colors, _time_axis(sets, drawn, indices))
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
    if all(isinstance(sets[k], Zonotope) for k in drawn):  # projecting would copy their generators
        lower, upper = np.array(SetSequence(sets[k] for k in drawn).bounds())[:, :, chosen]
    else:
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
    return time_label(sets) + (_left_out(*sets.times[[drawn[-1], -1]]) if indices is None else "")


# Choosing, outlining and drawing the sets


def chosen_sets(
    indices: Iterable[int] | None,
    count: int,
    cost: Callable[[int], int],
    most_cost: int = _BUDGET,
    *,
    most: int | None = None,
    spacing: int = 1,
) -> list[int]:
    """The `indices` that were asked for, or else as many of `count` sets as are quick to draw.

    One support query of set k takes `cost(k)`, which grows with k. Sets above `most_cost` are left
    out. A `spacing` of 2 favours the early sets, which in a family differ most and cost least.
    """
    if indices is not None:
        listed = indices if isinstance(indices, Iterable) else [indices]
        drawn = sorted({as_count(k, "Each of indices") for k in listed})
        if not drawn or drawn[-1] >= count:
            raise DataError(
                f"indices must name at least one set, from 0 to {count - 1}; got {drawn}."
            )
        return drawn
    # Doubling finds a costly set without writing out the largest.
    end = 1
    while end < count and cost(end) <= most_cost:
        end *= 2
    affordable = bisect_right(range(min(end + 1, count)), most_cost, key=cost)
    last = min(max(affordable - 1, 1), count - 1)
    most = min(most or count, last + 1)
    if 100 * (last + 1) * cost(last) > _BUDGET:
        most = min(most, _MOST_IMPLICIT_SETS, max(_FEWEST_SETS, _BUDGET // cost(last)))
    skipped = np.linspace(0, 1, most) ** spacing * (last + 1 - most)
    return [place + round(extra) for place, extra in enumerate(skipped)]


def _left_out(last_drawn: float, last: float) -> str:
    """What a label adds if the last sets are not drawn."""
    return "" if last_drawn == last else f" (drawn up to {last_drawn:g} of {last:g})"


def shapes_of(
    set_at: Callable[[int], ConvexSet],
    drawn: Sequence[int],
    *,
    rough: bool = False,
    cheaper: str = "pass smaller indices",
) -> list[Shape]:
    """The sets' outlines. That is the slow part, so it is done before a figure is opened."""
    shapes = []
    with Progress("Drawing", len(drawn), unit="set", cheaper=cheaper) as progress:
        for k in drawn:
            shapes.append(_shape(set_at(k), rough=rough))
            progress.advance()
    return shapes


def _shape(region: ConvexSet, *, rough: bool = False) -> Shape:
    return outline(region, rough=rough) if region.is_bounded() else region


def _colormap(
    cmap: str | Colormap | None, style: dict[str, Any], *, reverse: bool = False
) -> Colormap:
    """`cmap`, or else the palette's shades, of which the palest shows only as a filled area."""
    if cmap is not None:
        return mpl.colormaps.get_cmap(cmap)
    colors = palette.FAMILY if style.get("fill", True) else palette.FAMILY[:-1]
    return LinearSegmentedColormap.from_list("family", colors[::-1] if reverse else colors)


def _add_colorbar(ax: Axes, colors: ScalarMappable, label: str) -> Colorbar:
    return ax.figure.colorbar(colors, ax=ax, label=label, pad=0.1 if ax.name == "3d" else 0.03)


def draw_sets(
    ax: Axes,
    shapes: Sequence[Shape],
    shades: Array | None,
    style: dict[str, Any],
    *,
    as_collection: bool = False,
) -> None:
    """Draw each set over those before it: in its row of `shades`, or all in the style's colour.

    With `as_collection` the polygons become one artist, which draws thousands far quicker.
    """
    style = dict(style)
    label = style.pop("label", None)
    is_filled = style.get("fill", True)
    width = float(np.clip(15 / max(len(shapes), 1), 0.3, 0.7)) if is_filled else 1.1
    # A point or a segment keeps the broad line by which it is seen at all.
    is_wide = [isinstance(shape, ConvexSet) or len(shape) > 2 for shape in shapes]
    edges = {"linewidth": 0.3 if ax.name == "3d" else width}
    looks = [(edges if wide else {}) | style for wide in is_wide]
    for k, shade in enumerate([] if shades is None else shades):
        edge = 0.7 * shade[:3] if is_filled else shade
        looks[k] = {"facecolor": tuple(shade), "edgecolor": tuple(edge)} | looks[k]

    is_polygon = [isinstance(s, np.ndarray) and len(s) > 2 and s.shape[1] == 2 for s in shapes]
    collected = np.logical_and(is_polygon, as_collection)
    for k in np.flatnonzero(~collected).tolist():
        shape = shapes[k]
        named = {"label": label} if label and k == 0 and not collected.any() else {}
        if shades is not None and is_filled and ax.name == "3d":
            draw_lit(ax, shape, shades[k], style | named)
        elif named or isinstance(shape, ConvexSet) or len(shape):  # an empty one is only named
            draw_set(ax, shape, looks[k] | named)
    if collected.any():
        each = [with_colors(ax, look) for look in compress(looks, collected)]
        common = {key: value for key, value in each[0].items() if key != "fill"}
        common["facecolor"] = [look["facecolor"] for look in each] if is_filled else "none"
        common["edgecolor"] = [look["edgecolor"] for look in each]
        polygons: Any = list(compress(shapes, collected))
        ax.add_collection(PolyCollection(polygons, label=label, **common))
        ax.autoscale_view()


# Runs over the sets


def path_of(run: Run, dims: Indices) -> Array:
    """The points at which the family's picture shows a run: with one state, on its set's bar."""
    rows = np.zeros(len(run.x)) if run.index is None else run.index
    return run.x[:, dims] if len(dims) > 1 else np.column_stack([run.x[:, dims], rows])


def run_style(color: str, **changes: Any) -> dict[str, Any]:
    """A line with a dot for each state, in front of the sets."""
    return {"color": color, "marker": "o", "markersize": 3.5, "zorder": 3} | changes


def run_styles(count: int) -> Iterator[dict[str, Any]]:
    """A few runs get a colour and a name each, and many share one."""
    for number in range(count):
        if 1 < count <= len(palette.RUNS):
            yield run_style(palette.RUNS[number], label=f"run {number}")
        else:
            label = "run" if count == 1 else "runs" if number == 0 else None
            yield run_style(palette.RUNS[0], label=label)


def draw_runs(ax: Axes, runs: Sequence[Run], dims: Indices) -> None:
    """Each run as a line, with a square at its start."""
    for run, look in zip(runs, run_styles(len(runs)), strict=True):
        path = path_of(run, dims)
        ax.plot(*path.T, **look)
        (start,) = ax.plot(*path[:1].T, "s", color=look["color"], markersize=7, zorder=3)
    if len(runs) == 1 or len(runs) > len(palette.RUNS):  # the squares have one colour
        start.set_label("start")


def check_runs(runs: Sequence[object], mpc: Controller) -> None:
    for run in runs:
        if not isinstance(run, Run):
            raise TypeError(
                f"plot() takes runs from simulate(), but got {type(run).__name__}: write "
                "mpc.plot(*runs) for a list of them, and name the rest, as in dims=[0, 1]."
            )
        if run.x.shape[1] != mpc.X.dim:
            raise DimensionError(
                f"A run has {run.x.shape[1]} states, but the controller has {mpc.X.dim}: "
                "pass runs of the same plant."
            )
