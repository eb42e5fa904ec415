"""A controller's family of sets, with runs over it."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import compress
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.collections import PolyCollection
from matplotlib.colorbar import Colorbar
from matplotlib.colors import BoundaryNorm, Colormap, LinearSegmentedColormap, ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patheffects import withStroke

from ..control import Controller, Run
from ..control.family import Family
from ..errors import DataError, DimensionError
from ..numerics.arrays import Array, Indices, as_count
from ..numerics.budget import Progress
from ..sets import ConvexSet
from . import palette
from .artists import Shape, draw_set, full_names, with_colors
from .canvas import axes_for, checked_axes, label_once, name_axes, whole_numbers
from .geometry import (
    SLOW_QUERY,
    as_bar,
    chosen_dims,
    outline,
    outline_within,
    projected,
)
from .legends import place_legend
from .solids import draw_lit, turn_to_face

_FEWEST_SETS, _MOST_IMPLICIT_SETS = 4, 31
_BUDGET = 10 * SLOW_QUERY  # the cost of one query of each set that is drawn by default
_MOST_COST = 40 * SLOW_QUERY  # of one set of a family, which has quicker outlines than other sets
_MOST_TICKS = 11
COLOR_KEYS = {"color", "facecolor", "edgecolor"}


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
    is_shaded = not style.keys() & COLOR_KEYS
    colors = colormap(cmap, style, reverse=not family.has_index)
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
        draw_state_limits(ax, projected(mpc.X, chosen))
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
    label = "set index" + left_out(drawn[-1], horizon)
    bar = add_colorbar(ax, ScalarMappable(bands, ListedColormap(shades)), label)
    ticks = range(0, len(drawn), -(-len(drawn) // _MOST_TICKS))
    bar.set_ticks(ticks, labels=[str(drawn[place]) for place in ticks])
    bar.minorticks_off()


def draw_state_limits(ax: Axes, X: ConvexSet) -> None:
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


# Many sets in one picture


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


def left_out(last_drawn: float, last: float) -> str:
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


def colormap(
    cmap: str | Colormap | None, style: dict[str, Any], *, reverse: bool = False
) -> Colormap:
    """`cmap`, or else the palette's shades, of which the palest shows only as a filled area."""
    if cmap is not None:
        return mpl.colormaps.get_cmap(cmap)
    colors = palette.FAMILY if style.get("fill", True) else palette.FAMILY[:-1]
    return LinearSegmentedColormap.from_list("family", colors[::-1] if reverse else colors)


def add_colorbar(ax: Axes, colors: ScalarMappable, label: str) -> Colorbar:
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
