"""One set or union: as a bar, a polygon or a solid."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, TypeGuard

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.cbook import normalize_kwargs
from matplotlib.colors import to_rgba
from matplotlib.patches import Patch, Polygon
from mpl_toolkits.mplot3d.art3d import Poly3DCollection  # type: ignore[import-untyped]
from scipy.spatial import ConvexHull

from ..errors import DimensionError
from ..matrix_sets import MatrixSet
from ..numerics.arrays import Array, unit_rows
from ..sets import ConvexSet, Polytope, PolyUnion, form_of
from ..sets.forms import Points
from ..sets.union import dimension
from .axes import (
    checked_axes,
    current_axes,
    keep_legend_current,
    name_axes,
    next_color,
    place_legend,
)
from .geometry import (
    as_bar,
    chosen_dims,
    default_entries,
    default_view,
    faces,
    outer_faces,
    outline,
    outline_within,
    projected,
    with_support,
)
from .layers import Layer, SetPolygon, UnionPatch

Shape = Array | ConvexSet
"""A convex set, or the outline of a bounded one."""

_FILL_OPACITY = 0.3
_ONLY_FOR_AREAS = ("facecolor", "edgecolor", "fill", "hatch", "joinstyle", "capstyle")

_LIGHT = np.array([0.25, -0.45, 0.85])
_DARKEST = 0.85  # any darker, and a face would look like the next shade of the colour bar
_ELEVATION, _AZIMUTHS = 25, (-60, -30, -120, -150)  # matplotlib's own azimuth comes first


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
    if region.dim == 2 and getattr(ax, "name", None) == "3d":  # at height 0, as in MPT3
        region = np.eye(3, 2) @ region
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


# Drawing in two or three dimensions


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


# Lit solids. See-through ones inside each other add up to a cloud, and their edges to a thicket.


def draw_lit(ax: Any, shape: Shape, shade: Array, style: dict[str, Any]) -> None:
    """Draw a solid in front of those before it, with an edge only around its silhouette."""
    edge = tuple(0.55 * shade[:3])
    if not _is_solid(shape):
        draw_set(ax, shape, {"facecolor": (*shade[:3], 0.5), "edgecolor": edge} | style)
        return
    sides = faces(shape)
    size = np.ptp(shape, axis=0)
    spokes = [(side - side[0]) / size for side in sides]
    normals = unit_rows(np.array([np.cross(s[:-1], s[1:]).sum(axis=0) for s in spokes]))[0]
    brightness = _DARKEST + (1 - _DARKEST) * np.abs(normals @ _LIGHT)
    colors = np.clip(brightness[:, None] * shade[:3], 0, 1)
    style = {key: value for key, value in style.items() if key != "fill"}
    line = {key: style.pop(key) for key in ("linewidth", "linestyle") if key in style}
    # An edge in the colour of its face closes the seam to the next face.
    solid: Any = _Silhouetted(sides, facecolor=colors, edgecolor=colors, linewidth=0.3, **style)
    solid.line = {"edgecolor": edge, "linewidth": 0.8} | line
    ax.computed_zorder = False  # by depth, the largest set would hide all others
    add_solid(ax, solid, shape)


def _is_solid(shape: Shape) -> TypeGuard[Array]:
    return isinstance(shape, np.ndarray) and len(shape) > 3 and Points(shape).frame.is_full


def turn_to_face(ax: Any, shape: Shape) -> None:
    """Look from where the set seems largest; a thin one may otherwise be seen end on."""
    if not _is_solid(shape):
        return
    points = (shape - shape[0]) / np.ptp(shape, axis=0)

    def seen_area(azimuth: float) -> float:
        turn, tilt = np.radians([azimuth, _ELEVATION])
        right = [-np.sin(turn), np.cos(turn), 0]
        up = [-np.sin(tilt) * np.cos(turn), -np.sin(tilt) * np.sin(turn), np.cos(tilt)]
        return round(float(_hull(points @ np.transpose([right, up])).volume), 2)

    ax.view_init(_ELEVATION, max(_AZIMUTHS, key=seen_area))


def _hull(points: Array) -> ConvexHull:
    return ConvexHull(points, qhull_options="QJ")  # a thin solid may be seen edge on


class _Silhouetted(Poly3DCollection):  # type: ignore[misc]
    """A convex solid with a line around it, which follows when the view is turned."""

    line: dict[str, Any]

    def draw(self, renderer: RendererBase) -> None:
        super().draw(renderer)
        seen = np.vstack([np.zeros((0, 2)), *(path.vertices for path in self.get_paths())])
        seen = seen[np.isfinite(seen).all(axis=1)]
        if self.get_visible() and len(seen) > 3:
            ring = Polygon(seen[_hull(seen).vertices], fill=False, **self.line)
            ring.set(transform=self.get_transform(), clip_box=self.get_clip_box())
            ring.draw(renderer)
