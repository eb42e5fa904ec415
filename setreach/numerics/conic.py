"""Convex quadratic constraints, and the largest and smallest ellipsoids that fit a set.

Both fits maximise the determinant of a matrix (Boyd and Vandenberghe, 2004). A triangular matrix
describes every ellipsoid, and its determinant is the product of its diagonal, so cvxopt's
conic solver takes the problem as it is. Where that would be slow, reweighted least squares gives an
ellipsoid that is close to the best one. Either way the answer is then scaled until it fits exactly.

Callers scale their problems to size 1, so the tolerances here are absolute. An ellipsoid is the
pair (center, root), for the points center + root z with |z| <= 1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from ..errors import SolverError
from ..runtime.budget import check_budget, checked
from .arrays import Array, Indices, chunks, row_norms, unit_rows
from .cutting_planes import Rows, cutting_planes
from .linalg import svd
from .tolerance import (
    BARRIER_ACCEPTED,
    DECISIVE,
    NEGLIGIBLE,
    ONE_OPERATION,
    RELATIVE,
    SMALLEST_SQUARABLE,
)

# The cost's weight against the barrier grows by this factor whenever a point is central.
_BARRIER_GROWTH = 8.0
_SHARES_OF_ROOM = np.array([0.3, 0.5, 0.7, 1 - 1 / _BARRIER_GROWTH, 0.99])
_MOST_NEWTON_STEPS = 400
Oval: TypeAlias = tuple[Array, Array]
# Up to this many operations for one step of the conic solver, a problem is solved exactly.
_AFFORDABLE = 4 * 10**8
# Each semidefinite block also costs factorisations of its own, and many blocks take many rounds.
_MOST_BLOCK_ENTRIES = 2_500
_REWEIGHTINGS = 100


def shortened(numerators: Array, poles: Array) -> Array:
    """numerators / (poles + δ), with the least δ >= 0 that makes it no longer than 1.

    This is the secular equation of trust regions. From the left, Newton's method on the reciprocal
    of the length climbs to its root without overshooting (Moré and Sorensen, 1983).
    """
    shift = max(float((np.abs(numerators) - poles).max(initial=0.0)), SMALLEST_SQUARABLE)
    for _ in range(_MOST_NEWTON_STEPS):
        point: Array = numerators / (poles + shift)
        length = float(np.linalg.norm(point))
        if length <= 1 + ONE_OPERATION:
            break
        shift += (length - 1) * length**2 / float(point**2 @ (1 / (poles + shift)))
    return point / max(length, 1.0)


def highest_on_ball(root: Array, slope: Array) -> Array:
    """The unit vector z that maximises |root z|² + slope . z."""
    if not len(slope):
        return slope
    values, axes = np.linalg.eigh(root.T @ root)
    size = values[-1] + np.abs(slope).max() or 1.0
    local = shortened(slope @ axes / (2 * size), (values[-1] - values) / size)
    # Whatever length is left over goes along the longest axis.
    local[-1] = np.copysign(np.sqrt(max(1 - float(local[:-1] @ local[:-1]), 0.0)), local[-1])
    return axes @ local


def farthest_point(center: Array, root: Array) -> Array:
    """The point of the ellipsoid center + root z, |z| <= 1, that is farthest from the origin."""
    return center + root @ highest_on_ball(root, 2 * center @ root)


class Quadrics(NamedTuple):
    """The constraints slopes[i] . y + |roots[i] y|² <= 1. Those past the last root are linear."""

    slopes: Array
    roots: Array

    @classmethod
    def linear(cls, rows: Array) -> Quadrics:
        return cls(rows, np.zeros((0, 0, rows.shape[1])))

    def picked(self, chosen: Indices) -> Quadrics:
        chosen = np.sort(chosen)
        return Quadrics(self.slopes[chosen], self.roots[chosen[chosen < len(self.roots)]])

    def _squares(self, points: Array) -> Array:
        squares = np.zeros((len(points), len(self.slopes)))
        squares[:, : len(self.roots)] = ((self.roots @ points.T) ** 2).sum(axis=1).T
        return squares

    def values(self, points: Array) -> Array:
        """The left sides, with one row for each point."""
        return points @ self.slopes.T + self._squares(points)

    def about(self, origin: Array, basis: Array) -> Quadrics:
        """The same constraints on z, for y = origin + basis z. The origin is strictly inside."""
        count = len(self.roots)
        slack = 1 - self.values(origin[None])[0]
        slopes = self.slopes.copy()
        slopes[:count] += 2 * np.einsum("ik,ikj->ij", self.roots @ origin, self.roots)
        roots = self.roots @ basis / np.sqrt(slack[:count, None, None])
        return Quadrics(slopes @ basis / slack[:, None], roots)

    def on_unit_ball(self) -> Array:
        """The largest value of each left side over the unit ball."""
        values: Array = np.linalg.norm(self.slopes, axis=1)
        for i, root in enumerate(self.roots):
            point = highest_on_ball(root, self.slopes[i])
            values[i] = self.slopes[i] @ point + ((root @ point) ** 2).sum()
        return values

    def analytic_center(self) -> tuple[Array, Array]:
        """A central point of a bounded set, and the axes of an ellipsoid about it that fits."""
        path = _CentralPath(self, np.zeros((1, self.slopes.shape[1])))
        for _ in range(_MOST_NEWTON_STEPS):
            if path.step(np.zeros(1, dtype=np.intp))[0] < DECISIVE:
                break
        return path.points[0], path.axes[0]

    def maximize(self, costs: Array) -> tuple[Array, Array]:
        """For each row, an upper bound on cost . y, and a point inside that all but attains it.

        All rows follow their central paths together, which is about 25 times quicker than one call
        of cvxopt each. The set must be bounded.
        """
        units, lengths = unit_rows(costs)
        parts = chunks(len(costs), 10 * self.slopes.size)
        found = [_CentralPath(self, units[part]).follow() for part in parts]
        return np.concatenate([f[0] for f in found]) * lengths, np.vstack([f[1] for f in found])


class _CentralPath:
    """For each cost, Newton's method on weight cost . y + Σ log slack, as the weight grows."""

    def __init__(self, constraints: Quadrics, costs: Array) -> None:
        self.constraints = constraints
        self.costs = costs
        self.weights = np.ones(len(costs))
        self.points = np.zeros(costs.shape)
        self.axes = np.tile(np.eye(costs.shape[1]), (len(costs), 1, 1))
        """Coordinates in which the last Hessian was the identity. They keep the next one sound."""
        self._curvatures = 2 * constraints.roots.transpose(0, 2, 1) @ constraints.roots

    def follow(self) -> tuple[Array, Array]:
        count = len(self.constraints.slopes)
        bounds = np.where(self.costs.any(axis=1), np.inf, 0.0)
        active = np.flatnonzero(bounds)
        for _ in range(_MOST_NEWTON_STEPS):
            if not len(active):
                break
            values = np.einsum("ij,ij->i", self.costs, self.points)
            central = active[self.step(active) < 0.4]
            # This close to the path, the duality gap is below 2 count / weight (Nesterov, 2004).
            bounds[central] = values[central] + 2 * count / self.weights[central]
            sharpest = min(2 * count / (RELATIVE / 10), 10 / NEGLIGIBLE)
            last = sharpest / np.maximum(values[central], RELATIVE)
            active = np.setdiff1d(active, central[self.weights[central] >= last / 2])
            self.weights[central] = np.minimum(_BARRIER_GROWTH * self.weights[central], last)
        values = np.einsum("ij,ij->i", self.costs, self.points)
        if (bounds - values > DECISIVE * np.abs(values)).any():
            raise SolverError(
                "The support of this curved set was not found to full accuracy: replace its "
                "operands by their inner_polytope() or outer_polytope()."
            )
        return bounds, self.points

    def step(self, rows: Indices) -> Array:
        """Move these points, and return how far from the path they were, as Newton decrements."""
        check_budget()
        constraints = self.constraints
        points = self.points[rows]
        count = len(self._curvatures)
        slack = 1 - constraints.values(points)
        normals = np.tile(constraints.slopes, (len(rows), 1, 1))
        normals[:, :count] += (self._curvatures @ points.T).transpose(2, 0, 1)
        normals /= slack[:, :, None]
        axes = self.axes[rows]
        pull = self.weights[rows, None] * self.costs[rows]
        seen = normals @ axes
        bending = np.tensordot(1 / slack[:, :count], self._curvatures, 1)
        hessian = seen.transpose(0, 2, 1) @ seen + axes.transpose(0, 2, 1) @ bending @ axes
        self.axes[rows] = axes = axes @ np.linalg.inv(np.linalg.cholesky(hessian).swapaxes(1, 2))
        local = np.einsum("ij,ijk->ik", pull - normals.sum(axis=1), axes)
        moves = np.einsum("ijk,ik->ij", axes, local)
        decrements = np.linalg.norm(local, axis=1)
        # Along the move, each slack is multiplied by 1 - length linear - length² square.
        linear = np.einsum("imj,ij->im", normals, moves)
        square = constraints._squares(moves) / slack
        crowding = (linear + np.sqrt(linear**2 + 4 * square)).max(axis=1) / 2
        room = 1 / np.maximum(crowding, _SHARES_OF_ROOM[-1])
        lengths = np.vstack([np.outer(_SHARES_OF_ROOM, room), 1 / (1 + decrements)])[:, :, None]
        gains = np.log1p(-lengths * (linear + lengths * square)).sum(axis=2)
        gains += lengths[:, :, 0] * np.einsum("ij,ij->i", pull, moves)
        self.points[rows] += lengths[gains.argmax(axis=0), np.arange(len(rows))] * moves
        return decrements


class _ConicProblem:
    """Maximise det(matrix) under conic constraints.

    An expression is an array whose last axis holds a constant and then one factor a variable.
    """

    def __init__(self, dim: int, multipliers: int) -> None:
        rows, columns = np.tril_indices(dim)
        leaves = 1 << max(dim - 1, 1).bit_length()
        terms = np.eye(1 + len(rows) + dim + multipliers + leaves)
        self.one = terms[0]
        self._mean = terms[1]
        means, self.vector, entries, spare = np.split(
            terms[2:], np.cumsum([leaves - 1, dim, len(rows)])
        )
        self.matrix = np.zeros((dim, dim, len(terms)))
        self.matrix[rows, columns] = entries
        self._spare = iter(spare)
        self._cones: list[Array] = []
        self._blocks: list[Array] = []
        # A binary tree of the means of pairs, each a cone, bounds the diagonal's geometric mean.
        tree = [*means, *entries[rows == columns], *[self._mean] * (leaves - dim)]
        self.require_short(np.zeros((1, len(terms))), means[0] - self._mean)
        for i, mean in enumerate(means):
            left, right = tree[2 * i + 1 : 2 * i + 3]
            self.require_short(np.array([2 * mean, left - right]), left + right)

    def require_short(self, vector: Array, bound: Array) -> None:
        """|vector| <= bound."""
        self._cones.append(np.vstack([bound, vector]))

    def require_on_ball(self, level: Array, slope: Array, offset: Array, root: Array) -> None:
        """slope . z + |offset + root z|² <= level for all |z| <= 1, exactly, by the S-lemma."""
        multiplier = next(self._spare)
        outputs, inputs = root.shape[:2]
        block = np.zeros((1 + inputs + outputs, 1 + inputs + outputs, len(self.one)))
        block[1:, 0] = np.vstack([-slope / 2, offset])
        block[1 + inputs :, 1 : 1 + inputs] = root
        diagonal = [level - multiplier, *[multiplier] * inputs, *[self.one] * outputs]
        block[np.diag_indices(len(block))] = diagonal
        self._blocks.append(block)  # cvxopt reads the lower triangle, column by column

    def solve(self) -> tuple[Array, Array]:
        """The best vector and matrix."""
        from cvxopt import matrix, misc, solvers

        blocks = [block.swapaxes(0, 1).reshape(-1, len(self.one)) for block in self._blocks]
        rows = np.vstack([*self._cones, *blocks])
        sizes = {"l": 0, "q": list(map(len, self._cones)), "s": list(map(len, self._blocks))}
        G = matrix(-rows[:, 1:])
        h = matrix(rows[:, :1].copy())
        factor = misc.kkt_qr(G, sizes, matrix(0.0, (0, G.size[1])))

        def factor_in_time(scaling: Any) -> Any:
            check_budget()
            return factor(scaling)

        # Round-off can break the last steps of a fine solution, and then a coarser one has to do.
        for gap in (RELATIVE / 10, 10 * RELATIVE, DECISIVE):
            options = {"show_progress": False, "maxiters": 50, "abstol": 0.0, "reltol": gap}
            options["feastol"] = 100 * gap
            try:
                found = solvers.conelp(
                    matrix(-self._mean[1:]), G, h, sizes, kktsolver=factor_in_time, options=options
                )
            except (ArithmeticError, ValueError):
                continue
            if found["status"] == "optimal":
                values = np.append(1.0, np.array(found["x"]))
                return self.vector @ values, self.matrix @ values
        raise SolverError(
            "The optimisation of the ellipsoid did not converge: use inner_polytope() or "
            "outer_polytope() instead."
        )


def _is_affordable(dim: int, cones: int, blocks: int) -> bool:
    variables = dim * (dim + 5) // 2
    rows = min(cones, 3 * variables) * (dim + 1) + min(blocks, variables) * (2 * dim + 1) ** 2
    is_few = min(blocks, 3 * variables) * dim**2 <= _MOST_BLOCK_ENTRIES
    return is_few and rows * variables**2 <= _AFFORDABLE


def _by_active_set(
    solve: Callable[[Indices], Oval], usage: Callable[[Oval], Array], start: Indices, batch: int
) -> Oval:
    """Solve with the constraints `start`, and add those whose usage exceeds 1 until none does."""

    def violated(answer: Oval) -> Rows:
        excess = usage(answer) - 1
        worst = np.argsort(-excess)[:batch]
        return (worst[excess[worst] > BARRIER_ACCEPTED / 100],)

    found = cutting_planes(lambda rows: solve(rows[0]), violated, (start,), on_repeat="accept")
    assert found is not None
    return found


def _spread_out(directions: Array, count: int) -> Indices:
    """All rows if they are few, and else those that reach furthest along `count` directions."""
    if len(directions) <= count:
        return np.arange(len(directions))
    probes = np.random.default_rng(0).normal(size=(count // 2, directions.shape[1]))
    reach = directions @ probes.T
    return np.unique([reach.argmax(axis=0), reach.argmin(axis=0)])


def largest_inside(constraints: Quadrics) -> Oval:
    """The ellipsoid of the largest volume that meets the constraints, which bound a set."""
    origin, basis = constraints.analytic_center()
    even = constraints.about(origin, basis)
    dim = len(origin)
    count = len(even.slopes)
    curved = len(even.roots)
    if not _is_affordable(dim, count - curved, curved):
        return origin, basis @ largest_image(even, np.eye(dim))

    def solve(chosen: Indices) -> Oval:
        slopes, roots = even.picked(chosen)
        problem = _ConicProblem(dim, len(roots))
        center = problem.vector
        root = problem.matrix
        for i, slope in enumerate(slopes):
            level = problem.one - slope @ center
            along = np.tensordot(slope, root, 1)
            if i < len(roots):
                image = np.tensordot(roots[i], root, 1)
                problem.require_on_ball(level, along, roots[i] @ center, image)
            else:
                problem.require_short(along, level)
        if len(chosen) < count:  # about its analytic centre, the whole set is no larger than this
            for i in range(dim):
                problem.require_short(np.vstack([center[i], root[i]]), 3 * count * problem.one)
        return problem.solve()

    def usage(oval: Oval) -> Array:
        center, root = oval
        moved = even.slopes.copy()
        moved[:curved] += 2 * np.einsum("ik,ikj->ij", even.roots @ center, even.roots)
        on_ball = Quadrics(moved @ root, even.roots @ root).on_unit_ball()
        return even.values(center[None])[0] + on_ball

    batch = dim * (dim + 3) // (2 if curved > 8 else 1)
    center, root = _by_active_set(solve, usage, _spread_out(even.slopes, 2 * batch + 8), batch)
    return origin + basis @ center, basis @ _shrunk_to_fit(even, center, root)


def _shrunk_to_fit(constraints: Quadrics, center: Array, root: Array) -> Array:
    """The root, scaled such that the ellipsoid meets every constraint."""
    if constraints.values(center[None]).max() >= 1:
        raise SolverError("No ellipsoid inside this set was found: use inner_polytope() instead.")
    # The left sides are convex and vanish at the centre, so they shrink at least as the root does.
    worst = constraints.about(center, root).on_unit_ball().max()
    return root / (max(worst, np.sqrt(worst)) * (1 + NEGLIGIBLE))


def largest_image(constraints: Quadrics, matrix: Array) -> Array:
    """The root of a large ellipsoid about the origin in {matrix y : y meets the constraints}.

    It is the image of an ellipsoid of the y, which is the best one for a weighted sum of the
    constraints. Each weight then grows with the constraint's usage, as in Lawson's method.
    """
    slopes, roots = constraints
    weights = np.ones(len(slopes))
    best = np.zeros(matrix.T.shape)
    most = -np.inf
    for _ in checked(range(_REWEIGHTINGS)):
        bent = (roots * np.sqrt(weights[: len(roots), None, None])).reshape(-1, matrix.shape[1])
        moves = np.linalg.solve((slopes.T * weights) @ slopes + bent.T @ bent, matrix.T)
        factor = np.linalg.cholesky(matrix @ moves)
        root = np.linalg.solve(factor, moves.T).T
        usage = row_norms(slopes @ root)
        if len(roots):  # divided by this, the root leaves the linear and the square term at most 1
            half = usage[: len(roots)] / 2
            bend = np.linalg.norm(roots @ root, 2, axis=(1, 2))
            usage[: len(roots)] = half + np.hypot(half, bend)
        score = np.log(factor.diagonal()).mean() - np.log(usage.max())
        if score > most:
            best = root / usage.max()
            most = score
        weights *= usage / usage.max()
        weights = np.maximum(weights / weights.max(), DECISIVE)
    for _ in range(3):  # a curved constraint takes a few rescalings to become tight
        best = _shrunk_to_fit(constraints, np.zeros(len(best)), best)
    return matrix @ best


def smallest_around(points: Array, ovals: Sequence[Oval] = ()) -> Oval:
    """The ellipsoid of the least volume that holds points and ellipsoids, which span the space."""
    dim = points.shape[1]
    # An ellipsoid lies in the hull of the ends of its axes, once they are stretched like this.
    ends = [c + sign * np.sqrt(len(L.T)) * L.T for c, L in ovals for sign in (1, -1)]
    origin, basis, reach = _weighted_covariance(np.vstack([points, *ends]))
    basis = basis * reach
    dual = np.linalg.inv(basis)
    points = (points - origin) @ dual.T
    ovals = [(dual @ (center - origin), dual @ root) for center, root in ovals]

    def solve(chosen: Indices) -> Oval:
        problem = _ConicProblem(dim, len(ovals))
        shift = problem.vector
        matrix = problem.matrix.swapaxes(0, 1)
        for point in points[chosen]:
            problem.require_short(np.tensordot(point, matrix, 1) + shift, problem.one)
        for center, root in ovals:
            image = np.tensordot(root.T, matrix, 1).swapaxes(0, 1)
            offset = np.tensordot(center, matrix, 1) + shift
            problem.require_on_ball(problem.one, 0 * image[0], offset, image)
        if len(chosen) < len(points):  # no ellipsoid around the points is much thinner than a ball
            for row in problem.matrix:
                problem.require_short(row, 4 * dim * problem.one)
        offset, whitening = problem.solve()
        root = np.linalg.inv(whitening).astype(float)
        return -root @ offset, root

    def usage(oval: Oval) -> Array:
        return row_norms(np.linalg.solve(oval[1], (points - oval[0]).T).astype(float).T)

    center = np.zeros(dim)
    root = np.eye(dim)
    batch = dim * (dim + 3)
    if _is_affordable(dim, len(points), len(ovals)) and len(ovals) <= 2 * batch:
        center, root = _by_active_set(solve, usage, _spread_out(points, 2 * batch + 8), batch)
    whitening = np.linalg.inv(root)
    tips = [farthest_point(whitening @ (c - center), whitening @ L) for c, L in checked(ovals)]
    size = max([usage((center, root)).max(initial=0.0), *map(np.linalg.norm, tips)])
    return origin + basis @ center, basis @ root * size * (1 + NEGLIGIBLE)


def inside_hull(points: Array) -> Oval:
    """An ellipsoid in the hull of points, which is about 1 / dim of the smallest one around them.

    Along any direction, the points' weighted variance is at most the product of how far they reach
    to either side of their mean. One side is bounded from above, and so the other from below.
    """
    center, root, reach = _weighted_covariance(points)
    return center, root / (reach * (1 + NEGLIGIBLE))


def _weighted_covariance(points: Array) -> tuple[Array, Array, float]:
    """A weighted mean, the root of the covariance, and the factor by which that holds the points.

    Each weight grows with the point's distance, which leads to the smallest ellipsoid around them.
    """
    weights = np.full(len(points), 1 / len(points))
    dim = points.shape[1]
    for _ in checked(range(_REWEIGHTINGS)):
        center = weights @ points
        _, spread, axes = svd((points - center) * np.sqrt(weights)[:, None])
        squares = row_norms((points - center) @ axes.T / spread) ** 2
        if squares.max() <= dim * (1 + RELATIVE):
            break
        weights *= (1 + squares) / (1 + dim)
    return center, axes.T * spread, float(np.sqrt(squares.max()))
