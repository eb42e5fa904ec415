"""Whether one set lies in another."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from ..errors import InexactError
from ..numerics.arrays import Array, unit_rows
from ..numerics.conic import farthest_point
from ..numerics.tolerance import DECISIVE, RELATIVE, RESOLVED, SOLVER
from ..numerics.zeros import rows_without_roundoff
from ..runtime.budget import checked
from ..runtime.limits import CHEAP, limit
from .approximation import sandwich
from .ellipsoid_fits import inner_ellipsoid, outer_ellipsoid, stand_in
from .forms import (
    BallDifference,
    BallImage,
    Erosion,
    Form,
    Generators,
    Halfspaces,
    HullOfSets,
    Image,
    Overlap,
    Preimage,
    Product,
    Projection,
    QuadricSet,
    Sum,
)
from .operations import (
    MOST_SUBTRACTED_VERTICES,
    is_plainly_empty,
    minkowski_sum,
    pontryagin_difference,
)

# For each dimension, the accuracies of the polytopes by which two curved sets are told apart.
_ACCURACIES = {1: [DECISIVE], 2: [0.1, 0.005, RESOLVED], 3: [0.1, 0.01], 4: [0.1]}
_ASCENT_STEPS = 6
# From this dimension on, supports take an LP each, so it pays to stop at the first that is too far.
_FEWEST_STEPWISE_DIMENSIONS = 7


def is_subset(inner: Form, outer: Form) -> bool:
    """By the outer set's facets or the inner set's vertices, whichever is less work."""
    if inner is outer or is_plainly_empty(inner):
        return True
    if inner.is_pending or outer.is_pending:
        return _compare_pending(inner, outer)
    if outer.is_empty:
        return False
    if not outer.is_polyhedral and (answer := _by_structure(inner, outer)) is not None:
        return answer
    if _is_reduction(inner, outer):
        return True
    facets = outer.facet_estimate()
    if facets <= CHEAP or isinstance(outer, Halfspaces):
        return _below_facets(inner, outer)
    # The question is co-NP-complete in general, so look for a short proof first.
    if _is_separated_by_probes(inner, outer):
        return False
    is_curved = not (inner.is_polyhedral and outer.is_polyhedral)
    if is_curved and _are_hard_to_list(inner, outer):
        if _has_point_outside(inner, outer):
            return False
        if _has_ellipsoid_between(inner, outer):
            return True
    if not inner.is_polyhedral and not outer.is_polyhedral:
        return _compare_curved(inner, outer)
    if not outer.is_polyhedral:
        return _holds_vertices(outer, inner)
    if isinstance(inner, Generators) and isinstance(outer, Generators):
        answer = _compare_generators(inner, outer)
        if answer is not None:
            return answer
    vertices = inner.vertex_estimate()
    if (
        inner.is_polyhedral
        and inner.is_bounded
        and (100 * vertices < facets or facets > limit("facets"))
    ):
        return bool(outer.contains(inner.points.V).all())
    return _below_facets(inner, outer)


def _by_structure(inner: Form, outer: Form) -> bool | None:
    """The answer for a curved outer set, where the way in which the sets were built gives it."""
    if isinstance(inner, BallImage) and isinstance(outer, BallImage):
        return outer.holds(inner)
    if isinstance(inner, HullOfSets):
        return all(is_subset(part, outer) for part in inner.parts)
    if isinstance(outer, HullOfSets) and any(part is inner for part in outer.parts):
        return True
    if isinstance(outer, QuadricSet):
        cover, maps, offsets = outer.cylinders
        ball = BallImage(np.zeros(maps.shape[1]), np.eye(maps.shape[1]))
        images = (inner.image(*pair) for pair in checked(list(zip(maps, offsets, strict=True))))
        return is_subset(inner, cover) and all(is_subset(image, ball) for image in images)
    if isinstance(outer, Product):
        rows = np.vsplit(np.eye(outer.dim), [outer.factors[0].dim])
        shadows = (inner.image(axes, np.zeros(len(axes))) for axes in rows)
        return all(map(is_subset, shadows, outer.factors))
    if isinstance(outer, BallDifference) and isinstance(inner, BallImage):
        return _is_in_a_member(inner, outer) or None
    return _in_ellipsoid(inner, outer) if isinstance(outer, BallImage) else None


def _in_ellipsoid(inner: Form, outer: BallImage) -> bool | None:
    if isinstance(inner, Sum) and not inner.is_polyhedral and len(inner.parts) == 2:
        # A + B lies in E if and only if A lies in E - B.
        for kept, moved in (inner.parts, inner.parts[::-1]):
            is_simple = moved.vertex_estimate() <= MOST_SUBTRACTED_VERTICES and moved.is_bounded
            if is_simple:
                shifted = (kept.shifted(v, moved.scale.roundoff) for v in checked(moved.points.V))
                return all(is_subset(copy, outer) for copy in shifted)
        if all(isinstance(part, BallImage) for part in inner.parts):
            rest = pontryagin_difference(outer, inner.parts[1])
            if not isinstance(rest, BallDifference):
                return is_subset(inner.parts[0], rest)
            return _by_structure(inner.parts[0], rest)
    source = inner.source if isinstance(inner, Image) else inner
    if isinstance(source, QuadricSet) and source.is_bounded:
        # It is enough that one of the cylinders, on the set's affine hull, lies in the ellipsoid.
        for ellipsoid in source.sections():
            if isinstance(inner, Image):
                ellipsoid = ellipsoid.image(inner.matrix, inner.shift)
            if outer.holds(ellipsoid):
                return True
    if isinstance(inner, BallDifference) and outer.holds(inner.around):
        return True
    return None


def _is_in_a_member(inner: BallImage, outer: BallDifference) -> bool:
    """Whether one of the ellipsoids that make up the difference holds the inner one."""

    def room(member: BallImage) -> float:
        frame = member.frame
        if frame.rank < outer.frame.rank:
            return -np.inf
        tip = farthest_point(frame.to_local(inner.center), frame.dual @ inner.root)
        return -float(tip @ tip)

    return outer.best_member(room).holds(inner)


def _are_hard_to_list(inner: Form, outer: Form) -> bool:
    return inner.vertex_estimate() > CHEAP and inner.is_bounded and outer.is_bounded


def _has_point_outside(inner: Form, outer: Form) -> bool:
    """A short disproof, by points of the inner set that are far out where the outer is round."""
    frame = outer.frame
    local = np.vstack([np.eye(frame.rank), -np.eye(frame.rank)])[:: 1 + frame.rank // 4]
    if not frame.rank:
        return False
    for _ in range(_ASCENT_STEPS):  # each point is at least as far out as the last
        points = inner.best_points(local @ frame.dual)
        local = frame.to_local(points)
    # The points of a curved set may be slightly inexact.
    return not outer.contains(points + DECISIVE * (inner.frame.origin - points)).all()


def _has_ellipsoid_between(inner: Form, outer: Form) -> bool:
    """A short proof, which also settles the sets' own inner and outer ellipsoids."""
    is_either = isinstance(inner, BallImage) or isinstance(outer, BallImage)
    return is_either and inner_ellipsoid(outer).holds(outer_ellipsoid(inner))


def _compare_pending(inner: Form, outer: Form) -> bool:
    """The answer by sets that stand in for the two, or else by the outer set's definition."""
    if isinstance(inner, Overlap) and any(part is outer for part in inner.parts):
        return True
    with suppress(InexactError):
        if is_subset(stand_in(inner, inner=False), stand_in(outer, inner=True)):
            return True
    with suppress(InexactError):
        if not is_subset(stand_in(inner, inner=True), stand_in(outer, inner=False)):
            return False
    if isinstance(outer, Overlap):
        return all(is_subset(inner, part) for part in outer.parts)
    if isinstance(outer, Preimage):
        return is_subset(inner.image(outer.matrix, outer.offset), outer.parts[0])
    if isinstance(outer, Erosion) and not inner.is_pending:
        return is_subset(minkowski_sum(inner, outer.parts[1], implicit=False), outer.parts[0])
    raise InexactError(
        "This subset test cannot be settled, since the support of one of the sets is not known. "
        "Compare its inner_ellipsoid() and outer_ellipsoid() instead."
    )


def _holds_vertices(curved: Form, polyhedron: Form) -> bool:
    return bool(curved.contains(polyhedron.points.V).all()) and polyhedron.is_bounded


def _compare_curved(inner: Form, outer: Form) -> bool:
    """The answer, if a polytope inside the inner set or one around it shows it."""
    for accuracy in _ACCURACIES.get(max(inner.frame.rank, 1), []):
        inside, around = sandwich(inner, accuracy)
        if _holds_vertices(outer, around):
            return True
        if not _holds_vertices(outer, inside):
            return False
    raise InexactError(
        "Support functions cannot settle whether one curved set lies in another that is this close "
        "to it. For a proof, test S.outer_polytope() <= T; for a disproof, S.inner_polytope() <= T."
    )


def _is_reduction(inner: Form, outer: Form) -> bool:
    if not (isinstance(inner, Generators) and isinstance(outer, Generators)):
        return False
    same_center = np.array_equal(inner.center, outer.center)
    origin = inner.reduced_from
    return same_center and origin is not None and np.array_equal(origin, outer.G)


def _exceeds(inner: Form, outer: Form, normals: Array, offsets: Array) -> bool:
    parts = [np.arange(len(offsets))]
    if isinstance(inner, Halfspaces | Projection) and inner.dim >= _FEWEST_STEPWISE_DIMENSIONS:
        parts = np.split(parts[0], [end for end in (2, 8, 32, 128) if end < len(offsets)])
    for part in parts:
        rows = normals[part]
        excess = inner.support(rows) - offsets[part]
        if (excess <= 0).all():
            continue
        if (excess > np.abs(rows) @ (inner.tolerance_bound() + outer.tolerance_bound())).any():
            return True
        if (excess > outer.scale.along(rows) + inner.scale.along(rows)).any():
            return True
    return False


def _below_facets(inner: Form, outer: Form) -> bool:
    A, b = outer.halfspaces.inequalities
    if not inner.is_bounded:
        if outer.is_bounded:
            return False
        # A tilt that does not close the outer set must not cut the inner one's rays either.
        A = rows_without_roundoff(A, outer.halfspaces.frame.units, SOLVER)
    return not _exceeds(inner, outer, A, b)


def _is_separated_by_probes(inner: Form, outer: Form) -> bool:
    """Whether one of a few probing directions shows the inner set beyond the outer."""
    probes = np.random.default_rng(0).normal(size=(8, inner.dim)) / (inner.units + outer.units)
    if isinstance(inner, Generators) and isinstance(outer, Generators):
        probes = np.vstack([probes, np.eye(inner.dim), outer.frame.normals])
    probes = np.vstack([probes, -probes])
    reach = outer.support(probes)
    return _exceeds(inner, outer, probes[reach < np.inf], reach[reach < np.inf])


def _compare_generators(inner: Generators, outer: Generators) -> bool | None:
    """The answer if the generators show it, else None. Shared generators cancel: A + C ⊆ B + C
    iff A ⊆ B."""
    units = inner.units + outer.units
    own, own_lengths = unit_rows(inner.merged.T / units)
    its, its_lengths = unit_rows(outer.merged.T / units)
    cosines = own @ its.T
    for i, j in np.argwhere(np.abs(cosines) > 1 - DECISIVE):
        if np.abs(own[i] - np.sign(cosines[i, j]) * its[j]).max() <= RELATIVE / 100:
            shared = min(own_lengths[i], its_lengths[j])
            own_lengths[i] -= shared
            its_lengths[j] -= shared
    # From here on, both sets are in those units, about the outer one's centre.
    roundoff = (outer.scale.roundoff + RELATIVE / 100 * outer.radius) / units
    shift = (inner.center - outer.center) / units
    rest = Generators(shift, (own.T * own_lengths)[:, own_lengths > 0], roundoff)
    cover = Generators(0 * shift, (its.T * its_lengths)[:, its_lengths > 0], roundoff)
    if cover.facet_estimate() <= CHEAP:
        return _below_facets(rest, cover)
    # Sadraddini and Tedrake: it suffices that [G, c] = G_outer Γ with ‖Γ‖∞ <= 1.
    wanted = np.column_stack([rest.G, shift])
    Gamma = np.linalg.lstsq(cover.G, wanted, rcond=None)[0]
    exact = (np.abs(cover.G @ Gamma - wanted).sum(axis=1) <= outer.scale.per_axis() / units).all()
    if exact and np.abs(Gamma).sum(axis=1).max() <= 1 + RELATIVE:
        return True
    if rest.vertex_estimate() <= CHEAP:
        return bool(cover.contains(rest.points.V).all())
    return None
