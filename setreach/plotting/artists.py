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
from .layers import Layer, area_of

_FILL_OPACITY = 0.3
_ONLY_FOR_AREAS = ("facecolor", "edgecolor", "fill", "hatch", "joinstyle", "capstyle")


def full_names(style: dict[str, Any]) -> dict[str, Any]:
    """A copy of `style` with ``lw``, ``fc`` and the like spelled out, and without Nones."""
    return {
        key: value for key, value in normalize_kwargs(style, Patch).items() if value is not None
    }


def draw_set(ax: Axes, region: ConvexSet, style: dict[str, Any]) -> Artist:
    """Draw a set of two or three dimensions, with the style keywords of a patch."""
    drawn = _draw_set(ax, region, _with_colors(ax, full_names(style)))
    _let_give_way([drawn], style)
    return drawn


def _let_give_way(artists: list[Artist], asked: dict[str, Any]) -> None:
    for artist in artists:
        if isinstance(artist, Layer):
            artist.gives_way = not full_names(asked).keys() & {"facecolor", "alpha"}


def _draw_set(ax: Axes, region: ConvexSet, style: dict[str, Any]) -> Artist:
    if not region.is_bounded():
        return _draw_unbounded(ax, region, style)
    points = corners(region)
    if len(points) in (1, 2):
        return _draw_thin(ax, points, style)
    if region.dim == 3:
        if not form_of(region).is_polyhedral and form_of(region).frame.is_full:
            style = {"linewidth": 0.1, **style}  # its many edges are none of the set's own
        solid: Artist = Poly3DCollection(faces(points), **_solid_style(style))
        add_solid(ax, solid, points)
        return solid
    polygon = _SetPolygon(points, **{"linewidth": 1.5, **style})
    polygon.area = area_of([points])
    ax.add_patch(polygon)
    ax.autoscale_view()
    return polygon


def draw_union(ax: Axes, union: PolyUnion, style: dict[str, Any]) -> None:
    """Draw a union as one set: one even fill, one outline and one entry in the legend."""
    asked, style, drawn = style, _with_colors(ax, full_names(style)), []
    is_wide = [dimension(form_of(part)) >= 2 for part in union.parts]
    wide = PolyUnion(
        [part for part, kept in zip(union.parts, is_wide, strict=True) if kept], union.dim
    )
    others = [part for part, kept in zip(union.parts, is_wide, strict=True) if not kept]
    if len(wide.parts) < 2 or (union.dim == 3 and not wide.is_bounded()):
        others = [*wide.parts, *others] or [Polytope.empty(union.dim)]
    else:
        drawn.append(_draw_wide_parts(ax, wide, style))
        style.pop("label", None)
    for part in others:
        drawn.append(_draw_set(ax, part, style))
        style.pop("label", None)
    _let_give_way(drawn, asked)


def _draw_wide_parts(ax: Axes, union: PolyUnion, style: dict[str, Any]) -> Artist:
    in_view = [corners(part) for part in union.parts if part.is_bounded()]
    if union.dim == 3:
        solid: Artist = Poly3DCollection(outer_faces(in_view, union), **_solid_style(style))
        add_solid(ax, solid, np.vstack(in_view))
        return solid
    if not np.isfinite(ax.dataLim.intervalx).all():
        in_view += [telling_view(part) for part in union.parts if not part.is_bounded()]
    if in_view:
        ax.update_datalim(np.vstack(in_view))
        ax.autoscale_view()
    patch = _UnionPatch(union, **{"linewidth": 1.5, **style})
    ax.add_artist(patch)
    patch.fit_view()
    return patch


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


def add_solid(ax: Any, solid: Artist, in_view: Array) -> None:
    """Add a solid to 3-D axes, and widen their view to these points."""
    had_data = ax.has_data()
    ax.add_collection(solid, autolim=False)
    if len(in_view):
        ax.auto_scale_xyz(*in_view.T, had_data=had_data)


def _draw_unbounded(ax: Axes, region: ConvexSet, style: dict[str, Any]) -> Artist:
    if region.dim == 3:
        solid = _EndlessSolid(region, **_solid_style(style))
        add_solid(ax, solid, np.zeros((0, 3)) if ax.has_data() else telling_view(region))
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


class _SetPolygon(Polygon, Layer):
    """A convex set in the plane."""

    def polygons(self) -> list[Array]:
        return [np.asarray(self.get_xy())[:-1]]

    def draw(self, renderer: RendererBase) -> None:
        if not self.gives_way:
            super().draw(renderer)
        elif self.get_visible():
            self.draw_face(renderer)
            self.draw_edge(renderer, self.get_path())
            self.stale = False


class _EndlessPolygon(_SetPolygon):
    """An unbounded set, cut to the view anew whenever it is drawn."""

    def __init__(self, region: ConvexSet, **style: Any) -> None:
        super().__init__(np.zeros((0, 2)), **style)
        self._region = region
        self.set_in_layout(False)

    def fit_view(self) -> None:
        assert self.axes is not None
        self.view = self.axes.axis()
        lower, upper = np.sort(np.reshape(self.view, (2, 2))).T
        spare = (upper - lower) / 20  # the edges of the cut stay out of sight
        points = corners_within(self._region, lower - spare, upper + spare)
        self.set_closed(len(points) > 2)  # a line traced twice would lose its dashes
        self.set_xy(points)

    def draw(self, renderer: RendererBase) -> None:
        _fit_views(self)
        super().draw(renderer)


class _UnionPatch(PathPatch, Layer):
    """Polygons as one path, so that overlaps are filled once, with an edge around them all."""

    def __init__(self, union: PolyUnion, **style: Any) -> None:
        super().__init__(Path(np.zeros((0, 2))), **style)
        self._union, self.edges = union, np.zeros((0, 2, 2))
        self._polygons: list[Array] = []
        self.set_in_layout(False)

    def fit_view(self) -> None:
        assert self.axes is not None
        self.view = self.axes.axis()
        lower, upper = np.sort(np.reshape(self.view, (2, 2))).T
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
        self._polygons = polygons
        self.area = area_of(polygons) if self._union.is_bounded() else np.inf

    def polygons(self) -> list[Array]:
        return self._polygons

    def draw(self, renderer: RendererBase) -> None:
        if not self.get_visible():
            return
        if not self._union.is_bounded():
            _fit_views(self)
        self.draw_face(renderer)
        if self.get_hatch():
            self.draw_edge(renderer, self._path, linestyle="solid", linewidth=0)
        codes = np.tile([Path.MOVETO, Path.LINETO], len(self.edges))
        edges = Path(self.edges.reshape(-1, 2), codes)
        self.draw_edge(renderer, edges, hatch=None, capstyle="round")
        self.stale = False


def _fit_views(patch: _EndlessPolygon | _UnionPatch) -> None:
    """Cut this set to the view, and with it the other unbounded ones, to which it may give way."""
    assert patch.axes is not None
    view = patch.axes.axis()
    for other in patch.axes.patches:
        if isinstance(other, _EndlessPolygon | _UnionPatch) and other.view != view:
            other.fit_view()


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
