"""Nested sets in three dimensions, as lit solids with the smaller in front.

See-through solids inside each other add up to one cloud, and their edges to a thicket.
"""

from __future__ import annotations

from typing import Any, TypeGuard

import numpy as np
from matplotlib.backend_bases import RendererBase
from matplotlib.patches import Polygon
from mpl_toolkits.mplot3d.art3d import Poly3DCollection  # type: ignore[import-untyped]
from scipy.spatial import ConvexHull

from ..numerics.arrays import Array, unit_rows
from ..sets.forms import Points
from .artists import Shape, add_solid, draw_set
from .geometry import faces

_LIGHT = np.array([0.25, -0.45, 0.85])
_DARKEST = 0.85  # any darker, and a face would look like the next shade of the colour bar
_ELEVATION, _AZIMUTHS = 25, (-60, -30, -120, -150)  # matplotlib's own azimuth comes first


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
