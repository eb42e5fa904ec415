"""A predicted trajectory inside its tube."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import to_rgba

from ..control import Plan
from ..numerics.budget import Progress
from ..sets import ConvexSet, Polytope
from . import palette
from .artists import draw_set, full_names
from .canvas import checked_axes, name_axes, new_axes, whole_numbers
from .family import by_corners, draw_state_limits, run_style
from .geometry import chosen_dims, shadow
from .legends import place_legend

_BAR_WIDTH = 0.6


def plot_plan(plan: Plan, dims: Any, ax: Axes | None, /, **style: Any) -> Axes:
    """Draw the tube's sets and the nominal states; a single state is drawn against the step."""
    mpc = plan.controller
    chosen = chosen_dims(dims, mpc.X.dim)
    ax = None if ax is None else checked_axes(ax, len(chosen))
    names, path, regions = [mpc.system.state_names[i] for i in chosen], plan.x[:, chosen], []
    with Progress("Drawing", len(path), unit="set", cheaper="pass one state in dims") as progress:
        for step, region in enumerate(plan.tube):
            seen = shadow(region, chosen)
            regions.append(_upright_bar(seen, step) if len(chosen) == 1 else by_corners(seen))
            progress.advance()
    ax = new_axes(len(chosen)) if ax is None else ax

    style = full_names(style)
    if not style.keys() & {"color", "facecolor", "edgecolor"}:
        style |= {"edgecolor": palette.VERMILLION, "facecolor": to_rgba(palette.ORANGE, 0.25)}
    style = {"linewidth": 0.7, "label": "tube", "zorder": 2} | style
    for region in regions[:0:-1]:
        if np.ptp(region.bounds(), axis=0)[-len(chosen) :].any():  # without noise there is none
            draw_set(ax, region, style)
            style.pop("label", None)
    if len(chosen) == 1:
        names, path = ["step", *names], np.column_stack([np.arange(len(path)), path])
        ax.xaxis.set_major_locator(whole_numbers())
    ax.plot(*path.T, **run_style(palette.BLACK, markersize=2.5, linewidth=1, label="plan"))
    ax.plot(*path[:1].T, **run_style(palette.BLACK, marker="s", markersize=6))
    if len(chosen) == 2:
        draw_state_limits(ax, shadow(mpc.X, chosen))
    elif len(chosen) == 1:
        _draw_near_limits(ax, shadow(mpc.X, chosen))
    name_axes(ax, names)
    place_legend(ax)
    return ax


def _upright_bar(interval: ConvexSet, step: int) -> ConvexSet:
    (lower,), (upper,) = np.sort(interval.bounds(), axis=0)  # round-off can cross a point's ends
    return Polytope.box([step - _BAR_WIDTH / 2, lower], [step + _BAR_WIDTH / 2, upper])


def _draw_near_limits(ax: Axes, interval: ConvexSet) -> None:
    (bottom, top), label = ax.get_ylim(), "X"
    for end in np.ravel(interval.bounds()).tolist():
        if bottom <= end <= top:
            ax.axhline(end, color=palette.GREY, linestyle="--", linewidth=1, label=label)
            label = "_X"
