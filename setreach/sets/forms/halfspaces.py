"""Polyhedra as {x : A x <= b, Ae x = be}."""

from __future__ import annotations

from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...errors import SolverError
from ...numerics import limits
from ...numerics.arrays import Array, Indices, Mask, chunks, row_norms, sign_patterns, unit_rows
from ...numerics.hull import Hull, convex_hull
from ...numerics.nonnegative import nonnegative_fit
from ...numerics.program import Program
from ...numerics.tolerance import DECISIVE, NOMINAL_SIZE, RELATIVE, ROUNDOFF, SOLVER, roundoff
from .base import Form
from .frame import Frame
from .interior import Interior, find_interior

if TYPE_CHECKING:
    from .generators import Generators
    from .lifted import Lifted
    from .points import Points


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
        noise: float = 0.0,
    ) -> None:
        self.dim = A.shape[1]
        self.A, self.b, self.noise = A, b, noise
        self.Ae = np.zeros((0, self.dim)) if Ae is None else Ae
        self.be = np.zeros(0) if be is None else be

    @classmethod
    def empty(cls, dim: int) -> Halfspaces:
        return cls(np.zeros((1, dim)), np.array([-1.0]))

    @classmethod
    def facets_of(cls, form: Form, A: Array, b: Array, Ae: Array) -> Halfspaces:
        """A non-empty set by its facets A x <= b and the normals Ae of its affine hull."""
        made = cls(A, b, Ae, Ae @ form.frame.origin, form.scale.noise)
        made._source, made.bounds, made.scale = form, form.bounds, form.scale
        made.is_bounded = form.is_bounded
        return made

    @classmethod
    def everything(cls, dim: int) -> Halfspaces:
        return cls(np.zeros((0, dim)), np.zeros(0))

    @classmethod
    def between(cls, lower: Array, upper: Array, noise: float = 0.0) -> Halfspaces:
        """The box; infinite bounds give no row."""
        axes, b = np.eye(len(lower)), np.concatenate([upper, 0.0 - lower])
        return cls(np.vstack([axes, 0.0 - axes])[b < np.inf], b[b < np.inf], noise=noise)

    @cached_property
    def inequalities(self) -> tuple[Array, Array]:
        """Rows of length 1 (or 0), each equality as two."""
        A, b = self.A, self.b
        if len(self.be):
            A, b = np.vstack([A, self.Ae, -self.Ae]), np.concatenate([b, self.be, -self.be])
        A, lengths = unit_rows(A)
        return A, b / lengths

    @cached_property
    def box(self) -> tuple[Array, Array] | None:
        """The bounds, if the set is plainly a non-empty, bounded box."""
        A, b = self.inequalities
        if np.count_nonzero(A) != len(A) or not A.any(axis=1).all():
            return None
        upper = np.where(A > 0, b[:, None], np.inf).min(axis=0, initial=np.inf)
        lower = np.where(A < 0, 0.0 - b[:, None], -np.inf).max(axis=0, initial=-np.inf)
        return (lower, upper) if np.isfinite([lower, upper]).all() and all(lower <= upper) else None

    @cached_property
    def interior(self) -> Interior | None:
        A, b = self.inequalities
        real = row_norms(A) > 0
        if not len(self.be) and real.all():
            return find_interior(A, b, self.Ae, self.be, self.noise)
        if (b[~real] < -min(self.noise, 0.5)).any():  # no noise excuses the 0 <= -1 of `empty`
            return None
        count = len(self.b)
        rows = np.flatnonzero(real[:count])
        equal = count + np.flatnonzero(real[count : count + len(self.be)])
        found = find_interior(A[rows], b[rows], A[equal], b[equal], self.noise)
        return found and found._replace(rows=rows[found.rows])

    @property
    def _inside(self) -> Interior:
        assert self.interior is not None
        return self.interior

    @property
    def is_empty(self) -> bool:
        return self._source is None and self.box is None and self.interior is None

    @property
    def is_plainly_empty(self) -> bool:
        """Whether a zero row cannot hold, which takes no LP to see."""
        unmet = np.concatenate([-self.b[~self.A.any(axis=1)], abs(self.be[~self.Ae.any(axis=1)])])
        return bool((unmet > min(self.noise, 0.5)).any())

    @cached_property
    def frame(self) -> Frame:
        return self._inside.frame

    @cached_property
    def is_bounded(self) -> bool:
        if self.box is not None or self.is_empty:
            return True
        return not (self.frame.lines.size or self.frame.has_rays)

    def _features(self) -> tuple[Array, Array]:
        if self.vertex_estimate() <= limits.CHEAP:
            anchor, spread = self.points._features()
            return anchor, spread + self.points.noise / RELATIVE
        return self.frame.origin, row_norms(self.frame.basis)

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        if self._source is not None:
            return self._source.maximize(directions)
        if self.box is not None:
            corners = np.where(directions > 0, self.box[1], self.box[0])
            return np.einsum("ij,ij->i", directions, corners), corners
        if self.is_empty:
            return np.full(len(directions), -np.inf), np.full(directions.shape, np.nan)
        if "points" in self.__dict__ or self.vertex_estimate() <= 20 * len(directions):
            return self.points.maximize(directions)
        frame, lengths = self.frame, row_norms(directions)
        costs = directions @ frame.basis
        # A direction across a flat set leaves only round-off, which must not find a ray.
        costs[row_norms(costs) <= 10 * ROUNDOFF * lengths * self._reach()] = 0
        if frame.has_rays:
            costs[
                row_norms(costs) <= RELATIVE * row_norms(np.abs(directions) @ np.abs(frame.basis))
            ] = 0
        program = Program(self._inside.polar, np.ones(len(self._inside.polar)))
        corners = frame.to_world(program.maximize_each(costs)[1])
        corners[row_norms(directions @ frame.lines) > RELATIVE * lengths] = np.nan
        values = np.einsum("ij,ij->i", directions, corners)
        return np.where(np.isnan(values), np.inf, values), corners

    def contains(self, points: Array) -> Mask:
        A, b = self.inequalities
        inside = np.ones(len(points), dtype=bool)
        for part in chunks(len(points), len(b)):
            excess = points[part] @ A.T - b
            worst = excess.max(axis=1, initial=0.0)
            inside[part] = worst <= 0
            if inside[part].all():
                continue
            # Finding the set's scale takes LPs, which only a close call is worth.
            size = row_norms(points[part])
            close = (worst > 0) & (worst <= DECISIVE * (size + np.abs(b).max()) + self.noise)
            if close.any() and not self.is_empty:
                # An unbounded set's facets are slightly tilted, which tells far from its corners.
                drift = ROUNDOFF if self.is_bounded else NOMINAL_SIZE * RELATIVE
                allowed = self.scale.along(A) + drift * size[close, None]
                inside[part][close] = (excess[close] <= allowed).all(axis=1)
        return inside

    def image(self, matrix: Array, shift: Array) -> Form:
        if matrix.shape[0] == self.dim and is_well_conditioned(matrix):
            inverse = np.linalg.inv(matrix)
            # Unlike a norm, the spectral radius does not compound over a chain of maps.
            noise = self.noise and self.noise * float(np.abs(np.linalg.eigvals(matrix)).max())
            mapped = Halfspaces(self.A @ inverse, self.b, self.Ae @ inverse, self.be, noise)
            return mapped.shifted(shift)
        if self.is_empty:
            return Halfspaces.empty(len(matrix))
        if self.box is not None and self.dim > 3:
            return self._box_generators().image(matrix, shift)
        quick = "points" in self.__dict__ or self.frame.rank <= 3
        quick = quick or (self.vertex_estimate() <= limits.CHEAP and not self.is_bounded)
        return (self.points if quick else self.lifted).image(matrix, shift)

    def shifted(self, shift: Array, noise: float = 0.0) -> Halfspaces:
        noise += self.noise + roundoff(shift)
        b, be = self.b + self.A @ shift, self.be + self.Ae @ shift
        return Halfspaces(self.A, b, self.Ae, be, noise)

    @property
    def halfspaces(self) -> Halfspaces:
        return self

    @cached_property
    def _polar_hull(self) -> Hull:
        """Its facets are the set's vertices and rays, and its vertices are the set's facets."""
        polar = self._inside.polar
        if self.frame.has_rays:
            polar = np.vstack([polar, np.zeros(polar.shape[1])])
        return convex_hull(polar, self.frame.local_noise)

    @cached_property
    def points(self) -> Points:
        from .points import Points

        if self._source is not None:
            return self._source.points
        if self.is_empty:
            return Points(np.zeros((0, self.dim)), extreme=True)
        limits.require(
            "vertices",
            self.vertex_estimate(),
            f"Listing the vertices of a polytope with {len(self.b)} rows in {self.dim} dimensions",
            "use support(), bounds(), contains() or a projection, which need no vertices",
        )
        if self.box is not None:
            (lower, upper), wide = self.box, self._wide_axes()
            signs = np.zeros((2 ** int(wide.sum()), self.dim))
            signs[:, wide] = sign_patterns(int(wide.sum()))
            return Points(np.where(signs > 0, upper, lower), noise=self.noise, extreme=True)
        frame = self.frame
        noise = frame.noise + ROUNDOFF * self._reach()
        if not frame.rank:
            vertices, rays = frame.origin[None], np.zeros((0, self.dim))
        else:
            _, normals, offsets = self._polar_hull
            finite = offsets > (SOLVER if frame.has_rays else 0.0)
            vertices = frame.to_world(normals[finite] / offsets[finite, None])
            rays = normals[~finite] @ frame.basis.T
        if self.is_bounded:
            return Points(vertices, noise=noise, extreme=True)
        if not (self.b.any() or self.be.any()):  # a cone has no size to round off
            vertices, noise = np.zeros((1, self.dim)), self.noise
        rays = np.vstack([rays, frame.lines.T, -frame.lines.T])
        return Points(vertices, rays, noise, extreme=True)

    def _reach(self) -> float:
        return float(np.abs(self.frame.basis).max(initial=0.0))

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
        if self.is_empty:
            return Halfspaces.empty(self.dim)
        frame, polar, rows = self._inside
        if frame.rank:
            by_hull = frame.rank <= 4 or self.vertex_estimate() <= 50 * len(polar)
            # The hull of an unbounded set cannot tell a remote row from the one at infinity.
            blurred = frame.has_rays and row_norms(polar).min() <= max(
                RELATIVE, 10 * frame.local_noise
            )
            by_hull = by_hull and self.box is None and not blurred
            needed = self._polar_hull.vertices if by_hull else self._needed_rows()
            rows = rows[np.sort(needed[needed < len(rows)])]
        Ae = frame.normals
        return Halfspaces(self.A[rows], self.b[rows], Ae, Ae @ frame.origin, self.noise)

    def _needed_rows(self) -> Indices:
        """One LP a row: a row is needed if the set grows without it."""
        polar = self._inside.polar
        offsets, allowed = np.ones(len(polar)), max(RELATIVE, self.frame.local_noise)
        for i, row in enumerate(polar):
            offsets[i] = 2.0
            grows = Program(polar, offsets).maximize(row).value > 1 + allowed
            offsets[i] = 1.0 if grows else np.inf
        return np.flatnonzero(offsets == 1)

    def _box_generators(self) -> Generators:
        from .generators import Generators

        assert self.box is not None
        return Generators.between(*self.box, self.noise)

    @cached_property
    def lifted(self) -> Lifted:
        from .lifted import Lifted

        if self.box is not None:
            return self._box_generators().lifted
        if self.is_empty:
            return Lifted.empty(self.dim)
        frame, polar, _ = self._inside
        rows = np.hstack([polar, np.zeros((len(polar), frame.lines.shape[1]))])
        length = self._reach() or NOMINAL_SIZE * float(np.linalg.norm(frame.origin)) or 1.0
        matrix = np.hstack([frame.basis, frame.lines * length])
        made = Lifted(frame.origin, matrix, Program(rows, np.ones(len(rows))), self.noise)
        made.is_known_bounded = self.is_bounded
        return made

    def vertex_estimate(self) -> int:
        if self._source is not None:
            return self._source.vertex_estimate()
        if self.box is not None:
            return int(2 ** int(self._wide_axes().sum()))
        if self.is_empty:
            return 0
        return max(1, limits.hull_size(*self._inside.polar.shape))

    def facet_estimate(self) -> int:
        return len(self.b)

    def describe(self) -> str:
        equalities = f", equalities={len(self.be)}" if len(self.be) else ""
        return f"inequalities={len(self.b)}{equalities}"

    def nearest(self, point: Array) -> Array:
        if self.box is not None:
            return np.clip(point, *self.box)
        frame, _, rows = self._inside
        span = np.linalg.qr(np.hstack([frame.basis, frame.lines]))[0]
        foot: Array = frame.origin + span @ ((point - frame.origin) @ span)
        A, b = (part[rows] for part in self.inequalities)
        slack = b - A @ foot
        if (slack >= 0).all() or np.array_equal(foot, frame.origin):
            return foot
        # Lawson and Hanson: the shortest step into A y <= b is one non-negative fit.
        size = float(np.linalg.norm(foot - frame.origin))
        system = -np.vstack([(A @ span).T, slack / size])
        active = nonnegative_fit(system, np.eye(len(system))[-1])[0] > 0
        nearest: Array = (
            foot + span @ np.linalg.lstsq(A[active] @ span, slack[active], rcond=None)[0]
        )
        if (A @ nearest - b > self.scale.along(A) + 100 * ROUNDOFF * size).any():
            if not self.is_bounded:
                raise SolverError("The nearest point was not found: bound the set with a box.")
            return super().nearest(point)
        return nearest


def is_well_conditioned(matrix: Array) -> bool:
    """Whether a square matrix can be inverted without losing the set's accuracy."""
    diagonal = np.diagonal(matrix)
    if diagonal.all() and np.count_nonzero(matrix) == len(matrix):
        return True
    spread = np.linalg.svd(unit_rows(matrix)[0], compute_uv=False)
    return bool(spread[-1] > 1e-4 * spread[0])
