"""The matplotlib artists that stand for a set in two or three dimensions."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch, Polygon
from mpl_toolkits.mplot3d.art3d import Poly3DCollection  # type: ignore[import-untyped]

from ..numerics.arrays import Array
from ..sets import ConvexSet
from .canvas import next_color
from .geometry import corners, corners_within, faces, telling_view

_FILL_OPACITY = 0.3
_ONLY_FOR_AREAS = ("facecolor", "edgecolor", "fill", "hatch", "joinstyle", "capstyle")


def full_names(style: dict[str, Any]) -> dict[str, Any]:
    """A copy of `style` with ``lw``, ``fc`` and the like spelled out, and without Nones."""
    return {
        key: value for key, value in normalize_kwargs(style, Patch).items() if value is not None
    }


def draw_set(ax: Axes, region: ConvexSet, style: dict[str, Any]) -> Artist:
    """Draw a set of two or three dimensions, with the style keywords of a patch."""
    style = _with_colors(ax, full_names(style))
    if not region.is_bounded():
        return _draw_unbounded(ax, region, style)
    points = corners(region)
    if len(points) in (1, 2):
        return _draw_thin(ax, points, style)
    if region.dim == 3:
        solid: Artist = Poly3DCollection(faces(points), **_solid_style(style))
        _add_solid(ax, solid, points)
        return solid
    polygon = ax.add_patch(Polygon(points, **{"linewidth": 1.5, **style}))
    ax.autoscale_view()
    return polygon


def _with_colors(ax: Axes, style: dict[str, Any]) -> dict[str, Any]:
    """Turn ``color``, or the next colour of the cycle, into a solid edge and a see-through face."""
    color = style.pop("color", style.get("edgecolor"))
    if color is None or not to_rgba(color)[3]:
        color = style.get("facecolor")
    if color is None or not to_rgba(color)[3]:
        color = next_color(ax)
    return {"edgecolor": color, "facecolor": to_rgba(color, _FILL_OPACITY), **style}


def _draw_thin(ax: Axes, points: Array, style: dict[str, Any]) -> Artist:
    """A point or a segment, which has no area to show."""
    edge = style["edgecolor"]
    line: dict[str, Any] = {"color": edge if to_rgba(edge)[3] else style["facecolor"]}
    line |= {"linewidth": 2.5} | {k: v for k, v in style.items() if k not in _ONLY_FOR_AREAS}
    if len(points) == 1:
        line = {"marker": "o", **line, "linestyle": "none"}
    return ax.plot(*points.T, **line)[0]


def _solid_style(style: dict[str, Any]) -> dict[str, Any]:
    style = {"linewidth": 0.6, **style}
    if not style.pop("fill", True):
        style["facecolor"] = (0.0, 0.0, 0.0, 0.0)
        style["edgecolor"] = to_rgba(style["edgecolor"], style.pop("alpha", None))
    return style


def _add_solid(ax: Any, solid: Artist, in_view: Array) -> None:
    had_data = ax.has_data()
    ax.add_collection(solid, autolim=False)
    if len(in_view):
        ax.auto_scale_xyz(*in_view.T, had_data=had_data)


def _draw_unbounded(ax: Axes, region: ConvexSet, style: dict[str, Any]) -> Artist:
    if region.dim == 3:
        solid = _EndlessSolid(region, **_solid_style(style))
        _add_solid(ax, solid, np.zeros((0, 3)) if ax.has_data() else telling_view(region))
        solid.fit_view()
        return solid
    # A view that shows something else is left alone.
    if not np.isfinite(ax.dataLim.intervalx).all():
        ax.update_datalim(telling_view(region))
        ax.autoscale_view()
    polygon = _EndlessPolygon(region, **{"linewidth": 1.5, **style})
    ax.add_artist(polygon)
    polygon.fit_view()
    return polygon


class _EndlessPolygon(Polygon):
    """An unbounded set, cut to the view anew whenever it is drawn."""

    def __init__(self, region: ConvexSet, **style: Any) -> None:
        super().__init__(np.zeros((0, 2)), **style)
        self._region = region
        self.set_in_layout(False)

    def fit_view(self) -> None:
        assert self.axes is not None
        lower, upper = np.sort([self.axes.get_xlim(), self.axes.get_ylim()]).T
        spare = (upper - lower) / 20  # the edges of the cut stay out of sight
        points = corners_within(self._region, lower - spare, upper + spare)
        self.set_closed(len(points) > 2)  # a line traced twice would lose its dashes
        self.set_xy(points)

    def draw(self, renderer: RendererBase) -> None:
        self.fit_view()
        super().draw(renderer)


class _EndlessSolid(Poly3DCollection):  # type: ignore[misc]
    """The same in three dimensions."""

    def __init__(self, region: ConvexSet, **style: Any) -> None:
        super().__init__([], **style)
        self._region = region

    def fit_view(self) -> None:
        ax = self.axes
        lower, upper = np.sort([ax.get_xlim(), ax.get_ylim(), ax.get_zlim()]).T
        self.set_verts(faces(corners_within(self._region, lower, upper)))

    def do_3d_projection(self) -> Any:
        self.fit_view()
        return super().do_3d_projection()
