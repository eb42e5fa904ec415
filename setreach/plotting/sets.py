"""Pictures of one set."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import DimensionError
from ..matrix_sets import MatrixSet
from ..sets import ConvexSet, PolyUnion
from .artists import draw_set
from .canvas import checked_axes, current_axes, name_axes
from .geometry import as_bar, chosen_dims, default_entries, projected, with_support
from .legends import keep_legend_current, place_legend


def plot_set(region: ConvexSet | PolyUnion, dims: Any, ax: Axes | None, /, **style: Any) -> Axes:
    """Draw the projection on `dims`: by default the whole set up to 3-D, else the first two."""
    chosen = chosen_dims(dims, region.dim, whole_up_to=3)
    names = [f"x[{i}]" for i in chosen]
    if isinstance(region, PolyUnion):
        return _plot(projected(region, chosen), names, ax, style)
    return _plot(projected(with_support(region), chosen), names, ax, style)


def plot_matrix_set(
    matrices: MatrixSet, entries: Sequence[tuple[int, int]] | None, ax: Axes | None, /, **style: Any
) -> Axes:
    """Draw the values that one to three entries take together; by default the first two."""
    entries = default_entries(matrices) if entries is None else entries
    region = matrices.project(entries)
    if region.dim > 3:
        raise DimensionError(
            f"A plot shows one to three entries, but got {region.dim}: pass, say, "
            "entries=[(0, 0), (0, 1)]."
        )
    names = [f"M[{row}, {col}]" for row, col in np.reshape(entries, (-1, 2))]
    is_new = ax is None
    ax = _plot(region, names, ax, style)
    if is_new:  # model sets are narrow, so their tick labels are long
        ax.locator_params(axis="x", nbins=4)
    return ax


def _plot(
    region: ConvexSet | PolyUnion, names: list[str], ax: Axes | None, style: dict[str, Any]
) -> Axes:
    # Who passes axes is composing a figure, and may have a legend for all of it in mind.
    is_composed = ax is not None
    legend = style.pop("legend", None)
    ax = current_axes(region.dim) if ax is None else checked_axes(ax, region.dim)
    if region.dim == 1:
        row = _next_row(ax, region)
        parts = region.parts if isinstance(region, PolyUnion) else [region]
        region = PolyUnion([as_bar(part, row) for part in parts], 2)
    draw_set(ax, region, style)
    name_axes(ax, names)
    if legend:
        place_legend(ax)
    elif legend is None and style.get("label") and not is_composed:
        keep_legend_current(ax)
    return ax


def _next_row(ax: Axes, interval: ConvexSet | PolyUnion) -> float:
    """The height for the interval's bar: above all others, so that several can be compared."""
    top = ax.dataLim.y1
    row = np.floor(top) + 1 if np.isfinite(top) else 0.0
    if not ax.has_data():
        ax.set_yticks([])
    ax.update_datalim([(0, row - 0.9), (0, row + 0.9)], updatex=False)
    if ax.has_data():  # keep the one end of a half-line in view; infinite ends are ignored
        ax.update_datalim([(end, row) for (end,) in interval.bounds()])
    ax.autoscale_view()
    return float(row)
