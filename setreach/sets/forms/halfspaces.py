"""Polyhedra as {x : A x <= b, Ae x = be}."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...errors import SolverError
from ...numerics.arrays import (
    Array,
    Mask,
    chunks,
    distinct_rows,
    row_norms,
    sign_patterns,
    unit_rows,
)
from ...numerics.hull import Hull, convex_hull, hull_of_rows
from ...numerics.linalg import ParallelRows, accurate_inverse, parallel_rows
from ...numerics.lp import Program, needed_rows
from ...numerics.scaling import axis_crossings, column_sizes, linked_columns
from ...numerics.tolerance import (
    DECISIVE,
    NEGLIGIBLE,
    RELATIVE,
    ROUNDOFF,
    SOLVER,
    WELL_CONDITIONED,
    Scale,
    no_roundoff,
)
from ...numerics.zeros import (
    given_inequalities,
    moved_offsets,
    product_without_roundoff,
    rows_without_roundoff,
    without_roundoff,
)
from ...runtime import limits
from ...runtime.budget import checked
from .base import Form, fingerprint_of
from .frame import Frame
from .interior import WELL_CENTERED, Interior, described_units, find_interior, has_plain_point
from .nearest import nearest_by_qp, nearest_by_rows
from .recession import is_unbounded_below_lp_tolerance

if TYPE_CHECKING:
    from .generators import Generators
    from .projection import Projection
    from .vertices import Points


class Halfspaces(Form):
    """The rows are kept as given; they may be redundant, repeated or of any length."""

    _source: Form | None = None
    """The set whose facets these rows are. It answers what would otherwise take LPs."""

    def __init__(
        self,
        A: Array,
        b: Array,
        Ae: Array | None = None,
        be: Array | None = None,
        roundoff: Array | None = None,
    ) -> None:
        self.dim, self.A, self.b = A.shape[1], A, b
        self.roundoff = no_roundoff(self.dim) if roundoff is None else roundoff
        self.Ae = np.zeros((0, self.dim)) if Ae is None else Ae
        self.be = np.zeros(0) if be is None else be

    @classmethod
    def given(cls, A: Array, b: Array, Ae: Array, be: Array) -> Halfspaces:
        """The set of rows that come from outside, without the round-off in their zeros."""
        rows, offsets = given_inequalities(np.vstack([A, Ae, -Ae]), np.concatenate([b, be, -be]))
        equal = slice(len(b), len(b) + len(be))
        return cls(rows[: len(b)], offsets[: len(b)], rows[equal], offsets[equal])

    @classmethod
    def empty(cls, dim: int) -> Halfspaces:
        return cls(np.zeros((1, dim)), np.array([-1.0]))

    @classmethod
    def facets_of(cls, form: Form, A: Array, b: Array, Ae: Array) -> Halfspaces:
        """A non-empty set by its facets A x <= b and the normals Ae of its affine hull."""
        roundoff = form.scale.roundoff
        b = without_roundoff(b, np.abs(A) @ roundoff, 1.0)
        made = cls(A, b, Ae, form.frame.levels(Ae) if len(Ae) else None, roundoff)
        made._source, made.bounds, made.scale = form, form.bounds, form.scale
        made.is_bounded = form.is_bounded
        return made

    @classmethod
    def everything(cls, dim: int) -> Halfspaces:
        return cls(np.zeros((0, dim)), np.zeros(0))

    @classmethod
    def between(cls, lower: Array, upper: Array, roundoff: Array | None = None) -> Halfspaces:
        """The box; infinite bounds give no row."""
        axes = np.eye(len(lower))
        b = np.concatenate([upper, 0.0 - lower])
        return cls(np.vstack([axes, 0.0 - axes])[b < np.inf], b[b < np.inf], roundoff=roundoff)

    @cached_property
    def inequalities(self) -> tuple[Array, Array]:
        """Rows of length 1 (or 0), each equality as two."""
        A, b = self.A, self.b
        if len(self.be):
            A = np.vstack([A, self.Ae, -self.Ae])
            b = np.concatenate([b, self.be, -self.be])
        A, lengths = unit_rows(A)
        return A, b / lengths

    @cached_property
    def box(self) -> tuple[Array, Array] | None:
        """The bounds, if the set is plainly a non-empty, bounded box."""
        if np.count_nonzero(self.A) > len(self.A):
            return None
        A, b = self.inequalities
        if np.count_nonzero(A) != len(A) or not A.any(axis=1).all():
            return None
        upper = np.where(A > 0, b[:, None], np.inf).min(axis=0, initial=np.inf)
        lower = np.where(A < 0, 0.0 - b[:, None], -np.inf).max(axis=0, initial=-np.inf)
        return (lower, upper) if np.isfinite([lower, upper]).all() and all(lower <= upper) else None

    @cached_property
    def interior(self) -> Interior | None:
        found = self._find_interior()
        if found is None and (self.inequalities[1] >= 0).all():
            raise SolverError(
                "This set holds the origin, but its rows meet there at angles so small that "
                "round-off hides its shape: drop rows that are nearly parallel to others."
            )
        return found

    def _find_interior(self) -> Interior | None:
        A, b = self.inequalities
        real = row_norms(A) > 0
        if not len(self.be) and real.all():
            return find_interior(A, b, self.Ae, self.be, self.roundoff)
        if self.is_plainly_empty:
            return None
        count = len(self.b)
        rows = np.flatnonzero(real[:count])
        equal = count + np.flatnonzero(real[count : count + len(self.be)])
        found = find_interior(A[rows], b[rows], A[equal], b[equal], self.roundoff)
        return found and found._replace(rows=rows[found.rows])

    @property
    def _inside(self) -> Interior:
        assert self.interior is not None
        return self.interior

    @cached_property
    def is_empty(self) -> bool:
        if self._source is not None or self.box is not None:
            return False
        is_open_question = "interior" not in self.__dict__ and not len(self.be)
        if is_open_question and ((self.b >= 0).all() or has_plain_point(self.A, self.b)):
            return False
        return self.interior is None

    @property
    def is_plainly_empty(self) -> bool:
        """Whether a zero row cannot hold, which takes no LP to see."""
        unmet = np.concatenate([-self.b[~self.A.any(axis=1)], abs(self.be[~self.Ae.any(axis=1)])])
        return bool((unmet > 0).any())

    @cached_property
    def units(self) -> Array:
        if self._source is not None:
            return self._source.units
        if self.box is not None:
            return self.scale.units()
        return described_units(*self.inequalities, self.roundoff)

    @property
    def _roundoff_of_queries(self) -> Array:
        return self.roundoff if self.box is not None else self.frame.roundoff

    @cached_property
    def frame(self) -> Frame:
        return self._inside.frame

    @cached_property
    def is_bounded(self) -> bool:
        if self.box is not None or self.interior is None:
            return True
        return not (self.frame.lines.size or self.frame.has_rays)

    def _vertex_extent(self) -> tuple[Array, Array]:
        if self.vertex_estimate() <= limits.CHEAP:
            anchor, spread = self.points._vertex_extent()
            return anchor, spread + self.points.roundoff / RELATIVE
        return self.frame.origin, row_norms(self.frame.basis)

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        if self._source is not None:
            return self._source.maximize(directions)
        if self.box is not None:
            vertices = np.where(directions > 0, self.box[1], self.box[0])
            return np.einsum("ij,ij->i", directions, vertices), vertices
        if self.interior is None:
            return np.full(len(directions), -np.inf), np.full(directions.shape, np.nan)
        if "points" in self.__dict__ or self.vertex_estimate() <= 20 * len(directions):
            return self.points.maximize(directions)
        frame = self.frame
        costs = directions @ frame.basis
        # Across a flat set, the cost is only round-off, which an LP could follow along a ray.
        terms = np.abs(directions) @ row_norms(frame.basis)
        costs[row_norms(costs) <= (RELATIVE if frame.has_rays else 10 * ROUNDOFF) * terms] = 0
        is_unbounded = np.zeros(len(directions), dtype=bool)
        is_unbounded |= product_without_roundoff(directions, frame.lines, RELATIVE).any(axis=1)
        if frame.has_rays:
            cone = self.inequalities[0] * frame.units
            for i in np.flatnonzero(~is_unbounded):
                is_unbounded[i] = is_unbounded_below_lp_tolerance(cone, directions[i] * frame.units)
        program = Program(self._inside.polar, np.ones(len(self._inside.polar)))
        vertices = np.full(directions.shape, np.nan)
        try:
            vertices[~is_unbounded] = frame.to_world(program.maximize_each(costs[~is_unbounded])[1])
        except SolverError:
            vertices[~is_unbounded] = self._maximize_by_own_rows(directions[~is_unbounded])
        values = np.einsum("ij,ij->i", directions, vertices)
        return np.where(np.isnan(values), np.inf, values), vertices

    def _maximize_by_own_rows(self, directions: Array) -> Array:
        """The best points, without the frame. The exact zeros that it mixes can decide a ray."""
        (A, b), origin, units = self.inequalities, self.frame.origin, self.frame.units
        rows, lengths = unit_rows(A * units)
        program = Program(rows, np.maximum(b - A @ origin, 0.0) / lengths)
        return origin + units * program.maximize_each(directions * units)[1]

    def contains(self, points: Array) -> Mask:
        A, b = self.inequalities
        parts = chunks(len(points), len(b))
        if len(parts) > 1:
            return np.concatenate([self.contains(points[part]) for part in checked(parts)])
        excess = points.dot(A.T) - b
        inside: Mask = (excess <= 0).all(axis=1)
        if inside.all():
            return inside
        # Finding the set's scale takes LPs, which only a close call is worth.
        sizes = np.abs(A.T)
        margin = self.scale.per_axis() if "scale" in self.__dict__ else DECISIVE * self._rough_size
        doubt = DECISIVE * np.abs(points) + margin
        close = (excess <= doubt.dot(sizes)).all(axis=1) ^ inside
        if np.count_nonzero(close) and not self.is_empty:
            # Round-off tilts an unbounded set's facets, which matters far from its vertices.
            drift = ROUNDOFF if self.is_bounded else NEGLIGIBLE
            allowed = self.scale.along(A) + drift * np.abs(points[close]) @ sizes
            inside[close] = (excess[close] <= allowed).all(axis=1)
        return inside

    def tolerance_bound(self) -> Array:
        is_known = "scale" in self.__dict__ or self.box is not None
        if is_known or self.interior is None or not (self.is_bounded and self.frame.is_full):
            return super().tolerance_bound()
        # From a central point, no slack can grow by more than this factor within the set.
        radius = WELL_CENTERED * len(self.interior.polar) * row_norms(self.frame.basis)
        return Scale.of(self.frame.origin, radius, self.frame.roundoff).per_axis()

    @cached_property
    def _rough_size(self) -> Array:
        """The sides of a box about the origin that reaches every row. It takes no LP."""
        A, b = self.inequalities
        offsets = np.maximum(np.abs(b), np.abs(A) @ self.roundoff / RELATIVE)
        nearer, further = axis_crossings(A, offsets) or (self.units, self.units)
        lengths = np.abs(A) @ nearer
        distances = np.abs(b) / np.where(lengths, lengths, np.inf)
        return float(distances.max(initial=1.0)) * further

    def image(self, matrix: Array, shift: Array) -> Form:
        mapped = self._under_invertible(matrix)
        if mapped is not None:
            return mapped.shifted(shift)
        if self.is_empty:
            return Halfspaces.empty(len(matrix))
        if self.box is not None:
            return self._box_generators().image(matrix, shift)
        quick = "points" in self.__dict__ or self.frame.rank <= 3
        quick = quick or (self.vertex_estimate() <= limits.CHEAP and not self.is_bounded)
        return (self.points if quick else self.projection).image(matrix, shift)

    def _under_invertible(self, matrix: Array) -> Halfspaces | None:
        """The image by its rows; None if those would not keep the set's accuracy."""
        inverse = accurate_inverse(matrix)
        if inverse is None:
            return None
        if np.count_nonzero(matrix) == self.dim:  # it only rescales and reorders the axes
            roundoff = np.abs(matrix) @ self.roundoff
        else:
            # Mapped back to the old axes, the round-off of each new row must be small beside it.
            rows = np.abs(self.inequalities[0])
            error = rows @ (np.abs(inverse) @ (np.abs(matrix) @ self.units))
            if (error > WELL_CONDITIONED * (rows @ self.units)).any():
                return None
            roundoff = row_norms(matrix * self.roundoff)
            # The box of the round-off is given the volume of its exact image. A box around that
            # image would grow without end over a chain of maps.
            if self.roundoff.all():
                volume = np.linalg.slogdet(matrix * self.roundoff / roundoff[:, None])[1]
                roundoff *= np.exp(volume / self.dim)
        A, Ae = (product_without_roundoff(rows, inverse, NEGLIGIBLE) for rows in (self.A, self.Ae))
        return Halfspaces(A, self.b, Ae, self.be, roundoff)

    def shifted(self, shift: Array, roundoff: Array | float = 0.0) -> Halfspaces:
        roundoff = self.roundoff + roundoff + ROUNDOFF * np.abs(shift)
        b = moved_offsets(self.A, self.b, shift)
        be = moved_offsets(self.Ae, self.be, shift)
        return Halfspaces(self.A, b, self.Ae, be, roundoff)

    def compacted(self) -> Halfspaces:
        """The same set, with only the tightest of each bundle of parallel rows."""
        if not self.A.any(axis=1).all():
            if self.is_plainly_empty:
                return Halfspaces.empty(self.dim)
            real = self.A.any(axis=1)
            return Halfspaces(
                self.A[real], self.b[real], self.Ae, self.be, self.roundoff
            ).compacted()
        (first, group, factors), is_parallel = _parallel_in_all_units(self.A, self.A)
        if len(first) == len(group) and len(self.be) < 2:
            return self
        if not is_parallel.all():  # in uneven units, rows look parallel that are not
            (first, group, factors), is_parallel = _parallel_in_all_units(
                self.A, self.A / column_sizes(self.A)
            )
        side = np.where(is_parallel, 2 * group + (factors > 0), -1 - np.arange(len(group)))
        order = np.lexsort((self.b / np.abs(factors), side))
        kept = np.sort(order[np.unique(side[order], return_index=True)[1]])
        equal = distinct_rows(np.column_stack([self.Ae, self.be]))
        return Halfspaces(self.A[kept], self.b[kept], self.Ae[equal], self.be[equal], self.roundoff)

    def without_remote_rows(self) -> Halfspaces:
        """The same set, without the rows that clearly miss its bounding box."""
        if self.is_empty or not self.is_bounded:
            return self
        lower, upper = self.bounds
        margin = DECISIVE * self.scale.units()
        reach = self.A @ (upper + lower) / 2 + np.abs(self.A) @ ((upper - lower) / 2 + margin)
        near = reach >= self.b
        return Halfspaces(self.A[near], self.b[near], self.Ae, self.be, self.roundoff)

    def with_rows(self, A: Array, b: Array) -> Halfspaces:
        """The polyhedron with further inequalities."""
        return Halfspaces(
            np.vstack([self.A, A]), np.append(self.b, b), self.Ae, self.be, self.roundoff
        )

    @property
    def halfspaces(self) -> Halfspaces:
        return self

    @cached_property
    def _polar_hull(self) -> Hull:
        """Its facets are the set's vertices and rays, and its vertices are the set's facets."""
        polar = self._inside.polar
        if not self.frame.has_rays:
            return hull_of_rows(polar, self.frame.local_roundoff)
        return convex_hull(np.vstack([polar, np.zeros(polar.shape[1])]), self.frame.local_roundoff)

    @cached_property
    def points(self) -> Points:
        from .vertices import Points

        if self._source is not None:
            return self._source.points
        if self.box is None and self.interior is None:
            return Points(np.zeros((0, self.dim)), extreme=True)
        limits.require(
            "vertices",
            self.vertex_estimate(),
            f"Listing the vertices of a polytope with {len(self.b)} rows in {self.dim} dimensions",
            limits.WITHOUT_LISTING,
        )
        if self.box is not None:
            lower, upper = self.box
            wide = self._wide_axes()
            signs = np.zeros((2 ** int(wide.sum()), self.dim))
            signs[:, wide] = sign_patterns(int(wide.sum()))
            return Points(np.where(signs > 0, upper, lower), roundoff=self.roundoff, extreme=True)
        frame = self.frame
        roundoff = frame.roundoff
        if not frame.rank:
            vertices = frame.origin[None]
            rays = np.zeros((0, self.dim))
        else:
            _, normals, offsets = self._polar_hull
            finite = offsets > (SOLVER if frame.has_rays else 0.0)
            vertices = frame.to_world(normals[finite] / offsets[finite, None])
            rays = frame.rays_to_world(normals[~finite])
        if self.is_bounded:
            return Points(vertices, roundoff=roundoff, extreme=True)
        if len(vertices) <= limits.CHEAP:
            vertices = np.array([self._refined(vertex) for vertex in vertices])
        if not (self.b.any() or self.be.any()):  # the apex of such a cone is exactly the origin
            vertices = np.zeros((1, self.dim))
            roundoff = self.roundoff
        rays = np.vstack([rays, frame.lines.T, -frame.lines.T])
        return Points(vertices, rays, roundoff, extreme=True)

    def _refined(self, vertex: Array) -> Array:
        """The vertex, solved for again from the rows that meet in it.

        A cone has no size that its tolerance could rest on, so its apex must be right to round-off.
        """
        A, b = self.inequalities
        slack = b - A @ vertex
        sizes = np.abs(A) @ (self.frame.units + np.abs(vertex))
        meeting = (np.abs(slack) <= 10 * RELATIVE * sizes) & (sizes > 0)
        if not meeting.any():
            return vertex
        misses = slack[meeting] / sizes[meeting]
        columns, lengths = unit_rows((A[meeting] / sizes[meeting, None]).T)
        step = np.linalg.lstsq(columns.T, misses, rcond=DECISIVE)[0]
        step[np.abs(step) <= RELATIVE * np.abs(step).max()] = 0.0  # an exact entry stays exact
        # Rows that only pass close by have no common point, and must not move the vertex.
        is_met = np.abs(columns.T @ step - misses).max() <= ROUNDOFF
        refined: Array = vertex + step / lengths
        return refined if is_met else vertex

    def _wide_axes(self) -> Mask:
        lower, upper = self.bounds
        return (upper - lower) / 2 > self.scale.per_axis()

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        return self.box or super().bounds

    @cached_property
    def minimal(self) -> Halfspaces:
        """The same set with no redundant row, and hidden equalities made explicit."""
        if self._source is not None:
            return self
        if self.interior is None:
            return Halfspaces.empty(self.dim)
        frame, polar, rows = self._inside
        if frame.rank:
            by_hull = frame.rank <= 4 or self.vertex_estimate() <= 50 * len(polar)
            # The hull of an unbounded set cannot tell a remote row from the one at infinity.
            blurred = frame.has_rays and row_norms(polar).min() <= max(
                RELATIVE, 10 * frame.local_roundoff
            )
            by_hull = by_hull and self.box is None and not blurred
            allowed = max(RELATIVE, frame.local_roundoff)
            needed = self._polar_hull.vertices if by_hull else needed_rows(polar, allowed)
            rows = rows[np.sort(needed[needed < len(rows)])]
        Ae = frame.normals
        return Halfspaces(self.A[rows], self.b[rows], Ae, frame.levels(Ae), self.roundoff)

    def _box_generators(self) -> Generators:
        from .generators import Generators

        assert self.box is not None
        return Generators.between(*self.box, self.roundoff)

    @cached_property
    def projection(self) -> Projection:
        from .projection import Projection

        if self.box is not None:
            return self._box_generators().projection
        if self.is_empty:
            return Projection.empty(self.dim)
        frame, polar, _ = self._inside
        if self.is_bounded:
            program = Program(polar, np.ones(len(polar)))
            none = np.zeros(frame.rank, dtype=bool)
            return Projection(frame.origin, frame.basis, program, frame.roundoff, unbounded=none)
        # The variables are the axes themselves, since a rotation would blur the rays' zeros.
        A, b = (part[self._inside.rows] for part in self.inequalities)
        center = frame.origin.copy()
        every_row = np.vstack([self.A, self.Ae])
        # A cone is centred on its apex, since any other centre would give it a size of its own.
        for axes in linked_columns(every_row):
            if not np.append(self.b, self.be)[every_row[:, axes].any(axis=1)].any():
                center[axes] = 0.0
        matrix = np.diag(frame.units)[:, frame.basis.any(axis=1) | frame.lines.any(axis=1)]
        rows, lengths = unit_rows(rows_without_roundoff(A @ matrix, np.ones(1), SOLVER))
        Ae = unit_rows(frame.normals @ matrix)[0]
        Ae, be = Ae[Ae.any(axis=1)], np.zeros(Ae.any(axis=1).sum())
        program = Program(rows, (b - A @ center) / lengths).with_rows(Ae, be, be)
        return Projection(
            center, matrix, program, frame.roundoff, unbounded=np.ones(program.size, bool)
        )

    def vertex_estimate(self) -> int:
        if self._source is not None:
            return self._source.vertex_estimate()
        if self.box is not None:
            return int(2 ** int(self._wide_axes().sum()))
        if self.interior is None:
            return 0
        return max(1, limits.hull_size(*self._inside.polar.shape))

    def facet_estimate(self) -> int:
        return len(self.b)

    def fingerprint(self) -> Hashable:
        return fingerprint_of(Halfspaces, self.A, self.b, self.Ae, self.be, self.roundoff)

    def describe(self) -> str:
        equalities = f", equalities={len(self.be)}" if len(self.be) else ""
        return f"inequalities={len(self.b)}{equalities}"

    def nearest(self, point: Array) -> Array:
        if self.box is not None:
            return np.clip(point, *self.box)
        found = nearest_by_qp(*self.inequalities, point)
        if found is not None:
            return found
        frame, _, rows = self._inside
        A, b = (part[rows] for part in self.inequalities)
        return nearest_by_rows(A, b - A @ frame.origin, frame, point)


def _parallel_in_all_units(A: Array, rescaled: Array) -> tuple[ParallelRows, Mask]:
    """The rows that look parallel with rescaled columns, and whether each is so in all units."""
    found = first, group, factors = parallel_rows(rescaled)
    if len(first) == len(group):
        return found, np.ones(len(A), dtype=bool)
    error = np.abs(A - factors[:, None] * A[first[group]])
    return found, np.asarray((error <= ROUNDOFF * np.abs(A)).all(axis=1))
