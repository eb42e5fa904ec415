"""A predicted trajectory inside its tube."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from ..control import Plan
from ..sets import ConvexSet
from . import palette
from .artists import full_names
from .canvas import axes_for, checked_axes, draw_limit, name_axes, whole_numbers
from .family import COLOR_KEYS, draw_sets, draw_state_limits, run_style, shapes_of
from .geometry import as_bar, chosen_dims, projected
from .legends import place_legend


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
    if not style.keys() & COLOR_KEYS:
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
        draw_state_limits(ax, projected(mpc.X, chosen))
    elif len(chosen) == 1:
        bottom, top = ax.get_ylim()
        for end in np.ravel(projected(mpc.X, chosen).bounds()).tolist():
            if bottom <= end <= top:
                draw_limit(ax, end, palette.GREY, "X")
    name_axes(ax, names)
    place_legend(ax)
    return ax
