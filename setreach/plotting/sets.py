"""Pictures of one set."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from ..errors import DimensionError
from ..matrix_sets import MatrixSet, matrix_form_of
from ..sets import ConvexSet, PolyUnion
from .artists import draw_set, draw_union
from .canvas import checked_axes, current_axes, name_axes
from .geometry import as_bar, chosen_dims, with_support
from .legends import keep_legend_current, place_legend


def plot_set(region: ConvexSet | PolyUnion, dims: Any, ax: Axes | None, /, **style: Any) -> Axes:
    """Draw the projection on `dims`: by default the whole set up to 3-D, else the first two."""
    chosen = chosen_dims(dims, region.dim, whole_up_to=3)
    region = with_support(region) if isinstance(region, ConvexSet) else region
    return _plot(
        region if np.array_equal(chosen, range(region.dim)) else region[chosen],
        [f"x[{i}]" for i in chosen],
        ax,
        style,
    )


def plot_matrix_set(
    matrices: MatrixSet, entries: Sequence[tuple[int, int]] | None, ax: Axes | None, /, **style: Any
) -> Axes:
    """Draw the values that one to three entries take together; by default the first two."""
    if entries is None:
        entries = [
            divmod(i, matrices.shape[1]) for i in range(min(2, matrix_form_of(matrices).size))
        ]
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
    legend, is_composed = style.pop("legend", None), ax is not None
    ax = current_axes(region.dim) if ax is None else checked_axes(ax, region.dim)
    row = _next_row(ax, region) if region.dim == 1 else None
    if isinstance(region, ConvexSet):
        draw_set(ax, region if row is None else as_bar(region, row), style)
    elif row is None:
        draw_union(ax, region, style)
    else:
        draw_union(ax, PolyUnion([as_bar(part, row) for part in region.parts], 2), style)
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
