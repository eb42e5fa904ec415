"""A data-driven system's prediction errors against its disturbance set."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from ..systems import DataDrivenSystem, Trajectory
from . import palette
from .artists import draw_set
from .canvas import axes_for, name_axes, whole_numbers
from .geometry import chosen_dims, projected
from .legends import place_legend

_MANY_POINTS = 2_000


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
