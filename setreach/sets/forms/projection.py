"""Polyhedra as projections that are not carried out, and the choice of a method that lists one."""

from __future__ import annotations

import math
from collections.abc import Callable, Hashable, Sequence
from contextlib import suppress
from functools import cached_property
from statistics import median_high, median_low

import numpy as np

from ...errors import SolverError
from ...numerics.arrays import Array, Mask, unit_rows
from ...numerics.constraints import INFINITE
from ...numerics.hull import convex_hull
from ...numerics.linalg import block_diagonal
from ...numerics.lp import Program
from ...numerics.scaling import column_sizes, linked_columns
from ...numerics.tolerance import (
    DECISIVE,
    NEGLIGIBLE,
    ONE_OPERATION,
    RELATIVE,
    SOLVER,
    Scale,
    mapped_roundoff,
    no_roundoff,
)
from ...numerics.zeros import product_without_roundoff, without_roundoff
from ...runtime import limits
from ...runtime.budget import check_budget
from .base import Form, fingerprint_of
from .frame import Frame
from .halfspaces import Halfspaces
from .interior import is_bounded
from .nearest import MOST_QP_VARIABLES
from .projection_methods import eliminate, is_walkable, trace_outline, walk_silhouette
from .recession import is_unbounded_below_lp_tolerance
from .vertices import Points

# Beyond this dimension, pushing facets outwards is slower than listing vertices and projecting.
_MOST_TRACED_DIMENSIONS = 6
# From here on, an LP takes much longer than a few Newton steps.
_MANY_VARIABLES = 250
# Those steps factor a dense matrix, which beyond this many rows is slower than a sparse LP.
_MOST_NEWTON_ROWS = 500


class Projection(Form):
    """{center + matrix y : y meets `program`}, where y and the rows are of size about 1.

    `unbounded` marks the y that may run off along a ray. Where it is not given, it is worked out.
    """

    listed: Halfspaces | None = None
    """The same set by its rows, where the operation that made it had them at hand."""

    def __init__(
        self,
        center: Array,
        matrix: Array,
        program: Program,
        roundoff: Array | None = None,
        known_scale: Scale | None = None,
        *,
        unbounded: Mask | None = None,
    ) -> None:
        self.dim = len(center)
        self.center = center
        self.matrix = matrix
        self.program = program
        self.roundoff = no_roundoff(self.dim) if roundoff is None else roundoff
        # The scale is that of the matrix, which sets the round-off even if the set is far smaller.
        self.scale = known_scale or Scale.of(center, np.abs(matrix).sum(axis=1), self.roundoff)
        if unbounded is not None:
            self.unbounded = unbounded

    @cached_property
    def unbounded(self) -> Mask:
        unboxed: Mask = ~np.isfinite(self.program.ceiling - self.program.floor)
        if unboxed.any() and is_bounded(self.program.one_sided()[0]):
            unboxed[:] = False
        return unboxed

    def with_data(self, center: Array, matrix: Array, roundoff: Array, radius: Array) -> Projection:
        """Another image of the same polyhedron."""
        scale = Scale.of(center, radius, roundoff)
        return Projection(center, matrix, self.program, roundoff, scale, unbounded=self.unbounded)

    @classmethod
    def empty(cls, dim: int) -> Projection:
        return cls(np.zeros(dim), np.zeros((dim, 0)), Program(np.zeros((1, 0)), -np.ones(1)))

    @cached_property
    def feasible(self) -> Program | None:
        """The program, loosened within the tolerance if round-off has emptied it."""
        if not len(self.program.A) or not self.program.violation(np.zeros(self.program.size)):
            return self.program
        verdict = self._feasibility_by_newton(self.program)
        if verdict is False:
            return None
        if verdict or _has_point_by_qp(self.program):
            return self.program
        shortfall = self.program.least_violation()[0]
        return self.program.relaxed(shortfall + SOLVER) if shortfall <= RELATIVE else None

    def _feasibility_by_newton(self, program: Program) -> bool | None:
        """Whether a large, boxed program is feasible, where that shows as zonotope membership."""
        from .generators import Generators

        if not self.is_boxed or program.size < max(_MANY_VARIABLES, 2 * len(program.A)):
            return None
        if len(program.A) > _MOST_NEWTON_ROWS:
            return None
        Ae, be = program.in_unit_box()
        inside, decided = Generators(np.zeros(len(be)), Ae).certify(be[None])
        return bool(inside[0]) if decided[0] else None

    @property
    def is_empty(self) -> bool:
        return self.feasible is None

    @property
    def is_bounded(self) -> bool:
        return not self.unbounded.any() or super().is_bounded

    @property
    def is_boxed(self) -> bool:
        return bool(np.isfinite(self.program.ceiling - self.program.floor).all())

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        if "points" in self.__dict__:
            return self.points.maximize(directions)
        if self.feasible is None:
            return np.full(len(directions), -np.inf), np.full(directions.shape, np.nan)
        costs = product_without_roundoff(directions, self.matrix, NEGLIGIBLE / 100)
        if self.unbounded.any():  # a slope that is only round-off must not make the support inf
            steep = product_without_roundoff(directions, self.matrix, RELATIVE)
            costs[:, self.unbounded] = steep[:, self.unbounded]
        values, local = self.feasible.maximize_each(costs)
        if self.unbounded.any():
            self._mark_unbounded(costs, values, local)
        missed = values == -np.inf
        if missed.any():  # the program is feasible only to within round-off
            loosened = self.feasible.relaxed(RELATIVE / 4)
            values[missed], local[missed] = loosened.maximize_each(costs[missed])
        return values + directions @ self.center, self.center + local @ self.matrix.T

    def contains(self, points: Array) -> Mask:
        if self.listed is not None:
            return self.listed.contains(points)
        if self.feasible is None:
            return np.zeros(len(points), dtype=bool)
        if self.facet_estimate() <= len(points):
            return self.halfspaces.contains(points)
        axes = np.eye(self.dim)
        return np.array(
            [self.rescaled(axes, x - self.center)._has_preimage(x) for x in points], bool
        )

    def _mark_unbounded(self, costs: Array, values: Array, local: Array) -> None:
        """Correct the LPs' answers where a cost grows along a ray by less than their tolerance."""
        cone = self.program.one_sided()[0][:, self.unbounded]
        for i in np.flatnonzero(np.isfinite(values)):
            slopes = costs[i, self.unbounded]
            is_small = np.abs(slopes).max() <= DECISIVE * np.abs(costs[i]).max()
            if is_unbounded_below_lp_tolerance(cone, slopes, overlooked=bool(is_small)):
                values[i], local[i] = np.inf, np.nan

    def _has_preimage(self, point: Array) -> bool:
        """Whether some feasible y maps to the point."""
        program = self.feasible
        unit = self.scale.units()
        assert program is not None
        rows = self.matrix / unit[:, None]
        target = (point - self.center) / unit
        if np.abs(target).max() > 1 / RELATIVE and self.is_boxed:
            return False
        pinned = program.with_rows(rows, target, target)
        verdict = self._feasibility_by_newton(pinned) if rows.any(axis=1).all() else None
        if verdict is not None:
            return verdict
        if _has_point_by_qp(program.with_rows(rows, target + RELATIVE, target - RELATIVE)):
            return True
        return pinned.least_violation(slice(len(program.A), None))[0] <= RELATIVE

    def image(self, matrix: Array, shift: Array) -> Projection:
        center = matrix @ self.center
        mapped = matrix @ self.matrix
        if self.unbounded.any():
            rays = self.matrix[:, self.unbounded]
            mapped[:, self.unbounded] = product_without_roundoff(matrix, rays, RELATIVE)
        radius = np.minimum(np.abs(mapped).sum(axis=1), np.abs(matrix) @ self.scale.radius)
        size = np.abs(self.center) + self.scale.radius
        roundoff = mapped_roundoff(matrix, size, self.roundoff, np.abs(center) + radius)
        return self.with_data(center + shift, mapped, roundoff, radius).rescaled()

    def shifted(self, shift: Array, roundoff: Array | float = 0.0) -> Projection:
        roundoff = self.roundoff + roundoff + ONE_OPERATION * np.abs(shift)
        return self.with_data(
            self.center + shift, self.matrix, roundoff, self.scale.radius
        ).rescaled()

    def rescaled(self, normals: Array | None = None, distances: Array | None = None) -> Projection:
        """The same set, with its unbounded variables scaled to be about 1 near its vertices.

        A ray has no length of its own, so it takes one from the rest of the set, or from the rows
        `normals` that are about to cut the set at `distances` from its centre.
        """
        free, old = self.unbounded, self.program
        if not free.any():
            return self
        moves, roundoff = self.matrix[:, free], self.scale.roundoff
        sizes = without_roundoff(np.abs(self.matrix[:, ~free]).sum(axis=1), roundoff, 1 / DECISIVE)
        cuts = moves[:0]
        gaps = np.zeros(0)
        if normals is not None and distances is not None:
            cuts = product_without_roundoff(normals, moves, RELATIVE)
            # A ray must also make up for all that the bounded variables do to a cut.
            reach = np.abs(distances) + np.abs(normals @ self.matrix[:, ~free]).sum(axis=1)
            gaps = without_roundoff(reach, np.abs(normals) @ roundoff, 1 / DECISIVE)
        ends = np.abs([old.upper, old.lower])
        offsets = np.abs(old.A[:, ~free]).sum(axis=1) + ends.max(0, where=ends < np.inf, initial=0)
        factors = np.ones(old.size)
        # Scale each unbounded variable by the largest of four estimates: from the set's width, the
        # offsets of its own rows, the distances to the cuts, and the round-off.
        factors[free] = _lengths_of_rays(
            (moves, sizes, np.min),
            (old.A[:, free], offsets, median_low),
            (cuts, gaps, median_high),
            (moves, roundoff / RELATIVE, np.max),
        )
        A = old.A * factors
        before, after = (np.abs(rows).sum(axis=1) for rows in (old.A, A))
        shrink = np.divide(before, after, out=np.ones(len(A)), where=after > 0)
        box = old.floor / factors, old.ceiling / factors
        program = Program(A * shrink[:, None], old.upper * shrink, old.lower * shrink, *box)
        return Projection(
            self.center, self.matrix * factors, program, self.roundoff, unbounded=free
        )

    def restricted(
        self, A: Array, lower: Array, upper: Array, roundoff: Array | float = 0.0
    ) -> Projection:
        """The part of the set with lower <= A x <= upper, for rows that are known to `roundoff`."""
        shift = A @ self.center
        lower = lower - shift
        upper = upper - shift
        sized = self.rescaled(A, np.minimum(np.abs(lower), np.abs(upper)))
        unit = np.abs(A) @ (sized.scale.per_axis() + roundoff) / RELATIVE
        unit[unit == 0] = DECISIVE * RELATIVE  # a zero row holds or fails by its sign alone
        rows = A @ sized.matrix / unit[:, None]
        free = self.unbounded
        rows[:, free] = product_without_roundoff(A, sized.matrix[:, free], RELATIVE) / unit[:, None]
        lower = lower / unit
        upper = upper / unit
        if free.any():  # a ray takes its length from the offsets, so round-off must not be one
            blur = np.abs(A) @ (self.scale.roundoff + roundoff) / unit
            lower, upper = (np.where(np.abs(end) <= blur, 0.0, end) for end in (lower, upper))
        constant = (np.abs(rows).sum(axis=1) < RELATIVE / 10) & ~rows[:, free].any(axis=1)
        if (lower[constant] > RELATIVE).any() or (upper[constant] < -RELATIVE).any():
            return Projection.empty(self.dim)
        program = sized.program.with_rows(rows[~constant], upper[~constant], lower[~constant])
        return Projection(
            self.center, sized.matrix, program, self.roundoff, sized.scale, unbounded=free
        )

    @cached_property
    def source(self) -> Halfspaces:
        """The polyhedron of the y."""
        assert self.feasible is not None
        A, b = self.feasible.one_sided()
        A, lengths = unit_rows(A)
        return Halfspaces(A, b / lengths, roundoff=np.full(A.shape[1], 10 * SOLVER))

    def require_few_vertices(self) -> None:
        """Refuse to list too many vertices. It takes at most one LP to tell."""
        if self.vertex_estimate() > limits.limit("vertices") and not self.is_empty:
            limits.require(
                "vertices",
                self.vertex_estimate(),
                f"Listing the vertices of an implicit set in {self.dim} dimensions",
                limits.WITHOUT_LISTING,
            )

    @cached_property
    def points(self) -> Points:
        if self.is_empty:
            return Points(np.zeros((0, self.dim)))
        self.require_few_vertices()
        roundoff = self.scale.roundoff + NEGLIGIBLE * self.scale.radius
        if not self.program.size:
            return Points(self.center[None], roundoff=roundoff)
        listed = listed_image(self, roundoff)
        if listed is not None:
            return listed
        if self.traced_estimate() is not None:
            if not self.is_bounded:
                return self._trace_unbounded(roundoff)
            return Points(trace_outline(self)[0], roundoff=roundoff).points
        source = _vertices_of_variables(self.source)
        image = Points(source.V, source.rays).image(self.matrix, self.center)
        return Points(image.V, image.rays, roundoff).points

    def _rays(self) -> Array:
        """The vertices of the recession cone within a box: the program with its offsets at zero."""
        program = self.program
        units = self.scale.units()
        ones = np.ones(self.dim)
        ends = (program.upper, program.lower, program.floor, program.ceiling)
        upper, lower, floor, ceiling = (np.where(np.isfinite(end), 0.0, end) for end in ends)
        # x gets variables of its own, so that no round-off in a cost can find a ray of y.
        links = np.hstack([self.matrix / units[:, None], -np.eye(self.dim)])
        rows = np.hstack([program.A, np.zeros((len(program.A), self.dim))])
        cone = Program(rows, upper, lower, np.append(floor, -ones), np.append(ceiling, ones))
        capped = Projection(
            0 * ones,
            np.eye(self.dim, cone.size, program.size),
            cone.with_rows(links, 0 * ones, 0 * ones),
            known_scale=Scale.of(0 * ones, ones, 10 * SOLVER),
            unbounded=np.zeros(cone.size, dtype=bool),
        )
        vertices = trace_outline(capped)[0]
        vertices[np.abs(vertices) < RELATIVE] = 0.0
        return vertices[np.abs(vertices).max(axis=1) > 0.5] * units

    def _trace_unbounded(self, roundoff: Array) -> Points:
        """Start from one point and all rays, and push each facet out until none moves."""
        start = self.maximize(np.zeros((1, self.dim)))[1]
        found = Points(start, self._rays(), roundoff)
        for _ in range(limits.limit("iterations")):
            A, b = found.halfspaces.inequalities
            reach, vertices = self.maximize(A)
            beyond = reach - b > self.scale.along(A) + np.abs(A) @ roundoff
            if not beyond.any():
                return found.points
            if np.isinf(reach).any():
                break
            found = Points(
                np.vstack([found.points.V, vertices[beyond]]), found.points.rays, roundoff
            )
        raise SolverError(
            "The vertices of this unbounded set were not found: bound it first, with "
            "S & Polytope.box(lower, upper)."
        )

    @property
    def halfspaces(self) -> Halfspaces:
        return self.listed or self.points.halfspaces

    @property
    def projection(self) -> Projection:
        return self

    @cached_property
    def _counts(self) -> tuple[int, int]:
        """The number of facet directions and of free variables of the y."""
        program = self.program
        equal = int((program.lower == program.upper).sum())
        bounded = int((np.isfinite(program.floor) | np.isfinite(program.ceiling)).sum())
        return len(program.A) - equal + bounded, max(program.size - equal, 1)

    def traced_estimate(self) -> int | None:
        """The vertices to expect from tracing; None if all variables must be enumerated."""
        directions, free = self._counts
        if min(self.dim, free) > _MOST_TRACED_DIMENSIONS:
            return None
        # A free or boxed variable multiplies the vertices, as a zonotope's generator does. A row,
        # or the weight of a point, mostly just adds a few.
        rank = min(self.dim, free)
        size = int((self.program.floor != 0).sum())
        summands = min(directions, size + math.isqrt(directions))
        cuts = limits.hull_size(directions - summands, rank)
        return limits.zonotope_size(summands, rank) + cuts

    def vertex_estimate(self) -> int:
        if "points" in self.__dict__:
            return len(self.points.V)
        directions, free = self._counts
        source = max(1, limits.hull_size(2 * directions, free))
        return min(self.traced_estimate() or source, source)

    def facet_estimate(self) -> int:
        if self.listed is not None:
            return len(self.listed.b)
        if "points" in self.__dict__:
            return self.points.facet_estimate()
        return limits.hull_size(self.vertex_estimate(), min(self.dim, self._counts[1]))

    def fingerprint(self) -> Hashable:
        return fingerprint_of(id(self.program), self.center, self.matrix, self.roundoff)

    def describe(self) -> str:
        return f"implicit in {self.program.size} variables"

    def _guess_nearest(self, point: Array) -> Array:
        assert self.feasible is not None
        if self.program.size > MOST_QP_VARIABLES:
            return super()._guess_nearest(point)
        size = float(np.abs(self.matrix).max(initial=0.0)) or 1.0
        matrix = self.matrix / size
        target = (point - self.center) / size
        local = self.feasible.minimize(matrix.T @ matrix, -target @ matrix)
        return super()._guess_nearest(point) if local is None else self.center + self.matrix @ local


def _vertices_of_variables(source: Halfspaces) -> Points:
    assert source.interior is not None
    frame, polar, _ = source.interior
    if frame.local_roundoff <= RELATIVE or not source.is_bounded:
        return source.points
    # Beside a thin side, the solver's accuracy is coarse. A hull must not merge all facets by that.
    rounded = Halfspaces(polar, np.ones(len(polar)), roundoff=np.full(frame.rank, 10 * SOLVER))
    return Points(frame.to_world(rounded.points.V))


def _has_point_by_qp(program: Program) -> bool:
    """Whether a quick QP finds a feasible point. False leaves the question open."""
    return program.size <= MOST_QP_VARIABLES and program.minimize() is not None


def _lengths_of_rays(*estimates: tuple[Array, Array, Callable[[Array], float]]) -> Array:
    """A factor for each column, from estimates (rows, sizes, pick) that rows @ factors ≈ sizes.

    All rows together give the proportions. Each estimate then picks one of the lengths that its
    rows imply, and the largest is used.
    """
    rows = np.vstack([estimate[0] for estimate in estimates])
    factors = 1 / column_sizes(rows)
    for group in linked_columns(rows):
        length = 0.0
        for slopes, sizes, pick in estimates:
            moved = np.abs(slopes[:, group]) @ factors[group]
            if (asks := (moved > 0) & (sizes > 0)).any():
                length = max(length, pick(sizes[asks] / moved[asks]))
        factors[group] *= length or 1 / factors[group].max()
    return factors


def require_room(
    rows: int,
    columns: int,
    work: str = "Writing out this implicit set",
    cheaper: str = limits.ENCLOSE_OPERANDS,
) -> None:
    """Refuse a program of this size if it is too large, given that solvers make several copies."""
    check_budget()
    limits.require("entries", 10 * rows * columns, work, cheaper)


def side_by_side(parts: Sequence[Projection]) -> tuple[Program, Mask]:
    """The constraints on all the parts' variables together, and which of those are unbounded."""
    ends = (
        np.concatenate([getattr(part.program, name) for part in parts])
        for name in ("upper", "lower", "floor", "ceiling")
    )
    rows, columns = (sum(part.program.A.shape[axis] for part in parts) for axis in (0, 1))
    require_room(rows, columns)
    program = Program(block_diagonal([part.program.A for part in parts]), *ends)
    return program, np.concatenate([part.unbounded for part in parts])


def implicit_sum(parts: Sequence[Projection]) -> Projection:
    """The Minkowski sum."""
    centers = np.array([part.center for part in parts])
    roundoff = sum(part.roundoff for part in parts) + ONE_OPERATION * np.abs(centers).sum(axis=0)
    radius = np.sum([part.scale.radius for part in parts], axis=0)
    matrix = np.hstack([part.matrix for part in parts])
    program, unbounded = side_by_side(parts)
    center = centers.sum(axis=0)
    scale = Scale.of(center, radius, roundoff)
    return Projection(center, matrix, program, roundoff, scale, unbounded=unbounded).rescaled()


def implicit_hull(parts: Sequence[Projection]) -> Projection:
    """The closed hull of non-empty sets (Balas, 1979).

    Each part's variables lie in its own polyhedron, shrunk by a weight. The weights add up to 1, so
    the last one is 1 less the others and needs no variable.
    """
    rows = [_of_size_one(*(part.feasible or part.program).one_sided()) for part in parts]
    count = len(parts) - 1
    last = parts[-1]
    require_room(sum(len(b) for _, b in rows), sum(part.program.size for part in parts) + count)
    box, unbounded = side_by_side(parts)
    shrinking = np.vstack(
        [block_diagonal([-b[:, None] for _, b in rows[:-1]]), np.outer(rows[-1][1], np.ones(count))]
    )
    program = Program(
        np.hstack([block_diagonal([A for A, _ in rows]), shrinking]),
        np.concatenate([np.zeros(len(shrinking) - len(rows[-1][1])), rows[-1][1]]),
        floor=np.append(np.minimum(box.floor, 0.0), np.zeros(count)),
        ceiling=np.append(np.maximum(box.ceiling, 0.0), np.ones(count)),
    )
    if count > 1:
        weights = np.append(np.zeros(box.size), np.ones(count))
        program = program.with_rows(weights[None], np.ones(1))
    shifts = [part.center - last.center for part in parts[:-1]]
    matrix = np.column_stack([*(part.matrix for part in parts), *shifts])
    roundoff = np.max([part.roundoff for part in parts], axis=0)
    unbounded = np.append(unbounded, np.zeros(count, dtype=bool))
    return Projection(last.center, matrix, program, roundoff, unbounded=unbounded).rescaled()


def _of_size_one(A: Array, b: Array) -> tuple[Array, Array]:
    """The same rows with no offset above 1, since the offsets become entries of the hull's rows."""
    sizes = np.maximum(np.abs(b), 1.0)
    return A / sizes[:, None], b / sizes


# Listing a projection without tracing: which of the `projection_methods` is tried when

# Tracing one vertex takes about as long as listing this many of the estimated vertices of the y.
_LISTED_PER_TRACED, _LISTED_PER_TRACED_IN_PLANE = 150, 15
# The steps between have ever more facets, so no more variables than this are eliminated.
_MOST_ELIMINATED = 2
# Hardly a shadow has fewer facets than this, so a shorter try at tracing is not worth its start.
_FEWEST_TRACED = 20


def is_quick_to_list(form: Form) -> bool:
    """Whether all the vertices of a set surely come sooner than tracing would find them."""
    return isinstance(form, Points) or (isinstance(form, Projection) and _has_few_vertices(form))


def first_coordinates(form: Form, dim: int) -> Form:
    """The projection onto the first `dim` axes, for a caller that goes on to its facets."""
    # For two states and one input, eliminating at once saves a third of a controller's design.
    if isinstance(form, Halfspaces) and (form.dim, dim) == (3, 2) and _is_solid(form):
        assert form.interior is not None
        inner, polar, _ = form.interior
        split = _split(inner.origin[:2], inner.basis[:2], inner.roundoff[:2], inner.units[:2])
        if split is not None:
            frame, axes = split
            with suppress(SolverError):
                found = eliminate(polar @ axes.T, 2, frame.local_roundoff)
                return _placed(frame, *found, frame.roundoff)
    return form.image(np.eye(dim, form.dim), np.zeros(dim))


def listed_image(form: Projection, roundoff: Array) -> Points | None:
    """The vertices of a non-empty set, which carry `roundoff`; None if no method here suits."""
    if not _may_be_solid(form):
        return None
    if form.program.size - form.dim > _MOST_ELIMINATED or not _has_few_vertices(form):
        walked = _walked(form, roundoff)
        if walked is not None or not _has_few_vertices(form):
            return walked
        if (traced := _briefly_traced(form, roundoff)) is not None:
            return traced
    try:
        return _from_source(form, roundoff)
    except SolverError:  # tracing never sees the nearly degenerate faces that the map hides
        return None


def _from_source(form: Projection, roundoff: Array) -> Points:
    """By elimination if few variables must go, and else from the images of all vertices."""
    assert form.source.interior is not None
    inner, polar, _ = form.source.interior
    center = form.center + form.matrix @ inner.origin
    matrix = form.matrix @ inner.basis
    split = _split(center, matrix, form.scale.roundoff, form.scale.units())
    if split is not None and 0 < inner.rank - form.dim <= _MOST_ELIMINATED:
        frame, axes = split
        return _placed(frame, *eliminate(polar @ axes.T, form.dim, frame.local_roundoff), roundoff)
    _, normals, offsets = convex_hull(polar, persist=False)
    return Points(center + normals / offsets[:, None] @ matrix.T, roundoff=roundoff).points


def _may_be_solid(form: Projection) -> bool:
    """Whether the y are bounded and meet no stated equality, and the set is more than a segment."""
    program = form.program
    is_pinned = (program.low == program.high).any()
    return min(form.dim, program.size) > 1 and not is_pinned and not form.unbounded.any()


def _has_few_vertices(form: Projection) -> bool:
    """Whether the y fill a solid polytope, with so few vertices that tracing would be slower."""
    traced = form.traced_estimate()
    if traced is None or not _may_be_solid(form):
        return False
    most = traced * (_LISTED_PER_TRACED if form.dim > 2 else _LISTED_PER_TRACED_IN_PLANE)
    if _source_estimate(form) > min(most, limits.limit("vertices")) or form.is_empty:
        return False
    return _is_solid(form.source)


def _is_solid(rows: Halfspaces) -> bool:
    return not rows.is_empty and rows.is_bounded and rows.frame.is_full


def _source_estimate(form: Projection) -> int:
    """The most vertices that the polytope of the y can have."""
    program = form.program
    rows = int((program.high < INFINITE).sum() + (program.low > -INFINITE).sum())
    return limits.hull_size(rows, program.size)


def _walked(form: Projection, roundoff: Array) -> Points | None:
    assert form.feasible is not None
    if not is_walkable(form.program.size, form.dim):
        return None
    split = _split(form.center, form.matrix, form.scale.roundoff, form.scale.units())
    if split is None:
        return None
    frame, axes = split
    found = walk_silhouette(form.feasible, axes[: form.dim], frame.local_roundoff)
    return found and _placed(frame, *found, roundoff)


def _briefly_traced(form: Projection, roundoff: Array) -> Points | None:
    """The vertices, if tracing finds all in the time that listing those of the y would take.

    A polytope on which the walk gives up, such as a cut box, often has a very simple shadow.
    """
    most = _source_estimate(form) // _LISTED_PER_TRACED
    if most < _FEWEST_TRACED:
        return None
    vertices, is_whole = trace_outline(form, most_facets=most)
    return Points(vertices, roundoff=roundoff).points if is_whole else None


def _split(
    center: Array, matrix: Array, roundoff: Array, units: Array
) -> tuple[Frame, Array] | None:
    """Orthonormal axes of y, of which the map drops the last ones, and the frame of the others.

    None means that the image is flat, or nearly so.
    """
    _, spread, axes = np.linalg.svd(matrix / units[:, None])
    if spread[-1] <= DECISIVE:
        return None
    return Frame(center, matrix @ axes[: len(center)].T, roundoff, units), axes


def _placed(
    frame: Frame, vertices: Array, normals: Array, offsets: Array, roundoff: Array
) -> Points:
    """The polytope that has these vertices and facets in `frame`."""
    image = Points(frame.to_world(vertices), roundoff=roundoff, extreme=True)
    A, lengths = frame.normals_to_world(normals)
    image.halfspaces = Halfspaces.facets_of(image, A, offsets / lengths + A @ frame.origin, A[:0])
    return image
