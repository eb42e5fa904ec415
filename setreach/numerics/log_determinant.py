"""The largest ellipsoid inside constraints, and the smallest around points or ellipsoids.

Both maximise the determinant of a matrix (Boyd and Vandenberghe, 2004). A triangular matrix
describes every ellipsoid, and its determinant is the product of its diagonal, so cvxopt's
conic solver takes the problem as it is. Where that would be slow, reweighted least squares gives an
ellipsoid that is close to the best one. Either way the answer is then scaled until it fits exactly.

Callers scale their problems to size 1. An ellipsoid is the pair (center, root), for the points
center + root z with |z| <= 1.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from ..errors import SolverError
from .arrays import Array, Indices, row_norms
from .budget import check_budget, checked
from .cutting_planes import Rows, cutting_planes
from .linear import svd
from .quadrics import Quadrics, farthest_point
from .tolerance import BARRIER_ACCEPTED, DECISIVE, NEGLIGIBLE, RELATIVE

Oval: TypeAlias = tuple[Array, Array]

# Up to this many operations for one step of the conic solver, a problem is solved exactly.
_AFFORDABLE = 4 * 10**8
# Each semidefinite block also costs factorisations of its own, and many blocks take many rounds.
_MOST_BLOCK_ENTRIES = 2_500
_REWEIGHTINGS = 100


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
