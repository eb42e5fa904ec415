"""Polyhedra as the hull of points plus the cone of rays."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ...numerics import limits
from ...numerics.arrays import Array, Indices, Mask, chunks, distinct_rows, row_norms, unit_rows
from ...numerics.hull import Hull, convex_hull
from ...numerics.nonnegative import nonnegative_fit
from ...numerics.program import Program
from ...numerics.tolerance import DECISIVE, NEGLIGIBLE, RELATIVE, Scale, mapped_noise, roundoff
from .base import Form
from .frame import Frame, natural_units
from .halfspaces import Halfspaces
from .lifted import Lifted
from .polygon import counter_clockwise
from .recession import OpenHull, aligned, open_hull

# A cone at the origin has no size. A tiny one gives way to that of any other operand.
_SIZE_OF_A_CONE = 1e-30


class Points(Form):
    """Points and rays are rows. They may be redundant unless `extreme` says otherwise."""

    def __init__(
        self, V: Array, rays: Array | None = None, noise: float = 0.0, *, extreme: bool = False
    ) -> None:
        self.dim, self.V, self.noise, self._extreme = V.shape[1], V, noise, extreme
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
        lower, upper = self.V.min(axis=0, initial=np.inf), self.V.max(axis=0, initial=-np.inf)
        if len(self.rays):
            lower[(self.rays < -RELATIVE).any(axis=0)] = -np.inf
            upper[(self.rays > RELATIVE).any(axis=0)] = np.inf
        return lower, upper

    def _features(self) -> tuple[Array, Array]:
        return self.V[0], np.ptp(self.V, axis=0) / 2

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        if self.is_empty:
            return np.full(len(directions), -np.inf), np.full(directions.shape, np.nan)
        offsets = self.V - self.V[0]
        parts = chunks(len(directions), len(offsets))
        corners = self.V[np.concatenate([(directions[p] @ offsets.T).argmax(1) for p in parts])]
        values = np.einsum("ij,ij->i", directions, corners)
        if len(self.rays):
            endless = (directions @ self.rays.T).max(axis=1) > RELATIVE * row_norms(directions)
            values[endless], corners[endless] = np.inf, np.nan
        return values, corners

    def contains(self, points: Array) -> Mask:
        if self.facet_estimate() <= min(limits.CHEAP + 100 * len(points), limits.limit("facets")):
            return self.halfspaces.contains(points)
        return self.lifted.contains(points)

    def image(self, matrix: Array, shift: Array) -> Points:
        rays = self.rays @ matrix.T
        if len(rays):  # what round-off leaves of a ray must not open the set
            reach = np.where(np.abs(self.rays) > RELATIVE, np.abs(self.rays), 0.0) @ np.abs(
                matrix.T
            )
            rays[np.abs(rays) <= NEGLIGIBLE * reach] = 0.0
            rays = rays[((np.abs(rays) > RELATIVE * reach) & (reach > 0)).any(axis=1)]
        if self.is_empty:
            return Points(np.zeros((0, len(matrix))))
        V = self.V @ matrix.T
        noise = mapped_noise(
            matrix,
            np.abs(self.V).max(axis=0),
            self.noise,
            lambda: np.abs([V.max(axis=0) + V.min(axis=0), np.ptp(V, axis=0)]) / 2,
        )
        return Points(V + shift, rays, noise)

    def shifted(self, shift: Array, noise: float = 0.0) -> Points:
        noise += self.noise + roundoff(shift) / 8
        return Points(self.V + shift, self.rays, noise, extreme=self._extreme)

    @cached_property
    def _ray_steps(self) -> Array:
        """The rays, each about as long as the points are apart in its direction."""
        anchor, spread = self._features()
        least = (self.noise + roundoff(anchor)) / DECISIVE
        offsets = (self.V - anchor) * (spread > least)
        units = natural_units(np.vstack([offsets, self.rays]))
        length = float((np.abs(offsets) / units).max()) or least / DECISIVE
        length = max(length, least / units.min()) or _SIZE_OF_A_CONE
        return length * self.rays / row_norms(self.rays / units)[:, None]

    @cached_property
    def frame(self) -> Frame:
        if self.is_bounded:
            return Frame.around(self.V, self.scale)
        offsets = np.vstack([self.V - self.V[0], self._ray_steps])
        noise = self.noise + NEGLIGIBLE / 10 * float(np.abs(self._ray_steps).max())
        scale = Scale.of(self.V[0], np.abs(offsets).max(axis=0), noise)
        return Frame.spanning(self.V[0], offsets, scale, additive=False)

    @cached_property
    def _hull(self) -> Hull:
        return convex_hull(self.frame.to_local(self.V), self.frame.local_noise)

    @cached_property
    def _open_hull(self) -> OpenHull:
        self._require_few_facets()
        frame = self.frame
        rays = unit_rows(self.rays @ frame.dual.T)[0]
        return open_hull(frame.to_local(self.V), rays, frame.local_noise)

    def _require_few_facets(self) -> None:
        limits.require(
            "facets",
            self.facet_estimate(),
            f"Listing the facets of the hull of {len(self.V)} points in {self.dim} dimensions",
            "use support(), contains() or a projection, which need no facets",
        )

    @cached_property
    def halfspaces(self) -> Halfspaces:
        if self.is_empty:
            return Halfspaces.empty(self.dim)
        self._require_few_facets()
        frame, Ae = self.frame, self.frame.normals
        if not self.is_bounded:
            normals, rays = self._open_hull.normals, self.points.rays
            slopes = normals @ unit_rows(rays @ frame.dual.T)[0].T
            along = slopes >= -max(RELATIVE, 10 * frame.local_noise)
            A = aligned(unit_rows(normals @ frame.dual)[0], rays, along)
            Ae = aligned(Ae, rays, np.ones((len(Ae), len(rays)), dtype=bool))
            b = (A @ self.V[self._open_hull.vertices].T).max(axis=1)
        elif frame.rank:
            A, lengths = unit_rows(self._hull.normals @ frame.dual)
            b = self._hull.offsets / lengths + A @ frame.origin
        else:
            A, b = np.zeros((0, self.dim)), np.zeros(0)
        return Halfspaces.facets_of(self, A, b, Ae)

    @cached_property
    def points(self) -> Points:
        if self._extreme or self.is_empty:
            return self
        if not self.is_bounded:
            corners, rays, lines, _ = self._open_hull
            lines = lines @ self.frame.basis.T
            directions = np.vstack([self.rays[np.sort(rays)], lines, -lines])
            return Points(self.V[np.sort(corners)], directions, self.noise, extreme=True)
        if self.frame.rank == 0:
            corners = np.arange(1)
        elif self.frame.rank <= 4 or self.facet_estimate() <= 40 * len(self.V):
            corners = self._hull.vertices
        else:
            corners = self._corners_one_by_one()
        reduced = Points(self.V[np.sort(corners)], noise=self.noise, extreme=True)
        if "_hull" in self.__dict__:  # the same hull gives the facets
            reduced.frame, reduced._hull = self.frame, self._hull
        return reduced

    def _corners_one_by_one(self) -> Indices:
        """A point is a corner unless it is a mix of the others."""
        local = self.frame.to_local(self.V)
        columns = np.vstack([local.T, np.ones(len(local))])
        kept = np.zeros(len(local), dtype=bool)
        kept[distinct_rows(self.V)] = True
        allowed = max(RELATIVE / 10, self.frame.local_noise)
        for i in np.flatnonzero(kept):
            kept[i] = False
            kept[i] = nonnegative_fit(columns[:, kept], columns[:, i])[1] > allowed
        return np.flatnonzero(kept)

    @cached_property
    def lifted(self) -> Lifted:
        if self.is_empty:
            return Lifted.empty(self.dim)
        center, count = self.V.mean(axis=0), len(self.V)
        matrix = np.vstack([self.V - center, self._ray_steps]).T
        is_point = np.arange(count + len(self.rays)) < count
        weights = Program(
            is_point[None].astype(float),
            np.ones(1),
            np.ones(1),
            np.zeros(len(is_point)),
            np.where(is_point, 1.0, np.inf),
        )
        return Lifted(
            center, matrix, weights, self.noise, known_scale=self.scale if self.is_bounded else None
        )

    @cached_property
    def ring(self) -> Array:
        """The corners of a bounded set in the plane, counter-clockwise."""
        corners = self.points.V
        return corners[counter_clockwise(corners)] if len(corners) > 2 else corners

    def vertex_estimate(self) -> int:
        # Most sums of two corners are no corners, and in few dimensions that is quickly seen.
        weed = self.dim <= 4 and len(self.V) > 100 and self.is_bounded
        return len(self.points.V if weed else self.V)

    def facet_estimate(self) -> int:
        if self.is_empty:
            return 1
        return limits.hull_size(len(self.V) + len(self.rays), self.frame.rank)

    def describe(self) -> str:
        return f"points={len(self.V)}" + (f", rays={len(self.rays)}" if len(self.rays) else "")
