"""Drawing one set in two or three dimensions."""

from __future__ import annotations

from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch
from mpl_toolkits.mplot3d.art3d import Poly3DCollection  # type: ignore[import-untyped]

from ..numerics.arrays import Array
from ..sets import ConvexSet, Polytope, PolyUnion, form_of
from ..sets.partition import dimension
from .canvas import next_color
from .geometry import default_view, faces, outer_faces, outline, outline_within
from .layers import Layer, SetPolygon, UnionPatch

Shape = Array | ConvexSet
"""A convex set, or the outline of a bounded one."""

_FILL_OPACITY = 0.3
_ONLY_FOR_AREAS = ("facecolor", "edgecolor", "fill", "hatch", "joinstyle", "capstyle")


def full_names(style: dict[str, Any]) -> dict[str, Any]:
    """A copy of `style` with ``lw``, ``fc`` and the like spelled out, and without Nones."""
    return {
        key: value for key, value in normalize_kwargs(style, Patch).items() if value is not None
    }


def draw_set(ax: Axes, region: Shape | PolyUnion, style: dict[str, Any]) -> None:
    """Draw a set of two or three dimensions, with the style keywords of a patch."""
    style = full_names(style)
    gives_way = not style.keys() & {"facecolor", "alpha"}
    style = with_colors(ax, style)
    for piece in _pieces(region) if isinstance(region, PolyUnion) else [region]:
        if isinstance(piece, ConvexSet) and piece.is_bounded():
            form = form_of(piece)
            if piece.dim == 3 and not form.is_polyhedral and form.frame.is_full:
                style.setdefault("linewidth", 0.1)  # its many edges are none of the set's own
            piece = outline(piece)
        if isinstance(piece, np.ndarray) and len(piece) in (1, 2):
            _draw_thin(ax, piece, style)
        elif ax.name == "3d":
            _draw_solid(ax, piece, style)
        else:
            _draw_area(ax, piece, style).gives_way = gives_way
        style.pop("label", None)


def _pieces(union: PolyUnion) -> list[ConvexSet | PolyUnion]:
    """The parts that have an area, as one union with one fill, and then the points and lines."""
    wide = PolyUnion([part for part in union.parts if dimension(form_of(part)) >= 2], union.dim)
    thin = [part for part in union.parts if dimension(form_of(part)) < 2]
    if len(wide.parts) < 2 or (union.dim == 3 and not wide.is_bounded()):
        return [*wide.parts, *thin] or [Polytope.empty(union.dim)]
    return [wide, *thin]


def _draw_area(ax: Axes, piece: Shape | PolyUnion, style: dict[str, Any]) -> Layer:
    style = {"linewidth": 1.5} | style
    if isinstance(piece, np.ndarray):
        polygon = SetPolygon(piece, **style)
        ax.add_patch(polygon)
        ax.autoscale_view()
        return polygon
    parts = piece.parts if isinstance(piece, PolyUnion) else [piece]
    in_view = [outline(part) for part in parts if part.is_bounded()]
    if not np.isfinite(ax.dataLim.intervalx).all():  # a view of something else is left alone
        in_view += [default_view(part) for part in parts if not part.is_bounded()]
    if in_view:
        ax.update_datalim(np.vstack(in_view))
        ax.autoscale_view()
    patch = UnionPatch(parts, **style)
    ax.add_artist(patch)
    patch.polygons()  # so that it has a path and an area before it is first drawn
    return patch


def with_colors(ax: Axes, style: dict[str, Any]) -> dict[str, Any]:
    """Turn ``color``, or the next colour of the cycle, into a solid edge and a see-through face."""
    color = style.pop("color", style.get("edgecolor"))
    if color is None or not to_rgba(color)[3]:
        color = style.get("facecolor")
    if color is None or not to_rgba(color)[3]:
        color = next_color(ax)
    return {"edgecolor": color, "facecolor": to_rgba(color, _FILL_OPACITY), **style}


def _draw_thin(ax: Axes, points: Array, style: dict[str, Any]) -> None:
    """A point or a segment, which has no area to show."""
    edge = style["edgecolor"]
    line: dict[str, Any] = {"color": edge if to_rgba(edge)[3] else style["facecolor"]}
    line |= {"linewidth": 2.5} | {k: v for k, v in style.items() if k not in _ONLY_FOR_AREAS}
    if len(points) == 1:
        line = {"marker": "o", **line, "linestyle": "none"}
    ax.plot(*points.T, **line)


def _draw_solid(ax: Axes, piece: Shape | PolyUnion, style: dict[str, Any]) -> None:
    style = {"linewidth": 0.6, **style}
    if not style.pop("fill", True):
        style["facecolor"] = (0.0, 0.0, 0.0, 0.0)
        style["edgecolor"] = to_rgba(style["edgecolor"], style.pop("alpha", None))
    if isinstance(piece, np.ndarray):
        add_solid(ax, Poly3DCollection(faces(piece), **style), piece)
    elif isinstance(piece, PolyUnion):
        solids = [outline(part) for part in piece.parts]
        add_solid(ax, Poly3DCollection(outer_faces(solids, piece), **style), np.vstack(solids))
    else:
        in_view = np.zeros((0, 3)) if ax.has_data() else default_view(piece)
        add_solid(ax, _UnboundedSolid(piece, **style), in_view)


def add_solid(ax: Any, solid: Artist, in_view: Array) -> None:
    """Add a solid to 3-D axes, and widen their view to these points."""
    had_data = ax.has_data()
    ax.add_collection(solid, autolim=False)
    if len(in_view):
        ax.auto_scale_xyz(*in_view.T, had_data=had_data)


class _UnboundedSolid(Poly3DCollection):  # type: ignore[misc]
    """An unbounded set, cut to the view whenever it is drawn."""

    def __init__(self, region: ConvexSet, **style: Any) -> None:
        super().__init__([], **style)
        self._region = region

    def do_3d_projection(self) -> Any:
        view = np.transpose([self.axes.get_xlim(), self.axes.get_ylim(), self.axes.get_zlim()])
        self.set_verts(faces(outline_within(self._region, view, margin=0)))
        return super().do_3d_projection()
