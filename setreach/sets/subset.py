"""Whether one set lies in another."""

from __future__ import annotations

import numpy as np

from ..errors import InexactError
from ..numerics.arrays import Array, unit_rows
from ..numerics.limits import CHEAP, limit
from ..numerics.tolerance import DECISIVE, RELATIVE, RESOLVED, SOLVER
from ..numerics.units import rows_without_roundoff
from .forms import Form, Generators, Halfspaces
from .sandwich import sandwich

# For each dimension, the accuracies of the polytopes by which two curved sets are told apart.
_ACCURACIES = {1: [DECISIVE], 2: [0.1, 0.005, RESOLVED], 3: [0.1, 0.01], 4: [0.1]}


def is_subset(inner: Form, outer: Form) -> bool:
    """By the outer set's facets or the inner set's vertices, whichever is less work."""
    if inner is outer or inner.is_empty:
        return True
    if outer.is_empty:
        return False
    if _is_reduction(inner, outer):
        return True
    facets = outer.facet_estimate()
    if facets <= CHEAP or isinstance(outer, Halfspaces):
        return _below_facets(inner, outer)
    # The question is co-NP-complete in general, so look for a short proof first.
    if _sticks_out(inner, outer):
        return False
    if not inner.is_polyhedral and not outer.is_polyhedral:
        return _compare_curved(inner, outer)
    if not outer.is_polyhedral:
        return _holds_corners(outer, inner)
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


def _holds_corners(curved: Form, polyhedron: Form) -> bool:
    return bool(curved.contains(polyhedron.points.V).all()) and polyhedron.is_bounded


def _compare_curved(inner: Form, outer: Form) -> bool:
    """The answer, if a polytope inside the inner set or one around it shows it."""
    for accuracy in _ACCURACIES.get(max(inner.frame.rank, 1), []):
        inside, around = sandwich(inner, accuracy)
        if _holds_corners(outer, around):
            return True
        if not _holds_corners(outer, inside):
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
    excess = inner.support(normals) - offsets
    if (excess <= 0).all():
        return False
    return bool((excess > outer.scale.along(normals) + inner.scale.along(normals)).any())


def _below_facets(inner: Form, outer: Form) -> bool:
    A, b = outer.halfspaces.inequalities
    if not inner.is_bounded:
        if outer.is_bounded:
            return False
        # A tilt that does not close the outer set must not cut the inner one's rays either.
        A = rows_without_roundoff(A, outer.halfspaces.frame.units, SOLVER)
    return not _exceeds(inner, outer, A, b)


def _sticks_out(inner: Form, outer: Form) -> bool:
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
    # Sadraddini and Tedrake: enough if the one's generators are small mixes of the other's.
    wanted = np.column_stack([rest.G, shift])
    mixes = np.linalg.lstsq(cover.G, wanted, rcond=None)[0]
    exact = (np.abs(cover.G @ mixes - wanted).sum(axis=1) <= outer.scale.per_axis() / units).all()
    if exact and np.abs(mixes).sum(axis=1).max() <= 1 + RELATIVE:
        return True
    if rest.vertex_estimate() <= CHEAP:
        return bool(cover.contains(rest.points.V).all())
    return None
