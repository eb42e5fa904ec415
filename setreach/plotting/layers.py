"""See-through fills that do not mix: where sets overlap, the smallest one shows its own colour.

Mixed fills turn to a grey that no legend explains. Opaque ones would hide the edges of other sets,
and whatever else is in the picture. So each face is drawn without the smaller ones.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from matplotlib.backend_bases import RendererBase
from matplotlib.patches import Patch, PathPatch, Polygon
from matplotlib.path import Path
from matplotlib.transforms import IdentityTransform

from ..numerics.arrays import Array
from ..sets import ConvexSet
from .geometry import area_of, outer_edges, outline_within

_MOST_HOLES = 30  # past this, faces do mix, so that a crowded picture is still drawn quickly
_COLUMN, _UNSEEN = 0.5, 1e-3  # pixels


class Layer(Patch):
    """A patch whose face is a union of convex polygons, and gives way to smaller layers."""

    gives_way = False
    """Whether it takes part. One whose face or opacity was chosen is drawn as it was asked for."""
    area = np.inf
    """The size by which the layers are ordered."""

    def polygons(self) -> Sequence[Array]:
        """The vertices of the face's parts, in order around each."""
        raise NotImplementedError

    def draw_face(self, renderer: RendererBase) -> None:
        """Draw the part of the face that no smaller layer covers."""
        pieces = self._in_pixels()
        if holes := self._holes(pieces):
            assert self.figure is not None
            view = np.array(self.figure.bbox.intervalx)
            pieces = [band for piece in pieces for band in _without(piece, holes, view)]
        face = PathPatch(_as_path(pieces))
        face.update_from(self)
        # Older versions of matplotlib refuse dashes of no width.
        face.set(linestyle="solid", linewidth=0)
        face.set(transform=IdentityTransform(), hatch=None, snap=False)
        face.draw(renderer)

    def draw_edge(self, renderer: RendererBase, path: Path, **style: object) -> None:
        """Draw `path` in the style of this patch, without a face."""
        edge = PathPatch(path)
        edge.update_from(self)
        edge.set(**{"fill": False, "joinstyle": self.get_joinstyle()} | style)
        edge.draw(renderer)

    def _in_pixels(self) -> list[Array]:
        return [self.get_transform().transform(p) for p in self.polygons() if len(p) > 2]

    def _takes_part(self) -> bool:
        return self.gives_way and self.get_visible() and self.get_fill()

    def _holes(self, own: list[Array]) -> list[Array]:
        """The polygons of the smaller layers nearby, in pixels."""
        ax = self.axes
        # On a logarithmic axis the polygons need not be convex.
        if ax is None or not own or not self._takes_part() or not ax.transData.is_affine:
            return []
        layers = [p for p in ax.patches if isinstance(p, Layer) and p._takes_part()]
        # Rounded, shifted copies of a set count as equal. Of two equal ones, the later shows.
        layers.sort(key=lambda layer: -float(f"{layer.area:.6g}"))
        lower, upper = np.sort(np.vstack(own), axis=0)[[0, -1]]
        near: list[Array] = []
        for layer in layers[layers.index(self) + 1 :]:
            if len(near) >= _MOST_HOLES:
                break
            found = layer._in_pixels()
            near += [p for p in found if all(p.min(axis=0) < upper) and all(p.max(axis=0) > lower)]
        return near


class SetPolygon(Polygon, Layer):
    """A bounded convex set."""

    def __init__(self, vertices: Array, **style: Any) -> None:
        super().__init__(vertices, **style)
        self.area = area_of(vertices)

    def polygons(self) -> list[Array]:
        return [np.asarray(self.get_xy())[:-1]]

    def draw(self, renderer: RendererBase) -> None:
        if not self.gives_way:
            super().draw(renderer)
        elif self.get_visible():
            self.draw_face(renderer)
            self.draw_edge(renderer, self.get_path())
            self.stale = False


class UnionPatch(PathPatch, Layer):
    """One or more convex sets with one fill and one edge. Unbounded ones are cut to each view."""

    def __init__(self, parts: Sequence[ConvexSet], **style: Any) -> None:
        super().__init__(_as_path([]), **style)
        self._parts = parts
        self._is_bounded = all(part.is_bounded() for part in parts)
        self._view: Array | None = None
        self.set_in_layout(False)

    def polygons(self) -> list[Array]:
        assert self.axes is not None
        view = np.reshape(self.axes.axis(), (2, 2)).T
        if self._view is None or not (self._is_bounded or np.array_equal(view, self._view)):
            self._polygons = [outline_within(part, view) for part in self._parts]
            self._view = view
            self._path = _as_path(self._polygons)
            self._edges = _as_path(outer_edges(self._polygons)) if self._parts[1:] else self._path
            self.area = sum(map(area_of, self._polygons)) if self._is_bounded else np.inf
        return self._polygons

    def draw(self, renderer: RendererBase) -> None:
        if not self.get_visible():
            return
        self.draw_face(renderer)
        if self.get_hatch():
            self.draw_edge(renderer, self._path, linestyle="solid", linewidth=0)
        # Round caps join the separate edges of several parts.
        caps = "round" if self._parts[1:] else self.get_capstyle()
        self.draw_edge(renderer, self._edges, hatch=None, capstyle=caps)
        self.stale = False


def _as_path(polygons: Iterable[Array]) -> Path:
    """As one path, polygons are filled once and show no seams.

    A segment is left open, since a line that is traced twice would lose its dashes.
    """
    rings = (Path(np.vstack([p, p[0]]), closed=True) if len(p) > 2 else Path(p) for p in polygons)
    return Path.make_compound_path(*(ring for ring in rings if len(ring)))


def _without(polygon: Array, holes: list[Array], view: Array) -> list[Array]:
    """Polygons that make up a convex one less convex holes, between the two x of `view`.

    In each narrow column every polygon is an interval. Band k is the gap below the k-th hole.
    """
    left, right = np.clip([polygon[:, 0].min(), polygon[:, 0].max()], *view)
    ends = [end for hole in holes for end in (hole[:, 0].min(), hole[:, 0].max())]
    cuts = np.unique(np.clip([*np.arange(left, right, _COLUMN), right, *ends], left, right))
    columns = np.column_stack([cuts[:-1], cuts[1:]])
    floor, ceiling = _intervals(polygon, columns)
    spans = np.clip([_intervals(hole, columns) for hole in holes], floor, ceiling)
    order = np.argsort(spans[:, :1].sum(axis=3, keepdims=True), axis=0)
    spans = np.take_along_axis(spans, order, axis=0)
    bottoms = np.maximum.accumulate([floor, *spans[:, 1]], axis=0)
    tops = np.maximum([*spans[:, 0], ceiling], bottoms)
    x = columns.ravel()
    bands = []
    for bottom, top in zip(bottoms, tops, strict=True):
        is_open = (top - bottom).max(axis=1) > _UNSEEN
        stretches = np.flatnonzero(np.diff(is_open, prepend=False, append=False)).reshape(-1, 2)
        for first, last in 2 * stretches:
            below, above = (np.column_stack([x, y.ravel()])[first:last] for y in (bottom, top))
            bands.append(np.vstack([_kinks(below), _kinks(above)[::-1]]))
    return bands


def _intervals(polygon: Array, columns: Array) -> Array:
    """The lower and upper edge of a convex polygon at both sides of each column; inf beside it."""
    ring = np.roll(polygon, -polygon[:, 0].argmin(), axis=0)
    turn = ring[:, 0].argmax()
    chains = ring[: turn + 1], np.vstack([ring[turn:], ring[:1]])[::-1]
    # Just within the column, since an upright edge has no single height.
    x = columns + np.diff(columns) * [_UNSEEN, -_UNSEEN]
    heights = np.sort([np.interp(x, *chain.T) for chain in chains], axis=0)
    heights[:, (x[:, 0] < ring[0, 0]) | (x[:, 1] > ring[turn, 0])] = np.inf
    return heights


def _kinks(line: Array) -> Array:
    """The points at which a line turns, so that a file of vector graphics stays small."""
    line = line.compress(np.append(True, np.hypot(*np.diff(line.T)) > 10 * _UNSEEN), axis=0)
    if len(line) < 3:
        return line
    steps = np.diff(line, axis=0)
    turns = np.abs(np.diff(np.arctan2(steps[:, 1], steps[:, 0]))) > _UNSEEN
    return line.compress(np.concatenate([[True], turns, [True]]), axis=0)
