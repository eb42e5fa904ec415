"""Polyhedra as the hull of points plus the cone of rays."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...numerics.arrays import Array, Indices, Mask, chunks, distinct_rows, row_norms, unit_rows
from ...numerics.hull import Hull, Ring, convex_hull, ring_around, ring_of_sum
from ...numerics.lp import Program
from ...numerics.nnls import nonnegative_fit
from ...numerics.scaling import column_sizes, linked_columns
from ...numerics.tolerance import (
    DECISIVE,
    ONE_OPERATION,
    RELATIVE,
    ROUNDOFF,
    UNSIZED,
    Scale,
    mapped_roundoff,
    no_roundoff,
)
from ...numerics.zeros import product_without_roundoff, sum_without_roundoff, without_roundoff
from ...runtime import limits
from ...runtime.budget import checked
from .base import Form, fingerprint_of
from .frame import Frame
from .halfspaces import Halfspaces
from .nearest import MOST_QP_VARIABLES
from .recession import UnboundedHull, aligned, unbounded_hull

if TYPE_CHECKING:
    from .projection import Projection


class Points(Form):
    """Points and rays are rows. They may be redundant unless `extreme` says otherwise.

    Every entry of a ray counts, however small, so whoever computes one removes its round-off.
    """

    def __init__(
        self,
        V: Array,
        rays: Array | None = None,
        roundoff: Array | None = None,
        *,
        extreme: bool = False,
    ) -> None:
        self.dim, self.V, self._extreme = V.shape[1], V, extreme
        self.roundoff = no_roundoff(self.dim) if roundoff is None else roundoff
        if self.roundoff is not no_roundoff(self.dim) and len(V):
            # A flat axis must stay flat when a user builds another set on these vertices.
            level = np.where(np.ptp(V, axis=0) <= self.roundoff, V[0], V)
            self.V = without_roundoff(level, self.roundoff, 1.0)
        self.rays = V[:0]
        if rays is not None and len(rays) and len(V):
            self.rays = unit_rows(rays[rays.any(axis=1)])[0]

    @property
    def is_empty(self) -> bool:
        return not len(self.V)

    @property
    def is_bounded(self) -> bool:
        return not len(self.rays)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        lower = self.V.min(axis=0, initial=np.inf)
        upper = self.V.max(axis=0, initial=-np.inf)
        if len(self.rays):
            lower[(self.rays < 0).any(axis=0)] = -np.inf
            upper[(self.rays > 0).any(axis=0)] = np.inf
        return lower, upper

    def _vertex_extent(self) -> tuple[Array, Array]:
        return self.V[0], np.ptp(self.V, axis=0) / 2

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        if self.is_empty:
            return np.full(len(directions), -np.inf), np.full(directions.shape, np.nan)
        offsets = self.V - self.V[0]
        parts = checked(chunks(len(directions), len(offsets)))
        vertices = self.V[np.concatenate([(directions[p] @ offsets.T).argmax(1) for p in parts])]
        values = np.einsum("ij,ij->i", directions, vertices)
        if len(self.rays):
            is_unbounded = (
                product_without_roundoff(directions, self.rays.T, RELATIVE).max(axis=1) > 0
            )
            values[is_unbounded], vertices[is_unbounded] = np.inf, np.nan
        return values, vertices

    def contains(self, points: Array) -> Mask:
        if self.facet_estimate() <= min(limits.CHEAP + 100 * len(points), limits.limit("facets")):
            return self.halfspaces.contains(points)
        if self.is_bounded and len(self.V) > MOST_QP_VARIABLES:
            return self.contains_by_support(points)
        return self.projection.contains(points)

    def image(self, matrix: Array, shift: Array) -> Points:
        if self.is_empty:
            return Points(np.zeros((0, len(matrix))))
        V = self.V @ matrix.T
        roundoff = mapped_roundoff(
            matrix,
            np.abs(self.V).max(axis=0),
            self.roundoff,
            np.abs(V).max(axis=0),
        )
        rays = None if self.is_bounded else product_without_roundoff(self.rays, matrix.T, RELATIVE)
        return Points(V + shift, rays, roundoff)

    def shifted(self, shift: Array, roundoff: Array | float = 0.0) -> Points:
        roundoff = self.roundoff + roundoff + ONE_OPERATION * np.abs(shift)
        V = sum_without_roundoff(self.V, shift)
        return Points(V, self.rays, roundoff, extreme=self._extreme)

    @cached_property
    def _ray_steps(self) -> Array:
        """The rays, each about as long as the points are apart in its direction."""
        if self.is_bounded:
            return self.rays
        anchor, spread = self._vertex_extent()
        least = (self.roundoff + ROUNDOFF * np.abs(anchor)) / DECISIVE
        spread = np.where(spread > least, 2 * spread, 0.0)
        directions = np.vstack([spread, self.rays])
        units = column_sizes(directions)
        for axes in linked_columns(directions):
            floor = (least[axes] / units[axes]).max()
            length = (spread[axes] / units[axes]).max() or floor / DECISIVE
            units[axes] *= max(length, floor) or UNSIZED / units[axes].max()
        return self.rays / row_norms(self.rays / units)[:, None]

    @cached_property
    def frame(self) -> Frame:
        if self.is_bounded:
            return Frame.around(self.V, self.scale)
        offsets = np.vstack([self.V - self.V[0], self._ray_steps])
        scale = Scale.of(self.V[0], np.abs(offsets).max(axis=0), self.roundoff)
        return Frame.spanning(self.V[0], offsets, scale, additive=False)

    @property
    def units(self) -> Array:
        return self.scale.units() if self.is_bounded else self.frame.units

    @cached_property
    def _hull(self) -> Hull:
        return convex_hull(self.frame.to_local(self.V), self.frame.local_roundoff)

    @cached_property
    def _unbounded_hull(self) -> UnboundedHull:
        self._require_few_facets()
        frame = self.frame
        rays = unit_rows(self.rays @ frame.dual.T)[0]
        return unbounded_hull(frame.to_local(self.V), rays, frame.local_roundoff)

    def _require_few_facets(self) -> None:
        limits.require(
            "facets",
            self.facet_estimate(),
            f"Listing the facets of the hull of {len(self.V)} points in {self.dim} dimensions",
            limits.WITHOUT_LISTING,
        )

    @cached_property
    def halfspaces(self) -> Halfspaces:
        if self.is_empty:
            return Halfspaces.empty(self.dim)
        self._require_few_facets()
        frame, Ae = self.frame, self.frame.normals
        if not self.is_bounded:
            normals, rays = self._unbounded_hull.normals, self.points.rays
            slopes = normals @ unit_rows(rays @ frame.dual.T)[0].T
            along = slopes >= -max(RELATIVE, 10 * frame.local_roundoff)
            A = aligned(normals @ frame.dual, rays, along, frame.units)
            Ae = aligned(Ae, rays, np.ones((len(Ae), len(rays)), dtype=bool), frame.units)
            b = (A @ self.V[self._unbounded_hull.vertices].T).max(axis=1)
        elif frame.rank:
            A, lengths = frame.normals_to_world(self._hull.normals)
            b = self._hull.offsets / lengths + A @ frame.origin
        else:
            A = np.zeros((0, self.dim))
            b = np.zeros(0)
        return Halfspaces.facets_of(self, A, b, Ae)

    @cached_property
    def points(self) -> Points:
        if self._extreme or self.is_empty:
            return self
        if not self.is_bounded:
            kept, rays, lines, _ = self._unbounded_hull
            lines = self.frame.lines_to_world(lines)
            directions = np.vstack([self.rays[np.sort(rays)], lines, -lines])
            return Points(self.V[np.sort(kept)], directions, self.roundoff, extreme=True)
        if self.frame.rank == 0:
            vertices = np.arange(1)
        elif self.frame.rank <= 4 or self.facet_estimate() <= 40 * len(self.V):
            vertices = self._hull.vertices
        else:
            vertices = self._vertices_one_by_one()
        reduced = Points(self.V[np.sort(vertices)], roundoff=self.roundoff, extreme=True)
        if "_hull" in self.__dict__:  # the same hull gives the facets
            reduced.frame, reduced._hull = self.frame, self._hull
        return reduced

    def _vertices_one_by_one(self) -> Indices:
        """A point is a vertex unless it is a convex combination of the others."""
        local = self.frame.to_local(self.V)
        columns = np.vstack([local.T, np.ones(len(local))])
        kept = np.zeros(len(local), dtype=bool)
        kept[distinct_rows(self.V)] = True
        allowed = max(RELATIVE / 10, self.frame.local_roundoff)
        # A point that is alone the furthest in its own direction is a vertex, which saves its fit.
        is_plain = np.zeros(len(local), dtype=bool)
        directions = unit_rows(local)[0]
        for part in checked(chunks(len(local), len(local))):
            heights = directions[part] @ local.T
            is_plain[part] = (heights >= row_norms(local[part])[:, None] - 2 * allowed).sum(1) == 1
        for i in np.flatnonzero(kept & ~is_plain):
            kept[i] = False
            kept[i] = nonnegative_fit(columns[:, kept], columns[:, i])[1] > allowed
        return np.flatnonzero(kept)

    @cached_property
    def projection(self) -> Projection:
        from .projection import Projection

        if self.is_empty:
            return Projection.empty(self.dim)
        center = self.V.mean(axis=0)
        count = len(self.V)
        matrix = np.vstack([self.V - center, self._ray_steps]).T
        is_point = np.arange(count + len(self.rays)) < count
        weights = Program(
            is_point[None].astype(float),
            np.ones(1),
            np.ones(1),
            np.zeros(len(is_point)),
            np.where(is_point, 1.0, np.inf),
        )
        scale = self.scale if self.is_bounded else None
        return Projection(center, matrix, weights, self.roundoff, scale, unbounded=~is_point)

    @cached_property
    def ordered(self) -> Array:
        """The vertices of a bounded set in the plane, counter-clockwise."""
        if self.points is not self:
            return self.points.ordered
        vertices = self.V
        return vertices[_counter_clockwise(vertices)] if len(vertices) > 2 else vertices

    @property
    def ring(self) -> Ring:
        """The same as a list, without the vertices that round-off has pushed inwards."""
        vertices: Ring = self.points.V.tolist()
        return ring_around(vertices) if len(vertices) > 1 else vertices

    def vertex_estimate(self) -> int:
        # Of the many points that a sum gives, few are vertices. In few dimensions a hull is cheap.
        is_worth_a_hull = self.dim <= 4 and len(self.V) > 100 and self.is_bounded
        return len(self.points.V if is_worth_a_hull else self.V)

    def facet_estimate(self) -> int:
        if self.is_empty:
            return 1
        return limits.hull_size(len(self.V) + len(self.rays), self.frame.rank)

    def fingerprint(self) -> Hashable:
        return fingerprint_of(Points, self.V, self.rays, self.roundoff)

    def describe(self) -> str:
        return f"points={len(self.V)}" + (f", rays={len(self.rays)}" if len(self.rays) else "")


def sum_of_points(first: Points, second: Points) -> Points:
    """The sum of two non-empty sets that are given by their extreme points."""
    roundoff = first.roundoff + second.roundoff + ONE_OPERATION * np.abs(first.V).max(axis=0)
    if first.dim == 2 and first.is_bounded and second.is_bounded:
        return Points(np.array(ring_of_sum(first.ring, second.ring)), roundoff=roundoff)
    limits.require(
        "vertices",
        len(first.V) * len(second.V),
        "Adding the vertices of these sets",
        limits.WITHOUT_LISTING,
    )
    sums = (first.V[:, None] + second.V).reshape(-1, first.dim)
    return Points(sums, np.vstack([first.rays, second.rays]), roundoff)


def hull_of_points(parts: Sequence[Points]) -> Points:
    """The closed convex hull of non-empty sets."""
    V = np.vstack([part.V for part in parts])
    rays = np.vstack([part.rays for part in parts])
    return Points(V, rays, np.max([part.roundoff for part in parts], axis=0))


def _counter_clockwise(vertices: Array) -> Indices:
    """The order of three or more vertices around their polygon."""
    x, y = (vertices - vertices[0]).T
    x = x - x.mean()
    y = y - y.mean()
    y = y - x * (x @ y / (x @ x))  # the shear makes a thin, slanted polygon round
    return np.argsort(np.arctan2(y * np.abs(x).max(), x * np.abs(y).max()))
