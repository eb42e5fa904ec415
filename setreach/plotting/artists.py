"""The matplotlib artists that stand for a set in two or three dimensions."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch, PathPatch, Polygon
from matplotlib.path import Path
from mpl_toolkits.mplot3d.art3d import Poly3DCollection  # type: ignore[import-untyped]

from ..numerics.arrays import Array
from ..sets import ConvexSet, Polytope, PolyUnion, form_of
from ..sets.partition import dimension
from .canvas import next_color
from .geometry import corners, corners_within, faces, outer_edges, outer_faces, telling_view

_FILL_OPACITY = 0.3
_MOST_LAYERS = 4
_ONLY_FOR_AREAS = ("facecolor", "edgecolor", "fill", "hatch", "joinstyle", "capstyle")


def full_names(style: dict[str, Any]) -> dict[str, Any]:
    """A copy of `style` with ``lw``, ``fc`` and the like spelled out, and without Nones."""
    return {
        key: value for key, value in normalize_kwargs(style, Patch).items() if value is not None
    }


def draw_set(ax: Axes, region: ConvexSet, style: dict[str, Any]) -> Artist:
    """Draw a set of two or three dimensions, with the style keywords of a patch."""
    style = _with_colors(ax, full_names(style), region)
    if not region.is_bounded():
        return _draw_unbounded(ax, region, style)
    points = corners(region)
    if len(points) in (1, 2):
        return _draw_thin(ax, points, style)
    if region.dim == 3:
        if not form_of(region).is_polyhedral and form_of(region).frame.is_full:
            style = {"linewidth": 0.1, **style}  # its many edges are none of the set's own
        solid: Artist = Poly3DCollection(faces(points), **_solid_style(style))
        _add_solid(ax, solid, points)
        return solid
    polygon = ax.add_patch(Polygon(points, **{"linewidth": 1.5, **style}))
    ax.autoscale_view()
    return polygon


def draw_union(ax: Axes, union: PolyUnion, style: dict[str, Any]) -> None:
    """Draw a union as one set: one even fill, one outline and one entry in the legend."""
    style = _with_colors(ax, full_names(style), union)
    is_wide = [dimension(form_of(part)) >= 2 for part in union.parts]
    wide = PolyUnion(
        [part for part, kept in zip(union.parts, is_wide, strict=True) if kept], union.dim
    )
    others = [part for part, kept in zip(union.parts, is_wide, strict=True) if not kept]
    if len(wide.parts) < 2 or (union.dim == 3 and not wide.is_bounded()):
        others = [*wide.parts, *others] or [Polytope.empty(union.dim)]
    else:
        _draw_wide_parts(ax, wide, style)
        style.pop("label", None)
    for part in others:
        draw_set(ax, part, style)
        style.pop("label", None)


def _draw_wide_parts(ax: Axes, union: PolyUnion, style: dict[str, Any]) -> None:
    in_view = [corners(part) for part in union.parts if part.is_bounded()]
    if union.dim == 3:
        solid = Poly3DCollection(outer_faces(in_view, union), **_solid_style(style))
        _add_solid(ax, solid, np.vstack(in_view))
        return
    if not np.isfinite(ax.dataLim.intervalx).all():
        in_view += [telling_view(part) for part in union.parts if not part.is_bounded()]
    if in_view:
        ax.update_datalim(np.vstack(in_view))
        ax.autoscale_view()
    patch = _UnionPatch(union, **{"linewidth": 1.5, **style})
    ax.add_artist(patch)
    patch.fit_view()


def _with_colors(ax: Axes, style: dict[str, Any], region: ConvexSet | PolyUnion) -> dict[str, Any]:
    """Turn ``color``, or the next colour of the cycle, into a solid edge and a see-through face."""
    color = style.pop("color", style.get("edgecolor"))
    if color is None or not to_rgba(color)[3]:
        color = style.get("facecolor")
    if color is None or not to_rgba(color)[3]:
        color = next_color(ax)
    opacity = _FILL_OPACITY if "facecolor" in style else _opacity(ax, region)
    return {"edgecolor": color, "facecolor": to_rgba(color, opacity), **style}


def _opacity(ax: Axes, region: ConvexSet | PolyUnion) -> float:
    """A fill is fainter the more fills lie under it, or together they would hide the edges."""
    filled = [p for p in ax.patches if isinstance(p, Polygon | _UnionPatch) and p.get_fill()]
    if region.dim != 2 or not filled:
        return _FILL_OPACITY
    lower, upper = region.bounds()
    earlier = (np.asarray(patch.get_path().vertices) for patch in filled[-_MOST_LAYERS:])
    layers = sum(all(V.min(0) < upper) and all(V.max(0) > lower) for V in earlier if len(V))
    return _FILL_OPACITY / (1 + layers)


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


class _UnionPatch(PathPatch):
    """Polygons as one path, so that overlaps are filled once, with an edge around them all."""

    def __init__(self, union: PolyUnion, **style: Any) -> None:
        super().__init__(Path(np.zeros((0, 2))), **style)
        self._union, self.edges = union, np.zeros((0, 2, 2))
        self.set_in_layout(False)

    def fit_view(self) -> None:
        assert self.axes is not None
        lower, upper = np.sort([self.axes.get_xlim(), self.axes.get_ylim()]).T
        spare = (upper - lower) / 20
        found = (
            corners(part)
            if part.is_bounded()
            else corners_within(part, lower - spare, upper + spare)
            for part in self._union.parts
        )
        polygons = [polygon for polygon in found if len(polygon) > 2]
        rings = (Path(np.vstack([polygon, polygon[0]]), closed=True) for polygon in polygons)
        self._path, self.edges = Path.make_compound_path(*rings), outer_edges(polygons)

    def draw(self, renderer: RendererBase) -> None:
        if not self._union.is_bounded():
            self.fit_view()
        codes = np.tile([Path.MOVETO, Path.LINETO], len(self.edges))
        face, edge = PathPatch(self._path), PathPatch(Path(self.edges.reshape(-1, 2), codes))
        face.update_from(self)
        edge.update_from(self)
        face.set_linewidth(0)
        edge.set(fill=False, hatch=None, capstyle="round")
        face.draw(renderer)
        edge.draw(renderer)
        self.stale = False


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
