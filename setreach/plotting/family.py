"""A controller's family of sets, with runs over it."""

from __future__ import annotations

from bisect import bisect_right
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cm import ScalarMappable
from matplotlib.colors import BoundaryNorm, Colormap, LinearSegmentedColormap, ListedColormap
from matplotlib.lines import Line2D
from matplotlib.patches import Polygon
from matplotlib.patheffects import withStroke

from ..control import Controller, Run
from ..control.family import Family
from ..errors import DataError, DimensionError
from ..numerics.arrays import Array, Indices, as_count
from ..numerics.budget import Progress
from ..sets import ConvexSet, Polytope
from . import palette
from .artists import draw_set, full_names
from .canvas import checked_axes, name_axes, new_axes, whole_numbers
from .geometry import (
    SLOW_QUERY,
    as_bar,
    chosen_dims,
    corners,
    corners_within,
    has_few_corners,
    shadow,
)
from .legends import place_legend
from .solids import draw_lit, turn_to_face

_FEWEST_SETS, _MOST_IMPLICIT_SETS = 4, 31
# The `drawing_cost` of all sets that are drawn by default, and of the largest one.
_BUDGET, _MOST_COST = 10 * SLOW_QUERY, 40 * SLOW_QUERY
_MOST_TICKS = 11
_INDEX, _TERMINAL, _SETPOINT = "set index", "terminal set", "set point"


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
    _check_runs(runs, mpc)
    horizon = len(family.sets) - 1
    drawn = _affordable(family) if indices is None else _checked_indices(indices, horizon)
    is_solid = style.get("fill", True)
    shades = _shades(cmap, len(drawn), is_solid=is_solid, has_index=family.has_index)
    ax = None if ax is None else checked_axes(ax, len(chosen))
    regions = _outlines(family, drawn, chosen)
    style = full_names(style)
    is_shaded = not style.keys() & {"color", "facecolor", "edgecolor"}
    landmarks = _landmarks(family, chosen) if is_shaded else {}
    if ax is None:
        ax = new_axes(len(chosen))
        if len(chosen) == 3:
            turn_to_face(ax, regions[-1])
    if not family.has_index:
        style.setdefault("label", "domain")
    labelled_before = ax.get_legend_handles_labels()[1]

    # The smaller index goes on top, so each point shows the index that the controller gives it.
    artists = {}
    for j, region, shade in reversed(list(zip(drawn, regions, shades, strict=True))):
        seen = as_bar(region, j) if len(chosen) == 1 else region
        if is_shaded:
            artists[j] = _draw_shaded(ax, seen, shade, len(drawn), style)
        else:
            artists[j] = draw_set(ax, seen, {"linewidth": 1} | style)
        style.pop("label", None)
    inner_shades = _shades(cmap, 3, is_solid=is_solid, has_index=False)[1:]
    for (name, region), shade in zip(landmarks.items(), inner_shades, strict=False):
        seen = as_bar(region, 0) if len(chosen) == 1 else region
        _label_once(ax, _draw_shaded(ax, seen, shade, 1, style), name)

    names = [mpc.system.state_names[i] for i in chosen]
    if len(chosen) == 1 and not family.has_index:
        ax.set_yticks([])
    elif len(chosen) == 1:
        names.append(_INDEX)
        ax.yaxis.set_major_locator(whole_numbers())
    elif is_shaded and colorbar and family.has_index:
        _add_colorbar(ax, drawn, shades, horizon)
    if len(chosen) == 2:
        draw_state_limits(ax, shadow(mpc.X, chosen))
    if is_shaded:  # a family in one colour is a layer among others, and stays plain
        if family.has_index:
            _outline_terminal_set(ax, artists.get(family.terminal_index))
        _mark_setpoint(ax, mpc.setpoint[chosen], family.terminal_index)
    _draw_runs(ax, runs, chosen)
    name_axes(ax, names)
    if ax.get_legend_handles_labels()[1] != labelled_before:
        place_legend(ax)
    return ax


def path_of(run: Run, dims: Indices) -> Array:
    """The points at which the family's picture shows a run: with one state, on its set's bar."""
    rows = np.zeros(len(run.x)) if run.index is None else run.index
    return run.x[:, dims] if len(dims) > 1 else np.column_stack([run.x[:, dims], rows])


def run_style(color: str, **changes: Any) -> dict[str, Any]:
    """A line with a dot for each state, in front of the sets."""
    return {"color": color, "marker": "o", "markersize": 3.5, "zorder": 3} | changes


def _check_runs(runs: Sequence[object], mpc: Controller) -> None:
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


def _checked_indices(indices: Iterable[int], horizon: int) -> list[int]:
    listed = indices if isinstance(indices, Iterable) else [indices]
    drawn = sorted({as_count(j, "Each of indices") for j in listed})
    if not drawn or drawn[-1] > horizon:
        raise DataError(f"indices must name at least one set, from 0 to {horizon}; got {drawn}.")
    return drawn


def _outlines(family: Family, drawn: list[int], dims: Indices) -> list[ConvexSet]:
    """The sets by their corners. That is the slow part, so it is done before a figure is opened."""
    regions = []
    with Progress("Drawing", len(drawn), unit="set", cheaper="pass smaller indices") as progress:
        for j in drawn:
            regions.append(by_corners(family.outline(j, dims)))
            progress.advance()
    return regions


def _landmarks(family: Family, dims: Indices) -> dict[str, ConvexSet]:
    with Progress("Drawing", None, unit="set", cheaper="pass a color, to draw the domain alone"):
        return {name: by_corners(shadow(S, dims)) for name, S in family.landmarks().items()}


def by_corners(region: ConvexSet) -> ConvexSet:
    """The set, or one that looks the same and whose corners are known."""
    is_traced = region.is_bounded() and not has_few_corners(region)
    return Polytope.from_vertices(corners(region)) if is_traced else region


def _affordable(family: Family) -> list[int]:
    horizon, cost = len(family.sets) - 1, family.drawing_cost
    if not horizon or not cost(horizon):
        return list(range(horizon + 1))
    last = max(1, bisect_right(range(horizon + 1), _MOST_COST, key=cost) - 1)
    count = _BUDGET // max(cost(last), 1)
    count = min(max(count, _FEWEST_SETS), _MOST_IMPLICIT_SETS, last + 1)
    # The early sets differ most from each other, and cost least.
    spread = np.linspace(0, 1, count) ** 2 * (last + 1 - count)
    return [place + round(extra) for place, extra in enumerate(spread)]


def _shades(cmap: str | Colormap | None, count: int, *, is_solid: bool, has_index: bool) -> Array:
    if cmap is None:  # the palest colour shows only as a solid area
        colors = palette.FAMILY if is_solid else palette.FAMILY[:-1]
        cmap = LinearSegmentedColormap.from_list("family", colors if has_index else colors[::-1])
    return np.asarray(mpl.colormaps.get_cmap(cmap)(np.linspace(0, 1, count)))


def _draw_shaded(
    ax: Axes, region: ConvexSet, shade: Array, count: int, style: dict[str, Any]
) -> Artist:
    """One of `count` nested sets, over the larger ones."""
    if not style.get("fill", True):
        return draw_set(ax, region, {"edgecolor": tuple(shade), "linewidth": 1.2} | style)
    if region.dim == 3:
        return draw_lit(ax, region, shade, style)
    look = {"facecolor": tuple(shade), "edgecolor": tuple(0.7 * shade[:3])}
    return draw_set(ax, region, look | {"linewidth": min(0.7, 15 / count)} | style)


def _add_colorbar(ax: Axes, drawn: list[int], shades: Array, horizon: int) -> None:
    """One band for each set that is drawn."""
    places = np.arange(len(drawn))
    bands = BoundaryNorm(np.arange(len(drawn) + 1) - 0.5, len(drawn))
    colors = ScalarMappable(bands, ListedColormap(shades))
    label = _INDEX if drawn[-1] == horizon else f"{_INDEX} (drawn up to {drawn[-1]} of {horizon})"
    bar = ax.figure.colorbar(colors, ax=ax, label=label, pad=0.1 if ax.name == "3d" else 0.03)
    ticks = places[:: -(-len(drawn) // _MOST_TICKS)]
    bar.set_ticks(ticks.tolist(), labels=[str(drawn[place]) for place in ticks])
    bar.minorticks_off()


def draw_state_limits(ax: Axes, X: ConvexSet) -> None:
    """The edge of X, if it passes through the view. A distant one would only shrink the sets."""
    view = [[x, y] for x in ax.get_xlim() for y in ax.get_ylim()]
    if "X" not in ax.get_legend_handles_labels()[1] and not X.contains(view).all():
        (lower, upper), size = np.sort(view, axis=0)[[0, -1]], np.ptp(view, axis=0)
        edge = corners(X) if X.is_bounded() else corners_within(X, lower - size, upper + size)
        x, y = np.vstack([edge, edge[:1]]).T
        ax.add_artist(Line2D(x, y, color=palette.GREY, linestyle="--", linewidth=1, label="X"))


def _outline_terminal_set(ax: Axes, artist: Artist | None) -> None:
    """White with a dark rim, which shows on every shade and in the legend."""
    if ax.name == "3d" or not isinstance(artist, Polygon | Line2D):
        return
    edge = artist.get_xy() if isinstance(artist, Polygon) else artist.get_xydata()
    rim = withStroke(linewidth=2, foreground=palette.BLACK)
    (line,) = ax.plot(*np.transpose(edge), color="white", linewidth=1, path_effects=[rim])
    line.set_zorder(3.5)  # over the dots of the runs, which pile up here
    line.set_snap(False)  # snapping to pixels would push the line off the middle of its rim
    _label_once(ax, line, _TERMINAL)


def _mark_setpoint(ax: Axes, setpoint: Array, terminal_index: int) -> None:
    point = setpoint if len(setpoint) > 1 else np.append(setpoint, terminal_index)
    # Small, since the terminal set around it often is.
    look: dict[str, Any] = {"marker": "D", "markersize": 3, "markeredgewidth": 0.6, "zorder": 4}
    (mark,) = ax.plot(
        *np.reshape(point, (-1, 1)), color="white", mec=palette.BLACK, linestyle="none", **look
    )
    _label_once(ax, mark, _SETPOINT)


def _label_once(ax: Axes, artist: Artist, label: str) -> None:
    if label not in ax.get_legend_handles_labels()[1]:
        artist.set_label(label)


def _draw_runs(ax: Axes, runs: Sequence[Run], dims: Indices) -> None:
    are_few = 1 < len(runs) <= len(palette.RUNS)
    for number, run in enumerate(runs):
        color, path = palette.RUNS[number if are_few else 0], path_of(run, dims)
        (line,) = ax.plot(*path.T, **run_style(color))
        (start,) = ax.plot(*path[:1].T, **run_style(color, marker="s", markersize=7))
        start.set_linestyle("none")
        if are_few or number == 0:
            line.set_label(f"run {number}" if are_few else "run" if len(runs) == 1 else "runs")
        if number == len(runs) - 1 and not are_few:
            start.set_label("start")
