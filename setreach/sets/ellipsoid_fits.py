"""Ellipsoids inside and around sets. Each is inside, or around, by construction or by a check.

The work is done in the set's frame, so a flat set gets a flat ellipsoid and units do not matter.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import reduce

import numpy as np

from ..numerics.arrays import Array, chunks, row_norms, unit_rows
from ..numerics.conic import (
    Oval,
    Quadrics,
    inside_hull,
    largest_image,
    largest_inside,
    smallest_around,
)
from ..numerics.linalg import square_factor, svd
from ..numerics.lp import Program
from ..numerics.tolerance import (
    DECISIVE,
    NEGLIGIBLE,
    PLANAR_FIT_ACCURACY,
    RELATIVE,
    WELL_CONDITIONED,
)
from ..runtime import limits
from ..runtime.budget import checked
from . import operations
from .approximation import outer_parallelotope, sandwich
from .forms import (
    BallDifference,
    BallImage,
    Erosion,
    Form,
    Halfspaces,
    HullOfSets,
    Image,
    Overlap,
    Points,
    Preimage,
    QuadricSet,
    Sum,
    as_zonotope,
)
from .forms.frame import Frame

# For each dimension, the accuracy of the polytopes that stand in for a curved set.
_ACCURACIES = {2: PLANAR_FIT_ACCURACY, 3: 0.02}
_REWEIGHTINGS = 200


def inner_ellipsoid(form: Form) -> BallImage:
    """An ellipsoid inside a non-empty, bounded set; see `ConvexSet.inner_ellipsoid`."""
    if isinstance(form, BallImage):
        return form
    frame = form.frame
    if frame.rank <= 1:
        return _segment(form)
    if isinstance(form, QuadricSet):
        return _placed(form, largest_inside(form.constraints))
    if isinstance(form, BallDifference):
        return form.best_member(lambda member: _log_volume(frame, member))
    zonotope = as_zonotope(form)
    if zonotope is not None and zonotope.merged.shape[1] == frame.rank:
        return _inside_sum(form, [zonotope])
    if form.is_polyhedral and operations.has_few_facets(form):
        return _inside_rows(form.halfspaces)
    if zonotope is not None:
        return _inside_sum(form, [zonotope])
    found = []
    if isinstance(form, Sum):
        found.append(_inside_sum(form, form.parts))
        if _are_two_ellipsoids(form.parts):
            return found[0]
    elif isinstance(form, Image) and not form.is_polyhedral and form.source.is_bounded:
        found.append(inner_ellipsoid(form.source).image(form.matrix, form.shift))
    if frame.rank in _ACCURACIES:
        found.append(_inside_rows(sandwich(form, _ACCURACIES[frame.rank]).inner.halfspaces))
    elif not found:
        found.append(_inside_projection(form) if form.is_polyhedral else _inside_own_points(form))
        if isinstance(form, Points):
            found.append(_placed(form, inside_hull(frame.to_local(form.V))))
        if isinstance(form, HullOfSets):
            found += map(inner_ellipsoid, checked(form.parts))
    return max(found, key=lambda ellipsoid: _log_volume(frame, ellipsoid))


def outer_ellipsoid(form: Form) -> BallImage:
    """An ellipsoid around a non-empty, bounded set; see `ConvexSet.outer_ellipsoid`."""
    if isinstance(form, BallImage):
        return form
    frame = form.frame
    if frame.rank <= 1:
        return _segment(form)
    zonotope = as_zonotope(form)
    if zonotope is not None and zonotope.merged.shape[1] == frame.rank:
        return _around_sum(form, [zonotope])
    if _has_few_vertices(form):
        return _around_hull(form, [form])
    if zonotope is not None:
        return _around_sum(form, [zonotope])
    if isinstance(form, HullOfSets):
        found = [_around_hull(form, form.parts)]
        if all(isinstance(part, BallImage | Points) for part in form.parts):
            return found[0]
    elif isinstance(form, Sum):
        found = [_around_sum(form, form.parts)]
        if _are_two_ellipsoids(form.parts):
            return found[0]
    elif isinstance(form, Image) and not form.is_polyhedral and form.source.is_bounded:
        found = [outer_ellipsoid(form.source).image(form.matrix, form.shift)]
    elif isinstance(form, BallDifference):  # the support of a difference is at most this one's
        around = form.around
        found = [BallImage(around.center, around.root * (1 - form.axes), form.roundoff)]
    else:
        found = [_around_sum(form, [outer_parallelotope(form)])]
        if form.is_polyhedral or isinstance(form, QuadricSet):
            found.append(_around_constraints(form))
    if frame.rank in _ACCURACIES:
        found.append(_around_hull(form, [sandwich(form, _ACCURACIES[frame.rank]).outer]))
    return min(found, key=lambda ellipsoid: _log_volume(frame, ellipsoid))


def stand_in(form: Form, *, inner: bool) -> Form:
    """The set itself if its support is known, and otherwise such a set inside it, or around it."""
    if not form.is_pending:
        return form
    if isinstance(form, Overlap):
        parts = (_by_cylinders(part, inner=inner) for part in checked(form.parts))
        return reduce(lambda a, b: operations.intersection(a, b, implicit=False), parts)
    if isinstance(form, Preimage):
        part = _by_cylinders(form.parts[0], inner=inner)
        return operations.affine_preimage(part, form.matrix, form.offset)
    if isinstance(form, Image):
        return stand_in(form.source, inner=inner).image(form.matrix, form.shift)
    if isinstance(form, Erosion):
        return _eroded(*form.parts, inner=inner)
    assert isinstance(form, Sum | HullOfSets)
    join = operations.minkowski_sum if isinstance(form, Sum) else operations.convex_hull
    parts = (stand_in(part, inner=inner) for part in checked(form.parts))
    return reduce(lambda a, b: join(a, b, implicit=False), parts)


def _by_cylinders(form: Form, *, inner: bool) -> Form:
    """A set with few linear and quadratic constraints inside the set, or around it."""
    form = stand_in(form, inner=inner)
    if form.is_empty:
        return Halfspaces.empty(form.dim)
    if operations.as_cylinders(form) is not None:
        return form
    if not form.is_bounded:
        return form.halfspaces
    if form.frame.rank in _ACCURACIES:
        close = sandwich(form, _ACCURACIES[form.frame.rank])
        return close.inner.halfspaces if inner else close.outer
    return inner_ellipsoid(form) if inner else outer_ellipsoid(form)


def _eroded(whole: Form, margin: Form, *, inner: bool) -> Form:
    """A smaller set less a larger one lies inside the difference, and the other way round."""
    whole = _by_cylinders(whole, inner=inner)
    margin = stand_in(margin, inner=not inner)
    exact = operations.pontryagin_difference(whole, margin)
    if not exact.is_pending:
        return exact
    if not margin.is_bounded:
        return whole.halfspaces  # it has none, and says what to do instead
    if margin.frame.rank == 2:
        close = sandwich(margin, _ACCURACIES[3] / 4)
        return operations.pontryagin_difference(whole, close.outer if inner else close.inner)
    margin = outer_ellipsoid(margin) if inner else inner_ellipsoid(margin)
    if isinstance(whole, BallImage):
        return operations.pontryagin_difference(whole, margin)
    # The margin is taken from each constraint by itself.
    cylinders = operations.as_cylinders(whole)
    assert cylinders is not None
    result = operations.pontryagin_difference(cylinders.cover, margin)
    for matrix, offset in checked(list(zip(cylinders.maps, cylinders.offsets, strict=True))):
        ball = BallImage(np.zeros(len(offset)), np.eye(len(offset)))
        rest = operations.pontryagin_difference(ball, margin.image(matrix, offset))
        if isinstance(rest, BallDifference):
            rest = inner_ellipsoid(rest) if inner else outer_ellipsoid(rest)
        result = operations.intersection(
            result, operations.affine_preimage(rest, matrix, 0 * offset), implicit=False
        )
    return result


def _has_few_vertices(form: Form) -> bool:
    # In many dimensions, the solver needs many rounds to sort out which of them matter.
    most = limits.CHEAP if form.frame.rank <= 8 else limits.CHEAP // 10
    return isinstance(form, Points) or form.vertex_estimate() <= most


def _are_two_ellipsoids(parts: Sequence[Form]) -> bool:
    return len(parts) == 2 and all(isinstance(part, BallImage) for part in parts)


def _placed(form: Form, local: Oval) -> BallImage:
    frame = form.frame
    return BallImage(frame.to_world(local[0]), frame.basis @ local[1], form.scale.roundoff)


def _log_volume(frame: Frame, ellipsoid: BallImage) -> float:
    spread = svd(frame.dual @ ellipsoid.root)[1]
    is_solid = len(spread) >= frame.rank and spread[frame.rank - 1] > 0
    return float(np.log(spread[: frame.rank]).sum()) if is_solid else -np.inf


def _segment(form: Form) -> BallImage:
    """A point or a segment is an ellipsoid itself."""
    frame = form.frame
    if not frame.rank:
        return _placed(form, (np.zeros(0), np.zeros((0, 0))))
    rows = np.vstack([frame.dual, -frame.dual])
    upper, depth = form.support(rows) - rows @ frame.origin
    return _placed(form, (np.array([upper - depth]) / 2, np.array([[upper + depth]]) / 2))


def _inside_rows(rows: Halfspaces) -> BallImage:
    assert rows.interior is not None
    frame, polar, _ = rows.interior
    if not frame.rank:
        return _segment(rows)
    center, root = largest_inside(Quadrics.linear(polar))
    return BallImage(frame.to_world(center), frame.basis @ root, frame.roundoff)


def _variables(form: Form) -> tuple[Array, Array, Quadrics]:
    """(shift, matrix, constraints): the set is shift + matrix y in its frame, and y = 0 central."""
    frame = form.frame
    if isinstance(form, QuadricSet):
        return np.zeros(frame.rank), np.eye(frame.rank), form.constraints
    projection = form.projection
    assert projection.feasible is not None
    A, b = projection.feasible.one_sided()
    limits.require("entries", 10 * A.size, "An ellipsoid of this implicit set", "use bounds()")
    solid = None if projection.unbounded.any() else _plain_interior(projection.feasible)
    if solid is None:
        source = Halfspaces(A, b, roundoff=np.full(A.shape[1], RELATIVE / 10)).interior
        assert source is not None
        solid = source.frame.origin, source.frame.basis, source.polar
        has_rays = source.frame.has_rays
    else:
        has_rays = False
    origin, basis, constraints = *solid[:2], Quadrics.linear(solid[2])
    if not has_rays:
        center, axes = constraints.analytic_center()
        origin = origin + basis @ center
        basis = basis @ axes
        constraints = constraints.about(center, axes)
    matrix = frame.dual @ projection.matrix
    return frame.to_local(projection.center) + matrix @ origin, matrix @ basis, constraints


def _plain_interior(program: Program) -> tuple[Array, Array, Array] | None:
    """(origin, basis, rows): the program's points are origin + basis z with rows z <= 1.

    That takes one LP, where a frame takes several for each variable. The result is None unless
    the equalities are clearly independent, and leave room in all other constraints.
    """
    is_equal = program.lower == program.upper
    Ae, lengths = unit_rows(program.A[is_equal])
    origin = np.zeros(program.size)
    basis = np.eye(program.size)
    if len(Ae):
        left, spread, right = np.linalg.svd(Ae)
        if len(Ae) >= program.size or spread[-1] * WELL_CONDITIONED < spread[0] or not spread[0]:
            return None
        origin = (program.upper[is_equal] / lengths @ left / spread) @ right[: len(Ae)]
        basis = right[len(Ae) :].T
    others = (part[~is_equal] for part in (program.A, program.upper, program.lower))
    A, b = program.with_same_box(*others).one_sided()
    A, lengths = unit_rows(A)
    rows = A @ basis
    slack = b / lengths - A @ origin
    deepest = Program(np.column_stack([rows, np.ones(len(rows))]), slack)
    step = deepest.maximize(np.eye(deepest.size)[-1]).point[:-1]
    slack = slack - rows @ step
    if not slack.min() * WELL_CONDITIONED > 1:
        return None
    return origin + basis @ step, basis, rows / slack[:, None]


def _inside_projection(form: Form) -> BallImage:
    center, matrix, constraints = _variables(form)
    return _placed(form, (center, largest_image(constraints, matrix)))


def _inside_own_points(form: Form) -> BallImage:
    """An ellipsoid in the hull of some of the set's points, which may be slightly inexact."""
    frame = form.frame
    count = 6 * frame.rank if frame.rank <= 5 else frame.rank
    spread = np.random.default_rng(0).normal(size=(count, frame.rank))
    directions = np.vstack([np.eye(frame.rank), spread]) @ frame.dual
    points = frame.to_local(form.best_points(np.vstack([directions, -directions])))
    found = inner_ellipsoid(Points(points))
    ahead, behind = np.split(points, 2)
    middles = (ahead + behind) / 2
    # The hull of chords ±v_i about one centre holds the ellipsoid of the shape mean(v_i v_i').
    root = square_factor((ahead - behind).T / (2 * np.sqrt(len(ahead))))
    scatter = np.linalg.norm(np.linalg.solve(root, (middles - middles[0]).T), axis=0).max()
    if (
        scatter < 1
        and np.linalg.slogdet(root * (1 - scatter))[1] > np.linalg.slogdet(found.root)[1]
    ):
        found = BallImage(middles[0], root * (1 - scatter))
    return _placed(form, (found.center, found.root * (1 - DECISIVE)))


def _terms(form: Form, parts: Sequence[Form], *, inner: bool) -> tuple[Array, Array, list[Array]]:
    """A sum in the frame of `form`: a centre, segments as columns, and the roots of ellipsoids."""
    frame = form.frame
    center = -frame.origin
    segments = [np.zeros((frame.rank, 0))]
    roots = []
    for part in checked(parts):
        if zonotope := as_zonotope(part):
            center = center + zonotope.center
            segments.append(frame.dual @ zonotope.G)
        else:
            ellipsoid = inner_ellipsoid(part) if inner else outer_ellipsoid(part)
            center = center + ellipsoid.center
            roots.append(frame.dual @ ellipsoid.root)
    G = np.hstack(segments)
    return frame.dual @ center, G[:, G.any(axis=0)], [root for root in roots if root.any()]


def _inside_sum(form: Form, parts: Sequence[Form]) -> BallImage:
    """The largest ellipsoid Σ L_i R_i z with |R_i| <= 1, which lies in the sum of the L_i z_i.

    At the best one, each R_i is the rotation that turns L_i most towards the result's own axes.
    """
    center, G, roots = _terms(form, parts, inner=True)
    everything = np.hstack([G, *roots])
    root = square_factor(everything)
    for _ in checked(range(_REWEIGHTINGS)):
        whitening = np.linalg.inv(root)
        better = G @ unit_rows((whitening @ G).T)[0]
        for term in roots:
            left, _, right = svd(whitening @ term)
            better += term @ right.T @ left.T
        root, change = better, np.abs(whitening @ better - np.eye(len(root))).max()
        if change <= NEGLIGIBLE:
            break
    return _placed(form, (center, root))


def _around_sum(form: Form, parts: Sequence[Form]) -> BallImage:
    """The smallest ellipsoid of the shape Σ L_i L_i' / μ_i with Σ μ_i = 1.

    Each holds the sum of the L_i z_i, by Cauchy and Schwarz (Kurzhanski and Vályi, 1997).
    """
    center, G, roots = _terms(form, parts, inner=False)
    columns = np.hstack([G, *roots])
    owners = np.repeat(
        np.arange(G.shape[1] + len(roots)), [1] * G.shape[1] + [len(root.T) for root in roots]
    )
    shares = np.sqrt(np.bincount(owners, row_norms(columns.T) ** 2))
    for _ in checked(range(_REWEIGHTINGS)):
        shares = np.maximum(shares, NEGLIGIBLE**2)
        shares /= shares.sum()
        root = square_factor(columns / np.sqrt(shares[owners]))
        better = np.sqrt(np.bincount(owners, row_norms(np.linalg.solve(root, columns).T) ** 2))
        if np.abs(better / better.sum() - shares).max() <= NEGLIGIBLE:
            break
        shares = better
    return _placed(form, (center, root))


def _around_hull(form: Form, parts: Sequence[Form]) -> BallImage:
    frame = form.frame
    points = [np.zeros((0, frame.rank))]
    ovals = []
    for part in checked(parts):
        if isinstance(part, Points):
            points.append(frame.to_local(part.V))
        elif part.is_polyhedral and (_has_few_vertices(part) or frame.rank <= 3):
            points.append(frame.to_local(part.points.V))
        elif (ellipsoid := outer_ellipsoid(part)).root.any():
            ovals.append((frame.to_local(ellipsoid.center), frame.dual @ ellipsoid.root))
        else:
            points.append(frame.to_local(ellipsoid.center[None]))
    return _placed(form, smallest_around(np.vstack(points), ovals))


def _depths(rows: Array) -> Array:
    """For each row, a bound on -row . y where rows y <= 1. An opposite row saves the LP."""
    units, lengths = unit_rows(rows)
    opposite = np.concatenate(
        [(units[p] @ units.T).argmin(1) for p in chunks(len(rows), len(rows))]
    )
    depths: Array = lengths / lengths[opposite]
    alone = np.abs(units + units[opposite]).max(axis=1) > NEGLIGIBLE
    if alone.any():
        depths[alone] = Halfspaces(rows, np.ones(len(rows))).support(-rows[alone])
    return depths * (1 + RELATIVE)


def _around_constraints(form: Form) -> BallImage:
    """A weighted sum of constraints |F y + g|² <= 1 describes an ellipsoid around their set.

    Each row becomes such a constraint together with the set's support on its other side. Each
    weight grows with the volume that its constraint cuts off.
    """
    shift, matrix, (slopes, roots) = _variables(form)
    rows = slopes[len(roots) :]
    curved = len(roots)
    if isinstance(form, QuadricSet):
        depth = form.constraints.maximize(-rows)[0]
    else:
        depth = _depths(rows)
        if np.isinf(depth).any():
            return _around_sum(form, [outer_parallelotope(form)])
    blocks = [(rows * (2 / (1 + depth))[:, None], (depth - 1) / (1 + depth))]
    for slope, root in zip(slopes[:curved], roots, strict=True):  # complete the square
        offset = np.linalg.lstsq(root.T, slope / 2, rcond=None)[0]
        size = np.sqrt(1 + offset @ offset)
        blocks.append((root / size, offset / size))
    F = np.vstack([block[0] for block in blocks])
    g = np.concatenate([b[1] for b in blocks])
    owners = np.repeat(np.arange(len(rows) + curved), [1] * len(rows) + [roots.shape[1]] * curved)
    weights = np.ones(len(rows) + curved)
    found = []
    for _ in checked(range(_REWEIGHTINGS // 2)):
        weights = np.maximum(weights / weights.sum(), RELATIVE)
        rooted = np.sqrt(weights[owners])
        inverse = np.linalg.inv(square_factor(F.T * rooted).T)
        center = -inverse @ (inverse.T @ (F.T @ (weights[owners] * g)))
        misses = np.bincount(owners, (F @ center + g) ** 2)
        room = weights @ (1 - misses) + NEGLIGIBLE
        _, spread, axes = svd(matrix @ inverse)
        score = np.log(spread).mean() + np.log(room) / 2
        found.append((score, shift + matrix @ center, matrix @ inverse @ axes.T * np.sqrt(room)))
        pull = np.bincount(owners, row_norms(F @ inverse @ axes.T) ** 2)
        weights *= np.sqrt(pull * room / len(matrix) + misses)
    return _placed(form, min(found, key=lambda entry: entry[0])[1:])
