"""The regions of an explicit law, and the graph of its input."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.collections import LineCollection, PolyCollection
from matplotlib.colors import Colormap, LinearSegmentedColormap, Normalize
from mpl_toolkits.mplot3d.art3d import (  # type: ignore[import-untyped]
    Line3DCollection,
    Poly3DCollection,
)

from ..control import ExplicitLaw, Run
from ..control.explicit import Section, Sectioning
from ..errors import DataError, DimensionError
from ..numerics.arguments import as_count
from ..numerics.arrays import Array, Indices
from ..runtime.budget import budget
from . import palette
from .axes import axes_for, checked_axes, literal, name_axes, place_legend
from .families import check_runs, draw_runs, mark_setpoint, run_styles
from .geometry import chosen_dims

# Pale at both ends, so that the lines and the runs show on every shade.
_SHADES = LinearSegmentedColormap.from_list("input", [palette.SKY, "#F7F7F2", "#F0C05A"])
_MOST_NAMED, _BANDS = 4, 21
_AZIMUTHS = (-140.0, -50.0, 40.0, 130.0)


def plot_partition(
    law: ExplicitLaw,
    cut: Sectioning,
    runs: Sequence[Run],
    dims: Any,
    at: Any,
    number: int,
    ax: Axes | None,
    /,
    *,
    cmap: str | Colormap | None = None,
    colorbar: bool = True,
    **style: Any,
) -> Axes:
    """See `ExplicitLaw.plot`."""
    check_runs(runs, law)
    shades = mpl.colormaps.get_cmap(cmap or _SHADES)
    ax = None if ax is None else checked_axes(ax, 2)
    chosen, section, values = _prepared(law, cut, dims, at, number, runs)
    ax = axes_for(ax, 2)
    if len(chosen) == 1:
        _draw_line(ax, section, values, style)
        for run, dots in zip(runs, run_styles(len(runs)), strict=True):
            ax.plot(run.x[: len(run.u), chosen[0]], run.u[:, number], linestyle="none", **dots)
    else:
        bands, colors = _shaded(law, section, number, shades)
        shading = PolyCollection([band[:, :2] for band in bands], **colors)
        ax.add_collection(shading)
        look: dict[str, Any] = _border_style(section) | {"facecolor": "none"}
        look |= normalize_kwargs(style, PolyCollection)
        ax.add_collection(PolyCollection(section.vertices, **look))
        ax.autoscale_view()
        if colorbar:
            bar = ax.figure.colorbar(shading, ax=ax, pad=0.03)
            bar.set_label(literal(law.system.input_names[number]), usetex=False)
        if section.is_cut:
            ax.margins(0)
        if chosen.max() < law.X.dim:
            mark_setpoint(ax, law.setpoint[chosen], 0)
        draw_runs(ax, runs, chosen)
    _label(ax, law, chosen, number, section)
    place_legend(ax)
    return ax


def plot_law(
    law: ExplicitLaw,
    cut: Sectioning,
    dims: Any,
    at: Any,
    number: int,
    ax: Axes | None,
    /,
    *,
    cmap: str | Colormap | None = None,
    **style: Any,
) -> Axes:
    """See `ExplicitLaw.plot_input`."""
    shades = mpl.colormaps.get_cmap(cmap or _SHADES)
    chosen, section, values = _prepared(law, cut, dims, at, number, ())
    axes: Any = axes_for(ax, len(chosen) + 1)
    if len(chosen) == 1:
        _draw_line(axes, section, values, style)
    else:
        faces = [np.column_stack(pair) for pair in zip(section.vertices, values, strict=True)]
        bands, colors = _shaded(law, section, number, shades)
        look = _border_style(section) | normalize_kwargs(style, LineCollection)
        had_data = axes.has_data()
        axes.add_collection3d(Poly3DCollection(bands, **colors))
        axes.add_collection3d(Line3DCollection([[*face, face[0]] for face in faces], **look))
        axes.auto_scale_xyz(*np.vstack(faces).T, had_data=had_data)
        if ax is None:
            axes.view_init(elev=30, azim=_facing(section, values))
    _label(axes, law, chosen, number, section)
    return axes


def _prepared(
    law: ExplicitLaw, cut: Sectioning, dims: Any, at: Any, number: int, runs: Sequence[Run]
) -> tuple[Indices, Section, list[Array]]:
    """The states to draw, the section, and the input at its vertices; before a figure is opened."""
    system = law.system
    # Runs hold only the outputs of a stacked past.
    chosen = chosen_dims(dims, law.X.dim if runs and dims is None else system.n_states)
    if len(chosen) > 2:
        raise DimensionError("A law is drawn over one or two states: pass, say, dims=[0, 1].")
    if as_count(number, "input") >= system.n_inputs:
        raise DataError(f"input must be from 0 to {system.n_inputs - 1}; got {number}.")
    if runs and chosen.max() >= law.X.dim:
        raise DimensionError(
            f"Runs hold the outputs and not their past: pass dims below {law.X.dim}, or no runs."
        )
    seen = np.vstack([np.zeros((0, len(chosen))), *(run.x[:, chosen] for run in runs)])
    with budget("Drawing the regions", "use a shorter horizon"):
        section = cut(chosen.tolist(), at, seen)
    return chosen, section, [inputs[:, number] for inputs in section.inputs]


def _draw_line(ax: Axes, section: Section, values: list[Array], style: dict[str, Any]) -> None:
    """The graph, with a tick where two regions meet."""
    pieces = [np.column_stack(pair) for pair in zip(section.vertices, values, strict=True)]
    look: dict[str, Any] = {"color": palette.BLUE, "linewidth": 1.5}
    look |= normalize_kwargs(style, LineCollection)
    ax.add_collection(LineCollection(pieces, **look))
    ax.plot(*np.vstack(pieces).T, "|", color=look["color"], markersize=8)
    if section.is_cut:
        ax.margins(x=0)


def _shaded(
    law: ExplicitLaw, section: Section, number: int, shades: Colormap
) -> tuple[list[Array], dict[str, Any]]:
    """Polygons over which the input hardly changes, and how to colour them."""
    # Where U is open, the shades end with the inputs that are drawn.
    drawn = np.vstack(section.inputs)[:, number]
    ends = np.array(law.U.bounds())[:, number]
    lower, upper = np.where(np.isinf(ends), [drawn.min(), drawn.max()], ends).tolist()
    bands = section.bands(number, np.linspace(lower, upper, _BANDS + 1))
    inputs = np.array([(band[:, 2].min() + band[:, 2].max()) / 2 for band in bands])
    # With one shade for each band, the bands match from region to region.
    colors = {"array": inputs, "cmap": shades.resampled(_BANDS), "norm": Normalize(lower, upper)}
    return bands, colors | {"linewidth": 0, "antialiased": False}


def _facing(section: Section, values: list[Array]) -> float:
    """An azimuth from which the surface rises away from the viewer, and so hides least."""
    vertices = np.vstack(section.vertices)
    scaled = (vertices - vertices.mean(axis=0)) / np.ptp(vertices, axis=0)
    terms = np.column_stack([scaled, np.ones(len(scaled))])
    x, y, _ = np.linalg.lstsq(terms, np.hstack(values), rcond=None)[0]
    downhill = np.degrees(np.arctan2(-y, -x))
    # From near a corner of the axes, both are easy to read. The second nearest shows the slope.
    nearest = sorted(_AZIMUTHS, key=lambda angle: abs((angle - downhill + 180) % 360 - 180))
    return nearest[1]


def _border_style(section: Section) -> dict[str, Any]:
    width = float(np.clip(6 / np.sqrt(len(section.vertices)), 0.15, 0.8))
    return {"edgecolor": "0.25", "linewidth": width}


def _label(ax: Axes, law: ExplicitLaw, dims: Indices, number: int, section: Section) -> None:
    names = law.system.state_names
    labels = [*(names[i] for i in dims), law.system.input_names[number]]
    name_axes(ax, labels if ax.name == "3d" else labels[:2])
    held = [f"{names[i]} = {x:.4g}" for i, x in enumerate(section.through + 0.0) if i not in dims]
    if held and not ax.get_title():
        listed = ", ".join(held if len(held) <= _MOST_NAMED else [*held[:_MOST_NAMED], "…"])
        ax.set_title(literal(f"section at {listed}"), fontsize="small", usetex=False)
