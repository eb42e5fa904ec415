"""Polyhedra as projections that are never carried out."""

from __future__ import annotations

import math
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from ...errors import SolverError
from ...numerics import limits
from ...numerics.arrays import Array, Mask, row_norms, unit_rows
from ...numerics.program import Program
from ...numerics.tolerance import (
    NEGLIGIBLE,
    NOMINAL_SIZE,
    RELATIVE,
    SOLVER,
    Scale,
    mapped_noise,
    roundoff,
)
from .base import Form
from .halfspaces import Halfspaces
from .outline import trace_outline

if TYPE_CHECKING:
    from .points import Points

# Beyond this dimension, pushing facets outwards is slower than enumerating the lifted set.
_MOST_TRACED_DIMENSIONS = 6
# From here on, an LP takes much longer than a few Newton steps.
_MANY_VARIABLES = 250


class Lifted(Form):
    """{center + matrix y : y meets `program`}, where y and the rows are of size about 1."""

    is_known_bounded = False
    """Spares the LPs that would show it."""

    def __init__(
        self,
        center: Array,
        matrix: Array,
        program: Program,
        noise: float = 0.0,
        known_scale: Scale | None = None,
    ) -> None:
        self.dim, self.noise = len(center), noise
        self.center, self.matrix, self.program = center, matrix, program
        # Round-off follows the data, which may be larger than the set that they describe.
        self.scale = known_scale or Scale.of(center, np.abs(matrix).sum(axis=1), noise)

    @classmethod
    def empty(cls, dim: int) -> Lifted:
        return cls(np.zeros(dim), np.zeros((dim, 0)), Program(np.zeros((1, 0)), -np.ones(1)))

    @cached_property
    def feasible(self) -> Program | None:
        """The program, loosened within the tolerance if round-off has emptied it."""
        if not len(self.program.A) or not self.program.violation(np.zeros(self.program.size)):
            return self.program
        verdict = self._verdict(self.program)
        if verdict is False:
            return None
        if verdict or self.program.minimize() is not None:
            return self.program
        shortfall = self.program.least_violation()[0]
        return self.program.relaxed(shortfall + SOLVER) if shortfall <= RELATIVE else None

    def _verdict(self, program: Program) -> bool | None:
        """Whether a large, boxed program is feasible, where that shows as zonotope membership."""
        from .generators import Generators

        if not self.is_boxed or program.size < max(_MANY_VARIABLES, 2 * len(program.A)):
            return None
        Ae, be = program.in_unit_box()
        inside, decided = Generators(np.zeros(len(be)), Ae).certify(be[None])
        return bool(inside[0]) if decided[0] else None

    @property
    def is_empty(self) -> bool:
        return self.feasible is None

    @property
    def is_bounded(self) -> bool:
        return self.is_known_bounded or self.is_boxed or super().is_bounded

    @property
    def is_boxed(self) -> bool:
        return bool(np.isfinite(self.program.ceiling - self.program.floor).all())

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        if "points" in self.__dict__:
            return self.points.maximize(directions)
        if self.feasible is None:
            return np.full(len(directions), -np.inf), np.full(directions.shape, np.nan)
        costs = directions @ self.matrix
        sizes = np.abs(directions) @ np.abs(self.matrix)
        costs[np.abs(costs) <= NEGLIGIBLE / 100 * sizes] = 0
        values, local = self.feasible.maximize_each(costs)
        if (endless := values == np.inf).any():  # a slope within the tolerance must not find a ray
            tilt = NEGLIGIBLE * np.outer(row_norms(directions), row_norms(self.matrix.T))
            costs[np.abs(costs) <= RELATIVE * sizes + tilt] = 0
            values[endless], local[endless] = self.feasible.maximize_each(costs[endless])
        missed = values == -np.inf
        if missed.any():  # feasible, but only just
            loosened = self.feasible.relaxed(RELATIVE / 4)
            values[missed], local[missed] = loosened.maximize_each(costs[missed])
        return values + directions @ self.center, self.center + local @ self.matrix.T

    def contains(self, points: Array) -> Mask:
        if self.feasible is None:
            return np.zeros(len(points), dtype=bool)
        if self.facet_estimate() <= len(points):
            return self.halfspaces.contains(points)
        sizes = NOMINAL_SIZE * np.abs(points - self.center).max(axis=1)
        return np.array(
            [self.sized_for(s)._reaches(x) for s, x in zip(sizes, points, strict=True)], bool
        )

    def _reaches(self, point: Array) -> bool:
        program, unit = self.feasible, self.scale.per_axis() / RELATIVE
        assert program is not None
        rows, target = self.matrix / unit[:, None], (point - self.center) / unit
        if np.abs(target).max() > 1 / RELATIVE and self.is_boxed:
            return False
        pinned = program.with_rows(rows, target, target)
        verdict = self._verdict(pinned) if rows.any(axis=1).all() else None
        if verdict is not None:
            return verdict
        if program.with_rows(rows, target + RELATIVE, target - RELATIVE).minimize() is not None:
            return True
        return pinned.least_violation(slice(len(program.A), None))[0] <= RELATIVE

    def image(self, matrix: Array, shift: Array) -> Lifted:
        center, mapped = matrix @ self.center, matrix @ self.matrix
        radius = np.minimum(np.abs(mapped).sum(axis=1), np.abs(matrix) @ self.scale.radius)
        size = np.abs(self.center) + self.scale.radius
        noise = mapped_noise(matrix, size, self.noise, lambda: np.abs([center, radius]))
        center = center + shift
        made = Lifted(center, mapped, self.program, noise, Scale.of(center, radius, noise))
        made.is_known_bounded = self.is_known_bounded
        return made

    def shifted(self, shift: Array, noise: float = 0.0) -> Lifted:
        center, noise = self.center + shift, self.noise + noise + roundoff(shift) / 8
        scale = Scale.of(center, self.scale.radius, noise)
        return Lifted(center, self.matrix, self.program, noise, scale).sized_for(noise / RELATIVE)

    def sized_for(self, size: float) -> Lifted:
        """The same set; if it is unbounded, with variables of about 1 at this distance."""
        own = float(self.scale.radius.max())
        if not 0 < own < NOMINAL_SIZE * size or self.is_bounded:
            return self
        old, factor = self.program, size / own
        ends = (end / factor for end in (old.upper, old.lower, old.floor, old.ceiling))
        return Lifted(self.center, factor * self.matrix, Program(old.A, *ends), self.noise)

    def restricted(self, A: Array, lower: Array, upper: Array, noise: float = 0.0) -> Lifted:
        """The part of the set with lower <= A x <= upper, for unit rows known to `noise`."""
        unit = np.maximum((self.scale.along(A) + noise) / RELATIVE, 1e-150)
        rows, shift = A @ self.matrix / unit[:, None], A @ self.center
        rows[np.abs(rows).sum(axis=1) < RELATIVE / 10] = 0.0  # varies by less than the tolerance
        lower, upper = (lower - shift) / unit, (upper - shift) / unit
        constant = ~rows.any(axis=1)
        if (lower[constant] > RELATIVE).any() or (upper[constant] < -RELATIVE).any():
            return Lifted.empty(self.dim)
        program = self.program.with_rows(rows[~constant], upper[~constant], lower[~constant])
        return Lifted(self.center, self.matrix, program, self.noise, self.scale)

    @cached_property
    def _source(self) -> Halfspaces:
        """The polyhedron of the y."""
        assert self.feasible is not None
        A, b = self.feasible.one_sided()
        A, lengths = unit_rows(A)
        return Halfspaces(A, b / lengths, noise=10 * SOLVER)

    def require_few_vertices(self) -> None:
        """Refuse to list too many corners. It takes at most one LP to tell."""
        if self.vertex_estimate() > limits.limit("vertices") and not self.is_empty:
            limits.require(
                "vertices",
                self.vertex_estimate(),
                f"Listing the corners of an implicit set in {self.dim} dimensions",
                "use support(), bounds(), contains() or a 2-D projection, which need none",
            )

    @cached_property
    def points(self) -> Points:
        from .points import Points

        if self.is_empty:
            return Points(np.zeros((0, self.dim)))
        self.require_few_vertices()
        noise = self.scale.noise + NEGLIGIBLE * float(self.scale.radius.max())
        if not self.program.size:
            return Points(self.center[None], noise=noise)
        if self._traced_estimate() is not None:
            if not self.is_bounded:
                return self._trace_unbounded(noise)
            return Points(trace_outline(self)[0], noise=noise).points
        source = self._source.points
        image = Points(source.V, source.rays).image(self.matrix, self.center)
        return Points(image.V, image.rays, noise).points

    def _rays(self) -> Array:
        """The corners of the recession cone within a box: the program with its offsets at zero."""
        program, units = self.program, self.scale.per_axis() / RELATIVE
        ends = (program.upper, program.lower, program.floor, program.ceiling)
        cone = Program(program.A, *(np.where(np.isfinite(end), 0.0, end) for end in ends))
        rows, ones = self.matrix / units[:, None], np.ones(self.dim)
        scale = Scale.of(0 * ones, ones, 10 * SOLVER)
        capped = Lifted(0 * ones, rows, cone.with_rows(rows, ones, -ones), known_scale=scale)
        corners = trace_outline(capped)[0]
        corners[np.abs(corners) < RELATIVE] = 0.0
        rays: Array = corners[np.abs(corners).max(axis=1) > 0.5] * units
        return rays

    def _trace_unbounded(self, noise: float) -> Points:
        """Start from one point and all rays, and push each facet out until none moves."""
        from .points import Points

        start = self.maximize(np.zeros((1, self.dim)))[1]
        found = Points(start, self._rays(), noise)
        for _ in range(limits.limit("iterations")):
            A, b = found.halfspaces.inequalities
            reach, corners = self.maximize(A)
            beyond = reach - b > self.scale.along(A) + noise
            if not beyond.any():
                return found.points
            if np.isinf(reach).any():
                break
            found = Points(np.vstack([found.points.V, corners[beyond]]), found.points.rays, noise)
        raise SolverError(
            "The corners of this unbounded set were not found: bound it first, with "
            "S & Polytope.box(lower, upper)."
        )

    @property
    def halfspaces(self) -> Halfspaces:
        return self.points.halfspaces

    @property
    def lifted(self) -> Lifted:
        return self

    @cached_property
    def _counts(self) -> tuple[int, int]:
        """The number of facet directions and of free variables of the y."""
        program = self.program
        equal = int((program.lower == program.upper).sum())
        bounded = int((np.isfinite(program.floor) | np.isfinite(program.ceiling)).sum())
        return len(program.A) - equal + bounded, max(program.size - equal, 1)

    def _traced_estimate(self) -> int | None:
        """The corners to expect from tracing; None if the lifted set must be enumerated."""
        directions, free = self._counts
        if min(self.dim, free) > _MOST_TRACED_DIMENSIONS:
            return None
        # Variables add up like generators; rows and the weights of points mostly just cut corners.
        rank, size = min(self.dim, free), int((self.program.floor != 0).sum())
        summands = min(directions, size + math.isqrt(directions))
        cuts = limits.hull_size(directions - summands, rank)
        return limits.zonotope_size(summands, rank) + cuts

    def vertex_estimate(self) -> int:
        if "points" in self.__dict__:
            return len(self.points.V)
        directions, free = self._counts
        source = max(1, limits.hull_size(2 * directions, free))
        return min(self._traced_estimate() or source, source)

    def facet_estimate(self) -> int:
        if "points" in self.__dict__:
            return self.points.facet_estimate()
        return limits.hull_size(self.vertex_estimate(), min(self.dim, self._counts[1]))

    def describe(self) -> str:
        return f"implicit in {self.program.size} variables"

    def _guess_nearest(self, point: Array) -> Array:
        assert self.feasible is not None
        size = float(np.abs(self.matrix).max(initial=0.0)) or 1.0
        matrix, target = self.matrix / size, (point - self.center) / size
        local = self.feasible.minimize(matrix.T @ matrix, -target @ matrix)
        return super()._guess_nearest(point) if local is None else self.center + self.matrix @ local
