"""Constraints that must hold for every model, and the polyhedron that they cut out.

The models are never enumerated. A point is tested against its own worst model, which then gives
one more row, so only the rows that matter are ever built.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..errors import LimitError
from ..matrix_sets import MatrixSet, matrix_form_of
from ..numerics.arrays import Array, Indices, Mask, row_norms, unit_rows
from ..numerics.cutting_planes import Rows, cutting_planes
from ..numerics.lp import Program
from ..numerics.simplex import Simplex, Vertices
from ..numerics.tolerance import NEGLIGIBLE, RELATIVE, ROUNDOFF
from ..numerics.zeros import moved_offsets, product_without_roundoff
from ..runtime import limits
from ..runtime.budget import budget
from ..sets.forms import Form, Halfspaces, Image, Points, Projection
from ..sets.forms.projection_methods import trace_outline

_MOST_REMEMBERED = 1000  # vertices, as starts for later LPs


class RobustRows:
    """H M (lift y + shift) <= b for every M in `models`.

    With y = (x, u), these are the middle rows of the paper's equation (29), for all models at once.
    """

    def __init__(self, models: MatrixSet, H: Array, b: Array, lift: Array, shift: Array) -> None:
        self.models, self.H, self.b, self.lift, self.shift = models, H, b, lift, shift
        self.model_form = matrix_form_of(models)

    def with_offsets(self, b: Array) -> RobustRows:
        return RobustRows(self.models, self.H, b, self.lift, self.shift)

    def nominal(self) -> tuple[Array, Array]:
        """The rows A y <= b of the central model."""
        rows = product_without_roundoff(self.H, self.model_form.center, NEGLIGIBLE)
        return self._in_y(rows, self.b)

    def _in_y(self, rows: Array, b: Array) -> tuple[Array, Array]:
        A = product_without_roundoff(rows, self.lift, NEGLIGIBLE)
        return A, moved_offsets(rows, b, -self.shift)

    def cuts(
        self, Y: Array, allowed: Array, *, rays: bool = False
    ) -> tuple[Array, Array, Indices, Indices]:
        """Rows A y <= b that points (or rays) Y break by more than `allowed`, one value a row of
        H. Also returns, for each cut, the index of its point and of its row of H."""
        Z = Y @ self.lift.T + (0.0 if rays else self.shift)
        limit = allowed + (0.0 if rays else self.b)
        excess = self.model_form.product_bound(self.H, Z) - limit
        point, row = np.nonzero(excess > 0)
        if not len(point):
            return Y[:0], np.zeros(0), point, row
        if not self.model_form.product_bound_is_exact:
            worst, point, row = self._first_broken(Z, limit, excess)
            return *self._in_y(worst, self.b[row]), point, row
        if len(point) > 10:
            # The three worst rows of each point are enough.
            third = -min(3, len(self.H))
            kept = excess[point, row] >= np.partition(excess, third, axis=1)[point, third]
            point, row = point[kept], row[kept]
        worst = self.model_form.worst_rows(self.H[row], Z[point])
        broken = np.einsum("ij,ij->i", worst, Z[point]) > limit[row]
        return *self._in_y(worst[broken], self.b[row[broken]]), point[broken], row[broken]

    def _first_broken(
        self, Z: Array, limit: Array, excess: Array
    ) -> tuple[Array, Indices, Indices]:
        """Broken rows h'M, with their points and rows of H, where `excess` is only a bound.

        Each worst model then takes an LP. So the rows of a point are tried one after another, the
        most doubtful first, until one is broken or none is left in doubt. The model error along h
        is sublinear in h, so its value along a row g bounds it along the others: it is at most
        λ times that value, plus the error of a box along what is left, h - λ g.
        """
        models, axes = self.model_form, np.eye(self.H.shape[1])
        following = Z @ models.center.T
        slack = limit - following @ self.H.T
        error = excess + slack
        up = models.product_bound(axes, Z) - following
        down = models.product_bound(-axes, Z) + following
        found, point = [], np.flatnonzero((excess > 0).any(axis=1))
        while len(point):
            doubt = 1 - slack[point] / np.where(error[point] > 0, error[point], np.inf)
            row = np.where(error[point] > slack[point], doubt, -np.inf).argmax(axis=1)
            worst = models.worst_rows(self.H[row], Z[point])
            overshoot = np.einsum("ij,ij->i", worst, Z[point]) - limit[row]
            broken = overshoot > 0
            found.append((worst[broken], point[broken], row[broken]))
            for k, i, past in zip(point[~broken], row[~broken], overshoot[~broken], strict=True):
                weighted = self.H[i] * (up[k] + down[k]) ** 2
                share = np.maximum(self.H @ weighted, 0.0) / (self.H[i] @ weighted or np.inf)
                rest = self.H - np.outer(share, self.H[i])
                of_rest = np.maximum(rest * up[k], -rest * down[k]).sum(axis=1)
                error[k] = np.minimum(error[k], share * (past + slack[k, i]) + of_rest)
                error[k, i] = -np.inf
            point = point[~broken & (error[point] > slack[point]).any(axis=1)]
        worst, point, row = map(np.concatenate, zip(*found, strict=True))
        return worst, point, row


class RobustSet(Form):
    """The points of `base` that meet `rows` for every model.

    With the base X × U, this is the augmented ROSC set of the paper's equation (28).
    """

    def __init__(self, base: Halfspaces, rows: RobustRows) -> None:
        self.dim, self.base, self.rows, self.roundoff = base.dim, base, rows, base.roundoff
        self._outer = base.with_rows(*rows.nominal())
        self._known: tuple[Rows, Vertices] | None = None
        """The rows that earlier LPs needed, and the latest of the vertices that they found."""

    @cached_property
    def _tolerance(self) -> Array:
        """For each robust row, the excess that counts as none."""
        A, b = self.rows.nominal()
        spread = np.abs(self.rows.H) @ np.abs(self.rows.model_form.center) @ np.abs(self.rows.lift)
        frame = self._outer.frame
        roundoff = ROUNDOFF * np.abs(self.rows.b) + spread @ frame.roundoff
        # The second term covers rows that vanish for the central model alone.
        size = row_norms(A @ frame.basis) + np.abs(b - A @ frame.origin)
        return RELATIVE / 10 * size + roundoff

    @property
    def _by_cuts(self) -> bool:
        """Whether LPs with cuts apply; they cannot follow a ray."""
        return "halfspaces" not in self.__dict__ and self._outer.is_bounded

    def maximize(self, directions: Array) -> tuple[Array, Array]:
        if self._outer.is_empty or not self._by_cuts:
            return self.halfspaces.maximize(directions)
        assert self._outer.interior is not None
        frame, polar, _ = self._outer.interior
        costs, vertices = directions @ frame.basis, np.empty(directions.shape)
        simplex, unsettled = Simplex(costs), np.arange(len(directions))

        # The rows of earlier calls stay out of the loop, which would compare every cut with them.
        known, earlier = self._known or ((polar, np.ones(len(polar))), None)
        if earlier is not None and len(earlier.points):
            simplex.climb_from(earlier, *known)
        points, is_vertex = np.empty(costs.shape), np.zeros(len(costs), dtype=bool)

        def solve(cuts: Rows) -> Rows | None:
            rows = tuple(map(np.concatenate, zip(known, cuts, strict=True))) if cuts else known
            local, proven = simplex.solve(rows[0], rows[1], unsettled)
            for i in np.flatnonzero(~proven).tolist():
                value, local[i], _ = Program(*rows).maximize(costs[unsettled[i]])
                if value == -np.inf:
                    return None
            points[unsettled], is_vertex[unsettled] = local, proven
            vertices[unsettled] = frame.to_world(local)
            return rows

        def violated(_: Rows) -> Rows:
            nonlocal unsettled
            A, b, point, _row = self.rows.cuts(vertices[unsettled], self._tolerance)
            unsettled = unsettled[np.unique(point)]
            local, lengths = unit_rows(A @ frame.basis)
            # Rounding makes the cuts of one model identical, whichever point gave them.
            return local.round(14) + 0.0, ((b - A @ frame.origin) / lengths).round(14)

        # A cut that is there already was met as closely as the LP can, which has been checked.
        needed = cutting_planes(solve, violated, on_repeat="accept")
        if needed is None:
            return np.full(len(directions), -np.inf), np.full(directions.shape, np.nan)
        found = Vertices(points[is_vertex], simplex.bases[is_vertex])
        if earlier is not None:
            pairs = zip(found, earlier, strict=True)
            found = Vertices(*(np.concatenate(pair)[:_MOST_REMEMBERED] for pair in pairs))
        self._known = needed, found
        return np.einsum("ij,ij->i", directions, vertices), vertices

    def contains(self, points: Array) -> Mask:
        inside = self._outer.contains(points)
        if inside.any():
            candidates = np.flatnonzero(inside)
            inside[candidates[self.rows.cuts(points[inside], 10 * self._tolerance)[2]]] = False
        return inside

    def image(self, matrix: Array, shift: Array) -> Form:
        if self._by_cuts and len(matrix) < self.dim:
            return RobustShadow(self, matrix, shift)
        return self.halfspaces.image(matrix, shift)

    @cached_property
    def is_empty(self) -> bool:
        return bool(self.maximize(np.zeros((1, self.dim)))[0][0] == -np.inf)

    @property
    def is_bounded(self) -> bool:
        return self._outer.is_bounded or self.halfspaces.is_bounded

    @cached_property
    def halfspaces(self) -> Halfspaces:
        """Cut until every vertex and ray holds for every model."""
        first, work = self._outer, "Listing the facets of this robust set"
        cheaper = "use support(), contains() or a projection, which need none"

        def solve(rows: Rows) -> Halfspaces | None:
            A, b = rows
            if A is not first.A:
                # Each facet is checked against the models many times.
                limits.require("facets", 10 * len(b), work, cheaper)
                if not self.rows.model_form.is_polytope and len(b) > limits.limit("iterate_facets"):
                    raise _curved()
            outer = first if A is first.A else Halfspaces(A, b, first.Ae, first.be, self.roundoff)
            return None if outer.is_empty else outer

        def violated(outer: Halfspaces) -> Rows:
            vertices = outer.points
            A, b, *_ = self.rows.cuts(vertices.V, self._tolerance)
            for ray in vertices.rays:
                gains = np.abs(self.rows.model_form.bounds).max(axis=0) @ np.abs(self.rows.lift)
                allowed = RELATIVE * np.abs(self.rows.H) @ gains @ np.abs(ray)
                more_A, more_b, *_ = self.rows.cuts(ray[None], allowed, rays=True)
                A, b = np.vstack([A, more_A]), np.append(b, more_b)
            return A, b

        def facets(outer: Halfspaces, rows: Rows) -> Rows:
            return (outer.minimal.A, outer.minimal.b) if outer.frame.is_full else rows

        with budget(work, cheaper):
            found = cutting_planes(solve, violated, (first.A, first.b), prune=facets)
        if found is None:
            return Halfspaces.empty(self.dim)
        found.minimal.points = found.points
        return found.minimal

    @property
    def points(self) -> Points:
        return self.halfspaces.points

    @property
    def projection(self) -> Projection:
        return self.halfspaces.projection

    def vertex_estimate(self) -> int:
        return limits.hull_size(self.facet_estimate(), self.dim)

    def facet_estimate(self) -> int:
        if "halfspaces" in self.__dict__:
            return len(self.halfspaces.b)
        return int(len(self.base.b) + len(self.rows.b) * 3 ** (self.dim - 1))

    def describe(self) -> str:
        return f"inequalities={len(self.base.b)}, and {len(self.rows.b)} for every model"


class RobustShadow(Image):
    """The image of a bounded `RobustSet` in fewer dimensions, such as a ROSC set."""

    source: RobustSet

    def contains(self, points: Array) -> Mask:
        is_quick_to_list = self.dim <= 2 and self.source.rows.model_form.is_polytope
        if is_quick_to_list or "points" in self.__dict__ or self.is_empty:
            return super().contains(points)
        # A point is inside if some point of the source lands on it, within the tolerance.
        matrix, shift = self.matrix, self.shift
        base, rows = self.source.base, self.source.rows
        # That of the central model's set will do, since its own bounds would take far longer.
        tolerance = np.tile(np.abs(matrix) @ self.source._outer.scale.per_axis(), 2)
        A = np.vstack([matrix, -matrix])
        offsets = np.hstack([points - shift, shift - points]) + tolerance
        return np.array([not RobustSet(base.with_rows(A, b), rows).is_empty for b in offsets], bool)

    @cached_property
    def points(self) -> Points:
        cheaper = "use support(), contains() or a 2-D projection, which need none"
        with budget("Listing the vertices of this robust set", cheaper):
            if self.source.rows.model_form.is_polytope or self.is_empty:
                return super().points
            vertices, is_exact = trace_outline(self, most_facets=limits.limit("iterate_facets"))
        if not is_exact:
            raise _curved()
        return Points(vertices).points


def _curved() -> LimitError:
    return LimitError(
        f"This robust set has more than the limit of {limits.limit('iterate_facets'):,} facets, "
        "and is curved if the model set is. Use support(), contains() or plot(), which need none. "
        "For a polytope inside it, build the system on MatZonotope.box(*models.bounds()). If the "
        "model set is a polytope, raise setreach.limits(iterate_facets=...)."
    )
