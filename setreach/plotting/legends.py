"""Legends above the axes, where no set, run or later line can come under them."""

from __future__ import annotations

from functools import partial
from typing import Any
from weakref import WeakSet

from matplotlib.axes import Axes
from matplotlib.legend import Legend
from matplotlib.text import Text
from matplotlib.transforms import Bbox

from .canvas import add_legend

_MOST_ENTRIES = 16

_placed: WeakSet[Legend] = WeakSet()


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
