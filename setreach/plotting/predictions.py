"""An input-output system's predictions, and their errors against its box."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.lines import Line2D

from ..numerics.arrays import Array, Indices
from ..systems import InputOutputSystem
from ..systems.input_output import Predictions
from . import palette
from .canvas import legend_beside, name_axes, time_panels

_MOST_POINTS = 20_000
_MANY_SAMPLES = 1_000


def plot_predictions(
    system: InputOutputSystem,
    predictions: Predictions,
    is_held_out: bool,
    ax: Sequence[Axes] | None,
    /,
    **style: Any,
) -> Any:
    """Draw two panels for each output, and return their axes."""
    contents = [part for name in system.output_names for part in (name, f"error of {name}")]
    panels = time_panels(ax, contents, unit="sample")
    style = normalize_kwargs(style, Line2D)
    lower, upper = system.error.bounds()
    label = "held-out prediction" if is_held_out else "prediction"
    for i, name in enumerate(system.output_names):
        signal, error = panels[2 * i : 2 * i + 2]
        shown = _extreme_rows(predictions.errors[:, i])
        time = predictions.samples[shown]
        y, e = (values[shown, i] for values in predictions[1:])
        dots: dict[str, Any] = {"linestyle": "none", "marker": "o", "markeredgewidth": 0}
        dots |= {"rasterized": True, "markersize": 1.5 if len(time) > _MANY_SAMPLES else 3}
        measured = dots | {"markersize": 2.5 * dots["markersize"], "color": "0.75"}
        own = dots | {"color": palette.BLUE} | style
        signal.plot(time, y, **measured, label="measured")
        signal.plot(time, y - e, **{"label": label} | own)
        error.axhspan(lower[i], upper[i], label="box", **palette.NOISE_SET)
        error.plot(time, e, **own | {"label": None})
        if (outside := (e < lower[i]) | (e > upper[i])).any():
            error.plot(time[outside], e[outside], "x", c=palette.VERMILLION, ms=3, label="outside")
        name_axes(signal, ["", name])
        name_axes(error, ["", "error"])
    for panel in panels:
        legend_beside(panel, markerscale=2)
    return panels


def _extreme_rows(errors: Array) -> Indices:
    """All rows; of a long log, the lowest and the highest error of each short stretch."""
    if len(errors) <= _MOST_POINTS:
        return np.arange(len(errors))
    length = -(-2 * len(errors) // _MOST_POINTS)
    stretches = np.pad(errors, (0, -len(errors) % length), mode="edge").reshape(-1, length)
    firsts = length * np.arange(len(stretches))
    return np.union1d(firsts + stretches.argmin(axis=1), firsts + stretches.argmax(axis=1))
