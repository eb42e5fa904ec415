"""Finding or making the axes to draw on, their labels and their legends."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any
from weakref import WeakSet

import matplotlib as mpl
import numpy as np
from matplotlib import pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import Bbox
from matplotlib.typing import ColorType

from ..errors import DimensionError
from . import palette

_time_panels: WeakSet[Axes] = WeakSet()

_MOST_ENTRIES = 16

_placed: WeakSet[Legend] = WeakSet()


def checked_axes(ax: object, dim: int) -> Axes:
    """`ax`, which must suit a picture of `dim` coordinates."""
    if not isinstance(ax, Axes):
        raise TypeError(
            f"ax must be one matplotlib Axes, as from plt.subplots(); got {type(ax).__name__}."
        )
    if dim == 3 and ax.name != "3d":
        raise DimensionError(
            "Three coordinates need 3-D axes: pass ax=plt.figure().add_subplot(projection='3d'), "
            "or pick two with dims=[0, 1]."
        )
    if dim < 3 and ax.name == "3d":
        raise DimensionError(
            f"3-D axes need three coordinates, but there are {dim}: pass plain axes, or three dims."
        )
    return ax


def current_axes(dim: int) -> Axes:
    """pyplot's current axes, or new ones if those are of another kind."""
    if plt.get_fignums() and plt.gcf().axes:
        ax = plt.gca()
        if (ax.name == "3d") == (dim == 3) and ax not in _time_panels:
            return ax
    return axes_for(None, dim)


def axes_for(given: object, dim: int) -> Axes:
    """The `given` axes, checked, or else new ones that fill a figure of their own."""
    if given is not None:
        return checked_axes(given, dim)
    ax: Any = _blank_figure().add_subplot(projection="3d" if dim == 3 else None)
    if dim == 3:
        ax.computed_zorder = False  # lines stay in front of solids
        # Layout engines overlook the labels of 3-D axes, so leave room for them.
        ax.set_box_aspect(None, zoom=0.88)
        ax.locator_params(nbins=4)
        ax.ticklabel_format(scilimits=(-3, 4))
        for axis in (ax.xaxis, ax.yaxis, ax.zaxis):
            axis.labelpad = 10
    return _with_safe_colors(ax)


def time_panels(ax: Any, contents: Sequence[str], unit: str = "step") -> Any:
    """An array of axes over one time axis, one for each of `contents`; `ax` if it is given."""
    if ax is None:
        width, height = mpl.rcParams["figure.figsize"]
        figure = _blank_figure((width, height * (1 + len(contents)) / 3.5))
        ax = [_with_safe_colors(a) for a in np.ravel(figure.subplots(len(contents), sharex=True))]
        figure.align_ylabels()
    panels = np.array(ax, dtype=object).ravel()
    if len(panels) != len(contents):
        raise DimensionError(
            f"ax must hold {len(contents)} axes ({', '.join(contents)}), but has {len(panels)}: "
            f"pass those of plt.subplots({len(contents)}), or leave it out."
        )
    for panel in panels:
        _time_panels.add(checked_axes(panel, 2))
        panel.xaxis.set_major_locator(whole_numbers())
    if not panels[-1].get_xlabel():
        panels[-1].set_xlabel(unit)
    return panels


def _blank_figure(size: tuple[float, float] | None = None) -> Figure:
    # An empty current figure was opened for this plot, as by plt.figure(figsize=...).
    if plt.get_fignums() and not plt.gcf().axes:
        return plt.gcf()
    return plt.figure(figsize=size, layout="constrained")


def _with_safe_colors(ax: Axes) -> Axes:
    """Replace matplotlib's default cycle, which has both red and green, but not a chosen one."""
    if mpl.rcParams["axes.prop_cycle"] == mpl.rcParamsDefault["axes.prop_cycle"]:
        ax.set_prop_cycle(color=palette.CYCLE)
    return ax


def next_color(ax: Axes) -> ColorType:
    """Take a colour from the cycle that the lines of `ax` use."""
    (probe,) = ax.plot([], [], scalex=False, scaley=False)
    probe.remove()
    return probe.get_color()


def whole_numbers() -> MaxNLocator:
    """Ticks for an axis that counts."""
    return MaxNLocator("auto", integer=True, min_n_ticks=1, steps=[1, 2, 5, 10])


def literal(name: str) -> str:
    """`name` such that matplotlib prints it as it is, and not as a formula."""
    return name.replace("$", r"\$")


def legend_entry(name: str) -> str:
    """`literal`, with an invisible first character where a legend would skip the name."""
    return literal(f"\N{ZERO WIDTH SPACE}{name}" if name.startswith("_") else name)


def name_axes(ax: Axes, names: Sequence[str]) -> None:
    """Label the first axes with `names`, as plain text, unless they have labels already."""
    for letter, name in zip("xyz", names, strict=False):
        if name and not getattr(ax, f"get_{letter}label")():
            getattr(ax, f"set_{letter}label")(literal(name), usetex=False)


def add_legend(ax: Axes, **options: Any) -> None:
    """A legend, if anything has a label."""
    if ax.get_legend_handles_labels()[0]:
        with mpl.rc_context({"text.usetex": False}):  # names are not TeX
            ax.legend(**options)


def legend_beside(ax: Axes, **options: Any) -> None:
    """A legend to the right of a panel, since signals tend to fill it."""
    rows = len(ax.get_legend_handles_labels()[0])
    look = {"frameon": False, "fontsize": "small", "labelspacing": 0.5 if rows <= 5 else 0.1}
    add_legend(ax, loc="center left", bbox_to_anchor=(1, 0.5), **look, **options)


def label_once(ax: Axes, label: str) -> str:
    """`label`, or one that a legend skips if `ax` has it already."""
    return f"_{label}" if label in ax.get_legend_handles_labels()[1] else label


def draw_limit(ax: Axes, level: float, color: ColorType, label: str) -> None:
    """A dashed horizontal line."""
    ax.axhline(level, color=color, ls="--", linewidth=1, zorder=1, label=label_once(ax, label))


# Legends above the axes, where no set, run or later line can come under them


def place_legend(ax: Axes, **options: Any) -> None:
    """Put a legend above the axes and any title, in as few rows as their width allows.

    matplotlib's "best" place counts only the edges of sets, so it is often in the middle of one.
    """
    count = len(ax.get_legend_handles_labels()[1])
    look = {"loc": "lower center", "borderaxespad": 0.1, "frameon": False, "fontsize": "small"}
    options = look | {"columnspacing": 1.2, "handletextpad": 0.5} | options
    room = 1.1 * ax.get_position(original=True).width * ax.figure.bbox.width
    for rows in range(1, count + 1):
        add_legend(ax, bbox_to_anchor=(0.5, 1), ncols=-(-count // rows), **options)
        legend = ax.get_legend()
        assert legend is not None
        legend.get_bbox_to_anchor = partial(_top_of, ax)  # type: ignore[method-assign]
        _placed.add(legend)
        if legend.get_window_extent().width <= room:
            break


def keep_legend_current(ax: Axes) -> None:
    """`place_legend`, unless the user has made one or it would crowd out the picture."""
    legend = ax.get_legend()
    if legend is not None and legend not in _placed:
        return
    if len(ax.get_legend_handles_labels()[1]) <= _MOST_ENTRIES:
        place_legend(ax)
    elif legend is not None:
        legend.remove()


def _top_of(ax: Axes) -> Bbox:
    """The legend's anchor. It is asked for at each drawing, since a title is usually set later."""
    titles = [c for c in ax.get_children() if isinstance(c, Text) and c not in ax.texts]
    if ax.name != "3d":
        titles.append(ax.yaxis.get_offset_text())
    tops = [
        text.get_window_extent().y1 for text in titles if text.get_text() and text.get_visible()
    ]
    return Bbox.from_bounds((ax.bbox.x0 + ax.bbox.x1) / 2, max([ax.bbox.y1, *tops]), 0, 0)
