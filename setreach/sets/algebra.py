"""Exact operations on two sets, each by the cheapest representation that the operands allow.

`implicit` asks for a result that a `ConstrainedZonotope` can hold.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from ..numerics.arrays import Array, unit_rows
from ..numerics.limits import CHEAP
from ..numerics.linear import block_diagonal
from ..numerics.tolerance import (
    NEGLIGIBLE,
    NOMINAL_SIZE,
    ONE_OPERATION,
    SOLVER,
    Scale,
    pulled_back_roundoff,
)
from . import curved_algebra
from .forms import BallImage, Form, Generators, Halfspaces, Points, Projection, Sum
from .forms.generators import sum_of_generators
from .forms.lazy import MOST_SUMMED_DIMENSIONS, HullOfSets, on_own_axes
from .forms.points import hull_of_points, sum_of_points
from .forms.projection import implicit_hull, implicit_sum, side_by_side
from .measure import as_zonotope

# Up to this many rows, an intersection keeps them all, in the order in which they came.
_MOST_STACKED_ROWS = 32
# From this many rows in both operands on, an intersection pays the LPs that drop redundant ones.
_MANY_ROWS = 250
# Up to this many facets, an implicit intersection also keeps its rows.
_FEW_ROWS = 1_000
# From this many variables on, an implicit intersection is rebuilt from its rows.
_MANY_VARIABLES = 64


class Operation(Protocol):
    def __call__(self, first: Form, second: Form, *, implicit: bool) -> Form: ...


def _is_curved(first: Form, second: Form) -> bool:
    return not (first.is_polyhedral and second.is_polyhedral)


def single_point(form: Form) -> Array | None:
    """The set's only point, if its representation shows that it has only one."""
    if isinstance(form, Generators) and not form.G.any():
        return form.center
    if isinstance(form, BallImage) and not form.root.any():
        return form.center
    if isinstance(form, Points) and len(form.V) == 1 and form.is_bounded:
        return form.V[0]
    return None


def _few_vertices(first: Form, second: Form, most_pairs: int = 100 * CHEAP) -> bool:
    both_listed = isinstance(first, Points) and isinstance(second, Points)
    if first.dim > MOST_SUMMED_DIMENSIONS and not both_listed:
        return False
    counts = first.vertex_estimate(), second.vertex_estimate()
    return max(counts) <= 4 * CHEAP and counts[0] * counts[1] <= most_pairs


def _are_large(first: Form, second: Form) -> bool:
    """Whether one program for both sets would be slower than asking each by itself."""
    if isinstance(first, Sum | HullOfSets) or isinstance(second, Sum | HullOfSets):
        return True
    rows, variables = np.add(first.projection.program.A.shape, second.projection.program.A.shape)
    return bool(variables > 4 * _MANY_VARIABLES or rows * variables > 4 * CHEAP)


def _has_many_terms(first: Form, second: Form) -> bool:
    """Whether one set is a long sum or hull that has too many facets to list."""
    return any(
        isinstance(form, Sum | HullOfSets) and len(form.parts) > 8 and not has_few_facets(form)
        for form in (first, second)
    )


def _is_large_and_unbounded(*forms: Form) -> bool:
    """Whether a set has so many variables that LPs to see if it is bounded are not worth it."""
    return any(
        isinstance(form, Projection) and form.program.size > _MANY_VARIABLES and any(form.unbounded)
        for form in forms
    )


def has_few_facets(form: Form) -> bool:
    """Whether listing the facets is quicker than working around them."""
    is_one_hull = isinstance(form, Points) or (isinstance(form, Sum) and len(form.parts) == 2)
    most = 20 * CHEAP if is_one_hull and form.dim <= 4 else CHEAP
    return isinstance(form, Halfspaces) or form.facet_estimate() <= most


def minkowski_sum(first: Form, second: Form, *, implicit: bool) -> Form:
    if isinstance(first, Generators) and isinstance(second, Generators):
        return sum_of_generators(first, second)
    if first is second:
        return first.image(2 * np.eye(first.dim), np.zeros(first.dim))
    for form, other in ((first, second), (second, first)):
        point = single_point(other)
        if point is not None:
            return form.shifted(point, other.roundoff)
    if _is_curved(first, second):
        return curved_algebra.minkowski_sum(first, second)
    if (left := as_zonotope(first)) and (right := as_zonotope(second)):
        if isinstance(first, Halfspaces) and isinstance(second, Halfspaces):
            roundoff = (
                first.roundoff + second.roundoff + ONE_OPERATION * np.abs(first.bounds).max(axis=0)
            )
            lower, upper = np.add(first.bounds, second.bounds)
            return Halfspaces.between(lower, upper, roundoff)
        return sum_of_generators(left, right)
    if (implicit and not _are_large(first, second)) or _is_large_and_unbounded(first, second):
        return implicit_sum([first.projection, second.projection])
    if first.is_empty or second.is_empty:
        return Projection.empty(first.dim) if implicit else Halfspaces.empty(first.dim)
    if not (first.is_bounded and second.is_bounded):
        if _few_vertices(first, second, 4 * CHEAP):
            return sum_of_points(first.points, second.points)
        return implicit_sum([first.projection, second.projection])
    if first.dim <= 2 and not (implicit or isinstance(first, Sum) or isinstance(second, Sum)):
        return sum_of_points(first.points, second.points)
    return Sum([as_zonotope(first) or first, as_zonotope(second) or second])


def pontryagin_difference(first: Form, second: Form) -> Form:
    point = single_point(second)
    if point is not None:
        return first.shifted(-point, second.roundoff)
    if second.is_empty:
        return Halfspaces.everything(first.dim)
    if curved_algebra.is_plainly_empty(first):
        return Halfspaces.empty(first.dim)
    if not first.is_polyhedral or second.is_pending:
        return curved_algebra.pontryagin_difference(first, second)
    outer = first.halfspaces
    Ae, lengths = unit_rows(outer.Ae)
    reach = second.support(outer.A)
    above, below = (second.support(Ae), second.support(-Ae)) if len(Ae) else (reach[:0], reach[:0])
    if np.isinf(reach).any():
        return Halfspaces.empty(first.dim)
    if len(Ae) and (above + below > 2 * (first.scale.along(Ae) + second.scale.along(Ae))).any():
        return Halfspaces.empty(first.dim)
    # The result can be a point, whose tolerance must still cover the operands' round-off.
    roundoff = outer.roundoff + second.scale.roundoff + NEGLIGIBLE * second.scale.radius
    return Halfspaces(
        outer.A, outer.b - reach, Ae, outer.be / lengths - (above - below) / 2, roundoff
    )


def intersection(first: Form, second: Form, *, implicit: bool) -> Form:
    if _is_curved(first, second):
        return curved_algebra.intersection(first, second)
    if not implicit and has_few_facets(first) and has_few_facets(second):
        return _stacked(first.halfspaces, second.halfspaces)
    if not (implicit and _has_rows_at_hand(first) and _has_rows_at_hand(second)):
        return _implicit_intersection(first, second)
    # Stacking the variables doubles them in a loop such as S = S & S.preimage(F); rows do not.
    rows = _stacked(first.halfspaces, second.halfspaces)
    if first.projection.program.size + second.projection.program.size < _MANY_VARIABLES:
        made = _implicit_intersection(first, second)
    elif rows.is_empty:
        made = Projection.empty(rows.dim)
    else:
        lower, upper = rows.bounds
        made = _cut(Generators.between(lower, np.maximum(lower, upper), rows.scale.roundoff), rows)
    made.listed = rows
    return made


def _has_rows_at_hand(form: Form) -> bool:
    if isinstance(form, Generators):
        return form.G.shape[1] <= 2 * _MANY_VARIABLES and form.facet_estimate() <= _FEW_ROWS
    return isinstance(form, Projection) and form.listed is not None


def _stacked(one: Halfspaces, two: Halfspaces) -> Halfspaces:
    rows = Halfspaces(
        np.concatenate([one.A, two.A]),
        np.concatenate([one.b, two.b]),
        np.concatenate([one.Ae, two.Ae]),
        np.concatenate([one.be, two.be]),
        np.maximum(_roundoff_beside(one, two), _roundoff_beside(two, one)),
    )
    if len(rows.b) + len(rows.be) <= _MOST_STACKED_ROWS:
        return rows
    rows = rows.compacted()
    fewer, more = sorted((len(one.b), len(two.b)))
    # Each time the rows pass a power of two, those that are plainly redundant are dropped.
    if len(rows.b) > _FEW_ROWS and len(rows.b).bit_length() > more.bit_length():
        rows = rows.without_remote_rows()
    # Rows that double from one intersection to the next are mostly redundant.
    return rows.minimal if fewer > _MANY_ROWS and len(rows.b) > 1.2 * more else rows


def _roundoff_beside(own: Halfspaces, other: Halfspaces) -> Array:
    """The round-off that covers the errors of the `own` rows, and blurs the `other` rows least.

    A slab that hardly depends on an axis has a huge round-off there. That is harmless until other
    rows bound the axis, so it then moves to the axes that the slab does depend on.
    """
    if not np.count_nonzero(own.roundoff):
        return own.roundoff
    A, b = other.inequalities
    most = pulled_back_roundoff(A, np.abs(A) @ other.roundoff + SOLVER * np.abs(b))
    kept = np.where(most > 0, np.minimum(own.roundoff, most), own.roundoff)
    if (kept < own.roundoff).any():
        rows = np.abs(own.inequalities[0])
        errors = rows @ own.roundoff
        short = np.flatnonzero(rows @ kept < errors / own.dim)
        axes = (rows[short] * kept).argmax(axis=1)
        np.maximum.at(kept, axes, np.minimum(errors[short] / rows[short, axes], own.roundoff[axes]))
    return kept


def _implicit_intersection(first: Form, second: Form) -> Projection:
    # The smaller set's variables describe the result most accurately.
    for form, other in ((first, second), (second, first)):
        if isinstance(other, Halfspaces) and not _is_far_smaller(other, form.projection):
            return _cut(form, other)
    left, right = first.projection, second.projection
    if right.unbounded.any() == left.unbounded.any():
        return (
            _lifted_intersection(left, right)
            if _size_ratio(left, right) <= 1
            else _lifted_intersection(right, left)
        )
    return (
        _lifted_intersection(left, right)
        if right.unbounded.any()
        else _lifted_intersection(right, left)
    )


def _cut(form: Form, rows: Halfspaces) -> Projection:
    A, b = rows.inequalities
    return form.projection.restricted(A, np.full(len(b), -np.inf), b, rows.roundoff)


def _size_ratio(first: Projection, second: Projection) -> float:
    """How many times wider the first set is, on average over the axes where both have a width."""
    wide = (first.scale.radius > first.scale.roundoff) & (
        second.scale.radius > second.scale.roundoff
    )
    if not wide.any():
        return 1.0
    return float(np.exp(np.log(first.scale.radius[wide] / second.scale.radius[wide]).mean()))


def _is_far_smaller(form: Halfspaces, other: Projection) -> bool:
    if form.is_empty or not form.is_bounded:
        return False
    return bool(other.unbounded.any()) or _size_ratio(form.projection, other) < NOMINAL_SIZE


def _lifted_intersection(first: Projection, second: Projection) -> Projection:
    """The intersection, as the image of the first set's variables."""
    dim = first.dim
    rows = np.hstack([np.eye(dim), -np.eye(dim)])
    both = _implicit_product(first, second).restricted(rows, np.zeros(dim), np.zeros(dim))
    return both.with_data(
        both.center[:dim], both.matrix[:dim], first.roundoff, both.scale.radius[:dim]
    )


def _implicit_product(first: Projection, second: Projection) -> Projection:
    center = np.append(first.center, second.center)
    roundoff = np.append(first.roundoff, second.roundoff)
    matrix = block_diagonal([first.matrix, second.matrix])
    program, unbounded = side_by_side([first, second])
    scale = Scale.of(center, np.append(first.scale.radius, second.scale.radius), roundoff)
    return Projection(center, matrix, program, roundoff, scale, unbounded=unbounded)


def cartesian_product(first: Form, second: Form, *, implicit: bool) -> Form:
    if isinstance(first, Generators) and isinstance(second, Generators):
        center = np.append(first.center, second.center)
        roundoff = np.append(first.roundoff, second.roundoff)
        return Generators(center, block_diagonal([first.G, second.G]), roundoff)
    if _is_curved(first, second):
        return curved_algebra.cartesian_product(first, second)
    if _has_many_terms(first, second):
        return minkowski_sum(*on_own_axes(first, second), implicit=implicit)
    if implicit or not (has_few_facets(first) and has_few_facets(second)):
        return _implicit_product(first.projection, second.projection)
    one, two = first.halfspaces, second.halfspaces
    return Halfspaces(
        block_diagonal([one.A, two.A]),
        np.concatenate([one.b, two.b]),
        block_diagonal([one.Ae, two.Ae]),
        np.concatenate([one.be, two.be]),
        np.append(one.roundoff, two.roundoff),
    )


def convex_hull(first: Form, second: Form, *, implicit: bool) -> Form:
    """The closed hull of the union."""
    if first.is_empty or second.is_empty:
        return second if first.is_empty else first
    if _is_curved(first, second):
        return curved_algebra.convex_hull(first, second)
    if _are_many_points(first, second):
        return HullOfSets([first, second])
    if not implicit and _few_vertices(first, second, (4 * CHEAP) ** 2):
        return hull_of_points([_for_hull(first, second), _for_hull(second, first)])
    has_vertices = isinstance(first, Points) or isinstance(second, Points)
    is_small = first.dim <= 3 and not (has_vertices or _are_large(first, second))
    if (
        is_small
        or _is_large_and_unbounded(first, second)
        or not (first.is_bounded and second.is_bounded)
    ):
        return implicit_hull([first.projection, second.projection])
    if implicit and first.dim <= 3:  # there the vertices are few, however the hull came about
        return convex_hull(first, second, implicit=False)
    return HullOfSets([first, second])


def _are_many_points(*forms: Form) -> bool:
    """Whether all are so many points, in so many dimensions, that finding the vertices is slow."""
    return forms[0].dim > MOST_SUMMED_DIMENSIONS and all(
        isinstance(form, Points) and len(form.V) > _MANY_ROWS and form.is_bounded for form in forms
    )


def _for_hull(form: Form, other: Form) -> Points:
    """The set's vertices. A long list that merely gains a few points is not reduced again."""
    is_long = isinstance(form, Points) and len(form.V) > _MANY_ROWS >= other.vertex_estimate()
    return form if isinstance(form, Points) and is_long and form.dim > 4 else form.points
