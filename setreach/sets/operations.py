"""Exact operations on sets, each in the cheapest representation that the operands allow.

`implicit` asks for a result that a `ConstrainedZonotope` can hold.
"""

from __future__ import annotations

from functools import reduce
from typing import Protocol

import numpy as np

from ..numerics.arrays import Array, Indices, Mask, row_norms, unit_rows
from ..numerics.linalg import accurate_inverse, block_diagonal, echelon_basis
from ..numerics.lp import Program
from ..numerics.scaling import column_sizes
from ..numerics.tolerance import (
    DECISIVE,
    NEGLIGIBLE,
    NOMINAL_SIZE,
    ONE_OPERATION,
    RELATIVE,
    ROUNDOFF,
    SOLVER,
    UNSIZED,
    Scale,
    pulled_back_roundoff,
)
from ..numerics.zeros import product_without_roundoff, without_roundoff
from ..runtime.limits import CHEAP
from .forms import (
    BallDifference,
    BallImage,
    Cylinders,
    Erosion,
    Form,
    Generators,
    Halfspaces,
    HullOfSets,
    Overlap,
    Points,
    Preimage,
    Product,
    Projection,
    QuadricSet,
    Sum,
    as_zonotope,
)
from .forms.generators import sum_of_generators
from .forms.lazy import MOST_SUMMED_DIMENSIONS, on_own_axes
from .forms.projection import implicit_hull, implicit_sum, side_by_side
from .forms.vertices import hull_of_points, sum_of_points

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
        return _curved_sum(first, second)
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
    if is_plainly_empty(first):
        return Halfspaces.empty(first.dim)
    if not first.is_polyhedral or second.is_pending:
        return _curved_difference(first, second)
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
        return _curved_intersection(first, second)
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
        if is_plainly_empty(first) or is_plainly_empty(second):
            return Halfspaces.empty(first.dim + second.dim)
        return Product(first, second)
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
        return first if first is second else HullOfSets([first, second])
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


# Operations with a curved operand, each in the form that can answer most

MOST_SUBTRACTED_VERTICES = 256
"""Up to this many vertices, a polytope is subtracted from an ellipsoid vertex by vertex."""


def is_plainly_empty(form: Form) -> bool:
    """Whether the set is empty. An operation on curved sets that shows it gives a polyhedron."""
    return not form.is_pending and form.is_empty


def _curved_sum(first: Form, second: Form) -> Form:
    if is_plainly_empty(first) or is_plainly_empty(second):
        return Halfspaces.empty(first.dim)
    if isinstance(first, BallImage) and isinstance(second, BallImage):
        for one, other in ((first, second), (second, first)):
            if (ratio := other.ratio_to(one)) is not None:
                roundoff = one.roundoff + other.roundoff + ONE_OPERATION * np.abs(one.center)
                return BallImage(one.center + other.center, one.root * (1 + ratio), roundoff)
    return Sum([first, second])


def as_cylinders(form: Form) -> Cylinders | None:
    """The set by linear and quadratic constraints, if it has few of them."""
    if isinstance(form, QuadricSet):
        return form.cylinders
    if isinstance(form, BallImage):
        return Cylinders.of_ellipsoid(form)
    if isinstance(form, Product):
        one, two = map(as_cylinders, form.factors)
        if one is None or two is None:
            return None
        cover = cartesian_product(one.cover, two.cover, implicit=False).halfspaces
        left, right = np.vsplit(np.eye(form.dim), [one.cover.dim])
        parts = [
            part.pulled_back(cover, rows, np.zeros(len(rows)))
            for part, rows in ((one, left), (two, right))
        ]
        return Cylinders.joined(cover, parts)
    if form.is_polyhedral and has_few_facets(form):
        return Cylinders.of_rows(form.halfspaces)
    return None


def _curved_intersection(first: Form, second: Form) -> Form:
    if first is second:
        return first
    if is_plainly_empty(first) or is_plainly_empty(second):
        return Halfspaces.empty(first.dim)
    if isinstance(first, BallImage) and isinstance(second, BallImage):
        for one, other in ((first, second), (second, first)):
            if other.holds(one):
                return one
    left = as_cylinders(first)
    right = as_cylinders(second)
    if left is None or right is None:
        return Overlap([first, second])
    cover = intersection(left.cover, right.cover, implicit=False).halfspaces
    return Cylinders.joined(cover, [left, right]).as_form()


def _curved_preimage(form: Form, matrix: Array, offset: Array) -> Form:
    """{x : matrix x + offset in the set}, for any matrix."""
    cylinders = as_cylinders(form)
    if cylinders is None:
        return Preimage(form, matrix, offset)
    cover = affine_preimage(cylinders.cover, matrix, offset).halfspaces
    made = cylinders.pulled_back(cover, matrix, offset).as_form()
    is_point = not made.is_empty and made.is_bounded and not made.frame.rank
    if isinstance(form, BallImage) and is_point:  # a slice of an ellipsoid is always one
        return BallImage(made.frame.origin, np.zeros((made.dim, 0)), made.scale.roundoff)
    return made


def _curved_difference(first: Form, second: Form) -> Form:
    """For a curved first set and a second one that is not empty."""
    if isinstance(first, Erosion):  # (A - B) - C is A - (B + C)
        whole, margin = first.parts
        return pontryagin_difference(whole, minkowski_sum(margin, second, implicit=False))
    if not second.is_bounded and first.is_bounded:
        return Halfspaces.empty(first.dim)
    if isinstance(first, BallImage) and isinstance(second, BallImage):
        return _difference_of_ellipsoids(first, second)
    if isinstance(first, Sum) and first.is_bounded:  # (A + B) - B is A
        for i, part in enumerate(first.parts):
            if part is second:
                others = first.parts[:i] + first.parts[i + 1 :]
                return reduce(lambda a, b: minkowski_sum(a, b, implicit=False), others)
    cylinders = as_cylinders(first)
    if cylinders is None or not second.is_bounded:
        return Erosion(first, second)
    if second.vertex_estimate() > MOST_SUBTRACTED_VERTICES:
        return Erosion(first, second)
    # A convex set holds x + T if it holds each x + vertex.
    cover = pontryagin_difference(cylinders.cover, second).halfspaces
    same = np.eye(first.dim)
    copies = [cylinders.pulled_back(cover, same, vertex) for vertex in second.points.V]
    return Cylinders.joined(cover, copies).as_form()


def _difference_of_ellipsoids(first: BallImage, second: BallImage) -> Form:
    center = first.center - second.center
    frame = first.frame
    if not first.holds(second.shifted(center)):
        return Halfspaces.empty(first.dim)
    # The result can be a point, whose tolerance must still cover the operands' round-off.
    roundoff = first.scale.roundoff + second.scale.roundoff + NEGLIGIBLE * first.radius
    local = frame.dual @ second.root
    turn = np.linalg.svd(local)[0] if local.size else np.eye(frame.rank)
    axes = row_norms(turn.T @ local)
    if axes.max(initial=1.0 * (not frame.rank)) >= 1 - RELATIVE / 10 - frame.local_roundoff:
        return Points(center[None], roundoff=roundoff)
    if np.ptp(axes) <= NEGLIGIBLE:
        return BallImage(center, first.root * (1 - axes.max()), roundoff)
    return BallDifference(BallImage(center, frame.basis @ turn, roundoff), axes)


# Pre-images under affine maps, and sections.


def invertible_preimage(form: Form, matrix: Array, offset: Array) -> Form | None:
    """{x : matrix x + offset in the set} in the set's own form, if the matrix is invertible."""
    inverse = None if isinstance(form, Halfspaces) else accurate_inverse(matrix)
    if inverse is None:
        return None
    made = form.shifted(-offset).image(inverse, np.zeros(form.dim))
    if isinstance(form, Projection) and isinstance(made, Projection) and form.listed is not None:
        made.listed = _preimage_of_rows(form.listed, matrix, offset)
    return made


def affine_preimage(form: Form, matrix: Array, offset: Array) -> Form:
    """{x : matrix x + offset in the set}."""
    if not form.is_polyhedral:
        return _curved_preimage(form, matrix, offset)
    if has_few_facets(form):
        return _preimage_of_rows(form.halfspaces, matrix, offset)
    return _implicit_preimage(form.projection, matrix, offset)


def _preimage_of_rows(form: Halfspaces, matrix: Array, offset: Array) -> Halfspaces:
    (A, b), (outputs, dim) = form.inequalities, matrix.shape
    # BLAS rounds a row by where it stands. Equal rows must stay equal for an intersection to merge
    # them, or the loop S = S & S.preimage(F) doubles its rows.
    products = np.einsum("ij,jk->ik", A, matrix)
    rows = without_roundoff(products, np.abs(A) @ np.abs(matrix), NEGLIGIBLE)
    fresh = ROUNDOFF * np.abs(offset)
    varying = np.ones(len(b), dtype=bool)
    if _may_be_constant(A, matrix, form.units):
        if form.is_empty:
            return Halfspaces.empty(dim)
        varying, inside = _varying_rows(form, A, matrix, offset)
        allowed = form.scale.along(A) + np.abs(A) @ (fresh + ROUNDOFF * np.abs(inside))
        if (A @ inside - b > allowed)[~varying].any():
            return Halfspaces.empty(dim)
    # A square matrix can be applied again and again, so there the round-off must not compound.
    roundoff = pulled_back_roundoff(matrix, form.roundoff)
    if outputs > dim or offset.any():
        lengths = np.abs(A[varying]) @ form.units
        errors = np.abs(A[varying]) @ (fresh + form.roundoff * (outputs > dim)) / lengths
        roundoff = np.maximum(roundoff, _roundoff_on_axes(rows[varying] / lengths[:, None], errors))
    return Halfspaces(rows[varying], (b - A @ offset)[varying], roundoff=roundoff)


def _roundoff_on_axes(rows: Array, errors: Array) -> Array:
    """For each axis, the step that best accounts for these errors in the rows' offsets."""
    slopes, lengths = unit_rows(np.abs(rows.T))
    return slopes @ errors / lengths


def _may_be_constant(A: Array, matrix: Array, units: Array) -> bool:
    """Whether some row hardly changes over the range of the matrix. It takes no LP."""
    columns = unit_rows((matrix / units[:, None]).T)[0].T
    return bool((row_norms(unit_rows(A * units)[0] @ columns) <= DECISIVE).any())


def _varying_rows(form: Form, A: Array, matrix: Array, offset: Array) -> tuple[Mask, Array]:
    """Which unit rows change by more than the tolerance while matrix x + offset crosses the set,
    and such a point near the set, at which to judge the others."""
    frame = form.frame
    is_wide = frame.basis.any(axis=1) | frame.lines.any(axis=1)
    changes = product_without_roundoff(A, matrix, RELATIVE) != 0
    if not form.is_bounded or not is_wide.all():
        # The set gives some axes no length, so only cancellation shows that a row is constant.
        return changes.any(axis=1), offset
    units = form.scale.radius
    columns = unit_rows((matrix / units[:, None]).T)[0].T
    span, spread, _ = np.linalg.svd(columns, full_matrices=False)
    span = span[:, spread > NEGLIGIBLE * spread[0]]
    inside = offset + units * (span @ (((frame.origin - offset) / units) @ span))
    roundoff = np.minimum(form.scale.roundoff, DECISIVE * units)
    varying = row_norms(A * units @ span) > np.abs(A) @ (RELATIVE * units + roundoff)
    return varying & changes.any(axis=1), inside


def _implicit_preimage(form: Projection, matrix: Array, offset: Array) -> Form:
    """Keep the part of the set in the range of the matrix, map it back, and add its null space."""
    dim = matrix.shape[1]
    columns = column_sizes(matrix)
    even, rows = unit_rows(matrix / columns)
    left, spread, right = np.linalg.svd(even)
    rank = int((spread > NEGLIGIBLE * spread[0]).sum())
    across, dependent = echelon_basis(left[:, rank:])
    null_space, free = echelon_basis(right[rank:].T)
    across, null_space = (
        without_roundoff(part, np.ones(1), RELATIVE) for part in (across, null_space)
    )
    # What is left of the matrix without the dependent rows and the free columns is invertible.
    kept = np.ix_(np.delete(np.arange(dim), free), np.delete(np.arange(form.dim), dependent))
    inverse = np.zeros((dim, form.dim))
    inverse[kept] = np.linalg.inv(even.T[kept].T)
    inverse = without_roundoff(inverse, np.abs(inverse).max(), ROUNDOFF) / columns[:, None] / rows
    zeros = np.zeros(len(dependent))
    part = form.shifted(-offset).restricted(across.T / rows, zeros, zeros)
    unconstrained = Program(np.zeros((0, len(free))), np.zeros(0))
    lines = Projection(np.zeros(dim), UNSIZED * null_space / columns[:, None], unconstrained)
    return implicit_sum([part.image(inverse, np.zeros(dim)), lines])


def section(form: Form, dims: Indices, values: Array, *, implicit: bool) -> Form:
    """The set where the coordinates `dims` have these values, in the other coordinates."""
    axes = np.eye(form.dim)
    others = np.delete(axes, dims, axis=0)
    if form.is_polyhedral and (implicit or not has_few_facets(form)):
        cut = form.projection.restricted(axes[dims], values, values)
        return cut.image(others, np.zeros(len(others)))
    return affine_preimage(form, others.T, values @ axes[dims])


# Euclidean distances


def distance_to_points(form: Form, points: Array) -> Array:
    """The distance from each row to the set: 0 within its tolerance, and inf if it is empty."""
    if form.is_empty:
        return np.full(len(points), np.inf)
    distances = np.zeros(len(points))
    for i in np.flatnonzero(~form.contains(points)):
        distances[i] = np.hypot.reduce(points[i] - form.nearest(points[i]), initial=0.0)
    return distances


def distance_between(first: Form, second: Form) -> float:
    """The distance from the origin to the set of all differences x - y."""
    if first.is_empty or second.is_empty:
        return np.inf
    if not first.is_bounded:
        first, second = second, first
    if first.is_bounded and not second.is_bounded and not first.is_polyhedral:
        # Only a bounded part of the open set can be nearest, and only that can be added to a curve.
        reach = distance_to_points(second, first.frame.origin[None])[0]
        if not reach:
            return 0.0
        lower, upper = first.bounds
        spare = reach * (1 + NOMINAL_SIZE)
        box = Halfspaces.between(lower - spare, upper + spare)
        second = intersection(second, box, implicit=False)
    zero = np.zeros(first.dim)
    reflected = second.image(-np.eye(first.dim), zero)
    differences = minkowski_sum(first, reflected, implicit=False)
    return float(distance_to_points(differences, zero[None])[0])
